import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.scipy.special import gammaln

import jaxmc
from tests.checks import assert_fits_pmf, assert_mean, fails_with


def poisson(rate):
    return lambda k: k * np.log(rate) - gammaln(k + 1)


@pytest.mark.parametrize(
    ("logpmf", "support", "law"),
    [
        (poisson(4), (0, np.inf), st.poisson(4)),
        (poisson(3000), (0, np.inf), st.poisson(3000)),
        (lambda k: -3 * jnp.log(k), (1, np.inf), st.zipf(3)),
        (lambda k: -0.3 * jnp.abs(k + 5_000_000), (None, None), st.dlaplace(0.3, -5_000_000)),
        (lambda k: jnp.log(jnp.array([1.0, 3, 3, 1]))[k], (0, 3), st.binom(3, 0.5)),
        (lambda k: 0 * k, (-3, 200), st.randint(-3, 201)),
    ],
)
def test_law(logpmf, support, law, key, dtype):
    sampler = jaxmc.discrete(logpmf, support)
    assert_fits_pmf(sampler.sample(key, 100_000), law)
    k = law.ppf([0.1, 0.6, 0.9]).astype(int)
    np.testing.assert_allclose(
        np.exp(sampler.log_prob(k)), law.pmf(k), rtol=5e-3 if dtype == np.float32 else 1e-9
    )


@pytest.mark.slow
def test_separated_modes_and_odd_numbers(key, dtype):
    modes = jaxmc.discrete(lambda k: jnp.logaddexp(-((k - 10) ** 2) / 8, -((k - 10**6) ** 2) / 8))
    assert_mean(modes.sample(key, 100_000) > 1000, 0.5)
    odd = jaxmc.discrete(lambda k: jnp.where(k % 2 == 1, -jnp.abs(k - 9001) / 50, -jnp.inf)).sample(
        key, 100_000
    )
    assert np.all(odd % 2 == 1)
    assert_mean(odd, 9001)


@pytest.mark.parametrize(
    ("logpmf", "support", "status"),
    [
        (lambda k: -1.2 * jnp.log(k), (1, None), "TOLERANCE_NOT_MET"),
        (lambda k: -1.0 * jnp.log(k), (1, None), "NOT_INTEGRABLE"),
        (lambda k: -3.0 * jnp.log(k), (0, None), "NAN_DENSITY"),
        (lambda k: -3.0 * jnp.log(k), (5, 2), "INVALID_PARAMETER"),
        (lambda k: k - jnp.inf, (0, None), "NO_MASS"),
    ],
)
def test_failures(logpmf, support, status, dtype):
    with fails_with(status):
        jaxmc.discrete(logpmf, support)


def test_a_stated_tolerance_admits_a_heavier_tail():
    sampler = jaxmc.discrete(lambda k: -2.0 * jnp.log(k), (1, None), tolerance=1e-4)
    missing = np.log(np.pi**2 / 6) - float(sampler.log_normalizer)
    assert 0.9 * missing < sampler.missing_mass < 2 * missing < 2e-4


def test_the_normaliser_is_differentiable():
    slope = jax.grad(
        lambda t: jaxmc.discrete(lambda k: k * t - gammaln(k + 1), capacity=256).log_normalizer
    )
    np.testing.assert_allclose(slope(1.0), np.e, rtol=1e-5)
