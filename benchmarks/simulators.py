"""Gradients of simulators, beside a score function that is written by hand for each model.

The peer credits each step's score only with the costs from that step on, less their mean over the
other runs. Efficiency is 1 / (total variance x time).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc
from benchmarks import harness

NUM_RUNS, NUM_REPEATS = 256, 200


class Chain(NamedTuple):
    """A Markov chain with a cost at each step.

    `law(params, state, t)` is that of a step's draws, and `update(params, state, t, draws)` gives
    the next state and the cost.
    """

    params: Any
    start: Any
    length: int
    law: Callable
    update: Callable


def chain_binomial(population, first_cases, length, cost):
    def law(params, state, t):
        risk = -jnp.expm1(-params[0] * state[1] / population)
        return jaxmc.Binomial(state, jnp.stack([risk, params[1]]))

    def update(params, state, t, moved):
        state += jnp.stack([-moved[0], moved[0] - moved[1]])
        return state, cost(state, t, moved[0])

    start = jnp.array([population - first_cases, first_cases])
    return Chain(jnp.array([0.4, 0.25]), start, length, law, update)


def epidemic(length=60):
    return chain_binomial(500_000, 1000, length, lambda state, t, cases: cases / 500_000)


def outbreak():
    return chain_binomial(300, 1, 60, lambda state, t, _: 1.0 * ((t == 59) & (state[0] < 270)))


def predators():
    """Tau-leaping for Lotka and Volterra's three reactions, and the predators' gap from 120."""

    def law(params, state, t):
        prey, hunters = state
        return jaxmc.Poisson(0.1 * params * jnp.stack([prey, prey * hunters / 100, hunters]))

    def update(params, state, t, fired):
        state = jnp.maximum(state + fired[:2] - fired[1:], 0)
        return state, (state[1] - 120.0) ** 2 / 1e4

    return Chain(jnp.array([1.0, 0.8, 0.6]), jnp.array([100, 100]), 50, law, update)


def queue():
    """The waiting at a desk with an arrival or a service now and then, in 100 rates of service."""

    def law(params, state, t):
        return jaxmc.Bernoulli(jnp.stack([0.4, params[t]]))

    def update(params, waiting, t, events):
        waiting = jnp.maximum(waiting + events[0] - events[1], 0)
        return waiting, waiting + 5 * params[t] ** 2

    return Chain(jnp.full(100, 0.5), jnp.array(0), 100, law, update)


MODELS = {
    "an epidemic in a city": epidemic,
    "predators and prey": predators,
    "the chance of an outbreak from one case": outbreak,
    "a short queue": queue,
}


def costs_and_scores(chain, params, key, is_held):
    def step(state, inputs):
        t, key = inputs
        law = chain.law(params, state, t)
        draws = (lax.stop_gradient(law) if is_held else law).sample(key)
        state, cost = chain.update(params, state, t, draws)
        return state, (cost, law.log_prob(draws).sum() if is_held else None)

    inputs = jnp.arange(chain.length), jax.random.split(key, chain.length)
    return lax.scan(step, chain.start, inputs)[1]


def ours(chain, params, key, num_runs):
    run = jaxmc.simulator(lambda key: costs_and_scores(chain, params, key, False)[0])
    return jaxmc.expectation(key, jnp.sum, run, num_runs).value


def by_hand(chain, params, key, num_runs):
    keys = jax.random.split(key, num_runs)
    costs, scores = jax.vmap(lambda key: costs_and_scores(chain, params, key, True))(keys)
    later = lax.stop_gradient(lax.cumsum(costs, 1, reverse=True))
    others = (later.sum(0, keepdims=True) - later) / (num_runs - 1)
    return jnp.sum(costs + (later - others) * scores) / num_runs


def gradient_of(estimator, chain, num_runs=NUM_RUNS):
    gradient = jax.jit(jax.grad(lambda params, key: estimator(chain, params, key, num_runs)))
    return lambda key: gradient(chain.params, key)


def compare(name, chain):
    keys = jax.random.split(jax.random.key(0), NUM_REPEATS)
    pair = [gradient_of(estimator, chain) for estimator in (ours, by_hand)]
    first, times = harness.medians(*(lambda fn=fn: fn(keys[0]) for fn in pair))
    slopes = [np.array([fn(key) for key in keys], float) for fn in pair]
    own, other = (x.var(0, ddof=1).sum() for x in slopes)
    gap = np.sum((slopes[0].mean(0) - slopes[1].mean(0)) ** 2)
    assert gap < 25 * (own + other) / NUM_REPEATS, "the two gradients differ"
    print(
        f"| {name} | {other * times[1] / (own * times[0]):.3g} | {other / own:.3g} "
        f"| {times[0] / times[1]:.2f} | {first[0] / first[1]:.2f} |",
        flush=True,
    )


def tables():
    print(
        "| model | efficiency | less variance | time over the peer's | first call over the peer's |"
    )
    print("|---|---|---|---|---|")
    for name, model in MODELS.items():
        compare(name, model())
    print("\n| steps | runs | first call s | later call ms | peak MB |\n|---|---|---|---|---|")
    for length, num_runs in [(60, 256), (600, 256), (1000, 256), (60, 4096)]:
        setup = (
            "from benchmarks.simulators import epidemic, gradient_of, ours\n"
            f"gradient = gradient_of(ours, epidemic({length}), {num_runs})"
        )
        first, later, memory = harness.time_and_memory("gradient(key)", setup)
        print(
            f"| {length} | {num_runs} | {first:.1f} | {later * 1e3:.0f} | {memory:.0f} |",
            flush=True,
        )
