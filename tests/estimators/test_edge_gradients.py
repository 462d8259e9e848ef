"""Gradients where a rate or a weight is zero, or a probability is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Normal, Poisson
from tests.checks import assert_estimate

GRID = jnp.arange(4.0)
two = lambda t: jnp.array([1, t])
three = lambda t: jnp.array([1, t, 3])

# A law of a parameter, its edge, and there the derivative of the mean of `last_square`.
LAWS = {
    "Poisson": (Poisson, 0, 1),
    "Poisson in a batch": (lambda t: Poisson(jnp.array([0, 2, t])), 0, 1),
    "Binomial at 0": (lambda t: jaxmc.Binomial(3, t), 0, 3),
    "Binomial at 1": (lambda t: jaxmc.Binomial(3, t), 1, 15),
    "Bernoulli at 0": (jaxmc.Bernoulli, 0, 1),
    "Bernoulli at 1": (jaxmc.Bernoulli, 1, 1),
    "Geometric": (jaxmc.Geometric, 1, -3),
    "NegativeBinomial": (lambda t: jaxmc.NegativeBinomial(2.5, t), 1, -2.5),
    "Multinomial": (lambda t: jaxmc.Multinomial(3, jnp.array([0.4 - t, 0.6, t])), 0, 3),
    "categorical": (lambda t: jaxmc.categorical(three(t)), 0, -1 / 2),
    "categorical in a batch": (
        lambda t: jaxmc.categorical(jnp.stack([three(0), three(t)])),
        0,
        -1 / 2,
    ),
    "histogram": (lambda t: jaxmc.histogram(three(t), GRID), 0, -5 / 8),
    "histogram in a batch": (
        lambda t: jaxmc.histogram(jnp.stack([three(0), three(t)]), GRID),
        0,
        -5 / 8,
    ),
    "tabulated": (lambda t: jaxmc.tabulated(jnp.array([2, 0, t, 0]), GRID), 0, 4),
    "mixture": (lambda t: jaxmc.mixture(two(t), [Normal(), jaxmc.Laplace(2)]), 0, 5),
    "mixture of a batch": (lambda t: jaxmc.mixture(two(t), Normal(jnp.array([0, 2.0]))), 0, 4),
    "a component": (lambda t: jaxmc.mixture([1, 3], [Poisson(t), Poisson(0)]), 0, 1 / 4),
    "independent": (lambda t: jaxmc.independent([Poisson(t), Poisson(2 * t)]), 0, 2),
    "transform": (lambda t: jaxmc.transform(Poisson(t), lambda k: 2.0 * k), 0, 4),
    "compose": (lambda t: jaxmc.compose(jaxmc.Uniform(), lambda u: Poisson(t * u)), 0, 1 / 2),
}


def last_square(x):
    return jax.tree.leaves(x)[-1].ravel()[-1] ** 2.0


@pytest.mark.parametrize("name", LAWS)
def test_an_estimate_has_its_gradient_on_an_edge(name, key, dtype):
    build, edge, slope = LAWS[name]
    mean = lambda key, t: jaxmc.expectation(key, last_square, build(t), 2000)
    found = jaxmc.gradient_estimate(key, mean, float(edge))
    assert abs(found.value - slope) < 4.5 * found.stderr + 1e-5 and found.stderr < 0.05 * abs(slope)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in LAWS
        if " in a " not in name and name not in ("independent", "transform", "compose")
    ],
)
def test_moments_have_their_gradients_on_an_edge(name, dtype):
    build, edge, slope = LAWS[name]
    square = lambda law: (law.variance + law.mean**2).ravel()[-1]
    np.testing.assert_allclose(jax.grad(lambda t: square(build(t)))(float(edge)), slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "x", "slope"),
    [
        ("Poisson", 0, -1),
        ("Poisson", 1, 0),
        ("Binomial at 0", 0, -3),
        ("Binomial at 1", 2, -3),
        ("Bernoulli at 1", 0, -1),
        ("Geometric", 1, 1),
        ("NegativeBinomial", 0, 2.5),
        ("histogram", 1.5, 1 / 16),
        ("tabulated", 1.5, -7 / 8),
    ],
)
def test_tails_have_their_gradients_on_an_edge(name, x, slope):
    build, edge, _ = LAWS[name]
    tails = jax.jacrev(lambda t: (build(t).cdf(x), build(t).sf(x)))(float(edge))
    np.testing.assert_allclose(tails, (slope, -slope), atol=1e-6)


def test_a_zero_that_stays_put_spoils_nothing(key):
    def mean(key, t):
        law = jaxmc.categorical(jnp.array([t, t, 1]) * jnp.array([0, 1, 1]))
        return jaxmc.expectation(key, lambda k: 1 / k, law, 2000)

    assert_estimate(jaxmc.gradient_estimate(key, mean, 1.0), 1 / 8)


def test_an_edge_that_cannot_be_left_by_one_draw_gives_nan(key):
    mean = lambda t: jaxmc.expectation(key, last_square, jaxmc.truncate(Poisson(t), 0, 3), 99).value
    assert np.isnan(jax.grad(mean)(0.0))
