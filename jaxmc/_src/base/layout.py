"""Points that are pytrees, viewed as flat vectors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import describe, float_type_of, leading_shape, size_of


@storable
class Layout(NamedTuple):
    """The structure, shapes and types of one point. It is hashable, so it can be static."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @staticmethod
    def of(point: PyTree) -> "Layout":
        """The layout of a point."""
        leaves, structure = jax.tree.flatten(describe(point))
        return Layout(structure, tuple(leaves))

    @property
    def point(self) -> PyTree:
        """The shapes and types, as a pytree."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return size_of(self.leaves)

    @property
    def is_continuous(self) -> bool:
        """Whether every coordinate is a float."""
        return all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in self.leaves)

    def ravel(self, x: PyTree) -> Array:
        """Points with any leading axes, as vectors on the last axis."""
        shape, dtype = leading_shape(x, self.point), float_type_of(self.leaves)
        pairs = zip(jax.tree.leaves(x), self.leaves, strict=True)
        parts = [jnp.reshape(a, (*shape, math.prod(one.shape))).astype(dtype) for a, one in pairs]
        return jnp.concatenate(parts, axis=-1)

    def unravel(self, vectors: Array) -> PyTree:
        """The inverse of `ravel`."""
        parts, start = [], 0
        for leaf in self.leaves:
            stop = start + math.prod(leaf.shape)
            part = vectors[..., start:stop].reshape(vectors.shape[:-1] + leaf.shape)
            parts.append(part.astype(leaf.dtype))
            start = stop
        return jax.tree.unflatten(self.structure, parts)
