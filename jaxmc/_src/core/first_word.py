"""Large batches in which the first 32 random bits settle nearly every draw.

A CPU then makes half as many counters, in a loop of their own: a table look-up in the same loop
would leave the generator scalar. The few draws that a word cannot settle go on to use more bits.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.fusion import computed_once, computed_together, materialize
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.trees import indices, scalar
from jaxmc._src.core.loop import MANY_DRAWS, Proposals, judge
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.core.retry import retry


def paired_bits(stream: Stream, index: Array, size: int) -> Bits:
    """Bits for some of `size` elements, of which two share each counter."""
    half = -(-size // 2)
    is_second = index >= half
    a, b, c, d = stream.words(jnp.where(is_second, index - half, index))
    return Bits(jnp.where(is_second, b, a), jnp.where(is_second, d, c))


def map_first_words(fn: Callable[[Array], Array], stream: Stream, size: int) -> Array:
    """`fn(paired_bits(stream, arange(size), size).high)`, for an elementwise `fn`."""

    @computed_together
    def words() -> tuple[Array, Array]:
        first, second = stream.draw((1, -(-size // 2)))
        return first.view(jnp.float32), second.view(jnp.float32)

    first, second = (word.view(jnp.uint32) for word in words())
    return materialize(fn(jnp.where(indices((2, 1)) == 0, first, second))).ravel()[:size]


def rough_tail(bits: Bits, dtype: DTypeLike) -> tuple[Array, Array]:
    """`bits.tail(dtype)`. In float32 the first word alone counts, which moves it by 2^-33."""
    return (bits._replace(low=jnp.uint32(2**31)) if dtype == np.float32 else bits).tail(dtype)


def map_rough_tails(
    fn: Callable[[Array, Array], Array], stream: Stream, size: int, dtype: DTypeLike
) -> Array:
    """`fn(*rough_tail(paired_bits(stream, arange(size), size), dtype))`."""
    if dtype == np.float32:
        return map_first_words(lambda word: fn(*rough_tail(Bits(word, word), dtype)), stream, size)

    @computed_together
    def signed_tails() -> tuple[Array, Array]:
        a, b, c, d = stream.words(indices((1, -(-size // 2))))
        return Bits(a, c).signed_tail(dtype), Bits(b, d).signed_tail(dtype)

    p = jnp.where(indices((2, 1)) == 0, *signed_tails())
    return materialize(fn(jnp.abs(p), p < 0)).ravel()[:size]


def look_up(
    stream: Stream,
    exactly: Callable[[Bits], Array],
    roughly: Callable[[Stream], Array],
    size: int,
    dtype: DTypeLike,
    words_per_lane: int = 64,
) -> Array:
    """`size` values of `exactly(bits)`.

    For a large batch on a CPU, `roughly(stream)` first gives those that it can from the same
    `paired_bits`, and NaN (-1) for the rest.
    """

    def directly() -> Array:
        return exactly(stream.draw((size,)))

    def attempt(stream: Stream, index: Array) -> Proposals:
        x = exactly(computed_once(paired_bits)(stream, index, size))
        return Proposals(x, judge(jnp.ones(index.shape, bool)))

    def in_two_passes() -> Array:
        return retry(
            stream,
            attempt,
            scalar(dtype),
            size,
            built=Outcome.ok(),
            shortcut=lambda stream, _: roughly(stream),
            words_per_lane=words_per_lane,
        )[0]

    return directly() if size < MANY_DRAWS else by_platform(in_two_passes, directly)
