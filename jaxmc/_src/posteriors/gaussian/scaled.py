"""The precision of a linear model with a few unknown scales, whose rows are reduced only once.

Each tap's rows become as few as there are effects. A point then only scales and merges them, so its
cost does not grow with the data. If two taps alone read a dense head, as a spline's data and its
penalty do, a generalised singular value decomposition makes that head diagonal for both.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.struct import static
from jaxmc._src.numerics.square_roots import (
    Factor,
    Reduced,
    Rows,
    merged,
    needs_lapack,
    reduce_head,
)
from jaxmc._src.posteriors.gaussian.precision import (
    PRODUCTS_PER_NUMBER,
    Gauges,
    Precision,
    Probed,
    finished,
    root_of_weights,
)


class Scaled(Precision):
    """Rows whose block for each tap and each part of the effects is a constant times a number.

    Attributes:
        probed: the same rows in their general form. If the head is dense, that has none.
        reads: for each tap, whether it depends on each part.
        pieces: each tap's reduced rows, at the parameters that they were prepared at.
        gauges: of their products with a direction within each part.
        basis: that of the head, if it is dense. Its determinant is 1 or -1.
    """

    probed: Probed
    head_size: int = static()
    reads: tuple[tuple[bool, ...], ...] = static()
    pieces: list[Reduced] | None = None
    gauges: Gauges | None = None
    basis: Array | None = None

    @property
    def _read_columns(self) -> np.ndarray:
        """For each tap, whether it reads each effect."""
        return np.array(self.reads)[:, np.array(self.probed.parts)]

    @property
    def _border_shape(self) -> tuple[int, int]:
        head, border = np.split(self._read_columns, [self.head_size], axis=1)
        num_merges = max(head.any(1).sum() - 1, 0)
        num_rows = np.minimum(border.sum(1), self.probed.row_counts).sum()
        return int(num_rows + num_merges * self.head_size), border.shape[1]

    @property
    def cost(self) -> int:
        num_rows, size = self._border_shape
        rotation = 6 * (self.head_size - self.probed.head_size) ** 2
        products = (num_rows * size**2 + rotation) // PRODUCTS_PER_NUMBER
        return self.probed.curvature.cost + 4 * num_rows * size + products

    @property
    def width(self) -> int:
        num_rows, size = self._border_shape
        return max((num_rows + size) * size, len(self.reads[0]) * self.probed.curvature.width)

    @property
    def needs_lapack(self) -> bool:
        return needs_lapack(*self._border_shape)

    def _along_parts(self, shared: Array) -> tuple[Array, Array]:
        """The slopes and falls of all the taps, in a row for a direction within each part."""
        along = functools.partial(self.probed.curvature, shared, self.probed.direction)
        taps = jax.vmap(along)(self.probed.within_parts)
        slopes, falls = (jnp.concatenate(own, 1) for own in zip(*taps, strict=True))
        return slopes, falls

    def _pieces(self, rows: Rows) -> tuple[list[Reduced], Array | None]:
        """Each tap's rows, reduced, and the head's basis."""
        counts, size = self.probed.row_counts, self.head_size
        split = (jnp.split(x, np.cumsum(counts)[:-1]) for x in rows)
        by_tap = [Rows(*own) for own in zip(*split, strict=True)]
        reads_head, reads_border = np.split(self._read_columns, [size], axis=1)
        readers = np.flatnonzero(reads_head.any(1)).tolist()
        basis = None
        if size > self.probed.head_size:
            basis, *both = _diagonalized(by_tap[readers[0]].border, by_tap[readers[1]].border, size)
            reduced = dict(zip(readers, both, strict=True))
        else:
            reduced = {tap: reduce_head(by_tap[tap], size) for tap in readers}
        pieces = []
        for tap, (own, flags) in enumerate(zip(by_tap, reads_border, strict=True)):
            border = own.border[:, own.border.shape[1] - flags.size :]
            piece = reduced.get(tap) or reduce_head(own._replace(border=border), 0)
            rest = _as_triangle(piece.rest, np.flatnonzero(flags), counts[tap])
            pieces.append(piece._replace(rest=rest))
        return pieces, basis

    def prepared(self, shared: Array, effects: Array) -> "Scaled":
        probed = self.probed.prepared(shared, effects)
        pieces, basis = self._pieces(probed.rows_at(shared)(effects))
        slopes, falls = self._along_parts(shared)
        entries = slopes * root_of_weights(slopes, falls)
        gauges = Gauges.of(entries, probed.row_counts)
        return self._replace(pieces=pieces, gauges=gauges, basis=basis)

    def at(self, shared: Array) -> Callable[[Array], tuple[Factor, Array]]:
        assert self.pieces is not None and self.gauges is not None
        slope, fall = map(self.gauges.read, self._along_parts(shared))
        ratios = slope * root_of_weights(slope, fall) * self.gauges.inverses
        head, border = jnp.split(ratios[:, np.array(self.probed.parts)], [self.head_size], axis=1)

        taps = np.repeat(np.arange(len(self.pieces)), [len(piece.rest) for piece in self.pieces])
        rest = border[taps] * jnp.concatenate([piece.rest for piece in self.pieces])
        with_head = [
            Reduced(head[tap, :, None] * piece.band, border[tap, None] * piece.cross, rest[:0])
            for tap, piece in enumerate(self.pieces)
            if len(piece.band)
        ]
        reduced = functools.reduce(merged, with_head or self.pieces[:1])
        left = reduced.rest if with_head else rest[:0]
        return lambda _: finished(reduced._replace(rest=jnp.concatenate([left, rest])), self.basis)


def _triangle(rows: Array) -> Array:
    """A square matrix with the same Gram matrix."""
    num_missing = max(rows.shape[1] - len(rows), 0)
    return jnp.linalg.qr(jnp.pad(rows, ((0, num_missing), (0, 0))), "r")


def _as_triangle(rows: Array, columns: np.ndarray, rank: int) -> Array:
    """At most `rank` rows with the same Gram matrix, from rows that are zero in other columns."""
    if len(rows) <= min(rank, columns.size):
        return rows
    count = min(rank, columns.size)
    if count == 0:
        return rows[:0]
    return jnp.zeros_like(rows[:count]).at[:, columns].set(_triangle(rows[:, columns])[:count])


def _diagonalized(one: Array, other: Array, size: int) -> tuple[Array, Reduced, Reduced]:
    """A basis in which the first columns of both matrices are orthogonal, and both reduced in it.

    This is the CS decomposition of their joint orthogonal factor. Its vectors come from the
    difference of the two polar factors, which resolves small cosines and small sines alike (Gawlik,
    Nakatsukasa and Sutton 2018).
    """
    heads = [_triangle(rows[:, :size]) for rows in (one, other)]
    q, r = jnp.linalg.qr(jnp.concatenate([head / jnp.abs(head).max() for head in heads]))

    def polar_factor(half: Array) -> Array:
        _, values, vectors = jnp.linalg.svd(half)
        return matmul(vectors.T * values[None], vectors)

    _, vectors = jnp.linalg.eigh(polar_factor(q[size:]) - polar_factor(q[:size]))
    basis = solve_triangular(r, vectors) * jnp.exp(jnp.log(jnp.abs(jnp.diagonal(r))).mean())

    def reduced(rows: Array, longest_first: slice) -> Reduced:
        """Columns that are only rounding must come last, or they would take from the others."""
        head = matmul(rows[:, :size], basis)[:, longest_first]
        triangle = _triangle(jnp.concatenate([head, rows[:, size:]], 1))
        band, cross = jnp.diagonal(triangle)[:size, None], triangle[:size, size:]
        return Reduced(band[longest_first], cross[longest_first], triangle[size:, size:])

    return basis, reduced(one, slice(None)), reduced(other, slice(None, None, -1))
