"""The mode of a log-density by Newton's method, which no choice of scales or correlations slows.

Every step is followed by a search over a geometric grid of step lengths, so it also makes progress
where the function is not concave or has kinks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.floats import inner_ends, search_limit
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Struct
from jaxmc._src.core.target import Target
from jaxmc._src.tracing.derivatives import differentiate_as

# Fine about the full Newton step, and sparse out to where a start at the wrong scale needs them.
_STEP_LENGTHS = 2.0 ** np.concatenate([np.arange(-44, -8, 2), np.arange(-8, 6), [8, 12, 16, 22]])


class FlatTarget(Struct):
    """A target as a function of a flat vector."""

    target: Target

    def __call__(self, x: Array) -> Array:
        return self.target(self.target.layout.unravel(x))

    def map(self, x: Array) -> Array:
        """The log-density at many vectors, with -inf for NaN."""
        values = self.target.map(self.target.layout.unravel(x))
        return jnp.where(jnp.isnan(values), -jnp.inf, values)


class _Derivatives(NamedTuple):
    gradient: Array
    hessian: Array  # with respect to x / probe
    probe: Array
    next_probe: Array


def _differentiate(fn: FlatTarget, x: Array) -> _Derivatives:
    """The first two derivatives, the second in units in which it neither under- nor overflows.

    A curvature is one over a scale squared, so in plain units it holds only half the floats' range.
    """
    leap = jnp.finfo(x.dtype).max ** 0.4  # two leaps reach any scale, and pass over none

    def attempt(last: _Derivatives) -> _Derivatives:
        probe = last.next_probe

        def slopes(z: Array) -> tuple[Array, Array]:
            gradient = jax.grad(fn)(x + probe * z)
            return probe * gradient, gradient

        try:
            hessian, gradient = jax.jacfwd(slopes, has_aux=True)(jnp.zeros_like(x))
        except TypeError:  # a `custom_vjp` that calls itself, as `odeint` does, has no forward mode
            hessian, gradient = jax.jacrev(slopes, has_aux=True)(jnp.zeros_like(x))
        curvature = jnp.abs(jnp.diagonal(hessian))
        is_steep = ~(curvature < leap**2) & (probe <= 1) & jnp.isfinite(gradient)
        is_flat = (curvature < leap**-2) & (jnp.abs(probe * gradient) < leap**-0.5) & (probe >= 1)
        factor = jnp.where(is_steep, 1 / leap, jnp.where(is_flat, leap, 1)).astype(x.dtype)
        return _Derivatives(gradient, hessian, probe, probe * factor)

    def attempt_if_unsettled(_: Array, last: _Derivatives) -> _Derivatives:
        is_unsettled = jnp.any(last.next_probe != last.probe)
        return control.cond(is_unsettled, lambda: attempt(last), lambda: last)

    zeros = jnp.zeros_like(x)
    start = _Derivatives(zeros, jnp.diag(zeros), zeros, zeros + 1)
    return control.repeat(3, attempt_if_unsettled, start)


class Curvature(NamedTuple):
    """The Hessian at a point, as -H = D V diag(values) V' D with D = diag(1 / units)."""

    gradient: Array
    is_free: Array  # False for a coordinate pressed against the boundary
    units: Array
    values: Array
    vectors: Array

    @staticmethod
    def at(fn: FlatTarget, x: Array) -> "Curvature":
        """Differentiates twice. A pressed coordinate is decoupled from the others."""
        found = _differentiate(fn, x)
        gradient, hessian, probe = found.gradient, found.hessian, found.probe
        gradient, hessian = (jnp.where(jnp.isfinite(a), a, 0) for a in (gradient, hessian))
        low, high = inner_ends(*fn.target.ends)
        is_free = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))
        size = jnp.sqrt(jnp.abs(jnp.diagonal(hessian))) / probe
        size = jnp.where(is_free & (size > 0), size, jnp.maximum(size, jnp.abs(gradient)))
        units = jnp.where(size > 0, 1 / size, jnp.maximum(jnp.abs(x), 1))
        is_linear = is_free & (jnp.diagonal(hessian) == 0)  # so let steps grow with x
        units = jnp.where(is_linear, jnp.maximum(units, jnp.abs(x) / 1024), units)
        scaled = -hessian * (units / probe)[:, None] * (units / probe)[None, :]
        identity = jnp.eye(x.size, dtype=x.dtype)
        is_kept = is_free[:, None] & is_free[None, :] & jnp.isfinite(scaled)
        is_kept &= (jnp.diagonal(scaled) != 0)[None, :] | (identity == 0)
        values, vectors = jnp.linalg.eigh(jnp.where(is_kept, scaled, identity))
        return Curvature(gradient, is_free, units, values, vectors)

    @property
    def lengths(self) -> Array:
        """The standard deviation along each eigenvector, in `units`."""
        return lax.rsqrt(jnp.maximum(jnp.abs(self.values), jnp.finfo(self.values.dtype).eps))

    @property
    def axes(self) -> Array:
        """A matrix A with A A' = -inverse(H), whose columns are the principal axes."""
        return self.units[:, None] * self.vectors * self.lengths[None, :]

    def solve(self, gradient: Array) -> Array:
        """The Newton step for a gradient."""
        gradient = jnp.where(self.is_free, gradient, 0)
        return matmul(self.axes, matmul(gradient, self.axes))


class _Climb(NamedTuple):
    x: Array
    value: Array
    num_steps: Array
    num_stalls: Array  # steps in a row that gained no more than rounding could


def climb(fn: FlatTarget, initial: PyTree) -> tuple[Array, Outcome]:
    """A local maximum near `initial`, as a flat vector.

    Each step evaluates many lengths along Newton's direction, and along five others for places
    where that fails, and moves to the best point. It stops after several steps in a row gain no
    more than rounding. A climb that leaves the range of floats shows that the density is not
    integrable.
    """
    fn, start = lax.stop_gradient((fn, fn.target.layout.ravel(initial)))
    low, high = inner_ends(*fn.target.ends)
    size, limit = start.size, search_limit(start.dtype)
    first_value = fn(start)
    outcome = fn.target.outcome.then(
        fail_if(
            ~fn.target.contains(initial),
            Status.INVALID_PARAMETER,
            "initial lies on or outside the support's ends{at}. Start strictly inside.",
            point=start,
        ),
        fail_if(jnp.isnan(first_value), Status.NAN_DENSITY, point=start),
        fail_if(
            first_value == -jnp.inf,
            Status.NO_MASS,
            "the density is zero at the initial point{at}. Start where it is positive, and "
            "compute in log space so that nothing underflows.",
            point=start,
        ),
    )

    def has_diverged(x: Array, value: Array) -> Array:
        return (value == jnp.inf) | jnp.any(jnp.abs(x) > limit)

    def is_climbing(state: _Climb) -> Array:
        x, value, count, num_stalls = state
        is_settled = num_stalls > min(size, 16) + 1  # each stall tries another coordinate
        budget = 300 + 60 * size  # kinks and curved ridges take tens of steps for each coordinate
        return outcome.is_ok & ~is_settled & ~has_diverged(x, value) & (count < budget)

    def step(state: _Climb) -> _Climb:
        x, value, count, num_stalls = state
        local = Curvature.at(fn, x)
        newton = local.solve(local.gradient)
        steepest = local.units * local.gradient * local.is_free
        steepest *= local.units / jnp.maximum(jnp.abs(steepest).max(), jnp.finfo(x.dtype).tiny)
        # The least concave axis leads off a saddle, and single coordinates lead along kinks.
        saddle = local.units * local.vectors[:, 0]
        coordinate = local.units * (jnp.arange(size) == count % size)
        directions = jnp.stack([newton, steepest, saddle, -saddle, coordinate, -coordinate])
        moves = directions[:, None, :] * _STEP_LENGTHS.astype(x.dtype)[None, :, None]
        if fn.target.fn.has_open_loop:  # a solver may never return from a point far out
            relative = jnp.abs(moves / (1 + jnp.abs(x))[None, None]).max(2, keepdims=True)
            moves /= jnp.maximum(relative, 1)
        trials = jnp.clip(x[None] + moves.reshape(-1, size), low[None], high[None])
        values = fn.map(trials)
        # Next to an end, a formula may overflow where the density itself is negligible.
        is_at_end = jnp.any((trials == low[None]) | (trials == high[None]), axis=1)
        values = jnp.where(is_at_end & (values == jnp.inf), -jnp.inf, values)
        # Within rounding of the top, values cannot rank the trials, but the gradient still can.
        noise = 2 * fn.target.with_rounding(fn.target.layout.unravel(x))[1] + jnp.finfo(x.dtype).eps
        full_step = int(np.flatnonzero(_STEP_LENGTHS == 1)[0])
        best = jnp.where(values[full_step] >= values.max() - noise, full_step, jnp.argmax(values))
        is_taken, is_progress = values[best] >= value - noise, values[best] > value + noise
        x, value = jnp.where(is_taken, trials[best], x), jnp.where(is_taken, values[best], value)
        return _Climb(x, value, count + 1, jnp.where(is_progress, 0, num_stalls + 1))

    zero = jnp.zeros((), jnp.int32)
    x, value, _, num_stalls = control.while_loop(
        is_climbing, step, _Climb(start, first_value, zero, zero)
    )
    return x, outcome.then(
        fail_if(has_diverged(x, value), Status.NOT_INTEGRABLE, point=x),
        fail_if(
            num_stalls == 0,
            Status.TOLERANCE_NOT_MET,
            "the search for the mode was still climbing{at}. Start closer to the mode.",
            point=x,
        ),
    )


class _AtMode(NamedTuple):
    fn: FlatTarget
    mode: Array


def with_mode_gradient(fn: FlatTarget, mode: Array) -> Array:
    """Gives a mode its derivative in the target's parameters, by the implicit function theorem."""

    def surrogate(live: _AtMode, fixed: _AtMode, mode: Array) -> Array:
        """One Newton step from the mode. A coordinate that is pressed against an end follows it."""
        local = Curvature.at(fixed.fn, mode)
        low, high = live.fn.target.ends
        low_0, high_0 = fixed.fn.target.ends
        shift = jnp.where(local.gradient < 0, low - low_0, high - high_0)
        pushed = mode + jnp.where(local.is_free, 0, shift)
        return pushed + local.solve(jax.grad(live.fn)(pushed))

    return differentiate_as(lambda inputs: inputs.mode, surrogate, _AtMode(fn, mode))
