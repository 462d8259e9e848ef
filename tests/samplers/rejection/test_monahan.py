import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_rate, fails_with


def cosine_ratio(k):
    return jnp.pi**2 / (4 * (2 * k + 1) * (2 * k + 2))


def cosine_cdf(x):
    return 1 - np.cos(np.pi * x / 2)


def test_the_cosine_law(key, dtype):
    x, info = jaxmc.monahan(jaxmc.inverse_cdf(jnp.sqrt), cosine_ratio).sample_with_info(
        key, 300_000
    )
    assert_fits(x, cosine_cdf)
    assert_rate(info, 8 / np.pi**2)


def test_the_version_without_the_factor_is_wrong_as_the_docstring_says(key):
    wrong = jaxmc.monahan(jaxmc.inverse_cdf(jnp.sqrt), lambda k: cosine_ratio(k) * k / (k + 1))
    x, info = wrong.sample_with_info(key, 300_000)
    assert_rate(info, 0.9025)
    error = np.abs(cosine_cdf(np.sort(x)) - np.linspace(0, 1, x.size)).max()
    assert 0.025 < error < 0.035


def test_runs_of_infinite_mean_length(key):
    """a[n] = 1 / n always continues, and gives F(x) = log(1 + x) / log 2."""
    x = jaxmc.monahan(jaxmc.Uniform(), lambda k: k / (k + 1)).sample(key, 200_000)
    assert_fits(x, lambda x: np.log2(1 + x))


def test_a_series_that_ends(key):
    x = jaxmc.monahan(jaxmc.Uniform(), lambda k: jnp.array([0, 0.5, 0, jnp.nan])[k]).sample(
        key, 50_000
    )
    assert_fits(x, lambda x: 2 * x - x**2)


@pytest.mark.parametrize(
    "ratio", [lambda k: 0.9, lambda k: -0.1, lambda k: jnp.where(k < 30, k / (k + 1), 2)]
)
def test_a_continuation_outside_the_unit_interval(ratio, key):
    with fails_with("INVALID_PARAMETER", "outside"):
        jaxmc.monahan(jaxmc.Uniform(), ratio).sample(key, 1000)
