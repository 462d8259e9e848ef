"""Narrowing a wide `vmap` changes no lane's result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc._src.core.stragglers import uneven_loop


def count_up(goal, stride):
    """Closes over an integer and a float, and carries an array that starts out unbatched."""
    start = (jnp.int32(0), jnp.zeros(2))
    return uneven_loop(lambda s: s[0] < goal, lambda s: (s[0] + 1, s[1] + stride), start)


@pytest.mark.optimized
@pytest.mark.parametrize("size", [7, 20_001])
@pytest.mark.parametrize("slow_share", [0, 0.01, 0.125, 0.5, 1])
def test_every_lane_takes_its_own_number_of_steps(size, slow_share):
    rng = np.random.default_rng(0)
    goals = np.where(rng.random(size) < slow_share, rng.integers(1, 40, size), 0)
    counts, sums = jax.vmap(count_up, (0, None))(goals, 0.5)
    np.testing.assert_array_equal(counts, goals)
    np.testing.assert_array_equal(sums, np.outer(goals, [0.5, 0.5]))


def test_lanes_that_share_a_goal_and_nested_vmaps():
    strides, goals = np.arange(20_000.0), np.array([0, 3])
    _, sums = jax.vmap(jax.vmap(count_up, (None, 0)), (0, None))(goals, strides)
    np.testing.assert_array_equal(sums[..., 0], np.outer(goals, strides))
    _, sums = jax.vmap(jax.vmap(count_up, (0, None)), (None, 0))(goals, strides)
    np.testing.assert_array_equal(sums[..., 0], np.outer(strides, goals))


@pytest.mark.optimized
def test_many_targets_with_one_bad_lane_draw_as_a_few_do(key):
    @jax.jit
    @jax.vmap
    def draw(key, a):
        return jaxmc.ars(lambda x: (a - 1) * jnp.log(x) - x, (0, None)).sample_with_info(key)

    shapes = np.geomspace(1.1, 300, 20_000)
    shapes[5] = np.nan
    keys = jax.random.split(key, shapes.size)
    x, info = draw(keys, shapes)
    np.testing.assert_array_equal(np.flatnonzero(info.status), [5])
    np.testing.assert_allclose(x[:200], draw(keys[:200], shapes[:200])[0], rtol=1e-4)
    assert_fits(np.delete(st.gamma(shapes).cdf(x), 5), st.uniform().cdf)
