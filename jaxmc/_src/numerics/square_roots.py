"""The triangular factor R of a precision M' M, found from the rows M.

Forming M' M squares the condition number. In float32 that loses a scale which is a thousandth of
another, or a date beside an intercept, so the rows are reduced by orthogonal steps instead. The
first columns, the *head*, are diagonal or banded, and go first. The others are a dense *border*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._src.backend import control
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.trees import indices

_MOST_UNROLLED, _MOST_WORK = 32, 2**15  # columns, and products: beyond, LAPACK is faster
_LEAST_PIVOT = 1e3  # squared, in roundings of its column's square: Cholesky's is then good to 1e-3


class Rows(NamedTuple):
    """Rows of M. Each has a few consecutive entries in the head, from the column `first` on."""

    first: Array
    head: Array
    border: Array


class Reduced(NamedTuple):
    """The head's rows of R, and what is left of M in the border.

    Attributes:
        band: each row's entries in the head, from the diagonal on.
        cross: its entries in the border.
        rest: rows whose Gram matrix is the head's Schur complement.
    """

    band: Array
    cross: Array
    rest: Array


def _root_and_inverse(square: Array) -> tuple[Array, Array]:
    """Both are zero at zero, and so are their derivatives."""
    is_zero = square == 0
    inverse = jnp.where(is_zero, 0, lax.rsqrt(jnp.where(is_zero, 1, square)))
    return square * inverse, inverse


def _rotation(a: Array, b: Array) -> tuple[Array, Array]:
    """Givens's cosine and sine, which take (a, b) onto the first axis."""
    length, inverse = _root_and_inverse(a**2 + b**2)
    return jnp.where(length == 0, 1, a * inverse), b * inverse


def reduce_head(rows: Rows, size: int) -> Reduced:
    """Eliminates a head of this many columns."""
    if size == 0:
        return Reduced(rows.head[:0], rows.border[:0], rows.border)
    return (_reduce_diagonal if rows.head.shape[1] == 1 else _reduce_band)(rows, size)


def _reduce_diagonal(rows: Rows, size: int) -> Reduced:
    """The columns share no row, so each is projected out of the border by itself."""
    pivots, inverse = _root_and_inverse(jax.ops.segment_sum(rows.head**2, rows.first, size))
    unit = rows.head * inverse[rows.first]
    cross = jax.ops.segment_sum(unit * rows.border, rows.first, size)
    return Reduced(pivots, cross, rows.border - unit * cross[rows.first])


def _reduce_band(rows: Rows, size: int) -> Reduced:
    """Rotates each row into a window on R, which moves on after the rows of each column."""
    num_rows, width = rows.head.shape
    # An empty row follows those of each column, and moves the window.
    order = jnp.argsort(jnp.concatenate([rows.first, indices((size,))]), stable=True)
    places = jnp.argsort(order)
    whole = jnp.pad(jnp.concatenate([rows.head, rows.border], 1), ((0, size), (0, 0)))

    def shifted(row: Array) -> Array:
        return jnp.concatenate([row[1:width], jnp.zeros_like(row[:1]), row[width:]])

    def take_in(window: list[Array], step: tuple[Array, Array]) -> tuple[list[Array], Array]:
        row, is_last = step
        rotated = []
        for own in window:  # each is stored from its diagonal on
            cosine, sine = _rotation(own[0], row[0])
            rotated.append(cosine * own + sine * row)
            row = shifted(cosine * row - sine * own)
        moved = [*window[1:], jnp.zeros_like(row)]
        after = [jnp.where(is_last, *pair) for pair in zip(moved, rotated, strict=True)]
        return after, jnp.where(is_last, window[0], row)

    empty = [jnp.zeros_like(whole[0])] * width
    _, left = control.scan(take_in, empty, (whole[order], order >= num_rows))
    done, rest = left[places[num_rows:]], left[places[:num_rows]]
    return Reduced(done[:, :width], done[:, width:], rest[:, width:])


def merged(one: Reduced, other: Reduced) -> Reduced:
    """The reduction of two sets of rows together, for a diagonal head."""
    cosine, sine = _rotation(one.band, other.band)
    left = cosine * other.cross - sine * one.cross
    return Reduced(
        cosine * one.band + sine * other.band,
        cosine * one.cross + sine * other.cross,
        jnp.concatenate([one.rest, other.rest, left]),
    )


def needs_lapack(num_rows: int, num_columns: int) -> bool:
    """Whether a border of this shape is factored one point at a time."""
    return num_columns > _MOST_UNROLLED or num_rows * num_columns**2 > _MOST_WORK


def _times(matrix: Array, x: Array) -> Array:
    """`matrix @ x`, as sums that are fast for a small matrix in each of many lanes."""
    return matmul(matrix, x) if len(x) > _MOST_UNROLLED < len(matrix) else (matrix * x[None]).sum(1)


class Corner(NamedTuple):
    """The border's block of R, as its diagonal and either itself or its inverse."""

    pivots: Array
    triangle: Array | None
    inverse: Array | None

    @staticmethod
    def of(rest: Array) -> "Corner":
        """From rows."""
        if not needs_lapack(*rest.shape):
            return _by_gram_schmidt(rest)
        size = rest.shape[1]
        gram = matmul(rest.T, rest)
        quick = jnp.linalg.cholesky(gram, symmetrize_input=False).T
        least = _LEAST_PIVOT * jnp.finfo(rest.dtype).eps * jnp.diagonal(gram)
        triangle = control.cond(
            (jnp.diagonal(quick) ** 2 > least).all(),
            lambda: quick,
            lambda: jnp.linalg.qr(jnp.pad(rest, ((0, max(size - len(rest), 0)), (0, 0))), "r"),
        )
        return Corner(jnp.abs(jnp.diagonal(triangle)), triangle, None)

    def solve(self, x: Array, is_transposed: bool = False) -> Array:
        """The vector or matrix y with R y = x, or R' y = x."""
        if self.inverse is None:
            return solve_triangular(self.triangle, x, trans=int(is_transposed))  # type: ignore[arg-type]
        inverse = self.inverse.T if is_transposed else self.inverse
        return _times(inverse, x) if x.ndim == 1 else matmul(inverse, x)


def _by_gram_schmidt(rest: Array) -> Corner:
    """The modified form. The same steps on an identity matrix give the inverse of R."""
    num_rows, size = rest.shape
    numbers = indices((size,))

    def project_out(columns: Array, number: Array) -> tuple[Array, Array]:
        own = lax.dynamic_index_in_dim(columns, number, 1)
        products = (own * columns)[:num_rows].sum(0)
        square = lax.dynamic_index_in_dim(products, number, keepdims=False)
        shares = jnp.where(numbers > number, products / square, 0)
        return columns - own * shares[None], jnp.sqrt(square)

    start = jnp.concatenate([rest, np.eye(size, dtype=rest.dtype)])
    columns, pivots = control.scan(project_out, start, numbers) if size else (start, rest[0])
    return Corner(pivots, None, columns[num_rows:] / pivots[None])


class Factor(NamedTuple):
    """R. If there is a `basis`, the head's coordinates are multiples of its columns."""

    band: Array
    cross: Array
    corner: Corner
    basis: Array | None = None

    @staticmethod
    def of(reduced: Reduced, basis: Array | None = None) -> "Factor":
        """Finishes a reduction."""
        return Factor(reduced.band, reduced.cross, Corner.of(reduced.rest), basis)

    @property
    def pivots(self) -> Array:
        """The diagonal."""
        return jnp.concatenate([self.band[:, 0], self.corner.pivots])

    def colour(self, z: Array) -> Array:
        """The u with R u = z. For standard normal z, its precision is M' M."""
        size = len(self.band)
        border = self.corner.solve(z[size:])
        head = _solve_band(self.band, z[:size] - _times(self.cross, border))
        return jnp.concatenate([head if self.basis is None else matmul(self.basis, head), border])

    def whiten(self, gradient: Array) -> Array:
        """The z with R' z = gradient. `colour` makes Newton's step of it."""
        size = len(self.band)
        head = gradient[:size] if self.basis is None else matmul(gradient[:size], self.basis)
        head = _solve_transposed_band(self.band, head)
        border = self.corner.solve(gradient[size:] - _times(self.cross.T, head), True)
        return jnp.concatenate([head, border])


def _solve_band(band: Array, x: Array) -> Array:
    if band.shape[1] == 1:
        return x / band[:, 0]

    def substitute(later: list[Array], step: tuple[Array, Array]) -> tuple[list[Array], Array]:
        row, own = step
        y = (own - sum(row[i + 1] * known for i, known in enumerate(later))) / row[0]
        return [y, *later[:-1]], y

    zeros = [jnp.zeros((), x.dtype)] * (band.shape[1] - 1)
    return control.scan(substitute, zeros, (band, x), reverse=True)[1]


def _solve_transposed_band(band: Array, x: Array) -> Array:
    """With both axes reversed, the transpose is an upper band again."""
    diagonals = [jnp.roll(band[:, i], i) for i in range(band.shape[1])]
    if len(diagonals) == 1:
        return x / diagonals[0]
    return _solve_band(jnp.stack(diagonals, 1)[::-1], x[::-1])[::-1]
