import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats as st
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_mean, assert_rate, fails_with
from tests.published import BEETLES


@pytest.mark.parametrize("link", targets.LINKS)
def test_the_published_beetles_posterior(link, key, dtype):
    log_joint = targets.beetles(link)
    x = np.asarray(jaxmc.sample(key, log_joint, (100_000,), initial=jnp.zeros(2)), float)
    alpha, beta = x[:, 0] - x[:, 1] * BEETLES.log_dose.mean(), x[:, 1]
    for name, draws in {"alpha": alpha, "beta": beta}.items():
        mean, sd = BEETLES.exact[link][name]
        assert_mean(draws, *BEETLES.published[link][name])
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, sd**2)
    sampler = jaxmc.rejection(log_joint, jaxmc.fit_proposal(log_joint, jnp.zeros(2)))
    assert sampler.sample_with_info(key, (100_000,))[1].acceptance_rate > 0.5


@pytest.mark.slow
def test_the_fit_ignores_scales_and_correlations(key, dtype):
    center, scales = np.array([5e-4, -3e4, 1.0]), np.array([1e-5, 1e4, 1.0])
    whiten = np.linalg.inv(np.linalg.cholesky(0.999 + 0.001 * np.eye(3)))

    def logdensity(x):
        return -jnp.sum((whiten @ ((x - center) / scales)) ** 2) / 2

    sampler = jaxmc.rejection(logdensity, jaxmc.fit_proposal(logdensity, np.zeros(3)))
    x, info = sampler.sample_with_info(key, 50_000)
    assert info.acceptance_rate > 0.7
    assert_fits(
        (((np.asarray(x, float) - center) / scales @ whiten.T) ** 2).sum(-1), st.chi2(3).cdf
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "support", "law"),
    [
        (lambda x: -(x**4), None, st.gennorm(4)),
        (lambda x: -jnp.abs(x - 3), None, st.laplace(3)),
        (lambda x: -50 * x, (0, None), st.expon(0, 0.02)),
        (stats.cauchy.logpdf, None, st.cauchy()),
    ],
)
def test_flat_tops_kinks_boundaries_and_heavy_tails(logdensity, support, law, key):
    sampler = jaxmc.rejection(
        logdensity, jaxmc.fit_proposal(logdensity, 1.0, support=support), support=support
    )
    x, info = sampler.sample_with_info(key, 30_000)
    assert info.acceptance_rate > 0.2
    assert_fits(x, law.cdf)


@pytest.mark.parametrize(
    ("logdensity", "initial", "mode"),
    [
        (lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, [-1.2, 1], [1, 1]),
        (lambda x: x[0] ** 2 - x[0] ** 4 / 2 - x[1] ** 2, [0, 0], [1, 0]),  # from a saddle
        (lambda x: -jnp.abs(x - jnp.array([2.0, 7.0])).sum(), [0, 0], [2, 7]),
    ],
)
def test_find_mode(logdensity, initial, mode, dtype):
    np.testing.assert_allclose(np.abs(jaxmc.find_mode(logdensity, initial)), mode, atol=1e-3)


def test_the_mode_is_differentiable_inside_and_on_the_boundary():
    def mode(a, low):
        return jaxmc.find_mode(lambda x: a * jnp.log(x) - 2 * x, low + 1, support=(low, None))

    slopes = jax.vmap(jax.grad(mode, (0, 1)))(jnp.array([3.0, 3.0]), jnp.array([0.0, 5.0]))
    np.testing.assert_allclose(slopes, [[0.5, 0], [0, 1]], atol=1e-4)


@pytest.mark.parametrize(
    ("logdensity", "initial", "support", "status"),
    [
        (lambda x: x, 0.0, None, "NOT_INTEGRABLE"),
        (lambda x: 0 * x, 0.0, None, "NOT_INTEGRABLE"),
        (targets.gamma(2.0), -1.0, None, "NAN_DENSITY"),
        (targets.gamma(2.0), 0.0, None, "NO_MASS"),
        (targets.gamma(2.0), 0.0, (0, None), "INVALID_PARAMETER"),
    ],
)
def test_fit_failures(logdensity, initial, support, status):
    with fails_with(status):
        jaxmc.fit_proposal(logdensity, initial, support=support)


@pytest.mark.parametrize(
    ("logdensity", "family", "start", "best", "rate"),
    [
        (stats.norm.logpdf, lambda r: jaxmc.Laplace(0, 1 / r), 3.0, 1.0, 0.76017),
        (
            lambda x: stats.beta.logpdf(x, 5.5, 5.5),
            lambda s: jaxmc.Normal(0.5, s),
            1.0,
            0.15811,
            0.9504,
        ),
    ],
)
def test_tuning_for_acceptance(logdensity, family, start, best, rate, key, dtype):
    tuned = jaxmc.tune_proposal(logdensity, family, start)
    np.testing.assert_allclose(tuned, best, rtol=2e-3)
    assert_rate(jaxmc.rejection(logdensity, family(tuned)).sample_with_info(key, 50_000)[1], rate)


def test_tuning_a_pytree_for_variance_and_with_an_optimizer():
    family, start = (lambda p: jaxmc.Normal(p["loc"], p["scale"])), {"loc": 0.0, "scale": 1.0}
    tuned = jaxmc.tune_proposal(targets.normal(3, 0.1), family, start, objective="variance")
    np.testing.assert_allclose([tuned["loc"], tuned["scale"]], [3, 0.1], atol=0.005)
    rate = jaxmc.tune_proposal(
        stats.norm.logpdf, lambda r: jaxmc.Laplace(0, 1 / r), 3.0, optimizer=optax.adam(0.02)
    )
    np.testing.assert_allclose(rate, 1, atol=0.01)


@pytest.mark.parametrize(
    "use", [lambda q: q.mode, lambda q: q.log_prob(0.0), lambda q: q.sample(jax.random.key(0))]
)
def test_a_fit_refuses_its_gradient_unless_it_is_held_constant(use):
    fit = lambda mean: jaxmc.fit_proposal(lambda x: -((x - mean) ** 2), 0.0)
    with pytest.raises(TypeError, match="fitted proposal"):
        jax.eval_shape(jax.grad(lambda mean: use(fit(mean))), 1.0)
    held = jax.grad(lambda mean: mean * use(jax.lax.stop_gradient(fit(mean))))
    assert jax.eval_shape(held, 1.0).shape == ()
