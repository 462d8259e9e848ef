"""A different density in every vmap lane: the posterior log-rates of 100,000 Poisson counts."""

import jax
import jax.numpy as jnp

import jaxmc

rate_key, count_key, key = jax.random.split(jax.random.key(0), 3)
log_rates = jax.random.normal(rate_key, (100_000,))
counts = jax.random.poisson(count_key, jnp.exp(log_rates))


def draw(key, count):
    return jaxmc.ars(lambda v: count * v - jnp.exp(v) - v**2 / 2).sample_with_info(key)


draws, info = jax.jit(jax.vmap(draw))(jax.random.split(key, counts.size), counts)
jaxmc.check(info)  # nothing raises under jit, so ask

print("Averaged over data from the prior, the posterior is the prior, N(0, 1):\n")
print(jaxmc.summary(draws))
print(f"\n{info.num_proposals.mean():.2f} proposals per draw")
assert abs(draws.mean()) < 0.02 and abs(draws.std() - 1) < 0.02
