"""Adaptive subdivision: keep halving the regions that most need it.

Quadrature panels, ranges of integers and the boxes of a proof are all refined this way. Each says
how urgently a region needs halving, with -inf for one that is good enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.vectors import roughly_largest
from jaxmc._src.base.trees import take

T = TypeVar("T")


class _Refinement(NamedTuple):
    regions: Any
    num_rounds: Any
    has_split: Any


def refine(
    regions: T,
    urgency: Callable[[T], Any],
    split: Callable[[T, Any], tuple[T, Any]],
    max_rounds: int,
    *,
    is_worthwhile: Array | bool = True,
    loop: Callable[..., _Refinement] = control.while_loop,
) -> T:
    """Runs rounds until one splits nothing.

    Args:
        regions: any collection.
        urgency: scores its members.
        split: halves the most urgent members that there is room for, and says if it halved any.
        max_rounds: the most rounds to run.
        is_worthwhile: whether to start at all.
        loop: `control.staged_loop` for a collection that grows, and so cannot be traced.
    """

    def step(state: _Refinement) -> _Refinement:
        regions, has_split = split(state.regions, urgency(state.regions))
        return _Refinement(regions, state.num_rounds + 1, has_split)

    def is_running(state: _Refinement) -> Any:
        return state.has_split & (state.num_rounds < max_rounds)

    return loop(is_running, step, _Refinement(regions, np.int32(0), is_worthwhile)).regions


class Slots(NamedTuple):
    """Regions in arrays of fixed capacity, of which the first `num_used` rows are taken."""

    regions: Any
    num_used: Array

    def split(
        self, urgency: Array, halves: Callable[[Any], Any], batch: int, fewest: int = 1
    ) -> tuple["Slots", Array]:
        """Halves up to `batch` regions. `halves` gives all their first halves, then their second.

        A first half takes its parent's row, and a second half a new one. Also returns whether at
        least `fewest` were halved.
        """
        capacity = urgency.size
        urgency, parents = roughly_largest(urgency, batch)
        rows = self.num_used + jnp.arange(batch, dtype=jnp.int32)
        is_split = (urgency > -jnp.inf) & (rows < capacity)
        places = jnp.where(jnp.tile(is_split, 2), jnp.append(parents, rows), capacity)
        regions = jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"),
            self.regions,
            halves(take(self.regions, parents)),
        )
        return Slots(regions, self.num_used + is_split.sum(dtype=jnp.int32)), is_split[fewest - 1]
