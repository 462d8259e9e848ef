"""Pieces of entropies and Kullback-Leibler divergences, in forms in which nothing cancels.

A divergence is written as a sum of terms that are not negative, and each vanishes as the square of
a difference of parameters. So it keeps its digits however close the two laws are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma

from jaxmc._src.backend.elementary import horner
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.trees import expand
from jaxmc._src.numerics.special import exp_remainder, log_gamma_peak, log_quotient

_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66]  # the numbers B2, B4, ... of the series


def _series_start(dtype: np.dtype) -> int:
    """From where those asymptotic series are good to rounding."""
    return 15 if dtype == np.float64 else 4


def log_less_digamma(a: Array) -> Array:
    """log a - digamma(a), which is the slope of `log_gamma_peak`, and -E log(X / a) under Gamma."""
    is_large = a > _series_start(a.dtype)
    inverse, small = 1 / jnp.where(is_large, a, 1), jnp.where(is_large, 1, a)
    terms = [b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)]
    series = inverse * (0.5 + inverse * horner(terms, inverse**2))
    return jnp.where(is_large, series, jnp.log(small) - digamma(small))


def _peak_curvature(a: Array) -> Array:
    """a^2 (trigamma(a) - 1 / a), by its recurrence up to where the series holds."""
    shift = _series_start(a.dtype)
    inverse = 1 / (a + shift)
    series = (a * inverse) ** 2 * (0.5 + inverse * horner(_BERNOULLI, inverse**2))
    return series + 1 / (a + 1) + sum((a / (a + k)) ** 2 / (a + k + 1) for k in range(1, shift))


def unit_integral(fn: Callable[[Array], Array], like: Array) -> Array:
    """The integral over (0, 1) of a smooth function, whose values have the rank of `like`."""
    nodes, weights = np.polynomial.legendre.leggauss(10 if like.dtype == np.float64 else 5)
    u, w = (expand(jnp.asarray(x, like.dtype), like[None]) for x in ((1 + nodes) / 2, weights / 2))
    return (w * fn(u)).sum(0)


def shape_divergence(a: Array, b: Array, difference: Array) -> Array:
    """The divergence of a gamma law of shape `a` from one of shape `b` and the same mean.

    It is the remainder of `log_gamma_peak` after its tangent. For close shapes that is taken as the
    integral in Taylor's theorem.
    """
    span = log_quotient(b, a, difference)
    is_close = jnp.abs(span) < 1
    near = jnp.where(is_close, span, 0)[None]
    close = unit_integral(
        lambda u: near * jnp.expm1((1 - u) * near) * _peak_curvature(a[None] * jnp.exp(u * near)),
        span,
    )
    far = log_gamma_peak(a) - log_gamma_peak(b) + difference * log_less_digamma(a)
    return jnp.where(is_close, close, far)


def dirichlet_entropy(a: Array) -> Array:
    """For concentrations along the last axis."""
    total = a.sum(-1, keepdims=True)
    shortfall = log_less_digamma(a) - log_less_digamma(total)  # of E log x below log E x
    terms = (a - 1) * shortfall + jnp.log(a / total) - log_gamma_peak(a)
    return terms.sum(-1) + log_gamma_peak(total[..., 0])


def dirichlet_divergence(a: Array, b: Array) -> Array:
    """That of independent gamma variates, less that of their sum."""
    difference = b - a
    totals = [x.sum(-1, keepdims=True) for x in jnp.broadcast_arrays(a, b, difference)]
    log_means = log_quotient(totals[1], totals[0], totals[2]) - log_quotient(b, a, difference)
    terms = shape_divergence(a, b, difference) + b * exp_remainder(log_means)
    return terms.sum(-1) - shape_divergence(*totals)[..., 0]


def mass_divergence(p: Array, q: Array, log_ratio: Array) -> Array:
    """p log(p / q) + q - p, given log(q / p), which is +inf wherever p is truly zero."""
    is_impossible = log_ratio == -jnp.inf
    r = jnp.where(jnp.isfinite(log_ratio), log_ratio, 0)
    is_near = log_ratio < 1
    value = jnp.where(is_near, p * exp_remainder(jnp.where(is_near, r, 0)), q - p * (1 + r))
    return jnp.where(is_impossible, jnp.inf, value)


def log_ratio_of(log_p: Array, log_q: Array) -> Array:
    """log(q / p), as `mass_divergence` takes it."""
    has_p, has_q = log_p > -jnp.inf, log_q > -jnp.inf
    gap = jnp.where(has_q, log_q, 0) - jnp.where(has_p, log_p, 0)
    return jnp.where(has_p, jnp.where(has_q, gap, -jnp.inf), jnp.inf)


def finite_entropy(log_p: Array) -> Array:
    """For log-probabilities along the last axis."""
    return -(jnp.exp(log_p) * jnp.where(log_p > -jnp.inf, log_p, 0)).sum(-1)


def finite_divergence(log_p: Array, log_q: Array, gaps: Array | None = None) -> Array:
    """For log-probabilities along the last axis.

    `gaps` are their differences up to a constant, to more digits. An error in that constant only
    adds its square.
    """
    p, q, log_ratios = jnp.exp(log_p), jnp.exp(log_q), log_ratio_of(log_p, log_q)
    if gaps is not None:
        is_regular, gaps = jnp.isfinite(log_ratios), lax.stop_gradient(gaps)
        misses = jnp.where(is_regular, gaps, 0) - jnp.where(is_regular, log_ratios, 0)
        precise = with_gradient_of(log_ratios, gaps - (p * misses).sum(-1, keepdims=True))
        log_ratios = jnp.where(is_regular, precise, log_ratios)
    return mass_divergence(p, q, log_ratios).sum(-1)


def log_shares(weights: Array) -> Array:
    """The log-probabilities of weights along the last axis."""
    logs = jnp.log(jnp.where(weights > 0, weights, 1))
    return jax.nn.log_softmax(jnp.where(weights > 0, logs, -jnp.inf))


def weights_divergence(p: Array, q: Array) -> Array:
    """`finite_divergence` for weights."""
    return finite_divergence(log_shares(p), log_shares(q), log_quotient(q, p, q - p))
