"""Particle filters built on `resample_particles`, against exact filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.nn import logsumexp
from jax.random import split

import jaxmc
from tests.checks import assert_mean, fails_with

NUM_PARTICLES = 4000


def log_likelihood(key, move, log_weight, observed, start):
    """`move(key, x)` returns the new particles, and what to add to their log-weights."""

    def step(state, inputs):
        (x, log_weights), (key, y) = state, inputs
        first, second = split(key)
        x, extra = move(first, x)
        log_weights += extra + log_weight(x, y)
        return jaxmc.resample_particles(second, x, log_weights), logsumexp(log_weights) - jnp.log(
            len(x)
        )

    inputs = split(key, len(observed)), jnp.asarray(observed, float)
    return jax.lax.scan(step, (start, jnp.zeros(len(start))), inputs)[1].sum()


def slope_of(exact, at):
    return (exact(at + 1e-6) - exact(at - 1e-6)) / 2e-6


def assert_near(fn, at, expected, num_keys=100):
    """The bias, of order 1 / particles, is allowed 1%."""
    slope = jax.jit(jax.grad(fn, 1))
    slopes = [slope(key, at) for key in split(jax.random.key(0), num_keys)]
    assert_mean(slopes, expected, 0.002 * abs(expected))
    assert np.std(slopes) / num_keys**0.5 < 0.02 * abs(expected)


def test_continuous_moves_agree_with_the_kalman_filter():
    rng, state, observed = np.random.default_rng(0), 0.0, []
    for _ in range(30):
        state = 0.9 * state + rng.normal()
        observed.append(state + rng.normal())

    def kalman(a):
        mean = variance = total = 0.0
        for y in observed:
            mean, variance = a * mean, a * a * variance + 1
            total += st.norm.logpdf(y, mean, np.sqrt(variance + 1))
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        return total

    def estimate(key, a):
        move = lambda key, x: (jaxmc.Normal(a * x).sample(key), 0)
        weigh = lambda x, y: jaxmc.Normal(x).log_prob(y)
        return log_likelihood(key, move, weigh, observed, jnp.zeros(NUM_PARTICLES))

    assert_near(estimate, 0.6, slope_of(kalman, 0.6))


@pytest.mark.parametrize("way", ["log-weights", "simulator"])
def test_discrete_moves_agree_with_the_forward_algorithm(way):
    observed = [0.1, -0.3, 0.2, 0.0, 2.2, 1.7]

    def forward(p):
        mass = np.array([1.0, 0.0])
        for y in observed:
            mass = mass @ [[1 - p, p], [p, 1 - p]] * st.norm.pdf(y, [0, 2])
        return np.log(mass.sum())

    def one_filter(key, p, size):
        def move(key, x):
            law = jaxmc.Bernoulli(jnp.where(x == 1, 1 - p, p))
            if way == "simulator":
                return law.sample(key), 0
            x = jax.lax.stop_gradient(law).sample(key)
            return x, law.log_prob(x) - jax.lax.stop_gradient(law.log_prob(x))

        weigh = lambda x, y: jaxmc.Normal(2.0 * x).log_prob(y)
        return log_likelihood(key, move, weigh, observed, jnp.zeros(size, jnp.int32))

    def estimate(key, p):
        if way == "log-weights":
            return one_filter(key, p, NUM_PARTICLES)
        run = jaxmc.simulator(lambda key: one_filter(key, p, 16))
        return jnp.log(jaxmc.expectation(key, jnp.exp, run, 1000).value)

    assert_near(estimate, 0.5, slope_of(forward, 0.5))


@pytest.mark.parametrize("method", ["systematic", "multinomial", "stratified", "residual"])
def test_it_picks_what_resample_picks(method, key, dtype):
    log_weights = jnp.array([0.0, -jnp.inf, 1.0, 2.0, -1.0])
    particles = {"x": jnp.arange(10.0).reshape(5, 2), "n": jnp.arange(5)}
    chosen, carried = jaxmc.resample_particles(key, particles, log_weights, method=method)
    index = jaxmc.resample(key, log_weights, 5, method=method)
    assert np.array_equal(chosen["n"], index) and np.array_equal(chosen["x"], particles["x"][index])
    assert carried.dtype == dtype and not carried.any()


def test_bad_input(key):
    with fails_with("NO_MASS"):
        jaxmc.resample_particles(key, jnp.zeros(3), jnp.full(3, -jnp.inf))
    with pytest.raises(ValueError, match="first axis of 3"):
        jaxmc.resample_particles(key, jnp.zeros((2, 3)), jnp.zeros(3))
    assert np.isnan(
        jax.jit(jaxmc.resample_particles)(key, jnp.zeros(3), jnp.full(3, jnp.nan))
    ).all()


def test_the_refusal_of_resample_points_here(key):
    with pytest.raises(TypeError, match="resample_particles"):
        jax.grad(lambda w: jnp.arange(3.0)[jaxmc.resample(key, w, 3)].sum())(jnp.zeros(3))
