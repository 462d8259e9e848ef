"""A quantile function as a piecewise polynomial in the parameters and in z = logit(u).

What is tabulated is y, the quantile on an unbounded scale: the logit of its place in a bounded
support, the logarithm of its distance from a single end, or else itself. In y against z, poles and
tails are nearly straight lines. Every cell measures both y and the parameters from its own centre,
so that float32 loses no digits to a large logarithm.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import take

Z_DEGREE = 3  # every further power costs a draw more look-ups, and finer cells cost it nothing
Z_END = 24.0  # the table's last z. The 4e-11 of the mass beyond it is drawn there


class Axis(Struct):
    """Cells along a parameter or along z, which are found without a search.

    Attributes:
        guide: the cell that holds each of many equal steps (Chen and Asau 1974).
        centers, slopes: for each step, the map to a coordinate that runs from -1 to 1 in its cell.
        low, high: the ends of the axis.
        is_log: whether steps and coordinates are those of the logarithm.
    """

    guide: Array
    centers: Array
    slopes: Array
    low: Array
    high: Array
    num_cells: int = static()
    is_log: bool = static()

    def find(self, value: Array) -> tuple[Array, Array]:
        """The cell of each value, and the coordinate in it."""
        offset = self._offset(value, self.low)
        steps = offset * (self.guide.size / self._offset(self.high, self.low))
        step = materialize(jnp.clip(steps.astype(jnp.int32), 0, self.guide.size - 1))
        cell, center, slope = materialize(take((self.guide, self.centers, self.slopes), step))
        return cell, self._offset(value, center) * slope

    def _offset(self, value: Array, origin: Array) -> Array:
        return jnp.log(value / origin) if self.is_log else value - origin


class Ends(NamedTuple):
    """The ends of a support, of which an infinite one is None."""

    low: Array | None
    high: Array | None

    def odds(self, x: Array) -> Array:
        """exp(y), for a support with an end."""
        below = 1 if self.low is None else x - self.low
        return jnp.asarray(below / (1 if self.high is None else self.high - x))

    @property
    def is_free(self) -> bool:
        """Whether the support is the whole line."""
        return self.low is None and self.high is None

    def offset(self, x: Array, origin: Array) -> Array:
        """y, less that of an origin, which is given by its odds or on the whole line as itself."""
        return x - origin if self.is_free else jnp.log(self.odds(x) / origin)

    def point(self, offset: Array, origin: Array) -> Array:
        """The inverse of `offset`."""
        if self.is_free:
            return origin + offset
        odds = origin * jnp.exp(offset)
        if self.high is None:
            return self.low + odds  # type: ignore[operator]
        if self.low is None:
            return self.high - 1 / odds
        gap = (self.high - self.low) / (1 + jnp.maximum(odds, 1 / odds))  # to the nearer end
        return jnp.where(odds < 1, self.low + gap, self.high - gap)

    def log_slope(self, x: Array) -> Array:
        """The log of dx/dy."""
        gaps = [jnp.log(jnp.abs(x - end)) for end in self if end is not None]
        if self.low is not None and self.high is not None:
            gaps.append(-jnp.log(self.high - self.low))
        return sum(gaps, jnp.zeros_like(x))


class Place(NamedTuple):
    """Where some parameters lie: the flat number of their cell, and a coordinate for each."""

    cell: Array
    coordinates: tuple[Array, ...]


class Polynomials(Struct):
    """A polynomial in some coordinates for each cell.

    `terms` is nested once for each of the last two coordinates, by its powers. Each of its arrays
    has an axis for the powers of any other coordinate, and a last one for the cell. A CPU gathers
    fastest from many arrays at one index.
    """

    terms: PyTree

    @staticmethod
    def of(coefficients: Array) -> "Polynomials":
        """From an array with an axis for the cell, and then one for each coordinate's powers."""
        written_out = min(coefficients.ndim - 1, 2)
        outer = range(1, coefficients.ndim - written_out)
        array = coefficients.transpose(*range(outer.stop, coefficients.ndim), *outer, 0)
        return Polynomials(list(array) if written_out == 1 else list(map(list, array)))

    def __call__(self, place: Place) -> Array:
        """Horner's rule in each coordinate."""
        cell, coordinates = materialize(place)
        num_outer = jax.tree.leaves(self.terms)[0].ndim - 1

        def horner(terms: Sequence[Array], s: Array) -> Array:
            s = s.reshape((1,) * (terms[0].ndim - s.ndim) + s.shape)
            return functools.reduce(lambda value, term: value * s + term, reversed(terms))

        def evaluate(terms: PyTree, rest: tuple[Array, ...]) -> Array:
            if not rest:
                return terms.at[..., cell].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
            return horner([evaluate(term, rest[1:]) for term in terms], rest[0])

        value = materialize(evaluate(self.terms, coordinates[num_outer:]))
        for s in coordinates[:num_outer]:
            value = horner(list(value), s)
        return value


class Table(Struct):
    """The polynomials of a family, and the axes that their cells lie along.

    Attributes:
        origins: for each cell of the parameters, what y is measured from.
        offsets: y less that, in the parameters and z.
        anchors: the same at one quantile, where the density is high.
        heights: the normalised log-density of y there. It varies slowly even where the
            normalising constant does not.
    """

    axes: tuple[Axis, ...]
    z_axis: Axis
    origins: Array
    offsets: Polynomials
    anchors: Polynomials
    heights: Polynomials

    def place(self, parameters: Sequence[Array]) -> Place:
        """Finds parameters of one shape."""
        cell, coordinates = jnp.zeros(parameters[0].shape, jnp.int32), []
        for axis, value in zip(self.axes, parameters, strict=True):
            own, coordinate = axis.find(value)
            cell = cell * axis.num_cells + own
            coordinates.append(coordinate)
        return Place(cell, tuple(coordinates))

    def offset(self, place: Place, z: Array) -> Array:
        """y at z, less that of the cell's origin."""
        cell, coordinate = self.z_axis.find(jnp.clip(z, -Z_END, Z_END))
        cell += place.cell * self.z_axis.num_cells
        return self.offsets(Place(cell, (*place.coordinates, coordinate)))


def logit(p: Array, is_upper: Array) -> Array:
    """z for the point with probability `p` below it, or above it where `is_upper`."""
    return jnp.log(p / (1 - p)) * jnp.where(is_upper, -1, 1).astype(p.dtype)
