"""Fit a random epidemic to a real outbreak.

In 1978 influenza went through an English boarding school of 763 boys (British Medical Journal,
1978, 1:587). Adam fits the mean of a chain of binomial draws to the number in bed each day. The
loss multiplies the errors of two independent means, so that its gradient has no bias.
Saves fit_an_outbreak.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmc

IN_BED = jnp.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
NUM_BOYS, STEPS_A_DAY, NUM_RUNS, NUM_UPDATES = 763, 6, 32, 200


def outbreak(log_rates):
    """The number who are ill on each day, from those of the first."""
    contact, recovery = jnp.exp(log_rates) / STEPS_A_DAY

    def step(state, key):
        susceptible, ill = state
        chances = -jnp.expm1(-jnp.stack([contact * ill / NUM_BOYS, recovery]))
        cases, recoveries = jaxmc.Binomial(jnp.stack([susceptible, ill]), chances).sample(key)
        return (susceptible - cases, ill + cases - recoveries), ill

    def run(key):
        keys = jax.random.split(key, len(IN_BED) * STEPS_A_DAY)
        return jax.lax.scan(step, (NUM_BOYS - IN_BED[0], IN_BED[0]), keys)[1][::STEPS_A_DAY]

    return jaxmc.simulator(run)


def loss(log_rates, key):
    def error(key):
        return jaxmc.expectation(key, lambda ill: ill - IN_BED, outbreak(log_rates), NUM_RUNS).value

    first, second = jax.vmap(error)(jax.random.split(key))
    return jnp.mean(first * second)


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, NUM_UPDATES))


def update(state, key):
    log_rates, moments = state
    change, moments = optimizer.update(jax.grad(loss)(log_rates, key), moments)
    return (log_rates + change, moments), jnp.exp(log_rates)


start = jnp.log(jnp.array([1.0, 0.25]))
keys = jax.random.split(jax.random.key(0), NUM_UPDATES)
(fitted, _), path = jax.lax.scan(update, (start, optimizer.init(start)), keys)

contact, recovery = np.exp(fitted)
runs = outbreak(fitted).sample(jax.random.key(1), 2000)
error = np.sqrt(np.mean((runs.mean(0) - IN_BED) ** 2))
print(f"Each case makes {contact:.2f} contacts a day, and lasts {1 / recovery:.1f} days.")
print(f"The mean curve is within {error:.0f} boys of the record, in root mean square.")
# The differential equations, which have no delays by chance, fit with 1.67 contacts and 2.3 days.
assert 1.5 < contact < 2.2 and 1.8 < 1 / recovery < 2.7 and error < 25

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
days = np.arange(len(IN_BED))
left.fill_between(days, *np.quantile(runs, [0.1, 0.9], 0), alpha=0.25, label="80% of the runs")
left.plot(days, runs.mean(0), label="fitted mean")
left.plot(days, IN_BED, "ko", markersize=4, label="recorded")
left.set(xlabel="days from 22 January", ylabel="boys in bed", title="The fit")
left.legend()
right.plot(path, label=["contacts", "recoveries"])
right.set(xlabel="update", ylabel="rate a day, for one case", ylim=(0, None), title="Adam's path")
right.legend(loc="center right")
plt.savefig("fit_an_outbreak.png", dpi=110)
