import mpmath as mp
import numpy as np
import pytest

from jaxmc._src.numerics import hazard
from tools import fit_coefficients


def test_the_tables_are_those_that_the_script_fits():
    for name, table in fit_coefficients.hazard_tables().items():
        assert getattr(hazard, name) == table


@pytest.mark.parametrize(("name", "stated"), [("SINGLE", 1e-8), ("DOUBLE", 2e-16)])
def test_the_fit_has_its_stated_error(name, stated):
    """Against the continued fraction of Laplace where it converges fast, and erfc elsewhere."""
    top, bottom = (getattr(hazard, f"_{name}_{part}") for part in ("TOP", "BOTTOM"))
    with mp.workdps(50):
        for y in map(mp.mpf, np.append(np.linspace(0, 12, 241), np.geomspace(12, 1e9, 100))):
            z, exact = y - 0.5, 0
            for k in range(200, 0, -1):
                exact = k / (z + exact) if z > 5 else 0
            exact = exact or mp.sqrt(2 / mp.pi) * mp.exp(-z * z / 2) / mp.erfc(z / mp.sqrt(2)) - z
            fitted = fit_coefficients.polynomial(top, y) / fit_coefficients.polynomial(bottom, y)
            assert abs(fitted / exact - 1) < stated
