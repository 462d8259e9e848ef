"""Picks out the flagged lanes of a fixed-shape block."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import computed_once, keep
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, put, take


def compact(flags: Array, start: Array | int, spare: int | None = None) -> Array:
    """Consecutive positions from `start` for the set flags, in order, up to a limit of `spare`.

    The other flags get `spare`: writing there is faster than a branch that drops them. Without it,
    they get the position of the next set flag. Flags are ranked 32 at a time, by population count.
    """
    size, width = flags.size, min(flags.size, 32)
    rows = jnp.pad(flags, (0, -size % width)).reshape(-1, width)
    words = pack(rows, axis=1)
    counts = lax.population_count(words)
    before = jnp.cumsum(counts) - counts + jnp.asarray(start).astype(jnp.uint32)

    def positions(before: Array) -> Array:
        below = (np.uint32(1) << lax.broadcasted_iota(jnp.uint32, rows.shape, 1)) - 1
        position = before[:, None] + lax.population_count(words[:, None] & below)
        if spare is not None:
            position = jnp.where(rows, jnp.minimum(position, spare), spare)
        return position.astype(jnp.int32)

    if size < 1024:  # too few to be worth storing
        return positions(before).ravel()[:size]
    return computed_once(positions)(keep(before)).ravel()[:size]


def flagged(flags: Array) -> Array:
    """The indices of the set flags, in order, followed by zeros."""
    slots = jnp.zeros(flags.size + 1, jnp.int32)
    return put(slots, compact(flags, 0, spare=flags.size), indices(flags.shape))[:-1]


def pack(flags: Array, axis: int) -> Array:
    """Packs an axis of at most 32 flags into words."""
    bits = lax.broadcasted_iota(jnp.uint32, flags.shape, axis)
    return (flags.astype(jnp.uint32) << bits).sum(axis, dtype=jnp.uint32)


class _Evaluations(NamedTuple):
    values: Array
    size: Array


def evaluate_where(
    fn: Callable[[PyTree], Array], x: PyTree, is_needed: Array, default: Array
) -> tuple[Array, Array]:
    """A batched function at the flagged points, a few at a time, and the evaluations made."""
    size, is_needed = is_needed.size, keep(is_needed)
    chunk = max(size // 32, 1)  # so that at most 3% of the block is evaluated needlessly
    queue = flagged(is_needed)
    num_needed = is_needed.sum(dtype=jnp.int32)

    def evaluate(done: _Evaluations) -> _Evaluations:
        index = lax.dynamic_slice_in_dim(queue, done.size, chunk)
        return _Evaluations(done.values.at[index].set(fn(take(x, index))), done.size + chunk)

    start = _Evaluations(default, jnp.zeros((), jnp.int32))
    done = control.while_loop(lambda done: done.size < num_needed, evaluate, start)
    return done.values, done.size
