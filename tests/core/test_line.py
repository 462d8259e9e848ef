"""Entropies, divergences and moments of laws on the line that have no closed form."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats as st

import jaxmc
from tests import targets
from tests.checks import fails_with
from tests.conformance.catalogue import gamma_family

POSITIVE = (0, jnp.inf)


def two_humps(t):
    return lambda x: (st.norm.pdf(x, -t, 0.1) + t * st.laplace.pdf(x, 4)) / (1 + t)


def leaky(x):
    return jnp.where(x > 0, x, x / 4)


def cut(law, low, high):
    return lambda x: law.pdf(x) / (law.cdf(high) - law.cdf(low))


# Each law with one parameter near 2.5, its density, and the points at which that is not smooth.
LAWS = {
    "inversion": (
        lambda t: jaxmc.inversion(targets.gamma(t), POSITIVE),
        lambda t: (st.gamma(t).pdf, [0, 80]),
    ),
    "moving end": (
        lambda t: jaxmc.inversion(lambda x: -x, (t, 9)),
        lambda t: (cut(st.expon(), t, 9), [t, 9]),
    ),
    "ars": (lambda t: jaxmc.ars(targets.gamma(t), POSITIVE), lambda t: (st.gamma(t).pdf, [0, 80])),
    "family": (
        lambda t: gamma_family(jax.enable_x64.value)(t),
        lambda t: (st.gamma(t).pdf, [0, 80]),
    ),
    "tabulated": (
        lambda t: jaxmc.tabulated(jnp.array([0, t, 1]), jnp.array([0, t, 4])),
        lambda t: (lambda x: np.interp(x, [0, t, 4], [0, t, 1]) / (1.5 * t + 2), [0, t, 4]),
    ),
    "histogram": (
        lambda t: jaxmc.histogram(jnp.array([t, 0, 1]), jnp.array([0, 1, t, 4])),
        lambda t: (st.rv_histogram(([t, 0, 1], [0, 1, t, 4]), density=False).pdf, [0, 1, t, 4]),
    ),
    "list of components": (
        lambda t: jaxmc.mixture(jnp.array([1, t]), [jaxmc.Normal(-t, 0.1), jaxmc.Laplace(4)]),
        lambda t: (two_humps(t), [-50, -t - 1, -t, -t + 1, 4, 60]),
    ),
    "batch of components": (
        lambda t: jaxmc.mixture([1, 1], jaxmc.Uniform(jnp.array([0, 1]), jnp.array([t, 4]))),
        lambda t: (lambda x: (x < t) / t / 2 + (x > 1) / 6, [0, 1, t, 4]),
    ),
    "truncate": (
        lambda t: jaxmc.truncate(jaxmc.Laplace(1, t), 0, t),
        lambda t: (cut(st.laplace(1, t), 0, t), [0, 1, t]),
    ),
    "truncated pole": (
        lambda t: jaxmc.truncate(jaxmc.Gamma(t / 5), high=2),
        lambda t: (cut(st.gamma(t / 5), 0, 2), [0, 1e-12, 1e-6, 2]),
    ),
    "transform": (
        lambda t: jaxmc.transform(
            jaxmc.Normal(), lambda x: jnp.exp(x / t), lambda y: t * jnp.log(y)
        ),
        lambda t: (st.lognorm(1 / t).pdf, [0, 1, 100]),
    ),
    "kinked transform": (
        lambda t: jaxmc.transform(jaxmc.Normal(t / 3), leaky, lambda y: jnp.where(y > 0, y, 4 * y)),
        lambda t: (lambda y: st.norm(t / 3).pdf(y * (k := 1 if y > 0 else 4)) * k, [-3, 0, 12]),
    ),
    "order_statistic": (
        lambda t: jaxmc.order_statistic(jaxmc.Uniform(0, t), 2, 7),
        lambda t: (st.beta(2, 6, 0, t).pdf, [0, t]),
    ),
    "Custom": (
        lambda t: jaxmc.Custom(
            lambda key: t * jax.random.gumbel(key), lambda x: -x / t - jnp.exp(-x / t) - jnp.log(t)
        ),
        lambda t: (st.gumbel_r(0, t).pdf, [-12, 0, 120]),
    ),
}


def mean_under(name, fn, t):
    pdf, cuts = LAWS[name][1](t)

    def term(x):
        return (p := pdf(x)) and p * fn(x, np.log(p))

    pieces = itertools.pairwise(cuts)
    return sum(scipy.integrate.quad(term, *piece, epsabs=1e-12, limit=200)[0] for piece in pieces)


def assert_value_and_slope(fn, true, dtype):
    value, slope = jax.jit(jax.value_and_grad(fn))(2.5)
    np.testing.assert_allclose(value, true(2.5), rtol=0, atol=3e-5 if dtype == "float32" else 1e-7)
    np.testing.assert_allclose(slope, (true(2.501) - true(2.499)) / 0.002, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_entropy_and_its_gradient(name, dtype):
    true = functools.partial(mean_under, name, lambda x, log_p: -log_p)
    assert_value_and_slope(lambda t: LAWS[name][0](t).entropy(), true, dtype)


@pytest.mark.parametrize("name", LAWS)
def test_divergence_and_its_gradient_in_both_laws(name, dtype):
    def true(t):
        return mean_under(name, lambda x, log_p: log_p - st.logistic.logpdf(x, 1, t), t)

    found = lambda t: jaxmc.kl_divergence(LAWS[name][0](t), jaxmc.Logistic(1, t))
    assert_value_and_slope(found, true, dtype)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_two_close_densities_of_ones_own(unit, dtype):
    law = lambda m: jaxmc.inversion(lambda x: -((x / unit - m) ** 2) / 2)
    for m in (2.0**-4, 2.0**-9):
        np.testing.assert_allclose(jaxmc.kl_divergence(law(0.0), law(m)), m**2 / 2, rtol=2e-3)
    assert 0 <= jaxmc.kl_divergence(law(0.0), law(0.0)) < 1e-12


def test_a_step_is_found_wherever_it_lies_among_the_knots(dtype):
    loc = np.linspace(-2, 2, 500)
    law = jaxmc.transform(
        jaxmc.Normal(loc),
        leaky,
        lambda y: jnp.maximum(y, 0) + 4 * jnp.minimum(y, 0),
        elementwise=True,
    )
    true = st.norm.entropy() - np.log(4) * st.norm.sf(loc)
    np.testing.assert_allclose(law.entropy(), true, atol=3e-5 if dtype == "float32" else 1e-7)


def test_poles_keep_the_mass_that_no_float_reaches(dtype):
    for law in (jaxmc.Beta(0.02, 0.3), jaxmc.Gamma(0.01)):
        same = jaxmc.mixture([1], [law])
        np.testing.assert_allclose(same.entropy(), law.entropy(), rtol=3e-4)


def test_a_batch_against_one_law(dtype):
    rows = jaxmc.tabulated([[1, 1], [0, 1], [1, 0]], [0, 1])
    np.testing.assert_allclose(rows.entropy(), [0, *[0.5 - np.log(2)] * 2], atol=1e-5)
    found = jaxmc.kl_divergence(rows, jaxmc.Uniform(0, [[1], [2], [0.5]]))
    np.testing.assert_allclose(
        found, np.array([[0], [np.log(2)], [np.inf]]) - np.asarray(rows.entropy()), atol=1e-5
    )
    holed = jaxmc.histogram([1, 0, 1], [0, 0.5, 0.501, 1])
    assert np.isinf(jaxmc.kl_divergence(rows, holed)).all()


@pytest.mark.parametrize(
    ("build", "masses"),
    [
        (lambda: jaxmc.discrete(lambda k: jnp.sin(k) - k / 9), lambda k: np.exp(np.sin(k) - k / 9)),
        (
            lambda: jaxmc.truncate(jaxmc.Poisson(300), 290),
            lambda k: st.poisson.pmf(k, 300) * (k >= 290),
        ),
        (
            lambda: jaxmc.mixture([1, 3], jaxmc.Poisson([2, 900])),
            lambda k: st.poisson.pmf(k, 2) + 3 * st.poisson.pmf(k, 900),
        ),
        (
            lambda: jaxmc.transform(jaxmc.Poisson(3), lambda k: k + 70, lambda k: k - 70),
            lambda k: st.poisson.pmf(k - 70, 3),
        ),
        (lambda: jaxmc.categorical(np.arange(100) % 3), lambda k: k % 3 * (k < 100)),
    ],
)
def test_sums_on_the_integers(build, masses, dtype):
    k = np.arange(2000)
    p, law = masses(k) / masses(k).sum(), build()
    np.testing.assert_allclose(law.entropy(), st.entropy(p), rtol=3e-5)
    true = -st.entropy(p) - p @ st.nbinom(2, 1 / 64).logpmf(k)
    np.testing.assert_allclose(
        jaxmc.kl_divergence(law, jaxmc.NegativeBinomial(2, 1 / 64)), true, rtol=3e-5
    )


def test_a_shared_map_changes_no_divergence_even_where_it_saturates(dtype):
    def squashed(loc, scale):
        law = jaxmc.Normal(loc)
        forward, inverse = lambda x: scale * jnp.tanh(x), lambda y: jnp.arctanh(y / scale)
        return jaxmc.independent(jaxmc.transform(law, forward, inverse, elementwise=True), 1)

    found = jax.jit(
        lambda s: jaxmc.kl_divergence(squashed([12.0, 0.0], s), squashed([13.0, 2.0], s))
    )
    np.testing.assert_allclose(found(2.0), 2.5, rtol=1e-6)
    np.testing.assert_allclose(squashed([12.0, -12.0], 1.0).entropy(), -2 * 21.19477, rtol=1e-5)


def test_a_family_and_a_monotone_map_have_moments(dtype):
    a = np.array([1.5, 4.0])
    member = gamma_family(jax.enable_x64.value)(a)
    np.testing.assert_allclose([member.mean, member.variance], [a, a], rtol=2e-4)
    slope = jax.grad(lambda a: gamma_family(jax.enable_x64.value)(a).mean)(2.5)
    np.testing.assert_allclose(slope, 1, rtol=1e-3)
    law = jaxmc.transform(jaxmc.Normal(a, 0.5), lambda x: -jnp.exp(x), elementwise=True)
    true = st.lognorm(0.5, 0, np.exp(a))
    np.testing.assert_allclose([-law.mean, law.variance], true.stats(), rtol=1e-4)


def test_a_density_that_does_not_add_up_is_named():
    law = jaxmc.Custom(jax.random.normal, lambda x: -(x**2) / 2)
    with fails_with("TOLERANCE_NOT_MET", "log_prob has its constant"):
        law.entropy()
    assert np.isnan(jax.jit(lambda: jaxmc.kl_divergence(law, jaxmc.Normal()))())
