"""A different density in every lane.

One draw from each of 100,000 posteriors: the log-rates behind as many Poisson counts.
Saves many_densities.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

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

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for count in (0, 3, 10):
    alike = draws[counts == count]
    left.hist(alike, 80, range=(-4, 4), density=True, alpha=0.6, label=f"count {count}")
left.set(xlabel="log-rate", ylabel="density", title="Lanes that saw the same count")
left.legend()
jaxmc.plot.draws(draws, jaxmc.Normal(), ax=right).set(xlabel="log-rate", title="All lanes")
plt.savefig("many_densities.png")
