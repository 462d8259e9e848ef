"""The ratio-of-uniforms method (Kinderman and Monahan 1977).

If (u, v) is uniform on the region 0 < u <= sqrt(p(m + v / u)), then m + v / u has density p. For
any m the region fits in the rectangle with 0 < u <= sup sqrt(p) and with v between the extremes
of (x - m) sqrt(p(x)). Taking m at the mode keeps that rectangle small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, Support
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.trees import indices
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS, Proposals, judge
from jaxmc._src.core.precision import checked_for_rounding
from jaxmc._src.core.random import Stream
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler, scalar_target
from jaxmc._src.numerics.quadrature.ends import POLE_POWER
from jaxmc._src.numerics.quadrature.partition import (
    as_hints,
    default_capacity,
    first_edges,
    partition,
    searched_range,
)
from jaxmc._src.samplers.rejection.proposing import ProposingSampler, as_max_trials
from jaxmc._src.tracing.origin import without_jumps

_MARGIN = 1e-4  # by which the rectangle is widened, in log space, for what the zoom leaves
_LOG_FADED = 100.0  # below the peak: a tail that ends there was not cut off by an edge
_STEPS, _NUM_ZOOMS = 16, 12  # a zoom narrows a bracket 8 times, so these locate a kink to 1e-11


class RatioOfUniforms(TargetSampler, ProposingSampler):
    """The sampler that `ratio_of_uniforms` builds. The density is scaled so that u <= 1."""

    mode: Array
    log_peak: Array
    v_low: Array
    v_high: Array

    def _propose(self, stream: Stream, size: int) -> Proposals:
        u, w = (bits.uniform(self.float_type) for bits in stream.bits(indices((size,)), 2))
        x = self.mode + (self.v_low + w * (self.v_high - self.v_low)) / u
        root = jnp.exp((self.target.map_quickly(x) - self.log_peak) / 2)
        reach = (x - self.mode) * root
        verdict = judge(
            u <= root,
            (jnp.isnan(root), Status.NAN_DENSITY),
            ((root > 1) | (reach < self.v_low) | (reach > self.v_high), Status.BOUND_VIOLATED),
        )
        return Proposals(x, verdict, size)

    def _highlights(self) -> dict[str, Any]:
        return {"mode": self.mode, "v_low": self.v_low, "v_high": self.v_high}


class _Brackets(NamedTuple):
    low: Array
    high: Array


def _maximize(fn: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The maximum of a function that a sorted grid resolves, by zooming in on the best points."""
    fractions = np.linspace(0, 1, _STEPS + 1).astype(grid.dtype)[None]

    def heights(x: Array) -> Array:
        values = fn(x)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def zoom(_: Array, ends: _Brackets) -> _Brackets:
        low, high = ends.low[:, None], ends.high[:, None]
        x = jnp.minimum(low + (high - low) * fractions, high)
        best, row = jnp.argmax(heights(x), axis=1), jnp.arange(len(x))
        return _Brackets(x[row, jnp.maximum(best - 1, 0)], x[row, jnp.minimum(best + 1, _STEPS)])

    best = lax.top_k(heights(grid), 16)[1]
    ends = _Brackets(grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, grid.size - 1)])
    x = jnp.concatenate([grid[best], *control.repeat(_NUM_ZOOMS, zoom, ends)])
    values = heights(x)
    return x[jnp.argmax(values)], values.max()


@compiled("max_trials", effort="setup")
def _build(live: Target, hints: Array, max_trials: int) -> tuple[RatioOfUniforms, Array]:
    """The sampler, and the effect of the log-density's rounding.

    Inversion's search gives a grid that resolves the density. The mode and the two extremes of v
    are found on it, and widened by what rounding may hide. Its power laws show a pole or a heavy
    tail, for which no rectangle exists.
    """
    target = lax.stop_gradient(live)
    edges, capacity = jnp.append(first_edges(target), hints), default_capacity(target, hints.size)
    remedy = "Use jaxmc.inversion, whose table can be made larger."
    # The inverse is not used, but demanding it makes the search for peaks as fine as inversion's.
    panels = partition(target, edges, 1e-6, capacity, remedy=remedy)
    first, last = panels.a[0], panels.b[panels.num_used - 1]
    steps = np.linspace(0, 1, 5).astype(target.dtype)[None]
    grid = panels.a[:, None] + (panels.b - panels.a)[:, None] * steps
    grid = jnp.where(panels.mass[:, None] > 0, jnp.clip(grid, first, last), last).ravel()

    mode, log_peak = _maximize(target.map, grid)
    noise = target.with_rounding(mode)[1]

    def extent(side: int, end: Array) -> tuple[Array, Array]:
        """The extreme of v on one side, and whether v still grows where the mass has faded away."""

        def log_reach(x: Array) -> Array:
            return jnp.log(side * (x - mode)) + (target.map(x) - log_peak) / 2

        furthest, at_end = _maximize(log_reach, grid)[1], log_reach(end)
        is_growing = (at_end > furthest - 1) & (at_end > log_reach(mode + (end - mode) / 16) + 0.01)
        has_faded = target.map(end) < log_peak - _LOG_FADED
        return side * jnp.exp(furthest + _MARGIN + 4 * noise), is_growing & has_faded

    v_low, grows_down = extent(-1, first)
    v_high, grows_up = extent(1, last)
    # Tails must fall like 1 / x^2 and ends stay finite: either way, mass falls with power 1.
    is_unbounded = (panels.powers < POLE_POWER) | jnp.array([grows_down, grows_up, False, False])
    outcome = panels.outcome.then(
        fail_if(
            is_unbounded,
            Status.UNBOUNDED_RATIO,
            "no rectangle holds the region: the density has a pole, or a tail heavier than "
            "1 / x^2{at}. Use jaxmc.inversion.",
            point=jnp.stack([*searched_range(target), mode, mode])[jnp.argmax(is_unbounded)],
        )
    )
    ceiling = log_peak + _MARGIN + 4 * noise
    sampler = RatioOfUniforms(max_trials, outcome, live, mode, ceiling, v_low, v_high)
    return sampler, panels.noise


@entry_point
@without_jumps
def ratio_of_uniforms(
    logdensity_fn: Callable[[Array], ArrayLike],
    support: Support | None = None,
    *,
    hints: ArrayLike = (),
    max_trials: int = DEFAULT_MAX_TRIALS,
    dtype: DTypeLike | None = None,
) -> RatioOfUniforms:
    """Exact draws from a bounded density on the line whose tails fall at least like 1 / x^2.

    It finds its own rectangle, with the search of `inversion`, and checks every proposal against
    it.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        support: `(low, high)`, outside which the density is zero.
        hints: points near narrow modes that the search might miss.
        max_trials: as in `rejection`.
        dtype: the float type of the draws.

    Examples:
        >>> sampler = jaxmc.ratio_of_uniforms(lambda x: -(x**2) / 2)
        >>> print(f"{sampler.sample_with_info(key, 200_000)[1].acceptance_rate:.2f}")
        0.73
    """
    target = scalar_target(logdensity_fn, support, dtype)
    built = _build(target, as_hints("hints", hints, target), as_max_trials(max_trials))
    return sealed(checked_for_rounding(*built))
