import matplotlib
import numpy as np
import pytest
import scipy.stats as st
from matplotlib.figure import Figure

import jaxmc
from tests import targets

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): np.asarray(line.get_xydata()).T for line in ax.lines}


def test_the_density_is_normalised_and_heavy_tails_are_cut(key, ax):
    assert (
        jaxmc.plot.draws(
            jaxmc.Cauchy().sample(key, 50_000), lambda x: 7 + jaxmc.Cauchy().log_prob(x), ax=ax
        )
        is ax
    )
    x, y = lines(ax)["density"]
    assert np.abs(x).max() < 20
    np.testing.assert_allclose(y, st.cauchy.pdf(x), rtol=0.01)


def test_integer_and_planar_draws(key, ax):
    die = jaxmc.categorical([1, 2, 3])
    np.testing.assert_allclose(
        lines(jaxmc.plot.draws(die.sample(key, 999), die, ax=ax))["density"][1],
        [1 / 6, 1 / 3, 1 / 2],
        1e-5,
    )
    plane = jaxmc.Normal(np.zeros(2))
    assert len(jaxmc.plot.draws(plane.sample(key, 999), plane).collections) == 2
    with pytest.raises(ValueError, match="shape"):
        jaxmc.plot.draws(np.zeros((9, 3)))


@pytest.mark.parametrize(
    "build", [jaxmc.ars, jaxmc.certified, lambda f: jaxmc.rejection(f, jaxmc.Laplace())]
)
def test_points_are_on_the_right_side_of_the_density(build, ax):
    found = lines(jaxmc.plot.envelope(build(targets.normal()), num_points=2000, ax=ax))
    assert np.all(found["envelope"][1] >= found["density"][1] * (1 - 1e-5))
    for name, side in (("accepted", -1), ("rejected", 1)):
        x, y = found[name]
        assert x.size and np.all(side * (y - np.exp(-(x**2) / 2)) > -1e-4)


def test_weights_and_the_running_estimate(key, ax):
    weighted = jaxmc.importance(key, targets.normal(1.0), jaxmc.Cauchy(), 5000)
    assert "ESS" in jaxmc.plot.weights(weighted).get_title()
    jaxmc.plot.convergence(weighted, ax=ax)
    estimate, band = weighted.expectation(lambda x: x), ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(lines(ax)["estimate"][1, -1], estimate.value, rtol=1e-5)
    np.testing.assert_allclose(
        np.unique(band[band[:, 0] == 5000, 1]), estimate.interval(), rtol=1e-4
    )
