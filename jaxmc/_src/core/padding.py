"""Keeps a bad element of a batch of parameters from spoiling the others.

Each bad element gets harmless parameters, or borrows a good one's, so that no loop waits on it and
no NaN reaches a parameter that they share. Its results are then replaced by NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import failed_value, holds_floats, indices
from jaxmc._src.tracing.derivatives import zeros_differentiated_as


def along_batch(flags: Array, x: Array, rank: int) -> Array:
    """Flags of a batch, for an array that has any axes before the batch's and `rank` after."""
    return jnp.broadcast_to(flags.reshape(flags.shape + (1,) * rank), x.shape)


def replaced(x: Array, rank: int, is_valid: Array, stand_in: ArrayLike) -> Array:
    """An array in which the bad elements of the batch hold the stand-in."""
    x = _with_batch(x, rank, is_valid.shape)
    filling = jnp.broadcast_to(jnp.asarray(stand_in, x.dtype), x.shape)
    return jnp.where(along_batch(is_valid, x, rank), x, filling)


def borrowed(x: Array, rank: int, is_valid: Array) -> Array:
    """An array in which the bad elements of the batch hold the values of the last good one."""
    x = _with_batch(x, rank, is_valid.shape)
    leading = x.shape[: x.ndim - rank]
    if 0 in leading:
        return x
    lender = jnp.where(jnp.broadcast_to(is_valid, leading), indices(leading), 0).max()
    rows = lax.stop_gradient(x).reshape(math.prod(leading), *x.shape[len(leading) :])
    return replaced(x, rank, is_valid, lax.dynamic_index_in_dim(rows, lender, keepdims=False))


def _with_batch(x: Array, rank: int, shape: Shape) -> Array:
    count = x.ndim - rank
    return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape[:count], shape) + x.shape[count:])


def is_shared(x: Array, rank: int) -> bool:
    """Whether all the elements of a batch have this one value of a parameter."""
    return math.prod(x.shape[: x.ndim - rank]) == 1


def spoilt(x: Array, rank: int, is_valid: Array, parameters: list[tuple[Array, int]]) -> Array:
    """Results, with NaN (-1 for integers) for the bad elements.

    Such a result has a NaN derivative in its element's `parameters`, which come with their ranks.
    In reverse mode that is only so if the loss uses it, or padding could not be masked away.
    """
    flags = along_batch(is_valid, x, rank)
    x = jnp.where(flags, x, failed_value(x.dtype))
    traced = [
        jnp.broadcast_to(p.sum(range(p.ndim - own, p.ndim)), is_valid.shape)
        for p, own in parameters
        if isinstance(p, jax.core.Tracer) and holds_floats(p)
    ]
    if not (traced and holds_floats(x)):
        return x

    def surrogate(live: tuple[Array, Array], fixed: tuple[Array, Array], _: Array) -> Array:
        return jnp.where(fixed[1], 0, _alarm.bind(jnp.where(fixed[1], 0, live[0])))

    link = along_batch(sum(traced[1:], traced[0]).astype(x.dtype), x, rank)
    return x + zeros_differentiated_as(surrogate, (link, flags), like=x)


def _nan_if_used(slope: Array) -> Array:
    """A NaN is not passed on, since it is what a masked square of a bad draw sends back."""
    return jnp.where(jnp.abs(slope) > 0, jnp.nan, 0).astype(slope.dtype)


def _batch(inputs: tuple[Array], axes: Shape) -> tuple[Array, int]:
    return _alarm.bind(*inputs), axes[0]


def _transpose(cotangent: Any, _: object) -> list[Any]:
    return [cotangent if isinstance(cotangent, ad.Zero) else _alarm.bind(cotangent)]


# A product with NaN for which zero times NaN is zero. JAX transposes only what it knows is linear.
_alarm = Primitive("jaxmc_nan_if_used")
_alarm.def_impl(_nan_if_used)
_alarm.def_abstract_eval(lambda slope: slope)
mlir.register_lowering(_alarm, mlir.lower_fun(_nan_if_used, multiple_results=False))
batching.primitive_batchers[_alarm] = _batch
ad.primitive_jvps[_alarm] = lambda xs, slopes: (_alarm.bind(*xs), _alarm.bind(*slopes))
ad.primitive_transposes[_alarm] = _transpose
