import jax
import numpy as np
import pytest
from scipy.stats import qmc, uniform

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits, assert_independent


@pytest.mark.optimized
def test_the_points_are_a_scrambled_net(key, dtype):
    points = np.asarray(jaxmc.sobol(key, 1024, 3000))
    assert points.dtype == dtype and points.min() > 0 and points.max() < 1
    assert (np.sort((points * 1024).astype(int), 0) == np.arange(1024)[:, None]).all()
    # A nested scramble permutes the boxes, so two points share one exactly if SciPy's do.
    index = np.arange(1024)
    plain = qmc.Sobol(3000, scramble=False).random(1024)[np.argsort(index ^ index >> 1)]
    for axis in (0, 1, 77, 2999):
        ours, theirs = ((x[:, axis] * 32).astype(int) for x in (points, plain))
        assert len(set(zip(ours, theirs, strict=True))) == 32


def test_every_point_is_uniform_over_keys():
    keys = jax.random.split(jax.random.key(0), 20_000)
    points = np.asarray(jax.jit(jax.vmap(lambda key: jaxmc.sobol(key, 3, 2)))(keys))
    assert_fits(points[:, 0, 0], uniform.cdf)
    assert_independent(points[:, 2, 0], points[:, 2, 1])
    assert_independent(points[:, 0, 1] * 2 % 1, points[:, 1, 1] * 2 % 1)  # a shift would tie these


def test_too_many_dimensions_are_refused(key):
    with pytest.raises(ValueError, match="num_dims"):
        jaxmc.sobol(key, 4, 30_000)
