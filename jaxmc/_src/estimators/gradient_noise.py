"""The standard error of a Monte Carlo gradient, from independent repeats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_count, as_point, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.estimate import Estimate, estimate_of, spread_of
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.tracing.capture import Function, as_scalar, capture_random

_FEWEST_REPEATS = 8  # `Estimate.interval` needs seven degrees of freedom
_NOT_FINITE = (
    "the gradient is NaN or infinite. Call fn itself, outside jit, to see whether a draw fails. If "
    "none does, move any parameter off the edge of its range, such as a rate of 0, and give each "
    "of a simulator's draws a key of its own."
)


@compiled("num_repeats")
def _repeat(key: Array, gradient_fn: Function, params: PyTree, num_repeats: int) -> Estimate:
    keys = Stream.of(key).keys(num_repeats)
    gradients, outcomes = lax.map(lambda key: gradient_fn(key, params), keys)

    def stderr(x: Array) -> Array:
        deviations = x - x.mean(0, keepdims=True)
        unit = spread_of(deviations)
        return unit * (deviations / unit[None]).std(0, ddof=1) / num_repeats**0.5

    is_finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(gradients)])
    outcome = outcomes.first().then(fail_if(~is_finite, Status.NAN_DENSITY, _NOT_FINITE))
    value = jax.tree.map(lambda x: x.mean(0), gradients)
    size = jnp.asarray(num_repeats, float)
    return estimate_of(value, jax.tree.map(stderr, gradients), size, outcome)._replace(df=size - 1)


@entry_point
def gradient_estimate(
    key: Array,
    fn: Callable[[Array, PyTree], Estimate | ArrayLike],
    params: PyTree,
    *,
    num_repeats: int = 16,
) -> Estimate:
    """The gradient of a Monte Carlo estimate, with its standard error.

    It is the mean of the gradients at several keys. The gradient at one key, which an optimiser
    sees, is `sqrt(num_repeats)` times as noisy.

    Args:
        key: a PRNG key.
        fn: maps a key and the parameters to a number, or to an `Estimate` of one.
        params: a pytree of floats. The estimate's `value` and `stderr` have its structure.
        num_repeats: the number of keys, at least 8.

    Examples:
        >>> def mean_square(key, rate):
        ...     return jaxmc.expectation(key, jnp.square, jaxmc.Poisson(rate), 10_000)
        >>> slope = jaxmc.gradient_estimate(key, mean_square, 2.0)
        >>> print(f"{slope.value:.0f}", slope.stderr < 0.1)
        5 True
    """
    key, params = as_key(key), as_point("params", params)
    require_callable("fn", fn)
    num_repeats = as_count("num_repeats", num_repeats, minimum=_FEWEST_REPEATS)

    def value_and_outcome(key: Array, params: PyTree) -> tuple[Array, Outcome]:
        result = fn(key, params)
        if isinstance(result, Estimate):
            return as_scalar("fn", result.value), outcome_of(result)
        return as_scalar("fn", result), Outcome.ok()

    gradient_fn = capture_random("fn", jax.grad(value_and_outcome, 1, has_aux=True), params)
    return checked(_repeat(key, gradient_fn, params, num_repeats))
