"""A mixture whose components are the last axis of one law's batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import expand, leading_shape, size_of, unflatten_leading
from jaxmc._src.combinators.components import CHEAP_TO_COPY
from jaxmc._src.combinators.mixed import Mixed, mixed_moments
from jaxmc._src.core.entropy import is_on_the_line
from jaxmc._src.core.gradients import refusals_of
from jaxmc._src.core.info import Info
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import lacks
from jaxmc._src.core.padding import replaced
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, per_draw
from jaxmc._src.core.screening import mended
from jaxmc._src.core.target import support_ends
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.gradients.estimators import Estimator, Pathwise, Scored, WithDensities
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.tables.batch import broadcast_to
from jaxmc._src.tables.categorical import Categorical, build_categorical, weight_faults


class BatchMixture(Mixed):
    """The sampler that `mixture` builds from one law, whose batch has the shape of the weights."""

    values: Array  # the weights, as they were given
    components: Sampler

    @property
    def weights(self) -> Array:
        """The normalised weights."""
        scaled = self.values / lax.stop_gradient(self.values.max(-1, keepdims=True))
        return scaled / scaled.sum(-1, keepdims=True)

    @property
    def batch_shape(self) -> Shape:
        return self.values.shape[:-1]

    @property
    def event(self) -> PyTree:
        return jax.tree.map(
            lambda one: jax.ShapeDtypeStruct(
                self.batch_shape + one.shape[self.values.ndim :], one.dtype
            ),
            self.components.event,
        )

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The smallest box that holds the supports of all components."""
        low, high = support_ends(self.components.support, self.components.event)
        return (
            jax.tree.map(lambda ends: ends.min(0), self._by_component(low)),
            jax.tree.map(lambda ends: ends.max(0), self._by_component(high)),
        )

    @property
    def float_type(self) -> np.dtype:
        return self.components.float_type

    @property
    def gradients(self) -> Gradients:
        return self.components.gradients._replace(pathwise=False)

    @property
    def is_on_simplex(self) -> bool:
        return self.components.is_on_simplex

    @property
    def _given_weights(self) -> Array:
        return self.values

    @property
    def _choice(self) -> Categorical:
        return build_categorical(self.values, False, "tree")

    def validate(self) -> Outcome:
        return _first_failure(self)

    def valid_elements(self) -> Array | None:
        flags = self.components.valid_elements()
        if flags is None:
            return None
        is_weight = (self.values >= 0) & (self.values < jnp.inf)
        is_sound = is_weight & jnp.broadcast_to(flags, self.values.shape)
        return is_sound.all(-1) & (self.values > 0).any(-1)

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "BatchMixture":
        components = self.components.map_parameters(lambda x, own: fn(at_rank(x, own + 1), own + 1))
        return BatchMixture(fn(self.values, 1), components)

    def _repaired(self, is_valid: Array) -> Sampler:
        return BatchMixture(replaced(self.values, 1, is_valid, 1), mended(self.components))

    def _by_component(self, tree: PyTree) -> PyTree:
        """Arrays shaped like a draw of the components, with the components along a first axis."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, len(self.batch_shape), 0), tree)

    def _picked(self, number: Array) -> Sampler:
        """The components with these numbers, as a batch of their shape."""

        def pick(x: Array, rank: int) -> Array:
            x = at_rank(x, number.ndim + 1 + rank)
            index = jnp.minimum(expand(number, x), x.shape[number.ndim] - 1)  # it may be shared
            return jnp.take_along_axis(x, index, number.ndim, mode="clip").squeeze(number.ndim)

        return self.components.map_parameters(pick)

    def _draw_picked(self, stream: Stream, number: Array, estimator: Estimator) -> Scored:
        """One draw from each of the numbered components."""
        shape = number.shape[: number.ndim - len(self.batch_shape)]
        width = size_of(jax.eval_shape(self._picked, jnp.zeros(self.batch_shape, jnp.int32)))
        # As one large batch the draws would have one score and one row of uniforms.
        is_plain = not estimator.has_scores and estimator.points is None
        if not shape or (is_plain and width <= CHEAP_TO_COPY * math.prod(self.batch_shape)):
            x, score, info = estimator(self._picked(number), stream, ())
            return (
                x,
                score,
                info._replace(num_proposals=jnp.maximum(info.num_proposals, number.size)),
            )
        rows = number.reshape(math.prod(shape), *self.batch_shape)
        x, score, info = estimator.each(self._picked, rows, stream, width)
        return *unflatten_leading((x, score), shape), info

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        number, choice_score = self._choose(self._choice, stream, shape, estimator)
        x, score, info = self._draw_picked(stream, number, estimator)
        return self._flowing(x, estimator), score + choice_score, info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        number, _ = self._choose(self._choice, stream, shape, Pathwise())
        drawn, _, info = self._draw_picked(stream, number, WithDensities())
        exact = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, number.ndim), drawn.exact)
        log_density = self._log_mean(self.components.unrounded_log_density(exact))
        return self._unrounded(drawn.x, log_density), info

    def _log_mean(self, logs: Array) -> Array:
        """The log of the weighted mean of their exponentials, along the last axis.

        A weight's logarithm is never differentiated, so a weight of zero has its true gradient.
        """
        weights, logs = jnp.broadcast_arrays(self.weights.astype(logs.dtype), logs)
        top = lax.stop_gradient((jnp.log(weights) + logs).max(-1, keepdims=True))
        top = jnp.where(jnp.isfinite(top), top, 0)
        largest = math.log(jnp.finfo(logs.dtype).max) - 1
        total = (weights * jnp.exp(jnp.where(logs - top > largest, largest, logs - top))).sum(-1)
        value = top[..., 0] + jnp.log(jnp.where(total == 0, 1, total))
        return jnp.where(total == 0, -jnp.inf, jnp.where((logs == jnp.inf).any(-1), jnp.inf, value))

    def _spread(self, x: PyTree) -> PyTree:
        """Points, with an axis of length one for the components."""
        rank = len(self.batch_shape)

        def spread(leaf: Array, one: jax.ShapeDtypeStruct) -> Array:
            return jnp.expand_dims(leaf, max(leaf.ndim - (one.ndim - rank), 0))

        return jax.tree.map(spread, x, self.event)

    def log_density(self, x: PyTree) -> Array:
        return self._log_mean(self.components.log_density(self._spread(x)))

    def score(self, x: PyTree) -> Array:
        leading = leading_shape(x, self.event)
        everywhere = jax.tree.map(
            lambda leaf, one: jnp.broadcast_to(leaf, leading + one.shape),
            self._spread(x),
            self.components.event,
        )
        refusals = refusals_of(self.components.score(everywhere))
        return per_draw(self, self.log_density(x), x) + refusals

    def tail(self, x: Array, is_upper: bool) -> Array:
        weights, tails = jnp.broadcast_arrays(
            self.weights, self._on_the_line.tail(x[..., None], is_upper)
        )
        return jnp.minimum((weights * tails).sum(-1), 1).astype(self.float_type)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = map(self._log_mean, self._on_the_line.log_tails(x[..., None]))
        return jnp.minimum(below, 0), jnp.minimum(above, 0)

    @property
    def _on_the_line(self) -> Sampler:
        """The components, if they are laws on the line."""
        if not is_on_the_line(self):
            raise lacks(self, "cdf")
        return self.components

    def _medians(self) -> Array:
        half = jnp.full((), 0.5, self.float_type)
        return self._by_component(quantile_from_tails(self.components, half, jnp.asarray(False)))

    def moments(self) -> tuple[PyTree, PyTree]:
        means, variances = map(self._by_component, self.components.moments())
        weights = jnp.moveaxis(self.weights, -1, 0)
        pairs = jax.tree.map(lambda m, v: mixed_moments(expand(weights, m), m, v), means, variances)
        return jax.tree.transpose(jax.tree.structure(means), jax.tree.structure((0, 0)), pairs)

    def find_knots(self) -> Knots:
        own = self.components.find_knots().broadcast_to(self.values.shape)
        return Knots.of_all([jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), own)])

    def _shown(self) -> dict[str, Any]:
        return {"weights": self.values, "components": self.components}


@compiled(effort="setup")
def _first_failure(mixture: BatchMixture) -> Outcome:
    return weight_faults(mixture.values).then(mixture.components.validate())


def batch_mixture(values: Array, components: Sampler) -> BatchMixture:
    """Checks the shapes, and gives the weights and the components the same batch."""
    own, count = components.batch_shape, values.shape[-1]
    if own[-1:] != (count,):
        raise ValueError(
            f"There are {count} weights, so the batch shape of components must end in {count}, but "
            f"it is {own}. Make any later axes part of the event, with "
            "jaxmc.independent(components, num_axes), or pass a list of samplers."
        )
    try:
        shape = jnp.broadcast_shapes(values.shape, own)
    except ValueError:
        raise ValueError(
            f"weights has the shape {values.shape}, but components has the batch shape {own}."
        ) from None
    return BatchMixture(jnp.broadcast_to(values, shape), broadcast_to(components, shape))
