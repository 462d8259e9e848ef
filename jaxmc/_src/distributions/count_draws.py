"""Poisson and binomial variates, each with parameters of its own.

From a mean of 10 the method is transformed rejection (Hörmann 1993, BTRS), whose hat also covers
the Poisson law, the binomial's limit. Below that it is inversion, with each tail summed from its
own end. Many draws of one law come from a table.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.platform import CPU, GPU, choose, known_platform
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import indices
from jaxmc._src.core.bounded import is_repaired, retry_bounded
from jaxmc._src.core.elementwise import Elements, draw_elementwise
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.random import Bits, Stream, stored_bits
from jaxmc._src.distributions.count_table import LARGEST_VARIANCE, from_table
from jaxmc._src.distributions.saddle_point import (
    Mean,
    largest_count,
    pmf,
    whole_type,
)
from jaxmc._src.tracing.evaluation import quickly_in_parts

SMALL_MEAN = 10  # the least for which the paper's hat holds
_LEAST_ACCEPTANCE = 0.68  # one over the hat's height, at the least variance, which is 5
_FEWEST_STORED = 32  # elements, from which XLA's copies of the generator cost more than a loop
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
    terms, slope = [first], rate if odds is None else rate + odds
    for k in range(52 if first.dtype == np.float64 else 40):  # beyond lies 2e-21, or 2e-13
        # Past n the terms are only the rounding of P(n), and the caller caps the count.
        share = slope * (1 / (k + 1))
        terms.append(terms[-1] * (share if odds is None else share - odds))

    def count_sums(terms: list[Array], is_counted: Callable[[Array, Array], Array]) -> Array:
        total, count = jnp.zeros_like(p), jnp.zeros(p.shape, whole_type(p.dtype))
        for term in terms:
            total += term
            count += is_counted(total, p).astype(count.dtype)
        return count

    from_below = count_sums(terms[: SMALL_MEAN + 1], jnp.less)  # the median is no higher
    return jnp.where(is_upper, count_sums(terms[:0:-1], jnp.greater), from_below)


def _by_rejection(position: Bits, coin: Bits, p: Array, n: Array | None) -> Array:
    """One try, which is -1 if it is rejected. Without `n`, `p` is a Poisson's rate."""
    mean = Mean.of(p) if n is None else Mean.of_product(n, p)
    hat = Hat.of(p, 0) if n is None else Hat.of(mean.value * (1 - p), p)
    offset, s = _offset(hat, position, mean.fraction)
    k = mean.whole + jnp.clip(offset, -(2.0**30), 2.0**30).astype(mean.whole.dtype)
    level = coin.uniform(p.dtype) * hat.height * s * s / (hat.a + hat.b * s * s)
    # A loop that read all their inputs too would be split among threads, even for 256 elements.
    k, level = materialize((k, level)) if _is_stored(k) else (k, level)
    is_inside = (k >= 0) if n is None else (k >= 0) & (k <= n)
    return jnp.where(is_inside & (level < pmf(k, n, mean)), k, -1)


def _is_stored(block: Array) -> bool:
    """Whether the steps of a try get loops of their own."""
    return block.size >= _FEWEST_STORED and known_platform() != GPU


def _of_small_mean(position: Bits, p: Array, n: Array | None) -> Array:
    """A draw by inversion, which is never rejected. It means nothing for a larger mean."""
    mean = jnp.minimum(_mean(p, n), SMALL_MEAN)
    if n is None:
        return _by_inversion(position, jnp.exp(-mean), mean, None)
    first, inverse = jnp.exp(n.astype(p.dtype) * quickly_in_parts(jnp.log1p, -p)), 1 / (1 - p)
    return jnp.minimum(_by_inversion(position, first, mean * inverse, p * inverse), n)


def _mean(p: Array, n: Array | None) -> Array:
    return p if n is None else n.astype(p.dtype) * p


def highest_rate(dtype: np.dtype) -> float:
    """Ten standard deviations below the largest count."""
    return largest_count(dtype) - 10 * largest_count(dtype) ** 0.5


def _harmless(p: Array, n: Array | None = None) -> tuple[Array, Array | None]:
    """An invalid `p`, which the caller reports, becomes zero, so that no loop waits on it."""
    return jnp.where((p >= 0) & (p < highest_rate(p.dtype)), p, 0), n


class _Try(NamedTuple):
    """What one try of some elements starts from. Without `n`, `p` is a Poisson's rate."""

    position: Bits
    coin: Bits
    p: Array
    n: Array | None

    @staticmethod
    def of(elements: Elements, index: Array, trial: Array | int) -> "_Try":
        stream, own, parameters = elements.at(index, trial)
        p, n = _harmless(*parameters)
        if not _is_stored(index):
            position, coin = stream.bits(own, 2)
            return _Try(position, coin, p, n)
        if len(elements.shape) > 1 and index.size < elements.size:
            # A look-up would leave the loops that read it scalar.
            stream, own = materialize((stream, own))
        return _Try(stored_bits(stream, own), stream.bits(own, 2)[1], *materialize((p, n)))

    @property
    def is_small(self) -> Array:
        return _mean(self.p, self.n) < SMALL_MEAN

    def by_inversion(self, may_skip: bool) -> Array:
        """The counts of small means. If there are none, a CPU may skip the work."""
        shape, dtype = self.position.high.shape, whole_type(self.p.dtype)
        run = functools.partial(_of_small_mean, self.position, self.p, self.n)
        if not may_skip:
            return materialize(run())  # either method is too long to share a loop with the other
        return choose(self.is_small.any(), run, lambda: jnp.zeros(shape, dtype))


def _counts(elements: Elements) -> tuple[Array, Info]:
    """Binomial counts for p <= 1/2, or Poisson counts."""
    size, is_one_law = elements.size, all(x.size == 1 for x in elements.operands)
    if not (is_one_law and size >= MANY_DRAWS and known_platform() == CPU):
        return _one_by_one(elements)
    stream, _, parameters = elements.at(indices((size,)), 0)
    p, n = _harmless(*parameters)
    mean = Mean.of(p) if n is None else Mean.of_product(n, p)
    return control.cond(
        (p if n is None else mean.value * (1 - p)) < LARGEST_VARIANCE,
        lambda: (from_table(stream.branch("table"), mean, n, size), report((size,))),
        lambda: _retried(elements),
    )


def _rejection_at(elements: Elements, index: Array, trial: Array) -> Array:
    """A try by rejection. A small mean gets a number that no count can be."""
    one = _Try.of(elements, index, trial)
    k = quickly_in_parts(_by_rejection, *one)
    return jnp.where(one.is_small, jnp.iinfo(k.dtype).max, k)


def _retried(
    elements: Elements, first_pass: Callable[[Array], Array] | None = None
) -> tuple[Array, Info]:
    attempt, dtype = (
        functools.partial(_rejection_at, elements),
        whole_type(elements.operands[2].dtype),
    )
    return retry_bounded(
        attempt, elements.size, dtype, _LEAST_ACCEPTANCE, first_pass, words_per_lane=16
    )


def _one_by_one(elements: Elements) -> tuple[Array, Info]:
    """Each count by the method that suits its mean."""

    def first_pass(index: Array) -> Array:
        one = _Try.of(elements, index, 0)
        # The branch costs a tenth. It pays for the runs of a simulator, whose means are alike.
        small = one.by_inversion(may_skip=len(elements.shape) > 1)
        return jnp.where(one.is_small, small, quickly_in_parts(_by_rejection, *one))

    if is_repaired(elements.size):
        return _retried(elements, first_pass)
    k, info = _retried(elements)
    is_small = k == jnp.iinfo(k.dtype).max

    def with_small_means() -> Array:
        stream, own, parameters = elements.at(indices((elements.size,)), 0)
        position, _ = stream.bits(own, 2)
        return jnp.where(is_small, _of_small_mean(position, *_harmless(*parameters)), k)

    return choose(is_small.any(), with_small_means, lambda: k), info


def draw_poisson(stream: Stream, rate: Array, shape: Shape) -> tuple[Array, Info]:
    """Poisson counts, with `rate` broadcast to `shape`."""
    return draw_elementwise(_counts, stream, [rate], shape, whole_type(rate.dtype))


def draw_split(
    stream: Stream, n: Array, weight: Array, rest: Array, shape: Shape
) -> tuple[Array, Info]:
    """How many of `n` trials fall to `weight` rather than to `rest`. The rarer side is drawn."""
    p = jnp.minimum(weight, rest) / (weight + rest)
    n = jnp.maximum(n, 0)
    k, info = draw_elementwise(_counts, stream, [jnp.minimum(p, 0.5), n], shape, n.dtype)
    return jnp.where(weight > rest, n - k, k), info
