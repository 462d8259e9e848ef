"""The mean and variance of a law on the line, from weighted points or from its quantiles."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.base.trees import expand, holds_floats
from jaxmc._src.core.members import known_support
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.tracing.derivatives import refuse_gradient

_UNSETTLED = 1e-3  # a share of a moment; if the furthest points hold more, it may not exist
_TAIL_NODES = slice(0, 11, 5)  # at probabilities of about 1e-25, 1e-22 and 1e-19
_LIGHT = 0.2  # the index of a tail that leaves 1e-15 of the variance beyond them
_LEAST_ROOM = 2e-3  # between a tail's power and the one at which a moment diverges
_NUM_INTEGERS = 4096  # a wider law on the integers is smooth enough to be summed in strides


def weighted_moments(
    x: Array, weights: Array, support: Sequence[ArrayLike] | None, is_indexed: bool = False
) -> tuple[Array, Array]:
    """From points along a leading axis. A moment that an endless tail keeps adding to is NaN.

    A point without weight may be anywhere, unless it `is_indexed`: then it has a gradient too.
    """
    center = lax.stop_gradient(jnp.where(weights > 0, weights * x, 0).sum(0))
    offsets = jnp.where((weights > 0) | is_indexed, x - center[None], 0)
    shift = (weights * offsets).sum(0)
    low, high = (jnp.broadcast_to(end, center.shape) for end in support or (-jnp.inf, jnp.inf))
    # The far points lie in the outer three quarters of an endless side, and hold next to no mass.
    is_far = (offsets > offsets.max(0, keepdims=True) / 4) & jnp.isinf(high)[None]
    is_far |= (offsets < offsets.min(0, keepdims=True) / 4) & jnp.isinf(low)[None]
    is_far &= jnp.where(is_far, weights, 0).sum(0, keepdims=True) < 1e-4

    def settled(terms: Array) -> Array:
        is_settled = jnp.where(is_far, terms, 0).sum(0) <= _UNSETTLED * terms.sum(0)
        return jnp.where(is_settled & jnp.isfinite(terms.sum(0)), 1, jnp.nan).astype(terms.dtype)

    squares = weights * (offsets - shift[None]) * (offsets - shift[None])
    return (center + shift) * settled(weights * jnp.abs(offsets)), squares.sum(0) * settled(squares)


def _with_power_tails(
    x: Array, weights: Array, p: np.ndarray, support: Sequence[ArrayLike] | None
) -> tuple[Array, Array]:
    """`weighted_moments` of both tails' quantiles at rising p, and what lies beyond the furthest.

    Where |x| grows as p^-index, the part of the m-th moment beyond p is p x^m / (1 - m index).
    """
    sides = x.reshape(2, p.size, *x.shape[1:])
    ends = jnp.stack([jnp.broadcast_to(end, x.shape[1:]) for end in support or (-jnp.inf, jnp.inf)])
    outer = sides[:, _TAIL_NODES] - sides[:, -1:]
    is_usable = (jnp.isfinite(outer) & (outer != 0)).all(1) & jnp.isinf(ends)
    logs = jnp.log(jnp.abs(jnp.where(is_usable[:, None], outer, 1)))
    spans = np.diff(np.log(p[_TAIL_NODES]))
    index, inner_index = ((logs[:, k] - logs[:, k + 1]) / spans[k] for k in (0, 1))
    is_power = is_usable & (index > _LIGHT) & (jnp.abs(index - inner_index) < 1e-3 * index)

    # The furthest node's weight is halved, as the trapezoid rule's end.
    halved = jnp.where(is_power, 0.5, 1).astype(x.dtype)
    weights = weights.reshape(sides.shape).at[:, 0].multiply(halved).reshape(x.shape)
    mean, variance = weighted_moments(x, weights, tuple(jnp.where(is_power, 0, ends)))
    furthest = jnp.where(is_power, sides[:, 0] - jnp.nan_to_num(lax.stop_gradient(mean))[None], 0)

    def beyond(m: int) -> Array:
        room = jnp.where(is_power, 1 - m * index, 1)
        exists = room > _LEAST_ROOM
        part = jnp.where(exists, furthest, 0) ** (m - 1) * (p[0] * furthest)
        rest = part / jnp.where(exists, room, 1)
        return jnp.where(exists, rest, jnp.nan).sum(0)

    return mean + beyond(1), variance + beyond(2)


def moments_from_quantiles(sampler: Sampler) -> tuple[Array, Array]:
    """By the tanh-sinh rule on each half of (0, 1), or on the integers by the CDF's steps."""
    dtype, shape = sampler.float_type, sampler.event.shape

    def quantiles(p: np.ndarray) -> Array:
        full = (2 * p.size, *shape)
        both = jnp.asarray(np.tile(p, 2), dtype)
        is_upper = jnp.arange(2 * p.size) >= p.size
        return sampler.quantile(
            *(jnp.broadcast_to(a.reshape(-1, *[1] * len(shape)), full) for a in (both, is_upper))
        )

    if not holds_floats(sampler.event):
        first, last = quantiles(np.array([jnp.finfo(dtype).eps ** 2]))
        stride = (last - first) // _NUM_INTEGERS + 1
        steps = expand(jnp.arange(_NUM_INTEGERS + 1, dtype=first.dtype), first[None]) * stride[None]
        ends = jnp.minimum(steps, (last - first + 1)[None]) + (first - 1)[None]
        below, above = sampler.tail(ends, False), sampler.tail(ends, True)
        weights = jnp.where(below[1:] < 0.5, jnp.diff(below, axis=0), -jnp.diff(above, axis=0))
        widths = jnp.diff(ends, axis=0).astype(dtype)
        x = (ends[1:] - first[None]).astype(dtype) - (widths - 1) / 2
        mean, variance = weighted_moments(x, weights, (0, 0))
        return first.astype(dtype) + mean, variance

    step = 1 / 32
    t = np.arange(-3.6, 3.0, step)  # out to a probability of 1e-25
    p = 0.5 / (1 + np.exp(-np.pi * np.sinh(t)))
    shares = np.tile(step * np.pi * np.cosh(t) * p * (1 - 2 * p), 2).astype(dtype)
    x = quantiles(p)
    weights = jnp.broadcast_to(expand(jnp.asarray(shares / shares.sum()), x), x.shape)
    moments = _with_power_tails(x, weights, p.astype(dtype), known_support(sampler))
    message = "These moments come from quantiles that may jump. Differentiate jaxmc.expectation."
    return moments if sampler.gradients.pathwise else refuse_gradient(moments, sampler, message)
