"""Every estimator's 95% interval covers the truth at that rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests import targets

N, REPLICATIONS = 1000, 2000
COSINE = np.exp(-0.5)


def weighted(key):
    return jaxmc.importance(key, targets.normal(), jaxmc.Cauchy(0.5), N)


def strata():
    return jaxmc.quantile_strata(jaxmc.Normal(), 8)


def chains(key):
    kernel = jaxmc.metropolis(targets.normal(), scale=2.4)
    return jaxmc.run_chains(key, kernel, 0.0, N, num_warmup=100)


ESTIMATORS = {
    "expectation": (lambda key: jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), N), COSINE),
    "tolerance": (
        lambda key: jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), 10 * N, rtol=0.015),
        COSINE,
    ),
    "self-normalised": (lambda key: weighted(key).expectation(jnp.cos), COSINE),
    "plain importance": (
        lambda key: weighted(key).expectation(jnp.cos, False),
        COSINE * np.sqrt(2 * np.pi),
    ),
    "normaliser": (lambda key: weighted(key).log_normalizer, np.log(2 * np.pi) / 2),
    "conditional": (lambda key: jaxmc.conditional_mc(key, jnp.cos, jaxmc.Normal(), N), COSINE),
    "random sum": (
        lambda key: jaxmc.random_sum_cdf(
            key, 1, jaxmc.categorical([1, 0, 3]), jaxmc.Exponential(), N
        ),
        1 - 1.5 / np.e,
    ),
    "proportional": (lambda key: jaxmc.stratified(key, jnp.cos, strata(), N), COSINE),
    "neyman": (
        lambda key: jaxmc.stratified(key, jnp.cos, strata(), N, allocation="neyman"),
        COSINE,
    ),
    "systematic": (lambda key: jaxmc.systematic(key, jnp.cos, jaxmc.Normal(), N), COSINE),
    "chains": (lambda key: chains(key).expectation(jnp.cos), COSINE),
}


def assert_covers(estimates, truth):
    low, high = estimates.interval()
    rate = np.mean((low <= truth) & (truth <= high))
    assert abs(rate - 0.95) < 5 * np.sqrt(0.95 * 0.05 / REPLICATIONS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_coverage(name, key, dtype):
    estimator, truth = ESTIMATORS[name]
    estimates = jax.jit(jax.vmap(estimator))(jax.random.split(key, REPLICATIONS))
    assert isinstance(estimates, jaxmc.Estimate) and estimates.value.dtype == dtype
    jaxmc.check(estimates)
    assert_covers(estimates, truth)
    with pytest.raises(AssertionError):
        assert_covers(estimates._replace(stderr=0.75 * estimates.stderr), truth)
