"""Proposals fitted to a target: at its mode, or to all of it."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import ArrayLike, Support, as_array, as_point, require_choice
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import checked
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import take
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target
from jaxmc._src.proposals.laplace import DEGREES_OF_FREEDOM, fit_laplace
from jaxmc._src.proposals.modes import find_modes
from jaxmc._src.proposals.tempering import temper
from jaxmc._src.samplers.rejection.proposing import LearnedProposal, dependence_on
from jaxmc._src.tracing.origin import without_jumps


def as_starts(hints: PyTree, initial: PyTree) -> list[PyTree]:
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


@entry_point
@without_jumps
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
    ridges and funnels. It starts with `from_logdensity`'s search for modes, and then tempering
    looks over the whole of a bounded coordinate, a factor of about 1000 either way on one with a
    single end, and about 300 standard deviations of the first mode on a free one. No search can
    promise every mode: name those that you know of in `hints`.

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
    target = Target.capture(logdensity_fn, initial, support)
    starts = as_starts(hints, initial)
    if method == "adaptive":
        if df is not None:
            raise ValueError("df belongs to method='laplace'. The adaptive fit has its own tails.")
        fixed, start_points = lax.stop_gradient((target, [initial, *starts]))
        proposal = temper(*find_modes(fixed, start_points), start_points, progress)
        return sealed(checked(proposal._replace(dependence=dependence_on(target))))
    if starts:
        raise ValueError("The Laplace fit has one mode, so hints need method='adaptive'.")
    choices = as_array("df", DEGREES_OF_FREEDOM if df is None else [df], target.dtype)
    return sealed(checked(fit_laplace(target, initial, choices)))
