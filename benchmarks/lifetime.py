"""Memory over 500 builds on data of changing length: `python -m benchmarks lifetime`.

Each length compiles anew, so this takes about twenty minutes. It needs Linux.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.harness import megabytes

NUM_BUILDS, REPORTED = 500, 50


def build_and_draw(data):
    sampler = jaxmc.inversion(lambda m: -jnp.sum(jnp.logaddexp(data - m, m - data)))
    return sampler.sample(jax.random.key(0), 100)


def tables():
    print("| builds | most MB | most memory mappings |\n|---|---|---|")
    rng, usage = np.random.default_rng(0), []
    for build in range(1, NUM_BUILDS + 1):
        build_and_draw(jnp.asarray(rng.normal(size=20 + build)))
        usage.append((megabytes("VmRSS"), Path("/proc/self/maps").read_text().count("\n")))
        if build % REPORTED == 0:
            memory, mappings = np.max(usage[-REPORTED:], axis=0)
            print(
                f"| {build - REPORTED + 1} to {build} | {memory:.0f} | {mappings:.0f} |", flush=True
            )
