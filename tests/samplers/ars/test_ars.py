import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as hs
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc._src.core.random import Stream
from jaxmc._src.samplers.ars.ars import _STREAMED_DRAWS
from jaxmc._src.samplers.ars.hull_stream import stream_draws
from tests import targets
from tests.checks import assert_mean, fails_with
from tests.samplers.line import LINE, LOG_CONCAVE, NOT_INTEGRABLE

LONGEST_ADAPTIVE = _STREAMED_DRAWS - 1
one_each = jax.jit(jax.vmap(lambda sampler, key: sampler.sample(key), (None, 0)))


@pytest.mark.optimized
@pytest.mark.parametrize("name", LOG_CONCAVE)
def test_single_adaptive_and_streamed_draws_are_exact(name, key, dtype):
    logdensity, support, law = LOG_CONCAVE[name]
    sampler = jaxmc.ars(logdensity, support)
    keys = jax.random.split(key, 20_000)
    adaptive = np.concatenate([sampler.sample(each, LONGEST_ADAPTIVE) for each in keys[:4]])
    for x in (one_each(sampler, keys), adaptive, sampler.sample(key, 100_000)):
        assert np.all((support[0] < x) & (x < support[1]))
        assert_fits(x, law.cdf)


@pytest.mark.slow
def test_every_position_of_a_short_adaptive_run_is_exact(key):
    sampler = jaxmc.ars(targets.gamma(2.5), (0, None))
    x = jax.vmap(lambda key: sampler.sample(key, 9))(jax.random.split(key, 50_000))
    for position in (0, 4, 8):
        assert_fits(x[:, position], st.gamma(2.5).cdf)


@pytest.mark.slow
def test_given_starting_points_join_the_hull(key, dtype):
    sampler = jaxmc.ars(lambda x: -(x**2), initial_points=[-1, 1])
    np.testing.assert_allclose(sampler.log_envelope([-1, 1]), -1, rtol=1e-5)
    assert_mean(sampler.sample(key, 10_000) ** 2, 0.5)
    with fails_with("INVALID_PARAMETER", "initial_points"):
        jaxmc.ars(lambda x: -(x**2), (0, 1), initial_points=[-1, 0.5])


def test_the_target_of_gilks_and_wild(key, dtype):
    x = jaxmc.ars(targets.softplus_target).sample(key, 100_000)
    assert_mean(x, 3.461168)
    assert_mean((x - 3.461168) ** 2, 0.520388**2)


@pytest.mark.slow
def test_adaptation_tightens_the_hull_and_saves_evaluations(key):
    sampler, x = jaxmc.ars(targets.normal()), np.linspace(-2, 2, 101)
    refined = sampler.refine(key, 3000)
    assert sampler.num_points == 3 < 20 < refined.num_points <= 128
    assert np.all(refined.log_envelope(x) <= sampler.log_envelope(x) + 1e-5)
    assert np.max(refined.log_envelope(x) - refined.log_squeeze(x)) < 0.1
    for size in (5000, 10**6):
        assert sampler.sample_with_info(key, size)[1].num_evaluations < 0.05 * size


@pytest.mark.slow
def test_one_draw_from_each_of_many_targets(key, dtype):
    rng = np.random.default_rng(0)
    shapes, scales = 1 + 10 ** rng.uniform(-3, 3, 30_000), 10 ** rng.uniform(-8, 8, 30_000)

    def draw(key, shape, scale):
        return jaxmc.ars(lambda x: targets.gamma(shape)(x / scale), (0, None)).sample_with_info(key)

    x, info = jax.jit(jax.vmap(draw))(jax.random.split(key, shapes.size), shapes, scales)
    jaxmc.check(info)
    assert info.num_proposals.mean() < 1.4
    assert_fits(x, st.gamma(shapes, 0, scales).cdf)


@pytest.mark.slow
@given(
    loc=hs.floats(-100, 100),
    exponent=hs.floats(-6, 6),
    power=hs.floats(1, 8),
    low=hs.floats(-6, 3) | hs.just(-np.inf),
    width=hs.floats(0.05, 6) | hs.just(np.inf),
    name=hs.sampled_from(["float32", "float64"]),
)
def test_squeeze_density_and_envelope_are_ordered(loc, exponent, power, low, width, name):
    scale, low = 10**exponent, max(low, -np.inf) if low < 0 else low ** (1 / power)
    high = np.inf if width == np.inf else max(low, -1) + width
    support = ((loc + low) * scale, (loc + high) * scale)
    with jax.enable_x64(name == "float64"):
        center, scale, power = jnp.array([loc * scale, scale, power])
        sampler = jaxmc.ars(lambda x: -(jnp.abs((x - center) / scale) ** power), support)
        for each in (sampler, sampler.refine(jax.random.key(1), 200)):
            x = each.sample(jax.random.key(0), 200)
            h = each.unnormalized_log_prob(x)
            rounding = 30 * np.finfo(name).eps * (1 + np.abs(h))
            assert np.all((each.support[0] < x) & (x < each.support[1]))
            assert np.all(each.log_squeeze(x) - rounding <= h)
            assert np.all(h <= each.log_envelope(x) + rounding)


@pytest.mark.parametrize(
    ("logdensity", "support"),
    [
        (lambda x: stats.t.logpdf(x, 3), LINE),
        (targets.two_normals(-3.0, 3.0), LINE),
        (targets.two_normals(0.0, 20.0), LINE),
        (targets.gamma(0.5), (0, np.inf)),
        (lambda x: jnp.where(jnp.abs(x - 3) < 1, -jnp.inf, -(x**2) / 50), LINE),
        (lambda x: -(x**2) / 2 + 0.05 * jnp.sin(20 * x), LINE),
    ],
)
def test_non_concavity_points_to_inversion(logdensity, support, key, dtype):
    with fails_with("NOT_LOG_CONCAVE", "inversion"):
        jaxmc.ars(logdensity, support).sample(key, 100_000)


@pytest.mark.parametrize("name", NOT_INTEGRABLE)
def test_densities_without_an_integral(name, dtype):
    with fails_with(
        "NOT_INTEGRABLE" if name in ("convex", "flat", "rising") else "NOT_LOG_CONCAVE"
    ):
        jaxmc.ars(*NOT_INTEGRABLE[name])


def test_a_density_narrower_than_the_floats():
    with fails_with("TOLERANCE_NOT_MET", "float64"):
        jaxmc.ars(targets.normal(1e9), LINE)


def test_nan_and_zero_densities(dtype):
    with fails_with("NAN_DENSITY", "support="):
        jaxmc.ars(targets.gamma(2.0), LINE)
    with fails_with("NO_MASS"):
        jaxmc.ars(lambda x: x - jnp.inf)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_million_targets_follow_the_law_with_no_false_alarm(key):
    """So many that some searches fall on a threshold, where every array must decide alike."""
    rng, size = np.random.default_rng(0), 10**6
    shapes, rates = np.exp(rng.uniform([0, -9], [7, 9], (size, 2))).astype(np.float32).T

    def draw(key, a, b):
        return jaxmc.ars(lambda x: (a - 1) * jnp.log(x) - b * x, (0, None)).sample_with_info(key)

    x, info = jax.jit(jax.vmap(draw))(jax.random.split(key, size), shapes, rates)
    jaxmc.check(info)
    assert_fits(st.gamma(shapes).cdf(np.asarray(x, float) * rates), st.uniform().cdf)


def test_a_stream_of_draws_is_exact_under_a_loose_hull(key):
    """A full hull is so tight that even its own law would pass for the target's."""

    @jax.jit
    def draw(sampler):
        stream = Stream.of(key)
        return stream_draws(stream, sampler.target, sampler.hull, 4, 50_000, sampler.outcome)

    x, info = draw(jaxmc.ars(targets.normal()))
    assert info.acceptance_rate < 0.95
    assert_fits(x, st.norm.cdf)
