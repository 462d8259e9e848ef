"""Tables that draw an index: two in constant time, and one that is quick to build."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.fusion import keep
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.storage import storable
from jaxmc._src.base.trees import indices, scalar, take
from jaxmc._src.core.loop import MANY_DRAWS, Proposals, judge, retry
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.distributions.alias_pairs import pair_up
from jaxmc._src.numerics.fixed_point import Fixed, apportion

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
        return self.pick(*stream.bits(indices((size,)), 2))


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

        def position(stream: Stream, index: Array) -> Fixed:
            high, low = stream.bits(index, 1)[0]
            return Fixed(high >> (32 - _GUIDE_TOTAL_BITS), low)

        def search(stream: Stream, index: Array) -> Array:
            return jnp.minimum(self.sums.rank(position(stream, index)), self.last)

        def shortcut(stream: Stream, index: Array) -> Array:
            x = position(stream, index)
            shift = _GUIDE_TOTAL_BITS + 1 - self.guide.size.bit_length()
            first = take(self.guide, (x.whole >> shift).astype(jnp.int32))
            second = jnp.minimum(first + 1, self.last)
            is_first, is_second = (take(self.sums, i).exceeds(x) for i in (first, second))
            return jnp.where(is_first, first, jnp.where(is_second, second, -1))

        def attempt(stream: Stream, index: Array) -> Proposals:
            return Proposals(search(stream, index), judge(jnp.ones(index.shape, bool)))

        if size < MANY_DRAWS:
            return search(stream, indices((size,)))
        event = scalar(jnp.int32)
        return retry(stream, attempt, event, size, built=Outcome.ok(), shortcut=shortcut)[0]


@storable
class SumTree(NamedTuple):
    """Rows of weights, then the sums of their two halves, and so on down to pairs.

    It costs one pass to build, so it suits a few draws from each of many rows. A draw descends it
    with a fresh uniform at each level, which keeps the relative precision of the tiniest weights.
    """

    levels: tuple[Array, ...]

    @staticmethod
    def build(weights: Array) -> "SumTree":
        """Builds a tree for each row."""
        level, levels = weights.reshape(-1, weights.shape[-1]), []
        while level.shape[1] > 1:
            level = keep(jnp.pad(level, ((0, 0), (0, level.shape[1] % 2))))
            levels.append(level)
            level = jnp.add(*jnp.split(level, 2, axis=1))
        return SumTree(tuple(levels))

    def draw(self, stream: Stream, size: int) -> Array:
        """`size` independent indices, from each row in turn."""
        number, index = indices((size,)), jnp.zeros(size, jnp.int32)
        coins = stream.bits(number, len(self.levels))
        for level, coin in zip(self.levels[::-1], keep(coins), strict=True):
            num_rows, half = len(level), level.shape[1] // 2
            first = number % num_rows * 2 * half + index
            left, right = take(level.ravel(), first), take(level.ravel(), first + half)
            is_rarer = coin.uniform(level.dtype) * (left + right) < jnp.minimum(left, right)
            index = keep(jnp.where(is_rarer == (right < left), index + half, index))
        return index
