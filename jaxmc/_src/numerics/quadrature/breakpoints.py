"""Where a density on the line passes from one entry of a table to the next.

A search of the density alone would step over an isolated entry. The entry's number, though, is
monotone over any short stretch, so each change of it can be found by bisection.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.base.trees import indices
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.floats import float_before
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.lookups import Lookup, lookups

_CHANGES = 4  # for each entry: a table may be read from both sides, and negative indices wrap round
_KEPT = 2  # of those, that are distinct and next to some density
_FEWEST = 256  # so that a short table can be read many times over


def num_breakpoints(target: Target) -> int:
    """How many points `breakpoints` returns."""
    return _KEPT * target.fn.table_size + _FEWEST if target.fn.table_size else 0


def breakpoints(target: Target, grid: Array) -> Array:
    """The first float of every entry, given a sorted grid that spans the range.

    Unused places repeat the grid's first point. For a table inside a loop or a branch, whose entry
    cannot be followed, the points are spread evenly over the range instead.
    """
    fn, count = target.fn.inlined(), num_breakpoints(target)
    found = [_changes(fn, lookup, grid) for lookup in lookups(fn.program)]
    if not found:
        return grid[0] + (grid[-1] - grid[0]) * np.linspace(0, 1, count, dtype=grid.dtype)
    x = jnp.sort(jnp.concatenate(found))
    has_density = jnp.any(target.map(jnp.stack([float_before(x), x])) > -jnp.inf, axis=0)
    is_kept = has_density & jnp.append(True, x[1:] > x[:-1])
    index = jnp.nonzero(is_kept, size=count, fill_value=-1)[0]
    return jnp.where(index >= 0, x[index], grid[0])


def _changes(fn: Function, lookup: Lookup, grid: Array) -> Array:
    def entry_at(x: Array) -> Array:
        return fn.map(x, lambda point: lookup.entry(fn.program.run(fn.inputs(point), apply_op)))

    # Number the changes along the grid, and give each its own stretch and entry to look for.
    entries, change = entry_at(grid), indices((_CHANGES * lookup.size + _FEWEST,))
    counts = jnp.abs(jnp.diff(entries))
    ends = jnp.cumsum(counts)
    stretch = jnp.minimum(jnp.searchsorted(ends, change, side="right"), counts.size - 1)
    first, direction = entries[stretch], jnp.sign(jnp.diff(entries))[stretch]
    distance = change - (ends - counts)[stretch] + 1

    def halve(_: Array, ends: _Bracket) -> _Bracket:
        middle = (ends.low >> 1) + (ends.high >> 1) + (ends.low & ends.high & 1)
        is_past = (entry_at(_flip(middle).view(grid.dtype)) - first) * direction >= distance
        return _Bracket(jnp.where(is_past, ends.low, middle), jnp.where(is_past, middle, ends.high))

    ranks = _flip(grid.view(f"i{grid.dtype.itemsize}"))
    start = _Bracket(ranks[stretch], ranks[stretch + 1])
    x = _flip(control.repeat(8 * grid.dtype.itemsize, halve, start).high).view(grid.dtype)
    # A table that is read over and over, as a periodic one is, is left to the search.
    return jnp.where((change < ends[-1]) & (ends[-1] <= change.size), x, grid[0])


class _Bracket(NamedTuple):
    low: Array
    high: Array


def _flip(bits: Array) -> Array:
    """Turns the bits of floats into integers in the same order, and back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
