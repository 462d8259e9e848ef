"""Learns a random walk's scale and covariance from all chains together.

First each coordinate is moved alone and its step lengthened or shortened, which finds scales of
any size quickly. Then, in growing windows, the covariance within chains is estimated (Haario,
Saksman and Tamminen 2001) while an overall factor is steered to the best acceptance rate (Roberts,
Gelman and Gilks 1997). Nothing changes after warm-up, so the draws come from one fixed kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.platform import choose
from jaxmc._src.base.floats import search_limit
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.trees import expand, take
from jaxmc._src.mcmc.metropolis import BEST_STEP, MetropolisState

_MAX_DENSE = 128  # above this many coordinates, only their scales are learned
_WINDOW_ENDS = (0.25, 0.3, 0.37, 0.47, 0.62, 0.85)  # as shares of the warm-up
_SINGLY = 0.2  # the share in which coordinates move alone: by default 200 steps, for a few each
_ORDINARY = 2.0**10  # a step of 1 is tuned to this size in a few tries
_LONGEST = 16.0  # stride, in log-scale: float32's range is then crossed in a dozen
_BEST_ALONE, _BEST_TOGETHER = 0.44, 0.234  # acceptance rates in one dimension and in many


class Tuner(NamedTuple):
    """The walk's scale is `exp(log_step) * shape`, with each coordinate in its own unit.

    Units are found while coordinates move alone. They keep a covariance within the floats' range.

    Attributes:
        units: a typical step of each coordinate.
        strides: the latest change in the log of each unit, if it was far off, and otherwise 0.
        num_steps, means, products: a summary of the current window.
    """

    units: Array
    strides: Array
    shape: Array
    log_step: Array
    num_steps: Array
    means: Array
    products: Array

    @staticmethod
    def start(states: MetropolisState) -> "Tuner":
        """The tuner of a batch of chains."""
        assert states.scale is not None
        ones = jnp.ones_like(states.scale[0])
        shape = jnp.diag(ones) if ones.size <= _MAX_DENSE else ones
        zero = jnp.zeros((), ones.dtype)
        # A start that is very large or very small says what units its coordinate is in.
        size = jnp.abs(_positions(states)).max(0) / 16
        is_telling = (size > _ORDINARY) | ((size > 0) & (size < _ORDINARY**-2))
        return Tuner(
            jnp.where(is_telling, size, 1), 0 * ones, shape, zero, zero, 0 * states.scale, 0 * shape
        )

    def applied(self, states: MetropolisState, mask: Array | int = 1) -> MetropolisState:
        """The states with the current scale."""
        scale = expand(self.units, self.shape) * (jnp.exp(self.log_step) * self.shape * mask)
        return states._replace(scale=jnp.broadcast_to(scale, (len(self.means), *scale.shape)))


def _positions(states: MetropolisState) -> Array:
    return Layout.of(take(states.position, 0)).ravel(states.position)


def tune_step(
    step: Callable[[MetropolisState], tuple[MetropolisState, Array]],
    number: Array,
    num_warmup: int,
    states: MetropolisState,
    tuner: Tuner,
) -> tuple[MetropolisState, Tuner]:
    """Takes step `number` of the warm-up, and learns from it.

    The first steps move one coordinate at a time, and scale its unit by how often that is accepted.
    Later steps move all together. They tune the step by Robbins and Monro's rule, and gather a
    covariance by Welford's, which becomes the proposal's shape at the end of each window.
    """
    num_chains, size = tuner.means.shape
    num_single = int(_SINGLY * num_warmup)
    is_single, is_dense = number < num_single, tuner.shape.ndim == 2
    is_moved = jnp.arange(size) == number % size
    is_moved = is_moved[None] if is_dense else is_moved
    states, acceptance = step(tuner.applied(states, is_moved | ~is_single))
    rate = jnp.nan_to_num(acceptance).mean().astype(tuner.log_step.dtype)

    def singly() -> Tuner:
        sweeps_left = (num_single - number) // size
        is_far_off = (rate < 0.02) | (rate > 0.95)
        change = jnp.where(is_far_off, 4, jnp.where(sweeps_left < 4, 1, 2)) * (rate - _BEST_ALONE)
        # Far off, strides grow until they overshoot, and then shrink: a bisection of the scale.
        is_onward = change * tuner.strides > 0
        longer = jnp.minimum(jnp.abs(tuner.strides) * jnp.where(is_onward, 1.6, 0.4), _LONGEST)
        change = jnp.where(
            is_far_off, jnp.sign(change) * jnp.maximum(jnp.abs(change), longer), change
        )
        limit = search_limit(tuner.units.dtype)
        units = jnp.clip(tuner.units * jnp.exp(change), 1 / limit, limit / 16)
        is_tuned = is_moved.ravel()
        return tuner._replace(
            units=jnp.where(is_tuned, units, tuner.units),
            strides=jnp.where(is_tuned, change * is_far_off, tuner.strides),
        )

    def together() -> Tuner:
        x, count = _positions(states) / tuner.units[None], tuner.num_steps + 1
        before = x - tuner.means
        means = tuner.means + before / count
        outer = matmul(before.T, x - means) if is_dense else (before * (x - means)).sum(0)
        goal = _BEST_TOGETHER + (_BEST_ALONE - _BEST_TOGETHER) / size
        log_step = tuner.log_step + (rate - goal) * 2 / (count + 2) ** 0.6
        return tuner._replace(
            log_step=log_step, num_steps=count, means=means, products=tuner.products + outer
        )

    tuner = choose(is_single, singly, together)
    log_step = jnp.where(number + 1 == num_single, -0.5 * np.log(size), tuner.log_step)
    tuner = tuner._replace(log_step=log_step.astype(tuner.log_step.dtype))
    ends = np.array([int(share * num_warmup) for share in _WINDOW_ENDS])
    is_window_end = jnp.any(number + 1 == ends) & (tuner.num_steps >= 4)
    tuner = choose(is_window_end, lambda: _close_window(tuner, num_chains), lambda: tuner)
    return tuner.applied(states), tuner


def _close_window(tuner: Tuner, num_chains: int) -> Tuner:
    """Blends the window's covariance with the one that the current steps suggest."""
    size = tuner.means.shape[1]
    best_step = BEST_STEP / size**0.5
    covariance = tuner.products / (num_chains * (tuner.num_steps - 1))
    current = tuner.shape * jnp.exp(tuner.log_step) / best_step
    # A walk needs about 3 d steps for each independent draw, and a matrix about d draws.
    evidence = num_chains * tuner.num_steps / (3 * size)
    trust = evidence / (evidence + (size if tuner.shape.ndim == 2 else 4))
    if tuner.shape.ndim == 2:
        shape = jnp.linalg.cholesky(trust * covariance + (1 - trust) * matmul(current, current.T))
    else:
        shape = jnp.sqrt(trust * covariance + (1 - trust) * current**2)
    shape = jnp.where(jnp.isfinite(shape).all(), shape, current)
    log_step = jnp.full_like(tuner.log_step, np.log(best_step))
    window = {name: 0 * getattr(tuner, name) for name in ("num_steps", "means", "products")}
    return tuner._replace(shape=shape, log_step=log_step, **window)
