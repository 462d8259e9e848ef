"""Mixtures of Student t laws, fitted to weighted points by EM (Peel and McLachlan 2000).

Each component is an ellipsoid with two radial laws: a nearly normal core, which does the fitting,
and a Cauchy law of the same shape, which is there for whatever the fit has missed. Points are
columns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.fusion import computed_once, materialize
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.trees import indices
from jaxmc._src.core.normal import normal_draw
from jaxmc._src.core.random import Stream
from jaxmc._src.core.weights import Membership
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.tracing.evaluation import quickly

# Degrees of freedom. A t with 8 covers a normal with a bound of sqrt(1 + d / 8), and both of these
# can be drawn without a loop.
CORE_DF, CAUCHY_DF = 8, 1
_LEAST_PRECISION = 0.5  # plain EM would write off a mode with no component of its own as outliers
_REDUNDANT = 0.5  # a component may be moved once heavier ones hold this share of its points


def draw_standard(
    stream: Stream, size: int, count: int, dtype: np.dtype
) -> tuple[Callable[[Array], Array], Array]:
    """Standard Student t vectors, as a function of which are Cauchy, and a uniform for each.

    They are normals over the root of a chi-squared's mean. All come from one call of the generator,
    since each call takes a quarter of a second to compile.
    """
    shape = (size + CORE_DF // 2 + 1, count)
    signed = computed_once(lambda: stream.draw(shape).signed_tail(dtype))()
    normals = materialize(jnp.sign(signed[: size + 1]) * normal_draw(jnp.abs(signed[: size + 1])))
    *uniforms, spare = 2 * jnp.abs(signed[size:])

    def vectors(is_cauchy: Array) -> Array:
        core = -2 * quickly(jnp.log, math.prod(uniforms)) / CORE_DF
        mean_square = jnp.where(is_cauchy, normals[size] ** 2, core)
        scale = materialize(jax.lax.rsqrt(jnp.maximum(mean_square, jnp.finfo(dtype).eps ** 2)))
        return normals[:size] * scale[None]

    return vectors, spare


class Assignment(NamedTuple):
    """An E step: each component's share of each point, and the point's latent precision there."""

    responsibility: Array
    precision: Array

    @staticmethod
    def of(components: Ellipsoids, shares: Array, z: Array) -> "Assignment":
        """The E step, for the cores alone."""
        squares = jnp.nan_to_num(components.squares(z), nan=jnp.finfo(z.dtype).max)
        logits = jnp.log(shares)[:, None] + components.log_densities(squares, CORE_DF)
        precision = jnp.maximum((CORE_DF + len(z)) / (CORE_DF + squares), _LEAST_PRECISION)
        return Assignment(jax.nn.softmax(logits, axis=0), precision)


class Fit(NamedTuple):
    """An M step: the components, their shares, and the effective number of points in each."""

    components: Ellipsoids
    shares: Array
    counts: Array

    @staticmethod
    def of(assignment: Assignment, z: Array, weights: Array) -> "Fit":
        """The M step. A component with too few points borrows the others' mean scale matrix."""
        held, shares, counts = Membership.of(assignment.responsibility, weights)
        pull = held * assignment.precision  # a Student t heeds its far points less
        pull /= pull.sum(1, keepdims=True) + jnp.finfo(z.dtype).tiny ** 0.5
        center = matmul(pull, z.T)
        deviations = (z[None] - center[..., None]) * jnp.sqrt(pull)[:, None]
        covariance = matmul(deviations, deviations.mT)
        pooled = (shares[:, None, None] * covariance).sum(0, keepdims=True)
        doubt = (1 / (1 + (counts / (len(z) + 2)) ** 2))[:, None, None]
        covariance = (1 - doubt) * covariance + doubt * pooled
        return Fit(Ellipsoids.of(center, covariance), shares / shares.sum(), counts)


def reseeded(assignment: Assignment, weights: Array, seeds: Array, z: Array, fit: Fit) -> Fit:
    """Moves the most redundant components to the points numbered `seeds`, to share their owners'.

    EM alone would leave one component stretched over two modes, and three crowded on another.
    """
    responsibility = assignment.responsibility
    overlap = matmul(responsibility * weights[None], responsibility.T)
    is_heavier = fit.shares[None] > fit.shares[:, None]
    redundancy = jnp.where(is_heavier, overlap, 0).sum(1) / (overlap.sum(1) + 1e-30)
    redundancy = jnp.where(fit.counts < 2, 1, redundancy)
    redundancy, spare = jax.lax.top_k(redundancy.astype(jnp.float32), seeds.size)
    spare = jnp.where(redundancy > _REDUNDANT, spare, fit.shares.size)
    owners = jnp.argmax(responsibility[:, seeds], axis=0).astype(jnp.int32)
    source = indices(fit.shares.shape).at[spare].set(owners, mode="drop")
    components = jax.tree.map(lambda leaf: leaf[source], fit.components)
    components = components._replace(
        center=components.center.at[spare].set(z[:, seeds].T, mode="drop")
    )
    return fit._replace(components=components, shares=fit.shares[source])
