"""Special functions in forms that keep their precision for extreme arguments."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    is_near_zero = x > -math.log(2)
    near, far = jnp.where(is_near_zero, x, -1), jnp.where(is_near_zero, -1, x)
    return jnp.where(is_near_zero, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def log_gamma_peak(a: Array) -> Array:
    """a log a - a - lgamma(a), by Stirling's series where those terms would cancel."""
    is_large = a > (15 if a.dtype == jnp.float64 else 2.5)
    large, small = jnp.where(is_large, a, 20), jnp.where(is_large, 1, a)
    r = 1 / (large * large)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / large
    stirling = 0.5 * jnp.log(large) - LOG_SQRT_2PI - series
    return jnp.where(is_large, stirling, (small + 1) * jnp.log(small) - small - gammaln(small + 1))


def log_gamma_density(y: Array, a: Array) -> Array:
    """The log-density of y = log(X / a) for X ~ Gamma(a). It is concave, with its mode at 0."""
    return log_gamma_peak(a) - a * (jnp.expm1(y) - y)


def logit_beta_density(y: Array, a: Array, b: Array) -> Array:
    """The log-density of y = logit(X) - log(a / b) for X ~ Beta(a, b). Concave, mode at 0."""
    peak = log_gamma_peak(a) + log_gamma_peak(b) - log_gamma_peak(a + b)
    y, a, b = jnp.where(a > b, -y, y), jnp.where(a > b, b, a), jnp.where(a > b, a, b)
    mean = a / (a + b)
    is_far = mean * jnp.exp(y) > 2
    near, far = jnp.where(is_far, 0, y), jnp.where(is_far, y, 0)
    return peak + jnp.where(
        is_far,
        -b * far - (a + b) * jnp.log(mean + (1 - mean) * jnp.exp(-far)),
        a * near - (a + b) * jnp.log1p(mean * jnp.expm1(near)),
    )


def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y), also where the quotient would overflow or underflow."""
    limit, difference = math.log(1e15), jnp.log(x) - jnp.log(y)
    beyond = jnp.maximum(difference - limit, 0) + jnp.minimum(difference + limit, 0)
    return jnp.log(jnp.clip(x, y * 1e-15, y * 1e15) / y) + beyond
