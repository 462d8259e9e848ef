"""Effective draws per second, with 64 chains."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxmc
from benchmarks.harness import medians

NUM_CHAINS = 64


def smallest_ess(samples):
    chains = jaxmc.Chains(samples, 1.0, jnp.int32(0), None)
    return min(float(jnp.min(leaf)) for leaf in jax.tree.leaves(chains.ess))


def compare(work, ours, peer, theirs):
    first, times = medians(ours, theirs)
    rates = [smallest_ess(fn()) / time for fn, time in zip((ours, theirs), times, strict=True)]
    print(
        f"| {work} | {jnp.zeros(()).dtype} | {rates[0]:,.0f} | {first[0]:.1f} | {peer} "
        f"| {rates[1]:,.0f} | {rates[0] / rates[1]:.1f} |",
        flush=True,
    )


def random_walk(key):
    size, num_warmup, num_samples = 5, 500, 10_000
    scale = jnp.full(size, 2.38 / size**0.5)

    def logdensity(x):
        return -jnp.sum(x**2) / 2

    kernel = jaxmc.metropolis(logdensity, scale=scale)
    walk = blackjax.additive_step_random_walk.normal_random_walk(logdensity, scale)

    @jax.jit
    def theirs(key):
        def step(states, key):
            states, _ = jax.vmap(walk.step)(jax.random.split(key, NUM_CHAINS), states)
            return states, states.position

        states = jax.vmap(walk.init)(jnp.zeros((NUM_CHAINS, size)))
        _, positions = jax.lax.scan(step, states, jax.random.split(key, num_warmup + num_samples))
        return positions[num_warmup:].swapaxes(0, 1)

    def ours():
        options = {"num_chains": NUM_CHAINS, "num_warmup": num_warmup}
        return jaxmc.run_chains(key, kernel, jnp.zeros(size), num_samples, **options).samples

    compare("metropolis, 5-D normal", ours, "BlackJAX random walk", lambda: theirs(key))


def poisson_regression(key):
    rng, num_warmup, num_samples = np.random.default_rng(0), 200, 1000
    x = jnp.asarray(rng.normal(size=100))
    y = jnp.asarray(rng.poisson(np.exp(0.5 + 0.8 * x)))

    def log_joint(p):
        eta = p["a"] + p["b"] * x
        return jnp.sum(y * eta - jnp.exp(eta)) - (p["a"] ** 2 + p["b"] ** 2) / 200

    def model():
        a, b = (numpyro.sample(name, dist.Normal(0, 10)) for name in "ab")
        eta = a + b * x
        numpyro.factor("y", jnp.sum(y * eta - jnp.exp(eta)))

    options = {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": NUM_CHAINS}

    @jax.jit
    def theirs(key):
        nuts = numpyro.infer.NUTS(model)
        mcmc = numpyro.infer.MCMC(nuts, chain_method="vectorized", progress_bar=False, **options)
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)

    def ours():
        return jaxmc.run_chains(key, jaxmc.gibbs(log_joint), {"a": 0, "b": 0}, **options).samples

    compare("gibbs, Poisson regression", ours, "NumPyro NUTS", lambda: theirs(key))


def tables():
    print("| work | type | jaxmc ESS/s | first call s | peer | peer ESS/s | ratio |")
    print("|---|---|---|---|---|---|---|")
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            random_walk(jax.random.key(0))
            poisson_regression(jax.random.key(0))
