"""Quadrature panels for the gradients of draws from a log-concave density.

Such a density has one mode, so the panels can be laid one after another, outward from the hull's
top, with a width that is controlled like an ODE solver's step. That needs no search and no sort,
and its state is a few scalars, so under `vmap` it runs along the batch of targets.

A panel is judged by the rule that the gradient will use, on an integral that is known: that of the
density's slope. A derivative in a parameter is about as rough as the slope is.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.trees import indices, select, take
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.quadrature.gauss import at_nodes, gauss_mean, gauss_rule
from jaxmc._src.numerics.quadrature.partition import (
    Partition,
    default_tolerance,
    partition,
    searched_range,
)
from jaxmc._src.samplers.ars.hull import Hull, Tangents

_NEGLIGIBLE = 1e-12  # the share of the mass that may lie beyond the last panel
_TOWARD_END = 0.8  # of the way to an end, where a derivative may grow like a logarithm
_KINKS = frozenset(["abs", "max", "min", "clamp", "reduce_max", "reduce_min"])


class _Limits(NamedTuple):
    tolerance: float  # of a panel's integral, relative to its highest density
    capacity: int  # a tail takes about 7 panels, and a kink or a zero at an end about 15


def _limits(dtype: DTypeLike) -> _Limits:
    return _Limits(1e-8, 160) if dtype == np.float64 else _Limits(4e-4, 48)


class _March(NamedTuple):
    edges: Array  # in order, with copies of the last in the unused places
    num_panels: Array
    here: Tangents  # the outer end of the latest panel
    side: Array  # -1 and then 1; 3 when both sides are done
    width: Array  # of the next panel to try
    total: Array  # the mass so far, in units of the top's density
    num_tries: Array


def panels_for_gradients(target: Target, hull: Hull) -> Partition:
    """Panels that cover the mass. Jumps, and sums of many kinks, need the general search."""
    fn = target.fn
    has_kinks = fn.width > 1 and not _KINKS.isdisjoint(op.name for op in fn.program.ops)
    has_loops = not fn.primitives.isdisjoint(["scan", "while"])
    is_rough = fn.may_jump or fn.table_size or has_kinks or has_loops
    return (_searched if is_rough else _marched)(target, hull)


def _searched(target: Target, hull: Hull) -> Partition:
    x = hull.points.x
    steps = (2.0 ** np.arange(-2, 8)).astype(x.dtype)
    offsets = (x[-1] - x[0]) * np.concatenate([-steps, [0], steps]).astype(x.dtype)
    edges = x[jnp.argmax(hull.points.h)] + offsets
    # A log-concave density has no mass beyond these edges.
    low, high = jnp.maximum(target.low, edges.min()), jnp.minimum(target.high, edges.max())
    target = target._replace(low=low, high=high)
    capacity = 256 if x.dtype == np.float64 else 128
    return partition(target, edges, 10 * default_tolerance(x.dtype), capacity, invert=False)


def _marched(target: Target, hull: Hull) -> Partition:
    """Lays panels from the top to the left, and then from the top to the right.

    Each step tries one panel, keeps it if the Gauss rule integrates the slope across it to the
    tolerance, and chooses the next width from that error. A side is done when its tangent shows
    that the mass beyond is negligible.
    """
    dtype = target.dtype
    first, last = searched_range(target)
    tolerance, capacity = _limits(dtype)
    nodes = gauss_rule(dtype)[0]
    top = take(hull.points, jnp.argmax(hull.points.h))
    scale = jnp.maximum((hull.points.x[-1] - hull.points.x[0]) / 2, spacing(top.x))
    allowed = tolerance + 4 * target.fn.with_rounding(top.x)[1]

    def density_and_slope(x: Array) -> tuple[Array, Array]:
        h, slope = target.fn.with_slope(x)
        return jnp.exp(h - top.h), jnp.exp(h - top.h) * slope

    def step(state: _March) -> _March:
        """Tries one panel outward from `here`. The last on a side goes all the way to its end."""
        here, side = state.here, state.side
        end = jnp.where(side < 0, first, last)
        room, least = jnp.abs(end - here.x), 4 * spacing(here.x)
        before = jnp.exp(here.h - top.h)
        is_last = before * room < jnp.finfo(dtype).eps * state.total
        reach = _TOWARD_END * room
        width = jnp.where(is_last, room, jnp.maximum(jnp.minimum(state.width, reach), least))
        new = Tangents.at(target, jnp.where(width < room, here.x + side * width, end))
        values = at_nodes(density_and_slope, here.x, new.x, target.fn.width)
        heights, slopes = zip(*values, strict=True)
        stride = new.x - here.x
        after = jnp.exp(new.h - top.h)
        mass = gauss_mean(heights)
        # The slope's first moment too, since with a kink either error can vanish by chance.
        moment = gauss_mean([slope * node for slope, node in zip(slopes, nodes, strict=True)])
        error = jnp.abs(gauss_mean(slopes) * stride - (after - before))
        error += jnp.abs(moment * stride - (after - mass))
        grid = jnp.abs(after - before) * least / width  # what rounding the nodes can do
        error /= allowed * jnp.maximum(before, after) + grid
        is_kept = new.is_usable & ((error <= 1) | (width <= least) | is_last)

        here = select(is_kept, new, here)
        total = jnp.where(is_kept, state.total + mass * jnp.abs(stride), state.total)
        appended = jnp.where(indices(state.edges.shape) > state.num_panels, new.x, state.edges)
        edges = jnp.where(side < 0, jnp.append(new.x, state.edges[:-1]), appended)
        # Under concavity, the tangent bounds the mass that is left.
        length = jnp.minimum(1 / jnp.maximum(-side * here.slope, 0), jnp.abs(end - here.x))
        is_done = jnp.exp(here.h - top.h) * length <= _NEGLIGIBLE * total
        is_done |= is_last | (~is_kept & (width <= least))
        # The usual controller: aim a little short, at the rule's order, and change by a few times.
        growth = jnp.clip(0.85 * jnp.nan_to_num(error, nan=1e9) ** (-0.5 / len(nodes)), 0.3, 4)
        return _March(
            edges=jnp.where(is_kept, edges, state.edges),
            num_panels=state.num_panels + is_kept,
            here=select(is_done, top, here),
            side=jnp.where(is_done, side + 2, side),
            width=jnp.where(is_done, scale, width * jnp.where(new.is_usable, growth, 0.5)),
            total=total,
            num_tries=state.num_tries + 1,
        )

    def is_running(state: _March) -> Array:
        return (state.side <= 1) & (state.num_panels < capacity) & (state.num_tries < 8 * capacity)

    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    start = _March(jnp.full(capacity + 1, top.x), count, top, zero - 1, scale, zero, count)
    end = control.while_loop(is_running, step, start)
    a, b = end.edges[:-1], end.edges[1:]
    mass = jnp.exp(target.fn.map((a + b) / 2) - top.h) * (b - a)  # enough to place the median
    return Partition(
        a=a,
        b=b,
        mass=mass / mass.sum(),
        coefficients=jnp.zeros((capacity, 0), dtype),
        num_used=end.num_panels,
        end_mass=jnp.zeros(2, dtype),  # it has no poles
        powers=jnp.ones(4, dtype),
        jumps=jnp.array([math.inf, -math.inf], dtype),
        log_normalizer=top.h + jnp.log(end.total),
        u_error=allowed,
        total_variation=allowed,
        noise=zero,
        outcome=fail_if(end.side <= 1, Status.TOLERANCE_NOT_MET),
    )
