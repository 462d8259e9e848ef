"""Rejection for the named laws, whose acceptance has a known bound and whose tries cannot fail.

A try is one array, with holes where it was rejected, so a round needs no verdicts. All three forms
give each element its first accepted try.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import in_blocks
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.platform import GPU, known_platform
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import failed_value, indices
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS, Proposals, judge
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import FEWEST_REPAIRED, is_hole, repair

Trial = Callable[[Array, Any], Array]
_FEWEST_LANES = 512  # of a repair. With fewer, a round is mostly the cost of starting its kernels
_MOST_SIDE_BY_SIDE = 2**15  # draws. All their tries are a million numbers, which just fill a GPU
_ALL_FAIL = 2.0**-50  # the chance, for one draw, that is left to a named failure


class _Filling(NamedTuple):
    x: Array
    num_holes: Array
    trial: Array
    num_proposals: Array


def is_repaired(size: int) -> bool:
    """Whether so many draws get a first pass, after which only its holes are tried again."""
    return size >= FEWEST_REPAIRED and known_platform() != GPU


def retry_bounded(
    attempt: Trial,
    size: int,
    dtype: np.dtype,
    least_acceptance: float,
    first_pass: Callable[[Array], Array] | None = None,
    words_per_lane: int = 4,
) -> tuple[Array, Info]:
    """For each of `size` elements, its first try that is accepted. The platform must be known.

    Args:
        attempt: from flat indices and the number of a trial to candidates, or NaN (-1).
        size: how many draws to make.
        dtype: their type.
        least_acceptance: the bound.
        first_pass: what to use in place of trial 0, if the batch `is_repaired`.
        words_per_lane: as for `retry`, in a very large batch.
    """
    if not size:
        return jnp.zeros(0, dtype), info_of(Outcome.ok(), 0)
    if known_platform() == GPU and size <= _MOST_SIDE_BY_SIDE:
        num_tries = math.ceil(math.log(_ALL_FAIL) / math.log(1 - least_acceptance))
        return _side_by_side(attempt, size, num_tries)
    if not is_repaired(size):
        return _all_again(attempt, size, dtype)

    def proposals(trials: Stream, index: Array) -> Proposals:
        x = materialize(attempt(index, trials.round))
        return Proposals(x, judge(~is_hole(x)))

    out = in_blocks(first_pass or (lambda index: attempt(index, 0)), size, dtype)
    num_words = min(words_per_lane, max(size // (32 * _FEWEST_LANES), 1))
    return repair(Stream.fixed(), proposals, out, Outcome.ok(), num_words, first_trial=1)


def _side_by_side(attempt: Trial, size: int, num_tries: int) -> tuple[Array, Info]:
    """Makes all the tries at once, so that a GPU's host has no loop to wait for."""
    trials = jnp.arange(num_tries, dtype=jnp.uint32)
    x = materialize(jax.vmap(functools.partial(attempt, indices((size,))))(trials))
    first = jnp.where(is_hole(x), np.uint32(num_tries - 1), trials[:, None]).min(0)
    x = jnp.take_along_axis(x, first[None], axis=0, mode="clip")[0]
    outcome = fail_if(is_hole(x), Status.BUDGET_EXHAUSTED)
    return x, info_of(outcome, (first + 1).sum(dtype=float), 0, size)


def _all_again(attempt: Trial, size: int, dtype: np.dtype) -> tuple[Array, Info]:
    """Tries every element in each round, until no hole is left."""

    def is_running(state: _Filling) -> Array:
        return (state.num_holes > 0) & (state.trial < DEFAULT_MAX_TRIALS)

    def fill(state: _Filling) -> _Filling:
        x = jnp.where(is_hole(state.x), attempt(indices((size,)), state.trial), state.x)
        num_proposals = state.num_proposals + state.num_holes
        return _Filling(x, is_hole(x).sum(dtype=jnp.int32), state.trial + 1, num_proposals)

    holes = jnp.full(size, failed_value(dtype), dtype)
    start = _Filling(holes, jnp.int32(size), jnp.uint32(0), jnp.zeros(()))
    end = control.while_loop(is_running, fill, start)
    outcome = fail_if(end.num_holes > 0, Status.BUDGET_EXHAUSTED)
    return end.x, info_of(outcome, end.num_proposals, 0, size - end.num_holes)
