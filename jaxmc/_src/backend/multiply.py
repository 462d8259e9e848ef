"""The high word of a product of 32-bit words.

Before JAX 0.12.1, `lax.mulhi` cannot be compiled for more than one device. A primitive of our own
lowers to a 64-bit product, which is as fast and does not need x64 to be on.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

from jaxmc._src.backend.devices import vary, varying_axes

_high_word_p = Primitive("high_word")


def high_word(a: ArrayLike, b: ArrayLike) -> Array:
    """`a * b >> 32` for uint32 arrays."""
    return _high_word_p.bind(*(vary(x, varying_axes((a, b))) for x in jnp.broadcast_arrays(a, b)))


def _widened(a: Array, b: Array) -> Array:
    with jax.enable_x64():
        return (a.astype(jnp.uint64) * b.astype(jnp.uint64) >> 32).astype(jnp.uint32)


def _batched(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    leading = [
        x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)
    ]
    return high_word(*leading), 0


_high_word_p.def_impl(_widened)
_high_word_p.def_abstract_eval(lambda a, b: a)
batching.primitive_batchers[_high_word_p] = _batched
mlir.register_lowering(_high_word_p, mlir.lower_fun(_widened, multiple_results=False))
