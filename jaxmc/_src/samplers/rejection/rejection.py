"""Rejection sampling (von Neumann 1951).

Draw x from a proposal q and u uniformly, and accept x if u M q(x) <= p(x). Where p <= M q
everywhere, the accepted points are exact, independent draws from p. A squeeze s <= p accepts most
points without evaluating p.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.backend.fusion import computed_once, computed_together, materialize
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.backend.platform import choose
from jaxmc._src.base.arguments import ArrayLike, Support, as_array, as_count, as_tolerance
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import indices, size_of, take, unflatten_leading
from jaxmc._src.core.blocks import evaluate_where
from jaxmc._src.core.clamped import judge_weights, may_be_clamped, weighed_draws
from jaxmc._src.core.estimate import Estimate
from jaxmc._src.core.info import Info, reworded
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS, Collection, Proposals, first_failure, judge
from jaxmc._src.core.precision import DOUBTFUL, checked_for_rounding
from jaxmc._src.core.random import BlockId, Stream, tails_and_coins
from jaxmc._src.core.sampler import Sampler, draw_from, joint_log_density
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler
from jaxmc._src.distributions.base import draw_by_inversion, is_drawn_by_inversion
from jaxmc._src.samplers.certified.cells import MAX_DIMENSION, require_certifiable
from jaxmc._src.samplers.certified.proof import prove_bound
from jaxmc._src.samplers.rejection.bound import (
    NUM_SCAN,
    NUM_STARTS,
    Bound,
    search_bound,
    validate_bound,
)
from jaxmc._src.samplers.rejection.clipping import Clipping, clip_bound
from jaxmc._src.samplers.rejection.evidence import log_evidence
from jaxmc._src.samplers.rejection.proposing import (
    LearnedProposal,
    ProposingSampler,
    as_max_trials,
    assess,
    proposal_argument,
)
from jaxmc._src.samplers.rejection.staged import DrawsAhead, collect_in_stages
from jaxmc._src.samplers.rejection.weighing import HELD_OUT, Weighed, weigh
from jaxmc._src.tracing.capture import Function, capture_scalar
from jaxmc._src.tracing.evaluation import quickly
from jaxmc._src.tracing.origin import without_jumps

_LITTLE_WORK = 2**24  # numbers, which code that is not optimised computes in a tenth of a second
_MOST_STAGED = 2**14  # draws
_PROPOSING = 200  # numbers computed for each coordinate of a fitted proposal
_AUDIT = 64  # one accepted candidate in this many is evaluated, to catch a squeeze that is too high


class Rejection(TargetSampler, ProposingSampler):
    """The sampler that `rejection` builds."""

    proposal: Sampler
    log_bound: Array
    noise: Array
    log_squeeze_fn: Function | None
    is_certified: bool = static()

    @property
    def method(self) -> str:
        """How the proposal was made, or "rejection" if it is your own."""
        return getattr(self.proposal, "_method", "rejection")

    @property
    def total_variation(self) -> Array:
        """Zero, since a draw that finds the target above the envelope is a failure."""
        return jnp.zeros_like(self.log_bound)

    @property
    def log_evidence(self) -> Estimate:
        """The log of the density's integral, by importance sampling from a normalised proposal."""
        return checked(log_evidence(self.target, self.proposal, self.outcome))

    def weighed_block(self) -> Weighed:
        """Proposals with both log-densities, from programs that an audit has compiled already."""
        return weigh(self.target, self.proposal, BlockId(np.int32(HELD_OUT)))

    def log_envelope(self, x: PyTree) -> Array:
        """log M + log q(x), which lies above the log-density."""
        return self.log_bound + joint_log_density(self.proposal, self.target.as_points(x))

    def log_squeeze(self, x: PyTree) -> Array:
        """The squeeze, which is -inf if none was given."""
        if self.log_squeeze_fn is None:
            return jnp.full_like(self.log_envelope(x), -jnp.inf)
        return self.log_squeeze_fn.map(self.target.as_points(x))

    def _propose(self, stream: Stream, size: int) -> Proposals:
        return self._weigh(stream, size)[0]

    def _weigh(self, stream: Stream, size: int) -> tuple[Proposals, Array]:
        """A judged block, and the log of target over envelope."""
        proposal, dtype = self.proposal, self.target.dtype
        if is_drawn_by_inversion(proposal) and proposal.batch_shape == ():
            p, u = computed_together(lambda: tails_and_coins(stream, indices((size,)), dtype))()
            return self._decide(_by_inversion(proposal, p), u)
        x, info = _candidates(proposal, stream, size)
        block, log_ratio = self._decide(x, stream.draw((size,)).uniform(dtype))
        return block._replace(outcome=outcome_of(info)), log_ratio

    def _decide(self, x: PyTree, u: Array) -> tuple[Proposals, Array]:
        log_q, far_out = assess(self.proposal, x)
        envelope = self.log_bound + log_q
        log_u = quickly(jnp.log, u)
        size = u.size
        if self.log_squeeze_fn is None:
            log_p = self.target.at_proposals(x, far_out)
            return Proposals(x, self._judge(log_p, envelope, log_u), size), log_p - envelope

        squeeze = jnp.where(jax.vmap(self.target.contains)(x), self.log_squeeze(x), -jnp.inf)
        is_open = ~(log_u <= squeeze - envelope) | (squeeze > envelope)
        is_open |= indices((size,)) % _AUDIT == 0
        log_p, num_evaluations = evaluate_where(
            lambda pair: self.target.at_proposals(*pair),
            (x, far_out),
            is_open,
            squeeze,
            self.target.width,
        )
        is_too_high = squeeze > log_p + self._slack(log_p, envelope)
        verdict = self._judge(log_p, envelope, log_u, (is_too_high, Status.SQUEEZE_VIOLATED))
        return Proposals(x, verdict, num_evaluations), log_p - envelope

    def _is_violation(self, log_p: Array, envelope: Array) -> Array:
        return log_p - envelope > self._slack(log_p, envelope)

    def _judge(self, log_p: Array, envelope: Array, log_u: Array, *failures: Any) -> Array:
        return judge(
            log_u <= log_p - envelope,
            (jnp.isnan(log_p) | jnp.isnan(envelope), Status.NAN_DENSITY),
            (self._is_violation(log_p, envelope), Status.BOUND_VIOLATED),
            *failures,
        )

    def _slack(self, log_p: Array, envelope: Array) -> Array:
        """How far rounding alone can put one side of a comparison past the other."""
        size = 1 + jnp.abs(self.log_bound) + jnp.where(jnp.isinf(envelope), 0, jnp.abs(envelope))
        eps = jnp.finfo(log_p.dtype).eps
        return 4 * self.noise + 8 * eps * size + eps**0.5 / 8

    def _explain(self, x: PyTree, verdict: Array, status: Array) -> Outcome:
        def worst_violation() -> Array:
            needed = self.target.map(x) - joint_log_density(self.proposal, x)
            worst = jnp.argmax(jnp.where(verdict == status, jnp.fmax(needed, -1e30), -jnp.inf))
            point = take(x, worst)
            message = (
                "the target is above its envelope{at}, which needs log_bound >= {value} (a bound "
                "of {exp_value}). Pass a larger log_bound=, or leave it out to have it found. If "
                "it was found, the search missed a peak: use a proposal with heavier tails"
            )
            message += ", or certify=True." if size_of(self.event) <= MAX_DIMENSION else "."
            is_violated = status == Status.BOUND_VIOLATED
            violation = fail_if(is_violated, status, message, point=point, value=needed[worst])
            return violation.then(fail_if(status > 0, status, point=point)).detail

        detail = choose(status > 0, worst_violation, lambda: Outcome.ok().detail)
        return Outcome(jnp.maximum(status, 0).astype(jnp.int32), detail)

    def _highlights(self) -> dict[str, Any]:
        if isinstance(self.proposal, LearnedProposal):
            return {"method": self.method, "log_bound": self.log_bound}
        return {"proposal": self.proposal, "log_bound": self.log_bound}


class _Watch(NamedTuple):
    """The mass that a call's proposals have shown to be cut off, and kept, in units of one draw."""

    cut_off: Array
    kept: Array


class ClippedRejection(Rejection, DrawsAhead):
    """The sampler that `rejection` builds when it is given a tolerance."""

    clipping: Clipping
    tolerance: Array
    _collected: Collection | None = dataclasses.field(default=None, kw_only=True)
    _is_long_code = True

    @property
    def total_variation(self) -> Array:
        """An upper estimate of the draws' distance from the target, from held-out proposals."""
        return self.clipping.total_variation

    @property
    def acceptance_rate(self) -> Array:
        """The share of those proposals that the bound accepts."""
        return self.clipping.acceptance_rate

    @property
    def log_evidence(self) -> Estimate:
        """The log of the density's integral, from the weights of those proposals."""
        if not isinstance(self.proposal, LearnedProposal):  # which may lack its constant
            return super().log_evidence
        known = self.clipping.log_mean_weight, self.clipping.log_mean_stderr
        return checked(log_evidence(self.target, self.proposal, self.outcome, known))

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        if not isinstance(self.proposal, LearnedProposal):
            return super().draw(stream, shape)
        return lane_by_lane(lambda own, bits: own._draw_one_lane(bits, shape), self, stream)

    def _draw_one_lane(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        if not self._is_staged(math.prod(shape)):
            return super().draw(stream, shape)
        collected = self._collected or collect_in_stages(self, stream, math.prod(shape))
        x, info = collected.finish(self._explain)
        return unflatten_leading(x, shape), reworded(info, self._messages)

    def _is_staged(self, count: int) -> bool:
        """Fewer draws would waste most of a block, and more deserve a program of their own."""
        size = self.fitted_to.block_size
        is_plain = isinstance(self.proposal, LearnedProposal) and self.log_squeeze_fn is None
        return is_plain and size / 5 < count <= _MOST_STAGED and not is_sharded()

    def with_draws(self, key: Array, count: int) -> Sampler | None:
        if np.ndim(self.log_bound) or not self._is_staged(count):
            return None
        return self._replace(_collected=collect_in_stages(self, key, count))

    @property
    def fitted_to(self) -> Target:
        """The density of the proposal's own points."""
        return self.target

    def propose_block(self, block: BlockId) -> PyTree:
        """Proposals, from programs that the audit has compiled already."""
        return weigh(self.target, self.proposal, block)

    def _whole(self, block: PyTree) -> Weighed:
        """Such a block as the target's points."""
        return block

    def weighed_block(self) -> Weighed:
        return self._whole(self.propose_block(BlockId(np.int32(HELD_OUT))))

    def judge_block(self, block: PyTree, coins: Stream) -> tuple[Proposals, Array]:
        """The verdicts on a `propose_block`, and the log of target over envelope."""
        x, log_p, log_q, outcome = self._whole(block)
        envelope, u = self.log_bound + log_q, coins.draw(log_p.shape).uniform(log_p.dtype)
        verdict = self._judge(log_p, envelope, jnp.log(u))
        return Proposals(x, verdict, log_p.size, outcome), log_p - envelope

    def _is_violation(self, log_p: Array, envelope: Array) -> Array:
        return jnp.zeros(log_p.shape, bool)

    @property
    def _few_draws(self) -> int:
        return _LITTLE_WORK // (self.target.fn.cost + _PROPOSING * self.target.size)

    def _explain(self, x: PyTree, verdict: Array, status: Array) -> Outcome:
        return first_failure(x, verdict, status)

    def first_watch(self) -> _Watch:
        return _Watch(*jnp.zeros(2, self.target.dtype))

    def _propose_watched(
        self, size: int, stream: Stream, watch: _Watch
    ) -> tuple[Proposals, _Watch]:
        return self.watched(*self._weigh(stream, size), watch)

    def watched(
        self, block: Proposals, log_ratio: Array, watch: _Watch
    ) -> tuple[Proposals, _Watch]:
        """Adds up the mass that the bound cuts off, and fails the block once that is too much."""
        ratio = jnp.exp(jnp.where(jnp.isnan(log_ratio), -jnp.inf, materialize(log_ratio)))
        kept = jnp.minimum(ratio, 1)
        watch = _Watch(watch.cut_off + (ratio - kept).sum(), watch.kept + kept.sum())
        # One large weight is weak evidence against all the held-out draws, so they count too.
        allowed = self.tolerance * (1.25 * watch.kept + 2 * self.clipping.num_accepted)
        outcome = fail_if(
            watch.cut_off > allowed,
            Status.TOLERANCE_NOT_MET,
            "the bound cuts off more than the tolerance: the target is {value} times its "
            "envelope{at}, in a peak or a tail that the set-up did not see. Build it again "
            "with that point among the hints, or raise tolerance=.",
            point=take(block.x, jnp.argmax(ratio)),
            value=ratio.max(),
        )
        return block._replace(outcome=(block.outcome or Outcome.ok()).then(outcome)), watch

    def _highlights(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "acceptance_rate": self.acceptance_rate,
            "total_variation": self.total_variation,
        }


def clipped(
    target: Target,
    proposal: Sampler,
    clipping: Clipping,
    tolerance: float,
    max_trials: int,
    log_squeeze_fn: Function | None,
) -> ClippedRejection:
    """The sampler that draws under an audited bound."""
    return ClippedRejection(
        max_trials=max_trials,
        outcome=clipping.outcome,
        target=target,
        proposal=proposal,
        log_bound=clipping.log_bound,
        noise=jax.device_put(target.dtype.type(0)),
        log_squeeze_fn=log_squeeze_fn,
        is_certified=False,
        clipping=clipping,
        tolerance=jax.device_put(target.dtype.type(tolerance)),
    )


@computed_once
def _candidates(proposal: Sampler, stream: Stream, size: int) -> tuple[PyTree, Info]:
    return draw_from(proposal, stream.branch("proposal"), (size,))


@computed_once
def _by_inversion(proposal: Sampler, p: Array) -> Array:
    return draw_by_inversion(proposal, jnp.abs(p), p < 0)


def _unless_clamped(sampler: Rejection) -> Rejection:
    """Fails the sampler if its test would misjudge the proposals that round to an end."""
    if not may_be_clamped(sampler.proposal):
        return sampler
    target, proposal = lax.stop_gradient((sampler.target, sampler.proposal))
    clamps = judge_weights(target, proposal, *weighed_draws(target, proposal), DOUBTFUL)
    return sampler._replace(outcome=sampler.outcome.then(clamps))


def _bound_of(
    logdensity_fn: Callable[[Any], Any],
    target: Target,
    proposal: Sampler,
    certify: bool,
    num_scan: int = NUM_SCAN,
    num_starts: int = NUM_STARTS,
) -> Bound:
    if certify:
        require_certifiable(target)
    found = checked_for_rounding(*search_bound(target, proposal, num_scan, num_starts))
    if not certify:
        return found
    log_bound, peak = prove_bound(logdensity_fn, target, proposal, found.log_bound)
    argmax = found.argmax if peak is None else peak
    return found._replace(log_bound=log_bound, argmax=argmax, is_certified=True)


@entry_point
def find_bound(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: Sampler,
    *,
    support: Support | None = None,
    certify: bool = False,
    num_scan: int = NUM_SCAN,
    num_starts: int = NUM_STARTS,
) -> Bound:
    """The supremum of `logdensity_fn(x) - log q(x)` for a proposal q.

    The search scans draws from the proposal and points far beyond them, climbs from many of them
    with Adam, and follows rays out to infinity and in to the support's ends. The result is an
    estimate: it can miss a narrow peak. `rejection` checks every proposal against it.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        proposal: a sampler with a density, which may lack its constant too.
        support: `(low, high)`, outside which the target is zero.
        certify: prove the bound by interval arithmetic, or refuse. This needs an eager call and
            at most 4 dimensions. The proof leaves out only regions that together are proved to
            hold less than 1e-12 of the target's mass.
        num_scan: how many draws to scan.
        num_starts: how many points to climb from.

    Returns:
        A `Bound`. Its status is `UNBOUNDED_RATIO` if no bound exists.

    Examples:
        >>> beta = lambda x: jnp.log(12 * x**2 * (1 - x))
        >>> bound = jaxmc.find_bound(beta, jaxmc.Uniform(), support=(0, 1))
        >>> print(f"{jnp.exp(bound.log_bound):.4f}")
        1.7778
    """
    proposal = proposal_argument(proposal)
    target = Target.capture(logdensity_fn, proposal.event, support)
    num_starts = as_count("num_starts", num_starts, maximum=2**12)
    num_scan = as_count("num_scan", num_scan, minimum=max(num_starts, 16), maximum=2**24)
    return _bound_of(logdensity_fn, target, proposal, certify, num_scan, num_starts)


@entry_point
@without_jumps
def rejection(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: Sampler,
    *,
    support: Support | None = None,
    log_bound: ArrayLike | Bound | None = None,
    log_squeeze_fn: Callable[[PyTree], ArrayLike] | None = None,
    certify: bool = False,
    max_trials: int = DEFAULT_MAX_TRIALS,
    tolerance: float | None = None,
    progress: bool = False,
) -> Rejection:
    """Exact draws from a log-density, by accepting or rejecting draws from a proposal.

    Draws may be scalars, arrays or pytrees: whatever the proposal makes. Every evaluated proposal
    is checked against the bound, allowing for rounding, and a violation is `BOUND_VIOLATED`.

    With a `tolerance`, the bound may cut off that much of the target's mass, so it exists even
    where the ratio is unbounded. The mass is estimated from fresh proposals, and checked again
    while drawing. If the ratio's tail is too heavy to know it, the status is `TOLERANCE_NOT_MET`.
    A bound above every ratio seen is used wherever it costs less than a fifth of the acceptance.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        proposal: a sampler with a density, which may lack its constant too.
        support: `(low, high)`, outside which the target is zero.
        log_bound: at least the supremum of log p - log q. By default `find_bound` estimates it.
        log_squeeze_fn: a cheap function that never exceeds `logdensity_fn`. Where it is NaN the
            target is evaluated.
        certify: prove the bound, as in `find_bound`.
        max_trials: fail with `BUDGET_EXHAUSTED` once acceptance is shown to be below
            `1 / max_trials`.
        tolerance: the most error to allow, in total variation. By default there is none.
        progress: show a progress bar while that error is measured, if the call is eager.

    Returns:
        A sampler with `log_bound`, `proposal`, `log_envelope(x)`, `log_squeeze(x)` and
        `total_variation`, an upper estimate of the mass that is cut off.

    Examples:
        >>> sampler = jaxmc.rejection(lambda x: -(x**2) / 2, jaxmc.Laplace())
        >>> x, info = sampler.sample_with_info(key, 100_000)
        >>> print(f"{info.acceptance_rate:.2f}")
        0.76
    """
    proposal = proposal_argument(proposal)
    max_trials = as_max_trials(max_trials)
    target = Target.capture(logdensity_fn, proposal.event, support)
    squeeze = None
    if log_squeeze_fn is not None:
        squeeze = capture_scalar("log_squeeze_fn", log_squeeze_fn, proposal.event)
    if tolerance is not None:
        tolerance = as_tolerance("tolerance", tolerance)
        if certify or log_bound is not None:
            raise ValueError("tolerance finds its own bound, so leave log_bound and certify out.")
        clipping, effect = clip_bound(target, proposal, tolerance, progress)
        sampler = clipped(target, proposal, clipping, tolerance, max_trials, squeeze)
        return sealed(checked_for_rounding(_unless_clamped(sampler), effect))

    if log_bound is None:
        bound = _bound_of(logdensity_fn, target, proposal, certify)
    elif certify:
        raise ValueError("certify=True finds its own bound, so leave log_bound out.")
    elif isinstance(log_bound, Bound):
        bound = log_bound
    else:
        log_bound = as_array("log_bound", log_bound, target.dtype)
        if log_bound.shape != ():
            raise ValueError(f"log_bound must be one number, not of shape {log_bound.shape}.")
        bound = checked_for_rounding(*validate_bound(target, proposal, log_bound))
    noise = jnp.zeros_like(bound.log_bound) if bound._noise is None else bound._noise
    parts = (proposal, bound.log_bound, noise, squeeze, bound.is_certified)
    exact = Rejection(max_trials, outcome_of(bound), target, *parts)
    return sealed(checked(_unless_clamped(exact)))
