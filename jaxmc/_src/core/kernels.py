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

from jaxmc._src.core.multiply import high_word
from jaxmc._src.core.program import Op, evaluate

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


def log64(x: Array) -> Array:
    """The logarithm of a float64, from x = 2^e (1 + f) and log(1 + f) = 2 atanh(f / (2 + f))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    s = f / (2 + f)
    value = exponent.astype(jnp.int32) * math.log(2) + (f - s * (f - s * s * horner(_ATANH, s * s)))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def log1p64(x: Array) -> Array:
    """log(1 + x) for a float64."""
    s = x / (2 + x)
    series = x - s * (x - s * s * horner(_ATANH, s * s))
    return jnp.where((x > -0.29) & (x < 0.41), series, log64(1 + x))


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
