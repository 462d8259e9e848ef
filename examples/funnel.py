"""The funnel of the eight schools, as jaxmc and NUTS draw it.

Rubin's (1981) table gives the effect of coaching in each of eight schools. The model is written in
its plain, centred form, in which the schools' effects crowd together as their spread tau shrinks.
NUTS cannot enter that neck. jaxmc finds the groups, integrates their effects out, and draws all of
the funnel. The exact law of tau comes from a quadrature. Saves funnel.png.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxmc

effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def model():
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", 8):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


posterior = jaxmc.interop.numpyro_posterior(model)
print(posterior)
nuts = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False
)
nuts.run(jax.random.key(0))
runs = {"jaxmc": posterior.sample(jax.random.key(0), 4000), "NUTS": nuts.get_samples()}

# Given tau, the data are jointly normal.
grid = np.geomspace(1e-4, 100, 400)
covariances = [25 + np.diag(errors**2 + tau**2) for tau in grid]
mass = np.array([stats.multivariate_normal(cov=c).pdf(effects) for c in covariances])
mass *= stats.halfcauchy.pdf(grid, scale=5) * grid
cdf = (np.cumsum(mass) - mass / 2) / mass.sum()
assert stats.kstest(runs["jaxmc"]["tau"], lambda tau: np.interp(tau, grid, cdf)).pvalue > 1e-6

figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, (name, draws), color in zip(axes, runs.items(), ("C0", "C1"), strict=False):
    print(f"{name}: {np.mean(draws['tau'] < 0.5):.1%} of the draws have tau below 0.5")
    ax.plot(draws["theta"][:, 0] - draws["mu"], draws["tau"], ".", ms=2, alpha=0.5, color=color)
    ax.set(title=name, xlabel="first school's effect, less the mean", xlim=(-30, 30))
    axes[2].plot(np.arange(1, 4001) / 4000, np.sort(draws["tau"]), label=name, color=color)
print(f"exact: {np.interp(0.5, grid, cdf):.1%}")
axes[0].set(ylabel="tau", yscale="log", ylim=(3e-3, 50))
axes[2].plot(cdf, grid, "k:", label="exact")
axes[2].set(title="The law of tau", xlabel="probability below", xscale="log", xlim=(5e-4, 1))
axes[2].legend(loc="lower right")
figure.savefig("funnel.png", dpi=110)
