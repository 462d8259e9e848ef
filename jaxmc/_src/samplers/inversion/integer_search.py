"""Finds the blocks of consecutive integers that hold a probability mass function's mass.

Ranges of blocks are probed at evenly spaced integers, and the heaviest ranges are halved until
they are single blocks or the rest is negligible.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend.vectors import roughly_largest
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.core.precision import with_float64
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.nan_rule import nan_matters, possible_log_share
from jaxmc._src.numerics.quadrature.ends import FLAT_POWER, Approach
from jaxmc._src.numerics.quadrature.panels import hidden_peak
from jaxmc._src.numerics.quadrature.partition import NO_MASS_WITHOUT_HINTS
from jaxmc._src.numerics.refinement import Slots, refine

BLOCK = 64  # integers in a block, and probes in a range: so a block is summed exactly
_BATCH = 32  # ranges halved in a round, which then evaluates 4096 integers


class _Ranges(NamedTuple):
    start: Array  # the first integer
    size: Array  # in blocks
    log_mass: Array  # exact for one block, an estimate otherwise, and +inf until measured
    has_nan: Array


def integer_range(target: Target) -> tuple[Array, Array]:
    """The first and last integer searched: no further out than the float type counts exactly."""
    limit = 2.0**48 if target.dtype == np.float64 else 2.0**24
    ends = jnp.ceil(target.low), jnp.floor(target.high)
    first, last = (jnp.clip(end, -limit, limit).astype(int) for end in ends)
    return first, last


def _measure(target: Target, start: Array, size: Array) -> _Ranges:
    last = integer_range(target)[1]
    step = np.arange(BLOCK)[None]
    # The spread of size - 1 over the probes reaches the range's end, and mixes odd with even.
    offsets = step * size[:, None] + step * (size[:, None] - 1) // (BLOCK - 1)
    k = start[:, None] + offsets
    raw = jnp.where(k <= last, target.map(jnp.minimum(k, last)), -jnp.inf)
    logs = jnp.where(raw < jnp.inf, raw, -jnp.inf)
    log_size = jnp.log(jnp.maximum(size, 1).astype(logs.dtype))
    hidden = jnp.where(size > 1, hidden_peak(logs, step[0]), -jnp.inf)
    log_mass = jnp.maximum(logsumexp(logs, axis=1), hidden) + log_size
    return _Ranges(
        start, size, jnp.where(size > 0, log_mass, -jnp.inf), jnp.any(~(raw < jnp.inf), 1)
    )


def _search(target: Target, hints: Array, tolerance: Array, num_blocks: int) -> _Ranges:
    """Ranges that cover the integers, of which those with any mass to speak of are single blocks.

    The first ranges double in length away from zero, and each hint gets a block of its own. Every
    round then halves the heaviest ranges.
    """
    first, last = integer_range(target)
    total_blocks = (last - first) // BLOCK + 1
    octaves = 2 ** np.arange(42 if target.dtype == np.float64 else 19)
    center = (jnp.clip(0, first, last) - first) // BLOCK
    hinted = (jnp.clip(hints, first, last).astype(int) - first) // BLOCK
    edges = [
        center + np.concatenate([-octaves, [0], octaves]),
        hinted,
        hinted + 1,
        total_blocks[None],
    ]
    sorted_edges = jnp.sort(jnp.clip(jnp.concatenate([jnp.zeros(1, int), *edges]), 0, total_blocks))
    capacity = 2 * (num_blocks + target.fn.table_size // BLOCK) + 8 * sorted_edges.size
    padded = jnp.pad(sorted_edges, (0, capacity + 1 - sorted_edges.size), mode="edge")
    sizes = jnp.diff(padded)
    unmeasured = jnp.where(sizes > 0, jnp.inf, -jnp.inf).astype(target.dtype)
    ranges = _Ranges(first + BLOCK * padded[:-1], sizes, unmeasured, jnp.zeros(capacity, bool))

    # A range that fits the table, and the reach of any look-up, are searched point by point.
    reach = jnp.where(total_blocks <= num_blocks, total_blocks, -(-target.fn.table_size // BLOCK))
    nearest, furthest = first + BLOCK * (center - reach), first + BLOCK * (center + reach)

    def urgency(slots: Slots) -> Array:
        ranges = slots.regions
        is_new = ranges.log_mass == jnp.inf
        log_total = logsumexp(jnp.where(is_new, -jnp.inf, ranges.log_mass))
        share = jnp.where(is_new, 0, ranges.log_mass - log_total)
        # Aim well below the tolerance while there is room, heaviest first.
        is_open = is_new | ((ranges.size > 1) & (share > jnp.log(tolerance * 1e-4)))
        is_open &= share > jnp.where(is_open, share, -jnp.inf).max() - 5
        is_listed = (ranges.start + BLOCK * ranges.size > nearest) & (ranges.start < furthest)
        is_listed &= (ranges.size > 1) & (reach > 0)
        return jnp.where(is_listed, 0, jnp.where(is_open, share, -jnp.inf))

    def halves(parents: _Ranges) -> _Ranges:
        start, size, half = parents.start, parents.size, (parents.size + 1) // 2
        starts, sizes = jnp.append(start, start + BLOCK * half), jnp.append(half, size - half)
        return _measure(target, starts, sizes)

    split = functools.partial(Slots.split, halves=halves, batch=_BATCH)
    slots = Slots(ranges, jnp.int32(sorted_edges.size - 1))
    return refine(slots, urgency, split, capacity, is_worthwhile=first <= last).regions


def _beyond(target: Target, log_total: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """Extrapolates a power law past the searched range.

    Returns the share of the mass that lies there, whether the sum diverges, and whether the mass
    lies further out than this float type counts.
    """
    first, last = integer_range(target)
    is_cut = jnp.stack([target.low <= first - 2, target.high >= last + 2])
    outermost = jnp.stack([first, last]).astype(target.dtype)
    approach = Approach.to(jnp.full(2, jnp.inf, target.dtype), outermost)
    log_rate, power = approach.extrapolate(target.map(approach.x.astype(int)))
    rate = jnp.where(is_cut, jnp.exp(log_rate - log_total), 0)

    # Mass that is still rising there may yet fall, further out than this float type counts.
    furthest = np.iinfo(first.dtype).max // 2
    far_rate = target.map(jnp.asarray([-furthest, furthest], first.dtype)) + math.log(furthest)
    is_rising = (rate > tolerance) & (power < FLAT_POWER)
    is_open = jnp.isinf(jnp.stack([target.low, target.high]))
    is_endless = is_rising & is_open & ~(far_rate < log_rate - 1)
    is_remote = (jnp.ceil(target.low) > last) | (jnp.floor(target.high) < first) | is_rising.any()
    return (rate / jnp.maximum(power, FLAT_POWER)).sum(), is_endless, is_remote


def find_blocks(
    target: Target, hints: Array, tolerance: Array, num_blocks: int
) -> tuple[Array, Array, Outcome]:
    """The sorted starts of the heaviest blocks, the share of mass outside them, and the outcome.

    Unused blocks start past the last integer. The mass outside is that of the other ranges, and
    what a power law puts beyond them all.
    """
    ranges = _search(target, hints, tolerance, num_blocks)
    log_total = logsumexp(ranges.log_mass)
    share = jnp.exp(ranges.log_mass - log_total)
    chosen_share, chosen = roughly_largest(jnp.where(ranges.size == 1, share, 0), num_blocks)
    is_kept = jnp.zeros(share.size, bool).at[chosen].set(chosen_share > 0)
    _, last = integer_range(target)
    starts = jnp.sort(jnp.where(chosen_share > 0, ranges.start[chosen], last + 1))
    beyond, is_endless, is_remote = _beyond(target, log_total, tolerance)
    missing = jnp.where(is_kept, 0, share).sum() + beyond

    ends = ranges.start + BLOCK * ranges.size
    corners, support = (ranges.start[:, None], ends[:, None]), (target.low, target.high)
    could_hold = possible_log_share(*corners, share > tolerance / 1000, 0.0, support)
    is_nan = ranges.has_nan & (ranges.size > 0) & nan_matters(could_hold, tolerance)
    outcome = Outcome.then(
        fail_if(
            ~(jnp.ceil(target.low) <= jnp.floor(target.high)),
            Status.INVALID_PARAMETER,
            "support must be (low, high) with at least one integer from low to high.",
        ),
        fail_if(
            is_nan,
            Status.NAN_DENSITY,
            "logpmf_fn returned NaN or +inf in a range of integers that starts{at}. Return "
            "-inf where the probability is zero, or narrow support=.",
            point=ranges.start[jnp.argmax(is_nan)],
        ),
        fail_if(
            is_endless,
            Status.NOT_INTEGRABLE,
            "the probabilities fall too slowly to have a sum, as far out as this float type "
            "counts. Check that the function returns their logarithm, or bound support=.",
        ),
        fail_if(
            is_remote,
            Status.TOLERANCE_NOT_MET,
            "the mass lies further from zero than this float type counts. "
            + with_float64(target.dtype, "count from an origin near the mass"),
        ),
        fail_if(log_total == -jnp.inf, Status.NO_MASS, NO_MASS_WITHOUT_HINTS),
        fail_if(
            ~(missing <= tolerance),
            Status.TOLERANCE_NOT_MET,
            "about {value} of the mass does not fit in the table: the tail is too heavy or the "
            "spread too wide. Raise tolerance= or capacity=.",
            value=missing,
        ),
    )
    return starts, missing, outcome
