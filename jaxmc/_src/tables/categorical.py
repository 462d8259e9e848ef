"""Draws of an index with given weights."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_floats, require_choice
from jaxmc._src.base.host import MOST_WEIGHTS, less_largest, over_largest, size_without_copying
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import expand, indices
from jaxmc._src.core.edges import Edges, with_element
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.knots import STRIDES, Knots
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler, Gradients, Sampler
from jaxmc._src.core.seal import Sealed, sealed
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.numerics.information import (
    finite_divergence,
    finite_entropy,
    log_shares,
    weights_divergence,
)
from jaxmc._src.numerics.quadrature.moments import weighted_moments
from jaxmc._src.numerics.search import first_where
from jaxmc._src.tables.draws import AliasTable, GuideTable, SumTree
from jaxmc._src.tracing.origin import without_jumps


class Categorical(BuiltSampler, Sealed):
    """The sampler that `categorical` builds."""

    values: Array  # weights or logits, on the last axis
    table: AliasTable | GuideTable | SumTree
    is_logits: bool = static()
    offset: Array | None = None  # what was taken from the log-weights before they were rounded

    @property
    def batch_shape(self) -> Shape:
        return self.values.shape[:-1]

    @property
    def probabilities(self) -> Array:
        """The normalised weights."""
        weights, _ = _scaled(self.values, self.is_logits)
        return weights / weights.sum(-1, keepdims=True)

    @property
    def log_normalizer(self) -> Array:
        """The log of the sum of the weights."""
        weights, log_scale = _scaled(self.values, self.is_logits)
        return self._with_offset(log_scale + jnp.log(weights.sum(-1)))

    @property
    def support(self) -> tuple[int, int]:
        """The first and last index."""
        return 0, self.values.shape[-1] - 1

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.batch_shape, jnp.int32)

    @property
    def float_type(self) -> np.dtype:
        return self.values.dtype

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True, is_normalized=True)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        if isinstance(self.table, SumTree):
            rows, weigh = _rows(self.values), functools.partial(_weigh, is_logits=self.is_logits)
            index = self.table.descend(stream, math.prod(full), rows, weigh)
        else:
            index = self.table.draw(stream, math.prod(full))
        return index.reshape(full), report(shape)

    @property
    def _edges(self) -> Edges:
        return Edges(self.values == 0, self.probabilities)

    def _nudged(self, x: Array, stream: Stream, shape: Shape) -> tuple[Array, Array]:
        way, chances = self._edges.pick(stream, shape)
        row, index = jnp.divmod(way, self.values.shape[-1])
        return with_element(x, row, expand(index, x)), chances

    def valid_elements(self) -> Array:
        is_invalid, is_empty = _faults(lax.stop_gradient(self.values), self.is_logits, self.table)
        return ~(is_invalid | is_empty)

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Categorical":
        if not isinstance(self.table, SumTree):  # a batch has trees
            with_tree = build_categorical(self.values, self.is_logits, "tree")
            return self._resealed(table=with_tree.table).map_parameters(fn)

        def by_row(x: Array) -> Array:
            mapped = fn(x.reshape(self.batch_shape + x.shape[1:]), x.ndim - 1)
            return mapped.reshape(-1, *x.shape[1:])

        offset = None if self.offset is None else fn(self.offset, 0)
        table = jax.tree.map(by_row, self.table)
        return self._resealed(values=fn(self.values, 1), table=table, offset=offset)

    def _repaired(self, is_valid: Array) -> "Categorical":
        """Rows share nothing, and a bad tree only gives a wrong index, so no tree is copied."""
        values = jnp.where(is_valid[..., None], self.values, 1)
        return self._replace(outcome=Outcome.ok(), values=values)

    @property
    def _log_probabilities(self) -> Array:
        return jax.nn.log_softmax(self.values) if self.is_logits else log_shares(self.values)

    def compute_entropy(self) -> Array:
        return finite_entropy(self._log_probabilities)

    def compute_divergence(self, other: Sampler) -> Array | None:
        if not isinstance(other, Categorical) or other.values.shape[-1] != self.values.shape[-1]:
            return None
        p, q = jnp.broadcast_arrays(self.values, other.values)
        if not (self.is_logits or other.is_logits):
            return weights_divergence(p, q)
        log_p, log_q = jnp.broadcast_arrays(self._log_probabilities, other._log_probabilities)
        return finite_divergence(
            log_p, log_q, q - p if self.is_logits and other.is_logits else None
        )

    def find_knots(self) -> Knots:
        """Every index is summed, since the weights may be rough."""
        k = jnp.arange(0, self.values.shape[-1] + STRIDES, STRIDES, dtype=jnp.int32)
        return Knots.of(k, self.support).broadcast_to(self.batch_shape)

    def _with_offset(self, logs: Array) -> Array:
        return logs if self.offset is None else logs + at_rank(self.offset, logs.ndim)

    def _broadcast(self, x: Array) -> Array:
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))

    def _look_up(self, table: Array, x: Array) -> Array:
        """The entry of each row of a table like the weights, at the index nearest below x."""
        size = table.shape[-1]
        index = jnp.clip(x, 0, size - 1).astype(jnp.int32)
        return table.reshape(-1, size)[at_rank(indices(self.batch_shape), x.ndim), index]

    def _log_weight(self, x: Array, log_scale: Array) -> Array:
        x = self._broadcast(x)
        value = self._look_up(self.values, x)
        if not self.is_logits:
            value = jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)
        is_index = (x >= 0) & (x < self.values.shape[-1]) & (x == jnp.floor(x))
        return jnp.where(is_index, value - at_rank(log_scale, x.ndim), -jnp.inf)

    def unnormalized_log_density(self, x: Array) -> Array:
        return self._with_offset(self._log_weight(x, jnp.zeros((), self.float_type)))

    def log_density(self, x: Array) -> Array:
        weights, log_scale = _scaled(self.values, self.is_logits)
        value = self._log_weight(x, log_scale)
        return value - at_rank(jnp.log(weights.sum(-1)), value.ndim)

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array]:
        return jax.tree.leaves(x)

    def _sums(self, is_upper: bool) -> Array:
        """The probability at or below each index, or above it."""
        p, axis = self.probabilities, self.values.ndim - 1
        if is_upper:
            p = jnp.concatenate([p[..., 1:], 0 * p[..., :1]], axis)
        sums = lax.cumsum(p, axis, reverse=is_upper)
        # A parallel sum may creep over a zero weight, which would then be a quantile.
        level = lax.cummax(jnp.where(p > 0, lax.stop_gradient(sums), 0), axis, reverse=is_upper)
        if not is_upper:
            is_exact = isinstance(self.table, GuideTable)
            level = self.table.cumulative(p.dtype) if is_exact else level / level[..., -1:]  # type: ignore[union-attr]
        return level + gradient_only(sums)

    def tail(self, x: Array, is_upper: bool) -> Array:
        x = self._broadcast(x)
        value = self._look_up(self._sums(is_upper), x)
        return jnp.where(x < 0, is_upper, jnp.where(jnp.isnan(x), jnp.nan, value))

    def quantile(self, p: Array, is_upper: Array) -> Array:
        p, is_upper = jnp.broadcast_arrays(self._broadcast(p), is_upper)
        below, above, p = lax.stop_gradient((self._sums(False), self._sums(True), p))
        u = jnp.where(is_upper, 1 - p, jnp.maximum(p, jnp.finfo(p.dtype).tiny))
        # Short of the far tail either sum may pass, so that icdf(cdf(k)) and isf(sf(k)) are both k.
        is_far = is_upper & (p < 2**-10)

        def is_past(k: Array) -> Array:
            by_upper_sum = is_upper & (self._look_up(above, k) <= p)
            return by_upper_sum | (~is_far & (self._look_up(below, k) >= u))

        first = jnp.zeros(p.shape, jnp.int32)
        return first_where(is_past, first, first + self.support[1])

    def moments(self) -> tuple[Array, Array]:
        weights = jnp.moveaxis(self.probabilities, -1, 0)
        k = expand(jnp.arange(len(weights), dtype=weights.dtype), weights)
        return weighted_moments(k, weights, self.support, is_indexed=True)

    def _highlights(self) -> dict[str, Any]:
        method = {AliasTable: "alias", GuideTable: "inversion", SumTree: "tree"}[type(self.table)]
        batch = {"batch_shape": self.batch_shape} if self.batch_shape else {}
        return {"size": self.values.shape[-1], "method": method} | batch


def _scaled(values: Array, is_logits: bool) -> tuple[Array, Array]:
    """Weights whose largest in each row is about 1, and the log of what they were divided by."""
    top = lax.stop_gradient(values.max(-1, keepdims=True))
    return _weigh(values, top, is_logits), (top if is_logits else jnp.log(top))[..., 0]


def _weigh(values: Array, top: Array, is_logits: bool) -> Array:
    root = lax.rsqrt(top)  # 1 / top could be subnormal
    return jnp.exp(values - top) if is_logits else values * root * root


def _rows(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _faults(values: Array, is_logits: bool, table: object) -> tuple[Array, Array]:
    """Which rows hold a number that is no weight, and which hold no mass."""
    nothing = -jnp.inf if is_logits else 0
    if not isinstance(table, SumTree):
        return ~((values >= nothing) & (values < jnp.inf)).all(-1), values.max(-1) == nothing
    is_empty = (table.top == nothing).reshape(values.shape[:-1])
    # A NaN or an infinity shows in the row's sum, which saves a pass over it.
    is_invalid = jnp.isnan(table.levels[-1].sum(1)).reshape(is_empty.shape) & ~is_empty
    return is_invalid if is_logits else is_invalid | (values.min(-1) < 0), is_empty


def weight_faults(values: Array, is_logits: bool = False, tree: SumTree | None = None) -> Outcome:
    """The first fault in rows of weights."""
    is_invalid, is_empty = _faults(values, is_logits, tree)
    where = " in row {point}" if values.ndim > 1 else ""

    def first_row(flags: Array) -> Any:
        return jnp.unravel_index(jnp.argmax(flags), flags.shape) if flags.size and where else None

    rule = "must be finite and not negative. If they are logarithms, take their exponentials."
    invalid = f"logits{where} must not be NaN or +inf." if is_logits else f"weights{where} {rule}"
    empty = f"every weight{where} is zero. Make one positive."
    return Outcome.then(
        fail_if(is_invalid, Status.INVALID_PARAMETER, invalid, point=first_row(is_invalid)),
        fail_if(is_empty, Status.NO_MASS, empty, point=first_row(is_empty)),
    )


@compiled("is_logits", "method", effort="setup")
def build_categorical(values: Array, is_logits: bool, method: str) -> Categorical:
    """The sampler, with any failure in its status. A batch gets trees, whatever the method."""
    fixed = lax.stop_gradient(values)
    tree = None
    if values.ndim > 1 or method == "tree":
        weigh = functools.partial(_weigh, is_logits=is_logits)
        tree = SumTree.build(_rows(fixed), fixed.max(-1).ravel(), weigh)
    outcome = weight_faults(fixed, is_logits, tree)
    weights = jnp.where(outcome.is_ok, _scaled(fixed, is_logits)[0], 1)
    table = tree or (AliasTable if method == "alias" else GuideTable).build(weights)
    return Categorical(outcome, values, table, is_logits)


def as_weights(
    name: str, values: object, dtype: DTypeLike | None = None, is_batch: bool = False
) -> Array:
    """Checks that an argument is a vector of floats, or with `is_batch` an array of such rows."""
    is_too_long = size_without_copying(values) > MOST_WEIGHTS
    array: Any = values if is_too_long else as_floats(dtype, **{name: values})[name]
    is_shaped = array.ndim == 1 or (is_batch and array.ndim > 1)
    if not is_shaped or array.shape[-1] == 0 or array.size > MOST_WEIGHTS:
        remedy = "" if is_batch else " For a batch of vectors, use jax.vmap."
        raise ValueError(
            f"{name} must be a vector of 1 to {MOST_WEIGHTS} numbers, not of shape "
            f"{array.shape}.{remedy}"
        )
    return array


@entry_point
@without_jumps
def categorical(
    weights: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    method: str = "alias",
    dtype: DTypeLike | None = None,
) -> Categorical:
    """Draws an index 0, 1, ... in constant time, with probability proportional to its weight.

    Both tables are built from exact integer sums, so they stay right in float32 for tens of
    millions of categories and for tiny probabilities. A zero weight is never drawn.

    Args:
        weights: non-negative numbers, which need not sum to 1. Leading axes are a batch, whose
            rows are drawn from by a tree of sums, which is quicker to build.
        logits: their logarithms, in place of `weights`.
        method: "alias" is the faster. "inversion" uses a guide table, whose `cdf` is an exact sum.
        dtype: the float type of the probabilities. Draws are int32.

    Examples:
        >>> x = jaxmc.categorical([1, 2, 3]).sample(key, 60_000)
        >>> print(jnp.round(jnp.bincount(x) / 10_000))
        [1. 2. 3.]
    """
    require_choice("method", method, "alias", "inversion")
    if (weights is None) == (logits is None):
        raise TypeError("categorical takes exactly one of weights and logits.")
    is_logits = weights is None
    given, offset = less_largest(logits) if is_logits else over_largest(weights)
    values = as_weights("logits" if is_logits else "weights", given, dtype, is_batch=True)
    sampler = build_categorical(values, is_logits, method)
    if np.any(offset):
        sampler = sampler._replace(offset=jnp.asarray(offset, values.dtype))
    return sealed(checked(sampler))
