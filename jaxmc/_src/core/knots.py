"""Where a law on the line has its mass and its jumps, which is what a quadrature must be told."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.base.floats import saturated, search_limit
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import expand, holds_floats

STRIDES = 8  # in a panel of integers
# The tail probabilities of a law's knots, so close that a dozen nodes resolve what lies between.
LEVELS = np.array([0.5, 0.3, 0.12, 0.03, 5e-3, 5e-4, 3e-5, 1e-6, 1e-8, 1e-11, 1e-15, 1e-20, 1e-25])
# Multiples of the knots' range, at which the line is looked at beyond them.
_BEYOND = np.array([1 / 64, 1 / 8, 1, 8, 64, 512, 4e3, 3e4, 1e6, 1e8, 1e11, 1e15])


class Knots(NamedTuple):
    """Points that cut the line into pieces on which a log-density is smooth and easily resolved.

    Each array has the batch as its last axes. They need not be sorted or distinct.

    Attributes:
        points: along a first axis, in the type of the draws. They need no derivative.
        jumps: likewise, where the density may step. They must move with the parameters.
        low: the lower end of the support, which is among the jumps.
        high: its upper end.

    Examples:
        >>> knots = jaxmc.extend.Knots.of(jnp.linspace(0, 1, 9), (0.0, 1.0))
        >>> print(knots.jumps)
        [0. 1.]
    """

    points: Array
    jumps: Array
    low: Array
    high: Array

    @staticmethod
    def of(
        points: Array, support: tuple[ArrayLike, ArrayLike] | None, jumps: Array | None = None
    ) -> "Knots":
        """From points, the ends of the support if they are known, and any jumps inside it."""

        def like_points(x: ArrayLike) -> Array:
            return (
                jnp.asarray(x, points.dtype) if holds_floats(points) else saturated(x, points.dtype)
            )

        low, high = (
            jnp.broadcast_to(like_points(end), points.shape[1:])
            for end in support or (-jnp.inf, jnp.inf)
        )
        inner = [] if jumps is None else [like_points(jumps)]
        return Knots(
            lax.stop_gradient(points), jnp.concatenate([low[None], high[None], *inner]), low, high
        )

    @staticmethod
    def of_all(stacks: Sequence["Knots"]) -> "Knots":
        """Those of a mixture, from its components' in stacks along a first axis."""

        def merged(*parts: Array) -> Array:
            return jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in parts])

        points, jumps, lows, highs = zip(*stacks, strict=True)
        low, high = jnp.concatenate(lows).min(0), jnp.concatenate(highs).max(0)
        return Knots(merged(*points), merged(*jumps), low, high)

    def broadcast_to(self, shape: Shape) -> "Knots":
        """The same knots for a larger batch."""

        def rows(x: Array) -> Array:
            aligned = x.reshape(len(x), *[1] * (len(shape) + 1 - x.ndim), *x.shape[1:])
            return jnp.broadcast_to(aligned, (len(x), *shape))

        ends = (jnp.broadcast_to(end, shape) for end in (self.low, self.high))
        return Knots(rows(self.points), rows(self.jumps), *ends)

    def joined(self, other: "Knots") -> "Knots":
        """These with another law's. The support is still this law's."""
        kind = self.points.dtype
        return self._replace(
            points=jnp.concatenate([self.points, other.points.astype(kind)]),
            jumps=jnp.concatenate([self.jumps, other.jumps.astype(kind)]),
        )

    def edges(self) -> Array:
        """The finite knots in order, with more beyond them."""
        return self._real_edges() if holds_floats(self.points) else self._whole_edges()

    def _real_edges(self) -> Array:
        limit, x = search_limit(self.points.dtype), jnp.concatenate([self.points, self.jumps])
        is_finite = jnp.abs(x) < limit
        first = jnp.where(is_finite, x, limit).min(0, keepdims=True)
        x = jnp.where(is_finite, x, first)
        last = x.max(0, keepdims=True)
        reach = (last - first) * expand(jnp.asarray(_BEYOND, x.dtype), x)
        beyond = jnp.clip(jnp.concatenate([first - reach, last + reach]), -limit, limit)
        return jnp.sort(jnp.concatenate([x, beyond]), axis=0)

    def _whole_edges(self) -> Array:
        """Multiples of `STRIDES`, which are as close as can be about every jump."""
        kind = self.points.dtype
        limit = jnp.iinfo(kind).max - 4 * STRIDES
        jumps = jnp.where(jnp.abs(self.jumps) < limit, self.jumps, self.points[:1])
        x = jnp.concatenate([self.points, jumps - STRIDES, jumps, jumps + STRIDES])
        first, last = x.min(0, keepdims=True), x.max(0, keepdims=True)
        # A mass function may be steep just inside an end, and fall slowly far from it.
        octaves = expand(jnp.asarray(STRIDES * 2 ** np.arange(1, 24), kind), x)
        room = jnp.minimum(octaves, last // 2 - first // 2)
        outside = jnp.minimum(octaves[:8], limit - jnp.maximum(last, -first))
        x = jnp.concatenate([x, first + room, last - room[:8], first - outside, last + outside])
        return jnp.sort(x // STRIDES * STRIDES, axis=0)
