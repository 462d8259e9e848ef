"""The report that comes with a batch of draws."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.base.status import Outcome, Status, outcome_of
from jaxmc._src.base.struct import Shape, Struct


class Result(Struct):
    """Base of results with a `status` field, and perhaps the `_detail` of its outcome."""

    @property
    def _outcome(self) -> Outcome:
        status, detail = vars(self)["status"], vars(self).get("_detail")
        return Outcome.of(status) if detail is None else Outcome(status, detail)

    def _shown(self) -> dict[str, Any]:
        return {k: status_name(v) if k == "status" else v for k, v in super()._shown().items()}


def status_name(status: Array) -> Array | str:
    """The name of a concrete scalar status, or the status itself."""
    try:
        return Status(int(status)).name
    except (TypeError, ValueError):
        return status


class Info(Result):
    """What one call of `sample_with_info` did. Counts are floats, so they cannot overflow.

    Attributes:
        status: a `Status`. If it is not `OK` the draws are NaN, or -1 for integers.
        num_proposals: candidates generated.
        num_evaluations: points at which the user's target was evaluated.
        acceptance_rate: the share of candidates accepted; 1 for a sampler that rejects none.

    Examples:
        >>> disc = jaxmc.uniform_in(lambda x: x @ x < 1, -jnp.ones(2), jnp.ones(2))
        >>> x, info = disc.sample_with_info(key, 100_000)
        >>> print(f"{4 * info.acceptance_rate:.1f}")
        3.1
    """

    status: Array
    num_proposals: Array
    num_evaluations: Array
    acceptance_rate: Array
    _detail: Array | None = None

    def after(self, outcome: Outcome) -> "Info":
        """This report, given an `Outcome` that came earlier. The first failure stands."""
        return with_outcome(self, outcome.then(outcome_of(self)))


def info_of(
    outcome: Outcome,
    proposed: ArrayLike,
    evaluated: ArrayLike = 0,
    accepted: ArrayLike | None = None,
) -> Info:
    """The report of a call with these counts. By default every candidate was accepted."""
    proposed, evaluated = (_as_float(count) for count in (proposed, evaluated))
    accepted = proposed if accepted is None else _as_float(accepted)
    rate = jnp.where(proposed > 0, accepted / jnp.maximum(proposed, 1), 1)
    return Info(outcome.status, proposed, evaluated, rate, outcome.detail)


def with_outcome(info: Info, outcome: Outcome) -> Info:
    """The same counts, with another outcome."""
    return info._replace(status=outcome.status, _detail=outcome.detail)


def reworded(info: Info, messages: Mapping[Status, str]) -> Info:
    """The report, with these messages in place of their statuses' general ones."""
    return info._replace(_detail=outcome_of(info).reworded(messages).detail)


def report(shape: Shape, outcome: Outcome | None = None) -> Info:
    """The `Info` of draws made without rejection, given any failure found in making them.

    Examples:
        >>> print(jaxmc.extend.report((2, 3)).num_proposals)
        6.0
    """
    return info_of(outcome or Outcome.ok(), math.prod(shape))


def _as_float(count: ArrayLike) -> Array:
    return jnp.asarray(np.float64(count) if isinstance(count, int) else count, float)


def total(*infos: Info) -> Info:
    """One `Info` for several, each of which may be batched: their counts and first failure.

    Examples:
        >>> part = jaxmc.extend.report((3,))
        >>> print(jaxmc.extend.total(part, part).num_proposals)
        6.0
    """
    outcome = Outcome.then(*(outcome_of(info).first() for info in infos))
    proposed = sum(info.num_proposals.sum() for info in infos)
    evaluated = sum(info.num_evaluations.sum() for info in infos)
    accepted = sum((info.num_proposals * info.acceptance_rate).sum() for info in infos)
    return info_of(outcome, proposed, evaluated, accepted)
