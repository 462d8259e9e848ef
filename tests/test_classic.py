import jax
import numpy as np
import pytest
import scipy.stats as st

from jaxmc import classic
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_mean, fails_with

GENERATORS = [
    (classic.box_muller, (), st.norm()),
    (classic.polar_normal, (), st.norm()),
    (classic.cauchy_half_disc, (), st.cauchy()),
    (classic.erlang, (3, 2.0), st.gamma(3, 0, 0.5)),
    (classic.erlang, (400, 1.0), st.gamma(400)),
    (classic.chi_squared_even, (6,), st.chi2(6)),
    (classic.beta_integer, (2, 5), st.beta(2, 5)),
    (classic.gamma_cauchy, (1.01,), st.gamma(1.01)),
    (classic.gamma_cauchy, (5000.5,), st.gamma(5000.5)),
    (classic.gamma_erlang, (1.9, 0.3), st.gamma(1.9, 0, 1 / 0.3)),
    (classic.gamma_erlang, (3.0, 1.0), st.gamma(3)),
    (classic.gamma_erlang, (150.5, 2.0), st.gamma(150.5, 0, 0.5)),
]


@pytest.mark.parametrize(("generator", "parameters", "law"), GENERATORS)
def test_law(generator, parameters, law, key, dtype):
    x = generator(key, *parameters, (2, 20_000))
    assert x.shape == (2, 20_000) and x.dtype == dtype
    assert_fits(x, law.cdf)


@pytest.mark.parametrize(("generator", "parameters", "law"), {g[0]: g for g in GENERATORS}.values())
def test_single_draws_with_traced_parameters(generator, parameters, law, key):
    draw = jax.jit(jax.vmap(lambda key, parameters: generator(key, *parameters), (0, None)))
    assert_fits(draw(jax.random.split(key, 3000), parameters), law.cdf)
    assert jax.eval_shape(lambda key: generator(key, *parameters, 0), key).shape == (0,)


def test_bivariate_normal(key, dtype):
    z = np.asarray(classic.bivariate_normal(key, [-1, 1], [1.2, 0.5], 0.5, 100_000)) - [-1, 1]
    assert_mean(z, 0)
    assert_mean(z[:, :, None] * z[:, None, :], [[1.44, 0.3], [0.3, 0.25]])


@pytest.mark.parametrize(
    ("generator", "parameters"),
    [
        (classic.erlang, (2.5, 1)),
        (classic.erlang, (1e12, 1)),
        (classic.chi_squared_even, (3,)),
        (classic.beta_integer, (0, 2)),
        (classic.gamma_cauchy, (1.0,)),
        (classic.gamma_erlang, (0.5, 1)),
        (classic.bivariate_normal, (0, 1, 1.5)),
    ],
)
def test_invalid_parameters(generator, parameters, key):
    with fails_with("INVALID_PARAMETER"):
        generator(key, *parameters)
    assert np.isnan(jax.jit(lambda key: generator(key, *parameters))(key)).all()
