"""Interval arithmetic in floating point (Moore 1966), elementwise on arrays.

An interval holds every number that an expression takes on a box, both in exact arithmetic and as
JAX computes it. Each result is widened outward by the error allowed to its operation. Overflow to
infinity and underflow to zero count as the values they produce. NaN is tracked apart: an
expression that is NaN on the whole box has the empty interval, from +inf to -inf.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_LGAMMA_ARGMIN, _LGAMMA_MIN = 1.4616321449683622, -0.12148629053584961  # at the root of digamma
_I1E_ARGMAX, _I1E_MAX = 1.5451272579925426, 0.21909197495053098  # the one peak of i1e

# A GPU divides to within 2 epsilons, at the end of an interval and inside it; and widening rounds.
_DIVISION = 5


class Interval(NamedTuple):
    """Bounds on an array. For booleans, `low` is "certainly" and `high` is "possibly"."""

    low: Array
    high: Array
    may_be_nan: Array
    may_jump: Array | bool = False  # one flag: whether the array may be discontinuous on the box

    @staticmethod
    def of(x: "Interval | ArrayLike") -> "Interval":
        """An interval as it is, or the interval of one exact value."""
        if isinstance(x, Interval):
            return x
        x = jnp.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return Interval(x, x, jnp.zeros(x.shape, bool))
        is_nan = jnp.isnan(x)
        return Interval(jnp.where(is_nan, jnp.inf, x), jnp.where(is_nan, -jnp.inf, x), is_nan)

    @property
    def is_empty(self) -> Array:
        """Whether the value is NaN everywhere."""
        return self.low > self.high

    @property
    def size(self) -> Array:
        """The largest absolute value."""
        return jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))

    def holds(self, x: float) -> Array:
        """Whether `x` is inside."""
        return (self.low <= x) & (x <= self.high)


def allowed_error(dtype: DTypeLike) -> float:
    """The relative error assumed of XLA's elementary functions: 16 epsilons, or 512 in float64."""
    return float(jnp.finfo(dtype).eps) * (512 if dtype == np.float64 else 16)


def result(
    low: Array,
    high: Array,
    *inputs: Interval,
    relative: float = 0.0,
    absolute: Sequence[ArrayLike] = (0.0, 0.0),
    may_be_nan: Array | bool = False,
) -> Interval:
    """Widens an elementwise result outward, and passes on what is known of its inputs."""
    tiny = jnp.finfo(low.dtype).tiny
    is_empty = functools.reduce(jnp.logical_or, [x.is_empty for x in inputs], jnp.asarray(False))

    def outward(end: Array, side: int, extra: ArrayLike) -> Array:
        error = relative * jnp.abs(end) + extra
        error = jnp.where((end != 0) & (relative > 0), jnp.maximum(error, tiny), error)
        moved = jnp.where(jnp.isinf(end), end, end + side * error)
        return jnp.where(is_empty | jnp.isnan(moved), -side * jnp.inf, moved).astype(end.dtype)

    flags = functools.reduce(jnp.logical_or, [x.may_be_nan for x in inputs], may_be_nan)
    return Interval(
        outward(low, -1, absolute[0]),
        outward(high, 1, absolute[1]),
        jnp.broadcast_to(flags, low.shape),
        functools.reduce(operator.or_, [x.may_jump for x in inputs], False),
    )


def _eps(x: Interval) -> float:
    return float(jnp.finfo(x.low.dtype).eps)


def negate(x: Interval) -> Interval:
    """-x."""
    return x._replace(low=-x.high, high=-x.low)


def absolute(x: Interval) -> Interval:
    """|x|."""
    return result(jnp.maximum(jnp.maximum(x.low, -x.high), 0), x.size, x)


def add(x: Interval, y: Interval) -> Interval:
    """x + y."""
    clash = (x.high == jnp.inf) & (y.low == -jnp.inf)
    clash |= (x.low == -jnp.inf) & (y.high == jnp.inf)
    return result(x.low + y.low, x.high + y.high, x, y, relative=_eps(x), may_be_nan=clash)


def _corners(fn: Callable[[Array, Array], Array], x: Interval, y: Interval) -> tuple[Array, Array]:
    """The range of a function monotone in each argument. An undefined corner counts as 0."""
    values = [fn(a, b) for a in (x.low, x.high) for b in (y.low, y.high)]
    values = [jnp.where(jnp.isnan(value), 0, value) for value in values]
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def multiply(x: Interval, y: Interval) -> Interval:
    """x * y."""
    clash = (x.holds(0) & (y.size == jnp.inf)) | (y.holds(0) & (x.size == jnp.inf))
    return result(*_corners(jnp.multiply, x, y), x, y, relative=_eps(x), may_be_nan=clash)


def divide(x: Interval, y: Interval) -> Interval:
    """x / y. A zero at an end of y is approached from inside."""
    zero = jnp.zeros_like(y.low)
    signed = y._replace(
        low=jnp.where(y.low == 0, zero, y.low), high=jnp.where(y.high == 0, -zero, y.high)
    )
    low, high = _corners(jnp.divide, x, signed)
    has_pole = (y.low < 0) & (y.high > 0)
    clash = (x.holds(0) & y.holds(0)) | ((x.size == jnp.inf) & (y.size == jnp.inf))
    low, high = jnp.where(has_pole, -jnp.inf, low), jnp.where(has_pole, jnp.inf, high)
    return result(low, high, x, y, relative=_DIVISION * _eps(x), may_be_nan=clash)


def maximum(x: Interval, y: Interval) -> Interval:
    """max(x, y). Given a NaN, some of XLA's kernels return the other argument."""
    x_low, y_low = (jnp.where(z.may_be_nan, -jnp.inf, z.low) for z in (x, y))
    flags = x.may_be_nan | y.may_be_nan
    return Interval(
        jnp.maximum(x_low, y_low), jnp.maximum(x.high, y.high), flags, x.may_jump | y.may_jump
    )


def minimum(x: Interval, y: Interval) -> Interval:
    """min(x, y)."""
    return negate(maximum(negate(x), negate(y)))


def clamp(x: Interval, first: float, last: float) -> Interval:
    """Cuts off what widening added outside a function's range."""
    low, high = (jnp.where(x.is_empty, end, jnp.clip(end, first, last)) for end in x[:2])
    return x._replace(low=low, high=high)


def monotone(
    fn: Callable[[Array], Array],
    x: Interval,
    *,
    domain: tuple[float, float] = (-math.inf, math.inf),
    image: tuple[float, float] = (-math.inf, math.inf),
    is_rising: bool = True,
    extra: Callable[[Array, Array], Array] | None = None,
) -> Interval:
    """fn(x) for a monotone function that is NaN outside its domain.

    `extra(x, fn(x))` is a further error, in multiples of the allowed relative error.
    """
    inside = x._replace(low=jnp.maximum(x.low, domain[0]), high=jnp.minimum(x.high, domain[1]))
    ends = (inside.low, inside.high) if is_rising else (inside.high, inside.low)
    values, error = [fn(end) for end in ends], allowed_error(x.low.dtype)
    more: Any = [0.0, 0.0]
    if extra is not None:
        more = [jnp.nan_to_num(error * extra(*pair)) for pair in zip(ends, values, strict=True)]
    is_outside = (x.low < domain[0]) | (x.high > domain[1])
    widened = result(
        values[0], values[1], inside, relative=error, absolute=more, may_be_nan=is_outside
    )
    return clamp(widened, *image)


def integer_power(x: Interval, n: int) -> Interval:
    """x ** n."""
    if n < 0:
        return divide(Interval.of(jnp.ones_like(x.low)), integer_power(x, -n))
    if n == 0:
        return Interval.of(jnp.ones_like(x.low))
    x = absolute(x) if n % 2 == 0 else x
    return result(x.low**n, x.high**n, x, relative=n * _eps(x))


def power(x: Interval, y: Interval) -> Interval:
    """x ** y, which for x < 0 is defined only at whole y.

    The parts of x on the two sides of zero are bounded apart and then joined. On the left, the
    power of |x| is negated for an odd y, and may have either sign if y is uncertain.
    """
    is_exact = y.low == y.high
    is_whole, is_odd = is_exact & (y.low % 1 == 0), is_exact & (y.low % 2 == 1)
    low, high = _corners(jnp.power, x._replace(low=jnp.where(x.low > 0, x.low, 0)), y)
    low, high = jnp.where(x.high < 0, jnp.inf, low), jnp.where(x.high < 0, -jnp.inf, high)
    least, most = _corners(
        jnp.power, Interval(jnp.where(x.high < 0, -x.high, 0), -x.low, x.may_be_nan), y
    )
    left = jnp.where(is_odd | ~is_exact, -most, least), jnp.where(is_odd, -least, most)
    has_left = (x.low < 0) & (is_whole | ~is_exact)
    low = jnp.where(has_left, jnp.minimum(low, left[0]), low)
    high = jnp.where(has_left, jnp.maximum(high, left[1]), high)
    error = allowed_error(low.dtype)
    more = [jnp.nan_to_num(error * jnp.abs(v * jnp.log(jnp.abs(v))) / 4) for v in (low, high)]
    may_be_nan = (x.low < 0) & ~is_whole
    found = result(low, high, x, y, relative=error, absolute=more, may_be_nan=may_be_nan)
    # NaN ** 0 and 1 ** NaN are both 1.
    has_one = (x.may_be_nan & y.holds(0)) | (y.may_be_nan & x.holds(1))
    return found._replace(
        low=jnp.where(has_one, jnp.minimum(found.low, 1), found.low),
        high=jnp.where(has_one, jnp.maximum(found.high, 1), found.high),
    )


def _crosses(x: Interval, offset: float, period: float) -> Array:
    """Whether x may hold offset + k period for a whole k."""
    first, last = ((end - offset) / period for end in (x.low, x.high))
    margin = 4 * _eps(x) * (1 + x.size / period)
    return ~(jnp.ceil(first - margin) > last + margin)


def wave(fn: Callable[[Array], Array], crest: float, x: Interval) -> Interval:
    """The sine or cosine, given where its first maximum is."""
    ends = [jnp.nan_to_num(fn(end)) for end in (x.low, x.high)]
    low = jnp.where(_crosses(x, crest + math.pi, 2 * math.pi), -1, jnp.minimum(*ends))
    high = jnp.where(_crosses(x, crest, 2 * math.pi), 1, jnp.maximum(*ends))
    more = jnp.minimum(2 * _eps(x) * x.size, 2)  # from reducing a large argument
    error, is_endless = allowed_error(low.dtype), x.size == jnp.inf
    found = result(low, high, x, relative=error, absolute=(more, more), may_be_nan=is_endless)
    return clamp(found, -1, 1)


def _unless(x: Interval, is_unknown: Array, source: Interval) -> Interval:
    """Gives up on the flagged elements."""
    is_unknown &= ~source.is_empty
    return x._replace(
        low=jnp.where(is_unknown, -jnp.inf, x.low), high=jnp.where(is_unknown, jnp.inf, x.high)
    )


def tangent(x: Interval) -> Interval:
    """tan(x)."""
    found = monotone(lax.tan, x, extra=lambda x, y: jnp.abs(x) * (1 + y * y) / 8)
    found = found._replace(may_be_nan=found.may_be_nan | (x.size == jnp.inf))
    return _unless(found, _crosses(x, math.pi / 2, math.pi), x)


def angle(y: Interval, x: Interval) -> Interval:
    """atan2(y, x)."""
    is_cut = y.holds(0) & (x.low <= 0)
    low, high = _corners(jnp.arctan2, y, x)
    low, high = jnp.where(is_cut, -math.pi, low), jnp.where(is_cut, math.pi, high)
    found = result(low, high, y, x, relative=allowed_error(low.dtype))
    return found._replace(may_jump=found.may_jump | is_cut.any())


def log_gamma(x: Interval) -> Interval:
    """lgamma(x), which is bounded only for x >= 0."""
    ends = [lax.lgamma(end) for end in (x.low, x.high)]
    low = jnp.where(x.holds(_LGAMMA_ARGMIN), _LGAMMA_MIN, jnp.minimum(*ends))
    error = allowed_error(low.dtype)
    more = (2 * error, 2 * error)  # near its zeros the error is absolute
    return _unless(result(low, jnp.maximum(*ends), x, relative=error, absolute=more), x.low < 0, x)


def digamma(x: Interval) -> Interval:
    """The derivative of lgamma(x), which is bounded only for x > 0."""
    found = monotone(lax.digamma, x, extra=lambda x, y: 2 + 0 * x)
    return _unless(found._replace(may_be_nan=found.may_be_nan | (x.low <= 0)), x.low <= 0, x)


def scaled_bessel_i1(x: Interval) -> Interval:
    """i1e(x), which is odd, and has one extreme on each side of zero."""
    ends = [lax.bessel_i1e(end) for end in (x.low, x.high)]
    low = jnp.where(x.holds(-_I1E_ARGMAX), -_I1E_MAX, jnp.minimum(*ends))
    high = jnp.where(x.holds(_I1E_ARGMAX), _I1E_MAX, jnp.maximum(*ends))
    return result(low, high, x, relative=allowed_error(low.dtype))


def total(add_up: Callable[[Array], Array], x: Interval, num_terms: int) -> Interval:
    """Sums of at most `num_terms` terms, added in any order. `add_up` is the linear map."""

    def count(flags: Array) -> Array:
        return add_up(flags.astype(x.low.dtype)) > 0

    def finite(end: Array) -> Array:
        return jnp.where(jnp.isfinite(end), end, 0)

    def bound(end: Array, side: int) -> Array:
        value = add_up(finite(end)) + side * add_up(num_terms * _eps(x) / 2 * jnp.abs(finite(end)))
        value = jnp.where(jnp.isnan(value) | count(end == side * jnp.inf), side * jnp.inf, value)
        return jnp.where(count(end == -side * jnp.inf), -side * jnp.inf, value)

    clash = count(x.high == jnp.inf) & count(x.low == -jnp.inf)
    return Interval(bound(x.low, -1), bound(x.high, 1), count(x.may_be_nan) | clash, x.may_jump)


def decision(certainly: Array, possibly: Array) -> Interval:
    """A boolean interval."""
    return Interval(certainly, possibly, jnp.zeros(certainly.shape, bool))


def compare(is_less: Callable[[Array, Array], Array], x: Interval, y: Interval) -> Interval:
    """x < y or x <= y. Either is false for NaN."""
    return decision(is_less(x.high, y.low) & ~x.may_be_nan & ~y.may_be_nan, is_less(x.low, y.high))


def equal(x: Interval, y: Interval) -> Interval:
    """x == y."""
    forward, backward = compare(jnp.less_equal, x, y), compare(jnp.less_equal, y, x)
    return decision(forward.low & backward.low, forward.high & backward.high)


def invert(x: Interval) -> Interval:
    """not x."""
    return decision(~x.high, ~x.low)


def choose(condition: Interval, if_false: Interval, if_true: Interval) -> Interval:
    """where(condition, if_true, if_false): both branches count unless the condition is decided."""
    is_open = condition.low != condition.high

    def pick(join: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
        return jnp.where(is_open, join(a, b), jnp.where(condition.low, b, a))

    return Interval(
        pick(jnp.minimum, if_false.low, if_true.low),
        pick(jnp.maximum, if_false.high, if_true.high),
        pick(jnp.logical_or, if_false.may_be_nan, if_true.may_be_nan),
        is_open.any()
        | (if_false.may_jump & ~condition.low.all())
        | (if_true.may_jump & condition.high.any()),
    )
