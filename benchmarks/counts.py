"""Counts, tables and angles."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxmc
from benchmarks.harness import N, draws, draws_from, fastest_generator

NUM_ROWS = 2**14


def rows(dtype):
    key, rng = jax.random.key(0), fastest_generator()
    rate, p = (10 ** rng.uniform(-1, 3, N)).astype(dtype), rng.uniform(0, 1, N).astype(dtype)
    n = rng.integers(1, 1000, N)
    rate_, n_, p_ = map(jnp.asarray, (rate, n, p))
    yield draws(
        "Poisson, a rate per draw",
        jaxmc.Poisson,
        (rate_,),
        (),
        {"NumPy": lambda: rng.poisson(rate)},
    )
    yield draws(
        "Binomial, n and p per draw",
        jaxmc.Binomial,
        (n_, p_),
        (),
        {"NumPy": lambda: rng.binomial(n, p)},
    )

    yield draws_from("Poisson, one rate", jaxmc.Poisson(30), {"NumPy": lambda: rng.poisson(30, N)})
    peer = {"NumPy": lambda: rng.binomial(100, 0.3, N)}
    yield draws_from("Binomial, one n and p", jaxmc.Binomial(100, 0.3), peer)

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
