import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
from scipy.interpolate import RegularGridInterpolator

import jaxmc
from jaxmc._src.conformance.statistics import assert_counts, assert_fits
from tests.checks import assert_mean, fails_with

RNG = np.random.default_rng(0)
GRID = (np.array([0, 0.5, 2, 3.0]), np.array([-1, 0, 4.0]), np.array([1, 2, 2.5, 4, 9.0]))


@pytest.mark.parametrize(
    ("counts", "edges"), [([0, 3, 0, 0, 1, 0.5, 0], [-9, -1, 0, 0.1, 2, 7, 7.5, 20]), ([4], [1, 3])]
)
@pytest.mark.parametrize("size", [5000, 100_000])
def test_a_histogram_on_the_line(counts, edges, size, key, dtype):
    sampler = jaxmc.histogram(pd.Series(counts), np.array(edges))
    law = st.rv_histogram((counts, edges), density=False)
    x, points = np.asarray(sampler.sample(key, size)), np.linspace(-10, 21, 40)
    assert_fits(x, law.cdf)
    assert (law.pdf(x) > 0).all()
    np.testing.assert_allclose(sampler.sf(points), law.sf(points), atol=1e-6)
    np.testing.assert_allclose(np.exp(sampler.log_prob(points)), law.pdf(points), 1e-5)
    np.testing.assert_allclose([sampler.mean, sampler.variance], law.stats(), 1e-5)


@pytest.mark.optimized
@pytest.mark.parametrize("size", [20_000, 100_000])
def test_a_histogram_in_three_dimensions(size, key, dtype):
    counts, edges = np.histogramdd(RNG.normal(1.5, 1.5, (150, 3)), GRID)
    x = np.asarray(jaxmc.histogram(counts, edges).sample(key, size))
    assert_counts(np.histogramdd(x, edges)[0].ravel(), counts.ravel())


@pytest.mark.parametrize(
    ("values", "grid", "cdf"),
    [
        ([0, 1], [0, 1], lambda x: x**2),
        ([1, 0], [1, 0], lambda x: x**2),
        ([1, 1, 3, 3], [0, 1, 1, 2], lambda x: np.interp(x, [0, 1, 2], [0, 0.25, 1])),
        ([0, 1e-30], [0, 1e30], lambda x: (x / 1e30) ** 2),
    ],
)
def test_a_tabulated_density_on_the_line(values, grid, cdf, key, dtype):
    sampler, u = jaxmc.tabulated(values, grid), np.array([1e-9, 0.1, 0.6, 0.999])
    assert_fits(sampler.sample(key, 5000), cdf)
    np.testing.assert_allclose(cdf(np.asarray(sampler.icdf(u), float)), u, 1e-5)
    np.testing.assert_allclose(sampler.cdf(sampler.icdf(u)), u, 1e-5)


def test_a_tabulated_density_is_multilinear(key, dtype):
    values = RNG.exponential(size=(4, 3, 5)) * (RNG.random((4, 3, 5)) < 0.7)
    sampler, oracle = jaxmc.tabulated(values, GRID), RegularGridInterpolator(GRID, values)
    x = np.asarray(sampler.sample(key, 50_000), float)
    halves = [np.sort(np.append(axis, axis[:-1] + np.diff(axis) / 2)) for axis in GRID]
    centers = np.stack(np.meshgrid(*(a[:-1] + np.diff(a) / 2 for a in halves), indexing="ij"), -1)
    masses = oracle(centers) * np.einsum("i,j,k->ijk", *map(np.diff, halves))
    assert_counts(np.histogramdd(x, halves)[0].ravel(), masses.ravel())
    np.testing.assert_allclose(
        np.exp(sampler.log_prob(x[:50])), oracle(x[:50]) / masses.sum(), 1e-3
    )
    np.testing.assert_allclose(sampler.log_normalizer, np.log(masses.sum()), 1e-5)
    assert_mean(x, np.asarray(sampler.mean))
    assert_mean((x - x.mean(0)) ** 2, np.asarray(sampler.variance))


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("build", [jaxmc.histogram, jaxmc.tabulated])
def test_draws_have_the_gradient_of_the_law(build, size, key):
    shape = tuple(axis.size - (build is jaxmc.histogram) for axis in GRID[:size])
    values, change = np.random.default_rng(size).uniform(0.3, 2, (2, *shape))

    def table(t):
        return build(values + t * change**2, tuple(axis * (1 + t / 9) for axis in GRID[:size]))

    _, slopes = jax.jit(
        lambda t: jax.jvp(lambda t: table(t).sample(key, 30_000) ** 2, (t,), (1.0,))
    )(0.0)
    up, down = (table(t).variance + table(t).mean ** 2 for t in (0.01, -0.01))
    assert_mean(slopes, np.asarray(up - down) / 0.02, 1e-3)


def test_across_a_gap_only_expectation_has_a_gradient(key):
    table = lambda t: jaxmc.histogram(jnp.array([t, 0, 1]), [0, 1, 2, 3])
    assert np.isnan(jax.grad(lambda t: table(t).sample(key, 100).mean())(1.0))
    slope = jax.grad(lambda t: jaxmc.expectation(key, lambda x: x, table(t), 50_000).value)(1.0)
    assert slope == pytest.approx(-0.5, abs=0.01)


@pytest.mark.whole
def test_a_bad_table_is_named():
    with fails_with("INVALID_PARAMETER", r"counts\[1\] is -2"):
        jaxmc.histogram([1, -2], [0, 1, 2])
    with fails_with("INVALID_PARAMETER", r"values\[1, 0\] is nan"):
        jaxmc.tabulated([[1, 1], [np.nan, 1]], ([0, 1], [0, 1]))
    with fails_with("INVALID_PARAMETER", "entries 1, 2"):
        jaxmc.histogram([1, 1], [0, 2, 1])
    with fails_with("NO_MASS"):
        jaxmc.histogram([0, 0], [0, 1, 2])
    with pytest.raises(ValueError, match=r"\(2,\).*\(2,\).*one more edge"):
        jaxmc.histogram([1, 1], [0, 1])


@pytest.mark.whole
@pytest.mark.parametrize("cast", [jnp.bfloat16, jnp.float64])
def test_a_batch_of_tables_survives_a_cast_of_its_leaves(cast, key, x64):
    rows = jaxmc.tabulated([[1, 2.0], [2, 0]], [0, 1])
    rows = jax.tree.map(lambda x: x.astype(cast) if x.dtype.kind == "f" else x, rows)
    assert_mean(rows.sample(key, 10_000), [5 / 9, 1 / 3])
