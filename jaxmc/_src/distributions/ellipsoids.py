"""The multivariate normal and Student t laws, as affine images of spherical ones.

A named law's points are rows, as a user's are, and each belongs to one member of the batch. A fit's
points are columns, which XLA vectorises better, and each is compared with every member.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from jaxmc._src.backend.linear import apply_matrix, matmul
from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.distributions.gamma import student_log_density, student_log_stretch
from jaxmc._src.numerics.special import LOG_SQRT_2PI

_JITTER = 2e-6  # added to a correlation matrix, so that float32 can factor it


def _identities(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


@storable
class Ellipsoids(NamedTuple):
    """The maps z -> `center + axes @ z`. Leading axes are a batch."""

    center: Array
    axes: Array
    inverse_axes: Array
    log_determinant: Array

    @staticmethod
    def from_cholesky(center: Array, factor: Array) -> "Ellipsoids":
        """From lower-triangular axes."""
        inverse = solve_triangular(factor, _identities(factor), lower=True)
        log_determinant = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
        return Ellipsoids(center, factor, inverse, log_determinant)

    @staticmethod
    def of(center: Array, covariance: Array) -> "Ellipsoids":
        """From scale matrices."""
        identity = _identities(covariance)
        floor = jnp.finfo(center.dtype).eps ** 2 * (center**2 + _JITTER)  # the float grid's own
        variance = jnp.diagonal(covariance, axis1=1, axis2=2)
        padding = (_JITTER * center.shape[1] * variance + floor)[:, None] * identity
        axes = jnp.linalg.cholesky(covariance + padding)
        axes = jnp.where(jnp.isfinite(axes).all((1, 2), keepdims=True), axes, identity)
        return Ellipsoids.from_cholesky(center, axes)

    @staticmethod
    def from_axes(center: Array, axes: Array) -> "Ellipsoids":
        """From any matrices of axes. Rows are scaled first, or pivoting would follow the units."""
        units = jnp.abs(axes).max(2, keepdims=True)
        factors = lu_factor(axes / units)
        pivots = jnp.abs(jnp.diagonal(factors[0], axis1=1, axis2=2))
        log_determinant = jnp.log(pivots).sum(1) + jnp.log(units).sum((1, 2))
        inverse = lu_solve(factors, _identities(axes)) / units.mT
        return Ellipsoids(center, axes, inverse, log_determinant)

    @staticmethod
    def spheres(center: Array, radius: float = 1.0) -> "Ellipsoids":
        """Of one radius."""
        count, size = center.shape
        identity = jnp.broadcast_to(jnp.eye(size, dtype=center.dtype), (count, size, size))
        log_determinant = jnp.full(count, size * math.log(radius), center.dtype)
        return Ellipsoids(center, radius * identity, identity / radius, log_determinant)

    # For points that are rows.

    def draw_student(self, stream: Stream, shape: Shape, df: Array) -> tuple[Array, Info]:
        """Images of standard Student t vectors."""
        log_stretch, info = student_log_stretch(stream, df, shape)
        offsets = self._offsets(stream, shape) * jnp.exp(log_stretch)[..., None]
        return at_rank(self.center, offsets.ndim) + offsets, info

    def normal_log_density(self, x: Array) -> Array:
        """The log-density of the normal law, for points of at least the rank of the batch's."""
        square, log_determinant = self.distances(x)
        return -0.5 * square - log_determinant - x.shape[-1] * LOG_SQRT_2PI

    def student_log_density(self, x: Array, df: Array) -> Array:
        """The log-density of `draw_student`."""
        square, log_determinant = self.distances(x)
        df = at_rank(df, square.ndim)
        return student_log_density(jnp.log1p(square / df), df, x.shape[-1]) - log_determinant

    def squares_of_rows(self, y: Array) -> Array:
        """The squared Mahalanobis distance from every centre, of each of a few points."""
        offsets = y[None] - self.center[:, None]
        return ((self.inverse_axes[:, None] * offsets[:, :, None]).sum(3) ** 2).sum(2)

    def _offsets(self, stream: Stream, shape: Shape) -> Array:
        z = stream.draw((*shape, self.center.shape[-1])).normal(self.center.dtype)
        return apply_matrix(self.axes, z)

    def distances(self, x: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distance, and the log-determinant at its rank."""
        z = apply_matrix(self.inverse_axes, x - at_rank(self.center, x.ndim))
        return (z**2).sum(-1), at_rank(self.log_determinant, x.ndim - 1)

    # For points that are columns.

    def whiten(self, y: Array) -> Array:
        """The preimages of points, for a single ellipsoid."""
        return matmul(self.inverse_axes, y - self.center[:, None])

    def squares(self, z: Array) -> Array:
        """The squared Mahalanobis distance of every point from every centre."""
        count, size = self.center.shape
        whitened = matmul(self.inverse_axes.reshape(-1, size), z).reshape(count, size, -1)
        shift = (self.inverse_axes * self.center[:, None]).sum(2, keepdims=True)
        return ((whitened - shift) ** 2).sum(1)

    def log_densities(self, squares: Array, df: int) -> Array:
        """Those of each component's Student t."""
        size = self.center.shape[-1]
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        constant -= size / 2 * math.log(df * math.pi)
        log_spread = jnp.log(1 + squares / df)
        return constant - self.log_determinant[..., None] - (df + size) / 2 * log_spread
