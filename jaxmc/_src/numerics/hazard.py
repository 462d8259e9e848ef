"""The standard normal's tail Q beyond a point `a`, through its hazard h = phi / Q.

The ratio Q(a + d) / Q(a) is exp(-d (a + d / 2)) h(a) / h(a + d). In this form both it and its
complement keep their relative precision, however small `d` is and however large `a` is.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.elementary import horner

LOWEST_START = -0.5  # further left, the factors of that ratio cancel
_EXPM1 = [1 / math.factorial(k) for k in range(1, 14)]

# h(z) - z as a ratio of polynomials in z + 1/2, made by tools/fit_coefficients.py. On the whole
# half-line the relative errors are below 1e-8 and 2e-16.
# fmt: off
_SINGLE_TOP = [
    1.00916043, 0.831237315, 0.365012207, 0.0989902693, 0.0165057342, 0.00143299043,
]
_SINGLE_BOTTOM = [
    1.0, 1.30545381, 0.856356776, 0.349916997, 0.0936043705, 0.0157892307, 0.00143299044,
]
_DOUBLE_TOP = [
    1.0091604338370335, 1.3836646285748275, 0.987550912695883, 0.46867721677925533,
    0.16134857244139747, 0.041765940948508086, 0.00820563420263595, 0.0012090856284699917,
    0.00012852290742080286, 8.998949921224077e-06, 3.227812523733426e-07,
]
_DOUBLE_BOTTOM = [
    1.0, 1.852866998720614, 1.7369629367913626, 1.0670119414293038, 0.47229564754296505,
    0.1573110257662391, 0.04015749958277112, 0.00786536085420589, 0.001163144855874059,
    0.0001246689949648408, 8.837559295037589e-06, 3.2278125237334255e-07,
]
# fmt: on


def _with_chord(coefficients: Sequence[float], y: Array, d: Array) -> tuple[Array, Array]:
    """A polynomial at `y`, and the slope of its chord to `y + d`, found without a subtraction."""
    value, slope = jnp.full_like(y, coefficients[-1]), jnp.zeros_like(d)
    for coefficient in reversed(coefficients[:-1]):
        value, slope = value * y + coefficient, slope * (y + d) + value
    return value, slope


def _excess(a: Array, d: Array) -> tuple[Array, Array]:
    """h(z) - z at `a`, and the slope of its chord to `a + d`."""
    is_double = a.dtype == jnp.float64
    y = jnp.minimum(a, 1e9 if is_double else 1e4) - LOWEST_START  # beyond, h(z) rounds to z
    tables = (_DOUBLE_TOP, _DOUBLE_BOTTOM) if is_double else (_SINGLE_TOP, _SINGLE_BOTTOM)
    (top, top_slope), (bottom, bottom_slope) = (
        _with_chord(coefficients, y, d) for coefficients in tables
    )
    excess = top / bottom
    return excess, (top_slope - excess * bottom_slope) / (bottom + d * bottom_slope)


def hazard(a: Array) -> Array:
    """h(a)."""
    return a + _excess(a, jnp.zeros_like(a))[0]


def excess_and_rise(a: Array, d: Array) -> tuple[Array, Array]:
    """h(a) - a, and h(a + d) - h(a)."""
    excess, slope = _excess(a, d)
    return excess, d * (1 + slope)


def split_tail(a: Array, d: Array) -> tuple[Array, Array]:
    """The shares of the tail beyond `a` that lie before and after `a + d`.

    Both points must be at least `LOWEST_START`, and at most a few hundred apart.
    """
    (excess, rise), power = excess_and_rise(a, d), -d * (a + d / 2)
    is_small, decay = jnp.abs(power) < 0.35, jnp.exp(power)
    small = jnp.where(is_small, power, 0)
    series = small * horner(_EXPM1[: 13 if a.dtype == jnp.float64 else 7], small)
    first, inverse = a + excess, 1 / (a + excess + rise)
    before = (rise - first * jnp.where(is_small, series, decay - 1)) * inverse
    return before, first * decay * inverse


def rough_distance(a: Array, before: Array, after: Array) -> Array:
    """About the `d` that splits the tail into these shares, if h changes little on the way."""
    rate = hazard(a)
    d = jnp.where(jnp.abs(before) < 1e-3, before, -jnp.log(after)) / rate
    return 2 * d / (1 + jnp.sqrt(1 + 2 * d / rate))


def refine_distance(a: Array, before: Array, after: Array, d: Array) -> Array:
    """Triples the correct digits of such a `d`, by a step of Halley's method on log Q."""
    now_before, now_after = split_tail(a, d)
    miss = jnp.where(after < 0.5, after - now_after, now_before - before)
    excess, slope = _excess(a, d)
    excess += d * slope
    # The error in log Q is 2 miss / (after + now_after), to third order.
    return d - 2 * miss / ((a + d + excess) * (after + now_after) - miss * excess)
