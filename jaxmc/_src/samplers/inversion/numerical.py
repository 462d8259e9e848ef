"""Numerical inversion: a piecewise-polynomial quantile function, from the log-density alone.

The approach is that of Derflinger, Hörmann and Leydold (2010), with its set-up recast to run in
fixed shapes and log space. In `numerics/quadrature`, `partition.py` has the search and `panels.py`
the polynomials.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import ArrayLike, Support, as_count, as_tolerance
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, fail_if, mask_failed, outcome_of
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import take
from jaxmc._src.core.estimate import Estimate, log_integral_estimate
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.precision import checked_for_rounding, with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler, scalar_target
from jaxmc._src.core.unrounded import RARE
from jaxmc._src.numerics.quadrature import implicit
from jaxmc._src.numerics.quadrature.moments import weighted_moments
from jaxmc._src.numerics.quadrature.panels import inverse_polynomial, last_point
from jaxmc._src.numerics.quadrature.partition import (
    Partition,
    as_hints,
    default_capacity,
    default_tolerance,
    fewest_panels,
    first_edges,
    partition,
)
from jaxmc._src.numerics.search import locate_tail, two_sided_sums
from jaxmc._src.samplers.certified.survey import certified_edges
from jaxmc._src.samplers.inversion.direct import draw_directly
from jaxmc._src.tracing.origin import without_jumps


class Inversion(TargetSampler):
    """The sampler that `inversion` builds."""

    panels: Partition
    sums: Array
    tolerance: Array
    method = "inversion"

    @property
    def total_variation(self) -> Array:
        """An upper estimate of the draws' distance from the target."""
        return jnp.maximum(self.panels.total_variation, self.u_error)

    @property
    def u_error(self) -> Array:
        """An estimate of max |u - F(icdf(u))|, including what the float grid cannot resolve."""
        return self.panels.u_error

    @property
    def num_intervals(self) -> Array:
        """The number of polynomial pieces."""
        return self.panels.num_used

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of `exp(logdensity_fn)` over the support."""
        return _log_normalizer(unsealed(self))

    @property
    def log_evidence(self) -> Estimate:
        """`log_normalizer`, with the quadrature's error in place of a standard error."""
        return log_integral_estimate(self.log_normalizer, self.u_error, self.outcome)

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True)

    @property
    def _is_often_clamped(self) -> bool:
        mass = self.panels.end_mass
        return not isinstance(mass, jax.core.Tracer) and bool(np.any(np.asarray(mass) > RARE))

    def log_density(self, x: Array) -> Array:
        return self.unnormalized_log_density(x) - self.log_normalizer

    def _look_up(self, p: Array, is_upper: Array, *, monotone: bool = False) -> Array:
        panels, sums, p = lax.stop_gradient((self.panels, self.sums, p))
        index, share = locate_tail(sums, p, is_upper)
        share = jnp.where(is_upper, 1 - share, share)
        share = jnp.where(index < panels.num_used, share, 1)
        a, b, coefficients = take(
            (panels.a, panels.b, panels.coefficients), jnp.minimum(index, panels.num_used - 1)
        )
        t = (_monotone_polynomial if monotone else inverse_polynomial)(coefficients, share)
        return jnp.clip(a + (b - a) * t, a, last_point(self.target, a, b))

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        # The cells of a large batch are checked at a few points, which a table's entry may evade.
        if math.prod(shape) < MANY_DRAWS or self.target.fn.table_size:
            # Two short stages, which XLA runs with the least overhead.
            tail = computed_once(lambda: stream.draw(shape).tail(self.float_type))()
            x = computed_once(self._look_up)(*tail)
        else:
            tolerance = lax.stop_gradient(self.tolerance)
            x = draw_directly(stream, self._look_up, tolerance, math.prod(shape)).reshape(shape)
        x = implicit.draw_gradient(x, self.target, self.panels, self.sums[0, :-1])
        return x, report(shape)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        x = self._look_up(jnp.append(p, 0.5), jnp.append(is_upper, False), monotone=True)
        x, median = x[:-1].reshape(p.shape), x[-1]
        x = jnp.where(is_upper, jnp.maximum(x, median), x)  # the two tails' sums round apart
        return implicit.quantile_gradient(x, self.target, self.panels, u=jnp.where(is_upper, -p, p))

    def tail(self, x: Array, is_upper: bool) -> Array:
        x = x.astype(self.float_type)
        panels, sums, point = lax.stop_gradient((self.panels, self.sums, x))
        index = jnp.clip(
            jnp.searchsorted(panels.a, point, side="right") - 1, 0, panels.num_used - 1
        )
        a, b, coefficients = take((panels.a, panels.b, panels.coefficients), index)

        def bisect(step: Array, share: Array) -> Array:
            trial = share + 0.5 ** (step + 1).astype(x.dtype)
            is_below = inverse_polynomial(coefficients, trial) <= (point - a) / (b - a)
            return jnp.where(is_below, trial, share)

        share = control.repeat(jnp.finfo(x.dtype).nmant + 1, bisect, jnp.zeros_like(x))
        is_beyond = point >= jnp.where(
            panels.end_mass[1] > 1e-9, self.target.high, panels.b[panels.num_used - 1]
        )
        is_before, share = point < panels.a[0], jnp.where(point >= b, 1, share)
        if is_upper:  # summed from its own end
            index, share = panels.mass.size - 1 - index, 1 - share
            is_before, is_beyond = is_beyond, is_before
        before, after = take(sums[int(is_upper)], index), take(sums[int(is_upper)], index + 1)
        u = jnp.where(share == 1, after, jnp.minimum(before + share * (after - before), after))
        u = jnp.where(is_before, 0, jnp.where(is_beyond, 1, jnp.minimum(u, 1)))
        sign = -1 if is_upper else 1
        u = sign * jnp.where(jnp.isnan(x), jnp.nan, u)
        return sign * implicit.cdf_gradient(u, x, self.target, self.panels)

    def moments(self) -> tuple[Array, Array]:
        panels, dtype = lax.stop_gradient(self.panels), self.float_type
        nodes, weights = (part.astype(dtype)[None] for part in np.polynomial.legendre.leggauss(6))
        t = inverse_polynomial(panels.coefficients[:, None], (1 + nodes) / 2)
        x = panels.a[:, None] + (panels.b - panels.a)[:, None] * t
        masses = (panels.mass[:, None] * weights / 2).ravel()
        x = jnp.where(masses > 0, x.ravel(), panels.quantiles(1)[0])
        moments = weighted_moments(x, masses / masses.sum(), lax.stop_gradient(self.support))
        return implicit.moment_gradients(*moments, self.target, self.panels)

    def find_knots(self) -> Knots:
        """The panels' edges. The gradient of the normaliser is NaN in whatever moves a jump."""
        panels = self.panels
        edges = jnp.where(panels.mass > 0, jnp.stack([panels.a, panels.b]), panels.a[0])
        return Knots.of(edges.ravel(), self.support)

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> "Inversion | None":
        if low.ndim or high.ndim:
            return None
        target = self.target.within(low, high)
        hints = self.panels.quantiles(256)
        capacity = max(self.panels.mass.size, default_capacity(target, hints.size))
        sampler = build_inversion(target, hints, self.tolerance, capacity, False)
        return sampler._replace(outcome=outcome.then(sampler.outcome))

    def _highlights(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "u_error": self.u_error,
            "total_variation": self.total_variation,
        }


def _monotone_polynomial(coefficients: Array, share: Array) -> Array:
    """The polynomial joined by chords between close knots, so rounding cannot make it go back."""
    knots = 2.0 ** (jnp.finfo(share.dtype).nmant // 2 + 1)
    before = jnp.floor(share * knots)
    low, high = (inverse_polynomial(coefficients, k / knots) for k in (before, before + 1))
    return jnp.minimum(low + (share * knots - before) * (high - low), high)


@compiled()
def _log_normalizer(sampler: Inversion) -> Array:
    value = implicit.log_normalizer(sampler.target, sampler.panels)
    return mask_failed(value, outcome_of(sampler).is_ok)


@compiled("capacity", "is_strict", effort="setup")
def build_inversion(
    target: Target, hints: Array, tolerance: Array, capacity: int, is_strict: bool
) -> Inversion:
    """The sampler, with any failure in its status."""
    edges, remedy = jnp.append(first_edges(target), hints), "Raise max_intervals= or tolerance=."
    panels = partition(target, edges, tolerance, capacity, remedy=remedy)
    outcome = panels.outcome
    if is_strict:
        message = "the u-error is {value}, and this float type allows no less. " + with_float64(
            target.dtype, "raise tolerance=, or leave it out to accept what the floats can resolve"
        )
        outcome = outcome.then(
            fail_if(
                panels.u_error > tolerance, Status.TOLERANCE_NOT_MET, message, value=panels.u_error
            )
        )
    return Inversion(
        outcome, target, panels, two_sided_sums(panels.mass, panels.end_mass), tolerance
    )


@entry_point
@without_jumps
def inversion(
    logdensity_fn: Callable[[Array], ArrayLike],
    support: Support | None = None,
    *,
    hints: ArrayLike = (),
    tolerance: float | None = None,
    certify: bool = False,
    max_intervals: int | None = None,
    dtype: DTypeLike | None = None,
) -> Inversion:
    """A sampler for any density on the line, by a piecewise-polynomial inverse CDF.

    It handles separated modes, gaps, jumps, tables, integrable poles, heavy tails and far ends.
    Drawing evaluates no density. Draws, `icdf`, `cdf`, `log_prob` and `log_normalizer` are
    differentiable in whatever the function closes over and in the ends of the support.

    The search sees the density at a few thousand points, spaced about 3% of their distance from
    zero (or from the nearer end of the support). It follows any sign of a peak, but it misses a
    mode that is hidden under the rest of the density at all of those points. Name such a mode in
    `hints`, or pass `certify=True`.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        support: `(low, high)`, outside which the density is zero.
        hints: points at or near narrow modes.
        tolerance: the largest allowed |u - F(icdf(u))|. The default is 1e-10 in float64 and 1e-6
            in float32, or else what the float grid can resolve. A tolerance that you pass must be
            met, or the status is `TOLERANCE_NOT_MET`.
        certify: locate all the mass by interval arithmetic first, so that no mode is missed. This
            needs an eager call.
        max_intervals: the capacity of the table: by default 4096 in float64 and 1024 in float32,
            and more for a density that looks values up.
        dtype: the float type of the draws.

    Returns:
        A sampler with `icdf`, `cdf`, `log_prob`, `log_normalizer` and `u_error`.

    Notes:
        The points of the search thin out beyond a million, up to 2^124 in float32 and 2^1020 in
        float64. An island of mass between them is missed if the density is zero around it.

        If the function reads a table, by indexing or with `searchsorted`, `digitize` or `interp`,
        the start of every entry is found exactly. A table that is periodic, or is read inside a
        loop, is left to the search.

    Examples:
        >>> def mean_square(theta):
        ...     sampler = jaxmc.inversion(lambda x: theta * x**2 - x**4)
        ...     return jnp.mean(sampler.sample(key, 50_000) ** 2)
        >>> print("{:.1f} {:.1f}".format(*jax.value_and_grad(mean_square)(1.0)))
        0.5 0.2
    """
    target = scalar_target(logdensity_fn, support, dtype)
    hints = as_hints("hints", hints, target)
    goal = default_tolerance(target.dtype)
    if tolerance is not None:
        goal = as_tolerance("tolerance", tolerance)
    if certify:
        hints = jnp.append(hints, certified_edges(logdensity_fn, target, goal))
    if max_intervals is None:
        max_intervals = default_capacity(target, hints.size)
    fewest = fewest_panels(target, hints.size)
    capacity = max(as_count("max_intervals", max_intervals, maximum=2**24), fewest)
    sampler = build_inversion(
        target, hints, target.dtype.type(goal), capacity, tolerance is not None
    )
    return sealed(checked_for_rounding(sampler, sampler.panels.noise))
