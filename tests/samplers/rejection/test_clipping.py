"""The stated total variation against the true one, which quadrature gives on the line."""

import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import fails_with

GRID = np.linspace(-300, 300, 1_200_001)
CASES = {
    "narrow normal": (js.norm.logpdf, st.norm(), 0.8),
    "narrower normal": (js.norm.logpdf, st.norm(), 0.65),
    "wide normal": (js.norm.logpdf, st.norm(), 1.5),
    "logistic": (js.logistic.logpdf, st.logistic(), 2.0),
    "Student t": (lambda x: js.t.logpdf(x, 8.0), st.t(8), 1.5),
}


@pytest.mark.parametrize("tolerance", [0.03, 1e-3])
@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_is_not_below_the_true_one(name, tolerance, key, dtype):
    logdensity, law, scale = CASES[name]
    sampler = jaxmc.rejection(logdensity, jaxmc.Normal(0, scale), tolerance=tolerance)
    p = law.pdf(GRID)
    clipped = np.minimum(p, np.exp(float(sampler.log_bound)) * st.norm.pdf(GRID, 0, scale))
    truth = np.abs(p / p.sum() - clipped / clipped.sum()).sum() / 2
    assert truth <= sampler.total_variation <= tolerance
    assert name != "wide normal" or truth < 1e-12  # exact where that is cheap
    cdf = np.cumsum(clipped) / clipped.sum()
    x, info = sampler.sample_with_info(key, 20_000)
    assert_fits(x, lambda x: np.interp(x, GRID, cdf))
    np.testing.assert_allclose(info.acceptance_rate, sampler.acceptance_rate, rtol=0.1)


@pytest.mark.parametrize(
    ("logdensity", "proposal"),
    [(js.cauchy.logpdf, jaxmc.Normal), (js.norm.logpdf, jaxmc.Exponential)],
)
def test_a_tail_that_cannot_be_known_or_reached_fails(logdensity, proposal):
    with fails_with("TOLERANCE_NOT_MET", "MCMC"):
        jaxmc.rejection(logdensity, proposal(), tolerance=1e-2)


@pytest.mark.slow
def test_drawing_finds_a_spike_that_the_set_up_missed(key):
    def logdensity(x):
        return jnp.where(jnp.abs(x - 0.01) < 2e-6, jnp.log(2e5), 0.0)

    sampler = jaxmc.rejection(logdensity, jaxmc.Uniform(), support=(0, 1), tolerance=1e-2)
    with fails_with("TOLERANCE_NOT_MET", "at x = 0.0(1|09)"):
        sampler.sample(key, 3_000_000)
