"""Several modes, and the evidence.

Nine noisy readings of a sinusoid cannot tell its frequency from its aliases, so a Markov chain
would report whichever mode it started in.
Saves many_modes.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import jaxmc

times = np.array([0.0, 1.03, 1.96, 3.05, 4.0, 4.95, 6.04, 6.98, 8.02])
readings = np.array([1.1, -0.2, -1.3, 0.8, 0.5, -1.2, 0.2, 1.0, -0.6])
box = {"frequency": (0.0, 2.0), "phase": (-np.pi, np.pi)}


def log_joint(p):
    """The likelihood, and a uniform prior on the box."""
    wave = jnp.cos(2 * jnp.pi * p["frequency"] * times + p["phase"])
    return norm.logpdf(readings, wave, 0.4).sum() - jnp.log(2 * 2 * jnp.pi)


key = jax.random.key(0)
posterior = jaxmc.from_logdensity(log_joint, box, progress=True)
draws = posterior.sample(key, 100_000)
print(posterior)
shares = np.histogram(draws["frequency"], [0, 0.5, 1, 1.5, 2])[0] / 100_000
print("The share of each alias:", shares.round(3))

evidence = posterior.log_evidence
grid = np.meshgrid(*(np.linspace(*ends, 1601)[1::2] for ends in box.values()))
heights = jax.vmap(log_joint)({name: axis.ravel() for name, axis in zip(box, grid, strict=True)})
by_grid = logsumexp(heights) + np.log(4 * np.pi / heights.size)
print(f"Log evidence {evidence.value:.4f} ± {evidence.stderr:.4f}; on a fine grid {by_grid:.4f}")
assert abs(evidence.value - by_grid) < 5 * evidence.stderr

jaxmc.plot.corner(draws, bins=120, figure=plt.figure(figsize=(6, 5), layout="constrained"))
plt.savefig("many_modes.png", dpi=110)
