"""The ways to differentiate a mean of draws, and the samplers that apply them part by part.

The gradient of E f is E[grad f] + Cov(f, grad score). A draw that moves with the parameters adds to
the first term. One that holds still has a score, and adds to the second.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import BLOCK_ELEMENTS, map_in_chunks
from jaxmc._src.base.arguments import require_choice
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import size_of, take
from jaxmc._src.core.drawing import draw_at
from jaxmc._src.core.estimate import capture_integrand
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.points import Points, Tails
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from, per_draw
from jaxmc._src.core.seal import opened
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

T = TypeVar("T")

Scored = tuple[PyTree, Array, Info]  # draws, their scores and their report


class Losses(NamedTuple):
    """A function's values at some draws, with the draws' scores and their report.

    If there are `credited` values, they equal `values`, and their gradient alone is unbiased.
    """

    values: PyTree
    score: Array
    info: Info
    credited: PyTree = None


@dataclasses.dataclass(frozen=True)
class Estimator:
    """Makes draws, and scores whose gradient makes up for what the draws' own gradient lacks.

    Attributes:
        points: uniforms to make the draws from, in place of the stream.
        trusts_loss: whether the loss is known to be continuous, whatever it compares.
    """

    points: Points | None = None
    trusts_loss: bool = False

    moves_draws: ClassVar[bool] = True  # wherever their law allows
    has_scores: ClassVar[bool] = True
    trusts_code: ClassVar[bool] = (
        False  # to be continuous, in the user's functions inside a sampler
    )

    def __call__(
        self, sampler: Sampler, stream: Stream, shape: Shape, is_centred: bool = True
    ) -> Scored:
        """If `is_centred`, the gradient of each score has mean zero."""
        if isinstance(sampler, Composed):
            sampler, seals = opened(sampler)
            x, score, info = sampler.combine(stream, shape, self)
            return x, score, info.after(Outcome.then(*seals, sampler.validate()))
        if self.moves(sampler):
            is_continuous = self.trusts_code and sampler._is_continuous_if_its_code_is
            x, info = draw_at(sampler, stream, shape, self.points, is_continuous=is_continuous)
            return x, jnp.zeros(shape, sampler.float_type), info
        if sampler._has_poles and self.points is None:
            drawn, info = draw_at(
                lax.stop_gradient(sampler), stream, shape, None, is_unrounded=True
            )
            return (
                drawn.x,
                per_draw(sampler, sampler.unrounded_log_density(drawn.exact), drawn.x),
                info,
            )
        x, info = draw_at(lax.stop_gradient(sampler), stream, shape, self.points)
        return x, _score_of(sampler, x, stream, shape, is_centred), info

    def moves(self, sampler: Sampler) -> bool:
        """Whether it differentiates the draws of a sampler that has no parts along their path."""
        raise NotImplementedError

    def before_a_jump(self, may_jump: bool) -> "Estimator":
        """The estimator for draws that pass through a function which may be discontinuous."""
        return Score(self.points) if may_jump and self.has_scores else self

    def for_loss(self, loss: Function) -> "Estimator":
        """The estimator for the draws that go into a loss."""
        return self.before_a_jump(loss.may_jump and not self.trusts_loss)

    def losses(self, loss: Function, sampler: Sampler, stream: Stream, shape: Shape) -> Losses:
        """The loss at draws. The scores need not be centred, since a covariance is taken."""
        if isinstance(sampler, SeesLoss):
            return sampler.losses(loss, stream, shape, self)
        x, score, info = self.for_loss(loss)(sampler, stream, shape, is_centred=False)
        return Losses(loss.map(x), score, info)

    def credits(self, sampler: Sampler) -> bool:
        """Whether its `losses` for this sampler have credited values."""
        return self.has_scores and isinstance(sampler, SeesLoss)

    def guarded(self, mean: T, loss: Function, sampler: Sampler) -> T:
        """A mean of `losses`, which refuses a gradient in whatever moves a jump of the loss."""
        is_checked = self.has_scores and not (self.trusts_loss or isinstance(sampler, SeesLoss))
        return guard_thresholds(mean, loss) if is_checked else mean

    def at(self, points: Points | None) -> Self:
        """The same estimator, with other uniforms."""
        return dataclasses.replace(self, points=points)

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
            drawn = self.at(own)(make(given), bits, ())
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
            return self.at(Points(tails) if tails else None)(member, lane, shape)

        return jax.vmap(draw)(members, stream.lanes(count), tails)


class Pathwise(Estimator):
    """Every draw moves with the parameters. One whose law does not allow that refuses a gradient.

    These are the plain draws of `sample`.
    """

    has_scores = False

    def moves(self, sampler: Sampler) -> bool:
        return True


class Trusting(Pathwise):
    """`Pathwise`, with the user's word that their code is continuous, whatever it compares."""

    trusts_code = True


class WithDensities(Pathwise):
    """The plain draws of `sample`, each as an `Unrounded`."""

    def __call__(
        self, sampler: Sampler, stream: Stream, shape: Shape, is_centred: bool = True
    ) -> Scored:
        drawn, info = draw_at(sampler, stream, shape, None, is_unrounded=True)
        return drawn, jnp.zeros(shape, sampler.float_type), info


class Score(Estimator):
    """Every draw holds still. That misses no mass which crosses a jump of the loss."""

    moves_draws = False

    def moves(self, sampler: Sampler) -> bool:
        return False


class Automatic(Estimator):
    """A draw moves if its law allows that and it comes before no jump. Any other holds still."""

    def moves(self, sampler: Sampler) -> bool:
        return sampler.gradients.pathwise and not sampler.wraps_round


_BY_NAME = {"auto": Automatic, "pathwise": Trusting, "score": Score}


def estimator_named(gradient: str) -> Estimator:
    """The estimator that the argument `gradient` asks for."""
    require_choice("gradient", gradient, *_BY_NAME)
    return _BY_NAME[gradient]()


class Composed(Sampler):
    """A sampler whose gradient is taken part by part: pathwise in one, by the score in another.

    Its draws refuse a gradient only in the parts that have none.
    """

    _refuses_by_parts = True
    is_made_of_draws: ClassVar[bool] = True  # so that its score only adds up theirs, one of each

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        """Draws, their scores and their report, from `estimator(part, stream, shape)` of each."""
        raise NotImplementedError

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, _, info = self.combine(stream, shape, Pathwise())
        return x, info


class SeesLoss(Composed):
    """A sampler that chooses its parts' estimators from the loss, and guards the loss's jumps."""

    is_made_of_draws = False

    def losses(self, loss: Function, stream: Stream, shape: Shape, estimator: Estimator) -> Losses:
        """The loss at the draws that `combine` would make."""
        raise NotImplementedError

    def capture_loss(self, name: str, fn: Callable[[Any], PyTree]) -> Function:
        """A user's function of a draw, in the form that `losses` reads best."""
        raise NotImplementedError

    @property
    def working_size(self) -> int:
        """The size of an array whose memory stands for all that a gradient keeps of one draw."""
        raise NotImplementedError


def capture_loss(name: str, fn: Callable[[Any], PyTree], sampler: Sampler) -> Function:
    """Captures a function to be averaged over a sampler's draws."""
    if isinstance(sampler, SeesLoss):
        return sampler.capture_loss(name, fn)
    return capture_integrand(name, fn, sampler.event)


def working_size(sampler: Sampler) -> int:
    """The size of a draw, or the `working_size` of a part of the sampler if that is more."""
    parts = jax.tree.leaves(sampler, is_leaf=lambda part: isinstance(part, SeesLoss))
    sizes = [part.working_size for part in parts if isinstance(part, SeesLoss)]
    # A block keeps a few draws however large they are, so that each has others for a baseline.
    return max([size_of(sampler.event), *(min(size, BLOCK_ELEMENTS // 8) for size in sizes)])


def num_uniforms(sampler: Sampler) -> int:
    """How many uniforms the sampler maps to one draw. It raises if there is no fixed number."""
    counter = Points()
    jax.eval_shape(lambda own: Pathwise(counter)(own, Stream.fixed(), (1,)), sampler)
    return counter.num_taken


def _score_of(sampler: Sampler, x: PyTree, stream: Stream, shape: Shape, is_centred: bool) -> Array:
    if sampler.gradients.score:
        with contextlib.suppress(MissingMemberError):
            score = sampler.score(x)
            if is_centred and not sampler.gradients.is_normalized:
                # The score at an independent draw has the same mean: the normaliser's gradient.
                other, _ = draw_from(
                    lax.stop_gradient(sampler), stream.branch("independent"), shape
                )
                score -= sampler.score(other)
            return score
    message = (
        f"{type(sampler).__name__} has no density that it declares fit for a score-function "
        "gradient. Give it one, or make its draws from jaxmc's laws in a jaxmc.simulator. If the "
        "draws and fn are continuous in the parameter, use expectation(..., gradient='pathwise')."
    )
    return refuse_gradient(jnp.zeros(shape, sampler.float_type), sampler, message)


def guard_thresholds(value: T, fn: Function) -> T:
    """Refuses a gradient in a parameter that may move a jump of the function."""
    message = (
        "fn compares its argument with a parameter that is being differentiated, and autodiff "
        "misses the motion of a jump. Move the parameter into the sampler: compare "
        "Normal(loc - threshold, scale) with 0. If fn is continuous there, write it with "
        "jnp.maximum or jnp.abs."
    )
    return refuse_gradient(fn.refuse_unknown(value), fn.thresholds, message)
