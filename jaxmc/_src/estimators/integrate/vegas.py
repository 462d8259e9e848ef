"""One round of VEGAS+ (Lepage 2021) on the unit cube.

A map stretches each axis so that its equal increments hold equal shares of the integrand's root
mean square. Behind the map the cube is cut into equal hypercubes, which get evaluations according
to the spread that was last seen in them. A round's estimate is unbiased, whatever the state it
starts from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.fusion import computed_once, materialize
from jaxmc._src.backend.vectors import product
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.estimate import root, spread_of
from jaxmc._src.core.random import Stream
from jaxmc._src.estimators.resampling import owners

_FEWEST = 2  # evaluations, which give a hypercube a variance
_PER_CUBE = 3  # on average, which leaves a third of a round free to be moved
_BETA = 0.75  # the paper's damping of the allocation
_POLE = 0.5  # an end's increment, over the mean of those near it, below which it may hold a pole
_INCREMENTS = 3  # times the root of a round's size: more would be noisier, and slower to move


def strata_of(size: int, num_dims: int) -> Shape:
    """The hypercubes along each axis, for a round of `size` evaluations."""
    most = max(size // _PER_CUBE, 1)
    counts = [max(int(most ** (1 / num_dims) + 1e-9), 1)] * num_dims
    for axis in range(num_dims):
        if math.prod(counts) // counts[axis] * (counts[axis] + 1) <= most:
            counts[axis] += 1
    return tuple(counts)


class Grid(NamedTuple):
    """The edges of each axis's increments, and each hypercube's claim on the next round."""

    edges: Array
    claims: Array

    @staticmethod
    def uniform(size: int, num_dims: int, dtype: np.dtype) -> "Grid":
        """The grid that knows nothing."""
        count = int(np.clip(_INCREMENTS * size**0.5, 4, max(size // 8, 4)))
        edges = np.tile(np.linspace(0, 1, count + 1, dtype=dtype), (num_dims, 1))
        return Grid(jnp.asarray(edges), jnp.ones(math.prod(strata_of(size, num_dims)), dtype))


class Round(NamedTuple):
    """For each component of the integrand."""

    value: Array
    stderr: Array
    magnitude: Array  # the integral of its absolute value
    largest: Array  # of the terms that make that up


def _smoothed(squares: Array, widths: Array) -> Array:
    """The paper's average over neighbours, with the weights 1, 6 and 1, and an allowance for gaps.

    A wide increment beside a narrow one holds the flank of that one's peak, which its own points
    seldom hit, so that it escapes the error bar. Its mean square is the neighbour's times the ratio
    of their widths if the flank is as short as the neighbour, or times that ratio squared if it
    fills the increment. Counting the geometric mean of the two grades the widths across a gap.
    """
    squares, widths = (jnp.pad(x, 1, mode="edge") for x in (squares, widths))
    widths = jnp.maximum(widths, jnp.finfo(widths.dtype).eps ** 2)  # so that a ratio stays in range
    left = squares[:-2] * jnp.maximum(widths[1:-1] / widths[:-2], 1) ** 1.5
    right = squares[2:] * jnp.maximum(widths[1:-1] / widths[2:], 1) ** 1.5
    return (left + 6 * squares[1:-1] + right) / 8


def _refined(edges: Array, squares: Array, damping: Array) -> Array:
    """One axis's new edges, from the mean square in each increment.

    As in the paper, the squares are smoothed with their neighbours and compressed by the power
    `damping`. The new increments then hold equal shares of the result.
    """
    smoothed = _smoothed(squares, jnp.diff(edges))
    share = jnp.clip(smoothed / smoothed.sum(), 1e-30, 1 - 1e-6)
    compressed = materialize(jnp.exp(damping * jnp.log((share - 1) / jnp.log(share))))
    sums = jnp.append(0, jnp.cumsum(compressed))
    sums = materialize(sums * (squares.size / sums[-1]))  # new edges lie where these are whole
    old = jnp.minimum(owners(jnp.ceil(jnp.nan_to_num(sums[1:])), edges.size), squares.size - 1)
    before, after, start, end = take((sums[:-1], sums[1:], edges[:-1], edges[1:]), materialize(old))
    across = (jnp.arange(edges.size, dtype=edges.dtype) - before) / (after - before)
    moved = start + (end - start) * jnp.clip(across, 0, 1)
    moved = lax.cummax(moved.at[0].set(0).at[-1].set(1))
    return jnp.where(jnp.isfinite(moved).all() & (squares.sum() > 0), moved, edges)


def _eased(across: Array, increment: Array, edges: Array) -> tuple[Array, Array]:
    """The way across each increment, and its slope. It is a fourth power next to a pole.

    A linear map leaves a pole of power 1/2 an infinite variance, and so no honest error.
    """
    widths = jnp.diff(edges)
    near = max(widths.shape[1] // 8, 2)
    has_low = widths[:, :1] < _POLE * widths[:, :near].mean(1, keepdims=True)
    has_high = widths[:, -1:] < _POLE * widths[:, -near:].mean(1, keepdims=True)
    at_low, at_high = has_low & (increment == 0), has_high & (increment == widths.shape[1] - 1)
    from_end = jnp.where(at_low, across, 1 - across)
    eased = jnp.where(at_low, from_end**4, jnp.where(at_high, 1 - from_end**4, across))
    return eased, jnp.where(at_low | at_high, 4 * from_end**3, 1)


def run_round(
    stream: Stream, integrand: Callable[[Array], Array], grid: Grid, size: int, damping: Array
) -> tuple[Round, Grid]:
    """An estimate from `size` points, and a better grid for the next round.

    `integrand` maps columns of points in the cube to columns of values. The points are shared among
    hypercubes by their claims, and then go through the map of each axis. The spread within the
    hypercubes gives the standard error and their next claims. The squared values, summed over each
    increment, move the map's edges.
    """
    num_dims, num_edges = grid.edges.shape
    dtype = grid.edges.dtype
    strata = strata_of(size, num_dims)
    num_cubes = grid.claims.size
    num_increments = num_edges - 1
    # Claims are summed as integers, so that no hypercube's count can round to less than nothing.
    spare = size - _FEWEST * num_cubes
    sums = jnp.cumsum((grid.claims / grid.claims.sum() * 2**30).astype(jnp.int32)).astype(dtype)
    ends = jnp.minimum((sums * (spare / sums[-1])).astype(jnp.int32), spare).at[-1].set(spare)
    ends += _FEWEST * (indices((num_cubes,)) + 1)
    cube = materialize(jnp.minimum(owners(ends, size), num_cubes - 1))
    counts = jnp.diff(ends, prepend=0).astype(dtype)

    u = materialize(stream.draw((num_dims, size)).uniform(dtype))

    @computed_once
    def positions() -> Array:
        """In increments."""
        lengths = np.array(strata)[:, None]
        strides = np.cumprod((1, *strata[:-1]))[:, None]
        corners = (np.arange(num_cubes)[None] // strides % lengths).astype(dtype)
        y = take(corners.ravel(), cube[None] + num_cubes * indices((num_dims, 1))) + u
        return y * (num_increments / lengths).astype(dtype)

    position = positions()
    increment = jnp.minimum(position.astype(jnp.int32), num_increments - 1)
    flat = materialize(increment + num_increments * indices((num_dims, 1)))
    tables = materialize((grid.edges[:, :-1].ravel(), jnp.diff(grid.edges).ravel()))
    start, width = take(tables, flat)
    across, slope = _eased(position - increment.astype(dtype), increment, grid.edges)
    points, slopes = materialize((start + width * across, width * slope * num_increments))
    values = materialize(integrand(points) * product(slopes))

    def by_cube(terms: Array) -> Array:
        return jax.ops.segment_sum(terms.T, cube, num_cubes, indices_are_sorted=True).T

    unit = spread_of(values.T)
    values = values / unit[:, None]
    weights = take(1 / (counts * num_cubes), cube)[None]
    means = by_cube(values) / counts[None]
    variances = by_cube((values - means[:, cube]) ** 2) / (counts[None] - 1)
    terms = lax.stop_gradient(jnp.abs(values) * weights)
    found = Round(
        means.mean(1),
        root((variances / counts[None]).sum(1)) / num_cubes,
        terms.sum(1),
        terms.max(1),
    )

    # Every component counts alike, whatever its size.
    values, variances, magnitude = lax.stop_gradient((values, variances, found.magnitude))
    relative = jnp.where(magnitude > 0, 1 / magnitude, 0)[:, None] ** 2
    squares = materialize((values**2 * relative * weights).sum(0))
    binned = jax.ops.segment_sum(
        jnp.tile(squares, num_dims), flat.ravel(), num_dims * num_increments
    ).reshape(num_dims, -1)
    claims = jnp.exp(_BETA / 2 * jnp.log((variances * relative).sum(0)))  # a power is slower
    claims = jnp.where(jnp.isfinite(claims.sum()) & (claims.sum() > 0), claims, 1)
    edges = jax.vmap(_refined, (0, 0, None))(grid.edges, binned, damping)
    return jax.tree.map(lambda x: x * unit, found), Grid(edges, claims)
