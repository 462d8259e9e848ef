"""Large batches from a quantile function, without a search for each draw.

The function is tabulated again on cells that a uniform's own bits index, and checked there. The
rare draws in a far tail, or in a cell with a kink or a gap, go through the function itself.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.elementary import horner
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.trees import take
from jaxmc._src.core.first_word import look_up, map_rough_tails
from jaxmc._src.core.random import Stream
from jaxmc._src.numerics.dyadic import DyadicCells

Quantile = Callable[[Array, Array], Array]
# Cells narrow enough for a low degree, which leave 1 draw in 16,000 to the far tails.
_CELLS = DyadicCells(bits=7, octaves=14)


@computed_once
def _tabulate(quantile: Quantile, tolerance: Array) -> tuple[list[Array], Array, Array]:
    """A polynomial for each cell, which is NaN if it misses the tolerance, and their range."""
    dtype = tolerance.dtype
    degree = 4 if dtype == np.float64 else 2
    offsets = np.linspace(0, 1, 2 * degree + 1)  # the even ones are fitted, the odd ones tested
    powers = np.vander(offsets, degree + 1, increasing=True)
    p, is_upper = _CELLS.points(offsets, dtype)
    x = quantile(p, is_upper)
    rise = x - x[:, :1]
    coefficients = matmul(rise[:, ::2], np.linalg.inv(powers[::2]).T.astype(dtype))
    miss = jnp.abs(matmul(coefficients, powers.T.astype(dtype)) - rise).max(1)
    share = jnp.minimum(tolerance / 4 / (p[:, -1] - p[:, 0]), 0.01)
    is_accurate = miss <= share * jnp.abs(rise[:, -1]) + spacing(x[:, 0])
    start = jnp.where(is_accurate, x[:, 0], jnp.nan)
    return [start, *coefficients.T[1:]], x.min(), x.max()


def draw_directly(stream: Stream, quantile: Quantile, tolerance: Array, size: int) -> Array:
    """`size` draws of `quantile(p, is_upper)`, each within a u-error of `tolerance / 2` of it."""
    dtype = tolerance.dtype

    def from_cells(stream: Stream) -> Array:
        table, lowest, highest = _tabulate(quantile, tolerance)

        def evaluate(p: Array, is_upper: Array) -> Array:
            cell, offset, is_covered = _CELLS.locate(p, is_upper)
            x = horner(take(table, cell), offset)
            return jnp.where(is_covered & (lowest <= x) & (x <= highest), x, jnp.nan)

        return map_rough_tails(evaluate, stream, size, dtype)

    return look_up(stream, lambda bits: quantile(*bits.tail(dtype)), from_cells, size, dtype)
