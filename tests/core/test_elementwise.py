"""The named laws' loops give one key the same draws, however they are arranged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.backend.platform import GPU, compiling_for
from jaxmc._src.core import bounded
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.distributions import count_draws, log_gamma, von_mises
from tests.checks import fails_with

LAWS = {
    "Poisson": jaxmc.Poisson,
    "Binomial": lambda t: jaxmc.Binomial(60, t / 41),
    "Gamma": jaxmc.Gamma,
    "VonMises": lambda t: jaxmc.VonMises(0, t),
}
PARAMETERS = np.array([0.3, 9.0, 11.0, 40.0])


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.optimized
@pytest.mark.parametrize("num_keys", [3, 700])  # tried all at once, and repaired hole by hole
@pytest.mark.parametrize("name", LAWS)
def test_lanes_draw_as_they_would_alone(name, num_keys, key, dtype):
    keys, draw = jax.random.split(key, num_keys), lambda key, t: LAWS[name](t).sample(key, 5)
    found = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(keys, PARAMETERS)
    for i in (0, num_keys - 1):
        assert_same(found[i], [draw(keys[i], t) for t in PARAMETERS])


@pytest.mark.parametrize("name", LAWS)
def test_each_lane_counts_its_own_proposals(name, key):
    count = lambda t: LAWS[name](t).sample_with_info(key, 200)[1].num_proposals
    np.testing.assert_array_equal(jax.vmap(count)(PARAMETERS), list(map(count, PARAMETERS)))


@pytest.mark.parametrize("name", LAWS)
def test_tries_side_by_side_give_the_loops_draws(name, key, dtype):
    law = LAWS[name](PARAMETERS)
    x, info = law.sample_with_info(key, 100)
    with compiling_for(GPU):
        found, report = law.sample_with_info(key, 100)
        assert "while" not in jax.jit(lambda key: law.sample(key, 100)).lower(key).as_text()
    assert_same(found, x)
    assert report.num_proposals == info.num_proposals


def test_a_draw_whose_tries_all_fail_is_named(key, monkeypatch):
    monkeypatch.setattr(bounded, "_ALL_FAIL", 0.9)  # which leaves one try
    with compiling_for(GPU), fails_with("BUDGET_EXHAUSTED", "another key"):
        jaxmc.VonMises(0, 9).sample(key, 97)


@pytest.mark.parametrize(
    ("law", "bound"),
    [
        (jaxmc.Binomial(20, 0.5), count_draws._LEAST_ACCEPTANCE),
        (jaxmc.Gamma(1), log_gamma._LEAST_ACCEPTANCE),
        (jaxmc.VonMises(0, 1e6), von_mises._LEAST_ACCEPTANCE),
    ],
    ids=["counts", "Gamma", "VonMises"],
)
def test_the_worst_acceptance_is_at_its_bound(law, bound, key):
    _, info = law.map_parameters(lambda x, _: jnp.full(10**6, x)).sample_with_info(key)
    assert bound < info.acceptance_rate < bound + 0.01


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("build", "oracle", "rows"),
    [
        (jaxmc.Poisson, st.poisson, [[1e-3], [4], [300], [10_900], [1e5]]),
        (
            jaxmc.Binomial,
            st.binom,
            [[1, 0.3], [100, 0.7], [43_000, 0.5], [10**9, 3e-8], [10**6, 0.5]],
        ),
    ],
    ids=["Poisson", "Binomial"],
)
def test_many_counts_of_one_law_follow_it(build, oracle, rows, key, dtype):
    size = 16 * MANY_DRAWS
    draws = jax.vmap(lambda *row: build(*row).sample(key, size))(
        *map(np.array, zip(*rows, strict=True))
    )
    for row, x in zip(rows, np.asarray(draws), strict=True):
        law, levels = oracle(*row), np.r_[1e-4, np.linspace(0.01, 0.99, 99), 1 - 1e-4]
        ends = np.unique(law.ppf(levels))
        ends = ends[law.sf(ends) * size > 10]
        expected = size * np.diff(np.r_[0, law.cdf(ends), 1])
        found = np.bincount(np.searchsorted(ends, x), minlength=expected.size)
        assert st.chisquare(found, expected).pvalue > 1e-6, row


def test_a_count_is_a_short_program(key):
    assert len(str(jax.make_jaxpr(jaxmc.Poisson(4).sample)(key)).splitlines()) < 150


@pytest.mark.parametrize("size", [5, MANY_DRAWS])
def test_lanes_on_several_devices_take_their_own_branches(size, key):
    mesh, split = jax.make_mesh((2,), ("devices",)), jax.sharding.PartitionSpec("devices")
    lanes = jax.vmap(lambda rate: jaxmc.Poisson(rate).sample(key, size))
    rates = jnp.array([0.3, 30, 1e6, 4])
    placed = jax.device_put(rates, jax.NamedSharding(mesh, split))
    found = jax.jit(jax.shard_map(lanes, mesh=mesh, in_specs=split, out_specs=split))(placed)
    assert_same(found, lanes(rates))
