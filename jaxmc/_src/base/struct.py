"""Frozen dataclasses that are JAX pytrees."""

import copy
import dataclasses
import inspect
from collections.abc import Iterable
from types import FunctionType
from typing import Any, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.storage import reduce, register

PyTree: TypeAlias = Any
AnyArray: TypeAlias = Any  # NumPy's or JAX's, in code that runs on the host or under a trace
Shape: TypeAlias = tuple[int, ...]


def static(**kwargs: Any) -> Any:
    """Marks a field of a sampler as part of its structure: hashable, and never traced.

    Examples:
        >>> class Digits(jaxmc.Sampler):
        ...     base: int = jaxmc.extend.static(default=10)
        >>> jax.tree.leaves(Digits(2))
        []
    """
    return dataclasses.field(metadata={"static": True}, **kwargs)


class Flat(NamedTuple):
    """A pytree that is already flattened. Under `jit` it turns back into the original."""

    leaves: list[Any]
    structure: Any


jax.tree_util.register_pytree_node(Flat, tuple, jax.tree.unflatten)  # type: ignore[arg-type]


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Struct:
    """Base class whose subclasses are frozen dataclasses registered as pytrees.

    A subclass may write its own `__init__`, which stores fields with `_set`. Unflattening skips
    it, so validation never sees JAX's placeholder leaves.
    """

    __slots__ = ("__dict__", "__weakref__", "_flat", "_intact")  # as slots, no copy has those two

    def __init_subclass__(cls) -> None:
        needs_init = "__init__" not in vars(cls)
        # A field may take the name of an inherited member, such as `mean`, and then hides it.
        annotated = [name for name in vars(cls).get("__annotations__", {}) if name not in vars(cls)]
        member = property | FunctionType
        hiding = [name for name in annotated if isinstance(getattr(cls, name, None), member)]
        for name in hiding:
            setattr(cls, name, dataclasses.field())
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=needs_init)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        for field in fields:
            if isinstance(getattr(cls, field.name, None), property):
                setattr(cls, field.name, None)
        fixed = [f.name for f in fields if f.metadata.get("static")]
        dynamic = [f.name for f in fields if f.name not in fixed]
        paths = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children = [getattr(self, name) for name in dynamic]
            return children, tuple([getattr(self, name) for name in fixed])

        def flatten_with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, metadata = flatten(self)
            return list(zip(paths, children, strict=True)), metadata

        def unflatten(metadata: tuple[Any, ...], children: Iterable[Any]) -> Struct:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + dynamic, (*metadata, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        _mark_entry_points(cls)
        if is_built_in(cls):
            register(cls)

    def __reduce__(self) -> Any:
        return reduce(self, vars(self))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens a pickle. A field that is newer than its format takes its default."""
        known = dataclasses.fields(self)  # type: ignore[arg-type]
        self._set(**{f.name: f.default for f in known if f.default is not dataclasses.MISSING})
        self._set(**fields)

    def __copy__(self) -> Self:
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies the leaves. Static fields are immutable, and JAX knows primitives by identity."""
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        other = object.__new__(type(self))
        other._set(**(vars(self) | fields))
        return other

    def _shown(self) -> dict[str, Any]:
        """The fields that the repr prints."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @entry_point
    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={brief(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({fields})"


def is_built_in(cls: type) -> bool:
    """Whether a class is the library's own, and not a user's."""
    return cls.__module__.startswith("jaxmc._src.")


def _mark_entry_points(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__init__", "__repr__"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, entry_point(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(entry_point(member.fget)))


def brief(value: object) -> str:
    """A short description: the numbers of a small array, the type and shape of any other."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {brief(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(brief, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return value if isinstance(value, str) else repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > 4 or value.ndim > 1:
        return f"{value.dtype}{list(value.shape)}"
    numbers = ", ".join(f"{v:.6g}" for v in np.ravel(value).tolist())
    return f"[{numbers}]" if value.ndim else numbers
