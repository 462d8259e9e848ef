"""The multivariate normal and Student t laws, as affine images of spherical ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.linear import apply_matrix
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.distributions.gamma import student_log_density, student_stretch
from jaxmc._src.numerics.special import LOG_SQRT_2PI


class Ellipsoid(NamedTuple):
    """The map z -> `center + axes @ z`. Leading axes are a batch."""

    center: Array
    axes: Array
    inverse_axes: Array
    log_determinant: Array

    def draw_normal(self, stream: Stream, shape: Shape) -> Array:
        """Images of standard normal vectors. `shape` includes the batch."""
        return at_rank(self.center, len(shape) + 1) + self._offsets(stream, shape)

    def draw_student(self, stream: Stream, shape: Shape, df: Array) -> tuple[Array, Info]:
        """Images of standard Student t vectors."""
        stretch, info = student_stretch(stream, df, shape)
        offsets = self._offsets(stream, shape) * stretch[..., None]
        return at_rank(self.center, offsets.ndim) + offsets, info

    def normal_log_density(self, x: Array) -> Array:
        """The log-density of `draw_normal`, for points of at least the rank of the batch's."""
        square, log_determinant = self._whiten(x)
        return -0.5 * square - log_determinant - x.shape[-1] * LOG_SQRT_2PI

    def student_log_density(self, x: Array, df: Array) -> Array:
        """The log-density of `draw_student`."""
        square, log_determinant = self._whiten(x)
        df = at_rank(df, square.ndim)
        return student_log_density(jnp.log1p(square / df), df, x.shape[-1]) - log_determinant

    def _offsets(self, stream: Stream, shape: Shape) -> Array:
        z = stream.draw((*shape, self.center.shape[-1])).normal(self.center.dtype)
        return apply_matrix(self.axes, z)

    def _whiten(self, x: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distance, and the log-determinant at its rank."""
        z = apply_matrix(self.inverse_axes, x - at_rank(self.center, x.ndim))
        return (z**2).sum(-1), at_rank(self.log_determinant, x.ndim - 1)
