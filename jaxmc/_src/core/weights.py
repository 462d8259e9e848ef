"""Importance weights, and the steps that every fit of a mixture to them shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def usable(log_weights: Array) -> Array:
    """Log-weights in which a NaN or an infinity counts as no weight."""
    return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)


def truncated_weights(log_weights: Array, cap: float = 1.0) -> Array:
    """n weights with a mean of 1, cut off at `cap` times the root of n (Ionides 2008).

    That keeps one freak weight from deciding a fit, at a bias which vanishes as n grows.
    """
    size = log_weights.size
    return jnp.minimum(size * jax.nn.softmax(usable(log_weights)), cap * size**0.5)


def evenly_by_weight(weights: Array, count: int) -> Array:
    """The indices of the items at `count` evenly spaced quantiles of the weights."""
    sums = jnp.cumsum(weights)
    levels = ((np.arange(count) + 0.5) / count).astype(sums.dtype) * sums[-1]
    return jnp.minimum(jnp.searchsorted(sums, levels), weights.size - 1)


def with_even_share(shares: Array, even_share: float, count: Array | int) -> Array:
    """Shares that sum to 1, with a part of that spread evenly, so that no component starves."""
    return (1 - even_share) * shares + even_share / count


class Membership(NamedTuple):
    """How an E step divides weighted points among components. An M step starts from this.

    Attributes:
        held: the weight of each point that each component holds, in a row for each component.
        shares: the sums of those rows, which are never quite zero.
        counts: each component's effective number of points (Kish 1965).
    """

    held: Array
    shares: Array
    counts: Array

    @staticmethod
    def of(responsibility: Array, weights: Array) -> "Membership":
        """From each component's share of each point, and weights that sum to 1."""
        tiny = jnp.finfo(weights.dtype).tiny ** 0.5
        held = responsibility * weights[None]
        shares = held.sum(1) + tiny
        return Membership(held, shares, shares**2 / ((held**2).sum(1) + tiny))
