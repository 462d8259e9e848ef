"""Exact sums of weights, in 64-bit fixed point made of two 32-bit words.

A float32 running sum stops growing after about 2^24 equal terms, and misplaces small terms long
before that. These sums are exact on any back end, with or without x64.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import computed_once, keep_threads
from jaxmc._src.backend.vectors import LONG, in_one_pass
from jaxmc._src.base.storage import storable
from jaxmc._src.base.trees import select, take

T = TypeVar("T")


class _Bisection(NamedTuple):
    stride: Array
    rank: Array


@storable
class Fixed(NamedTuple):
    """Numbers `whole + fraction / 2^32` in [0, 2^32)."""

    whole: Array
    fraction: Array

    @staticmethod
    def of(x: Array) -> "Fixed":
        """Rounds floats down to the grid."""
        whole = jnp.floor(x)
        return Fixed(whole.astype(jnp.uint32), ((x - whole) * 2.0**32).astype(jnp.uint32))

    def plus(self, other: "Fixed") -> "Fixed":
        """The sum."""
        fraction = self.fraction + other.fraction
        return Fixed(self.whole + other.whole + _as_word(fraction < self.fraction), fraction)

    def minus(self, other: "Fixed") -> "Fixed":
        """The difference, which must not be negative."""
        borrow = _as_word(self.fraction < other.fraction)
        return Fixed(self.whole - other.whole - borrow, self.fraction - other.fraction)

    def exceeds(self, other: "Fixed") -> Array:
        """Whether this is the larger."""
        is_tied = self.whole == other.whole
        return jnp.where(is_tied, self.fraction > other.fraction, self.whole > other.whole)

    def cumsum(self) -> "Fixed":
        """Running sums."""

        def in_parallel(terms: Fixed) -> Fixed:
            # The fractions' sum wraps around exactly when it has to carry.
            fraction = jnp.cumsum(terms.fraction, dtype=jnp.uint32)
            whole = terms.whole + _as_word(fraction < terms.fraction)
            return Fixed(jnp.cumsum(whole, dtype=jnp.uint32), fraction)

        return _running(Fixed.plus, in_parallel, self)

    def to_float(self, dtype: DTypeLike) -> Array:
        """The nearest floats."""
        return self.whole.astype(dtype) + self.fraction.astype(dtype) * 2.0**-32

    def rank(self, x: "Fixed", low: Array | int = 0, high: Array | None = None) -> Array:
        """How many of these sorted numbers are at most each `x`, known to be `low` to `high`."""
        size = self.whole.size
        span = jnp.max((size if high is None else high) - low, initial=1).astype(jnp.int32)

        def halve(state: _Bisection) -> _Bisection:
            stride, count = state
            trial = jnp.minimum(count + stride, size)
            count = jnp.where(take(self, trial - 1).exceeds(x), count, trial)
            return _Bisection((keep_threads(stride) if count.size >= LONG else stride) >> 1, count)

        start = _Bisection(1 << (31 - lax.clz(span)), jnp.zeros(x.whole.shape, jnp.int32) + low)
        return control.while_loop(lambda state: state.stride > 0, halve, start).rank

    def bracket(self, x: "Fixed") -> tuple[Array, Array]:
        """Bounds on `rank(x)` for a sorted vector `x`, from the ranks of one in 64."""
        size = x.whole.size
        if size < LONG:
            return jnp.zeros(size, jnp.int32), jnp.full(size, self.whole.size, jnp.int32)
        marks = jnp.minimum(64 * jnp.arange(size // 64 + 2, dtype=jnp.int32), size - 1)
        ranks = self.rank(take(x, marks))
        group = jnp.arange(size, dtype=jnp.int32) >> 6
        return take(ranks, group), take(ranks, group + 1)


def _as_word(flag: Array) -> Array:
    return flag.astype(jnp.uint32)


def _running(add: Callable[[T, T], T], in_parallel: Callable[[T], T], terms: T) -> T:
    def in_sequence(terms: T) -> T:
        zero = jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), terms)
        return control.scan(lambda total, term: (add(total, term),) * 2, zero, terms)[1]

    return in_one_pass(in_sequence, in_parallel, terms)


def running_sum(x: Array) -> Array:
    """The cumulative sum of an integer vector."""
    return _running(jnp.add, lambda terms: jnp.cumsum(terms, dtype=terms.dtype), x)


@computed_once
def apportion(weights: Array, total: int) -> Fixed:
    """Weights of at most 1, scaled so that their exact sum is `total` to within about 2^-32 each.

    A zero weight stays exactly zero.
    """
    shares = weights / weights.sum()
    rough = Fixed.of(shares * float(total))
    # The error in that sum is small, so words that wrap around can measure it.
    coarse = ((rough.whole << 16) | (rough.fraction >> 16)).sum(dtype=jnp.uint32)
    coarse -= np.uint32((total << 16) % 2**32)
    fine = (rough.fraction & 0xFFFF).astype(weights.dtype).sum()
    excess = coarse.astype(jnp.int32).astype(weights.dtype) * 2.0**-16 + fine * 2.0**-32
    change = Fixed.of(shares * jnp.abs(excess))
    return select(excess > 0, rough.minus(change), rough.plus(change))
