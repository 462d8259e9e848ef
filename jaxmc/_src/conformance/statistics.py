"""Statistical assertions, each with a false-alarm rate of at most 1e-6."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

ALPHA = 1e-6  # the false-alarm rate of one check, so that a suite of thousands stays quiet
_COMMON = 10  # expected draws from which a cell's count is normal enough for chi-squared


def require(holds: ArrayLike, message: str) -> None:
    """`assert`, which `python -O` cannot turn off."""
    if not np.all(holds):
        raise AssertionError(message)


def gamma_tail(shape: float, x: float) -> float:
    """P(Gamma(shape) > x) for a whole or half-whole shape, as a finite sum."""
    if x <= 0:
        return float(shape > 0)
    powers = np.arange(shape - 1, -0.25, -1).tolist()
    total = sum(math.exp(k * math.log(x) - x - math.lgamma(k + 1)) for k in powers)
    return total + (math.erfc(math.sqrt(x)) if shape % 1 else 0)


def assert_fits(draws: ArrayLike, cdf: Callable[[np.ndarray], np.ndarray]) -> None:
    """Kolmogorov-Smirnov, and a chi-squared test on bins that reach into both tails."""
    u = np.sort(cdf(np.asarray(draws, np.float64).ravel()))
    require(np.isfinite(u), "Some draws are NaN, or the CDF is NaN at them.")
    distance = np.abs(u - (np.arange(u.size) + 0.5) / u.size).max() + 0.5 / u.size
    # Kolmogorov's limit, with the correction of Stephens (1970) for finite samples.
    scaled = distance * (math.sqrt(u.size) + 0.12 + 0.11 / math.sqrt(u.size))
    require(2 * math.exp(-2 * scaled**2) > ALPHA, f"The draws' CDF is off by {distance:.3g}.")
    tail = np.geomspace(2 * _COMMON / u.size, 0.02, 5)
    edges = np.concatenate([[0], tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1], [1]])
    assert_counts(np.histogram(u, edges)[0], np.diff(edges))


def assert_fits_integers(draws: ArrayLike, cdf: Callable[[np.ndarray], np.ndarray]) -> None:
    """Chi-squared on every integer in the range of the draws, and on both tails beyond it."""
    draws = np.asarray(draws).ravel()
    values = np.arange(draws.min() - 1, draws.max() + 1)
    probabilities = np.maximum(np.diff(cdf(values), prepend=0, append=1), 0)
    assert_counts(np.bincount(draws - values[0], minlength=probabilities.size), probabilities)


def assert_counts(counts: ArrayLike, probabilities: ArrayLike) -> None:
    """Chi-squared. The rare cells are pooled, and their total is tested as a Poisson count."""
    counts = np.asarray(counts)
    probabilities = np.asarray(probabilities, np.float64)
    require(counts[probabilities == 0] == 0, "Some draws fall where the probability is zero.")
    expected = probabilities / probabilities.sum() * counts.sum()
    is_rare = expected < _COMMON
    _assert_chi_squared(counts[~is_rare], expected[~is_rare], (~is_rare).sum() - 1, "counts")
    seen, mean = int(counts[is_rare].sum()), expected[is_rare].sum()
    at_most = gamma_tail(seen + 1, mean)
    at_least = 1 - gamma_tail(seen, mean)
    require(min(at_most, at_least) > ALPHA, f"{seen} draws fall in cells that expect {mean:.3g}.")


def assert_independent(x: ArrayLike, y: ArrayLike) -> None:
    """A contingency test on a grid of quantiles, which sees more than correlation does."""

    def cells(values: np.ndarray) -> np.ndarray:
        octiles = np.quantile(values, np.arange(1, 8) / 8)
        return np.unique(np.searchsorted(octiles, values), return_inverse=True)[1]

    rows, columns = cells(np.asarray(x)), cells(np.asarray(y))
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), 1)
    expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
    _assert_chi_squared(table, expected, rows.max() * columns.max(), "pairs of draws")


def _assert_chi_squared(counts: np.ndarray, expected: np.ndarray, degrees: int, name: str) -> None:
    statistic = ((counts - expected) ** 2 / expected).sum()
    degrees = max(degrees, 1)
    message = f"The {name} have a chi-squared of {statistic:.4g} on {degrees} degrees of freedom."
    require(gamma_tail(degrees / 2, statistic / 2) > ALPHA, message)
