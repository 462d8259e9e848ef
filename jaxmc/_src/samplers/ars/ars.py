"""Adaptive rejection sampling (Gilks and Wild 1992).

Draw from the envelope of tangents. A point under the squeeze of chords is accepted without
evaluating the density. Any other point is evaluated, judged, and added to the hull, so the hull
tightens where it is loosest. Every draw is exact, whatever the state of the hull.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.backend.platform import picking_out_on_cpu
from jaxmc._src.base.arguments import ArrayLike, Support, as_count
from jaxmc._src.base.floats import inner_ends
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.struct import Shape, static
from jaxmc._src.base.trees import indices, scalar
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.info import Info
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.loop import Proposals, collect_adapting, judge
from jaxmc._src.core.precision import checked_for_rounding
from jaxmc._src.core.random import Bits, Stream, as_key
from jaxmc._src.core.retry import retry
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler, scalar_target
from jaxmc._src.numerics.quadrature.implicit import quantile_gradient
from jaxmc._src.numerics.quadrature.partition import (
    as_hints,
    default_capacity,
    default_tolerance,
    first_edges,
)
from jaxmc._src.numerics.search import rank
from jaxmc._src.samplers.ars.gradient_panels import panels_for_gradients
from jaxmc._src.samplers.ars.hull import Hull, Pieces, Tangents
from jaxmc._src.samplers.ars.hull_start import Start, default_start, first_hull
from jaxmc._src.samplers.ars.hull_stream import stream_draws
from jaxmc._src.samplers.inversion.numerical import Inversion, build_inversion
from jaxmc._src.tracing.origin import without_jumps

_STREAMED_DRAWS = 2**13  # a batch this large fills the hull at once, and then freezes it


class Ars(TargetSampler):
    """The sampler that `ars` builds."""

    hull: Hull
    noise: Array  # how far the log-density's rounding may move the law
    max_points: int = static()

    @property
    def num_points(self) -> Array:
        """The number of tangents in the hull."""
        return self.hull.num_points

    def log_envelope(self, x: ArrayLike) -> Array:
        """The hull of tangents, which lies above the log-density."""
        return _bounds(self.hull, self.target.as_points(x))[1]

    def log_squeeze(self, x: ArrayLike) -> Array:
        """The chords, which lie below the log-density."""
        return _bounds(self.hull, self.target.as_points(x))[0]

    def refine(self, key: Array, num_samples: int) -> "Ars":
        """The sampler with the hull that `num_samples` adaptive draws leave behind."""
        count = as_count("num_samples", num_samples, minimum=0)
        return sealed(checked(_refine(unsealed(self), as_key(key), count)))

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True)

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of `exp(logdensity_fn)`, by quadrature."""
        return self._inverted.log_normalizer

    @property
    def _inverted(self) -> Inversion:
        """The same law by inversion, for the members that need its integral. Draws never do."""
        goal = self.float_type.type(default_tolerance(self.float_type))
        hints = lax.stop_gradient(self.hull.points.x[:: max(self.hull.points.x.size // 3, 1)])
        return build_inversion(self.target, hints, goal, default_capacity(self.target, 6), False)

    def log_density(self, x: Array) -> Array:
        return self.unnormalized_log_density(x) - self.log_normalizer

    def tail(self, x: Array, is_upper: bool) -> Array:
        return self._inverted.tail(x, is_upper)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        return self._inverted.quantile(p, is_upper)

    def moments(self) -> tuple[Array, Array]:
        return self._inverted.moments()

    def find_knots(self) -> Knots:
        return self._inverted.find_knots()

    def compute_entropy(self) -> Array:
        return self._inverted.compute_entropy()

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> "Ars | None":
        if low.ndim or high.ndim:
            return None
        sampler = _build(self.target.within(low, high), low[None][:0], self.max_points)
        return sampler._replace(outcome=outcome.then(sampler.outcome))

    def _adapt(self, stream: Stream, num_draws: int) -> tuple[Array, Hull, Info]:
        target, hull = lax.stop_gradient((self.target, self.hull))
        size = min(block_size(num_draws, smallest=1), 512)  # a block ends at its first evaluation
        hull = hull.with_capacity(min(6 + num_draws, self.max_points))
        propose = functools.partial(_propose_and_insert, target, size)
        event = scalar(target.dtype)
        return collect_adapting(stream, propose, hull, event, num_draws, size, built=self.outcome)

    def _from_this_hull(self, stream: Stream, size: int) -> tuple[Array, Info]:
        """Draws that would be over before a tighter hull paid for itself: one, or any on a GPU."""
        target, hull = lax.stop_gradient((self.target, self.hull))
        pieces = hull.pieces()

        def attempt(stream: Stream, index: Array) -> Proposals:
            # One draw is made in scalars, so that under `vmap` it runs along the batch.
            x, height, _ = _candidates(hull, pieces, stream, index[0] if size == 1 else index)
            h = target.map_in_lanes(x)
            verdict = _judge(height <= h, jnp.isnan(h), hull.is_outside(x, h))
            return Proposals(x.ravel(), verdict.ravel(), size)

        return retry(stream, attempt, scalar(target.dtype), size, built=self.outcome)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        size = math.prod(shape)
        as_it_is = functools.partial(self._from_this_hull, stream, size)

        def adaptively() -> tuple[Array, Info]:
            if size < _STREAMED_DRAWS:
                x, _, info = self._adapt(stream, size)
                return x, info
            target, hull = lax.stop_gradient((self.target, self.hull))
            return stream_draws(stream, target, hull, self.max_points, size, self.outcome)

        if size == 1:
            x, info = as_it_is()
        else:
            x, info = picking_out_on_cpu(self.target.fn.width, adaptively, as_it_is)
        x = quantile_gradient(x.reshape(shape), self.target, self.hull, panels_for_gradients)
        return x, info

    def _highlights(self) -> dict[str, Any]:
        return {"num_points": self.num_points}


_bits = computed_once(Stream.bits)


@computed_once
def _under_envelope(hull: Hull, pieces: Pieces, which: Bits, position: Bits) -> Array:
    """Draws from the envelope: a piece by its mass, and a point in it by inversion."""
    dtype = pieces.mass.dtype
    piece = rank(pieces.cumulative[:-1], which.uniform(dtype))
    return jnp.clip(pieces.point(piece, *position.tail(dtype)), *inner_ends(hull.low, hull.high))


def _candidates(
    hull: Hull, pieces: Pieces, stream: Stream, index: Array
) -> tuple[Array, Array, Array]:
    """Uniform points under the envelope: their x, their log-height, and the squeeze there."""
    dtype = pieces.mass.dtype
    position, which, coin = _bits(stream, index, 3, dtype)
    x = _under_envelope(hull, pieces, which, position)
    squeeze, envelope, _ = hull.bounds(x)
    return x, envelope + jnp.log(coin.uniform(dtype)), squeeze


def _judge(is_accepted: Array, is_nan: Array, is_convex: Array) -> Array:
    return judge(is_accepted, (is_nan, Status.NAN_DENSITY), (is_convex, Status.NOT_LOG_CONCAVE))


def _propose_and_insert(
    target: Target, size: int, stream: Stream, hull: Hull
) -> tuple[Proposals, Hull]:
    """Runs the algorithm up to and including the first candidate that needs an evaluation."""
    lane = indices((size,))
    x, height, squeeze = _candidates(hull, hull.pieces(), stream, lane)
    first = jnp.where(height <= squeeze, size, lane).min()
    chosen = jnp.minimum(first, size - 1)
    new = Tangents.at(target, x[chosen])
    tighter = hull.insert(new, first < size)
    is_convex = Tangents.contradicts(*tighter.neighbours(), hull.slack).any()
    verdict = _judge(
        (lane < first) | ((lane == first) & (height <= new.h)),
        (lane == chosen) & jnp.isnan(new.h),
        (lane == chosen) & (is_convex | hull.is_outside(new.x, new.h)),
    )
    return Proposals(x, verdict, 1, num_proposals=chosen + 1), tighter


@compiled()
def _bounds(hull: Hull, x: Array) -> tuple[Array, ...]:
    return hull.bounds(x)


@compiled("num_samples")
def _refine(sampler: Ars, key: Array, num_samples: int) -> Ars:
    hull = sampler.hull.with_capacity(sampler.max_points)
    roomy = sampler._replace(hull=hull, outcome=outcome_of(sampler))
    _, hull, info = roomy._adapt(Stream.of(key), num_samples)
    return sampler._replace(hull=hull, outcome=outcome_of(info))


def start_ars(live: Target, start: Start, max_points: int = 128) -> Ars:
    """The sampler whose search begins at `start`, if that is inside the support."""
    target, start = lax.stop_gradient((live, start))
    if not target.fn.table_size:
        inside = jnp.where(target.contains(start.x), start.x, default_start(target))
        hull, outcome, noise = first_hull(target, start._replace(x=inside))
        return Ars(outcome, live, hull, noise, max_points)
    # A single entry of a table may hold all the mass, or break concavity.
    x = first_edges(target)
    h = target.map(x)
    best = x[jnp.argmax(jnp.where(h < jnp.inf, h, -jnp.inf))]
    hull, outcome, noise = first_hull(target, Start(best))
    is_convex = hull.is_outside(x, h) & (target.low < x) & (x < target.high)
    convexity = fail_if(is_convex, Status.NOT_LOG_CONCAVE, point=x[jnp.argmax(is_convex)])
    return Ars(outcome.then(convexity), live, hull, noise, max_points)


@compiled("max_points", effort="setup")
def _build(live: Target, initial_points: Array, max_points: int) -> Ars:
    target, points = lax.stop_gradient((live, initial_points))
    if points.size == 0:
        return start_ars(live, Start(jnp.full((), jnp.nan, target.dtype)), max_points)
    sampler = start_ars(live, Start(points.mean()), max_points)
    given = Tangents.at(target, points)
    hull = sampler.hull.merge(given)
    is_convex = sampler.hull.is_outside(given.x, given.h)
    is_outside = ~((target.low <= points) & (points <= target.high))
    outcome = target.outcome.then(
        fail_if(is_outside, Status.INVALID_PARAMETER, "initial_points must lie in the support."),
        sampler.outcome,
        fail_if(is_convex, Status.NOT_LOG_CONCAVE, point=points[jnp.argmax(is_convex)]),
    )
    return sampler._replace(hull=hull, outcome=outcome)


@entry_point
@without_jumps
def ars(
    logdensity_fn: Callable[[Array], ArrayLike],
    support: Support | None = None,
    *,
    initial_points: ArrayLike | None = None,
    max_points: int = 128,
    dtype: DTypeLike | None = None,
) -> Ars:
    """Exact draws from a log-concave density on the line, by adaptive rejection sampling.

    Tangents come from autodiff, and the starting points are found at any location and scale. The
    build takes about twenty evaluations, so it suits one draw from each of many targets. Large
    batches fill the hull first and then stream from it. Concavity is checked wherever the
    density is evaluated, and at eight wide probes. Draws are differentiable in whatever the
    function closes over and in the ends of the support.

    Args:
        logdensity_fn: a concave log-density of one point, up to a constant.
        support: `(low, high)`, outside which the density is zero.
        initial_points: points to start from, which also join the hull.
        max_points: the most tangents that adaptation may add up to.
        dtype: the float type of the draws.

    Returns:
        A sampler with `log_envelope(x)`, `log_squeeze(x)` and `refine(key, num_samples)`. Its
        `log_prob`, `cdf`, `icdf` and moments come from `inversion`, so it can be a proposal.

    Examples:
        >>> def draw(key, shape):
        ...     return jaxmc.ars(lambda x: (shape - 1) * jnp.log(x) - x, (0, None)).sample(key)
        >>> jax.vmap(draw)(jax.random.split(key, 100), jnp.linspace(1, 50, 100)).shape
        (100,)
    """
    target = scalar_target(logdensity_fn, support, dtype)
    points = as_hints("initial_points", () if initial_points is None else initial_points, target)
    sampler = _build(target, points, as_count("max_points", max_points, 3, 4096))
    return sealed(checked_for_rounding(sampler, sampler.noise))
