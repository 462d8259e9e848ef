"""Pickles that outlive the layout of this package.

A pickle calls `jaxmc.extend.restore` with a format number, the name of a kind and its fields.
Format 1 had no number, and named each class by the private module that then held it.

The names and fields of stored kinds are part of the format. A new field needs a default,
which older pickles then take. For any other change, raise `FORMAT` and convert the older fields in
the class's `__setstate__`, which every format passes through.
"""

import dataclasses
import pickle
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxmc._src.base.messages import checksum_of, texts_in

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])

FORMAT = 4  # the one that is written. Every earlier one is read too
_KINDS: dict[str, Any] = {}
# Modules that pickles of format 1 name, and that no longer exist.
_FORMAT_1_MODULES = (
    "core.status",
    "distributions.categorical",
    "distributions.components",
    "distributions.mixture",
    "distributions.order_statistic",
    "distributions.tables",
    "estimators.estimate",
    "numerics.flat",
    "rejection",
    "rejection.bound",
    "rejection.fit",
)


class NotStorableError(pickle.PicklingError, TypeError):
    """Something cannot be pickled, for the reason given."""


def restore(
    number: int, kind: str | type, fields: dict[str, Any], messages: Sequence[str] = ()
) -> Any:
    """Rebuilds a pickled sampler or result. `pickle.load` calls it; you need not.

    Args:
        number: the format that it was stored in.
        kind: the name of one of jaxmc's classes, or a class of your own.
        fields: the values of its fields.
        messages: the texts of any failures that it records.

    Examples:
        >>> import pickle
        >>> pickle.loads(pickle.dumps(jaxmc.Normal(1, 2)))
        Normal(loc=1, scale=2)
    """
    if number > FORMAT or (isinstance(kind, str) and kind not in _KINDS):
        raise pickle.UnpicklingError(
            f"This {kind} was stored, in format {number}, by a later release. Upgrade jaxmc."
        )
    for text in messages:
        checksum_of(text)
    cls = _KINDS[kind] if isinstance(kind, str) else kind
    if not dataclasses.is_dataclass(cls):
        return cls(**fields)
    item: Any = object.__new__(cls)
    item.__setstate__(fields)
    return item


restore.__module__ = "jaxmc.extend"


def reduce(item: object, fields: dict[str, Any]) -> tuple[Any, ...]:
    """What `__reduce__` returns for an object with these fields."""
    cls, detail = type(item), fields.get("_detail", fields.get("detail"))
    if _KINDS.get(_kind(cls.__name__)) is not cls:
        return restore, (FORMAT, cls, fields)
    messages = [] if detail is None else texts_in(detail)
    return restore, (FORMAT, _kind(cls.__name__), fields, messages)


def register(cls: C) -> C:
    """Makes a class of the library known to `restore`."""
    if _KINDS.get(_kind(cls.__name__), cls).__module__ != cls.__module__:
        raise TypeError(f"Pickles know classes by name, and {cls.__name__} is taken. Rename it.")
    _KINDS[_kind(cls.__name__)] = cls
    return cls


def formerly(kind: str) -> Callable[[F], F]:
    """Registers the function that opens a kind which is no longer written, from its fields."""

    def decorate(convert: F) -> F:
        _KINDS[kind] = convert
        return convert

    return decorate


def storable(cls: C) -> C:
    """Stores a named tuple through `restore`."""

    def by_fields(self: NamedTuple) -> tuple[Any, ...]:
        return reduce(self, self._asdict())

    cls.__reduce__ = by_fields  # type: ignore[assignment, method-assign]
    return register(cls)


def public(cls: C) -> C:
    """Stores an enum or an exception, which has no fields to change, as `jaxmc.<name>`."""
    cls.__module__ = "jaxmc"
    return register(cls)


def _kind(name: str) -> str:
    return name.lstrip("_")


class _Format1Module(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or _kind(name) not in _KINDS:
            raise AttributeError(name)
        return _KINDS[_kind(name)]


for _name in _FORMAT_1_MODULES:
    sys.modules[f"jaxmc._src.{_name}"] = _Format1Module(f"jaxmc._src.{_name}")
