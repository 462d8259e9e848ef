"""Statistical checks with a stated false-alarm rate: p > 1e-6, or five standard errors."""

import contextlib

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits_integers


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
    assert caught.value.status.name == status, caught.value


def assert_fits_pmf(draws, reference):
    assert_fits_integers(draws, reference.cdf)


def assert_covers(estimate, truth, num_keys=1000):
    """The 95% interval of `estimate(key)` covers the truth for 92% to 98% of the keys.

    At a true rate of 95%, either bound is more than four standard errors away.
    """
    keys = jax.random.split(jax.random.key(0), num_keys)
    low, high = jax.jit(lambda keys: jax.lax.map(lambda k: estimate(k).interval(), keys))(keys)
    assert 0.92 <= np.mean((low <= truth) & (truth <= high)) <= 0.98


def require_flax():
    """Skips a test if Flax lags behind JAX, as 0.12.12 does: it reads a name that 0.12.2 lacks."""
    if jax.__version_info__ > (0, 12, 0):
        pytest.importorskip("flax.nnx", exc_type=ImportError)
