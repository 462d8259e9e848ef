"""Poisson and binomial variates, each with parameters of its own.

From a mean of 10 the method is transformed rejection (Hörmann 1993, BTRS), whose hat also covers
the Poisson law, the binomial's limit. Below that it is inversion, with each tail summed from its
own end.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.chunks import in_blocks
from jaxmc._src.backend.fusion import is_worth_storing, keep
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import scalar
from jaxmc._src.core.info import Info
from jaxmc._src.core.loop import Proposals, judge
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.core.retry import FEWEST_REPAIRED, per_element, retry
from jaxmc._src.distributions.saddle_point import (
    Mean,
    binomial_log_pmf,
    largest_count,
    poisson_log_pmf,
    whole_type,
)
from jaxmc._src.tracing.evaluation import quickly, quickly_in_parts

SMALL_MEAN = 10  # the least for which the paper's hat holds
_NUM_CELLS = 256  # on each side of the mode; see `_offset`


class Hat(NamedTuple):
    """The law of mean + 1/2 + (2 a / s + b) u, for u uniform on (-1/2, 1/2) and s = 1/2 - |u|.

    `height / (a / s^2 + b)` is at least the probability of the integer below that point.
    """

    a: Array
    b: Array
    height: Array

    @staticmethod
    def of(variance: Array, p: Array | float) -> "Hat":
        """The paper's constants. The mode's probability is replaced by a bound on it."""
        b = 1.15 + 2.53 * jnp.sqrt(variance)
        height = (2.83 + 5.1 / b) * (1 + 0.1 / variance) / math.sqrt(2 * math.pi)
        return Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, height)


def _offset(hat: Hat, bits: Bits, fraction: Array) -> tuple[Array, Array]:
    """A candidate less the mean's whole part, and its s.

    One float32 would give the integers uneven shares of a wide law. So the leading bits pick a cell
    of s, and the way from its edge is found apart, to a small part of an integer.
    """
    dtype = fraction.dtype
    cell = ((bits.high >> 23) & (_NUM_CELLS - 1)).astype(jnp.int32).astype(dtype)
    within = Bits((bits.high << 9) | (bits.low >> 23), bits.low << 9).uniform(dtype)
    s, edge = (cell + within) / (2 * _NUM_CELLS), (cell + 1) / (2 * _NUM_CELLS)
    side = jnp.where(bits.high >> 31 == 1, -1, 1).astype(dtype)
    coarse = side * (2 * hat.a / edge + hat.b) * (0.5 - edge)
    fine = side * (hat.a / (s * edge) + hat.b) * (1 - within) / (2 * _NUM_CELLS)
    whole = jnp.floor(coarse)
    return whole + jnp.floor((coarse - whole) + fine + (fraction + 0.5)), s


def _by_inversion(bits: Bits, first: Array, rate: Array, odds: Array | None) -> Array:
    """A count with P(0) = `first` and P(k + 1) / P(k) = (rate - odds k) / (k + 1)."""
    p, is_upper = bits.tail(first.dtype)
    terms = [first]
    for k in range(52 if first.dtype == np.float64 else 40):  # beyond lies 2e-21, or 2e-13
        factor = rate if odds is None else jnp.maximum(rate - odds * k, 0)
        terms.append(terms[-1] * (factor * (1 / (k + 1))))

    def count_sums(terms: list[Array], is_counted: Callable[[Array, Array], Array]) -> Array:
        total, count = jnp.zeros_like(p), jnp.zeros_like(p)
        for term in terms:
            total += term
            count += jnp.where(is_counted(total, p), 1, 0).astype(p.dtype)
        return count

    from_below = count_sums(terms[: SMALL_MEAN + 1], jnp.less)  # the median is no higher
    return jnp.where(is_upper, count_sums(terms[:0:-1], jnp.greater), from_below)


def _by_rejection(position: Bits, coin: Bits, p: Array, n: Array | None) -> Array:
    """One try, which is -1 if it is rejected. Without `n`, `p` is a Poisson's rate."""
    mean = Mean.of(p) if n is None else Mean.of_product(n, p)
    hat = Hat.of(p, 0) if n is None else Hat.of(mean.value * (1 - p), p)
    offset, s = _offset(hat, position, mean.fraction)
    k = mean.whole + jnp.clip(offset, -(2.0**30), 2.0**30).astype(mean.whole.dtype)
    is_inside = (k >= 0) if n is None else (k >= 0) & (k <= n)
    pmf = jnp.exp(poisson_log_pmf(k, mean) if n is None else binomial_log_pmf(k, n, mean))
    is_under = coin.uniform(p.dtype) * hat.height * s * s <= pmf * (hat.a + hat.b * s * s)
    return jnp.where(is_inside & is_under, k, -1)


def _by_either(position: Bits, coin: Bits, p: Array, n: Array | None) -> Array:
    """One try by the method that suits each mean."""
    mean = p if n is None else n.astype(p.dtype) * p
    capped = jnp.minimum(mean, SMALL_MEAN)
    large = _by_rejection(position, coin, p, n)
    if n is None:
        small = _by_inversion(position, jnp.exp(-capped), capped, None).astype(large.dtype)
    else:
        first, inverse = jnp.exp(n.astype(p.dtype) * jnp.log1p(-p)), 1 / (1 - p)
        small = _by_inversion(position, first, capped * inverse, p * inverse)
        small = jnp.minimum(small.astype(large.dtype), n)
    if is_worth_storing(small):  # either method is too long to share a loop with the other
        small = keep(small)
    return jnp.where(mean < SMALL_MEAN, small, large)


def highest_rate(dtype: np.dtype) -> float:
    """Ten standard deviations below the largest count."""
    return largest_count(dtype) - 10 * largest_count(dtype) ** 0.5


def _draw_counts(stream: Stream, p: Array, n: Array | None, shape: Shape) -> tuple[Array, Info]:
    """Binomial counts for p <= 1/2, or without `n` Poisson counts of rate `p`.

    The parameters broadcast to `shape`. An invalid `p`, which the caller reports, is replaced by
    zero, so that no loop waits on it.
    """
    parameters = per_element(jax.lax.stop_gradient((p, n)), shape)
    size, event = math.prod(shape), scalar(whole_type(p.dtype))
    is_many = size >= FEWEST_REPAIRED

    def tries(method: Callable[..., Array], stream: Stream, index: Array) -> Array:
        p, n = parameters(index)
        p = jnp.where((p >= 0) & (p < highest_rate(p.dtype)), p, 0)
        if not is_many:
            return quickly(method, *stream.bits(index, 2), p, n)
        return quickly_in_parts(method, *stream._stored_bits(index), *keep((p, n)))

    def first_pass(stream: Stream, _: Array) -> Array:
        return in_blocks(
            functools.partial(tries, _by_either, stream.branch("first")), size, event.dtype
        )

    def attempt(stream: Stream, index: Array) -> Proposals:
        # Inversion rejects nothing, so after a first pass only large means are left.
        k = keep(tries(_by_rejection if is_many else _by_either, stream, index))
        return Proposals(k, judge(k >= 0))

    shortcut = first_pass if is_many else None
    k, info = retry(
        stream, attempt, event, size, built=Outcome.ok(), shortcut=shortcut, words_per_lane=16
    )
    return k.reshape(shape), info


def draw_poisson(stream: Stream, rate: Array, shape: Shape) -> tuple[Array, Info]:
    """Poisson counts, with `rate` broadcast to `shape`."""
    return _draw_counts(stream, rate, None, shape)


def draw_split(
    stream: Stream, n: Array, weight: Array, rest: Array, shape: Shape
) -> tuple[Array, Info]:
    """How many of `n` trials fall to `weight` rather than to `rest`. The rarer side is drawn."""
    p = jnp.minimum(weight, rest) / (weight + rest)
    n = jnp.maximum(n, 0)
    k, info = _draw_counts(stream, jnp.minimum(p, 0.5), n, shape)
    return jnp.where(weight > rest, n - k, k), info
