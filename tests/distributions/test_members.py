"""`sf`, `isf`, `mean` and `variance`; the von Mises law; and batches of weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts, assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with
from tests.conformance.catalogue import CASES


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_cdf])
def test_upper_tails_and_moments_match_scipy(name, dtype):
    sampler, law = CASES[name].build(2.5), CASES[name].law(2.5)
    q = np.array([0.7, 0.01, 1e-4])
    x = law.isf(q)
    np.testing.assert_allclose(sampler.sf(x), law.sf(x), 5e-3, 1e-7)
    if name != "as_sampler":  # whose quantile function takes only 1 - q
        np.testing.assert_allclose(sampler.isf(q), x, 1e-3)
    np.testing.assert_allclose([sampler.mean, sampler.variance], law.stats(), 2e-3)


def test_far_tails(dtype):
    np.testing.assert_allclose(jaxmc.Normal().sf(10), 7.619853e-24, 1e-5)
    np.testing.assert_allclose(jaxmc.Normal().isf(7.619853e-24), 10, 1e-6)
    np.testing.assert_allclose(jaxmc.Cauchy().sf(1e20), 1e-20 / np.pi, 1e-5)
    np.testing.assert_allclose(jaxmc.inversion(targets.normal()).sf(6), st.norm.sf(6), 2e-3)


def test_moments_that_do_not_exist_are_not_numbers():
    heavy = jaxmc.inversion(lambda x: -1.5 * jnp.log1p(x**2 / 2))
    assert abs(heavy.mean) < 1e-3 and np.isnan(heavy.variance)
    assert np.isnan(jaxmc.inversion(lambda x: -jnp.log1p(x**2)).mean)
    with pytest.raises(AttributeError, match="expectation"):
        _ = jaxmc.Custom(jax.random.normal).mean


def test_a_field_may_be_called_mean():
    class Shifted(jaxmc.Sampler):
        mean: float
        spread: float

    assert Shifted(2.0, 1.0).mean == 2


@pytest.mark.optimized
def test_von_mises_from_uniform_to_narrow(key, dtype):
    kappa = np.array([0, 1e-6, 0.3, 2, 50, 1e5, 1e12])
    x = np.asarray(jaxmc.VonMises(0, kappa).sample(key, 30_000))
    laws = [st.uniform(-np.pi, 2 * np.pi), *map(st.vonmises, kappa[1:-1]), st.norm(0, 1e-6)]
    for column, law in zip(x.T, laws, strict=True):
        assert_fits(column, law.cdf)
    assert_mean(np.cos(x[:, 3]), 0.697775)


@pytest.mark.parametrize("loc", [2.5, -9.0])
def test_von_mises_wraps_round(loc, key, dtype):
    sampler, law = jaxmc.VonMises(loc, 2.0), st.vonmises(2.0, loc)
    cdf, x = (lambda x: law.cdf(x) - law.cdf(-np.pi)), np.linspace(-3.14, 3.14, 9)
    assert_fits(sampler.sample(key, 10_000), cdf)
    np.testing.assert_allclose(sampler.cdf(x), cdf(x), atol=2e-6)
    np.testing.assert_allclose(sampler.log_prob(x), law.logpdf(x), 1e-5)


def test_each_row_of_weights_is_a_law_of_its_own(key, dtype):
    weights = np.random.default_rng(0).exponential(size=(2, 3, 11)) * (np.arange(11) % 4 > 0)
    sampler, p = jaxmc.categorical(weights), weights / weights.sum(-1, keepdims=True)
    x = np.asarray(sampler.sample(key, 5000))
    for index in np.ndindex(2, 3):
        assert_counts(np.bincount(x[:, *index], minlength=11), p[index])
    np.testing.assert_allclose(np.exp(sampler.log_prob(5)), p[..., 5], 1e-5)
    np.testing.assert_allclose(sampler.sf(5), p[..., 6:].sum(-1), 1e-5)
    np.testing.assert_array_equal(sampler.icdf(0.5), (p.cumsum(-1) < 0.5).sum(-1))
    np.testing.assert_allclose(sampler.mean, p @ np.arange(11), 1e-5)
    with fails_with("NO_MASS", "in row 1"):
        jaxmc.categorical([[1, 2], [0, 0]])


def test_a_mixture_for_each_row_of_weights(key, dtype):
    weights, loc = np.array([[1, 3], [1, 0], [2, 2.0]]), np.array([5, 6, 7.0])
    sampler = jaxmc.mixture(weights, [jaxmc.Normal(loc), jaxmc.Laplace()])
    x, share = sampler.sample(key, 5000), weights[:, 0] / weights.sum(1)
    for i in range(3):
        assert_fits(
            x[:, i],
            lambda x, i=i: share[i] * st.norm.cdf(x, loc[i]) + (1 - share[i]) * st.laplace.cdf(x),
        )
    density = share * st.norm.pdf(4, loc) + (1 - share) * st.laplace.pdf(4)
    np.testing.assert_allclose(np.exp(sampler.log_prob(4.0)), density, 1e-5)
    np.testing.assert_allclose(sampler.cdf(sampler.icdf(0.3)), 0.3, 1e-5)
    np.testing.assert_allclose(sampler.mean, share * loc, 1e-5)


def test_a_mixture_s_draws_follow_its_weights_unless_a_valley_parts_them(key):
    def draws(w, distance):
        parts = [jaxmc.Normal(distance), jaxmc.Normal()]
        return jaxmc.mixture(jnp.stack([w, 1 - w]), parts).sample(key, 20_000)

    slopes = jax.jit(jax.jacfwd(draws))
    assert_mean(slopes(0.3, 2.0), 2.0)
    assert np.isnan(slopes(0.3, 20.0)).all()


@pytest.mark.slow
def test_ars_serves_as_a_proposal(key):
    proposal = jaxmc.ars(lambda x: -jnp.abs(x) - x**2 / 9)
    weighted = jaxmc.importance(key, targets.normal(), proposal, 20_000)
    assert_estimate(weighted.log_normalizer, np.log(2 * np.pi) / 2)
    assert_fits(jaxmc.rejection(targets.normal(), proposal).sample(key, 5000), st.norm.cdf)
