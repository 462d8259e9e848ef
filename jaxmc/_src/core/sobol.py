"""Sobol' points under a nested uniform scramble (Owen 1995).

Point i is the exclusive or of the direction numbers at the set bits of i. A nested scramble flips
each binary digit at random, given the digits before it. With a word's bits reversed, a hash in
which no bit depends on a higher one does just that, and needs no state (Burley 2020).
"""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.arguments import as_count, float_dtype, require_drawable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.trees import indices
from jaxmc._src.core.random import Bits, Stream, as_key

Words = TypeVar("Words", Array, np.ndarray)

MAX_DIMS = 21201  # the length of Joe and Kuo's (2008) table, which SciPy holds
MAX_POINTS = 2**28  # SciPy steps through every point to reach a direction number
_MULTIPLIERS = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32)  # Vegdahl's (2021)


def _reverse_bits(words: Words) -> Words:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = ((words >> shift) & np.uint32(mask)) | ((words & np.uint32(mask)) << shift)
    return (words >> 16) | (words << 16)


@functools.lru_cache(maxsize=64)
def _directions(num_bits: int, num_dims: int) -> np.ndarray:
    """Bit-reversed direction numbers. In Gray-code order, point 2^(k + 1) - 1 is number k."""
    from scipy.stats import qmc  # slow to import, and needed for nothing else

    engine, rows = qmc.Sobol(num_dims, scramble=False, bits=32), []
    for k in range(num_bits):
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2.0**32)
    return _reverse_bits(np.array(rows, np.uint32).reshape(num_bits, num_dims))


def sobol_words(seeds: Bits, start: Array | int, size: int, num_points: int) -> Array:
    """Points `start` to `start + size` of a sequence of `num_points`, as 32-bit fractions.

    `seeds` has the dimensions on its last axis, and any others give independent scrambles. The
    result has the points on a new last axis. `start` must be 0 or a multiple of a power of two that
    is at least `size`.
    """
    directions = _directions((num_points - 1).bit_length(), seeds.high.shape[-1])

    def unscrambled(index: Array, num_bits: int) -> Array:
        words = jnp.zeros((directions.shape[1], index.size), jnp.uint32)
        for k, row in enumerate(directions[:num_bits]):
            words ^= jnp.where((index[None] >> k) & 1 == 1, row[:, None], np.uint32(0))
        return words

    words = materialize(unscrambled(indices((size,)), (size - 1).bit_length()))
    words ^= unscrambled(jnp.asarray(start, jnp.int32)[None], len(directions))
    shift, factor = (seed[..., None] for seed in seeds)
    words = words.reshape((1,) * (shift.ndim - 2) + words.shape)
    words = ((words ^ words * _MULTIPLIERS[0]) + shift) * (factor | 1)
    for multiplier in _MULTIPLIERS[1:]:
        words ^= words * multiplier
    return _reverse_bits(words)


def as_tails(words: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Such fractions as tail probabilities and their sides, each at the middle of its cell."""
    is_upper = words >> 31 == 1
    distance = jnp.where(is_upper, ~words, words).astype(jnp.int32)
    return (distance.astype(dtype) + 0.5) * 2.0**-32, is_upper


@compiled("num_points", "num_dims", "dtype", effort="hot")
def _sobol(key: Array, num_points: int, num_dims: int, dtype: DTypeLike) -> Array:
    words = sobol_words(Stream.of(key).draw((num_dims,)), 0, num_points, num_points).T
    bits = min(jnp.finfo(dtype).nmant, 32)  # cut off, since rounding could move a point's cell
    return ((words >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits


@entry_point
def sobol(key: Array, num_points: int, num_dims: int, *, dtype: DTypeLike | None = None) -> Array:
    """Scrambled Sobol' points, strictly inside the unit cube.

    Each point is uniform, so averages over them are unbiased, and together they are spread far more
    evenly than independent points. That holds best if `num_points` is a power of two. For an error
    bar, average over several keys, as `expectation(..., method="sobol")` does.

    Args:
        key: a PRNG key, which chooses the scramble.
        num_points: how many points, from the start of the sequence.
        num_dims: their dimension, up to 21201.
        dtype: their float type.

    Returns:
        An array of shape `(num_points, num_dims)`.

    Examples:
        >>> points = jaxmc.sobol(key, 1024, 3)
        >>> print((points < 0.25).sum(0))
        [256 256 256]
    """
    num_points = as_count("num_points", num_points, minimum=0, maximum=MAX_POINTS)
    shape = require_drawable((num_points, as_count("num_dims", num_dims, maximum=MAX_DIMS)))
    if not num_points:
        return jnp.zeros(shape, float_dtype(dtype))
    return _sobol(as_key(key), shape[0], shape[1], float_dtype(dtype))
