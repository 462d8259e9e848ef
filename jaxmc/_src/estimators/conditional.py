"""Conditional Monte Carlo: average a conditional mean, whose variance is never larger."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend import control
from jaxmc._src.base.arguments import ArrayLike, as_array, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import indices, is_scalar, scalar, unflatten_leading
from jaxmc._src.core.estimate import Estimate, capture_integrand
from jaxmc._src.core.gradients import gradient_only, in_forward_mode
from jaxmc._src.core.info import info_of
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.estimators.expectation import estimate_mean, expectation
from jaxmc._src.estimators.job import Job, as_num_samples
from jaxmc._src.gradients.estimators import Automatic, Composed, Estimator, Scored


@entry_point
def conditional_mc(
    key: Array,
    conditional_mean_fn: Callable[[PyTree], PyTree],
    latent: Sampler,
    num_samples: int,
    *,
    conditional_variance_fn: Callable[[PyTree], PyTree] | None = None,
) -> Estimate:
    """Estimates E f as the mean of E[f | y] over draws of y (Rao-Blackwellisation).

    Args:
        key: a PRNG key.
        conditional_mean_fn: maps one y to E[f | y].
        latent: the sampler of y.
        num_samples: the number of draws.
        conditional_variance_fn: maps one y to Var[f | y]. Its mean is reported as
            `variance_saved`: what averaging f itself would add to the variance per draw.

    Examples:
        >>> # x given y is N(y, 2^2), so conditioning saves a variance of 4.
        >>> estimate = jaxmc.conditional_mc(
        ...     key, lambda y: y, jaxmc.Normal(), 1000, conditional_variance_fn=lambda y: 4.0
        ... )
        >>> print(estimate.variance_saved)
        4.0
    """
    latent = sampler_argument("latent", latent)
    mean_fn = capture_integrand("conditional_mean_fn", conditional_mean_fn, latent.event)
    if conditional_variance_fn is None:
        return expectation(key, mean_fn, latent, num_samples)
    require_callable("conditional_variance_fn", conditional_variance_fn)
    both = expectation(key, lambda y: (mean_fn(y), conditional_variance_fn(y)), latent, num_samples)
    return both._replace(value=both.value[0], stderr=both.stderr[0], variance_saved=both.value[1])


class _Sums(NamedTuple):
    num_terms: Array
    sums: Array
    scores: Array
    outcome: Outcome


class _AllButOne(Composed):
    """Draws a count R, and the sum of R - 1 terms."""

    count: Sampler
    term: Sampler

    @property
    def event(self) -> PyTree:
        return scalar(bool), scalar(self.term.float_type)

    def validate(self) -> Outcome:
        return self.count.validate().then(self.term.validate())

    is_made_of_draws = False

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        """Whether each sum has any term, and the sum of all its terms but one."""
        size = math.prod(shape)
        count, count_score, info = estimator.before_a_jump(True)(
            self.count, stream.branch("count"), (size,)
        )
        outcome = outcome_of(info).then(
            fail_if(
                ~((count >= 0) & (count % 1 == 0)),
                Status.INVALID_PARAMETER,
                "count must draw whole numbers that are not negative.",
            ),
            fail_if(
                count.astype(float).sum() > 2**30,
                Status.BUDGET_EXHAUSTED,
                "the counts in one block of draws add up to more than 2^30 terms. Use a normal "
                "approximation for sums so long.",
            ),
        )
        ends = jnp.cumsum(jnp.where(outcome.is_ok, jnp.maximum(count - 1, 0), 0).astype(jnp.int32))

        def add_terms(inputs: tuple[Sampler, Stream, Array]) -> Any:
            # All the terms come as one sequence, so time follows the mean count, not the largest.
            term, stream, ends = inputs
            batch = indices((max(size, 1024),))

            def add(state: _Sums) -> _Sums:
                done, sums, scores, outcome = state
                x, score, info = estimator(term, stream.at_round(done), batch.shape)
                owner = jnp.searchsorted(ends, done + batch, side="right")
                sums += jax.ops.segment_sum(x.astype(sums.dtype), owner, size)
                scores += jax.ops.segment_sum(gradient_only(score).astype(sums.dtype), owner, size)
                return _Sums(done + batch.size, sums, scores, outcome.then(outcome_of(info)))

            zeros = jnp.zeros(size, term.float_type)
            start = _Sums(jnp.int32(0), zeros, zeros, Outcome.ok())
            return control.while_loop(lambda state: state.num_terms < ends[-1], add, start)

        _, sums, scores, term_outcome = in_forward_mode(add_terms, (self.term, stream, ends))
        x, score = unflatten_leading(((count > 0, sums), scores + count_score), shape)
        return x, score, info_of(outcome.then(term_outcome), size)


@entry_point
def random_sum_cdf(
    key: Array, x: ArrayLike, count: Sampler, term: Sampler, num_samples: int
) -> Estimate:
    """Estimates P(X1 + ... + XR <= x), for a random count R and independent terms.

    It draws R and all terms but one, and averages the last term's CDF at what is left of `x`. An
    empty sum is zero.

    Args:
        key: a PRNG key.
        x: one threshold, or an array of them.
        count: a sampler of whole numbers from 0 up, which may be unbounded.
        term: a scalar sampler with `cdf`.
        num_samples: the number of sums.

    Examples:
        >>> geometric = jaxmc.discrete(lambda k: k * jnp.log(0.75), support=(1, None))
        >>> estimate = jaxmc.random_sum_cdf(key, 10, geometric, jaxmc.Exponential(), 400_000)
        >>> print(f"{estimate.value:.2f}")
        0.92
    """
    count, term = sampler_argument("count", count), sampler_argument("term", term)
    for name, sampler in (("count", count), ("term", term)):
        if not is_scalar(sampler.event):
            raise ValueError(f"{name} must draw scalars, not {sampler.event}.")
    sampler = _AllButOne(count, term)
    threshold = as_array("x", x, term.float_type)

    def conditional(draw: tuple[Array, Array]) -> Array:
        has_terms, partial_sum = draw
        return jnp.where(has_terms, term.tail(threshold - partial_sum, False), threshold >= 0)

    fn = capture_integrand("term.cdf", conditional, sampler.event)
    estimator = Automatic(trusts_loss=True)  # a continuous term's CDF has no jump
    return estimate_mean(
        Job(as_key(key), fn, sampler, None, as_num_samples(num_samples), estimator, None)
    )
