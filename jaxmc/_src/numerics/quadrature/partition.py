"""Finds the mass of a density on the line and cuts it into panels that are accurate enough.

The search starts from a geometric grid that covers the float range, then keeps halving the
panels with the largest error. Everything is relative to the mass found so far and in log space,
so a mode is reached from its far tails, where the density itself underflows.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import as_array
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import take
from jaxmc._src.core.precision import CEILING, NUM_PROBES, Noise, evenly_by_weight, with_float64
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.floats import (
    inner_ends,
    search_limit,
    spacing,
    split_point,
)
from jaxmc._src.numerics.nan_rule import nan_matters, possible_log_share
from jaxmc._src.numerics.quadrature.breakpoints import breakpoints, num_breakpoints
from jaxmc._src.numerics.quadrature.ends import FLAT_POWER, Approach, lost_to_overflow
from jaxmc._src.numerics.quadrature.panels import DEGREE, Panels, measure
from jaxmc._src.numerics.refinement import Slots, refine

# Every octave from 0.001 to a million, where most densities live, and ever fewer beyond.
_EXPONENTS = [-100, -60, -40, -28, -20, -14, *range(-10, 21), 24, 30, 40, 60, 100, 250]
_GRID = 1.1673 * 2.0 ** np.array(_EXPONENTS)  # the factor keeps nodes off round numbers
_TAIL_ACCURACY = 1e-3  # of every panel relative to its own mass, so that tails keep their shape
_HOPELESS = 0.02  # a u-error that no float grid excuses
_BATCH = 64  # panels halved in a round: enough to fill vectors, few enough to go where it counts
_LARGE = 2**13  # a capacity that rounds of that size would take too long to fill
_MAX_ROUNDS = 1000  # a jump takes one round for each bit of its place, and a pole a few hundred


NO_MASS_WITHOUT_HINTS = (
    "the density was zero at every point tried. Say where the mass is with support=, hints= or "
    "both, and compute in log space so that nothing underflows."
)


class Partition(NamedTuple):
    """The panels that hold mass, in order, followed by empty ones.

    Attributes:
        a, b: the ends of the panels.
        mass: their probabilities.
        coefficients: their inverse polynomials.
        num_used: how many hold mass.
        end_mass: the probabilities between each end of the support and the float next to it.
        powers: how the mass falls towards the two ends and from both sides of the peak, as
            `Approach.extrapolate` gives it.
        jumps: the first and last places where the density jumps, or (inf, -inf).
        log_normalizer: the log of the integral.
        u_error: an estimate of max |u - F(icdf(u))|.
        total_variation: an upper estimate of that distance from the law, at the scale of panels.
        noise: how far the log-density's rounding may move the law, if that was asked for.
        outcome: what went wrong, if anything.
    """

    a: Array
    b: Array
    mass: Array
    coefficients: Array
    num_used: Array
    end_mass: Array
    powers: Array
    jumps: Array
    log_normalizer: Array
    u_error: Array
    total_variation: Array
    noise: Array
    outcome: Outcome

    def quantiles(self, count: int) -> Array:
        """Rising points that roughly follow the law."""
        return _spread(self.a, self.b, self.mass, count)


def _spread(a: Array, b: Array, mass: Array, count: int) -> Array:
    a, b = take((a, b), evenly_by_weight(mass, count))
    golden = (np.arange(1, count + 1) * 0.618034 % 1).astype(a.dtype)  # evenly, and never round
    return jnp.sort(a + (b - a) * golden)


def default_tolerance(dtype: DTypeLike) -> float:
    """The u-error that a float type is asked for."""
    return 1e-10 if dtype == np.float64 else 1e-6


def as_hints(name: str, hints: Any, target: Target) -> Array:
    """A user's points of interest, as a vector."""
    points = as_array(name, hints, target.dtype)
    return points if points.ndim == 1 else points.ravel()


def searched_range(target: Target) -> tuple[Array, Array]:
    """The first and last points that are evaluated."""
    return inner_ends(target.low, target.high, search_limit(target.dtype))


def first_edges(target: Target) -> Array:
    """First edges that assume nothing about location or scale."""
    low, high = searched_range(target)
    offsets = np.minimum(_GRID, search_limit(target.dtype)).astype(target.dtype)
    fractions = ((np.arange(16) + 0.4673) / 16).astype(target.dtype)
    is_bounded = jnp.isfinite(target.high - target.low)
    even = jnp.where(is_bounded, low + (high - low) * fractions, 0)
    edges = jnp.concatenate([jnp.clip(0, low, high) + np.concatenate([-offsets, offsets]), even])
    if not target.fn.table_size:
        return edges
    coarse = jnp.sort(jnp.clip(jnp.concatenate([low[None], edges, high[None]]), low, high))
    grid = coarse[:-1, None] + jnp.diff(coarse)[:, None] * np.append(0, fractions)[None].astype(
        low.dtype
    )
    grid = jnp.sort(jnp.append(grid, high))
    return jnp.append(edges, breakpoints(lax.stop_gradient(target), grid))


def fewest_panels(target: Target, num_hints: int) -> int:
    """The capacity that the first round needs, which halves every first panel."""
    return 2 * (2 * _GRID.size + 16 + num_breakpoints(target) + num_hints + 1)


def default_capacity(target: Target, num_hints: int) -> int:
    """Enough panels for the default tolerance.

    A smooth density takes a few hundred in float32 and four times as many in float64. A table's
    entry takes up to a few, or a few dozen if it is steep, and fewer as its share falls.
    """
    scale = 4 if target.dtype == np.float64 else 1
    tables = min(16 * scale * target.fn.table_size, 2**19 * scale)
    return max(1024 * scale + 4 * num_hints + tables, fewest_panels(target, num_hints))


def partition(
    target: Target,
    edges: Array,
    tolerance: Any,
    capacity: int,
    *,
    invert: bool = True,
    remedy: str | None = None,
) -> Partition:
    """Refines the panels between `edges`, which may be in any order, to a u-error of `tolerance`.

    Args:
        target: a scalar log-density.
        edges: where to start. The ends of the support are added.
        tolerance: the u-error to reach, where the float grid allows it.
        capacity: the most panels to use.
        invert: whether to fit, and demand accuracy of, the inverse polynomials.
        remedy: what a user can do if the panels run out. Without it the panels are taken to be for
            a target that is already accepted, and its rounding is not judged.
    """
    target, edges = lax.stop_gradient((target, edges))
    low, high = searched_range(target)
    edges = jnp.fmin(jnp.fmax(edges, low), high)
    edges = jnp.sort(jnp.concatenate([low[None], edges, high[None]]))
    tolerance = jnp.asarray(tolerance, target.dtype)
    panels = _refine(target, edges, tolerance, capacity, invert)
    return _finish(target, panels, tolerance, remedy)


def _negligible(tolerance: Array) -> Array:
    return jnp.log(jnp.minimum(1e-12, tolerance / 100))


def _is_improvable(panels: Panels) -> Array:
    middle = split_point(panels.a, panels.b)
    is_divisible = (middle - panels.a > 0) & (panels.b - middle > 0)
    is_unmeasured = panels.log_error == jnp.inf
    return is_unmeasured | (is_divisible & (panels.log_error > panels.log_resolution))


def _refine(target: Target, edges: Array, tolerance: Array, capacity: int, invert: bool) -> Panels:
    """Halves the panels with the largest errors until each meets its goal, or room runs out.

    A panel's goal is a share of the total mass: a quarter of the tolerance in the bulk, and less in
    a tail, which should be accurate relative to its own mass. The first panels start with an
    infinite error, so that all of them are measured.
    """
    shapes = jax.eval_shape(lambda a: measure(target, a, a, invert=invert), edges[:1])
    blank = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape[1:]), leaf.dtype), shapes)
    edges_padded = jnp.pad(edges, (0, capacity + 1 - edges.size), mode="edge")
    a, b = edges_padded[:-1], edges_padded[1:]
    nothing = jnp.full_like(a, -jnp.inf)
    blank = blank._replace(
        a=a,
        b=b,
        log_peak=nothing,
        log_mass=nothing,
        log_error=jnp.where(b > a, jnp.inf, nothing),
        log_sum_error=nothing,
        log_resolution=nothing,
    )

    def urgency(slots: Slots) -> Array:
        panels = slots.regions
        log_total = logsumexp(panels.log_mass)
        goal = jnp.clip(
            panels.log_mass - log_total + math.log(_TAIL_ACCURACY),
            _negligible(tolerance),
            jnp.log(tolerance / 4),
        )
        # The second test holds where the total is too large for its logarithm to resolve a ratio.
        is_wanted = (panels.log_error - log_total > goal) | (panels.log_error == jnp.inf)
        excess = jnp.clip(panels.log_error - jnp.maximum(log_total, -1e30), -1e30, 1e30)
        return jnp.where(is_wanted & _is_improvable(panels), excess, -jnp.inf)

    def halves(parents: Panels) -> Panels:
        a, middle, b = parents.a, split_point(parents.a, parents.b), parents.b
        return measure(target, jnp.append(a, middle), jnp.append(middle, b), invert=invert)

    stages: list[dict[str, Any]] = [{"batch": min(_BATCH, capacity // 16)}]
    if capacity > _LARGE:  # large rounds first, for as long as they are not mostly idle
        stages = [{"batch": capacity // 64, "fewest": capacity // 2048}, {"batch": 4 * _BATCH}]
    slots = Slots(blank, jnp.int32(edges.size - 1))
    for sizes in stages:
        split = functools.partial(Slots.split, halves=halves, **sizes)
        slots = refine(slots, urgency, split, _MAX_ROUNDS, is_worthwhile=target.outcome.is_ok)
    return slots.regions


def _finish(target: Target, panels: Panels, tolerance: Array, remedy: str | None) -> Partition:
    """Adds the mass beyond the last floats, looks for failures, and sorts the panels.

    Next to each end, and on each side of the highest point, the density is extrapolated as a power
    law. That gives the mass beyond an end, and shows a pole or a tail that is not integrable. The
    u-error adds that mass to the panels' own errors. Failures are ordered so that a cause is
    reported before its effects. Without a `remedy`, rounding is not judged.
    """
    low, high = searched_range(target)
    top = panels.a[jnp.argmax(panels.log_peak)]
    reach = 16 * spacing(top)
    approach = Approach.to(
        jnp.stack([target.low, target.high, top, top]),
        jnp.stack([low, high, top - reach, top + reach]),
    )
    log_rate, powers = approach.extrapolate(target.map(approach.x))
    is_interior = (top - 64 * reach > low) & (top + 64 * reach < high)
    powers = jnp.where(is_interior | (np.arange(4) < 2), powers, 1)
    log_beyond = log_rate[:2] - jnp.log(jnp.maximum(powers[:2], FLAT_POWER))

    # A panel in which the density vanishes has been narrowed to nothing, and gets no draws.
    log_mass = jnp.where(panels.has_zero, -jnp.inf, panels.log_mass)
    scale = jnp.maximum(panels.log_mass.max(), jnp.finfo(target.dtype).min)
    mass, beyond = jnp.exp(log_mass - scale), jnp.exp(log_beyond - scale)
    total = mass.sum() + beyond.sum()
    mass, beyond, log_total = mass / total, beyond / total, scale + jnp.log(total)

    def share(log_amount: Array) -> Array:
        return jnp.exp(log_amount - log_total)

    error, sum_error = share(panels.log_error), share(panels.log_sum_error)
    inner_error = (error + 2 * share(panels.log_resolution)).max() + jnp.sqrt((sum_error**2).sum())
    unmet = jnp.where(_is_improvable(panels) & (panels.log_error > -jnp.inf), error, 0)
    unmet = jnp.maximum(unmet.max(), jnp.where(panels.has_zero, unmet, 0).sum())  # those are lost
    is_divergent = (powers < np.array([FLAT_POWER, FLAT_POWER, 0.05, 0.05], target.dtype)) & (
        log_rate - scale >= _negligible(tolerance)
    )
    at_peak = panels.log_peak.max() + jnp.log(panels.b - panels.a) - log_total
    corners, support = (panels.a[:, None], panels.b[:, None]), (target.low, target.high)
    could_hold = possible_log_share(*corners, mass > tolerance / 1000, at_peak, support)
    matters = nan_matters(could_hold, tolerance)
    # A log-density that rises until it overflows has all its mass in one float, far from the rest.
    is_soaring = scale > jnp.finfo(target.dtype).eps ** -2
    is_nan, is_infinite = matters & panels.has_nan, (matters | is_soaring) & panels.has_infinity
    nearby = jnp.where(total > 0, top, 0)
    nan_at = jnp.argmin(jnp.where(is_nan, jnp.abs(jnp.abs(panels.a - nearby) - 1), jnp.inf))
    noise, outcome = Noise(jnp.zeros((), target.dtype), top), target.outcome
    if remedy is not None:
        noise = Noise.at(target.fn, _spread(panels.a, panels.b, mass, NUM_PROBES))
        outermost = (
            jnp.where(mass > 0, panels.a, high).min(),
            jnp.where(mass > 0, panels.b, low).max(),
        )
        lost, cut_powers, diverges = lost_to_overflow(target, jnp.stack(outermost), log_total)
        noise, outcome = noise._replace(effect=noise.effect + lost), outcome.then(diverges)
        powers = powers.at[:2].min(cut_powers)
    is_at_end = is_divergent & (np.arange(4) < 2)
    diverges_at = approach.x[jnp.argmax(is_divergent), 0]
    out_of_range = jnp.where(approach.is_infinite[:2], beyond, 0).sum()
    outcome = outcome.then(
        fail_if(is_at_end, Status.NOT_INTEGRABLE, point=diverges_at),
        fail_if(is_nan & ~is_divergent.any(), Status.NAN_DENSITY, point=panels.a[nan_at]),
        fail_if(is_infinite, Status.NOT_INTEGRABLE, point=panels.a[jnp.argmax(is_infinite)]),
        fail_if(panels.log_mass.max() == -jnp.inf, Status.NO_MASS, NO_MASS_WITHOUT_HINTS),
        noise.outcome,  # which may look like a pole, or use up the panels
        fail_if(is_divergent, Status.NOT_INTEGRABLE, point=diverges_at),
        fail_if(
            ~(unmet <= tolerance),
            Status.TOLERANCE_NOT_MET,
            "the panels ran out at a u-error of {value}. " + (remedy or ""),
            value=unmet,
        ),
        fail_if(
            ~(inner_error + out_of_range < _HOPELESS) | (out_of_range > CEILING),
            Status.TOLERANCE_NOT_MET,
            "this float type cannot resolve the density{at}: it is too narrow or too spread out. "
            + with_float64(target.dtype, "shift and rescale the variable"),
            point=top,
        ),
    )

    typical = jnp.sum(jnp.where(mass > 0, mass * panels.log_peak, 0))
    is_jump = panels.has_step & (panels.log_peak > typical - 14)  # a millionth as high
    is_jump &= (panels.a > low) & (panels.b < high)
    jumps = [
        jnp.where(is_jump, panels.a, jnp.inf).min(),
        jnp.where(is_jump, panels.b, -jnp.inf).max(),
    ]
    starts, order = lax.sort_key_val(
        jnp.where(mass > 0, panels.a, jnp.inf), jnp.arange(mass.size, dtype=jnp.int32)
    )
    return Partition(
        jnp.minimum(starts, high),
        *take((panels.b, mass, panels.coefficients), order),
        num_used=(mass > 0).sum(dtype=jnp.int32),
        end_mass=beyond,
        powers=powers,
        jumps=jnp.stack(jumps),
        log_normalizer=log_total,
        u_error=inner_error + beyond.max() + jnp.finfo(target.dtype).eps,
        # In each panel the error of the CDF changes sign at every one of the polynomial's knots.
        total_variation=(DEGREE * jnp.minimum(error, mass) + sum_error).sum()
        + beyond.sum()
        + 4 * jnp.finfo(target.dtype).eps,
        noise=noise.effect,
        outcome=outcome,
    )
