"""Distributions whose quantile functions have closed forms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import DTypeLike

from jaxmc._src.backend.elementary import arctan_of_ratio
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.floats import keep_inside
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.normal import normal_draw, normal_quantile
from jaxmc._src.core.random import Stream
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import (
    LogTailed,
    ScalarDistribution,
    is_positive,
    mirror,
)
from jaxmc._src.distributions.truncated_normal import TruncatedNormal
from jaxmc._src.numerics.information import log_less_digamma, shape_divergence
from jaxmc._src.numerics.special import (
    LOG_SQRT_2PI,
    exp_remainder,
    log1mexp,
    log_gamma_peak,
    log_quotient,
)


class Uniform(ScalarDistribution):
    """The uniform distribution on the open interval from `low` to `high`.

    Examples:
        >>> print(jaxmc.Uniform(0, 4).cdf(1.0))
        0.25
    """

    low: Array
    high: Array
    _requirement = "finite ends with low < high"

    def __init__(
        self, low: ArrayLike = 0, high: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, low=low, high=high)

    def _is_valid(self) -> Array:
        return is_positive(self.high - self.low)

    def _entropy(self) -> Array:
        return jnp.log(self.high - self.low)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Uniform):
            return None
        below, above = self.low - other.low, other.high - self.high
        value = log_quotient(other.high - other.low, self.high - self.low, below + above)
        return jnp.where((below < 0) | (above < 0), jnp.inf, value)

    def _ends(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.low / 2 + self.high / 2, (self.high - self.low) ** 2 / 12

    def _log_pdf(self, x: Array) -> Array:
        is_inside = (self.low <= x) & (x <= self.high)
        return jnp.where(is_inside, -jnp.log(self.high - self.low), -jnp.inf)

    def _cdf(self, x: Array) -> Array:
        return jnp.clip((x - self.low) / (self.high - self.low), 0, 1)

    def _sf(self, x: Array) -> Array:
        return jnp.clip((self.high - x) / (self.high - self.low), 0, 1)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        offset = p * (self.high - self.low)
        return jnp.where(is_upper, self.high - offset, self.low + offset)

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        return keep_inside(self._icdf(p, is_upper), self.low, self.high)


class GammaShaped(LogTailed):
    """A gamma law under any name."""

    def _shape_and_rate(self) -> tuple[Array, Any]:
        raise NotImplementedError

    def _entropy(self) -> Array:
        a, rate = self._shape_and_rate()
        return (a - 1) * log_less_digamma(a) - log_gamma_peak(a) + jnp.log(a) - jnp.log(rate)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, GammaShaped):
            return None
        a, rate, b, other_rate = jnp.broadcast_arrays(
            *self._shape_and_rate(), *other._shape_and_rate()
        )
        log_means = log_quotient(other_rate, rate, other_rate - rate) - log_quotient(b, a, b - a)
        return shape_divergence(a, b, b - a) + b * exp_remainder(log_means)


class Exponential(GammaShaped):
    """The exponential distribution, with density `rate * exp(-rate * x)` on x > 0.

    Examples:
        >>> print(f"{jaxmc.Exponential(rate=2).icdf(0.5):.4f}")
        0.3466
    """

    rate: Array
    _requirement = "a positive, finite rate"

    def __init__(self, rate: ArrayLike = 1, *, dtype: DTypeLike | None = None) -> None:
        self._initialize(dtype, rate=rate)

    def _is_valid(self) -> Array:
        return is_positive(self.rate)

    def _shape_and_rate(self) -> tuple[Array, Any]:
        return jnp.ones_like(self.rate), self.rate

    def _entropy(self) -> Array:
        return 1 - jnp.log(self.rate)

    def _ends(self) -> tuple[Any, Any]:
        return 0, jnp.inf

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return 1 / self.rate, 1 / self.rate**2

    def _log_split(self, x: Array) -> tuple[Array, Array]:
        above = -self.rate * jnp.where(x > 0, x, 1 / self.rate)
        return jnp.where(x > 0, log1mexp(above), -jnp.inf), jnp.where(x > 0, above, 0)

    def _log_pdf(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x)

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(-self.rate * jnp.maximum(x, 0))

    def _sf(self, x: Array) -> Array:
        return jnp.exp(-self.rate * jnp.maximum(x, 0))

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        return -jnp.where(is_upper, jnp.log(jnp.where(is_upper, p, 1)), jnp.log1p(-p)) / self.rate


class Symmetric(ScalarDistribution):
    """`loc + scale * z` for a standard variable z that is symmetric about zero."""

    loc: Array
    scale: Array
    _requirement = "a finite loc and a positive, finite scale"

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.loc) & is_positive(self.scale)

    def _log_pdf(self, x: Array) -> Array:
        return self._standard_log_pdf((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return self._standard_cdf((x - self.loc) / self.scale)

    def _sf(self, x: Array) -> Array:
        return self._standard_cdf((self.loc - x) / self.scale)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        return self.loc + self.scale * mirror(self._standard_icdf(p), is_upper)

    def _standard_draw_at(self, p: Array) -> Array:
        return self._standard_icdf(p)

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        return self.loc + self.scale * mirror(self._standard_draw_at(p), is_upper)

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        p, is_upper = stream.draw(shape + self.batch_shape).tail(self.float_type)
        law = self._at_rank(p.ndim)
        z = mirror(law._standard_draw_at(p), is_upper)
        x = law.loc + law.scale * z
        return Unrounded(x, law._standard_log_pdf(z) - jnp.log(law.scale), x), report(shape)

    def _entropy(self) -> Array:
        return self._standard_entropy + jnp.log(self.scale)

    def _divergence(self, other: Any) -> Array | None:
        if type(self)._standard_divergence is not getattr(
            type(other), "_standard_divergence", None
        ):
            return None
        log_scales = log_quotient(self.scale, other.scale, self.scale - other.scale)
        return self._standard_divergence((self.loc - other.loc) / other.scale, log_scales)

    def _standard_divergence(self, loc: Array, log_scale: Array) -> Array | None:
        """Of the law with this location and scale from the standard one."""
        return None

    @property
    def _standard_entropy(self) -> Any:
        raise NotImplementedError

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        aligned, x = self._aligned(x.astype(self.float_type))
        z = (x - aligned.loc) / aligned.scale
        return aligned._standard_log_cdf(z), aligned._standard_log_cdf(-z)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        has_mean = jnp.where(jnp.isnan(self._standard_variance), jnp.nan, 1)
        return self.loc * has_mean, self.scale**2 * self._standard_variance

    @property
    def _standard_variance(self) -> Any:
        """NaN if there is no mean."""
        raise NotImplementedError

    def _standard_log_cdf(self, z: Array) -> Array:
        return jnp.log(self._standard_cdf(z))

    def _standard_log_pdf(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_cdf(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_icdf(self, p: Array) -> Array:
        """The quantile for p <= 1/2."""
        raise NotImplementedError


class Normal(Symmetric):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Examples:
        >>> print(f"{jaxmc.Normal().icdf(0.975):.3f}")
        1.960
    """

    def __init__(
        self, loc: ArrayLike = 0, scale: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, loc=loc, scale=scale)

    _standard_variance = 1.0
    _standard_entropy = 0.5 + LOG_SQRT_2PI

    def _standard_divergence(self, loc: Array, log_scale: Array) -> Array:
        return (loc**2 + exp_remainder(2 * log_scale)) / 2

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> TruncatedNormal:
        return TruncatedNormal(self.loc, self.scale, low, high)

    def _standard_log_cdf(self, z: Array) -> Array:
        return log_ndtr(z)

    def _standard_log_pdf(self, z: Array) -> Array:
        return -0.5 * z**2 - LOG_SQRT_2PI

    def _standard_cdf(self, z: Array) -> Array:
        return ndtr(z)

    def _standard_icdf(self, p: Array) -> Array:
        return normal_quantile(p)

    def _standard_draw_at(self, p: Array) -> Array:
        return normal_draw(p)


class Laplace(Symmetric):
    """The Laplace distribution, with density proportional to `exp(-|x - loc| / scale)`.

    Examples:
        >>> print(f"{jaxmc.Laplace().cdf(1.0):.4f}")
        0.8161
    """

    def __init__(
        self, loc: ArrayLike = 0, scale: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, loc=loc, scale=scale)

    _standard_variance = 2.0
    _standard_entropy = 1 + math.log(2)

    def _standard_divergence(self, loc: Array, log_scale: Array) -> Array:
        scale = jnp.exp(log_scale)
        return exp_remainder(log_scale) + scale * exp_remainder(mirror(loc, loc > 0) / scale)

    def _standard_log_cdf(self, z: Array) -> Array:
        log_tail = mirror(z, z > 0) - math.log(2)
        return jnp.where(z > 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)

    def _standard_log_pdf(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    def _standard_cdf(self, z: Array) -> Array:
        tail = 0.5 * jnp.exp(mirror(z, z > 0))
        return jnp.where(z > 0, 1 - tail, tail)

    def _standard_icdf(self, p: Array) -> Array:
        return jnp.log(2 * p)


class Cauchy(Symmetric):
    """The Cauchy distribution, with median `loc` and quartiles at `loc ± scale`.

    Examples:
        >>> print(f"{jaxmc.Cauchy().icdf(0.75):.3f}")
        1.000
    """

    def __init__(
        self, loc: ArrayLike = 0, scale: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, loc=loc, scale=scale)

    _standard_variance = math.nan
    _standard_entropy = math.log(4 * math.pi)

    def _standard_divergence(self, loc: Array, log_scale: Array) -> Array:
        """Chyzak and Nielsen (2019)."""
        return jnp.log1p(jnp.sinh(log_scale / 2) ** 2 + (loc * jnp.exp(-log_scale / 2)) ** 2 / 4)

    def _standard_log_pdf(self, z: Array) -> Array:
        return -log1p_square(z) - math.log(math.pi)

    def _standard_cdf(self, z: Array) -> Array:
        size = jnp.minimum(mirror(z, z < 0), jnp.finfo(z.dtype).max)
        unit = jax.lax.stop_gradient(jnp.maximum(size, 1))
        tail = arctan_of_ratio(1 / unit, size / unit) / math.pi
        return jnp.where(z < 0, tail, 1 - tail)

    def _standard_icdf(self, p: Array) -> Array:
        is_central = p > 0.25
        tangent = jnp.tan(math.pi * jnp.where(is_central, p - 0.5, p))
        return jnp.where(is_central, tangent, -1 / jnp.where(is_central, 1, tangent))


class Logistic(Symmetric):
    """The logistic distribution, whose CDF is `sigmoid((x - loc) / scale)`.

    Examples:
        >>> print(jaxmc.Logistic(loc=2).cdf(2.0))
        0.5
    """

    def __init__(
        self, loc: ArrayLike = 0, scale: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, loc=loc, scale=scale)

    _standard_variance = math.pi**2 / 3
    _standard_entropy = 2.0

    def _standard_log_cdf(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z)

    def _standard_log_pdf(self, z: Array) -> Array:
        return -jax.nn.softplus(z) - jax.nn.softplus(-z)

    def _standard_cdf(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def _standard_icdf(self, p: Array) -> Array:
        return jnp.log(p / (1 - p))


def log1p_square(z: Array) -> Array:
    """log(1 + z^2), also where the square would overflow."""
    size = jnp.abs(z)
    return jnp.log1p(jnp.minimum(size, 1e9) ** 2) + 2 * jnp.log(jnp.maximum(size / 1e9, 1))
