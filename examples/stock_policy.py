"""Tune a stock policy.

A shop with Poisson demand orders up to S whenever its stock has fallen to s. That threshold has no
gradient, so while Adam tunes it, the order is a random choice whose chance rises steeply there. An
exact calculation shows that the best policy is s = 6 and S = 40.
Saves stock_policy.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.stats as st

import jaxmc

DEMAND, ORDER_COST, HOLDING_COST, SHORTAGE_COST = 10.0, 64.0, 1.0, 9.0
NUM_WEEKS, NUM_RUNS, NUM_UPDATES, WIDTH = 100, 64, 300, 0.5


def cost_of_stock(stock):
    return HOLDING_COST * jnp.maximum(stock, 0) + SHORTAGE_COST * jnp.maximum(-stock, 0)


def weekly_cost(policy, key):
    low, high = policy

    def week(stock, key):
        first, second = jax.random.split(key)
        orders = jaxmc.Bernoulli(logits=(low + 0.5 - stock) / WIDTH).sample(first)
        stock = jnp.where(orders, high, stock) - jaxmc.Poisson(DEMAND).sample(second)
        return stock, ORDER_COST * orders + cost_of_stock(stock)

    shop = jaxmc.simulator(
        lambda key: jax.lax.scan(week, high, jax.random.split(key, NUM_WEEKS))[1]
    )
    return jaxmc.expectation(key, jnp.mean, shop, NUM_RUNS).value


optimizer = optax.adam(optax.cosine_decay_schedule(0.5, NUM_UPDATES), b2=0.9)


def update(state, key):
    policy, moments = state
    change, moments = optimizer.update(jax.grad(weekly_cost)(policy, key), moments)
    return (policy + change, moments), policy


start = jnp.array([18.0, 60.0])
keys = jax.random.split(jax.random.key(0), NUM_UPDATES)
(tuned, _), path = jax.lax.scan(update, (start, optimizer.init(start)), keys)

# The exact cost of each hard threshold, from the weeks that one cycle spends at each level.
mass, levels = st.poisson(DEMAND).pmf(np.arange(80)), np.arange(80)
one_week = np.asarray(cost_of_stock(levels[:, None] - levels[None])) @ mass
visits = np.linalg.inv(np.eye(80) - st.poisson(DEMAND).pmf(levels[:, None] - levels[None]))[:, 0]


def exact_cost(low, high):
    weeks = visits[: high - low]
    return (ORDER_COST + weeks @ one_week[high:low:-1]) / weeks.sum()


lows, highs = np.arange(21), np.arange(24, 66)
costs = np.array([[exact_cost(low, high) for low in lows] for high in highs])
low, high = np.round(tuned).astype(int)
print(f"Order up to {high} at {low} or below: {exact_cost(low, high):.2f} a week.")
print(f"The best policy costs {costs.min():.2f}.")
assert exact_cost(6, 40) == costs.min() and exact_cost(low, high) < 1.02 * costs.min()

_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
plt.colorbar(ax.contourf(lows, highs, costs, 14, cmap="Blues"), label="exact cost a week")
ax.plot(*path.T, color="C1", label="Adam's path")
ax.plot(*start, "o", color="C1", label="start")
ax.plot(6, 40, "k*", markersize=10, label="best policy")
ax.set(xlabel="reorder point s", ylabel="order up to S", xticks=lows[::5])
ax.legend(loc="upper left")
plt.savefig("stock_policy.png", dpi=110)
