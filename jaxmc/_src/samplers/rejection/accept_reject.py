"""Rejection with the user's own test, and uniform draws from a region."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import ArrayLike, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import has_nan
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS, Proposals, judge
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, joint_log_density
from jaxmc._src.distributions.elementary import Uniform
from jaxmc._src.samplers.rejection.proposing import ProposingSampler, as_max_trials
from jaxmc._src.tracing.capture import Function, as_scalar, capture, capture_random
from jaxmc._src.tracing.origin import without_jumps


def _as_flag(name: str, value: ArrayLike) -> Array:
    flag = as_scalar(name, value)
    if flag.dtype != bool:
        raise TypeError(f"{name} must give a boolean such as `u < p`, not a {flag.dtype}.")
    return flag


class AcceptReject(ProposingSampler):
    """The sampler that `accept_reject` builds."""

    propose_fn: Function
    _messages = ProposingSampler._messages | {
        Status.NAN_DENSITY: "propose_fn accepted a NaN{at}. Check it, or have it reject those."
    }

    @property
    def event(self) -> PyTree:
        return self.propose_fn.result[0]

    def _propose(self, stream: Stream, size: int) -> Proposals:
        x, is_accepted = self.propose_fn.map(stream.keys(size))
        return Proposals(
            x, judge(is_accepted, (is_accepted & has_nan(x), Status.NAN_DENSITY)), size
        )


@entry_point
@without_jumps
def accept_reject(
    propose_fn: Callable[[Array], tuple[PyTree, ArrayLike]], *, max_trials: int = DEFAULT_MAX_TRIALS
) -> Sampler:
    """A sampler that calls `propose_fn` until it accepts.

    Args:
        propose_fn: maps a PRNG key to `(x, is_accepted)`, where `x` is any pytree of arrays.
        max_trials: fail with `BUDGET_EXHAUSTED` once acceptance is shown to be below
            `1 / max_trials`.

    Examples:
        >>> def positive_normal(key):
        ...     z = jax.random.normal(key)
        ...     return z, z > 0
        >>> bool(jaxmc.accept_reject(positive_normal).sample(key, 1000).min() > 0)
        True
    """
    require_callable("propose_fn", propose_fn)

    def propose(key: Array) -> tuple[PyTree, Array]:
        result = propose_fn(key)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("propose_fn must return a pair (x, is_accepted).")
        return result[0], _as_flag("propose_fn's is_accepted", result[1])

    return AcceptReject(as_max_trials(max_trials), capture_random("propose_fn", propose))


class UniformIn(ProposingSampler):
    """The sampler that `uniform_in` builds."""

    box: Uniform
    indicator_fn: Function

    @property
    def support(self) -> tuple[Array, Array]:
        """The corners of the box."""
        return self.box.support

    @property
    def event(self) -> PyTree:
        return self.box.event

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True)

    def validate(self) -> Outcome:
        return self.box.validate()

    def _propose(self, stream: Stream, size: int) -> Proposals:
        x, _ = self.box.draw(stream, (size,))
        return Proposals(x, judge(self.indicator_fn.map(x)), size)

    def unnormalized_log_density(self, x: Array) -> Array:
        is_inside = self.indicator_fn.map(x) & (joint_log_density(self.box, x) > -jnp.inf)
        return jnp.where(is_inside, 0, -jnp.inf).astype(self.float_type)

    def score(self, x: Array) -> Array:
        return refuse_moving_support(self.unnormalized_log_density(x), self)


@entry_point
@without_jumps
def uniform_in(
    indicator_fn: Callable[[Array], ArrayLike],
    low: ArrayLike,
    high: ArrayLike,
    *,
    max_trials: int = DEFAULT_MAX_TRIALS,
    dtype: DTypeLike | None = None,
) -> Sampler:
    """Uniform draws from the part of a box where `indicator_fn` is true.

    The acceptance rate times the box's volume estimates the region's volume.

    Args:
        indicator_fn: maps one point to a boolean.
        low: the box's lower corner.
        high: its upper corner.
        max_trials: as in `accept_reject`.
        dtype: the float type of the draws.

    Examples:
        >>> half_disc = jaxmc.uniform_in(lambda x: x @ x < 1, [0, -1], [1, 1])
        >>> half_disc.sample(key, 10).shape
        (10, 2)
    """
    require_callable("indicator_fn", indicator_fn)
    box = Uniform(low, high, dtype=dtype)
    fn = capture("indicator_fn", lambda x: _as_flag("indicator_fn", indicator_fn(x)), box.event)
    return UniformIn(as_max_trials(max_trials), box, fn)
