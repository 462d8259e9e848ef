"""A network whose output is a density of your own.

A particle rests in a double well, whose depth and tilt depend on a control. A small network learns
both from simulated positions, through the `log_prob` of a `family`. Its law then splits in two
where the true one does.
Saves own_density_network.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxmc

wells = jaxmc.family(
    lambda y, depth, tilt: depth * y**2 + tilt * y - y**4,
    parameters=[(-2.6, 2.6), (-1.5, 1.5)],
    tolerance=1e-3,
)


def true_law(control):
    return wells(2.3 * control, jnp.sin(4 * control))


def predicted_law(params, control):
    hidden = jnp.tanh(control[:, None] * params["in"] + params["bias"])
    depth, tilt = jnp.tanh(hidden @ params["out"]).T  # which keeps both inside the family's box
    return wells(2.6 * depth, 1.5 * tilt)


keys = jax.random.split(jax.random.key(0), 5)
control = jax.random.uniform(keys[0], (4000,), minval=-1)
position = true_law(control).sample(keys[1])
params = {
    "in": 2 * jax.random.normal(keys[2], (1, 8)),
    "bias": jax.random.normal(keys[3], (1, 8)),
    "out": jnp.zeros((8, 2)),
}
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 600))


@jax.jit
def step(params, state):
    slopes = jax.grad(lambda p: -predicted_law(p, control).log_prob(position).mean())(params)
    update, state = optimizer.update(slopes, state)
    return optax.apply_updates(params, update), state


grid = jnp.linspace(-1, 1, 81)
before = jaxmc.kl_divergence(true_law(grid), predicted_law(params, grid))
state = optimizer.init(params)
for _ in range(600):
    params, state = step(params, state)
fitted = predicted_law(params, grid)
after = jaxmc.kl_divergence(true_law(grid), fitted)
print(f"The mean divergence from the true law fell from {before.mean():.3f} to {after.mean():.4f}.")
assert after.mean() < 0.01

_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.scatter(control, position, s=2, alpha=0.4)
left.set(xlabel="control", ylabel="position", title="The data", xlim=(-1, 1), ylim=(-2.2, 2.2))
y = jnp.linspace(-2.2, 2.2, 200)
middle.pcolormesh(grid, y, jnp.exp(fitted.log_prob(y[:, None])), cmap="Blues", shading="gouraud")
middle.set(xlabel="control", title="The network's density")
right.plot(grid, true_law(grid).entropy(), "k:", label="true")
right.plot(grid, fitted.entropy(), label="fitted")
right.set(xlabel="control", ylabel="nats", title="Entropy")
right.legend()
plt.savefig("own_density_network.png")
