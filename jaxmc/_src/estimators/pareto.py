"""The tail of importance weights: its Pareto shape k, and smoothing (Vehtari et al. 2024).

The generalised Pareto fit is the empirical Bayes estimate of Zhang and Stephens (2009), pulled
towards 1/2 by ten pseudo-observations, as ArviZ does it. The tail is the largest
min(n / 5, 3 sqrt(n)) weights, rounded up and without those tied with the cutoff, as in ArviZ 0.
ArviZ 1 rounds down and keeps ties, so its k can differ a little.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.vectors import roughly_largest

WORST_K = 0.7  # above this, errors fall too slowly to be estimated (Vehtari et al. 2024)
_FEWEST = 5  # tail weights needed for a fit


def tail_length(size: int) -> int:
    """How many of so many values make up their tail."""
    return min(math.ceil(min(size / 5, 3 * math.sqrt(size))), size - 1)


def _fit(excess: Array, count: Array) -> tuple[Array, Array]:
    """The shape and scale, from the first `count` of the descending `excess`. The rest are 0."""
    n = count.astype(excess.dtype)
    j = np.arange(1, 31 + math.isqrt(excess.size)).astype(excess.dtype)
    num_candidates = 30 + jnp.floor(jnp.sqrt(n))
    quartile = excess[count - (count + 2) // 4]
    candidates = 1 / excess[0] + (1 - jnp.sqrt(num_candidates / (j - 0.5))) / (3 * quartile)
    is_candidate = j <= num_candidates
    candidates = jnp.where(is_candidate, candidates, candidates[0])

    def shape_at(b: Array) -> Array:
        return jnp.log1p(-b * excess).sum() / n

    shapes = jax.vmap(shape_at)(candidates)
    profile = n * (jnp.log(-candidates / shapes) - shapes - 1)
    posterior = jax.nn.softmax(jnp.where(is_candidate & (shapes != 0), profile, -jnp.inf))
    b = jnp.sum(candidates * posterior)
    shape = shape_at(b)
    return (n * shape + 5) / (n + 10), -shape / b


def smooth_tail(log_weights: Array) -> tuple[Array, Array]:
    """The log-weights with their tail replaced by the fitted quantiles, and Pareto k.

    k is 0 if the largest weights are equal, and infinite if too few are positive for a fit.
    """
    size, info = log_weights.size, jnp.finfo(log_weights.dtype)
    top = log_weights.max()
    shifted = log_weights - top
    length = tail_length(size)
    _, rough = roughly_largest(shifted, min(length + 9, size))  # 8 spare, for ties in rounding
    negated, order = lax.sort_key_val(-shifted[rough], rough)
    cutoff = jnp.maximum(-negated[length], math.log(info.tiny))
    is_flat = -cutoff <= info.eps**0.5 / 4 + 8 * info.eps * jnp.abs(top)
    if length < _FEWEST:
        return log_weights, jnp.where(is_flat, 0, jnp.inf).astype(top.dtype)

    tail, order = -negated[:length], order[:length]
    is_tail = tail > cutoff
    count = is_tail.sum()
    shape, scale = _fit(jnp.where(is_tail, -jnp.exp(tail) * jnp.expm1(cutoff - tail), 0), count)
    is_fitted = ~is_flat & (count >= _FEWEST) & jnp.isfinite(shape)
    log_beyond = jnp.log(jnp.minimum((np.arange(length) + 0.5).astype(top.dtype) / count, 1))
    quantiles = scale * jnp.expm1(-shape * log_beyond) / shape
    smoothed = jnp.minimum(jnp.log(quantiles + jnp.exp(cutoff)), 0) + top
    smoothed = jnp.where(is_tail & is_fitted, smoothed, log_weights[order])
    k = jnp.where(is_fitted, shape, jnp.where(is_flat, 0, jnp.inf))
    return log_weights.at[order].set(smoothed), k
