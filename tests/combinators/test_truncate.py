import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits, assert_fits_integers
from tests import targets
from tests.checks import assert_mean, fails_with

INF = np.inf
CASES = {
    "Poisson": (lambda: jaxmc.Poisson(4), st.poisson(4), 1, INF),
    "Poisson, far": (lambda: jaxmc.Poisson(4), st.poisson(4), 60, 70),
    "Binomial": (lambda: jaxmc.Binomial(100, 0.9), st.binom(100, 0.9), 2.5, 30),
    "Gamma": (lambda: jaxmc.Gamma(3), st.gamma(3), 50, INF),
    "Gamma, past underflow": (lambda: jaxmc.Gamma(3), st.gamma(3), 300, INF),
    "Gamma, left": (lambda: jaxmc.Gamma(3), st.gamma(3), -1, 1e-15),
    "StudentT": (lambda: jaxmc.StudentT(3), st.t(3), 100, INF),
    "Normal": (jaxmc.Normal, st.norm(), -INF, -30),
    "Logistic": (jaxmc.Logistic, st.logistic(), -1, 2),
    "log-normal": (
        lambda: jaxmc.transform(jaxmc.Normal(), jnp.exp, jnp.log),
        st.lognorm(1),
        1e7,
        INF,
    ),
    "inversion": (lambda: jaxmc.inversion(targets.normal()), st.norm(), 20, 21),
    "discrete": (
        lambda: jaxmc.discrete(lambda k: k * jnp.log(0.5), (1, None), capacity=1024),
        st.geom(0.5),
        200,
        INF,
    ),
    "mixture": (
        lambda: jaxmc.mixture([1, 1], [jaxmc.Laplace(), jaxmc.Normal()]),
        st.laplace(),
        150,
        INF,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_law_in_any_range(name, key, dtype):
    build, law, low, high = CASES[name]
    sampler, is_whole = jaxmc.truncate(build(), low, high), hasattr(law, "pmf")
    start, tail = np.ceil(low) - 1 if is_whole else low, law.sf if low > law.median() else law.cdf

    def cdf(x):
        return (tail(np.clip(x, start, high)) - tail(start)) / (tail(high) - tail(start))

    x = np.asarray(sampler.sample(key, 4000))
    (assert_fits_integers if is_whole else assert_fits)(x, cdf)
    assert x.min() >= low and x.max() <= high
    np.testing.assert_allclose(sampler.cdf(x[:20]), cdf(x[:20].astype(float)), atol=3e-4)


@pytest.mark.parametrize(
    ("name", "mean"), [("Poisson", 4.074629), ("Gamma", 51.039969), ("StudentT", 150.009)]
)
def test_means(name, mean, dtype):
    build, _, low, high = CASES[name]
    np.testing.assert_allclose(jaxmc.truncate(build(), low, high).mean, mean, 2e-5)


def test_ends_broadcast_and_draws_follow_them(key):
    def draws(low):
        return jaxmc.truncate(jaxmc.Exponential(2.0), low * jnp.array([1.0, 90.0])).sample(key, 500)

    x, slopes = jax.jvp(draws, (1.0,), (1.0,))
    assert_mean(x, [1.5, 90.5])
    np.testing.assert_allclose(slopes, np.broadcast_to([1, 90], x.shape), 1e-3)


@pytest.mark.parametrize(
    ("build", "low", "high", "status"),
    [
        (jaxmc.Exponential, -3, -1, "NO_MASS"),
        (lambda: jaxmc.Poisson(4), 1.2, 1.8, "NO_MASS"),
        (lambda: jaxmc.histogram([1, 0, 1], [0, 1, 2, 3]), 1.2, 1.8, "NO_MASS"),
        (jaxmc.Normal, 1, 1, "NO_MASS"),
        (jaxmc.Normal, 2, 1, "INVALID_PARAMETER"),
        (jaxmc.Logistic, 0, 1e-9, "TOLERANCE_NOT_MET"),
    ],
)
def test_a_range_without_mass_or_beyond_the_cdf_is_named(build, low, high, status):
    with fails_with(status):
        jaxmc.truncate(build(), low, high)
