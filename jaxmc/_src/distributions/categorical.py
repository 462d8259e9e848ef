"""Draws of an index with given weights."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_floats, less_largest, require_choice
from jaxmc._src.base.status import Status, checked, fail_if
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import scalar
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler, Gradients, from_cdf, lacks
from jaxmc._src.distributions.tables import AliasTable, GuideTable

MAX_CATEGORIES = 2**29  # so that two guides for each can be indexed by an int32


class Categorical(BuiltSampler):
    """The sampler that `categorical` builds."""

    values: Array  # weights or logits
    table: AliasTable | GuideTable
    is_logits: bool = static()
    offset: Array | None = None  # what was taken from the logits before they were rounded

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens a pickle of format 1."""
        self._set(**fields, offset=None)

    @property
    def probabilities(self) -> Array:
        """The normalised weights."""
        weights, _ = _scaled(self.values, self.is_logits)
        return weights / weights.sum()

    @property
    def log_normalizer(self) -> Array:
        """The log of the sum of the weights."""
        weights, log_scale = _scaled(self.values, self.is_logits)
        return self._with_offset(log_scale + jnp.log(weights.sum()))

    @property
    def support(self) -> tuple[int, int]:
        """The first and last index."""
        return 0, self.values.size - 1

    @property
    def event(self) -> PyTree:
        return scalar(jnp.int32)

    @property
    def float_type(self) -> Any:
        return self.values.dtype

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True, is_normalized=True)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        return self.table.draw(stream, math.prod(shape)).reshape(shape), report(shape)

    def _with_offset(self, logs: Array) -> Array:
        return logs if self.offset is None else logs + self.offset

    def _log_weight(self, x: Array, log_scale: Any) -> Array:
        index = jnp.clip(x, 0, self.values.size - 1).astype(jnp.int32)
        value = self.values[index]
        if not self.is_logits:
            value = jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)
        return jnp.where(index == x, value - log_scale, -jnp.inf)

    def unnormalized_log_density(self, x: Array) -> Array:
        return self._with_offset(self._log_weight(x, 0))

    def log_density(self, x: Array) -> Array:
        weights, log_scale = _scaled(self.values, self.is_logits)
        return self._log_weight(x, log_scale) - jnp.log(weights.sum())

    def _cumulative(self, member: str) -> Array:
        if not isinstance(self.table, GuideTable):
            raise lacks(self, member)
        return self.table.cumulative(self.float_type)

    def tail(self, x: Array, is_upper: bool) -> Array:
        sums = self._cumulative("cdf") + gradient_only(jnp.cumsum(self.probabilities))
        value = sums[jnp.clip(x, 0, sums.size - 1).astype(jnp.int32)]
        return from_cdf(jnp.where(x < 0, 0, jnp.where(jnp.isnan(x), jnp.nan, value)), is_upper)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        u = jnp.where(is_upper, 1 - p, jnp.maximum(p, jnp.finfo(p.dtype).tiny))
        return jnp.searchsorted(self._cumulative("icdf"), u).astype(jnp.int32)

    def _highlights(self) -> dict[str, Any]:
        method = "alias" if isinstance(self.table, AliasTable) else "inversion"
        return {"size": self.values.shape[-1], "method": method}


def _scaled(values: Array, is_logits: bool) -> tuple[Array, Array]:
    """Weights whose largest is about 1, and the log of what they were divided by."""
    top = lax.stop_gradient(values.max())
    if is_logits:
        return jnp.exp(values - top), top
    root = lax.rsqrt(top)  # 1 / top could be subnormal
    return values * root * root, jnp.log(top)


@compiled("is_logits", "method", is_setup=True)
def build_categorical(values: Array, is_logits: bool, method: str) -> Categorical:
    """The sampler, with any failure in its status."""
    fixed = lax.stop_gradient(values)
    nothing = -jnp.inf if is_logits else 0
    outcome = fail_if(
        ~((fixed >= nothing) & (fixed < jnp.inf)),
        Status.INVALID_PARAMETER,
        "logits must not be NaN or +inf."
        if is_logits
        else "weights must be finite and not negative. If they are logarithms, take their "
        "exponentials.",
    ).then(
        fail_if(
            jnp.all(fixed == nothing), Status.NO_MASS, "every weight is zero. Make one positive."
        )
    )
    weights = jnp.where(outcome.is_ok, _scaled(fixed, is_logits)[0], 1)
    table = (AliasTable if method == "alias" else GuideTable).build(weights)
    return Categorical(outcome, values, table, is_logits)


def as_weights(name: str, values: Any, dtype: Any = None) -> Array:
    """Checks that an argument is a vector of floats."""
    array = as_floats(dtype, **{name: values})[name]
    if array.ndim != 1 or not 0 < array.size <= MAX_CATEGORIES:
        raise ValueError(
            f"{name} must be a vector of 1 to {MAX_CATEGORIES} numbers, not of shape "
            f"{array.shape}. For a batch of vectors, use jax.vmap."
        )
    return array


def categorical(
    weights: ArrayLike | None = None,
    *,
    logits: ArrayLike | None = None,
    method: str = "alias",
    dtype: Any = None,
) -> Categorical:
    """Draws an index 0, 1, ... in constant time, with probability proportional to its weight.

    Both tables are built from exact integer sums, so they stay right in float32 for tens of
    millions of categories and for tiny probabilities. A zero weight is never drawn.

    Args:
        weights: non-negative numbers, which need not sum to 1.
        logits: their logarithms, in place of `weights`.
        method: "alias" is the faster. "inversion" uses a guide table, and has `cdf` and `icdf`.
        dtype: the float type of the probabilities. Draws are int32.

    Example:
        >>> x = jaxmc.categorical([1, 2, 3]).sample(key, 60_000)
        >>> print(jnp.round(jnp.bincount(x) / 10_000))
        [1. 2. 3.]
    """
    require_choice("method", method, "alias", "inversion")
    if (weights is None) == (logits is None):
        raise TypeError("categorical takes exactly one of weights and logits.")
    is_logits = weights is None
    logits, offset = less_largest(logits)
    name, given = ("logits", logits) if is_logits else ("weights", weights)
    values = as_weights(name, given, dtype)
    sampler = build_categorical(values, is_logits, method)
    return checked(
        sampler._replace(offset=jnp.asarray(offset, values.dtype)) if offset else sampler
    )
