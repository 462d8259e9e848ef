"""A batch of samplers of one type, each of which makes its own element of a draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import describe
from jaxmc._src.core.info import total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored


class Batch(Composed):
    """Draws have shape `shape + batch_shape + event_shape`.

    `members` is one sampler whose leaves have a leading axis for the flattened batch.
    """

    members: Sampler
    batch_shape: Shape = static()

    @property
    def _one(self) -> Sampler:
        """The shapes and types of one member."""
        return describe(self.members, without=1)

    def _map(self, fn: Callable[..., Any], *args: Any, axis: int = 0) -> Any:
        """`fn(member, *args)` for every member, along `axis` of the arguments and results."""
        return jax.vmap(lambda member, rest: fn(member, *rest), (0, axis), axis)(self.members, args)

    def _unflatten(self, tree: PyTree, axis: int = 0) -> PyTree:
        return jax.tree.map(
            lambda x: x.reshape(x.shape[:axis] + self.batch_shape + x.shape[axis + 1 :]), tree
        )

    def _at(self, fn: Callable[..., Array], *xs: PyTree, event: PyTree = None) -> Array:
        """`fn(member, *xs)` at points whose leading axes broadcast with the batch."""
        event = jax.tree.map(lambda _: jnp.zeros(()), xs[0]) if event is None else event
        leading = [
            leaf.shape[: leaf.ndim - one.ndim]
            for x in xs
            for leaf, one in zip(jax.tree.leaves(x), jax.tree.leaves(event), strict=True)
        ]
        shape = jnp.broadcast_shapes(self.batch_shape, *leading)
        rank = len(shape) - len(self.batch_shape)
        if shape[rank:] != self.batch_shape:
            raise ValueError(f"x must end in the batch's shape {self.batch_shape}, not {shape}.")

        def flatten(leaf: Array, one: jax.ShapeDtypeStruct) -> Array:
            return jnp.broadcast_to(leaf, shape + one.shape).reshape(*shape[:rank], -1, *one.shape)

        flat = [jax.tree.map(flatten, x, event) for x in xs]
        return self._unflatten(self._map(fn, *flat, axis=rank), rank)

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of each member's support."""
        return self._unflatten(self._map(lambda member: member.support))

    @property
    def is_on_simplex(self) -> bool:
        return self._one.is_on_simplex

    @property
    def weights(self) -> Array:
        """Those of each mixture."""
        return self._unflatten(self._map(lambda member: member.weights))

    @property
    def event(self) -> PyTree:
        return jax.tree.map(
            lambda one: jax.ShapeDtypeStruct(self.batch_shape + one.shape, one.dtype),
            self._one.event,
        )

    @property
    def float_type(self) -> np.dtype:
        return self._one.float_type

    @property
    def gradients(self) -> Gradients:
        return self._one.gradients

    def validate(self) -> Outcome:
        return self._map(lambda member: member.validate()).first()

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        x, score, info = estimator.across(self.members, stream, shape)
        x = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, len(shape)), x)
        return self._unflatten(x, len(shape)), score.sum(0), total(info)

    def log_density(self, x: PyTree) -> Array:
        return self._at(lambda member, x: member.log_density(x), x, event=self._one.event)

    def score(self, x: PyTree) -> Array:
        scores = self._at(lambda member, x: member.score(x), x, event=self._one.event)
        return scores.sum(tuple(range(-len(self.batch_shape), 0)))

    def tail(self, x: Array, is_upper: bool) -> Array:
        return self._at(lambda member, x: member.tail(x, is_upper), x)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        return self._at(lambda member, *tails: member.quantile(*tails), p, is_upper)

    def moments(self) -> tuple[PyTree, PyTree]:
        return self._unflatten(self._map(lambda member: member.moments()))

    def __repr__(self) -> str:
        return f"{type(self.members).__name__}(batch_shape={self.batch_shape})"
