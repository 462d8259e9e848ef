"""Cells of tail probability that can be indexed without a search.

A float's leading bits are its exponent and the top of its mantissa, so they number cells whose
widths are proportional to the probability itself. On such a cell a quantile function is nearly
straight, however far out in a tail it lies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


class DyadicCells(NamedTuple):
    """2^bits cells in each of the first `octaves` halvings below 1/2, for both tails."""

    bits: int
    octaves: int

    @property
    def per_tail(self) -> int:
        """The number of cells in one tail."""
        return self.octaves << self.bits

    def points(self, offsets: np.ndarray, dtype: DTypeLike) -> tuple[Array, Array]:
        """The tail probability and side at each offset (0 to 1) of every cell, cells first."""
        cell = jnp.arange(2 * self.per_tail, dtype=jnp.int32)[:, None]
        octave, step = (cell % self.per_tail) >> self.bits, cell & (2**self.bits - 1)
        scale = (1 << octave).astype(dtype) * 2.0 ** -(self.octaves + 1)
        p = scale * (1 + (step.astype(dtype) + offsets.astype(dtype)[None]) * 2.0**-self.bits)
        return p, jnp.broadcast_to(cell >= self.per_tail, p.shape)

    def locate(self, p: Array, is_upper: Array) -> tuple[Array, Array, Array]:
        """The cell of each tail probability, its offset in it, and whether any cell covers it."""
        integer = np.dtype(f"i{p.dtype.itemsize}")
        shift = jnp.finfo(p.dtype).nmant - self.bits
        smallest = np.array(2.0 ** -(self.octaves + 1), p.dtype).view(integer)
        code = lax.bitcast_convert_type(p, integer) - smallest
        clipped = jnp.clip(code, 0, (self.per_tail << shift) - 1)
        cell = (clipped >> shift).astype(jnp.int32) + is_upper.astype(jnp.int32) * self.per_tail
        return cell, (clipped & (2**shift - 1)).astype(p.dtype) * 2.0**-shift, code >= 0
