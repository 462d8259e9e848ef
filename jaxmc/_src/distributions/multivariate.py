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
from jaxmc._src.backend.linear import apply_matrix, matmul
from jaxmc._src.base.arguments import ArrayLike, as_array, as_floats, float_dtype
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.host import in_float64
from jaxmc._src.base.status import warn_if_displaced
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.normal import normal_draw
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream
from jaxmc._src.core.unrounded import Unrounded, outruns_floats
from jaxmc._src.distributions.base import Distribution, at_rank, is_positive, mirror
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.distributions.gamma import (
    StudentT,
    log_gamma_quantile,
    stretched_log_density,
    student_entropy,
    student_log_stretch,
)
from jaxmc._src.distributions.log_gamma import log_gamma_over_mean
from jaxmc._src.numerics.information import dirichlet_divergence, dirichlet_entropy
from jaxmc._src.numerics.special import (
    LOG_SQRT_2PI,
    exp_remainder,
    log_gamma_density,
    log_gamma_peak,
    log_quotient,
)

_OR_FACTOR = "or a lower-triangular scale_tril with a positive diagonal"

_CANCELLING = 100  # a total concentration, beyond which the plain density loses three digits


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
    _has_poles = True
    _requirement = "positive, finite concentrations"
    _event_ranks: ClassVar[dict[str, int]] = {"concentration": 1}

    def __init__(self, concentration: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._set(**as_floats(dtype, concentration=concentration))
        if self.event_shape in ((), (0,)):
            raise ValueError("concentration must be a vector, or a batch of vectors.")
        self._check()

    @property
    def _is_often_clamped(self) -> bool:
        return outruns_floats(self.concentration, jnp.finfo(self.float_type).tiny)

    @property
    def is_on_simplex(self) -> bool:
        return True

    @property
    def event_shape(self) -> Shape:
        """The last axis of the concentration."""
        return self.concentration.shape[-1:]

    def _is_valid(self) -> Array:
        return is_positive(self.concentration).all(-1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(self.concentration)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Dirichlet):
            return None
        return dirichlet_divergence(self.concentration, other.concentration)

    def _ends(self) -> tuple[Any, Any]:
        return 0, 1

    def moments(self) -> tuple[Array, Array]:
        total = self.concentration.sum(-1, keepdims=True)
        mean = self.concentration / total
        # 1 - mean cancels where one share is nearly everything, and the sum of the others does not.
        is_most = mean > 0.5
        rest = jnp.where(is_most, jnp.where(is_most, 0, mean).sum(-1, keepdims=True), 1 - mean)
        return mean, mean * rest / (total + 1)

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
        is_inner = (a.sum(-1) > _CANCELLING) & jnp.all(x > 0, axis=-1)
        stable = self.unrounded_log_density(jnp.log(jnp.where(x > 0, x, 1)))
        value = jnp.where(is_inner, stable, value)
        return jnp.where(is_outside, -jnp.inf, value)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.concentration.shape
        a = at_rank(self.concentration, len(shape))
        y, info = log_gamma_over_mean(stream, a, shape)
        return _on_simplex(y, a), info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        shape += self.concentration.shape
        a = at_rank(self.concentration, len(shape))
        y, info = log_gamma_over_mean(stream, a, shape)
        log_means = jnp.log(a / a.sum(-1, keepdims=True))
        log_x = jax.nn.log_softmax(y + log_means, axis=-1)
        return Unrounded(_on_simplex(y, a), self.unrounded_log_density(log_x), log_x), info

    def unrounded_log_density(self, exact: Array) -> Array:
        """That of gamma variates with this sum, over that of their sum. Nothing in it cancels."""
        log_x = self._aligned(exact)
        a = at_rank(self.concentration, log_x.ndim)
        total = a.sum(-1, keepdims=True)
        terms = log_gamma_density(log_x - jnp.log(a / total), a) - log_x
        return terms.sum(-1) - log_gamma_peak(total[..., 0])


def _on_simplex(y: Array, a: Array) -> Array:
    """The shares of gamma variates, given as log(X / a)."""
    x = jax.nn.softmax(y + jnp.log(a), axis=-1)
    return with_gradient_of(x, jnp.maximum(x, jnp.finfo(x.dtype).tiny))


class _Elliptical(_VectorDistribution):
    """`loc + scale_tril @ z` for a spherical z."""

    loc: Array
    scale_tril: Array
    _event_ranks: ClassVar[dict[str, int]] = {"loc": 1, "scale_tril": 2}

    def _factorize(
        self,
        name: str,
        center: ArrayLike,
        dtype: DTypeLike,
        square: ArrayLike | None,
        scale_tril: ArrayLike | None,
    ) -> None:
        """Stores the centre as `loc`, and the factor of the matrix `name` unless that is given."""
        if (square is None) == (scale_tril is None):
            raise TypeError(f"{type(self).__name__} takes exactly one of {name} and scale_tril.")
        loc = as_array("loc", center, dtype)
        name, given = (name, square) if scale_tril is None else ("scale_tril", scale_tril)
        matrix = as_array(name, given, loc.dtype)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}.")
        if loc.ndim == 0:
            loc = jnp.full(matrix.shape[-1], loc)
        if loc.shape[-1] != matrix.shape[-1]:
            raise ValueError(f"loc has shape {loc.shape}, but {name} has shape {matrix.shape}.")
        factor = _precise_cholesky(given, matrix) if scale_tril is None else _if_lower(matrix)
        self._set(loc=loc, scale_tril=factor)
        self._check()
        warn_if_displaced("loc", center, dtype, lambda: self._diagonal)

    @property
    def event_shape(self) -> Shape:
        """The last axis of `loc`."""
        return self.loc.shape[-1:]

    def _is_valid(self) -> Array:
        is_row_valid = jnp.isfinite(self.scale_tril).all(-1) & is_positive(self._diagonal)
        return (jnp.isfinite(self.loc) & is_row_valid).all(-1)

    def _stand_ins(self) -> dict[str, Any]:
        return {"scale_tril": np.eye(self.loc.shape[-1])}

    @property
    def _factor(self) -> Array:
        """The lower triangle, which is all that an optimiser may then change."""
        return jnp.tril(self.scale_tril)

    @property
    def _log_determinant(self) -> Array:
        return jnp.log(self._diagonal).sum(-1)

    def _normals(self, stream: Stream, shape: Shape) -> Array:
        return stream.draw(shape + self.event.shape).normal(self.float_type)

    def moments(self) -> tuple[Array, Array]:
        squares = (self._factor**2).sum(-1)
        shape = self.event.shape
        return jnp.broadcast_to(self.loc, shape), jnp.broadcast_to(squares, shape)

    def _offsets_at(self, points: Points, shape: Shape) -> Array:
        """Centred normal vectors."""
        p, is_upper = points.take(shape, self.event.shape, self.float_type)
        return apply_matrix(self._factor, mirror(normal_draw(p), is_upper))

    @property
    def _diagonal(self) -> Array:
        return jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)

    @property
    def _ellipsoid(self) -> Ellipsoids:
        return Ellipsoids.from_cholesky(self.loc, self._factor)


@compiled()
def _if_lower(matrix: Array) -> Array:
    """The matrix, or zeros if it is not lower triangular, as an upper factor or a covariance."""
    return jnp.where((jnp.triu(matrix, 1) == 0).all((-2, -1), keepdims=True), matrix, 0)


def _precise_cholesky(given: ArrayLike | None, matrix: Array) -> Array:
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
    fixed = jax.lax.stop_gradient(matrix)
    is_sound = (jnp.abs(fixed - fixed.mT) <= slack) & jnp.isfinite(jnp.linalg.cholesky(fixed))
    is_valid = is_sound.all((-2, -1), keepdims=True)
    # XLA sees that this is the same factor. A bad matrix in a batch then gets no NaN gradient.
    return jnp.where(is_valid, jnp.linalg.cholesky(jnp.where(is_valid, matrix, fixed)), 0)


class MultivariateNormal(_Elliptical):
    """The multivariate normal distribution.

    Give it the `covariance`, or its lower-triangular factor `scale_tril`, which saves factoring it.

    Attributes:
        loc: the mean.
        scale_tril: the Cholesky factor of the covariance.

    Examples:
        >>> normal = jaxmc.MultivariateNormal([-1, 1], [[1.44, 0.3], [0.3, 0.25]])
        >>> normal.sample(key, 4).shape
        (4, 2)
    """

    _requirement = f"a finite loc and a symmetric, positive definite covariance, {_OR_FACTOR}"

    def __init__(
        self,
        loc: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        scale_tril: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        dtype = float_dtype(dtype, loc, covariance, scale_tril)
        self._factorize("covariance", loc, dtype, covariance, scale_tril)

    def _entropy(self) -> Array:
        return self.event_shape[0] * (0.5 + LOG_SQRT_2PI) + self._log_determinant

    def _divergence(self, other: Any) -> Array | None:
        """In the coordinates in which the other is standard, this law's factor is I + change."""
        if not isinstance(other, MultivariateNormal):
            return None
        inverse = other._ellipsoid.inverse_axes
        change = matmul(inverse, self._factor - other._factor)
        shift = apply_matrix(inverse, self.loc - other.loc)
        own, theirs = self._diagonal, other._diagonal
        stretches = exp_remainder(2 * log_quotient(own, theirs, own - theirs))
        return (shift**2 + stretches + (jnp.tril(change, -1) ** 2).sum(-1)).sum(-1) / 2

    def log_density(self, x: Array) -> Array:
        return self._ellipsoid.normal_log_density(self._aligned(x))

    def from_points(self, points: Points, shape: Shape) -> Array:
        offsets = self._offsets_at(points, shape)
        return at_rank(self.loc, offsets.ndim) + offsets

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        drawn, info = self.draw_unrounded(stream, shape)
        return drawn.x, info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        z = self._normals(stream, shape)
        x = at_rank(self.loc, z.ndim) + apply_matrix(self._factor, z)
        standard = -(z**2).sum(-1) / 2 - z.shape[-1] * LOG_SQRT_2PI
        return Unrounded(x, standard - at_rank(self._log_determinant, standard.ndim), x), report(
            shape
        )


class MultivariateStudentT(_Elliptical):
    """The multivariate Student t. For df > 2 its covariance is `scale_matrix * df / (df - 2)`.

    Give it the `scale_matrix`, or its lower-triangular factor `scale_tril`.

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
        "a positive, finite df, a finite loc and a symmetric, positive definite scale_matrix, "
        + _OR_FACTOR
    )

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike,
        scale_matrix: ArrayLike | None = None,
        *,
        scale_tril: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        dtype = float_dtype(dtype, df, loc, scale_matrix, scale_tril)
        self._set(**as_floats(dtype, df=df))
        self._factorize("scale_matrix", loc, dtype, scale_matrix, scale_tril)

    def _entropy(self) -> Array:
        return student_entropy(self.df, self.event_shape[0]) + self._log_determinant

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

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        z = self._normals(stream, shape)
        law = self._at_rank(z.ndim - 1)
        log_stretch, info = student_log_stretch(stream, self.df, z.shape[:-1])
        x = law.loc + apply_matrix(self._factor, z) * jnp.exp(log_stretch)[..., None]
        standard = stretched_log_density((z**2).sum(-1), log_stretch, law.df, z.shape[-1])
        return Unrounded(x, standard - law._log_determinant, x), info
