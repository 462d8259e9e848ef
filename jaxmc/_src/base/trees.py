"""Pytrees of arrays: their shapes and types, and indexing along their leading axes."""

import math
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import require_drawable
from jaxmc._src.base.struct import PyTree, Shape

T = TypeVar("T")
Index: TypeAlias = Array | np.ndarray | int | slice
Shaped: TypeAlias = Array | np.ndarray | np.generic | jax.ShapeDtypeStruct


def describe(tree: PyTree, without: int = 0) -> PyTree:
    """The shapes and types of a pytree's leaves, `without` that many leading axes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[without:], leaf.dtype), tree)


def is_scalar(point: PyTree) -> bool:
    """Whether a point, or its description, is one bare number."""
    return getattr(point, "shape", None) == ()


def scalar(dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    """The description of one number."""
    return jax.ShapeDtypeStruct((), dtype)


def float_type_of(tree: PyTree) -> np.dtype:
    """The widest float type among a pytree's leaves, or JAX's default if there is none."""
    kinds = [x.dtype for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.result_type(jnp.float32, *kinds) if kinds else jnp.result_type(float)


def size_of(tree: PyTree) -> int:
    """The number of scalars in a pytree."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def leading_shape(x: PyTree, point: PyTree) -> Shape:
    """The axes that `x` has in front of those of one point."""
    if len({jax.tree.structure(x), jax.tree.structure(point)}) == 1:
        first, one = jax.tree.leaves(x)[0], jax.tree.leaves(point)[0]
        shape = jnp.shape(first)[: max(jnp.ndim(first) - len(one.shape), 0)]
        fits = jax.tree.map(lambda a, p: jnp.shape(a) == shape + p.shape, x, point)
        if all(jax.tree.leaves(fits)):
            return shape
    raise ValueError(
        f"x must be one point of shape {jax.tree.map(jnp.shape, point)} or a batch of them along "
        f"leading axes, but its shape is {jax.tree.map(jnp.shape, x)}."
    )


def indices(shape: Shape) -> Array:
    """The flat index of every element of `shape`."""
    return jnp.arange(math.prod(require_drawable(shape)), dtype=jnp.int32).reshape(shape)


def take(tree: T, index: Index) -> T:
    """Indexes the leading axis of every leaf. An array index must be in range and not negative."""
    if isinstance(index, int | slice):
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def gather(leaf: Array) -> Array:
        return (
            jnp.asarray(leaf).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    return jax.tree.map(gather, tree)


def put(array: Array, index: Array, values: Array) -> Array:
    """Sets rows of an array. The indices must be in range and not negative."""
    return array.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def expand(x: Array, like: Array) -> Array:
    """Appends axes to `x`, so that it broadcasts along the leading axes of `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def sum_last(x: Array, count: int) -> Array:
    """The sum over the last `count` axes."""
    return x.sum(tuple(range(x.ndim - count, x.ndim))) if count else x


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over pytrees, with the condition running along their leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(expand(condition, jnp.asarray(a)), a, b), if_true, if_false
    )


def unflatten_leading(tree: T, shape: tuple[int, ...]) -> T:
    """Reshapes the leading axis of every leaf to `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def holds_floats(x: Shaped) -> bool:
    """Whether an array, or its description, is of a float type."""
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def holds_halves(x: Shaped) -> bool:
    """Whether an array, or its description, is of a float type with fewer than 32 bits."""
    return holds_floats(x) and x.dtype.itemsize < 4


def holds_keys(x: object) -> bool:
    """Whether an array, or its description, is of typed PRNG keys."""
    return hasattr(x, "dtype") and bool(jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def failed_value(dtype: np.dtype) -> np.ndarray:
    """What a failed draw of this type holds."""
    is_inexact = jnp.issubdtype(dtype, jnp.inexact)
    return np.array(np.nan if is_inexact else 0 if dtype == np.bool_ else -1).astype(dtype)


def has_nan(x: PyTree, rank: int = 1) -> Array:
    """Whether each point holds a NaN, for points along `rank` leading axes."""
    flags = [jnp.isnan(leaf).any(tuple(range(rank, leaf.ndim))) for leaf in jax.tree.leaves(x)]
    return jnp.stack(flags).any(0)
