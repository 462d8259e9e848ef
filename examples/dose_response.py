"""Independent draws from a logistic dose-response posterior, given only its log-density."""

import time

import jax
import jax.numpy as jnp

import jaxmc

data_key, key = jax.random.split(jax.random.key(0))
dose, subjects = jnp.linspace(-2, 2, 9), 60
responders = jax.random.binomial(data_key, subjects, jax.nn.sigmoid(0.7 + 1.8 * dose))


def log_posterior(theta):
    eta = theta[0] + theta[1] * dose
    return jnp.sum(responders * eta - subjects * jax.nn.softplus(eta)) - theta @ theta / 200


draws = jaxmc.sample(key, log_posterior, (100_000,), initial=jnp.zeros(2))
intercept, slope = draws.T
print("Simulated with intercept 0.7 and slope 1.8.\n")
print(jaxmc.summary({"intercept": intercept, "slope": slope, "median dose": -intercept / slope}))

# The same sampler, built by hand to see its report.
sampler = jaxmc.rejection(log_posterior, jaxmc.fit_proposal(log_posterior, jnp.zeros(2)))
start = time.perf_counter()
_, info = jax.block_until_ready(sampler.sample_with_info(key, (100_000,)))
seconds = time.perf_counter() - start
print(f"\nacceptance {info.acceptance_rate:.1%}, {100_000 / seconds:,.0f} draws per second")
assert info.acceptance_rate > 0.5
