"""A thousand posteriors in one call.

Each simulated lab counts the decays of a source for eight minutes, and infers its initial rate and
its decay constant. The truths come from the prior, so if the draws are right, the rank of a truth
among its lab's draws is uniform (simulation-based calibration; Talts et al. 2018).
Saves many_posteriors.png.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxmc

num_labs, minutes = 1000, np.arange(8.0)
prior_mean, prior_sd = np.log([40, 0.3]), np.array([0.7, 0.4])  # of the two logarithms
rng = np.random.default_rng(0)
truths = rng.normal(prior_mean, prior_sd, (num_labs, 2))
counts = rng.poisson(np.exp(truths[:, :1] - np.exp(truths[:, 1:]) * minutes))


def fit(key, counts):
    def log_posterior(theta):
        log_rates = theta[0] - jnp.exp(theta[1]) * minutes
        log_prior = -jnp.sum(((theta - prior_mean) / prior_sd) ** 2) / 2
        return log_prior + jnp.sum(counts * log_rates - jnp.exp(log_rates))

    # These posteriors have one mode, so a short search will do, and tempering need not be compiled.
    posterior = jaxmc.from_logdensity(
        log_posterior, initial=prior_mean, method="mixture", num_scouts=1000
    )
    return posterior.sample_with_info(key, 1000)


draws, info = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), num_labs), counts)
jaxmc.check(info)  # raises if any lab's fit failed, and says which
decay, true_decay = np.exp(draws[..., 1]), np.exp(truths[:, 1])
low, median, high = np.quantile(decay, [0.05, 0.5, 0.95], axis=1)
ranks = np.mean(decay < true_decay[:, None], axis=1)
print(
    f"The 90% intervals cover {np.mean((low < true_decay) & (true_decay < high)):.1%} of the truths"
)
assert stats.kstest(ranks, "uniform").pvalue > 1e-6

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
shown = slice(100)
left.vlines(true_decay[shown], low[shown], high[shown], alpha=0.5)
left.plot(true_decay[shown], median[shown], ".")
left.axline((0.3, 0.3), slope=1, color="black", linewidth=1)
left.set(title="The first 100 labs", xlabel="true decay constant", ylabel="median and 90% interval")
right.axhspan(*stats.binom(num_labs, 0.05).interval(0.99), color="0.9", label="99% if uniform")
right.hist(ranks, bins=20, range=(0, 1), histtype="step", linewidth=2, label="all 1000 labs")
right.set(title="Calibration", xlabel="share of draws below the truth", ylabel="labs")
right.legend(loc="lower center")
figure.savefig("many_posteriors.png", dpi=110)
