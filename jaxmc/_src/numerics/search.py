"""Searches in sorted tables."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.trees import take


def rank(table: Array, x: Array) -> Array:
    """How many entries of a sorted table are below each `x`."""
    if table.size <= 16:  # comparing with every entry is then cheaper than a loop
        return sum((entry < x).astype(jnp.int32) for entry in table)  # type: ignore[return-value]
    zero = jnp.zeros(x.shape, jnp.int32)
    return _last_where(lambda count: take(table, count - 1) < x, zero, table.size)


def _last_where(holds: Callable[[Array], Array], first: Array, span: int) -> Array:
    """By bisection, the last index up to `first + span` at which a test holds, or else `first`."""
    num_steps = span.bit_length()

    def halve(step: Array, index: Array) -> Array:
        trial = jnp.minimum(index + (1 << (num_steps - 1 - step)), first + span)
        return jnp.where(holds(trial), trial, index)

    return control.repeat(num_steps, halve, first)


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
    index = _last_where(lambda trial: take(flat, trial) <= p, first, size - 1)
    before, after = take(flat, index), take(flat, index + 1)
    share = jnp.clip((p - before) / jnp.maximum(after - before, jnp.finfo(p.dtype).tiny), 0, 1)
    return jnp.where(is_upper, size - 1 - (index - first), index), share
