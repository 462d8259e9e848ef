import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.trees import unflatten_leading
from jaxmc._src.core.random import Stream
from jaxmc._src.estimators.rare_events.splitting import Particles, split
from tests.checks import assert_covers, assert_estimate, assert_mean, fails_with


def normals(size):
    return lambda: jaxmc.Normal(jnp.zeros(size))


EVENTS = {
    "a half-space": (lambda z: z.sum() / 10**0.5, normals(10), 5, 2.866516e-7),
    "four regions": (lambda z: jnp.abs(z[0] * z[1]), normals(2), 12.5, 8.035086e-7),
    "two kinds of region": (
        lambda z: jnp.maximum(jnp.abs(z[0]) - 3 - 0.2 * z[1] ** 2, jnp.abs(z[1]) - 3.5),
        normals(2),
        0,
        2.222795e-3,
    ),
    "four unequal regions": (
        lambda z: jnp.max(jnp.array([z[0] - 5, z[1] - 5.1, -z[2] - 4.9, z[3] - 5])),
        normals(6),
        0,
        st.norm.sf([5, 5.1, 4.9, 5]).sum(),
    ),
    "a short sum": (
        lambda x: -x.sum(),
        lambda: jaxmc.Exponential(jnp.ones(20)),
        -8.951,
        9.906031e-4,
    ),
    "1e-12 on both sides, in 100-D": (
        lambda z: jnp.abs(z.sum()) / 10,
        normals(100),
        7,
        2 * st.norm.sf(7),
    ),
    "a shell": (lambda z: z @ z, normals(30), 100, st.chi2.sf(100, 30)),
    "a count": (
        lambda u: jnp.sum(u < 0.1),
        lambda: jaxmc.Uniform(jnp.zeros(30), 1),
        14,
        st.binom.sf(14, 30, 0.1),
    ),
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", [name for name in EVENTS if name != "a count"])
def test_a_million_evaluations_give_five_percent(name, key, dtype):
    fn, build, threshold, truth = EVENTS[name]
    estimate = jaxmc.tail_probability(key, fn, build(), threshold, 10**6)
    assert_estimate(estimate, truth)
    assert estimate.stderr < 0.05 * truth


@pytest.mark.slow
def test_too_small_a_budget_warns(key):
    def doubtful(name, budget):
        fn, build, threshold, _ = EVENTS[name]
        with pytest.warns(jaxmc.SamplingWarning, match="Raise num_samples"):
            return jaxmc.tail_probability(key, fn, build(), threshold, budget)

    doubtful("four regions", 5000)
    # Plateaus with millions of separate regions are beyond the mixture, and left to the splitting.
    assert_estimate(doubtful("a count", 10**6), EVENTS["a count"][-1])


def test_common_rare_and_impossible_events(key):
    def estimate(threshold):
        return jaxmc.tail_probability(
            key, lambda z: jnp.minimum(z, 7), jaxmc.Normal(), threshold, 40_000
        )

    for threshold in (-1.0, 6.0):
        assert_estimate(estimate(threshold), st.norm.sf(threshold))
    with fails_with("NO_MASS", "impossible or rarer"):
        estimate(8.0)


@pytest.mark.slow
def test_a_sampler_with_only_a_density(key):
    sampler = jaxmc.rejection(lambda x: -jnp.abs(x), jaxmc.Cauchy())
    assert_estimate(jaxmc.tail_probability(key, lambda x: x, sampler, 9, 200_000), np.exp(-9) / 2)
    with pytest.raises(TypeError, match="transform"):
        jaxmc.tail_probability(key, jnp.sum, jaxmc.Multinomial(9, [0.5, 0.5]), 8, 1000)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["four regions", "four unequal regions", "a half-space"])
def test_intervals_cover(name):
    fn, build, threshold, truth = EVENTS[name]
    assert_covers(
        lambda key: jaxmc.tail_probability(key, fn, build(), threshold, 40_000), truth, 500
    )


def test_splitting_alone_has_the_right_mean(key):
    """Importance sampling usually replaces its estimate, and would hide a bias."""

    def evaluate(z):
        return Particles(z, z[:, 0], jnp.zeros(len(z))), Outcome.ok()

    @jax.jit
    def estimates(threshold):
        start = unflatten_leading(evaluate(jax.random.normal(key, (64 * 512, 1)))[0], (64, 512))
        found = split(Stream.of(key), evaluate, start, threshold, 10, is_normal=True)
        return jnp.exp(found.log_weights(threshold)).sum(1)

    assert_mean(estimates(3.5), st.norm.sf(3.5))
