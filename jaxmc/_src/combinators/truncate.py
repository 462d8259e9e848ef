"""A scalar law restricted to a range, by inversion of its own tails in log space."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array
from jaxmc._src.base.floats import inner_ends, saturated
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, blaming_rounding, checked, fail_if
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.core.evaluation import as_abscissa
from jaxmc._src.core.gradients import implicit_quantile
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.precision import DOUBTFUL, with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import MissingMemberError, Sampler, known_support
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.numerics.search import range_of, search_quantile
from jaxmc._src.numerics.special import log_between
from jaxmc._src.tracing.origin import without_jumps

LogTails = tuple[Array, Array]


class Truncated(Wrapper):
    """The sampler that `truncate` builds. On the integers, `low` and `high` are integers."""

    low: Array
    high: Array
    outcome: Outcome

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends of the range, within the support of the base."""
        ends = [jnp.broadcast_to(end, self.event.shape) for end in (self.low, self.high)]
        if not self._is_real:  # the largest integers stand for infinity
            limit = jnp.iinfo(self.low.dtype).max - 1
            ends = [jnp.where(abs(end) >= limit, jnp.sign(end) * jnp.inf, end) for end in ends]
        low, high = (
            jnp.broadcast_to(end, self.event.shape)
            for end in known_support(self.base) or (-jnp.inf, jnp.inf)
        )
        return jnp.maximum(ends[0], low), jnp.minimum(ends[1], high)

    @property
    def log_normalizer(self) -> Array:
        """The log of the probability that the base gives to the range."""
        return _log_mass(self)

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.low.shape, self.base.event.dtype)

    @property
    def batch_shape(self) -> Shape:
        return self.low.shape

    @property
    def _is_real(self) -> bool:
        return holds_floats(self.base.event)

    def validate(self) -> Outcome:
        return self.outcome

    def _ends(self, shape: Shape) -> tuple[LogTails, LogTails]:
        """The base's tails just before the range and at its top, with finite gradients."""
        ends = jnp.stack([self.low if self._is_real else self.low - 1, self.high])
        is_endless = jnp.isinf(ends)
        below, above = self.base.log_tails(jnp.where(is_endless, 0, ends))
        below = jnp.where(is_endless, jnp.where(ends > 0, 0, -jnp.inf), below)
        above = jnp.where(is_endless, jnp.where(ends > 0, -jnp.inf, 0), above)
        start, stop = (tuple(jnp.broadcast_to(a[i], shape) for a in (below, above)) for i in (0, 1))
        return start, stop  # type: ignore[return-value]

    def _broadcast(self, *xs: Array) -> list[Array]:
        return jnp.broadcast_arrays(*xs, self.low, self.high)

    def unnormalized_log_density(self, x: Array) -> Array:
        x, low, high = self._broadcast(x)
        return jnp.where((x < low) | (x > high), -jnp.inf, self.base.log_density(x))

    def log_density(self, x: Array) -> Array:
        value = self.unnormalized_log_density(x)
        return value - log_between(*self._ends(value.shape))

    def log_tails(self, x: Array) -> LogTails:
        x, low, high = self._broadcast(x)
        start, stop = self._ends(x.shape)
        is_before = x < low
        is_after = x >= high
        point = self.base.log_tails(jnp.where(jnp.isinf(x), 0, x))
        log_mass = log_between(start, stop)
        below, above = log_between(start, point) - log_mass, log_between(point, stop) - log_mass
        below = jnp.where(is_before | (x == -jnp.inf), -jnp.inf, jnp.where(is_after, 0, below))
        above = jnp.where(is_before | (x == -jnp.inf), 0, jnp.where(is_after, -jnp.inf, above))
        return jnp.where(jnp.isnan(x), jnp.nan, below), jnp.where(jnp.isnan(x), jnp.nan, above)

    def tail(self, x: Array, is_upper: bool) -> Array:
        return jnp.minimum(jnp.exp(self.log_tails(x)[is_upper]), 1)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        p, is_upper, low, high = self._broadcast(p, is_upper)
        fixed, own = lax.stop_gradient((self, p))
        start, stop = fixed._ends(p.shape)
        log_mass = log_between(start, stop)
        near = jnp.log(own)
        far = jnp.log1p(-own)
        below = jnp.logaddexp(start[0], log_mass + jnp.where(is_upper, far, near))
        above = jnp.logaddexp(stop[1], log_mass + jnp.where(is_upper, near, far))
        log_p, side = jnp.minimum(below, above), above < below

        first, last = range_of(fixed.base, p.shape, *lax.stop_gradient((low, high)))
        try:  # the base's own quantile serves until its argument nears underflow
            x = jnp.clip(fixed.base.quantile(jnp.exp(log_p), side), first, last)
            is_done = (log_p > 0.8 * jnp.log(jnp.finfo(p.dtype).tiny)) | (own == 0)
            first, last = jnp.where(is_done, x, first), jnp.where(is_done, x, last)
        except MissingMemberError:
            pass
        x = search_quantile(fixed.base.log_tails, log_p, side, first, last)
        if not self._is_real:
            return x
        first, last = (jnp.broadcast_to(end, p.shape) for end in fixed.support)
        end = jnp.where(is_upper, last, first)
        x = jnp.where(own == 0, end, jnp.clip(x, *inner_ends(low, high)))
        return implicit_quantile(self, x, jnp.where(is_upper, -p, p))

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        tails = stream.draw(shape + self.event.shape).tail(self.float_type)
        return self.quantile(*tails), report(shape)

    def moments(self) -> tuple[Array, Array]:
        return moments_from_quantiles(self)

    def _shown(self) -> dict[str, Any]:
        return {"base": self.base, "low": self.low, "high": self.high}


@compiled()
def _log_mass(sampler: Truncated) -> Array:
    return jnp.where(sampler.outcome.is_ok, log_between(*sampler._ends(sampler.low.shape)), jnp.nan)


@compiled(is_setup=True)
def _validate_range(base: Sampler, low: Array, high: Array) -> Outcome:
    first, last = known_support(base) or (-jnp.inf, jnp.inf)
    low, high, first, last = jnp.broadcast_arrays(low, high, first, last)
    bottom, top = jnp.maximum(low, first), jnp.minimum(high, last)
    is_empty = bottom >= top if holds_floats(base.event) else jnp.ceil(bottom) > jnp.floor(top)
    return base.validate().then(
        fail_if(
            ~(low <= high), Status.INVALID_PARAMETER, "truncate needs low <= high, and no NaN."
        ),
        _no_mass(is_empty),
    )


def _no_mass(is_empty: Array) -> Outcome:
    message = "the base has no mass from low to high. Choose a range that meets its support."
    return fail_if(is_empty, Status.NO_MASS, message)


@compiled(is_setup=True)
def _validate_mass(sampler: Truncated) -> Outcome:
    """Whether the range has mass, and the base's tails resolve it."""
    sampler = lax.stop_gradient(sampler)
    start, stop = sampler._ends(sampler.low.shape)
    log_mass, log_tail = log_between(start, stop), jnp.minimum(start[1], stop[0])
    info = jnp.finfo(log_mass.dtype)
    # The mass is a difference of tails, whose logarithms are rounded. An upper tail that the base
    # takes from its CDF is a multiple of the spacing below 1, and is rounded to that.
    error = info.eps * (1 - log_tail) * jnp.exp(log_tail - log_mass)
    steps = jnp.exp(start[1]) / info.epsneg
    is_coarse = (start[1] < stop[0]) & (steps > 0.5) & (steps < 1 / DOUBTFUL)
    is_coarse &= jnp.abs(steps - jnp.round(steps)) < 16 * info.eps * steps
    has_density = jnp.asarray(False)
    try:
        first, last = range_of(sampler.base, sampler.low.shape, sampler.low, sampler.high)
        inside = jnp.stack([first, first + (last // 2 - first // 2), last])
        if sampler._is_real:
            inside = jnp.stack([*inner_ends(first, last), first / 2 + last / 2])
        has_density = (sampler.base.log_density(inside) > -jnp.inf).any(0)
    except MissingMemberError:
        pass
    remedy = "use jaxmc.inversion or jaxmc.discrete on its log_prob, with the range as the support"
    return _no_mass((log_mass == -jnp.inf) & ~has_density).then(
        fail_if(
            ~(error < DOUBTFUL) | is_coarse,
            Status.TOLERANCE_NOT_MET,
            "the CDF of the base cannot resolve a range so narrow or so far out. "
            + with_float64(log_mass.dtype, remedy),
        )
    )


def _as_whole(end: ArrayLike, dtype: DTypeLike, is_low: bool) -> Array:
    """An end as the nearest integer inside the range."""
    end = as_array("low and high", as_abscissa(end, is_integer=True, is_floored=False))
    return saturated(jnp.ceil(end) if is_low else jnp.floor(end), dtype)


@entry_point
@without_jumps
def truncate(
    base: Sampler, low: ArrayLike | None = -jnp.inf, high: ArrayLike | None = jnp.inf
) -> Sampler:
    """The law of `base`, given that it lies from `low` to `high`.

    Each tail is measured from its own end and in log space, so the range may lie far out in either.
    Draws of a continuous law are differentiable in the ends and in the base's parameters.

    Args:
        base: a scalar sampler with `cdf`, or a batch of them.
        low: the lower end. On the integers it is included.
        high: the upper end, likewise. The ends broadcast with the base's batch.

    Returns:
        A sampler with `cdf`, `icdf`, `mean` and `variance`, and `log_prob` if the base has it. A
        range without mass is `NO_MASS`.

    Examples:
        >>> print(f"{jaxmc.truncate(jaxmc.Poisson(4), low=1).mean:.4f}")
        4.0746
        >>> print(f"{jaxmc.truncate(jaxmc.Gamma(3), 50).sample(key, 10_000).mean():.0f}")
        51
    """
    base = sampler_argument("base", base)
    low, high = -jnp.inf if low is None else low, jnp.inf if high is None else high
    jax.eval_shape(Sampler.cdf, base, base.event)
    real = [as_array(name, end, base.float_type) for name, end in (("low", low), ("high", high))]
    try:
        shape = jnp.broadcast_shapes(base.event.shape, *(end.shape for end in real))
    except ValueError:
        raise ValueError(
            f"low and high have shapes {real[0].shape} and {real[1].shape}, which do not broadcast "
            f"with the base's {base.event.shape}."
        ) from None
    with blaming_rounding(base.float_type, low=low, high=high):
        outcome = checked(_validate_range(base, *real))
    if (restricted := base.restricted(real[0], real[1], outcome)) is not None:
        return checked(restricted)
    kind = base.event.dtype
    with jax.ensure_compile_time_eval():  # so that a fixed support is known under a trace
        if not holds_floats(base.event):
            real = [_as_whole(low, kind, True), _as_whole(high, kind, False)]
        first, last = (jnp.broadcast_to(end, shape) for end in real)
    sampler = Truncated(base, first, last, outcome)
    return checked(sampler._replace(outcome=outcome.then(_validate_mass(sampler))))
