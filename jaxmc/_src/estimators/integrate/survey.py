"""Finds where an integrand's mass is, and at what scale, before VEGAS adapts to its shape.

Each axis is scanned through one point of the box: first at every order of magnitude of the distance
from its ends, or from zero, and then twice more where mass or a peak was seen. Quantiles
of that mass give the axis its centre, its scales and the powers of its tails. In several
dimensions the rest of the box is then searched for further peaks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.base.floats import inner_ends
from jaxmc._src.estimators.integrate import peaks
from jaxmc._src.estimators.integrate.axes import Axes

NUM_STAGES = 4  # two by orders of magnitude, one from each end, and two where mass was seen
_NEGLIGIBLE = 1e-7  # a share of the mass, below float32's rounding of the integral
_NARROW = 0.02  # of a finite axis. VEGAS finds a wider mass by itself, behind a linear map
_STEEP = 1.5  # the least power k that is used. VEGAS copes with a milder pole or tail
_STEEPEST = 12.0  # with more, a tenth of the points would lie beyond the range of float32
_MOST_JUMP = 8.0  # sides that differ by more have a valley between them, where a jump is harmless
_COARSER = 4  # the lines through further peaks have this many times fewer points than a stage
_SEARCHED = 30  # times a peak's width: half the probes of an endless axis lie within that
_TAIL_SHARES = np.array([0.25, 0.2, 0.02])  # a side's median, and two quantiles a decade apart


def farthest(dtype: np.dtype) -> float:
    """How far out a tail is followed, and one over how close to zero: slopes must still fit."""
    return float(np.finfo(dtype).max) ** 0.8


def _by_magnitude(ends: Array, count: int) -> tuple[Array, Array]:
    """For each axis, points up from its lower end and down from its upper, and their distances.

    Zero stands in for a missing end if it is inside, and otherwise the two sets interleave.
    """
    low, high = ends
    dtype = ends.dtype
    z = (np.arange(count)[None] + np.array([[0.25], [0.75]])) / count
    orders = np.log(min(farthest(dtype), 1e150))
    # Squares put more of the points near a distance of 1, or near the width of the box.
    unbounded = np.exp(orders * (2 * z - 1) * np.abs(2 * z - 1)).astype(dtype)[:, None]
    shares = (np.exp(-orders * z**3) / 2).astype(dtype)[:, None]
    distances = jnp.where(jnp.isfinite(high - low)[None], shares * (high - low)[None], unbounded)
    rises = jnp.stack([jnp.isfinite(low) | (high > 0), jnp.isinf(high) & (low >= 0)])
    bottom, top = jnp.where(jnp.isinf(ends), 0, ends)
    x = jnp.where(rises, bottom[None] + distances, top[None] - distances)
    return x, distances


class _Scan(NamedTuple):
    """For each axis, points in rising order, and log |f| there for each component."""

    x: Array
    logs: Array

    @property
    def is_finite(self) -> Array:
        return (self.logs < jnp.inf).all(0)

    @property
    def masses(self) -> Array:
        """Each point's share, by the trapezoid rule. Every component counts alike."""
        padded = jnp.pad(self.x, ((0, 0), (1, 1)), mode="edge")
        log_masses = self.logs + jnp.log(padded[:, 2:] - padded[:, :-2])[None]
        shares = jax.nn.softmax(jnp.where(log_masses < jnp.inf, log_masses, -jnp.inf), axis=2)
        shares = jnp.nan_to_num(shares).sum(0)
        return jnp.nan_to_num(shares / shares.sum(1, keepdims=True))

    @property
    def shares_below(self) -> Array:
        return jnp.cumsum(self.masses, axis=1) - self.masses / 2

    @property
    def claims_below(self) -> Array:
        """A CDF for new points: half follow the mass, and half go to peaks, however faint."""
        logs = jnp.where(self.logs < jnp.inf, self.logs, -jnp.inf)
        padded = jnp.pad(logs, ((0, 0), (0, 0), (1, 1)), constant_values=jnp.inf)
        is_peak = ((logs > padded[..., :-2]) & (logs > padded[..., 2:])).any(0).astype(logs.dtype)
        claims = self.masses + is_peak / jnp.maximum(is_peak.sum(1, keepdims=True), 1)
        return (jnp.cumsum(claims, axis=1) - claims / 2) / (claims.sum(1, keepdims=True) + 1e-6)

    def quantiles(self, shares: np.ndarray) -> Array:
        levels = shares.astype(self.x.dtype)
        return jax.vmap(jnp.interp, (None, 0, 0))(levels, self.shares_below, self.x)

    def outermost(self, flags: Array, default: Array) -> Array:
        """The first and the last flagged point of each axis."""
        first = jnp.where(flags, self.x, jnp.inf).min(1, keepdims=True)
        last = jnp.where(flags, self.x, -jnp.inf).max(1, keepdims=True)
        return jnp.where(flags.any(1, keepdims=True)[None], jnp.stack([first, last]), default)


def _merged(x: Array, logs: Array, new_x: Array, new_logs: Array) -> tuple[Array, Array]:
    """One axis's table with new points, also in rising order, in place of as many repeated ones.

    Each point's place is its rank among its own set plus that among the other. Sorting the whole
    table instead would take as long as the integration.
    """
    is_copy = jnp.diff(x, prepend=-jnp.inf) == 0
    is_kept = ~is_copy | (jnp.cumsum(is_copy) > new_x.size)
    num_kept = jnp.cumsum(jnp.append(0, is_kept))  # before each point
    old_places = jnp.where(is_kept, num_kept[:-1] + jnp.searchsorted(new_x, x), x.size)
    new_places = jnp.arange(new_x.size) + num_kept[jnp.searchsorted(x, new_x, side="right")]
    places = jnp.append(old_places, new_places)
    x = x.at[places].set(jnp.append(x, new_x), mode="drop")
    return x, logs.at[:, places].set(jnp.append(logs, new_logs, axis=1), mode="drop")


def _scan(values: Callable[[Array], Array], ends: Array, limits: Array, count: int) -> _Scan:
    size = ends.shape[1]
    candidates, distances = _by_magnitude(ends, count)
    candidates = jnp.clip(candidates, limits[:1], limits[1:])
    base = candidates[0, :, :1]
    if size > 1:  # the heaviest point of the diagonal, since the middle may have no mass at all
        diagonal = jnp.concatenate(list(candidates), axis=1)
        log_masses = jnp.log(jnp.abs(values(diagonal)).max(0)) + jnp.log(distances).sum(1).ravel()
        base = diagonal[:, jnp.argmax(jnp.where(log_masses < jnp.inf, log_masses, -jnp.inf)), None]

    def logs_along_axes(x: Array) -> Array:
        points = jnp.where(np.eye(size, dtype=bool)[..., None], x[None], base[..., None])
        return jnp.log(jnp.abs(values(points.reshape(size, -1)))).reshape(-1, size, count)

    def stage(number: Array, scan: _Scan) -> _Scan:
        # An odd offset keeps these points off those of other stages, and off round numbers.
        levels = (np.arange(count, dtype=ends.dtype) + 0.17 * number.astype(ends.dtype)) / count
        closer = jax.vmap(jnp.interp, (None, 0, 0))(levels, scan.claims_below, scan.x)
        x = jnp.sort(jnp.where(number < 2, candidates[number % 2], closer), axis=1)
        new = _Scan(x, logs_along_axes(x))
        # Until the table is full it holds copies of the first points, whose cells have no width.
        scan = jax.tree.map(lambda old, new: jnp.where(number == 0, new[..., :1], old), scan, new)
        return _Scan(*jax.vmap(_merged, (0, 1, 0, 1), (0, 1))(scan.x, scan.logs, new.x, new.logs))

    blank = jnp.zeros((size, NUM_STAGES * count), ends.dtype)
    num_components = len(jax.eval_shape(values, base))
    return control.repeat(NUM_STAGES, stage, _Scan(blank, jnp.stack([blank] * num_components)))


def num_evaluations(num_dims: int, count: int) -> int:
    """The most that `survey` makes."""
    if num_dims == 1:
        return NUM_STAGES * count
    # The diagonal takes two stages.
    return (
        (NUM_STAGES * num_dims + 2) * count + peaks.num_evaluations(num_dims, count // _COARSER) + 1
    )


def _with_further_peaks(
    values: Callable[[Array], Array], ends: Array, axes: Axes, core: Array, count: int, edges: Array
) -> Array:
    """The edges, of which half go to any peaks besides the one that `axes` is centred on."""
    width, has_end = ends[1] - ends[0], jnp.isfinite(ends)
    # An endless axis is searched as far as the peak is from zero, or else some way round it.
    reach = jnp.maximum(jnp.abs(axes.center), _SEARCHED * jnp.where(core > 0, core, 1))
    even = axes._replace(
        center=jnp.where(width < jnp.inf, ends[0] + width / 2, axes.center),
        scale=jnp.where(has_end, 1, reach[None]),
        power=jnp.ones_like(axes.power),
    )
    levels = np.linspace(0, 1, 2 * count + 1, dtype=ends.dtype)[None].repeat(len(width), 0)
    x, slopes = even.place(ends, jnp.asarray(levels))
    nodes, widths, borders = x[:, 1::2], slopes[:, 1::2] / count, x[:, 2:-1:2]
    is_found, shares = peaks.further_peaks(values, nodes, widths, axes.center, core)

    t = jnp.pad(axes.locate(ends, borders), ((0, 0), (1, 1))).at[:, -1].set(1)
    below = jnp.pad(jnp.cumsum(shares, axis=1), ((0, 0), (1, 0)))
    levels = np.linspace(0, 1, edges.shape[1], dtype=ends.dtype)[1:-1]
    added = jax.vmap(jnp.interp, (None, 0, 0))(levels, below, t)
    pooled = jnp.sort(jnp.concatenate([edges, added], axis=1), axis=1)
    halved = jnp.concatenate([pooled[:, :-1:2], edges[:, -1:]], axis=1)
    return jnp.where(is_found & jnp.isfinite(halved).all(), halved, edges)


def survey(
    values: Callable[[Array], Array], ends: Array, count: int, edges: Array
) -> tuple[Axes, Array]:
    """The map for an integrand, and the edges that VEGAS starts from in place of even ones.

    Args:
        values: maps columns of points to columns of the integrand's components.
        ends: the lower and the upper corner, as columns.
        count: the points on each axis in each stage.
        edges: even increments of each axis of the cube.
    """
    dtype, outward = ends.dtype, np.array([-1, 1], ends.dtype)[:, None, None]
    far = farthest(dtype)
    has_end = jnp.isfinite(ends)
    width = ends[1] - ends[0]
    limits = jnp.stack(inner_ends(ends[0], ends[1], far))
    limits = jnp.where((ends == 0) & (width > far**-0.5)[None], -outward / far, limits)
    limits = jnp.where((width == 0)[None], ends, limits)
    scan = _scan(values, ends, limits, count)
    masses = scan.masses

    center = scan.quantiles(np.array([0.5]))
    sides = jnp.stack([scan.quantiles(_TAIL_SHARES), scan.quantiles(1 - _TAIL_SHARES)])
    distance, left = jnp.abs(sides - center[None]), jnp.abs(ends - sides)
    # From a fifth of the mass to a fiftieth, a distance grows or shrinks by the factor 10^k.
    remoteness = jnp.where(has_end, 1 / left, distance)
    power = jnp.log10(remoteness[..., 2:] / remoteness[..., 1:2])
    power = jnp.where(power > _STEEP, jnp.minimum(power, _STEEPEST), 1)
    # The map's median on each side is the mass's.
    median = distance[..., :1]
    scale = median / (2**power - 1) / jnp.where(has_end, left[..., :1], 1)
    # A jump of its slope at the centre would put most of the variance in one hypercube, whose few
    # points cannot measure it. So the side with the lower power gives way, if it need not go far.
    slopes = power * scale * jnp.where(has_end, jnp.abs(ends - center[None]), 1)
    ratio = slopes[::-1] / slopes
    share = (1 + jnp.sign(power[::-1] - power)) / 2
    scale *= jnp.where(jnp.abs(jnp.log(ratio)) < np.log(_MOST_JUMP), ratio**share, 1)

    is_found = jnp.all((scale > 0) & (scale < jnp.inf), axis=0) & (masses.sum(1) > 0)[:, None]
    is_wide = (median.sum(0) > _NARROW * width) & (power == 1).all(0)
    is_used = is_found & ~is_wide
    # Otherwise a finite axis is linear, and any other has a scale of 1.
    inside = jnp.where(has_end, ends - outward * (1 + jnp.abs(ends)), 0).sum(0)
    center = jnp.where(is_used, center, jnp.where(width < jnp.inf, ends[0] + width / 2, inside))
    scale, power = (jnp.where(is_used[None], part, 1) for part in (scale, power))

    is_faint = jnp.stack([jnp.cumsum(masses, 1), jax.lax.cumsum(masses, 1, reverse=True)])
    is_faint = (is_faint < _NEGLIGIBLE) & (scan.is_finite & (masses.sum(1) > 0)[:, None])[None]
    bulk = outward * jnp.where(is_faint, outward * scan.x[None], jnp.inf).min(2, keepdims=True)
    last_finite = scan.outermost(scan.is_finite, limits)
    is_broken = (last_finite != scan.x[:, [0, -1]].T[..., None]) & jnp.isfinite(bulk) & ~has_end
    has_mass = scan.is_finite & (scan.logs > -jnp.inf).any(0)
    reach = scan.outermost(has_mass, jnp.stack([center, center]))
    axes = Axes(center, scale, power, jnp.where(is_broken, last_finite, limits), bulk, reach)

    # Half of the increments follow the mass that was seen, so that a far second peak gets some.
    t = jax.lax.cummax(jnp.pad(axes.locate(ends, scan.x), ((0, 0), (1, 1))).at[:, -1].set(1), 1)
    below = jnp.pad(scan.shares_below, ((0, 0), (1, 1))).at[:, -1].set(1)
    followed = jax.vmap(jnp.interp)(edges, (t + below) / 2, t).at[:, 0].set(0).at[:, -1].set(1)
    is_sound = is_used & jnp.isfinite(followed).all(1, keepdims=True)
    edges = jnp.where(is_sound, jax.lax.cummax(followed, 1), edges)
    if len(edges) == 1:
        return axes, edges
    return axes, _with_further_peaks(values, ends, axes, median.sum(0), count // _COARSER, edges)
