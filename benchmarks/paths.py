"""What each second code path gains over the general one, which does the same work without it.

A path is switched off by a patch while the program is traced. One that gains less than half does
not earn its lines.
"""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import race
from benchmarks.harness import N, Row
from benchmarks.line import NUM_TARGETS, SUPPORT, log_gamma
from benchmarks.rejection import trigonometric

NEVER = 2**40


def switched_off(work, fn, inputs, patches, size=N):
    """The row for `fn(key, inputs)`, whose peer is the same call under the patches."""
    key = jax.random.key(0)

    def program(patches):
        jax.clear_caches()
        with contextlib.ExitStack() as stack:
            for name, value in patches.items():
                stack.enter_context(mock.patch(f"jaxmc._src.{name}", value))
            return jax.jit(lambda key, inputs: fn(key, inputs)).lower(key, inputs).compile()

    programs = {}

    def run(name, patches):
        if name not in programs:
            programs[name] = program(patches)
        return programs[name](key, inputs)

    return Row(work, lambda: run("ours", {}), {"without": lambda: run("peer", patches)}, size)


def many(key, sampler):
    return sampler.sample(key, N)


def one_each(key, sampler):
    return sampler.sample(key)


def table_rows(rng):
    weights, one_pass = rng.exponential(size=1000), {"core.first_word.MANY_DRAWS": NEVER}
    yield switched_off("alias, first word", many, jaxmc.categorical(weights), one_pass)
    guided = jaxmc.categorical(weights, method="inversion")
    yield switched_off("guide table, first word", many, guided, one_pass)
    inversion = jaxmc.inversion(log_gamma(2.5), SUPPORT)
    yield switched_off("inversion, cells", many, inversion, one_pass)
    histogram = jaxmc.histogram(*np.histogram(rng.normal(size=10**6), 1000))
    yield switched_off("histogram, alias", many, histogram, {"tables.histogram.MANY_DRAWS": NEVER})
    yield switched_off(
        "alias build, one sweep",
        lambda _, weights: jaxmc.categorical(weights),
        jnp.asarray(rng.exponential(size=10**6)),
        {"backend.vectors.LONG": NEVER, "numerics.fixed_point.LONG": NEVER},
        10**6,
    )


def rejection_rows(rng):
    gamma = jaxmc.Gamma(rng.uniform(0.2, 8, N))
    yield switched_off("Gamma, repair", one_each, gamma, {"core.bounded.FEWEST_REPAIRED": NEVER})
    yield switched_off("Gamma, stages", one_each, gamma, {"backend.fusion._WORTH_STORING": NEVER})
    yield switched_off(
        "Poisson, repair",
        one_each,
        jaxmc.Poisson(10 ** rng.uniform(-1, 3, N)),
        {"core.bounded.FEWEST_REPAIRED": NEVER},
    )
    yield switched_off(
        "Poisson, table",
        lambda key, law: law.sample(key, N),
        jaxmc.Poisson(4),
        {"distributions.count_draws.MANY_DRAWS": NEVER},
    )
    yield switched_off(
        "TruncatedNormal, blocks",
        one_each,
        jaxmc.TruncatedNormal(rng.normal(0, 3, N), 1, 0),
        {"distributions.truncated_normal.MANY_DRAWS": NEVER},
    )
    yield switched_off(
        "rejection, vector kernels",
        many,
        jaxmc.rejection(trigonometric, jaxmc.Normal()),
        {"backend.elementary._KERNELS": {}},
    )
    ars = jaxmc.ars(log_gamma(2.5), SUPPORT)
    yield switched_off("ars, flat hats", many, ars, {"samplers.ars.ars._STREAMED_DRAWS": NEVER})


def lane_rows(rng):
    def lanes(key, sampler):
        return jax.vmap(sampler.sample)(jax.random.split(key, NUM_TARGETS))

    sampler, together = (
        jaxmc.rejection(trigonometric, jaxmc.Normal()),
        {"core.stragglers._WIDE": NEVER},
    )
    yield switched_off("vmapped rejection, stragglers", lanes, sampler, together, NUM_TARGETS)

    def regression(key, data):
        def logdensity(p):
            log_rate = p["a"] + p["b"] * data[0]
            return jnp.sum(data[1] * log_rate - jnp.exp(log_rate))

        start = {"a": 0.0, "b": 0.0}
        return jaxmc.run_chains(key, jaxmc.gibbs(logdensity), start, 300, num_chains=64).samples

    data = jnp.asarray(np.stack([rng.normal(size=100), rng.poisson(2, 100)]))
    plain_sum = {"tracing.evaluation.vector_sum": jnp.sum}
    yield switched_off("gibbs, sums as products", regression, data, plain_sum, 64 * 300)

    def walk(key, scale):
        kernel = jaxmc.metropolis(lambda x: -jnp.sum(x**2) / 2, scale=scale)
        return jaxmc.run_chains(key, kernel, jnp.zeros(5), 5000, num_chains=64).samples

    across = {"mcmc.metropolis.short_vector": lambda fn, x, size: fn(x, jnp.arange(size))}
    yield switched_off("metropolis, short vectors", walk, jnp.ones(5), across, 64 * 5000)


def estimator_rows():
    def bump(x):
        return jnp.exp(-jnp.sum((x - 0.4) ** 2))

    def sobol(key, cube):
        return jaxmc.expectation(key, bump, cube, N, method="sobol").value

    cube = jaxmc.Uniform(jnp.zeros(6), 1)
    yield switched_off("Sobol', unrolling", sobol, cube, {"tracing.unrolling._MOST_STEPS": -1})


def rows(dtype):
    rng = np.random.default_rng(0)
    yield from table_rows(rng)
    yield from rejection_rows(rng)
    yield from lane_rows(rng)
    yield from estimator_rows()


def tables():
    print("\n| first call | with a rehearsal, s | gain |\n|---|---|---|")
    for name in ("a linear regression, 500 rows", "12 binomial groups"):
        (first, *_), (without, *_) = race.measure(name, race.ours, race.unrehearsed)
        print(f"| {name} | {first:.1f} | {without / first:.2f} |", flush=True)
