"""Factors of the effects' precision, which is found afresh at each point.

Beside each factor comes a number whose derivative is that of its log-determinant, so that a climb
need not differentiate the factorisation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.struct import Struct, static
from jaxmc._src.base.trees import indices
from jaxmc._src.numerics.square_roots import (
    Corner,
    Factor,
    Reduced,
    Rows,
    needs_lapack,
    reduce_head,
)
from jaxmc._src.tracing.capture import Function

PRODUCTS_PER_NUMBER = 32  # a matrix product does so many in the time of an elementwise step


class Precision(Struct):
    """The negative Hessian of the log-density in the effects."""

    @property
    def cost(self) -> int:
        """About how many numbers are computed for one factor."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The size of the largest array that it makes."""
        raise NotImplementedError

    @property
    def needs_lapack(self) -> bool:
        """Whether points go one at a time."""
        raise NotImplementedError

    def prepared(self, shared: Array, effects: Array) -> "Precision":
        """What is the same at every point, worked out at this one."""
        return self

    def at(self, shared: Array) -> Callable[[Array], tuple[Factor, Array]]:
        """The factor, which has no derivative, and what stands in for its log-determinant."""
        raise NotImplementedError


class Hessian(Precision):
    """By autodiff, for a log-density whose curvature is not a sum over rows."""

    log_density: Function

    @property
    def _size(self) -> int:
        return int(self.log_density.arguments[1][0].size)

    @property
    def cost(self) -> int:
        return self._size * (2 * self.log_density.cost + self._size**2 // PRODUCTS_PER_NUMBER)

    @property
    def width(self) -> int:
        return self._size * self.log_density.width

    @property
    def needs_lapack(self) -> bool:
        return True

    def at(self, shared: Array) -> Callable[[Array], tuple[Factor, Array]]:
        def factor(effects: Array) -> tuple[Factor, Array]:
            matrix = -jax.jacrev(jax.grad(lambda u: self.log_density(shared, (u,))))(effects)
            fixed = lax.stop_gradient(matrix)
            triangle = jnp.linalg.cholesky(fixed, symmetrize_input=False).T
            # Where the density is not concave, a dominant diagonal still gives a step uphill.
            sums = jnp.abs(fixed).sum(1)
            diagonal = jnp.diag(jnp.sqrt(jnp.where(sums == 0, 1, sums)))
            triangle = jnp.where(jnp.isfinite(jnp.diagonal(triangle)).all(), triangle, diagonal)
            corner = Corner(jnp.diagonal(triangle), triangle, None)
            whitened = corner.solve(corner.solve(matrix, True).T, True)
            return Factor(fixed[:0, :1], fixed[:0], corner), jnp.trace(whitened) / 2

        return factor


def finished(reduced: Reduced, basis: Array | None = None) -> tuple[Factor, Array]:
    """The factor of reduced rows, and what stands in for its log-determinant."""
    factor = Factor.of(lax.stop_gradient(reduced), basis)
    whitened = factor.corner.solve(reduced.rest.T, is_transposed=True)
    return factor, jnp.log(jnp.abs(reduced.band[:, 0])).sum() + (whitened**2).sum() / 2


def root_of_weights(slope: Array, fall: Array) -> Array:
    """A row that curves upward is left out, as in the method of Gauss and Newton."""
    weight = fall / jnp.where(slope == 0, 1, slope)
    return jnp.where(weight <= 0, 0, jnp.sqrt(jnp.where(weight <= 0, 1, weight)))


class Gauges(NamedTuple):
    """For each tap and part, the number of one row, and one over what was measured there."""

    rows: Array
    inverses: Array

    @staticmethod
    def of(measured: Array, row_counts: list[int]) -> "Gauges":
        """At the largest entries of an array with a row for each part, and all the taps in each."""
        numbers = np.arange(len(row_counts))
        is_own = numbers[:, None, None] == np.repeat(numbers, row_counts)
        rows = jnp.where(is_own, jnp.abs(measured)[None], -1).argmax(2).astype(jnp.int32)
        reference = Gauges(rows, rows).read(measured)
        return Gauges(rows, jnp.where(reference == 0, 0, 1 / reference))

    def read(self, measured: Array) -> Array:
        """Those entries of another such array."""
        return measured[np.arange(len(measured))[None], self.rows]


class Probed(Precision):
    """From rows that are found at each point, by one product with each colour of columns.

    Attributes:
        curvature: what `curvature_at_taps` makes, for the taps that give rows.
        direction: any vector that no row is orthogonal to.
        first: for each row, the first column of the head that it has an entry in.
        head_size, band_width: as in `Form`.
        parts: for each effect the number of its part, if the parameters only scale each tap's
            block of J for each part. The products are then kept, as `constant`.
    """

    curvature: Function
    direction: Array
    first: Array | None
    head_size: int = static()
    band_width: int = static()
    parts: tuple[int, ...] | None = static()
    constant: tuple[Array, Gauges] | None = None

    @property
    def row_counts(self) -> list[int]:
        """For each tap."""
        return [slope.size for slope, _ in self.curvature.result]

    @property
    def _border_shape(self) -> tuple[int, int]:
        return sum(self.row_counts), self.curvature.arguments[1].size - self.head_size

    @property
    def cost(self) -> int:
        num_rows, size = self._border_shape
        probing = (size + self.band_width) * (
            self._slopes.cost // 2 + 4 * num_rows * self.band_width
        )
        return self.curvature.cost + probing + num_rows * size**2 // PRODUCTS_PER_NUMBER

    @property
    def width(self) -> int:
        num_rows, size = self._border_shape
        return max(num_rows * (size + self.band_width), self.curvature.width)

    @property
    def needs_lapack(self) -> bool:
        return needs_lapack(*self._border_shape)

    @property
    def _slopes(self) -> Function:
        return self.curvature.part(lambda taps: [slope for slope, _ in taps])

    def _products(self, shared: Array, directions: Array) -> Array:
        """J times each of the directions, as columns."""
        along = functools.partial(self._slopes, shared, self.direction)
        return jnp.concatenate(jax.vmap(along, out_axes=1)(directions))

    def _colours(self) -> Array:
        """Directions, among which no row has two entries in one. The border's come last."""
        columns, width = indices(self.direction.shape), self.band_width
        colours = jnp.where(
            columns < self.head_size, columns % width, columns - self.head_size + width
        )
        count = width + self._border_shape[1]
        return (indices((count, 1)) == colours[None]).astype(self.direction.dtype)

    @property
    def within_parts(self) -> Array:
        """The direction, in a row for each part that is zero outside it."""
        parts = np.array(self.parts)
        return jnp.where(np.arange(parts.max() + 1)[:, None] == parts, self.direction[None], 0)

    def _coloured(self, shared: Array) -> Array:
        """J times each colour."""
        if self.constant is None:
            return self._products(shared, self._colours())
        (products, gauges), parts = self.constant, np.array(self.parts)
        ratios = gauges.read(self._products(shared, self.within_parts).T) * gauges.inverses
        ratios = ratios[:, np.append([parts[0]] * self.band_width, parts[self.head_size :])]
        by_tap = jnp.split(products, np.cumsum(self.row_counts)[:-1])
        return jnp.concatenate([own * ratios[tap][None] for tap, own in enumerate(by_tap)])

    def prepared(self, shared: Array, effects: Array) -> "Probed":
        colours = self._colours()[: self.band_width]
        numbered = colours * indices(effects.shape).astype(effects.dtype)[None]
        entries, times_column = jnp.split(
            self._products(shared, jnp.concatenate([colours, numbered])), 2, axis=1
        )
        columns = jnp.where(entries == 0, self.head_size - 1, jnp.round(times_column / entries))
        first = jnp.clip(columns.min(1).astype(jnp.int32), 0, max(self.head_size - 1, 0))
        if self.parts is None:
            return self._replace(first=first)
        gauges = Gauges.of(self._products(shared, self.within_parts).T, self.row_counts)
        return self._replace(first=first, constant=(self._coloured(shared), gauges))

    def rows_at(self, shared: Array) -> Callable[[Array], Rows]:
        """M, as a function of the effects, which only its weights depend on."""
        assert self.first is not None
        first, width = self.first, self.band_width
        products = self._coloured(shared)
        head = products[:, :width]
        if width > 1:
            head = jnp.take_along_axis(head, (first[:, None] + indices((1, width))) % width, 1)

        def rows(effects: Array) -> Rows:
            taps = self.curvature(shared, effects, self.direction)
            roots = jnp.concatenate([root_of_weights(*tap) for tap in taps])[:, None]
            return Rows(first, roots * head, roots * products[:, width:])

        return rows

    def at(self, shared: Array) -> Callable[[Array], tuple[Factor, Array]]:
        rows = self.rows_at(shared)
        return lambda effects: finished(reduce_head(rows(effects), self.head_size))
