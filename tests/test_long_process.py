"""Threads, and what the caches keep alive."""

import gc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxmc


def located(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y)


@pytest.mark.slow
def test_models_read_in_threads_give_the_same_draws_and_change_no_setting(key):
    def draws(y):
        jaxmc.as_sampler(dist.Normal(0.0, 1.0, validate_args=False))
        return jaxmc.interop.numpyro_posterior(located, (y,)).sample(key, 4)["m"]

    data = np.random.default_rng(0).normal(size=(24, 3))
    expected = list(map(draws, data))
    before = dist.Distribution._validate_args, list(warnings.filters)
    with ThreadPoolExecutor(8) as threads:
        np.testing.assert_array_equal(list(threads.map(draws, data)), expected)
    assert (dist.Distribution._validate_args, warnings.filters) == before


@pytest.mark.slow
def test_clearing_jaxs_caches_frees_what_a_rule_closes_over(key):
    def build():
        data = jnp.ones(1000)
        bowl = jax.custom_jvp(lambda x: -(x**2) * data.mean())
        bowl.defjvps(lambda tangent, _, x: -2 * x * tangent * data.mean())
        jaxmc.inversion(bowl).sample(key, 2)
        return weakref.ref(data)

    arrays = [build(), build()]
    jax.clear_caches()
    gc.collect()
    assert [array() for array in arrays] == [None, None]
