"""The result of every estimator."""

import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.backend.elementary import horner
from jaxmc._src.base.arguments import as_tolerance, require_callable
from jaxmc._src.base.status import Outcome, Status, fail_if, is_eager, mask_failed, warn
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import expand, float_type_of
from jaxmc._src.core.info import Result
from jaxmc._src.tracing.capture import Function, capture_with

RULE_OF_THREE = 3 / 1.96  # the standard error, times n, whose 95% interval reaches 3 / n


class Estimate(Result):
    """A Monte Carlo estimate with its standard error.

    Attributes:
        value: the estimate, with the structure of the function's result.
        stderr: its standard error, likewise.
        ess: the effective sample size: the number of draws, unless they are weighted or
            correlated.
        status: a `Status`. If it is not `OK`, the value is NaN.
        variance_saved: from `conditional_mc` or a control, the variance per draw that it removed.
        counts: from `stratified` and `systematic`, the number of draws in each stratum.
        df: the standard error's degrees of freedom, if it comes from a few replicates.

    Examples:
        >>> estimate = jaxmc.expectation(key, jnp.exp, jaxmc.Normal(), 100_000)
        >>> low, high = estimate.interval(0.999)
        >>> bool(low < jnp.exp(0.5) < high)
        True
    """

    value: PyTree
    stderr: PyTree
    ess: PyTree
    status: Array
    variance_saved: PyTree = None
    counts: Array | None = None
    _detail: Array | None = None
    df: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of a confidence interval, by the normal law, or Student's t given a `df`."""
        z: Any = normal_multiplier(level)
        z = z if self.df is None else _student_multiplier(z, self.df)

        def end(side: int) -> PyTree:
            return jax.tree.map(
                lambda v, e: v + side * (z if self.df is None else expand(z, e)) * e,
                self.value,
                self.stderr,
            )

        return end(-1), end(1)

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if value is not None}


def estimate_of(value: PyTree, stderr: PyTree, ess: PyTree, outcome: Outcome) -> Estimate:
    """An estimate, which is NaN if the outcome is a failure."""
    value, stderr = mask_failed((value, stderr), outcome.is_ok)
    return Estimate(value, stderr, ess, outcome.status, _detail=outcome.detail)


def log_integral_estimate(value: Array, stderr: Array, outcome: Outcome) -> Estimate:
    """The error includes the value's rounding. The ESS is that of draws with unit variance."""
    stderr = jax.lax.stop_gradient(stderr + jnp.finfo(value.dtype).eps * (1 + jnp.abs(value)))
    return estimate_of(value, stderr, stderr**-2, outcome)


def normal_multiplier(level: float) -> float:
    """How many standard errors a confidence interval reaches to each side."""
    return -statistics.NormalDist().inv_cdf((1 - as_tolerance("level", level)) / 2)


def _student_multiplier(z: float, df: Array) -> Array:
    """The t quantile that matches a normal one (Abramowitz and Stegun, 26.7.5), for df >= 7."""
    terms = [
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    ]
    return horner(terms, 1 / df)


def capture_integrand(
    name: str, fn: Callable[[Any], PyTree], event: PyTree, **options: Any
) -> Function:
    """Captures a function to be averaged. Booleans and integers that it returns become floats."""
    require_callable(name, fn)

    def as_float(value: ArrayLike) -> Array:
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real. Return the real and imaginary parts as a pair.")
        is_wide = array.dtype in (jnp.float32, jnp.float64) and not array.weak_type
        return array if is_wide else array.astype(float_type_of(event))

    function = capture_with(name, lambda x: jax.tree.map(as_float, fn(x)), event, **options)
    if not jax.tree.leaves(function.result):
        raise TypeError(f"{name} must return a number, an array or a pytree of them, not None.")
    return function


def allowing_for_unseen(stderr: PyTree, fn: Function, size: Array) -> PyTree:
    """Gives the mean of flags that were all alike an error, by the rule of three.

    An event that n draws never showed may have a probability of 3 / n, at the 95% level.
    """
    program = fn.program
    sources = {
        op.outputs[0]: op.inputs[0] for op in program.ops if op.name == "convert_element_type"
    }

    def allowed(error: Array, slot: int) -> Array:
        is_flag = slot in sources and program.types[sources[slot]].dtype == bool
        if not (is_flag and slot in program.varying):
            return error
        return jnp.where(error == 0, (RULE_OF_THREE / size).astype(error.dtype), error)

    return jax.tree.map(allowed, stderr, fn.result_tree.unflatten(program.results))


def warn_if_unvaried(estimate: Estimate, fn: Function) -> None:
    """Warns of an error of zero that comes from the draws, and not from the function's form."""
    if is_eager() and not fn.is_constant and not any(map(np.any, jax.tree.leaves(estimate.stderr))):
        warn(
            "The standard error is zero because the function's values never varied. If it differs "
            "on a rare event, the estimate has missed that. Raise num_samples, or use "
            "jaxmc.importance or jaxmc.tail_probability."
        )


def fail_unless_finite(values: PyTree) -> Outcome:
    """Fails if sums of the user's function are NaN or infinite."""
    return fail_if(
        jnp.stack([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]),
        Status.NAN_DENSITY,
        "the function returned NaN or infinity for a draw, so it has no mean. Check its domain "
        "against the range of the draws, and guard it with jnp.where.",
    )


def root(variance: Array) -> Array:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def spread_of(deviations: Array) -> Array:
    """A unit for each column in which its squares neither overflow nor underflow."""
    largest = jnp.abs(jax.lax.stop_gradient(deviations)).max(0)
    info = jnp.finfo(deviations.dtype)
    return jnp.clip(largest, 4 * info.tiny, info.max / 8)
