"""Branch and bound on a tree of boxes (Sainudiin and York 2013).

The tree lives on the host, where it can grow. The enclosures run compiled, in fixed batches.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmc._src.backend.chunks import BLOCK_ELEMENTS
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.control import staged_loop
from jaxmc._src.base.floats import inner_ends
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.intervals.enclosure import Bounds, Enclosure
from jaxmc._src.numerics.refinement import refine

MAX_DIMENSION = 4  # in five, the default budget leaves about a dozen cuts along each axis
_MAX_ROUNDS = 2000  # enough to narrow a cell to one float64 along every axis


def require_certifiable(target: Target) -> Layout:
    """The layout of the target's points, if a proof can be attempted."""
    layout = target.layout
    if not is_eager():
        raise TypeError(
            "A certificate is built on the host, so it cannot be traced. Build the sampler outside "
            "jit, vmap and grad, and pass it in: drawing from it works under jit and vmap."
        )
    if not layout.is_continuous or layout.size > MAX_DIMENSION:
        raise ValueError(
            f"A certificate needs real points of at most {MAX_DIMENSION} coordinates, not "
            f"{layout.point}. Its cost grows exponentially with their number."
        )
    return layout


def float_box(low: AnyArray, high: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The closed box of all the floats in an open one."""
    first, last = _inner_ends(low, high)
    return np.asarray(first), np.asarray(last)


_inner_ends = compiled()(inner_ends)


def log_sum(logs: np.ndarray) -> float:
    """log(sum(exp(logs)))."""
    top = logs.max(initial=-np.inf)
    return float(top + np.log(np.exp(logs - top).sum())) if np.isfinite(top) else float(top)


def _split_points(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where to cut each side: at zero, in the middle, or so as to cross many binades quickly."""
    dtype, tiny = low.dtype, float(np.finfo(low.dtype).tiny)
    low, high = low.astype(np.float64), high.astype(np.float64)
    near = np.maximum(np.minimum(np.abs(low), np.abs(high)), tiny)
    far = np.maximum(np.abs(low), np.abs(high))
    outward = np.sqrt(np.maximum(near, 1)) * np.sqrt(far)
    inward = np.maximum(
        far * np.minimum(np.minimum(far, 1) ** 0.25, 0.5), np.sqrt(near) * np.sqrt(far)
    )
    uneven = np.where(far > 4, outward, inward) * np.where(high > 0, 1, -1)
    point = np.where(far / 4 > near, uneven, low / 2 + high / 2)
    return np.where((low < 0) & (high > 0), 0, point).astype(dtype)


def _bound(enclosure: Enclosure, low: np.ndarray, high: np.ndarray) -> Bounds:
    """The enclosure, mended where a formula begins to overflow.

    There an interval runs from a huge number to infinity, and `log(x) - x` has no bound on it. But
    an indivisible cell on the line holds two floats, so the function can be computed at both.
    """
    bounds = jax.device_get(enclosure(low, high))
    point = _split_points(low, high)
    is_stuck = (bounds.upper == np.inf) & ~((low < point) & (point < high)).any(1)
    if low.shape[1] > 1 or not is_stuck.any():
        return bounds
    values = np.fmax(enclosure.computed(low), enclosure.computed(high))
    is_overflow = is_stuck & ~(values > -np.sqrt(np.finfo(low.dtype).max))
    return bounds._replace(upper=np.where(is_overflow, -np.inf, bounds.upper))


class Cells:
    """A growing forest of boxes, with the bounds of some functions on each.

    Attributes:
        low, high: the corners of every box, leaf or not.
        bounds: for each function, its `Bounds` on every box.
        child: the first of a box's two halves, or -1 for a leaf.
        axis: along which a box is cut.
    """

    def __init__(self, enclosures: Sequence[Enclosure], low: np.ndarray, high: np.ndarray) -> None:
        self.enclosures, self.low, self.high = enclosures, low, high
        self.bounds = self._assess(low, high)
        self.child, self.axis = np.full((2, len(low)), -1, np.int32)
        self._num_cuts = np.zeros(low.shape, np.int32)

    @property
    def leaves(self) -> np.ndarray:
        """The indices of the boxes that are not cut."""
        return np.flatnonzero(self.child < 0)

    def log_volume(self, index: np.ndarray) -> np.ndarray:
        """The log-volumes of some boxes."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self.high[index].astype(np.float64) - self.low[index]).sum(1)

    def log_masses(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the log-integral of the first function's exponential over some boxes."""
        bounds, volume = self.bounds[0], self.log_volume(index)
        upper = bounds.upper[index]
        lower = np.minimum(bounds.lower[index], upper)  # an empty interval has no mass
        with np.errstate(invalid="ignore"):
            return tuple(np.where(x > -np.inf, x + volume, -np.inf) for x in (lower, upper))  # type: ignore[return-value]

    def divisible_axes(self, index: np.ndarray) -> np.ndarray:
        """Whether floats allow a cut along each axis of some boxes."""
        low, high = self.low[index], self.high[index]
        point = _split_points(low, high)
        return (low < point) & (point < high)

    def refine(
        self, urgency: Callable[[np.ndarray], np.ndarray], max_cells: int, guide: int = 0
    ) -> None:
        """Cuts the most urgent leaves, until none is above -inf or there are `max_cells`.

        A cut goes across the axis along which function number `guide` varies most.
        """

        def split(cells: Cells, score: np.ndarray) -> tuple[Cells, bool]:
            leaves = cells.leaves
            wanted, score = leaves[score > -np.inf], score[score > -np.inf]
            is_divisible = cells.divisible_axes(wanted).any(1)
            wanted, score = wanted[is_divisible], score[is_divisible]
            # Growing by a third at a time keeps the rounds few, and the order nearly best first.
            count = min(wanted.size, max_cells - leaves.size, max(leaves.size // 3, 32))
            if count > 0:
                cells._cut(wanted[np.argpartition(-score, count - 1)[:count]], guide)
            return cells, count > 0

        refine(self, lambda cells: urgency(cells.leaves), split, _MAX_ROUNDS, loop=staged_loop)

    def _cut(self, index: np.ndarray, guide: int) -> None:
        low, high, cuts = self.low[index], self.high[index], self._num_cuts[index]
        variation = self.bounds[guide].variation[index]
        is_guided = np.isfinite(variation).all(1) & (variation > 0).any(1)
        preference = np.where(is_guided[:, None], variation, -cuts)
        axis = np.argmax(np.where(self.divisible_axes(index), preference, -np.inf), axis=1)
        is_cut = np.arange(low.shape[1]) == axis[:, None]
        point = _split_points(low, high)

        def interleave(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.stack([first, second], axis=1).reshape(-1, low.shape[1])

        # Zero itself has no mass, and many formulas are bounded everywhere else.
        gap = (point == 0) * np.finfo(low.dtype).tiny
        lows = interleave(low, np.where(is_cut, point + gap, low))
        highs = interleave(np.where(is_cut, point - gap, high), high)
        self.child[index], self.axis[index] = len(self.low) + 2 * np.arange(index.size), axis
        unset = np.full(len(lows), -1, np.int32)
        old = (self.low, self.high, self.child, self.axis, self._num_cuts, self.bounds)
        new = (lows, highs, unset, unset, np.repeat(cuts + is_cut, 2, 0), self._assess(lows, highs))
        grown = jax.tree.map(lambda a, b: np.concatenate([a, b]), old, new)
        self.low, self.high, self.child, self.axis, self._num_cuts, self.bounds = grown

    def _assess(self, low: np.ndarray, high: np.ndarray) -> list[Bounds]:
        affordable = BLOCK_ELEMENTS // 8 // max(enclosure.width for enclosure in self.enclosures)
        # Every batch pays once for the tables' ranges, so large tables get large batches.
        entries = max(enclosure.fn.table_size for enclosure in self.enclosures)
        wanted = max(4 ** (3 + min(low.shape[1], 3)), min(1 << entries.bit_length(), 2**14))
        batch = min(wanted, 1 << max(affordable.bit_length() - 1, 0))
        padding = ((0, -len(low) % batch), (0, 0))
        boxes = [np.pad(x, padding, "edge").reshape(-1, batch, low.shape[1]) for x in (low, high)]

        def run(enclosure: Enclosure) -> Bounds:
            parts = [_bound(enclosure, *box) for box in zip(*boxes, strict=True)]
            return jax.tree.map(lambda *a: np.concatenate(a)[: len(low)], *parts)

        return [run(enclosure) for enclosure in self.enclosures]

    def tighten(self, slack: float, max_cells: int) -> None:
        """Refines until the first function's lower integral is within `slack` of its upper one."""

        def urgency(leaves: np.ndarray) -> np.ndarray:
            lower, upper = self.log_masses(leaves)
            is_endless = upper == np.inf
            is_lost = is_endless.any() and not self.divisible_axes(leaves[is_endless]).any(1).all()
            below = log_sum(lower)
            if is_lost or below == np.inf or below >= log_sum(upper) + math.log1p(-slack):
                return np.full(leaves.size, -np.inf)
            with np.errstate(all="ignore"):
                gap = np.where(upper > lower, upper + np.log(-np.expm1(lower - upper)), -np.inf)
            return np.where(gap > below + math.log(slack / leaves.size), gap, -np.inf)

        self.refine(urgency, max_cells)


def default_max_cells(dimension: int, table_size: int) -> int:
    """The budget of a proof: a second or two of work, or enough to cut round a table's entries."""
    return max((2**13, 2**16, 2**18, 2**18)[dimension - 1], min(32 * table_size, 2**19))
