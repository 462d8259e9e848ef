"""What samplers made of other samplers share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler

Scored = tuple[PyTree, Array, Info]


class Runner:
    """How to draw from the parts of a composed sampler.

    With `pathwise` None, draws are plain and their scores zero. Otherwise they are as in
    `Sampler._draw_scored`.
    """

    def __init__(self, pathwise: bool | None = None) -> None:
        self.pathwise = pathwise

    def __call__(self, sampler: Sampler, stream: Stream, shape: Shape) -> Scored:
        if self.pathwise is not None:
            return sampler._draw_scored(stream, shape, pathwise=self.pathwise, normalized=True)
        x, info = sampler._run(stream, shape)
        return x, jnp.zeros(shape, sampler._dtype), info

    def before_a_jump(self, may_jump: bool) -> "Runner":
        """The runner for draws that pass through a function which may be discontinuous."""
        return Runner(False) if may_jump and self.pathwise else self

    def each(
        self, make: Callable[[Any], Sampler], inputs: PyTree, stream: Stream, width: int
    ) -> Scored:
        """One draw from `make(input)` for each input along the leading axis."""
        size = jax.tree.leaves(inputs)[0].shape[0]

        def draw(lane: tuple[PyTree, Stream]) -> Scored:
            return self(make(lane[0]), lane[1], ())

        x, score, info = map_in_chunks(draw, (inputs, stream.lanes(size)), width)
        return x, score, total(info)


class Derived(Sampler):
    """A sampler whose draws have the shape, type and range of another's."""

    base: Sampler

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The support of the base."""
        return self.base.support

    @property
    def _event(self) -> PyTree:
        return self.base._event

    @property
    def _dtype(self) -> Any:
        return self.base._dtype

    @property
    def _outcome(self) -> Outcome:
        return self.base._outcome


class Composed(Sampler):
    """A sampler whose gradient, pathwise or by score, is made of those of its parts."""

    def _combine(self, stream: Stream, shape: Shape, run: Runner) -> Scored:
        raise NotImplementedError

    def _draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, _, info = self._combine(stream, shape, Runner())
        return x, info

    def _draw_scored(
        self, stream: Stream, shape: Shape, *, pathwise: bool, normalized: bool
    ) -> Scored:
        x, score, info = self._combine(stream, shape, Runner(pathwise))
        return x, score, info._after(self._outcome)
