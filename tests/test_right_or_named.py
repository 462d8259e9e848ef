"""Densities that floats or searches make hard: each gets its law, or a true failure."""

import copy

import jax
import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jaxmc
from tests.checks import assert_estimate, assert_mean, fails_with

INF = np.inf
LEVELS = np.array([1e-3, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999])


def assert_law(sampler, reference, atol=1e-5):
    np.testing.assert_allclose(sampler.cdf(reference.ppf(LEVELS)), LEVELS, atol=atol)


def assert_draws(sampler, reference):
    x = np.asarray(sampler.sample(jax.random.key(0), 20_000), np.float64)
    assert stats.kstest(x, reference.cdf).pvalue > 1e-6


def around(reference):
    return jaxmc.StudentT(3.0, reference.mean(), 1.5 * reference.std())


# Formulas that leave the range of floats


def rice(b):
    return lambda x: jnp.log(x * jnp.exp(-(x**2 + b * b) / 2) * special.i0(b * x))


def product_of_normals(n):
    return lambda m: jnp.log(jnp.prod(js.norm.pdf(jnp.linspace(-1.7, 1.7, n), m)))


def test_a_rice_density_whose_factors_leave_the_range(dtype):
    b = 12 if dtype == np.float32 else 35
    assert_law(jaxmc.inversion(rice(b), (0, INF)), stats.rice(b))


OUT_OF_RANGE = {
    "product": (product_of_normals(61), None, stats.norm(0, 61**-0.5)),
    "powers": (lambda p: jnp.log(p**80 * (1 - p) ** 70), (0, 1), stats.beta(81, 71)),
    "power and exp": (lambda x: jnp.log(x**29.5 * jnp.exp(-x)), (0, INF), stats.gamma(30.5)),
    "offset": (lambda x: jnp.log(jnp.exp(-85 - x**2 / 2)), None, stats.norm()),
    "too high": (lambda x: jnp.log(jnp.exp(90 - x**2 / 2)), None, stats.norm()),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", OUT_OF_RANGE)
@pytest.mark.parametrize("method", ["inversion", "ars", "rejection", "ratio_of_uniforms"])
def test_under_and_overflow_are_not_edges(method, name, dtype):
    fn, support, reference = OUT_OF_RANGE[name]
    arguments = (around(reference),) if method == "rejection" else ()
    assert_draws(getattr(jaxmc, method)(fn, *arguments, support=support), reference)


def test_underflow_on_the_integers_and_in_weights_and_chains(key):
    poisson = jaxmc.discrete(lambda k: jnp.log(30.0**k / special.gamma(k + 1.0)), (0, INF))
    np.testing.assert_allclose(
        poisson.cdf(np.arange(60)), stats.poisson(30).cdf(range(60)), 0, 2e-5
    )
    fn = product_of_normals(61)
    weighted = jaxmc.importance(key, fn, jaxmc.Normal(0.0, 0.3), 20_000)
    assert_estimate(weighted.expectation(jnp.square), 1 / 61)
    chains = jaxmc.run_chains(key, jaxmc.metropolis(fn), 0.0, 5000)
    assert_estimate(chains.expectation(jnp.square), 1 / 61)


def test_underflow_inside_a_loop_is_named():
    def fn(m):
        step = lambda p, y: (p * js.norm.pdf(y, m), None)
        return jnp.log(jax.lax.scan(step, jnp.ones(()), jnp.linspace(-1.7, 1.7, 61))[0])

    with fails_with("TOLERANCE_NOT_MET", "under- or overflows"):
        jaxmc.inversion(fn)


def test_a_density_written_without_logarithms_keeps_its_true_edges(dtype):
    fn = lambda x: jnp.log(jnp.where(x > 1, jnp.exp(-x), 0.0))
    assert_law(jaxmc.inversion(fn), stats.expon(1))
    semicircle = jaxmc.inversion(lambda x: jnp.log(jnp.sqrt(jnp.maximum(1 - x**2, 0))))
    assert_law(semicircle, stats.semicircular())


# Rounding noise

NOISY = {
    "gamma": (lambda x: js.gamma.logpdf(x, 1e6), (0, INF), stats.gamma(1e6)),
    "maxwell": (
        lambda p: 2 * jnp.log(p) - (jnp.sqrt(1 + p**2) - 1) / 1e-7,
        (0, INF),
        stats.maxwell(scale=1e-7**0.5),
    ),
    "offset": (lambda x: 1e7 - x**2 / 2, None, stats.norm()),
    "expanded square": (lambda x: -(x * x - 8000 * x + 1.6e7) / 2, None, stats.norm(4000)),
}
NOISY_COUNTS = {
    "binomial": (lambda k: js.binom.logpmf(k, 1e7, 1e-6), stats.binom(10**7, 1e-6)),
    "poisson": (lambda k: js.poisson.logpmf(k, 1e7), stats.poisson(1e7)),
}


def build(method, fn, support, reference):
    if method == "importance":
        return jaxmc.importance(jax.random.key(0), fn, around(reference), 4000, support=support)
    arguments = (around(reference),) if method == "rejection" else ()
    return getattr(jaxmc, method)(fn, *arguments, support=support)


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.parametrize(
    "method", ["inversion", "ars", "rejection", "ratio_of_uniforms", "importance"]
)
def test_rounding_noise_is_named(method, name):
    with fails_with("TOLERANCE_NOT_MET", "rounding.*float64.*rewrite"):
        build(method, *NOISY[name])


@pytest.mark.parametrize("name", NOISY)
def test_float64_is_a_remedy_for_rounding_noise(name, x64):
    assert_law(build("inversion", *NOISY[name]), NOISY[name][2])


@pytest.mark.whole
@pytest.mark.parametrize("name", NOISY_COUNTS)
def test_rounding_noise_on_the_integers(name, dtype):
    fn, reference = NOISY_COUNTS[name]
    if dtype == np.float64:
        k = reference.ppf(LEVELS).astype(int)
        np.testing.assert_allclose(jaxmc.discrete(fn, (0, INF)).cdf(k), reference.cdf(k), 0, 1e-7)
        return
    with fails_with("TOLERANCE_NOT_MET", "rounding.*float64"):
        jaxmc.discrete(fn, (0, INF))


def test_doubtful_rounding_warns_and_is_a_status_under_jit():
    with pytest.warns(jaxmc.SamplingWarning, match="Rounding.*float64"):
        jaxmc.inversion(lambda x: 3e5 - x**2 / 2)
    status = jax.jit(lambda c: jaxmc.inversion(lambda x: c - x**2 / 2).status)
    assert status(1e7) == jaxmc.Status.TOLERANCE_NOT_MET and status(1.0) == jaxmc.Status.OK


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("method", ["inversion", "ars", "rejection"])
def test_a_likelihood_of_100_000_rows_is_accepted_without_a_word(method):
    data = np.random.default_rng(0).normal(3, 1, 100_000).astype(np.float32)
    reference = stats.norm(data.mean(dtype=float), len(data) ** -0.5)
    sampler = build(method, lambda m: js.norm.logpdf(data, m).sum(), None, reference)
    assert stats.kstest(sampler.sample(jax.random.key(0), 2000), reference.cdf).pvalue > 1e-6


def test_a_law_as_coarse_as_the_float_grid_is_accepted():
    reference = stats.norm(1e6, 10)
    assert_law(jaxmc.inversion(lambda x: -(((x - 1e6) / 10) ** 2) / 2), reference, atol=5e-3)


# Tables


def spikes(size):
    return np.zeros(size, np.float32) + (np.arange(size) % 50 == 25)


@pytest.mark.parametrize("size", [1000, 100_000])
def test_no_entry_of_a_table_of_masses_is_lost(size, dtype):
    table = jnp.asarray(spikes(size))
    sampler = jaxmc.discrete(lambda k: jnp.log(table[k]), (0, size - 1))
    exact = np.cumsum(spikes(size), dtype=float) / (size // 50)
    np.testing.assert_allclose(sampler.cdf(np.arange(size)), exact, atol=1e-6)


READERS = {
    "floor": lambda t, e, x: t[jnp.floor(x).astype(int)],
    "searchsorted": lambda t, e, x: t[jnp.searchsorted(e, x, side="right") - 1],
    "digitize": lambda t, e, x: t[jnp.digitize(x, e) - 1],
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "heights",
    [spikes(1000), 1.0 + 7 * np.arange(200) % 11, np.arange(100_000) % 33_333 == 77],
    ids=["spikes", "bins", "sparse"],
)
def test_a_table_of_bins_is_within_the_default_tolerance(heights, reader, dtype):
    size = len(heights)
    table, edges = jnp.asarray(heights, dtype), jnp.arange(size + 1.0)
    sampler = jaxmc.inversion(lambda x: jnp.log(READERS[reader](table, edges, x)), (0, size))
    exact = np.append(0, np.cumsum(heights, dtype=float)) / heights.sum(dtype=float)
    np.testing.assert_allclose(
        sampler.cdf(edges), exact, atol=1e-6 if dtype.itemsize == 4 else 1e-10
    )


@pytest.mark.parametrize("size", [1000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_an_interpolated_table_is_within_the_default_tolerance(size, dtype):
    knots, heights = np.arange(size, dtype=dtype), (1 + 7 * np.arange(size) % 11).astype(dtype)
    sampler = jaxmc.inversion(lambda x: jnp.log(jnp.interp(x, knots, heights)), (0, size - 1))
    exact = np.append(0, np.cumsum(heights[1:] + heights[:-1], dtype=float))
    tolerance = 1e-6 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(sampler.cdf(knots), exact / exact[-1], atol=tolerance)


@pytest.mark.parametrize("method", ["rejection", "certified", "ratio_of_uniforms"])
def test_every_method_keeps_a_table_s_isolated_entries(method, dtype):
    heights = np.where(np.arange(1000) == 637, 300, 1.0)
    table = jnp.asarray(heights, dtype)
    arguments = (jaxmc.Uniform(0.0, 1000.0),) if method == "rejection" else ()
    fn = lambda x: jnp.log(table[jnp.floor(x).astype(int)])
    sampler = getattr(jaxmc, method)(fn, *arguments, support=(0, 1000))
    assert_draws(sampler, stats.rv_histogram((heights, np.arange(1001)), density=False))


def test_ars_sees_that_a_table_is_not_log_concave():
    table = jnp.asarray(np.where(np.arange(1000) == 637, 300, 1.0))
    with fails_with("NOT_LOG_CONCAVE"):
        jaxmc.ars(lambda x: jnp.log(table[x.astype(int)]), (0, 1000))


@pytest.mark.parametrize("name", ["interp", "searchsorted", "i0e"])
def test_certificates_for_tables_and_bessel_functions(name, dtype):
    edges, heights = np.array([0, 1, 1.5, 4.0], dtype), np.array([1, 5, 2.0], dtype)
    fn, support, reference = {
        "interp": (
            lambda x: jnp.log(jnp.interp(x, np.array([0, 1, 4.0]), np.array([0, 1, 0.0]))),
            (0, 4),
            stats.triang(0.25, 0, 4),
        ),
        "searchsorted": (
            lambda x: jnp.log(jnp.asarray(heights)[jnp.searchsorted(edges, x) - 1]),
            (0.001, 4),
            stats.rv_histogram((heights, np.concatenate([[0.001], edges[1:]])), density=True),
        ),
        "i0e": (
            lambda x: jnp.log(x) - (x - 12) ** 2 / 2 + jnp.log(special.i0e(12 * x)),
            (0, 40),
            stats.rice(12),
        ),
    }[name]
    assert_draws(jaxmc.certified(fn, support), reference)


# Physical units

SCALES = [1e-30, 1e-20, 1e14, 1e19, 2e30]


@pytest.mark.sweep
@pytest.mark.parametrize("m", SCALES)
@pytest.mark.parametrize("method", ["inversion", "ars", "ratio_of_uniforms"])
def test_a_normal_in_any_units(method, m, dtype):
    sampler = getattr(jaxmc, method)(lambda x: -(((x - m) / (m / 10)) ** 2) / 2)
    assert_draws(sampler, stats.norm(m, m / 10))


@pytest.mark.parametrize("m", SCALES)
def test_a_mode_in_any_units(m, dtype):
    mode = jaxmc.find_mode(lambda x: -(((x - m) / (m / 10)) ** 2) / 2, 1.5 * m)
    np.testing.assert_allclose(mode, m, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_slope_of_a_logarithm_of_a_quotient(scale):
    fn = lambda x: 4 * jnp.log(x / scale) - x / scale
    assert_draws(jaxmc.ars(fn, (0, INF)), stats.gamma(5, scale=scale))
    np.testing.assert_allclose(jaxmc.find_mode(fn, scale, support=(0, INF)), 4 * scale, rtol=1e-4)


@pytest.mark.parametrize("scales", [[2e30, 1.0, 1e-30], [1e-20, 1e14]])
def test_mixed_units_in_one_vector(scales, key, dtype):
    m = np.array(scales, dtype)
    fn = lambda x: -jnp.sum(((x - m) / (m / 10)) ** 2) / 2
    z = (np.asarray(jaxmc.sample(key, fn, 5000, initial=1.5 * m), float) / m - 1) * 10
    assert_mean(z, 0)
    assert_mean(z**2, 1)


@pytest.mark.parametrize("low", [1e18, 1e30, 1e-30])
def test_a_tail_is_not_cut(low, dtype):
    sampler = jaxmc.inversion(lambda e: -2 * jnp.log(e), (low, INF))
    np.testing.assert_allclose(1 - sampler.cdf(300 * low), 1 / 300, rtol=1e-3)
    np.testing.assert_allclose(sampler.icdf(0.999), 1000 * low, rtol=5e-3)


def test_warm_up_finds_each_coordinate_s_scale(key, dtype):
    fn = lambda x: -(((x[0] - 2e30) / 2e29) ** 2) / 2 - x[1] ** 2 / 2
    chains = jaxmc.run_chains(key, jaxmc.metropolis(fn), jnp.array([3e30, 0]), 4000, num_warmup=200)
    z = chains.expectation(lambda x: jnp.stack([x[0] / 2e29 - 10, x[1]]) ** 2)
    assert_estimate(z, 1)


def test_a_coordinate_that_never_moves_is_named(key):
    kernel = jaxmc.metropolis(lambda p: -(p["a"] ** 2) - (p["b"] / 1e30 - 2) ** 2, scale=1.0)
    with pytest.warns(jaxmc.SamplingWarning, match="No chain ever moved in b,"):
        jaxmc.run_chains(key, kernel, {"a": 0.0, "b": 3e30}, 500, num_warmup=0)


# Input in float64


def test_log_weights_are_centred_before_they_are_rounded(key):
    x = np.random.default_rng(0).normal(size=5000)
    near, far = (jaxmc.WeightedSamples(x, x / 2 - offset) for offset in (0, 1e8))
    np.testing.assert_allclose(far.weights, near.weights, rtol=1e-5)
    np.testing.assert_allclose(*(w.expectation(jnp.square).value for w in (far, near)), rtol=1e-5)
    np.testing.assert_allclose(far.log_normalizer.value, -1e8, rtol=1e-7)
    np.testing.assert_array_equal(*(jaxmc.resample(key, w, 100) for w in (x / 2, x / 2 - 1e8)))
    masses = jaxmc.categorical(logits=np.log([1, 3.0]) - 1e8).log_prob(np.arange(2))
    np.testing.assert_allclose(np.exp(masses), [0.25, 0.75], rtol=1e-6)


def test_draws_are_centred_before_they_are_rounded():
    dates = 2459000.6 + 0.01 * np.random.default_rng(0).normal(size=10_000)
    found = jaxmc.summary({"t": dates}).rows["t"]
    np.testing.assert_allclose(found["sd"], dates.std(ddof=1), rtol=1e-4)
    np.testing.assert_allclose(found["mean"], dates.mean(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["ars", "inversion"])
def test_a_deep_copy_has_the_same_law(method, key):
    sampler = getattr(jaxmc, method)(lambda x: -jnp.cosh(x))
    np.testing.assert_array_equal(copy.deepcopy(sampler).sample(key, 9), sampler.sample(key, 9))
