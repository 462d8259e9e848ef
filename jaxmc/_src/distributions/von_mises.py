"""The von Mises distribution, by rejection from a wrapped Cauchy law (Best and Fisher 1979).

The paper works with cos(x), which for a high concentration rounds to 1. Here everything is in
t = tan(x / 2), in which the wrapped Cauchy is a plain one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.elementary import arctan_of_ratio, horner, sine_of_quarter
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.host import in_float64
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.bounded import retry_bounded
from jaxmc._src.core.elementwise import Elements, draw_elementwise
from jaxmc._src.core.gradients import implicit_quantile
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import or_hole
from jaxmc._src.distributions.base import ScalarDistribution, mirror
from jaxmc._src.numerics.information import unit_integral
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.numerics.quadrature.tails import log_tail
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.numerics.special import log1mexp, log_between

_MANY_TURNS = 100.0  # radians, from which float32 would round away an angle's fifth decimal
_LEAST_ACCEPTANCE = 0.65  # it falls to sqrt(e / (2 pi)) as the concentration grows
_CROWDED = 1.5  # log-density at the cut, over that a quarter turn from the mode


def _candidate(kappa: Array, p: Array, coin: Array) -> tuple[Array, Array]:
    """|x| for the tail probability `p` of the envelope, and whether it is accepted."""
    # The paper's kappa (r - 1). Its root of 1/4 + kappa^2 is split, so that it cannot overflow.
    half_root = jnp.sqrt(kappa + 0.5) * jnp.sqrt(kappa - 0.5 + 0.5 / (kappa + 0.5))
    least = 0.5 + 0.25 / (half_root + kappa)
    rise = jnp.sqrt(least / (least + 2 * kappa)) * sine_of_quarter(1 - 2 * p)
    run = sine_of_quarter(2 * p)
    c = least + 2 * kappa * rise**2 / (rise**2 + run**2)
    return 2 * arctan_of_ratio(rise, run), coin <= c * jnp.exp(1 - c)


def _angles(elements: Elements) -> tuple[Array, Info]:
    """Draws about a `loc` of zero."""
    dtype = elements.operands[-1].dtype

    def attempt(index: Array, trial: Array) -> Array:
        stream, own, (kappa,) = elements.at(index, trial)
        position, coin = stream.bits(own, 2)
        p, is_upper = position.tail(dtype)
        angle, is_accepted = _candidate(kappa, p, coin.uniform(dtype))
        return or_hole(mirror(angle, is_upper), is_accepted)

    return retry_bounded(attempt, elements.size, dtype, _LEAST_ACCEPTANCE, words_per_lane=1)


def _log_bessel(kappa: Array) -> Array:
    """log I0 - kappa. JAX gives i0e a slope of 0 at 0, where its slope from the right is -1."""
    return jnp.where(kappa > 0, jnp.log(jax.scipy.special.i0e(kappa)), -kappa)


def _circular_variance(kappa: Array) -> Array:
    """1 - I1 / I0, by series near zero and where that would cancel."""
    is_large, is_small = kappa > (150 if kappa.dtype == jnp.float64 else 12), kappa < 1e-3
    inverse, middle = 1 / jnp.where(is_large, kappa, 1), jnp.where(is_large | is_small, 1, kappa)
    large = inverse * horner([1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024], inverse)
    small = horner([1, -1 / 2, 0, 1 / 16, 0, -1 / 96], jnp.where(is_small, kappa, 0))
    direct = 1 - jax.scipy.special.i1e(middle) / jax.scipy.special.i0e(middle)
    return jnp.where(is_large, large, jnp.where(is_small, small, direct))


def _wrapped(x: Array) -> Array:
    return x - 2 * math.pi * jnp.round(x / (2 * math.pi))


class VonMises(ScalarDistribution):
    """Angles in [-pi, pi], with density proportional to `exp(concentration * cos(x - loc))`.

    A concentration of 0 is the uniform law. As in NumPy, draws wrap round at ±pi wherever `loc` is.
    `cdf`, `mean` and `variance` are those of the wrapped draws, as numbers. Where much mass
    lies at ±pi, the gradient of a draw turns with `loc`, which is right for any periodic function
    of it. `expectation` uses the score, which is right for any function.

    Examples:
        >>> print(f"{jnp.cos(jaxmc.VonMises(0, 2).sample(key, 100_000)).mean():.2f}")
        0.70
    """

    loc: Array
    concentration: Array
    _requirement = "a finite loc and a finite concentration that is not negative"
    _is_drawn_by_inversion = False
    wraps_round = True

    def __init__(
        self, loc: ArrayLike = 0, concentration: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        precise = in_float64(loc)
        if precise is not None and _MANY_TURNS < np.abs(precise).max() < np.inf:
            loc = np.remainder(precise + math.pi, 2 * math.pi) - math.pi
        self._initialize(dtype, loc=loc, concentration=concentration)

    def _is_valid(self) -> Array:
        kappa = self.concentration
        return jnp.isfinite(self.loc) & (kappa >= 0) & (kappa < jnp.inf)

    def _ends(self) -> tuple[Any, Any]:
        return -math.pi, math.pi

    def moments(self) -> tuple[Array, Array]:
        return moments_from_quantiles(self)

    def _centered_log_pdf(self, angle: Array) -> Array:
        kappa = self.concentration
        return -2 * kappa * jnp.sin(angle / 2) ** 2 - math.log(2 * math.pi) - _log_bessel(kappa)

    def _entropy(self) -> Array:
        kappa = self.concentration
        return math.log(2 * math.pi) + _log_bessel(kappa) + kappa * _circular_variance(kappa)

    def _divergence(self, other: Any) -> Array | None:
        """What turning the law costs, and the remainder of log I0 after its tangent."""
        if not isinstance(other, VonMises):
            return None
        a, b = jnp.broadcast_arrays(self.concentration, other.concentration)
        is_close = jnp.abs(b - a) < jnp.maximum(a, 2) / 2
        step = jnp.where(is_close, b - a, 0)[None]

        def curvature(u: Array) -> Array:
            kappa = a[None] + u * step
            return -(1 - u) * step**2 * jax.jvp(_circular_variance, (kappa,), (1 + 0 * kappa,))[1]

        far = _log_bessel(b) - _log_bessel(a) + (b - a) * _circular_variance(a)
        turn = 2 * b * (1 - _circular_variance(a)) * jnp.sin((self.loc - other.loc) / 2) ** 2
        return turn + jnp.where(is_close, unit_integral(curvature, a), far)

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(jnp.abs(x) > math.pi, -jnp.inf, self._centered_log_pdf(x - self.loc))

    def _centered_log_tails(self, angle: Array) -> tuple[Array, Array]:
        size = mirror(angle, angle < 0)
        is_end = size >= math.pi
        size = jnp.where(is_end, 0, size)

        def log_pdf(y: Array) -> Array:
            return self._centered_log_pdf(jnp.minimum(y, math.pi))

        beyond = log_tail(log_pdf, size, jnp.ones_like(size), room=math.pi - size)
        beyond, rest = jnp.where(is_end, -jnp.inf, beyond), jnp.where(is_end, 0, log1mexp(beyond))
        return jnp.where(angle < 0, beyond, rest), jnp.where(angle < 0, rest, beyond)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        aligned, x = self._aligned(x.astype(self.float_type))
        loc = _wrapped(aligned.loc) + jnp.zeros_like(x)
        is_mirrored = loc < 0
        loc, x = mirror(loc, is_mirrored), mirror(x, is_mirrored)
        # Measured from loc, the circle is cut at pi - loc, and x may lie past the far side.
        angle = jnp.clip(x, -math.pi, math.pi) - loc
        is_past = angle < -math.pi
        both = jnp.stack([jnp.where(is_past, angle + 2 * math.pi, angle), math.pi - loc])
        point, cut = zip(*aligned._at_rank(both.ndim)._centered_log_tails(both), strict=True)
        below = jnp.where(is_past, log_between(cut, point), jnp.logaddexp(cut[1], point[0]))
        above = jnp.where(is_past, jnp.logaddexp(point[1], cut[0]), log_between(point, cut))
        below = jnp.where(x <= -math.pi, -jnp.inf, jnp.minimum(below, 0))
        above = jnp.where(x >= math.pi, -jnp.inf, jnp.minimum(above, 0))
        return jnp.where(is_mirrored, above, below), jnp.where(is_mirrored, below, above)

    def tail(self, x: Array, is_upper: bool) -> Array:
        value = jnp.exp(self.log_tails(x)[is_upper])
        return jnp.where(jnp.isnan(jnp.broadcast_to(x, value.shape)), jnp.nan, value)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        return quantile_from_tails(self, p, is_upper)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape, dtype = shape + self.batch_shape, self.float_type
        fixed = lax.stop_gradient(self._at_rank(len(shape)))
        kappa = jnp.where(
            (fixed.concentration >= 0) & (fixed.concentration < jnp.inf), fixed.concentration, 0
        )
        angle, info = draw_elementwise(_angles, stream, [kappa], shape, dtype)
        x = jnp.clip(_wrapped(_wrapped(fixed.loc) + angle), -math.pi, math.pi)
        # The gradient of a quantile holds the cut still, so whatever flows across it must flow
        # back round the far side of the circle, where there may be no draws. If much would, the
        # law is seen from its own mode, and draws turn with it.
        aligned = self._at_rank(len(shape))
        is_crowded = -fixed.concentration * jnp.cos(fixed.loc) > _CROWDED
        seen = aligned._replace(loc=jnp.where(is_crowded, 0, aligned.loc))
        moving = implicit_quantile(seen, jnp.where(is_crowded, angle, x))
        return with_gradient_of(moving + jnp.where(is_crowded, aligned.loc, 0), x), info
