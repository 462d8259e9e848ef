"""The power transform, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxmc._src.proposals.powers import Powers


def test_the_transform_its_slope_and_its_inverse(dtype):
    t = jnp.linspace(-9, 9, 19)[None] + 0.1
    powers = Powers(*(jnp.full((1, 1), x) for x in (1.0, 2.0, 1.6)))
    y, log_slopes = powers.forward(t)
    np.testing.assert_allclose(y[0], 1 + 2 * stats.yeojohnson((np.array(t[0]) - 1) / 2, 1.6), 1e-5)
    slopes = jax.grad(lambda t: powers.forward(t)[0].sum())(t)
    np.testing.assert_allclose(log_slopes, np.log(slopes), atol=1e-5)
    np.testing.assert_allclose(powers.inverse(y), t, atol=1e-4)


def test_only_a_skewed_coordinate_is_bent():
    z = np.random.default_rng(0).normal(size=(2, 2000))
    t = np.stack([z[0], np.log(np.abs(z[1]))])
    found = Powers.fitted(jnp.asarray(t), jnp.ones(2000)).power[:, 0]
    best = stats.yeojohnson_normmax(stats.zscore(t[1]))
    np.testing.assert_allclose(found, [1, min(best, 1.7)], atol=0.06)
