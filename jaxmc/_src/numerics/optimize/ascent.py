"""Gradient ascent with Optax that survives kinks, zero densities and NaN."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control

if TYPE_CHECKING:
    import optax


class _Ascent(NamedTuple):
    trial: Array  # the next point to evaluate
    x: Array  # the last usable point
    value: Array
    gradient: Array  # there, in the optimiser's coordinates
    optimizer_state: Any
    best: Array
    best_value: Array
    number: Array


def annealed_adam(num_steps: int, first: float, last: float) -> "optax.GradientTransformation":
    """Adam with a step that shrinks geometrically, so that it settles on kinks too."""
    import optax  # takes longer to import than all of jaxmc, and most samplers never need it

    schedule = optax.exponential_decay(first, num_steps, last / first)
    # Short memories follow the shrinking step, and clipping keeps one steep point out of them.
    return optax.chain(optax.clip(10.0), optax.adam(schedule, b1=0.7, b2=0.9, eps=1e-12))


def ascend(
    objective: Callable[[Array], Array],
    start: Array,
    optimizer: "optax.GradientTransformation",
    num_steps: int,
    *,
    pull_back: Callable[[Array, Array], Array],
    move: Callable[[Array, Array], Array],
    is_settled: Callable[[Array, Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The best point visited and its value. A step to a NaN or -inf value is taken back.

    Args:
        objective: the function of a vector to maximise.
        start: the first point.
        optimizer: an Optax gradient transformation.
        num_steps: how many steps to take.
        pull_back: maps a point and its gradient to the gradient in the optimiser's coordinates.
        move: maps a point and an update in those coordinates to the next point.
        is_settled: says from the step's number, the point and that gradient whether to stop early.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)  # which a line search needs

    def step(state: _Ascent) -> _Ascent:
        value, slope = jax.value_and_grad(objective)(state.trial)
        is_usable, is_best = value > -jnp.inf, value > state.best_value
        x = jnp.where(is_usable, state.trial, state.x)
        gradient = jnp.nan_to_num(pull_back(state.trial, slope))
        gradient = jnp.where(is_usable, gradient, state.gradient)
        value = jnp.where(is_usable, value, state.value)
        update, optimizer_state = optimizer.update(
            -gradient,
            state.optimizer_state,
            x,
            value=-value,
            grad=-gradient,
            value_fn=lambda x: -objective(x),
        )
        return _Ascent(
            trial=move(x, update.astype(x.dtype)),
            x=x,
            value=value,
            gradient=gradient,
            optimizer_state=optimizer_state,
            best=jnp.where(is_best, x, state.best),
            best_value=jnp.where(is_best, value, state.best_value),
            number=state.number + 1,
        )

    lowest = jnp.full((), -jnp.inf, jax.eval_shape(objective, start).dtype)
    zeros, first = jnp.zeros_like(start), jnp.int32(0)
    state = _Ascent(start, start, lowest, zeros, optimizer.init(start), start, lowest, first)
    if is_settled is None:
        state = control.repeat(num_steps, lambda _, state: step(state), state)
    else:
        state = control.while_loop(
            lambda s: (s.number < num_steps) & ~is_settled(s.number, s.x, s.gradient), step, state
        )
    return state.best, state.best_value
