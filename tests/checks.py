"""Statistical checks with a stated false-alarm rate: p > 1e-6, or five standard errors."""

import contextlib
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxmc

ALPHA = 1e-6


def assert_fits(draws, cdf):
    """Kolmogorov-Smirnov, and a chi-squared test on bins that reach into both tails."""
    u = cdf(np.asarray(draws, np.float64).ravel())
    assert np.isfinite(u).all()
    assert scipy.stats.kstest(u, "uniform").pvalue > ALPHA
    tail = np.geomspace(20 / u.size, 0.02, 5)
    edges = np.concatenate([[0], tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1], [1]])
    assert_counts(np.histogram(u, edges)[0], np.diff(edges))


def assert_counts(counts, probabilities):
    """Chi-squared, with the cells that expect fewer than ten draws pooled."""
    counts, probabilities = np.asarray(counts), np.asarray(probabilities, np.float64)
    assert not counts[probabilities == 0].any()
    expected = probabilities / probabilities.sum() * counts.sum()
    is_rare = expected < 10
    statistic = ((counts - expected)[~is_rare] ** 2 / expected[~is_rare]).sum()
    assert scipy.stats.chi2.sf(statistic, max((~is_rare).sum() - 1, 1)) > ALPHA
    rare = scipy.stats.poisson(expected[is_rare].sum())
    assert rare.sf(counts[is_rare].sum() - 1) > ALPHA < rare.cdf(counts[is_rare].sum())


def assert_fits_pmf(draws, reference):
    draws = np.asarray(draws).ravel()
    first, last = min(draws.min(), reference.ppf(1e-9)), max(draws.max(), reference.isf(1e-6))
    values = np.arange(int(first), int(last) + 1)
    assert_counts(np.bincount(draws - values[0], minlength=values.size), reference.pmf(values))


def assert_independent(x, y):
    """A contingency test on a grid of quantiles, which sees more than correlation does."""
    cells = [
        np.searchsorted(np.quantile(v, np.arange(1, 8) / 8), v) for v in map(np.asarray, (x, y))
    ]
    table = scipy.stats.contingency.crosstab(*cells).count
    assert scipy.stats.chi2_contingency(table).pvalue > ALPHA


def assert_mean(values, expected, stderr=0.0):
    """`stderr` is that of `expected`, if it is itself an estimate or rounded."""
    values = np.asarray(values, np.float64)
    error = np.hypot(values.std(0, ddof=1) / np.sqrt(len(values)), stderr)
    assert np.all(np.abs(values.mean(0) - expected) <= 5 * error), (values.mean(0), expected)


def assert_rate(info, expected):
    stderr = np.sqrt(expected * (1 - expected) / float(info.num_proposals))
    assert abs(float(info.acceptance_rate) - expected) < 5 * stderr


def assert_estimate(estimate, expected, stderr=0.0):
    error = np.hypot(np.asarray(estimate.stderr), stderr)
    assert np.all(np.abs(np.asarray(estimate.value) - expected) <= 5 * error), (estimate, expected)


@contextlib.contextmanager
def fails_with(status, match=None):
    with pytest.raises(jaxmc.SamplingError, match=match) as caught:
        yield
    assert caught.value.status.name in status.split(), caught.value


@contextlib.contextmanager
def compiles_nothing():
    compilations = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compilations, compilations


def mostly_slow(names):
    """Leaves every third case in `make test`, for tests that compile anew for each."""
    slow = pytest.mark.slow
    return [pytest.param(name, marks=slow if i % 3 else ()) for i, name in enumerate(names)]


def reference_data(name):
    folder = os.environ.get("JAXMC_REFERENCE_DATA")
    if not folder or not (Path(folder) / f"{name}.json").exists():
        pytest.skip(f"set JAXMC_REFERENCE_DATA to a folder that holds {name}.json")
    return json.loads((Path(folder) / f"{name}.json").read_text())
