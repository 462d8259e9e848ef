"""Threads, and what the caches keep alive."""

import gc
import tracemalloc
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
from jaxmc._src.backend import retention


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


def test_programs_for_ever_new_shapes_are_not_all_kept(key, monkeypatch):
    monkeypatch.setattr(retention, "MOST_MAPPINGS", 1)
    count = lambda: len(jax.devices()[0].client.live_executables())
    first, counts = jaxmc.Normal().sample(key, 1), []
    for size in range(2, 14):
        jaxmc.Normal().sample(key, size)
        gc.collect()
        counts.append(count())
    assert counts[-1] < counts[3] + 4 and jaxmc.Normal().sample(key, 1) == first


@pytest.mark.parametrize(
    "request_",
    [
        jaxmc.categorical,
        lambda x: jaxmc.categorical(logits=x),
        lambda x: jaxmc.mixture(x, [jaxmc.Normal()]),
        lambda x: jaxmc.resample(jax.random.key(0), x, 3),
        lambda x: jaxmc.WeightedSamples(x, x),
        jaxmc.Poisson,
        lambda x: jaxmc.Normal(x),
        lambda x: jaxmc.Binomial(3, x),
        lambda x: jaxmc.histogram(x, x),
        lambda x: jaxmc.Gamma(np.ones(2**12)).sample(jax.random.key(0), 2**20),
    ],
)
def test_a_request_past_a_limit_is_refused_before_anything_is_copied(request_):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"2147483647|536870912"):
            request_(np.broadcast_to(0.5, 2**40))
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
