"""The report that comes with a batch of draws."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.base.status import Outcome, Status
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

    @staticmethod
    def _of(
        outcome: Outcome,
        proposed: ArrayLike,
        evaluated: ArrayLike = 0,
        accepted: ArrayLike | None = None,
    ) -> "Info":
        proposed, evaluated = (_as_float(count) for count in (proposed, evaluated))
        accepted = proposed if accepted is None else _as_float(accepted)
        rate = jnp.where(proposed > 0, accepted / jnp.maximum(proposed, 1), 1)
        return Info(outcome.status, proposed, evaluated, rate, outcome.detail)

    def _packed(self) -> Array:
        """All the numbers in one vector, the status first."""
        parts = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(self)]
        return jnp.concatenate(parts)

    @staticmethod
    def _unpacked(packed: Array) -> "Info":
        status, *counts = packed[:4]
        return Info(status.astype(jnp.int32), *counts, packed[4:].astype(jnp.float32))  # type: ignore[call-arg]

    def _reworded(self, messages: Mapping[Status, str]) -> "Info":
        """This report, with these messages in place of their statuses' general ones."""
        return self._replace(_detail=self._outcome.reworded(messages).detail)

    def _before(self, outcome: Outcome) -> "Info":
        """This report, given an outcome that came later."""
        status, detail = self._outcome.then(outcome)
        return self._replace(status=status, _detail=detail)

    def _after(self, outcome: Outcome) -> "Info":
        """This report, given an outcome that came earlier."""
        status, detail = outcome.then(self._outcome)
        return self._replace(status=status, _detail=detail)


def report(shape: Shape, outcome: Outcome | None = None) -> Info:
    """The `Info` of draws made without rejection, given any failure found in making them.

    Examples:
        >>> print(jaxmc.extend.report((2, 3)).num_proposals)
        6.0
    """
    return Info._of(outcome or Outcome.ok(), math.prod(shape))


def _as_float(count: ArrayLike) -> Array:
    return jnp.asarray(np.float64(count) if isinstance(count, int) else count, float)


def total(*infos: Info) -> Info:
    """One `Info` for several, each of which may be batched: their counts and first failure.

    Examples:
        >>> part = jaxmc.extend.report((3,))
        >>> print(jaxmc.extend.total(part, part).num_proposals)
        6.0
    """
    outcome = Outcome.then(*(info._outcome.first() for info in infos))
    proposed = sum(info.num_proposals.sum() for info in infos)
    evaluated = sum(info.num_evaluations.sum() for info in infos)
    accepted = sum((info.num_proposals * info.acceptance_rate).sum() for info in infos)
    return Info._of(outcome, proposed, evaluated, accepted)
