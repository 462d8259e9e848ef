"""Split R-hat and effective sample sizes, as in Vehtari et al. (2021).

Each function takes one scalar quantity as an array of shape (chain, draw).
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxmc._src.core.estimate import spread_of

FEWEST_DRAWS = 4  # two for each half of a chain, which then has a variance


def split(x: Array) -> Array:
    """Each chain's first and last half as two chains, so that a trend shows as disagreement."""
    half = x.shape[1] // 2
    return jnp.concatenate([x[:, :half], x[:, x.shape[1] - half :]])


def _normal_scores(x: Array) -> Array:
    """Replaces values by the normal quantiles of their ranks, with ties sharing a rank."""
    size = x.size
    position = jnp.arange(size, dtype=jnp.int32)
    ordered, order = lax.sort((x.ravel(), position), num_keys=1, is_stable=False)
    is_new = ordered[1:] != ordered[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, is_new), position, 0))
    last = lax.cummin(jnp.where(jnp.append(is_new, True), position, size), reverse=True)
    below = (first + last).astype(x.dtype) / 2
    above = (2 * size - 2 - first - last).astype(x.dtype) / 2
    z = ndtri((jnp.minimum(below, above) + 5 / 8) / (size + 1 / 4)) * jnp.sign(above - below)
    return jnp.zeros_like(z).at[order].set(z).reshape(x.shape)


def _standardize(x: Array) -> Array:
    deviations = x - x[0, 0]
    return deviations / spread_of(deviations.ravel())


def plain_rhat(x: Array) -> Array:
    """The ratio of the overall spread to that within chains. It is 1 for a constant."""
    x, n = _standardize(x), x.shape[1]
    between, within = x.mean(1).var(ddof=1), x.var(1, ddof=1).mean()
    return jnp.where((between == 0) & (within == 0), 1, jnp.sqrt(between / within + (n - 1) / n))


def rank_rhat(x: Array) -> Array:
    """The larger of the rank-normalised split R-hats of the values and of their spread."""
    halves = split(x)
    folded = jnp.abs(halves - jnp.median(halves))
    return jnp.maximum(plain_rhat(_normal_scores(halves)), plain_rhat(_normal_scores(folded)))


def _ess(x: Array) -> Array:
    x, (num_chains, n) = _standardize(x), x.shape
    means, padded = x.mean(1, keepdims=True), 2 << (n - 1).bit_length()
    power = jnp.abs(jnp.fft.rfft(x - means, padded)) ** 2
    autocovariance = jnp.fft.irfft(power.mean(0), padded)[:n] / n
    within = autocovariance[0] * n / (n - 1)
    overall = autocovariance[0] + means.var(ddof=1)
    rho = (1 - (within - autocovariance) / overall).at[0].set(1)

    # Geyer (1992): add pairs of lags while their sums stay positive, and never let the sums rise.
    last = max((n - 3) // 2, 0)
    pairs = rho[: 2 * last + 2].reshape(-1, 2).sum(1)
    stop = jnp.argmax(jnp.append(pairs[:last] <= 0, True))
    kept = jnp.where(jnp.arange(last + 1) < stop, lax.cummin(pairs), 0).sum()
    extra = jnp.where(pairs[stop] >= 0, rho[2 * stop], jnp.maximum(rho[2 * stop], 0))
    time = jnp.maximum(2 * kept - 1 + extra, 1 / math.log10(num_chains * n))
    return x.size / jnp.where(overall == 0, 1, time)


def mean_ess(x: Array) -> Array:
    """The effective sample size for the mean."""
    return _ess(split(x))


def bulk_ess(x: Array) -> Array:
    """The effective sample size of the rank-normalised values."""
    return _ess(_normal_scores(split(x)))
