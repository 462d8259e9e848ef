"""Finite mixtures."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.status import Outcome, checked
from jaxmc._src.base.struct import PyTree, Shape, brief
from jaxmc._src.base.trees import leading_shape, unflatten_leading
from jaxmc._src.combinators.components import Components
from jaxmc._src.core.composed import Composed, Runner, Scored
from jaxmc._src.core.gradients import refusals_of
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, per_draw
from jaxmc._src.core.target import support_ends
from jaxmc._src.distributions.adapters import sampler_argument
from jaxmc._src.distributions.categorical import Categorical, as_weights, build_categorical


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

    def validate(self) -> Outcome:
        return self.outcome

    def combine(self, stream: Stream, shape: Shape, run: Runner) -> Scored:
        number, choice_score, _ = run(self.choice, stream.branch("choice"), (math.prod(shape),))
        x, score, info = self.components.draw(stream, number, run)
        return *unflatten_leading((x, score + choice_score), shape), info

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

    def score(self, x: PyTree) -> Array:
        def add(total: Array, component: Sampler, _: Array) -> Array:
            return total + refusals_of(component.score(x)).astype(total.dtype)

        return self.components.fold(add, self.log_density(x))

    def _shown(self) -> dict[str, Any]:
        kinds = sorted({type(group.stack).__name__ for group in self.components.groups})
        return {"weights": self.choice.values, "components": " | ".join(kinds)}


@compiled()
def _first_failure(choice: Categorical, components: Components) -> Outcome:
    return choice.outcome.then(components.outcome)


def mixture(weights: ArrayLike, components: Sequence[Sampler]) -> Mixture:
    """Picks a component by its weight, then draws from it.

    Components may be of any types. Those that share a type are drawn together, so time does not
    grow with their number. `log_prob` and `cdf` are exact where every component has them. Draws
    have pathwise gradients in the components' parameters. A gradient in the weights needs
    `expectation`: asking it of the draws raises an error.

    Args:
        weights: non-negative numbers, which need not sum to 1.
        components: samplers whose draws have the same shape.

    Example:
        >>> sampler = jaxmc.mixture([3, 1], [jaxmc.Normal(-5), jaxmc.Gamma(9)])
        >>> print(f"{sampler.cdf(0.0):.2f}")
        0.75
    """
    if not isinstance(components, Sequence):
        raise TypeError(f"components must be a list of samplers, not {brief(components)}.")
    samplers = [sampler_argument("each of components", item) for item in components]
    values = as_weights("weights", weights)
    if values.size != len(samplers):
        raise ValueError(f"There are {values.size} weights but {len(samplers)} components.")
    parts = build_categorical(values, False, "alias"), Components.of(samplers)
    return checked(Mixture(*parts, _first_failure(*parts)))
