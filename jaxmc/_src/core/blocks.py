"""Picks out the flagged lanes of a fixed-shape block."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import computed_once, materialize
from jaxmc._src.backend.platform import by_platform, picking_out_on_cpu
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, put, take


def compact(flags: Array, start: Array | int, spare: int | None = None) -> Array:
    """Consecutive positions from `start` for the set flags, in order, up to a limit of `spare`.

    The other flags get `spare`: writing there is faster than a branch that drops them. Without it,
    they get the position of the next set flag. Flags are ranked 32 at a time, by population count.
    """
    size, rows = flags.size, rows_of_32(flags)
    words = pack(rows, axis=1)
    counts, start = lax.population_count(words), jnp.asarray(start).astype(jnp.uint32)

    def positions(before: Array) -> Array:
        below = (np.uint32(1) << lax.broadcasted_iota(jnp.uint32, rows.shape, 1)) - 1
        position = before[:, None] + lax.population_count(words[:, None] & below)
        if spare is not None:
            position = jnp.where(rows, jnp.minimum(position, spare), spare)
        return position.astype(jnp.int32)

    def on_cpu() -> Array:
        before = jnp.cumsum(counts) - counts + start
        if size < 1024:  # too few to be worth storing
            return positions(before)
        return computed_once(positions)(materialize(before))

    return by_platform(on_cpu, lambda: positions(start + _sums_before(counts))).ravel()[:size]


def _sums_before(counts: Array) -> Array:
    """The sum of the counts before each, in two kernels where `cumsum` takes up to five.

    The counts are laid out in a square. Before each lie a part of its row, and the rows above.
    """

    def along_rows(x: Array) -> Array:
        place = indices(x.shape[-1:])
        return jnp.where((place[None] < place[:, None])[None], x[:, None], 0).sum(-1, x.dtype)

    side = 1 << (counts.size.bit_length() // 2)
    square = jnp.pad(counts, (0, -counts.size % side)).reshape(-1, side)
    in_row = materialize(along_rows(square))
    totals = in_row[:, -1] + square[:, -1]
    return (in_row + along_rows(totals[None]).T).ravel()[: counts.size]


def flagged(flags: Array) -> Array:
    """The indices of the set flags, in order, followed by zeros."""
    slots = jnp.zeros(flags.size + 1, jnp.int32)
    return put(slots, compact(flags, 0, spare=flags.size), indices(flags.shape))[:-1]


def rows_of_32(x: Array) -> Array:
    """A vector as rows of 32, padded with zeros, or as one shorter row."""
    width = min(x.size, 32)
    return jnp.pad(x, (0, -x.size % width)).reshape(-1, width)


def pack(flags: Array, axis: int) -> Array:
    """Packs an axis of at most 32 flags into words."""
    bits = lax.broadcasted_iota(jnp.uint32, flags.shape, axis)
    return (flags.astype(jnp.uint32) << bits).sum(axis, dtype=jnp.uint32)


class _Evaluations(NamedTuple):
    values: Array
    size: Array


def evaluate_where(
    fn: Callable[[PyTree], Array], x: PyTree, is_needed: Array, default: Array, width: int
) -> tuple[Array, Array]:
    """A batched function at the flagged points, and the number of evaluations made.

    The other points get either `default` or the function's value. `width` is the size of the
    largest array that it makes for one point.
    """
    return picking_out_on_cpu(
        width,
        lambda: _a_few_at_a_time(fn, x, is_needed, default),
        lambda: (fn(x), jnp.int32(is_needed.size)),
    )


def _a_few_at_a_time(
    fn: Callable[[PyTree], Array], x: PyTree, is_needed: Array, default: Array
) -> tuple[Array, Array]:
    size, is_needed = is_needed.size, materialize(is_needed)
    chunk = max(size // 32, 1)  # so that at most 3% of the block is evaluated needlessly
    queue = flagged(is_needed)
    num_needed = is_needed.sum(dtype=jnp.int32)

    def evaluate(done: _Evaluations) -> _Evaluations:
        index = lax.dynamic_slice_in_dim(queue, done.size, chunk)
        return _Evaluations(done.values.at[index].set(fn(take(x, index))), done.size + chunk)

    start = _Evaluations(default, jnp.zeros((), jnp.int32))
    done = control.while_loop(lambda done: done.size < num_needed, evaluate, start)
    return done.values, done.size
