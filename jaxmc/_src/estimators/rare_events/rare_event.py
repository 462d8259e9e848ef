"""The probability of a rare event: splitting finds its regions, importance sampling weighs them.

Most samplers are a map of standard normals. In that space, subset simulation brings particles into
the event. A mixture of shifted normals is fitted to them and refined by the cross-entropy method
(Kurtz and Song 2013), and the rest of the budget is drawn from it. Where that mixture does worse
than the splitting, or disagrees with it, the splitting's own estimate stands.

The particles of a region can die out by chance on the way. So the splitting gets a large share of
the budget, one wide component keeps looking in every direction, and each refit puts a spare
component on the heaviest draw (Raftery and Bao 2010).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import keep_threads, materialize
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.arguments import ArrayLike, as_array, as_count
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, is_eager, outcome_of, warn
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, select, take, unflatten_leading
from jaxmc._src.core.estimate import Estimate, estimate_of
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler, draw_from, joint_log_density
from jaxmc._src.core.weights import Membership, truncated_weights, with_even_share
from jaxmc._src.estimators.job import MAX_SAMPLES
from jaxmc._src.estimators.moments import Moments
from jaxmc._src.estimators.rare_events.splitting import (
    CHAIN_LENGTH,
    Evaluate,
    Particles,
    Population,
    split,
)
from jaxmc._src.gradients.estimators import Pathwise, num_uniforms
from jaxmc._src.numerics.search import rank
from jaxmc._src.tracing.capture import Function, capture_scalar
from jaxmc._src.tracing.derivatives import refuse_gradient

Space = tuple[Evaluate, tuple[Particles, Outcome]]  # how to evaluate points, and the first ones

_MOST_LEVELS = 20  # down to a probability of 1e-19
_MOST_ELEMENTS = 2**22  # in the population, whatever the budget
_MOST_COMPONENTS, _PER_COMPONENT = 32, 200  # and the particles in the population that each needs
_NUM_REFITS, _NUM_EM_STEPS = 2, 4  # few, since each refit spends a block of the budget
_EVEN_SHARE = 0.25  # of the draws, spread evenly over the components, so that no region starves
_WIDE_SHARE = 0.1  # of the draws, which then add at most a ninth to the variance
_CHAINS_PER_LEVEL = 16  # with half as many, one of four equal regions was lost for 1 key in 20
_CHAINS_PER_DIMENSION = 12  # after the most levels; with fewer, the mixture's means are noise
_ROUGH = 0.2  # a relative error above which the estimate is too skewed for its interval
_ROUGH_ALONE = 0.05  # the same, for splitting on an event that has defeated the mixture
_MOST_SPLITTINGS = 8  # as many as the budget holds if each takes one level
_DOMINANT = 0.25  # a weight with this share of the sum of squares makes their variance unreliable


class _Shifts(NamedTuple):
    """A mixture of spherical normals. The first is the wide one, and the next are the spares."""

    means: Array
    variances: Array
    shares: Array

    def log_terms(self, z: Array) -> Array:
        """Each component's part of the log of the mixture's density over a standard normal's."""
        own = (z**2).sum(1)[None]
        squares = own - 2 * matmul(self.means, z.T) + (self.means**2).sum(1)[:, None]
        constant = jnp.log(self.shares) - z.shape[1] / 2 * jnp.log(self.variances)
        return constant[:, None] + (own - squares / self.variances[:, None]) / 2

    def draw(self, stream: Stream, size: int) -> Array:
        dtype = self.means.dtype
        member = rank(
            jnp.cumsum(self.shares)[:-1], stream.branch("member").draw((size,)).uniform(dtype)
        )
        noise = materialize(stream.draw((size, self.means.shape[1])).normal(dtype))
        return take(self.means, member) + jnp.sqrt(take(self.variances, member))[:, None] * noise

    def fitted(self, z: Array, log_weights: Array) -> "_Shifts":
        """Some steps of EM on weighted points, which leave the wide component as it is.

        The components stay spherical, since no population could teach them 100 x 100 covariances.
        """
        weights, size = truncated_weights(log_weights), z.shape[1]
        weights /= weights.sum()

        def step(_: Array, fit: _Shifts) -> _Shifts:
            held, shares, counts = Membership.of(jax.nn.softmax(fit.log_terms(z), axis=0), weights)
            held /= shares[:, None]
            is_held = counts > 2  # a component that has next to no points stays where it is
            means = select(is_held, matmul(held, z), fit.means)
            variances = (matmul(held, (z**2).sum(1)) - (means**2).sum(1)) / size
            # Below a variance of 1/2 the weights' own is infinite. In few dimensions stay clear.
            variances = jnp.where(is_held, jnp.maximum(variances, 0.6 + 0.4 * min(4 / size, 1)), 1)
            shares = with_even_share(shares, _EVEN_SHARE, shares.size)
            return _Shifts(means, variances, (1 - _WIDE_SHARE) * shares)

        fit = control.repeat(_NUM_EM_STEPS, step, take(self, slice(1, None)))
        fit = jax.tree.map(lambda old, new: old.at[1:].set(new), self, fit)
        return select(jnp.isfinite(weights.sum()), fit, self)


def _spread_out(stream: Stream, z: Array, log_weights: Array, count: int) -> _Shifts:
    """Components at points that lie far apart (Arthur and Vassilvitskii 2007)."""

    def choose(distances: Array, number: Array) -> tuple[Array, Array]:
        u = stream.at_round(number).draw(distances.shape).uniform(z.dtype)
        point = z[jnp.argmax(log_weights + 2 * jnp.log(distances) - jnp.log(-jnp.log(u)))]
        return jnp.minimum(distances, ((z - point[None]) ** 2).sum(1)), point

    _, means = control.scan(choose, jnp.full(len(z), 1e12, z.dtype), indices((count,)))
    # The spares start as copies, so that moving them loses nothing.
    means = jnp.concatenate([jnp.zeros_like(means[:1]), means[:_NUM_REFITS], means])
    ones, wide = jnp.ones(len(means), z.dtype), (means[1:] ** 2).mean()
    shares = (ones * (1 - _WIDE_SHARE) / (len(means) - 1)).at[0].set(_WIDE_SHARE)
    return _Shifts(means, ones.at[0].set(jnp.maximum(wide, 1)), shares)


class _Weighing(NamedTuple):
    shifts: _Shifts
    number: Array
    moments: Moments
    largest: Array
    outcome: Outcome


def _weigh(
    stream: Stream, evaluate: Evaluate, found: Population, threshold: Array, num_blocks: Array
) -> _Weighing:
    """Importance sampling in blocks of the population's size, relative to its estimate.

    The mixture is first fitted to the particles in the event. The first blocks refit it, and are
    left out of the estimate, so that all the weights that count come from one fixed proposal.
    """
    z = found.particles.z.reshape(-1, found.particles.z.shape[-1])
    log_weights = found.log_weights(threshold).ravel()
    log_unit = logsumexp(log_weights) - math.log(found.log_probability.size)
    count = int(np.clip(len(z) // _PER_COMPONENT, 8, _MOST_COMPONENTS))

    def learn(state: _Weighing, z: Array, logs: Array) -> _Shifts:
        means, spare = state.shifts.means, 1 + state.number
        is_heavy = logs.max() > math.log(len(z)) / 2  # enough for the fit to truncate it
        means = means.at[spare].set(jnp.where(is_heavy, z[jnp.argmax(logs)], means[spare]))
        return state.shifts._replace(means=means).fitted(z, logs)

    def add_block(state: _Weighing) -> _Weighing:
        number = keep_threads(state.number)
        z = materialize(state.shifts.draw(stream.at_round(number), log_weights.size))
        particles, outcome = evaluate(z)
        logs = -logsumexp(state.shifts.log_terms(z), axis=0) - log_unit
        logs = materialize(jnp.where(particles.values > threshold, logs, -jnp.inf))
        is_refit = number < num_refits
        shifts = control.cond(is_refit, lambda: learn(state, z, logs), lambda: state.shifts)
        moments = state.moments.merge(Moments.of(jnp.exp(logs)[:, None], jnp.asarray(False)))
        largest = jnp.where(is_refit, 0, jnp.maximum(state.largest, jnp.exp(logs.max())))
        return _Weighing(
            shifts, number + 1, select(is_refit, state.moments, moments), largest, outcome
        )

    num_refits = jnp.minimum(_NUM_REFITS, num_blocks // 4)
    shifts = _spread_out(stream.branch("seeds"), z, log_weights, count).fitted(z, log_weights)
    start = _Weighing(
        shifts, jnp.int32(0), Moments.empty(1, z.dtype), jnp.zeros((), z.dtype), found.outcome
    )

    def is_running(state: _Weighing) -> Array:
        return state.outcome.is_ok & jnp.isfinite(log_unit) & (state.number < num_blocks)

    return control.while_loop(is_running, add_block, start)


def _judged(fn: Function, z: Array, x: PyTree, log_density: Array) -> tuple[Particles, Outcome]:
    values = fn.map(x)
    is_nan = jnp.isnan(values) & (log_density > -jnp.inf)
    message = "fn returned NaN{at}. Check its domain against the sampler's, far into the tails."
    outcome = fail_if(is_nan, Status.NAN_DENSITY, message, point=take(x, jnp.argmax(is_nan)))
    return Particles(z, values, log_density), outcome


def _in_normal_space(stream: Stream, fn: Function, sampler: Sampler, size: int) -> Space:
    """The function of the normals that the sampler maps to a draw, and the first particles."""
    dtype = sampler.float_type

    def evaluate(z: Array) -> tuple[Particles, Outcome]:
        p = jnp.maximum(ndtr(-jnp.abs(z)), jnp.finfo(dtype).tiny)
        x, _, info = Pathwise(Points((p, z > 0)))(sampler, stream, z.shape[:1])
        particles, outcome = _judged(fn, z, x, jnp.zeros(len(z), dtype))
        return particles, outcome_of(info).then(outcome)

    return evaluate, evaluate(stream.draw((size, num_uniforms(sampler))).normal(dtype))


def _in_its_own_space(stream: Stream, fn: Function, sampler: Sampler, size: int) -> Space:
    """The same for a sampler that has only a density, in coordinates that whiten its draws."""
    layout = Layout.of(sampler.event)
    x, info = draw_from(sampler, stream, (size,))
    flat = layout.ravel(x)
    center = flat.mean(0, keepdims=True)
    upper = jnp.linalg.qr((flat - center) / size**0.5, mode="r")

    def at(z: Array, x: PyTree) -> tuple[Particles, Outcome]:
        log_density = joint_log_density(sampler, x).astype(z.dtype)
        return _judged(fn, z, x, jnp.where(jnp.isnan(log_density), -jnp.inf, log_density))

    def evaluate(z: Array) -> tuple[Particles, Outcome]:
        return at(z, layout.unravel(center + matmul(z, upper)))

    z = jax.scipy.linalg.solve_triangular(upper, (flat - center).T, trans=1).T
    start, outcome = at(z, x)
    return evaluate, (start, outcome_of(info).then(outcome))


class _Climbs(NamedTuple):
    number: Array
    levels_left: Array
    latest: Population
    log_groups: Array  # a row for each splitting


def _split_repeatedly(
    stream: Stream,
    split_once: Callable[..., tuple[Evaluate, Population]],
    most: int,
    threshold: Array,
) -> tuple[Population, Array]:
    """With no mixture to spend the budget on, it goes to further, independent groups."""

    def again(state: _Climbs) -> _Climbs:
        _, found = split_once(stream.at_round(state.number), state.levels_left)
        row = logsumexp(found.log_weights(threshold), axis=1)
        left = state.levels_left - found.num_levels - 1
        return _Climbs(state.number + 1, left, found, state.log_groups.at[state.number].set(row))

    def is_affordable(state: _Climbs) -> Array:
        is_due = (state.number < _MOST_SPLITTINGS) & (state.levels_left > state.latest.num_levels)
        return (state.number == 0) | (is_due & state.latest.outcome.is_ok)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: split_once(stream, most)[1]))
    unused = jnp.full((_MOST_SPLITTINGS, blank.log_probability.size), jnp.nan, blank.step.dtype)
    start = _Climbs(jnp.int32(0), jnp.int32(most), blank, unused)
    end = control.while_loop(is_affordable, again, start)
    return end.latest, end.log_groups.ravel()


def _relative_error(log_groups: Array, count: Array) -> Array:
    """That of the groups' mean, given the logs of their ratios to it. Unused ones are NaN.

    A group's estimate is a product, so about log-normal, and a few of those mostly show less than
    their true spread. The spread of their logarithms has no such fault.
    """
    log_normal = jnp.expm1(jnp.var(log_groups, where=log_groups > -jnp.inf, ddof=1))
    return jnp.sqrt(jnp.fmax(jnp.nanvar(jnp.exp(log_groups), ddof=1), log_normal) / count)


@compiled("num_samples", "num_dims", "is_mapped", effort="low")
def _estimate(
    key: Array,
    fn: Function,
    sampler: Sampler,
    threshold: Array,
    num_samples: int,
    num_dims: int,
    is_mapped: bool,
) -> tuple[Estimate, Array]:
    """The probability, and whether the budget was too small to trust its standard error.

    Subset simulation gives a first estimate, whose error comes from its independent groups. If the
    sampler `is_mapped` from normals, importance sampling gets the rest of the budget, and its
    estimate is used if it is more precise and agrees with the first. Both are computed relative to
    the first, so that a tiny probability does not underflow when it is squared.
    """
    live = fn, sampler, threshold
    fn, sampler, threshold = lax.stop_gradient(live)
    # A probability of 1e-12 takes 14 levels, which leaves a third of the budget for the mixture.
    wanted = min(num_samples // (_MOST_LEVELS + 1 if is_mapped else 16), _MOST_ELEMENTS // num_dims)
    num_groups = 16 if wanted >= 2048 else 8
    group = CHAIN_LENGTH * max(wanted // (num_groups * CHAIN_LENGTH), 2)
    size, stream = num_groups * group, Stream.of(key)
    space = _in_normal_space if is_mapped else _in_its_own_space

    def split_once(stream: Stream, most_levels: Array | int) -> tuple[Evaluate, Population]:
        evaluate, (start, outcome) = space(stream.branch("start"), fn, sampler, size)
        start = unflatten_leading(start, (num_groups, group))
        found = split(stream.branch("split"), evaluate, start, threshold, most_levels, is_mapped)
        return evaluate, found._replace(outcome=outcome.then(found.outcome))

    most = min(num_samples // size - 1, _MOST_LEVELS)
    if is_mapped:
        evaluate, found = split_once(stream, most)
        log_groups = logsumexp(found.log_weights(threshold), axis=1)
    else:
        found, log_groups = _split_repeatedly(stream, split_once, most, threshold)
    outcome = fail_if(jnp.isnan(threshold), Status.INVALID_PARAMETER, "threshold is NaN.")
    is_used = ~jnp.isnan(log_groups)
    count = is_used.sum(dtype=log_groups.dtype)
    log_unit = logsumexp(log_groups, where=is_used) - jnp.log(count)
    value, df = jnp.ones_like(log_unit), count - 1
    stderr = _relative_error(log_groups - log_unit, count)
    is_lost = jnp.asarray(False)
    outcome = outcome.then(found.outcome)
    if is_mapped:
        num_blocks = min(num_samples // size, 2**30) - 1 - found.num_levels
        weighing = _weigh(stream.branch("weigh"), evaluate, found, threshold, num_blocks)
        moments, outcome = weighing.moments, outcome.then(weighing.outcome)
        mean, error = moments.mean[0], moments.stderr[0]
        is_reliable = weighing.largest**2 < _DOMINANT * (error * moments.size) ** 2 + 4 * mean**2
        # Too low a mean says that the mixture has lost a region which the splitting holds.
        is_better = is_reliable & (error / mean < stderr) & (jnp.log(mean) > -5 * stderr)
        is_lost = ~is_better & (stderr > _ROUGH_ALONE)
        value, stderr, df = select(is_better, (mean, error, df + jnp.inf), (value, stderr, df))
    outcome = outcome.then(
        fail_if(
            log_unit == -jnp.inf,
            Status.NO_MASS,
            "fn never exceeded the threshold, down to a level whose probability is about {value}. "
            "The event is impossible or rarer than that, or fn is flat on the way to it. Raise "
            "num_samples, or write fn so that it rises towards the event.",
            value=jnp.exp(found.log_mean_probability),
        )
    )
    ess = (value / stderr) ** 2
    message = (
        "tail_probability has no gradient. Differentiate jaxmc.importance with a proposal that "
        "covers the event, or jaxmc.expectation if the event is not rare."
    )
    value, stderr = refuse_gradient(
        (value * jnp.exp(log_unit), stderr * jnp.exp(log_unit)), live, message
    )
    per_level = max(_CHAINS_PER_LEVEL, _CHAINS_PER_DIMENSION * num_dims // _MOST_LEVELS)
    is_doubtful = (ess < _ROUGH**-2) | (size // CHAIN_LENGTH < per_level * found.num_levels)
    return estimate_of(value, stderr, ess, outcome)._replace(df=df), is_doubtful | is_lost


@entry_point
def tail_probability(
    key: Array,
    fn: Callable[[PyTree], ArrayLike],
    sampler: Sampler,
    threshold: ArrayLike,
    num_samples: int,
) -> Estimate:
    """The probability that `fn(x) > threshold`, however small, for x drawn from `sampler`.

    It reaches the event through ever higher levels of `fn`, so `fn` should rise towards it. The
    event may have several separate regions, in up to about 100 dimensions. If it is never reached
    the status is `NO_MASS`, and the message says how rare it must be. An eager call warns
    if the budget is too small for the event.

    Args:
        key: a PRNG key.
        fn: maps one draw to one number.
        sampler: one that `expectation(method="sobol")` takes, or, with less precision, any of real
            draws that has a density.
        threshold: one number.
        num_samples: the most evaluations of `fn`, adaptation included. Allow 100,000 or more.

    Examples:
        >>> estimate = jaxmc.tail_probability(key, jnp.sum, jaxmc.Normal(jnp.zeros(4)), 10, 200_000)
        >>> print(f"{estimate.value:.0e}")
        3e-07
    """
    key, sampler = as_key(key), sampler_argument("sampler", sampler)
    function = capture_scalar("fn", fn, sampler.event, dtype=sampler.float_type)
    threshold = as_array("threshold", threshold, sampler.float_type)
    if threshold.ndim:
        raise ValueError(f"threshold must be one number, not {threshold.shape}. Use jax.vmap.")
    num_samples = as_count("num_samples", num_samples, minimum=1000, maximum=MAX_SAMPLES)
    layout = Layout.of(sampler.event)
    try:
        num_dims, is_mapped = num_uniforms(sampler), True
    except MissingMemberError:
        num_dims, is_mapped = layout.size, False
        try:
            jax.eval_shape(joint_log_density, sampler, sampler.event)
        except MissingMemberError:
            num_dims = 0
    if not (is_mapped or (num_dims and layout.is_continuous)):
        raise TypeError(
            f"tail_probability cannot move the draws of this {type(sampler).__name__}, which has "
            "neither quantiles nor a density of real numbers. Write it as a jaxmc.transform of "
            "jaxmc.Normal or jaxmc.Uniform, or use jaxmc.expectation."
        )
    estimate, is_doubtful = _estimate(
        key, function, sampler, threshold, num_samples, num_dims, is_mapped
    )
    checked(estimate)
    if is_eager() and is_doubtful:
        warn(
            f"{num_samples} evaluations are few for this event: a region of it may have been lost, "
            "and the standard error may be too small. Raise num_samples, and if fn has plateaus, "
            "write it so that it rises steadily towards the event."
        )
    return estimate
