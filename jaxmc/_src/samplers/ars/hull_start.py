"""The first hull of a log-concave density, found at any location and scale in a few steps.

One search brackets the mode by the sign of the slope. A second finds, on each side, a point about
one unit of log-density lower. Those three tangents accept about 85% of proposals.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.stragglers import uneven_loop
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.floats import search_limit, spacing, split_point
from jaxmc._src.samplers.ars.hull import NEGLIGIBLE_DROP, Hull, Tangents

_MAX_STEPS = 300
_OFFSETS = np.ravel(
    [[r, -r, 1 / r, -1 / r] for r in 2 ** (0.75 * np.arange(1, _MAX_STEPS // 4 + 2))]
)
_PROBES = np.array([2.5, 6.0, 17.0, 130.0])  # in multiples of the distance to a flank


def default_start(target: Target) -> Array:
    """A point inside the support, away from round numbers, where kinks tend to be."""
    low, high = target.low, target.high
    from_low, from_high = (
        low + 1.167 * jnp.maximum(1, low / 64),
        high - 1.167 * jnp.maximum(1, -high / 64),
    )
    x = jnp.where(low > -1, from_low, jnp.where(high < 1, from_high, 0.1167))
    return jnp.where((low < x) & (x < high), x, 0.5327 * low + 0.4673 * high)


def _wall(x: Array) -> Tangents:
    return Tangents(x, jnp.full_like(x, -jnp.inf), jnp.zeros_like(x))


def _growth(count: Array) -> Array:
    """The factor by which a search that has found nothing in `count` steps widens."""
    return 2 << jnp.minimum(count, 11)


def _find_top(target: Target, start: Array) -> tuple[Tangents, Array, Tangents]:
    """A point within about 1 of the highest log-density, a guess at the scale, and the last try."""
    limit = search_limit(start.dtype)

    def step(state: Any) -> Any:
        x, left, right, stride, count, _, _ = state
        new = Tangents.at(target, x)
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
        # With one, go uphill in ever longer strides, or most of the way to a wall.
        here, wall = select(has_left, left, right), jnp.where(has_left, right.x, left.x)
        is_shy = (here.x != x) | (count % 4 == 3)
        near_wall = jnp.where(is_shy, middle, wall + (here.x - wall) / 16)
        is_open = stride < jnp.abs(wall - here.x) / 2
        uphill = jnp.where(is_open, here.x + jnp.where(has_left, stride, -stride), near_wall)
        # With none, look for any density at all, on both sides at many scales.
        anywhere = start + take(_OFFSETS.astype(x.dtype), count)

        has_both, has_any = has_left & has_right, has_left | has_right
        x = jnp.where(has_both, between, jnp.where(has_any, uphill, anywhere))
        ceiling = here.line(jnp.where(has_both, crossing, wall))
        is_close = ceiling <= jnp.where(has_both, jnp.maximum(left.h, right.h), here.h) + 1
        is_stuck = ~((left.x < x) & (x < right.x) & (jnp.abs(x) < limit))
        is_done = (has_any & (is_close | is_stuck)) | (new.h == jnp.inf) | (count >= _MAX_STEPS)
        stride = jnp.where(has_both, 0, stride * jnp.where(has_any, _growth(count), 1))
        return x, left, right, stride, count + 1, is_done, new

    stride = jnp.maximum(1, jnp.abs(start) / 64)
    state = (
        start,
        _wall(target.low),
        _wall(target.high),
        stride,
        jnp.int32(0),
        ~target.outcome.is_ok,
        _wall(start),
    )
    x, left, right, _, _, _, last = uneven_loop(lambda state: ~state[5], step, state)
    top = select(left.is_usable & ~(right.is_usable & (right.h > left.h)), left, right)
    curvature = (left.slope - right.slope) / (right.x - left.x)
    scale = jnp.where(
        left.is_usable & right.is_usable, 1.4 / jnp.sqrt(curvature), 1 / jnp.abs(top.slope)
    )
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
    return top, scale, last._replace(h=jnp.where(jnp.abs(x) < limit, last.h, jnp.inf))


def _find_flank(
    target: Target, top: Tangents, scale: Array, side: Array
) -> tuple[Tangents, Tangents, Array]:
    """On one side: a point some way down, the nearest wall, and whether the search ended well."""
    wall = _wall(jnp.where(side > 0, target.high, target.low))

    def step(state: Any) -> Any:
        distance, near, far, flank, wall, count, _, _ = state
        new = Tangents.at(target, top.x + side * distance)
        drop = top.h - new.h
        is_short, is_good = new.is_usable & (drop < 0.4), new.is_usable & (drop <= 2.5)
        flank = select(is_good, new, flank)
        wall = select(~(new.h > -jnp.inf) & (side * new.x < side * wall.x), new, wall)
        near, far = jnp.where(is_short, distance, near), jnp.where(is_short, far, distance)
        room = jnp.abs(wall.x - top.x)
        is_found = (is_good & ~is_short) | (near >= 0.7 * room) | (room <= 4 * spacing(top.x))

        # The drop is locally a power of the distance, so aim for a drop of 1.1 along that power.
        power = -side * new.slope * distance / drop
        aimed = distance * jnp.minimum(jnp.exp(jnp.log(1.1 / drop) / power), 1e4)
        longer = distance * _growth(count)
        guess = jnp.where((drop > 0) & (power > 0), aimed, longer)
        guess = jnp.minimum(jnp.where(new.is_usable, guess, distance / 4), 0.75 * room)
        is_safe = (near < guess) & (guess < far) & ((count % 4 < 3) | (far == jnp.inf))
        safe = jnp.where(far < jnp.inf, split_point(jnp.maximum(near, far / 1e4), far), longer)
        distance = jnp.where(is_safe, guess, safe)
        is_stuck = (distance > search_limit(distance.dtype)) | ~(far - near > spacing(new.x) / 4)
        is_done = is_found | is_stuck | (count >= _MAX_STEPS)
        return distance, near, far, flank, wall, count + 1, is_done, is_found

    room, has_no_top = jnp.abs(wall.x - top.x), ~top.is_usable
    first = jnp.minimum(jnp.maximum(scale, 2 * spacing(top.x)), 0.75 * room)
    state = (first, jnp.zeros_like(room), room, top, wall, jnp.int32(0), has_no_top, has_no_top)
    *_, flank, wall, _, _, is_found = uneven_loop(lambda s: ~s[6], step, state)
    return flank, wall, is_found


class _Fault(NamedTuple):
    """The first thing found wrong, and where."""

    status: Array
    x: Array

    def then(self, has_failed: Array, status: Status, x: Array) -> "_Fault":
        return select(has_failed & (self.status == 0), _Fault(jnp.int32(status), x), self)


def _survey_side(
    target: Target, top: Tangents, scale: Array, slack: Array, fault: _Fault, side: Array
) -> tuple[_Fault, tuple[Tangents, Array]]:
    """Finds one flank, then probes beyond it: outward, or closing in on the support's end."""
    flank, wall, is_found = _find_flank(target, top, scale, side)
    end = jnp.where(side > 0, target.high, target.low)
    reach = jnp.where(flank.x == top.x, side * scale, flank.x - top.x)

    def is_stray_nan(point: Tangents) -> Array:
        # A NaN matters unless the tangent shows that no mass lies so far out.
        return jnp.isnan(point.h) & (flank.line(point.x) > top.h - 25)

    def probe(state: tuple[_Fault, Tangents], factor: Array) -> tuple[Any, None]:
        fault, previous = state
        outward, inward = top.x + reach * factor, end + (flank.x - end) / factor
        is_outward = jnp.isinf(end) | (side * outward < side * inward)
        new = Tangents.at(target, jnp.where(is_outward, outward, inward))
        is_island = (side * new.x > side * wall.x) & (new.h > top.h - NEGLIGIBLE_DROP)
        fault = fault.then(is_stray_nan(new), Status.NAN_DENSITY, new.x)
        is_convex = new.contradicts(previous, slack) | is_island
        return (fault.then(is_convex, Status.NOT_LOG_CONCAVE, new.x), new), None

    fault = fault.then(is_stray_nan(wall), Status.NAN_DENSITY, wall.x)
    fault = fault.then(flank.contradicts(top, slack), Status.NOT_LOG_CONCAVE, flank.x)
    (fault, _), _ = control.scan(probe, (fault, flank), _PROBES.astype(reach.dtype))
    is_unresolved = ~is_found & (jnp.abs(flank.x - top.x) <= 4 * spacing(top.x))
    fault = fault.then(is_unresolved, Status.TOLERANCE_NOT_MET, top.x)
    is_endless = jnp.isinf(wall.x) & (side * flank.slope >= 0)
    is_endless |= jnp.abs(reach) > search_limit(reach.dtype) / 1e5
    fault = fault.then(is_endless & ~is_found, Status.NOT_INTEGRABLE, flank.x)
    return fault.then(is_endless | ~is_found, Status.NOT_LOG_CONCAVE, flank.x), (flank, wall.x)


def first_hull(target: Target, start: Array) -> tuple[Hull, Outcome]:
    """Three tangents around the mode, checked for concavity there and at wide probes.

    Everything works on scalars, so that under `vmap` it runs along the batch of targets.
    """
    top, scale, last = _find_top(target, start)
    slack = 4 * target.fn.with_rounding(top.x)[1] + jnp.finfo(start.dtype).eps ** 0.5 / 4
    fault = _Fault(jnp.int32(0), start).then(last.h == jnp.inf, Status.NOT_INTEGRABLE, last.x)
    fault = fault.then(~top.is_usable & (last.h != -jnp.inf), Status.NAN_DENSITY, last.x)
    fault = fault.then(~top.is_usable, Status.NO_MASS, start)
    survey = functools.partial(_survey_side, target, top, scale, slack)
    fault, (flanks, walls) = control.scan(survey, fault, np.array([-1, 1], start.dtype))
    points = Tangents(*(jnp.stack([f[0], t, f[1]]) for f, t in zip(flanks, top, strict=True)))
    return Hull(points, jnp.int32(3), walls[0], walls[1], slack), target.outcome.then(
        fail_if(
            fault.status == Status.TOLERANCE_NOT_MET,
            Status.TOLERANCE_NOT_MET,
            "the density is too narrow{at} for this float type. Use float64, or shift and "
            "rescale the variable.",
            point=fault.x,
        ),
        fail_if(fault.status != 0, fault.status, point=fault.x),
    )
