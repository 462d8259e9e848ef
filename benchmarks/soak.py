"""A billion draws from each main sampler in both precisions: `python -m benchmarks.soak [count]`.

Draws are counted in 2000 equal bins and in bins that halve out to a tail probability of about
1e-8. Independence is tested on pairs from neighbouring positions, keys, vmap lanes and devices.
Each test has a false-alarm rate of 1e-6.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats as st

import jaxmc

ALPHA, BATCH = 1e-6, 2**22


def gamma(x):
    return 1.5 * jnp.log(x) - x


def samplers():
    """By name: how to build the sampler, and its law."""
    weights = np.exp(np.random.default_rng(0).normal(0, 4, 1000))
    table = st.rv_discrete(values=(np.arange(1000), weights / weights.sum()))
    return {
        "Normal": (jaxmc.Normal, st.norm()),
        "Gamma(0.3)": (lambda: jaxmc.Gamma(0.3), st.gamma(0.3)),
        "Gamma(2.5)": (lambda: jaxmc.Gamma(2.5), st.gamma(2.5)),
        "Beta": (lambda: jaxmc.Beta(0.7, 5), st.beta(0.7, 5)),
        "TruncatedNormal": (lambda: jaxmc.TruncatedNormal(-3, 1, 0), st.truncnorm(3, np.inf, -3)),
        "rejection": (lambda: jaxmc.rejection(lambda x: -(x**2) / 2, jaxmc.Laplace()), st.norm()),
        "inversion": (lambda: jaxmc.inversion(gamma, (0, None)), st.gamma(2.5)),
        "ars": (lambda: jaxmc.ars(gamma, (0, None)), st.gamma(2.5)),
        "certified": (lambda: jaxmc.certified(gamma, (0, None)), st.gamma(2.5)),
        "Poisson(3)": (lambda: jaxmc.Poisson(3), st.poisson(3)),
        "Poisson(1e8)": (lambda: jaxmc.Poisson(1e8), st.poisson(1e8)),
        "Binomial": (lambda: jaxmc.Binomial(41, 0.25), st.binom(41, 0.25)),
        "NegativeBinomial": (lambda: jaxmc.NegativeBinomial(2.5, 0.125), st.nbinom(2.5, 0.125)),
        "Geometric": (lambda: jaxmc.Geometric(2**-10), st.geom(2**-10)),
        "alias": (lambda: jaxmc.categorical(weights), table),
        "guide table": (lambda: jaxmc.categorical(weights, method="inversion"), table),
    }


def float_bins(law, dtype):
    """Edges, the probabilities between them, and which of those are tail bins.

    A draw stands for the reals that round to it, so a bin's true edge is half a float lower.
    """
    tail = 2.0 ** -np.arange(27, 11, -1)
    edges = np.concatenate([law.ppf(tail), law.ppf(np.arange(1, 2000) / 2000), law.isf(tail[::-1])])
    edges = np.unique(edges.astype(dtype))
    real = (edges.astype(float) + np.nextafter(edges, dtype(-np.inf))) / 2
    below, above = (
        np.diff(law.cdf(real), prepend=0, append=1),
        -np.diff(law.sf(real), prepend=1, append=0),
    )
    probabilities = np.where(np.arange(below.size) < below.size // 2, below, above)
    return edges, probabilities, probabilities < 4e-4


def integer_bins(law):
    """The same for counts. An edge is the first integer of its bin."""
    tail = 2.0 ** -np.arange(27, 11, -1)
    ends = np.unique([*law.ppf(tail), *law.ppf(np.arange(1, 2000) / 2000), *law.isf(tail)])
    probabilities = np.append(np.diff(law.cdf(ends), prepend=0), law.sf(ends[-1]))
    return ends.astype(np.int32) + 1, probabilities, probabilities < 4e-4


def fit(sampler, law, dtype, count):
    """The p-values of the chi-squared test on all bins and of the worst tail bin."""
    if hasattr(law, "pk"):
        edges, probabilities, is_tail = law.xk[1:].astype(np.int32), law.pk, law.pk < 1e-6
    elif hasattr(law, "pmf"):
        edges, probabilities, is_tail = integer_bins(law)
    else:
        edges, probabilities, is_tail = float_bins(law, dtype)
    counts = np.zeros(probabilities.size, np.int64)
    for seed in range(-(-count // BATCH)):
        x = np.sort(sampler.sample(jax.random.key(seed), BATCH))
        counts += np.diff(np.searchsorted(x, edges), prepend=0, append=x.size)
    expected = probabilities * counts.sum()
    is_common = expected > 20
    statistic = ((counts - expected)[is_common] ** 2 / expected[is_common]).sum()
    poisson = st.poisson(expected[is_tail])
    worst = np.minimum(poisson.cdf(counts[is_tail]), poisson.sf(counts[is_tail] - 1)).min()
    return st.chi2.sf(statistic, is_common.sum() - 1), min(2 * is_tail.sum() * worst, 1)


def independence(sampler):
    """The p-values of contingency tests on two million pairs of each kind."""
    half, key = BATCH // 2, jax.random.key(0)
    seeds = jax.vmap(jax.random.key)(jnp.arange(BATCH))
    pairs = [
        sampler.sample(key, BATCH).reshape(half, 2).T,
        [sampler.sample(seed, half) for seed in seeds[:2]],
        jax.lax.map(sampler.sample, seeds, batch_size=2**15).reshape(half, 2).T,
        np.reshape(jaxmc.sharded(sampler).sample(key, BATCH), (2, half)),
    ]
    edges = np.unique(np.quantile(pairs[0][0], np.arange(1, 32) / 32))
    tables = [
        st.contingency.crosstab(*np.searchsorted(edges, np.asarray(pair))).count for pair in pairs
    ]
    return [st.chi2_contingency(table).pvalue for table in tables]


def main(count):
    jax.config.update("jax_num_cpu_devices", 2)
    print(f"p-values from {count:.0e} draws\n")
    print("| sampler | type | fine bins | tails | positions | keys | lanes | devices |")
    print("|---|---|---|---|---|---|---|---|")
    smallest = 1.0
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            for name, (build, law) in samplers().items():
                sampler = build()
                values = [*fit(sampler, law, dtype, count), *independence(sampler)]
                smallest = np.min([smallest, *values])
                cells = " | ".join(f"{value:.2g}" for value in values)
                print(f"| {name} | {dtype.__name__} | {cells} |", flush=True)
    print(f"\nThe smallest p-value is {smallest:.2g}.")
    return 0 if smallest > ALPHA else 1


if __name__ == "__main__":
    sys.exit(main(int(float(sys.argv[1])) if sys.argv[1:] else 10**9))
