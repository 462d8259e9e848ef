"""A hurried user gets the right result, or a message that names the cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with

KEY, NORMAL, BELL = jax.random.key(0), jaxmc.Normal(), targets.normal()
# Everything that takes a log-density, as a function from one to a scalar result.
TAKES_A_DENSITY = {
    "sample": lambda f: jaxmc.sample(KEY, f),
    "sample from a point": lambda f: jaxmc.sample(KEY, f, initial=1),
    "ars": lambda f: jaxmc.ars(f).sample(KEY),
    "certified": lambda f: jaxmc.certified(f).sample(KEY),
    "ratio_of_uniforms": lambda f: jaxmc.ratio_of_uniforms(f).sample(KEY),
    "rejection": lambda f: jaxmc.rejection(f, jaxmc.Laplace()).sample(KEY),
    "discrete": lambda f: jaxmc.discrete(f, (None, None)).sample(KEY),
    "find_mode": lambda f: jaxmc.find_mode(f, 1),
    "tune_proposal": lambda f: jaxmc.tune_proposal(f, lambda s: jaxmc.Laplace(0, s), 2),
    "importance": lambda f: jaxmc.importance(KEY, f, jaxmc.Cauchy(), 500).log_normalizer.value,
    "sir": lambda f: jaxmc.sir(KEY, f, jaxmc.Cauchy(), 50)[0],
    "metropolis": lambda f: jaxmc.run_chains(KEY, jaxmc.metropolis(f), 0, 2000).samples.mean(),
    "gibbs": lambda f: (
        jaxmc.run_chains(KEY, jaxmc.gibbs(lambda p: f(p["x"])), {"x": 0}, 500, num_warmup=0)
        .samples["x"]
        .mean()
    ),
}
every_function = pytest.mark.parametrize("name", TAKES_A_DENSITY)


@pytest.mark.whole
@every_function
@pytest.mark.parametrize(
    ("logdensity", "error", "match"),
    [
        (lambda x: -np.abs(np.asarray(x)), TypeError, "jax.numpy"),
        (lambda x: -math.cosh(x), TypeError, "jax.numpy"),
        (lambda x: -x if x > 0 else x, TypeError, "jnp.where"),
        (lambda x: -((x - jnp.arange(3)) ** 2), ValueError, "one number.*jnp.sum"),
        (lambda x: None, TypeError, "one number"),
    ],
)
def test_functions_that_cannot_be_traced(name, logdensity, error, match):
    with pytest.raises(error, match=match):
        TAKES_A_DENSITY[name](logdensity)


@pytest.mark.slow
@every_function
def test_shape_one_large_values_and_debug_nans(name):
    with jax.debug_nans(True):
        x = TAKES_A_DENSITY[name](lambda x: jnp.atleast_1d(BELL(x) - 30_000))
    assert x.shape == () and abs(x + 30_000 * (name == "importance")) < 6


@pytest.mark.parametrize("name", list(TAKES_A_DENSITY)[:7])
def test_a_density_in_place_of_a_log_density(name):
    status = {"ars": "NOT_LOG_CONCAVE", "rejection": "UNBOUNDED_RATIO"}.get(name, "NOT_INTEGRABLE")
    with fails_with(status, r"not a density|logarithm"):
        TAKES_A_DENSITY[name](lambda x: jnp.exp(BELL(x)))


def test_a_failure_under_debug_nans_is_still_named():
    with jax.debug_nans(True), fails_with("NAN_DENSITY", "support="):
        jaxmc.sample(KEY, targets.gamma(2.0))


@pytest.mark.parametrize("convert", [list, np.array, pd.Series])
def test_lists_numpy_and_pandas(convert):
    values = convert([1, 2, 3])
    assert_mean(jaxmc.Gamma(values).sample(KEY, 1e4), [1, 2, 3])
    assert_mean(jaxmc.categorical(values).sample(KEY, [10_000]), 4 / 3)
    np.testing.assert_allclose(NORMAL.cdf(values), st.norm.cdf([1, 2, 3]), rtol=1e-6)
    np.testing.assert_allclose(NORMAL.log_prob(values), st.norm.logpdf([1, 2, 3]), rtol=1e-6)
    np.testing.assert_allclose(
        jaxmc.find_mode(lambda x: -x @ x, values, support=(0.5, None)), 0.5, 1e-6
    )
    assert jaxmc.WeightedSamples(values, values).quantile(1) == 3
    assert jaxmc.resample(KEY, values, np.int64(4)).shape == (4,)
    assert jaxmc.summary(values).rows["x"]["mean"] == 2
    assert jaxmc.ars(BELL, convert([0, 4]), initial_points=values).support == (0, 4)


def test_a_pandas_column_inside_a_function():
    column = pd.Series([1.0, 2, 3])
    with pytest.raises(TypeError, match="jnp.asarray"):
        jaxmc.sample(KEY, lambda m: -jnp.sum((column - m) ** 2))
    x = jaxmc.sample(KEY, lambda m: -jnp.sum((jnp.asarray(column) - m) ** 2), 5000)
    assert_fits(x, st.norm(2, 6**-0.5).cdf)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: jaxmc.sample(0, BELL), TypeError, "jax.random.key"),
        (lambda: NORMAL.sample(42), TypeError, "jax.random.key"),
        (lambda: jaxmc.classic.box_muller(42), TypeError, "jax.random.key"),
        (lambda: NORMAL.sample(jax.random.split(KEY)), ValueError, "vmap"),
        (lambda: NORMAL.sample(10, KEY), TypeError, "order"),
        (lambda: jaxmc.sample(BELL, KEY), TypeError, "order"),
        (lambda: jaxmc.rejection(NORMAL, BELL), TypeError, "proposal.*order"),
        (lambda: jaxmc.rejection(BELL, jaxmc.Normal), TypeError, "proposal"),
        (lambda: jaxmc.rejection(BELL, st.norm()), TypeError, "Custom"),
        (lambda: jaxmc.expectation(KEY, NORMAL, jnp.sin, 9), TypeError, "sampler.*order"),
        (lambda: jaxmc.mixture([NORMAL], [1.0]), TypeError, "components"),
        (lambda: jaxmc.run_chains(KEY, BELL, 0.0, 9), TypeError, "kernel"),
        (lambda: jaxmc.stratified(KEY, jnp.sin, NORMAL, 9), TypeError, "quantile_strata"),
        (lambda: jaxmc.inversion(BELL, (1, 0)), jaxmc.SamplingError, "low < high"),
        (lambda: jaxmc.ars(BELL, (1, 0)), jaxmc.SamplingError, "low < high"),
        (lambda: jaxmc.inversion(BELL, 0), TypeError, "pair"),
        (lambda: jaxmc.sample(KEY, lambda x: -x[0] - x[1]), IndexError, "initial="),
        (lambda: NORMAL.sample(KEY, -1), ValueError, "shape"),
        (lambda: NORMAL.sample(KEY, 2.5), TypeError, "whole number"),
        (lambda: jax.jit(NORMAL.sample)(KEY, 3), TypeError, "static"),
        (
            lambda: jax.jit(lambda n: jaxmc.expectation(KEY, jnp.sin, NORMAL, n))(9),
            TypeError,
            "num_samples.*static",
        ),
        (lambda: jaxmc.importance(KEY, BELL, NORMAL, -5), ValueError, "num_samples"),
        (lambda: NORMAL.sample(KEY, (2**16, 2**16)), ValueError, "batches"),
        (lambda: jaxmc.Gamma(np.ones(2**10)).sample(KEY, 2**22), ValueError, "batches"),
        (lambda: jaxmc.expectation(KEY, jnp.sin, NORMAL, 10**15), ValueError, "between"),
        (lambda: jaxmc.grid_strata(np.zeros(10), 1, 10), ValueError, "cells"),
        (lambda: jaxmc.Normal(np.zeros(2), np.ones(3)), ValueError, "broadcast"),
        (lambda: jaxmc.Normal("0"), TypeError, "loc"),
        (lambda: jaxmc.Normal(dtype=np.float64), ValueError, "x64"),
        (lambda: jaxmc.categorical(np.ones((2, 0))), ValueError, "vector of 1 to"),
        (lambda: jaxmc.categorical([1], method="walker"), ValueError, "alias"),
        (lambda: jaxmc.uniform_in(jnp.sin, 0, 1), TypeError, "boolean"),
        (lambda: jaxmc.check(NORMAL.sample(KEY)), TypeError, "status"),
    ],
)
def test_mistakes_are_named(call, error, match):
    with pytest.raises(error, match=match):
        call()


SHIFT = 0.0


def test_a_global_changed_between_two_calls(monkeypatch):
    def shifted(x):
        return x + SHIFT

    for shift in (0.0, 5.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert_mean(jaxmc.sample(KEY, lambda x: BELL(shifted(x)), 5000), -shift)
        assert_estimate(jaxmc.expectation(KEY, shifted, NORMAL, 5000), shift)


def test_samplers_are_immutable():
    with pytest.raises(AttributeError):
        NORMAL.loc = 1.0
