"""The grid of floating-point numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

# Searches scale their grids by this, since kinks, poles and edges tend to lie at round numbers.
NOT_ROUND = 1.1673


def spacing(x: Array) -> Array:
    """About the gap between floats at `x`. XLA flushes subnormals, so it is never below `tiny`."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(info.eps * jnp.abs(x), info.tiny)


def inner_ends(low: Array, high: Array, limit: float | None = None) -> tuple[Array, Array]:
    """The first and last floats of an open interval. Infinite ends become `limit` in size."""
    info = jnp.finfo(low.dtype)

    def after(end: Array, other: Array) -> Array:
        inner = lax.nextafter(end, jnp.full_like(end, jnp.inf))
        inner = jnp.where(jnp.abs(inner) < info.tiny, info.tiny, inner)
        if limit is None:
            return inner
        return jnp.where(jnp.isinf(end), jnp.clip(256 * other, info.min, -limit), inner)

    low, high = lax.stop_gradient((low, high))
    return after(low, high), -after(-high, -low)


def keep_inside(x: Array, low: Array, high: Array) -> Array:
    """Moves a value that rounding put on or past an end into the interval. Keeps its gradient."""
    fixed = lax.stop_gradient(x)
    return with_gradient_of(x, jnp.clip(fixed, *inner_ends(low, high)))


def with_gradient_of(x: Array, value: Array) -> Array:
    """`value`, with the derivatives of `x`."""
    x = jnp.where(jnp.isinf(x), 0, x)
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


def search_limit(dtype: DTypeLike) -> float:
    """How far out searches go: to where a few such numbers can still be added."""
    return 2.0 ** (np.finfo(dtype).maxexp - 4)


def overflow_range(dtype: DTypeLike) -> float:
    """From about where the square of a number, and so many a formula, overflows."""
    return 2.0 ** (np.finfo(dtype).maxexp // 2 - 4)


def float_before(x: Array) -> Array:
    """The next float down, other than a subnormal one."""
    return -inner_ends(-x, -x)[0]


def saturated(x: ArrayLike, dtype: DTypeLike) -> Array:
    """`x` in another type, held within its finite range and one short of an integer type's ends."""
    x = jnp.asarray(x)
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.clip(x.astype(dtype), jnp.finfo(dtype).min, jnp.finfo(dtype).max)
    limit = np.array(jnp.iinfo(dtype).max - 1, dtype)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.clip(x.astype(dtype), -limit, limit)
    fits = jnp.abs(x) < float(limit) * (1 - 2.0**-24)
    return jnp.where(fits, jnp.where(fits, x, 0).astype(dtype), jnp.where(x > 0, limit, -limit))


def flip_negatives(bits: Array) -> Array:
    """Turns the bits of floats into integers in the same order, and back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def split_point(a: Array, b: Array) -> Array:
    """The middle of [a, b]: arithmetic if that is short, geometric if it spans many binades."""
    tiny = jnp.finfo(a.dtype).tiny
    near = jnp.maximum(jnp.minimum(jnp.abs(a), jnp.abs(b)), tiny)
    far = jnp.maximum(jnp.abs(a), jnp.abs(b))
    # The mean of two floats' bits is within 7% of their geometric mean.
    bits = [lax.bitcast_convert_type(x, np.dtype(f"i{a.dtype.itemsize}")) >> 1 for x in (near, far)]
    geometric = lax.bitcast_convert_type(bits[0] + bits[1], a.dtype) * jnp.where(b > 0, 1, -1)
    is_wide = (far > 4 * near) & ((a >= 0) | (b <= 0))
    return jnp.where(is_wide, geometric, a + (b / 2 - a / 2))
