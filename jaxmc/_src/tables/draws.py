"""Tables that draw an index: two in constant time, and one that is quick to build."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.multiply import high_word
from jaxmc._src.base.storage import storable
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.first_word import look_up, map_first_words
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.numerics.fixed_point import Fixed, apportion
from jaxmc._src.tables.alias_pairs import pair_up

_FAN = 8  # weights under each leaf of a tree of sums
_MOST_FOR_A_WORD = 2**18  # slots, for which 32 bits leave 1 draw in 8000 unsettled
_GUIDE_TOTAL_BITS = 30  # cumulative sums run from 0 to 2^30, so probabilities resolve to 2^-62


@storable
class AliasTable(NamedTuple):
    """Walker's (1977) table: pick a slot, keep it with probability `keep`, or take its alias."""

    keep: Array
    alias: Array

    @staticmethod
    def build(weights: Array) -> "AliasTable":
        """Builds the table from exact sums."""
        size, dtype = weights.size, weights.dtype
        mass = apportion(weights, size)
        donor, overdraft = pair_up(mass)
        # Floats keep the relative precision of weights far below the fixed point's grid.
        light = jnp.where(mass.fraction < 2**28, weights / weights.mean(), mass.to_float(dtype))
        keep = jnp.where(mass.whole == 0, light, 1 - overdraft.astype(dtype) * 2.0**-32)
        # Only rounding leaves a slot without a donor.
        slots = indices((size,))
        spare = jnp.where(keep > 0.5, slots, jnp.where(weights == weights.max(), slots, 0).max())
        return AliasTable(keep, jnp.where(donor < size, donor, spare))

    def pick(self, slot_bits: Bits, coin: Bits) -> Array:
        """The index that two variates' bits select."""
        slot = slot_bits.below(self.keep.size)
        keep, alias = take(self, slot)
        return jnp.where(coin.uniform(keep.dtype) < keep, slot, alias)

    def draw(self, stream: Stream, size: int) -> Array:
        """`size` independent indices."""
        if self.keep.size > _MOST_FOR_A_WORD:
            return self.pick(*stream.bits(indices((size,)), 2))
        # The whole part of a uniform times the number of slots is the slot, and the rest the coin.
        n, dtype = np.uint32(self.keep.size), self.keep.dtype

        def exactly(bits: Bits) -> Array:
            return self.pick(bits, Bits(bits.high * n + high_word(bits.low, n), bits.low * n))

        def roughly(word: Array) -> Array:
            slot, least = high_word(word, n).astype(jnp.int32), word * n
            keep, alias = take(self, slot)
            # The next word adds less than n to the coin. The margin covers its rounding too.
            gap = (least >> 1).astype(jnp.int32).astype(dtype) * 2.0**-31 - keep
            is_settled = (jnp.abs(gap) > int(n) * 2.0**-32 + 2.0**-22) & (least < ~n)
            return jnp.where(is_settled, jnp.where(gap < 0, slot, alias), -1)

        first_pass = functools.partial(map_first_words, roughly, size=size)
        return look_up(stream, exactly, first_pass, size, jnp.int32)


@storable
class GuideTable(NamedTuple):
    """Cumulative sums, and where each of many equal steps falls among them (Chen and Asau 1974)."""

    sums: Fixed
    guide: Array
    last: Array  # the last index with any weight

    @staticmethod
    def build(weights: Array) -> "GuideTable":
        """Builds the table, with at least two guides for each weight."""
        sums = apportion(weights, 2**_GUIDE_TOTAL_BITS).cumsum()
        bits = min(max((2 * weights.size - 1).bit_length(), 8), _GUIDE_TOTAL_BITS)
        steps = jnp.arange(2**bits, dtype=jnp.uint32) << (_GUIDE_TOTAL_BITS - bits)
        last = jnp.where(weights > 0, indices(weights.shape), 0).max()
        starts = Fixed(steps, 0 * steps)
        return GuideTable(sums, jnp.minimum(sums.rank(starts, *sums.bracket(starts)), last), last)

    def cumulative(self, dtype: np.dtype) -> Array:
        """The CDF at every index."""
        sums = self.sums.to_float(dtype)
        return jnp.where(sums == sums[-1], 1, jnp.minimum(sums / sums[-1], 1))

    def draw(self, stream: Stream, size: int) -> Array:
        """`size` independent indices."""
        spare_bits = 32 - _GUIDE_TOTAL_BITS

        def search(bits: Bits) -> Array:
            return jnp.minimum(self.sums.rank(Fixed(bits.high >> spare_bits, bits.low)), self.last)

        def roughly(word: Array) -> Array:
            whole, shift = word >> spare_bits, 33 - self.guide.size.bit_length()
            first = take(self.guide, (word >> shift).astype(jnp.int32))
            second = jnp.minimum(first + 1, self.last)
            end, next_end = (take(self.sums.whole, i) for i in (first, second))
            is_second = (end < whole) & (whole < next_end)
            return jnp.where(whole < end, first, jnp.where(is_second, second, -1))

        first_pass = functools.partial(map_first_words, roughly, size=size)
        return look_up(stream, search, first_pass, size, jnp.int32, words_per_lane=4)


@storable
class SumTree(NamedTuple):
    """For each row of weights, the sums of its two halves, of theirs, and so on up to a pair.

    It costs one pass to build, so it suits a few draws from each of many rows. A draw descends it
    with a fresh uniform at each level, which keeps the relative precision of the tiniest weights.
    The lowest levels would cost most to store, so a draw adds up its few weights there itself.
    """

    levels: tuple[Array, ...]
    top: Array  # each row's largest value

    @staticmethod
    def build(rows: Array, top: Array, weigh: Callable[[Array, Array], Array]) -> "SumTree":
        """Builds the trees. `weigh(values, top)` gives the weights."""
        width = -(-rows.shape[1] // _FAN)
        parts = [weigh(rows[:, k * width : (k + 1) * width], top[:, None]) for k in range(_FAN)]
        level = sum(jnp.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts)
        levels: list[Array] = []
        while not levels or level.shape[1] > 1:  # type: ignore[union-attr]
            levels.append(materialize(jnp.pad(level, ((0, 0), (0, level.shape[1] % 2)))))  # type: ignore[union-attr]
            level = jnp.add(*jnp.split(levels[-1], 2, axis=1))
        return SumTree(tuple(levels), top)

    def descend(
        self, stream: Stream, size: int, rows: Array, weigh: Callable[[Array, Array], Array]
    ) -> Array:
        """`size` independent indices, from each row in turn."""
        num_rows, length = rows.shape
        number = indices((size,))
        row, index, width = number % max(num_rows, 1), 0 * number, -(-length // _FAN)
        u = materialize(
            stream.draw((len(self.levels) + _FAN.bit_length() - 1, size)).uniform(rows.dtype)
        )

        def is_right(coin: Array, left: Array, right: Array) -> Array:
            return materialize((coin * (left + right) < jnp.minimum(left, right)) == (right < left))

        for level, coin in zip(self.levels[::-1], u, strict=False):
            half = level.shape[1] // 2
            left, right = (take(level.ravel(), row * 2 * half + index + k) for k in (0, half))
            index += is_right(coin, left, right) * half
        columns = index[None] + width * indices((_FAN, 1))
        values = take(rows.ravel(), row[None] * length + jnp.minimum(columns, length - 1))
        weights = materialize(
            jnp.where(columns < length, weigh(values, take(self.top, row)[None]), 0)
        )
        for coin in u[len(self.levels) :]:
            left, right = jnp.split(weights, 2)
            goes_right = is_right(coin, left.sum(0), right.sum(0))
            index += goes_right * (width * len(left))
            weights = jnp.where(goes_right[None], right, left)
        return index
