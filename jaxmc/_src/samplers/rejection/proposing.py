"""The base of samplers that keep the accepted ones among independent proposals."""

import functools
import math
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.chunks import with_block_size
from jaxmc._src.base.arguments import as_count
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, is_eager
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import holds_floats, size_of, unflatten_leading
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info, reworded
from jaxmc._src.core.loop import Proposals, collect_adapting, first_failure
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import (
    BuiltSampler,
    Gradients,
    Sampler,
    has_atoms_beside_density,
    joint_log_density,
)
from jaxmc._src.core.seal import Sealed
from jaxmc._src.core.target import Target
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

NO_MASS_AT_PROPOSALS = (
    "the target is zero at every point tried. Move the proposal over the target's mass, and "
    "compute in log space so that nothing underflows."
)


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

    def first_watch(self) -> PyTree:
        """What a sampler that keeps watch over all the blocks of a call knows before the first."""
        return None

    def _propose_watched(
        self, size: int, stream: Stream, watch: PyTree
    ) -> tuple[Proposals, PyTree]:
        return self._propose(stream, size), watch

    def _explain(self, x: PyTree, verdict: Array, worst: Array) -> Outcome:
        return first_failure(x, verdict, worst)

    @property
    def _width(self) -> int:
        """The size of the largest array that the user's functions make for one proposal."""
        return width_of(self)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        def in_blocks_of(size: int) -> tuple[PyTree, Info]:
            x, _, info = collect_adapting(
                stream,
                functools.partial(self._propose_watched, size),
                self.first_watch(),
                self.event,
                math.prod(shape),
                size,
                built=self.validate(),
                max_trials=self.max_trials,
                explain=self._explain,
            )
            return x, info

        width = max(self._width, size_of(self.event))
        x, info = with_block_size(in_blocks_of, math.prod(shape), width)
        return unflatten_leading(x, shape), reworded(info, self._messages)


def as_max_trials(max_trials: int) -> int:
    """Checks the argument `max_trials`."""
    return as_count("max_trials", max_trials, maximum=10**12)


def width_of(tree: PyTree) -> int:
    """The size of the largest array that the functions and learned proposals make for one point."""
    kinds = Function | LearnedProposal
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kinds))
    return max([1, *(part.width for part in parts if isinstance(part, kinds))])


class LearnedProposal(BuiltSampler, Sealed):
    """A sampler fitted to a target, which has no gradient in that target's parameters."""

    layout: Layout = static()
    if TYPE_CHECKING:  # each subclass's last field, since the order of stored leaves is kept
        dependence: Array  # zero, with a derivative in whatever the target depends on

    @property
    def mode(self) -> PyTree:
        """The mode that was climbed to from the initial point."""
        return self.layout.unravel(self._without_gradient(self.center))  # type: ignore[attr-defined]

    @property
    def event(self) -> PyTree:
        return self.layout.point

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)

    @property
    def width(self) -> int:
        """The size of the largest array made for one draw."""
        return self.layout.size

    def assess(self, x: PyTree) -> tuple[Array, Array | None]:
        """The log-density at proposals, for a loop that is never differentiated.

        Also says which of them lie far beyond all the mass that the fit has found, if it can tell.
        """
        return joint_log_density(self, x), None

    def _without_gradient(self, value: Array) -> Array:
        message = (
            "A fitted proposal has no gradient in its target's parameters. Give it to "
            "jaxmc.importance or jaxmc.rejection, whose estimates do not depend on the fit and "
            "have the target's gradient. jaxmc.find_mode is differentiable too."
        )
        return refuse_gradient(value, self.dependence, message)


def dependence_on(target: Target) -> Array:
    """The field `dependence` of a proposal that is fitted to the target."""
    traced = [x for x in jax.tree.leaves(target) if isinstance(x, jax.core.Tracer)]
    sums = [x.sum().astype(target.dtype) for x in traced if holds_floats(x)]
    return (
        gradient_only(sum(sums[1:], sums[0])) if sums else jnp.asarray(np.zeros((), target.dtype))
    )


def assess(proposal: Sampler, x: PyTree) -> tuple[Array, Array | None]:
    """`LearnedProposal.assess`, for any proposal."""
    if isinstance(proposal, LearnedProposal):
        return proposal.assess(x)
    return joint_log_density(proposal, x), None


def is_far_out(proposal: Sampler, x: PyTree) -> Array | None:
    """The second half of `assess`."""
    return proposal.assess(x)[1] if isinstance(proposal, LearnedProposal) else None


def proposal_argument(proposal: object) -> Sampler:
    """The argument `proposal` of a method whose answer does not depend on it."""
    sampler = sampler_argument("proposal", proposal)
    if has_atoms_beside_density(sampler):
        raise TypeError(
            "proposal has point masses beside a density, and a weight cannot compare the one with "
            "the other. Use a proposal of whole numbers alone, or of real ones alone."
        )
    is_learned = isinstance(sampler, LearnedProposal)
    return lax.stop_gradient(sampler) if is_learned and not is_eager() else sampler
