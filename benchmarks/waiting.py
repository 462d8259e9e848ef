"""What a user waits for: the first call in a new process, and small eager calls."""

import statistics

import jax
import jax.numpy as jnp

import jaxmc
from benchmarks.harness import medians, time_and_memory

SETUP = """
gamma, positive = (lambda x: 1.5 * jnp.log(x) - x), (0, np.inf)
bowl = lambda x: -jnp.sum(jnp.cosh(x))
"""
PEER = "jax.random.gamma, 1000 draws"
REPEATED = {
    PEER: "jax.random.gamma(key, 2.5, (1000,))",
    "jax.random.gamma, 1e6 draws": "jax.random.gamma(key, 2.5, (10**6,))",
    "sample, 1000 draws": "jaxmc.sample(key, gamma, 1000, support=positive)",
    "sample, 1e6 draws": "jaxmc.sample(key, gamma, 10**6, support=positive)",
}
BUILDERS = {
    "Gamma": "jaxmc.Gamma(2.5)",
    "Beta": "jaxmc.Beta(2, 3)",
    "TruncatedNormal": "jaxmc.TruncatedNormal(low=1)",
    "MultivariateNormal": "jaxmc.MultivariateNormal(np.zeros(2), np.eye(2))",
    "Custom": "jaxmc.Custom(jax.random.normal)",
    "inverse_cdf": "jaxmc.inverse_cdf(jnp.sqrt)",
    "inversion": "jaxmc.inversion(gamma, positive)",
    "ars": "jaxmc.ars(gamma, positive)",
    "ratio_of_uniforms": "jaxmc.ratio_of_uniforms(gamma, positive)",
    "rejection, with find_bound": "jaxmc.rejection(bowl, jaxmc.Normal())",
    "fit_proposal": "jaxmc.fit_proposal(bowl, np.ones(2))",
    "certified": "jaxmc.certified(gamma, positive)",
    "accept_reject": "jaxmc.accept_reject(lambda k: (u := jax.random.uniform(k), u < 0.5))",
    "uniform_in": "jaxmc.uniform_in(lambda x: x @ x < 1, [0, 0], [1, 1])",
    "monahan": "jaxmc.monahan(jaxmc.Uniform(), lambda k: 1 / (k + 1))",
    "categorical": "jaxmc.categorical([1, 2, 3])",
    "discrete": "jaxmc.discrete(lambda k: -k / 9)",
    "mixture": "jaxmc.mixture([1, 2], [jaxmc.Normal(), jaxmc.Normal(3)])",
    "compose": "jaxmc.compose(jaxmc.Normal(), jaxmc.Normal)",
    "transform": "jaxmc.transform(jaxmc.Normal(), jnp.exp)",
    "order_statistic": "jaxmc.order_statistic(jaxmc.Normal(), 2, 9)",
    "sharded": "jaxmc.sharded(jaxmc.Normal())",
}
OTHERS = {
    "sample, laplace": "jaxmc.sample(key, bowl, 1000, initial=np.ones(2), method='laplace')",
    "find_mode": "jaxmc.find_mode(bowl, np.ones(2))",
    "tune_proposal": "jaxmc.tune_proposal(bowl, lambda s: jaxmc.Laplace(0, s), 1.0)",
    "expectation": "jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), 1000)",
    "importance": "jaxmc.importance(key, bowl, jaxmc.Normal(), 1000)",
    "systematic": "jaxmc.systematic(key, jnp.cos, jaxmc.Normal(), 1000)",
    "run_chains, metropolis": "jaxmc.run_chains(key, jaxmc.metropolis(bowl), 0.0, 1000)",
    "run_chains, gibbs": "jaxmc.run_chains(key, jaxmc.gibbs(lambda p: bowl(p['x'])), {'x': 0}, 99)",
}


def first_calls():
    print("| call, float32 | first s | times the first row | second ms |")
    print("|---|---|---|---|")
    runs = [
        {name: time_and_memory(call, SETUP) for name, call in REPEATED.items()} for _ in range(3)
    ]
    times = {
        name: [statistics.median(run[name][i] for run in runs) for i in (0, 1)] for name in REPEATED
    }
    calls = {name: f"{build}.sample(key, 1000)" for name, build in BUILDERS.items()} | OTHERS
    for name in [*times, *calls]:
        first, second = times[name] if name in times else time_and_memory(calls[name], SETUP)[:2]
        ratio = first / times[PEER][0]
        print(f"| {name} | {first:.2f} | {ratio:.1f} | {1e3 * second:.1f} |", flush=True)


def small_calls():
    key, gamma = jax.random.key(0), lambda x: 1.5 * jnp.log(x) - x
    samplers = {
        "Normal": jaxmc.Normal(),
        "Gamma": jaxmc.Gamma(2.5),
        "categorical": jaxmc.categorical([1, 2, 3]),
        "inversion": jaxmc.inversion(gamma, (0, None)),
        "ars": jaxmc.ars(gamma, (0, None)),
        "rejection": jaxmc.rejection(gamma, jaxmc.Exponential(0.4), support=(0, None)),
    }
    calls = {"jax.random.gamma": lambda: jax.random.gamma(key, 2.5, (10,))}
    calls |= {name: lambda s=sampler: s.sample(key, 10) for name, sampler in samplers.items()}
    _, times = medians(
        *(lambda f=f: [f().block_until_ready() for _ in range(100)] for f in calls.values())
    )
    print("\n| 10 draws, eagerly | microseconds |\n|---|---|")
    for name, time in zip(calls, times, strict=True):
        print(f"| {name} | {1e4 * time:.0f} |")


def tables():
    first_calls()
    small_calls()
