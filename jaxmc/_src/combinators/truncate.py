"""A scalar law restricted to a range, by inversion of its own tails in log space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array
from jaxmc._src.base.floats import inner_ends, saturated, spacing
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, blaming_rounding, checked, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.evaluation import as_abscissa
from jaxmc._src.core.gradients import implicit_quantile
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import MissingMemberError, known_support
from jaxmc._src.core.precision import DOUBTFUL, with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, has_atoms_beside_density
from jaxmc._src.core.screening import Screened
from jaxmc._src.core.seal import Sealed, sealed
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.numerics.search import range_of, search_quantile
from jaxmc._src.numerics.special import log_between
from jaxmc._src.tracing.origin import without_jumps

LogTails = tuple[Array, Array]
_LEAST_ATOM = 1e-5  # a rise of a CDF from one float to the next, which a density seldom makes


class Truncated(Wrapper):
    """The sampler that `truncate` builds. On the integers, `low` and `high` are integers."""

    low: Array
    high: Array
    outcome: Outcome
    is_sound: Array | None = None  # for each element of a batch, as it was built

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
        return _log_mass(unsealed(self))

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
        return _validity(self)

    def valid_elements(self) -> Array | None:
        flags = self.base.valid_elements() if self.base.event.shape else self.base.validate().is_ok
        if flags is None or self.is_sound is None:
            return None
        is_disordered, is_empty = _range_faults(self.base, self.low, self.high)
        return (
            jnp.broadcast_to(flags, self.batch_shape) & self.is_sound & ~is_disordered & ~is_empty
        )

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Truncated":
        base = self.base.map_parameters(fn) if self.base.event.shape else self.base
        is_sound = None if self.is_sound is None else fn(self.is_sound, 0)
        return Truncated(base, fn(self.low, 0), fn(self.high, 0), self.outcome, is_sound)

    def find_knots(self) -> Knots:
        own, inner = super().find_knots(), self.base.find_knots().broadcast_to(self.batch_shape)

        def within(x: Array) -> Array:
            low, high = own.low[None], own.high[None]
            return jnp.where(x <= low, low, jnp.where(x >= high, high, x))

        points, jumps = lax.stop_gradient(within(inner.points)), within(inner.jumps)
        return own.joined(inner._replace(points=points, jumps=jumps))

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
    screened = Screened.of(sampler)
    return screened.masked(log_between(*screened.sampler._ends(sampler.low.shape)))


def _range_faults(base: Sampler, low: Array, high: Array) -> tuple[Array, Array]:
    """Where the ends are out of order, and where they enclose none of the base's support."""
    first, last = known_support(base) or (-jnp.inf, jnp.inf)
    low, high, first, last = jnp.broadcast_arrays(low, high, first, last)
    bottom, top = jnp.maximum(low, first), jnp.minimum(high, last)
    is_empty = bottom >= top if holds_floats(base.event) else jnp.ceil(bottom) > jnp.floor(top)
    return ~(low <= high), is_empty


@compiled(effort="setup")
def _validate_range(base: Sampler, low: Array, high: Array) -> tuple[Outcome, Array]:
    """The first failure, and which elements have none."""
    is_disordered, is_empty = _range_faults(base, low, high)
    message = "truncate needs low <= high, and no NaN."
    outcome = outcome_of(base).then(
        fail_if(is_disordered, Status.INVALID_PARAMETER, message), _no_mass(is_empty)
    )
    return outcome, ~(is_disordered | is_empty)


@compiled(effort="setup")
def _validity(sampler: Truncated) -> Outcome:
    """That of the build, and of the base and the range as they are now."""
    return sampler.outcome.then(_validate_range(sampler.base, sampler.low, sampler.high)[0])


def _no_mass(is_empty: Array) -> Outcome:
    message = "the base has no mass from low to high. Choose a range that meets its support."
    return fail_if(is_empty, Status.NO_MASS, message)


def _fail_if_an_atom_is_an_end(sampler: Truncated) -> Outcome:
    """A range of real numbers is open, and it is not clear that such an atom should be left out."""
    if not has_atoms_beside_density(sampler.base):
        return Outcome.ok()
    ends = jnp.stack([sampler.low, sampler.high])
    finite = jnp.where(jnp.isinf(ends), 0, ends)
    before = finite - jnp.maximum(spacing(finite), jnp.finfo(finite.dtype).tiny)
    step = sampler.base.tail(finite, False) - sampler.base.tail(before, False)
    message = (
        "the base has a point mass on an end of the range. Move that end a little outwards to keep "
        "it, or inwards to leave it out."
    )
    is_atom = jnp.isfinite(ends) & (step > _LEAST_ATOM)
    return fail_if(is_atom, Status.INVALID_PARAMETER, message)


@compiled(effort="setup")
def _validate_mass(sampler: Truncated, is_in_order: Array) -> tuple[Outcome, Array]:
    """Whether the range has mass, and the base's tails resolve it: in all, and for each element."""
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
    is_unresolved = ~(error < DOUBTFUL) | is_coarse
    outcome = sampler.outcome.then(
        _fail_if_an_atom_is_an_end(sampler),
        _no_mass((log_mass == -jnp.inf) & ~has_density),
        fail_if(
            is_unresolved,
            Status.TOLERANCE_NOT_MET,
            "the CDF of the base cannot resolve a range so narrow or so far out. "
            + with_float64(log_mass.dtype, remedy),
        ),
    )
    return outcome, is_in_order & ~is_unresolved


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
    part = part_argument("base", base)
    base = unsealed(part)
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
        outcome, is_in_order = _validate_range(base, *real)
        checked(outcome)
    if (restricted := base.restricted(real[0], real[1], outcome)) is not None:
        is_derived = isinstance(restricted, Sealed)
        return checked(sealed(restricted) if is_derived else restricted)
    kind = base.event.dtype
    with jax.ensure_compile_time_eval():  # so that a fixed support is known under a trace
        if not holds_floats(base.event):
            real = [_as_whole(low, kind, True), _as_whole(high, kind, False)]
        first, last = (jnp.broadcast_to(end, shape) for end in real)
    outcome, is_sound = _validate_mass(Truncated(base, first, last, outcome), is_in_order)
    return Truncated(part, first, last, checked(outcome), is_sound if shape else None)
