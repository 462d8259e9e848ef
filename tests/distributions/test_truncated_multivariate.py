import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from tests.checks import assert_mean, fails_with

# Botev (2017), table 1, to the digits that float64 quadrature confirms.
BOXES = {2: 0.01489631, 5: 2.451692e-6, 10: 8.56249e-15, 50: 2.1373e-153}


def assert_probability(sampler, log_probability):
    error = float(sampler.log_normalizer_error)
    assert error < 0.01 and abs(sampler.log_normalizer - log_probability) < 5 * error + 3e-5


@pytest.mark.parametrize("size", BOXES)
def test_an_unlikely_box(size, key, dtype):
    covariance = np.linalg.inv((np.eye(size) + 1) / 2)
    sampler = jaxmc.TruncatedMultivariateNormal(0, covariance, 0.5, 1)
    assert_probability(sampler, np.log(BOXES[size]))
    x, info = sampler.sample_with_info(key, 2000)
    assert info.status == 0 and info.acceptance_rate > 0.9 and ((x > 0.5) & (x < 1)).all()


@pytest.mark.parametrize("size", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_the_orthant(size, key, dtype):
    sampler = jaxmc.TruncatedMultivariateNormal(np.zeros(size), (np.eye(size) + 1) / 2, 0)
    assert_probability(sampler, -np.log(size + 1))
    # Given a shared normal z, the coordinates are independent.
    z = np.linspace(-9, 9, 4001)
    weights = st.norm.pdf(z) * st.norm.cdf(z) ** size
    mean = np.average(z + st.norm.pdf(z) / st.norm.cdf(z), weights=weights) / 2**0.5
    assert_mean(sampler.sample(key, 4000).mean(1), mean)


def test_a_batch_against_plain_rejection(key, dtype):
    covariance = np.array([[4, -1.9, 0.5], [-1.9, 1, 0], [0.5, 0, 9]]) * np.outer(
        *[[1, 1e3, 1]] * 2
    )
    loc, low, high = np.array([[1, 0, 2], [0, 500, 0.0]]), [0, -np.inf, 1], [np.inf, 300, 2]
    sampler = jaxmc.TruncatedMultivariateNormal(loc, covariance, low, high)
    x = sampler.sample(key, 10_000)
    for i in range(2):
        plain = np.random.default_rng(0).multivariate_normal(loc[i], covariance, 2_000_000)
        plain = plain[((plain > low) & (plain < high)).all(1)]
        assert_mean(x[:, i], plain.mean(0), plain.std(0) / len(plain) ** 0.5)
        assert sampler.log_normalizer[i] == pytest.approx(np.log(len(plain) / 2e6), abs=0.02)


@pytest.mark.slow
def test_the_probability_is_differentiable():
    def log_probability(low):
        return jaxmc.TruncatedMultivariateNormal(0, jnp.eye(2), low).log_normalizer

    assert jax.grad(log_probability)(1.0) == pytest.approx(
        -2 * st.norm.pdf(1) / st.norm.sf(1), 1e-3
    )


def test_an_empty_box_is_named():
    with fails_with("INVALID_PARAMETER", "low < high"):
        jaxmc.TruncatedMultivariateNormal(0, np.eye(2), [0, 1], [1, 1])
