"""Each kind of statistical check rejects a slightly wrong sampler."""

import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from tests import checks

RNG = np.random.default_rng(0)
Z = RNG.normal(size=150_000)
ESTIMATE = jaxmc.Estimate(1.006, 0.001, 1e6, 0)
INFO = jaxmc.Info(0, 1e6, 0, 0.503)


@pytest.mark.parametrize(
    "check",
    [
        lambda: checks.assert_fits(1.03 * Z, st.norm.cdf),
        lambda: checks.assert_fits(Z[np.abs(Z) < 3.5], st.norm.cdf),
        lambda: checks.assert_fits_pmf(RNG.poisson(4.06, Z.size), st.poisson(4)),
        lambda: checks.assert_counts([50_000, 50_000, 1], [0.5, 0.5, 0]),
        lambda: checks.assert_independent(Z, RNG.normal(size=Z.size) * (1 + 0.06 * np.abs(Z))),
        lambda: checks.assert_mean(Z + 0.02, 0),
        lambda: checks.assert_rate(INFO, 0.5),
        lambda: checks.assert_estimate(ESTIMATE, 1),
    ],
)
def test_a_slight_error_is_caught(check):
    with pytest.raises(AssertionError):
        check()


def test_a_compilation_is_caught():
    with pytest.raises(AssertionError), checks.compiles_nothing():
        jaxmc.Normal(np.zeros(37))
