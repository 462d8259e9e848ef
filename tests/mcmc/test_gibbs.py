import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, fails_with
from tests.published import PUMPS


def hierarchy(p):
    return targets.gamma(3.0)(p["rate"]) + jnp.sum(jnp.log(p["rate"]) - p["rate"] * p["x"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "conditionals", [None, {"rate": lambda p: jaxmc.Gamma(5, 1 + p["x"].sum())}]
)
def test_the_target_is_invariant(conditionals, key, dtype):
    rng = np.random.default_rng(0)
    rate = rng.gamma(3, size=10_000)
    exact = {"rate": rate, "x": rng.exponential(size=(rate.size, 2)) / rate[:, None]}
    kernel = jaxmc.gibbs(
        hierarchy, support={"rate": (0, None), "x": (0, None)}, conditionals=conditionals
    )
    last = jaxmc.run_chains(
        key, kernel, exact, 1, num_chains=rate.size, num_warmup=10, per_chain=True
    ).samples
    assert_fits(last["rate"], st.gamma(3).cdf)
    assert_fits(last["x"] * last["rate"][..., None], st.expon.cdf)


@pytest.mark.optimized
@pytest.mark.slow
def test_poisson_regression_agrees_with_quadrature(key, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 1, 30)
    y = rng.poisson(np.exp(0.3 + 0.6 * x))

    def log_joint(p):
        eta = p["a"] + p["b"] * x
        return jnp.sum(y * eta - jnp.exp(eta)) - (p["a"] ** 2 + p["b"] ** 2) / 200

    a, b = (grid.ravel() for grid in np.meshgrid(np.linspace(-2, 2, 301), np.linspace(-1, 2, 301)))
    eta = a[:, None] + b[:, None] * x
    weights = np.exp((y * eta - np.exp(eta)).sum(1) - (a**2 + b**2) / 200)
    chains = jaxmc.run_chains(
        key, jaxmc.gibbs(log_joint), {"a": 0, "b": 0}, 600, num_chains=16, num_warmup=50
    )
    estimate = chains.expectation(
        lambda p: jnp.stack([p["a"], p["b"], p["a"] * p["b"], p["b"] ** 2])
    )
    assert_estimate(estimate, np.average([a, b, a * b, b * b], 1, weights))


@pytest.mark.slow
def test_the_published_pumps_posterior(key, dtype):
    t, x = PUMPS.hours, PUMPS.failures

    def log_joint(p):
        prior = -p["alpha"] + stats.gamma.logpdf(p["beta"], 0.1)
        rates = stats.gamma.logpdf(p["theta"], p["alpha"], scale=1 / p["beta"])
        return prior + jnp.sum(rates + stats.poisson.logpmf(x, p["theta"] * t))

    conjugate = {
        "beta": lambda p: jaxmc.Gamma(0.1 + 10 * p["alpha"], 1 + p["theta"].sum()),
        "theta": lambda p: jaxmc.Gamma(p["alpha"] + x, p["beta"] + t),
    }
    kernel = jaxmc.gibbs(log_joint, support={"alpha": (0, None)}, conditionals=conjugate)
    chains = jaxmc.run_chains(
        key,
        kernel,
        {"alpha": 1, "beta": 1, "theta": np.ones(10)},
        1000,
        num_chains=16,
        num_warmup=100,
    )
    estimate = chains.expectation(
        lambda p: jnp.concatenate([p["alpha"][None], p["beta"][None], p["theta"]])
    )
    assert_estimate(estimate, *PUMPS.published.T)
    assert_estimate(estimate, PUMPS.exact)


def bimodal(p):
    return targets.two_normals(-3.0, 3.0)(p["hard"]) - (p["easy"] - p["hard"] / 9) ** 2 / 2


@pytest.mark.slow
def test_a_failure_names_the_entry_and_inversion_mends_it(key):
    start = {"easy": 0, "hard": 3}
    with fails_with("NOT_LOG_CONCAVE", "entry 'hard'.*inversion"):
        jaxmc.run_chains(key, jaxmc.gibbs(bimodal), start, 10)
    by_inversion = {"hard": lambda p: jaxmc.inversion(lambda x: bimodal(p | {"hard": x}))}
    chains = jaxmc.run_chains(
        key, jaxmc.gibbs(bimodal, conditionals=by_inversion), start, 100, num_warmup=5
    )
    assert_estimate(chains.expectation(lambda p: p["hard"] > 0), 0.5)
    with fails_with("INVALID_PARAMETER", "entry 'a'.*Normal"):
        jaxmc.run_chains(
            key, jaxmc.gibbs(conditionals={"a": lambda p: jaxmc.Normal(0, p["a"])}), {"a": 1}, 50
        )


def test_integer_entries_without_a_joint_density(key):
    conditionals = {
        "k": lambda p: jaxmc.categorical(
            logits=jnp.log(jnp.array([1, 3])) + stats.norm.logpdf(p["x"], jnp.arange(2))
        ),
        "x": lambda p: jaxmc.Normal(p["k"]),
    }
    chains = jaxmc.run_chains(key, jaxmc.gibbs(conditionals=conditionals), {"k": 0, "x": 0}, 2000)
    assert chains.samples["k"].dtype == np.int32
    assert_estimate(chains.expectation(lambda p: p["x"]), 0.75)


def test_the_program_does_not_grow_with_an_entry(key):
    kernel = jaxmc.gibbs(lambda p: -jnp.sum(p["x"] ** 2))

    def length(size):
        return (
            jax.jit(kernel.step)
            .lower(key, kernel.init({"x": jnp.zeros(size)}))
            .as_text()
            .count("\n")
        )

    assert length(1000) < 1.05 * length(5)
