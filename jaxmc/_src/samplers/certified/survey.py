"""Locates all of a density's mass by interval arithmetic, so that inversion misses no mode."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc._src.base.status import Status, check, fail
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.intervals.enclosure import Enclosure
from jaxmc._src.samplers.certified.cells import Cells, float_box, log_sum, require_certifiable

_MAX_CELLS = 2**14  # each becomes a few panels of the table
_MAX_BUMP = 0.1  # in log-density: so little that a panel's own nodes see the rest


def certified_edges(
    logdensity_fn: Callable[[Any], Any], target: Target, tolerance: float
) -> np.ndarray:
    """The edges of cells that hide no peak.

    On each cell the log-density is proved to rise at most 0.1 above its value at the centre, or
    the cell is one float wide. All other cells together hold less than `tolerance` of the mass.
    """
    enclosure = Enclosure("logdensity_fn", logdensity_fn, require_certifiable(target))
    check(target.outcome)
    cells = Cells([enclosure], *(end.reshape(1, 1) for end in float_box(target.low, target.high)))

    # A jump takes one cell for each bit of its place.
    max_cells = _MAX_CELLS + min(64 * target.fn.table_size, 2**19)

    def has_mass(leaves: np.ndarray) -> np.ndarray:
        lower, upper = cells.log_masses(leaves)
        return upper > log_sum(lower) + math.log(tolerance / max_cells)

    def urgency(leaves: np.ndarray) -> np.ndarray:
        bounds = cells.bounds[0]
        is_level = bounds.upper[leaves] <= bounds.center[leaves] + _MAX_BUMP
        is_level &= bounds.upper[leaves] <= bounds.lower[leaves] + 10 * _MAX_BUMP
        return np.where(has_mass(leaves) & ~is_level, cells.log_masses(leaves)[1], -np.inf)

    cells.refine(urgency, max_cells)
    leaves = cells.leaves
    is_open = (urgency(leaves) > -np.inf) & cells.divisible_axes(leaves)[:, 0]
    if is_open.any():
        fail(
            Status.BUDGET_EXHAUSTED,
            "interval arithmetic could not rule out hidden mass{at}. Bound the range with "
            "support=, or write the function so that large terms do not cancel.",
            point=cells.low[leaves[np.argmax(is_open)]],
        )
    kept = leaves[has_mass(leaves)]
    edges = np.unique(np.concatenate([cells.low[kept], cells.high[kept], cells.low[:1]]))
    # Few distinct sizes mean few compilations.
    return np.pad(edges, (0, (1 << (edges.size - 1).bit_length()) - edges.size), "edge")
