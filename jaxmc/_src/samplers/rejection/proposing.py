"""The base of samplers that keep the accepted ones among independent proposals."""

import math
from typing import Any, ClassVar

import jax
from jax import lax

from jaxmc._src.base.arguments import as_count
from jaxmc._src.base.status import Outcome, Status, is_eager
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import unflatten_leading
from jaxmc._src.core.info import Info
from jaxmc._src.core.loop import Proposals, collect, first_offender
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler, Sampler
from jaxmc._src.distributions.adapters import sampler_argument
from jaxmc._src.tracing.capture import Function


class ProposingSampler(Sampler):
    """A sampler that keeps whichever of its own proposals it accepts."""

    max_trials: int = static()
    _messages: ClassVar[dict[Status, str]] = {
        Status.BUDGET_EXHAUSTED: "fewer than one proposal in max_trials is accepted. Bring the "
        "proposals closer to the target or raise max_trials=; in many dimensions use importance "
        "sampling (jaxmc.importance) or MCMC (jaxmc.metropolis)."
    }

    def _propose(self, stream: Stream, size: int) -> Proposals:
        raise NotImplementedError

    def _explain(self, block: Proposals) -> Outcome:
        return first_offender(block)

    @property
    def _width(self) -> int:
        """The size of the largest array that the user's functions make for one proposal."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Function))
        return max([1, *(part.width for part in parts if isinstance(part, Function))])

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, info = collect(
            stream,
            self._propose,
            self.event,
            math.prod(shape),
            built=self.validate(),
            width=self._width,
            max_trials=self.max_trials,
            explain=self._explain,
        )
        status, detail = info._outcome.reworded(self._messages)
        return unflatten_leading(x, shape), info._replace(status=status, _detail=detail)


def as_max_trials(max_trials: Any) -> int:
    """Checks the argument `max_trials`."""
    return as_count("max_trials", max_trials, maximum=10**12)


class LearnedProposal(BuiltSampler):
    """A sampler fitted to a target, which has no gradient in that target's parameters."""


def proposal_argument(proposal: Any) -> Sampler:
    """The argument `proposal` of a method whose answer does not depend on it."""
    sampler = sampler_argument("proposal", proposal)
    is_learned = isinstance(sampler, LearnedProposal)
    return lax.stop_gradient(sampler) if is_learned and not is_eager() else sampler
