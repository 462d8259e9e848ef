"""Compares a sampler's gradients with finite differences of its true CDF."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.struct import PyTree
from jaxmc._src.conformance.statistics import require
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.estimators.expectation import expectation
from jaxmc._src.tracing.derivatives import RefusedGradientError

Cdf = Callable[[float, np.ndarray], np.ndarray]

_NUM_KEYS, _NUM_DRAWS = 32, 1000  # the spread over keys gives each gradient a standard error
_MULTIPLIER = 6.1  # Student's t on 31 degrees of freedom exceeds it once in a million
_ROUNDING = 2e-3  # the relative error that an implicit gradient may have in float32
_STEP = 1e-5  # relative; a central difference in float64 is then good to 1e-10


def cdf_slope(cdf: Cdf, t: float, x: np.ndarray) -> np.ndarray:
    """The derivative of the true CDF in the parameter."""
    step = _STEP * (abs(t) or 1)
    return (cdf(t + step, x) - cdf(t - step, x)) / (2 * step)


def audit_gradients(
    build: Callable[[Any], Sampler],
    view: Callable[[Any], Any],
    cdf: Cdf,
    t: float,
    draws: PyTree,
    is_traceable: bool,
) -> set[str]:
    """The names of the gradients that are right. Any other must be refused, or NaN."""
    low, center, high = np.quantile(draws, [0.2, 0.5, 0.8], method="nearest").tolist()
    width = (high - low) or 1.0
    # By parts, E tanh((x - center) / width) is 1 less the integral of the CDF over the tanh.
    levels = np.linspace(-1, 1, 40_001)[1::2]
    smooth_slope = -2 * cdf_slope(cdf, t, center + width * np.arctanh(levels)).mean()
    step_slope = cdf_slope(cdf, t, np.array([center]))[0]

    def smooth(x: PyTree) -> Array:
        return jnp.tanh((view(x) - center) / width)

    def mean_of(fn: Callable[[PyTree], Array]) -> Callable[[Sampler, Array], Array]:
        return lambda sampler, key: expectation(key, fn, sampler, _NUM_DRAWS).value

    estimators = {
        "draws": (
            lambda sampler, key: smooth(sampler.sample(key, _NUM_DRAWS)).mean(),
            smooth_slope,
        ),
        "expectation": (mean_of(smooth), smooth_slope),
        "probability": (mean_of(lambda x: view(x) <= center), step_slope),
    }
    return {
        name
        for name, (estimator, truth) in estimators.items()
        if _is_given(name, _slopes(build, estimator, t, is_traceable), truth)
    }


def _slopes(
    build: Callable[[Any], Sampler], estimator: Callable[..., Array], t: float, is_traceable: bool
) -> np.ndarray:
    """Independent estimates of the derivative in reverse mode, which are NaN if it is refused."""
    slope = jax.grad(lambda t, key: estimator(build(t), key))
    if is_traceable:
        slope = jax.jit(slope)
    # A build that needs numbers may refuse a traced parameter in its own way.
    refusal = RefusedGradientError if is_traceable else Exception
    try:
        return np.array([slope(t, jax.random.key(seed)) for seed in range(_NUM_KEYS)], float)
    except refusal:
        return np.full(_NUM_KEYS, np.nan)


def _is_given(name: str, slopes: np.ndarray, truth: float) -> bool:
    if np.isnan(slopes).all():
        return False
    stderr = slopes.std(ddof=1) / math.sqrt(slopes.size)
    require(
        abs(slopes.mean() - truth) <= _MULTIPLIER * stderr + _ROUNDING * abs(truth) + _STEP,
        f"The gradient of the {name} is {slopes.mean():.4g} ± {stderr:.2g}, where the CDF gives "
        f"{truth:.4g}. Declare less in `gradients`, or refuse more in `score`.",
    )
    return True
