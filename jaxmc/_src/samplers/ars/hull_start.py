"""The first hull of a log-concave density, found at any location and scale in a few steps.

One search brackets the mode by the sign of the slope. A second finds, on each side, an abscissa
about one unit of log-density lower. Those three tangents accept about 85% of proposals. A point
without density met on the way becomes a bound of the domain.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.floats import overflow_range, search_limit, spacing, split_point
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.precision import Noise, with_float64
from jaxmc._src.core.random import Bits
from jaxmc._src.core.stragglers import uneven_loop
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.nan_rule import nan_matters
from jaxmc._src.samplers.ars.hull import NEGLIGIBLE_DROP, Hull, Tangents

# Where to look for any density at all: on both sides of the start, at distances that grow and
# shrink.
_OFFSETS = np.ravel([[r, -r, 1 / r, -1 / r] for r in 2 ** (0.75 * np.arange(1, 77))])
# If that finds none: on both sides of zero, or of the nearest end, at every scale of float32.
_SCALES = np.ravel([[r, -r] for r in 2.0 ** np.arange(-124, 124, 4)])
_MAX_STEPS = _OFFSETS.size + _SCALES.size + 200  # the rest crosses the floats, and bisects
# For a normal the best outer tangents lie 1 below the top, and any drop in this range does nearly
# as well.
_LEAST_DROP, _AIMED_DROP, _MOST_DROP = 0.4, 1.1, 2.5
_PROBES = np.array([2.5, 6.0, 17.0, 130.0])  # of concavity, in distances to the outer abscissa
_NEGLIGIBLE = math.exp(-25)  # a share of the mass that billions of draws would not reach


def default_start(target: Target) -> Array:
    """A point inside the support, away from round numbers, where kinks tend to be."""
    low, high = target.low, target.high
    from_low = low + 1.167 * jnp.maximum(1, low / 64)
    from_high = high - 1.167 * jnp.maximum(1, -high / 64)
    x = jnp.where(low > -1, from_low, jnp.where(high < 1, from_high, 0.1167))
    return jnp.where((low < x) & (x < high), x, 0.5327 * low + 0.4673 * high)


class Start(NamedTuple):
    """Where the search begins, its first step if that is known, and the probes to make."""

    x: Array
    stride: Array | float = 0.0
    probes: Array | np.ndarray = _PROBES

    @staticmethod
    def warm(target: Target, x: Array, bits: Bits) -> "Start":
        """For one of a Markov chain's thousands of updates, from a point `x` in the mass.

        A step of Newton's method comes close to the mode, and the curvature gives the scale. The
        updates share out the probes, one at random for each.
        """
        probe = take(_PROBES.astype(x.dtype), bits.below(_PROBES.size))[None]
        if "custom_vjp_call" in target.fn.primitives:  # which has no second derivative
            return Start(x, probes=probe)
        (_, slope), (_, curvature) = jax.jvp(target.fn.with_slope, (x,), (jnp.ones_like(x),))
        deviation, mode = lax.rsqrt(-curvature), x - slope / curvature
        # Beyond 5 deviations the parabola says little. A step of 1.2 brackets the mode and falls
        # by less than 1, so it ends the search.
        is_near = (jnp.abs(mode - x) < 5 * deviation) & target.contains(mode)
        return Start(jnp.where(is_near, mode, x), jnp.where(is_near, 1.2 * deviation, 0), probe)


def _bound_at(x: Array) -> Tangents:
    """A bound of the domain, which has no density."""
    return Tangents(x, jnp.full_like(x, -jnp.inf), jnp.zeros_like(x))


def _growth(count: Array) -> Array:
    """The factor by which a search that has found nothing in `count` steps widens."""
    return 2 << jnp.minimum(count, 11)


class _ModeSearch(NamedTuple):
    """The mode lies between `left` and `right`, each a tangent or a bound."""

    x: Array  # the next point to try
    left: Tangents
    right: Tangents
    stride: Array  # of a step uphill, or 0 once there are slopes of both signs
    num_steps: Array
    is_done: Array
    last: Tangents  # the latest try


def _find_top(
    target: Target, start: Array, stride: Array | float
) -> tuple[Tangents, Array, Tangents]:
    """A point within about 1 of the highest log-density, a guess at the scale, and the last try.

    The search brackets the mode between a rising and a falling tangent, and narrows that bracket.
    By concavity, the log-density is nowhere above the point where the two tangents cross, so it
    stops once that point is within 1 of the best value seen.
    """
    limit, offsets = search_limit(start.dtype), np.append(_OFFSETS, _SCALES).astype(start.dtype)

    def step(state: _ModeSearch) -> _ModeSearch:
        left, right, stride, count = state.left, state.right, state.stride, state.num_steps
        new = Tangents.at(target, state.x)
        had_any = left.is_usable | right.is_usable
        is_left = jnp.where(new.is_usable, new.slope > 0, had_any & ~left.is_usable)
        is_right = jnp.where(new.is_usable, new.slope <= 0, had_any & left.is_usable)
        left, right = select(is_left, new, left), select(is_right, new, right)
        has_left, has_right = left.is_usable, right.is_usable

        # With slopes of both signs, take turns: exact for a normal, exact for a kink, and safe.
        crossing, middle = left.crossing(right), split_point(left.x, right.x)
        secant = left.x + (right.x - left.x) * (left.slope / (left.slope - right.slope))
        turn = jnp.where(stride == 0, count % 3, 0)
        between = jnp.where(turn == 0, secant, jnp.where(turn == 1, crossing, middle))
        between = jnp.where((left.x < between) & (between < right.x), between, middle)
        # With one, go uphill in ever longer strides, or most of the way to a bound.
        here, bound = select(has_left, left, right), jnp.where(has_left, right.x, left.x)
        must_bisect = (here.x != state.x) | (count % 4 == 3)  # after overshooting, and to be safe
        near_bound = jnp.where(must_bisect, middle, bound + (here.x - bound) / 16)
        is_open = stride < jnp.abs(bound - here.x) / 2
        uphill = jnp.where(is_open, here.x + jnp.where(has_left, stride, -stride), near_bound)
        # With none, look for any density at all.
        origin = jnp.where(count < _OFFSETS.size, start, jnp.clip(0, target.low, target.high))
        anywhere = origin + take(offsets, jnp.minimum(count, offsets.size - 1))

        has_both, has_any = has_left & has_right, has_left | has_right
        x = jnp.where(has_both, between, jnp.where(has_any, uphill, anywhere))
        ceiling = here.line(jnp.where(has_both, crossing, bound))
        is_close = ceiling <= jnp.where(has_both, jnp.maximum(left.h, right.h), here.h) + 1
        is_stuck = ~((left.x < x) & (x < right.x) & (jnp.abs(x) < limit))
        is_done = (has_any & (is_close | is_stuck)) | (new.h == jnp.inf) | (count >= _MAX_STEPS)
        stride = jnp.where(has_both, 0, stride * jnp.where(has_any, _growth(count), 1))
        return _ModeSearch(x, left, right, stride, count + 1, is_done, new)

    search = _ModeSearch(
        x=start,
        left=_bound_at(target.low),
        right=_bound_at(target.high),
        stride=jnp.where(stride > 0, stride, jnp.maximum(1, jnp.abs(start) / 64)),
        num_steps=jnp.int32(0),
        is_done=~target.outcome.is_ok,
        last=_bound_at(start),
    )
    search = uneven_loop(lambda state: ~state.is_done, step, search)
    left, right, last = search.left, search.right, search.last
    top = select(left.is_usable & ~(right.is_usable & (right.h > left.h)), left, right)
    deviation = jnp.sqrt(right.x - left.x) / jnp.sqrt(left.slope - right.slope)
    # The distance at which a normal, or an exponential, has dropped by 1.
    scale = jnp.where(left.is_usable & right.is_usable, 1.4 * deviation, 1 / jnp.abs(top.slope))
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
    return top, scale, last._replace(h=jnp.where(jnp.abs(search.x) < limit, last.h, jnp.inf))


class _SideSearch(NamedTuple):
    """The abscissa lies at a distance from the top between `near` and `far`."""

    distance: Array  # the next to try
    near: Array
    far: Array
    outer: Tangents  # the best so far
    bound: Tangents  # the nearest point without density
    num_steps: Array
    is_done: Array
    is_found: Array


def _find_outer(target: Target, top: Tangents, scale: Array, side: Array) -> _SideSearch:
    """Searches one side of the top for an abscissa about one unit of log-density down.

    Each try narrows a bracket of distances. The next one aims at the wanted drop, by the power law
    that the last try's drop and slope imply. It bisects instead if that aim leaves the bracket, and
    at every fourth step, so that a poor aim cannot stall it.
    """

    def step(state: _SideSearch) -> _SideSearch:
        distance, count = state.distance, state.num_steps
        new = Tangents.at(target, top.x + side * distance)
        drop = top.h - new.h
        is_short = new.is_usable & (drop < _LEAST_DROP)
        is_good = new.is_usable & (drop <= _MOST_DROP)
        outer = select(is_good, new, state.outer)
        is_bound = ~(new.h > -jnp.inf) & (side * new.x < side * state.bound.x)
        bound = select(is_bound, new, state.bound)
        near = jnp.where(is_short, distance, state.near)
        far = jnp.where(is_short, state.far, distance)
        room = jnp.abs(bound.x - top.x)
        # Most of the way to a bound, a flat density needs no lower tangent.
        is_found = (is_good & ~is_short) | (near >= 0.7 * room) | (room <= 4 * spacing(top.x))

        # The drop is locally a power of the distance, so aim along that power.
        power = -side * new.slope * distance / drop
        aimed = distance * jnp.minimum(jnp.exp(jnp.log(_AIMED_DROP / drop) / power), 1e4)
        longer = distance * _growth(count)
        guess = jnp.where((drop > 0) & (power > 0), aimed, longer)
        guess = jnp.minimum(jnp.where(new.is_usable, guess, distance / 4), 0.75 * room)
        is_safe = (near < guess) & (guess < far) & ((count % 4 < 3) | (far == jnp.inf))
        safe = jnp.where(far < jnp.inf, split_point(jnp.maximum(near, far / 1e4), far), longer)
        distance = jnp.where(is_safe, guess, safe)
        is_stuck = (distance > search_limit(distance.dtype)) | ~(far - near > spacing(new.x) / 4)
        is_done = is_found | is_stuck | (count >= _MAX_STEPS)
        return _SideSearch(distance, near, far, outer, bound, count + 1, is_done, is_found)

    bound = _bound_at(jnp.where(side > 0, target.high, target.low))
    room, has_no_top = jnp.abs(bound.x - top.x), ~top.is_usable
    search = _SideSearch(
        distance=jnp.minimum(jnp.maximum(scale, 2 * spacing(top.x)), 0.75 * room),
        near=jnp.zeros_like(room),
        far=room,
        outer=top,
        bound=bound,
        num_steps=jnp.int32(0),
        is_done=has_no_top,
        is_found=has_no_top,
    )
    return uneven_loop(lambda state: ~state.is_done, step, search)


class _Fault(NamedTuple):
    """The first thing found wrong, and where."""

    status: Array
    x: Array

    def then(self, has_failed: Array, status: Status, x: Array) -> "_Fault":
        return select(has_failed & (self.status == 0), _Fault(jnp.int32(status), x), self)


class _Probing(NamedTuple):
    fault: _Fault
    previous: Tangents


def _survey_side(
    target: Target,
    top: Tangents,
    scale: Array,
    slack: Array,
    probes: Array | np.ndarray,
    fault: _Fault,
    side: Array,
) -> tuple[_Fault, tuple[Tangents, Array]]:
    """Finds one outer abscissa, then probes beyond it: outward, or closing in on the end."""
    search = _find_outer(target, top, scale, side)
    outer, bound, is_found = search.outer, search.bound, search.is_found
    end = jnp.where(side > 0, target.high, target.low)
    stride = jnp.maximum(scale, 4 * spacing(top.x))  # or the probes would round back to the top
    reach = jnp.where(outer.x == top.x, side * stride, outer.x - top.x)

    def is_nan(point: Tangents) -> Array:
        # Under concavity, the tangent bounds the share of the mass that lies so far out.
        return jnp.isnan(point.h) & nan_matters(outer.line(point.x) - top.h, _NEGLIGIBLE)

    def probe(state: _Probing, factor: Array) -> tuple[_Probing, None]:
        fault, previous = state
        outward, inward = top.x + reach * factor, end + (outer.x - end) / factor
        is_outward = jnp.isinf(end) | (side * outward < side * inward)
        new = Tangents.at(target, jnp.where(is_outward, outward, inward))
        is_island = (side * new.x > side * bound.x) & (new.h > top.h - NEGLIGIBLE_DROP)
        fault = fault.then(is_nan(new), Status.NAN_DENSITY, new.x)
        is_convex = new.contradicts(previous, slack) | is_island
        return _Probing(fault.then(is_convex, Status.NOT_LOG_CONCAVE, new.x), new), None

    fault = fault.then(is_nan(bound), Status.NAN_DENSITY, bound.x)
    fault = fault.then(outer.contradicts(top, slack), Status.NOT_LOG_CONCAVE, outer.x)
    (fault, _), _ = control.scan(probe, _Probing(fault, outer), probes.astype(reach.dtype))
    is_unresolved = ~is_found & (jnp.abs(outer.x - top.x) <= 4 * spacing(top.x))
    fault = fault.then(is_unresolved, Status.TOLERANCE_NOT_MET, top.x)
    is_endless = jnp.isinf(bound.x) & (side * outer.slope >= 0)
    is_endless |= (jnp.abs(reach) > overflow_range(reach.dtype)) & ~is_found
    fault = fault.then(is_endless & ~is_found, Status.NOT_INTEGRABLE, outer.x)
    has_run_out = ~is_found & (search.num_steps > _MAX_STEPS)
    fault = fault.then(has_run_out, Status.BUDGET_EXHAUSTED, outer.x)
    fault = fault.then(is_endless | ~is_found, Status.NOT_LOG_CONCAVE, outer.x)
    return fault, (outer, bound.x)


def first_hull(target: Target, start: Start) -> tuple[Hull, Outcome, Array]:
    """Three tangents around the mode, checked for concavity there and at wide probes.

    Also returns the effect of the log-density's rounding.

    Everything works on scalars, so that under `vmap` it runs along the batch of targets.
    """
    top, scale, last = _find_top(target, start.x, start.stride)
    slack = 4 * target.fn.with_rounding(top.x)[1] + jnp.finfo(target.dtype).eps ** 0.5 / 4
    fault = _Fault(jnp.int32(0), start.x).then(last.h == jnp.inf, Status.NOT_INTEGRABLE, last.x)
    fault = fault.then(~top.is_usable & (last.h != -jnp.inf), Status.NAN_DENSITY, last.x)
    fault = fault.then(~top.is_usable, Status.NO_MASS, start.x)
    survey = functools.partial(_survey_side, target, top, scale, slack, start.probes)
    fault, (outers, bounds) = control.scan(survey, fault, np.array([-1, 1], target.dtype))
    points = Tangents(*(jnp.stack([f[0], t, f[1]]) for f, t in zip(outers, top, strict=True)))
    sites = outers.x[: start.probes.size]  # a warm start makes do with one
    noise = Noise(lax.map(lambda x: Noise.at(target.fn, x).effect, sites).mean(), top.x)
    # Noise looks like a lack of concavity, but an endless rise is noisy only because it is endless.
    is_genuine = (fault.status == Status.NOT_INTEGRABLE) | (fault.status == Status.NAN_DENSITY)
    own_limits = {
        Status.TOLERANCE_NOT_MET: "the density is too narrow{at} for this float type. "
        + with_float64(target.dtype, "shift and rescale the variable"),
        Status.BUDGET_EXHAUSTED: "the search for the first tangents ran out of steps{at}. Use "
        "jaxmc.inversion, or shift and rescale the variable.",
    }
    outcome = fail_if(fault.status != 0, fault.status, point=fault.x).reworded(own_limits)
    outcome = target.outcome.then(select(is_genuine, outcome, noise.outcome), outcome)
    return Hull(points, jnp.int32(3), bounds[0], bounds[1], slack), outcome, noise.effect
