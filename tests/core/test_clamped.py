"""Draws that are nearer to an end of their support than float32 can be."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from scipy.special import digamma

import jaxmc
from jaxmc import Beta, Dirichlet, Gamma
from tests.checks import assert_estimate, fails_with

UNLIKE_POLES = {
    "Gamma": (Gamma(0.02), Gamma(0.01, 0.5)),
    "Beta at 1": (Beta(1, 0.2), Beta(1, 0.1)),
    "Dirichlet": (Dirichlet([0.02, 0.01, 1]), Dirichlet([0.01, 0.01, 1])),
}


@pytest.mark.parametrize("name", UNLIKE_POLES)
def test_weights_that_clamping_spoils_are_named(name, key):
    target, proposal = UNLIKE_POLES[name]
    with fails_with("TOLERANCE_NOT_MET", "round to an end"):
        jaxmc.importance(key, target.log_prob, proposal, 10_000)


@pytest.mark.slow
def test_under_a_trace_only_the_spoilt_lane_fails(key):
    def log_normalizer(a):
        return jaxmc.importance(key, Gamma(2 * a).log_prob, Gamma(a), 10_000).log_normalizer.value

    np.testing.assert_allclose(
        jax.vmap(log_normalizer)(jnp.array([0.01, 1])), [np.nan, 0], atol=0.05
    )


@pytest.mark.slow
def test_rejection_names_them_too():
    with fails_with("TOLERANCE_NOT_MET", "round to an end"):
        jaxmc.rejection(Beta(1, 0.2).log_prob, Beta(1, 0.1))


def test_a_proposal_with_the_targets_own_power_is_right(key):
    assert_estimate(
        jaxmc.importance(key, Gamma(0.01, 2).log_prob, Gamma(0.01), 10_000).log_normalizer, 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [Beta(1, 0.05), lambda x: Beta(1, 0.05 + 0.01 * x)])
def test_a_chain_gives_a_clamped_draw_the_mass_that_it_stands_for(proposal, key):
    chains = jaxmc.run_chains(key, jaxmc.metropolis(Beta(1, 0.1).log_prob, proposal), 0.5, 20_000)
    assert_estimate(chains.expectation(lambda x: x < 0.5), st.beta(1, 0.1).cdf(0.5))


CHANGING = {
    "Gamma": (jnp.log, lambda: Gamma(0.01)),
    "Beta": (lambda x: jnp.log1p(-x), lambda: Beta(1, 0.2)),
    "Dirichlet": (lambda x: jnp.log(x).sum(), lambda: Dirichlet(jnp.full(3, 0.02))),
    "mixture": (jnp.log, lambda: jaxmc.mixture([1, 1], [Gamma(0.01), jaxmc.Exponential()])),
    "inversion": (jnp.log, lambda: jaxmc.inversion(lambda x: -0.98 * jnp.log(x) - x, (0, None))),
    "NumPyro": (lambda x: jnp.log1p(-x), lambda: dist.Beta(1, 0.1)),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_function_that_still_changes_at_the_end_is_warned_of(name, key, lenient_ranks):
    fn, build = CHANGING[name]
    with pytest.warns(jaxmc.SamplingWarning, match="sees them rounded"):
        jaxmc.expectation(key, fn, build(), 100_000)


def test_a_function_that_has_settled_there_is_not(key):
    assert_estimate(jaxmc.expectation(key, lambda x: x, Beta(0.01, 0.01), 10**6), 0.5)
    assert_estimate(jaxmc.expectation(key, jnp.log, Gamma(0.15), 10_000), digamma(0.15))
