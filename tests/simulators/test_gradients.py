"""Gradients of simulators against the exact derivatives of their means."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from jax import lax
from jax.random import fold_in, split
from jax.sharding import PartitionSpec as P

import jaxmc
from tests.checks import assert_mean
from tests.simulators.common import (
    as_float,
    assert_right,
    coin,
    gradients,
    mean_of,
    normal,
    repeated,
    steps,
)


def thinned(rate, key):
    first, second = split(key)
    return jaxmc.Binomial(jaxmc.Poisson(rate).sample(first), 0.3).sample(second) ** 2


def extinction(m, key):
    return steps(lambda n, key: (jaxmc.Poisson(m * n).sample(key), None), 1, key, 10)[0] == 0


def extinction_slope(m):
    q = slope = 0.0
    for _ in range(10):
        q, slope = math.exp(m * (q - 1)), math.exp(m * (q - 1)) * (q - 1 + m * slope)
    return slope


def arrivals(rate, key):
    return (jaxmc.Exponential(rate).sample(key, 40).cumsum() < 4).sum()


def walk_past_five(d, key):
    return steps(lambda x, key: (normal(x + d, key), None), as_float(0), key, 20)[0] > 5


def branch(p, key):
    first, second = split(key)
    return lax.cond(
        coin(p, first) == 1,
        lambda: as_float(jaxmc.Poisson(p).sample(second)),
        lambda: normal(p**2, second),
    )


def counts_of_an_inversion(s, key):
    first, second = split(key)
    x = jaxmc.inversion(lambda x: -((x / s) ** 4)).sample(first)
    return jaxmc.Poisson(x**2).sample(second)


def noisy_count(rate, key):
    first, second = split(key)
    return normal(jaxmc.Poisson(rate).sample(first), second) ** 2


def agents(p, key):
    def agent(key):
        first, second = split(key)
        return lax.cond(coin(0.5, first), coin, lambda p, key: 2 * coin(p, key), p, second)

    return jax.vmap(agent)(split(key, 4)).sum()


def agents_with_loops(p, key):
    def heads(key):
        return steps(lambda n, key: (n + coin(p, key), None), 0, key, 3)[0]

    def agent(key):
        first, second = split(key)
        return lax.switch(coin(p, first), [heads, lambda key: 2 * heads(key)], second)

    return jax.vmap(jax.vmap(agent))(split(key, (2, 3))).sum()


def chance_from_a_path(m, key):
    first, second = split(key)
    return coin(jax.scipy.special.ndtr(2 * normal(m, first)), second)


def in_jit_and_fori_loop(p, key):
    flip = jax.jit(coin)
    before = flip(0.5, key)  # so that the trace is reused
    return lax.fori_loop(0, 5, lambda i, n: n + flip(p, fold_in(key, i)), before) ** 2


def in_a_checkpoint(p, key):
    step = jax.checkpoint(lambda n, key: (n + coin(p, key), n))
    return steps(step, 0, key, 4, reverse=True)[1] @ jnp.arange(4)


def nested_loops(p, key):
    def week(total, key):
        return total, steps(lambda _, key: (None, coin(p, key, 2)), None, key, 3)[1].sum() ** 2

    return steps(week, 0, key, 2)[1].sum()


def markov_chain(p, key):
    table = jnp.array([[1 - p, p], [0.5, 0.5]])
    step = lambda state, key: (jaxmc.categorical(table[state]).sample(key), None)
    return jnp.array([1.0, 5.0])[steps(step, jnp.int32(0), key, 2)[0]]


def largest(m, key):
    return jnp.argmax(normal(jnp.array([0, m]), key))


def moving_end(high, key):
    first, second = split(key)
    return coin(jaxmc.Uniform(0, high).sample(first), second)


def end_from_a_draw(m, key):
    """The uniform is held, so what moves its end is held too."""
    first, second = split(key)
    low = normal(m, first)
    return jaxmc.Uniform(low, low + 1).sample(second) > 0.5


def foreign(t, key):
    first, second = split(key)
    rate = jaxmc.as_sampler(dist.Gamma(t, 1.0)).sample(first)
    return jaxmc.as_sampler(dist.Poisson(rate)).sample(second) ** 2


def foreign_angle(t, key):
    """NumPyro's mean of this law is not that of its draws."""
    first, second = split(key)
    angle = jaxmc.as_sampler(dist.VonMises(2.5, 1.0)).sample(second)
    return coin(t, first) * (1 + jnp.cos(angle - 2.5))


def mixed(t, key):
    return jaxmc.mixture([t, 1 - t], [jaxmc.Normal(t), jaxmc.Normal(3.0)]).sample(key)


def simulator_inside(p, key):
    inner = jaxmc.simulator(lambda key: p * coin(p, key))
    return inner.sample(key, 3).sum()


def custom_inside(m, key):
    return jaxmc.Custom(lambda key: normal(m, key)).sample(key) ** 2


def after_a_while_loop(p, key):
    def step(state):
        n, _, key = state
        key, own = split(key)
        return n + 1, coin(0.25, own), key

    first, second = split(key)
    return coin(p, first) * lax.while_loop(lambda state: state[1] == 0, step, (0, 0, second))[0]


def with_other_noise(p, key):
    first, second = split(key)
    return (p * jax.random.normal(first) + coin(p, second)) ** 2


def likelihood(rate, key):
    return jaxmc.Binomial(3, rate / 2).log_prob(coin(rate, key))


def likelihood_slope(rate):
    def mean(rate):
        return st.binom(3, rate / 2).logpmf([0, 1]) @ [1 - rate, rate]

    return (mean(rate + 1e-6) - mean(rate - 1e-6)) / 2e-6


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def histogram_of_draws(p, key):
    bins = jnp.zeros(2, int).at[coin(p, key, 5)].add(1)
    return bins.at[0].set(0) @ jnp.array([7, 2])


PEAK = st.norm.pdf(0)
CASES = {
    "thinned": (thinned, 5.0, 1.2),
    "extinction": (extinction, 1.2, extinction_slope(1.2)),
    "arrivals": (arrivals, 2.0, 4),
    "walk": (walk_past_five, 0.1, 20**0.5 * st.norm.pdf(3 / 20**0.5)),
    "branch": (branch, 0.6, 1.32),
    "inversion": (counts_of_an_inversion, 1.5, 3 * math.gamma(0.75) / math.gamma(0.25)),
    "noisy count": (noisy_count, 3.0, 7),
    "agents": (agents, 0.4, 6),
    "agents with loops": (agents_with_loops, 0.4, 18 * 1.8),
    "chance from a path": (chance_from_a_path, 0.0, 2 / 5**0.5 * PEAK),
    "jit and fori_loop": (in_jit_and_fori_loop, 0.3, 10 + 40 * 0.3),
    "checkpoint": (in_a_checkpoint, 0.3, 4),
    "nested loops": (nested_loops, 0.3, 2 * (6 + 60 * 0.3)),
    "categorical": (markov_chain, 0.2, 4 * (1.5 - 0.4)),
    "argmax": (largest, 0.0, PEAK / 2**0.5),
    "rounding": (lambda m, key: jnp.round(normal(m, key)), 0.3, 1),
    "moving end": (moving_end, 0.8, 0.5),
    "end from a draw": (end_from_a_draw, 0.0, 2 * st.norm.cdf(0.5) - 1),
    "NumPyro": (foreign, 2.0, 6),
    "NumPyro's angle": (foreign_angle, 0.4, 1.4463899),
    "mixture": (mixed, 0.3, 0.6 - 3),
    "simulator inside": (simulator_inside, 0.4, 2.4),
    "Custom inside": (custom_inside, 1.0, 2),
    "while_loop": (after_a_while_loop, 0.4, 4),
    "other noise": (with_other_noise, 0.4, 1.8),
    "log_prob": (likelihood, 0.4, likelihood_slope(0.4)),
    "custom_vjp": (lambda p, key: doubled(p) * coin(doubled(p), key), 0.2, 1.6),
    "scatter": (histogram_of_draws, 0.3, 10),
    "multinomial": (
        lambda p, key: jaxmc.Multinomial(4, jnp.array([p, 1 - p])).sample(key)[0] ** 2,
        0.3,
        4 + 24 * 0.3,
    ),
    "logits": (lambda t, key: jaxmc.Bernoulli(logits=t).sample(key), 0.0, 0.25),
    "infinite mean-field slope": (
        lambda p, key: jnp.abs(coin(p, key) - 0.5) ** 0.5 * p,
        0.5,
        0.5**0.5,
    ),
    "no mean": (lambda m, key: jaxmc.Cauchy(m).sample(key) > 0, 0.0, 1 / math.pi),
    "one key, no score": (lambda m, key: normal(m, key) * normal(2 * m, key), 1.0, 4),
}


@pytest.mark.optimized
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_unbiased(name, dtype, lenient_ranks):
    model, params, expected = CASES[name]
    assert_right(gradients(model, params), expected)


def pair(p, key):
    """Its mean is p + 2 p^2."""
    first, second = split(key)
    return coin(p, first) * (1 + normal(2 * p, second))


@pytest.mark.parametrize("num_runs", [2, 8, 33])
def test_a_few_runs_give_no_bias(num_runs):
    """A baseline or a coefficient that had seen its own run would."""
    slope = jax.grad(mean_of(lambda p, key: coin(p, key, 3).sum() ** 2, num_runs=num_runs), 1)
    slopes = jax.jit(jax.vmap(slope, (0, None)))(split(jax.random.key(0), 20_000), 0.2)
    assert_right(np.asarray(slopes), 3 + 12 * 0.2)


def test_any_pytree_of_parameters_in_the_simulator_or_the_loss():
    def mean(key, params):
        run = jaxmc.simulator(lambda key: {"bits": coin(params["p"], key)})
        loss = lambda out: params["cost"][0] * (out["bits"] @ jnp.array([1, 3]))
        return jaxmc.expectation(key, loss, run, 500).value

    def flat_gradient(key, params):
        return jnp.hstack(jax.tree.leaves(jax.grad(mean, 1)(key, params)))

    params = {"cost": (2.0,), "p": jnp.array([0.2, 0.6])}
    assert_right(repeated(flat_gradient, params), [2.0, 2.0, 6.0])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_jacobian_of_a_curve(jacobian):
    def curve(params, key):
        step = lambda n, key: (n + coin(params[0], key), params[1] * n**2)
        return steps(step, 0, key, 4)[1]

    n, p, scale = np.arange(4), 0.3, 2.0
    expected = [scale * (n + 2 * n * (n - 1) * p), n * p + n * (n - 1) * p**2]
    assert_right(
        repeated(jacobian(mean_of(curve), 1), jnp.array([p, scale])), np.transpose(expected)
    )


@pytest.mark.every_jax
def test_vmap_inside_or_outside_the_gradient(key):
    p, mean = jnp.array([0.2, 0.7]), mean_of(pair)
    outside = repeated(jax.vmap(jax.grad(mean, 1), (None, 0)), p)
    inside = repeated(jax.grad(lambda key, p: jax.vmap(mean, (None, 0))(key, p).sum(), 1), p)
    assert_right(outside, 1 + 4 * np.asarray(p))
    np.testing.assert_allclose(inside, outside, rtol=1e-3)


def looped(p, key):
    """Its mean is 3 (p + 2 p^2)."""

    def step(total, key):
        return total + lax.cond(total < 1e6, pair, lambda p, key: 0 * pair(p, key), p, key), None

    return steps(step, 0 * pair(p, key), fold_in(key, 1), 3)[0]


@pytest.mark.every_jax
@pytest.mark.parametrize("varying", ["keys", "parameters"])
def test_inside_shard_map(varying):
    mesh, mean = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,)), mean_of(pair)

    def over_keys(key, p):
        local = lambda keys, p: lax.pmean(mean(keys[0], p), "d")
        return jax.shard_map(local, mesh=mesh, in_specs=(P("d"), P()), out_specs=P())(
            split(key, 4), p
        )

    def over_parameters(key, p):
        local = lambda p: jax.grad(mean, 1)(key, p[0])[None]
        return jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d"))(p)

    p = 0.3 if varying == "keys" else jnp.linspace(0.2, 0.8, 4)
    slopes = repeated(jax.grad(over_keys, 1) if varying == "keys" else over_parameters, p, 30)
    assert_right(slopes, 1 + 4 * np.asarray(p))


@pytest.mark.every_jax
@pytest.mark.parametrize("model", [looped, agents])
def test_loops_and_branches_on_a_mesh(model):
    mesh = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,))
    expected = 3 * (1 + 4 * 0.3) if model is looped else 6
    assert_right(gradients(model, 0.3, num_repeats=30, mesh=mesh), expected)


def test_a_jit_that_was_traced_outside_still_shows_its_draws(key):
    flip = jax.jit(coin)
    before = flip(as_float(0.3), key)
    assert_right(gradients(lambda p, key: flip(as_float(p), key), 0.3, num_repeats=10), 1)
    jax.clear_caches()
    assert flip(as_float(0.3), key) == before


@pytest.mark.parametrize(
    "law",
    [
        jaxmc.Poisson,
        lambda t: jaxmc.Bernoulli(1 - t),
        lambda t: jaxmc.Binomial(5, t),
        lambda t: jaxmc.categorical(jnp.array([1, t])),
        lambda t: jaxmc.as_sampler(dist.Poisson(t)),
    ],
)
def test_a_parameter_on_the_edge_of_its_range_has_a_nan_gradient(law, key):
    model = lambda params, key: params[1] * law(params[0]).sample(key)
    slope = jax.jit(jax.grad(mean_of(model), 1))(key, jnp.array([0.0, 1.0]))
    assert np.isnan(slope[0]) and np.isfinite(slope[1])


def test_a_probability_that_has_rounded_to_one_is_no_edge():
    model = lambda t, key: coin(1 - jnp.exp(-t * jnp.array([1.0, 25.0])), key).sum()
    assert_right(gradients(model, 1.0, num_repeats=10), math.exp(-1))


def test_two_keys_fit_a_mean_without_bias():
    mean = mean_of(lambda p, key: 10 * coin(p, key), num_runs=4)

    def loss(key, p):
        first, second = split(key)
        return (mean(first, p) - 1) * (mean(second, p) - 1)

    slopes = jax.jit(jax.vmap(jax.grad(loss, 1), (0, None)))(split(jax.random.key(0), 20_000), 0.3)
    assert_mean(slopes, 2 * (10 * 0.3 - 1) * 10)
