"""Pickles one of everything that can be stored, beside what the public API says about it.

Run it once for each new format and each supported JAX, with the release that introduces the
format installed: `python tests/stored/write.py <format>`. Items may be added, but none changes.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

FOLDER = Path(__file__).parent
ATTRIBUTES = (
    "acceptance_rate argmax args counts df ess is_accepted is_certified log_bound log_weights "
    "logdensity mode num_evaluations num_proposals position probabilities rows samples scale "
    "status stderr value variance_saved weights"
).split()
MIXTURES = "MixtureProposal", "Students", "EitherProposal"  # the last two only in format 3


def bell(x):
    return -jnp.sum(x**2) / 2


def samplers(key):
    covariance = [[2.0, 1], [1, 3]]
    halves = jaxmc.Strata([0.25, 0.75], lambda i: jaxmc.Uniform(i, i + 1))
    return {
        "Uniform": jaxmc.Uniform(-1, [2, 3]),
        "Exponential": jaxmc.Exponential(2),
        "Normal": jaxmc.Normal(1, 2),
        "Laplace": jaxmc.Laplace(1, 2),
        "Cauchy": jaxmc.Cauchy(1, 2),
        "Logistic": jaxmc.Logistic(1, 2),
        "StudentT": jaxmc.StudentT(3, 1, 2),
        "TruncatedNormal": jaxmc.TruncatedNormal(1, 2, 0, 4),
        "Gamma": jaxmc.Gamma(2.5, 2),
        "ChiSquared": jaxmc.ChiSquared(3),
        "Beta": jaxmc.Beta(2, 3),
        "Dirichlet": jaxmc.Dirichlet([1, 2, 3]),
        "MultivariateNormal": jaxmc.MultivariateNormal([1, 2], covariance),
        "MultivariateStudentT": jaxmc.MultivariateStudentT(4, [1, 2], covariance),
        "alias": jaxmc.categorical([1, 2, 3]),
        "guide table": jaxmc.categorical(logits=[0, 1, -1], method="inversion"),
        "mixture": jaxmc.mixture([1, 2, 3], [jaxmc.Normal(), jaxmc.Cauchy(), jaxmc.Normal(3)]),
        "order_statistic": jaxmc.order_statistic(jaxmc.Exponential(), 2, 7),
        "fit_proposal": jaxmc.fit_proposal(lambda p: bell(p["a"] - 3), {"a": jnp.zeros(2)}),
        "failed sampler": jax.jit(jaxmc.categorical)(-jnp.ones(2)),
        "Strata": halves,
        "stratum": halves.conditional_fn(1),
        "quantile_strata": jaxmc.quantile_strata(jaxmc.Normal(), 4),
        "grid_strata": jaxmc.grid_strata([0, 0], [1, 2], 3),
    }


def results(key):
    walk, gibbs = jaxmc.metropolis(bell), jaxmc.gibbs(conditionals={"x": lambda p: jaxmc.Normal()})
    state, step_info = walk.step(key, walk.init(jnp.zeros(2)))
    chains = jaxmc.run_chains(key, jaxmc.metropolis(bell, scale=2.4), 0.0, 200, num_warmup=50)
    strata = jaxmc.quantile_strata(jaxmc.Normal(), 4)
    return {
        "Estimate": jaxmc.expectation(key, lambda x: {"a": x}, jaxmc.Normal(), 100),
        "Estimate with counts": jaxmc.stratified(key, jnp.exp, strata, 100),
        "Estimate with variance_saved": jaxmc.conditional_mc(
            key, jnp.sin, jaxmc.Normal(), 100, conditional_variance_fn=jnp.abs
        ),
        "Chains": chains,
        "metropolis state": state,
        "step info": step_info,
        "gibbs state": gibbs.init({"x": 1.0}),
        "WeightedSamples": jaxmc.WeightedSamples([1.0, 3.0], [0.0, -1.0]),
        "importance": jaxmc.importance(key, bell, jaxmc.Cauchy(), 50),
        "Info": jaxmc.Gamma(2.0).sample_with_info(key, 100)[1],
        "failed Info": jax.jit(lambda a: jaxmc.Gamma(a).sample_with_info(key)[1])(-1.0),
        "Bound": jaxmc.find_bound(bell, jaxmc.Laplace()),
        "summary": chains.summary(),
        "Status": jaxmc.Status.NO_MASS,
        "SamplingError": jaxmc.SamplingError(jaxmc.Status.NO_MASS, "no mass."),
        "SamplingWarning": jaxmc.SamplingWarning("doubtful."),
    }


def since_format_2(key):
    """The kinds that the release of format 1 lacked."""
    banana = lambda x: -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2
    return {
        "Poisson": jaxmc.Poisson([3, 30]),
        "Binomial": jaxmc.Binomial(10, 0.3),
        "NegativeBinomial": jaxmc.NegativeBinomial(3, 0.4),
        "Geometric": jaxmc.Geometric(0.2),
        "Multinomial": jaxmc.Multinomial(7, [0.2, 0.3, 0.5]),
        "VonMises": jaxmc.VonMises(1, 2),
        "TruncatedMultivariateNormal": jaxmc.TruncatedMultivariateNormal(0, [[2.0, 1], [1, 3]], 0),
        "rows of categories": jaxmc.categorical([[1, 2, 3], [3, 2, 1]]),
        "histogram": jaxmc.histogram([1, 3, 2], [0, 1, 2, 4]),
        "tabulated": jaxmc.tabulated([1, 3, 2], [0, 1, 3]),
        "truncate": jaxmc.truncate(jaxmc.Gamma(2.5), 1, 3),
        "adaptive proposal": jaxmc.fit_proposal(banana, jnp.zeros(2), method="adaptive"),
        "rows of mixtures": jaxmc.mixture([[1, 2], [2, 1]], [jaxmc.Normal(), jaxmc.Cauchy()]),
        "integral": jaxmc.integrate(key, jnp.cos, 0, 1, 10_000),
    }


def since_format_3(key):
    """The proposals of the front door."""

    def proposal(bend):
        banana = lambda x: -(x[0] ** 2) / 2 - (x[1] - bend * x[0] ** 2) ** 2
        return jaxmc.from_logdensity(banana, initial=jnp.zeros(2)).proposal

    def funnel(taper):
        log_p = lambda x: (
            -(x[0] ** 2) / 18 - x[1] ** 2 / 2 * jnp.exp(-taper * x[0]) - taper * x[0] / 2
        )
        return jaxmc.from_logdensity(log_p, initial=jnp.ones(2)).proposal

    return {
        "eager proposal": proposal(0.3),
        "traced proposal": jax.jit(proposal)(0.3),
        "stacked proposals": jax.vmap(funnel)(jnp.array([0.0, 1.5])),
    }


def since_format_4(key):
    """The laws of a network's layers, and what a simulator reports."""
    coin = jaxmc.simulator(jaxmc.Bernoulli(0.3).sample)
    mean = lambda key, loc: jaxmc.expectation(key, jnp.sin, jaxmc.Normal(loc), 100)
    return {
        "Bernoulli": jaxmc.Bernoulli(0.3),
        "Bernoulli of logits": jaxmc.Bernoulli(logits=[-1, 2]),
        "independent": jaxmc.independent({"a": jaxmc.Gamma([1, 2]), "b": jaxmc.Normal([0, 1])}, 1),
        "mixture of one law": jaxmc.mixture([1, 2], jaxmc.Normal([0, 3])),
        "rows of tables": jaxmc.tabulated([[1, 2], [2, 0]], [0, 1]),
        "explanation": coin.explain()[0]._replace(line="model.py:7"),
        "gradient_estimate": jaxmc.gradient_estimate(key, mean, 1.0),
    }


def plain(tree):
    """Nested lists of numbers, whose pickle names no library."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), tree)


def observe_mixture(item):
    """A learned mixture is known by its law, since its leaves mean nothing without its code."""
    points = np.array([[0.5, 1.0], [-2.0, 3.0]])
    look = lambda own: {"log_prob": own.log_prob(points), "mode": own.mode, "status": own.status}
    return plain(jax.vmap(look)(item) if np.ndim(item.dependence) else look(item))


def observe(item):
    """What must be the same after loading: the type's name, the attributes and every leaf."""
    if type(item).__name__ in MIXTURES:
        return observe_mixture(item)
    found = {name: plain(getattr(item, name)) for name in ATTRIBUTES if hasattr(item, name)}
    leaves = [] if isinstance(item, Exception) else jax.tree.leaves(item)
    return found | {"type": type(item).__name__, "leaves": plain(leaves)}


def main(number):
    version = ".".join(jax.__version__.split(".")[:2])
    path = FOLDER / f"format_{number}_jax_{version}.pickle"
    stored = pickle.loads(path.read_bytes()) if path.exists() else {}
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            key = jax.random.key(0)
            items = samplers(key) | results(key) | (since_format_2(key) if number > 1 else {})
            items |= since_format_3(key) if number > 2 else {}
            items |= since_format_4(key) if number > 3 else {}
            for name, item in items.items():
                stored.setdefault((name, precision), (pickle.dumps(item), observe(item)))
    path.write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    main(int(sys.argv[1]))
