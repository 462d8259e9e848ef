"""The envelope and squeeze of adaptive rejection sampling (Gilks and Wild 1992).

A concave log-density lies below its tangents and above its chords. The lowest tangents make an
envelope of exponential pieces, which can be sampled by inversion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.trees import take
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.search import rank

NEGLIGIBLE_DROP = 100.0  # a fall in log-density beyond which a concave one has no mass to draw


@computed_once
def _value_and_slope(target: Target, x: Array) -> tuple[Array, Array]:
    return target.fn.map(x, target.fn.with_slope)


class Tangents(NamedTuple):
    """Points with the log-density and its slope there."""

    x: Array
    h: Array
    slope: Array

    @staticmethod
    def at(target: Target, x: Array) -> "Tangents":
        """Evaluates the target at points of any shape."""
        h, slope = _value_and_slope(target, x)
        return Tangents(x, jnp.where((target.low < x) & (x < target.high), h, -jnp.inf), slope)

    @property
    def is_usable(self) -> Array:
        """Whether each point has a tangent."""
        return jnp.isfinite(self.h) & jnp.isfinite(self.slope)

    def line(self, x: Array) -> Array:
        """The height of each tangent at `x`."""
        return self.h + jnp.where(self.slope == 0, 0, self.slope * (x - self.x))

    def crossing(self, right: "Tangents") -> Array:
        """Where each tangent meets one to its right. Parallel ones meet half-way."""
        gap = right.x - self.x
        offset = (right.h - self.h - right.slope * gap) / (self.slope - right.slope)
        return self.x + jnp.where(self.slope > right.slope, jnp.clip(offset, 0, gap), gap / 2)

    def contradicts(self, other: "Tangents", slack: Array) -> Array:
        """Whether either of two points lies above the other's tangent, as concavity forbids."""
        eps = jnp.finfo(self.x.dtype).eps

        def is_above(point: Tangents, base: Tangents) -> Array:
            line = base.line(point.x)
            rounding = eps**0.5 * jnp.abs(line - base.h) + 8 * eps * jnp.abs(point.h)
            return base.is_usable & (point.h - line > slack + rounding)

        return is_above(self, other) | is_above(other, self)


class Pieces(NamedTuple):
    """The envelope's exponential pieces. Masses are relative to `exp(log_scale)`."""

    left: Array
    right: Array
    slope: Array
    mass: Array
    cumulative: Array  # shares of the total
    log_scale: Array

    def point(self, index: Array, share: Array, is_from_right: Array) -> Array:
        """The point with `share` of a piece's mass on one side of it."""
        left, right, slope = take((self.left, self.right, self.slope), index)
        rate, is_rising = jnp.abs(slope), slope > 0
        fall = rate * (right - left)
        is_from_top, change = is_from_right == is_rising, jnp.expm1(-fall)
        u = jnp.where(is_from_top, share, 1 - share)
        log_height = jnp.where(
            is_from_top | (fall < 1),
            jnp.log1p(u * change),
            jnp.log(jnp.exp(-fall) - share * change),
        )
        is_flat = fall < jnp.finfo(fall.dtype).eps
        distance = jnp.where(is_flat, u * (right - left), -log_height / rate)
        return jnp.clip(jnp.where(is_rising, right - distance, left + distance), left, right)


class Hull(NamedTuple):
    """Tangents in order, with copies of the last filling the unused capacity.

    The density is zero outside (`low`, `high`), which narrows as zeros are found. `slack` is the
    rounding error allowed in a log-density.
    """

    points: Tangents
    num_points: Array
    low: Array
    high: Array
    slack: Array

    def with_capacity(self, capacity: int) -> "Hull":
        """The same hull with room for at least `capacity` points."""
        extra = (0, max(capacity - self.points.x.size, 0))
        return self._replace(points=Tangents(*(jnp.pad(a, extra, "edge") for a in self.points)))

    def neighbours(self) -> tuple[Tangents, Tangents]:
        """Every point but the last, and the point to its right."""
        return take(self.points, slice(None, -1)), take(self.points, slice(1, None))

    def pieces(self) -> Pieces:
        """The envelope, ready to be sampled."""
        crossings, slope = Tangents.crossing(*self.neighbours()), self.points.slope
        left, right = jnp.append(self.low, crossings), jnp.append(crossings, self.high)
        top = self.points.line(jnp.where(slope > 0, right, left))
        fall = jnp.abs(slope) * (right - left)
        is_flat = ~(fall >= jnp.finfo(fall.dtype).eps)
        length = jnp.where(is_flat, right - left, -jnp.expm1(-fall) / jnp.abs(slope))
        mass = jnp.exp(top - top.max()) * length
        sums = jnp.cumsum(mass)
        return Pieces(left, right, slope, mass, sums / sums[-1], top.max())

    def bounds(self, x: Array) -> tuple[Array, Array, Array]:
        """The squeeze, the envelope and the envelope's slope at `x`."""
        size = self.points.x.size
        after = rank(self.points.x, x)
        left = take(self.points, jnp.maximum(after - 1, 0))
        right = take(self.points, jnp.minimum(after, size - 1))
        is_left = (x < left.crossing(right)) | (after == size)
        envelope = jnp.where(is_left, left.line(x), right.line(x))
        chord = left.h + (right.h - left.h) * ((x - left.x) / (right.x - left.x))
        squeeze = jnp.where(x == right.x, right.h, jnp.where(left.x < right.x, chord, -jnp.inf))
        envelope = jnp.where((x < self.low) | (x > self.high), -jnp.inf, envelope)
        return squeeze, envelope, jnp.where(is_left, left.slope, right.slope)

    def is_outside(self, x: Array, h: Array) -> Array:
        """Whether a log-density lies above the envelope or below the squeeze."""
        squeeze, envelope, _ = self.bounds(x)
        peak, eps = self.points.h.max(), jnp.finfo(x.dtype).eps
        size = jnp.where(h > -jnp.inf, eps**0.5 * jnp.abs(h - peak) + 8 * eps * jnp.abs(h), 0)
        is_above = (h > envelope + self.slack + size) & (h > peak - NEGLIGIBLE_DROP)
        return is_above | (h < squeeze - self.slack - size)

    def _narrowed(self, new: Tangents, is_wanted: Array | bool) -> tuple["Hull", Array]:
        """Cuts the range at points with no density. Also returns which of the rest are tangents."""
        is_bound = is_wanted & (new.h < self.points.h.max() - NEGLIGIBLE_DROP)
        low = jnp.where(is_bound & (new.x < self.points.x[0]), new.x, self.low).max()
        high = jnp.where(is_bound & (new.x > self.points.x[-1]), new.x, self.high).min()
        narrowed = self._replace(low=jnp.maximum(low, self.low), high=jnp.minimum(high, self.high))
        return narrowed, is_wanted & new.is_usable & ~is_bound

    def insert(self, new: Tangents, is_wanted: Array) -> "Hull":
        """Adds one tangent, if there is room."""
        points = self.points
        hull, is_added = self._narrowed(new, is_wanted)
        is_added &= self.num_points < points.x.size
        slot = jnp.arange(points.x.size, dtype=jnp.int32)
        place = jnp.minimum(jnp.sum(points.x < new.x, dtype=jnp.int32), self.num_points)
        is_new = (slot == place) | (place == self.num_points)

        def shifted(old: Array, value: Array) -> Array:
            moved = jnp.where(is_new, value, jnp.append(old[0], old[:-1]))
            return jnp.where(is_added & (slot >= place), moved, old)

        points = Tangents(*map(shifted, points, new))
        return hull._replace(points=points, num_points=self.num_points + is_added)

    def merge(self, new: Tangents) -> "Hull":
        """Adds a vector of tangents, and the room for them."""
        hull, is_added = self._narrowed(new, True)
        is_used = jnp.append(jnp.arange(self.points.x.size) < self.num_points, is_added)
        both = Tangents(*map(jnp.append, self.points, new))
        num_points = is_used.sum(dtype=jnp.int32)
        order = jnp.argsort(jnp.where(is_used, both.x, jnp.inf))
        order = order[jnp.minimum(jnp.arange(order.size), num_points - 1)]
        return hull._replace(points=take(both, order), num_points=num_points)
