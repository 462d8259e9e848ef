"""Forms of ordinary array operations that XLA's CPU back end turns into faster code.

Each gives the same result as the plain form that it names, and can go when that is as fast.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.trees import indices, take

T = TypeVar("T")
U = TypeVar("U")

LONG = 2**15  # elements from which the order of a pass over memory decides its speed
_SHORT = 32  # elements that do not fill two AVX-512 registers


def in_one_pass(in_sequence: Callable[[T], U], in_parallel: Callable[[T], U], vectors: T) -> U:
    """`in_parallel(vectors)`. On a CPU, one pass over long vectors is several times faster."""
    if jax.tree.leaves(vectors)[0].size < LONG:
        return in_parallel(vectors)
    return by_platform(lambda: in_sequence(vectors), lambda: in_parallel(vectors))


def roughly_largest(values: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k` of the values rounded to float32. For other types XLA sorts the whole vector."""
    rounded = values.astype(jnp.float32)
    index = lax.top_k(rounded, count)[1]  # XLA would also sort if the indices went unused
    return take(rounded, index), index


def product(rows: Array) -> Array:
    """`rows.prod(0, keepdims=True)`. Written out, a few rows fuse with the code around them."""
    if len(rows) >= _SHORT:
        return rows.prod(0, keepdims=True)
    return functools.reduce(jnp.multiply, rows)[None]


def squared_lengths(columns: Array) -> Array:
    """`(columns**2).sum(0)`, written out like `product`."""
    if len(columns) >= _SHORT:
        return (columns**2).sum(0)
    return functools.reduce(jnp.add, [row * row for row in columns])


def column_sums(columns: Array) -> Array:
    """`columns.sum(0)`, written out like `product`."""
    return columns.sum(0) if len(columns) >= _SHORT else functools.reduce(jnp.add, columns)


def vector_sum(x: Array) -> Array:
    """`x.sum()`. Under `vmap`, a product with ones adds short rows in half the time.

    It adds in 8 running sums, so up to 256 terms round as they do in XLA's own windows of 32.
    """
    if _SHORT <= x.size <= 8 * _SHORT:
        return matmul(x, np.ones(x.shape, x.dtype))
    return x.sum()


def short_vector(element: Callable[[T, Array], Array], inputs: T, size: int) -> Array:
    """`element(inputs, arange(size))`, which under `vmap` is computed along the batch.

    XLA vectorises only the last axis, which for a short vector would leave the work scalar.
    """

    def plain(inputs: T) -> Array:
        return element(inputs, indices((size,)))

    if size >= _SHORT:
        return plain(inputs)
    vector = jax.custom_batching.custom_vmap(plain)

    @vector.def_vmap
    @entry_point
    def along_the_batch(_: int, is_batched: list[Any], inputs: T) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched[0])
        rows = jax.vmap(jax.vmap(element, (axes, None)), (None, 0))
        return computed_once(lambda: rows(inputs, indices((size,))))().T, True

    return vector(inputs)


def wrapping_sum(words: Array) -> Array:
    """The sum of a long last axis of integers.

    XLA stores the terms of a long sum before it adds them. Slices are added as they are made.
    """
    count = 8  # which stores an eighth of the terms. Each further slice lengthens the program
    length = words.shape[-1] // count
    slices = [words[..., k * length : (k + 1) * length] for k in range(count)]
    parts = sum(slices[1:], slices[0]), words[..., count * length :]
    return jnp.add(*(part.sum(-1, dtype=words.dtype) for part in parts))
