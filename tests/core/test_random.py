import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.base.trees import indices
from jaxmc._src.conformance.statistics import assert_fits, assert_independent
from jaxmc._src.core.first_word import map_first_words, paired_bits
from jaxmc._src.core.random import Bits, Stream, philox


@pytest.mark.optimized
def test_philox_matches_the_generator_in_jax():
    key = jax.random.key(7, impl="philox4x32")
    index = jnp.arange(1000, dtype=jnp.uint32)
    a, b, c, d = philox(tuple(jax.random.key_data(key)), (0 * index, index, 0 * index, 0 * index))
    np.testing.assert_array_equal(a ^ b ^ c ^ d, jax.random.bits(key, (1000,), jnp.uint32))


def test_extreme_bits_stay_inside_and_reach_far_into_both_tails(dtype):
    high = jnp.asarray(np.uint32([0, 2**31, 2**31 - 1, 2**32 - 1]))
    bits = Bits(high, jnp.asarray(np.uint32([0, 0, 2**32 - 1, 2**32 - 1])))
    assert np.all((bits.uniform(dtype) > 0) & (bits.uniform(dtype) < 1))
    np.testing.assert_allclose(
        bits.normal(dtype)[:2], np.array([1, -1]) * st.norm.ppf(2.0**-65), rtol=1e-6
    )
    np.testing.assert_array_equal(bits.below(10**7), [0, 5 * 10**6, 5 * 10**6 - 1, 10**7 - 1])


def test_branches_rounds_and_lanes_are_independent(key):
    stream, size = Stream.of(key), 50_000
    related = [
        stream,
        stream.branch("a"),
        stream.at_round(0),
        stream.at_round(1),
        stream.at_round(0).at_round(1),
        stream.at_round(1).at_round(0),
    ]
    draws = [s.draw((size,)).uniform(np.float32) for s in related]
    draws += [bits.uniform(np.float32) for bits in stream.bits(indices((size,)), 3, np.float32)]
    draws.append(jax.vmap(lambda lane: lane.draw(()).uniform(np.float32))(stream.lanes(size)))
    draws.append(jax.vmap(jax.random.uniform)(stream.keys(size)))
    for i, x in enumerate(draws):
        assert_fits(x, st.uniform.cdf)
        for y in draws[:i]:
            assert_independent(x, y)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "philox4x32"])
def test_neighbouring_seeds_of_every_kind_are_independent(impl):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=impl))(jnp.arange(40_000))
    x = jax.vmap(jaxmc.Uniform().sample)(keys)
    assert_fits(x, st.uniform.cdf)
    assert_independent(x[::2], x[1::2])


def test_typed_and_legacy_keys_give_the_same_draws():
    draw = jaxmc.Normal().sample
    np.testing.assert_array_equal(draw(jax.random.key(3), 5), draw(jax.random.PRNGKey(3), 5))


@pytest.mark.optimized
@pytest.mark.whole
@pytest.mark.parametrize("size", [2**16, 2**16 + 3])
def test_a_retried_draw_sees_the_word_that_the_first_pass_saw(size, key):
    stream = Stream.of(key)
    first = jax.jit(lambda s: map_first_words(lambda word: word, s, size))(stream)
    np.testing.assert_array_equal(first, paired_bits(stream, jnp.arange(size), size).high)
    assert np.unique(first).size > size - 10
