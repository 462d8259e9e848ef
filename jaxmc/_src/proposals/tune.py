"""Tunes a family of proposals to a target.

Both objectives are functions of the proposal's density at fixed points, so they are smooth enough
for Optax. Each stage draws new points from the best proposal so far, and measures steps by the
Fisher information, so that parameters of any size move at a sensible rate.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
    as_count,
    as_point,
    require_callable,
    require_choice,
)
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, Struct
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from, joint_log_density
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.optimize.ascent import annealed_adam, ascend
from jaxmc._src.samplers.rejection.bound import NUM_SCAN, NUM_STARTS, search_bound, widen
from jaxmc._src.samplers.rejection.ratio import center_and_scale
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.derivatives import refuse_gradient

if TYPE_CHECKING:
    import optax

_NUM_STAGES = 8  # each can move the proposal by a few of its own widths


class _Stage(NamedTuple):
    theta: Array
    peaks: Array  # where the ratio was highest in each stage so far
    outcome: Outcome


class _Tuned(Struct):
    params: PyTree
    _outcome: Outcome


def _on_vectors(optimizer: "optax.GradientTransformation", layout: Layout) -> Any:
    """A user's optimiser, which must see the parameters in their own form to mask or label them."""
    import optax

    def update(
        gradient: Array, state: Any, theta: Array, *, value: Array, value_fn: Any, **_: Any
    ) -> Any:
        gradient = layout.unravel(gradient)
        extras = {"value": value, "grad": gradient, "value_fn": lambda p: value_fn(layout.ravel(p))}
        own = optax.with_extra_args_support(optimizer)
        step, state = own.update(gradient, state, layout.unravel(theta), **extras)
        return layout.ravel(step), state

    return optax.GradientTransformationExtraArgs(
        lambda theta: optimizer.init(layout.unravel(theta)), update
    )


@compiled("objective", "optimizer", "num_steps")
def _tune(
    target: Target,
    family: Function,
    params: PyTree,
    objective: str,
    optimizer: "optax.GradientTransformation | None",
    num_steps: int,
) -> _Tuned:
    """Minimises the largest ratio of target to proposal, or the weights' second moment.

    Each stage draws from the present proposal and holds those points fixed, which makes the
    objective a deterministic function of the parameters for Optax to follow. Unless the caller
    gives an optimiser, each parameter steps in units of its Fisher information to the power -1/2,
    so that its own units do not matter.
    """
    live = (target, family)
    target, family, params = lax.stop_gradient((target, family, params))
    layout, events = Layout.of(params), Layout.of(family.result.event)

    def proposal_at(theta: Array) -> Sampler:
        return family(layout.unravel(theta))

    def stage(number: Array, state: _Stage) -> _Stage:
        """Draws from the present proposal, and optimises the objective at those points."""
        theta, peaks, outcome = state
        current = proposal_at(theta)
        draws, info = draw_from(current, Stream.fixed(), (4 * NUM_SCAN,))
        x = draws
        if objective == "acceptance" and events.is_continuous:
            # Draws seldom reach the ratio's peak in the tails, or in many dimensions.
            flat = events.ravel(draws)[:NUM_SCAN]
            peak, _ = search_bound(target, current, NUM_SCAN, NUM_STARTS)
            is_found = outcome_of(peak).is_ok
            peaks = peaks.at[number].set(jnp.where(is_found, events.ravel(peak.argmax), flat[0]))
            wide = widen(flat[: NUM_SCAN // 4], center_and_scale(flat)[0])
            x = events.unravel(jnp.concatenate([flat, wide, peaks]))
        log_p, noise = target.fn.map(x, target.with_rounding)
        log_current = joint_log_density(current, x)
        is_used = (log_p > -jnp.inf) & (log_current > -jnp.inf)
        x = select(is_used, x, take(x, jnp.full(is_used.shape, jnp.argmax(is_used))))

        def gain(theta: Array) -> Array:
            proposal = proposal_at(theta)
            log_ratio = jnp.where(
                is_used, log_p - 8 * noise - joint_log_density(proposal, x), -jnp.inf
            )
            if objective == "acceptance":
                loss = log_ratio.max()
            else:  # the second moment of the weights
                loss = logsumexp(log_ratio + jnp.where(is_used, log_p - log_current, 0))
            return jnp.where(proposal.validate().is_ok, -loss, -jnp.inf)

        few = jax.tree.map(lambda leaf: leaf[:256], draws)  # the units need only be rough
        scores = jax.jacfwd(lambda theta: joint_log_density(proposal_at(theta), few))(theta)
        units = lax.rsqrt(jnp.mean(scores**2, axis=0))
        units = jnp.where((units > 0) & (units < jnp.inf), units, jnp.abs(theta) + 1)
        units = jnp.ones_like(theta) if optimizer else units
        theta, _ = ascend(
            gain,
            theta,
            _on_vectors(optimizer, layout) if optimizer else annealed_adam(num_steps, 0.2, 1e-4),
            num_steps,
            pull_back=lambda _, gradient: gradient * units,
            move=lambda theta, update: theta + update * units,
        )
        is_nan = jnp.isnan(log_p[:NUM_SCAN])
        outcome = outcome.then(
            outcome_of(info),
            fail_if(is_nan, Status.NAN_DENSITY, point=take(draws, jnp.argmax(is_nan))),
            fail_if(~is_used.any(), Status.NO_MASS),
        )
        return _Stage(theta, peaks, outcome)

    peaks = jnp.full((_NUM_STAGES, events.size), jnp.nan, target.dtype)
    start = _Stage(layout.ravel(params), peaks, target.outcome)
    theta, _, outcome = control.repeat(_NUM_STAGES, stage, start)
    best = refuse_gradient(
        mask_failed(layout.unravel(theta), outcome.is_ok),
        live,
        "tune_proposal has no gradient. Tune outside jax.grad, or close over "
        "jax.lax.stop_gradient(parameters): the proposal does not change what is sampled.",
    )
    return _Tuned(best, outcome)


@entry_point
def tune_proposal(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal_fn: Callable[[PyTree], Sampler],
    params: PyTree,
    *,
    objective: str = "acceptance",
    support: Support | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    num_steps: int = 150,
) -> PyTree:
    """The parameters of the best proposal in a family.

    Steps that make the proposal invalid are taken back, so positive parameters need no transform.
    Parameters that only move the ends of the proposal's support get no useful gradient.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        proposal_fn: maps parameters to a sampler with a normalised `log_prob`.
        params: where to start: a number, an array or a pytree.
        objective: "acceptance" minimises the bound of `rejection`, and "variance" the variance of
            the weights of `importance`.
        support: `(low, high)`, outside which the target is zero.
        optimizer: an Optax optimiser to use on the raw parameters. The default is Adam with a
            shrinking step, scaled by the Fisher information.
        num_steps: the steps in each of eight stages.

    Examples:
        >>> laplace = lambda rate: jaxmc.Laplace(scale=1 / rate)
        >>> print(f"{jaxmc.tune_proposal(lambda x: -(x**2) / 2, laplace, 3.0):.2f}")
        1.00
    """
    require_choice("objective", objective, "acceptance", "variance")
    require_callable("proposal_fn", proposal_fn)
    params = as_point("params", params)
    family = capture(
        "proposal_fn", lambda p: sampler_argument("proposal_fn's result", proposal_fn(p)), params
    )
    target = Target.capture(logdensity_fn, family.result.event, support)
    num_steps = as_count("num_steps", num_steps)
    return checked(_tune(target, family, params, objective, optimizer, num_steps)).params
