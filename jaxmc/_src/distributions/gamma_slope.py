"""How a gamma variate moves with its shape at a fixed level: -(dF / da) / density.

JAX's `random_gamma_grad` loops until a series or a continued fraction has converged for the whole
batch. These forms take a fixed number of steps, which fuse into one kernel.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma

from jaxmc._src.base.trees import expand
from jaxmc._src.numerics.information import log_less_digamma
from jaxmc._src.numerics.special import exp_remainder

_SMALL = 2.5  # an x up to which the series' terms cancel by less than a factor of ten


def _by_series(log_x: Array, a: Array) -> Array:
    """d log x / da, from F = x^a exp(-x) sum x^n / Gamma(a + n + 1)."""
    x, term, factor = jnp.exp(log_x), 1 / a, digamma(a + 1) - log_x
    total = term * factor
    for n in range(1, 26 if a.dtype == np.float64 else 16):  # when `_SMALL`^n / n! is rounding
        step = 1 / (a + n)
        term, factor = term * x * step, factor + step
        total += term * factor
    return total


def _by_quadrature(y: Array, a: Array) -> Array:
    """d log x / da, as the integral of the score over the tail in which that keeps its sign."""
    drop, count = (32.0, 32) if a.dtype == np.float64 else (15.0, 14)  # to the type's precision
    score = y + log_less_digamma(a)
    side = jnp.where(score > 0, 1, -1).astype(a.dtype)
    x, slope = a * jnp.exp(y), side * a * jnp.expm1(y)
    # Over a distance u in log x, the log-density falls by slope u + x (exp(side u) - 1 - side u).
    # That reaches the drop near the root of its parabola, which a step of Newton's method improves.
    reach = 2 * drop / (slope + jnp.sqrt(slope**2 + 2 * x * drop))
    fall = slope * reach + x * exp_remainder(side * reach)
    reach += (drop - fall) / (slope + x * side * jnp.expm1(side * reach))

    nodes, weights = np.polynomial.legendre.leggauss(count)
    t, w = (expand(jnp.asarray(part, a.dtype), y[None]) for part in ((1 + nodes) / 2, weights / 2))
    u = reach[None] * t
    falls = slope[None] * u + x[None] * exp_remainder(side[None] * u)
    return reach * (w * (jnp.abs(score)[None] + u) * jnp.exp(-falls)).sum(0)


def centered_gamma_slope(y: Array, a: Array) -> Array:
    """dy / da, for y = log(X / a) and X ~ Gamma(a)."""
    log_x = y + jnp.log(a)
    is_small = log_x < math.log(_SMALL)
    series = _by_series(jnp.where(is_small, log_x, 0), a)
    quadrature = _by_quadrature(jnp.where(is_small, 0, y), jnp.where(is_small, _SMALL, a))
    # For large shapes 1 / a cancels nearly all of that, and y is nearly normal.
    is_large = a > (1e5 if a.dtype == jnp.float64 else 200)
    large = (-y / 2 + y**2 / 12 + (1 - y) / (6 * a)) / a
    return jnp.where(is_large, large, jnp.where(is_small, series, quadrature) - 1 / a)
