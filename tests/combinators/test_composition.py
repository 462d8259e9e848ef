import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts, assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_fits_pmf, assert_mean, fails_with


def test_mixture_has_an_exact_density_and_cdf(dtype):
    sampler = jaxmc.mixture(
        [1, 2, 0, 5], [jaxmc.Normal(-2), jaxmc.Gamma(3), jaxmc.Cauchy(), jaxmc.Normal(4)]
    )
    laws, x = {1 / 8: st.norm(-2), 2 / 8: st.gamma(3), 5 / 8: st.norm(4)}, np.linspace(-5, 9, 15)
    np.testing.assert_allclose(
        np.exp(sampler.log_prob(x)), sum(w * d.pdf(x) for w, d in laws.items()), 1e-5
    )
    np.testing.assert_allclose(sampler.cdf(x), sum(w * d.cdf(x) for w, d in laws.items()), 1e-5)
    assert sampler.support == (-np.inf, np.inf)


@pytest.mark.slow
def test_mixture_of_tables_and_of_vectors(key):
    tables = [jaxmc.inversion(targets.normal(m)) for m in (0.0, 20.0, 40.0)]
    x = jaxmc.mixture([1, 6, 3, 2], [*tables, jaxmc.Normal(60)]).sample(key, 50_000)
    which = np.round(x / 20).astype(int)
    assert_counts(np.bincount(which), [1, 6, 3, 2])
    assert_fits(x - 20 * which, st.norm.cdf)
    assert np.unique(x).size > 0.98 * x.size
    vectors = [jaxmc.MultivariateNormal([m, -m], np.eye(2)) for m in (0, 8)]
    assert_mean(jaxmc.mixture([1, 3], vectors).sample(key, 50_000), [6, -6])


def test_the_work_of_a_mixture_does_not_grow_with_its_components(key):
    def cost(count):
        sampler = jaxmc.mixture(np.ones(count), [jaxmc.Normal(m) for m in range(count)])
        return (
            jax.jit(lambda s: s.sample(key, 10**5))
            .lower(sampler)
            .compile()
            .cost_analysis()["flops"]
        )

    assert cost(500) < 1.5 * cost(5)


def test_mixture_gradients(key):
    def build(w, m):
        return jaxmc.mixture(jnp.stack([w, 1 - w]), [jaxmc.Normal(m), jaxmc.Normal(-1.0)])

    assert_mean(jax.jacfwd(lambda m: build(0.3, m).sample(key, 20_000))(2.0), 0.3)
    assert_mean(jax.jacfwd(lambda w: build(w, 2.0).sample(key, 20_000))(0.3), 3)

    def mean(key, w, m):
        return jaxmc.expectation(key, lambda x: x, build(w, m), 500).value

    slopes = jax.vmap(jax.grad(mean, (1, 2)), (0, None, None))(jax.random.split(key, 400), 0.3, 2.0)
    assert_mean(np.transpose(slopes), [3, 0.3])


def test_mixture_refuses_mismatched_parts():
    with pytest.raises(ValueError, match="2 weights but 1"):
        jaxmc.mixture([1, 1], [jaxmc.Normal()])
    with pytest.raises(ValueError, match="one shape"):
        jaxmc.mixture([1, 1], [jaxmc.Normal(), jaxmc.Normal(np.zeros(2))])
    with fails_with("INVALID_PARAMETER"):
        jaxmc.mixture([1, -1], [jaxmc.Normal(), jaxmc.Normal()])


def test_a_failed_conditional_passes_up(key):
    with fails_with("INVALID_PARAMETER", "Normal needs"):
        jaxmc.compose(jaxmc.Normal(), lambda y: jaxmc.Normal(0, y)).sample(key, 100)


@pytest.mark.slow
def test_a_conditional_may_be_built_from_a_log_density(key):
    def draws(m):
        return jaxmc.compose(jaxmc.Normal(m), lambda y: jaxmc.ars(targets.normal(y))).sample(
            key, 5000
        )

    x, slopes = jax.jvp(draws, (1.0,), (1.0,))
    assert_fits(x, st.norm(1, 2**0.5).cdf)
    np.testing.assert_allclose(slopes, 1, rtol=1e-3)


@pytest.mark.slow
def test_score_gradient_through_an_unnormalised_conditional(key):
    """Given y, the normaliser depends on y, so the plain covariance form would be biased."""

    def second_moment(key, theta):
        def conditional(y):
            logdensity = lambda x: -theta * y * x
            return jaxmc.rejection(
                logdensity, jaxmc.Exponential(0.9), support=(0, None), log_bound=0.2
            )

        return jaxmc.expectation(
            key, lambda x: x, jaxmc.compose(jaxmc.Uniform(1, 4), conditional), 500
        ).value

    slopes = jax.vmap(jax.grad(second_moment, 1), (0, None))(jax.random.split(key, 400), 1.0)
    assert_mean(slopes, -np.log(4) / 3)


def test_transform_of_a_uniform_is_cauchy(key, dtype):
    sampler = jaxmc.transform(
        jaxmc.Uniform(),
        lambda u: jnp.tan(jnp.pi * (u - 0.5)),
        lambda x: jnp.arctan(x) / jnp.pi + 0.5,
    )
    assert_fits(sampler.sample(key, 100_000), st.cauchy.cdf)
    x = np.array([-1e5, -3, 0, 0.5, 1e3])
    np.testing.assert_allclose(sampler.log_prob(x), st.cauchy.logpdf(x), rtol=1e-5)


def test_transform_of_vectors_and_outside_its_range():
    matrix = np.array([[2.0, 1], [0, 3]])
    linear = jaxmc.transform(
        jaxmc.Normal(np.zeros(2)), lambda z: matrix @ z, lambda x: np.linalg.inv(matrix) @ x
    )
    expected = st.multivariate_normal(cov=matrix @ matrix.T).logpdf([1, 2])
    np.testing.assert_allclose(linear.log_prob([1.0, 2.0]), expected, rtol=1e-5)
    root = jaxmc.transform(jaxmc.Exponential(), jnp.sqrt, jnp.square)
    assert root.log_prob(-2.0) == -np.inf and root.cdf(-2.0) == 0


@pytest.mark.slow
def test_an_invertible_map_that_is_not_monotone_has_no_cdf(key):
    reciprocal = jaxmc.transform(jaxmc.Normal(1), jnp.reciprocal, jnp.reciprocal)
    np.testing.assert_allclose(reciprocal.log_prob(-1.0), st.norm(1).logpdf(-1), rtol=1e-6)
    for member in (reciprocal.cdf, reciprocal.icdf):
        with fails_with("INVALID_PARAMETER", "not monotone"):
            member(0.5)
        assert np.isnan(jax.jit(member)(0.5))
    with fails_with("NAN_DENSITY", "icdf"):
        jaxmc.order_statistic(reciprocal, 1, 2).sample(key)
    inverse_gamma = jaxmc.transform(jaxmc.Gamma(3), jnp.reciprocal, jnp.reciprocal)
    np.testing.assert_allclose(inverse_gamma.cdf(0.4), st.invgamma(3).cdf(0.4), rtol=1e-5)
    saturating = jaxmc.transform(jaxmc.Normal(0, 5), jnp.tanh, jnp.arctanh)
    np.testing.assert_allclose(saturating.cdf(0.4), st.norm(0, 5).cdf(np.arctanh(0.4)), rtol=1e-5)


def test_a_quantile_function_of_the_upper_tail_keeps_its_order(key):
    exponential = jaxmc.inverse_cdf(lambda u: -jnp.log(u))
    np.testing.assert_allclose(exponential.icdf([0.1, 0.9]), st.expon.ppf([0.1, 0.9]), rtol=1e-6)
    assert_fits(jaxmc.order_statistic(exponential, 1, 5).sample(key, 5000), st.expon(0, 0.2).cdf)


def test_nan_from_a_users_function_is_reported(key):
    for sampler in (
        jaxmc.transform(jaxmc.Normal(), jnp.log),
        jaxmc.Custom(lambda key: jnp.log(jax.random.normal(key))),
        jaxmc.inverse_cdf(lambda u: jnp.log(u - 0.5)),
    ):
        with fails_with("NAN_DENSITY", "returned NaN"):
            sampler.sample(key, 100)


@pytest.mark.slow
def test_order_statistics(key, dtype):
    assert_mean(jaxmc.order_statistic(jaxmc.Normal(), 10, 10).sample(key, 200_000), 1.538753)
    n = 10**9
    second = jaxmc.order_statistic(jaxmc.Exponential(), n - 1, n).sample(key, 50_000)
    assert_fits(second, lambda x: st.gamma(2).sf(n * np.exp(-x)))
    die = jaxmc.order_statistic(jaxmc.categorical(np.ones(6), method="inversion"), 2, 2)
    pmf = (2 * np.arange(6) + 1) / 36
    assert_fits_pmf(die.sample(key, 50_000), st.rv_discrete(values=(range(6), pmf)))
    np.testing.assert_allclose(np.exp(die.log_prob(np.arange(6))), pmf, rtol=1e-4)
    with fails_with("INVALID_PARAMETER", "k <= n"):
        jaxmc.order_statistic(jaxmc.Normal(), 11, 10)


UPPER_TAILS = {
    "normal": (jaxmc.Normal, st.norm),
    "exponential": (jaxmc.Exponential, st.expon),
    "uniform": (lambda: jaxmc.Uniform(-1, 0), st.uniform(-1, 1)),
    "gamma": (lambda: jaxmc.Gamma(3), st.gamma(3)),
    "beta": (lambda: jaxmc.Beta(2, 30), st.beta(2, 30)),
    "truncated": (lambda: jaxmc.TruncatedNormal(low=1), st.truncnorm(1, np.inf)),
    "rising": (lambda: jaxmc.transform(jaxmc.Normal(), jnp.exp, jnp.log), st.lognorm(1)),
    "falling": (
        lambda: jaxmc.transform(jaxmc.Uniform(), jnp.reciprocal, jnp.reciprocal),
        st.pareto(1),
    ),
}


@pytest.mark.parametrize("name", UPPER_TAILS)
def test_extreme_order_statistics_keep_their_cdf_and_density(name):
    """Among so many, the number of draws beyond a point is Poisson."""
    (build, law), n = UPPER_TAILS[name], 10**9
    x = law.isf(np.array([0.2, 2, 9]) / n).astype(np.float32).astype(float)
    second, beyond = jaxmc.order_statistic(build(), n - 1, n), st.poisson(n * law.sf(x))
    np.testing.assert_allclose(second.cdf(x), beyond.cdf(1), rtol=1e-3)
    expected = np.log(n) + law.logpdf(x) + beyond.logpmf(1)
    np.testing.assert_allclose(second.log_prob(x), expected, atol=1e-3)


def test_a_missing_member_says_who_has_it():
    sampler = jaxmc.compose(jaxmc.Normal(), jaxmc.Normal)
    for ask in (
        lambda: sampler.log_prob(0.0),
        lambda: sampler.icdf(0.5),
        lambda: sampler.log_normalizer,
    ):
        with pytest.raises(AttributeError, match="inversion"):
            ask()


def test_custom_draws_that_jump_in_a_parameter_use_the_score(key):
    def poisson(rate):
        draw = lambda key: jax.random.poisson(key, rate).astype(float)
        return jaxmc.Custom(draw, lambda k: k * jnp.log(rate) - jax.scipy.special.gammaln(k + 1))

    with pytest.raises(TypeError, match="expectation"):
        jax.grad(lambda rate: poisson(rate).sample(key))(3.0)
    estimate, slope = jax.jvp(
        lambda r: jaxmc.expectation(key, lambda k: k, poisson(r), 50_000), (3.0,), (1.0,)
    )
    assert_estimate(estimate, 3)
    assert abs(slope.value - 1) < 5 * np.sqrt((2 + 1 / 3) / 50_000)
