"""The samplers of `jax.random` with `method="approximate"`, which JAX 0.10 lacks.

Each row gives the time, and the largest gap between the CDF of the draws and SciPy's.
"""

import inspect

import jax
import numpy as np
import scipy.stats

import jaxmc
from benchmarks.harness import N, medians

LAWS = {
    "gamma": (jaxmc.Gamma, scipy.stats.gamma, [(0.3,), (2.5,)]),
    "chisquare": (jaxmc.ChiSquared, scipy.stats.chi2, [(1.0,)]),
    "beta": (jaxmc.Beta, scipy.stats.beta, [(0.5, 2.0)]),
    "poisson": (jaxmc.Poisson, scipy.stats.poisson, [(3.0,), (8.0,), (30.0,)]),
}


def largest_gap(draws, law):
    points = np.unique(law.ppf(np.linspace(0.0005, 0.9995, 1000)))
    below = np.searchsorted(np.sort(np.asarray(draws, np.float64)), points, side="right")
    return np.abs(below / N - law.cdf(points)).max()


def compare(name, values):
    (sampler, law, _), key = LAWS[name], jax.random.key(0)
    arrays = [jax.numpy.full(N, value) for value in values]
    ours = jax.jit(lambda key, arrays: sampler(*arrays).sample(key))
    peer = getattr(jax.random, name)
    theirs = jax.jit(lambda key, arrays: peer(key, *arrays, method="approximate"))
    calls = [lambda: ours(key, arrays), lambda: theirs(key, arrays)]
    times = [f"{time / N * 1e9:.1f}" for time in medians(*calls)[1]]
    gaps = [f"{largest_gap(call(), law(*values)):.4f}" for call in calls]
    print(f"| {name}{values} |", " | ".join(times + gaps), "|", flush=True)


def tables():
    if "method" not in inspect.signature(jax.random.gamma).parameters:
        print("This JAX has no approximate samplers. Add JAX=newest.")
        return
    print(f"Chance alone leaves a gap of about {0.87 / N**0.5:.4f}.\n")
    print("| law | jaxmc ns | approximate ns | jaxmc gap | approximate gap |\n" + "|---" * 5 + "|")
    for name, (_, _, cases) in LAWS.items():
        for values in cases:
            compare(name, values)
