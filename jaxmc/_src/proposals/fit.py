"""Proposals fitted to a target: at its mode, or to all of it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, Support, as_array, as_point, require_choice
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.random import Stream
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.optimize.newton import FlatTarget
from jaxmc._src.proposals.laplace import DEGREES_OF_FREEDOM, FittedProposal, fit_laplace
from jaxmc._src.proposals.mixture_proposal import MixtureProposal
from jaxmc._src.proposals.student_mixture import Ellipsoids
from jaxmc._src.proposals.tempering import MOST_TEMPERED, num_components, temper, with_shares
from jaxmc._src.proposals.triangular import Triangular
from jaxmc._src.proposals.unbounding import Unbounding, log_slope
from jaxmc._src.samplers.rejection.proposing import LearnedProposal, dependence_on
from jaxmc._src.tracing.capture import capture_scalar

# The scale of the law that tempering starts from, which finds modes out to about three times it.
_WIDE = 100.0  # on a free coordinate, in standard deviations of the first mode
_WIDEST = 1e4  # and the most that it grows to, in order to reach the mode's mirror image about zero
_WIDE_LOGIT, _WIDE_LOG = 2.0, 3.0  # a uniform law's logit has a deviation of 1.8


def _with_jacobian(target: Target) -> Target:
    """The density of the unbounded coordinates, as a function of the original ones."""
    if not target.has_support:
        return target
    fn = FlatTarget(target)

    def logdensity(x: PyTree) -> Array:
        return target.fn(x) - log_slope(fn.layout.ravel(x), *fn.ends).sum()

    return target._replace(fn=capture_scalar("logdensity_fn", logdensity, fn.layout.point))


@compiled(is_setup=True)
def _climb(target: Target, start: PyTree) -> FittedProposal:
    return fit_laplace(_with_jacobian(target), start, jnp.ones(1, target.dtype))


@compiled("count", is_setup=True)
def _widest_start(
    target: Target, initial: PyTree, fits: list[FittedProposal], count: int
) -> tuple[MixtureProposal, Array]:
    """The proposal that tempering starts from, and which of its Laplace fits exist."""
    fn, dtype = FlatTarget(target), target.dtype
    peaks = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    start, size, (low, high) = fn.layout.ravel(initial), fn.layout.size, fn.ends
    # A funnel has no mode to climb to. Tempering does without one.
    is_lost = peaks.outcome.status == Status.TOLERANCE_NOT_MET
    outcomes = select(is_lost, Outcome.of(0 * peaks.outcome.status), peaks.outcome)
    outcome = take(outcomes, 0).then(
        take(outcomes, slice(1, None)).first().within("In the climb from one of the hints, ")
    )
    usable = peaks.outcome.is_ok & jnp.isfinite(peaks.log_determinant)

    origin = jnp.where(usable[0], peaks.center[0], start)
    ends = (low[:, None], high[:, None]) if target.has_support else None
    plain = Unbounding(origin[:, None], jnp.ones((size, 1), dtype), ends)
    middle = jnp.where(jnp.isfinite(high - low), low / 2 + high / 2, origin)
    to_start, to_middle = jnp.abs(plain.forward(jnp.stack([start, middle], axis=1))[0].T)
    deviation = jnp.where(usable[0], jnp.abs(peaks.axes[0]).max(1), 1 / _WIDE)
    free = jnp.clip(2 * jnp.abs(origin), _WIDE * deviation, _WIDEST * deviation)
    units = jnp.select(
        [jnp.isfinite(high - low), jnp.isfinite(low) | jnp.isfinite(high)],
        [_WIDE_LOGIT + to_middle, jnp.maximum(_WIDE_LOG, to_start)],
        jnp.maximum(free, 2 * to_start),
    )
    unbounding = plain._replace(units=units[:, None])

    slopes = jnp.exp(log_slope(peaks.center, low[None], high[None])) / units[None]
    laplace = Ellipsoids(
        unbounding.forward(peaks.center.T)[0].T,
        slopes[..., None] * peaks.axes,
        peaks.inverse_axes / slopes[:, None],
        peaks.log_determinant + jnp.log(slopes).sum(1),
    )
    for leaf in laplace:
        usable &= jnp.isfinite(leaf).reshape(usable.size, -1).all(1)

    def spheres(center: Array, radius: float = 1.0) -> Ellipsoids:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=dtype), (len(center), size, size))
        log_volume = jnp.full(len(center), size * math.log(radius), dtype)
        return Ellipsoids(center, radius * identity, identity / radius, log_volume)

    wide = spheres(jnp.zeros((1, size), dtype))
    straight = jax.tree.map(lambda *p: jnp.concatenate(p), wide, select(usable, laplace, wide))
    # The components tile the wide law, so that they can go to different modes.
    radius = min(1.5 * count ** (-1 / size), 1)
    spread = max(1 - radius**2, 1 / size) ** 0.5
    curved = spheres(spread * Stream.fixed().draw((count, size)).normal(dtype), radius)
    proposal = MixtureProposal(
        outcome=outcome.then(
            fail_if(
                (size > MOST_TEMPERED) & ~usable.any(),
                Status.TOLERANCE_NOT_MET,
                "no mode was found. Start closer to one, or use MCMC (jaxmc.run_chains).",
            )
        ),
        dependence=jnp.zeros((), dtype),
        layout=fn.layout,
        unbounding=unbounding,
        straight=straight,
        bend=Triangular.identity(size, dtype),
        curved=curved,
        shares=jnp.zeros(()),
    )
    is_tempered, usable = size <= MOST_TEMPERED, usable.astype(dtype)
    curved_shares = jnp.full(count, is_tempered, dtype)
    return with_shares(proposal, usable * (not is_tempered), curved_shares), usable


def as_starts(hints: Any, initial: PyTree) -> list[PyTree]:
    """The argument `hints`, as a list of points like `initial`."""
    layout = Layout.of(initial)
    if isinstance(hints, dict) and all(jnp.ndim(leaf) for leaf in jax.tree.leaves(hints)):
        stacked = as_point("hints", hints)
        sizes = {len(leaf) for leaf in jax.tree.leaves(stacked)}
        hints = [take(stacked, i) for i in range(min(sizes))] if len(sizes) == 1 else [hints]
    try:
        points = [as_point("hints", hint, layout.leaves[0].dtype) for hint in hints]
    except TypeError:
        points = [None]
    if any(point is None or Layout.of(point) != layout for point in points):
        raise ValueError(
            f"hints must be a list of points of shape {jax.tree.map(jnp.shape, initial)}, not "
            f"{brief(hints)}."
        )
    return points


def fit_adaptive(
    live: Target, initial: PyTree, hints: list[PyTree], progress: bool
) -> MixtureProposal:
    """The mixture proposal, with any failure in its status."""
    target, starts = lax.stop_gradient((live, [initial, *hints]))
    fits = [_climb(target, start) for start in starts]
    count = num_components(target, Layout.of(initial).size)
    start, usable = _widest_start(target, starts[0], fits, count)
    return temper(target, start, usable, progress)._replace(dependence=dependence_on(live))


@entry_point
def fit_proposal(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    initial: PyTree,
    *,
    support: Support | None = None,
    df: float | None = None,
    dtype: DTypeLike | None = None,
    method: str = "laplace",
    hints: Sequence[PyTree] = (),
    progress: bool = False,
) -> LearnedProposal:
    """A heavy-tailed proposal fitted to a log-density, for `rejection` or `importance`.

    "laplace" is one Student t at the mode, shaped by the autodiff Hessian. "adaptive" is a mixture
    of them, learned by tempering, behind a triangular map. It finds other modes and follows curved
    ridges and funnels. It looks over the whole of a bounded coordinate, a factor of about 1000
    either way on one with a single end, and about 300 standard deviations of the first mode on a
    free one. No search can promise every mode: name those that you know of in `hints`.

    Any proposal gives `rejection` and `importance` the same answer, so they treat the fit as a
    constant when they are differentiated. Elsewhere its gradient is refused.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        initial: where to start: an array or a pytree, at which the density is positive.
        support: `(low, high)`, outside which the density is zero.
        df: for "laplace", the degrees of freedom. By default 5, or fewer if the tails need it.
        dtype: the float type of the draws.
        method: "laplace" or "adaptive".
        hints: for "adaptive", a list of further points where there is mass.
        progress: for "adaptive", show a progress bar, if the call is eager.

    Returns:
        A sampler with a normalised `log_prob` and a `mode`, whose draws are shaped like `initial`.

    Examples:
        >>> logdensity = lambda p: -((p["a"] - 3) ** 2) - jnp.sum((p["b"] / 100) ** 2)
        >>> proposal = jaxmc.fit_proposal(logdensity, {"a": 0.0, "b": jnp.ones(2)})
        >>> proposal.sample(key, 5)["b"].shape
        (5, 2)
    """
    require_choice("method", method, "laplace", "adaptive")
    initial = as_point("initial", initial, dtype)
    target, starts = Target.capture(logdensity_fn, initial, support), as_starts(hints, initial)
    if method == "adaptive":
        if df is not None:
            raise ValueError("df belongs to method='laplace'. The adaptive fit has its own tails.")
        return checked(fit_adaptive(target, initial, starts, progress))
    if starts:
        raise ValueError("The Laplace fit has one mode, so hints need method='adaptive'.")
    choices = as_array("df", DEGREES_OF_FREEDOM if df is None else [df], target.dtype)
    return checked(fit_laplace(target, initial, choices))
