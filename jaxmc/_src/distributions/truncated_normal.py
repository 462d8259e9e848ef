"""The truncated normal, by inversion that holds however far out or narrow the interval is."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import in_blocks
from jaxmc._src.backend.fusion import computed_once, computed_together, is_worth_storing
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.floats import keep_inside
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import per_element
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import ScalarDistribution, at_rank, is_positive, mirror
from jaxmc._src.distributions.standard_interval import Standard, mass_between
from jaxmc._src.numerics.hazard import (
    split_tail,
)
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.tracing.derivatives import differentiate_as

_NO_MASS = 40.0  # standard deviations beyond which no float can tell an end from infinity


class TruncatedNormal(ScalarDistribution):
    """A normal with parameters `loc` and `scale`, restricted to the interval (`low`, `high`).

    Every element may have its own parameters, and the interval may lie any distance out in
    either tail. Draws are differentiable in all four parameters.

    Examples:
        >>> x = jaxmc.TruncatedNormal(low=10, high=11).sample(key, 100_000)
        >>> print(f"{x.mean():.2f}")
        10.10
    """

    loc: Array
    scale: Array
    low: Array
    high: Array
    _requirement = "a finite loc, a positive, finite scale, and low < high"

    def __init__(
        self,
        loc: ArrayLike = 0,
        scale: ArrayLike = 1,
        low: ArrayLike | None = -jnp.inf,
        high: ArrayLike | None = jnp.inf,
        *,
        dtype: DTypeLike | None = None,
    ) -> None:
        low, high = -jnp.inf if low is None else low, jnp.inf if high is None else high
        self._initialize(dtype, loc=loc, scale=scale, low=low, high=high)

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.loc) & is_positive(self.scale) & (self.low < self.high)

    def _entropy(self) -> Array:
        standard = Standard(*jnp.broadcast_arrays(*self._standardize()[0]))
        log_width, mean, variance = standard.summary()
        fall = standard.mode * mean + (variance + mean**2) / 2  # of the log-density, on average
        return log_width + fall + jnp.log(self.scale)

    def _ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _standardize(self) -> tuple[Standard, Array]:
        """The standard form, and the end of the support that `a` stands for."""
        # Ends beyond all the mass are drawn in, which keeps infinities out of the gradients.
        mode = jnp.clip(self.loc, self.low, self.high)
        reach = _NO_MASS * self.scale
        below, above = (jnp.minimum(gap, reach) for gap in (mode - self.low, self.high - mode))
        is_mirrored = (self.loc >= self.high) | (below > above)
        near = jnp.where(is_mirrored, self.high, self.low)
        has_near = jnp.where(is_mirrored, above, below) < reach
        near = jnp.where(has_near, near, mode - mirror(reach, is_mirrored))
        far = jnp.where(is_mirrored, self.low, self.high)
        has_far = jnp.where(is_mirrored, below, above) < reach
        far = jnp.where(has_far, far, near)
        a = mirror(near - self.loc, is_mirrored) / self.scale
        b = mirror(far - self.loc, is_mirrored) / self.scale
        b = jnp.where(has_far, b, jnp.maximum(a, 0) + _NO_MASS)
        width = jnp.where(has_far, mirror(far - near, is_mirrored) / self.scale, 2 * _NO_MASS)
        return Standard(a, b, width, is_mirrored), near

    def _summary(self) -> tuple[Array, Array, Array]:
        """The log of the mass that the normal gives to the interval, the mean and the variance."""
        standard, near = self._standardize()
        log_width, offset, variance = Standard(*jnp.broadcast_arrays(*standard)).summary()
        log_mass = log_width - standard.mode**2 / 2 - LOG_SQRT_2PI
        mode = jnp.where(standard.a > 0, near, self.loc)
        mean = mode + self.scale * mirror(offset, standard.is_mirrored)
        return log_mass, mean, self.scale**2 * variance

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self._summary()[1:]

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> "TruncatedNormal":
        low, own_low, high, own_high = jnp.broadcast_arrays(low, self.low, high, self.high)
        return self._replace(low=jnp.maximum(low, own_low), high=jnp.minimum(high, own_high))

    def _log_pdf(self, x: Array) -> Array:
        standard, near = self._standardize()
        is_outside = (x < self.low) | (x > self.high)
        x = jnp.where(is_outside, near, x)
        z = (x - self.loc) / self.scale
        d = mirror(x - near, standard.is_mirrored) / self.scale
        inside = standard.log_density(z, d) - jnp.log(self.scale)
        return jnp.where(is_outside | jnp.isinf(x), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        standard, near = self._standardize()
        a, b = standard.central_ends()
        z = jnp.clip(mirror(x - self.loc, standard.is_mirrored) / self.scale, a, b)
        part = jnp.where(standard.is_mirrored, mass_between(z, b), mass_between(a, z))
        d = jnp.clip(mirror(x - near, standard.is_mirrored) / self.scale, 0, standard.width)
        before, after = split_tail(standard.start, d)
        beyond = after * split_tail(standard.start + d, standard.width - d)[0]
        remote = jnp.where(standard.is_mirrored, beyond, before)
        remote /= split_tail(standard.start, standard.width)[0]
        return jnp.clip(jnp.where(standard.is_central, part / mass_between(a, b), remote), 0, 1)

    def _sf(self, x: Array) -> Array:
        return self._replace(loc=-self.loc, low=-self.high, high=-self.low)._cdf(-x)

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        standard, _ = self._standardize()
        return self._point(*standard.quantile(p, is_upper ^ standard.is_mirrored))

    def _point(self, offset: Array, is_from_near: Array) -> Array:
        """The point that a quantile of the standard form stands for."""
        standard, near = self._standardize()
        origin = jnp.where(is_from_near, near, self.loc)
        x = origin + self.scale * mirror(offset, standard.is_mirrored)
        return keep_inside(x, self.low, self.high)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        x = self._interior_icdf(jnp.where(p == 0, 0.5, p), is_upper)
        return jnp.where(p == 0, jnp.where(is_upper, self.high, self.low), x)

    def _placed(self, stream: Stream, shape: Shape) -> "_Placed":
        signed = stream.draw(shape + self.batch_shape).signed_tail(self.float_type)
        return differentiate_as(_place, _linearized, (self._at_rank(signed.ndim), signed))

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        x, log_density, _, _ = self._placed(stream, shape)
        return Unrounded(x, log_density - jnp.log(at_rank(self.scale, x.ndim)), x), report(shape)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        size, dtype = math.prod(full), self.float_type
        if size < MANY_DRAWS:
            return self._placed(stream, shape).x, report(shape)

        def in_the_cache(inputs: tuple[TruncatedNormal, Stream]) -> Array:
            sampler, stream = inputs
            draw = functools.partial(_draw_at, per_element(sampler, full), stream)
            return in_blocks(draw, size, dtype).reshape(full)

        x = differentiate_as(
            in_the_cache, lambda live, *_: live[0]._placed(live[1], shape).x, (self, stream)
        )
        return x, report(shape)


class _Placed(NamedTuple):
    """Draws, and in the standard form their log-densities, values and distances from `a`."""

    x: Array
    log_density: Array
    z: Array
    d: Array


_Uniforms = tuple[TruncatedNormal, Array]  # a law, and uniforms as signed tail probabilities


def _place(inputs: _Uniforms) -> _Placed:
    law, signed = inputs
    standard, _ = law._standardize()

    def quantile() -> tuple[Array, Array]:
        offset, is_from_a = standard.quantile(jnp.abs(signed), (signed < 0) ^ standard.is_mirrored)
        return offset, is_from_a.astype(offset.dtype)

    offset, flag = computed_together(quantile)() if is_worth_storing(signed) else quantile()
    is_from_a = flag > 0
    z, d = (
        jnp.where(is_from_a, standard.a + offset, offset),
        jnp.where(is_from_a, offset, offset - standard.a),
    )
    return _Placed(law._point(offset, is_from_a), standard.log_density(z, d), z, d)


def _linearized(live: _Uniforms, fixed: _Uniforms, placed: _Placed) -> _Placed:
    """A linear function of the parameters with the derivatives of the draws.

    Autodiff through the inversion gives the same, and takes ten times as long.
    """
    (moving, _), (law, signed) = live, fixed
    standard, _ = law._standardize()
    is_mirrored, p = standard.is_mirrored, jnp.abs(signed)
    is_upper = (signed < 0) ^ is_mirrored
    shares = jnp.where(is_upper, 1 - p, p), jnp.where(is_upper, p, 1 - p)
    of_z, of_log = standard.slopes(placed.z, placed.d, *shares, placed.log_density)
    low, high = (jnp.where(jnp.isinf(end), 0, end) for end in (moving.low, moving.high))
    shift, a, b = (
        mirror(x, is_mirrored) / law.scale
        for x in (moving.loc, jnp.where(is_mirrored, high, low), jnp.where(is_mirrored, low, high))
    )
    stretch = moving.scale / law.scale
    move, change = (
        s.shift * shift + s.stretch * stretch + s.a * a + s.b * b for s in (of_z, of_log)
    )
    return _Placed(
        law.scale * mirror(move, is_mirrored),
        change + stretch,
        move - shift - placed.z * stretch,
        move - a - placed.d * stretch,
    )


def _draw_at(laws: Callable[[Array], TruncatedNormal], stream: Stream, index: Array) -> Array:
    """The draws of the elements with these flat indices."""
    chosen = laws(index)
    signed = computed_once(lambda: stream.at(index).signed_tail(chosen.float_type))()
    return chosen._interior_icdf(jnp.abs(signed), signed < 0)
