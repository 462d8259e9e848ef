"""A million stars of a Hernquist sphere, each with a speed drawn at its own radius.

The density of a star's speed depends on its radius, so no two stars have the same law. `family`
tabulates them all at once, from Hernquist's (1990) distribution function. The spread of the speeds
must then solve the Jeans equation, which the code does not know of. Saves stars.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import jaxmc

radii = (0.01, 100)  # in units of the sphere's scale radius, with G M = 1


def log_speed_density(v, r):
    q = jnp.sqrt(1 / (1 + r) - v**2 / 2)
    rest = 1 - q**2
    f = 3 * jnp.arcsin(q) + q * jnp.sqrt(rest) * (1 - 2 * q**2) * (8 * q**4 - 8 * q**2 - 3)
    return 2 * jnp.log(v) + jnp.log(f) - 2.5 * jnp.log(rest)


def escape_speed(r):
    return jnp.sqrt(2 / (1 + r))


speeds = jaxmc.family(log_speed_density, lambda r: (0, escape_speed(r)), parameters=[radii])
print(speeds)
first_key, second_key = jax.random.split(jax.random.key(0))
r = jaxmc.inversion(lambda r: jnp.log(r) - 3 * jnp.log1p(r), radii).sample(first_key, 10**6)
v = speeds(r).sample(second_key)


def jeans_variance(r):
    """The variance of one component of the velocity, in an isotropic sphere."""
    return r * (1 + r) ** 3 * integrate.quad(lambda s: 1 / (s * (1 + s) ** 5), r, np.inf)[0]


grid, edges = np.geomspace(*radii, 200), np.geomspace(*radii, 25)
variances = np.array([jeans_variance(radius) for radius in grid])
ratios = (
    np.asarray(v, float) ** 2 / 3 / np.exp(np.interp(np.log(r), np.log(grid), np.log(variances)))
)
error = ratios.std() / 1000
print(f"The stars' variance over that of the Jeans equation is {ratios.mean():.4f} ± {error:.4f}")
assert abs(ratios.mean() - 1) < 5 * error

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.hist2d(r, v, [np.geomspace(*radii, 120), np.linspace(0, 1.45, 120)], norm="log", cmap="Blues")
left.plot(grid, escape_speed(grid), "k", linewidth=1, label="escape speed")
left.set(title="A million stars", xlabel="radius", ylabel="speed", xscale="log")
left.legend()
counts, squares = (np.histogram(r, edges, weights=w)[0] for w in (None, np.asarray(v, float) ** 2))
right.plot(grid, np.sqrt(variances), "k", linewidth=1, label="Jeans equation")
right.plot(np.sqrt(edges[1:] * edges[:-1]), np.sqrt(squares / counts / 3), "o", label="stars")
right.set(title="Velocity dispersion", xlabel="radius", xscale="log")
right.legend()
figure.savefig("stars.png", dpi=110)
