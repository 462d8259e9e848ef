"""Interval rules for look-ups in tables, and for the whole numbers that index them."""

import functools
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.base.trees import indices
from jaxmc._src.numerics.intervals import arithmetic as iv
from jaxmc._src.numerics.intervals.arithmetic import Interval
from jaxmc._src.tracing.program import Op

WHOLE_OPERATIONS = frozenset("abs add clamp div max min mul neg reduce_sum rem sign sub".split())


def to_whole(x: Interval, dtype: DTypeLike) -> Interval:
    """A cast to integers, which rounds towards zero, saturates, and turns NaN into zero."""
    low, high = x.low.astype(dtype), x.high.astype(dtype)
    low = jnp.where(x.may_be_nan, jnp.minimum(low, 0), low)
    return _whole(low, jnp.where(x.may_be_nan, jnp.maximum(high, 0), high))


def _whole(low: Array, high: Array) -> Interval:
    return Interval(low, high, jnp.zeros(low.shape, bool), jnp.any(low != high))


def on_wholes(op: Op, *args: Interval) -> Interval:
    """Integer arithmetic. Where it may wrap round, or is not monotone, any result is possible."""
    corners = list(itertools.product(*((x.low, x.high) for x in args)))
    values = jnp.stack([op.bind(*corner)[0] for corner in corners])
    info, last = jnp.iinfo(values.dtype), args[-1]
    is_point = functools.reduce(jnp.logical_and, [x.low == x.high for x in args])
    if op.name in ("max", "min", "clamp", "sign"):
        is_known = jnp.asarray(True)
    elif op.name in ("abs", "rem"):
        is_known = is_point
    elif op.name == "div":
        is_known = is_point | (last.low > 0)
    else:
        sizes = [x.size.astype(jnp.float32) for x in map(_as_floats, args)]
        largest = jnp.asarray(math.prod(sizes) if op.name == "mul" else sum(sizes))
        is_known = (largest.sum() if op.name == "reduce_sum" else largest) < info.max / 2
        is_known &= info.min < 0  # unsigned numbers wrap round at zero too
    return _whole(
        jnp.where(is_known, values.min(0), info.min), jnp.where(is_known, values.max(0), info.max)
    )


def _as_floats(x: Interval) -> Interval:
    return x._replace(low=x.low.astype(jnp.float32), high=x.high.astype(jnp.float32))


def _range(table: Interval, first: Array, last: Array) -> tuple[Array, Array]:
    """The least and greatest entries from `first` to `last`, by a sparse table of powers of two."""
    size = table.low.size
    first, last = (jnp.clip(index, 0, size - 1).astype(jnp.int32) for index in (first, last))
    level = 31 - lax.clz(jnp.maximum(last - first + 1, 1))

    def extreme(entries: Array, join: Callable[[Array, Array], Array]) -> Array:
        def widen(row: Array, power: Array) -> tuple[Array, Array]:
            return join(row, row[jnp.minimum(indices((size,)) + (1 << power), size - 1)]), row

        _, rows = control.scan(widen, entries, indices((size.bit_length(),)))
        return join(rows[level, first], rows[level, last + 1 - (1 << level)])

    return extreme(table.low, jnp.minimum), extreme(table.high, jnp.maximum)


def look_up(op: Op, table: Interval, *index: Interval) -> Interval:
    """`gather` or `dynamic_slice` at an uncertain index. It may read any entry within its range."""

    def read(part: Array, end: int) -> Array:
        return op.bind(part, *(x[end] for x in index))[0]

    lows, highs = ([Interval.of(read(part, end)) for end in (0, 1)] for part in table[:2])
    low, high = jnp.minimum(lows[0].low, lows[1].low), jnp.maximum(highs[0].high, highs[1].high)
    may_be_nan = table.may_be_nan.any() | lows[0].may_be_nan | lows[1].may_be_nan  # NaN may fill
    is_open = jnp.stack([jnp.any(x.low != x.high) for x in index]).any()
    if table.low.ndim == 1 and index[0].low.size == low.size:
        least, most = _range(table, *(end.reshape(low.shape) for end in index[0][:2]))
    else:
        least, most = table.low.min(), table.high.max()
    low = jnp.where(is_open, jnp.minimum(low, least), low)
    high = jnp.where(is_open, jnp.maximum(high, most), high)
    return Interval(low, high, may_be_nan, is_open | table.may_jump)


def search_sorted(op: Op, table: Interval, x: Interval) -> Interval:
    """`searchsorted`, which rises with the value and falls with the entries. NaN sorts last."""
    (low,) = op.bind(table.high, x.low)
    (high,) = op.bind(table.low, x.high)
    return _whole(
        jnp.minimum(low, high), jnp.where(x.may_be_nan, table.low.size, high).astype(high.dtype)
    )


def interpolate(
    op: Op, x: Interval, knots: Interval, table: Interval, *fills: Interval
) -> Interval:
    """`interp`, whose extremes are at the ends of the interval or at the knots within it.

    It rises with every entry. Knots that rounding may have moved widen the interval by as much.
    """
    info, blur = jnp.finfo(x.low.dtype), (knots.high - knots.low).max()
    ends = x.low - blur, x.high + blur

    def at_ends(side: int) -> list[Array]:
        """The values there, given the entries' lower bounds (0) or their upper ones (1)."""
        entries = table[side], *(fill[side] for fill in fills)
        return [op.bind(end, knots.low, *entries)[0] for end in ends]

    low, high = jnp.fmin(*at_ends(0)), jnp.fmax(*at_ends(1))
    first = jnp.searchsorted(knots.low, ends[0], side="left")
    stop = jnp.searchsorted(knots.low, ends[1], side="right")
    least, most = _range(table, first, stop - 1)
    has_knot = first < stop
    low = jnp.where(has_knot, jnp.fmin(low, least), low)
    high = jnp.where(has_knot, jnp.fmax(high, most), high)
    # The formula's rounding is relative to the two entries that it joins.
    around = _range(table, first - 1, stop)
    error = 4 * info.eps * jnp.maximum(*map(jnp.abs, around))
    found = iv.result(low, high, x, absolute=(error, error), may_be_nan=table.may_be_nan.any())
    return found._replace(may_jump=found.may_jump | has_knot.any())
