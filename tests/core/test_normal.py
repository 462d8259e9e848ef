import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxmc._src.core import normal
from jaxmc._src.core.normal import normal_draw, normal_quantile
from tools import fit_coefficients


@pytest.mark.optimized
def test_normal_quantile(dtype):
    p = np.concatenate([np.geomspace(1e-37, 0.5, 20_000), np.linspace(0, 0.5, 20_000)]).astype(
        dtype
    )
    expected = scipy.special.ndtri(p.astype(float))
    np.testing.assert_allclose(normal_quantile(p), expected, rtol=8 * np.finfo(dtype).eps)
    is_drawn = p >= 2.0**-65
    np.testing.assert_allclose(
        normal_draw(p[is_drawn]), expected[is_drawn], rtol=8 * np.finfo(dtype).eps
    )
    slope = jax.grad(normal_quantile)(dtype.type(0.1))
    np.testing.assert_allclose(slope, 1 / scipy.stats.norm.pdf(scipy.special.ndtri(0.1)), rtol=1e-5)


def test_the_tables_are_those_that_the_script_fits():
    for name, table in fit_coefficients.normal_tables().items():
        assert getattr(normal, name) == table
