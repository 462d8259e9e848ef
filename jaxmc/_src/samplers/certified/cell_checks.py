"""Why a tree of cells may make no sampler: NaN, no mass, no integral, a pole or a loose proof."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.floats import overflow_range, search_limit
from jaxmc._src.base.status import Status, fail
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.core.precision import DOUBTFUL, NUM_PROBES, Noise, checked_for_rounding
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.nan_rule import nan_matters, possible_log_share
from jaxmc._src.numerics.quadrature.ends import POLE_POWER, Approach
from jaxmc._src.samplers.certified.cells import Cells, log_sum

_LEAST_PROVED = 0.01  # the lowest proved acceptance rate that makes a usable sampler
_LOG_NEGLIGIBLE = -14  # a millionth of the mass, as in float32 inversion
_LOG_BULK = -25  # cells with a smaller share than this add up to little more than that


_noise_at = compiled(effort="setup")(Noise.at)


_judged = compiled(effort="setup")(lambda noise: noise.outcome)


@compiled()
def _end_powers(target: Target, point: np.ndarray, limits: AnyArray, nearest: AnyArray) -> Array:
    """The power law with which mass falls towards a limit along each axis, from `point`."""
    approach = Approach.to(limits, nearest)
    x = jnp.where(
        jnp.eye(point.size, dtype=bool)[:, None], approach.x[..., None], point[None, None]
    )
    return approach.extrapolate(target.map(x.reshape(*x.shape[:2], *target.low.shape)))[1]


def _find_pole(cells: Cells, target: Target) -> np.ndarray | None:
    """A cell one float wide with no bound, or a power law that rises to an end or to zero."""
    leaves = cells.leaves
    upper = cells.bounds[0].upper[leaves]
    endless = leaves[upper == np.inf]
    if endless.size:
        return next(iter(cells.low[endless[~cells.divisible_axes(endless).any(1)]]), None)
    top, tiny = leaves[np.argmax(upper)], np.finfo(target.dtype).tiny
    low, high = cells.low[top], cells.high[top]
    is_at_low = (low == cells.low[0]) | (low == tiny)
    is_at_high = (high == cells.high[0]) | (high == -tiny)
    nearest = np.where(is_at_low, low, high)
    limits = np.where(is_at_low, np.ravel(target.low), np.ravel(target.high))
    limits = np.where(np.abs(nearest) == tiny, 0, limits)
    powers = np.asarray(_end_powers(target, low / 2 + high / 2, limits, nearest))
    has_pole = (is_at_low | is_at_high) & np.isfinite(limits) & (powers < POLE_POWER)
    return nearest if has_pole.any() else None


def _find_nan(cells: Cells, target: Target) -> np.ndarray | None:
    """A point at which the log-density is NaN, on a cell that could hold some mass."""
    leaves, bounds = cells.leaves, cells.bounds[0]
    low = cells.low[leaves]
    high = cells.high[leaves]
    lower, _ = cells.log_masses(leaves)
    is_nan = np.isnan(bounds.center[leaves])
    is_bulk = lower > log_sum(lower) + _LOG_BULK
    if not is_nan.any() or (not is_bulk.any() and np.any(bounds.upper[leaves] > -np.inf)):
        return None
    peak = bounds.lower[leaves][is_bulk].max(initial=-np.inf)
    support = (target.low, target.high)
    with np.errstate(over="ignore", invalid="ignore"):
        at_peak = peak + cells.log_volume(leaves) - log_sum(lower)
        could_hold = possible_log_share(low, high, is_bulk, at_peak, jax.device_get(support))
    is_nan &= nan_matters(could_hold, math.exp(_LOG_NEGLIGIBLE))
    return next(iter((low / 2 + high / 2)[is_nan]), None)


def _has_endless_tail(cells: Cells, target: Target) -> bool:
    """Whether the mass goes on until the floats, or the formula's own numbers, run out."""
    leaves = cells.leaves
    low = cells.low[leaves]
    high = cells.high[leaves]
    lower, _ = cells.log_masses(leaves)
    reach = np.maximum(-low, high).max(1)
    furthest = reach[lower > -np.inf].max(initial=0)
    ends = np.abs(np.append(target.low, target.high))
    if furthest < overflow_range(low.dtype) or np.any(np.abs(ends / furthest - 1) < 0.5):
        return False
    # A comparison may have put an edge there, unless the formula is about to overflow.
    cell = np.argmax((lower > -np.inf) & (reach == furthest))
    point = (low[cell] / 2 + high[cell] / 2).reshape(target.low.shape)
    is_edge = (
        target.fn.may_jump
        and furthest < search_limit(low.dtype)
        and _noise_at(target.fn, point).effect < DOUBTFUL
    )
    outermost = log_sum(lower[reach > furthest * (15 / 16)])
    return not is_edge and outermost > log_sum(lower) + _LOG_NEGLIGIBLE


def require_usable(cells: Cells, target: Target) -> None:
    """Raises unless the cells make a sampler."""
    leaves = cells.leaves
    low = cells.low[leaves]
    high = cells.high[leaves]
    lower, upper = cells.log_masses(leaves)
    below, above = log_sum(lower), log_sum(upper)
    if (point := _find_nan(cells, target)) is not None:
        fail(Status.NAN_DENSITY, point=point)
    if above == -np.inf:
        fail(Status.NO_MASS, "the density is proved to be zero on the whole support.")
    if below == np.inf or _has_endless_tail(cells, target):
        fail(Status.NOT_INTEGRABLE)
    if (point := _find_pole(cells, target)) is not None:
        fail(
            Status.UNBOUNDED_RATIO,
            "the density has a pole{at}, so no flat envelope covers it. Use jaxmc.inversion, or "
            "change variables.",
            point=point,
        )
    if not below - above > math.log(_LEAST_PROVED):
        fail(
            Status.BUDGET_EXHAUSTED,
            "the cells ran out while the bounds were still loose, most of all in the cell that "
            "starts{at}. Raise max_cells=, narrow support=, or write the function so that large "
            "terms do not cancel, or use float64.",
            point=low[np.argmax(upper)],
        )
    levels = (np.arange(NUM_PROBES) + 0.5) / NUM_PROBES
    chosen = np.minimum(np.searchsorted(np.cumsum(np.exp(lower - below)), levels), leaves.size - 1)
    noise = _noise_at(target.fn, (low / 2 + high / 2)[chosen].reshape(-1, *target.low.shape))
    checked_for_rounding(_judged(noise), noise.effect)
