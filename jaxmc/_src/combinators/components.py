"""Many samplers, of which each draw uses one.

Samplers of one type are stacked, so that time grows with the number of types, not of samplers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Struct
from jaxmc._src.base.trees import describe, indices, select, size_of, take
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.distributions.base import Distribution
from jaxmc._src.gradients.estimators import Estimator, Scored
from jaxmc._src.tracing.capture import functions_in

T = TypeVar("T")

CHEAP_TO_COPY = 64  # numbers in a sampler: copying it for a draw costs about as much as the draw


class Group(Struct):
    """Samplers of one type, stacked along a leading axis, and their numbers among all."""

    stack: Sampler
    numbers: Array

    @property
    def example(self) -> Sampler:
        """The shapes and types of one member."""
        return describe(self.stack, without=1)

    @property
    def shares_exact_draws(self) -> bool:
        """Whether one member can read another's `Unrounded.exact`: they have the same functions."""
        return not jax.tree.leaves(functions_in(self.stack))

    def fold(self, step: Callable[[T, Sampler, Array], T], start: T) -> T:
        """Folds `step(total, sampler, number)` over the members, one at a time."""
        body = jax.checkpoint(lambda value, item: (step(value, *item), None))
        return control.scan(body, start, (self.stack, self.numbers))[0]

    def draw(self, stream: Stream, member: Array, estimator: Estimator) -> Scored:
        """One draw from each listed member. An entry equal to the group's size gets any value."""
        size, num_members = member.size, self.numbers.size
        if num_members == 1 or size == 0:
            return estimator(take(self.stack, 0), stream, (size,))
        is_cheap = isinstance(self.stack, Distribution) or size_of(self.example) <= CHEAP_TO_COPY
        if is_cheap or estimator.points is not None:
            member = jnp.minimum(member, num_members - 1)
            return estimator.each(
                functools.partial(take, self.stack), member, stream, size_of(self.example)
            )

        # Tables are too large to copy for every draw. Make twice the draws, in batches that each
        # come from one member, and hand them out in order.
        batch = -(-size // num_members)
        counts = jnp.zeros(num_members + 1, jnp.int32).at[member].add(1)
        num_batches = -(-counts // batch)
        ends = jnp.cumsum(num_batches)
        owners = jnp.searchsorted(
            ends[: num_members - 1], indices((2 * num_members,)), side="right"
        )
        draw_batches = jax.vmap(
            lambda owner, lane: estimator(take(self.stack, owner), lane, (batch,))
        )
        x, score, info = draw_batches(owners, stream.lanes(2 * num_members))
        # A draw's place is its rank by member, moved on by the unused ends of earlier batches.
        order = jnp.argsort(member)
        place = jnp.zeros(size, jnp.int32).at[order].set(indices((size,)))
        place += ((ends - num_batches) * batch - (jnp.cumsum(counts) - counts))[member].astype("i4")
        place = jnp.where(member < num_members, place, 0)
        x, score = jax.tree.map(lambda a: a[place // batch, place % batch], (x, score))
        return x, score, total(info)


class Components(Struct):
    """Samplers numbered from zero, whose draws have one structure and shape."""

    groups: tuple[Group, ...]

    @staticmethod
    def of(samplers: Sequence[Sampler]) -> "Components":
        """Groups a sequence of samplers by type."""
        kinds: dict[Any, list[int]] = {}
        for number, sampler in enumerate(samplers):
            leaves, structure = jax.tree.flatten(sampler)
            signature = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            kinds.setdefault((structure, signature), []).append(number)
        shapes = [jax.tree.map(lambda x: x.shape, samplers[n[0]].event) for n in kinds.values()]
        if different := [shape for shape in shapes if shape != shapes[0]]:
            raise ValueError(
                f"components must all make draws of one shape, not {shapes[0]} and {different[0]}."
            )

        def group(numbers: list[int]) -> Group:
            stack = jax.tree.map(_stack, *(samplers[n] for n in numbers))
            return Group(stack, jnp.asarray(np.array(numbers, np.int32)))

        return Components(tuple(map(group, kinds.values())))

    @property
    def size(self) -> int:
        """How many samplers there are."""
        return sum(group.numbers.size for group in self.groups)

    @property
    def event(self) -> PyTree:
        """The shapes of one draw, in types that hold any component's."""

        def widest(*leaves: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                leaves[0].shape, jnp.result_type(*(x.dtype for x in leaves))
            )

        return jax.tree.map(widest, *(describe(group.example.event) for group in self.groups))

    @property
    def outcome(self) -> Outcome:
        """The first failed build."""
        return Outcome.then(
            *(each.first() for each in self.map(lambda sampler: sampler.validate()))
        )

    def map(self, fn: Callable[[Sampler], Any]) -> list[Any]:
        """`fn` of every sampler, stacked by group."""
        return [jax.vmap(lambda s, _: fn(s))(group.stack, group.numbers) for group in self.groups]

    def fold(self, step: Callable[[Array, Sampler, Array], Array], start: Array) -> Array:
        """Folds `step(total, sampler, number)` over the samplers, one at a time."""
        return functools.reduce(lambda value, group: group.fold(step, value), self.groups, start)

    def draw_by_group(
        self, stream: Stream, numbers: Array, estimator: Estimator
    ) -> tuple[list[tuple[Array, PyTree, Array]], Info]:
        """For each group, which of the numbers are its members', and draws and scores for those."""
        drawn, infos = [], []
        for kind, group in enumerate(self.groups):
            size = group.numbers.size
            members = jnp.full(self.size, size, jnp.int32).at[group.numbers].set(indices((size,)))
            member = take(members, numbers)
            x, score, info = group.draw(stream.branch(kind), member, estimator)
            drawn.append((member < size, x, score))
            infos.append(info)
        return drawn, total(*infos)

    def merged(self, by_group: list[tuple[Array, PyTree]]) -> PyTree:
        """Each draw from the group that it belongs to."""
        cast = functools.partial(jax.tree.map, lambda one, a: a.astype(one.dtype), self.event)
        return _merged([(is_own, cast(x)) for is_own, x in by_group])

    def draw(self, stream: Stream, numbers: Array, estimator: Estimator) -> Scored:
        """One draw from each of the numbered samplers."""
        drawn, info = self.draw_by_group(stream, numbers, estimator)
        x = self.merged([(is_own, x) for is_own, x, _ in drawn])
        return x, _merged([(is_own, score) for is_own, _, score in drawn]), info


def _merged(by_group: list[tuple[Array, PyTree]]) -> PyTree:
    _, merged = by_group[0]
    for is_own, values in by_group[1:]:
        merged = select(is_own, values, merged)
    return merged


_stack_traced = compiled()(jnp.stack)


def _stack(*leaves: Any) -> Array:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return _stack_traced(leaves)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.stack(leaves))  # no compilation, however many there are
