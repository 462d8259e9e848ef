"""Error against cost.

Sobol' points win on a smooth integrand, and adaptation on a narrow peak.
Saves error_against_cost.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import erf

import jaxmc

DIMENSION, NUM_KEYS = 4, 16
BUDGETS = [2**11, 2**14, 2**17]
zeros, ones = jnp.zeros(DIMENSION), jnp.ones(DIMENSION)
cube = jaxmc.Uniform(zeros, ones)
WIDTHS = {"a broad bump": 1.5, "a narrow peak": 0.05}


def bump(width):
    return lambda x: jnp.exp(-jnp.sum(((x - 0.5) / width) ** 2))


def squared_radius(x):
    return jnp.sum((x - 0.5) ** 2)


METHODS = {
    "independent draws": lambda key, fn, n: jaxmc.expectation(key, fn, cube, n),
    "a control variate": lambda key, fn, n: jaxmc.expectation(
        key, fn, cube, n, control=(squared_radius, DIMENSION / 12)
    ),
    "Sobol' points": lambda key, fn, n: jaxmc.expectation(key, fn, cube, n, method="sobol"),
    "integrate": lambda key, fn, n: jaxmc.integrate(key, fn, zeros, ones, n),
}


def relative_errors(method, budget):
    """The root mean square over keys, for each width."""

    def estimates(width):
        keys = jax.random.split(jax.random.key(0), NUM_KEYS)
        return jax.lax.map(lambda key: method(key, bump(width), budget).value, keys)

    widths = np.array(list(WIDTHS.values()))
    exact = (np.sqrt(np.pi) * widths * erf(0.5 / widths)) ** DIMENSION
    values = np.asarray(jax.lax.map(estimates, jnp.asarray(widths)))
    return np.sqrt(np.mean((values / exact[:, None] - 1) ** 2, axis=1))


errors = {name: np.array([relative_errors(fn, n) for n in BUDGETS]) for name, fn in METHODS.items()}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for column, (ax, title) in enumerate(zip(axes, WIDTHS, strict=True)):
    for name, error in errors.items():
        ax.loglog(BUDGETS, error[:, column], "o-", label=name)
        print(f"{title}, {name}: {error[-1, column]:.1e} from {BUDGETS[-1]:,} evaluations")
    ax.set(xlabel="evaluations", ylabel="relative error", title=f"{title} in {DIMENSION}-D")
figure.legend(axes[0].lines, errors, loc="outside lower center", ncols=len(errors))
plt.savefig("error_against_cost.png", dpi=110)

plain = errors["independent draws"][-1]
assert errors["Sobol' points"][-1, 0] < plain[0] / 10 and errors["integrate"][-1, 1] < plain[1] / 10
