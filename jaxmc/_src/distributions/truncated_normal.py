"""The truncated normal, by inversion that holds however far out or narrow the interval is."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import in_blocks
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.floats import keep_inside
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import indices
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.normal import normal_quantile
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import per_element
from jaxmc._src.distributions.base import ScalarDistribution, is_finite, is_positive, mirror
from jaxmc._src.numerics.hazard import (
    LOWEST_START,
    hazard,
    refine_distance,
    rough_distance,
    split_tail,
)
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.tracing.derivatives import differentiate_as

_SMALLEST_TAIL = 1e-18  # whose square, which a derivative divides by, is still a float32
_NO_MASS = 40.0  # standard deviations beyond which no float can tell an end from infinity


class _Standard(NamedTuple):
    """A standard normal on (a, a + width), mirrored if need be so that it leans to the right.

    If the interval reaches well to both sides of zero, probabilities come from the normal's tail
    function Q. Otherwise they come from its hazard and the distance d from `a`, so that
    points keep their precision next to that end.
    """

    a: Array
    b: Array
    width: Array
    is_mirrored: Array

    @property
    def is_central(self) -> Array:
        return self.a < LOWEST_START

    @property
    def start(self) -> Array:
        """`a`, or a harmless stand-in where the hazard is not used."""
        return jnp.where(self.is_central, 0, self.a)

    def central_ends(self) -> tuple[Array, Array]:
        return jnp.where(self.is_central, self.a, -1), jnp.where(self.is_central, self.b, 1)

    def summary(self) -> tuple[Array, Array, Array]:
        """The log of the mass, the mean's distance from the mode, and the variance.

        The closed forms cancel in a far or narrow interval, and a Gauss-Legendre sum does not.
        """
        is_double = self.a.dtype == jnp.float64
        drop, count = (40.0, 64) if is_double else (20.0, 32)  # less is beyond, than rounding
        nodes, weights = (
            part.astype(self.a.dtype).reshape(-1, *[1] * self.a.ndim)
            for part in np.polynomial.legendre.leggauss(count)
        )
        mode = jnp.where(self.a > 0, self.a, 0)
        reach = 2 * drop / (mode + jnp.hypot(mode, (2 * drop) ** 0.5))
        left = jnp.minimum(mode - self.a, reach)
        length = left + jnp.minimum(jnp.where(self.a > 0, self.width, self.b), reach)
        d = length[None] * (1 + nodes) / 2 - left[None]
        masses = weights / 2 * jnp.exp(-d * (mode[None] + d / 2))
        total = masses.sum(0)
        mean = (masses * d).sum(0) / total
        variance = (masses * (d - mean[None]) ** 2).sum(0) / total
        return jnp.log(total * length) - mode**2 / 2 - LOG_SQRT_2PI, mean, variance

    def quantile(self, p: Array, is_upper: Array) -> tuple[Array, Array]:
        """A quantile as its distance from `a` or from zero, and whether it is from `a`.

        The normal quantile of the matching tail probability is a first answer. Near `a`, or far
        out, it has lost digits of the distance from `a`, which a Halley step on the hazard
        restores.
        """
        is_central, tiny = self.is_central, jnp.finfo(p.dtype).tiny
        u, rest = jnp.where(is_upper, 1 - p, p), jnp.where(is_upper, p, 1 - p)
        # Work in the tail beyond `a`, or if central in the mirror image of the one before it.
        start = mirror(self.a, is_central)
        tail = jnp.exp(-(start**2) / 2 - LOG_SQRT_2PI) / hazard(start)
        inside, outside = split_tail(start, jnp.where(is_central, self.b - start, self.width))
        mass = jnp.where(is_central, 1 - tail - tail * outside, tail * inside)
        above = tail * outside + mass * rest
        below = jnp.where(is_central, tail + mass * u, 1 - above)
        z = mirror(normal_quantile(jnp.maximum(jnp.minimum(below, above), tiny)), below >= above)

        gain = jnp.minimum(mass * u / jnp.maximum(tail, _SMALLEST_TAIL), 0.5)
        is_close = (gain < 0.5) & (tail > _SMALLEST_TAIL)
        before = jnp.where(is_central, -gain, inside * u)
        after = jnp.where(is_central, 1 + gain, jnp.maximum(outside + inside * rest, 4 * tiny))
        # Refine z's distance from `a`, unless rounding or underflow has lost it.
        is_lost = (jnp.abs(before) < 1e-3) | (above < tiny / jnp.finfo(p.dtype).eps)
        rough = rough_distance(start, before, after)
        guess = jnp.where(is_lost, rough, jnp.maximum(mirror(z - self.a, is_central), -0.5))
        d = mirror(refine_distance(start, before, after, lax.stop_gradient(guess)), is_central)
        is_from_a = is_close | ~is_central
        return jnp.where(is_from_a, d, z), is_from_a


def _upper_tail(z: Array) -> Array:
    return 0.5 * lax.erfc(z * 0.5**0.5)


def _mass_between(a: Array, b: Array) -> Array:
    is_left = a + b < 0
    return _upper_tail(jnp.where(is_left, -b, a)) - _upper_tail(jnp.where(is_left, -a, b))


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
        is_ordered = jnp.less(*jnp.broadcast_arrays(self.low, self.high)).all()
        return is_finite(self.loc) & is_positive(self.scale) & is_ordered

    def _ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _standardize(self) -> tuple[_Standard, Array]:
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
        return _Standard(a, b, width, is_mirrored), near

    def _summary(self) -> tuple[Array, Array, Array]:
        """The log of the mass that the normal gives to the interval, the mean and the variance."""
        standard, near = self._standardize()
        log_mass, offset, variance = _Standard(*jnp.broadcast_arrays(*standard)).summary()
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
        central = -0.5 * z**2 - LOG_SQRT_2PI - jnp.log(_mass_between(*standard.central_ends()))
        d = mirror(x - near, standard.is_mirrored) / self.scale
        a = standard.start
        remote = jnp.log(hazard(a)) - d * (a + d / 2) - jnp.log(split_tail(a, standard.width)[0])
        inside = jnp.where(standard.is_central, central, remote) - jnp.log(self.scale)
        return jnp.where(is_outside | jnp.isinf(x), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        standard, near = self._standardize()
        a, b = standard.central_ends()
        z = jnp.clip(mirror(x - self.loc, standard.is_mirrored) / self.scale, a, b)
        part = jnp.where(standard.is_mirrored, _mass_between(z, b), _mass_between(a, z))
        d = jnp.clip(mirror(x - near, standard.is_mirrored) / self.scale, 0, standard.width)
        before, after = split_tail(standard.start, d)
        beyond = after * split_tail(standard.start + d, standard.width - d)[0]
        remote = jnp.where(standard.is_mirrored, beyond, before)
        remote /= split_tail(standard.start, standard.width)[0]
        return jnp.clip(jnp.where(standard.is_central, part / _mass_between(a, b), remote), 0, 1)

    def _sf(self, x: Array) -> Array:
        return self._replace(loc=-self.loc, low=-self.high, high=-self.low)._cdf(-x)

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        standard, near = self._standardize()
        offset, is_from_near = standard.quantile(p, is_upper ^ standard.is_mirrored)
        origin = jnp.where(is_from_near, near, self.loc)
        x = origin + self.scale * mirror(offset, standard.is_mirrored)
        return keep_inside(x, self.low, self.high)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        x = self._interior_icdf(jnp.where(p == 0, 0.5, p), is_upper)
        return jnp.where(p == 0, jnp.where(is_upper, self.high, self.low), x)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        if math.prod(full) < MANY_DRAWS:
            return super().draw(stream, shape)

        size, dtype = math.prod(full), self.float_type

        def drawer(sampler: TruncatedNormal, stream: Stream) -> Callable[[Array], Array]:
            return functools.partial(_draw_at, per_element(sampler, full), stream)

        x = differentiate_as(
            lambda inputs: in_blocks(drawer(*inputs), size, dtype),
            lambda live, *_: drawer(*live)(indices((size,))),
            (self, stream),
        )
        return x.reshape(full), report(shape)


def _draw_at(laws: Callable[[Array], TruncatedNormal], stream: Stream, index: Array) -> Array:
    """The draws of the elements with these flat indices."""
    chosen = laws(index)
    signed = computed_once(lambda: stream.bits(index, 1)[0]._signed_tail(chosen.float_type))()
    return chosen._interior_icdf(jnp.abs(signed), signed < 0)
