"""Integrals and sums of functions of log-densities on the line, such as an entropy.

Each law names its knots. The panels between them get a Gauss-Legendre rule, and the worst is split
until the error is small. On the integers a short panel is summed, and a long one is extrapolated
from sums in strides, as in Romberg's method. Every array here has the batch as its last axes.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.floats import search_limit, spacing
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import expand, holds_floats, indices
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.knots import STRIDES, Knots
from jaxmc._src.tracing.derivatives import differentiate_as

_NUM_NODES = 12  # of Gauss and Legendre in a panel, which is then exact to degree 23
_PARTS = 4  # that a panel is split into
_END_FLOATS = 64  # next to an end, within which a density is taken to be a power of the distance
_PROBE = 16  # that power is measured out to this many times as far


class Integrand(NamedTuple):
    """What to integrate. No function may close over a traced value.

    Attributes:
        logs: each maps the laws and some points to a logarithm there. The first is of the density
            whose mass is followed. Near an end of its support, each is linear in the log distance.
        terms: maps the log of a node's weight, and those logarithms, to the node's terms. The first
            is its mass, the second is the one whose error counts, and the last may diverge.
    """

    logs: tuple[Callable[[PyTree, Array], Array], ...]
    terms: Callable[[Array, list[Array]], list[Array]]


class Integrals(NamedTuple):
    """The sums of the terms.

    Attributes:
        sums: one for each term.
        error: an estimate of that of the second.
        is_divergent: whether the last grows without end in a tail.
    """

    sums: Array
    error: Array
    is_divergent: Array


class _Panels(NamedTuple):
    """Intervals. One whose `end` is finite stands for the last few floats before that end."""

    a: Array
    b: Array
    end: Array


class _Measured(NamedTuple):
    panels: _Panels
    sums: Array  # a row of terms for each panel
    errors: Array  # of the first two terms
    is_alive: Array  # for each logarithm, at which nodes it is finite, and counts


class _Rule(NamedTuple):
    """Nodes along a first axis, and factors that turn terms into their sum and into its error."""

    x: Array
    log_weights: Array
    checks: Array
    summed: slice = slice(None)  # the other nodes only serve the checks


def _between(a: Array, b: Array, t: np.ndarray) -> tuple[Array, Array]:
    """The points at fractions t of the way, and their slopes in t.

    A panel that spans octaves is crossed geometrically, which suits a power law.
    """
    way = expand(jnp.asarray(t, a.dtype), a[None])
    a, b = a[None], b[None]
    is_wide = ((a > 0) & (b > 4 * a)) | ((b < 0) & (a < 4 * b))
    start = jnp.log(jnp.abs(jnp.where(is_wide, a, 1)))
    span = jnp.log(jnp.abs(jnp.where(is_wide, b, 1))) - start
    x = jnp.where(is_wide, jnp.sign(a) * jnp.exp(start + span * way), a + (b - a) * way)
    return x, jnp.where(is_wide, x * span, b - a)


@functools.cache
def _gauss_table(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on (-1, 1), their weights, and rows of factors that show what they cannot resolve.

    Two rows give the interpolant's last Legendre coefficients. A step next to an edge would pass
    unseen, so there is one more node just inside each edge, to compare the interpolant with.
    """
    legendre = np.polynomial.legendre
    inner, own = legendre.leggauss(_NUM_NODES)
    outer = np.array([-1, 1]) * (1 - np.finfo(dtype).eps ** 0.7)
    basis = legendre.legvander(inner, _NUM_NODES - 1)
    extrapolation = legendre.legvander(outer, _NUM_NODES - 1) @ np.linalg.inv(basis)
    checks = np.zeros((4, _NUM_NODES + 2))
    checks[:, 1:-1] = np.concatenate([basis.T[-2:], -extrapolation * own[0] / own])
    checks[2, 0] = checks[3, -1] = 1
    return np.concatenate([outer[:1], inner, outer[1:]]), np.pad(own, 1, "edge"), checks


def _gauss(a: Array, b: Array) -> _Rule:
    nodes, weights, checks = _gauss_table(a.dtype)
    x, slopes = _between(a, b, (1 + nodes) / 2)
    # Rounding must not put a node on an edge, beyond which a density may be zero.
    x = jnp.clip(x, lax.nextafter(a, b)[None], lax.nextafter(b, a)[None])
    log_weights = jnp.log(slopes) + expand(jnp.asarray(np.log(weights / 2), a.dtype), x)
    return _Rule(x, log_weights, expand(jnp.asarray(checks, a.dtype), x[None]), slice(1, -1))


def _romberg(a: Array, b: Array, dtype: np.dtype) -> _Rule:
    """Trapezoid sums in four strides, extrapolated in the stride's square to a stride of one."""
    stride, steps = ((b - a) // STRIDES)[None], np.arange(STRIDES + 1)
    x = a[None] + stride * expand(jnp.asarray(steps, a.dtype), a[None])
    goal = jnp.maximum(stride, 1).astype(dtype) ** -2

    def extrapolated(multiples: tuple[int, ...]) -> Array:
        weights = jnp.zeros(x.shape, dtype)
        for m in multiples:
            trapezoid = m * (steps % m == 0) * np.where(steps % STRIDES, 1, 0.5)
            share = math.prod((goal - k**2) / (m**2 - k**2) for k in multiples if k != m)
            weights += share * expand(jnp.asarray(trapezoid, dtype), x)
        return weights

    weights, rougher = extrapolated((1, 2, 4, 8)), extrapolated((1, 2, 4))
    return _Rule(x, jnp.log(weights * stride.astype(dtype)), (1 - rougher / weights)[None])


def _at_an_end(
    end: Array, nearest: Array, x: Array, logs: list[Array]
) -> tuple[Array, list[Array], Array]:
    """One node for the mass within `nearest` of an end: its log-weight, logarithms, and the power.

    Where the density is the distance to the power k - 1, the mean log distance is 1 / k below the
    largest. The rule is exact for any term that is linear in the log distance.
    """
    gaps = jnp.log(jnp.abs(x[np.array([0, -1])] - end[None]) / nearest[None])
    span = jnp.where(gaps[0] != gaps[1], gaps[1] - gaps[0], 1)
    is_finite = [jnp.isfinite(log[0]) & jnp.isfinite(log[-1]) for log in logs]
    firsts, lasts = (
        [jnp.where(flag, log[i], 0) for log, flag in zip(logs, is_finite, strict=True)]
        for i in (0, -1)
    )
    slopes = [(last - first) / span for first, last in zip(firsts, lasts, strict=True)]
    k = jnp.where(slopes[0] > -1, slopes[0] + 1, 1)  # or else the mass will not add up
    continued = [
        jnp.where(flag, first - slope * (gaps[0] + 1 / k), -jnp.inf)
        for flag, first, slope in zip(is_finite, firsts, slopes, strict=True)
    ]
    return jnp.log(nearest) - jnp.log(k) + slopes[0] / k, continued, k


def _terms(
    integrand: Integrand, panel: _Panels, rule: _Rule, logs: list[Array]
) -> tuple[Array, Array]:
    """A panel's terms, a row of nodes for each, and whether it is at a pole."""
    logs = [jnp.where(jnp.isnan(log), -jnp.inf, log) for log in logs]  # as outside a support
    log_weights, is_pole = rule.log_weights, jnp.zeros(panel.a.shape, bool)
    if holds_floats(panel.a):
        is_end = jnp.isfinite(panel.end)
        end = jnp.where(is_end, panel.end, panel.a - 1 - jnp.abs(panel.a))
        nearest = jnp.minimum(jnp.abs(panel.a - end), jnp.abs(panel.b - end))
        log_weight, continued, k = _at_an_end(end, nearest, rule.x, logs)
        # Shared out as the weights are, it shows no error.
        shares = np.log(_gauss_table(k.dtype)[1] / 2)
        shared = log_weight[None] + expand(jnp.asarray(shares, k.dtype), rule.x)
        log_weights = jnp.where(is_end[None], shared, log_weights)
        logs = [jnp.where(is_end[None], c[None], h) for c, h in zip(continued, logs, strict=True)]
        is_pole = is_end & (k < 0.99)
    is_used = (panel.b > panel.a)[None]
    logs = [jnp.where(is_used, log, -jnp.inf) for log in logs]
    return jnp.stack(integrand.terms(jnp.where(is_used, log_weights, 0), logs)), is_pole


def _rule(panel: _Panels) -> _Rule:
    if holds_floats(panel.a):
        return _gauss(panel.a, panel.b)
    return _romberg(panel.a, panel.b, panel.end.dtype)


def _measure(integrand: Integrand, laws: PyTree, width: int, panels: _Panels) -> _Measured:
    def measure(panel: _Panels) -> _Measured:
        rule = _rule(panel)
        logs = [log(laws, rule.x).astype(rule.log_weights.dtype) for log in integrand.logs]
        terms, _ = _terms(integrand, panel, rule, logs)
        errors = jnp.abs((rule.checks[None] * terms[:2, None]).sum(2)).sum(1)
        counts = jnp.abs(terms) > jnp.finfo(terms.dtype).eps ** 2
        needs = [counts[0] | counts[-1]] + [counts.any(0)] * (len(logs) - 1)
        is_alive = jnp.stack(
            [jnp.isfinite(log) & need for log, need in zip(logs, needs, strict=True)]
        )
        return _Measured(panel, terms[:, rule.summed].sum(1), errors, is_alive)

    return map_in_chunks(measure, panels, width)


def _first_panels(knots: Knots, dtype: np.dtype) -> _Panels:
    edges = knots.edges()
    if not holds_floats(edges):
        if dtype == np.float64:  # halving the strides gains over two digits
            middles = edges[:-1] + jnp.diff(edges, axis=0) // (2 * STRIDES) * STRIDES
            edges = jnp.sort(jnp.concatenate([edges, middles]), axis=0)
        return _Panels(edges[:-1], edges[1:], jnp.full(edges[1:].shape, jnp.nan, dtype))
    # No node can lie between the last floats and an end, where a pole has mass.
    ends, inwards = jnp.stack([knots.low, knots.high]), expand(jnp.array([1, -1], dtype), edges)
    is_finite = jnp.abs(ends) < search_limit(dtype)
    anchors = jnp.where(is_finite, ends, edges[np.array([0, -1])])
    room = (knots.high - knots.low)[None] / (4 * _PROBE)
    # Near zero, the widths and weights of panels must not underflow either.
    floor = jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps
    nearest = jnp.minimum(jnp.maximum(_END_FLOATS * spacing(anchors), floor), room) * is_finite
    # Knots close in on each end geometrically, from about a hundredth of its size.
    factors = 4.0 ** np.arange(jnp.finfo(dtype).nmant // 2 - 4)
    graded = [anchors + inwards * jnp.minimum(nearest * factor, room) for factor in factors]
    edges = jnp.sort(jnp.concatenate([edges, *graded]), axis=0)
    a, b, near = edges[:-1], edges[1:], graded[0]
    is_replaced = ((a >= ends[:1]) & (b <= near[:1])) | ((a >= near[1:]) & (b <= ends[1:]))
    far = anchors + inwards * nearest * _PROBE
    return _Panels(
        jnp.concatenate([a, jnp.minimum(near, far)]),
        jnp.concatenate([jnp.where(is_replaced, a, b), jnp.maximum(near, far)]),
        jnp.concatenate([jnp.full_like(a, jnp.nan), jnp.where(is_finite, ends, jnp.nan)]),
    )


def _is_divergent(first: _Measured) -> Array:
    """Whether the last term, for each octave, is as large in the far tails as in the near."""
    (a, b, end), masses, terms = first.panels, first.sums[:, 0], jnp.abs(first.sums[:, -1])
    is_octave = (a > 0) & (b > 1.5 * a) | (b < 0) & (a < 1.5 * b)
    is_octave &= jnp.isnan(end)
    octaves = jnp.abs(jnp.log(jnp.where(is_octave, b / a, 2)))
    rates = jnp.where(is_octave, terms / octaves, 0)
    masses = jnp.where(jnp.isnan(end), masses, 0)
    level = jnp.minimum(jnp.cumsum(masses, 0), lax.cumsum(masses, 0, reverse=True))
    far, near = (
        jnp.where((level > least) & (level <= most), rates, 0).max(0)
        for least, most in ((0, 1e-15), (1e-15, 1e-5))
    )
    return (far > 0.99 * near) & (far > 1e-3 * terms.sum(0))


def _refined(measure: Callable[[_Panels], _Measured], first: _Measured) -> _Measured:
    """Splits the panel with the largest error, again and again, into room that is kept for that."""
    is_double = first.sums.dtype == jnp.float64
    # A step that no knot announced takes a round for every two bits of its place.
    num_rounds, goal = (96, 1e-9) if is_double else (48, 1e-5)
    count, spare = len(first.sums), (_PARTS - 1) * num_rounds
    sizes = jnp.abs(first.sums[:, :2]).sum(0) + jnp.finfo(first.sums.dtype).eps

    def badness(state: _Measured) -> Array:
        is_split = state.panels.b - state.panels.a > 4 * _PARTS * spacing(state.panels.a)
        return jnp.where(is_split, jnp.nan_to_num((state.errors / sizes[None]).sum(1)), 0)

    def is_running(carry: tuple[Array, _Measured]) -> Array:
        return (carry[0] < num_rounds) & jnp.any(badness(carry[1]).sum(0) > goal)

    def split(carry: tuple[Array, _Measured]) -> tuple[Array, _Measured]:
        number, state = carry
        worst = jnp.argmax(badness(state), axis=0)[None]
        a, b, end = (jnp.take_along_axis(x, worst, 0) for x in state.panels)
        cuts = jnp.clip(_between(a[0], b[0], np.arange(1, _PARTS) / _PARTS)[0], a, b)
        cuts = jnp.where(jnp.isnan(end), cuts, b)  # an element that is done may have picked an end
        ends = jnp.concatenate([end, jnp.full_like(cuts, jnp.nan)])
        parts = measure(_Panels(jnp.concatenate([a, cuts]), jnp.concatenate([cuts, b]), ends))
        is_parent = expand(indices((count + spare,)), worst) == worst

        def place(old: Array, new: Array) -> Array:
            flags = is_parent.reshape(len(old), *[1] * (old.ndim - worst.ndim), *worst.shape[1:])
            start = count + (_PARTS - 1) * number
            return lax.dynamic_update_slice_in_dim(
                jnp.where(flags, new[:1], old), new[1:], start, 0
            )

        return number + 1, jax.tree.map(place, state, parts)

    def with_room(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros((spare, *x.shape[1:]), x.dtype)])

    start = jax.tree.map(with_room, first)
    ends = start.panels.end.at[count:].set(jnp.nan)
    start = start._replace(panels=start.panels._replace(end=ends))
    return control.while_loop(is_running, split, (jnp.int32(0), start))[1]


def _drag(jumps: Array, panels: _Panels) -> tuple[Array, Array, Array]:
    """How the points of each panel move with the jumps on either side of it.

    A point x moves by `shift + stretch * (x - origin)`, which is zero but has a derivative.
    """
    is_finite = jnp.abs(jumps) < search_limit(jumps.dtype)
    outer = jnp.stack([panels.a.min(0), panels.b.max(0)])
    jumps = jnp.sort(jnp.concatenate([jnp.where(is_finite, jumps, outer[:1]), outer]), axis=0)
    places = lax.stop_gradient(jumps)
    search = jnp.vectorize(jnp.searchsorted, signature="(n),(m)->(m)")
    middles = panels.a / 2 + panels.b / 2
    after = jnp.moveaxis(search(*(jnp.moveaxis(x, 0, -1) for x in (places, middles))), -1, 0)
    after = jnp.clip(after, 1, len(jumps) - 1)
    (left, right), (first, last) = (
        [jnp.take_along_axis(x, after - back, 0) for back in (1, 0)]
        for x in (places, jumps - places)
    )
    return left, first, (last - first) / jnp.where(right > left, right - left, 1)


class _Found(NamedTuple):
    """All that a derivative needs to know of an integration."""

    laws: PyTree
    jumps: Array
    measured: _Measured


def _safe_points(found: _Measured) -> Array:
    """For each logarithm, a point at which it is finite: one with much mass, if there is any."""
    a, b, _ = found.panels
    ranks = jnp.where(found.is_alive.all(2), 1 + found.sums[:, :1], found.is_alive[:, :, 0] / 2)
    middles = a / 2 + b / 2 if holds_floats(a) else a
    return jnp.take_along_axis(middles, jnp.argmax(ranks, axis=0), 0)


def _surrogate(integrand: Integrand, width: int) -> Callable[[_Found, _Found, Array], Array]:
    def sums(live: _Found, fixed: _Found, _: Array) -> Array:
        found = lax.stop_gradient(fixed.measured)
        safe, is_real = _safe_points(found), holds_floats(found.panels.a)

        def measure(item: tuple[_Measured, PyTree]) -> tuple[Array, Array]:
            (panel, _, _, is_alive), drag = item
            rule = _rule(panel)
            x = rule.x
            if is_real:
                origin, shift, stretch = (part[None] for part in drag)
                x = x + shift + stretch * (x - origin)
                rule = rule._replace(log_weights=rule.log_weights + jnp.log1p(stretch))
            # A formula is not differentiated where it has next to no mass, and may give NaN.
            logs = [
                jnp.where(flags, log(live.laws, jnp.where(flags, x, point[None])), -jnp.inf)
                for log, flags, point in zip(integrand.logs, is_alive, safe, strict=True)
            ]
            logs = [log.astype(rule.log_weights.dtype) for log in logs]
            terms, is_pole = _terms(integrand, panel, rule, logs)
            return terms[:, rule.summed].sum(1), is_pole

        drag = _drag(live.jumps, found.panels) if is_real else None
        terms, is_pole = map_in_chunks(measure, (found, drag), width)
        if not is_real:
            return terms.sum(0)
        # The motion of a pole is lost in rounding.
        at_pole = (is_pole[None] & (fixed.jumps[:, None] == found.panels.end[None])).any(1)
        return terms.sum(0) + nan_gradient_where(at_pole, live.jumps).astype(terms.dtype)

    return sums


def integrate(integrand: Integrand, laws: PyTree, knots: Knots, dtype: np.dtype) -> Integrals:
    """The sums of the terms over the line, which are differentiable in the laws."""
    fixed, points = lax.stop_gradient((laws, knots))
    # A mixture has an end for each component, and evaluates them all at every node.
    width = _NUM_NODES * points.jumps.size
    measure = functools.partial(_measure, integrand, fixed, width)
    first = measure(_first_panels(points, dtype))
    is_real = holds_floats(first.panels.a)
    last = _refined(measure, first) if is_real else first
    is_divergent = _is_divergent(first) if is_real else jnp.zeros(points.low.shape, bool)
    inputs = _Found(laws, knots.jumps, last)
    sums = differentiate_as(
        lambda found: found.measured.sums.sum(0), _surrogate(integrand, width), inputs
    )
    return Integrals(sums, last.errors[:, 1].sum(0), is_divergent)
