"""The standard error of a gradient."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from tests.checks import assert_covers, assert_estimate, fails_with


def mean(key, params):
    run = jaxmc.simulator(lambda key: jaxmc.Bernoulli(params["p"]).sample(key, 3).sum())
    return jaxmc.expectation(key, lambda k: params["cost"] * k**2, run, 64)


def test_it_has_the_structure_of_the_parameters(key, dtype):
    slope = jaxmc.gradient_estimate(key, mean, {"p": 0.2, "cost": 2})
    for name, expected in {"p": 2 * 5.4, "cost": 0.84}.items():
        assert_estimate(
            slope._replace(value=slope.value[name], stderr=slope.stderr[name]), expected
        )
        assert slope.value[name].dtype == dtype


def test_its_interval_covers_the_gradient():
    square = lambda key, m: jnp.mean(jaxmc.Normal(m).sample(key, 4) ** 2)
    assert_covers(lambda key: jaxmc.gradient_estimate(key, square, 1.5, num_repeats=8), 3.0)


@pytest.mark.parametrize(
    ("p", "status", "cause"),
    [(0.0, "NAN_DENSITY", "edge of its range"), (2.0, "INVALID_PARAMETER", "Bernoulli needs")],
)
def test_a_nan_gradient_fails_with_its_cause(p, status, cause, key):
    with fails_with(status, cause):
        jaxmc.gradient_estimate(key, mean, {"p": p, "cost": 2})


def test_bad_arguments(key):
    with pytest.raises(ValueError, match="num_repeats"):
        jaxmc.gradient_estimate(key, mean, {"p": 0.2, "cost": 2}, num_repeats=2)
    with pytest.raises(ValueError, match="one number"):
        jaxmc.gradient_estimate(key, lambda key, m: m * jax.random.normal(key, (2,)), 1.0)
