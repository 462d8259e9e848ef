"""A change of variables that takes a box to all of space, and keeps precision near one point.

A coordinate with two ends becomes its logit, one with a single end the logarithm of its distance
from that end, and a free one stays as it is. Each is measured from an origin inside the box, so
that a narrow mode in a wide box loses no digits. Points are the columns of a matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.storage import storable
from jaxmc._src.numerics.floats import inner_ends, search_limit


def log_slope(x: Array, low: Array, high: Array) -> Array:
    """The log of the derivative of each unbounded coordinate, which is 0 for a free one."""
    is_free = jnp.isinf(low) & jnp.isinf(high)
    below, above = (
        jnp.where(jnp.isinf(end), 0, jnp.log(jnp.abs(x - jnp.where(jnp.isinf(end), x - 1, end))))
        for end in (low, high)
    )
    is_bounded = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(is_free, 0, jnp.log(jnp.where(is_bounded, high - low, 1)) - below - above)


@storable
class Unbounding(NamedTuple):
    """The map x -> y, in which y is 0 at `origin` and counts in `units`. All are columns.

    Without `ends` every coordinate is free, and no logarithm is taken.
    """

    origin: Array
    units: Array
    ends: tuple[Array, Array] | None

    def forward(self, x: Array) -> tuple[Array, Array]:
        """y, and the log-determinant of dy/dx."""
        offset, log_units = x - self.origin, jnp.log(self.units).sum()
        if self.ends is None:
            return offset / self.units, -log_units
        low, high = self.ends

        def log_growth(end: Array) -> Array:
            """Of the distance to an end, from the origin to x."""
            room = self.origin - jnp.where(jnp.isinf(end), self.origin - 1, end)
            is_near = jnp.abs(offset) < jnp.abs(room) / 2
            far = jnp.log(jnp.where(is_near | jnp.isinf(end), 1, (x - end) / room))
            near = jnp.log1p(jnp.where(is_near, offset / room, 0))
            return jnp.where(jnp.isinf(end), 0, near + far)

        is_free = jnp.isinf(low) & jnp.isinf(high)
        t = jnp.where(is_free, offset, log_growth(low) - log_growth(high))
        return t / self.units, log_slope(x, low, high).sum(0) - log_units

    def inverse(self, y: Array) -> Array:
        """x, which is finite and strictly inside the box however far out y is."""
        t, limit = y * self.units, search_limit(y.dtype)
        if self.ends is None:
            return jnp.clip(self.origin + t, -limit, limit)
        low, high = self.ends
        below, above = self.origin - low, high - self.origin
        clipped = jnp.clip(t, -jnp.log(limit), jnp.log(limit))
        growth = jnp.exp(clipped)
        scale = 1 / (1 / below + growth / above)
        offset = jnp.where(jnp.isinf(below) & jnp.isinf(above), t, jnp.expm1(clipped) * scale)
        x = jnp.where(offset < -below / 2, low + growth * (1 + below / above) * scale, 0)
        x = jnp.where(offset > above / 2, high - (1 + above / below) * scale, x)
        x = jnp.where((offset < -below / 2) | (offset > above / 2), x, self.origin + offset)
        return jnp.clip(x, *inner_ends(low, high, limit))
