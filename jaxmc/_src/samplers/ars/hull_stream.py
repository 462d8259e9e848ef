"""Large batches from a frozen hull, most of them accepted without a logarithm.

The hull is cut at its own quantiles into cells that a uniform's bits index. Because the hull is
log-concave, it varies by at most the cells' relative width, 1 part in 256, across each one. A flat
hat that much above the cell's mean height therefore covers it. The share of a cell that lies under
its lowest squeeze is accepted at once, and the same uniform places the draw (immediate acceptance;
Hörmann, Leydold and Derflinger 2004). The rest gets a fresh point between squeeze and hat. Far
tails, and cells too narrow for the float grid, use the hull itself, raised by the same factor.
Draws stay exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.floats import inner_ends, spacing
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import scalar, take
from jaxmc._src.core.first_word import map_rough_tails, paired_bits, rough_tail
from jaxmc._src.core.info import Info
from jaxmc._src.core.loop import Proposals, judge
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.core.retry import retry
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.dyadic import DyadicCells
from jaxmc._src.numerics.search import locate_tail, two_sided_sums
from jaxmc._src.samplers.ars.hull import Hull, Pieces, Tangents

# Flat hats waste 1 proposal in 256 and leave 1 in 1000 to the tails, in tables of 20 kB.
_CELLS = DyadicCells(bits=8, octaves=10)
_LOG_RAISE = math.log1p(2.0**-_CELLS.bits)  # the most that the hull varies across a cell
_STEPS = 2.0**13  # values of a 32-bit uniform in the narrowest cell. Shares are whole steps
_FEWEST_FLOATS = 1000  # in a cell, so that rounding its edges changes its width by under 0.1%
_REACH = 4.2  # normal scores of the new tangents: those of the extremes of 100,000 draws


def _filled(target: Target, hull: Hull, max_points: int) -> tuple[Hull, Outcome]:
    """Adapts in one step, by adding tangents at the hull's own quantiles."""
    scores = np.linspace(-_REACH, _REACH, max(max_points - hull.points.x.size, 1))
    p = np.array([math.erfc(abs(z) / math.sqrt(2)) / 2 for z in scores], target.dtype)
    x = _quantile_function(hull.pieces())(jnp.asarray(p), jnp.asarray(scores > 0))
    new = Tangents.at(target, jnp.clip(x, *inner_ends(hull.low, hull.high)))
    filled, is_nan = hull.merge(new), jnp.isnan(new.h)
    suspects = jnp.append(new.x, filled.points.x[1:])
    is_convex = jnp.append(
        hull.is_outside(new.x, new.h), Tangents.contradicts(*filled.neighbours(), hull.slack)
    )
    return filled, fail_if(is_nan, Status.NAN_DENSITY, point=new.x[jnp.argmax(is_nan)]).then(
        fail_if(is_convex, Status.NOT_LOG_CONCAVE, point=suspects[jnp.argmax(is_convex)])
    )


def _quantile_function(pieces: Pieces) -> Callable[[Array, Array], Array]:
    sums = two_sided_sums(pieces.mass / pieces.mass.sum(), jnp.zeros(2, pieces.mass.dtype))
    return lambda p, is_upper: pieces.point(*locate_tail(sums, p, is_upper), is_upper)


class _FlatHats(NamedTuple):
    """For each cell: where it lies, its hat, and the share of that under the squeeze.

    The share is zero in a cell that must use the hull itself. `stretch` is the width over it.
    """

    start: Array
    stretch: Array
    squeezed: Array
    log_hat: Array


@computed_once
def _flat_hats(hull: Hull, pieces: Pieces) -> _FlatHats:
    p, is_upper = _CELLS.points(np.array([0.0, 1.0]), pieces.mass.dtype)
    edges = _quantile_function(pieces)(p, is_upper)
    starts, widths = edges.min(1), jnp.abs(edges[:, 1] - edges[:, 0])
    squeeze, envelope, slope = hull.bounds(edges)
    highest = (envelope + jnp.maximum(slope * (edges[:, ::-1] - edges), 0)).min(1)
    log_hat = jnp.log((p[:, 1] - p[:, 0]) * pieces.mass.sum() / widths) + pieces.log_scale
    log_hat += _LOG_RAISE
    is_flat = (log_hat >= highest) & (widths > _FEWEST_FLOATS * spacing(starts))
    squeezed = jnp.floor(jnp.where(is_flat, jnp.exp(squeeze.min(1) - log_hat), 0) * _STEPS) / _STEPS
    return _FlatHats(starts, widths / squeezed, squeezed, log_hat)


def stream_draws(
    stream: Stream, target: Target, hull: Hull, max_points: int, size: int, built: Outcome
) -> tuple[Array, Info]:
    """`size` exact draws from the target, under a hull that is filled and then frozen.

    A first pass settles every draw whose uniform falls under its cell's squeeze, which is nearly
    all of them, with one look-up and no evaluation. `attempt` makes the same decision from the same
    bits, and goes on to the full test of rejection for the others.
    """
    hull, outcome = _filled(target, hull, max_points)
    dtype = target.dtype
    first, last = inner_ends(hull.low, hull.high)
    # Work relative to the top, so that cells keep their precision at any location and height.
    origin, peak = take((hull.points.x, hull.points.h), jnp.argmax(hull.points.h))
    points = hull.points._replace(x=hull.points.x - origin, h=hull.points.h - peak)
    centered = hull._replace(points=points, low=hull.low - origin, high=hull.high - origin)
    pieces = centered.pieces()
    quantile = _quantile_function(pieces)

    cells = _flat_hats(centered, pieces)

    def place(y: Array) -> Array:
        return jnp.clip(origin + y, first, last)

    def under_squeeze(p: Array, is_upper: Array) -> Array:
        cell, offset, is_covered = _CELLS.locate(p, is_upper)
        start, stretch, squeezed, _ = take(cells, cell)
        return jnp.where(is_covered & (offset < squeezed), place(start + stretch * offset), jnp.nan)

    @computed_once
    def random_bits(stream: Stream, index: Array) -> list[Bits]:
        return [paired_bits(stream, index, size), *stream.branch("rest").bits(index, 2)]

    def attempt(stream: Stream, index: Array) -> Proposals:
        which, position, coin = random_bits(stream, index)
        cell, offset, is_covered = _CELLS.locate(*rough_tail(which, dtype))
        start, stretch, squeezed, flat_hat = take(cells, cell)
        squeezed = jnp.where(is_covered, squeezed, 0)
        has_flat_hat, is_under = squeezed > 0, offset < squeezed
        across = jnp.where(is_under, offset, squeezed * position.uniform(dtype))
        x = place(jnp.where(has_flat_hat, start + stretch * across, quantile(*which.tail(dtype))))
        height = squeezed + (1 - squeezed) * coin.uniform(dtype)
        h = target.map(x)
        hat = jnp.where(has_flat_hat, flat_hat, hull.bounds(x)[1] - peak + _LOG_RAISE)
        verdict = judge(
            is_under | (jnp.log(height) <= h - peak - hat),
            (jnp.isnan(h), Status.NAN_DENSITY),
            (hull.is_outside(x, h), Status.NOT_LOG_CONCAVE),
        )
        return Proposals(x, verdict, index.size)

    return retry(
        stream,
        attempt,
        scalar(dtype),
        size,
        built=built.then(outcome),
        shortcut=lambda stream, _: map_rough_tails(under_squeeze, stream, size, dtype),
        words_per_lane=32,
        width=target.fn.width,
    )
