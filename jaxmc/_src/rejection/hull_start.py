"""The first hull of a log-concave density, found at any location and scale in a few steps.

One search brackets the mode by the sign of the slope. A second finds, on each side, a point about
one unit of log-density lower. Those three tangents accept about 85% of proposals.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.core import control
from jaxmc._src.core.control import select, take
from jaxmc._src.core.status import Outcome, Status, fail_if
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.floats import search_limit, spacing, split_point
from jaxmc._src.rejection.hull import Hull, Tangents

_MAX_STEPS = 300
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
        octave = (count // 4 + 1) * jnp.where(count % 4 < 2, 0.75, -0.75).astype(x.dtype)
        anywhere = start + jnp.where(count % 2 == 0, 1, -1) * jnp.exp2(octave)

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
    x, left, right, _, _, _, last = control.while_loop(lambda state: ~state[5], step, state)
    top = select(left.is_usable & ~(right.is_usable & (right.h > left.h)), left, right)
    curvature = (left.slope - right.slope) / (right.x - left.x)
    scale = jnp.where(
        left.is_usable & right.is_usable, 1.4 / jnp.sqrt(curvature), 1 / jnp.abs(top.slope)
    )
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
    return top, scale, last._replace(h=jnp.where(jnp.abs(x) < limit, last.h, jnp.inf))


def _find_flanks(target: Target, top: Tangents, scale: Array) -> tuple[Tangents, Tangents, Array]:
    """On each side: a point some way down, the nearest wall, and whether the search ended well."""
    side = np.array([-1, 1], top.x.dtype)
    walls, limit = _wall(jnp.stack([target.low, target.high])), search_limit(top.x.dtype)
    room = jnp.abs(walls.x - top.x)

    def step(state: Any) -> Any:
        distance, near, far, flanks, walls, count, is_done, was_found = state
        new = Tangents.at(target, top.x + side * distance)
        drop = top.h - new.h
        is_wall = ~(new.h > -jnp.inf) & ~is_done & (side * new.x < side * walls.x)
        is_short = new.is_usable & (drop < 0.4)
        is_good = new.is_usable & (drop <= 2.5)
        flanks, walls = select(is_good & ~is_done, new, flanks), select(is_wall, new, walls)
        near, far = jnp.where(is_short, distance, near), jnp.where(is_short, far, distance)

        room = jnp.abs(walls.x - top.x)
        is_at_wall = (near >= 0.7 * room) | (room <= 4 * spacing(top.x))
        is_found = jnp.where(is_done, was_found, (is_good & ~is_short) | is_at_wall)
        # The drop is locally a power of the distance, so aim for a drop of 1.1 along that power.
        power = -side * new.slope * distance / drop
        aimed = distance * (1.1 / drop) ** (1 / power)
        longer = distance * _growth(count)
        guess = jnp.where((drop > 0) & (power > 0), jnp.minimum(aimed, 1e4 * distance), longer)
        guess = jnp.minimum(jnp.where(new.is_usable, guess, distance / 4), 0.75 * room)
        is_safe = (near < guess) & (guess < far) & ((count % 4 < 3) | (far == jnp.inf))
        floor = jnp.maximum(near, far / 1e4)
        distance = jnp.where(
            is_safe, guess, jnp.where(far < jnp.inf, split_point(floor, far), longer)
        )
        is_done |= (
            is_found
            | (distance > limit)
            | (count >= _MAX_STEPS)
            | ~(far - near > spacing(new.x) / 4)
        )
        return distance, near, far, flanks, walls, count + 1, is_done, is_found

    flanks = Tangents(*(jnp.stack([value, value]) for value in top))
    first = jnp.minimum(jnp.maximum(scale, 2 * spacing(top.x)), 0.75 * room)
    is_done = jnp.full(2, ~top.is_usable)
    state = (first, jnp.zeros_like(room), room, flanks, walls, jnp.int32(0), is_done, is_done)
    *_, flanks, walls, _, _, is_found = control.while_loop(lambda s: ~s[6].all(), step, state)
    return flanks, walls, is_found


def first_hull(target: Target, start: Array) -> tuple[Hull, Outcome]:
    """Three tangents around the mode, checked for concavity there and at wide probes."""
    top, scale, last = _find_top(target, start)
    flanks, walls, is_found = _find_flanks(target, top, scale)
    points = Tangents(*(jnp.stack([f[0], t, f[1]]) for f, t in zip(flanks, top, strict=True)))
    eps = jnp.finfo(start.dtype).eps
    slack = 4 * target.fn.with_rounding(top.x)[1] + eps**0.5 / 4
    hull = Hull(points, jnp.int32(3), *walls.x, slack)

    # Probes run outward, or close in on an end of the support.
    factors, ends = _PROBES.astype(start.dtype)[None], jnp.stack([target.low, target.high])[:, None]
    reach = flanks.x - top.x
    reach = jnp.where(reach == 0, np.array([-1, 1], start.dtype) * scale, reach)
    outward = top.x + reach[:, None] * factors
    inward = ends + (flanks.x[:, None] - ends) / factors
    is_outward = jnp.isinf(ends) | (jnp.abs(outward - top.x) < jnp.abs(inward - top.x))
    probes = Tangents.at(target, jnp.where(is_outward, outward, inward))
    line = Tangents(
        *(jnp.concatenate([p[0, ::-1], c, p[1]]) for p, c in zip(probes, points, strict=True))
    )
    is_convex = jnp.append(line.is_convex(slack), False) | hull.is_outside(line.x, line.h)
    # A NaN matters unless the tangents show that no mass lies so far out.
    suspects = Tangents(*map(jnp.append, probes, walls))
    ceiling = jnp.minimum(*(take(flanks, side).line(suspects.x) for side in (0, 1)))
    is_nan = jnp.isnan(suspects.h) & (ceiling > top.h - 25)

    return hull, target.outcome.then(
        fail_if(last.h == jnp.inf, Status.NOT_INTEGRABLE, point=last.x),
        fail_if(
            ~top.is_usable,
            jnp.where(jnp.isnan(last.h) | jnp.isfinite(last.h), Status.NAN_DENSITY, Status.NO_MASS),
            "the log-density or its slope was -inf or NaN at every point tried. Check the "
            "function, and say where the mass is with support= or initial_points=.",
        ),
        fail_if(is_nan, Status.NAN_DENSITY, point=suspects.x[jnp.argmax(is_nan)]),
        fail_if(is_convex, Status.NOT_LOG_CONCAVE, point=line.x[jnp.argmax(is_convex)]),
        fail_if(
            ~is_found & (jnp.abs(reach) > search_limit(start.dtype) / 1e5), Status.NOT_INTEGRABLE
        ),
        fail_if(
            ~is_found | ~jnp.isfinite(hull.pieces().mass.sum()),
            Status.NOT_LOG_CONCAVE,
            "the log-density jumps near its mode{at}, or is too narrow there for this float type. "
            "Use jaxmc.inversion, or float64.",
            point=top.x,
        ),
    )
