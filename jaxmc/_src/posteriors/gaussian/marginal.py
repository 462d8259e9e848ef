"""Integrates out coupled effects with the normal law that has their conditional mode and precision.

The estimate is the ratio of the joint density to that law at a draw from it. If the log-density is
quadratic in the effects, the ratio is the same at every draw, and the estimate is exact. If not,
the law is Laplace's approximation, and the estimate varies more with each ill-informed effect.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.base.trees import indices, select
from jaxmc._src.core.random import Stream
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.numerics.square_roots import Factor
from jaxmc._src.posteriors.gaussian.precision import Precision
from jaxmc._src.posteriors.gaussian.survey import nearby
from jaxmc._src.posteriors.gaussian.tails import measure_skews, skewed
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal, floats_across
from jaxmc._src.tracing.batching import along_last_axis
from jaxmc._src.tracing.capture import Function

# In Newton's search for the effects' mode. Far out from the mass, a rough mode will do.
_MOST_FACTORS, _FAR_OUT_FACTORS = 16, 2
_STEPS_PER_FACTOR = 5  # a gradient costs far less than a factor
_ARRIVED = 0.1  # deviations between the mode and where the last step ended
_COARSE, _UNRESOLVED = 16.0, 4.0  # floats within a deviation; with fewer, rounding rules the ratio
_MISMATCH = 1.0  # in log-density at a draw, beyond which floats have not resolved a quadratic
_MOST_DRAWS = 8  # for one estimate. They then cost about as much as the search for the mode
_CHUNK = 2**17  # elements in the largest array, so that a few fit in a CPU's cache
_LAPACK = frozenset(["cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"])


class _Point(NamedTuple):
    """Effects, the log-density there, and its gradient in the units of the factor."""

    effects: Array
    value: Array
    slope: Array

    @property
    def squared_distance(self) -> Array:
        """To the mode, in deviations."""
        return (self.slope**2).sum()


class _Mode(NamedTuple):
    near: _Point
    factor: Factor
    distance: Array  # in deviations. It is infinite unless the factor is that of a point nearby


class Gaussian(Marginal):
    """`log_density(shared, (effects,))` is the joint one, of a single vector of effects."""

    log_density: Function
    precision: Precision

    @property
    def width(self) -> int:
        return max(self.log_density.width, self.precision.width)

    @property
    def _goes_point_by_point(self) -> bool:
        """Two batched factorisations at once can deadlock a CPU's threads."""
        return self.precision.needs_lapack or not _LAPACK.isdisjoint(self.log_density.primitives)

    @property
    def chunk_size(self) -> int:
        return block_size(2 * _CHUNK // self.width, self.width, smallest=64, largest=256)

    @property
    def block_size(self) -> int:
        """Large enough for a fit to see where it is thin, which shortens the audit by far more."""
        return max(super().block_size, 2**10)

    @property
    def fewest_draws(self) -> int:
        """Enough for a few scales whose posteriors reach down to zero, however dear a point is."""
        return 2**18

    def prepared(self, shared: Array) -> "Gaussian":
        return self._replace(precision=_prepared(self.precision, shared, self.center[0]))

    def _at(self, shared: Array, effects: Array) -> Array:
        return self.log_density(shared, (effects,))

    def _point(self, shared: Array, effects: Array, factor: Factor) -> _Point:
        value, gradient = jax.value_and_grad(self._at, 1)(shared, effects)
        return _Point(effects, value, factor.whiten(gradient))

    def _log_integral(self, x: Array) -> tuple[Array, Array]:
        """Laplace's approximation, and a function of x that has its gradient."""
        raise NotImplementedError

    def _estimate(self, shared: Array, is_far_out: Array, noise: Any) -> Integrated:
        """At one point, from its share of what `_noise` drew."""
        raise NotImplementedError

    def _noise(self, stream: Stream, size: int) -> Any:
        raise NotImplementedError

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        def at(marginal: Gaussian, x: Array) -> tuple[Array, Array]:
            gradient, value = jax.grad(lambda x: marginal._log_integral(x)[::-1], has_aux=True)(x)
            return value, gradient

        if self._goes_point_by_point:
            return lane_by_lane(lambda own, _: at(*own), (self, x))
        return at(self, x)

    def integrate_chunk(self, shared: Array, is_far_out: Array, stream: Stream) -> Integrated:
        points = shared, is_far_out, self._noise(stream, len(shared))
        if self._goes_point_by_point:
            one_by_one = functools.partial(lane_by_lane, lambda own, _: own[0]._estimate(*own[1]))
            return jax.vmap(lambda point: one_by_one((self, point)))(points)
        batched: Callable[..., Any] = jax.vmap if is_sharded() else along_last_axis
        return batched(lambda point: self._estimate(*point))(points)


@compiled(effort="least")
def _prepared(precision: Precision, shared: Array, effects: Array) -> Precision:
    return precision.prepared(jnp.asarray(nearby(shared)), effects)


def _log_volume(factor: Factor) -> Array:
    """The log of the integral of exp(-|R u|^2 / 2)."""
    return (LOG_SQRT_2PI - jnp.log(factor.pivots)).sum()


class Exact(Gaussian):
    """For a log-density that is quadratic in the effects."""

    @property
    def cost(self) -> int:
        return 6 * self.log_density.cost + self.precision.cost

    @property
    def most_nodes(self) -> int:
        return 1

    def is_flat_at(self, shared: Array) -> bool:
        return bool(_is_singular(self, shared))

    def _near_mode(self, shared: Array, factor: Factor) -> _Point:
        """Newton's first step would be exact, but for its rounding, which the next ones mend."""

        def is_far(state: tuple[_Point, Array]) -> Array:
            point, number = state
            return (number == 0) | ((point.squared_distance > 1) & (number < _STEPS_PER_FACTOR))

        def step(state: tuple[_Point, Array]) -> tuple[_Point, Array]:
            point, number = state
            effects = point.effects + jnp.where(number == 0, 0, factor.colour(point.slope))
            return self._point(shared, effects, factor), number + 1

        (center,) = self.center
        start = _Point(center, jnp.zeros((), self.dtype), jnp.zeros_like(center))
        return control.while_loop(is_far, step, (start, jnp.int32(0)))[0]

    def _log_integral(self, x: Array) -> tuple[Array, Array]:
        factor, log_determinant = self.precision.at(x)(self.center[0])
        near = self._near_mode(lax.stop_gradient(x), factor)
        height = self._at(x, near.effects + factor.colour(near.slope))
        return height + _log_volume(factor), height - log_determinant

    def _noise(self, stream: Stream, size: int) -> Array:
        return stream.draw((self.center[0].size, size)).normal(self.dtype).T

    def _estimate(self, shared: Array, is_far_out: Array, noise: Array) -> Integrated:
        factor, _ = self.precision.at(shared)(self.center[0])
        near = self._near_mode(shared, factor)
        effects = near.effects + factor.colour(near.slope + noise)
        # The height of the mode, as the draw shows it, and as the quadratic predicts it.
        shown = self._at(shared, effects) + (noise**2).sum() / 2
        predicted = near.value + near.squared_distance / 2
        is_coarse = (jnp.abs(shown - predicted) > _MISMATCH) | (near.squared_distance > 1)
        height = jnp.where(is_coarse, jnp.minimum(predicted, near.value + 1), shown)
        return Integrated(height + _log_volume(factor), (effects,), is_coarse, jnp.asarray(False))


@compiled(effort="least")
def _is_singular(marginal: Exact, shared: Array) -> Array:
    """Whether the factor fails to invert the Hessian, at a point where the density is finite."""
    (center,) = marginal.center
    factor, _ = marginal.precision.at(shared)(center)
    _, times_hessian = jax.vjp(functools.partial(jax.grad(marginal._at, 1), shared), center)
    (product,) = times_hessian(factor.colour(jnp.ones_like(center)))
    is_inverse = jnp.abs(factor.whiten(product) + 1).max() < 1 / 2
    return ~is_inverse & jnp.isfinite(marginal._at(shared, center))


class _Search(NamedTuple):
    """Newton's method. `length` is the share of a full step that the next one takes."""

    point: _Point
    length: Array
    moved: Array  # since the factor was made, in its units
    number: Array


class Approximate(Gaussian):
    """For any other log-density.

    Attributes:
        skews: for each coordinate of the whitened effects, how its two tails are stretched.
    """

    skews: Array
    margin = 64  # its errors have a heavier tail than their variance suggests

    @property
    def cost(self) -> int:
        return 24 * self.log_density.cost + 2 * self.precision.cost

    @property
    def most_nodes(self) -> int:
        return _MOST_DRAWS

    def _steps(self, shared: Array, effects: Array, length: Array, factor: Factor) -> _Search:
        """A few steps with one factor, damped wherever one falls."""

        def advance(here: _Search) -> _Search:
            step = here.length * here.point.slope
            trial = self._point(shared, here.point.effects + factor.colour(step), factor)
            longer = jnp.minimum(2 * here.length, 1)
            there = _Search(trial, longer, here.moved + step, here.number)
            is_higher = trial.value > here.point.value - _ARRIVED
            new = select(is_higher, there, here._replace(length=here.length / 4))
            return new._replace(number=here.number + 1)

        def is_far(here: _Search) -> Array:
            is_open = (here.number == 0) | (here.point.squared_distance > _ARRIVED**2)
            return is_open & (here.number < _STEPS_PER_FACTOR)

        zeros = jnp.zeros_like(effects)
        first = _Point(effects, jnp.full((), -jnp.inf, self.dtype), zeros)
        return control.while_loop(is_far, advance, _Search(first, length, zeros, jnp.int32(0)))

    def _find_mode(self, shared: Array, most_factors: Array) -> _Mode:
        """Ends at the mode, once the last factor is that of a point within a deviation of it."""
        factor_at = self.precision.at(shared)

        def refactor(state: tuple[_Mode, Array, Array]) -> tuple[_Mode, Array, Array]:
            mode, length, number = state
            factor, _ = factor_at(mode.near.effects)
            last = self._steps(shared, mode.near.effects, length, factor)
            is_trusted = (jnp.abs(last.moved).max() < 1) & (last.point.value > -jnp.inf)
            distance = jnp.where(is_trusted, jnp.sqrt(last.point.squared_distance), jnp.inf)
            return _Mode(last.point, factor, distance), last.length, number + 1

        (center,), one = self.center, jnp.ones((), self.dtype)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factor_at, center)[0])
        start = _Mode(_Point(center, one, center), blank, one), one, jnp.int32(0)
        return control.while_loop(
            lambda state: ~(state[0].distance < _ARRIVED) & (state[2] < most_factors),
            refactor,
            start,
        )[0]

    def _log_integral(self, x: Array) -> tuple[Array, Array]:
        """One more Newton step carries the mode's own derivative."""
        near, factor, _ = self._find_mode(lax.stop_gradient(x), jnp.int32(_MOST_FACTORS))
        effects = near.effects + factor.colour(self._point(x, near.effects, factor).slope)
        factor, log_determinant = self.precision.at(x)(effects)
        height = self._at(x, effects)
        return height + _log_volume(factor), height - log_determinant

    def adapted(self, typical: Array) -> "Approximate":
        return self._replace(skews=_typical_skews(self, typical))

    def _skews_at(self, shared: Array) -> Array:
        near, factor, _ = self._find_mode(shared, jnp.int32(_MOST_FACTORS))
        axes = indices(near.effects.shape)

        def fall_along(move: tuple[Array, Array]) -> Array:
            z = jnp.where(axes == move[0], move[1], 0)
            return near.value - self._at(shared, near.effects + factor.colour(near.slope + z))

        def fall(z: Array) -> Array:
            return lax.map(fall_along, (jnp.tile(axes, 2), z.ravel())).reshape(z.shape)

        return measure_skews(fall, axes.size, self.dtype)

    def _noise(self, stream: Stream, size: int) -> tuple[Array, Array]:
        normals = stream.draw((size, _MOST_DRAWS, self.center[0].size)).normal(self.dtype)
        return normals, stream.branch("pick").draw((size, _MOST_DRAWS)).uniform(self.dtype)

    def _estimate(self, shared: Array, is_far_out: Array, noise: tuple[Array, Array]) -> Integrated:
        most_factors = jnp.where(is_far_out, _FAR_OUT_FACTORS, _MOST_FACTORS)
        near, factor, distance = self._find_mode(shared, most_factors)

        def add(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            normals, coin = (lax.dynamic_index_in_dim(x, number, keepdims=False) for x in noise)
            z, log_stretch = skewed(normals, self.skews)
            effects = near.effects + factor.colour(near.slope + z)
            log_ratio = self._at(shared, effects) + (normals**2).sum() / 2 + log_stretch
            log_sum = jnp.logaddexp(so_far[0], log_ratio)
            return log_sum, jnp.where(jnp.log(coin) + log_sum < log_ratio, effects, so_far[1])

        nothing = jnp.full((), -jnp.inf, self.dtype), near.effects
        log_sum, effects = control.staged_range(0, self.num_nodes, add, nothing)
        log_mean = log_sum - jnp.log(self.num_nodes.astype(self.dtype))
        num_floats = floats_across(near.effects, 1 / factor.pivots).min()
        is_void = num_floats < _UNRESOLVED
        return Integrated(
            jnp.where(is_void, -jnp.inf, log_mean + _log_volume(factor)),
            (effects,),
            is_coarse=num_floats < _COARSE,
            is_lost=~(distance < 1) & ~is_void & ~is_far_out,
        )


@compiled(effort="setup")
def _typical_skews(marginal: Approximate, typical: Array) -> Array:
    """The widest, since a tail that is too short costs far more than one that is too long."""
    return lax.map(marginal._skews_at, typical).max(0)
