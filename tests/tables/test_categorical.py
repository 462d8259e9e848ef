import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts
from tests.checks import assert_mean, fails_with

both_methods = pytest.mark.parametrize("method", ["alias", "inversion"])
RNG = np.random.default_rng(0)
SIZE = 50_000
WEIGHTS = {
    "exponential": RNG.exponential(size=SIZE),
    "sorted": np.sort(RNG.exponential(size=SIZE)),
    "wide": np.exp(RNG.normal(0, 8, SIZE)),
    "nearly equal": 1 + 1e-7 * RNG.normal(size=SIZE),
    "one zero": np.append(np.ones(SIZE - 1), 0),
    "one giant": np.append(1e9, RNG.random(SIZE - 1)),
    "sparse": RNG.random(SIZE) * (RNG.random(SIZE) < 0.01),
    "whole multiples": RNG.integers(0, 3, SIZE).astype(float),
    "tiny": np.array([1, 1e-12, 0, 1e-9, 2]),
    "huge": np.array([3e38, 1e38, 0, 3e38, 1e30]),
    "single": np.array([5.0]),
}


def table_probabilities(sampler):
    """The exact law of a table, worked out in float64."""
    table = jax.device_get(sampler.table)
    if hasattr(table, "alias"):
        keep = np.clip(table.keep.astype(float), 0, 1)
        return (keep + np.bincount(table.alias, 1 - keep, keep.size)) / keep.size
    sums = (table.sums.whole.astype(np.uint64) << np.uint64(32)) + table.sums.fraction
    return np.diff(sums, prepend=np.uint64(0)) / 2.0**62


@pytest.mark.optimized
@both_methods
@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("is_long", [False, True])  # a CPU builds long tables another way
def test_every_probability_in_the_table_is_right(name, method, is_long, dtype):
    weights = WEIGHTS[name].astype(dtype).astype(float)
    weights = np.resize(weights, SIZE) if is_long else np.delete(weights, slice(9000, -9000))
    found = table_probabilities(jaxmc.categorical(weights, method=method))
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=2e-5, atol=1e-17)
    assert not found[weights == 0].any()


def test_long_alias_tables_are_built_under_vmap_and_for_a_gpu():
    weights = np.stack([WEIGHTS["wide"], WEIGHTS["sparse"]]).astype(np.float32)
    build = jax.jit(jax.vmap(jaxmc.categorical))
    for i, row in enumerate(weights.astype(float)):
        found = table_probabilities(jax.tree.map(lambda leaf, i=i: leaf[i], build(weights)))
        np.testing.assert_allclose(found, row / row.sum(), rtol=2e-5, atol=1e-17)

    def writes_in_a_loop(platform):
        """JAX 0.12 attaches a loop to every `cumsum`, for compilers that lack a parallel one."""
        code = jax.export.export(build, platforms=[platform])(weights).mlir_module()
        ours = [part for part in code.split("func.func") if not part.startswith(" private @chlo")]
        return any("stablehlo.dynamic_update_slice" in part for part in ours)

    # The CPU's sweep writes one entry at each step of a loop, which a GPU must not be given.
    assert writes_in_a_loop("cpu") and not writes_in_a_loop("cuda")


@both_methods
@pytest.mark.parametrize("weights", [[1, 2, 3], np.ones(1533), WEIGHTS["wide"], WEIGHTS["sparse"]])
def test_draws_follow_the_weights(weights, method, key):
    x = jaxmc.categorical(weights, method=method).sample(key, 10**6)
    assert_counts(np.bincount(x, minlength=len(weights)), weights)


@pytest.mark.optimized
@pytest.mark.slow
@both_methods
def test_millions_of_categories_in_float32(method, key):
    x = jaxmc.categorical(np.repeat([1.0, 0], [5 * 10**6, 2 * 10**6]), method=method).sample(
        key, 10**7
    )
    assert x.min() >= 0 and x.max() < 5 * 10**6
    for size in (2**24, 4 * 10**7):
        sampler = jaxmc.categorical(np.repeat([2.0, 1], size // 2), method=method)
        assert_mean(sampler.sample(key, 10**7) >= size // 2, 1 / 3)
        expected = np.repeat([2.0, 1], size // 2) / (1.5 * size)
        np.testing.assert_allclose(table_probabilities(sampler), expected, rtol=0.01)


@both_methods
def test_memory_is_linear_in_categories_and_in_draws(method, key):
    draw = jax.jit(lambda w: jaxmc.categorical(w, method=method).sample(key, 10**6))
    assert draw.lower(jnp.ones(10**6)).compile().memory_analysis().temp_size_in_bytes < 200 * 10**6


def test_icdf_skips_zero_weights_and_inverts_cdf(dtype):
    sampler = jaxmc.categorical([0, 1, 0, 2, 3, 0], method="inversion")
    np.testing.assert_array_equal(sampler.icdf([0, 0.2, 1]), [1, 3, 4])
    np.testing.assert_array_equal(sampler.icdf(sampler.cdf([1, 3, 4])), [1, 3, 4])
    np.testing.assert_allclose(sampler.cdf([-1, 1.5, 99]), [0, 1 / 6, 1], rtol=1e-6)
    np.testing.assert_allclose(
        np.exp(sampler.log_prob([-1, 0, 1.5, 4, 6])), [0, 0, 0, 0.5, 0], 1e-6
    )


def test_logits_may_be_shifted_and_minus_infinity():
    sampler = jaxmc.categorical(logits=[-2000, -np.inf, -2000])
    np.testing.assert_allclose(table_probabilities(sampler), [0.5, 0, 0.5])


@pytest.mark.parametrize(
    ("weights", "status"),
    [
        ([1, -1], "INVALID_PARAMETER"),
        ([1, np.nan], "INVALID_PARAMETER"),
        ([1, np.inf], "INVALID_PARAMETER"),
        ([0, 0], "NO_MASS"),
    ],
)
def test_bad_weights(weights, status, dtype):
    with fails_with(status):
        jaxmc.categorical(weights)


def test_draws_refuse_a_gradient_but_cdf_has_one(key):
    values = jnp.array([1.0, 5.0])
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(lambda w: values[jaxmc.categorical(w).sample(key)])(jnp.ones(2))
    slope = jax.grad(lambda w: jaxmc.categorical(w, method="inversion").cdf(0))(jnp.ones(2))
    np.testing.assert_allclose(slope, [0.25, -0.25])
