import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.backend.platform import CPU, GPU, compiling_for
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.trees import indices, scalar
from jaxmc._src.core import loop
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import retry
from tests.checks import assert_rate, fails_with


def coin(chance, **options):
    def propose(key):
        u = jax.random.uniform(key)
        return u, u < chance

    return jaxmc.accept_reject(propose, **options)


@pytest.mark.optimized
@pytest.mark.parametrize("platform", [CPU, GPU])
@pytest.mark.parametrize("size", [1, 2, 9, 1000, 5001, 70_000])
def test_collect_keeps_the_accepted_candidates_in_order(size, platform, key):
    def propose(stream, block):
        x = stream.round.astype(jnp.int32) * block + indices((block,))
        return loop.Proposals(x, loop.judge(x % 3 == 1))

    with compiling_for(platform):
        x, _ = loop.collect(Stream.of(key), propose, scalar(np.int32), size, built=Outcome.ok())
    np.testing.assert_array_equal(x, 1 + 3 * np.arange(size))


@pytest.mark.whole
@pytest.mark.parametrize("size", [31, 4321])
def test_a_gpus_loop_counts_and_fails_as_a_cpus_does(size, key):
    def propose(stream, _):
        x = stream.draw((size,)).uniform(jnp.float32)
        is_broken = (stream.round == 2) & (indices((size,)) == size - 1)
        return loop.Proposals(x, loop.judge(x < 0.1, (is_broken, jaxmc.Status.NAN_DENSITY))), None

    def run(platform):
        arguments = Stream.of(key), propose, None, scalar(np.float32), 10 * size, size
        with compiling_for(platform):
            x, _, info = loop.collect_adapting(*arguments, built=Outcome.ok())
        return x[:-1], info

    on_cpu, on_gpu = run(CPU), run(GPU)
    assert on_gpu[1].status == jaxmc.Status.NAN_DENSITY and on_gpu[1].num_proposals == 3 * size
    jax.tree.map(np.testing.assert_array_equal, on_cpu, on_gpu)


@pytest.mark.optimized
@pytest.mark.parametrize("size", [5, 20_001, 400_003])
def test_retry_gives_each_element_its_own_first_acceptance(size, key):
    def attempt(stream, index):
        trial = jnp.broadcast_to(stream.round, index.shape).astype(jnp.int32)
        return loop.Proposals((index + trial).astype(jnp.float32), loop.judge(trial >= index % 4))

    x, info = retry(Stream.of(key), attempt, scalar(np.float32), size, built=Outcome.ok())
    index = np.arange(size)
    np.testing.assert_array_equal(x, index + index % 4)
    assert info.num_proposals == (1 + index % 4).sum()


def test_a_hopeless_loop_stops_early_however_many_draws_are_wanted(key):
    x, info = coin(0.0).sample_with_info(key, 10**7)
    assert info.status == jaxmc.Status.BUDGET_EXHAUSTED and info.num_proposals < 10**6
    assert np.isnan(x).all()


def test_max_trials_is_the_threshold(key):
    assert_rate(coin(0.02, max_trials=100).sample_with_info(key, 2000)[1], 0.02)
    with fails_with("BUDGET_EXHAUSTED", "max_trials"):
        coin(0.005, max_trials=100).sample(key, 2000)


def test_working_memory_is_the_output_plus_a_bounded_block(key):
    def temporary_bytes(size):
        draw = jax.jit(lambda sampler, key: sampler.sample(key, size))
        return draw.lower(coin(1e-3), key).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**8) < temporary_bytes(10**6) + 2**20 < 2**25


@pytest.mark.slow
def test_a_sum_over_many_rows_does_not_allocate_rows_by_draws(key):
    data = np.random.default_rng(0).normal(size=100_000).astype(np.float32)

    def logdensity(m):
        return -jnp.sum(jnp.logaddexp(data - m, m - data))

    for draw in (
        lambda key: jaxmc.sample(key, logdensity, 10**6),
        lambda key: jaxmc.sample(key, logdensity, 10**6, initial=0.0),
        lambda key: jaxmc.ars(logdensity).sample(key, 10**6),
        lambda key: jaxmc.importance(key, logdensity, jaxmc.Normal(), 10**6).log_weights,
    ):
        assert jax.jit(draw).lower(key).compile().memory_analysis().temp_size_in_bytes < 2**29


def test_bad_luck_in_the_first_proposals_is_not_a_failure(key):
    """At twice the lowest acceptance, a third of the lanes see nothing in their first block."""
    draw = lambda key: coin(0.125, max_trials=16).sample_with_info(key)[1].status
    assert not jax.vmap(draw)(jax.random.split(key, 1000)).any()
