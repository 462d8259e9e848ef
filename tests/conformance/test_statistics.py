"""Each kind of statistical check rejects a slightly wrong sampler."""

import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import (
    assert_counts,
    assert_fits,
    assert_independent,
    gamma_tail,
)
from jaxmc._src.conformance.suite import compiles_nothing
from tests import checks

RNG = np.random.default_rng(0)
Z = RNG.normal(size=150_000)
ESTIMATE = jaxmc.Estimate(1.006, 0.001, 1e6, 0)
INFO = jaxmc.Info(0, 1e6, 0, 0.503)


@pytest.mark.whole
@pytest.mark.parametrize(
    "check",
    [
        lambda: assert_fits(1.03 * Z, st.norm.cdf),
        lambda: assert_fits(Z[np.abs(Z) < 3.5], st.norm.cdf),
        lambda: checks.assert_fits_pmf(RNG.poisson(4.06, Z.size), st.poisson(4)),
        lambda: assert_counts([50_000, 50_000, 1], [0.5, 0.5, 0]),
        lambda: assert_independent(Z, RNG.normal(size=Z.size) * (1 + 0.06 * np.abs(Z))),
        lambda: checks.assert_mean(Z + 0.02, 0),
        lambda: checks.assert_rate(INFO, 0.5),
        lambda: checks.assert_estimate(ESTIMATE, 1),
    ],
)
def test_a_slight_error_is_caught(check):
    with pytest.raises(AssertionError):
        check()


def test_a_compilation_is_caught():
    with pytest.raises(AssertionError), compiles_nothing():
        jaxmc.Normal(np.zeros(37))


@pytest.mark.parametrize("shape", [0.5, 1, 2.5, 14, 500.5, 25_000])
def test_the_gamma_tail_agrees_with_scipy(shape):
    x = st.gamma(shape).isf([1 - 1e-7, 0.5, 1e-7])
    np.testing.assert_allclose([gamma_tail(shape, v) for v in x], st.gamma(shape).sf(x), rtol=1e-8)


@pytest.mark.parametrize("size", [2000, 150_000])
def test_the_kolmogorov_threshold_agrees_with_scipy(size):
    critical, u = st.kstwo(size).isf(1e-6), (np.arange(size) + 0.5) / size
    bend = lambda share: lambda x: x + (share * critical - 0.5 / size) * np.sin(np.pi * x) ** 2
    assert_fits(u, bend(0.99))
    with pytest.raises(AssertionError, match="CDF is off"):
        assert_fits(u, bend(1.01))
