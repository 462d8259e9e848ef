"""A bound that may cut off a little of the target, and an upper estimate of how much.

Rejection under a bound M that is too low draws from min(p, M q). Its distance from p in total
variation is at most the mass that is cut off, the mean under p of max(1 - M / w, 0) for w = p / q.
That is estimated for every M at once from fresh draws, binned by w. To the estimate are added three
standard errors, and an allowance for weights larger than any seen, from the Pareto index of the
largest ones (Hill 1975). Draws continue until that allowance is a small part of the tolerance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.vectors import roughly_largest
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Outcome, Status, fail_if, mask_failed
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.loop import zeros
from jaxmc._src.core.precision import NUM_PROBES, Noise
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.target import Target
from jaxmc._src.samplers.rejection.proposing import NO_MASS_AT_PROPOSALS, LearnedProposal, width_of
from jaxmc._src.samplers.rejection.stretching import stretched
from jaxmc._src.samplers.rejection.weighing import HELD_OUT, Weighed, weigh

# Bins of log w, 2% wide, from a fiftieth of the mean weight to 1e7 times it. The last is endless.
_NUM_BINS, _BIN_WIDTH, _FIRST_EDGE = 1024, 0.02, -4.0
_NUM_LARGEST = 64  # weights that give the Pareto index, to within an eighth of itself
# At an index of 1 a tail has no mean. But its largest weight then keeps a large share of the total,
# and that fails by itself, while a few stray weights that hold next to nothing should not.
_HEAVIEST = 0.85
_CHEAP = math.log(1.25)  # the most acceptance that is given up for a bound above every weight
_WORK = 2**33  # numbers computed before giving up, at a tolerance of 1e-3: some ten seconds
_MUCH_DATA = 2**15  # numbers computed in one call
_REMEDY = (
    "Raise tolerance=, write the model in a form closer to normal, or use MCMC: jaxmc.run_chains "
    "with jaxmc.metropolis, jaxmc.gibbs or a BlackJAX kernel."
)


class Clipping(NamedTuple):
    """A bound, the upper estimate of what it cuts off, and how many of the draws it accepted.

    The mean weight estimates the ratio of the two densities' integrals.
    """

    log_bound: Array
    total_variation: Array
    acceptance_rate: Array
    num_accepted: Array
    log_mean_weight: Array
    log_mean_stderr: Array
    outcome: Outcome


class _Block(NamedTuple):
    """Points with their log w, and the log-weights that make them stand for the target."""

    x: PyTree
    log_ratio: Array
    log_weight: Array
    outcome: Outcome


class _Tally(NamedTuple):
    """Weights are relative to the first block's mean, `exp(log_unit)`."""

    num_draws: Array
    log_unit: Array
    sums: Array  # of the weights and of their squares, in each bin of w
    largest: Array  # log-weights, in falling order
    log_ratio: Array  # the highest
    outcome: Outcome

    @property
    def pareto_index(self) -> Array:
        """Hill's estimate, raised by two standard errors."""
        hill = jnp.mean(self.largest[:-1] - self.largest[-1])
        return jnp.nan_to_num(hill, nan=jnp.inf) * (1 + 2 / _NUM_LARGEST**0.5)

    @property
    def unseen(self) -> Array:
        """A share of the mass: three times what a Pareto tail holds beyond the largest weight."""
        beyond = 3 * jnp.exp(self.largest[0]) / (1 - jnp.minimum(self.pareto_index, _HEAVIEST))
        return jnp.nan_to_num(beyond / self.sums[0].sum(), nan=jnp.inf)

    def cut_off(self, log_bound: Array) -> Array:
        """The upper estimate at a bound. Every w counts as the top of its bin."""
        tops = jnp.minimum(_edges(log_bound.dtype).at[-1].set(jnp.inf), self.log_ratio)
        lost = -jnp.expm1(jnp.minimum(log_bound - tops, 0))
        seen, variance = (lost * self.sums[0]).sum(), (lost**2 * self.sums[1]).sum()
        return (seen + 3 * jnp.sqrt(variance)) / self.sums[0].sum() + self.unseen


def _edges(dtype: np.dtype) -> Array:
    return _FIRST_EDGE + _BIN_WIDTH * jnp.arange(1, _NUM_BINS + 1, dtype=dtype)


def _plain(drawn: Weighed) -> _Block:
    is_nan = jnp.isnan(drawn.log_p) | jnp.isnan(drawn.log_q) | (drawn.log_p == jnp.inf)
    nan = fail_if(is_nan, Status.NAN_DENSITY, point=take(drawn.x, jnp.argmax(is_nan)))
    is_usable = jnp.isfinite(drawn.log_p) & jnp.isfinite(drawn.log_q)
    log_ratio = jnp.where(is_usable, drawn.log_p - drawn.log_q, -jnp.inf)
    return _Block(drawn.x, log_ratio, log_ratio, drawn.outcome.then(nan))


@compiled(effort="low")
def _stretched(target: Target, proposal: Sampler, drawn: Weighed) -> _Block:
    x, log_q, log_mixture, is_own = stretched(proposal, drawn.x, target.dtype)
    log_p, noise = target.fn.map(x, target.with_rounding)
    is_usable = jnp.isfinite(log_p) & jnp.isfinite(log_mixture) & ((noise < 1) | is_own)
    log_ratio, log_weight = (
        jnp.where(is_usable, log_p - below, -jnp.inf) for below in (log_q, log_mixture)
    )
    return _Block(x, log_ratio, log_weight, _plain(drawn).outcome)


def _add(tally: _Tally, block: _Block) -> _Tally:
    """Adds a block to the bins of w, and to the largest weights."""
    size, dtype = block.log_weight.size, block.log_weight.dtype
    is_first = tally.sums[0].sum() == 0
    log_unit = jnp.where(is_first, logsumexp(block.log_weight) - math.log(size), tally.log_unit)
    log_unit = jnp.where(jnp.isfinite(log_unit), log_unit, 0)
    log_weight = jnp.minimum(block.log_weight - log_unit, 30)
    log_ratio = block.log_ratio - log_unit
    bins = jnp.clip((log_ratio - _FIRST_EDGE) / _BIN_WIDTH, 0, _NUM_BINS - 1).astype(jnp.int32)
    weights = jnp.exp(log_weight)
    sums = jnp.zeros_like(tally.sums).at[:, bins].add(jnp.stack([weights, weights**2]))
    largest, _ = roughly_largest(jnp.append(tally.largest, log_weight), _NUM_LARGEST + 1)
    # Far out in a tail that is stretched a hundredfold, a ratio says nothing about any mass.
    highest = jnp.where(log_weight > -25, log_ratio, -jnp.inf).max()
    return _Tally(
        tally.num_draws + size,
        log_unit,
        tally.sums + sums,
        largest.astype(dtype),
        jnp.maximum(tally.log_ratio, highest),
        tally.outcome.then(block.outcome),
    )


def _is_running(tally: _Tally, tolerance: Array, budget: Array) -> Array:
    # The allowance falls no faster than 1 / draws. A heavy tail may lighten, but not after long.
    at_best = tally.unseen * tally.num_draws / budget
    is_hopeless = (at_best > tolerance) & (tally.num_draws > budget / 32)
    is_open = (tally.unseen > tolerance / 2) & (tally.num_draws < budget) & ~is_hopeless
    return tally.outcome.is_ok & is_open


@compiled("advice", effort="least")
def _conclude(tally: _Tally, noise: Noise, tolerance: Array, advice: str) -> Clipping:
    """The lowest bound that cuts off no more than the tolerance, found by bisection on the bins.

    If a bound above every weight costs little more, it is taken instead. The audit fails if weights
    larger than any seen might hold more mass than the tolerance.
    """
    edges, total = _edges(tolerance.dtype)[:-1], tally.sums[0].sum()

    def halve(step: Array, num_short: Array) -> Array:
        trial = num_short + (_NUM_BINS >> (step + 1))
        return jnp.where(tally.cut_off(edges[trial - 1]) <= tolerance, num_short, trial)

    num_too_low = control.repeat(int(math.log2(_NUM_BINS)), halve, jnp.int32(0))
    lowest = jnp.append(edges, jnp.inf)[num_too_low]
    # The largest of bounded weights lie a few Pareto indices short of their bound.
    above_all = tally.log_ratio + 2 * tally.pareto_index + _BIN_WIDTH / 2
    log_bound = jnp.where(above_all < lowest + _CHEAP, above_all, lowest)
    error = tally.cut_off(log_bound)
    num_accepted = total * jnp.exp(-log_bound) * (1 - error)
    is_known = tally.unseen <= tolerance
    # Rounding is judged at weighted draws, which say nothing if a few hold all the weight.
    has_enough_draws = total**2 > NUM_PROBES * tally.sums[1].sum()
    outcome = tally.outcome.then(
        fail_if(total == 0, Status.NO_MASS, NO_MASS_AT_PROPOSALS),
        select(is_known | has_enough_draws, noise.outcome, Outcome.ok()),
        fail_if(
            ~is_known,
            Status.TOLERANCE_NOT_MET,
            "the ratio of target to proposal has too heavy a tail to know what a bound would cut "
            "off: one draw holds {value} of all the weight. " + _REMEDY + advice,
            value=jnp.exp(tally.largest[0]) / total,
        ),
        fail_if(
            lowest == jnp.inf,
            Status.TOLERANCE_NOT_MET,
            "up to {value} of the target lies where the proposal has next to no mass. " + _REMEDY,
            value=tally.cut_off(edges[-1]),
        ),
    )
    relative_variance = tally.sums[1].sum() / total**2 - 1 / tally.num_draws
    found = Clipping(
        log_bound=log_bound + tally.log_unit,
        total_variation=error,
        acceptance_rate=num_accepted / tally.num_draws,
        num_accepted=num_accepted,
        log_mean_weight=tally.log_unit + jnp.log(total / tally.num_draws),
        log_mean_stderr=jnp.sqrt(jnp.maximum(relative_variance, 0)),
        outcome=outcome,
    )
    masked = [mask_failed(x.astype(tolerance.dtype), outcome.is_ok) for x in found[:-1]]
    return Clipping._make([*masked, outcome])


class _Auditing(NamedTuple):
    tally: _Tally
    latest: _Block
    number: Array  # of the next block
    is_running: Array


@compiled(effort="least")
def _start(target: Target, proposal: Sampler) -> _Auditing:
    size, dtype = target.block_size, target.dtype
    lowest, blank = jnp.full((), -jnp.inf, dtype), jnp.zeros(size, dtype)
    tally = _Tally(
        num_draws=jnp.int32(0),
        log_unit=jnp.zeros((), dtype),
        sums=jnp.zeros((2, _NUM_BINS), dtype),
        largest=jnp.full(_NUM_LARGEST + 1, lowest),
        log_ratio=lowest,
        outcome=target.outcome.then(proposal.validate()),
    )
    latest = _Block(zeros(proposal.event, size), blank, blank, Outcome.ok())
    return _Auditing(tally, latest, jnp.int32(HELD_OUT), tally.outcome.is_ok)


@compiled(effort="low")
def _audit(state: _Auditing, block: _Block | Weighed, tolerance: Array, budget: Array) -> _Auditing:
    block = _plain(block) if isinstance(block, Weighed) else block
    tally = _add(state.tally, block)
    return _Auditing(tally, block, state.number + 1, _is_running(tally, tolerance, budget))


# The analysis of rounding is long code, which runs on few points.
_noise_of_little_data = compiled(effort="least")(Noise.weighted)
_noise_of_much_data = compiled(effort="low")(Noise.weighted)


def audit_budget(
    target: Target, proposal: Sampler, tolerance: float, most_draws: float = math.inf
) -> float:
    """The number of draws after which an audit gives up."""
    cost = 4 * target.width + width_of(proposal) + 1024
    most_draws = min(most_draws, target.most_draws)
    return float(
        np.clip(_WORK / cost, target.fewest_draws, most_draws) * np.clip(1e-3 / tolerance, 1, 16)
    )


def clip_bound(
    target: Target,
    proposal: Sampler,
    tolerance: float,
    progress: bool = False,
    most_draws: float = math.inf,
    knows_ridges: bool = False,
    patience: float = 1.0,
    advice: str = "",
) -> tuple[Clipping, Array]:
    """The lowest bound that meets the tolerance, and the effect of the log-density's rounding.

    `most_draws` limits the audit at a tolerance of 1e-3, and grows as that shrinks. The limit
    is multiplied by `patience`. Unless the caller `knows_ridges`, from a search of its own, draws
    are stretched to look beyond the tails. `advice` ends the message for a tail that is too heavy.
    """
    target, proposal = lax.stop_gradient((target, proposal))
    # A solver may never return from far beyond a fit, which is made to keep clear of that.
    may_stall = target.has_open_loop and isinstance(proposal, LearnedProposal)
    is_stretched = target.layout.is_continuous and not (knows_ridges or may_stall)
    budget = min(patience * audit_budget(target, proposal, tolerance, most_draws), 2.0**30)
    goal = target.dtype.type(tolerance)
    with progress_bar(progress, "Measuring its error", "draws") as advance:

        def step(state: _Auditing) -> _Auditing:
            drawn = weigh(target, proposal, BlockId(state.number))
            advance(drawn.log_p.size)
            block = _stretched(target, proposal, drawn) if is_stretched else drawn
            return _audit(state, block, goal, np.float32(budget))  # type: ignore[arg-type]

        end = control.staged_loop(lambda state: state.is_running, step, _start(target, proposal))
    measure = _noise_of_little_data if target.cost < _MUCH_DATA else _noise_of_much_data
    noise = measure(target.fn, end.latest.x, end.latest.log_weight)
    return _conclude(end.tally, noise, goal, advice), noise.effect
