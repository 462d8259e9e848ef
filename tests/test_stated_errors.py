"""An error that is stated must be large enough, or the call must say that it may not be."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from tests.checks import assert_estimate, assert_mean, fails_with

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]


def now_and_then_wide(axes, share, scale, count=1):
    """A standard normal in which `count` of these directions are sometimes far wider."""

    def logdensity(x):
        wide, rest = jnp.split(axes @ x, [count])
        parts = js.norm.logpdf(wide).sum(), js.norm.logpdf(wide, 0, scale).sum()
        return (
            jnp.logaddexp(jnp.log1p(-share) + parts[0], jnp.log(share) + parts[1]) - rest @ rest / 2
        )

    return logdensity


@pytest.mark.slow
def test_a_far_ridge_is_drawn_in_any_direction(key, dtype):
    for axes, share, scale in [(np.eye(7), 0.02, 1e3), (TURN, 0.02, 1e5), (TURN, 0.005, 1e2)]:
        sampler = jaxmc.from_logdensity(now_and_then_wide(axes, share, scale), initial=jnp.zeros(7))
        is_far = np.abs(sampler.sample(key, 100_000) @ axes[0]) > 6
        assert_mean(is_far, share * 2 * st.norm.sf(6 / scale))


@pytest.mark.slow
def test_a_heavy_tail_in_one_direction_loses_no_more_than_is_stated(key):
    def logdensity(x):
        z = jnp.matmul(TURN, x)
        parts = np.log(0.95) + js.norm.logpdf(z[0]), np.log(0.05) + js.cauchy.logpdf(z[0], 0, 3)
        return jnp.logaddexp(*parts) - z[1:] @ z[1:] / 2

    sampler, truth = jaxmc.from_logdensity(logdensity, initial=jnp.zeros(7)), 0.1 * st.cauchy.sf(10)
    found = np.mean(np.abs(sampler.sample(key, 10**6) @ TURN[0]) > 30)
    assert abs(found - truth) < sampler.total_variation + 5 * (truth / 10**6) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["student", "laplace"])
def test_a_method_that_cannot_cover_a_ridge_says_so(method):
    logdensity = now_and_then_wide(np.eye(7), 0.02, 100.0)
    with fails_with("TOLERANCE_NOT_MET"):
        jaxmc.from_logdensity(logdensity, initial=jnp.zeros(7), method=method, tolerance=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("end", [100, np.inf])
def test_integrate_finds_further_peaks(end, key, dtype):
    @jax.jit
    def total(centers, heights):
        bells = lambda x: (
            js.norm.pdf(x[None], centers, np.array([[1], [2], [1.5]])).prod(1) @ heights
        )
        return jaxmc.integrate(key, bells, jnp.full(2, -end), end, 50_000)

    centers = np.array([[-30.0, -30], [50, 50], [60, -45]])
    for heights in np.array([[1.0, 1, 0], [1, 0, 0.1], [1, 1, 1]]):
        estimate = total(centers, heights)
        assert_estimate(estimate, heights.sum())
        assert estimate.stderr < 0.02


@pytest.mark.parametrize(
    "units", [np.float64(1e-37), np.float32(1e-37), np.array([[1e60], [1e-300]])]
)
def test_a_table_is_scaled_before_it_is_rounded(units):
    x = np.linspace(0, 20, 400)
    values = units * np.exp(-x).astype(units.dtype)
    table = jaxmc.tabulated(values, x)
    np.testing.assert_allclose(table.mean, 1, atol=1e-4)
    np.testing.assert_allclose(table.log_normalizer, np.log(units).squeeze(), atol=1e-3)
    np.testing.assert_allclose(jaxmc.histogram(values[..., 1:], x).mean, 1, atol=1e-3)


@pytest.mark.parametrize("method", ["independent", "sobol"])
def test_expectation_warns_of_a_heavy_tail_for_every_key(method):
    for seed in range(60):
        with pytest.warns(jaxmc.SamplingWarning, match="too heavy a tail"):
            jaxmc.expectation(
                jax.random.key(seed), lambda x: x, jaxmc.Cauchy(1e4), 100_000, method=method
            )


@pytest.mark.parametrize("size", [1000, 100_000])
def test_expectation_does_not_warn_of_a_log_normal_or_a_rare_event(size):
    def terms(x):
        rare = (x > 3.2) * (size > 1000)
        return jnp.exp(x), x > 3.5, jnp.maximum(jnp.exp(x) - 15, 0), x + 1000 * rare

    for seed in range(60):
        assert jaxmc.expectation(jax.random.key(seed), terms, jaxmc.Normal(), size).status == 0
