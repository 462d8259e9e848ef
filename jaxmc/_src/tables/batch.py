"""A batch of samplers of one type, each of which makes its own element of a draw."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import describe
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored, WithDensities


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

    def _at(self, fn: Callable[..., Any], *xs: PyTree, event: PyTree = None) -> Any:
        """`fn(member, *xs)` at points whose leading axes broadcast with the batch."""
        event = jax.tree.map(lambda _: jnp.zeros(()), xs[0]) if event is None else event
        leading = [
            leaf.shape[: leaf.ndim - one.ndim]
            for x in xs
            for leaf, one in zip(jax.tree.leaves(x), jax.tree.leaves(event), strict=True)
        ]
        shape = jnp.broadcast_shapes(self.batch_shape, *leading)
        rank = len(shape) - len(self.batch_shape)
        if shape[rank:] != self.batch_shape:  # an axis of length one meets a longer one
            return broadcast_to(self, shape[rank:])._at(fn, *xs, event=event)

        def flatten(leaf: Array, one: jax.ShapeDtypeStruct) -> Array:
            flat = *shape[:rank], math.prod(self.batch_shape), *one.shape
            return jnp.broadcast_to(leaf, shape + one.shape).reshape(flat)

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
    def log_normalizer(self) -> Array:
        """That of each member."""
        return self._unflatten(self._map(lambda member: member.log_normalizer))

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

    def valid_elements(self) -> Array:
        return self._unflatten(self._map(lambda member: member.validate().is_ok))

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Batch":
        leaves, structure = jax.tree.flatten(self.members)
        mapped = [fn(self._unflatten(x), x.ndim - 1) for x in leaves]
        shape = mapped[0].shape[: mapped[0].ndim - (leaves[0].ndim - 1)]
        flat = [x.reshape(math.prod(shape), *x.shape[len(shape) :]) for x in mapped]
        return Batch(jax.tree.unflatten(structure, flat), shape)

    def _restated(self) -> "Batch":
        def restate(member: Sampler) -> Sampler:
            return member._restated()

        def types(member: Sampler) -> list[np.dtype]:
            return [leaf.dtype for leaf in jax.tree.leaves(member)]

        # This raises if `vmap` has stacked the members once more.
        is_cast = types(jax.eval_shape(restate, self._one)) != types(self._one)
        return self._replace(members=self._map(restate)) if is_cast else self

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        drawn, _, info = self.combine(stream, shape, WithDensities())
        return drawn._replace(exact=drawn.x), info

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        x, score, info = estimator.across(self.members, stream, shape)
        x = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, len(shape)), x)
        return self._unflatten(x, len(shape)), score.sum(0), total(info)

    def log_density(self, x: PyTree) -> Array:
        return self._at(lambda member, x: member.log_density(x), x, event=self._one.event)

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self._at(lambda own, x: own.unnormalized_log_density(x), x, event=self._one.event)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._at(lambda member, x: member.log_tails(x), x)

    def compute_entropy(self) -> Array:
        return self._unflatten(self._map(lambda member: member.compute_entropy()))

    def find_knots(self) -> Knots:
        knots = self._map(lambda member: member.find_knots())
        return jax.tree.map(lambda x: self._unflatten(x.T, x.ndim - 1), knots)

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


S = TypeVar("S", bound=Sampler)


def broadcast_to(sampler: S, shape: Shape) -> S:
    """The sampler with a larger batch, in which the repeats of an element draw independently."""
    if sampler.batch_shape == shape:
        return sampler

    def repeated(x: Array, rank: int) -> Array:
        return jnp.broadcast_to(x, shape + x.shape[x.ndim - rank :])

    try:
        return cast(S, sampler.map_parameters(repeated))
    except MissingMemberError:
        if sampler.batch_shape:
            raise
    size = math.prod(shape)
    members = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *jnp.shape(x))), sampler)
    return cast(S, Batch(members, shape))
