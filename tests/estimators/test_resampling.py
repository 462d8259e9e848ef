import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts
from jaxmc._src.core import random
from jaxmc._src.estimators.resampling import draw_indices
from tests.checks import assert_mean, fails_with

every_method = pytest.mark.parametrize(
    "method", ["systematic", "multinomial", "stratified", "residual"]
)
WEIGHTS = np.array([0, 0.43, 0.02, 0.25, 0, 0.3, 0])
with np.errstate(divide="ignore"):
    LOG_WEIGHTS = np.log(WEIGHTS)


@every_method
def test_mean_counts_are_unbiased(method, key, dtype):
    index = jax.vmap(lambda k: jaxmc.resample(k, LOG_WEIGHTS - 90, 11, method=method))(
        jax.random.split(key, 20_000)
    )
    counts = (np.asarray(index)[..., None] == np.arange(7)).sum(1)
    assert_mean(counts, 11 * WEIGHTS)
    if method in ("systematic", "residual"):
        assert np.all(counts >= np.floor(11 * WEIGHTS))
    if method == "systematic":
        assert np.all(counts <= np.ceil(11 * WEIGHTS))


@pytest.mark.optimized
@pytest.mark.parametrize("method", ["systematic", "residual"])
def test_float32_counts_stay_exact_for_a_million_weights(method, key):
    size = 2**20
    log_weights = np.random.default_rng(0).normal(size=size).astype(np.float32)
    expected = size * np.exp(log_weights.astype(float)) / np.exp(log_weights.astype(float)).sum()
    counts = np.bincount(jaxmc.resample(key, log_weights, size, method=method), minlength=size)
    assert np.all(counts >= np.floor(expected - 1e-3))
    assert_mean((counts - expected).reshape(4, -1).T, 0)
    np.testing.assert_array_equal(
        jaxmc.resample(key, np.zeros(1533), 1533, method=method), np.arange(1533)
    )


@every_method
@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_the_extreme_uniforms_give_an_index_of_positive_weight(
    method, word, key, monkeypatch, dtype
):
    monkeypatch.setattr(
        random, "philox", lambda key, counter: [jnp.full_like(counter[0], np.uint32(word))] * 4
    )
    log_weights = jnp.log(jnp.array([0, 0.7, 0.2, 0.1, 0]))
    index, _ = jax.jit(lambda: draw_indices(random.Stream.of(key), log_weights, 7, method, True))()
    assert set(index.tolist()) <= {1, 2, 3}


def test_without_replacement(key):
    index = jax.vmap(lambda k: jaxmc.resample(k, LOG_WEIGHTS, 2, replace=False))(
        jax.random.split(key, 50_000)
    )
    pairs = WEIGHTS[:, None] * WEIGHTS[None] / (1 - WEIGHTS[:, None]) * (1 - np.eye(7))
    assert_counts(np.bincount(7 * index[:, 0] + index[:, 1], minlength=49), pairs.ravel())
    with fails_with("INVALID_PARAMETER", "only the 4"):
        jaxmc.resample(key, LOG_WEIGHTS, 5, replace=False)


def test_resampled_draws_come_in_random_order(key):
    x = jaxmc.WeightedSamples(np.arange(7), LOG_WEIGHTS).resample(key, 20_000)
    assert_counts(np.bincount(x[:2000], minlength=7), WEIGHTS)
