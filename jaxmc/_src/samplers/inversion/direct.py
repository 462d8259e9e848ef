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
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.trees import scalar, take
from jaxmc._src.core.loop import Proposals, judge, retry
from jaxmc._src.core.random import Stream
from jaxmc._src.numerics.dyadic import DyadicCells
from jaxmc._src.numerics.floats import spacing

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
    table, lowest, highest = _tabulate(quantile, tolerance)

    def tail(stream: Stream, index: Array) -> tuple[Array, Array]:
        return stream.bits(index, 1)[0].tail(tolerance.dtype)

    def shortcut(stream: Stream, index: Array) -> Array:
        cell, offset, is_covered = _CELLS.locate(*tail(stream, index))
        x = horner(take(table, cell), offset)
        return jnp.where(is_covered & (lowest <= x) & (x <= highest), x, jnp.nan)

    def attempt(stream: Stream, index: Array) -> Proposals:
        return Proposals(quantile(*tail(stream, index)), judge(jnp.ones(index.shape, bool)))

    event = scalar(tolerance.dtype)
    return retry(
        stream, attempt, event, size, built=Outcome.ok(), shortcut=shortcut, words_per_lane=64
    )[0]
