"""Work cut into chunks that bound its memory and suit the platform's caches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import computed_once, keep_threads
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import describe, indices

T = TypeVar("T")

BLOCK_ELEMENTS = 2**22  # the most elements that one array of working memory should hold
# A few float32 arrays of 2^17 fit a CPU's second-level cache. A GPU needs millions to be busy.
_CPU_BLOCK, _GPU_BLOCK = 2**17, 2**22
_CPU_CHUNK = 2**18  # elements. With more, time grows faster than the rows of data do
_NARROW = 4  # a function whose arrays are this small needs no more memory than its points do


def block_size(num_draws: int, width: int = 1, smallest: int = 8, largest: int = _CPU_BLOCK) -> int:
    """A power of two that wastes few proposals, and whose arrays stay in a CPU's caches."""
    size = min(max(num_draws // 2, smallest), largest, max(BLOCK_ELEMENTS // width, 1))
    return 1 << (size.bit_length() - 1)


def with_block_size(form: Callable[[int], T], num_draws: int, width: int) -> T:
    """`form(size)`, for the `block_size` that suits the platform."""
    small, large = (block_size(num_draws, width, largest=n) for n in (_CPU_BLOCK, _GPU_BLOCK))
    return form(small) if small == large else by_platform(lambda: form(small), lambda: form(large))


def map_in_chunks(
    fn: Callable[[Any], T], xs: PyTree, width: int, vmap: Callable[..., Any] = jax.vmap
) -> T:
    """`vmap(fn)(xs)` in bounded memory, when one call of `fn` makes arrays of size `width`."""
    size = jax.tree.leaves(xs)[0].shape[0]
    if size == 1 or size * width <= BLOCK_ELEMENTS or width <= _NARROW:
        return vmap(fn)(xs)
    # Every chunk reads all the data, such as a design matrix, so it should be no smaller than they.
    point = describe(xs, without=1)
    data = max(map(jnp.size, jax.make_jaxpr(lambda x: fn(x))(point).consts), default=0)
    on_cpu = min(max(_CPU_CHUNK, data), BLOCK_ELEMENTS)
    return by_platform(
        lambda: _map_chunks(vmap(fn), xs, size, on_cpu // width),
        lambda: _map_chunks(vmap(fn), xs, size, BLOCK_ELEMENTS // width),
    )


def _map_chunks(fn: Callable[[Any], T], xs: PyTree, size: int, largest: int) -> T:
    num_chunks = -(-size // max(largest, 1))
    chunk = -(-size // num_chunks)

    def split(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1:], (num_chunks * chunk - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(num_chunks, chunk, *x.shape[1:])

    ys = lax.map(jax.checkpoint(fn), jax.tree.map(split, xs))
    return jax.tree.map(lambda y: y.reshape(num_chunks * chunk, *y.shape[2:])[:size], ys)


def in_blocks(fn: Callable[[Array], Array], size: int, dtype: DTypeLike) -> Array:
    """`fn(arange(size))` for an elementwise `fn`, with its temporaries kept in the cache."""
    num_blocks = -(-size // block_size(2 * size))
    block = -(-size // num_blocks)
    if num_blocks <= 2:
        return fn(indices((size,)))

    def fill(number: Array, out: Array) -> Array:
        start = keep_threads(jnp.minimum(number * block, size - block))  # may overlap
        values = computed_once(lambda: fn(start + indices((block,))))()
        return lax.dynamic_update_slice_in_dim(out, values, start, axis=0)

    return by_platform(
        lambda: control.repeat(num_blocks, fill, jnp.zeros(size, dtype)),
        lambda: fn(indices((size,))),
    )
