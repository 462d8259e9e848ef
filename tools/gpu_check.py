"""Compiles samplers and estimators for an H100, on a machine that need not have one.

`make gpu-check` prints, for 2^20 draws, the kernels, the loops whose length XLA does not know, and
the branches. At each pass of such a loop, and at each branch, the host waits for the device.
Nothing is run, so there are no timings. Name some rows, as in `ROWS="ars Gamma"`, to compile fewer.
"""

import functools
import re
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxmc
from benchmarks.device import epidemic, our_binomial
from tests.conformance.catalogue import CASES

NUM_DRAWS = 2**20
# From NVIDIA's data sheet for the 80 GB SXM card.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
}


class Cost(NamedTuple):
    kernels: float
    loops: float
    branches: float


ANY = float("inf")
LIMIT, DIRECT = Cost(25, 1, 0), Cost(25, 0, 0)
LIMITS = dict.fromkeys(CASES, LIMIT)
LIMITS |= dict.fromkeys(
    "inversion alias guide_table discrete histogram tabulated family".split(), DIRECT
)
# These go over the common limits. Their own are what they take, so that they get no worse.
OVER = {
    "Custom": Cost(25, 2, 0),  # the loops of jax.random.poisson
    "rejection_fitted": Cost(38, 2, 0),  # a gamma loop inside its Student t proposal
    "monahan": Cost(42, 2, 0),  # a series of unknown length for each proposal
    "NegativeBinomial": Cost(25, 2, 0),  # a gamma loop, then a Poisson loop
    "Multinomial": Cost(29, 1, 0),  # a binomial loop inside a scan over the cells
    "TruncatedMultivariateNormal": Cost(36, 1, 0),  # a scan over the coordinates, and a QR
}
LIMITS["run_chains, metropolis"] = Cost(ANY, 0, 0)


def h100():
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")


def compiled_text(fn, *args):
    there = jax.sharding.SingleDeviceSharding(h100().devices[0])
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), args)
    return jax.jit(fn).lower(*types).compile().as_text()


def cost_of(text):
    loops = re.findall(r"\swhile\(.*", text)
    unknown = sum("known_trip_count" not in loop for loop in loops)
    return Cost(len(re.findall(r"\sfusion\(", text)), unknown, text.count(" conditional("))


def bowl(x):
    return -jnp.sum(jnp.cosh(x))


def chains(kernel, start):
    return lambda key, _: jaxmc.run_chains(key, kernel, start, 1000, num_chains=1024).samples


ESTIMATORS = {
    "expectation": lambda key, s: jaxmc.expectation(key, jnp.cos, s, NUM_DRAWS),
    "expectation, sobol": lambda key, s: jaxmc.expectation(
        key, jnp.cos, s, NUM_DRAWS, method="sobol"
    ),
    "sobol": lambda key, _: jaxmc.sobol(key, NUM_DRAWS, 4),
    "importance": lambda key, s: jaxmc.importance(key, bowl, s, NUM_DRAWS),
    "sir": lambda key, s: jaxmc.sir(key, bowl, s, NUM_DRAWS // 20),
    "systematic": lambda key, s: jaxmc.systematic(key, jnp.cos, s, NUM_DRAWS),
    "stratified": lambda key, s: jaxmc.stratified(
        key, jnp.cos, jaxmc.quantile_strata(s, 1024), NUM_DRAWS
    ),
    "integrate": lambda key, _: jaxmc.integrate(key, bowl, jnp.zeros(4), jnp.ones(4), NUM_DRAWS),
    "tail_probability": lambda key, s: jaxmc.tail_probability(key, jnp.sum, s, 5, NUM_DRAWS),
    "run_chains, metropolis": chains(jaxmc.metropolis(bowl), jnp.zeros(4)),
    "run_chains, gibbs": chains(jaxmc.gibbs(lambda p: bowl(p["x"])), {"x": jnp.zeros(4)}),
}


def epidemics(key, _):
    return jax.vmap(functools.partial(epidemic, our_binomial, 60))(jax.random.split(key, 16384))


def in_small_batches(key, _):
    laws = jaxmc.Beta(2, 3), jaxmc.NegativeBinomial(3, 0.1), jaxmc.StudentT(3), jaxmc.VonMises()
    return [law.sample(key, 4096) for law in laws]


WITHOUT_WAITS = {"epidemic": epidemics, "small_batches": in_small_batches}
ESTIMATORS |= WITHOUT_WAITS
LIMITS |= dict.fromkeys(WITHOUT_WAITS, Cost(ANY, 0, 0))


def program(name):
    """The function to compile and its arguments. A sampler is built beforehand, on the host."""
    if name in ESTIMATORS:
        return ESTIMATORS[name], jax.random.key(0), jaxmc.Normal()
    sampler = jax.tree.map(jnp.asarray, CASES[name].build(2.5))
    return lambda key, sampler: sampler.sample(key, NUM_DRAWS), jax.random.key(0), sampler


def is_within(cost, limit):
    return all(found <= most for found, most in zip(cost, limit, strict=True))


def main(words):
    # `sharded` holds a mesh of this host's devices, and compiles what its part does.
    known = [name for name in [*CASES, *ESTIMATORS] if name != "sharded"]
    names = [name for name in known if not words or name.partition(",")[0] in words]
    if not names:
        sys.exit(f"No row is called {words}. Choose from {known}.")
    print(
        "| program | kernels | loops of unknown length | branches | limits |\n" + "|---" * 5 + "|"
    )
    failures = []
    for name in names:
        cost, limit = cost_of(compiled_text(*program(name))), LIMITS.get(name)
        verdict = "" if limit is None else "met" if is_within(cost, limit) else "EXCEEDED"
        if verdict == "EXCEEDED" and is_within(cost, OVER.get(name, limit)):
            verdict = "over, as known"
        failures += [name] * (verdict == "EXCEEDED")
        print("|", " | ".join(map(str, (name, *cost, verdict))), "|", flush=True)
    if failures:
        sys.exit(f"Over their limits: {', '.join(failures)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
