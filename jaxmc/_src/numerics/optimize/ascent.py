"""Gradient ascent with Optax that survives kinks, walls and NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control


def annealed_adam(num_steps: int, first: float, last: float) -> Any:
    """Adam with a step that shrinks geometrically, so that it settles on kinks too."""
    import optax  # takes longer to import than all of jaxmc, and most samplers never need it

    schedule = optax.exponential_decay(first, num_steps, last / first)
    return optax.chain(optax.clip(10.0), optax.adam(schedule, b1=0.7, b2=0.9, eps=1e-12))


def ascend(
    objective: Callable[[Array], Array],
    start: Array,
    optimizer: Any,
    num_steps: int,
    *,
    pull_back: Callable[[Array, Array], Array],
    move: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """The best point visited and its value. A step to a NaN or -inf value is taken back.

    Args:
        objective: the function of a vector to maximise.
        start: the first point.
        optimizer: an Optax gradient transformation.
        num_steps: how many steps to take.
        pull_back: maps a point and its gradient to the gradient in the optimiser's coordinates.
        move: maps a point and an update in those coordinates to the next point.
    """

    def step(_: Array, carry: Any) -> Any:
        trial, x, gradient, state, best, best_value = carry
        value, slope = jax.value_and_grad(objective)(trial)
        is_usable = value > -jnp.inf
        x = jnp.where(is_usable, trial, x)
        gradient = jnp.where(is_usable, jnp.nan_to_num(pull_back(trial, slope)), gradient)
        update, state = optimizer.update(-gradient, state, x)
        is_best = value > best_value
        best, best_value = jnp.where(is_best, x, best), jnp.where(is_best, value, best_value)
        return move(x, update.astype(x.dtype)), x, gradient, state, best, best_value

    lowest = jnp.full((), -jnp.inf, jax.eval_shape(objective, start).dtype)
    carry = (start, start, jnp.zeros_like(start), optimizer.init(start), start, lowest)
    return control.repeat(num_steps, step, carry)[-2:]
