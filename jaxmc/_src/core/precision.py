"""Judges whether the rounding of a log-density changes its law.

Steps of height s in a log-density move the law by s / 8 in total variation: the error is spread
evenly over ±s / 2, and total variation is half its mean size. That is averaged over the law.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import USE_FLOAT64
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, is_eager, warn
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.weights import evenly_by_weight, usable
from jaxmc._src.tracing.capture import Function

T = TypeVar("T")

CEILING, DOUBTFUL = 0.01, 0.002  # in total variation: the most that is accepted, and without a word
NUM_PROBES = 64  # each stands for 1.6% of the mass, so a stretch that is all noise is seen
_JITTER_SHARE = 0.25  # of its effect that is left to jitter, by the searches and hulls it misleads
_LARGEST_STEP = 4.0  # beyond this, all is lost anyway
_MOST_CANDIDATES = 2**14  # weighted points that the probes are chosen from, which is plenty for 64


class Noise(NamedTuple):
    """About how far rounding moves a law in total variation, and the point where it is worst."""

    effect: Array
    point: PyTree

    @staticmethod
    def at(fn: Function, x: PyTree) -> "Noise":
        """From one point, or from points along a leading axis that follow the law."""
        is_continuous = Layout.of(*fn.arguments).is_continuous  # every integer counts by itself

        def effect(point: PyTree) -> Array:
            steps = fn.rounding_steps(point)
            share = jnp.where(steps.is_jitter & is_continuous, _JITTER_SHARE, 1)
            value = jnp.minimum(steps.height, _LARGEST_STEP) * share / 8
            return jnp.where(jnp.isfinite(fn(point)), value, 0).astype(fn.result.dtype)

        fn, x = lax.stop_gradient((fn, x))
        effects = fn.map(x, effect)
        return Noise(effects.mean(), take(x, jnp.argmax(effects)) if effects.ndim else x)

    @staticmethod
    def weighted(fn: Function, x: PyTree, log_weights: Array) -> "Noise":
        """From points that follow the law once they are weighted."""
        log_weights = usable(lax.stop_gradient(log_weights[:_MOST_CANDIDATES]))
        weights = jnp.exp(log_weights - jnp.nan_to_num(log_weights.max()))
        return Noise.at(fn, take(x, evenly_by_weight(weights, min(NUM_PROBES, weights.size))))

    @property
    def outcome(self) -> Outcome:
        """Fails if the effect is above the ceiling."""
        message = "rounding in the log-density, worst{at}, " + _consequence(self.effect.dtype)
        is_too_large = self.effect > CEILING
        return fail_if(
            is_too_large, Status.TOLERANCE_NOT_MET, message, point=self.point, value=self.effect
        )


def with_float64(dtype: DTypeLike, remedy: str) -> str:
    """A sentence that offers a remedy, and float64 too to those who are not using it."""
    if dtype == np.float64:
        return f"{remedy[0].upper()}{remedy[1:]}."
    return f"{USE_FLOAT64}, or {remedy}."


def _consequence(dtype: DTypeLike) -> str:
    return "could move the law by about {value} in total variation. " + with_float64(
        dtype,
        "rewrite the formula so that no large terms cancel and none under- or overflows: drop "
        "constants, expand about the mode, and use log1p, expm1 and sums of logarithms",
    )


def checked_for_rounding(result: T, effect: Array) -> T:
    """`checked(result)`, which if eager also warns of rounding that is doubtful but accepted."""
    checked(result)
    if is_eager() and (value := float(effect)) > DOUBTFUL:
        warn(
            "Rounding in the log-density " + _consequence(effect.dtype).format(value=f"{value:.2g}")
        )
    return result
