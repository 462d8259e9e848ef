"""Samplers from tables: `histogram`, flat in each bin, and `tabulated`, linear between points."""

import functools
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.arguments import ArrayLike, as_array, float_dtype
from jaxmc._src.base.host import over_largest
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, checked, fail_if, mask_failed, warn_if_displaced
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.points import Tails
from jaxmc._src.core.precision import with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.gradients.estimators import Estimator
from jaxmc._src.tables.batch import Batch
from jaxmc._src.tables.draws import AliasTable
from jaxmc._src.tables.gridded import Corners, Gridded, Place, blend
from jaxmc._src.tracing.derivatives import differentiate_as, refuse_gradient
from jaxmc._src.tracing.origin import without_jumps

G = TypeVar("G", bound=Gridded)


class _Drawn(NamedTuple, Generic[G]):
    """A table, the places of some draws, and the uniforms that they came from."""

    table: G
    places: list[Place]
    tails: Tails | None = None

    def ways(self) -> list[Array]:
        return [place.way for place in self.places]


def _with_ways(places: list[Place], ways: list[Array]) -> list[Place]:
    return [place._replace(way=way) for place, way in zip(places, ways, strict=True)]


class Histogram(Gridded):
    """The sampler that `histogram` builds."""

    argument_name = "counts"

    @property
    def log_normalizer(self) -> Array:
        """Zero: `log_prob` is normalised."""
        return mask_failed(jnp.zeros((), self.float_type), self.outcome.is_ok)

    def _cell_masses(self, heights: Array, axis: int) -> Array:
        return heights

    def _edge_heights(self, heights: Array, corners: Corners, cell: Array) -> tuple[Array, Array]:
        return jnp.ones(cell.shape, heights.dtype), jnp.ones(cell.shape, heights.dtype)

    def _next_corners(self, corners: Corners, size: int, place: Place) -> Corners:
        return [(row * size + place.cell, weight) for row, weight in corners]

    def _log_volume(self, places: list[Place]) -> Array:
        return jnp.zeros((), self.float_type)

    def _draw_places(
        self, stream: Stream, shape: Shape, estimator: Estimator
    ) -> tuple[list[Place], Tails | None]:
        if estimator.points is not None or math.prod(shape) < max(MANY_DRAWS, self.values.size):
            return super()._draw_places(stream, shape, estimator)
        # A large batch pays for an alias table, which needs no search.
        table = AliasTable.build(jnp.where(self.validate().is_ok, self.marginals[-1].ravel(), 1))
        index, dtype = indices(shape), self.float_type
        cell = table.draw(stream.branch("cell"), index.size).reshape(shape)
        ways = materialize([bits.uniform(dtype) for bits in stream.bits(index, len(self.grid))])
        cells = jnp.unravel_index(cell, self.values.shape) if ways[1:] else [cell]
        return [Place(*pair, jnp.asarray(False)) for pair in zip(cells, ways, strict=True)], None

    def _if_density_follows(self, log_density: Array) -> Array:
        message = (
            "A histogram's density steps as a draw moves from bin to bin, which the gradient of "
            "its log-density would miss. Use entropy(), jaxmc.kl_divergence, or jaxmc.tabulated."
        )
        return refuse_gradient(log_density, self.values, message)

    def _passages(self, axis: int) -> Array:
        """At each face between cells along an axis, the smaller of their masses."""
        masses = jnp.moveaxis(self.marginals[-1], axis, 0)
        return jnp.moveaxis(jnp.minimum(masses[:-1], masses[1:]), 0, axis)

    def _is_blocked(self, axis: int) -> Array:
        passages = self._passages(axis).sum(tuple(range(axis + 1, self.values.ndim)))
        return jnp.pad(passages == 0, [(0, 0)] * axis + [(1, 0)])  # at each cell's lower face

    def _flowing(self, places: list[Place], tails: Tails | None) -> list[Place]:
        """A draw's conditional law jumps from bin to bin, so autodiff of inversion would be biased.

        The change in mass is instead sent through the faces between bins, one axis at a time, and a
        draw moves with the flux over the density (Jankowiak and Obermeyer 2018).
        """

        def surrogate(live: _Drawn, fixed: _Drawn, ways: list[Array]) -> list[Array]:
            moving, still, places = live.table, fixed.table, fixed.places
            change, masses = (t.marginals[-1] / t.marginals[0] for t in (moving, still))
            change = change + still.unless_gapped(moving)
            cell = [place.cell for place in places]
            flows = []
            for axis, place in enumerate(_with_ways(places, ways)):
                later, passages = tuple(range(axis + 1, masses.ndim)), still._passages(axis)
                through = -jnp.cumsum(change.sum(later, keepdims=True), axis)
                total = passages.sum(later, keepdims=True)
                shares = passages / jnp.where(total > 0, total, 1)  # none through an empty bin
                flux = lax.slice_in_dim(through, 0, -1, axis=axis) * shares
                flux = jnp.pad(flux, [(int(k == axis),) * 2 for k in range(masses.ndim)])
                change += jnp.diff(flux, axis=axis)
                lower, upper = (
                    flux[tuple(c + step * (k == axis) for k, c in enumerate(cell))]
                    for step in (0, 1)
                )
                flow = (lower + place.fraction * (upper - lower)) / masses[tuple(cell)]
                flows.append(jnp.where(place.is_from_above, -flow, flow))
            return flows

        return _with_ways(places, differentiate_as(_Drawn.ways, surrogate, _Drawn(self, places)))


class Tabulated(Gridded):
    """The sampler that `tabulated` builds."""

    offset: Array | None = None  # the log of what the values were divided by before rounding
    argument_name = "values"

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of the interpolated values."""
        scales = [self.values.max(), *(grid[-1] - grid[0] for grid in self.grid)]
        value = jnp.log(self.marginals[0]) + lax.stop_gradient(sum(map(jnp.log, scales)))
        value += 0 if self.offset is None else lax.stop_gradient(self.offset)
        return mask_failed(value, self.outcome.is_ok)

    def unnormalized_log_density(self, x: Array) -> Array:
        return self.log_density(x) + self.log_normalizer

    def _cell_masses(self, heights: Array, axis: int) -> Array:
        widths = self._widths(axis).reshape((1,) * (heights.ndim - 1) + (-1,))
        return (heights[..., :-1] + heights[..., 1:]) / 2 * widths

    def _edge_heights(self, heights: Array, corners: Corners, cell: Array) -> tuple[Array, Array]:
        size = heights.shape[-1]
        return blend(heights, corners, size, cell), blend(heights, corners, size, cell + 1)

    def _next_corners(self, corners: Corners, size: int, place: Place) -> Corners:
        lower = jnp.where(place.is_from_above, place.way, 1 - place.way)
        return [
            (row * size + place.cell + step, weight * share)
            for row, weight in corners
            for step, share in enumerate((lower, place.fraction))
        ]

    def _log_volume(self, places: list[Place]) -> Array:
        logs = [jnp.log(take(self._widths(axis), p.cell)) for axis, p in enumerate(places)]
        return sum(logs[1:], logs[0])

    def _if_density_follows(self, log_density: Array) -> Array:
        has_step = jnp.stack([jnp.any(jnp.diff(grid) == 0) for grid in self.grid]).any()
        return log_density + nan_gradient_where(has_step, self.values).astype(log_density.dtype)

    def _is_blocked(self, axis: int) -> Array:
        masses = self._cell_masses(self.marginals[axis + 1], axis)
        is_jump = jnp.broadcast_to(self._widths(axis) == 0, masses.shape)
        # Across a jump in any axis but the last, the later coordinates would have to jump too.
        return (masses == 0) & (~is_jump | (axis < len(self.grid) - 1))

    def _flowing(self, places: list[Place], tails: Tails | None) -> list[Place]:
        """The conditional laws change continuously, so autodiff of the inversion is right."""

        def surrogate(live: _Drawn, fixed: _Drawn, ways: list[Array]) -> list[Array]:
            moved = live.table.invert(*fixed.tails or ())
            return [place.way + fixed.table.unless_gapped(live.table) for place in moved]

        drawn = _Drawn(self, places, tails)
        return _with_ways(places, differentiate_as(_Drawn.ways, surrogate, drawn))


def _read(cls: type[G], values: ArrayLike, grid: PyTree, dtype: DTypeLike | None) -> G | Batch:
    """Checks the shapes of a table, and builds its sampler."""
    is_flat = cls is Histogram
    name = cls.argument_name
    grid_name = "edges" if is_flat else "grid"
    is_vector = isinstance(grid, tuple | list) and len(grid) > 0 and np.ndim(grid[0]) > 0
    axes = list(grid) if is_vector else [grid]
    dtype = float_dtype(dtype, values, *axes)
    values, offset = over_largest(values, len(axes))
    array = as_array(name, values, dtype)
    axes = [as_array(grid_name, axis, dtype) for axis in axes]
    shapes = [axis.shape for axis in axes]
    if len(axes) > 3 or any(len(shape) != 1 or shape[0] < 2 for shape in shapes):
        raise ValueError(
            f"{grid_name} must be a vector of two or more points, or a tuple of one to three such "
            f"vectors, not of shapes {shapes}."
        )
    expected = tuple(size - is_flat for (size,) in shapes)
    batch = array.shape[: max(array.ndim - len(axes), 0)]
    if array.shape != batch + expected:
        raise ValueError(
            f"{name} has shape {array.shape}, but {grid_name} of shapes {shapes} needs {expected}"
            " after any axes of a batch"
            + (": one more edge than bins along each axis." if is_flat else ".")
        )
    rows = array.reshape(math.prod(batch), *expected) if batch else array
    table = cls(None, rows, tuple(axes), is_vector)  # type: ignore[arg-type]
    table = _build_each(table) if batch else _build(table)
    checked(table.outcome)
    for axis, given in enumerate(grid if is_vector else [grid]):
        warn_if_displaced(grid_name, given, dtype, functools.partial(_spans, table, axis, given))
    if np.any(offset) and not is_flat:
        table = table._replace(offset=jnp.asarray(np.ravel(offset) if batch else offset, dtype))
    return Batch(table, batch) if batch else table


def _spans(table: Gridded, axis: int, grid: ArrayLike) -> np.ndarray:
    """The least length that would hold all the mass, at the highest density along an axis."""
    points, values = np.sort(np.asarray(grid, float)), np.asarray(table.values, float)
    axes = range(-len(table.grid), 0)
    sums = values.sum(tuple(k for k in axes if k != axes[axis]))
    widths = np.diff(points)
    masses = sums if isinstance(table, Histogram) else (sums[..., 1:] + sums[..., :-1]) * widths
    shares = (masses / masses.sum(-1, keepdims=True)).reshape(-1, widths.size).max(0)
    return np.min(widths[shares > 0] / shares[shares > 0])


@compiled(effort="setup")
def _build_each(tables: G) -> G:
    """`_build` for each row of values, on the one grid."""
    return jax.vmap(lambda values: _build(tables._replace(values=values)))(tables.values)


@compiled(effort="setup")
def _build(table: G) -> G:
    """The table with every axis in rising order, and any fault of its entries as its outcome."""
    name, values, grids = table.argument_name, table.values, list(table.grid)
    is_flat = isinstance(table, Histogram)

    def entry(flags: Array) -> Any:
        return jnp.unravel_index(jnp.argmax(flags), flags.shape)

    is_bad = ~((values >= 0) & (values < jnp.inf))
    outcome = fail_if(
        is_bad,
        Status.INVALID_PARAMETER,
        name + "[{point}] is {value}. Every entry must be finite and not negative.",
        point=entry(is_bad),
        value=values[entry(is_bad)],
    )
    for axis, grid in enumerate(table.grid):
        is_falling = grid[0] > grid[-1]
        steps = jnp.where(is_falling, -1, 1).astype(grid.dtype) * jnp.diff(grid)
        is_bad = ~((steps >= 0) & (steps < jnp.inf) & (grid[0] != grid[-1]))
        if is_flat:  # a bin without width can hold nothing
            slabs = jnp.moveaxis(values, axis, 0).reshape(steps.size, -1)
            is_bad |= (steps == 0) & (slabs > 0).any(1)
        message = (
            f"the {'edges' if is_flat else 'grid'} of axis {axis} must be finite and in order, "
            "with room for the mass between them, but entries {point} are not. "
            + with_float64(grid.dtype, "sort them and measure them from a nearby origin")
        )
        first = jnp.argmax(is_bad)
        outcome = outcome.then(
            fail_if(is_bad, Status.INVALID_PARAMETER, message, point=(first, first + 1))
        )
        grids[axis] = jnp.where(is_falling, grid[::-1], grid)
        values = jnp.where(is_falling, jnp.flip(values, axis), values)
    table = table._replace(values=values, grid=tuple(grids))
    message = f"every entry of {name} is zero, in this float type. Make one positive, or rescale."
    is_empty = ~(lax.stop_gradient(table).marginals[0] > 0)
    return table._replace(outcome=outcome.then(fail_if(is_empty, Status.NO_MASS, message)))


@entry_point
@without_jumps
def histogram(
    counts: ArrayLike, edges: ArrayLike, *, dtype: DTypeLike | None = None
) -> Histogram | Batch:
    """Draws from a histogram: a bin in proportion to its count, and a uniform point in it.

    Draws are differentiable in the counts and the edges. If empty bins cut the mass in two, the
    draws' gradient in the counts is NaN, and that of `expectation` is still right.

    Args:
        counts: the mass of each bin, as `np.histogram` or `np.histogramdd` returns it. For
            densities, multiply by the bins' widths first. Further leading axes are a batch.
        edges: the bins' edges: one vector, or a list of one to three for draws that are vectors.
        dtype: the float type of the draws.

    Returns:
        A sampler with `log_prob`, `mean` and `variance`, and on the line `cdf` and `icdf`.

    Examples:
        >>> print(jaxmc.histogram([1, 0, 3], [0, 1, 2, 10]).cdf(6.0))
        0.625
    """
    return _read(Histogram, counts, edges, dtype)


@entry_point
@without_jumps
def tabulated(
    values: ArrayLike, grid: ArrayLike, *, dtype: DTypeLike | None = None
) -> Tabulated | Batch:
    """Draws from a density that is known on a grid, and is linear along each axis in between.

    Draws are differentiable in the values and the grid, as those of `histogram` are.

    Args:
        values: the density at each point, up to a constant. Further leading axes are a batch, so
            `tabulated(table[rows], grid)` draws from the rows of a conditional table.
        grid: the points, rising or falling: one vector, or a tuple of one to three for draws that
            are vectors. Repeat a point to make a jump.
        dtype: the float type of the draws.

    Returns:
        A sampler with `log_prob`, `log_normalizer`, `mean` and `variance`, and on the line `cdf`
        and `icdf`.

    Examples:
        >>> print(f"{jaxmc.tabulated([0, 1], [0, 1]).icdf(0.25):.3f}")
        0.500
    """
    return _read(Tabulated, values, grid, dtype)
