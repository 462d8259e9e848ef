"""Draws that were nearer to an end of their support than floats can be.

Such a draw is clamped to the float next to the end, and stands for all the mass between the two. A
user's function sees only that float. What it would have been nearer in is judged from a point a
little farther out, taking the mass within a distance d of the end to be a power, d^k.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size, map_in_chunks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, fail_if, is_eager, warn
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import size_of, take
from jaxmc._src.core.precision import CEILING, NUM_PROBES, with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from, joint_log_density
from jaxmc._src.core.target import Target, support_box
from jaxmc._src.core.weights import evenly_by_weight, usable
from jaxmc._src.tracing.capture import Function

# How many times farther out the second point is. Floats crowd at zero, so it can go far there.
_FARTHER, _FARTHER_FROM_ZERO = 2.0**4, 2.0**20
_LEAST_POWER = 1e-6  # a lower one is within the rounding of its measurement
_NUM_DRAWN = 2**14  # draws, among which a share of 1e-4 is seen
_REMEDY = "work with the logarithm or the logit of the variable, as Gamma.sample_log does"

LogDensity = Callable[[PyTree], Array]


def may_be_clamped(sampler: Sampler) -> bool:
    """Whether some part of the sampler has a pole that outruns the floats. It compiles nothing."""
    knows = lambda part: hasattr(type(part), "_is_often_clamped")  # noqa: E731
    return any(p._is_often_clamped for p in jax.tree.leaves(sampler, is_leaf=knows) if knows(p))


class _Clamps(NamedTuple):
    """For each coordinate of a draw: its signed gap from the end it is clamped to, or zero."""

    x: Array
    gaps: Array
    factors: Array

    @staticmethod
    def of(sampler: Sampler, x: PyTree) -> "_Clamps":
        """At one draw. Where no end is known, other libraries clamp at 0 and 1."""
        vector = Layout.of(sampler.event).ravel(x)
        low, high = support_box(sampler)
        low, high = jnp.where(low > -jnp.inf, low, 0), jnp.where(high < jnp.inf, high, 1)
        end = jnp.where(jnp.abs(vector - low) < jnp.abs(vector - high), low, high)
        gaps = jnp.where(jnp.abs(vector - end) <= spacing(end), vector - end, 0)
        factors = jnp.where(end == 0, _FARTHER_FROM_ZERO, _FARTHER).astype(vector.dtype)
        return _Clamps(vector, gaps, factors)

    def farther(self, is_moved: Array) -> Array:
        """The draw, with these of its clamped coordinates moved out."""
        return jnp.where(is_moved, self.x + (self.factors - 1) * self.gaps, self.x)


def ratio_correction(log_p: LogDensity, log_q: LogDensity, proposal: Sampler, x: PyTree) -> Array:
    """What turns log p - log q at a draw into the log-ratio of the masses that it stands for.

    The mass within a gap is the density there times the gap over k. The densities are evaluated
    only if the draw is clamped.
    """
    layout, clamps = Layout.of(proposal.event), _Clamps.of(proposal, x)
    coordinates = jnp.arange(layout.size)

    def both(vector: Array) -> Array:
        point = layout.unravel(vector)
        return jnp.stack([log_p(point), log_q(point)]).astype(vector.dtype)

    def add_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_pending, total = state
        j = jnp.argmax(is_pending)
        near, far = jax.vmap(both)(jnp.stack([clamps.x, clamps.farther(coordinates == j)]))
        rise_p, rise_q = rises = far - near
        k_p, k_q = jnp.maximum(1 + rises / jnp.log(clamps.factors[j]), _LEAST_POWER)
        do_differ = jnp.abs(rise_p - rise_q) > 2 * spacing(near).sum()
        term = jnp.where(do_differ & jnp.isfinite(rises).all(), jnp.log(k_q / k_p), 0)
        return is_pending & (coordinates != j), total + term

    start = clamps.gaps != 0, jnp.zeros((), clamps.x.dtype)
    return control.while_loop(lambda state: state[0].any(), add_one, start)[1]


@compiled()
def _misweighed_share(target: Target, proposal: Sampler, x: PyTree, log_weights: Array) -> Array:
    """How much of the total weight is gained or lost by weighing clamped draws where they lie."""
    is_clamped = jax.vmap(lambda point: jnp.any(_Clamps.of(proposal, point).gaps != 0))(x)
    log_weights = usable(log_weights)
    weights = jnp.exp(log_weights - jnp.nan_to_num(log_weights.max()))
    of_clamped = jnp.where(is_clamped, weights, 0)
    probes = take(x, evenly_by_weight(of_clamped, min(NUM_PROBES, weights.size)))

    def error(point: PyTree) -> Array:
        log_q = lambda y: joint_log_density(proposal, y)  # noqa: E731
        return jnp.abs(jnp.expm1(ratio_correction(target, log_q, proposal, point)))

    share = of_clamped.sum() / weights.sum()
    return jnp.where(share > 0, share * map_in_chunks(error, probes, target.fn.width).mean(), 0)


def judge_weights(
    target: Target, proposal: Sampler, x: PyTree, log_weights: Array, error: Array | float
) -> Outcome:
    """Fails if clamped draws spoil these weights. Above a relative `error`, an eager call warns."""
    effect = _misweighed_share(*lax.stop_gradient((target, proposal, x, log_weights)))
    message = (
        "draws of the proposal round to an end of its support, where the target has a pole of "
        "another strength. That misweighs {value} of the mass. "
    ) + with_float64(target.dtype, f"give the proposal the target's own power there, or {_REMEDY}")
    if is_eager() and error < effect <= CEILING:
        warn("Some " + message.format(value=f"{float(effect):.2g}"))
    return fail_if(effect > CEILING, Status.TOLERANCE_NOT_MET, message, value=effect)


def _some_draws(sampler: Sampler, width: int) -> PyTree:
    size = block_size(_NUM_DRAWN, max(width, size_of(sampler.event)))
    return draw_from(sampler, Stream.fixed().branch("clamped"), (size,))[0]


@compiled()
def weighed_draws(target: Target, proposal: Sampler) -> tuple[PyTree, Array]:
    """Draws and log-weights for `judge_weights`, from a fixed stream."""
    x = _some_draws(proposal, target.fn.width)
    return x, target.map(x) - joint_log_density(proposal, x)


@compiled()
def _bias(fn: Function, sampler: Sampler) -> Array:
    """About how far clamping moves each component of the mean, if `fn` goes on as a logarithm."""
    x = _some_draws(sampler, fn.width)
    clamps = jax.vmap(lambda point: _Clamps.of(sampler, point))(x)
    is_clamped = clamps.gaps != 0
    farther = Layout.of(sampler.event).unravel(clamps.farther(is_clamped))
    near, far = (Layout.of(fn.result).ravel(fn.map(points)) for points in (x, farther))
    # The share that is clamped is about gap^k, and the true draws lie 1 / k deeper in log d.
    log_shares = jnp.log(is_clamped.sum(0) / (len(is_clamped) + 1))
    depths = jnp.log(jnp.abs(clamps.gaps)) / log_shares[None] / jnp.log(clamps.factors)
    depth = jnp.where(is_clamped, depths, 0).max(1, keepdims=True)
    return jnp.abs(jnp.where(depth > 0, (near - far) * depth, 0).mean(0))


def warn_of_clamped_draws(fn: Function, sampler: Sampler, stderr: PyTree) -> None:
    """In an eager call, warns if clamping may move the mean of `fn` by more than its error."""
    if not (is_eager() and may_be_clamped(sampler)):
        return
    bias = np.asarray(_bias(fn, sampler))
    errors = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(stderr)])
    if np.any(is_biased := bias > np.where(errors > 0, errors, np.inf)):
        warn(
            "Some draws lie nearer to an end of their support than floats can, and the function "
            "sees them rounded. It is still changing there, so the mean may be off by about "
            f"{bias[is_biased].max():.2g}, which is more than its standard error. "
            + with_float64(sampler.float_type, _REMEDY)
        )
