"""Finite mixtures."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.host import over_largest
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, checked
from jaxmc._src.base.struct import PyTree, Shape, brief
from jaxmc._src.base.trees import (
    expand,
    holds_floats,
    indices,
    leading_shape,
    take,
    unflatten_leading,
)
from jaxmc._src.combinators.batch_mixture import BatchMixture, batch_mixture
from jaxmc._src.combinators.components import Components, Group
from jaxmc._src.combinators.independent import Independent
from jaxmc._src.combinators.mixed import Mixed, mixed_moments
from jaxmc._src.combinators.transform import Transformed
from jaxmc._src.core.gradients import refusals_of
from jaxmc._src.core.info import Info
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import known_support, lacks
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, per_draw
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import support_ends
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import Distribution
from jaxmc._src.gradients.estimators import Estimator, Pathwise, Scored, WithDensities
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.numerics.special import log_add
from jaxmc._src.tables.batch import Batch
from jaxmc._src.tables.categorical import Categorical, as_weights, build_categorical
from jaxmc._src.tables.gridded import Gridded
from jaxmc._src.tracing.derivatives import zeros_differentiated_as
from jaxmc._src.tracing.origin import without_jumps

_NOTICEABLE = 0.01  # a change in a log-density
_FEW_FLOATS = 256  # from an end, within which rounding can change a power of the distance by that


class _Summed(NamedTuple):
    """The log-density of draws over the components so far, and whether rounding bears on it."""

    total: Array
    was_moved: Array  # under the component that made the draw
    is_steep: Array  # under one that has seen only the rounded draw


class Mixture(Mixed):
    """The sampler that `mixture` builds."""

    choice: Categorical
    components: Components
    outcome: Outcome  # that of the build. The components may have been trained since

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
        return _first_failure(self.choice, self.components)

    @property
    def _given_weights(self) -> Array:
        return self.choice.values

    def _medians(self) -> Array:
        if not all(holds_floats(group.example.event) for group in self.components.groups):
            raise lacks(self, "cdf")
        half, is_upper = jnp.full((), 0.5, self.float_type), jnp.asarray(False)
        return jnp.concatenate(
            self.components.map(lambda s: quantile_from_tails(s, half, is_upper))
        )

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        number, choice_score = self._choose(self.choice, stream, (math.prod(shape),), estimator)
        x, score, info = self.components.draw(stream, number, estimator)
        return *unflatten_leading((self._flowing(x, estimator), score + choice_score), shape), info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        """Components of one kind see each other's exact draws, and any other the rounded ones.

        The log-density is NaN where that is not good enough.
        """
        if self._has_atoms_beside_density:
            x, info = self.draw(stream, shape)
            return Unrounded(x, self.log_density(x), x), info
        chosen, _ = self._choose(self.choice, stream, (math.prod(shape),), Pathwise())
        by_group, info = self.components.draw_by_group(stream, chosen, WithDensities())
        x = self.components.merged([(is_own, drawn.x) for is_own, drawn, _ in by_group])
        log_weights = self.choice.log_density(jnp.arange(self.components.size))

        def add(group: Group, is_own: Array, drawn: Unrounded, *step: Any) -> _Summed:
            summed, component, number = step
            is_chosen, own = number == chosen, per_draw(component, drawn.log_density, x)
            sees_exact = is_own & group.shares_exact_draws
            if len(by_group) == 1 and group.shares_exact_draws:
                value = rounded = per_draw(
                    component, component.unrounded_log_density(drawn.exact), x
                )
            else:
                value = rounded = per_draw(component, component.log_density(x), x)
                if group.shares_exact_draws and group.numbers.size > 1:
                    exact = per_draw(component, component.unrounded_log_density(drawn.exact), x)
                    value = jnp.where(is_own, exact, rounded)
            term = log_weights[number] + jnp.where(is_chosen, own, value)
            return _Summed(
                log_add(summed.total, term.astype(summed.total.dtype)),
                summed.was_moved | (is_chosen & ~(jnp.abs(own - rounded) < _NOTICEABLE)),
                summed.is_steep | (~is_chosen & ~sees_exact & _is_near_an_end(component, x)),
            )

        never = jnp.zeros(chosen.shape, bool)
        summed = _Summed(jnp.full(chosen.shape, -jnp.inf, self.float_type), never, never)
        for group, (is_own, drawn, _) in zip(self.components.groups, by_group, strict=True):
            summed = group.fold(functools.partial(add, group, is_own, drawn), summed)
        log_density = jnp.where(summed.was_moved & summed.is_steep, jnp.nan, summed.total)
        return unflatten_leading(self._unrounded(x, log_density), shape), info

    @property
    def _has_atoms_beside_density(self) -> bool:
        kinds = [jax.tree.leaves(group.example.event) for group in self.components.groups]
        return len({tuple(map(holds_floats, leaves)) for leaves in kinds}) > 1

    def find_knots(self) -> Knots:
        if self._has_atoms_beside_density:
            raise lacks(self, "entropy")
        return Knots.of_all(self.components.map(lambda part: part.find_knots()))

    @property
    def float_type(self) -> np.dtype:
        is_real = any(map(holds_floats, jax.tree.leaves(self.event)))
        return super().float_type if is_real else self.choice.float_type

    def log_density(self, x: PyTree) -> Array:
        log_weights = self.choice.log_density(jnp.arange(self.components.size))

        def add(total: Array, component: Sampler, number: Array) -> Array:
            term = log_weights[number] + per_draw(component, component.log_density(x), x)
            return log_add(total, term.astype(total.dtype))

        def add_atoms(total: Array, component: Sampler, number: Array) -> Array:
            is_real = any(map(holds_floats, jax.tree.leaves(component.event)))
            return total if is_real else add(total, component, number)

        nothing = jnp.full(leading_shape(x, self.event), -jnp.inf, self.float_type)
        total = self.components.fold(add, nothing)
        if isinstance(self.choice.values, jax.core.Tracer):
            total += zeros_differentiated_as(_of_idle_components, (self, x, total), like=total)
        if not self._has_atoms_beside_density:
            return total
        # At an atom it is the probability, to which a density adds nothing.
        atoms = self.components.fold(add_atoms, nothing)
        return jnp.where(atoms > -jnp.inf, atoms, total)

    def tail(self, x: Array, is_upper: bool) -> Array:
        weights = self.weights

        def add(total: Array, component: Sampler, number: Array) -> Array:
            return total + (weights[number] * component.tail(x, is_upper)).astype(total.dtype)

        return jnp.minimum(self.components.fold(add, jnp.zeros(x.shape, self.float_type)), 1)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        log_weights = self.choice.log_density(jnp.arange(self.components.size))

        def add(total: Array, component: Sampler, number: Array) -> Array:
            terms = log_weights[number] + jnp.stack(component.log_tails(x))
            return log_add(total, terms.astype(total.dtype))

        below, above = self.components.fold(add, jnp.full((2, *x.shape), -jnp.inf, self.float_type))
        return jnp.minimum(below, 0), jnp.minimum(above, 0)

    def moments(self) -> tuple[Array, Array]:
        moments = self.components.map(lambda part: (part.mean, part.variance))
        means, variances = (jnp.concatenate(parts) for parts in zip(*moments, strict=True))
        numbers = jnp.concatenate([group.numbers for group in self.components.groups])
        return mixed_moments(expand(self.weights[numbers], means), means, variances)

    def score(self, x: PyTree) -> Array:
        def add(total: Array, component: Sampler, _: Array) -> Array:
            return total + refusals_of(component.score(x)).astype(total.dtype)

        return self.components.fold(add, self.log_density(x))

    def _shown(self) -> dict[str, Any]:
        kinds = sorted({type(group.stack).__name__ for group in self.components.groups})
        return {"weights": self.choice.values, "components": " | ".join(kinds)}


def _of_idle_components(live: tuple[Any, ...], fixed: tuple[Any, ...], zeros: Array) -> Array:
    """What weights of zero add to the derivative of a log-density, which their logarithms lose."""
    moving, (still, x, total) = live[0], fixed
    if moving.choice.values is still.choice.values:
        return zeros
    is_idle, largest = still.weights == 0, math.log(jnp.finfo(total.dtype).max) - 1

    def add(slope: Array, component: Sampler, number: Array) -> Array:
        log_ratio = per_draw(component, component.log_density(x), x) - total
        ratio = jnp.exp(jnp.where(is_idle[number], jnp.fmin(log_ratio, largest), -jnp.inf))
        return slope + (moving.weights[number] * ratio).astype(slope.dtype)

    return still.components.fold(add, zeros)


def _is_near_an_end(component: Sampler, x: PyTree) -> Array:
    """Whether rounding may have changed the component's density at each point."""
    count = len(jax.tree.leaves(x)[0])
    if type(component).unrounded_log_density is Sampler.unrounded_log_density:
        return jnp.zeros(count, bool)
    if (support := known_support(component)) is None:
        return jnp.ones(count, bool)

    def is_near(leaf: Array, end: Array) -> Array:
        near = jnp.abs(leaf - end[None]) <= _FEW_FLOATS * spacing(leaf.astype(end.dtype))
        return near.any(range(1, near.ndim))

    flags = [jax.tree.map(is_near, x, ends) for ends in support_ends(support, component.event)]
    return jnp.stack(jax.tree.leaves(flags)).any(0)


@compiled()
def _first_failure(choice: Categorical, components: Components) -> Outcome:
    return choice.outcome.then(components.outcome)


def _shares_batch(component: Sampler) -> bool:
    """Whether its batch runs alongside that of the weights. Any other's is part of one draw."""
    is_tables = isinstance(component, Batch) and isinstance(component.members, Gridded)
    return is_tables or isinstance(
        component, Distribution | Independent | BatchMixture | Transformed
    )


def _batch_of(values: Array, samplers: list[Sampler]) -> Batch:
    """A mixture for each row of weights."""
    own = [sampler.batch_shape if _shares_batch(sampler) else () for sampler in samplers]
    try:
        shape = jnp.broadcast_shapes(values.shape[:-1], *own)
    except ValueError:
        raise ValueError(
            f"weights has the batch shape {values.shape[:-1]}, but the components have {own}."
        ) from None

    def flatten(leaf: Array, event_rank: int) -> Array:
        event_shape = leaf.shape[leaf.ndim - event_rank :]
        return jnp.broadcast_to(leaf, shape + event_shape).reshape(-1, *event_shape)

    def build(values: Array, row: Array) -> Mixture:
        parts = [
            sampler.map_parameters(lambda x, rank: take(flatten(x, rank), row))
            if batch
            else sampler
            for sampler, batch in zip(samplers, own, strict=True)
        ]
        choice = build_categorical(values, False, "tree")
        components = Components.of(parts)
        return Mixture(choice, components, _first_failure(choice, components))

    members = jax.vmap(build)(flatten(values, 1), indices((math.prod(shape),)))
    checked(members.outcome.first())
    choices = sealed(members.choice, (math.prod(shape),))
    return Batch(members._replace(choice=choices), shape)


@entry_point
@without_jumps
def mixture(weights: ArrayLike, components: Sequence[Sampler] | Sampler) -> Sampler:
    """Picks a component by its weight, then draws from it.

    Components may be of any types. Those that share a type are drawn together, so time does not
    grow with their number. `log_prob`, `cdf`, `icdf` and the moments are exact where every
    component has a density, a CDF or moments. If counts are mixed with real numbers, `log_prob` is
    the probability at an atom, and the density elsewhere. Draws have pathwise gradients in the
    components' parameters, and on the line in the weights too. Those are NaN if a deep valley parts
    two components; `expectation` is right there too, and in any dimension.

    Args:
        weights: non-negative numbers, which need not sum to 1. Leading axes are a batch, in which
            each element picks its own component. The batch of a named law, a table, `independent`
            or an elementwise `transform` broadcasts with it.
        components: a list of samplers whose draws have the same shape. Or one law, whose last batch
            axis runs over the components, and whose other batch axes broadcast with the weights'.

    Examples:
        >>> sampler = jaxmc.mixture([3, 1], [jaxmc.Normal(-5), jaxmc.Gamma(9)])
        >>> print(f"{sampler.cdf(0.0):.2f}")
        0.75
        >>> clusters = jaxmc.independent(jaxmc.Normal(jnp.zeros((4, 3, 2))), 1)
        >>> jaxmc.mixture(jnp.ones((4, 3)), clusters).sample(key).shape
        (4, 2)
    """
    if not isinstance(components, Sequence | Sampler):
        raise TypeError(
            "components must be a list of samplers, or one of jaxmc's with a batch, not "
            f"{brief(components)}."
        )
    given = [components] if isinstance(components, Sampler) else components
    samplers = [part_argument("each of components", item) for item in given]
    values = as_weights("weights", over_largest(weights)[0], is_batch=True)
    if isinstance(components, Sampler):
        return checked(batch_mixture(values, *samplers))
    if values.shape[-1] != len(samplers):
        raise ValueError(f"There are {values.shape[-1]} weights but {len(samplers)} components.")
    if values.ndim > 1:
        return _batch_of(values, samplers)
    choice, parts = build_categorical(values, False, "alias"), Components.of(samplers)
    return checked(Mixture(sealed(choice), parts, _first_failure(choice, parts)))
