"""Distributions of vectors."""

import contextlib
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import apply_matrix
from jaxmc._src.base.arguments import ArrayLike, as_array, as_floats, float_dtype
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.host import in_float64
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.normal import normal_draw
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.base import Distribution, at_rank, is_finite, is_positive, mirror
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.distributions.gamma import StudentT, log_gamma_quantile
from jaxmc._src.distributions.log_gamma import log_gamma_over_mean


class _VectorDistribution(Distribution):
    def _aligned(self, x: Array) -> Array:
        """Points at the rank of the draws, or above it."""
        if x.shape[-1:] != self.event_shape:
            raise ValueError(f"x must end in an axis of {self.event_shape}, not {x.shape}.")
        return at_rank(x.astype(self.float_type), len(self.event.shape))


class Dirichlet(_VectorDistribution):
    """The Dirichlet distribution on the simplex. The last axis of `concentration` is the event.

    Examples:
        >>> x = jaxmc.Dirichlet([1.0, 2.0, 3.0]).sample(key, 5)
        >>> x.shape, bool(jnp.allclose(x.sum(-1), 1))
        ((5, 3), True)
    """

    concentration: Array
    _requirement = "positive, finite concentrations"
    _event_ranks: ClassVar[dict[str, int]] = {"concentration": 1}

    def __init__(self, concentration: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._set(**as_floats(dtype, concentration=concentration))
        if self.event_shape in ((), (0,)):
            raise ValueError("concentration must be a vector, or a batch of vectors.")
        self._check()

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of the concentration."""
        return self.concentration.shape[:-1]

    @property
    def is_on_simplex(self) -> bool:
        return True

    @property
    def event_shape(self) -> Shape:
        """The last axis of the concentration."""
        return self.concentration.shape[-1:]

    def _is_valid(self) -> Array:
        return is_positive(self.concentration)

    def _ends(self) -> tuple[Any, Any]:
        return 0, 1

    def moments(self) -> tuple[Array, Array]:
        total = self.concentration.sum(-1, keepdims=True)
        mean = self.concentration / total
        return mean, mean * (1 - mean) / (total + 1)

    def from_points(self, points: Points, shape: Shape) -> Array:
        p, is_upper = points.take(shape, self.event.shape, self.float_type)
        a = at_rank(self.concentration, p.ndim)
        return _on_simplex(log_gamma_quantile(a, p, is_upper), a)

    def log_density(self, x: Array) -> Array:
        x = self._aligned(x)
        a = at_rank(self.concentration, x.ndim)
        slack = 4 * x.shape[-1] * jnp.finfo(x.dtype).eps ** 0.75
        is_outside = jnp.any(x < 0, axis=-1) | (jnp.abs(x.sum(-1) - 1) > slack)
        value = (xlogy(a - 1, jnp.abs(x)) - gammaln(a)).sum(-1) + gammaln(a.sum(-1))
        return jnp.where(is_outside, -jnp.inf, value)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.concentration.shape
        a = at_rank(self.concentration, len(shape))
        y, info = log_gamma_over_mean(stream, a, shape)
        return _on_simplex(y, a), info


def _on_simplex(y: Array, a: Array) -> Array:
    """The shares of gamma variates, given as log(X / a)."""
    x = jax.nn.softmax(y + jnp.log(a), axis=-1)
    return with_gradient_of(x, jnp.maximum(x, jnp.finfo(x.dtype).tiny))


class _Elliptical(_VectorDistribution):
    """`loc + scale_tril @ z` for a spherical z."""

    loc: Array
    scale_tril: Array
    _event_ranks: ClassVar[dict[str, int]] = {"loc": 1, "scale_tril": 2}

    def _factorize(self, name: str, loc: Array, given: ArrayLike) -> None:
        matrix = as_array(name, given, loc.dtype)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}.")
        if loc.ndim == 0:
            loc = jnp.full(matrix.shape[-1], loc)
        if loc.shape[-1] != matrix.shape[-1]:
            raise ValueError(f"loc has shape {loc.shape}, but {name} has shape {matrix.shape}.")
        self._set(loc=loc, scale_tril=_precise_cholesky(given, matrix))
        self._check()

    @property
    def batch_shape(self) -> Shape:
        """The broadcast leading axes of the parameters."""
        return jnp.broadcast_shapes(self.loc.shape[:-1], self.scale_tril.shape[:-2])

    @property
    def event_shape(self) -> Shape:
        """The last axis of `loc`."""
        return self.loc.shape[-1:]

    def _is_valid(self) -> Array:
        return is_finite(self.loc) & is_finite(self.scale_tril) & is_positive(self._diagonal)

    def moments(self) -> tuple[Array, Array]:
        squares = (self.scale_tril**2).sum(-1)
        shape = self.event.shape
        return jnp.broadcast_to(self.loc, shape), jnp.broadcast_to(squares, shape)

    def _offsets_at(self, points: Points, shape: Shape) -> Array:
        """Centred normal vectors."""
        p, is_upper = points.take(shape, self.event.shape, self.float_type)
        return apply_matrix(self.scale_tril, mirror(normal_draw(p), is_upper))

    @property
    def _diagonal(self) -> Array:
        return jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)

    @property
    def _ellipsoid(self) -> Ellipsoids:
        return Ellipsoids.from_cholesky(self.loc, self.scale_tril)


def _precise_cholesky(given: ArrayLike, matrix: Array) -> Array:
    """Factors a matrix on the host before rounding it, which would swamp its small eigenvalues."""
    precise = in_float64(given)
    if precise is not None and np.allclose(precise, precise.swapaxes(-1, -2), rtol=1e-9, atol=0):
        with contextlib.suppress(np.linalg.LinAlgError):
            return as_array("the matrix", np.linalg.cholesky(precise), matrix.dtype)
    return _cholesky(matrix)


@compiled()
def _cholesky(matrix: Array) -> Array:
    """The Cholesky factor, or zeros for a matrix that is not symmetric and positive definite."""
    scales = jnp.sqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    slack = jnp.finfo(matrix.dtype).eps ** 0.4 * scales[..., None] * scales[..., None, :]
    factor = jnp.linalg.cholesky(matrix)
    is_valid = (jnp.abs(matrix - matrix.mT) <= slack) & jnp.isfinite(factor)
    return jnp.where(is_valid.all((-2, -1), keepdims=True), factor, 0)


class MultivariateNormal(_Elliptical):
    """The multivariate normal distribution.

    Attributes:
        loc: the mean.
        scale_tril: the Cholesky factor of the covariance.

    Examples:
        >>> normal = jaxmc.MultivariateNormal([-1, 1], [[1.44, 0.3], [0.3, 0.25]])
        >>> normal.sample(key, 4).shape
        (4, 2)
    """

    _requirement = "a finite loc and a symmetric, positive definite covariance"

    def __init__(
        self, loc: ArrayLike, covariance: ArrayLike, *, dtype: DTypeLike | None = None
    ) -> None:
        loc = as_array("loc", loc, float_dtype(dtype, loc, covariance))
        self._factorize("covariance", loc, covariance)

    def log_density(self, x: Array) -> Array:
        return self._ellipsoid.normal_log_density(self._aligned(x))

    def from_points(self, points: Points, shape: Shape) -> Array:
        offsets = self._offsets_at(points, shape)
        return at_rank(self.loc, offsets.ndim) + offsets

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        return self._ellipsoid.draw_normal(stream, shape + self.batch_shape), report(shape)


class MultivariateStudentT(_Elliptical):
    """The multivariate Student t. For df > 2 its covariance is `scale_matrix * df / (df - 2)`.

    Attributes:
        df: the degrees of freedom.
        loc: the centre.
        scale_tril: the Cholesky factor of the scale matrix.

    Examples:
        >>> jaxmc.MultivariateStudentT(4, jnp.zeros(3), jnp.eye(3)).sample(key, 2).shape
        (2, 3)
    """

    df: Array
    _requirement = (
        "a positive, finite df, a finite loc and a symmetric, positive definite scale_matrix"
    )

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike,
        scale_matrix: ArrayLike,
        *,
        dtype: DTypeLike | None = None,
    ) -> None:
        values = as_floats(dtype, df=df, loc=loc, scale_matrix=scale_matrix)
        self._set(df=values["df"])
        self._factorize("scale_matrix", values["loc"], scale_matrix)

    @property
    def batch_shape(self) -> Shape:
        """The broadcast leading axes of the parameters."""
        return jnp.broadcast_shapes(super().batch_shape, self.df.shape)

    def _is_valid(self) -> Array:
        return super()._is_valid() & is_positive(self.df)

    def log_density(self, x: Array) -> Array:
        return self._ellipsoid.student_log_density(self._aligned(x), self.df)

    def moments(self) -> tuple[Array, Array]:
        loc, squares = super().moments()
        return StudentT(self.df[..., None], loc, jnp.sqrt(squares)).moments()

    def from_points(self, points: Points, shape: Shape) -> Array:
        p, is_upper = points.take(shape, self.batch_shape, self.float_type)
        stretch = jnp.exp(-log_gamma_quantile(at_rank(self.df, p.ndim) / 2, p, is_upper) / 2)
        offsets = self._offsets_at(points, shape) * stretch[..., None]
        return at_rank(self.loc, offsets.ndim) + offsets

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        return self._ellipsoid.draw_student(stream, shape + self.batch_shape, self.df)
