"""Learns a mixture proposal by tempering, from a law much wider than the target.

The path runs from that law q0 to the target p through q0^(1 - beta) p^beta. Each stage draws from
the present proposal, raises beta as far as the conditional effective sample size allows (Zhou,
Johansen and Aston 2016), and refits the proposal to the weighted draws: population Monte Carlo
(Cappé et al. 2008). Once beta is 1, the Laplace fits join in, and a few more stages refit
on a slightly flattened target, which teaches it the tails. Last, Optax tunes the shares.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.random import BlockId, Stream
from jaxmc._src.core.target import Target
from jaxmc._src.core.weights import truncated_weights, with_even_share
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.numerics.optimize.ascent import annealed_adam, ascend
from jaxmc._src.proposals.mixture_proposal import MixtureProposal
from jaxmc._src.proposals.modes import NO_MODE, Modes
from jaxmc._src.proposals.student_mixture import CORE_DF, Assignment, Fit, reseeded
from jaxmc._src.proposals.triangular import Triangular, fit_triangular
from jaxmc._src.proposals.unbounding import Unbounded
from jaxmc._src.samplers.rejection.weighing import weigh

MOST_TEMPERED = 64  # coordinates; with more, draws cannot teach a covariance what the Hessian knows
_MOST_STAGES = 60  # of tempering. Each narrows a normal in 25 dimensions by about a third
_NUM_FINAL_STAGES = 7  # at beta = 1. The last three move no component, so that EM can settle
_FEWEST_SEEN = 4  # draws with mass for each coordinate, below which a covariance is near singular
_NUM_EM_STEPS = 3  # in a stage; each starts from the last, so they add up
# Effective shares of the draws: what a step in beta keeps in many dimensions; the share below which
# the fit lags, and steps are shortened; and the least that is fitted to, by a power of the weights.
_STEP_ESS, _LAGGING_ESS, _LEAST_ESS = 0.3, 0.4, 0.04
_CAUCHY_SHARE = 0.08  # the least that goes to the heavy tails
_PEAK_SHARE = 0.15  # of the Laplace fits at beta = 1, which shows EM any mode that it has lost
_WIDE_SHARE = 0.005  # of the starting law in the end, so that draws go on looking for other modes
_EVEN_SHARE = 0.2  # of the transported components' draws, which keeps a light one learning
_NUM_TUNING_STEPS = 60  # of Adam, at a step of 0.3 or less: enough to move a share 1000-fold
_NUM_PEAKS = 4  # Laplace fits, beyond those from hints. Every draw pays for each of them
# The scale of the law that tempering starts from, which finds modes out to about three times it.
_WIDE = 100.0  # on a free coordinate, in standard deviations of the first mode
_WIDEST = 1e4  # and the most that it grows to, in order to reach the mode's mirror image about zero
_WIDE_LOGIT, _WIDE_LOG = 2.0, 3.0  # a uniform law's logit has a deviation of 1.8
_FURTHEST = 1e6  # in widths of the starting law; a point further out would overflow the moments


def _block_size(target: Target) -> int:
    """As many draws as a mixture needs, or fewer for much data, which make it nearly normal."""
    return int(np.clip(2**24 >> (target.width - 1).bit_length(), 2**11, 2**14))


def _num_components(target: Target) -> int:
    """As many as leave about 25 draws for each parameter, but enough for a few modes."""
    size = target.size
    affordable = _block_size(target) // (25 * size * (size + 3) // 2)
    return 1 if size > MOST_TEMPERED else int(np.clip(affordable, 4, 48))


@compiled(effort="least")
def widest_start(
    density: Unbounded, modes: Modes, start_points: list[PyTree]
) -> tuple[MixtureProposal, Array]:
    """The proposal that tempering starts from, and a 1 for each of its Laplace fits that exists.

    Coordinates are centred on the first mode, and scaled so that the wide law is a standard Student
    t. A bounded one then spans its range, and any other reaches well past the initial point. Above
    `MOST_TEMPERED` coordinates nothing is learned, so all the draws go to the Laplace fits.
    """
    target, plain = density
    layout, size, dtype, count = target.layout, target.size, target.dtype, _num_components(target)
    # The first mode leads, and the heaviest others follow it.
    num_peaks = min(_NUM_PEAKS + len(start_points) - 1, modes.heights.size)
    order = lax.top_k(modes.log_masses.at[0].set(jnp.inf).astype(jnp.float32), num_peaks)[1]
    peaks = take(modes.shapes, order)
    is_found = modes.heights[order] > -jnp.inf

    start = layout.ravel(start_points[0])
    low, high = target.ends
    origin = jnp.where(is_found[0], plain.inverse(peaks.center[:1].T)[:, 0], start)
    centred = plain._replace(origin=origin[:, None])
    middle = jnp.where(jnp.isfinite(high - low), low / 2 + high / 2, origin)
    to_start, to_middle = jnp.abs(centred.forward(jnp.stack([start, middle], axis=1))[0].T)
    deviation = jnp.where(is_found[0], jnp.abs(peaks.axes[0]).max(1), 1 / _WIDE)
    free = jnp.clip(2 * jnp.abs(origin), _WIDE * deviation, _WIDEST * deviation)
    units = jnp.select(
        [jnp.isfinite(high - low), jnp.isfinite(low) | jnp.isfinite(high)],
        [_WIDE_LOGIT + to_middle, jnp.maximum(_WIDE_LOG, to_start)],
        jnp.maximum(free, 2 * to_start),
    )
    laplace = Ellipsoids(
        (peaks.center - peaks.center[:1]) / units[None],
        peaks.axes / units[None, :, None],
        peaks.inverse_axes * units[None, None],
        peaks.log_determinant - jnp.log(units).sum(),
    )
    wide = Ellipsoids.spheres(jnp.zeros((1, size), dtype))
    # The components tile the wide law, so that they can go to different modes.
    radius = min(1.5 * count ** (-1 / size), 1)
    spread = max(1 - radius**2, 1 / size) ** 0.5
    centers = spread * Stream.fixed().draw((count, size)).normal(dtype)
    is_tempered, has_peak = size <= MOST_TEMPERED, is_found.astype(dtype)
    no_mode = fail_if((not is_tempered) & (modes.num_found == 0), Status.TOLERANCE_NOT_MET, NO_MODE)
    proposal = MixtureProposal(
        outcome=modes.outcome.then(no_mode),
        dependence=jnp.zeros((), dtype),
        layout=layout,
        unbounding=centred._replace(units=units[:, None]),
        center=origin,
        components=_joined(
            wide, select(is_found, laplace, wide), Ellipsoids.spheres(centers, radius)
        ),
        shares=jnp.zeros(()),
        count=jnp.int32(1 + num_peaks + count),
        num_direct=jnp.int32(1 + num_peaks),
        transport=Triangular.identity(size, dtype),
    )
    transported_shares = jnp.full(count, is_tempered, dtype)
    return with_shares(proposal, has_peak * (not is_tempered), transported_shares), has_peak


def _joined(*tables: Ellipsoids) -> Ellipsoids:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *tables)


def _halved(shapes: Ellipsoids) -> Ellipsoids:
    """Half as wide, and half as far from the first mode."""
    center, axes, inverse_axes, log_determinant = shapes
    log_volume = center.shape[1] * math.log(2)
    return Ellipsoids(center / 2, axes / 2, inverse_axes * 2, log_determinant - log_volume)


def with_shares(proposal: MixtureProposal, peaks: Array, transported: Array) -> MixtureProposal:
    """The proposal with these relative shares for its Laplace fits and transported components."""
    shares = jnp.concatenate([jnp.zeros_like(transported[:1]), peaks, transported])
    shares /= shares.sum()
    return proposal._replace(
        shares=jnp.stack([(1 - _CAUCHY_SHARE) * shares, _CAUCHY_SHARE * shares])
    )


def _largest_power(log_factors: Array, weights: Array, goal: Array | float) -> Array:
    """The power of the factors, up to 1, that leaves the share `goal` of the weights effective."""
    log_factors = jnp.where(weights > 0, log_factors, -jnp.inf)
    log_factors -= log_factors.max()

    def is_even(log_power: Array) -> Array:
        factors = jnp.exp(jnp.exp(log_power) * log_factors)
        return matmul(weights, factors) ** 2 >= goal * matmul(weights, factors**2)

    def halve(step: Array, log_power: Array) -> Array:
        trial = log_power + 80 * 0.5 ** step.astype(log_power.dtype)
        return jnp.where((trial <= 0) & is_even(trial), trial, log_power)

    return jnp.exp(control.repeat(12, halve, jnp.full((), -80, weights.dtype)))


def _fit_transport(y: Array, weights: Array, assignment: Assignment) -> Triangular:
    """The fitted map if it tightens the components, and else the identity.

    A map that is fitted across separate modes can distort each of them.
    """
    transport = fit_triangular(y, weights)
    z, log_jacobian = transport.forward(y)

    def log_volume(points: Array) -> Array:
        fit = Fit.of(assignment, jnp.clip(points, -_FURTHEST, _FURTHEST), weights)
        return matmul(fit.shares, fit.components.log_determinant)

    without_map, with_map = lax.map(log_volume, jnp.stack([y, z]))
    is_better = with_map - matmul(log_jacobian, weights) < without_map
    return select(is_better, transport, Triangular.identity(len(y), y.dtype))


class _Stage(NamedTuple):
    proposal: MixtureProposal
    beta: Array
    number: Array
    num_at_target: Array  # the stages so far that have ended at beta = 1


class _Population(NamedTuple):
    """One stage's draws, by their log-densities under the start, the target and the proposal."""

    log_start: Array
    log_p: Array
    log_q: Array
    is_usable: Array

    def log_weights(self, beta: Array) -> Array:
        """Those that take the draws to q0^(1 - beta) p^beta."""
        log_tempered = (1 - beta) * self.log_start + beta * self.log_p
        return jnp.where(self.is_usable, log_tempered - self.log_q, -jnp.inf)


def _next_beta(stage: _Stage, population: _Population, size: int) -> Array:
    """The largest beta that keeps enough of the conditional effective sample size."""
    weights = jax.nn.softmax(population.log_weights(stage.beta))
    # In few dimensions a step narrows the law more, and may split its modes, so it must keep more.
    share_to_keep = _STEP_ESS ** min(size / 6, 1)
    is_lagging = matmul(weights, weights) * _LAGGING_ESS * population.is_usable.sum() > 1
    goal = jnp.where(is_lagging, share_to_keep ** (1 / 4), share_to_keep).astype(weights.dtype)
    step = _largest_power(population.log_p - population.log_start, weights, goal)
    return jnp.where(stage.number + 1 >= _MOST_STAGES, 1, jnp.minimum(stage.beta + step, 1))


def _regularized(log_weights: Array, is_usable: Array) -> Array:
    """Weights that sum to 1, raised to a power below 1 if too few draws would count otherwise."""
    uniform = is_usable / is_usable.sum().astype(log_weights.dtype)
    power = _largest_power(log_weights, uniform, _LEAST_ESS)
    return jax.nn.softmax(power * (log_weights - log_weights.max()))


class _Refitting(NamedTuple):
    assignment: Assignment
    fit: Fit


def _fit_components(stage: _Stage, assignment: Assignment, z: Array, weights: Array) -> Fit:
    """A few steps of weighted EM. The first also moves redundant components to new seeds."""
    count = len(assignment.responsibility)
    components = take(stage.proposal.components, slice(-count, None))
    # Seeds fall where the proposal is thinnest: by Gumbel's trick, as the squared weight.
    u = Stream.fixed().at_round(stage.number).draw(weights.shape).uniform(jnp.float32)
    noisy = 2 * jnp.log(weights.astype(jnp.float32)) - jnp.log(-jnp.log(u))
    seeds = lax.top_k(noisy, max(count // 6, 1))[1]

    def em_step(number: Array, state: _Refitting) -> _Refitting:
        fit = Fit.of(state.assignment, z, weights)
        is_due = (number == 0) & (stage.num_at_target <= _NUM_FINAL_STAGES - 3)
        fit = select(is_due, reseeded(state.assignment, weights, seeds, z, fit), fit)
        return _Refitting(Assignment.of(fit.components, fit.shares, z), fit)

    shares = stage.proposal.shares[0, -count:]
    start = _Refitting(assignment, Fit(components, shares, shares))
    return control.repeat(_NUM_EM_STEPS, em_step, start).fit


@compiled(effort="low")
def _refit(stage: _Stage, has_peak: Array, x: PyTree, log_p: Array, log_q: Array) -> _Stage:
    """One stage: raises beta, weighs the draws `x` for it, and refits the map and the mixture.

    `log_p` and `log_q` are the target's and the proposal's log-densities at the draws. `has_peak`
    is 1 for each Laplace fit that exists. A fit that is not finite leaves the proposal as it was.
    """
    proposal = stage.proposal
    y, log_jacobian = proposal.columns(x)
    assert proposal.transport is not None
    z, log_stretch = proposal.transport.forward(y)
    direct = take(proposal.components, slice(1 + has_peak.size))
    transported = take(proposal.components, slice(1 + has_peak.size, None))
    size, count = len(y), len(transported.center)

    is_usable = jnp.isfinite(log_p - log_q) & (jnp.abs(y) < _FURTHEST).all(0)
    log_start = direct.log_densities((y**2).sum(0)[None], CORE_DF)[0] + log_jacobian
    population = _Population(log_start, log_p, log_q, is_usable)
    beta = _next_beta(stage, population, size)

    # The last stages fit a power of the density of z, to learn its tails. This power widens a
    # normal by a fifth in the plane, and in more dimensions costs about the same acceptance.
    flattening = jnp.where(stage.num_at_target > 0, 0.45 / size**0.5, 0).astype(y.dtype)
    log_height = jnp.where(is_usable, log_p - log_jacobian - log_stretch, 0)
    weights = _regularized(population.log_weights(beta) - flattening * log_height, is_usable)

    shares = proposal.shares[0, -count:]
    assignment = Assignment.of(transported, shares, jnp.where(is_usable[None], z, 0))
    # A draw without weight may be infinite, so the heaviest stands in for it.
    y = jnp.where((weights > 0)[None], y, y[:, jnp.argmax(weights), None])
    transport = _fit_transport(y, weights, assignment)
    z = jnp.clip(transport.forward(y)[0], -_FURTHEST, _FURTHEST)
    fit = _fit_components(stage, assignment, z, weights)

    has_arrived = beta == 1
    peak_shares = has_arrived * _PEAK_SHARE * has_peak / jnp.maximum(has_peak.sum(), 1)
    shares = with_even_share(fit.shares, _EVEN_SHARE, count)
    refitted = proposal._replace(transport=transport, components=_joined(direct, fit.components))
    refitted = with_shares(refitted, peak_shares, shares)
    parts = jax.tree.leaves((transport, fit))
    is_sound = jnp.stack([jnp.isfinite(part).all() for part in parts]).all()
    refitted = select(is_sound, refitted, proposal)
    onward = _Stage(refitted, beta, stage.number + 1, stage.num_at_target + has_arrived)

    # A density may be zero or NaN on nearly all of the wide law. Close in until it shows.
    is_blind = (stage.beta == 0) & (is_usable.sum() < _FEWEST_SEEN * size)
    closer = proposal._replace(components=_joined(direct, _halved(transported)))
    again = stage._replace(proposal=closer, number=onward.number)
    return select(is_blind & (onward.number < _MOST_STAGES), again, onward)


@compiled(effort="low")
def _tune_shares(proposal: MixtureProposal, x: PyTree, log_p: Array, log_q: Array) -> Array:
    """The shares that minimise the weights' third moment, which is near to minimising the bound."""
    is_used = jnp.isfinite(log_p - log_q)
    log_terms = proposal._replace(shares=jnp.ones_like(proposal.shares)).log_terms(x)
    relative = jnp.where(is_used[None, None], log_terms - log_q[None, None], 0)
    relative = jnp.exp(jnp.minimum(relative, 30)).reshape(proposal.shares.size, -1)
    weights = truncated_weights(log_p - log_q, cap=1 / 4)  # a lower cap, since they are cubed

    def shares_of(logits: Array) -> Array:
        shares = jax.nn.softmax(logits).reshape(2, -1)
        roots = jnp.sqrt(shares.sum(0))  # so that light components, at a ridge's end, get more
        floor = jnp.stack([0 * roots, _CAUCHY_SHARE * roots / roots.sum()])
        floor = floor.at[0, 0].set(_WIDE_SHARE)
        return (1 - floor.sum()) * shares + floor

    def gain(logits: Array) -> Array:
        ratio = matmul(shares_of(logits).ravel(), relative)
        return -logsumexp(3 * jnp.log(weights) - 2 * jnp.log(ratio))

    logits, _ = ascend(
        gain,
        jnp.log(proposal.shares.ravel() + 1e-6),
        annealed_adam(_NUM_TUNING_STEPS, 0.3, 0.03),
        _NUM_TUNING_STEPS,
        pull_back=lambda _, gradient: gradient,
        move=jnp.add,
    )
    return shares_of(logits)


def temper(
    density: Unbounded, modes: Modes, start_points: list[PyTree], progress: bool
) -> MixtureProposal:
    """The proposal, with any failure in its status. An eager call compiles each part alone."""
    target = density.target
    start, has_peak = widest_start(density, modes, start_points)

    def is_running(stage: _Stage) -> Array:
        return stage.proposal.outcome.is_ok & (stage.num_at_target <= _NUM_FINAL_STAGES)

    stage = _Stage(start, jnp.zeros((), target.dtype), jnp.int32(0), jnp.int32(0))
    if start.layout.size <= MOST_TEMPERED:
        with progress_bar(progress, "Fitting a proposal", "stages") as advance:

            def step(stage: _Stage) -> _Stage:
                drawn = weigh(target, stage.proposal, BlockId(stage.number), _block_size(target))
                advance(1)
                return _refit(stage, has_peak, drawn.x, drawn.log_p, drawn.log_q)

            stage = control.staged_loop(is_running, step, stage)
    drawn = weigh(target, stage.proposal, BlockId(stage.number), _block_size(target))
    return stage.proposal._replace(
        shares=_tune_shares(stage.proposal, drawn.x, drawn.log_p, drawn.log_q)
    )
