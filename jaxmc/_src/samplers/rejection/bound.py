"""The supremum of log p - log q, estimated by a wide scan and gradient ascent from many starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.floats import float_before, inner_ends, with_gradient_of
from jaxmc._src.base.status import Outcome, Status, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, static
from jaxmc._src.base.trees import is_scalar, take
from jaxmc._src.core.info import Result
from jaxmc._src.core.precision import Noise
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.optimize.ascent import annealed_adam, ascend
from jaxmc._src.numerics.quadrature.partition import first_edges
from jaxmc._src.samplers.rejection.proposing import NO_MASS_AT_PROPOSALS, is_far_out
from jaxmc._src.samplers.rejection.ratio import Ratio, Rays, Values, center_and_scale

# The scan sees any region to which the proposal gives a thousandth of its mass. Climbing from the
# starts costs up to three times as many evaluations.
NUM_SCAN, NUM_STARTS = 4096, 32
_NUM_STEPS, _FIRST_STEP, _LAST_STEP = 400, 0.1, 1e-8  # the step halves every 17
_DECAY = (_LAST_STEP / _FIRST_STEP) ** (1 / _NUM_STEPS)  # of the step, each time
_FEWEST_STEPS = 40  # which make four fifths of a climb's whole length
_MARGIN = 1e-6  # added to a found bound, for what the ascent leaves at a kink


class Bound(Result):
    """An envelope constant, as `find_bound` returns it.

    Attributes:
        log_bound: the supremum of log p - log q.
        argmax: where it is reached, or the best point seen on the way to a limit.
        is_certified: whether the bound is proved, not estimated.
        status: a `Status`.

    Examples:
        >>> bound = jaxmc.find_bound(lambda x: -(x**2) / 2, jaxmc.Laplace())
        >>> print(f"{abs(bound.argmax):.2f}", bound.is_certified)
        1.00 False
    """

    log_bound: Array
    argmax: PyTree
    is_certified: bool = static()
    status: Array
    _detail: Array | None = None
    _noise: Array | None = None  # the rounding error of the ratio near its top


def widen(draws: Array, center: Array) -> Array:
    """Draws stretched about their centre, by factors from 1 to 1000."""
    factors = np.geomspace(1, 1000, len(draws)).astype(draws.dtype)[:, None]
    return center[None] + factors * (draws - center[None])


def _scan(ratio: Ratio, size: int) -> tuple[PyTree, Values, Outcome]:
    draws, info = draw_from(ratio.proposal, Stream.fixed(), (size,))
    return draws, ratio.map(draws), ratio.target.outcome.then(outcome_of(info))


@compiled(effort="setup")
def validate_bound(target: Target, proposal: Sampler, log_bound: Array) -> tuple[Bound, Array]:
    """Checks that the proposal covers the support. The draws will check the bound itself.

    Also returns the effect of the log-density's rounding, as `search_bound` does.
    """
    ratio = Ratio.of(*lax.stop_gradient((target, proposal)))
    draws, values, outcome = _scan(ratio, 32)
    best = jnp.argmax(values.certain)
    if ratio.layout.is_continuous:
        x = ratio.layout.ravel(draws)
        rays = Rays.cast(ratio, x[best], center_and_scale(x)[1], x[:4] - x[best][None])
        outcome = outcome.then(rays.coverage(values))
    message = "log_bound must be finite, but it is {value}. Leave it out to have it found."
    outcome = outcome.then(
        fail_if(~jnp.isfinite(log_bound), Status.INVALID_PARAMETER, message, value=log_bound)
    )
    noise = Noise.weighted(target.fn, draws, values.log_ratio)
    bound = Bound(
        log_bound, take(draws, best), False, *outcome.then(noise.outcome), values.noise[best]
    )
    return bound, noise.effect


@compiled("num_scan", "num_starts", effort="setup")
def search_bound(
    target: Target, proposal: Sampler, num_scan: int, num_starts: int
) -> tuple[Bound, Array]:
    """Finds the bound. Its gradient is that of the ratio at the maximiser (Danskin's theorem)."""
    live = Ratio.of(target, proposal)
    ratio = lax.stop_gradient(live)
    draws, values, outcome = _scan(ratio, num_scan)
    is_nan = jnp.isnan(values.log_p) | jnp.isnan(values.log_q)
    if (far_out := is_far_out(ratio.proposal, draws)) is not None:
        is_nan &= ~far_out
    outcome = outcome.then(
        fail_if(is_nan, Status.NAN_DENSITY, point=take(draws, jnp.argmax(is_nan)))
    )
    argmax = take(draws, jnp.argmax(values.certain))
    if ratio.layout.is_continuous:
        x, found = _maximize(ratio, ratio.layout.ravel(draws), values, num_starts)
        low, high = live.ends
        first, last = inner_ends(*ratio.ends)
        pressed = jnp.where(x <= first, low, jnp.where(x >= last, high, 0))
        argmax, outcome = ratio.layout.unravel(with_gradient_of(pressed, x)), outcome.then(found)
    top = live(argmax)
    # The scan may have missed the mass, so the peak counts as one more draw.
    x = jax.tree.map(lambda peak, rest: jnp.concatenate([peak[None], rest]), argmax, draws)
    noise = Noise.weighted(target.fn, x, jnp.append(top.log_ratio, values.log_ratio))
    outcome = outcome.then(
        fail_if(top.log_ratio == jnp.inf, Status.UNBOUNDED_RATIO, point=argmax),
        fail_if(top.log_ratio == -jnp.inf, Status.NO_MASS, NO_MASS_AT_PROPOSALS),
        noise.outcome,
    )
    log_bound = jnp.where(outcome.is_ok, top.log_ratio + 2 * top.noise + _MARGIN, jnp.nan)
    return Bound(log_bound.astype(target.dtype), argmax, False, *outcome, top.noise), noise.effect


def _maximize(ratio: Ratio, draws: Array, values: Values, num_starts: int) -> tuple[Array, Outcome]:
    """The point with the highest ratio of target to proposal that the search finds.

    Adam climbs from the best of the draws and of a wider copy of them, in coordinates that whiten
    the draws. Rays then run out into the tails. They fail the search if the ratio grows without
    bound along one, or if the proposal misses some of the target.
    """
    layout = ratio.layout
    low, high = inner_ends(*ratio.ends)
    center, scale = center_and_scale(draws)
    basis = _whitening(draws, scale)

    num_wide = len(draws) // (16 if layout.size == 1 else 4)  # a line has only two directions
    wide = jnp.clip(widen(draws[: max(num_wide, 1)], center), low[None], high[None])
    if ratio.target.fn.table_size and is_scalar(layout.point):
        edges = first_edges(ratio.target)  # any entry may be the highest, at either of its ends
        edges = jnp.clip(jnp.append(edges, float_before(edges))[:, None], low[None], high[None])
        wide = jnp.concatenate([wide, edges])
    points = jnp.concatenate([draws, wide])
    scores = jnp.append(values.certain, ratio.map(layout.unravel(wide)).certain)
    # Half the starts are the best points overall. The rest, each the best of a few, spread out.
    groups = scores[: len(scores) // num_starts * num_starts].reshape(-1, num_starts)[:8]
    spread = jnp.argmax(groups, axis=0) * num_starts + jnp.arange(num_starts)
    leaders = lax.top_k(scores, (num_starts + 1) // 2)[1]
    starts = points[jnp.append(leaders, spread[: num_starts // 2])]

    def pull_back(x: Array, gradient: Array) -> Array:
        is_pressed = ((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0))
        return matmul(jnp.where(is_pressed, 0, jnp.nan_to_num(gradient, nan=jnp.nan)), basis)

    def stride(x: Array) -> Array:
        return jnp.maximum(jnp.abs((x - center) / scale).max() / 4, 1)

    def move(x: Array, update: Array) -> Array:
        return jnp.clip(x + stride(x) * matmul(basis, update), low, high)

    def is_settled(number: Array, x: Array, gradient: Array) -> Array:
        """Whether all the remaining steps could gain less than the rounding that a bound allows."""
        length = stride(x) * _FIRST_STEP * _DECAY**number / (1 - _DECAY)
        noise = values.noise[jnp.argmax(values.certain)]
        return (number >= _FEWEST_STEPS) & (length * jnp.abs(gradient).sum() <= noise / 2)

    def objective(x: Array) -> Array:
        return ratio(layout.unravel(x)).certain

    def climb(start: Array) -> tuple[Array, Array]:
        optimizer = annealed_adam(_NUM_STEPS, _FIRST_STEP, _LAST_STEP)
        steered = functools.partial(ascend, pull_back=pull_back, move=move, is_settled=is_settled)
        return steered(objective, start, optimizer, _NUM_STEPS)

    peaks, heights = map_in_chunks(climb, starts, ratio.target.fn.width)
    peak, base = peaks[jnp.argmax(heights)], draws[jnp.argmax(values.certain)]
    toward_peak = (peak - base) / jnp.maximum(jnp.abs((peak - base) / scale).max(), 1)
    directions = jnp.concatenate([toward_peak[None], draws[:16] - center[None]])
    rays = Rays.cast(ratio, base, scale, directions[: 1 if layout.size == 1 else None])
    furthest = rays.x.reshape(-1, layout.size)[jnp.argmax(rays.values.certain)]
    best = jnp.where(rays.values.certain.max() > heights.max(), furthest, peak)
    return best, rays.coverage(values).then(rays.growth(values.log_ratio.max()))


def _whitening(draws: Array, scale: Array) -> Array:
    """A matrix that maps uncorrelated unit steps to steps shaped like the draws."""
    size = draws.shape[1]
    if size == 1 or 8 * size > len(draws):
        return jnp.diag(scale)
    z = (draws[1:] - draws[:-1]) / scale[None]  # differences stay in any plane that holds the draws
    z /= jnp.maximum(jnp.abs(z).max(1, keepdims=True) / 3, 1)
    return scale[:, None] * jnp.linalg.qr(z / len(z) ** 0.5, mode="r").T
