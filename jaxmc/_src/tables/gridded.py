"""Densities on a grid in one to three dimensions: what histograms and tabulated densities share.

A point is drawn axis by axis, by inverting each coordinate's CDF given those before it (Rosenblatt
1952). `expectation` differentiates in the grid's own coordinates, a cell and a place in it: those
hold still and have a score, while the grid's points carry the draws along.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.floats import spacing, with_gradient_of
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import has_nan, take
from jaxmc._src.core.edges import Edges
from jaxmc._src.core.gradients import nan_gradient_where, refuse_moving_support
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import lacks
from jaxmc._src.core.points import Tails
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler, Gradients
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored
from jaxmc._src.numerics.search import last_where

_FAINT = 1e-7  # a share of the mass; a gap with less than this beyond it biases no gradient
# A valley is this much lower than the peaks on both sides, and cuts off this share of the mass.
_VALLEY, _VALLEY_SHARE = 1e-5, 1e-3


def _just_below(high: Array, low: Array) -> Array:
    """About the float before `high`, by a product, which is quicker than `nextafter`."""
    return jnp.maximum(high - spacing(high), low)


class Place(NamedTuple):
    """Along one axis: a cell, and the way across it, from 0 to 1, from one of its edges."""

    cell: Array
    way: Array
    is_from_above: Array

    @property
    def fraction(self) -> Array:
        """The way across from the lower edge."""
        return jnp.where(self.is_from_above, 1 - self.way, self.way)

    def on(self, grid: Array) -> Array:
        """The coordinate. Rounding never puts it in the next cell."""
        low, high = take(grid, self.cell), take(grid, self.cell + 1)
        x = jnp.where(
            self.is_from_above, high - self.way * (high - low), low + self.way * (high - low)
        )
        return with_gradient_of(x, jnp.where(x < high, jnp.maximum(x, low), _just_below(high, low)))


Corners = list[tuple[Array, Any]]  # flat indices into the leading axes of a table, and weights


def blend(table: Array, corners: Corners, stride: int = 1, offset: Array | int = 0) -> Array:
    """The weighted sum of a table's entries at the corners."""
    flat = table.ravel()
    return functools.reduce(jnp.add, (w * take(flat, row * stride + offset) for row, w in corners))


def _count_cells(sums: Array, corners: Corners, p: Array, is_upper: Array) -> tuple[Array, Array]:
    """How many whole cells a tail of probability `p` covers, and what share of the next."""
    size = sums.shape[-1] - 1
    offset = is_upper.astype(jnp.int32) * (size + 1)

    def sum_to(count: Array | int) -> Array:
        return blend(sums, corners, 2 * (size + 1), offset + count)

    goal = p * sum_to(size)
    count = last_where(lambda count: sum_to(count) <= goal, 0 * offset, size - 1)
    before, after = sum_to(count), sum_to(count + 1)
    return count, (goal - before) / jnp.where(after > before, after - before, 1)


class Gridded(BuiltSampler, Composed):
    """A table of `values` on a rising `grid`. Subclasses say how it varies within a cell."""

    values: Array
    grid: tuple[Array, ...]
    is_vector: bool = static()
    argument_name: ClassVar[str]
    is_made_of_draws = False

    def _cell_masses(self, heights: Array, axis: int) -> Array:
        """The masses of the cells along the last axis of `heights`, which is this axis."""
        raise NotImplementedError

    def _edge_heights(self, heights: Array, corners: Corners, cell: Array) -> tuple[Array, Array]:
        """The relative density at a cell's two edges, along the last axis of `heights`."""
        raise NotImplementedError

    def _next_corners(self, corners: Corners, size: int, place: Place) -> Corners:
        """The corners once one more axis, with `size` entries, has its place."""
        raise NotImplementedError

    def _log_volume(self, places: list[Place]) -> Array:
        """The log of what turns the heights there into a density in the grid's own coordinates."""
        raise NotImplementedError

    def _is_blocked(self, axis: int) -> Array:
        """For each row of cells along the axis, where draws cannot flow along it."""
        raise NotImplementedError

    def _flowing(self, places: list[Place], tails: Tails | None) -> list[Place]:
        """The places, with derivatives in the table that make draws follow a changing law."""
        raise NotImplementedError

    def _if_density_follows(self, log_density: Array) -> Array:
        """The log-densities of draws, without any gradient that would miss a step between cells."""
        raise NotImplementedError

    def validate(self) -> Outcome:
        return _validity(self)

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        x, info = self.draw(stream, shape)
        return Unrounded(x, self._if_density_follows(self.log_density(x)), x), info

    def find_knots(self) -> Knots:
        return Knots.of(self.grid[0][:1], self.support, self.grid[0][1:-1])

    @property
    def support(self) -> tuple[Array, Array]:
        """The corners of the grid."""
        return self._point([g[0] for g in self.grid]), self._point([g[-1] for g in self.grid])

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct((len(self.grid),) * self.is_vector, self.values.dtype)

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)

    def _point(self, coordinates: list[Array]) -> Array:
        return jnp.stack(coordinates, axis=-1) if self.is_vector else coordinates[0]

    def _widths(self, axis: int) -> Array:
        """Of the cells, as shares of the grid's length, so that no unit can overflow a product."""
        grid = self.grid[axis]
        return jnp.diff(grid) / lax.stop_gradient(grid[-1] - grid[0])

    @property
    def marginals(self) -> list[Array]:
        """The heights over the first k axes, for k from 0, the total, to all of them."""
        root = lax.rsqrt(lax.stop_gradient(self.values.max()))  # 1 / max could be subnormal
        tables = [self.values * root * root]
        for axis in reversed(range(len(self.grid))):
            tables.insert(0, self._cell_masses(tables[0], axis).sum(-1))
        return tables

    def _sums(self, axis: int) -> Array:
        """Running sums of the cells' masses along an axis, from below and from above."""
        masses = self._cell_masses(self.marginals[axis + 1], axis)
        both = jnp.stack([masses, masses[..., ::-1]], axis=-2)
        sums = jnp.cumsum(both, axis=-1)
        # A parallel sum may creep up over an empty cell, which would then be drawn.
        level = lax.cummax(jnp.where(both > 0, lax.stop_gradient(sums), 0), axis=sums.ndim - 1)
        return jnp.concatenate([0 * sums[..., :1], with_gradient_of(sums, level)], axis=-1)

    def invert(self, p: Array, is_upper: Array) -> list[Place]:
        """The places of uniforms, which have one for each axis on their last."""
        places: list[Place] = []
        corners: Corners = [(jnp.zeros(p.shape[:-1], jnp.int32), 1)]
        for axis, heights in enumerate(self.marginals[1:]):
            side, size = is_upper[..., axis], self.grid[axis].size - 1
            count, share = _count_cells(self._sums(axis), corners, p[..., axis], side)
            cell = jnp.where(side, size - 1 - count, count)
            lower, upper = self._edge_heights(heights, corners, cell)
            near = jnp.where(side, upper, lower) / jnp.where(lower + upper > 0, lower + upper, 1)
            # The root of a linear density's CDF, in the form that does not cancel.
            square = near**2 + share * (1 - 2 * near)
            way = share / (near + jnp.sqrt(jnp.maximum(square, jnp.finfo(p.dtype).tiny)))
            places.append(Place(cell, with_gradient_of(way, jnp.clip(way, 0, 1)), side))
            corners = self._next_corners(corners, heights.shape[-1], places[-1])
        return places

    def _height_at(self, places: list[Place]) -> Array:
        corners: Corners = [(jnp.zeros_like(places[0].cell), 1)]
        for size, place in zip(self.values.shape, places, strict=True):
            corners = self._next_corners(corners, size, place)
        return blend(self.marginals[-1], corners)

    def _log_index_density(self, places: list[Place]) -> Array:
        height, total = self._height_at(places), self.marginals[0]
        log_height = jnp.where(height > 0, jnp.log(jnp.where(height > 0, height, 1)), -jnp.inf)
        return log_height + self._log_volume(places) - jnp.log(total)

    def _draw_places(
        self, stream: Stream, shape: Shape, estimator: Estimator
    ) -> tuple[list[Place], Tails | None]:
        tails = estimator.tails(stream, shape, (len(self.grid),), self.float_type)
        return self.invert(*tails), tails

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        places, tails = lax.stop_gradient(self)._draw_places(stream, shape, estimator)
        score = jnp.zeros(shape, self.float_type)
        is_traced = any(isinstance(a, jax.core.Tracer) for a in (self.values, *self.grid))
        if not estimator.has_scores and is_traced:
            places = self._flowing(places, tails)
        elif estimator.has_scores:
            score = self._log_index_density(places)
        x = self._point([place.on(grid) for place, grid in zip(places, self.grid, strict=True)])
        if not estimator.moves_draws:
            x = refuse_moving_support(x, self.grid)
        return x, score, report(shape)

    @property
    def _edges(self) -> Edges:
        """The cells that hold nothing."""
        masses = self.marginals[-1]
        for axis in range(len(self.grid)):
            masses = self._cell_masses(jnp.moveaxis(masses, 0, -1), axis)
        return Edges(masses == 0, masses / self.marginals[0])

    def _nudged(self, x: Array, stream: Stream, shape: Shape) -> tuple[Array, Array]:
        """Uniform points in those cells, with the density that they would gain."""
        is_empty = self._edges.is_closed
        cell, count = Edges(is_empty, jnp.ones(is_empty.shape, x.dtype)).pick(stream, shape)
        ways = stream.draw((len(self.grid), *shape)).uniform(x.dtype)
        pairs = zip(jnp.unravel_index(cell, is_empty.shape), ways, strict=True)
        places = [Place(*pair, jnp.asarray(False)) for pair in pairs]
        volume = lax.stop_gradient(jnp.exp(self._log_volume(places)) / self.marginals[0])
        x = self._point([place.on(grid) for place, grid in zip(places, self.grid, strict=True)])
        return x, count * volume * self._height_at(places)

    def _has_valley(self, axis: int) -> Array:
        """Whether the density all but vanishes and returns, along rows that hold enough mass."""
        heights = self.marginals[axis + 1]
        masses = self._cell_masses(heights, axis)
        widths = at_rank(self._widths(axis), masses.ndim)
        densities = masses / jnp.where(widths > 0, widths, jnp.nan)
        peaks = [lax.cummax(jnp.nan_to_num(densities), axis, reverse) for reverse in (False, True)]
        sums = [lax.cumsum(masses, axis, reverse) for reverse in (False, True)]
        cut_off = jnp.where(densities < _VALLEY * jnp.minimum(*peaks), jnp.minimum(*sums), 0)
        return cut_off.max(-1).sum() > _VALLEY_SHARE * masses.sum()

    def unless_gapped(self, table: "Gridded") -> Array:
        """Zero, with a NaN derivative if mass would have to cross where no draw is to carry it."""
        fixed, has_gap = lax.stop_gradient(self), jnp.asarray(False)
        for axis in range(len(self.grid)):
            sums = fixed._sums(axis) / fixed.marginals[0]
            is_between = (sums[..., 0, :-1] > _FAINT) & (sums[..., 1, :0:-1] > _FAINT)
            has_gap |= jnp.any(fixed._is_blocked(axis) & is_between) | fixed._has_valley(axis)
        return nan_gradient_where(has_gap, table.values).astype(self.float_type)

    def _places_of(self, x: Array) -> list[Place]:
        if self.is_vector and x.shape[-1:] != self.event.shape:
            raise ValueError(f"x must end in an axis of {self.event.shape}, not {x.shape}.")
        places = []
        for axis, grid in enumerate(self.grid):
            own = (x[..., axis] if self.is_vector else x).astype(grid.dtype)
            # The last point belongs to the last cell that has any width.
            last = jnp.searchsorted(grid, grid[-1], side="left") - 1
            cell = jnp.searchsorted(grid, own, side="right") - 1
            cell = jnp.clip(cell, 0, last).astype(jnp.int32)
            low, high = take(grid, cell), take(grid, cell + 1)
            own = jnp.where(own < low, low, jnp.where(own > high, high, own))
            is_upper = high - own < own - low
            way = jnp.where(is_upper, high - own, own - low) / jnp.where(high > low, high - low, 1)
            places.append(Place(cell, way, is_upper))
        return places

    def log_density(self, x: Array) -> Array:
        places, rank = self._places_of(x), x.ndim - self.is_vector
        widths = [take(jnp.diff(grid), p.cell) for p, grid in zip(places, self.grid, strict=True)]
        value = self._log_index_density(places) - sum(map(jnp.log, widths))
        low, high = (jnp.broadcast_to(end, x.shape) for end in self.support)
        is_outside = ((x < low) | (x > high)).any(tuple(range(rank, x.ndim)))
        return jnp.where(has_nan(x, rank), jnp.nan, jnp.where(is_outside, -jnp.inf, value))

    def score(self, x: Array) -> Array:
        return refuse_moving_support(self.log_density(x), self.grid)

    def tail(self, x: Array, is_upper: bool) -> Array:
        if self.is_vector:
            raise lacks(self, "cdf")
        (place,) = self._places_of(x)
        sums = self._sums(0)
        size = self.grid[0].size - 1
        origin = [(jnp.zeros_like(place.cell), 1)]
        lower, upper = self._edge_heights(self.marginals[1], origin, place.cell)
        near, far = (upper, lower) if is_upper else (lower, upper)
        way = jnp.where(place.is_from_above == is_upper, place.way, 1 - place.way)
        share = way * (2 * near + way * (far - near)) / jnp.where(near + far > 0, near + far, 1)
        # An empty cell's share is 0 / 0, but the mass that it would gain is linear in its edges.
        gained = way * (near + way * (far - near) / 2) * jnp.exp(self._log_volume([place]))
        count = size - 1 - place.cell if is_upper else place.cell
        row = sums[int(is_upper)]
        before, after = take(row, count), take(row, count + 1)
        within = jnp.where(near + far > 0, share * (after - before), gained)
        return jnp.where(jnp.isnan(x), jnp.nan, (before + within) / row[-1])

    def quantile(self, p: Array, is_upper: Array) -> Array:
        if self.is_vector:
            raise lacks(self, "icdf")
        (place,) = self.invert(p[..., None], jnp.broadcast_to(is_upper, p.shape)[..., None])
        return place.on(self.grid[0])

    def moments(self) -> tuple[Array, Array]:
        means, variances = [], []
        for axis, grid in enumerate(self.grid):
            others = [k for k in range(len(self.grid)) if k != axis]
            turned = self._replace(
                values=self.values.transpose(axis, *others),
                grid=tuple(self.grid[k] for k in (axis, *others)),
            )
            total, heights, *_ = turned.marginals
            cells, widths = jnp.arange(grid.size - 1, dtype=jnp.int32), jnp.diff(grid)
            lower, upper = turned._edge_heights(heights, [(0 * cells, 1)], cells)
            # Both sums are linear in the heights, so a faint or empty cell has its gradient too.
            masses = turned._cell_masses(heights, 0) / total
            leans = (upper - lower) * turned._widths(0) / total * widths / 12
            centers = grid[:-1] + widths / 2
            means.append((masses * centers + leans).sum())
            offsets = centers - means[-1]
            variances.append((masses * (offsets**2 + widths**2 / 12) + 2 * leans * offsets).sum())
        return self._point(means), self._point(variances)

    def _highlights(self) -> dict[str, Any]:
        return {self.argument_name: self.values, "support": self.support}


@compiled(effort="setup")
def _validity(table: Gridded) -> Outcome:
    """That of the build, and of the table as it is now, since it may have been trained."""
    flags = [jnp.all((table.values >= 0) & (table.values < jnp.inf)), jnp.any(table.values > 0)]
    for grid in table.grid:
        flags += [
            jnp.all(jnp.diff(grid) >= 0),
            (grid[0] < grid[-1]) & jnp.isfinite(grid[-1] - grid[0]),
        ]
    message = (
        f"since it was built, the table's {table.argument_name} have turned negative or its grid "
        "has lost its order. Train numbers that are free, such as logarithms, and build it inside "
        "the loss."
    )
    return table.outcome.then(fail_if(~jnp.stack(flags).all(), Status.INVALID_PARAMETER, message))
