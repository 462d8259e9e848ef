import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with

ignore_doubts = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
Z = np.random.default_rng(0).normal(size=4000)
SQUARE = Z[: 63**2]  # ArviZ 0 rounds the tail's length of 3 sqrt(n) up, and ArviZ 1 down


def test_a_rare_event(key, dtype):
    shifted = jaxmc.transform(jaxmc.Exponential(), lambda e: 4.5 + e, lambda x: x - 4.5)
    weighted = jaxmc.importance(key, stats.norm.logpdf, shifted, 100_000)
    estimate = weighted.expectation(lambda x: x > 4.5, self_normalize=False)
    assert_estimate(estimate, 3.397673e-6)
    assert estimate.stderr < 2e-8


def test_normaliser_and_moment_of_the_trigonometric_target(key, dtype):
    weighted = jaxmc.importance(key, targets.trigonometric, jaxmc.Normal(), 100_000)
    assert_estimate(weighted.log_normalizer, np.log(targets.TRIGONOMETRIC_INTEGRAL))
    assert_estimate(weighted.expectation(lambda x: x**2), 0.827342)


def test_the_beetles_evidence(key, dtype):
    log_joint = targets.beetles("logit")
    weighted = jaxmc.importance(
        key, log_joint, jaxmc.fit_proposal(log_joint, jnp.zeros(2)), 100_000
    )
    assert_estimate(weighted.log_normalizer, targets.BEETLES_LOG_EVIDENCE, 5e-5)


def test_a_shift_of_the_log_weights_changes_nothing(dtype):
    log_weights = (Z[:1000] - 1500).astype(dtype)
    low, plain = (jaxmc.WeightedSamples(Z[:1000], w) for w in (log_weights, log_weights + 1500))
    for name in ("weights", "ess", "pareto_k"):
        np.testing.assert_allclose(getattr(low, name), getattr(plain, name), rtol=1e-5)


@pytest.mark.optimized
@ignore_doubts
@pytest.mark.parametrize("log_weights", [SQUARE, 0.45 * SQUARE**2, -(SQUARE**2), 3 * Z[:60]])
def test_pareto_smoothing_agrees_with_arviz(log_weights, dtype):
    from benchmarks.estimators import arviz_smoothing

    expected, k = arviz_smoothing(log_weights)
    weighted = jaxmc.WeightedSamples(log_weights, log_weights)
    tolerance = 2e-2 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(weighted.pareto_k, k, atol=tolerance)
    np.testing.assert_allclose(
        np.sort(weighted.smooth().weights), np.sort(np.exp(expected)), rtol=tolerance
    )


def test_weights_tied_with_the_cutoff_stay_out_of_the_tail():
    log_weights = np.round(Z, 1).astype(np.float32)
    cutoff = np.sort(log_weights)[-191]
    smoothed = jaxmc.WeightedSamples(Z, log_weights).smooth().log_weights
    is_changed = smoothed != log_weights
    assert is_changed.sum() > 100 and np.all(log_weights[is_changed] > cutoff)


@pytest.mark.parametrize("size", [1, 20, 5000])
def test_equal_weights_are_the_best_case(size):
    weighted = jaxmc.WeightedSamples(np.arange(size), np.full(size, -700.0))
    assert weighted.pareto_k == 0
    np.testing.assert_allclose(weighted.ess, size, rtol=1e-5)
    np.testing.assert_allclose(weighted.smooth().weights, 1 / size, rtol=1e-5)


def test_a_proposal_equal_to_the_target_is_too(key, dtype):
    weighted = jaxmc.importance(key, lambda x: stats.norm.logpdf(x, 1, 3), jaxmc.Normal(1, 3), 5000)
    assert weighted.pareto_k == 0 and abs(weighted.log_normalizer.value) < 1e-5


def test_unreliable_weights_warn(key, dtype):
    with pytest.warns(jaxmc.SamplingWarning, match="unreliable") as caught:
        jaxmc.importance(key, targets.normal(0.0, 5.0), jaxmc.Normal(), 100_000)
    assert caught[0].filename == __file__


def test_nan_and_all_zero_weights(key, dtype):
    for log_weights, status in (
        (np.append(Z[:19], np.nan), "NAN_DENSITY"),
        (np.full(20, -np.inf), "NO_MASS"),
    ):
        with fails_with(status):
            jaxmc.WeightedSamples(Z[:20], log_weights)
        with fails_with(status):
            jaxmc.resample(key, log_weights, 5)
        estimate = jax.jit(lambda w: jaxmc.WeightedSamples(Z[:20], w).expectation(jnp.sin))(
            log_weights
        )
        assert np.isnan(estimate.value) and estimate.status == jaxmc.Status[status]
    with fails_with("NAN_DENSITY", "support="):
        jaxmc.importance(key, targets.gamma(2.0), jaxmc.Normal(), 100)
    with fails_with("NAN_DENSITY", "function returned NaN"):
        jaxmc.importance(key, targets.normal(), jaxmc.Normal(), 100).expectation(jnp.log)


def test_values_and_gradients_ignore_draws_outside_the_support(key):
    def log_mean(key, a):
        weighted = jaxmc.importance(
            key, targets.gamma(a), jaxmc.Cauchy(2, 2), 5000, support=(0, None)
        )
        return weighted.expectation(jnp.log).value

    run = jax.vmap(jax.value_and_grad(log_mean, 1), (0, None))
    assert_mean(np.transpose(run(jax.random.split(key, 100), 3.0)), [0.922784, 0.394934])


def tail_beyond(key, c):
    """The proposal's support is the event."""
    shifted = jaxmc.transform(jaxmc.Exponential(), lambda e: c + e, lambda x: x - c)
    weighted = jaxmc.importance(key, stats.norm.logpdf, shifted, 2000)
    return weighted.expectation(lambda x: 1.0, self_normalize=False).value


def squared_weights(key, scale, support=None):
    """Three views of E w^2 = scale^2 / sqrt(2 scale^2 - 1)."""
    n, proposal = 20_000, jaxmc.Normal(0, scale)
    weighted = jaxmc.importance(key, stats.norm.logpdf, proposal, n, support=support)
    plain = weighted.expectation(lambda x: 1.0, self_normalize=False)
    return n * jnp.stack([1 / weighted.ess, weighted.log_normalizer.stderr**2, plain.stderr**2])


def mass_from_the_prior(key, mean):
    """The target has an edge, which the proposal's draws would cross."""
    prior = jaxmc.Normal(mean)
    weighted = jaxmc.importance(key, prior.log_prob, prior, 2000, support=(0, None))
    return weighted.expectation(lambda x: x < 1, self_normalize=False).value


def evidence_from_a_mixture(key, weight):
    proposal = jaxmc.mixture([weight, 1], [jaxmc.Normal(-1, 2), jaxmc.Normal(2, 2)])
    weighted = jaxmc.importance(key, lambda x: -weight * x**2, proposal, 2000)
    return jnp.exp(weighted.log_normalizer.value)


def evidence_from_a_fit(key, rate):
    logdensity = lambda x: -rate * x**2
    weighted = jaxmc.importance(key, logdensity, jaxmc.fit_proposal(logdensity, 1.0), 2000)
    return jnp.exp(weighted.log_normalizer.value)


@pytest.mark.parametrize(
    ("estimator", "slope"),
    [
        (tail_beyond, -st.norm.pdf(2)),
        (squared_weights, 12 * 7**-1.5),
        (functools.partial(squared_weights, support=(-50, 50)), 12 * 7**-1.5),
        (mass_from_the_prior, st.norm.pdf(2) - st.norm.pdf(1)),
        (evidence_from_a_mixture, -((np.pi / 32) ** 0.5)),
        (evidence_from_a_fit, -((np.pi / 32) ** 0.5)),
    ],
)
@pytest.mark.slow
def test_gradients_follow_a_proposal_that_moves(estimator, slope, key):
    slopes = jax.jit(jax.vmap(jax.jacrev(estimator, 1), (0, None)))(jax.random.split(key, 100), 2.0)
    assert_mean(slopes, slope)


@pytest.mark.parametrize(
    ("proposal", "support", "match"),
    [(jaxmc.Normal, None, "cross its jump"), (jaxmc.Uniform, (0, None), "support depends")],
)
def test_gradients_that_would_miss_a_jump_are_refused(proposal, support, match, key):
    def estimate(theta):
        weighted = jaxmc.importance(key, targets.normal(), proposal(theta, 3), 9, support=support)
        return weighted.expectation(lambda x: x > 2).value

    with pytest.raises(TypeError, match=match):
        jax.eval_shape(jax.grad(estimate), 1.0)


def test_weighted_quantiles():
    weighted = jaxmc.WeightedSamples([9.0, 3, 1, 2, -5], [-np.inf, np.log(2), 0, 0, -np.inf])
    np.testing.assert_array_equal(
        weighted.quantile([0, 0.25, 0.26, 0.5, 0.51, 1]), [1, 1, 2, 2, 3, 3]
    )
    samples = {"a": Z.reshape(1000, 4)}
    found = jaxmc.WeightedSamples(samples, Z[:1000] / 3).quantile([0.1, 0.8])["a"]
    expected = np.quantile(
        samples["a"], [0.1, 0.8], 0, method="inverted_cdf", weights=np.exp(Z[:1000] / 3)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("replace", [True, False])
def test_sir(replace, key):
    x = jaxmc.sir(
        key,
        targets.gamma(3.0),
        jaxmc.Cauchy(2, 2),
        5000,
        oversample=100,
        replace=replace,
        support=(0, None),
    )
    assert_fits(x, st.gamma(3).cdf)


def test_sir_refuses_a_proposal_that_misses_the_support(key):
    with fails_with("UNBOUNDED_RATIO", "misses"):
        jaxmc.sir(key, targets.normal(), jaxmc.Exponential(), 100)


def test_summary_of_draws_and_of_weighted_samples(key):
    weighted = jaxmc.importance(key, targets.normal(1e3, 0.5), jaxmc.Normal(1e3), 200_000)
    draws = jaxmc.Normal(1e3, 0.5).sample(key, 200_000)
    for table in (jaxmc.summary(weighted), jaxmc.summary(draws)):
        assert (
            repr(table).split()[:5] == ["mean", "sd", "median", "2.5%", "97.5%"]
            and "999.0" in table
        )
        np.testing.assert_allclose(
            list(table.rows["x"].values()), [1e3, 0.5, 1e3, 999.02, 1000.98], atol=0.015
        )
    assert list(jaxmc.summary({"a": np.ones((3, 2)), "b": [1, 2]}).rows) == ["a[0]", "a[1]", "b"]
