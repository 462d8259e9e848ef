"""Yeo and Johnson's (2000) power transform, which takes the skew out of each coordinate.

The logarithm of a scale that may be near zero has a long tail below and a short one above. A
mixture can follow that in two or three coordinates, but not in five at once. Points are columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.storage import storable

_TRIED = np.linspace(0.3, 1.7, 15)  # powers. At 0 or 2 one half of the line would fold up
_FAR_OUT = 14.0  # deviations, beyond which even an exponential tail has less than 1e-6
_LEAST_GAIN = 4.0  # in log-likelihood over the identity, which is some three standard errors


@storable
class Powers(NamedTuple):
    """For each coordinate, the power above its centre. The one below is 2 less that."""

    center: Array
    scale: Array
    power: Array

    @staticmethod
    def identity(like: Array) -> "Powers":
        """For a column like this one."""
        return Powers(jnp.zeros_like(like), jnp.ones_like(like), jnp.ones_like(like))

    @staticmethod
    def fitted(t: Array, weights: Array) -> "Powers":
        """Those under which some weighted points are most nearly normal."""
        weights = (weights / weights.sum())[None]
        t = jnp.where(weights > 0, t, t[:, weights.argmax(), None])

        def moments(y: Array) -> tuple[Array, Array]:
            mean = (weights * y).sum(1, keepdims=True)
            return mean, jnp.sqrt((weights * (y - mean) ** 2).sum(1, keepdims=True))

        center, scale = moments(t)

        def gain(power: Array) -> Array:
            y, log_slopes = Powers(center, scale, jnp.full_like(scale, power)).forward(t)
            return (weights * log_slopes).sum(1, keepdims=True) - jnp.log(moments(y)[1] / scale)

        tried = jnp.asarray(_TRIED, t.dtype)
        gains = jax.lax.map(gain, tried) / (weights**2).sum()
        is_skewed = gains.max(0) > _LEAST_GAIN
        found = Powers(center, scale, tried[gains.argmax(0)])
        return jax.tree.map(lambda a, b: jnp.where(is_skewed, a, b), found, Powers.identity(scale))

    def _half(self, t: Array) -> tuple[Array, Array, Array]:
        """The signed unit of each point's half, its distance in those, and the power there."""
        is_above = t > self.center
        unit = jnp.where(is_above, self.scale, -self.scale)
        return unit, (t - self.center) / unit, jnp.where(is_above, self.power, 2 - self.power)

    def forward(self, t: Array) -> tuple[Array, Array]:
        """The image, and the log of each coordinate's slope."""
        unit, distance, power = self._half(t)
        y = self.center + unit * jnp.expm1(power * jnp.log1p(distance)) / power
        return jnp.where(power == 1, t, y), (power - 1) * jnp.log1p(distance)

    def is_far_out(self, y: Array) -> Array:
        """Whether a stretched tail has taken a point far beyond the mass."""
        distance = jnp.abs(self.inverse(y) - self.center) / self.scale
        return ((self.power != 1) & (distance > _FAR_OUT)).any(0)

    def inverse(self, y: Array) -> Array:
        """The point with this image."""
        unit, distance, power = self._half(y)
        t = self.center + unit * jnp.expm1(jnp.log1p(power * distance) / power)
        return jnp.where(power == 1, y, t)
