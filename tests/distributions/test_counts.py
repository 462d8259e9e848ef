import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts
from jaxmc._src.core.random import Bits
from jaxmc._src.distributions.count_draws import SMALL_MEAN, Hat, _by_inversion
from tests.checks import assert_estimate, assert_mean, fails_with

SIZE = 40_000


def single(*values):
    """The parameters as float32 holds them, so that one oracle serves both precisions."""
    return np.array(values, np.float32).astype(float)


# Each family with one batch of parameters, so that it compiles once.
FAMILIES = {
    "Poisson": (
        jaxmc.Poisson,
        st.poisson,
        [single(0, 1e-10, 0.5, 9, 9.999, 10, 11, 1e4, 1e6, 1e8, 1e9)],
    ),
    "Binomial": (
        jaxmc.Binomial,
        st.binom,
        [
            np.array([16_000_000, 10**9, 10**9 + 1, 0, 7, 7, 19, 20, 25, 1000, 2 * 10**9]),
            single(3.1e-10, 0.3, 0.999999, 0.4, 0, 1, 0.5, 0.5, 0.6, 0.011, 0.5),
        ],
    ),
    "NegativeBinomial": (
        jaxmc.NegativeBinomial,
        st.nbinom,
        [single(3, 0.2, 1e4, 2, 1e6, 50), single(0.25, 0.01, 0.9, 1, 0.01, 1e-6)],
    ),
    "Bernoulli": (jaxmc.Bernoulli, st.bernoulli, [single(0, 1, 0.3, 0.5, 0.999, 1e-3)]),
    "Geometric": (jaxmc.Geometric, st.geom, [single(1, 0.9, 0.25, 1e-3, 2e-8)]),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


def members(name):
    _, law, parameters = FAMILIES[name]
    return [law(*values) for values in zip(*parameters, strict=True)]


@pytest.mark.whole
@pytest.mark.optimized
@every_family
def test_draws_follow_the_law_at_every_size(name, key, dtype):
    family, _, parameters = FAMILIES[name]
    x = np.asarray(family(*parameters).sample(key, SIZE))
    assert x.dtype == f"i{dtype.itemsize}"
    for column, law in zip(x.T, members(name), strict=True):
        if not law.var() > 1e-6:
            assert (column == round(law.mean())).all()
            continue
        ends = np.unique(law.ppf([1e-3, *np.linspace(0.01, 0.99, 40), 0.999]))
        counts = np.bincount(np.searchsorted(ends, column), minlength=ends.size + 1)
        assert_counts(counts, np.diff(law.cdf(ends), prepend=0, append=1))
        if law.std() > 1000:  # every last digit occurs, which floats alone would not give
            assert_counts(np.bincount(column % 64), np.ones(64))


@every_family
def test_functions_match_scipy(name, dtype):
    family, law, parameters = FAMILIES[name]
    sampler, u = family(*parameters), np.array([1e-12, 1e-3, 0.4, 0.98])[:, None]
    full = [np.broadcast_to(values, (4, values.size)) for values in parameters]
    k = np.nan_to_num(law.ppf(u, *full)).clip(law.support(*full)[0]).astype(int)
    rtol = 2e-3 if dtype == np.float32 else 1e-6
    np.testing.assert_allclose(sampler.cdf(k), law.cdf(k, *full), rtol)
    np.testing.assert_allclose(sampler.sf(k), law.sf(k, *full), rtol, 1e-30)
    np.testing.assert_allclose(np.exp(sampler.log_prob(k)), law.pmf(k, *full), 4 * rtol)
    found = np.asarray(sampler.icdf(u))
    assert (law.cdf(found, *full) >= u * (1 - rtol)).all()
    assert (law.cdf(found - 1, *full) <= u * (1 + rtol)).all()
    np.testing.assert_allclose([sampler.mean, sampler.variance], law.stats(*parameters), 1e-5)
    assert (np.asarray(sampler.log_prob(np.array([[-1.0], [2.5]]))) == -np.inf).all()


@pytest.mark.optimized
def test_probabilities_keep_their_digits(dtype):
    k, rate = 10**9 + 31_623, 1e9
    exact = float(mpmath.mpf(k) * mpmath.log(rate) - rate - mpmath.loggamma(k + 1))
    np.testing.assert_allclose(jaxmc.Poisson(rate).log_prob(k), exact, 1e-6)
    np.testing.assert_allclose(jaxmc.Poisson(1e7).log_prob(10_000_000), -8.977986, 1e-6)
    np.testing.assert_allclose(jaxmc.Poisson(4).sf(30), 1.173244e-17, 3e-5)
    assert jaxmc.Poisson(4).isf(1.2e-17) == 30


def test_the_hat_covers_every_law_that_it_is_used_for(x64):
    means = np.concatenate([np.arange(10, 40, 0.13), np.geomspace(40, 1e6, 60)])
    s = np.linspace(0, 0.5, 20_001)[1:]
    for p in (0, 0.01, 0.1, 0.3, 0.45, 0.5):
        for mean in means:
            law = st.binom(np.ceil(mean / p), p) if p else st.poisson(mean)
            a, b, height = map(float, Hat.of(law.var(), p))
            for side in (-1, 1):
                k = np.floor(law.mean() + 0.5 + side * (2 * a / s + b) * (0.5 - s))
                values, place = np.unique(k, return_inverse=True)
                assert (law.pmf(values)[place] * (a / s**2 + b) <= height).all(), (p, mean)


@pytest.mark.parametrize(
    ("build", "bad"),
    [
        (jaxmc.Poisson, [np.nan, -1, 3e9]),
        (lambda n: jaxmc.Binomial(n, 0.5), [np.nan, -1, 2.5]),
        (lambda p: jaxmc.Binomial(9, p), [np.nan, -1, 2]),
        (lambda p: jaxmc.NegativeBinomial(3, p), [np.nan, 0, 1e-9]),
        (jaxmc.Bernoulli, [np.nan, -1, 2]),
        (jaxmc.Geometric, [np.nan, 1e-10, 2]),
        (lambda p: jaxmc.Multinomial(3, jnp.stack([p, 0 * p])), [np.nan, -1, 0.5]),
    ],
)
def test_a_bad_parameter_spoils_its_lane_alone(build, bad, key):
    x, info = jax.vmap(lambda t: build(t).sample_with_info(key))(jnp.array([1.0, *bad]))
    assert info.status.tolist() == [0, 1, 1, 1] and (x[0] >= 0).all() and (x[1:] == -1).all()
    with fails_with("INVALID_PARAMETER", "needs"):
        build(bad[1])


def test_a_multinomial_sums_exactly_and_leaves_a_cell_empty(key, dtype):
    n, p = 2**24 + 3, np.array([0.25, 0, 2**-20, 0.75 - 2**-20, 0])
    sampler = jaxmc.Multinomial(n, p)
    x = np.asarray(sampler.sample(key, 5000))
    assert (x.sum(1) == n).all() and not x[:, [1, 4]].any()
    assert_mean(x, n * p)
    assert_mean((x - n * p) ** 2, np.asarray(sampler.variance))
    np.testing.assert_allclose(sampler.log_prob(x[:9]), st.multinomial(n, p).logpmf(x[:9]), 1e-5)


@pytest.mark.slow
def test_counts_serve_in_a_random_sum(key):
    estimate = jaxmc.random_sum_cdf(key, 4.0, jaxmc.Poisson(3), jaxmc.Exponential(), 50_000)
    k = np.arange(1, 60)
    assert_estimate(estimate, np.exp(-3) + st.poisson.pmf(k, 3) @ st.gamma.cdf(4, k))


def test_small_means_are_inverted_far_into_the_upper_tail(dtype):
    """No test of draws sees a probability of 1e-9, so the bits are chosen."""
    tails = np.array([1e-3, 1e-6, 1e-9])
    words = (tails * 2.0**64).astype(np.uint64) | np.uint64(2**63)  # the top bit picks the end
    bits = Bits(*(jnp.asarray(word.astype(np.uint32)) for word in divmod(words, 2**32)))
    rate = jnp.full(3, SMALL_MEAN, dtype)
    found = _by_inversion(bits, jnp.exp(-rate), rate, None)
    np.testing.assert_array_equal(found, st.poisson(SMALL_MEAN).isf(tails))


def test_bernoulli_logits_keep_both_tails(key, dtype):
    logits = np.array([-np.inf, -60, -1, 0, 2, 60, np.inf])
    law = jaxmc.Bernoulli(logits=logits)
    np.testing.assert_allclose(law.log_prob(1), st.logistic.logcdf(logits), rtol=1e-5)
    np.testing.assert_allclose(law.log_prob(0), st.logistic.logsf(logits), rtol=1e-5)
    np.testing.assert_allclose(law.cdf(0), st.logistic.sf(logits), rtol=1e-5)
    assert_mean(law.sample(key, SIZE), st.logistic.cdf(logits), 1e-20)
    assert repr(jaxmc.Bernoulli(logits=2)) == "Bernoulli(logits=2)"


@pytest.mark.parametrize("arguments", [{}, {"p": 0.5, "logits": 0.0}])
def test_bernoulli_takes_one_parameter(arguments):
    with pytest.raises(TypeError, match="exactly one"):
        jaxmc.Bernoulli(**arguments)
