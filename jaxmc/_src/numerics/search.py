"""Searches in sorted tables, and for the point where a monotone test turns true."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.floats import flip_negatives, saturated
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import holds_floats, take
from jaxmc._src.core.gradients import implicit_quantile
from jaxmc._src.core.members import known_support
from jaxmc._src.core.sampler import Sampler


def rank(table: Array, x: Array) -> Array:
    """How many entries of a sorted table are below each `x`."""
    if table.size <= 16:  # comparing with every entry is then cheaper than a loop
        return sum((entry < x).astype(jnp.int32) for entry in table)  # type: ignore[return-value]
    zero = jnp.zeros(x.shape, jnp.int32)
    return last_where(lambda count: take(table, count - 1) < x, zero, table.size)


def last_where(holds: Callable[[Array], Array], first: Array, span: int) -> Array:
    """By bisection, the last index up to `first + span` at which a test holds, or else `first`.

    Written out, the steps fuse into one kernel, which suits a GPU.
    """
    num_steps = span.bit_length()

    def halve(step: Array | int, index: Array) -> Array:
        trial = jnp.minimum(index + (1 << (num_steps - 1 - step)), first + span)
        return jnp.where(holds(trial), trial, index)

    def written_out() -> Array:
        return functools.reduce(lambda index, step: halve(step, index), range(num_steps), first)

    return by_platform(lambda: control.repeat(num_steps, halve, first), written_out)


def two_sided_sums(mass: Array, end_mass: Array) -> Array:
    """Cumulative sums of probabilities from the left and from the right, as two rows.

    Each tail is summed from its own end, so both keep their relative precision.
    """
    rows = jnp.concatenate([end_mass[:, None], jnp.stack([mass, mass[::-1]])], axis=1)
    return lax.cummax(jnp.cumsum(rows, axis=1), axis=1)


def locate_tail(sums: Array, p: Array, is_upper: Array) -> tuple[Array, Array]:
    """The piece in which the tail probability `p` falls, and the share of that piece it uses up.

    Pieces are numbered from the left, and the share is counted from the tail's own side.
    """
    size, flat = sums.shape[1] - 1, sums.ravel()
    first = is_upper.astype(jnp.int32) * (size + 1)
    first = jnp.broadcast_to(first, p.shape)
    index = last_where(lambda trial: take(flat, trial) <= p, first, size - 1)
    before, after = take(flat, index), take(flat, index + 1)
    share = jnp.clip((p - before) / jnp.maximum(after - before, jnp.finfo(p.dtype).tiny), 0, 1)
    return jnp.where(is_upper, size - 1 - (index - first), index), share


class _Bracket(NamedTuple):
    first: Array
    last: Array


def first_where(is_past: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """The least integer or float from `first` to `last` at which a rising test holds, or `last`.

    Floats are bisected by their bits, so no range takes more steps than they have of those.
    """
    dtype, is_real = first.dtype, holds_floats(first)

    def value(rank: Array) -> Array:
        return flip_negatives(rank).view(dtype) if is_real else rank

    def halve(ends: _Bracket) -> _Bracket:
        middle = (ends.first >> 1) + (ends.last >> 1) + (ends.first & ends.last & 1)
        holds = is_past(value(middle)) | (ends.first >= ends.last)
        return _Bracket(
            jnp.where(holds, ends.first, middle + 1), jnp.where(holds, middle, ends.last)
        )

    ends = lax.stop_gradient((first, last))
    start = _Bracket(
        *(flip_negatives(e.view(f"i{dtype.itemsize}")) if is_real else e for e in ends)
    )
    return value(
        control.while_loop(lambda ends: jnp.any(ends.first < ends.last), halve, start).last
    )


def search_quantile(
    log_tails: Callable[[Array], tuple[Array, Array]],
    log_p: Array,
    is_upper: Array,
    first: Array,
    last: Array,
) -> Array:
    """The least point with at least exp(log_p) at or below it, or at most that above it."""
    # On the integers, the quantile of a value of the CDF should be that very integer.
    slack = 0 if holds_floats(first) else 4 * jnp.finfo(log_p.dtype).eps * (1 - log_p)
    log_p = jnp.where(log_p > -jnp.inf, log_p + jnp.where(is_upper, slack, -slack), log_p)

    def is_past(x: Array) -> Array:
        below, above = log_tails(x)
        return jnp.where(is_upper, above <= log_p, (below >= log_p) & (below > -jnp.inf))

    return first_where(is_past, first, last)


def range_of(
    sampler: Sampler, shape: Shape, low: Array | None = None, high: Array | None = None
) -> list[Array]:
    """Finite ends, in the type of the draws, of the sampler's support or of a range within it."""
    ends = known_support(sampler) or (-jnp.inf, jnp.inf)
    if not holds_floats(sampler.event):  # a float may have rounded a large integer inwards
        ends = jax.tree.map(lambda end: jnp.trunc(end * (1 + 2.0**-22)), ends)
        ends = jnp.where(ends[0] > 2**22, 0, ends[0]), ends[1]
    first, last = (jnp.broadcast_to(saturated(end, sampler.event.dtype), shape) for end in ends)
    return (
        [first, last]
        if low is None or high is None
        else [jnp.maximum(first, low), jnp.minimum(last, high)]
    )


def quantile_from_tails(sampler: Sampler, p: Array, is_upper: Array) -> Array:
    """The hook `quantile` of a sampler that has only tails."""
    shape = jnp.broadcast_shapes(p.shape, is_upper.shape, sampler.event.shape)
    p, is_upper = jnp.broadcast_to(p, shape), jnp.broadcast_to(is_upper, shape)
    fixed, log_p = lax.stop_gradient((sampler, jnp.log(p)))
    x = search_quantile(fixed.log_tails, log_p, is_upper, *range_of(fixed, shape))
    if not holds_floats(x):
        return x
    if (support := known_support(fixed)) is not None:
        low, high = (jnp.broadcast_to(end, shape).astype(x.dtype) for end in support)
        x = jnp.where(p == 0, jnp.where(is_upper, high, low), x)
    return implicit_quantile(sampler, x, jnp.where(is_upper, -p, p))
