"""On four simulated devices, and on two real processes."""

import itertools
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits, assert_independent
from tests import targets
from tests.checks import assert_estimate, fails_with

COLLECTIVE = re.compile(
    r"= (.*) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("
)


def normal_by_rejection(loc=0.0):
    return jaxmc.rejection(targets.normal(loc), jaxmc.Cauchy(), log_bound=2.0)


def grid():
    return jax.make_mesh((2, 2), ("a", "b"))


@pytest.mark.parametrize("mesh", [lambda: None, grid])
def test_each_device_has_its_own_stream(mesh, key):
    x, info = jaxmc.sharded(normal_by_rejection(), mesh()).sample_with_info(key, 80_000)
    shards = [np.asarray(shard.data) for shard in x.addressable_shards]
    assert [shard.shape for shard in shards] == [(20_000,)] * 4 and info.num_proposals > 80_000
    assert_fits(x, st.norm.cdf)
    for first, second in itertools.combinations(shards, 2):
        assert_independent(first, second)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_under_a_mesh_that_the_user_has_set(kind, key):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        x = jaxmc.sharded(jaxmc.Gamma(2.0), mesh).sample(key, 4000)
        estimate = jaxmc.expectation(key, jnp.sqrt, jaxmc.Gamma(2.0), 4000, mesh=mesh)
    assert_fits(x, st.gamma(2).cdf)
    assert_estimate(estimate, 1.329340)


@pytest.mark.parametrize(
    "job",
    [
        lambda key, sampler, n: jaxmc.sharded(sampler).sample_with_info(key, n),
        lambda key, sampler, n: jaxmc.expectation(key, jnp.cos, sampler, n, mesh=grid()),
    ],
)
def test_communication_does_not_grow_and_stays_out_of_the_loops(job, key):
    def collectives(n):
        text = (
            jax.jit(job, static_argnums=2).lower(key, normal_by_rejection(), n).compile().as_text()
        )
        inner, entry = text.split("\nENTRY ")
        assert not COLLECTIVE.findall(inner)
        return sorted(COLLECTIVE.findall(entry))

    assert collectives(2**12) == collectives(2**24) != []


def test_a_failure_on_one_device_is_reported(key):
    x = np.asarray(jaxmc.sharded(jaxmc.Normal()).sample(key, 400))
    spoilt = jaxmc.transform(jaxmc.Normal(), lambda z: jnp.where(z == x[-1], jnp.nan, z))
    with fails_with("NAN_DENSITY"):
        jaxmc.sharded(spoilt).sample(key, 400)
    with fails_with("NAN_DENSITY"):
        jaxmc.expectation(key, lambda z: jnp.log(4 - z), jaxmc.Normal(), 10**6, mesh=grid())


def test_expectation_on_a_mesh_with_its_tolerance_and_gradient(key):
    run = lambda m, **options: jaxmc.expectation(
        key, lambda x: x, normal_by_rejection(m), 100_003, mesh=grid(), **options
    )
    estimate = run(0.3)
    assert_estimate(estimate, 0.3)
    assert estimate.ess == 100_003
    np.testing.assert_allclose(estimate.stderr, 100_003**-0.5, rtol=0.02)
    assert 0.005 < run(0.3, atol=0.01).stderr <= 0.01
    assert abs(jax.grad(lambda m: run(m).value)(0.3) - 1) < 5 * np.sqrt(2 / 100_003)


@pytest.mark.parametrize("build", [jaxmc.inversion, jaxmc.ars])
def test_gradients_inside_a_users_shard_map_stay_on_their_device(build, key):
    def draw(scale):
        logdensity = lambda x: -jax.nn.softplus(x / scale[0]) - jax.nn.softplus(-x / scale[0])
        return build(logdensity).sample(key, 1)

    mesh, split, scales = (
        Mesh(np.array(jax.devices()), ("d",)),
        PartitionSpec("d"),
        jnp.arange(1.0, 5),
    )
    run = jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split)
    slopes, x = jax.jit(jax.grad(lambda s: (run(s).sum(), run(s)), has_aux=True))(scales)
    np.testing.assert_allclose(slopes, x / scales, rtol=1e-3)


def minus_square_by_scan(x):
    return lax.scan(lambda total, share: (total - share * x**2, None), 0.0, jnp.ones(2) / 2)[0]


def minus_square_by_while(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] - x**2 / 2), (0, 0.0))[1]


def minus_square_by_cond(x):
    return lax.cond(x > 0, lambda: -(x**2), lambda: x * jnp.abs(x))


@pytest.mark.slow
@pytest.mark.parametrize("build", [jaxmc.inversion, jaxmc.ars])
@pytest.mark.parametrize("fn", [minus_square_by_scan, minus_square_by_while, minus_square_by_cond])
def test_loops_and_branches_inside_a_users_shard_map(build, fn, key):
    def draw(scale):
        return build(lambda x: fn(x) / (2 * scale[0] ** 2)).sample(key, (1, 2000))

    mesh, split = Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d")
    run = jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split)
    scales = jnp.arange(1.0, 5)
    slopes, x = jax.jit(jax.grad(lambda s: (jnp.abs(run(s)).sum(), run(s)), has_aux=True))(scales)
    for draws, scale in zip(np.asarray(x), np.asarray(scales), strict=True):
        assert_fits(draws, st.norm(0, scale).cdf)
    np.testing.assert_allclose(slopes, np.abs(x).sum(1) / scales, rtol=1e-3)


def test_estimators_and_chains_inside_a_users_shard_map(key):
    def estimate(keys, m):
        key, sampler = keys[0], jaxmc.Normal(m[0])
        results = [
            jaxmc.expectation(key, jnp.positive, sampler, 1000),
            jaxmc.systematic(key, jnp.positive, sampler, 1000),
            jaxmc.importance(key, targets.normal(m[0]), jaxmc.Cauchy(), 1000).expectation(
                jnp.positive
            ),
            jaxmc.run_chains(key, jaxmc.metropolis(targets.normal(m[0])), 0.0, 500).expectation(
                jnp.positive
            ),
        ]
        return jnp.array([[(result.value - m[0]) / result.stderr for result in results]])

    mesh, split = Mesh(np.array(jax.devices()), ("d",)), PartitionSpec("d")
    run = jax.jit(jax.shard_map(estimate, mesh=mesh, in_specs=split, out_specs=split))
    assert np.abs(run(jax.random.split(key, 4), jnp.arange(4.0))).max() < 5


WORKER = """
import functools
import sys
import jax
from jaxlib import _jax
# Left alone, Gloo listens on whatever address the machine's name has.
gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
_jax.make_gloo_tcp_collectives = gloo
address, number = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
import jax.numpy as jnp
import numpy as np
import jaxmc

key, sampler = jax.random.key(0), jaxmc.ars(lambda x: -(x**2) / 2)
x = jaxmc.sharded(sampler).sample(key, 10_000)
estimate = jaxmc.expectation(key, jnp.square, sampler, 10_000, mesh=jax.make_mesh((2,), ("d",)))
spoilt = jaxmc.transform(jaxmc.Normal(), lambda z: jnp.log(1 - z))
status = jaxmc.sharded(spoilt).sample_with_info(key, 100)[1].status
own = x.addressable_shards[0].data
np.savez(sys.argv[3], x=own, value=estimate.value, stderr=estimate.stderr, status=status)
"""


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    files = [tmp_path / f"{number}.npz" for number in range(2)]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(number), str(file)])
        for number, file in enumerate(files)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = map(np.load, files)
    assert first["x"].shape == (5000,) and first["value"] == second["value"]
    assert_fits([first["x"], second["x"]], st.norm.cdf)
    assert_independent(first["x"], second["x"])
    assert abs(first["value"] - 1) < 5 * first["stderr"]
    assert first["status"] == second["status"] == jaxmc.Status.NAN_DENSITY
