"""What a mixture of a list of laws and a mixture of one batched law share."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import expand, holds_floats
from jaxmc._src.core.entropy import is_on_the_line
from jaxmc._src.core.gradients import implicit_quantile, nan_gradient_where
from jaxmc._src.core.members import MissingMemberError, lacks
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.gradients.estimators import Composed, Estimator, Pathwise
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.tracing.derivatives import (
    NO_PATHWISE_GRADIENT,
    RefusedGradientError,
    zeros_differentiated_as,
)

_VALLEY = 1e-4  # density times distance: about the share of the draws that lie in a valley


class Mixed(Composed):
    """A sampler that picks one of its `components` for each draw."""

    @property
    def _given_weights(self) -> Array:
        """The leaf that holds the weights, on its last axis."""
        raise NotImplementedError

    def _medians(self) -> Array:
        """Those of the components, along a first axis. It raises unless each has a density."""
        raise NotImplementedError

    def quantile(self, p: Array, is_upper: Array) -> Array:
        if not is_on_the_line(self):
            raise lacks(self, "icdf")
        return quantile_from_tails(self, p, is_upper)

    def _choose(
        self, choice: Sampler, stream: Stream, shape: Shape, estimator: Estimator
    ) -> tuple[Array, Array]:
        """The number of each draw's component, and its score."""
        choice = lax.stop_gradient(choice) if self._flows_with_weights(estimator) else choice
        number, score, _ = estimator(choice, stream.branch("choice"), shape)
        return number, score

    def _flowing(self, x: PyTree, estimator: Estimator) -> PyTree:
        """The draws, with the gradient in the weights that their choice left out."""
        return x + self._moved_by_weights(x) if self._flows_with_weights(estimator) else x

    def _unrounded(self, x: PyTree, log_density: Array) -> Unrounded:
        """`_flowing`, for draws whose log-densities follow them."""
        if self._flows_with_weights(Pathwise()):
            flow = self._moved_by_weights(x)
            inputs = *lax.stop_gradient((self, x)), flow
            x += flow
            log_density += zeros_differentiated_as(_log_density_along, inputs, like=log_density)
        return Unrounded(x, log_density, x)

    def _flows_with_weights(self, estimator: Estimator) -> bool:
        """Plain draws on the line get their gradient in the weights from the CDF instead."""
        return not estimator.has_scores and is_on_the_line(self) and holds_floats(self.event)

    def _moved_by_weights(self, x: Array) -> Array:
        """Zeros, with the derivative in the weights of quantiles at the draws.

        Only the draws between two components carry mass from one to the other. Where there are next
        to none, the mean of their derivatives would be zero nearly every time, so it is NaN.
        """
        if not isinstance(self._given_weights, jax.core.Tracer):
            return jnp.zeros_like(x)
        own = self._replace(components=lax.stop_gradient(vars(self)["components"]))
        return zeros_differentiated_as(_flow, (own, lax.stop_gradient(x)), like=x)

    def _has_valley(self) -> Array:
        """Whether the density all but vanishes somewhere between two components' medians."""
        medians = jnp.sort(self._medians().astype(self.float_type), axis=0)
        gaps = jnp.diff(medians, axis=0)[None]
        x = medians[None, :-1] + gaps * expand(jnp.linspace(0, 1, 65, dtype=gaps.dtype), gaps)
        density = jax.jvp(lambda x: self.tail(x, False), (x,), (jnp.ones_like(x),))[1]
        widest = jnp.maximum(gaps, 1 / density.max((0, 1), keepdims=True, initial=0))
        return jnp.any(density * widest < _VALLEY, axis=(0, 1))


def _flow(live: tuple[Mixed, Array], fixed: tuple[Mixed, Array], zeros: Array) -> Array:
    (moving, _), (still, x) = live, fixed
    if moving._given_weights is still._given_weights:
        return zeros
    try:
        weights = moving._given_weights
        has_valley, weights = jnp.broadcast_arrays(
            lax.stop_gradient(still)._has_valley()[..., None], weights
        )
        return implicit_quantile(moving, x) + nan_gradient_where(has_valley, weights).astype(
            x.dtype
        )
    except MissingMemberError:
        raise RefusedGradientError(NO_PATHWISE_GRADIENT) from None


def _log_density_along(
    live: tuple[Mixed, Array, Array], fixed: tuple[Mixed, Array, Array], _: Array
) -> Array:
    mixture, x, _ = fixed
    return mixture.log_density(x + live[2])


def mixed_moments(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """From the components' own, along a first axis."""

    def average(values: Array) -> Array:
        """A component without weight may lack the moment, and otherwise adds to the gradient."""
        return (weights * jnp.where((weights > 0) | jnp.isfinite(values), values, 0)).sum(0)

    mean = average(means)
    return mean, average(variances + (means - mean[None]) ** 2)
