import jax
import numpy as np
import pytest

from jaxmc._src.backend import elementary

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


def every_scale(dtype):
    rng, exponent = np.random.default_rng(0), np.finfo(dtype).maxexp - 3
    wide = rng.choice([-1, 1], 100_000) * 2.0 ** rng.uniform(-exponent, exponent, 100_000)
    near_zeros = np.arange(1, 20_000) * np.pi / 2
    return np.concatenate([wide, rng.normal(0, 3, 100_000), near_zeros, EDGES]).astype(dtype)


@pytest.mark.optimized
@pytest.mark.whole
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("kernel", "exact", "kind"),
    [
        (elementary.sin32, np.sin, np.float32),
        (elementary.cos32, np.cos, np.float32),
        (elementary.log64, np.log, np.float64),
        (elementary.log1p64, np.log1p, np.float64),
    ],
)
def test_kernels_are_within_three_ulps_everywhere(kernel, exact, kind, x64):
    x = every_scale(kind)
    found, expected = np.asarray(jax.jit(kernel)(x)), exact(x.astype(np.longdouble))
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    ulps = np.abs(found - expected) / np.spacing(np.abs(expected).astype(kind))
    assert ulps[is_finite].max() < 3
