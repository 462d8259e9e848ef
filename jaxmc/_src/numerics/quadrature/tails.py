"""Tail probabilities and quantiles of a normalised log-concave density with its mode at 0.

The gamma, beta and Student t laws all take this form after a change of variable. A tail is
integrated by the tanh-sinh rule (Takahasi and Mori 1974), which stays accurate for shapes from
tiny to huge, works in log space, and can be differentiated in the shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.numerics.special import log1mexp

LogDensity = Callable[[Array], Array]
_MAX_STEPS = 30  # Newton's method starts close, and needs fewer than ten


class _Newton(NamedTuple):
    y: Array
    is_running: Array
    num_steps: Array


def _tanh_sinh(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). Steps and reaches are the least that give full precision."""
    step, reach = (1 / 32, 3.3) if dtype == np.float64 else (1 / 14, 2.6)
    t = np.arange(-reach, reach, step)
    s = np.pi / 2 * np.sinh(t)
    weights = step * np.pi / 4 * np.cosh(t) / np.cosh(s) ** 2
    return (1 / (1 + np.exp(-2 * s))).astype(dtype), weights.astype(dtype)


def _distance_to_drop(logdensity: LogDensity, y: Array, side: Array, drop: Array | float) -> Array:
    """A distance from `y`, a little beyond that at which the log-density has fallen by `drop`."""
    floor = logdensity(y) - drop

    def halve(i: Array, exponent: Array) -> Array:
        trial = exponent - 64 * 0.5 ** i.astype(y.dtype)
        return jnp.where(logdensity(y + side * jnp.exp2(trial)) > floor, exponent, trial)

    return lax.stop_gradient(jnp.exp2(control.repeat(20, halve, jnp.full_like(y, 64))))


def log_tail(logdensity: LogDensity, y: Array, side: Array, room: Array | None = None) -> Array:
    """The log of the mass beyond `y`, on the `side` (-1 or 1) that leads away from the mode.

    `room` is the distance to an end of the support on that side.
    """
    drop = 38.0 if y.dtype == jnp.float64 else 18.0  # beyond it, the mass is below rounding
    length = _distance_to_drop(logdensity, y, side, drop)
    length = length if room is None else jnp.minimum(length, room)
    top = lax.stop_gradient(logdensity(y))

    @jax.checkpoint
    def add(total: Array, rule: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = rule
        height = logdensity(y + side * length * node) - top
        return total + weight * jnp.exp(jnp.where(height < 1, height, 1)), None

    total, _ = control.scan(add, jnp.zeros_like(y), _tanh_sinh(y.dtype))
    return jnp.where(top > -jnp.inf, jnp.minimum(top + jnp.log(total * length), 0), -jnp.inf)


def log_tail_probabilities(logdensity: LogDensity, y: Array) -> tuple[Array, Array]:
    """The logs of the masses below and above `y`."""
    is_upper = y > 0
    is_end = jnp.isinf(y) | (logdensity(y) < -0.1 / jnp.finfo(y.dtype).eps)  # all rounding
    log_mass = log_tail(logdensity, jnp.where(is_end, 0, y), jnp.where(is_upper, 1, -1))
    beyond, rest = jnp.where(is_end, -jnp.inf, log_mass), jnp.where(is_end, 0, log1mexp(log_mass))
    return jnp.where(is_upper, rest, beyond), jnp.where(is_upper, beyond, rest)


def tail_quantile(logdensity: LogDensity, p: Array, is_upper: Array) -> Array:
    """The point with mass `p` below it, or above it if `is_upper`."""
    is_end = p == 0
    log_p = jnp.log(jnp.where(is_end, 0.5, p))
    zero, side = jnp.zeros_like(p), jnp.where(is_upper, 1, -1)
    log_half = lax.stop_gradient(log_tail(logdensity, zero, side))
    # Work in the tail that lies beyond the answer, as seen from the mode.
    is_across = log_p > log_half
    side = jnp.where(is_across, -side, side)
    log_p = jnp.where(is_across, log1mexp(log_p), log_p)
    log_half = jnp.where(is_across, log1mexp(log_half), log_half)

    def residual(y: Array) -> Array:
        return log_tail(logdensity, y, side) - log_p

    def newton(residual: LogDensity, y: Array) -> Array:
        # A log tail is concave, so from outside the root Newton's method never overshoots.
        def step(state: _Newton) -> _Newton:
            y = state.y
            error = residual(y)
            move = side * error * jnp.exp(error + log_p - logdensity(y))
            is_far = jnp.abs(error) > jnp.finfo(y.dtype).eps ** 0.6  # the next step squares it
            return _Newton(
                y + move, jnp.any(is_far) & (state.num_steps + 1 < _MAX_STEPS), state.num_steps + 1
            )

        start = _Newton(y, jnp.asarray(True), jnp.zeros((), jnp.int32))
        return control.while_loop(lambda state: state.is_running, step, start).y

    outside = side * _distance_to_drop(logdensity, zero, side, log_half - log_p)
    y = lax.custom_root(residual, outside, newton, lambda g, t: t / g(jnp.ones_like(t)))
    return jnp.where(is_end, jnp.where(is_upper, jnp.inf, -jnp.inf), y)
