"""Outcomes that are impossible only because a parameter is on the edge of its range."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import take
from jaxmc._src.core.random import Stream


class Edges(NamedTuple):
    """The ways in which a law could leave an edge, as two arrays of one shape.

    A law that has the property `_edges` also has `_nudged(x, stream, shape)`. That moves each of
    its draws off an edge by one way, and returns them with the second result of `pick`.

    Attributes:
        is_closed: whether the way has no probability now.
        chances: where it is closed, numbers with the gradient of that probability.
    """

    is_closed: Array
    chances: Array

    def pick(self, stream: Stream, shape: Shape) -> tuple[Array, Array]:
        """Flat indices of closed ways, drawn uniformly, and their chances times their number."""
        counts = jnp.cumsum(self.is_closed.ravel(), dtype=jnp.int32)
        u = stream.branch("way").draw(shape).uniform(self.chances.dtype)
        rank = jnp.minimum((u * counts[-1].astype(u.dtype)).astype(jnp.int32), counts[-1] - 1)
        way = jnp.searchsorted(counts, rank, side="right").astype(jnp.int32)
        return way, take(self.chances.ravel(), way) * counts[-1].astype(u.dtype)


def with_element(x: Array, way: Array, values: Array) -> Array:
    """Draws in which the element with each draw's flat index `way` is taken from `values`."""
    values, shape = jnp.broadcast_to(values, x.shape), x.shape[way.ndim :]
    return values if math.prod(shape) == 1 else jnp.where(is_element(way, shape), values, x)


def is_element(way: Array, shape: Shape) -> Array:
    """For each flat index, an array of this shape that is true only there."""
    flat = jnp.arange(math.prod(shape), dtype=way.dtype).reshape((1,) * way.ndim + shape)
    return flat == way.reshape(way.shape + (1,) * len(shape))
