"""Finite mixtures."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.host import over_largest
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, checked
from jaxmc._src.base.struct import PyTree, Shape, brief
from jaxmc._src.base.trees import expand, holds_floats, is_scalar, leading_shape, unflatten_leading
from jaxmc._src.combinators.batch import Batch
from jaxmc._src.combinators.components import Components
from jaxmc._src.core.gradients import implicit_quantile, nan_gradient_where, refusals_of
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, MissingMemberError, Sampler, lacks, per_draw
from jaxmc._src.core.target import support_ends
from jaxmc._src.distributions.base import Distribution
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.tables.categorical import Categorical, as_weights, build_categorical
from jaxmc._src.tracing.derivatives import (
    NO_PATHWISE_GRADIENT,
    RefusedGradientError,
    zeros_differentiated_as,
)
from jaxmc._src.tracing.origin import without_jumps

_VALLEY = 1e-4  # density times distance: about the share of the draws that lie in a valley


class Mixture(Composed):
    """The sampler that `mixture` builds."""

    choice: Categorical
    components: Components
    outcome: Outcome

    @property
    def weights(self) -> Array:
        """The normalised weights."""
        return self.choice.probabilities

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The smallest box that holds the supports of all components."""
        lows, highs = zip(
            *self.components.map(lambda s: support_ends(s.support, self.event)), strict=True
        )
        return (
            jax.tree.map(lambda *ends: jnp.concatenate(ends).min(0), *lows),
            jax.tree.map(lambda *ends: jnp.concatenate(ends).max(0), *highs),
        )

    @property
    def event(self) -> PyTree:
        return self.components.event

    @property
    def gradients(self) -> Gradients:
        return Gradients.of(self.choice, *(group.stack for group in self.components.groups))

    @property
    def is_on_simplex(self) -> bool:
        return all(group.example.is_on_simplex for group in self.components.groups)

    def validate(self) -> Outcome:
        return self.outcome

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        # Plain draws on the line get their gradient in the weights from the CDF instead.
        is_implicit = not estimator.has_scores and self._is_real_scalar
        choice = lax.stop_gradient(self.choice) if is_implicit else self.choice
        number, choice_score, _ = estimator(choice, stream.branch("choice"), (math.prod(shape),))
        x, score, info = self.components.draw(stream, number, estimator)
        if is_implicit and isinstance(self.choice.values, jax.core.Tracer):
            x += _moved_by_weights(self._replace(components=lax.stop_gradient(self.components)), x)
        return *unflatten_leading((x, score + choice_score), shape), info

    @property
    def _is_real_scalar(self) -> bool:
        return is_scalar(self.event) and holds_floats(self.event)

    @property
    def float_type(self) -> np.dtype:
        is_real = any(map(holds_floats, jax.tree.leaves(self.event)))
        return super().float_type if is_real else self.choice.float_type

    def log_density(self, x: PyTree) -> Array:
        log_weights = self.choice.log_density(jnp.arange(self.components.size))

        def add(total: Array, component: Sampler, number: Array) -> Array:
            term = log_weights[number] + per_draw(component, component.log_density(x), x)
            return jnp.logaddexp(total, term.astype(total.dtype))

        return self.components.fold(
            add, jnp.full(leading_shape(x, self.event), -jnp.inf, self.float_type)
        )

    def tail(self, x: Array, is_upper: bool) -> Array:
        weights = self.weights

        def add(total: Array, component: Sampler, number: Array) -> Array:
            return total + (weights[number] * component.tail(x, is_upper)).astype(total.dtype)

        return jnp.minimum(self.components.fold(add, jnp.zeros(x.shape, self.float_type)), 1)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        log_weights = self.choice.log_density(jnp.arange(self.components.size))

        def add(total: Array, component: Sampler, number: Array) -> Array:
            terms = log_weights[number] + jnp.stack(component.log_tails(x))
            return jnp.logaddexp(total, terms.astype(total.dtype))

        below, above = self.components.fold(add, jnp.full((2, *x.shape), -jnp.inf, self.float_type))
        return jnp.minimum(below, 0), jnp.minimum(above, 0)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        if not is_scalar(self.event):
            raise lacks(self, "icdf")
        return quantile_from_tails(self, p, is_upper)

    def moments(self) -> tuple[Array, Array]:
        moments = self.components.map(lambda part: (part.mean, part.variance))
        means, variances = (jnp.concatenate(parts) for parts in zip(*moments, strict=True))
        numbers = jnp.concatenate([group.numbers for group in self.components.groups])
        weights = expand(self.weights[numbers], means)
        mean = jnp.where(weights > 0, weights * means, 0).sum(0)
        squares = variances + (means - mean[None]) ** 2
        return mean, jnp.where(weights > 0, weights * squares, 0).sum(0)

    def score(self, x: PyTree) -> Array:
        def add(total: Array, component: Sampler, _: Array) -> Array:
            return total + refusals_of(component.score(x)).astype(total.dtype)

        return self.components.fold(add, self.log_density(x))

    def _shown(self) -> dict[str, Any]:
        kinds = sorted({type(group.stack).__name__ for group in self.components.groups})
        return {"weights": self.choice.values, "components": " | ".join(kinds)}


def _has_valley(mixture: Mixture) -> Array:
    """Whether the density all but vanishes somewhere between two components' medians."""
    half = jnp.full((), 0.5, mixture.float_type)
    found = mixture.components.map(lambda part: quantile_from_tails(part, half, jnp.asarray(False)))
    medians = jnp.sort(jnp.concatenate(found).astype(half.dtype))
    gaps = jnp.diff(medians)[:, None]
    x = medians[:-1, None] + gaps * jnp.linspace(0, 1, 65, dtype=half.dtype)[None]
    density = jax.jvp(lambda x: mixture.tail(x, False), (x,), (jnp.ones_like(x),))[1]
    widest = jnp.maximum(gaps, 1 / density.max(initial=0))
    return jnp.any(density * widest < _VALLEY)


def _moved_by_weights(mixture: Mixture, x: Array) -> Array:
    """Zeros, with the derivative in the weights of quantiles at the draws.

    Only the draws between two components carry mass from one to the other. Where there are next to
    none, the mean of their derivatives would be zero nearly every time, so it is NaN.
    """

    def surrogate(live: tuple[Mixture, Array], fixed: tuple[Mixture, Array], zeros: Array) -> Array:
        moving, _ = live
        still, x = fixed
        if moving.choice.values is still.choice.values:
            return zeros
        try:
            if not all(holds_floats(group.example.event) for group in still.components.groups):
                raise lacks(still, "cdf")
            unknown = nan_gradient_where(
                _has_valley(lax.stop_gradient(still)), moving.choice.values
            )
            return implicit_quantile(moving, x) + unknown.astype(x.dtype)
        except MissingMemberError:
            raise RefusedGradientError(NO_PATHWISE_GRADIENT) from None

    inputs = (mixture, lax.stop_gradient(x))
    return zeros_differentiated_as(surrogate, inputs, like=x)


@compiled()
def _first_failure(choice: Categorical, components: Components) -> Outcome:
    return choice.outcome.then(components.outcome)


def _batch_of(values: Array, samplers: list[Sampler]) -> Batch:
    """A mixture for each row of weights. A named law's own batch runs alongside theirs."""
    own = [s.batch_shape if isinstance(s, Distribution) else () for s in samplers]
    try:
        shape = jnp.broadcast_shapes(values.shape[:-1], *own)
    except ValueError:
        raise ValueError(
            f"weights has the batch shape {values.shape[:-1]}, but the components have {own}."
        ) from None

    def flatten(leaf: Array, event_rank: int) -> Array:
        event_shape = leaf.shape[leaf.ndim - event_rank :]
        return jnp.broadcast_to(leaf, shape + event_shape).reshape(-1, *event_shape)

    rows = [
        sampler.map_parameters(flatten) if batch else None
        for sampler, batch in zip(samplers, own, strict=True)
    ]

    def build(values: Array, rows: list[Any]) -> Mixture:
        parts = [row or sampler for row, sampler in zip(rows, samplers, strict=True)]
        choice = build_categorical(values, False, "tree")
        components = Components.of(parts)
        return Mixture(choice, components, _first_failure(choice, components))

    members = jax.vmap(build)(flatten(values, 1), rows)
    return Batch(members, shape)


@entry_point
@without_jumps
def mixture(weights: ArrayLike, components: Sequence[Sampler]) -> Sampler:
    """Picks a component by its weight, then draws from it.

    Components may be of any types. Those that share a type are drawn together, so time does not
    grow with their number. `log_prob`, `cdf`, `icdf` and the moments are exact where every
    component has a density, a CDF or moments. Draws have pathwise gradients in the components'
    parameters, and on the line in the weights too. Those are NaN if a deep valley parts two
    components; `expectation` is right there too, and in any dimension.

    Args:
        weights: non-negative numbers, which need not sum to 1. Leading axes are a batch, in which
            each element picks its own component. A named law's own batch broadcasts with it.
        components: samplers whose draws have the same shape.

    Examples:
        >>> sampler = jaxmc.mixture([3, 1], [jaxmc.Normal(-5), jaxmc.Gamma(9)])
        >>> print(f"{sampler.cdf(0.0):.2f}")
        0.75
    """
    if not isinstance(components, Sequence):
        raise TypeError(f"components must be a list of samplers, not {brief(components)}.")
    samplers = [sampler_argument("each of components", item) for item in components]
    values = as_weights("weights", over_largest(weights)[0], is_batch=True)
    if values.shape[-1] != len(samplers):
        raise ValueError(f"There are {values.shape[-1]} weights but {len(samplers)} components.")
    if values.ndim > 1:
        return checked(_batch_of(values, samplers))
    parts = build_categorical(values, False, "alias"), Components.of(samplers)
    return checked(Mixture(*parts, _first_failure(*parts)))
