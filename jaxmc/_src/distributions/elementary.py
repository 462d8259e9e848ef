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
from jaxmc._src.core.normal import normal_draw, normal_quantile
from jaxmc._src.distributions.base import (
    LogTailed,
    ScalarDistribution,
    is_finite,
    is_positive,
    mirror,
)
from jaxmc._src.distributions.truncated_normal import TruncatedNormal
from jaxmc._src.numerics.special import LOG_SQRT_2PI, log1mexp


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
        low, high = jnp.broadcast_arrays(self.low, self.high)
        return is_positive(high - low)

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


class Exponential(LogTailed):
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
        return is_finite(self.loc) & is_positive(self.scale)

    def _log_pdf(self, x: Array) -> Array:
        return self._standard_log_pdf((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return self._standard_cdf((x - self.loc) / self.scale)

    def _sf(self, x: Array) -> Array:
        return self._standard_cdf((self.loc - x) / self.scale)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        return self.loc + self.scale * mirror(self._standard_icdf(p), is_upper)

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

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        return self.loc + self.scale * mirror(normal_draw(p), is_upper)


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
