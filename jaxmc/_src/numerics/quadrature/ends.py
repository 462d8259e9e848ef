"""How a density behaves where floats run out: at the support's ends and at poles."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.floats import overflow_range, search_limit
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.core.target import Target

_FACTORS = np.array([1.0, 4.0, 16.0])  # far enough apart for a slope to stand out from rounding


FLAT_POWER = 1e-3  # mass that falls with a lower power of the distance cannot be told from infinite
POLE_POWER = 0.99  # a finite density has power 1 at a finite end, and one this low has a pole
_NEAR_OVERFLOW = 0.01  # a step of rounding this high, in log-density, at an edge that is far out
_FAINT = 1e-6  # a share of the mass for each e-fold of distance


class Approach(NamedTuple):
    """Three points that approach a limit, the nearest first, and their distances from it.

    For a limit at infinity, the distances are from zero.
    """

    x: Array
    distance: Array
    is_infinite: Array

    @staticmethod
    def to(limit: Array, nearest: Array) -> "Approach":
        """The approaches to a vector of limits, given the nearest point of each."""
        factors = _FACTORS.astype(limit.dtype)[None]
        is_infinite = jnp.isinf(limit)
        origin = jnp.where(is_infinite, 0, limit)[:, None]
        offset = (nearest[:, None] - origin) * jnp.where(is_infinite[:, None], 1 / factors, factors)
        return Approach(origin + offset, jnp.abs(offset), is_infinite)

    def extrapolate(self, logs: Array) -> tuple[Array, Array]:
        """Fits a power law to the log-densities at `x`.

        Returns the log of the mass per unit of log-distance at the nearest point, and the power
        with which that falls towards the limit. The mass beyond is the first divided by the
        second. A finite, positive density at a finite limit has power 1.
        """
        mass = logs + jnp.log(self.distance)
        near, far = (mass[:, 1] - mass[:, 0]) / math.log(4), (mass[:, 2] - mass[:, 1]) / math.log(4)
        # A density that falls exponentially, on a coarse grid, is steeper further out.
        is_steady = self.is_infinite | (near < far + 0.1 * jnp.abs(1 - near))
        power = jnp.where(jnp.isfinite(near) & is_steady, near, 1)
        return jnp.where(mass[:, 0] < jnp.inf, mass[:, 0], -jnp.inf), power


def lost_to_overflow(
    target: Target, outermost: Array, log_total: Array
) -> tuple[Array, Array, Outcome]:
    """The share of the mass beyond where the tails' formulas overflow, their powers, and a failure.

    `outermost` holds the first and last points that have mass. A tail ends there by overflow if
    that is far out, short of the support's end, and no comparison has put an edge there. Any
    other has an infinite power.
    """
    ends = jnp.stack([target.low, target.high])
    sides = np.array([-1, 1], target.dtype)
    reach = sides * outermost
    is_cut = (reach > overflow_range(target.dtype)) & (reach < search_limit(target.dtype) / 2)
    is_cut &= reach < sides * ends / 2
    x = outermost * (1 - 4 * jnp.finfo(target.dtype).eps)
    if target.fn.may_jump:
        is_cut &= target.fn.map(x, target.fn.rounding_steps).height > _NEAR_OVERFLOW
    approach = Approach.to(sides * jnp.inf, x)
    log_rate, power = approach.extrapolate(target.map(approach.x))
    rate = jnp.where(is_cut, jnp.exp(log_rate - log_total), 0)
    diverges = (rate > _FAINT) & (power < FLAT_POWER)
    message = (
        "the density's integral is still growing{at}, where its formula overflows. Check the "
        "signs, check that the function returns a log-density and not a density, or rescale "
        "the variable."
    )
    outcome = fail_if(diverges, Status.NOT_INTEGRABLE, message, point=x[jnp.argmax(diverges)])
    lost = jnp.minimum(rate / jnp.maximum(power, FLAT_POWER), 1).sum()
    return lost, jnp.where(is_cut, power, jnp.inf), outcome
