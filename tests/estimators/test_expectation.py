import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.suite import compiles_nothing
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with

KEYS = jax.random.split(jax.random.key(0), 400)


def slopes(estimator, theta):
    return jax.jit(jax.vmap(jax.grad(lambda t, key: estimator(key, t).value), (None, 0)))(
        theta, KEYS
    )


def test_pytrees_booleans_and_components_of_very_different_size(key, dtype):
    def fn(x):
        return {"tiny": 1e-30 * x, "huge": jnp.stack([1e30 * x, 1e4 + x]), "flag": x > 1, "one": 1}

    n = 1_000_003
    estimate = jaxmc.expectation(key, fn, jaxmc.Normal(1, 1), n)
    assert estimate.ess == n and estimate.value["flag"].dtype == dtype
    expected = {
        "tiny": (1e-30, 1e-30),
        "huge": ([1e30, 1e4 + 1], [1e30, 1]),
        "flag": (0.5, 0.5),
        "one": (1, 0),
    }
    for name, (mean, sd) in expected.items():
        np.testing.assert_allclose(estimate.stderr[name], np.array(sd) / n**0.5, rtol=5e-3)
        assert np.all(np.abs(estimate.value[name] - np.array(mean)) <= 5 * estimate.stderr[name])
    low, high = estimate.interval(0.9)
    np.testing.assert_allclose(
        high["flag"] - low["flag"], 2 * 1.644854 * estimate.stderr["flag"], 1e-3
    )


@pytest.mark.optimized
@pytest.mark.slow
def test_a_billion_float32_draws(key):
    estimate = jaxmc.expectation(key, lambda x: 1e4 + x, jaxmc.Normal(), 10**9)
    assert abs(estimate.value - 1e4) <= np.spacing(np.float32(1e4))
    np.testing.assert_allclose(estimate.stderr, 3.16228e-5, rtol=1e-3)


def test_memory_is_constant_for_values_and_gradients(key):
    def temporary_bytes(n):
        mean = jax.value_and_grad(
            lambda m: jaxmc.expectation(key, jnp.sin, jaxmc.Normal(m), n).value
        )
        return jax.jit(mean).lower(0.0).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**9) < 1.1 * temporary_bytes(10**7) < 2**24


@pytest.mark.parametrize("options", [{"rtol": 0.002}, {"atol": 0.0033}])
def test_it_stops_at_the_tolerance(options, key):
    estimate = jaxmc.expectation(key, jnp.exp, jaxmc.Normal(), 10**10, **options)
    assert 0.003 < estimate.stderr <= 0.00331 and estimate.ess < 10**6
    assert_estimate(estimate, np.exp(0.5))
    with pytest.warns(jaxmc.SamplingWarning, match="num_samples"):
        assert jaxmc.expectation(key, jnp.exp, jaxmc.Normal(), 1000, **options).ess == 1000


def test_an_event_not_yet_seen_does_not_count_as_precise(key):
    estimate = jaxmc.expectation(key, lambda x: x > 4.5, jaxmc.Normal(), 10**9, rtol=0.2)
    assert estimate.value > 0
    assert_estimate(estimate, st.norm.sf(4.5))


def test_nor_does_an_event_that_has_not_yet_failed(key):
    estimate = jaxmc.expectation(key, lambda x: x < 4.5, jaxmc.Normal(), 10**9, atol=5e-7)
    assert estimate.stderr > 0
    assert_estimate(estimate, st.norm.cdf(4.5))


def test_progress_shows_a_bar_and_changes_nothing(key, capsys):
    quiet, shown = (
        jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), 10**6, progress=p) for p in (False, True)
    )
    assert "100%" in capsys.readouterr().err
    np.testing.assert_allclose(shown.value, quiet.value, rtol=1e-6)


def test_new_data_compile_nothing(key):
    run = lambda shift: jaxmc.expectation(key, lambda x: x + shift, jaxmc.Normal(shift), 100)
    run(1.0)
    with compiles_nothing():
        estimate = run(2.0)
    assert_estimate(estimate, 4)


def test_failures_pass_up(key):
    with fails_with("NAN_DENSITY", "NaN"):
        jaxmc.expectation(key, jnp.log, jaxmc.Normal(), 100)
    with fails_with("BOUND_VIOLATED"):
        jaxmc.expectation(
            key, jnp.sin, jaxmc.rejection(targets.normal(), jaxmc.Cauchy(), log_bound=0), 100
        )
    lanes = jax.vmap(lambda s: jaxmc.expectation(key, jnp.sin, jaxmc.Normal(0, s), 100))(
        jnp.array([1.0, -1])
    )
    assert list(lanes.status) == [0, jaxmc.Status.INVALID_PARAMETER] and list(
        np.isnan(lanes.value)
    ) == [0, 1]


SAMPLERS = {
    "named": lambda t: jaxmc.Gamma(t),
    "inversion": lambda t: jaxmc.inversion(targets.gamma(t), (0, None)),
    "rejection": lambda t: jaxmc.rejection(
        targets.gamma(t), jaxmc.Exponential(0.3), support=(0, None)
    ),
    "discrete": lambda t: jaxmc.discrete(lambda k: jax.scipy.stats.poisson.logpmf(k, t), (0, 63)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gradient"),
    [(name, "auto") for name in SAMPLERS]
    + [("named", "score"), ("named", "pathwise"), ("inversion", "score")],
)
def test_gradients_are_unbiased_even_for_few_draws(name, gradient):
    """Gamma(t) and Poisson(t) both have mean t, so E[t x] has derivative 2 t."""
    estimator = lambda key, t: jaxmc.expectation(
        key, lambda x: t * x, SAMPLERS[name](t), 8, gradient=gradient
    )
    assert_mean(slopes(estimator, 2.5), 5.0)


def test_a_discontinuous_function_gets_the_score_gradient():
    found = slopes(
        lambda key, m: jaxmc.expectation(key, lambda x: x > 1, jaxmc.Normal(m), 500), 0.0
    )
    assert_mean(found, st.norm.pdf(1))


def test_a_jump_inside_a_scan_gets_the_score(key):
    count = lambda x: jax.lax.scan(lambda total, z: (total + (z > 0), None), 0.0, x)[0]
    mean = lambda key, m: jaxmc.expectation(key, count, jaxmc.Normal(jnp.full(3, m)), 500).value
    slopes = jax.vmap(jax.grad(mean, 1), (0, None))(jax.random.split(key, 100), 0.5)
    assert_mean(slopes, 3 * st.norm.pdf(0.5))


def test_the_pathwise_gradient_is_exact_for_a_shift_and_reaches_the_error(key):
    run = lambda m, s: jaxmc.expectation(key, lambda x: x, jaxmc.Normal(m, s), 300_000, rtol=0.002)
    estimate, tangent = jax.jvp(run, (3.0, 2.0), (1.0, 0.0))
    np.testing.assert_allclose(tangent.value, 1, rtol=1e-5)
    np.testing.assert_allclose(
        jax.grad(lambda s: run(3.0, s).stderr)(2.0), estimate.stderr / 2, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("estimator", "match"),
    [
        (
            lambda key, t: jaxmc.expectation(
                key, jnp.sin, jaxmc.Uniform(0, t), 9, gradient="score"
            ),
            "support",
        ),
        (lambda key, t: jaxmc.expectation(key, lambda x: x > t, jaxmc.Normal(), 9), "jump"),
        (
            lambda key, t: jaxmc.expectation(
                key, jnp.sin, SAMPLERS["discrete"](t), 9, gradient="pathwise"
            ),
            "no pathwise",
        ),
        (
            lambda key, t: jaxmc.expectation(
                key, jnp.sin, jaxmc.uniform_in(lambda x: x < t, 0, 9), 9
            ),
            "support",
        ),
        (
            lambda key, t: jaxmc.expectation(
                key, jnp.sin, jaxmc.monahan(jaxmc.Normal(t), lambda k: 0), 9
            ),
            "no density",
        ),
    ],
)
def test_gradients_that_would_be_biased_are_refused(estimator, match, key):
    with pytest.raises(TypeError, match=match):
        jax.make_jaxpr(jax.grad(lambda t: estimator(key, t).value))(2.0)


def test_conditioning_reports_the_variance_saved(key):
    estimate = jaxmc.conditional_mc(
        key, lambda y: y, jaxmc.Gamma(3), 100_000, conditional_variance_fn=lambda y: 2 * y
    )
    assert_estimate(estimate, 3)
    np.testing.assert_allclose(estimate.variance_saved, 2 * estimate.value, rtol=1e-5)


def geometric(p, first):
    return jaxmc.discrete(lambda k: k * jnp.log1p(-p), (first, None), capacity=512)


def test_random_sum(key, dtype):
    estimate = jaxmc.random_sum_cdf(key, 10, geometric(0.25, 1), jaxmc.Exponential(), 400_000)
    assert_estimate(estimate, 0.917915)
    np.testing.assert_allclose(estimate.stderr**2 * 400_000, 0.0636, rtol=0.03)


def test_random_sum_with_a_count_of_zero_and_discrete_terms(key):
    x = np.array([-1.0, 0, 4])
    estimate = jaxmc.random_sum_cdf(key, x, geometric(0.25, 0), jaxmc.Exponential(), 50_000)
    assert_estimate(estimate, np.where(x < 0, 0, 1 - 0.75 * np.exp(-x / 4)))
    coin, three = jaxmc.categorical([1, 1], method="inversion"), jaxmc.categorical([0, 0, 0, 1])
    assert_estimate(jaxmc.random_sum_cdf(key, 1, three, coin, 10_000), 0.5)


@pytest.mark.slow
def test_random_sum_gradients():
    """The sum is exponential, so its CDF is 1 - exp(-p rate x)."""

    def estimator(key, theta):
        return jaxmc.random_sum_cdf(
            key, theta[2], geometric(theta[0], 1), jaxmc.Exponential(theta[1]), 200
        )

    theta = np.array([0.25, 2, 3])
    assert_mean(slopes(estimator, theta), np.exp(-theta.prod()) * theta.prod() / theta)
