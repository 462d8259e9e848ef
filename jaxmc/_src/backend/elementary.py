"""Elementary functions that a CPU can vectorise, for the hot loops.

Before JAX 0.11, XLA calls the C library once for each float32 sine or float64 logarithm, and the
whole fused loop around that call then runs one element at a time. These versions have no branches
and an error below 3 units in the last place, over the whole float range.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxmc._src.backend.multiply import high_word
from jaxmc._src.tracing.program import Op, evaluate

# 1 / (2 pi) in binary, 32 bits a word, after one word for the whole part.
_TURNS = np.array(
    [0, 0x28BE60DB, 0x9391054A, 0x7F09D5F4, 0x7D4D3770, 0x36D8A566, 0x4F10E410, 0x7F9458EA],
    np.uint32,
)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 5)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 6)]
_ATANH = [2 / (2 * k + 1) for k in range(1, 11)]

# Chebyshev interpolants of z / (2p - 1) for the normal quantile z, with w = -log(4p(1 - p)): in
# w - 2.5 below w = 5, and, divided by sqrt(w), in 1 / sqrt(w) - 0.25 from there to w = 88.
# fmt: off
_NORMAL_BODY = [
    2.12331347, 0.348802042, -0.00590762266, -0.00177165392, 0.000308663033, -7.0140634e-06,
    -4.8414389e-06, 6.58199614e-07, 2.26052232e-08, -1.23588275e-08, 6.60710981e-10,
]
_NORMAL_TAIL = [
    1.35756861, -0.280280118, 0.113983346, 0.799086029, -0.798945836, 8.71159751, 52.1504758,
    44.7096581, -1229.25503, -1556.26587, 12036.2076,
]
# The same for float64 draws: in w - 3.125 below w = 6.25, and in sqrt(w) - 4.625 up to w = 45.
_DRAW_BODY = [
    2.338620710026593, 0.33963495870114085, -0.00853289917726757, -0.0010475115695030076,
    0.00026408204954264024, -1.9632852817479085e-05, -1.9310650328765146e-06, 5.988894294256318e-07,
    -4.111173507827262e-08, -5.8161415131622495e-09, 1.486649926123177e-09, -7.658591205111031e-11,
    -1.835296386245696e-11, 3.724433936330848e-12, -1.1464455824953867e-13, -5.735221444041998e-14,
    9.308290460578683e-15, 3.064593190079847e-17, -1.825328774880696e-16, 1.5734249840893945e-17,
    1.5595624147452077e-18, -2.37408706321372e-19, -3.3408952670514297e-22,
]
_DRAW_TAIL = [
    6.32300147676719, 1.4287737243590901, 0.0002534382340333337, -0.0005123373988272112,
    0.00017632829622013155, -4.769460531799756e-05, 1.2070128223523058e-05, -3.3569795401660143e-06,
    1.2688294231788304e-06, -6.507168908155649e-07, 3.578337232512689e-07, -1.7763467906681437e-07,
    7.279738703209077e-08, -2.2180457199495136e-08, 3.3850168952882487e-09, 1.1097060827622582e-09,
    -1.1012643668410767e-09, 4.6370056342366274e-10, -1.085593625125737e-10, -6.854148722292061e-14,
    1.1883077943373277e-11, -5.047691298289185e-12, 9.500381349712208e-13, 2.3150892781508467e-14,
    -7.656721059491351e-14, 2.977359165336554e-14, -5.152049608869061e-15, -5.82900135750061e-16,
    4.0038923540077597e-16, -4.758968883144867e-17,
]
# fmt: on


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with the given coefficients, the constant first."""
    if len(coefficients) > 6:  # two chains of half the length, which a CPU runs side by side
        return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _quarter_turns(size: Array) -> tuple[Array, Array]:
    """Writes a float32 as q pi/2 + r with |r| <= pi/4, in exact integers (Payne and Hanek 1983)."""
    bits = lax.bitcast_convert_type(size, jnp.uint32)
    mantissa, place = (bits & 0x7FFFFF) | 0x800000, jnp.maximum(bits >> 23, 126) - 118
    word, shift = place >> 5, place & 31

    def word_at(offset: int) -> Array:
        value = _TURNS[offset + 4]
        for k in range(4):
            value = jnp.where(word == k, _TURNS[offset + k], value)
        return value

    words = [word_at(offset) for offset in range(4)]
    a, b, c = ((words[k] << shift) | (words[k + 1] >> 1 >> (31 - shift)) for k in range(3))
    low = mantissa * b + high_word(mantissa, c)
    high = mantissa * a + high_word(mantissa, b) + (low < mantissa * b).astype(jnp.uint32)
    quarters = (high + 2**29) >> 30
    whole = lax.bitcast_convert_type(high - (quarters << 30) + (low >> 31), jnp.int32)
    fraction = lax.bitcast_convert_type(low, jnp.int32).astype(size.dtype) * 2.0**-32
    rest = (whole.astype(size.dtype) + fraction) * (math.pi / 2**31)
    is_small = size < 0.78
    return jnp.where(is_small, np.uint32(0), quarters), jnp.where(is_small, size, rest)


def _wave(x: Array, phase: int) -> Array:
    """sin(|x| + phase pi/2)."""
    quarters, r = _quarter_turns(jnp.abs(x))
    quarters, square = quarters + phase, r * r
    sine, cosine = r + r * square * horner(_SINE, square), 1 + square * horner(_COSINE, square)
    value = jnp.where(quarters & 1 == 0, sine, cosine)
    return jnp.where(jnp.isfinite(x), jnp.where(quarters & 2 == 0, value, -value), jnp.nan)


def sin32(x: Array) -> Array:
    """The sine of a float32."""
    return _wave(x, 0) * jnp.where(jnp.signbit(x), -1, 1).astype(x.dtype)


def cos32(x: Array) -> Array:
    """The cosine of a float32."""
    return _wave(x, 1)


def _log1p_near_zero(f: Array) -> Array:
    """2 atanh(f / (2 + f)), for 1 + f within a factor sqrt(2) of 1.

    The quotient is a geometric series, since a division would split XLA's fused loop in two.
    """
    h = f / 2
    s, power = h * (1 - h), h * h
    for _ in range(4):
        s, power = s + s * power, power * power
    return f - s * (f - s * s * horner(_ATANH, s * s))


def log64(x: Array) -> Array:
    """The logarithm of a float64, from x = 2^e (1 + f)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    value = exponent.astype(jnp.int32) * math.log(2) + _log1p_near_zero(f)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def log1p64(x: Array) -> Array:
    """log(1 + x) for a float64."""
    return jnp.where((x > -0.29) & (x < 0.41), _log1p_near_zero(x), log64(1 + x))


_KERNELS = {("sin", 4): sin32, ("cos", 4): cos32, ("log", 8): log64, ("log1p", 8): log1p64}


def apply_quickly(op: Op, *args: Any) -> list[Any]:
    """`Op.bind` with the kernels above where they help. The result must not be differentiated."""
    is_needed = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    if is_needed and len(args) == 1 and jnp.issubdtype(args[0].dtype, jnp.floating):
        kernel = _KERNELS.get((op.name, args[0].dtype.itemsize))
        if kernel is not None:
            return [kernel(jnp.asarray(args[0]))]
    return op.bind(*args)


def quickly(fn: Callable[..., Any], *args: Array) -> Any:
    """`fn(*args)` through `apply_quickly`."""
    return evaluate(fn, *args, apply=apply_quickly)


def normal_draw(p: Array) -> Array:
    """`normal_quantile` for a drawn p, which is at least 2^-65 and is never differentiated."""
    if p.dtype == jnp.float32:
        return normal_quantile(p)
    w = -quickly(jnp.log, 4 * p * (1 - p))
    tail = horner(_DRAW_TAIL, jnp.sqrt(w) - 4.625)
    return (2 * p - 1) * jnp.where(w < 6.25, horner(_DRAW_BODY, w - 3.125), tail)


@jax.custom_jvp
def normal_quantile(p: Array) -> Array:
    """The standard normal quantile for p <= 1/2. The float32 form follows Giles (2011)."""
    if p.dtype != jnp.float32:
        return quickly(ndtri, p)
    w = -jnp.log(4 * p * (1 - p))
    root = lax.rsqrt(w)
    tail = horner(_NORMAL_TAIL, root - 0.25) * (w * root)
    z = (2 * p - 1) * jnp.where(w < 5, horner(_NORMAL_BODY, w - 2.5), tail)
    return jnp.where(p == 0, -jnp.inf, z)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z * z / 2))
