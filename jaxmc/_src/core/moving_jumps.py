"""Decides from values whether a parameter moves a jump of a log-density.

Autodiff misses the motion of a jump, and a program's form may not tell `where(x < t, x, x + 2)`
from a continuous join. So lines through the mass are searched. Between two close points a
continuous function rises by an amount between those that its two slopes predict. Each line is
narrowed down to the piece that most exceeds that, and a jump found there belongs to a parameter if
nudging the parameter takes it away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, size_of
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import zeros_differentiated_as
from jaxmc._src.tracing.jumps import jumps

_NUM_POINTS = 32  # each starts a line to the next, and a longer one that reaches past the mass
_NUM_PIECES, _NUM_ZOOMS = 16, 4  # a line is narrowed to 1 part in 65,536
_LOG_FAINT = 25.0  # a jump this far below the highest point moves no mass that matters
_LEAST_POWER = 0.25  # a density that reaches zero more abruptly than this power has a jump there
_NUDGE = 0.011673  # relative; not round, so that it is no multiple of a step function's period


class _Probed(NamedTuple):
    """A function, rows of points in its mass, and the corners of its support."""

    fn: Function
    points: Array
    low: Array
    high: Array


class _Piece(NamedTuple):
    start: Array
    end: Array
    excess: Array  # the rise over it that continuity does not explain


def guard_jumps(fn: Function, x: PyTree, low: PyTree, high: PyTree) -> Array:
    """A zero, whose derivative is NaN in each constant of `fn` that moves a jump near the points.

    The search runs only if such a derivative is asked for. `low` and `high` bound the support.
    """
    found = jumps(fn.program)
    layout = Layout.of(*fn.arguments)
    dtype = fn.result.dtype
    suspects = sorted(found.thresholds | found.hidden)
    zero = jnp.zeros((), dtype)
    if not (suspects and layout.is_continuous and size_of(x)):
        return zero

    def surrogate(live: _Probed, fixed: _Probed, zero: Array) -> Array:
        moving, still = live.fn, fixed.fn
        asked = [i for i in suspects if moving.constants[i] is not still.constants[i]]
        if not asked:
            return zero
        flags = _moves_a_jump(*lax.stop_gradient(fixed), asked)
        unknown = [moving.constants[i] * jnp.where(flag, jnp.nan, 0) for i, flag in flags.items()]
        return sum((term.sum().astype(dtype) for term in unknown), zero)

    points = layout.ravel(x).reshape(-1, layout.size)[:_NUM_POINTS]
    rest = lax.stop_gradient((points, layout.ravel(low), layout.ravel(high)))
    return fn.refuse_unknown(zeros_differentiated_as(surrogate, _Probed(fn, *rest), like=zero))


def _moves_a_jump(
    fn: Function, points: Array, low: Array, high: Array, asked: list[int]
) -> dict[int, Array]:
    """For each constant of `fn` in `asked`, whether it moves a jump of the function.

    Lines are drawn between the points, and beyond them. On each line the search closes in on the
    piece whose rise its slopes explain least. If that piece holds a jump, each constant is nudged:
    one that moves the jump takes it out of the piece, and so changes the rise.
    """
    layout, info = Layout.of(*fn.arguments), jnp.finfo(points.dtype)
    spread = jnp.ptp(points, axis=0)
    spread = jnp.where(spread > 0, spread, jnp.where(points[0] == 0, 1, jnp.abs(points[0])))
    floor = jnp.nanmax(fn.map(layout.unravel(points))) - _LOG_FAINT

    # Declared ends are guarded elsewhere, so lines stop just short of them.
    margin = 4 * info.eps * jnp.maximum(jnp.abs(points).max(0), spread)
    first, last = low + margin, high - margin

    def height(fn: Function, x: Array) -> Array:
        return jnp.fmax(fn(layout.unravel(x)), floor - _LOG_FAINT)

    def zoom(number: Array, piece: _Piece) -> _Piece:
        stride = (piece.end - piece.start) / _NUM_PIECES
        steps = np.arange(_NUM_PIECES + 1, dtype=stride.dtype)[:, None]
        x = (piece.start[None] + steps * stride[None]).at[-1].set(piece.end)
        h, slope = jax.vmap(lambda x: fn.with_slope(*map(layout.unravel, (x, stride))))(x)
        excess = _excess(h, jnp.nan_to_num(slope), floor, number == _NUM_ZOOMS - 1)
        worst = jnp.argmax(excess)
        return _Piece(x[worst], x[worst + 1], excess[worst])

    def search(line: tuple[Array, Array]) -> dict[int, Array]:
        start, end = (jnp.clip(x, first, last) for x in line)
        piece = control.repeat(_NUM_ZOOMS, zoom, _Piece(start, end, jnp.zeros_like(floor)))
        # A rise is no jump if rounding explains it: that of the function, or that of the points.
        grid = (info.eps * jnp.abs(piece.start) / spread).sum()
        step_height = fn.rounding_steps(layout.unravel(piece.start)).height
        noise = 8 * step_height + 64 * grid + 64 * info.eps
        is_jump = piece.excess > jnp.fmin(noise, 1)

        def rise(fn: Function) -> Array:
            return height(fn, piece.end) - height(fn, piece.start)

        def is_moved_by(i: int) -> Array:
            # A constant near zero has no scale of its own, so it is also nudged by the points'.
            value = jnp.asarray(fn.constants[i])
            uneven = _NUDGE * (1 + jnp.cos(indices(value.shape)) / 4)
            nudged = [value + (uneven * size).astype(value.dtype) for size in (value, spread.max())]
            changes = jax.vmap(lambda c: rise(fn.with_constant(i, c)))(jnp.stack(nudged)) - rise(fn)
            return jnp.any(jnp.abs(changes) > jnp.abs(rise(fn)) / 2)

        return {i: is_jump & is_moved_by(i) for i in asked}

    # With one point, the lines have only its own size to go by.
    following, opposite = (
        jnp.roll(points, shift, 0) + (len(points) == 1) * spread[None]
        for shift in (1, len(points) // 2)
    )
    reach = np.geomspace(32, 1, len(points), dtype=points.dtype)[:, None] * (opposite - points)
    lines = (
        jnp.concatenate([points, points - reach]),
        jnp.concatenate([following, opposite + reach]),
    )
    return jax.tree.map(jnp.any, map_in_chunks(search, lines, _NUM_PIECES * fn.width))


def _excess(h: Array, slope: Array, floor: Array, is_last: Array) -> Array:
    """For each pair of neighbours, how much of the rise between them may be a jump."""
    left, right = h[:-1], h[1:]
    least, most = jnp.minimum(slope[:-1], slope[1:]), jnp.maximum(slope[:-1], slope[1:])
    unexplained = jnp.abs(right - left - jnp.clip(right - left, least, most))
    # Next to a zero, a density that falls like a power has a slope of at least that power.
    is_edge = (left > -jnp.inf) != (right > -jnp.inf)
    is_fading = is_last & (jnp.where(left > -jnp.inf, -slope[:-1], slope[1:]) > _LEAST_POWER)
    excess = jnp.where(is_edge, jnp.where(is_fading, 0, _LOG_FAINT), unexplained)
    return jnp.where((jnp.fmax(left, right) > floor) & ~jnp.isnan(excess), excess, 0)
