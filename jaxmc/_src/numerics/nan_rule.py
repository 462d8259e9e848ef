"""When a NaN that a builder's search runs into is a failure.

Searches go far beyond the mass, where ordinary formulas overflow, and land on single points such as
the zero of sin(x) / x. So a NaN matters only in a region that could hold some of the mass. Each
method bounds that share as well as it can. Arrays may be NumPy's or JAX's.
"""

import numpy as np

from jaxmc._src.base.struct import AnyArray


def nan_matters(log_share: AnyArray, tolerance: AnyArray | float) -> AnyArray:
    """Whether a NaN matters in a region that could hold at most this share of the mass."""
    return log_share > log_share.__array_namespace__().log(tolerance)


def possible_log_share(
    low: AnyArray,
    high: AnyArray,
    is_bulk: AnyArray,
    log_share: AnyArray | float,
    support: tuple[AnyArray, AnyArray],
) -> AnyArray:
    """That bound for boxes, when nothing is known of the density's shape.

    A box near the bulk may be as dense as the highest point seen. One that is further away than a
    quarter of the bulk's width, or than half-way to an end of the support, holds nothing.

    Args:
        low: the boxes' lower corners, as rows.
        high: their upper corners.
        is_bulk: which boxes hold the mass. If none does, any box could hold it all.
        log_share: what each box would hold at the highest density seen.
        support: its two corners.
    """
    xp = low.__array_namespace__()
    first = xp.where(is_bulk[:, None], low, high.max()).min(0, keepdims=True)
    last = xp.where(is_bulk[:, None], high, low.min()).max(0, keepdims=True)
    start, end = (xp.reshape(corner, (1, -1)) for corner in support)
    margin = (last - first) / 4
    before, after = xp.minimum(margin, (first - start) / 2), xp.minimum(margin, (end - last) / 2)
    is_near = ((high >= first - before) & (low <= last + after)).all(1)
    return xp.where(is_bulk.any(), xp.where(is_near, log_share, -np.inf), 0)
