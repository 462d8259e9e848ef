"""Cuts, steps, ties and tails, where a right formula can still give a wrong number."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats as st

import jaxmc
from tests.checks import assert_estimate, fails_with


@pytest.mark.parametrize(("loc", "kappa"), [(3.0, 50.0), (-3.1, 4.0), (9.0, 50.0), (3.0, 0.5)])
def test_the_gradient_of_an_angle_that_wraps_round(loc, kappa, key, dtype):
    def slopes(loc, kappa):
        return jnp.sin(jaxmc.VonMises(loc, kappa).sample(key, 50_000))

    found = jax.jit(jax.jacfwd(slopes, (0, 1)))(loc, kappa)
    length = scipy.special.i1e(kappa) / scipy.special.i0e(kappa)
    right = np.cos(loc) * length, np.sin(loc) * (1 - length / kappa - length**2)
    for each, mean in zip(found, right, strict=True):
        assert abs(each.mean() - mean) < 5 * each.std() / 50_000**0.5 < 0.05


def test_expectation_sees_the_jump_at_an_angle_s_cut(key):
    """The mean of the angle as a number falls by 2 pi times the density at the cut."""
    slope = lambda key: jax.grad(
        lambda loc: jaxmc.expectation(key, lambda x: x, jaxmc.VonMises(loc, 50), 10_000).value
    )(3.0)
    slopes = jax.vmap(slope)(jax.random.split(key, 30))
    right = 1 - 2 * np.pi * st.vonmises(50, 3).pdf(np.pi)
    assert abs(slopes.mean() - right) < 5 * slopes.std() / 30**0.5


def test_the_deciles_of_ten_equal_weights(dtype):
    for method in ("alias", "inversion"):
        law, deciles = jaxmc.categorical(np.ones(10), method=method), np.arange(1, 11) / 10
        np.testing.assert_array_equal(law.icdf(deciles), np.arange(10))
        np.testing.assert_array_equal(law.icdf(jnp.asarray(deciles)), np.arange(10))


def test_scrambles_that_agree_do_not_make_an_error_of_zero(key):
    law = jaxmc.Binomial(1, 0.2501)
    low, high = jaxmc.expectation(key, lambda k: k, law, 4096, method="sobol").interval()
    assert low < 0.2501 < high < 0.252


@pytest.mark.whole
@pytest.mark.parametrize(
    "estimate",
    [
        lambda key, fn: jaxmc.expectation(key, fn, jaxmc.Normal(), 1000),
        lambda key, fn: jaxmc.expectation(key, fn, jaxmc.Normal(), 1024, method="sobol"),
        lambda key, fn: jaxmc.systematic(key, fn, jaxmc.Normal(), 1000),
        lambda key, fn: jaxmc.importance(
            key, lambda x: -(x**2) / 2, jaxmc.Normal(), 1000
        ).expectation(fn),
    ],
)
def test_an_event_that_never_happened_has_an_error(estimate, key):
    assert 1e-3 < estimate(key, lambda x: x > 6).interval()[1] < 5e-3


def test_values_that_never_varied_warn_unless_they_cannot(key):
    with pytest.warns(jaxmc.SamplingWarning, match="never varied"):
        jaxmc.expectation(key, lambda x: jnp.maximum(x - 6, 0), jaxmc.Normal(), 1000)
    assert jaxmc.expectation(key, lambda x: 1.0, jaxmc.Normal(), 1000).stderr == 0


@pytest.mark.parametrize("df", [2.2, 2.05, 1.2, 5.0])
def test_moments_of_a_truncated_heavy_tail(df, dtype):
    half = jaxmc.truncate(jaxmc.StudentT(df), 0)
    mean = 2 * df / (df - 1) * st.t.pdf(0, df)
    np.testing.assert_allclose(half.mean, mean, rtol=2e-3)
    np.testing.assert_allclose(half.variance, df / (df - 2) - mean**2 if df > 2 else np.nan, 5e-3)


def test_a_nearly_singular_box_is_blamed_on_its_covariance():
    with fails_with("TOLERANCE_NOT_MET", "near singular"):
        jaxmc.TruncatedMultivariateNormal(0, [[1, -0.999999], [-0.999999, 1]], low=0)
    with fails_with("TOLERANCE_NOT_MET", "standard deviations out"):
        jaxmc.TruncatedMultivariateNormal(0, 1 + np.eye(2), low=1e4)


@pytest.mark.usefixtures("lenient_ranks")
def test_other_libraries_counts_can_be_truncated(key):
    import numpyro.distributions as dist

    positive = jaxmc.truncate(dist.Poisson(2.0), 1)
    np.testing.assert_allclose(positive.mean, 2 / (1 - np.exp(-2)), rtol=1e-5)
    assert_estimate(jaxmc.expectation(key, lambda k: k, positive, 5000), 2.313035)
    high = jaxmc.truncate(dist.Binomial(10, 0.3), 8)
    np.testing.assert_allclose(high.mean, st.binom(10, 0.3).expect(lb=8, conditional=True), 1e-5)


@pytest.mark.whole
@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize(
    "name", ["plain", "wrapped", "probability", pytest.param("distrax", marks=pytest.mark.slow)]
)
def test_other_libraries_parameters_are_checked_under_a_trace(name):
    import numpyro.distributions as dist

    law = {
        "plain": lambda s: dist.Normal(0, s),
        "wrapped": lambda s: dist.Gamma(s).expand([2]).to_event(1),
        "probability": lambda s: dist.Bernoulli(1 - s),
        "distrax": lambda s: importlib.import_module("distrax").Laplace(0.0, s),
    }[name]
    status = jax.vmap(lambda s: jaxmc.as_sampler(law(s)).status)(jnp.array([0.5, -1]))
    assert status.tolist() == [0, jaxmc.Status.INVALID_PARAMETER]


def test_the_upper_quantile_of_a_table_s_own_tail_is_that_count():
    """Here 1 - sf(10) rounds to just above the CDF at 10."""
    law = jaxmc.discrete(lambda k: jax.scipy.stats.poisson.logpmf(k, 3.4924409), capacity=4096)
    np.testing.assert_array_equal(law.isf(law.sf(np.arange(14))), np.arange(14))
