"""One draw from each of many densities, by `family`."""

import jax
import jax.numpy as jnp

import jaxmc
from benchmarks.harness import N, Row, draws, fastest_generator, time_and_memory
from benchmarks.line import NUM_TARGETS, SUPPORT, log_gamma, one_from_each

BUILD = "jaxmc.family(lambda x, a: (a - 1) * jnp.log(x) - x, (0, None), parameters=[(0.1, 1000)])"


def rows(dtype):
    key, rng = jax.random.key(0), fastest_generator()
    gamma = jaxmc.family(lambda x, a: log_gamma(a)(x), SUPPORT, parameters=[(0.1, 1000)])
    a = rng.uniform(0.2, 8, N).astype(dtype)
    peers = {"NumPy Generator": lambda: rng.standard_gamma(a, dtype=dtype)}
    yield draws(
        "family, a gamma shape per draw", lambda f, a: f(a), (gamma, jnp.asarray(a)), (), peers
    )

    shapes = jnp.asarray(rng.uniform(1.5, 10, 10 * NUM_TARGETS), dtype)
    ours = jax.jit(lambda key, shapes: gamma(shapes).sample(key))
    peers = {"vmapped ars": lambda: one_from_each(key, shapes)}
    yield Row("family, log-concave shapes", lambda: ours(key, shapes), peers, shapes.size)


def tables():
    first, again, _ = time_and_memory(BUILD)
    print(f"\nBuilding that family takes {first:.1f} s, and {again:.1f} s once it is compiled.")
