"""Many counts of one law, by inversion of its tabulated tails.

The leading bits of a uniform index a guide (Chen and Asau 1974), which holds the count wherever a
whole cell has the same one. The few other draws search the sums with all their bits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.trees import take
from jaxmc._src.core.first_word import look_up, map_first_words
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.saddle_point import Mean, pmf
from jaxmc._src.numerics.search import locate_tail, two_sided_sums

_NUM_COUNTS = 2**11  # about the mean
# By Bernstein's inequality the table then holds all but 2^-65, the least that a uniform can be.
LARGEST_VARIANCE = 11_000
_GUIDE_BITS = 13  # which leave one draw in 70 to the search at a mean of 300


def from_table(stream: Stream, mean: Mean, n: Array | None, size: int) -> Array:
    """Binomial counts with this mean, or without `n` Poisson counts."""
    dtype = mean.fraction.dtype
    first = jnp.maximum(mean.whole - _NUM_COUNTS // 2, 0)
    k = first + jnp.arange(_NUM_COUNTS, dtype=first.dtype)
    masses = pmf(k, None, mean) if n is None else jnp.where(k <= n, pmf(k, n, mean), 0)
    sums = materialize(two_sided_sums(masses / masses.sum(), jnp.zeros(2, dtype)))

    def quantile(p: Array, is_upper: Array) -> Array:
        return first + locate_tail(sums, p, is_upper)[0].astype(first.dtype)

    def from_guide(stream: Stream) -> Array:
        edges = np.linspace(0, 0.5, 2 ** (_GUIDE_BITS - 1) + 1, dtype=dtype)
        counts = quantile(jnp.stack([edges, edges]), jnp.array([[False], [True]]))
        guide = materialize(jnp.where(counts[:, :-1] == counts[:, 1:], counts[:, 1:], -1).ravel())
        cell = lambda word: (word >> (32 - _GUIDE_BITS)).astype(jnp.int32)  # noqa: E731
        return map_first_words(lambda word: take(guide, cell(word)), stream, size)

    exactly = lambda bits: quantile(*bits.tail(dtype))  # noqa: E731
    return look_up(stream, exactly, from_guide, size, first.dtype, words_per_lane=16)
