"""An argument on the host gives the answer that float64 would, rounded, or a message."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_mean, fails_with

MASKED = np.ma.array([1.0, 2, 50, 3], mask=[0, 0, 1, 0])


@pytest.mark.whole
@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxmc.categorical(MASKED),
        lambda: jaxmc.categorical(logits=100 * MASKED),
        lambda: jaxmc.categorical([MASKED, MASKED]),
        lambda: jaxmc.histogram(MASKED, np.arange(5)),
        lambda: jaxmc.Binomial(MASKED, 0.5),
        lambda: jaxmc.Normal().cdf(MASKED),
        lambda: jaxmc.Normal().icdf(MASKED / 100),
        lambda: jaxmc.resample(jax.random.key(0), 100 * MASKED, 3),
        lambda: jaxmc.summary(MASKED),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()


def test_a_mask_that_hides_nothing_is_no_fault():
    assert jaxmc.categorical(np.ma.array([1.0, 3])).probabilities[1] == 0.75


@pytest.mark.whole
@pytest.mark.parametrize(
    ("name", "law", "args"),
    [
        ("NegativeBinomial", st.nbinom, (1e8, 1e8 / (1e8 + 3))),
        ("Binomial", st.binom, (10**9, 1 - 2e-9)),
    ],
)
def test_a_probability_near_one_keeps_its_complement(name, law, args, key):
    ours, theirs = getattr(jaxmc, name)(*args), law(*args)
    k = int(theirs.median())
    assert_mean(ours.sample(key, 20_000) == k, theirs.pmf(k))
    np.testing.assert_allclose(ours.variance, theirs.var(), rtol=1e-5)
    np.testing.assert_allclose(ours.log_prob(k), theirs.logpmf(k), rtol=1e-3)
    np.testing.assert_allclose(ours.cdf(k), theirs.cdf(k), rtol=1e-3)


def test_levels_and_counts_keep_their_digits():
    assert jaxmc.Poisson(5.0).icdf(1 - 1e-9) == 23
    np.testing.assert_allclose(jaxmc.Normal().isf(1 - 1e-12), st.norm.isf(1 - 1e-12), rtol=1e-5)
    np.testing.assert_allclose(jaxmc.Geometric(1 - 1e-9).sf(1), 1e-9, rtol=1e-4)
    assert jaxmc.Poisson(5.0).cdf(np.int64(3_000_000_000)) == 1
    assert jaxmc.Poisson(5.0).log_prob(2**32 + 5) == -np.inf
    assert jaxmc.Poisson(5.0).cdf(3 - 1e-10) == jaxmc.Poisson(5.0).cdf(2)


@pytest.mark.parametrize("unit", [1e-50, 1e60])
def test_weights_are_rescaled(unit, key):
    law = jaxmc.categorical([unit, 3 * unit])
    np.testing.assert_allclose(law.probabilities, [0.25, 0.75])
    np.testing.assert_allclose(law.log_normalizer, np.log(4 * unit), rtol=1e-6)
    mixed = jaxmc.mixture([unit, 3 * unit], [jaxmc.Uniform(-1, 0), jaxmc.Uniform()])
    assert_mean(mixed.sample(key, 5000) > 0, 0.75)


def test_a_covariance_is_factored_before_it_is_rounded(key):
    covariance = [[1e5 + 0.04, -1e5], [-1e5, 1e5 + 0.06]]
    x = jaxmc.MultivariateNormal(0, covariance).sample(key, 200_000)
    assert_mean(x.sum(1) ** 2, 0.1)


def test_an_angle_is_wrapped_before_it_is_rounded(key):
    x = jaxmc.VonMises(2 * np.pi * 10**8 + 1, 50).sample(key, 5000)
    assert_fits(x, st.vonmises(50, 1).cdf)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jaxmc.Normal(0, 1e-50), "scale holds 1e-50"),
        (lambda: jaxmc.Exponential(1e50), "rate holds 1e"),
        (lambda: jaxmc.Uniform(1e9, 1e9 + 1), "the same number"),
        (lambda: jaxmc.truncate(jaxmc.Normal(), 3, 3 + 1e-9), "the same number"),
        (lambda: jaxmc.Gamma([1e-50, 1.0]), "beyond the range"),
    ],
)
def test_a_failure_that_rounding_caused_says_so(call, match):
    with fails_with("TOLERANCE_NOT_MET", match):
        call()


def test_what_cannot_be_saved_is_named():
    with pytest.raises(ValueError, match="does not fit int32"):
        jaxmc.WeightedSamples(np.array([1, 2**40]), jnp.zeros(2))
    with pytest.warns(jaxmc.SamplingWarning, match="more digits"):
        jaxmc.Beta(1, 0.01).sf(1 - 1e-10)
    with pytest.warns(jaxmc.SamplingWarning, match="too small"):
        jaxmc.Normal().icdf(1e-50)
