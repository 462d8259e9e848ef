import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from tests.checks import assert_covers, assert_estimate, fails_with

INF = np.inf


def peak(x):
    return 1013.2118364 * jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))


LOW, HIGH = np.array([-1, 0, 0, 0.0]), np.ones(4)
INTEGRALS = {
    "peak": (peak, LOW, HIGH, 1.0),
    "pole": (lambda x: x**-0.5, 0, 1, 2.0),
    "pole at the top": (lambda x: (1 - x) ** -0.5, 0, 1, 2.0),
    "every kind of end": (
        lambda x: jnp.exp(-(x[0] ** 2) - x[1] + x[2]) * x[3],
        [-INF, 1, -INF, 2],
        [INF, INF, 0, 0],
        -2 * np.pi**0.5 / np.e,
    ),
    "signed vector": (
        lambda x: jnp.stack([jnp.sin(x), 1e-20 * x, 0 * x + 1]),
        0,
        5,
        [1 - np.cos(5), 12.5e-20, 5],
    ),
    "heavy tail": (lambda x: 1 / (1 + x**2), -INF, INF, np.pi),
    "ball": (lambda x: x @ x < 1, -np.ones(3), 1, 4 * np.pi / 3),
    "microseconds": (lambda t: jnp.exp(-t / 1e-6) / 1e-6, 0, INF, 1.0),
    "eons": (lambda t: jnp.exp(-t / 1e15) / 1e15, 0, INF, 1.0),
    "mixed units": (lambda x: jnp.exp(-x[0] / 1e-9 - (x[1] / 1e12) ** 2), 0, [INF, INF], 886.2269),
    "narrow in a finite box": (lambda t: jnp.exp(-t / 1e-9) / 1e-9, 0, 1, 1.0),
    "slow tail": (lambda x: x**-1.1, 1, INF, 10.0),
    "tail that overflows": (lambda x: (1 + x**2) ** -0.6, -INF, INF, 11.3231),
    "steep pole": (lambda x: x**-0.9, 0, 1, 10.0),
    "far bell": (lambda x: norm.pdf(x, 130, 4), 0, INF, 1.0),
    "two scales": (lambda x: norm.pdf(x) + norm.pdf(x, 1e4, 500) / 9, -INF, INF, 10 / 9),
    "gap in a box": (lambda x: norm.pdf(x, 0.2, 0.002) + norm.pdf(x, 0.9, 0.004), 0, 1, 2.0),
    "overflow far out": (lambda x: x**9 * jnp.exp(-x), 0, INF, 362880.0),
    "Debye": (lambda x: x**4 * jnp.exp(x) / (jnp.exp(x) - 1) ** 2, 0, INF, 4 * np.pi**4 / 15),
    "twenty dimensions": (lambda x: jnp.prod(2 * x), np.zeros(20), 1, 1.0),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_integrals(name, key, dtype):
    fn, low, high, truth = INTEGRALS[name]
    estimate = jaxmc.integrate(key, fn, low, high, 20_000)
    assert_estimate(estimate, truth)
    assert np.all(estimate.stderr < 0.02 * np.abs(np.array(truth)))


def test_a_peak_in_a_wide_box_is_found_without_a_warning():
    for seed in range(20):
        assert_estimate(jaxmc.integrate(jax.random.key(seed), peak, 2 * LOW, 2 * HIGH, 10_000), 1)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, INF)])
def test_a_divergent_integral_fails(low, high, key):
    with fails_with("NOT_INTEGRABLE"):
        jaxmc.integrate(key, jnp.reciprocal, low, high, 10_000)


@pytest.mark.parametrize("fn", [lambda x: 1 / jnp.abs(x - 0.3 + 1e-9), lambda x: 0 * x])
def test_a_pole_inside_or_nothing_at_all_warns(fn, key):
    for num_samples in (10_000, 100_000):
        with pytest.warns(jaxmc.SamplingWarning):
            jaxmc.integrate(key, fn, 0, 1, num_samples)


def test_a_nan_where_there_is_mass_still_fails(key):
    with fails_with("NAN_DENSITY"):
        jaxmc.integrate(key, lambda x: jnp.sqrt(2 - x) * jnp.exp(-x), 0, INF, 10_000)


def test_a_tail_that_floats_cannot_follow_warns(key):
    with pytest.warns(jaxmc.SamplingWarning, match="floats cannot follow"):
        assert_estimate(jaxmc.integrate(key, lambda x: x**-1.02, 1, INF, 10_000), 50)


def test_gradients_in_parameters_and_ends(key):
    def integral(rate, low, high):
        fn = lambda x: jnp.exp(-rate * x[0]) * x[1]
        return jaxmc.integrate(key, fn, jnp.stack([low, 0]), jnp.stack([INF, high]), 10**5).value

    # The noisiest slope has a relative standard error of 3e-3 at a fifth of these evaluations.
    slopes = jax.jit(jax.grad(integral, (0, 1, 2)))(2.0, 0.0, 1.0)
    np.testing.assert_allclose(slopes, [-0.125, -0.5, 0.5], 5e-3)
    with pytest.raises(TypeError, match="jump"):
        jax.eval_shape(
            jax.grad(lambda b: jaxmc.integrate(key, lambda x: x < 1, 0, b, 999).value), 2.0
        )


def test_a_tolerance_ends_the_run_early(key, capsys):
    estimate = jaxmc.integrate(key, peak, LOW, HIGH, 10**7, rtol=2e-3, progress=True)
    assert_estimate(estimate, 1)
    assert estimate.stderr < 2.1e-3 and estimate.ess < 10**6 and "points" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["peak", "pole", "ball", "far bell", "gap in a box"])
def test_intervals_cover(name):
    fn, low, high, truth = INTEGRALS[name]
    assert_covers(lambda key: jaxmc.integrate(key, fn, low, high, 10_000), truth)
