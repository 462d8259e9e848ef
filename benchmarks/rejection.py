"""Rejection and the named distributions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxmc
from benchmarks.harness import N, draws, draws_from, fastest_generator

BOUND = 4.364551


def wiggle(x, xp=jnp):
    return xp.sin(6 * x) ** 2 + 3 * xp.cos(x) ** 2 * xp.sin(4 * x) ** 2 + 1


def trigonometric(x):
    return -(x**2) / 2 + jnp.log(wiggle(x))


@partial(jax.jit, static_argnames="shape")
def per_draw_loops(key, shape=(N,)):
    def propose(state):
        key, first, second = jax.random.split(state[0], 3)
        x = jax.random.normal(first)
        return key, x, jax.random.uniform(second) * BOUND <= wiggle(x)

    def draw(key):
        return jax.lax.while_loop(lambda state: ~state[2], propose, (key, 0.0, False))[1]

    return jax.vmap(draw)(jax.random.split(key, shape))


def numpy_rejection(rng, dtype):
    """In blocks that fit the cache, with the normal factor cancelled by hand."""
    out, filled = np.empty(N + 2**15, dtype), 0
    while filled < N:
        x = rng.standard_normal(2**15, dtype)
        x = x[rng.random(x.size, dtype) * dtype(BOUND) <= wiggle(x, np)]
        out[filled : filled + x.size] = x
        filled += x.size
    return out[:N]


def rows(dtype):
    key, rng = jax.random.key(0), fastest_generator()
    sampler = jaxmc.rejection(trigonometric, jaxmc.Normal())
    yield draws_from(
        "trigonometric target",
        sampler,
        {
            "vmap of while_loop": lambda: per_draw_loops(key),
            "NumPy rejection": lambda: numpy_rejection(rng, dtype),
        },
    )

    a, b = rng.uniform(0.2, 8, (2, N)).astype(dtype)
    a_, b_ = jnp.asarray(a), jnp.asarray(b)
    peers = {
        "jax.random.gamma": lambda: jax.random.gamma(key, a_),
        "NumPy Generator": lambda: rng.standard_gamma(a, dtype=dtype),
    }
    yield draws("Gamma, a shape per draw", jaxmc.Gamma, (a_,), (), peers)
    yield draws(
        "Beta, shapes per draw",
        jaxmc.Beta,
        (a_, b_),
        (),
        {
            "jax.random.beta": lambda: jax.random.beta(key, a_, b_),
            "NumPy Generator": lambda: rng.beta(a, b),
        },
    )

    means = rng.normal(0, 3, N).astype(dtype)
    means_ = jnp.asarray(means)
    yield draws(
        "TruncatedNormal, a mean per draw",
        lambda means: jaxmc.TruncatedNormal(means, 1, 0),
        (means_,),
        (),
        {
            "scipy.stats.truncnorm": lambda: scipy.stats.truncnorm.rvs(
                -means, np.inf, means, random_state=rng
            )
        },
    )
