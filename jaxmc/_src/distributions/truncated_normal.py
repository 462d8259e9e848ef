"""The truncated normal, by inversion that holds however far out or narrow the interval is."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.core.arguments import ArrayLike
from jaxmc._src.core.blocks import in_blocks
from jaxmc._src.core.capture import scalar
from jaxmc._src.core.control import take
from jaxmc._src.core.gradients import differentiate_as
from jaxmc._src.core.info import Info
from jaxmc._src.core.kernels import normal_quantile
from jaxmc._src.core.loop import MANY_DRAWS, Proposals, judge, retry
from jaxmc._src.core.random import Stream, indices
from jaxmc._src.core.status import Outcome
from jaxmc._src.core.struct import PyTree, Shape
from jaxmc._src.distributions.base import ScalarDistribution, is_finite, is_positive, mirror
from jaxmc._src.numerics.floats import keep_inside
from jaxmc._src.numerics.special import LOG_SQRT_2PI, normal_hazard_excess

_FAR = 8.0  # from here on, tail masses are too small to invert directly
_NO_MASS = 40.0  # standard deviations beyond which no float can tell an end from infinity


class _Standard(NamedTuple):
    """A standard normal on (a, a + width), mirrored if need be so that it leans to the right.

    Near the centre, probabilities come from the normal's tail function Q. On far and narrow
    intervals they come from the cumulative hazard H(d), where d is the distance from `a`.
    """

    a: Array
    b: Array
    width: Array
    is_mirrored: Array

    @property
    def is_far(self) -> Array:
        return self.a > _FAR

    @property
    def narrow(self) -> float:
        """The width below which the density is exponential to within rounding."""
        return 1e-5 if self.a.dtype == jnp.float64 else 1e-2

    @property
    def is_central(self) -> Array:
        return ~self.is_far & (self.width > self.narrow)

    def central_ends(self) -> tuple[Array, Array]:
        return jnp.where(self.is_central, self.a, 0), jnp.where(self.is_central, self.b, 1)

    def hazard(self, d: Array) -> tuple[Array, Array]:
        """H(d) and its derivative."""
        a = jnp.maximum(self.a, _FAR)
        at_a, at_d = normal_hazard_excess(a), normal_hazard_excess(a + d)
        far = d * (a + d / 2) + jnp.log1p((d + (at_d - at_a)) / (a + at_a))
        middle = self.a + jnp.minimum(self.width, 1) / 2
        rate = middle + lax.stop_gradient(jnp.maximum(self.narrow / 10 - middle, 0))
        return jnp.where(self.is_far, far, rate * d), jnp.where(self.is_far, a + d + at_d, rate)

    def central_point(self, p: Array, is_upper: Array) -> Array:
        a, b = self.central_ends()
        beyond_a, above_b = _upper_tail(mirror(a, a < 0)), _upper_tail(b)
        mass = jnp.where(a < 0, 1 - beyond_a, beyond_a) - above_b
        above = above_b + mass * jnp.where(is_upper, p, 1 - p)
        below = beyond_a + mass * jnp.where(is_upper, 1 - p, p)
        is_left = (a < 0) & (below < above)
        return mirror(normal_quantile(jnp.where(is_left, below, above)), ~is_left)

    def hazard_distance(self, p: Array, is_upper: Array) -> Array:
        total = self.hazard(jnp.where(self.is_central, 0, self.width))[0]
        change = jnp.expm1(-total)
        from_top = is_upper & (total > 1)
        rest = jnp.where(from_top, jnp.exp(-total) - p * change, 1)
        rest = jnp.maximum(rest, jnp.finfo(p.dtype).tiny)
        u = jnp.where(from_top, 0, jnp.where(is_upper, 1 - p, p))
        goal = -jnp.where(from_top, jnp.log(rest), jnp.log1p(u * change))
        rate = self.hazard(jnp.zeros_like(total))[1]
        d = goal / rate
        d = 2 * d / (1 + jnp.sqrt(1 + 2 * d * self.is_far / rate))
        for _ in range(3 if p.dtype == jnp.float64 else 1):
            value, slope = self.hazard(d)
            d -= (value - goal) / slope
        return d


def _upper_tail(z: Array) -> Array:
    return 0.5 * lax.erfc(z * 0.5**0.5)


def _mass_between(a: Array, b: Array) -> Array:
    is_left = a + b < 0
    return _upper_tail(jnp.where(is_left, -b, a)) - _upper_tail(jnp.where(is_left, -a, b))


class TruncatedNormal(ScalarDistribution):
    """A normal with parameters `loc` and `scale`, restricted to the interval (`low`, `high`).

    Every element may have its own parameters, and the interval may lie any distance out in
    either tail. Draws are differentiable in all four parameters.

    Example:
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
        dtype: Any = None,
    ) -> None:
        low, high = -jnp.inf if low is None else low, jnp.inf if high is None else high
        self._initialize(dtype, loc=loc, scale=scale, low=low, high=high)

    def _is_valid(self) -> Array:
        is_ordered = jnp.less(*jnp.broadcast_arrays(self.low, self.high)).all()
        return is_finite(self.loc) & is_positive(self.scale) & is_ordered

    def _ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def _moving_ends(self) -> PyTree:
        return self._ends()

    def _standardize(self) -> tuple[_Standard, Array]:
        """The standard form, and the end of the support that `a` stands for."""
        # Ends beyond all the mass are drawn in, which keeps infinities out of the gradients.
        mode, reach = jnp.clip(self.loc, self.low, self.high), _NO_MASS * self.scale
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
        return _Standard(a, b, width, is_mirrored), near

    def _log_density(self, x: Array) -> Array:
        standard, near = self._standardize()
        is_outside = (x < self.low) | (x > self.high)
        x = jnp.where(is_outside, near, x)
        z = (x - self.loc) / self.scale
        central = -0.5 * z**2 - LOG_SQRT_2PI - jnp.log(_mass_between(*standard.central_ends()))
        d = mirror(x - near, standard.is_mirrored) / self.scale
        value, slope = standard.hazard(jnp.where(standard.is_central, 0, d))
        total = standard.hazard(jnp.where(standard.is_central, 1, standard.width))[0]
        remote = jnp.log(slope) - value - jnp.log(-jnp.expm1(-total))
        inside = jnp.where(standard.is_central, central, remote) - jnp.log(self.scale)
        return jnp.where(is_outside | jnp.isinf(x), -jnp.inf, inside)

    def _probability(self, x: Array) -> Array:
        standard, near = self._standardize()
        a, b = standard.central_ends()
        z = jnp.clip(mirror(x - self.loc, standard.is_mirrored) / self.scale, a, b)
        part = jnp.where(standard.is_mirrored, _mass_between(z, b), _mass_between(a, z))
        d = jnp.clip(mirror(x - near, standard.is_mirrored) / self.scale, 0, standard.width)
        value, total = standard.hazard(d)[0], standard.hazard(standard.width)[0]
        beyond = jnp.exp(-value) * jnp.expm1(value - total)
        remote = jnp.where(standard.is_mirrored, beyond, jnp.expm1(-value)) / jnp.expm1(-total)
        return jnp.clip(jnp.where(standard.is_central, part / _mass_between(a, b), remote), 0, 1)

    def _central_point(self, standard: _Standard, p: Array, is_upper: Array) -> Array:
        z = standard.central_point(p, is_upper ^ standard.is_mirrored)
        return self.loc + self.scale * mirror(z, standard.is_mirrored)

    def _interior_point(self, p: Array, is_upper: Array) -> Array:
        standard, near = self._standardize()
        central = self._central_point(standard, p, is_upper)
        d = standard.hazard_distance(p, is_upper ^ standard.is_mirrored)
        d = mirror(d, standard.is_mirrored)
        x = jnp.where(standard.is_central, central, near + self.scale * d)
        return keep_inside(x, self.low, self.high)

    def _point(self, p: Array, is_upper: Array) -> Array:
        x = self._interior_point(jnp.where(p == 0, 0.5, p), is_upper)
        return jnp.where(p == 0, jnp.where(is_upper, self.high, self.low), x)

    def _draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        if math.prod(full) < MANY_DRAWS:
            return super()._draw(stream, shape)

        def flatten(leaf: Array) -> Array:
            return leaf.reshape(()) if leaf.size == 1 else jnp.broadcast_to(leaf, full).ravel()

        size = math.prod(full)
        x = differentiate_as(
            lambda inputs: inputs[0]._draw_many(inputs[1], size),
            lambda live, *_: live[0]._draw_at(live[1].at_round(0), indices((size,))),
            (jax.tree.map(flatten, self), stream),
        )
        return x.reshape(full), self._report(shape)

    def _elements(self, stream: Stream, index: Array) -> tuple["TruncatedNormal", Array, Array]:
        """The parameters, if they are flat or scalar, and the uniforms of some elements."""
        chosen = jax.tree.map(lambda leaf: take(leaf, index) if leaf.ndim else leaf, self)
        return chosen, *stream.bits(index, 1)[0].tail(self._dtype)

    def _draw_at(self, stream: Stream, index: Array) -> Array:
        chosen, p, is_upper = self._elements(stream, index)
        return chosen._interior_point(p, is_upper)

    def _draw_many(self, stream: Stream, size: int) -> Array:
        """`_draw_at` for every element, with a cheap first pass for the central intervals."""

        def central(stream: Stream, index: Array) -> Array:
            chosen, p, is_upper = self._elements(stream, index)
            standard, _ = chosen._standardize()
            x = chosen._central_point(standard, p, is_upper)
            is_done = standard.is_central & (chosen.low < x) & (x < chosen.high)
            return jnp.where(is_done, x, jnp.nan)

        def shortcut(stream: Stream, index: Array) -> Array:
            return in_blocks(functools.partial(central, stream), size, self._dtype)

        def attempt(stream: Stream, index: Array) -> Proposals:
            return Proposals(self._draw_at(stream, index), judge(jnp.ones(index.shape, bool)))

        event = scalar(self._dtype)
        return retry(stream, attempt, event, size, built=Outcome.ok(), shortcut=shortcut)[0]
