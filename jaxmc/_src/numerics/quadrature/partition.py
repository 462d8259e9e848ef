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

from jaxmc._src.base.arguments import ArrayLike, as_array
from jaxmc._src.base.floats import (
    NOT_ROUND,
    inner_ends,
    search_limit,
    spacing,
    split_point,
)
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.precision import CEILING, NUM_PROBES, Noise, with_float64
from jaxmc._src.core.target import Target
from jaxmc._src.core.weights import evenly_by_weight
from jaxmc._src.numerics.nan_rule import nan_matters, possible_log_share
from jaxmc._src.numerics.quadrature.breakpoints import breakpoints, num_breakpoints
from jaxmc._src.numerics.quadrature.ends import FLAT_POWER, Approach, lost_to_overflow
from jaxmc._src.numerics.quadrature.panels import DEGREE, Panels, measure
from jaxmc._src.numerics.refinement import Slots, refine

# Every octave from 0.001 to a million, where most densities live, and ever fewer beyond.
_EXPONENTS = [-100, -60, -40, -28, -20, -14, *range(-10, 21), 24, 30, 40, 60, 100, 250]
_GRID = NOT_ROUND * 2.0 ** np.array(_EXPONENTS)  # distances from zero, or from the nearer end
_TAIL_ACCURACY = 1e-3  # of every panel relative to its own mass, so that tails keep their shape
_HOPELESS = 0.02  # a u-error that no float grid excuses
_BATCH = 64  # panels halved in a round: enough to fill vectors, few enough to go where it counts
_LARGE = 2**13  # a capacity that rounds of that size would take too long to fill
_MAX_ROUNDS = 1000  # a jump takes one round for each bit of its place, and a pole a few hundred

_IS_END = np.array([True, True, False, False])  # of the four limits; the others are at the peak
_FLAT_AT_PEAK = 0.05  # in place of `FLAT_POWER`, since a peak's place is known only to a few floats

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


def as_hints(name: str, hints: ArrayLike, target: Target) -> Array:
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
    shares = np.concatenate([[0], fractions]).astype(low.dtype)
    grid = coarse[:-1, None] + jnp.diff(coarse)[:, None] * shares[None]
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
    tolerance: Array | float,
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


def _is_divisible(panels: Panels) -> Array:
    middle = split_point(panels.a, panels.b)
    return (middle - panels.a > 0) & (panels.b - middle > 0)


def _is_improvable(panels: Panels) -> Array:
    is_unmeasured = panels.log_error == jnp.inf
    return is_unmeasured | (_is_divisible(panels) & (panels.log_error > panels.log_resolution))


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
        # Halving cannot remove noise, but it shares the noise among panels, where it averages out.
        is_lumpy = panels.log_sum_error - log_total > math.log(_HOPELESS / 16)
        is_wanted = (is_wanted & _is_improvable(panels)) | (is_lumpy & _is_divisible(panels))
        excess = jnp.clip(panels.log_error - jnp.maximum(log_total, -1e30), -1e30, 1e30)
        return jnp.where(is_wanted, excess, -jnp.inf)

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


class _Limits(NamedTuple):
    """The density as a power law towards the two ends, and towards its peak from both sides."""

    peak: Array
    approach: Approach
    log_rate: Array
    powers: Array

    @staticmethod
    def of(target: Target, panels: Panels) -> "_Limits":
        low, high = searched_range(target)
        peak = panels.a[jnp.argmax(panels.log_peak)]
        reach = 16 * spacing(peak)  # near enough to see a pole, and far enough to resolve it
        approach = Approach.to(
            jnp.stack([target.low, target.high, peak, peak]),
            jnp.stack([low, high, peak - reach, peak + reach]),
        )
        log_rate, powers = approach.extrapolate(target.map(approach.x))
        is_interior = (peak - 64 * reach > low) & (peak + 64 * reach < high)
        return _Limits(peak, approach, log_rate, jnp.where(is_interior | _IS_END, powers, 1))


class _Masses(NamedTuple):
    """The probabilities of the panels, and of what lies beyond the last float at each end."""

    inside: Array
    beyond: Array
    log_largest: Array  # of the panels' masses, before they were normalised
    log_total: Array

    @staticmethod
    def of(panels: Panels, limits: _Limits) -> "_Masses":
        log_beyond = limits.log_rate[:2] - jnp.log(jnp.maximum(limits.powers[:2], FLAT_POWER))
        # A panel in which the density vanishes has been narrowed to nothing, and gets no draws.
        log_mass = jnp.where(panels.has_zero, -jnp.inf, panels.log_mass)
        log_largest = jnp.maximum(panels.log_mass.max(), jnp.finfo(log_mass.dtype).min)
        inside, beyond = jnp.exp(log_mass - log_largest), jnp.exp(log_beyond - log_largest)
        total = inside.sum() + beyond.sum()
        return _Masses(inside / total, beyond / total, log_largest, log_largest + jnp.log(total))

    def share(self, log_amount: Array) -> Array:
        return jnp.exp(log_amount - self.log_total)


def _faults(
    target: Target, panels: Panels, limits: _Limits, masses: _Masses, tolerance: Array, noise: Noise
) -> Outcome:
    """What is wrong with the density itself. A cause is reported before its effects."""
    least_powers = np.where(_IS_END, FLAT_POWER, _FLAT_AT_PEAK).astype(target.dtype)
    is_divergent = limits.powers < least_powers
    is_divergent &= limits.log_rate - masses.log_largest >= _negligible(tolerance)
    diverges_at = limits.approach.x[jnp.argmax(is_divergent), 0]

    at_peak = panels.log_peak.max() + jnp.log(panels.b - panels.a) - masses.log_total
    corners, support = (panels.a[:, None], panels.b[:, None]), (target.low, target.high)
    is_bulk = masses.inside > tolerance / 1000
    matters = nan_matters(possible_log_share(*corners, is_bulk, at_peak, support), tolerance)
    # A log-density that rises until it overflows has all its mass in one float, far from the rest.
    is_soaring = masses.log_largest > jnp.finfo(target.dtype).eps ** -2
    is_nan, is_infinite = matters & panels.has_nan, (matters | is_soaring) & panels.has_infinity
    # Of the NaNs, the most readable is reported: the one about a unit from the mass.
    nearby = jnp.where(masses.log_total > -jnp.inf, limits.peak, 0)
    nan_at = jnp.argmin(jnp.where(is_nan, jnp.abs(jnp.abs(panels.a - nearby) - 1), jnp.inf))
    return Outcome.then(
        fail_if(is_divergent & _IS_END, Status.NOT_INTEGRABLE, point=diverges_at),
        fail_if(is_nan & ~is_divergent.any(), Status.NAN_DENSITY, point=panels.a[nan_at]),
        fail_if(is_infinite, Status.NOT_INTEGRABLE, point=panels.a[jnp.argmax(is_infinite)]),
        fail_if(panels.log_mass.max() == -jnp.inf, Status.NO_MASS, NO_MASS_WITHOUT_HINTS),
        noise.outcome,  # which may look like a pole, or use up the panels
        fail_if(is_divergent, Status.NOT_INTEGRABLE, point=diverges_at),
    )


def _jumps(target: Target, panels: Panels, mass: Array) -> Array:
    """The first and last places where the density jumps, at a height that matters."""
    low, high = searched_range(target)
    typical = jnp.sum(jnp.where(mass > 0, mass * panels.log_peak, 0))
    is_jump = panels.has_step & (panels.log_peak > typical - 14)  # a millionth as high
    is_jump &= (panels.a > low) & (panels.b < high)
    first = jnp.where(is_jump, panels.a, jnp.inf).min()
    return jnp.stack([first, jnp.where(is_jump, panels.b, -jnp.inf).max()])


def _finish(target: Target, panels: Panels, tolerance: Array, remedy: str | None) -> Partition:
    """Normalises and sorts the panels, states their error, and looks for failures.

    The u-error is that of the worst panel's inverse, plus the errors of all the integrals, which
    add up like independent ones, plus the mass beyond the last floats. Without a `remedy`, rounding
    is not judged.
    """
    low, high = searched_range(target)
    eps, limits = jnp.finfo(target.dtype).eps, _Limits.of(target, panels)
    masses = _Masses.of(panels, limits)
    mass, beyond, powers = masses.inside, masses.beyond, limits.powers

    noise, outcome = Noise(jnp.zeros((), target.dtype), limits.peak), target.outcome
    if remedy is not None:
        noise = Noise.at(target.fn, _spread(panels.a, panels.b, mass, NUM_PROBES))
        first = jnp.where(mass > 0, panels.a, high).min()
        outermost = jnp.stack([first, jnp.where(mass > 0, panels.b, low).max()])
        lost, cut_powers, diverges = lost_to_overflow(target, outermost, masses.log_total)
        noise = noise._replace(effect=noise.effect + lost)
        outcome = outcome.then(diverges)
        powers = powers.at[:2].min(cut_powers)

    error, sum_error = masses.share(panels.log_error), masses.share(panels.log_sum_error)
    worst = (error + 2 * masses.share(panels.log_resolution)).max()
    inner_error = worst + jnp.sqrt((sum_error**2).sum())
    unmet = jnp.where(_is_improvable(panels) & (panels.log_error > -jnp.inf), error, 0)
    unmet = jnp.maximum(unmet.max(), jnp.where(panels.has_zero, unmet, 0).sum())  # those are lost
    out_of_range = jnp.where(limits.approach.is_infinite[:2], beyond, 0).sum()
    outcome = outcome.then(
        _faults(target, panels, limits, masses, tolerance, noise),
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
            point=limits.peak,
        ),
    )

    # In each panel the error of the CDF changes sign at every one of the polynomial's knots.
    variation = (DEGREE * jnp.minimum(error, mass) + sum_error).sum()
    starts, order = lax.sort_key_val(jnp.where(mass > 0, panels.a, jnp.inf), indices(mass.shape))
    return Partition(
        jnp.minimum(starts, high),
        *take((panels.b, mass, panels.coefficients), order),
        num_used=(mass > 0).sum(dtype=jnp.int32),
        end_mass=beyond,
        powers=powers,
        jumps=_jumps(target, panels, mass),
        log_normalizer=masses.log_total,
        u_error=inner_error + beyond.max() + eps,
        total_variation=variation + beyond.sum() + 4 * eps,
        noise=noise.effect,
        outcome=outcome,
    )
