"""Draws of a user's proposal, stretched so that an audit sees the mass beyond its tails.

Some are stretched in every coordinate at once. In several dimensions those miss a tail that is long
in one coordinate alone, so others are stretched along one axis. All are weighted by the density of
the whole mixture (Veach and Guibas 1995).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices
from jaxmc._src.core.sampler import Sampler, joint_log_density
from jaxmc._src.samplers.rejection.ratio import center_and_scale

# Of every 16 draws, so many are stretched by each factor, and the rest along one axis.
_FACTORS, _COUNTS, _NUM_ALONG_AXES = np.array([1, 1.5, 3, 10, 100]), np.array([8, 2, 2, 1, 1]), 2
# Along an axis the factors are 4^2 to 4^10. Each serves the distances from half of it to twice it.
_LOG_BASE, _FIRST_POWER, _NUM_POWERS = math.log(4), 2, 9


class Stretched(NamedTuple):
    """Points, with the proposal's log-density and the one to weigh them by.

    That is infinite for a point that does not count. A point `is_own` if it was not stretched.
    """

    x: PyTree
    log_q: Array
    log_mixture: Array
    is_own: Array


def stretched(proposal: Sampler, draws: PyTree, dtype: np.dtype) -> Stretched:
    """Stretches a block of draws about its centre.

    A point that was stretched along an axis counts only if that is its longest, and if the factor
    is the one that serves its distance. Each point then has one such origin, whose density is all
    that the mixture needs.
    """
    layout = Layout.of(proposal.event)
    x, size = layout.ravel(draws), layout.size

    def log_q(x: Array) -> Array:
        value = joint_log_density(proposal, layout.unravel(x)).astype(dtype)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    center, scale = center_and_scale(x)
    has_volume = jnp.any(log_q(x[:64].at[:, 0].add(scale[0] / 16)) > -jnp.inf)  # unlike a Dirichlet

    def times(factors: Array, x: Array) -> Array:
        return jnp.where(factors == 1, x, center[None] + factors * (x - center[None]))

    def along(axis: Array, power: Array) -> Array:
        is_moved = indices((1, size)) == axis[:, None]
        return jnp.where(is_moved, jnp.exp(_LOG_BASE * power.astype(dtype))[:, None], 1)

    group = np.append(np.repeat(_FACTORS, _COUNTS), np.zeros(_NUM_ALONG_AXES)).astype(dtype)
    factor = jnp.tile(group, len(x) // group.size)
    is_along = (factor == 0) & has_volume
    factor = jnp.where((factor > 0) & has_volume, factor, 1)
    turn = jnp.cumsum(is_along, dtype=jnp.int32)
    axis, power = turn % size, _FIRST_POWER + turn // size % _NUM_POWERS
    x = times(jnp.where(is_along[:, None], along(axis, power), factor[:, None]), x)

    distances = jnp.abs(x - center[None]) / scale[None]
    longest, serving = distances.argmax(1), jnp.round(jnp.log(distances.max(1)) / _LOG_BASE)
    is_served = (serving >= _FIRST_POWER) & (serving < _FIRST_POWER + _NUM_POWERS)

    def log_copy(number: Array) -> Array:
        """The density of one of the stretched proposals. The last is along the longest axis."""
        everywhere = jnp.asarray(_FACTORS, dtype)[jnp.minimum(number, _FACTORS.size - 1)]
        factors = jnp.where(number < _FACTORS.size, everywhere, along(longest, serving))
        factors = jnp.where(has_volume, factors, 1)
        return log_q(times(1 / factors, x)) - jnp.log(factors).sum(1)

    copies = lax.map(log_copy, indices((_FACTORS.size + 1,)))
    last = jnp.where(is_served, copies[-1], -jnp.inf)
    shares = np.append(_COUNTS, _NUM_ALONG_AXES / size / _NUM_POWERS).astype(dtype) / group.size
    log_mixture = logsumexp(copies.at[-1].set(last), axis=0, b=shares[:, None])
    log_mixture = jnp.where(has_volume, log_mixture, copies[0])
    counts = ~is_along | ((longest == axis) & (serving == power))
    log_mixture = jnp.where(counts, log_mixture, jnp.inf)
    return Stretched(layout.unravel(x), copies[0], log_mixture, (factor == 1) & ~is_along)
