"""Tells whether a sampler's leaves are still those that it was built with.

A table is made from its weights once, and both are leaves. An optimiser would train the weights and
leave the table, so that the density and the draws part ways. Such a sampler carries a checksum of
its leaves. The object that its builder returned is known to be intact, and pays for no check.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.vectors import wrapping_sum
from jaxmc._src.base.process import cached
from jaxmc._src.base.status import Outcome, SamplingError, Status, fail_if, is_eager
from jaxmc._src.base.storage import NotStorableError, reduce
from jaxmc._src.base.struct import AnyArray, PyTree, Shape, Struct
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.derivatives import differentiate_as
from jaxmc._src.tracing.identity import Static, lasting_text
from jaxmc._src.tracing.program import is_marking

T = TypeVar("T")
_Layout = tuple[tuple[np.dtype, ...], PyTreeDef, Shape]  # of leaves: types, structure, stacked axes

_CHANGED = (
    "the leaves of this {name} were changed after it was built, as by an optimiser or a cast, so "
    "its draws and its density would disagree. Keep the parameters in your model, and build the "
    "sampler inside the loss. To keep it fixed, leave it out of what is updated."
)
_FEW_WORDS, _MANY_WORDS = 2**14, 2**18  # to copy, and to hash in a few milliseconds on the host
# Odd multipliers that mix well: the golden ratio's, and one of MurmurHash3's.
_SPREAD, _MIX = np.uint32(0x9E3779B9), np.uint32(0x85EBCA6B)


class Seal:
    """The types of some leaves, and their checksum, which is found when it is first flattened."""

    def __init__(self, kinds: tuple[np.dtype, ...], find: Callable[[], AnyArray]) -> None:
        self.kinds, self._find = kinds, find

    @functools.cached_property
    def checksum(self) -> AnyArray:
        """One word. Samplers that were stacked have one each."""
        return self._find()


def _seal_of(kinds: tuple[np.dtype, ...], leaves: Any) -> Seal:
    (checksum,) = leaves
    return Seal(kinds, lambda: checksum)


jax.tree_util.register_pytree_with_keys(
    Seal,
    lambda seal: ([(jax.tree_util.GetAttrKey("checksum"), seal.checksum)], seal.kinds),
    _seal_of,
)


class Sealed(Struct):
    """A second base class, for a sampler that stores what it has derived from its parameters.

    Its builder returns `sealed(sampler)`. If its leaves change after that, its members fail with
    `INVALID_PARAMETER`.

    Examples:
        >>> isinstance(jaxmc.categorical([1, 3]), jaxmc.extend.Sealed)
        True
    """

    _seal: Seal | None = dataclasses.field(default=None, kw_only=True)
    _free_fields: ClassVar[tuple[str, ...]] = ()  # those that nothing was derived from

    def _replace(self, **fields: Any) -> Self:
        """Our own code checks a seal before it takes a sampler apart."""
        is_kept = set(fields) <= set(self._free_fields)
        return super()._replace(**(fields if is_kept else {"_seal": None} | fields))

    def _resealed(self, **fields: Any) -> Self:
        """`_replace`, for a change that keeps the fields in agreement. A broken seal stays so."""
        changed = self._replace(**fields)
        if self._seal is None:
            return changed
        flip = self._is_changed()
        changed._close()
        if changed._seal is not None and flip is not np.False_:
            checksum = changed._seal.checksum ^ flip.astype(np.uint32)
            return Struct._replace(changed, _seal=_seal_of(changed._seal.kinds, [checksum]))
        return changed

    def _covered(self) -> tuple[list[Any], PyTreeDef]:
        """The leaves that the seal is of, and their structure."""
        return jax.tree.flatten(self._replace(_seal=None, **dict.fromkeys(self._free_fields)))

    def _close(self, stacked: Shape = ()) -> Self:
        """Seals this very object."""
        intact = self._replace(_seal=None)
        leaves, structure = intact._covered()
        if is_marking() or not leaves:  # nothing that a simulator builds can leave it
            return self
        kinds = _kinds_of(leaves)
        layout = kinds, structure, stacked
        if (is_eager() and jax.process_count() == 1) or all(map(_is_on_hand, leaves)):
            seal = Seal(kinds, functools.partial(_known_checksum, leaves, layout))
        else:
            # XLA may compute a leaf twice, with two roundings, unless it is stored. This code is
            # dropped if the sampler is only used, and not returned.
            is_traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
            pairs = list(zip(leaves, is_traced, strict=True))
            stored = iter(_stored([leaf for leaf, flag in pairs if flag]))
            leaves = [next(stored) if flag else leaf for leaf, flag in pairs]
            fields = vars(jax.tree.unflatten(structure, leaves))
            self._set(**{k: v for k, v in fields.items() if k not in self._free_fields})
            checksum = _traced_checksum(lax.stop_gradient(leaves), layout)
            seal = _seal_of(kinds, [checksum])
        self._set(_seal=seal)
        object.__setattr__(self, "_intact", intact)
        return self

    def _is_changed(self) -> AnyArray:
        """Whether the seal is broken: a NumPy flag if that can be told on the host."""
        assert self._seal is not None
        if hasattr(self, "_intact"):
            return np.False_
        (leaves, structure), seal = self._covered(), self._seal
        if _kinds_of([*leaves, seal.checksum]) != (*seal.kinds, np.uint32):
            raise SamplingError(Status.INVALID_PARAMETER, self._complaint)
        layout = seal.kinds, structure, np.shape(seal.checksum)
        if all(map(_is_on_hand, [*leaves, seal.checksum])):
            return np.any(np.asarray(_known_checksum(leaves, layout)) != np.asarray(seal.checksum))
        return jnp.any(_traced_checksum(lax.stop_gradient(leaves), layout) != seal.checksum)

    @property
    def _complaint(self) -> str:
        return _CHANGED.format(name=type(self).__name__)

    def __reduce__(self) -> Any:
        """A pickle only says that there was a seal, since it may be opened in another precision."""
        if self._seal is None:
            return super().__reduce__()
        if self._is_changed():
            raise NotStorableError(f"This cannot be pickled: {self._complaint}")
        return reduce(self, vars(self) | {"_seal": np.shape(self._seal.checksum)})

    def __setstate__(self, fields: dict[str, Any]) -> None:
        super().__setstate__(fields | {"_seal": None})
        if fields.get("_seal") is not None:
            self._close(fields["_seal"])


def sealed(sampler: T, stacked: Shape = ()) -> T:
    """The sampler, with a checksum of its leaves as they are now.

    Args:
        sampler: an instance of `Sealed`.
        stacked: the leading axes that `vmap` has given every leaf, if any.

    Examples:
        >>> class Scaled(jaxmc.Sampler, jaxmc.extend.Sealed):
        ...     scale: jax.Array
        ...     log_scale: jax.Array
        >>> law = jaxmc.extend.sealed(Scaled(jnp.exp(1.0), jnp.array(1.0)))
        >>> decayed = jax.tree.map(lambda x: x * 0.9 if x.dtype.kind == "f" else x, law)
        >>> print(law.status, jaxmc.Status(int(decayed.status)).name)
        0 INVALID_PARAMETER
    """
    if not isinstance(sampler, Sealed):
        raise TypeError(f"{type(sampler).__name__} must have jaxmc.extend.Sealed as a base class.")
    return sampler._replace(_seal=None)._close(stacked)


def trusted(tree: T) -> T:
    """The tree without the seals that can be seen to be whole before anything is run."""
    return _unsealed(tree, None)


def opened(tree: T) -> tuple[T, list[Outcome]]:
    """The tree without any seals, and a check of each that may be broken."""
    checks: list[Outcome] = []
    return _unsealed(tree, checks), checks


def holds_seal(tree: PyTree) -> bool:
    """Whether any part is sealed."""
    return any(map(_has_seal, jax.tree.leaves(tree, is_leaf=_has_seal)))


def _has_seal(part: object) -> bool:
    return isinstance(part, Sealed) and part._seal is not None


def _unsealed(tree: T, checks: list[Outcome] | None) -> T:
    def unseal(part: Any) -> Any:
        if not _has_seal(part):
            return part
        if hasattr(part, "_intact"):
            return _unsealed(part._intact, checks)
        is_known = all(map(_is_on_hand, [*part._covered()[0], part._seal.checksum]))
        if not is_known or part._is_changed():
            if checks is None:
                return part
            checks.append(fail_if(part._is_changed(), Status.INVALID_PARAMETER, part._complaint))
        return _unsealed(part._replace(_seal=None), checks)

    return jax.tree.map(unseal, tree, is_leaf=_has_seal) if holds_seal(tree) else tree


def _is_on_hand(leaf: object) -> bool:
    if isinstance(leaf, jax.Array):
        return not isinstance(leaf, jax.core.Tracer) and leaf.is_fully_addressable
    return True


def _kinds_of(leaves: Sequence[Any]) -> tuple[np.dtype, ...]:
    return tuple(
        [x.dtype if isinstance(x, jax.Array) else jax.dtypes.result_type(x) for x in leaves]
    )


@compiled()
def _stored(leaves: list[Array]) -> list[Array]:
    """A barrier would give a tangent to all its leaves if one had any, so tangents go round it."""
    pairs = zip(materialize(lax.stop_gradient(leaves)), leaves, strict=True)
    return [
        differentiate_as(lambda pair: pair[0], lambda live, *_: live[1], pair)
        if holds_floats(pair[0])
        else pair[0]
        for pair in pairs
    ]


def _words(xp: Any, x: AnyArray) -> AnyArray:
    """The bits of rows of numbers. Adding zero must not change them, whatever that flushes."""
    if x.dtype == np.uint32:
        return x
    tiny = np.finfo(x.dtype).tiny
    x = xp.where(xp.abs(x) >= tiny, x, xp.isnan(x) * tiny)
    return (np.ascontiguousarray(x) if xp is np else x).view(np.uint32)


def _rows(xp: Any, leaf: AnyArray, kind: np.dtype, stacked: Shape) -> AnyArray:
    """A leaf as a row for each stacked sampler, of words or of floats."""
    x = xp.asarray(leaf).astype(kind, copy=False)
    x = x.reshape(*stacked, math.prod(x.shape[len(stacked) :]))
    if x.dtype.kind in "biu":
        return x.astype(np.uint32)
    x = xp.concatenate([x.real, x.imag], -1) if x.dtype.kind == "c" else x
    return x if x.dtype.itemsize >= 4 else x.astype(np.float32)


def _hash_sum(xp: Any, words: AnyArray, number: int) -> AnyArray:
    """The sum of a hash of each word with its place. Any change of one word changes it."""
    places = xp.arange(words.shape[-1], dtype=np.uint32) * _SPREAD + np.uint32(number)
    mixed = words + places.reshape((1,) * (words.ndim - 1) + places.shape)
    mixed = (mixed ^ (mixed >> 16)) * _MIX
    mixed ^= mixed >> 13
    if xp is np or words.shape[-1] <= _FEW_WORDS:
        return mixed.sum(-1, dtype=np.uint32)
    return wrapping_sum(mixed)


def _checksum(xp: Any, leaves: Sequence[Any], layout: _Layout) -> AnyArray:
    """Small leaves of one type are joined, which saves a kernel for each."""
    kinds, structure, stacked = layout
    numbers = [i for i, kind in enumerate(kinds) if isinstance(kind, np.dtype)]  # all but keys
    groups = {"code": [np.full((*stacked, 1), _structure_word(structure), np.uint32)]}
    for number in numbers:
        rows = _rows(xp, leaves[number], kinds[number], stacked)
        name = str(number) if rows.shape[-1] > _FEW_WORDS else rows.dtype.char
        groups.setdefault(name, []).append(rows)
    joined = (
        parts[0] if len(parts) == 1 else xp.concatenate(parts, -1) for parts in groups.values()
    )
    sums = [_hash_sum(xp, _words(xp, rows), number) for number, rows in enumerate(joined)]
    return xp.asarray(xp.stack(sums).sum(0, dtype=np.uint32))


@compiled("layout")
def _traced_checksum(leaves: Sequence[Any], layout: _Layout) -> Array:
    return _checksum(jnp, leaves, layout)


def _known_checksum(leaves: Sequence[Any], layout: _Layout) -> AnyArray:
    """The host needs to compile nothing, but the device is quicker for a large table."""
    if sum(getattr(leaf, "size", 1) for leaf in leaves) < _MANY_WORDS:
        return _checksum(np, leaves, layout)
    with jax.core.eval_context():
        return _traced_checksum(leaves, layout)


@cached(256)
def _structure_word(structure: PyTreeDef) -> int:
    """Stands for the code and the options, since a checkpoint may be restored into other ones."""
    kind, fixed = structure.node_data() or (tuple, None)
    texts = [str(_structure_word(child)) for child in structure.children()]
    for value in fixed if fixed and issubclass(kind, Struct) else ():
        if isinstance(value, Static):
            texts.append(lasting_text(value.code))
        elif isinstance(value, bool):
            texts.append(str(value))
    return zlib.crc32(" ".join(texts).encode())
