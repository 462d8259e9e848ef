"""Where a density on the line passes from one entry of a table to the next.

A search of the density alone would step over an isolated entry. The entry's number, though, is
monotone over any short stretch, so each change of it can be found by bisection.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.floats import float_before
from jaxmc._src.base.trees import indices
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.search import first_where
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

    def is_past(x: Array) -> Array:
        return (entry_at(x) - first) * direction >= distance

    x = first_where(is_past, grid[stretch], grid[stretch + 1])
    # A table that is read over and over, as a periodic one is, is left to the search.
    return jnp.where((change < ends[-1]) & (ends[-1] <= change.size), x, grid[0])
