"""Densities generated from a seed, with known laws: each method is right, or fails truly.

`NUM_GENERATED=500 pytest tests/test_generated_laws.py` runs it at length.
"""

import os
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc

NUM_GENERATED = int(os.environ.get("NUM_GENERATED", 6))
NUM_DRAWS = 20_000


class Law(NamedTuple):
    """A standard law, and what may truly be said against it."""

    logdensity: Callable
    cdf: Callable
    low: float = -np.inf
    high: float = np.inf
    is_log_concave: bool = True
    is_noisy: bool = False


def gamma(rng):
    a = rng.uniform(1, 30)
    return Law(lambda z: (a - 1) * jnp.log(z) - z, stats.gamma(a).cdf, 0)


def student(rng):
    df = rng.uniform(1, 10)
    return Law(
        lambda z: -(df + 1) / 2 * jnp.log1p(z * z / df), stats.t(df).cdf, is_log_concave=False
    )


def mixture(rng, width):
    """The second normal is narrow, for a spike, but no narrower than the search is said to find."""
    weight, center = rng.uniform(0.1, 0.9), rng.uniform(-3, 3)
    height = np.log(weight / (1 - weight) / width)
    return Law(
        lambda z: jnp.logaddexp(-z * z / 2, height - ((z - center) / width) ** 2 / 2),
        lambda z: (1 - weight) * stats.norm.cdf(z) + weight * stats.norm.cdf(z, center, width),
        is_log_concave=False,
    )


def truncated(rng):
    low = rng.uniform(-3, 8)
    high = low + 10 ** rng.uniform(-1, 1)
    return Law(lambda z: -z * z / 2, stats.truncnorm(low, high).cdf, low, high)


def table(rng):
    edges = np.cumsum(10 ** rng.uniform(-1.5, 0, 301))
    heights = rng.exponential(size=300) * (rng.random(300) < rng.choice([0.03, 1]))
    heights[rng.integers(300)] += 1
    return Law(
        lambda z: jnp.log(jnp.asarray(heights)[jnp.searchsorted(edges, z, side="right") - 1]),
        stats.rv_histogram((heights, edges), density=True).cdf,
        edges[0],
        edges[-1],
        is_log_concave=False,
    )


def without_logarithms(rng):
    a, b = rng.uniform(1, 300, 2)
    return Law(lambda z: jnp.log(z**a * (1 - z) ** b), stats.beta(a + 1, b + 1).cdf, 0, 1)


def with_a_large_constant(rng):
    c = 10 ** rng.uniform(2, 9)
    return Law(lambda z: (c - jnp.abs(z)) - c, stats.laplace.cdf, is_noisy=c > 1e4)


def with_cancellation(rng):
    c = 10 ** rng.uniform(0, 4)
    return Law(lambda z: c * z - (z + c) ** 2 / 2, stats.norm.cdf, is_noisy=c > 100)


FAMILIES = {
    "gamma": gamma,
    "student": student,
    "mixed": lambda rng: mixture(rng, rng.uniform(0.3, 2)),
    "spiked": lambda rng: mixture(rng, 10 ** rng.uniform(-2, -1)),
    "truncated": truncated,
    "table": table,
    "without logarithms": without_logarithms,
    "large constant": with_a_large_constant,
    "cancellation": with_cancellation,
}


def true_causes(method, law):
    causes = {"TOLERANCE_NOT_MET"} if law.is_noisy else set()
    return causes | ({"NOT_LOG_CONCAVE"} if method == "ars" and not law.is_log_concave else set())


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["inversion", "ars", "ratio_of_uniforms"])
def test_the_right_law_or_a_true_failure(method, family, dtype):
    faults = []
    for seed in range(NUM_GENERATED):
        rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
        law, scale = FAMILIES[family](rng), dtype.type(10 ** rng.uniform(-28, 28))
        law = law._replace(is_noisy=law.is_noisy and dtype == np.float32)
        shift = dtype.type(scale * rng.choice([0, 1, -1]) * 10 ** rng.uniform(-1, 1.3))
        support = shift + float(scale) * law.low, shift + float(scale) * law.high
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", jaxmc.SamplingWarning)
            try:
                sampler = getattr(jaxmc, method)(
                    lambda x, law=law, a=shift, b=scale: law.logdensity((x - a) / b), support
                )
                x = np.asarray(sampler.sample(jax.random.key(seed), NUM_DRAWS), float)
            except jaxmc.SamplingError as error:
                if error.status.name not in true_causes(method, law):
                    faults.append((seed, float(shift), float(scale), str(error)))
                continue
        # Rounding may move a law by 0.002 in silence, and by 0.01 with a warning.
        allowed = (0.01 if doubts else 0.002) if law.is_noisy else 0
        distance = stats.kstest((x - float(shift)) / float(scale), law.cdf).statistic
        if stats.kstwo.sf(distance - allowed, NUM_DRAWS) < 1e-6 or (doubts and not law.is_noisy):
            faults.append((seed, float(shift), float(scale), distance, len(doubts)))
    assert not faults
