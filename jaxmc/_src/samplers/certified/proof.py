"""A bound on log p - log q, proved by branch and bound."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.status import Status, fail
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.sampler import Sampler, joint_log_density
from jaxmc._src.core.target import Target, support_box
from jaxmc._src.numerics.intervals.enclosure import Enclosure
from jaxmc._src.samplers.certified.cells import (
    Cells,
    default_max_cells,
    float_box,
    log_sum,
    require_certifiable,
)

# Far in the tails, p and q are tiny and their logarithms cancel, which intervals cannot follow.
# The proof leaves out cells that together are proved to hold less than this share of p.
_EXEMPT = 1e-12
_GOAL, _LOOSEST = 1e-3, 1.0  # how far the proved log-bound should, and may, exceed the true one


def _boxes(target: Target, proposal: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """The box that the proposal covers, and slabs for the rest of the target's support."""
    ends = [np.asarray(end) for end in target.ends]
    low, high = float_box(*ends)
    first, last = (np.asarray(end) for end in support_box(proposal))
    after, before = float_box(last, first)  # the nearest floats outside the proposal's support
    boxes = [float_box(np.maximum(first, ends[0]), np.minimum(last, ends[1]))]
    for is_axis in np.eye(low.size, dtype=bool):
        if (before > low)[is_axis].all():
            boxes.append((low, np.where(is_axis, before, high)))
        if (after < high)[is_axis].all():
            boxes.append((np.where(is_axis, after, low), high))
    return np.stack([box[0] for box in boxes]), np.stack([box[1] for box in boxes])


def prove_bound(
    logdensity_fn: Callable[[Any], Any],
    target: Target,
    proposal: Sampler,
    estimate: Array,
) -> tuple[Array, PyTree]:
    """A proved log-bound of at least `estimate`, and the point of any higher peak, or else None.

    This is branch and bound on interval enclosures of the ratio. A cell is split while its upper
    bound is well above the best value known. Cells that together provably hold a negligible share
    of the mass are exempt, since far tails could not be bounded otherwise.
    """
    layout = require_certifiable(target)
    enclosures = [
        Enclosure("logdensity_fn", logdensity_fn, layout),
        Enclosure(
            "logdensity_fn", lambda x: logdensity_fn(x) - joint_log_density(proposal, x), layout
        ),
    ]
    max_cells = default_max_cells(layout.size, target.fn.table_size)
    cells = Cells(enclosures, *_boxes(target, proposal))
    cells.tighten(0.5, max_cells // 4)

    def survey(leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratio's upper bound and central value on each cell, or -inf on an exempt one."""
        lower, upper = cells.log_masses(leaves)
        matters = upper > log_sum(lower) + math.log(_EXEMPT / max_cells)
        highest, center = cells.bounds[1].upper[leaves], cells.bounds[1].center[leaves]
        has_center = matters & np.isfinite(center)
        return np.where(matters, highest, -np.inf), np.where(has_center, center, -np.inf)

    def urgency(leaves: np.ndarray) -> np.ndarray:
        upper, center = survey(leaves)
        return np.where(upper > max(center.max(), float(estimate)) + _GOAL, upper, -np.inf)

    cells.refine(urgency, max_cells, guide=1)
    leaves = cells.leaves
    upper, center = survey(leaves)
    worst, best = leaves[np.argmax(upper)], leaves[np.argmax(center)]
    if upper.max() > max(center.max(), float(estimate)) + _LOOSEST:
        if not cells.divisible_axes(worst[None]).any():
            fail(Status.UNBOUNDED_RATIO, point=cells.low[worst])
        fail(
            Status.BUDGET_EXHAUSTED,
            "interval arithmetic could not bound the ratio near the cell that starts{at}. The "
            "proposal may have too little mass there. Otherwise bound the range with support=, or "
            "write the densities so that large terms do not cancel.",
            point=cells.low[worst],
        )
    argmax = None
    if center.max() > estimate + _GOAL:
        argmax = layout.unravel(jnp.asarray(cells.low[best] / 2 + cells.high[best] / 2))
    return jnp.maximum(estimate, upper.max()), argmax
