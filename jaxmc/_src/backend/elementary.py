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
from jax.typing import DTypeLike

from jaxmc._src.backend.multiply import high_word

# 1 / (2 pi) in binary, 32 bits a word, after one word for the whole part.
_TURNS = np.array(
    [0, 0x28BE60DB, 0x9391054A, 0x7F09D5F4, 0x7D4D3770, 0x36D8A566, 0x4F10E410, 0x7F9458EA],
    np.uint32,
)
# Taylor series, each cut where the next term is below rounding on its reduced range.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 5)]  # from x^3
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 6)]  # from x^2
_ATANH = [2 / (2 * k + 1) for k in range(1, 11)]  # 2 atanh(x), from x^3


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with the given coefficients, the constant first."""
    if len(coefficients) > 6:  # two chains of half the length, which a CPU runs side by side
        return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _quarter_turns(size: Array) -> tuple[Array, Array]:
    """Writes a float32 as q pi/2 + r with |r| <= pi/4, in exact integers (Payne and Hanek 1983).

    The mantissa is multiplied by the 96 bits of 1 / (2 pi) that its exponent selects. Earlier bits
    would only add whole turns, and later ones are below rounding. The product's two leading bits,
    once rounded, are q, and the others give r.
    """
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
    is_small = size < 0.78  # just under pi / 4: no reduction is needed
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
    """log(1 + x) for a float64. The limits put 1 + x within a factor sqrt(2) of 1."""
    return jnp.where((x > -0.29) & (x < 0.41), _log1p_near_zero(x), log64(1 + x))


def sine_of_quarter(share: Array) -> Array:
    """sin(share pi / 2) for a share from 0 to 1."""
    x = share * (math.pi / 2)
    count = 11 if share.dtype == np.float64 else 7
    return x * horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(count)], x * x)


def arctan_of_ratio(rise: Array, run: Array) -> Array:
    """atan2 in the first quadrant. JAX 0.10 gets its own wrong in wide vectors."""
    less, more = jnp.minimum(rise, run), jnp.maximum(rise, run)
    # The tangent of half the angle, which is at most tan(pi / 8).
    t = less / (more + jnp.sqrt(less * less + more * more))
    count = 20 if t.dtype == np.float64 else 9
    angle = 2 * t * horner([(-1) ** k / (2 * k + 1) for k in range(count)], t * t)
    return jnp.where(rise > run, math.pi / 2 - angle, angle)


_KERNELS = {
    ("sin", "float32"): sin32,
    ("cos", "float32"): cos32,
    ("log", "float64"): log64,
    ("log1p", "float64"): log1p64,
}


def vector_kernel(name: str, dtype: DTypeLike) -> Callable[[Array], Array] | None:
    """The kernel that a CPU should use in place of a unary primitive, if this JAX needs one."""
    return _KERNELS.get((name, str(dtype))) if jax.__version_info__ < (0, 11) else None
