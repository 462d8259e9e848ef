"""The composition method: the ladder draws the shared parameters, and the effects follow.

After the search for modes, pilot draws tune the marginal. The ladder then fits and audits a
proposal as for any target.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import (
    Outcome,
    SamplingError,
    Status,
    checked,
    fail_if,
    is_eager,
    outcome_of,
)
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.estimate import Estimate, log_integral_estimate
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
from jaxmc._src.core.weights import evenly_by_weight
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal, integrate_block
from jaxmc._src.posteriors.hierarchical.tuning import pilot_weights, tune
from jaxmc._src.posteriors.ladder import (
    Audited,
    build_by_ladder,
    first_passing,
    search_for_modes,
)
from jaxmc._src.posteriors.running import Settings, run_build
from jaxmc._src.proposals.modes import check_starts
from jaxmc._src.samplers.rejection.clipping import Clipping
from jaxmc._src.samplers.rejection.rejection import ClippedRejection, clipped
from jaxmc._src.samplers.rejection.staged import DrawsAhead
from jaxmc._src.samplers.rejection.weighing import HELD_OUT, Weighed, propose

_MOST_LOST = 0.02  # a share of searches. The audit can judge the large weights that fewer cause
_NUM_SCORED = 2**12  # draws, whose mean score is the gradient of the evidence
_NEAR_AN_END = 50.0  # times the spacing of floats there


class Integration(NamedTuple):
    """A marginal, the start points' shared parameters, any failure, and the effects' names."""

    marginal: Marginal
    starts: list[Array]
    outcome: Outcome
    names: str


class _SharedRejection(ClippedRejection):
    """Rejection on the shared parameters, which is what `proposal` and `log_bound` refer to."""

    marginal: Marginal

    @property
    def fitted_to(self) -> Marginal:
        return self.marginal

    def propose_block(self, block: BlockId) -> tuple[Integrated, Weighed]:
        return _pilot(self.marginal, self.proposal, block)

    def _whole(self, block: tuple[Integrated, Weighed]) -> Weighed:
        found, drawn = block
        return drawn._replace(x=_points(self.marginal, drawn.x, found), log_p=found.log_value)

    @property
    def _width(self) -> int:
        return 4 * self.target.size  # the marginal bounds its own working memory

    def _weigh(self, stream: Stream, size: int) -> tuple[Proposals, Array]:
        shared, info = draw_from(self.proposal, stream.branch("proposal"), (size,))
        log_q, is_far_out = self.proposal.assess(shared)  # type: ignore[attr-defined]
        found = self.marginal.integrate(shared, is_far_out, stream.branch("effects"))
        envelope = self.log_bound + log_q
        u = stream.draw((size,)).uniform(self.target.dtype)
        verdict = self._judge(found.log_value, envelope, jnp.log(u))
        x = self.marginal.points(shared, found.effects)
        return Proposals(x, verdict, size, outcome_of(info)), found.log_value - envelope


class Hierarchical(TargetSampler, DrawsAhead):
    """The sampler of the methods "hierarchical" and "gaussian"."""

    rejection: _SharedRejection
    start_points: list[PyTree]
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
        return checked(log_integral_estimate(value, audit.log_mean_stderr, self.outcome))

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        return self.rejection._replace(outcome=self.outcome).draw(stream, shape)

    def with_draws(self, key: Array, count: int) -> Sampler | None:
        ahead = self.rejection._replace(outcome=self.outcome).with_draws(key, count)
        return ahead and self._replace(rejection=ahead)

    def _over_everything(self) -> ClippedRejection:
        """An envelope over the whole point, as the ladder's samplers have, is fitted on demand."""
        whole = vars(self).get("_whole")
        if whole is None:
            whole = build_by_ladder(
                self.target, self.start_points, self.settings._replace(method=None), None
            )
            self._set(_whole=whole if is_eager() else None)
        return whole

    def __getattr__(self, name: str) -> Any:
        """Not properties, since whatever lists a sampler's members would then start that fit."""
        if name in ("proposal", "log_bound", "log_envelope", "log_squeeze"):
            return getattr(self._over_everything(), name)
        return object.__getattribute__(self, name)

    def weighed_block(self) -> Weighed:
        return self.rejection.weighed_block()

    def _highlights(self) -> dict[str, Any]:
        return self.rejection._highlights() | {"method": self.method}


@compiled(effort="least")
def _points(marginal: Marginal, shared: Array, found: Integrated) -> PyTree:
    return marginal.points(shared, found.effects)


def _pilot(marginal: Marginal, proposal: Sampler, block: BlockId) -> tuple[Integrated, Weighed]:
    """A block of proposals, with the programs that the ladder has compiled anyway."""
    drawn, is_far_out = propose(proposal, block, marginal.block_size)
    return integrate_block(marginal, drawn.x, is_far_out, block), drawn


@compiled("names", effort="least")
def _inspect(
    marginal: Marginal,
    clipping: Clipping,
    found: Integrated,
    drawn: Weighed,
    limit: Array,
    names: str,
) -> tuple[Clipping, Array]:
    """Adds what the audit's weights cannot show, and measures the effect of rounding."""
    joint, weights = marginal.joint, pilot_weights(found.log_value, drawn)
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


def _build(
    marginal: Marginal, start_points: list[Array], outcome: Outcome, settings: Settings, names: str
) -> tuple[Marginal, Audited]:
    marginal = marginal.prepared(start_points[0])
    density, modes = search_for_modes(marginal, start_points, settings)
    marginal, density, modes = tune(marginal, density, modes, outcome, settings, names)
    rung = first_passing(density, modes, start_points, settings)
    last = _pilot(marginal, rung.proposal, BlockId(np.int32(HELD_OUT)))
    limit = marginal.dtype.type(settings.tolerance)
    return marginal, Audited(rung.proposal, *_inspect(marginal, rung.clipping, *last, limit, names))


@compiled(effort="least")
def _check_starts(marginal: Marginal, start_points: list[PyTree], outcome: Outcome) -> Outcome:
    return check_starts(marginal.joint, start_points).then(outcome)


def compose_with_effects(
    integration: Integration, start_points: list[PyTree], settings: Settings, method: str
) -> Hierarchical:
    """The sampler, which calls its method so."""
    marginal, starts, outcome, names = integration
    if is_eager():  # once, and not in every call that takes them
        marginal, starts = jax.device_put((marginal, starts))
    outcome = checked(_check_starts(marginal, start_points, outcome))
    tuned, rung = run_build(_build, (marginal, starts, outcome), settings, names)
    plain = clipped(tuned.joint, *rung[:2], settings.tolerance, settings.max_trials, None)
    rejection = _SharedRejection(**vars(plain), marginal=tuned)
    sampler = Hierarchical(plain.outcome, marginal.joint, rejection, start_points, settings, method)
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
