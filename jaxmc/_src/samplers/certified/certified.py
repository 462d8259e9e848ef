"""Moore rejection sampling (Sainudiin and York 2013): an envelope that is proved, not estimated.

Interval arithmetic bounds the density above and below on each cell of a partition. Pick a cell in
proportion to its upper bound times its volume, and a uniform point in it. The upper bound is the
envelope and the lower bound the squeeze.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import ArrayLike, Support, as_count, as_tolerance, float_dtype
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, check, checked, outcome_of
from jaxmc._src.base.struct import AnyArray, Shape
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.blocks import evaluate_where
from jaxmc._src.core.estimate import Estimate, log_integral_estimate
from jaxmc._src.core.info import Info
from jaxmc._src.core.loop import MANY_DRAWS, Proposals, collect, judge
from jaxmc._src.core.random import Stream
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler
from jaxmc._src.numerics.intervals.enclosure import Enclosure
from jaxmc._src.samplers.certified.cell_checks import require_usable
from jaxmc._src.samplers.certified.cells import (
    Cells,
    default_max_cells,
    float_box,
    log_sum,
    require_certifiable,
)
from jaxmc._src.tables.draws import AliasTable
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.origin import without_jumps

_pick_cell = computed_once(AliasTable.pick)


class _Tree(NamedTuple):
    """The arrays of `Cells`, padded to a power of two."""

    low: Array
    high: Array
    lower: Array
    upper: Array
    child: Array
    axis: Array


class Certified(TargetSampler):
    """The sampler that `certified` builds."""

    tree: _Tree
    table: AliasTable
    log_normalizer_bounds: tuple[Array, Array]
    num_cells: Array
    method = "certified"

    @property
    def total_variation(self) -> Array:
        """Zero: the envelope is proved."""
        return jnp.zeros_like(self.log_normalizer_bounds[0])

    @property
    def acceptance_rate(self) -> Array:
        """A proved lower bound on the share of proposals that are accepted."""
        return jnp.exp(self.log_normalizer_bounds[0] - self.log_normalizer_bounds[1])

    @property
    def log_evidence(self) -> Estimate:
        """The log of the density's integral: the envelope's, times the share that is accepted."""
        info = self.sample_with_info(jax.random.key(0), MANY_DRAWS)[1]
        rate = info.acceptance_rate
        low, high = self.log_normalizer_bounds
        # One more rejection is counted, so that none at all does not give an error of zero.
        stderr = jnp.sqrt((1 - rate + 1 / MANY_DRAWS) / MANY_DRAWS).astype(high.dtype)
        value = jnp.clip(high + jnp.log(rate).astype(high.dtype), low, high)
        message = "certified has no gradient of its evidence. That of jaxmc.importance has one."
        value = refuse_gradient(value, self, message)
        return checked(log_integral_estimate(value, stderr, outcome_of(info)))

    def log_envelope(self, x: ArrayLike) -> Array:
        """The proved upper bound on the log-density."""
        return _bounds(self, self.target.as_points(x))[1]

    def log_squeeze(self, x: ArrayLike) -> Array:
        """The proved lower bound on the log-density."""
        return _bounds(self, self.target.as_points(x))[0]

    def _candidates(self, stream: Stream, index: Array) -> tuple[Array, Array, Array]:
        """Points, their cells and their coins."""
        slot, keep, coin = stream.bits(index, 3, self.float_type)
        cell = _pick_cell(self.table, slot, keep)
        size = self.tree.low.shape[1]
        u = jnp.stack(
            [b.uniform(self.float_type) for b in stream.branch("x").bits(index, size)], axis=-1
        )
        low, high = take((self.tree.low, self.tree.high), cell)
        x = jnp.minimum(low + u * (high - low), high).reshape(index.shape + self.event.shape)
        return x, cell, coin.uniform(self.float_type)

    def _judge(self, h: Array, cell: Array, coin: Array) -> Array:
        upper = take(self.tree.upper, cell)
        slack = jnp.finfo(h.dtype).eps ** 0.5 * (1 + jnp.abs(upper) / 64)
        return judge(
            coin <= jnp.exp(h - upper),
            (jnp.isnan(h), Status.NAN_DENSITY),
            (h > upper + slack, Status.BOUND_VIOLATED),
        )

    def _is_squeezed(self, cell: Array, coin: Array) -> Array:
        return coin <= jnp.exp(take(self.tree.lower, cell) - take(self.tree.upper, cell))

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        def propose(stream: Stream, size: int) -> Proposals:
            x, cell, coin = computed_once(self._candidates)(stream, indices((size,)))
            is_open = ~self._is_squeezed(cell, coin)
            upper = take(self.tree.upper, cell)
            h, count = evaluate_where(self.target.map, x, is_open, upper, self.target.width)
            return Proposals(x, self._judge(h, cell, coin), count)

        x, info = collect(stream, propose, self.event, math.prod(shape), built=self.outcome)
        return x.reshape(shape + self.event.shape), info

    def _highlights(self) -> dict[str, Any]:
        names = ("method", "num_cells", "acceptance_rate", "total_variation")
        return {name: getattr(self, name) for name in names}


@compiled()
def _bounds(sampler: Certified, x: Array) -> tuple[Array, Array]:
    tree = sampler.tree

    def at(point: Array) -> tuple[Array, Array]:
        def descend(node: Array) -> Array:
            second, axis = tree.child[node] + 1, tree.axis[node]
            return second - (point.ravel()[axis] < tree.low[second, axis])

        leaf = control.while_loop(lambda node: tree.child[node] >= 0, descend, jnp.int32(0))
        is_inside = sampler.target.contains(point)
        lower = jnp.where(is_inside, tree.lower[leaf], -jnp.inf)
        return lower, jnp.where(is_inside, tree.upper[leaf], -jnp.inf)

    return sampler.target.fn.map(x, at)


_alias_table = compiled()(AliasTable.build)


def _freeze(cells: Cells, target: Target) -> Certified:
    leaves, bounds, dtype = cells.leaves, cells.bounds[0], target.dtype
    lower, upper = cells.log_masses(leaves)
    weights = np.zeros(cells.child.size, dtype)
    weights[leaves] = np.exp(upper - upper.max())
    padding = max(1 << (weights.size - 1).bit_length(), 2**12) - weights.size

    def padded(array: AnyArray, mode: Literal["edge", "constant"] = "edge") -> Array:
        return jnp.asarray(np.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1), mode))

    squeeze = np.where(bounds.may_be_nan, -np.inf, bounds.lower)  # so that a NaN would be seen
    tree = _Tree(
        *map(padded, (cells.low, cells.high, squeeze, bounds.upper, cells.child, cells.axis))
    )
    totals = log_sum(lower), log_sum(upper)
    outward = [
        total + side * 2 * np.finfo(dtype).eps * (1 + abs(total))
        for total, side in zip(totals, (-1, 1), strict=True)
    ]
    return Certified(
        Outcome.ok(),
        target,
        tree,
        _alias_table(padded(weights, "constant")),
        (jnp.asarray(dtype.type(outward[0])), jnp.asarray(dtype.type(outward[1]))),
        jnp.asarray(np.int32(leaves.size)),
    )


@entry_point
@without_jumps
def certified(
    logdensity_fn: Callable[[Array], ArrayLike],
    support: Support | None = None,
    *,
    slack: float = 0.01,
    max_cells: int | None = None,
    dtype: DTypeLike | None = None,
) -> Certified:
    """Exact draws under an envelope proved by interval arithmetic, so that no mode is missed.

    It takes bounded densities on the line, or on boxes of up to 4 dimensions. The build must be
    eager; the draws work under `jit` and `vmap`. A primitive without an interval rule is refused
    by name.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        support: `(low, high)`. Ends that are vectors make a box, and the points vectors.
        slack: stop refining once the squeeze holds all but this share of the envelope's mass.
        max_cells: the budget: by default 2^13 on the line, 2^16 in two dimensions and 2^18 above,
            or up to 2^19 for a density with a table. If it ends with less than 1% of the envelope's
            mass under the squeeze, the status is `BUDGET_EXHAUSTED`.
        dtype: the float type of the draws.

    Returns:
        A sampler with `log_normalizer_bounds`, `log_envelope(x)`, `log_squeeze(x)` and `num_cells`.

    Notes:
        Any operation is allowed on data alone. On the point, these are:

        - arithmetic, powers, roots, `abs`, `sign`, `floor`, `ceil`, `round`, `minimum`, `maximum`,
          `clip` and `polyval`;
        - exponentials and logarithms, `sigmoid`, `softplus`, `logaddexp`, `logsumexp`, `xlogy`;
        - the trigonometric and hyperbolic functions, their inverses, and `arctan2`;
        - `erf`, `erfc`, `erfinv`, `ndtr`, `log_ndtr`, `i0e`, `i1e`, and `gammaln` and `digamma` of
          positive arguments;
        - comparisons, logic, `where` and `select`;
        - `sum`, `cumsum`, `max`, `min`, dot products, and `prod` and triangular solves of up to 16
          rows;
        - indexing, `searchsorted`, `digitize` and `interp`;
        - reshaping, concatenation, `jit`, and scans of up to 64 steps;
        - `custom_jvp` and `custom_vjp`, whose bodies are differentiated, since their rules are not
          trusted.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> needle = lambda x: jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 37.3, 0.001))
        >>> print(f"{(jaxmc.certified(needle).sample(key, 10_000) > 20).mean():.1f}")
        0.5
    """
    ends = support if isinstance(support, tuple | list) else ()
    shape = np.broadcast_shapes(*(np.shape(end) for end in ends))
    target = Target.capture(
        logdensity_fn, jax.ShapeDtypeStruct(shape, float_dtype(dtype, *ends)), support
    )
    layout = require_certifiable(target)
    if max_cells is None:
        max_cells = default_max_cells(layout.size, target.fn.table_size)
    budget, slack = as_count("max_cells", max_cells, maximum=2**24), as_tolerance("slack", slack)
    check(target.outcome)
    box = (end.reshape(1, -1) for end in float_box(target.low, target.high))
    cells = Cells([Enclosure("logdensity_fn", logdensity_fn, layout)], *box)
    cells.tighten(slack, budget)
    require_usable(cells, target)
    return sealed(_freeze(cells, target))
