"""Special functions in forms that keep their precision for extreme arguments."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxmc._src.backend.elementary import horner

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)  # the standard normal's log-normaliser


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    is_near_zero = x > -math.log(2)
    near, far = jnp.where(is_near_zero, x, -1), jnp.where(is_near_zero, -1, x)
    return jnp.where(is_near_zero, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def log_add(a: Array, b: Array) -> Array:
    """`logaddexp`, whose own derivative is NaN where both are -inf."""
    is_zero = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(is_zero, -jnp.inf, jnp.logaddexp(jnp.where(is_zero, 0, a), b))


def log_between(start: tuple[Array, Array], stop: tuple[Array, Array]) -> Array:
    """The log of the mass between two points, each given by the logs of its two tails."""
    is_upper = start[1] < stop[0]  # subtract the smaller tails
    more, less = jnp.where(is_upper, start[1], stop[0]), jnp.where(is_upper, stop[1], start[0])
    has_mass, has_less = more > less, (less > -jnp.inf) & (more > less)
    gap = jnp.where(has_less, less, -1) - jnp.where(has_less, more, 0)
    return jnp.where(has_mass, more + jnp.where(has_less, log1mexp(gap), 0), -jnp.inf)


def exp_remainder(y: Array) -> Array:
    """exp(y) - 1 - y, by its series where those terms would cancel."""
    is_small = jnp.abs(y) < 0.25
    small = jnp.where(is_small, y, 0)
    count = 14 if y.dtype == jnp.float64 else 8
    series = small * small * horner([1 / math.factorial(k) for k in range(2, count)], small)
    return jnp.where(is_small, series, jnp.exp(y) - 1 - y)


def stirling_remainder(a: Array) -> Array:
    """lgamma(a) less Stirling's formula, to full precision from 2.5 in float32 or 15 in float64."""
    inverse = 1 / a
    return inverse * horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], inverse * inverse)


def log_gamma_peak(a: Array) -> Array:
    """a log a - a - lgamma(a), by Stirling's series where those terms would cancel."""
    is_large = a > (15 if a.dtype == jnp.float64 else 2.5)
    large, small = jnp.where(is_large, a, 20), jnp.where(is_large, 1, a)
    stirling = 0.5 * jnp.log(large) - LOG_SQRT_2PI - stirling_remainder(large)
    return jnp.where(is_large, stirling, (small + 1) * jnp.log(small) - small - gammaln(small + 1))


def log_gamma_density(y: Array, a: Array) -> Array:
    """The log-density of y = log(X / a) for X ~ Gamma(a). It is concave, with its mode at 0."""
    return log_gamma_peak(a) - a * exp_remainder(y)


def logit_beta_density(y: Array, a: Array, b: Array) -> Array:
    """The log-density of y = logit(X) - log(a / b) for X ~ Beta(a, b). Concave, mode at 0."""
    peak = log_gamma_peak(a) + log_gamma_peak(b) - log_gamma_peak(a + b)
    y, a, b = jnp.where(a > b, -y, y), jnp.where(a > b, b, a), jnp.where(a > b, a, b)
    mean = a / (a + b)
    is_far = mean * jnp.exp(y) > 2
    near, far = jnp.where(is_far, 0, y), jnp.where(is_far, y, 0)
    shrinkage = -jnp.log1p(mean * jnp.expm1(near))  # of 1 - x; that of x is y more
    return peak + jnp.where(
        is_far,
        -b * far - (a + b) * jnp.log(mean + (1 - mean) * jnp.exp(-far)),
        -a * exp_remainder(near + shrinkage) - b * exp_remainder(shrinkage),
    )


def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y), also where the quotient would overflow or underflow."""
    limit, difference = math.log(1e15), jnp.log(x) - jnp.log(y)
    beyond = jnp.maximum(difference - limit, 0) + jnp.minimum(difference + limit, 0)
    return jnp.log(jnp.clip(x, y * 1e-15, y * 1e15) / y) + beyond


def log_quotient(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), given top - bottom more precisely than they are."""
    is_near = jnp.abs(difference) < bottom / 2
    is_far = ~is_near & (top > 0) & (bottom > 0)
    far = jnp.log(jnp.where(is_far, top, 1)) - jnp.log(jnp.where(is_far, bottom, 1))
    near = jnp.log1p(jnp.where(is_near, difference, 0) / jnp.where(is_near, bottom, 1))
    return jnp.where(is_near | is_far, near + far, jnp.where(top > 0, jnp.inf, -jnp.inf))
