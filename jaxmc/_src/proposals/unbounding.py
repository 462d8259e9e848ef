"""A change of variables that takes a box to all of space, and keeps precision near one point.

A coordinate with two ends becomes its logit, one with a single end the logarithm of its distance
from that end, and a free one stays as it is. Each is measured from an origin inside the box, so
that a narrow mode in a wide box loses no digits. Points are the columns of a matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.floats import inner_ends, search_limit
from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.target import Target
from jaxmc._src.proposals.powers import Powers
from jaxmc._src.samplers.rejection.proposing import LearnedProposal


def log_slope(x: Array, low: Array, high: Array) -> Array:
    """The log of the derivative of each unbounded coordinate, which is 0 for a free one."""
    is_free = jnp.isinf(low) & jnp.isinf(high)
    below, above = (
        jnp.where(jnp.isinf(end), 0, jnp.log(jnp.abs(x - jnp.where(jnp.isinf(end), x - 1, end))))
        for end in (low, high)
    )
    is_bounded = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(is_free, 0, jnp.log(jnp.where(is_bounded, high - low, 1)) - below - above)


@storable
class Unbounding(NamedTuple):
    """The map x -> y, in which y is 0 at `origin` and counts in `units`. All are columns.

    Without `ends` every coordinate is free, and no logarithm is taken. Any `powers` come last.
    """

    origin: Array
    units: Array
    ends: tuple[Array, Array] | None
    powers: Powers | None = None

    @staticmethod
    def about(start: Array, low: Array, high: Array) -> "Unbounding":
        """Measured from zero, as floats are, or from `start` if zero is outside the box."""
        origin = jnp.where((low < 0) & (high > 0), 0, start)
        return Unbounding(origin, jnp.ones_like(origin), (low, high))

    @property
    def is_free(self) -> Array:
        """Which coordinates have no end."""
        if self.ends is None:
            return jnp.ones(self.origin.shape, bool)
        return jnp.isinf(self.ends[0]) & jnp.isinf(self.ends[1])

    def forward(self, x: Array) -> tuple[Array, Array]:
        """y, and the log-determinant of dy/dx."""
        if self.powers is not None:
            t, log_jacobian = self._replace(powers=None).forward(x)
            y, log_slopes = self.powers.forward(t)
            return y, log_jacobian + log_slopes.sum(0)
        offset, log_units = x - self.origin, jnp.log(self.units).sum()
        if self.ends is None:
            return offset / self.units, -log_units
        low, high = self.ends

        def log_growth(end: Array) -> Array:
            """Of the distance to an end, from the origin to x."""
            room = self.origin - jnp.where(jnp.isinf(end), self.origin - 1, end)
            is_near = jnp.abs(offset) < jnp.abs(room) / 2
            far = jnp.log(jnp.where(is_near | jnp.isinf(end), 1, (x - end) / room))
            near = jnp.log1p(jnp.where(is_near, offset / room, 0))
            return jnp.where(jnp.isinf(end), 0, near + far)

        t = jnp.where(self.is_free, offset, log_growth(low) - log_growth(high))
        return t / self.units, log_slope(x, low, high).sum(0) - log_units

    def inverse(self, y: Array) -> Array:
        """x, which is finite and strictly inside the box however far out y is."""
        y = y if self.powers is None else self.powers.inverse(y)
        t, limit = y * self.units, search_limit(y.dtype)
        if self.ends is None:
            return jnp.clip(self.origin + t, -limit, limit)
        low, high = self.ends
        below, above = self.origin - low, high - self.origin
        clipped = jnp.clip(t, -jnp.log(limit), jnp.log(limit))
        growth = jnp.exp(clipped)
        scale = 1 / (1 / below + growth / above)
        offset = jnp.where(jnp.isinf(below) & jnp.isinf(above), t, jnp.expm1(clipped) * scale)
        x = jnp.where(offset < -below / 2, low + growth * (1 + below / above) * scale, 0)
        x = jnp.where(offset > above / 2, high - (1 + above / below) * scale, x)
        x = jnp.where((offset < -below / 2) | (offset > above / 2), x, self.origin + offset)
        return jnp.clip(x, *inner_ends(low, high, limit))


class Unbounded(NamedTuple):
    """A target as a density of unbounded coordinates y, the Jacobian included."""

    target: Target
    unbounding: Unbounding

    @staticmethod
    def of(target: Target, start: Array) -> "Unbounded":
        """The target in the coordinates of `Unbounding.about` a flat vector."""
        low, high = (end[:, None] for end in target.ends)
        unbounding = Unbounding.about(start[:, None], low, high)
        return Unbounded(
            target, unbounding if target.has_support else unbounding._replace(ends=None)
        )

    def with_powers(self, powers: Powers) -> "Unbounded":
        """In coordinates for a fit, where the density is no longer climbed."""
        return self._replace(unbounding=self.unbounding._replace(powers=powers))

    def points(self, y: Array) -> PyTree:
        """The target's points for these columns."""
        return self.target.layout.unravel(self.unbounding.inverse(y).T)

    def log_slope(self, x: PyTree) -> Array:
        """The log-determinant of dy/dx at a batch of the target's points."""
        return self.unbounding.forward(self.target.layout.ravel(x).T)[1]

    def value_and_grad(self, y: Array) -> tuple[Array, Array]:
        """The log-density at one vector, and its gradient, by reverse mode."""
        ends = self.unbounding.ends
        x = self.unbounding.inverse(y[:, None])[:, 0]
        value, gradient = self.target.value_and_grad(x)
        if ends is None:
            return value, gradient
        low, high = ends[0][:, 0], ends[1][:, 0]
        log_slopes = log_slope(x, low, high)
        jacobian_gradient = 1 / (x - low) - 1 / (high - x)
        first, last = inner_ends(low, high)
        is_clipped = jnp.any((x <= first) | (x >= last))  # beyond, y moves and x does not
        value = jnp.where(is_clipped, -jnp.inf, value - log_slopes.sum())
        return value, (gradient + jacobian_gradient) * jnp.exp(-log_slopes)


class UnboundedProposal(LearnedProposal):
    """A proposal that is fitted in unbounded coordinates, and draws the target's own points."""

    unbounding: Unbounding

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of the target's support."""
        endless = jnp.full_like(self.unbounding.origin, jnp.inf)
        low, high = self.unbounding.ends or (-endless, endless)
        return self.layout.unravel(low[:, 0]), self.layout.unravel(high[:, 0])

    def columns(self, x: PyTree) -> tuple[Array, Array]:
        """Points in unbounded coordinates, as columns, and the log-Jacobians of that."""
        return self.unbounding.forward(self.layout.ravel(x).reshape(-1, self.layout.size).T)

    def points(self, y: Array, shape: Shape) -> PyTree:
        """The inverse of `columns`, as draws with the given leading axes."""
        x = self.unbounding.inverse(y).T.reshape(*shape, self.layout.size)
        return self.layout.unravel(self._without_gradient(x))


def is_far_out(squares: Array, size: int) -> Array:
    """Whether squared distances exceed ten deviations in the plane, or as much in more."""
    return ~(squares < 100 + 4 * size)
