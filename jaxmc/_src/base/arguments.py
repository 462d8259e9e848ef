"""Checks and conversions of users' arguments. Mistakes in shape or type raise at once."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.base.host import in_float64, is_on_host, require_unmasked, size_without_copying
from jaxmc._src.base.settings import NEEDS_FIXED_SIZES
from jaxmc._src.base.struct import PyTree, Shape, brief

ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
# `(low, high)`, each a number, `None` or a pytree like the point. A dict's may go by name.
Support: TypeAlias = Sequence[PyTree] | Mapping[str, Sequence[PyTree]]

MAX_COUNT = 2**31 - 1  # draws are indexed by int32
USE_FLOAT64 = 'Use float64, with jax.config.update("jax_enable_x64", True)'


def _require_fixed(name: str, size: object) -> None:
    if jax.export.is_symbolic_dim(size):  # type: ignore[arg-type]
        raise TypeError(f"{name} is the symbolic size {size}, {NEEDS_FIXED_SIZES}")


def as_count(name: str, value: object, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """A whole number known before tracing. Floats such as 1e6 are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} fixes a shape, so it cannot be traced. Pass a Python int, or mark it static "
            "with jax.jit(..., static_argnums=...)."
        )
    _require_fixed(name, value)
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        count = operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {brief(value)}.") from None
    if not minimum <= count <= maximum:
        raise ValueError(f"{name} must be between {minimum} and {maximum}, not {count}.")
    return count


def as_shape(shape: object) -> Shape:
    """A tuple of sizes, from a tuple, a list or one size."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return require_drawable(tuple([as_count("shape", size, minimum=0) for size in sizes]))


def require_drawable(shape: Shape) -> Shape:
    """Refuses a shape with more elements than one call can index."""
    _require_fixed("the number of draws", math.prod(shape))
    if math.prod(shape) > MAX_COUNT:
        raise ValueError(
            f"shape {shape} has more than {MAX_COUNT} elements, the most that one call draws. "
            "Draw in batches, or stream with jaxmc.expectation."
        )
    return shape


def as_tolerance(name: str, value: float) -> float:
    """A number in (0, 1) known before tracing."""
    if isinstance(value, jax.core.Tracer) or not 0 < value < 1:
        raise ValueError(f"{name} must be a plain number between 0 and 1, not {brief(value)}.")
    return float(value)


def require_choice(name: str, value: object, *choices: str) -> None:
    """Refuses anything but one of the listed strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_callable(name: str, value: object) -> None:
    """Refuses anything but a function."""
    if not callable(value):
        raise TypeError(
            f"{name} must be a function, not {brief(value)}. Check the order of the arguments."
        )


def float_dtype(dtype: DTypeLike | None = None, *values: Any) -> np.dtype:
    """`dtype` if given, else the float type of the arrays among `values`, else JAX's default."""
    if dtype is None:
        typed = [v for v in values if hasattr(v, "dtype") and not getattr(v, "weak_type", False)]
        floats = [v.dtype for v in typed if str(v.dtype).startswith(("float", "bfloat"))]
        is_single = floats and all(kind.itemsize <= 4 for kind in floats)
        return jax.dtypes.canonicalize_dtype(np.float32 if is_single else np.float64)
    resolved = jax.dtypes.canonicalize_dtype(float) if dtype is float else np.dtype(dtype)
    if resolved not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {resolved}.")
    if jax.dtypes.canonicalize_dtype(resolved) != resolved:
        raise ValueError('dtype=float64 needs jax.config.update("jax_enable_x64", True).')
    return resolved


def as_array(name: str, value: object, dtype: DTypeLike | None = None) -> Array:
    """A JAX array from a number, a list, a NumPy array, a pandas column or a tracer.

    It refuses masked entries, and integers that would wrap around.
    """
    require_unmasked(name, value)
    if is_on_host(value) and size_without_copying(value) > MAX_COUNT:
        raise ValueError(f"{name} has more than {MAX_COUNT} entries. Pass it in parts.")
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        if not is_on_host(value):
            return jnp.asarray(value, dtype)
        with np.errstate(over="ignore"):
            given = np.array(value, dtype if dtype and np.dtype(dtype).kind == "f" else None)
            kind = jax.dtypes.canonicalize_dtype(dtype or given.dtype)
            converted = given.astype(kind)
        array = jnp.asarray(converted)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array, not {brief(value)}.") from None
    if given.dtype.kind in "iu" and kind.kind in "iu" and np.any(converted != given):
        raise ValueError(
            f"{name} holds {given[converted != given][0]}, which does not fit {kind}. Subtract an "
            'offset, or use int64, with jax.config.update("jax_enable_x64", True).'
        )
    return array


def as_floats(dtype: DTypeLike | None = None, **values: PyTree) -> dict[str, Array]:
    """The named values as arrays of one float type.

    Examples:
        >>> jaxmc.extend.as_floats(None, scale=2, rates=[1, 3])["rates"].dtype.kind
        'f'
    """
    dtype = float_dtype(dtype, *values.values())
    return {name: as_array(name, value, dtype) for name, value in values.items()}


def is_number_list(value: object) -> bool:
    """Whether `value` is a list of plain numbers, which stands for an array and not a pytree."""
    return isinstance(value, list) and all(
        isinstance(item, int | float | np.number) or is_number_list(item) for item in value
    )


def as_tree(name: str, tree: PyTree) -> PyTree:
    """A pytree of arrays, each keeping its type."""
    return jax.tree.map(lambda leaf: as_array(name, leaf), tree, is_leaf=is_number_list)


def as_point(name: str, tree: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """A pytree of arrays of one float type."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_number_list)
    if not leaves:
        raise ValueError(f"{name} must hold at least one number.")
    dtype = float_dtype(dtype, *leaves)
    return jax.tree.unflatten(structure, [as_array(name, leaf, dtype) for leaf in leaves])


def as_host_tree(name: str, tree: PyTree) -> PyTree:
    """A pytree of NumPy arrays. Those that never were JAX's keep all their digits."""

    def convert(leaf: ArrayLike) -> np.ndarray:
        precise = in_float64(leaf)
        checked = as_array(name, leaf if precise is None else precise)
        return np.asarray(leaf if is_on_host(leaf) else checked)

    return jax.tree.map(convert, tree, is_leaf=is_number_list)
