"""Gradients of simulators, in a form that the tests can check."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from tests.checks import assert_mean


def identity(x):
    return x


def mean_of(model, loss=identity, num_runs=1000, **options):
    """The estimate as a function of a key and the parameters of `model(params, key)`."""

    def mean(key, params):
        run = jaxmc.simulator(lambda key: model(params, key))
        return jaxmc.expectation(key, loss, run, num_runs, **options).value

    return mean


def repeated(fn, params, num_repeats=100):
    """`fn(key, params)` for many keys."""
    compiled = jax.jit(fn)
    keys = jax.random.split(jax.random.key(0), num_repeats)
    return np.array([compiled(key, params) for key in keys], float)


def gradients(model, params, loss=identity, num_runs=1000, num_repeats=100, **options):
    return repeated(jax.grad(mean_of(model, loss, num_runs, **options), 1), params, num_repeats)


def assert_right(slopes, expected):
    """The slopes are unbiased, and precise enough for that to mean something."""
    size = np.abs(expected).max()
    assert_mean(slopes, expected, 1e-5 * size)
    assert np.all(slopes.std(0) / np.sqrt(len(slopes)) < 0.03 * size)


def steps(step, start, key, length, **options):
    """`scan` with a key for each step."""
    return jax.lax.scan(step, start, jax.random.split(key, length), **options)


def coin(p, key, shape=()):
    return jaxmc.Bernoulli(p).sample(key, shape)


def normal(loc, key, shape=()):
    return jaxmc.Normal(loc, 1.0).sample(key, shape)


def as_float(x):
    return jnp.asarray(x, float)
