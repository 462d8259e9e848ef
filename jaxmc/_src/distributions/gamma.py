"""The gamma family on the line: gamma, chi-squared, beta and Student t."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from jax.typing import DTypeLike

from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.arguments import MAX_COUNT, ArrayLike
from jaxmc._src.base.floats import keep_inside, with_gradient_of
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.unrounded import Unrounded, outruns_floats
from jaxmc._src.distributions.base import (
    LogTailed,
    ScalarDistribution,
    at_rank,
    is_positive,
)
from jaxmc._src.distributions.elementary import GammaShaped, Symmetric, log1p_square
from jaxmc._src.distributions.log_gamma import log_gamma_over_mean
from jaxmc._src.numerics.information import (
    dirichlet_divergence,
    dirichlet_entropy,
    log_less_digamma,
)
from jaxmc._src.numerics.quadrature.tails import LogDensity, log_tail_probabilities, tail_quantile
from jaxmc._src.numerics.special import (
    LOG_SQRT_2PI,
    log1mexp,
    log_gamma_density,
    log_gamma_peak,
    log_ratio,
    logit_beta_density,
)
from jaxmc._src.tracing.evaluation import quick_log
from jaxmc._src.tracing.log_slope import log_logistic_slope


def log_gamma_quantile(a: Array, p: Array, is_upper: Array) -> Array:
    """The quantile of log(X / a) for X ~ Gamma(a)."""
    return tail_quantile(functools.partial(log_gamma_density, a=a), p, is_upper)


class _GammaLaw(GammaShaped):
    """The formulas of a gamma distribution, in terms of y = log(x / mean)."""

    _has_poles = True
    _is_drawn_by_inversion = False

    @property
    def _is_often_clamped(self) -> bool:
        a, _ = self._shape_and_rate()
        return outruns_floats(a, jnp.finfo(a.dtype).tiny)

    def _is_valid(self) -> Array:
        return is_positive(*jax.tree.leaves(self))

    def _ends(self) -> tuple[Any, Any]:
        return 0, jnp.inf

    def _log_pdf(self, x: Array) -> Array:
        a, rate = self._shape_and_rate()
        is_inside = ~((x <= 0) | (x == jnp.inf))
        inner = jnp.where(is_inside, x, 1)
        inside = log_gamma_density(log_ratio(inner, a / rate), a) - jnp.log(inner)
        at_zero = jax.lax.stop_gradient(xlogy(a - 1, 0.0) + jnp.log(rate))
        return jnp.where(is_inside, inside, jnp.where(x == 0, at_zero, -jnp.inf))

    def _mean_and_variance(self) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate()
        return a / rate, a / rate / rate

    def _log_split(self, x: Array) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate()
        y = jnp.where(x > 0, log_ratio(jnp.where(x > 0, x, 1), a / rate), -jnp.inf)
        return log_tail_probabilities(functools.partial(log_gamma_density, a=a), y)

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        a, rate = self._shape_and_rate()
        return a / rate * jnp.exp(log_gamma_quantile(a, p, is_upper))

    def _centered_draws(self, stream: Stream, shape: Shape) -> tuple[Array, Array, Info]:
        """The draws, and their y."""
        shape += self.batch_shape
        a, rate = self._at_rank(len(shape))._shape_and_rate()
        y, info = log_gamma_over_mean(stream, a, shape)
        x = a / rate * jnp.exp(y)
        return with_gradient_of(x, jnp.maximum(x, jnp.finfo(x.dtype).tiny)), y, info

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        x, _, info = self._centered_draws(stream, shape)
        return x, info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        x, y, info = self._centered_draws(stream, shape)
        a, rate = self._at_rank(y.ndim)._shape_and_rate()
        log_x = y + (jnp.log(a) - jnp.log(rate))
        return Unrounded(x, log_gamma_density(y, a) - log_x, log_x), info

    def unrounded_log_density(self, exact: Array) -> Array:
        law, log_x = self._aligned(exact)
        a, rate = law._shape_and_rate()
        return log_gamma_density(log_x - (jnp.log(a) - jnp.log(rate)), a) - log_x


class Gamma(_GammaLaw):
    """The gamma distribution, with density proportional to `x^(concentration - 1) exp(-rate x)`.

    A draw too small for the float type becomes the smallest positive float. `sample_log` keeps
    its true size.

    Examples:
        >>> print(f"{jaxmc.Gamma(2.5, rate=2).icdf(0.9):.4f}")
        2.3091
    """

    concentration: Array
    rate: Array
    _requirement = "a positive, finite concentration and rate"

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike = 1, *, dtype: DTypeLike | None = None
    ) -> None:
        self._initialize(dtype, concentration=concentration, rate=rate)

    def sample_log(self, key: Array, shape: int | Shape = ()) -> Array:
        """The logarithms of the draws of `sample`, which cannot underflow for tiny shapes."""
        return _LogGamma(self.concentration, self.rate).sample(key, shape)

    def _shape_and_rate(self) -> tuple[Array, Any]:
        return self.concentration, self.rate


class _LogGamma(ScalarDistribution):
    concentration: Array
    rate: Array
    _requirement = Gamma._requirement
    _is_drawn_by_inversion = False

    def _is_valid(self) -> Array:
        return is_positive(self.concentration, self.rate)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.batch_shape
        a, rate = (at_rank(leaf, len(shape)) for leaf in (self.concentration, self.rate))
        y, info = log_gamma_over_mean(stream, a, shape)
        return y + log_ratio(a, rate), info


class ChiSquared(_GammaLaw):
    """The chi-squared distribution with `df` degrees of freedom, which need not be whole.

    Examples:
        >>> print(f"{jaxmc.ChiSquared(1).icdf(0.95):.3f}")
        3.841
    """

    df: Array
    _requirement = "a positive, finite df"

    def __init__(self, df: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._initialize(dtype, df=df)

    def _shape_and_rate(self) -> tuple[Array, Any]:
        return self.df / 2, 0.5


class Beta(LogTailed):
    """The beta distribution, with density proportional to `x^(a - 1) (1 - x)^(b - 1)` on (0, 1).

    Examples:
        >>> print(f"{jaxmc.Beta(9, 5).icdf(0.5):.4f}")
        0.6498
    """

    a: Array
    b: Array
    _has_poles = True
    _requirement = "positive, finite a and b"
    _is_drawn_by_inversion = False

    def __init__(self, a: ArrayLike, b: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._initialize(dtype, a=a, b=b)

    @property
    def _is_often_clamped(self) -> bool:
        floats = jnp.finfo(self.a.dtype)
        return outruns_floats(self.a, floats.tiny) or outruns_floats(self.b, floats.eps)

    def _is_valid(self) -> Array:
        return is_positive(self.a, self.b)

    def _ends(self) -> tuple[Any, Any]:
        return 0, 1

    @property
    def _centered(self) -> LogDensity:
        return functools.partial(logit_beta_density, a=self.a, b=self.b)

    def _log_pdf_at(self, x: Array, rest: Array) -> Array:
        """The log-density at x, given 1 - x as `rest`, which may be the more precise."""
        is_inside = ~((x <= 0) | (rest <= 0))
        left, right = jnp.where(is_inside, x, 0.5), jnp.where(is_inside, rest, 0.5)
        y = log_ratio(left / right, self.a / self.b)
        inside = self._centered(y) - jnp.log(left) - jnp.log(right)
        a, b = jax.lax.stop_gradient((self.a, self.b))
        at_zero, at_one = xlogy(a - 1, 0.0) + jnp.log(b), xlog1py(b - 1, -1.0) + jnp.log(a)
        outside = jnp.where(x == 0, at_zero, jnp.where(rest == 0, at_one, -jnp.inf))
        return jnp.where(is_inside, inside, outside)

    def _log_tails_at(self, x: Array, rest: Array) -> tuple[Array, Array]:
        """The logs of the masses below and above x, likewise."""
        is_inside = ~((x <= 0) | (rest <= 0))
        odds = jnp.where(is_inside, x, 1) / jnp.where(is_inside, rest, 1)
        y = jnp.where(
            is_inside, log_ratio(odds, self.a / self.b), jnp.where(x > 0, jnp.inf, -jnp.inf)
        )
        return log_tail_probabilities(self._centered, y)

    def _log_pdf(self, x: Array) -> Array:
        return self._log_pdf_at(x, 1 - x)

    def _log_split(self, x: Array) -> tuple[Array, Array]:
        return self._log_tails_at(x, 1 - x)

    def _mean_and_variance(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, self.a / total * (self.b / total) / (total + 1)

    def _uncenter(self, y: Array) -> Array:
        return jax.nn.sigmoid(y + log_ratio(self.a, self.b))

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        return self._uncenter(tail_quantile(self._centered, p, is_upper))

    def _entropy(self) -> Array:
        return dirichlet_entropy(self._concentrations)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Beta):
            return None
        return dirichlet_divergence(self._concentrations, other._concentrations)

    @property
    def _concentrations(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(self.a, self.b), axis=-1)

    def _centered_draws(self, stream: Stream, shape: Shape) -> tuple[Array, Array, Info]:
        """The logits of the draws, and those less the mean's."""
        shape += self.batch_shape
        a, b = (at_rank(leaf, len(shape)) for leaf in (self.a, self.b))

        def one_by_one() -> tuple[Array, Info]:
            first, first_info = log_gamma_over_mean(stream.branch("a"), a, shape)
            second, second_info = log_gamma_over_mean(stream.branch("b"), b, shape)
            return first - second, total(first_info, second_info)

        def in_one_loop() -> tuple[Array, Info]:
            both = jnp.stack(jnp.broadcast_arrays(a, b))
            y, info = log_gamma_over_mean(stream, both, (2, *shape))
            return y[0] - y[1], info

        is_indexable = 2 * math.prod(shape) <= MAX_COUNT
        y, info = by_platform(one_by_one, in_one_loop) if is_indexable else one_by_one()
        return y + quick_log(a / b), y, info

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        logit, _, info = self._centered_draws(stream, shape)
        return _from_logit(logit), info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        logit, y, info = self._centered_draws(stream, shape)
        log_density = self._at_rank(y.ndim)._centered(y) - log_logistic_slope(logit)
        return Unrounded(_from_logit(logit), log_density, logit), info

    def unrounded_log_density(self, exact: Array) -> Array:
        law, logit = self._aligned(exact)
        return law._centered(logit - log_ratio(law.a, law.b)) - log_logistic_slope(logit)


def _from_logit(logit: Array) -> Array:
    zero = jnp.zeros((), logit.dtype)
    return keep_inside(jax.nn.sigmoid(logit), zero, zero + 1)


class StudentT(Symmetric):
    """Student's t distribution with `df` degrees of freedom, shifted by `loc` and scaled.

    Examples:
        >>> print(f"{jaxmc.StudentT(10).icdf(0.975):.3f}")
        2.228
    """

    df: Array
    _requirement = "a finite loc and a positive, finite df and scale"
    _is_drawn_by_inversion = False

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0,
        scale: ArrayLike = 1,
        *,
        dtype: DTypeLike | None = None,
    ) -> None:
        self._initialize(dtype, df=df, loc=loc, scale=scale)

    def _is_valid(self) -> Array:
        return jnp.isfinite(self.loc) & is_positive(self.df, self.scale)

    @property
    def _log_square(self) -> LogDensity:
        """The density of log z^2: z^2 / (df + z^2) is Beta(1/2, df/2)."""
        return functools.partial(logit_beta_density, a=jnp.full_like(self.df, 0.5), b=self.df / 2)

    def _standard_log_pdf(self, z: Array) -> Array:
        return student_log_density(log1p_square(z / jnp.sqrt(self.df)), self.df, 1)

    @property
    def _standard_variance(self) -> Array:
        finite = self.df / jnp.where(self.df > 2, self.df - 2, 1)
        return jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))

    def _standard_log_cdf(self, z: Array) -> Array:
        is_central = jnp.abs(z) < 1e-9
        y = 2 * jnp.log(jnp.abs(jnp.where(is_central, 1, z)))
        log_tail = log_tail_probabilities(self._log_square, y)[1] - math.log(2)
        central = jnp.log(0.5 + jnp.where(is_central, z, 0) * self._peak())
        return jnp.where(is_central, central, jnp.where(z > 0, log1mexp(log_tail), log_tail))

    def _standard_cdf(self, z: Array) -> Array:
        return jnp.exp(self._standard_log_cdf(z))

    def _standard_icdf(self, p: Array) -> Array:
        is_central, is_inner = p == 0.5, p > 0.25
        mass = jnp.where(is_central, 0.5, jnp.where(is_inner, 1 - 2 * p, 2 * p))
        z = -jnp.exp(tail_quantile(self._log_square, mass, ~is_inner) / 2)
        return jnp.where(is_central, (p - 0.5) / self._peak(), z)

    @property
    def _standard_entropy(self) -> Array:
        return student_entropy(self.df, 1)

    def _peak(self) -> Array:
        return jnp.exp(self._standard_log_pdf(jnp.zeros_like(self.df)))

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        x, _, _, info = self._parts(stream, shape)
        return x, info

    def _parts(self, stream: Stream, shape: Shape) -> tuple[Array, Array, Array, Info]:
        """The draws, their normal variates, and the logs of what stretched those."""
        shape += self.batch_shape
        aligned = self._at_rank(len(shape))
        log_stretch, info = student_log_stretch(stream, aligned.df, shape)
        z = stream.branch("normal").draw(shape).normal(self.float_type)
        return aligned.loc + aligned.scale * z * jnp.exp(log_stretch), z, log_stretch, info

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        x, z, log_stretch, info = self._parts(stream, shape)
        law = self._at_rank(x.ndim)
        standard = stretched_log_density(z**2, log_stretch, law.df, 1)
        return Unrounded(x, standard - jnp.log(law.scale), x), info


def student_log_stretch(stream: Stream, df: Array, shape: Shape) -> tuple[Array, Info]:
    """Draws log sqrt(df / chi^2). That factor turns a normal into a Student t."""
    y, info = log_gamma_over_mean(stream.branch("stretch"), df / 2, shape)
    return -y / 2, info


def stretched_log_density(square: Array, log_stretch: Array, df: Array, dimension: int) -> Array:
    """`student_log_density` from a normal's squared length, also where the draw overflows."""
    log_spread = jax.nn.softplus(jnp.log(square) + 2 * log_stretch - jnp.log(df))
    return student_log_density(log_spread, df, dimension)


def student_entropy(df: Array, dimension: int) -> Array:
    """That of a standard Student t."""
    half, more = df / 2, (df + dimension) / 2
    mean_log_spread = jnp.log1p(dimension / df) + log_less_digamma(half) - log_less_digamma(more)
    return -student_log_density(mean_log_spread, df, dimension)


def student_log_density(log_spread: Array, df: Array, dimension: int) -> Array:
    """The log-density of a standard Student t, given log(1 + |z|^2 / df)."""
    half, more = df / 2, (df + dimension) / 2
    # lgamma(more) - lgamma(half) - (dimension / 2) log(df pi), arranged not to cancel.
    constant = more * jnp.log1p(dimension / df) + log_gamma_peak(half) - log_gamma_peak(more)
    return constant - dimension * (0.5 + LOG_SQRT_2PI) - more * log_spread
