"""A bound on log p - log q, proved by branch and bound."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc._src.base.status import Status, checked, fail
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.intervals.enclosure import Enclosure
from jaxmc._src.samplers.certified.cells import (
    Cells,
    default_max_cells,
    float_box,
    log_sum,
    require_certifiable,
)
from jaxmc._src.samplers.rejection.bound import Bound
from jaxmc._src.samplers.rejection.ratio import Ratio

# Far in the tails, p and q are tiny and their logarithms cancel, which intervals cannot follow.
# The proof leaves out cells that together are proved to hold less than this share of p.
_EXEMPT = 1e-12
_GOAL, _LOOSEST = 1e-3, 1.0  # how far the proved log-bound should, and may, exceed the true one


def _boxes(ratio: Ratio) -> tuple[np.ndarray, np.ndarray]:
    """The box that the proposal covers, and slabs for the rest of the target's support."""
    ravel = ratio.layout.ravel
    low, high = float_box(ravel(ratio.target.low), ravel(ratio.target.high))
    first, last = (np.asarray(end) for end in ratio.proposal_ends)
    after, before = float_box(last, first)  # the nearest floats outside the proposal's support
    boxes = [float_box(*ratio.ends)]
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
    search: Callable[[], Bound],
) -> Bound:
    """Proves a bound. The estimate that `search` makes catches hopeless ratios first."""
    layout = require_certifiable(target)
    enclosures = [
        Enclosure("logdensity_fn", logdensity_fn, layout),
        Enclosure(
            "logdensity_fn", lambda x: logdensity_fn(x) - proposal._joint_log_prob(x), layout
        ),
    ]
    found, max_cells = checked(search()), default_max_cells(layout.size)
    cells = Cells(enclosures, *_boxes(Ratio.of(target, proposal)))
    cells.tighten(0.5, max_cells // 4)

    def survey(leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratio's upper bound and central value on each cell, or -inf on an exempt one."""
        lower, upper = cells.log_masses(leaves)
        matters = upper > log_sum(lower) + math.log(_EXEMPT / max_cells)
        ratio = cells.bounds[1]
        return np.where(matters, ratio.upper[leaves], -np.inf), np.where(
            matters & np.isfinite(ratio.center[leaves]), ratio.center[leaves], -np.inf
        )

    def urgency(leaves: np.ndarray) -> np.ndarray:
        upper, center = survey(leaves)
        return np.where(upper > max(center.max(), float(found.log_bound)) + _GOAL, upper, -np.inf)

    cells.refine(urgency, max_cells, guide=1)
    leaves = cells.leaves
    upper, center = survey(leaves)
    worst, best = leaves[np.argmax(upper)], leaves[np.argmax(center)]
    if upper.max() > max(center.max(), float(found.log_bound)) + _LOOSEST:
        if not cells.divisible_axes(worst[None]).any():
            fail(Status.UNBOUNDED_RATIO, point=cells.low[worst])
        fail(
            Status.BUDGET_EXHAUSTED,
            "interval arithmetic could not bound the ratio near the cell that starts{at}. The "
            "proposal may have too little mass there. Otherwise bound the range with support=, or "
            "write the densities so that large terms do not cancel.",
            point=cells.low[worst],
        )
    argmax = found.argmax
    if center.max() > found.log_bound + _GOAL:
        argmax = layout.unravel(jnp.asarray(cells.low[best] / 2 + cells.high[best] / 2))
    log_bound = jnp.maximum(found.log_bound, upper.max())
    return found._replace(log_bound=log_bound, argmax=argmax, is_certified=True)
