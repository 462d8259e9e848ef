"""Probabilities of counts that keep their precision at any size (Loader 2000).

k log m - m - log k! has terms of 2e10 at a count of 1e9. Written as a Stirling remainder less a
deviance, which is a series in k - m, nothing cancels. That difference is taken in integers.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.elementary import horner
from jaxmc._src.backend.multiply import high_word
from jaxmc._src.base.arguments import ArrayLike, as_array
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.host import is_on_host
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.numerics.special import LOG_SQRT_2PI, stirling_remainder
from jaxmc._src.tracing.derivatives import refuse_gradient

_ATANH_REST = [2 / (2 * k + 1) for k in range(1, 12)]  # 2 (atanh(v) - v) / v^3, in powers of v^2


def whole_type(dtype: np.dtype) -> np.dtype:
    """The integer type of counts whose probabilities have this float type."""
    return np.dtype(f"i{np.dtype(dtype).itemsize}")


def largest_count(dtype: np.dtype) -> float:
    """What the integer type holds, or in float64 what a float counts exactly."""
    return 2.0**53 if dtype == np.float64 else 2.0**31 - 256


def as_trials(n: ArrayLike, dtype: np.dtype) -> Array:
    """The argument `n` as integers, with -1 for any that is not a whole number in range."""
    checked = as_array("n", n, float if is_on_host(n) else None)
    xp, given = (np, np.asarray(n, float)) if is_on_host(n) else (jnp, checked)
    is_valid = (given >= 0) & (given <= min(largest_count(dtype), np.finfo(float).max))
    if holds_floats(given):
        is_valid &= given == xp.floor(given)
    whole = jnp.asarray(xp.where(is_valid, given, -1).astype(whole_type(dtype)))
    return refuse_gradient(whole, checked, "n is a whole number, so it has no gradient.")


class Mean(NamedTuple):
    """The mean of a count, as an integer and a fraction."""

    whole: Array
    fraction: Array

    @staticmethod
    def of(mean: Array) -> "Mean":
        """Splits a float."""
        whole = lax.stop_gradient(jnp.floor(mean))
        return Mean(whole.astype(whole_type(mean.dtype)), mean - whole)

    @staticmethod
    def of_product(n: Array, p: Array) -> "Mean":
        """n p for p <= 1/2. In float32 it is formed in integers, where it is exact."""
        if p.dtype == np.float64:
            return Mean.of(n.astype(p.dtype) * p)
        scaled = lax.stop_gradient(p) * 2.0**32
        word, count = scaled.astype(jnp.uint32), n.astype(jnp.uint32)
        rest = (count * word).astype(p.dtype) + n.astype(p.dtype) * (scaled - jnp.floor(scaled))
        fraction = with_gradient_of(n.astype(p.dtype) * p, rest * 2.0**-32)
        return Mean(high_word(count, word).astype(n.dtype), fraction)

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.whole.astype(self.fraction.dtype) + self.fraction

    def excess(self, k: Array) -> Array:
        """k less the mean."""
        return (k - self.whole).astype(self.fraction.dtype) - self.fraction


def log_peak(k: Array) -> Array:
    """k log k - k - log k!, for a float that is a whole number."""
    return -0.5 * jnp.log(jnp.maximum(k, 1)) - _stirling_error(k) - LOG_SQRT_2PI


def _stirling_error(k: Array) -> Array:
    """log k! less Stirling's formula, in whose root a k of 0 counts as 1."""
    exact = range(16 if k.dtype == np.float64 else 3)  # from there on, the series is as precise
    value = stirling_remainder(jnp.maximum(k, 1))
    for j in exact:
        formula = (j + 0.5) * math.log(max(j, 1)) - j + LOG_SQRT_2PI
        value = jnp.where(k == j, math.lgamma(j + 1) - formula, value)
    return value


def deviance(k: Array, mean: Array, excess: Array, may_overflow: bool = False) -> Array:
    """k log(k / mean) - excess, where `excess` is k - mean.

    If it `may_overflow`, it is quicker, but infinite where k / mean is.
    """
    is_regular = (k > 0) & (mean > 0)
    safe_k, safe_mean = jnp.where(is_regular, k, 1), jnp.where(is_regular, mean, 1)
    v = excess / (safe_k + safe_mean)
    is_near = jnp.abs(v) < 0.2
    v = jnp.where(is_near, v, 0)
    terms = _ATANH_REST[: 11 if k.dtype == np.float64 else 4]
    series = v * (excess + k * v * v * horner(terms, v * v))
    if may_overflow:
        direct = k * jnp.log(safe_k / safe_mean) - excess
    else:  # the ratio's root stays in range when the mean is tiny
        direct = 2 * k * jnp.log(jnp.sqrt(safe_k) * lax.rsqrt(safe_mean)) - excess
    value = jnp.where(is_near, series, direct)
    return jnp.where(is_regular, value, jnp.where(k > 0, jnp.inf, mean))


def poisson_log_pmf(k: Array, mean: Mean) -> Array:
    """For an integer k >= 0."""
    real = k.astype(mean.fraction.dtype)
    return log_peak(real) - deviance(real, mean.value, mean.excess(k))


def binomial_log_pmf(k: Array, n: Array, mean: Mean) -> Array:
    """For integers 0 <= k <= n, and a mean of at most n / 2."""
    hits, misses, trials = (x.astype(mean.fraction.dtype) for x in (k, n - k, n))
    excess = mean.excess(k)
    peaks = log_peak(hits) + (log_peak(misses) - log_peak(trials))
    return peaks - deviance(hits, mean.value, excess) - deviance(misses, mean.excess(n), -excess)


def pmf(k: Array, n: Array | None, mean: Mean) -> Array:
    """The exponential of `binomial_log_pmf`, or without `n` of `poisson_log_pmf`.

    Stirling's roots stay outside the exponent, which saves a draw three logarithms.
    """
    hits, excess = k.astype(mean.fraction.dtype), mean.excess(k)
    exponent = _stirling_error(hits) + deviance(hits, mean.value, excess, may_overflow=True)
    square = jnp.maximum(hits, 1)
    if n is not None:
        misses, trials = (x.astype(hits.dtype) for x in (n - k, n))
        exponent += _stirling_error(misses) - _stirling_error(trials)
        exponent += deviance(misses, mean.excess(n), -excess, may_overflow=True)
        square *= jnp.maximum(misses, 1) / jnp.maximum(trials, 1)
    return jnp.exp(-exponent - LOG_SQRT_2PI) * lax.rsqrt(square)
