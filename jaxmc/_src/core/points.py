"""Uniforms chosen beforehand, for the samplers that map a fixed number of them to a draw."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.base.struct import Shape

# Uniforms, each as its distance from the nearer end of (0, 1), and whether that end is 1.
Tails = tuple[Array, Array]


class Points:
    """Rows of tail probabilities and their sides. Each part of a sampler takes the next columns.

    Without any, it hands out medians, and so counts the columns that a sampler needs.

    Examples:
        >>> points = jaxmc.extend.Points()
        >>> print(jaxmc.Normal(jnp.arange(2.0)).from_points(points, ()), points.num_taken)
        [0. 1.] 2
    """

    def __init__(self, tails: Tails | None = None, num_taken: int = 0) -> None:
        self.tails, self.num_taken = tails, num_taken

    def take(self, shape: Shape, event_shape: Shape, dtype: DTypeLike) -> Tails:
        """A uniform for every element of `shape + event_shape`, as `Bits.tail` gives it."""
        first, full = self.num_taken, shape + event_shape
        self.num_taken += math.prod(event_shape)
        if self.tails is None:
            return jnp.full(full, 0.5, dtype), jnp.zeros(full, bool)
        p, is_upper = (part[..., first : self.num_taken].reshape(full) for part in self.tails)
        return p.astype(dtype), is_upper
