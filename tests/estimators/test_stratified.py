import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with


@pytest.mark.parametrize("allocation", ["proportional", "neyman", [98, 3]])
def test_a_step_between_two_strata_has_no_variance(allocation, key, dtype):
    k, strata = 7.0, jaxmc.quantile_strata(jaxmc.Uniform(), 2)
    estimate = jaxmc.stratified(
        key, lambda x: jnp.where(x < 0.5, 1 / k, k), strata, 101, allocation=allocation
    )
    assert estimate.stderr == 0 and estimate.counts.sum() == 101
    np.testing.assert_allclose(estimate.value, (k + 1 / k) / 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("allocation", "variance"), [("proportional", 1.547), ("neyman", 0.242)])
def test_variances_for_the_lognormal_mean(allocation, variance, key, dtype):
    strata, n = jaxmc.quantile_strata(jaxmc.Normal(), 10), 2_000_001
    estimate = jaxmc.stratified(key, jnp.exp, strata, n, allocation=allocation)
    assert_estimate(estimate, np.exp(0.5))
    assert estimate.counts.sum() == n
    np.testing.assert_allclose(estimate.stderr**2 * n, variance, rtol=0.12)


def test_neyman_is_unbiased_for_few_draws(key):
    strata = jaxmc.quantile_strata(jaxmc.Normal(), 3)
    run = jax.vmap(
        lambda key: jaxmc.stratified(key, jnp.exp, strata, 12, allocation="neyman", num_pilot=6)
    )
    estimates = run(jax.random.split(key, 50_000))
    assert_mean(estimates.value, np.exp(0.5))
    assert estimates.counts.min() == 2 and np.all(estimates.counts.sum(1) == 12)


@pytest.mark.slow
def test_strata_from_a_list_a_builder_and_a_grid(key):
    parts = [jaxmc.Gamma(2), jaxmc.Normal(-4), jaxmc.Gamma(5)]
    listed = jaxmc.stratified(
        key, lambda x: x, jaxmc.Strata([0.9, 0.099, 0.001], lambda i: parts[i]), 1000
    )
    assert_estimate(listed, 1.8 - 0.396 + 0.005)
    assert list(listed.counts) == [899, 99, 2]
    built = jaxmc.Strata([0.2, 0.3, 0.5], lambda i: jaxmc.inversion(targets.normal(10.0 * i)))
    assert_estimate(jaxmc.stratified(key, lambda x: x, built, 1000), 13)
    grid = jaxmc.stratified(
        key, lambda x: {"a": x, "b": x.prod()}, jaxmc.grid_strata([0, 1], [1, 3], (4, 7)), 1000
    )
    np.testing.assert_array_less(np.abs(grid.value["a"] - np.array([0.5, 2])), 5 * grid.stderr["a"])
    np.testing.assert_allclose(grid.stderr["a"], np.array([1 / 4, 2 / 7]) / 12000**0.5, rtol=0.1)


def test_each_stratum_is_a_sampler(key):
    strata = jaxmc.quantile_strata(jaxmc.Uniform(), 5)
    for number in (1, 2, 4):
        assert_fits(strata.conditional_fn(number).sample(key, 5000), lambda x, i=number: 5 * x - i)
    with fails_with("INVALID_PARAMETER", "no such stratum"):
        strata.conditional_fn(5).sample(key)


def test_gradients(key):
    def pathwise(key, m):
        return jaxmc.systematic(key, jnp.exp, jaxmc.Normal(m), 400).value

    def by_score(key, m):
        strata = jaxmc.Strata(jnp.stack([m, 1 - m]), lambda i: jaxmc.Normal(i * m))
        return jaxmc.stratified(key, lambda x: x > 0, strata, 400).value

    keys = jax.random.split(key, 400)
    assert_mean(jax.vmap(jax.grad(pathwise, 1), (0, None))(keys, 0.5), np.e)
    assert_mean(
        jax.vmap(jax.grad(by_score, 1), (0, None))(keys, 0.5), 0.5 - 0.691462 + 0.5 * 0.352065
    )


def test_failures(key):
    strata = jaxmc.quantile_strata(jaxmc.Normal(), 10)
    with pytest.raises(ValueError, match="at least 20 draws"):
        jaxmc.stratified(key, jnp.exp, strata, 19)
    with pytest.raises(ValueError, match="sum to num_samples"):
        jaxmc.stratified(key, jnp.exp, strata, 100, allocation=[5] * 10)
    with fails_with("NAN_DENSITY"):
        jaxmc.stratified(key, jnp.log, strata, 100)
    with fails_with("INVALID_PARAMETER", "sum to 1"):
        jaxmc.Strata([0.5, 0.4], jaxmc.Normal)
