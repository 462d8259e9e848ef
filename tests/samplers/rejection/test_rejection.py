import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_mean, assert_rate, fails_with


def beta(a, b):
    return lambda x: stats.beta.logpdf(x, a, b)


def gamma(a, rate=1.0):
    return lambda x: stats.gamma.logpdf(x, a, scale=1 / rate)


def standard_normal(x):
    return stats.norm.logpdf(x).sum()


def bare_normal():
    return jaxmc.Custom(jax.random.normal, lambda x: -(x**2) / 2)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("logdensity", "proposal", "bound", "argmax"),
    [
        (beta(3, 2), jaxmc.Uniform, 16 / 9, 2 / 3),
        (beta(2, 6), jaxmc.Uniform, 2.813143, 1 / 6),
        (beta(5.5, 5.5), jaxmc.Uniform, 2.586899, 0.5),
        (beta(1, 3), jaxmc.Uniform, 3.0, 0.0),  # on the boundary
        (standard_normal, jaxmc.Laplace, 1.315489, 1.0),
        (targets.trigonometric, bare_normal, targets.TRIGONOMETRIC_BOUND, None),
        (gamma(5.7, 2), lambda: jaxmc.Gamma(5), 6.654895, 0.7),
        (gamma(5.7), lambda: jaxmc.Cauchy(4.7, 10.4**0.5), 1.831635, 4.7),
        (lambda x: -5 * jnp.abs(x - 0.37), jaxmc.Laplace, 2 * np.exp(0.37), 0.37),  # at a kink
        (stats.logistic.logpdf, jaxmc.Laplace, 2.0, None),  # at infinity
        (
            targets.normal(300, 0.01),
            jaxmc.Cauchy,
            np.pi * (1 + 300**2),
            300.0,
        ),  # far from the draws
        (
            lambda x: jnp.where(x < 2, -x / 2, -jnp.inf) + stats.uniform.logpdf(x, 0, 9),
            jaxmc.Exponential,
            np.e / 9,
            2.0,
        ),
    ],
)
def test_found_bounds(logdensity, proposal, bound, argmax, dtype):
    found = jaxmc.find_bound(logdensity, proposal())
    assert not found.is_certified
    np.testing.assert_allclose(np.exp(found.log_bound), bound, rtol=3e-5)
    if argmax is not None:
        np.testing.assert_allclose(abs(found.argmax), argmax, atol=0.01)


def test_the_bound_has_the_gradient_of_its_closed_form():
    slope = jax.grad(lambda r: jaxmc.find_bound(standard_normal, jaxmc.Laplace(0, 1 / r)).log_bound)
    np.testing.assert_allclose(slope(2.0), 2 - 1 / 2, rtol=1e-2)


@pytest.mark.optimized
def test_an_exact_bound_raises_no_false_alarm(key, dtype):
    sampler = jaxmc.rejection(beta(3, 2), jaxmc.Uniform(), log_bound=np.log(16 / 9))
    x, info = sampler.sample_with_info(key, 10**6)
    assert_rate(info, 0.5625)
    assert_fits(x, st.beta(3, 2).cdf)


def test_a_bound_that_is_too_low_gives_the_point_and_the_bound_needed(key, dtype):
    sampler = jaxmc.rejection(beta(3, 2), jaxmc.Uniform(), log_bound=np.log(1.5))
    with fails_with("BOUND_VIOLATED", r"x = 0\.66.*0\.5753.*1\.777"):
        sampler.sample(key, 10**6)


@pytest.mark.parametrize(("log_bound", "rate"), [(None, 0.53877), (np.log(5), 0.47030)])
def test_unnormalised_target_and_proposal(log_bound, rate, key, dtype):
    sampler = jaxmc.rejection(targets.trigonometric, bare_normal(), log_bound=log_bound)
    x, info = sampler.sample_with_info(key, 300_000)
    assert_rate(info, rate)
    assert_mean(x**2, 0.827342)


@pytest.mark.slow
def test_ten_dimensions_work_and_a_hundred_fail_promptly(key, dtype):
    sampler = jaxmc.rejection(standard_normal, jaxmc.Normal(np.zeros(10), 1.2))
    np.testing.assert_allclose(sampler.log_bound, 10 * np.log(1.2), atol=1e-4)
    x, info = sampler.sample_with_info(key, 30_000)
    assert_rate(info, 0.161506)
    assert_fits((x**2).sum(-1), st.chi2(10).cdf)
    with fails_with("BUDGET_EXHAUSTED", "importance sampling.*MCMC"):
        jaxmc.rejection(standard_normal, jaxmc.Normal(np.zeros(100), 1.2)).sample(key, 1000)


def test_a_squeeze_really_saves_evaluations(key):
    evaluated = []

    def count(x):
        evaluated.append(x.size)
        return np.asarray(-(x**2) / 2)

    def logdensity(x):
        return jax.pure_callback(
            count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    squeeze = lambda x: jnp.log(1 - x**2 / 2)
    sampler = jaxmc.rejection(
        logdensity, jaxmc.Laplace(), log_bound=0.5 + np.log(2), log_squeeze_fn=squeeze
    )
    evaluated.clear()
    x, info = jax.block_until_ready(sampler.sample_with_info(key, 100_000))
    assert_fits(x, st.norm.cdf)
    assert sum(evaluated) == info.num_evaluations < 0.5 * info.num_proposals


@pytest.mark.parametrize("squeeze", [lambda x: -(x**2) / 2.2, lambda x: 5 + 0 * x])
def test_a_squeeze_above_the_target(squeeze, key, dtype):
    with fails_with("SQUEEZE_VIOLATED"):
        jaxmc.rejection(targets.normal(), jaxmc.Laplace(), log_squeeze_fn=squeeze).sample(key, 1000)


@pytest.mark.slow
def test_the_prior_as_proposal_gives_the_evidence(key, dtype):
    prior = jaxmc.Beta(2, 2)
    sampler = jaxmc.rejection(
        lambda p: stats.binom.logpmf(7, 10, p) + prior.log_prob(p), prior, support=(0, 1)
    )
    np.testing.assert_allclose(sampler.log_bound, st.binom.logpmf(7, 10, 0.7), atol=1e-4)
    x, info = sampler.sample_with_info(key, 100_000)
    assert_fits(x, st.beta(9, 5).cdf)
    assert_rate(info, 0.111888 / st.binom.pmf(7, 10, 0.7))


@pytest.mark.parametrize(
    ("logdensity", "proposal", "status", "match"),
    [
        (beta(0.5, 0.5), jaxmc.Uniform, "UNBOUNDED_RATIO", "heavier"),
        (beta(2, 0.8), jaxmc.Uniform, "UNBOUNDED_RATIO", "heavier"),
        (stats.expon.logpdf, lambda: jaxmc.Gamma(2, 1), "UNBOUNDED_RATIO", "heavier"),
        (stats.cauchy.logpdf, jaxmc.Normal, "UNBOUNDED_RATIO", "heavier"),
        (targets.normal(0, 1.01), jaxmc.Normal, "UNBOUNDED_RATIO", "heavier"),
        (
            lambda x: stats.t.logpdf(x[1], 5) - x[0] ** 2,
            lambda: jaxmc.Normal(np.zeros(2)),
            "UNBOUNDED_RATIO",
            "heavier",
        ),
        (standard_normal, jaxmc.Exponential, "UNBOUNDED_RATIO", "misses part of the support"),
        (
            lambda x: stats.uniform.logpdf(x, 0, 1.01),
            jaxmc.Uniform,
            "UNBOUNDED_RATIO",
            "misses part",
        ),
        (targets.gamma(2.0), jaxmc.Normal, "NAN_DENSITY", "support="),
        (lambda x: x - jnp.inf, jaxmc.Normal, "NO_MASS", "zero"),
    ],
)
def test_bad_pairs_are_refused(logdensity, proposal, status, match, dtype):
    with fails_with(status, match):
        jaxmc.rejection(logdensity, proposal())


def test_a_given_bound_does_not_excuse_a_gap_or_a_nan(key):
    with fails_with("UNBOUNDED_RATIO", "misses part"):
        jaxmc.rejection(standard_normal, jaxmc.Exponential(), log_bound=1.0)
    with fails_with("NAN_DENSITY", "support="):
        jaxmc.rejection(targets.gamma(2.0), jaxmc.Cauchy(), log_bound=3.0).sample(key, 100)


@pytest.mark.slow
def test_proposals_on_a_simplex_and_on_the_integers(key):
    sampler = jaxmc.rejection(
        lambda x: 2 * jnp.log(x[0]) + jnp.log(x[1]), jaxmc.Dirichlet(np.ones(3))
    )
    assert_fits(sampler.sample(key, 20_000)[:, 0], st.beta(3, 3).cdf)
    binomial = jaxmc.rejection(
        lambda k: stats.binom.logpmf(k, 9, 0.3), jaxmc.categorical(np.ones(10))
    )
    assert_mean(binomial.sample(key, 20_000), 2.7)


def test_large_float32_log_densities_raise_no_false_alarm(key):
    sampler = jaxmc.rejection(targets.normal(shift=-40_000.0), jaxmc.Laplace())
    assert_fits(sampler.sample(key, 100_000), st.norm.cdf)


def test_draws_refuse_a_gradient_unless_it_is_stopped(key):
    def build(m):
        return jaxmc.rejection(targets.normal(m), jaxmc.Cauchy(), log_bound=3.0)

    for differentiate in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))):
        with pytest.raises(TypeError, match="expectation"):
            differentiate(lambda m: build(m).sample(key))(0.0)
    slope = jax.grad(lambda m: m * jax.lax.stop_gradient(build(m)).sample(key))(0.0)
    np.testing.assert_allclose(slope, build(0.0).sample(key), rtol=1e-5)


def test_half_disc(key, dtype):
    x, info = jaxmc.uniform_in(lambda x: x @ x < 1, [0, -1], [1, 1]).sample_with_info(key, 200_000)
    assert_rate(info, np.pi / 4)
    assert_fits(x[:, 1] / x[:, 0], st.cauchy.cdf)


def test_area_of_the_mandelbrot_set(key, dtype):
    def is_member(point):
        c = jax.lax.complex(*point)
        return jnp.abs(jax.lax.fori_loop(0, 100, lambda _, z: z * z + c, 0 * c)) <= 2

    _, info = jaxmc.uniform_in(is_member, [-2, -1.25], [0.5, 1.25]).sample_with_info(key, 100_000)
    area, rate = 6.25 * info.acceptance_rate, info.acceptance_rate
    assert abs(area - 1.546) < 0.002 + 5 * 6.25 * np.sqrt(rate * (1 - rate) / info.num_proposals)


@pytest.mark.parametrize(
    ("logdensity", "support", "law", "rate"),
    [
        (targets.normal(), None, st.norm(), np.sqrt(np.pi * np.e) / 4),
        (targets.normal(1e3, 0.5, -500.0), None, st.norm(1e3, 0.5), None),
        (stats.cauchy.logpdf, None, st.cauchy(), np.pi / 4),
        (lambda x: -x, (0, None), st.expon(), np.e / 4),
    ],
)
def test_ratio_of_uniforms_finds_its_rectangle(logdensity, support, law, rate, key, dtype):
    x, info = jaxmc.ratio_of_uniforms(logdensity, support).sample_with_info(key, 100_000)
    assert_fits(x, law.cdf)
    if rate is not None:
        assert_rate(info, rate)


@pytest.mark.parametrize(
    ("logdensity", "support"),
    [(targets.gamma(0.5), (0, None)), (lambda x: stats.t.logpdf(x, 0.5), None)],
)
def test_ratio_of_uniforms_refuses_poles_and_heavy_tails(logdensity, support, dtype):
    with fails_with("UNBOUNDED_RATIO", "inversion"):
        jaxmc.ratio_of_uniforms(logdensity, support)


def test_a_squeeze_works_under_jit(key):
    """The forms for both platforms are traced then, and must return the same types."""
    squeeze = lambda x: jnp.log(1 - x**2 / 2)
    sampler = jaxmc.rejection(targets.normal(), jaxmc.Laplace(), log_squeeze_fn=squeeze)
    assert_fits(jax.jit(lambda key: sampler.sample(key, 5000))(key), st.norm.cdf)
