"""Counts, tables and angles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxmc
from benchmarks import device
from benchmarks.harness import N, draws, draws_from, fastest_generator, medians

NUM_ROWS = 2**14


def rows(dtype):
    key, rng = jax.random.key(0), fastest_generator()
    n, p = rng.integers(1, 1000, N), rng.uniform(0, 1, N).astype(dtype)
    n_, p_ = jnp.asarray(n), jnp.asarray(p)
    yield draws(
        "Binomial, n and p per draw",
        jaxmc.Binomial,
        (n_, p_),
        (),
        {"NumPy": lambda: rng.binomial(n, p)},
    )

    table = np.histogram(rng.normal(size=10**6), 1000)
    peer = scipy.stats.rv_histogram(table, density=False)
    yield draws_from(
        "histogram, 1000 bins",
        jaxmc.histogram(*table),
        {"rv_histogram": lambda: peer.rvs(size=N, random_state=rng)},
    )

    logits = jnp.asarray(rng.normal(size=(NUM_ROWS, 256)), dtype)
    gumbel = jax.jit(jax.random.categorical)
    yield draws(
        "one category from each row of 256",
        lambda logits: jaxmc.categorical(logits=logits),
        (logits,),
        (),
        {"jax.random.categorical": lambda: gumbel(key, logits)},
    )._replace(size=NUM_ROWS)

    yield draws_from("VonMises", jaxmc.VonMises(0, 2), {"NumPy": lambda: rng.vonmises(0, 2, N)})


def epidemics_in_numpy(rng, days, num_runs):
    susceptible = np.full(num_runs, device.POPULATION - device.FIRST_CASES)
    infected = np.full(num_runs, device.FIRST_CASES)
    for _ in range(days):
        cases = rng.binomial(
            susceptible, -np.expm1(-device.CONTACTS / device.POPULATION * infected)
        )
        susceptible -= cases
        infected += cases - rng.binomial(infected, device.RECOVERY)


def no_draw(key, n, p):
    """The mean, and a bit of the key, so that the model still has to split its keys."""
    return (n * p).astype(n.dtype) + (jax.random.key_data(key).sum() & 1).astype(n.dtype)


def tables():
    print("\n| epidemic, runs | NumPy | `jax.random` | NumPy over the floor | first calls, s |")
    print("|---" * 5 + "|")
    days = device.Sizes().days
    for num_runs in device.Sizes().runs:
        keys = jax.random.split(jax.random.key(0), num_runs)
        floor = partial(jax.jit(jax.vmap(partial(device.epidemic, no_draw, days))), keys)
        in_numpy = partial(epidemics_in_numpy, fastest_generator(), days, num_runs)
        calls = device.epidemics(days, num_runs)
        first, (least, ours, theirs, numpy) = medians(
            floor, calls["jaxmc"], calls["jax.random"], in_numpy
        )
        ratios = f"{numpy / ours:.2f} | {theirs / ours:.1f} | {numpy / least:.1f}"
        print(f"| {num_runs} | {ratios} | {first[1]:.1f}, {first[2]:.1f} |")
