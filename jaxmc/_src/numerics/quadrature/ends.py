"""How a density behaves where floats run out: at the support's ends and at poles."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_FACTORS = np.array([1.0, 4.0, 16.0])  # far enough apart for a slope to stand out from rounding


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
        factors, is_infinite = _FACTORS.astype(limit.dtype)[None], jnp.isinf(limit)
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
        is_power_law = jnp.isfinite(near) & (
            self.is_infinite | (near < far + 0.1 * jnp.abs(1 - near))
        )
        return jnp.where(mass[:, 0] < jnp.inf, mass[:, 0], -jnp.inf), jnp.where(
            is_power_law, near, 1
        )
