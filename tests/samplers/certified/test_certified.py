import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.scipy import special, stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_mean, fails_with
from tests.published import BEETLES


def needle(place, width):
    def logdensity(x):
        broad, narrow = stats.norm.logpdf(x).sum(), stats.norm.logpdf(x, place, width).sum()
        return jnp.logaddexp(np.log(0.99) + broad, np.log(0.01) + narrow)

    return logdensity


def assert_bounds_hold(sampler, log_integral, within=0.05, rounding=0.0):
    lower, upper = sampler.log_normalizer_bounds
    assert lower - rounding <= log_integral <= upper + rounding
    assert upper - lower < within


@pytest.mark.parametrize(("place", "width"), [(37.3, 1e-3), (-4321.0, 0.5), (0.123, 1e-5)])
@pytest.mark.parametrize("method", ["certified", "inversion"])
def test_needles_are_found_without_hints(place, width, method, key, dtype):
    if method == "certified":
        sampler = jaxmc.certified(needle(place, width))
        assert_bounds_hold(sampler, 0.0)
    else:
        sampler = jaxmc.inversion(needle(place, width), certify=True)
    x = sampler.sample(key, 200_000)
    assert_fits(x, lambda x: 0.99 * st.norm.cdf(x) + 0.01 * st.norm.cdf(x, place, width))
    assert_mean(np.abs(x - place) < 6 * width, 0.01 + 12 * width * st.norm.pdf(place))


@pytest.mark.slow
def test_a_needle_in_the_plane(key, dtype):
    sampler = jaxmc.certified(needle(np.array([37.3, -12.0]), 1e-3), ([-np.inf] * 2, [np.inf] * 2))
    assert_bounds_hold(sampler, 0.0, within=0.2)
    assert_mean(sampler.sample(key, 200_000)[:, 0] > 20, 0.01)


def gamma_log_prob(x):
    return jaxmc.Gamma(2.5).log_prob(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "support", "log_integral"),
    [
        (targets.trigonometric, None, np.log(targets.TRIGONOMETRIC_INTEGRAL)),
        (lambda x: x**2 - x**4, None, 1.0157193),
        (targets.softplus_target, None, 5.505400),
        (stats.cauchy.logpdf, None, 0.0),
        (lambda x: stats.norm.logpdf(jnp.log(x)) - jnp.log(x), (0, None), 0.0),
        (lambda x: jnp.where(x > 0, -x, -jnp.inf), None, 0.0),
        (lambda x: jnp.log(stats.norm.pdf(x) + stats.norm.pdf(x, 9)), None, np.log(2)),
        (
            lambda x: special.logsumexp(stats.norm.logpdf(x, jnp.array([-50.0, 0, 70]))),
            None,
            np.log(3),
        ),
        (gamma_log_prob, None, 0.0),
        (lambda x: stats.gamma.logpdf(x, 3, scale=0.2), None, 0.0),  # overflows at max / 5
        (lambda x: stats.norm.logpdf(x, 0, 1e-6), None, 0.0),
    ],
)
def test_envelope_squeeze_and_integral(logdensity, support, log_integral, key, dtype):
    sampler = jaxmc.certified(logdensity, support)
    assert_bounds_hold(sampler, log_integral)
    x, info = sampler.sample_with_info(key, 20_000)
    assert info.acceptance_rate > 0.95 and info.num_evaluations < 0.2 * x.size
    values = jax.vmap(logdensity)(x)
    assert np.all((sampler.log_squeeze(x) <= values) & (values <= sampler.log_envelope(x)))


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [3, 4])
def test_correlated_normal_in_a_box(dimension, key):
    covariance = 0.5 + 0.5 * np.eye(dimension)
    normal = jaxmc.MultivariateNormal(np.zeros(dimension), covariance)
    sampler = jaxmc.certified(normal.log_prob, (-8 * np.ones(dimension), 8))
    assert_bounds_hold(sampler, 0.0, within=3)
    assert_fits(sampler.sample(key, 50_000).sum(-1), st.norm(0, np.sqrt(covariance.sum())).cdf)


@pytest.mark.slow
def test_beetles_on_a_wide_box(key, dtype):
    sampler = jaxmc.certified(targets.beetles("logit"), ([-100, -500], [100, 500]))
    assert_bounds_hold(sampler, targets.BEETLES_LOG_EVIDENCE, within=0.2)
    assert_mean(sampler.sample(key, 100_000)[:, 1], *BEETLES.published["logit"]["beta"])


@pytest.mark.parametrize(
    ("logdensity", "support", "options", "status"),
    [
        (targets.gamma(0.5), (0, None), {}, "UNBOUNDED_RATIO"),
        (lambda x: -0.5 * jnp.log(jnp.abs(x - 0.3)), (0, 1), {}, "UNBOUNDED_RATIO"),
        (lambda x: -0.5 * jnp.log(1 - x), (0, 1), {}, "UNBOUNDED_RATIO"),
        (needle(37.3, 1e-3), None, {"max_cells": 8}, "BUDGET_EXHAUSTED"),
        (lambda x: 0 * x, None, {}, "NOT_INTEGRABLE"),
        (lambda x: 50 * x**2, None, {}, "NOT_INTEGRABLE"),
        (targets.gamma(2.0), None, {}, "NAN_DENSITY"),
        (lambda x: jnp.where(x > 5, 0.0, -jnp.inf), (0, 1), {}, "NO_MASS"),
        (targets.normal(), (1, 0), {}, "INVALID_PARAMETER"),
    ],
)
def test_failures(logdensity, support, options, status, dtype):
    with fails_with(status):
        jaxmc.certified(logdensity, support, **options)


def test_a_traced_build_and_five_dimensions_are_refused():
    with pytest.raises(TypeError, match="outside"):
        jax.jit(lambda m: jaxmc.certified(targets.normal(m)))(0.0)
    with pytest.raises(ValueError, match="at most 4"):
        jaxmc.certified(lambda x: -x @ x, (-np.ones(5), np.ones(5)))


def test_the_trigonometric_bound_is_proved_within_one_percent(dtype):
    proposal = jaxmc.Custom(jax.random.normal, lambda x: -(x**2) / 2)
    bound = jaxmc.find_bound(targets.trigonometric, proposal, certify=True)
    assert bound.is_certified
    assert 1 - 1e-6 <= np.exp(bound.log_bound) / targets.TRIGONOMETRIC_BOUND < 1.01


def test_a_proved_bound_sees_a_peak_that_the_search_misses(key, dtype):
    def logdensity(x):
        return jnp.logaddexp(stats.beta.logpdf(x, 3, 2), np.log(5) - ((x - 0.2345) / 1e-6) ** 2)

    assert np.exp(jaxmc.find_bound(logdensity, jaxmc.Uniform(), support=(0, 1)).log_bound) < 2
    sampler = jaxmc.rejection(logdensity, jaxmc.Uniform(), support=(0, 1), certify=True)
    np.testing.assert_allclose(np.exp(sampler.log_bound), 5 + st.beta.pdf(0.2345, 3, 2), rtol=0.01)
    assert_fits(sampler.sample(key, 20_000), st.beta(3, 2).cdf)


@pytest.mark.slow
def test_proofs_with_bounded_and_heavy_proposals(dtype):
    beta = jaxmc.find_bound(lambda x: stats.beta.logpdf(x, 3, 2), jaxmc.Uniform(), certify=True)
    np.testing.assert_allclose(np.exp(beta.log_bound), 16 / 9, rtol=3e-3)
    gamma = jaxmc.find_bound(
        lambda x: stats.gamma.logpdf(x, 5.7), jaxmc.Cauchy(4.7, 10.4**0.5), certify=True
    )
    np.testing.assert_allclose(np.exp(gamma.log_bound), 1.831635, rtol=3e-3)


@pytest.mark.slow
def test_a_proof_is_refused_where_no_bound_exists():
    with fails_with("UNBOUNDED_RATIO"):
        jaxmc.find_bound(stats.cauchy.logpdf, jaxmc.Normal(), certify=True)
    with fails_with("UNBOUNDED_RATIO"):  # a needle outside the proposal's support
        hidden = lambda x: jnp.logaddexp(
            stats.beta.logpdf(x, 3, 2), stats.norm.logpdf(x, 37.3, 1e-3)
        )
        jaxmc.find_bound(hidden, jaxmc.Uniform(), certify=True)
