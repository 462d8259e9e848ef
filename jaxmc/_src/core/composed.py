"""What samplers made of other samplers share."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import take
from jaxmc._src.core.gradients import refusals_of
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.points import Points, Tails
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, MissingMemberError, Sampler, draw_at, draw_from
from jaxmc._src.tracing.derivatives import refuse_gradient

Scored = tuple[PyTree, Array, Info]


class Runner:
    """How to draw from the parts of a composed sampler.

    With `pathwise` None, draws are plain and their scores zero. Otherwise they are as in
    `draw_scored`. With `points`, they are made from those and not from the stream.
    """

    def __init__(self, pathwise: bool | None = None, points: Points | None = None) -> None:
        self.pathwise, self.points = pathwise, points

    def __call__(self, sampler: Sampler, stream: Stream, shape: Shape) -> Scored:
        if self.pathwise is not None:
            options = {"pathwise": self.pathwise, "normalized": True}
            return draw_scored(sampler, stream, shape, points=self.points, **options)
        if self.points is not None and isinstance(sampler, Composed):
            x, score, info = sampler.combine(stream, shape, self)
            return x, score, info._after(sampler.validate())
        x, info = draw_at(sampler, stream, shape, self.points)
        return x, jnp.zeros(shape, sampler.float_type), info

    def before_a_jump(self, may_jump: bool) -> "Runner":
        """The runner for draws that pass through a function which may be discontinuous."""
        return Runner(False, self.points) if may_jump and self.pathwise else self

    def tails(self, stream: Stream, shape: Shape, event_shape: Shape, dtype: DTypeLike) -> Tails:
        """Uniforms for a sampler's own use, as `Bits.tail` gives them."""
        if self.points is None:
            return stream.draw(shape + event_shape).tail(dtype)
        return self.points.take(shape, event_shape, dtype)

    def each(
        self, make: Callable[[Any], Sampler], inputs: PyTree, stream: Stream, width: int
    ) -> Scored:
        """One draw from `make(input)` for each input along the leading axis."""
        size, points = jax.tree.leaves(inputs)[0].shape[0], self.points
        first = points.num_taken if points else 0  # every lane takes the same columns

        def draw(lane: tuple[PyTree, Stream, Tails | None]) -> Scored:
            given, bits, tails = lane
            own = None if points is None else Points(tails, first)
            drawn = Runner(self.pathwise, own)(make(given), bits, ())
            if points is not None and own is not None:
                points.num_taken = own.num_taken
            return drawn

        lanes = (inputs, stream.lanes(size), points and points.tails)
        x, score, info = map_in_chunks(draw, lanes, width)
        return x, score, total(info)

    def across(self, members: Sampler, stream: Stream, shape: Shape) -> Scored:
        """Independent draws from each of some stacked samplers, along a new leading axis."""
        count, tails = len(jax.tree.leaves(members)[0]), None
        if self.points is not None:
            one = take(members, 0)
            taken = self.points.take(shape, (count, num_uniforms(one)), one.float_type)
            tails = jax.tree.map(lambda part: jnp.moveaxis(part, -2, 0), taken)

        def draw(member: Sampler, lane: Stream, tails: Tails | None) -> Scored:
            return Runner(self.pathwise, Points(tails) if tails else None)(member, lane, shape)

        return jax.vmap(draw)(members, stream.lanes(count), tails)


def num_uniforms(sampler: Sampler) -> int:
    """How many uniforms the sampler maps to one draw. It raises if there is no fixed number."""
    counter = Points()
    jax.eval_shape(lambda own: Runner(None, counter)(own, Stream.fixed(), (1,)), sampler)
    return counter.num_taken


class Wrapper(Sampler):
    """A sampler whose draws lie in the range of another, `base`, and have their shape and type.

    It inherits the base's failures and support, and the gradients that the base declares. Its
    score refuses whatever the base's does, such as a parameter that moves the support.

    Examples:
        >>> class Larger(jaxmc.extend.Wrapper):
        ...     def draw(self, stream, shape):
        ...         pair, info = jaxmc.extend.draw_from(self.base, stream, (2, *shape))
        ...         return pair.max(0), info
        >>> print(f"{Larger(jaxmc.Uniform()).sample(key, 100_000).mean():.2f}")
        0.67
    """

    base: Sampler

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        return self.base.support

    @property
    def event(self) -> PyTree:
        return self.base.event

    @property
    def float_type(self) -> np.dtype:
        return self.base.float_type

    @property
    def gradients(self) -> Gradients:
        return self.base.gradients._replace(is_normalized=False)

    def validate(self) -> Outcome:
        return self.base.validate()

    def score(self, x: PyTree) -> Array:
        return super().score(x) + refusals_of(self.base.score(x))


class Composed(Sampler):
    """A sampler whose gradient is taken part by part: pathwise in one, by the score in another.

    Its draws refuse a gradient only in the parts that have none.
    """

    _refuses_by_parts = True

    def combine(self, stream: Stream, shape: Shape, run: Runner) -> Scored:
        """Draws, their scores and their report, from `run(part, stream, shape)` of each part."""
        raise NotImplementedError

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, _, info = self.combine(stream, shape, Runner())
        return x, info


def draw_scored(
    sampler: Sampler,
    stream: Stream,
    shape: Shape,
    *,
    pathwise: bool,
    normalized: bool,
    points: Points | None = None,
) -> Scored:
    """Draws, and scores whose gradient makes up for what the draws' own gradient lacks.

    The gradient of E f is E[grad f] + Cov(f, grad score). With `normalized`, grad score has mean
    zero. Without `pathwise`, the draws hold still.
    """
    if isinstance(sampler, Composed):
        x, score, info = sampler.combine(stream, shape, Runner(pathwise, points))
        return x, score, info._after(sampler.validate())
    gradients, zeros = sampler.gradients, jnp.zeros(shape, sampler.float_type)
    if pathwise and gradients.pathwise and not sampler._wraps_round:
        x, info = draw_at(sampler, stream, shape, points)
        return x, zeros, info
    fixed = lax.stop_gradient(sampler)
    x, info = draw_at(fixed, stream, shape, points)
    message = (
        f"{type(sampler).__name__} has no density that it declares fit for a score-function "
        "gradient. Give it one, or use expectation(..., gradient='pathwise') if the draws and fn "
        "are continuous in the parameter."
    )
    if gradients.score:
        with contextlib.suppress(MissingMemberError):
            score = sampler.score(x)
            if normalized and not gradients.is_normalized:
                # The score at an independent draw has the same mean: the normaliser's gradient.
                score -= sampler.score(draw_from(fixed, stream.branch("independent"), shape)[0])
            return x, score, info
    return x, refuse_gradient(zeros, sampler, message), info
