"""The integral of a density, as the mean of its ratio to a normalised proposal."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, outcome_of
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.estimate import Estimate, log_integral_estimate
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from, per_draw
from jaxmc._src.core.target import Target
from jaxmc._src.samplers.rejection.proposing import is_far_out

_NUM_DRAWS = 2**15  # a standard error of 0.01 at an acceptance of a fifth, or better


@compiled(effort="low")
def log_evidence(
    target: Target, proposal: Sampler, outcome: Outcome, known: tuple[Array, Array] | None = None
) -> Estimate:
    """Importance sampling from a fixed stream, whose gradient is the mean of the target's score.

    A `known` value and standard error are kept, and draws are then made only for a gradient.
    """
    fixed, proposal = lax.stop_gradient((target, proposal))
    x, info = draw_from(proposal, Stream.fixed().branch("evidence"), (_NUM_DRAWS,))
    log_q = per_draw(proposal, proposal.log_density(x), x)
    log_weights = fixed.at_proposals(x, is_far_out(proposal, x)) - log_q
    # Where a weight is zero the score may be NaN, which a zero factor would not cancel.
    is_used = jnp.exp(log_weights - log_weights.max()) > 0
    heaviest = take(x, jnp.argmax(log_weights)[None])
    log_weights += gradient_only(target.score(select(is_used, x, heaviest)))
    value = logsumexp(log_weights) - math.log(_NUM_DRAWS)
    if known is not None:
        return log_integral_estimate(
            lax.stop_gradient(known[0]) + gradient_only(value), known[1], outcome
        )
    stderr = jnp.std(jnp.exp(log_weights - value)) / math.sqrt(_NUM_DRAWS)
    return log_integral_estimate(value, stderr, outcome.then(outcome_of(info)))
