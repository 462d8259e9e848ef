"""Importance sampling: draw from a proposal, and weight by target over proposal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, Support, as_count
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.clamped import judge_weights, may_be_clamped
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.precision import Noise, checked_for_rounding
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler, per_draw
from jaxmc._src.core.target import Target
from jaxmc._src.estimators.job import as_num_samples
from jaxmc._src.estimators.weighted import (
    WeightedSamples,
    checked_weights,
    replace_weightless,
    with_check,
)
from jaxmc._src.gradients.estimators import Automatic
from jaxmc._src.samplers.rejection.bound import validate_bound
from jaxmc._src.samplers.rejection.proposing import is_far_out, proposal_argument


@compiled("num_samples", "must_cover")
def _weigh(
    key: Array, target: Target, proposal: Sampler, num_samples: int, must_cover: bool
) -> tuple[WeightedSamples, Array]:
    # Draws follow the proposal's parameters only if they can cross no jump of the target.
    estimator = Automatic().before_a_jump(target.has_support or target.fn.may_jump)
    x, score, info = estimator(proposal, Stream.of(key), (num_samples,))
    score = gradient_only(score)
    log_q = per_draw(proposal, proposal.log_density(x), x)
    log_p = lax.stop_gradient(target).at_proposals(
        lax.stop_gradient(x), is_far_out(*lax.stop_gradient((proposal, x)))
    )
    # The gradient is taken only where there is mass, so that no NaN reaches it.
    has_mass = jnp.isfinite(log_p)
    log_p += gradient_only(target.score(replace_weightless(x, has_mass)))
    is_nan = jnp.isnan(log_p)
    outcome = target.outcome.then(
        outcome_of(info), fail_if(is_nan, Status.NAN_DENSITY, point=take(x, jnp.argmax(is_nan)))
    )
    if must_cover:
        bound, _ = validate_bound(target, proposal, jnp.zeros((), target.dtype))
        outcome = outcome.then(outcome_of(bound))
    log_weights = jnp.where(log_p == -jnp.inf, -jnp.inf, log_p - log_q + score)
    noise = Noise.weighted(target.fn, x, log_weights)
    weighted = WeightedSamples(x, log_weights)
    return weighted._replace(_earlier=outcome.then(noise.outcome), _score=score), noise.effect


def _weigh_and_check(
    key: Array, target: Target, proposal: Sampler, num_samples: int, must_cover: bool
) -> WeightedSamples:
    weighted, effect = _weigh(key, target, proposal, num_samples, must_cover)
    if may_be_clamped(proposal):
        error = num_samples**-0.5
        clamps = judge_weights(target, proposal, weighted.samples, weighted.log_weights, error)
        weighted = with_check(weighted, clamps)
    return checked_weights(checked_for_rounding(weighted, effect))


@entry_point
def importance(
    key: Array,
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: Sampler,
    num_samples: int,
    *,
    support: Support | None = None,
) -> WeightedSamples:
    """Draws from `proposal`, weighted to stand for the target. Unreliable weights warn.

    The weights see the target only where the proposal draws: that suits a rare event, but a
    posterior needs a proposal that covers it. They are differentiable in whatever the target
    closes over, and in the proposal: pathwise if the target has no `support` and makes no
    comparison, and otherwise by the score.

    A pathwise gradient refuses a function of the draws that may jump. `ess` and `stderr` have
    gradients too.

    Args:
        key: a PRNG key.
        logdensity_fn: the log-density of one point, up to a constant.
        proposal: a sampler with `log_prob`.
        num_samples: the number of draws.
        support: `(low, high)`, outside which the target is zero.

    Examples:
        >>> weighted = jaxmc.importance(key, lambda x: -(x**2) / 2, jaxmc.StudentT(5), 100_000)
        >>> print(f"{jnp.exp(weighted.log_normalizer.value):.1f}")
        2.5
    """
    key, proposal = as_key(key), proposal_argument(proposal)
    target = Target.capture(logdensity_fn, proposal.event, support)
    return _weigh_and_check(key, target, proposal, as_num_samples(num_samples, 2**29), False)


@entry_point
def sir(
    key: Array,
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: Sampler,
    num_samples: int,
    *,
    oversample: int = 20,
    replace: bool = True,
    support: Support | None = None,
) -> PyTree:
    """Approximate draws by sampling-importance-resampling (Rubin 1987).

    The draws are approximate: their law reaches the target only as the pool grows, with an error
    of order 1 / (oversample * num_samples), and they may repeat. Without replacement they lean
    towards the proposal unless `oversample` is large. `rejection` gives exact draws.

    Args:
        key: a PRNG key.
        logdensity_fn: the log-density of one point, up to a constant.
        proposal: a sampler with `log_prob`, which covers the target.
        num_samples: the number of draws to return.
        oversample: the size of the pool, as a multiple of `num_samples`.
        replace: whether a member of the pool may be returned twice.
        support: `(low, high)`, outside which the target is zero.

    Examples:
        >>> x = jaxmc.sir(key, lambda x: -((x - 3) ** 2) / 2, jaxmc.Cauchy(), 10_000)
        >>> print(f"{x.mean():.0f}")
        3
    """
    key, proposal = as_key(key), proposal_argument(proposal)
    target = Target.capture(logdensity_fn, proposal.event, support)
    size = as_count("num_samples", num_samples)
    pool = as_count("oversample * num_samples", as_count("oversample", oversample) * size, 1, 2**29)
    weighted = _weigh_and_check(key, target, proposal, pool, True)
    return weighted.resample(key, size, method="multinomial", replace=replace)
