"""The ladder of proposals behind the front door. It stops at the first that passes its audit.

After the search for modes, the rungs are one Student t, a small mixture of them, and a large
mixture behind a triangular map, learned by tempering. The first two are the same code. An eager
call compiles the last only if it gets there. A traced call must compile it, but runs it only in the
lanes that need it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.rehearsal import is_rehearsing
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Status, fail_if, is_eager
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.precision import checked_for_rounding
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.target import Target
from jaxmc._src.core.weights import usable
from jaxmc._src.posteriors.running import Settings, run_build
from jaxmc._src.proposals.mixture_proposal import MixtureProposal, either
from jaxmc._src.proposals.modes import Modes, find_modes
from jaxmc._src.proposals.student import at_modes, fit_students
from jaxmc._src.proposals.tempering import MOST_TEMPERED, temper, widest_start
from jaxmc._src.proposals.unbounding import Unbounded
from jaxmc._src.samplers.rejection.clipping import Clipping, clip_bound
from jaxmc._src.samplers.rejection.rejection import ClippedRejection, clipped
from jaxmc._src.samplers.rejection.weighing import HELD_OUT, Weighed, weigh
from jaxmc._src.tracing.capture import Function

_QUICK_AUDIT = 2**21  # draws; a proposal that needs more is too poor to be worth the wait
_POOR = 0.025  # an acceptance below which tempering is tried too, since it often gains tenfold
_LOG_UNSEEN = np.log(1e3)  # a weight this far above the bound is too rare for an audit to meet
_LONGER = " If that share is below 0.01, a longer audit may settle it: raise budget=."
_ONLY_ONE = (
    " A traced call tries only one method: method='gaussian' may serve a model with many effects, "
    "and method='adaptive' any other."
)


class Audited(NamedTuple):
    """A proposal, its bound, and the effect of the log-density's rounding on the law."""

    proposal: MixtureProposal
    clipping: Clipping
    noise: Array


@compiled(effort="least")
def _require_modes(density: Unbounded, modes: Modes, rung: Audited, tolerance: Array) -> Clipping:
    """Fails if tempering has lost a mode that the search found, which its weights cannot show."""
    x = density.points(modes.shapes.center.T)
    log_ratio = modes.heights + density.log_slope(x) - rung.proposal.log_density(x)
    # A mode that is twice as high as the envelope loses much of its mass.
    is_lost = log_ratio > rung.clipping.log_bound + np.log(2)
    log_shares = modes.log_masses + density.target.size / 2 * np.log(2 * np.pi)
    lost = jnp.where(is_lost, jnp.exp(log_shares - rung.clipping.log_mean_weight), 0)
    outcome = fail_if(
        lost.sum() > tolerance,
        Status.TOLERANCE_NOT_MET,
        "the target has {value} modes or more, and the proposal misses one{at}. List them in "
        "hints=, or narrow support= to one at a time.",
        point=take(x, jnp.argmax(lost)),
        value=modes.num_found,
    )
    return rung.clipping._replace(outcome=rung.clipping.outcome.then(outcome))


@compiled(effort="least")
def _require_mass_at(drawn: Weighed, rung: Audited, tolerance: Array) -> Clipping:
    """Fails if another proposal's draws show mass that the rung's own audit cannot have seen."""
    clipping = rung.clipping
    log_ratio = drawn.log_p - rung.proposal.log_density(drawn.x)
    log_shares = usable(drawn.log_p - drawn.log_q) - clipping.log_mean_weight
    shares = jnp.where(log_ratio > clipping.log_bound + _LOG_UNSEEN, jnp.exp(log_shares), 0)
    lost = (shares.sum() - shares.max()) / shares.size  # one large weight may be chance
    outcome = fail_if(
        lost > tolerance,
        Status.TOLERANCE_NOT_MET,
        "{value} or more of the mass lies on a ridge far from any mode{at}, which the proposal "
        "misses. Leave method= out. Or draw each part of a mixture of scales by itself.",
        point=take(drawn.x, jnp.argmax(shares)),
        value=lost,
    )
    return clipping._replace(
        total_variation=jnp.maximum(clipping.total_variation, lost),
        outcome=clipping.outcome.then(outcome),
    )


def _checked_on_ridges(
    density: Unbounded, modes: Modes, rung: Audited, tolerance: float
) -> Audited:
    """For a proposal that has no components of its own on the ridges."""
    if not modes.ridges.may_be_any():
        return rung
    drawn = weigh(
        density.target, at_modes(density, modes, has_ridges=True), BlockId(np.int32(HELD_OUT))
    )
    return rung._replace(
        clipping=_require_mass_at(drawn, rung, density.target.dtype.type(tolerance))
    )


def _needs_tempering(first: Clipping) -> Array:
    return (first.outcome.status == Status.TOLERANCE_NOT_MET) | (first.acceptance_rate < _POOR)


def _is_better(last: Clipping, first: Clipping) -> Array:
    """Where tempering's fit is poor it strays far from the mass, so its NaN says little."""
    has_more_to_say = ~first.outcome.is_ok & (last.outcome.status != Status.NAN_DENSITY)
    return has_more_to_say | (last.outcome.is_ok & (last.acceptance_rate > first.acceptance_rate))


def search_for_modes(
    target: Target, start_points: list[PyTree], settings: Settings
) -> tuple[Unbounded, Modes]:
    """`find_modes`, with a progress bar."""
    with progress_bar(settings.progress, "Searching for modes", "modes") as advance:
        density, modes = find_modes(target, start_points, settings.num_scouts, settings.budget)
        advance(modes.num_found)
    return density, modes


def first_passing(
    density: Unbounded, modes: Modes, start_points: list[PyTree], settings: Settings
) -> Audited:
    """Fits and audits the rungs in turn, and returns the first that passes, or else the last.

    The Student t laws get a short audit if tempering can follow them. Tempering is also tried if
    they pass with a poor acceptance, and then the better of the two is kept. Under a trace only
    values can tell which that is, so the result has room for either.
    """
    target = density.target
    tolerance, method, progress, *_ = settings
    advice = _LONGER if is_eager() else _LONGER + _ONLY_ONE

    def audited(proposal: MixtureProposal, most_draws: float = np.inf) -> Audited:
        clipping, noise = clip_bound(
            target,
            proposal,
            tolerance,
            progress,
            most_draws,
            knows_ridges=True,
            patience=settings.budget,
            advice=advice,
        )
        return Audited(proposal, clipping, noise)

    def by_tempering(modes: Modes) -> Audited:
        rung = audited(temper(density, modes, start_points, progress))
        goal = target.dtype.type(tolerance)
        rung = rung._replace(clipping=_require_modes(density, modes, rung, goal))
        return _checked_on_ridges(density, modes, rung, tolerance)

    if method == "adaptive":
        return by_tempering(modes)
    is_last = method is not None or target.size > MOST_TEMPERED
    students = fit_students(density, modes, is_single=method == "student")
    first = audited(students, np.inf if is_last else _QUICK_AUDIT)
    if method == "student":
        return _checked_on_ridges(density, modes, first, tolerance)
    if is_last or is_rehearsing():
        return first
    if is_eager():
        if not _needs_tempering(jax.device_get(first.clipping)):
            return first
        last = by_tempering(modes)
        return last if _is_better(last.clipping, first.clipping) else first

    # A loop of at most one pass, since a branch would run both sides in lanes that go in step. The
    # pass reads the counter, which is zero, or XLA would hoist all of it out of the loop.
    def only_pass(zero: Array, _: Audited) -> Audited:
        return by_tempering(modes._replace(heights=modes.heights + zero.astype(target.dtype)))

    is_needed = _needs_tempering(first.clipping)
    unused = first._replace(proposal=widest_start(density, modes, start_points)[0])
    last = control.staged_range(0, is_needed, only_pass, unused)
    is_tempered = is_needed & _is_better(last.clipping, first.clipping)
    return Audited(
        either(is_tempered, last.proposal, students),
        *select(is_tempered, (last.clipping, last.noise), (first.clipping, first.noise)),
    )


def _search_and_fit(target: Target, start_points: list[PyTree], settings: Settings) -> Audited:
    return first_passing(*search_for_modes(target, start_points, settings), start_points, settings)


def build_by_ladder(
    target: Target, start_points: list[PyTree], settings: Settings, squeeze: Function | None
) -> ClippedRejection:
    """A sampler of the target. `start_points` holds the initial point and then any hints."""
    proposal, clipping, noise = run_build(_search_and_fit, (target, start_points), settings)
    sampler = clipped(target, proposal, clipping, settings.tolerance, settings.max_trials, squeeze)
    return checked_for_rounding(sampler, noise)
