"""Rejection in which every element has its own proposals, and only failures are tried again.

A CPU finds the holes that a first pass leaves and repairs those alone. A GPU, whose host waits at
every round, takes fewer rounds by trying all elements in each. So does a small batch anywhere.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import BLOCK_ELEMENTS, in_blocks
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.platform import picking_out_on_cpu
from jaxmc._src.base.arguments import require_drawable
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import holds_floats, indices, select, take
from jaxmc._src.core.blocks import pack
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.loop import (
    ACCEPT,
    DEFAULT_MAX_TRIALS,
    REJECT,
    Counts,
    Proposals,
    accept_reject_loop,
    first_failure,
    zeros,
)
from jaxmc._src.core.random import Stream
from jaxmc._src.core.stragglers import uneven_loop

T = TypeVar("T")

Attempt = Callable[[Stream, Array], Proposals]
FEWEST_REPAIRED = 2**13  # draws. With fewer, trying them all again is cheaper than finding holes


class _Retrying(NamedTuple):
    x: Array  # each element's latest candidate
    verdict: Array
    worst: Array  # the highest of those, which is `REJECT` while any is pending and none has failed
    trial: Array
    proposed: Array
    evaluated: Array


class _Repairing(NamedTuple):
    out: Array
    holes: Array  # a bit for each element without a draw
    trial: Array  # of each lane's present hole


def is_hole(x: Array) -> Array:
    """Where there is no draw."""
    return jnp.isnan(x) if holds_floats(x) else x < 0


def or_hole(x: Array, is_accepted: Array) -> Array:
    """The candidates that are accepted, and holes."""
    return select(is_accepted, x, jnp.full_like(x, jnp.nan if holds_floats(x) else -1))


def per_element(parameters: T, shape: Shape) -> Callable[[Array], T]:
    """Looks up the parameters of the elements with some flat indices. Shared ones stay scalars."""

    def flatten(leaf: Array) -> Array:
        return leaf.reshape(()) if leaf.size == 1 else jnp.broadcast_to(leaf, shape).ravel()

    flat = jax.tree.map(flatten, parameters)
    return lambda index: jax.tree.map(lambda leaf: take(leaf, index) if leaf.ndim else leaf, flat)


def retry(
    stream: Stream,
    attempt: Attempt,
    event: jax.ShapeDtypeStruct,
    num_draws: int,
    *,
    built: Outcome,
    shortcut: Callable[[Stream, Array], Array] | None = None,
    words_per_lane: int = 4,
    width: int = 1,
) -> tuple[Array, Info]:
    """For every index below `num_draws`, the first accepted candidate of `attempt(stream, index)`.

    An element's bits depend only on its index and on how often it has been tried.

    Args:
        stream: the random bits.
        attempt: makes one candidate for each index.
        event: the shape and type of one candidate.
        num_draws: how many to make.
        built: the outcome of the build. After a failure nothing is retried.
        shortcut: a cheap first pass. From the same bits it returns what `attempt` would accept,
            or NaN (-1) to leave the decision to `attempt`. In a large batch, an `attempt` that can
            reveal failures needs one.
        words_per_lane: each lane of the repair looks after 32 times this many elements. Larger
            values suit fewer failures.
        width: the size of the largest array made for one candidate.

    Examples:
        >>> from jaxmc.extend import Outcome, Proposals, Stream, judge, retry
        >>> floors = jnp.linspace(-1, 1, 100)
        >>> def above_its_floor(stream, index):
        ...     z = stream.at(index).normal(jnp.float32)
        ...     return Proposals(z, judge(z > floors[index]))
        >>> event = jax.ShapeDtypeStruct((), jnp.float32)
        >>> x, info = retry(Stream.of(key), above_its_floor, event, 100, built=Outcome.ok())
        >>> print(jnp.all(x > floors))
        True
    """
    if num_draws == 0:
        return zeros(event, 0), info_of(built, 0)
    require_drawable((num_draws,))

    def all_at_once() -> tuple[Array, Info]:
        return _retry_all(stream, attempt, event, num_draws, built)

    def first_try(index: Array) -> Array:
        block = attempt(stream.at_round(0), index)
        return or_hole(block.x, block.verdict == ACCEPT)

    def hole_by_hole() -> tuple[Array, Info]:
        if shortcut is None:
            out = in_blocks(first_try, num_draws, event.dtype)
        else:
            out = shortcut(stream.at_round(0), indices((num_draws,)))
        num_words = max(words_per_lane, -(-num_draws * width // (32 * BLOCK_ELEMENTS)))
        return repair(stream, attempt, out, built, num_words, first_trial=int(shortcut is None))

    if shortcut is None and num_draws < FEWEST_REPAIRED:
        return all_at_once()
    return picking_out_on_cpu(width, hole_by_hole, all_at_once)


def _retry_all(
    stream: Stream, attempt: Attempt, event: jax.ShapeDtypeStruct, size: int, built: Outcome
) -> tuple[Array, Info]:
    """Tries every element in each round, and keeps the first candidate of each that is accepted.

    The counts play no part in the condition, so XLA drops them if the `Info` is not read.
    """

    def is_running(state: _Retrying) -> Array:
        return (state.worst == REJECT) & (state.trial < DEFAULT_MAX_TRIALS) & built.is_ok

    def step(state: _Retrying) -> _Retrying:
        block = attempt(stream.at_round(state.trial), indices((size,)))
        is_pending = state.verdict == REJECT
        x, verdict = select(is_pending, (block.x, block.verdict), (state.x, state.verdict))
        return _Retrying(
            x,
            verdict,
            verdict.max(),
            trial=state.trial + 1,
            proposed=state.proposed + is_pending.sum(dtype=float),
            evaluated=state.evaluated + jnp.asarray(block.num_evaluations, float),
        )

    pending, zero = jnp.full(size, REJECT, jnp.int8), jnp.zeros(())
    start = _Retrying(zeros(event, size), pending, jnp.int8(REJECT), jnp.uint32(0), zero, zero)
    end = uneven_loop(is_running, step, start)
    num_accepted = (end.verdict == ACCEPT).sum(dtype=jnp.int32)
    outcome = built.then(
        first_failure(end.x, end.verdict, end.worst),
        fail_if(end.worst == REJECT, Status.BUDGET_EXHAUSTED),
    )
    return end.x, info_of(outcome, end.proposed, end.evaluated, num_accepted)


def repair(
    stream: Stream, attempt: Attempt, out: Array, built: Outcome, num_words: int, first_trial: int
) -> tuple[Array, Info]:
    """Fills the holes in `out`, which are NaN (-1).

    The elements are dealt out among lanes, and each lane keeps a bit for each of its own that is a
    hole. In a round, every lane makes one attempt at its first hole. A round is therefore far
    smaller than the batch, and needs no sort to find its work.
    """
    size, rows = len(out), indices((num_words, 1))
    num_lanes = -(-size // (32 * num_words))
    flags = jnp.pad(is_hole(out.reshape(size, -1)[:, 0]), (0, 32 * num_words * num_lanes - size))
    holes = pack(flags.reshape(32, num_words, num_lanes), axis=0)
    num_holes = lax.population_count(holes).sum(dtype=jnp.int32)

    def step(state: _Repairing, remaining: Array) -> tuple[_Repairing, Proposals, Array]:
        out, holes, trial = state
        lowest = holes & (~holes + 1)
        bit = lax.population_count(lowest - 1).astype(jnp.int32)  # 32 where there is no hole
        place = (bit * num_words + rows).min(0)
        is_pending = place < 32 * num_words
        index = jnp.where(is_pending, place * num_lanes + indices((num_lanes,)), 0)
        block = attempt(stream.at_round(trial), index)
        is_stuck = (block.verdict == REJECT) & (trial >= DEFAULT_MAX_TRIALS)
        verdict = jnp.where(is_stuck, np.int8(Status.BUDGET_EXHAUSTED), block.verdict)
        verdict = materialize(jnp.where(is_pending, verdict, REJECT))
        block = block._replace(verdict=verdict, outcome=built)
        is_filled = block.verdict == ACCEPT
        out = out.at[jnp.where(is_pending, index, size)].set(block.x, mode="drop")
        is_cleared = is_filled[None] & (rows == (place % num_words)[None])
        holes = jnp.where(is_cleared, holes ^ lowest, holes)
        trial = jnp.where(is_filled, first_trial, trial + 1)
        return _Repairing(out, holes, trial), block, is_pending.sum(dtype=jnp.int32)

    state = _Repairing(out, holes, jnp.full(num_lanes, first_trial, jnp.uint32))
    blank = Proposals(jnp.zeros_like(out[:num_lanes]), jnp.zeros(num_lanes, jnp.int8), 0, built)
    settled = size - num_holes
    counts = Counts(size if first_trial else settled, 0, settled)
    state, _, info = accept_reject_loop(step, state, num_holes, blank, counts=counts)
    return state.out, info
