"""Bends each axis of Laplace's approximation, so that it follows a skewed effect.

An effect with few data, such as that of a subject who never failed, has one tail far longer than
its curvature suggests, and the other shorter. As in Geweke's (1989) split laws, each half of each
axis is stretched until the density falls there as a normal one would.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control

_REACH = 3.0  # deviations, at which the stretch is measured
_NUM_STEPS = 3  # toward the point where the density has fallen as far as a normal one
_SHORTEST, _LONGEST = 0.7, 2.0  # what one step may multiply its distance by


def measure_skews(fall: Callable[[Array], Array], size: int, dtype: jnp.dtype) -> Array:
    """The base-2 logarithms of the stretches, in a row for the lower halves and one for the upper.

    `fall(z)` is how far the log-density lies below its mode, when each coordinate alone is moved to
    its entry of z.
    """

    def step(_: Array, z: Array) -> Array:
        ratio = _REACH / jnp.sqrt(2 * jnp.maximum(fall(z), 0))
        return z * jnp.clip(jnp.nan_to_num(ratio, nan=1), _SHORTEST, _LONGEST)

    start = jnp.broadcast_to(jnp.array([[-_REACH], [_REACH]], dtype), (2, size))
    skews = jnp.log2(control.repeat(_NUM_STEPS, step, start) / start)
    return jnp.maximum(skews, -0.7)  # at -1 a half would have an end


def skewed(normals: Array, skews: Array) -> tuple[Array, Array]:
    """The image of a standard normal vector, and the log-determinant of that map."""
    lower, upper = skews
    power, reach = jnp.where(normals < 0, lower, upper), jnp.abs(normals) / _REACH
    log_stretch = power * jnp.log1p(reach)
    log_slope = log_stretch + jnp.log1p(power * reach / (1 + reach))
    # A third derivative bends a normal z into z + k (z^2 + 2), so the median moves too.
    shift = (upper - lower) / _REACH
    return normals * jnp.exp(log_stretch) + shift, log_slope.sum()
