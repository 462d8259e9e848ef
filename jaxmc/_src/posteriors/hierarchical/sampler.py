"""The composition method: the ladder draws the shared parameters, and the effects follow.

After the search for modes, pilot draws give the effects' typical values, from which later searches
start, and set the number of nodes. The ladder then fits and audits a proposal as for any target.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Outcome, SamplingError, Status, checked, fail_if, is_eager
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.estimate import Estimate
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info
from jaxmc._src.core.loop import Proposals
from jaxmc._src.core.precision import (
    NUM_PROBES,
    Noise,
    checked_for_rounding,
    with_float64,
)
from jaxmc._src.core.random import BlockId, Stream
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.target import TargetSampler
from jaxmc._src.core.weights import evenly_by_weight, truncated_weights
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal, integrate_block
from jaxmc._src.posteriors.ladder import (
    Audited,
    climb_ladder,
    first_passing,
    search_for_modes,
)
from jaxmc._src.posteriors.running import Settings, run_build
from jaxmc._src.proposals.modes import Modes, check_starts
from jaxmc._src.proposals.powers import Powers
from jaxmc._src.proposals.student import at_modes
from jaxmc._src.proposals.unbounding import Unbounding
from jaxmc._src.samplers.rejection.clipping import Clipping, audit_budget
from jaxmc._src.samplers.rejection.rejection import ClippedRejection, clipped
from jaxmc._src.samplers.rejection.staged import DrawsAhead
from jaxmc._src.samplers.rejection.weighing import HELD_OUT, Weighed, propose

_QUIET = 0.03  # a relative variance of the estimate, which costs about a third of the acceptance
_MORE_NODES = 1.4  # times as many after a noisy pilot, so that two steps double them
_MOST_LOST = 0.02  # a share of searches. The audit can judge the large weights that fewer cause
_NUM_TYPICAL = 16  # draws of a pilot, from whose median later searches start
_NUM_SCORED = 2**12  # draws, whose mean score is the gradient of the evidence
_NEAR_AN_END = 50.0  # times the spacing of floats there


class Integration(NamedTuple):
    """A marginal, the given points' shared parameters, any failure, and the effects' names."""

    marginal: Marginal
    starts: list[Array]
    outcome: Outcome
    names: str


class _SharedRejection(ClippedRejection):
    """Rejection on the shared parameters, which is what `proposal` and `log_bound` refer to."""

    marginal: Marginal

    @property
    def _fitted_to(self) -> Marginal:
        return self.marginal

    def _block(self, block: BlockId) -> tuple[Integrated, Weighed]:
        return _pilot(self.marginal, self.proposal, block)

    def _whole(self, block: tuple[Integrated, Weighed]) -> Weighed:
        found, drawn = block
        return drawn._replace(x=_points(self.marginal, drawn.x, found), log_p=found.log_value)

    @property
    def _width(self) -> int:
        return 4 * self.target.size  # the marginal bounds its own working memory

    def _weigh(self, stream: Stream, size: int) -> tuple[Proposals, Array]:
        shared, info = draw_from(self.proposal, stream.branch("proposal"), (size,))
        log_q, is_remote = self.proposal.assess(shared)  # type: ignore[attr-defined]
        found = self.marginal.integrate(shared, is_remote, stream.branch("effects"))
        envelope = self.log_bound + log_q
        u = stream.draw((size,)).uniform(self.target.dtype)
        verdict = self._judge(found.log_value, envelope, jnp.log(u))
        x = self.marginal.points(shared, found.effects)
        return Proposals(x, verdict, size, info._outcome), found.log_value - envelope


class Hierarchical(TargetSampler, DrawsAhead):
    """The sampler of the methods "hierarchical" and "gaussian"."""

    rejection: _SharedRejection
    given: list[PyTree]
    settings: Settings = static()
    method: str = static()

    @property
    def total_variation(self) -> Array:
        """An upper estimate of the draws' distance from the target, the quadrature included."""
        return self.rejection.total_variation

    @property
    def acceptance_rate(self) -> Array:
        """The share of the proposals for the shared parameters that are accepted."""
        return self.rejection.acceptance_rate

    @property
    def num_nodes(self) -> Array:
        """The quadrature's nodes for each effect, or the draws of coupled effects in one sum."""
        return self.rejection.marginal.num_nodes

    @property
    def log_evidence(self) -> Estimate:
        """The log of the density's integral, from the weights of the audit's proposals."""
        audit = self.rejection.clipping
        value = audit.log_mean_weight
        if not is_eager():
            x, _ = draw_from(lax.stop_gradient(self), Stream.fixed(), (_NUM_SCORED,))
            value += gradient_only(self.target.score(x).mean())
        return checked(Estimate._of_log_integral(value, audit.log_mean_stderr, self.outcome))

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        return self.rejection._replace(outcome=self.outcome).draw(stream, shape)

    def _with_draws(self, key: Array, count: int) -> Sampler | None:
        ahead = self.rejection._replace(outcome=self.outcome)._with_draws(key, count)
        return ahead and self._replace(rejection=ahead)

    def _over_everything(self) -> ClippedRejection:
        """An envelope over the whole point, as the ladder's samplers have, is fitted on demand."""
        whole = vars(self).get("_whole")
        if whole is None:
            whole = climb_ladder(self.target, self.given, self.settings._replace(method=None), None)
            self._set(_whole=whole if is_eager() else None)
        return whole

    def __getattr__(self, name: str) -> Any:
        """Not properties, since whatever lists a sampler's members would then start that fit."""
        if name in ("proposal", "log_bound", "log_envelope", "log_squeeze"):
            return getattr(self._over_everything(), name)
        return object.__getattribute__(self, name)

    def _weighed_block(self) -> Weighed:
        return self.rejection._weighed_block()

    def _highlights(self) -> dict[str, Any]:
        return self.rejection._highlights() | {"method": self.method}


@compiled(effort="hasty")
def _points(marginal: Marginal, shared: Array, found: Integrated) -> PyTree:
    return marginal.points(shared, found.effects)


def _pilot(marginal: Marginal, proposal: Sampler, block: BlockId) -> tuple[Integrated, Weighed]:
    """A block of proposals, with the programs that the ladder has compiled anyway."""
    drawn, is_remote = propose(proposal, block, marginal.block_size)
    return integrate_block(marginal, drawn.x, is_remote, block), drawn


def _weights(log_p: Array, drawn: Weighed) -> Array:
    """Truncated importance weights, which are all zero if no draw has any."""
    return jnp.nan_to_num(truncated_weights(log_p - drawn.log_q))


class _Tuning(NamedTuple):
    marginal: Marginal
    typical: Array  # a few rows of shared parameters
    powers: Powers  # which would take the skew out of the pilot's shared parameters
    variance: Array
    number: Array
    is_due: Array  # whether the marginal should now adapt to the typical parameters
    is_running: Array


@compiled(effort="hasty")
def _tune_once(
    state: _Tuning, unbounding: Unbounding, drawn: Weighed, first: Integrated, second: Integrated
) -> _Tuning:
    """Judges the estimate by two independent ones at each proposal, and adds nodes if need be."""
    marginal = state.marginal
    weights = _weights(jnp.minimum(first.log_value, second.log_value), drawn)
    # For small errors this is their variance. For a hump that is seldom hit it is the hump's mass.
    excess = jnp.cosh(jnp.minimum(jnp.abs(first.log_value - second.log_value), 10)) - 1
    variance = jnp.where(weights > 0, weights * excess, 0).sum() / weights.sum()

    typical, effects = take((drawn.x, first.effects), evenly_by_weight(weights, _NUM_TYPICAL))
    ranked = [jnp.sort(own, axis=0) for own in effects]
    center = tuple(own[8] for own in ranked)
    scale = tuple((own[13] - own[2]) / 2 for own in ranked)
    is_usable = (weights.sum() > 0) & jnp.all(jnp.stack(scale) > 0)
    center, scale = select(is_usable, (center, scale), (marginal.center, marginal.scale))

    is_noisy = (variance > _QUIET) & (marginal.num_nodes < marginal.most_nodes)
    more = jnp.maximum(jnp.round(_MORE_NODES * marginal.num_nodes), marginal.num_nodes + 1)
    more = jnp.minimum(more, marginal.most_nodes)
    is_first = state.number == 0  # whose searches started from afar
    num_nodes = jnp.where(is_noisy & ~is_first, more.astype(jnp.int32), marginal.num_nodes)
    tuned = marginal._replace(center=center, scale=scale, num_nodes=num_nodes)
    is_due = is_first & (variance > _QUIET)
    powers = Powers.fitted(unbounding.forward(drawn.x.T)[0], weights)
    return _Tuning(tuned, typical, powers, variance, state.number + 2, is_due, is_noisy | is_due)


@compiled("names", effort="hasty")
def _stop_if_noisy(modes: Modes, tuned: _Tuning, most_weight: ArrayLike, names: str) -> Modes:
    """Fails at once if the audit would, which allows no weight above `most_weight` means."""
    message = (
        f"the effects {names} could not be integrated out: the estimate's relative variance is "
        "{value}. Their conditional law is too far from normal, or has humps far apart. Raise "
        "budget= if that is below 1, or use NUTS, from NumPyro or from BlackJAX through "
        "jaxmc.run_chains."
    )
    is_hopeless = 4 * jnp.sqrt(jnp.log1p(tuned.variance)) > jnp.log(most_weight)  # as if log-normal
    noisy = fail_if(is_hopeless, Status.TOLERANCE_NOT_MET, message, value=tuned.variance)
    return modes._replace(outcome=modes.outcome.then(noisy))


@compiled("names", effort="hasty")
def _inspect(
    marginal: Marginal,
    clipping: Clipping,
    found: Integrated,
    drawn: Weighed,
    limit: Array,
    names: str,
) -> tuple[Clipping, Array]:
    """Adds what the audit's weights cannot show, and measures the effect of rounding."""
    joint, weights = marginal.joint, _weights(found.log_value, drawn)
    is_coarse = found.is_coarse
    if joint.has_support:
        x = joint.layout.ravel(marginal.points(drawn.x, found.effects))
        low, high = joint.ends
        info = jnp.finfo(x.dtype)
        gap = jnp.minimum(x - low[None], high[None] - x)
        is_coarse |= (gap < _NEAR_AN_END * (info.eps * jnp.abs(x) + info.tiny)).any(1)
    # What is too narrow for floats was left out. The band beside it holds about as much, or more.
    coarse = jnp.where(is_coarse, weights, 0) / weights.sum()
    lost = found.is_lost.mean(dtype=joint.dtype)
    probes = take((drawn.x, found.effects), evenly_by_weight(weights, NUM_PROBES))
    noise = Noise.at(joint.fn, marginal.points(*probes))
    outcome = Outcome.then(
        fail_if(
            coarse.sum() - 2 * jnp.linalg.norm(coarse) > limit,
            Status.TOLERANCE_NOT_MET,
            f"in {{value}} of the mass, floats are too coarse for the effects {names}. "
            + with_float64(joint.dtype, "write the effects in non-centred form, or as logarithms"),
            value=coarse.sum(),
        ),
        clipping.outcome,
        fail_if(
            lost > _MOST_LOST,
            Status.TOLERANCE_NOT_MET,
            f"the conditional modes of the effects {names} were not found for {{value}} of the "
            "proposals. Check that each effect has a proper prior, or use NUTS.",
            value=lost,
        ),
        noise.outcome,
    )
    is_stopped = ~clipping.outcome.is_ok & (clipping.outcome.status != Status.TOLERANCE_NOT_MET)
    return clipping._replace(outcome=select(is_stopped, clipping.outcome, outcome)), noise.effect


_through = compiled(effort="hasty")(Modes.through)


def _build(
    marginal: Marginal, given: list[Array], outcome: Outcome, settings: Settings, names: str
) -> tuple[Marginal, Audited]:
    marginal = marginal.prepared(given[0])
    density, modes = search_for_modes(marginal, given, settings)
    modes, first = _begin_tuning(marginal, modes, outcome)
    laplace = at_modes(density.with_powers(first.powers), modes)

    def tune(state: _Tuning) -> _Tuning:
        drawn, is_remote = propose(laplace, BlockId(state.number), marginal.block_size)
        one, two = (
            integrate_block(state.marginal, drawn.x, is_remote, BlockId(state.number + np.int32(i)))
            for i in range(2)
        )
        state = _tune_once(state, density.unbounding, drawn, one, two)
        advance(1)

        def adapt(_: Array, marginal: Marginal) -> Marginal:
            return marginal.adapted(state.typical)

        return state._replace(marginal=control.staged_range(0, state.is_due, adapt, state.marginal))

    with progress_bar(settings.progress, "Integrating the effects", "pilots") as advance:
        tuned = control.staged_loop(lambda state: state.is_running, tune, first)
    most_draws = settings.budget * audit_budget(marginal, laplace, settings.tolerance)
    most_weight = settings.tolerance * most_draws / marginal.margin
    modes = _stop_if_noisy(modes, tuned, np.float32(max(most_weight, 4)), names)
    marginal = tuned.marginal
    density = density._replace(target=marginal)
    if settings.method is not None:  # tempering learns a map of its own
        density, modes = density.with_powers(tuned.powers), _through(modes, tuned.powers)
    rung = first_passing(density, modes, given, settings)
    last = _pilot(marginal, rung.proposal, BlockId(np.int32(HELD_OUT)))
    limit = marginal.dtype.type(settings.tolerance)
    return marginal, Audited(rung.proposal, *_inspect(marginal, rung.clipping, *last, limit, names))


@compiled(effort="hasty")
def _begin_tuning(marginal: Marginal, modes: Modes, outcome: Outcome) -> tuple[Modes, _Tuning]:
    outcome = outcome.then(modes.outcome)
    is_running = outcome.is_ok & (modes.num_found > 0)
    typical = jnp.zeros((_NUM_TYPICAL, marginal.size), marginal.dtype)
    powers, variance = Powers.identity(typical[:1].T), jnp.zeros((), marginal.dtype)
    first = _Tuning(marginal, typical, powers, variance, jnp.int32(0), is_running, is_running)
    return modes._replace(outcome=outcome), first


@compiled(effort="hasty")
def _check_starts(marginal: Marginal, given: list[PyTree], outcome: Outcome) -> Outcome:
    return check_starts(marginal.joint, given).then(outcome)


def compose_with_effects(
    integration: Integration, given: list[PyTree], settings: Settings, method: str
) -> Hierarchical:
    """The sampler, which calls its method so."""
    marginal, starts, outcome, names = integration
    if is_eager():  # once, and not in every call that takes them
        marginal, starts = jax.device_put((marginal, starts))
    outcome = checked(_check_starts(marginal, given, outcome))
    tuned, rung = run_build(_build, (marginal, starts, outcome), settings, names)
    plain = clipped(tuned.joint, *rung[:2], settings.tolerance, settings.max_trials, None)
    rejection = _SharedRejection(**vars(plain), marginal=tuned)
    sampler = Hierarchical(plain.outcome, marginal.joint, rejection, given, settings, method)
    try:
        return checked_for_rounding(sampler, rung.noise)
    except SamplingError as error:
        raise _explained(error, tuned, starts[0], names) from None


def _explained(error: SamplingError, marginal: Marginal, start: Array, names: str) -> SamplingError:
    """A failure of the ladder, which knows nothing of the effects, with their part in it."""
    status, cause = error.status, error.args[1]
    if marginal.is_flat_at(start):
        cause = (
            f"the density does not fall along some direction of the effects {names}, or too slowly "
            "for floats to show. Give each a proper prior, such as the first level of a walk."
        )
        return SamplingError(Status.NOT_INTEGRABLE, cause)
    if status == Status.NAN_DENSITY:
        cause += (
            f" Here x holds only the shared parameters. If the density is sound there, the effects "
            f"{names} could not be integrated out: write them in non-centred form, or use NUTS."
        )
    if status == Status.TOLERANCE_NOT_MET and names not in cause:
        cause = f"with the effects {names} integrated out, {cause}"
    return SamplingError(status, cause)
