"""The Metropolis-Hastings kernel (Metropolis et al. 1953, Hastings 1970).

Propose y from q(y | x) and move there with probability min(1, p(y) q(x | y) / (p(x) q(y | x))).
Otherwise repeat x.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.vectors import short_vector
from jaxmc._src.base.arguments import ArrayLike, Support, as_point, as_tree, require_callable
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, static
from jaxmc._src.base.trees import describe, select
from jaxmc._src.combinators.compose import capture_sampler
from jaxmc._src.core.clamped import may_be_clamped, ratio_correction
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler, draw_from, joint_log_density, per_draw
from jaxmc._src.core.target import Target, support_ends
from jaxmc._src.mcmc.kernel import NO_CHAIN_GRADIENT, Kernel, State, StepInfo, validate_start
from jaxmc._src.samplers.rejection.proposing import proposal_argument
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

# The best random walk on a normal, in standard deviations over the root of the dimension (Roberts,
# Gelman and Gilks 1997).
BEST_STEP = 2.38
Proposal = Sampler | Function | None  # independence, general, or the state's own random walk


class MetropolisState(State):
    """Adds the log-density at the position, and a random walk's scale.

    The scale is a vector of standard deviations or a factor of the covariance. `is_tunable` tells
    `run_chains` to learn it in warm-up.
    """

    logdensity: Array
    scale: Array | None
    is_tunable: bool = static()


def _log_q(proposal: Sampler, x: PyTree) -> Array:
    return per_draw(proposal, proposal.log_density(x), x)


@computed_once
def _propose(stream: Stream, proposal: Proposal, state: MetropolisState) -> Any:
    """A candidate, its Hastings term, and the outcomes of proposing it and of proposing back."""
    x = state.position
    if proposal is None:
        assert state.scale is not None
        layout = Layout.of(x)
        dtype = state.scale.dtype
        z = short_vector(lambda bits, i: bits.at(i).normal(dtype), stream, layout.size)
        move = state.scale * z if state.scale.ndim == 1 else matmul(state.scale, z)
        return layout.unravel(layout.ravel(x) + move), jnp.zeros((), z.dtype), (), ()
    if isinstance(proposal, Sampler):
        y, info = draw_from(proposal, stream, ())
        hastings = joint_log_density(proposal, x) - joint_log_density(proposal, y)
        return y, hastings, (outcome_of(info),), ()
    forward = proposal(x)
    y, info = draw_from(forward, stream, ())
    backward = proposal(y)
    return y, _log_q(backward, x) - _log_q(forward, y), (outcome_of(info),), (outcome_of(backward),)


def _for_clamped_draws(target: Target, proposal: Proposal, x: PyTree, y: PyTree) -> Array | float:
    """What the log-ratio lacks if x or y stands for all the mass between a pole and a float."""
    if proposal is None:
        return 0.0
    forward, backward = (proposal if isinstance(proposal, Sampler) else proposal(z) for z in (x, y))
    if not may_be_clamped(forward):
        return 0.0
    gain, loss = (
        ratio_correction(target, functools.partial(joint_log_density, law), law, z)
        for law, z in ((forward, y), (backward, x))
    )
    return gain - loss


@computed_once
def _accepts(stream: Stream, log_ratio: Array, dtype: DTypeLike) -> Array:
    return jnp.log(stream.draw(()).uniform(dtype)) < log_ratio


@compiled()
def _step(
    key: Array, target: Target, proposal: Proposal, state: MetropolisState
) -> tuple[MetropolisState, StepInfo]:
    stream = Stream.of(key)
    y, hastings, proposing, returning = _propose(stream.branch("proposal"), proposal, state)
    logdensity = target(y)
    hastings += _for_clamped_draws(*lax.stop_gradient((target, proposal, state.position, y)))
    has_mass = logdensity != -jnp.inf
    log_ratio = jnp.where(has_mass, logdensity - state.logdensity + hastings, -jnp.inf)
    is_accepted = _accepts(stream, log_ratio, logdensity.dtype)
    outcome = outcome_of(state).then(
        *proposing,
        *(select(has_mass, each, Outcome.ok()) for each in returning),
        fail_if(jnp.isnan(log_ratio) | (logdensity == jnp.inf), Status.NAN_DENSITY, point=y),
    )
    y = jax.tree.map(lambda new, old: new.astype(old.dtype), y, state.position)
    y = refuse_gradient(y, (target, proposal, state), NO_CHAIN_GRADIENT)
    state = state._replace(
        position=mask_failed(select(is_accepted, y, state.position), outcome.is_ok),
        logdensity=jnp.where(is_accepted, logdensity, state.logdensity),
        status=outcome.status,
        _detail=outcome.detail,
    )
    return state, StepInfo(jnp.exp(jnp.minimum(log_ratio, 0)), is_accepted, outcome.status)


@compiled("is_tunable")
def _start(
    target: Target, proposal: Proposal, position: PyTree, scale: Array | None, is_tunable: bool
) -> MetropolisState:
    logdensity = target(position)
    outcome = validate_start(target, position, logdensity)
    if scale is not None:
        sizes = scale if scale.ndim == 1 else jnp.abs(scale).sum(1)
        is_invalid = ~((sizes > 0) & (sizes < jnp.inf))
        message = "scale must be positive and finite."
        outcome = outcome.then(fail_if(is_invalid, Status.INVALID_PARAMETER, message))
    if isinstance(proposal, Sampler):
        message = "the proposal's density is zero at the start{at}, so the chain could never leave."
        is_trapped = ~(joint_log_density(proposal, position) > -jnp.inf)
        outcome = outcome.then(
            proposal.validate(),
            fail_if(is_trapped, Status.INVALID_PARAMETER, message, point=position),
        )
    position = mask_failed(position, outcome.is_ok)
    return MetropolisState(position, *outcome, logdensity, scale, is_tunable)


def _walk_scale(scale: PyTree, position: PyTree) -> Array:
    layout = Layout.of(position)
    if scale is None:
        scale = BEST_STEP / layout.size**0.5
    given = as_point("scale", scale, layout.leaves[0].dtype)
    if getattr(given, "shape", None) == (layout.size, layout.size):
        return given
    try:
        return layout.ravel(support_ends((scale, scale), position)[0])
    except ValueError:
        raise ValueError(
            f"scale must be a number, a pytree like the position, or a {layout.size} by "
            f"{layout.size} factor of the covariance."
        ) from None


def conform(name: str, value: PyTree, sampler: Sampler) -> PyTree:
    """`value` in the types of the sampler's draws, which must have its structure and shapes."""
    ours, theirs = (
        jax.tree.map(lambda x: x.shape, tree) for tree in (describe(value), sampler.event)
    )
    if ours != theirs:
        raise ValueError(f"{name} must make draws of shape {ours}, but they have shape {theirs}.")
    return jax.tree.map(lambda x, one: x.astype(one.dtype), value, sampler.event)


@entry_point
def metropolis(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    proposal: Sampler | Callable[[PyTree], Sampler] | None = None,
    *,
    support: Support | None = None,
    scale: PyTree | None = None,
) -> Kernel:
    """A Metropolis-Hastings kernel on any pytree of arrays.

    A proposal outside the support is rejected. A NaN density or an impossible start is a failure.

    Args:
        logdensity_fn: the log-density of one position, up to a constant.
        proposal: `None` for a Gaussian random walk; a sampler for independent proposals; or a
            function from the position to a sampler with a normalised `log_prob`.
        support: `(low, high)`, or for a dict position `{name: (low, high)}`.
        scale: the random walk's standard deviations, as a number or a pytree like the position,
            or a square factor L of its covariance L L'. By default `run_chains` learns the scale
            and covariance in warm-up, and then holds them fixed.

    Returns:
        A kernel `(init, step)` for `run_chains` or for BlackJAX's inference loop.

    Examples:
        >>> kernel = jaxmc.metropolis(lambda x: 2 * jnp.log(x) - x, support=(0, None))
        >>> chains = jaxmc.run_chains(key, kernel, 1.0, 5000)
        >>> print(f"{chains.samples.mean():.0f}")
        3
    """
    require_callable("logdensity_fn", logdensity_fn)
    if proposal is not None and scale is not None:
        raise ValueError("scale belongs to the default random walk, so pass it or proposal.")
    if proposal is not None and (hasattr(proposal, "sample") or not callable(proposal)):
        proposal = proposal_argument(proposal)

    def captured(position: PyTree) -> tuple[Target, Proposal]:
        target = Target.capture(logdensity_fn, position, support)
        if proposal is None or isinstance(proposal, Sampler):
            return target, proposal
        return target, capture_sampler("proposal", proposal, position)

    def init(position: PyTree, rng_key: Array | None = None) -> MetropolisState:
        if proposal is None:
            position = as_point("position", position)
            walk = _walk_scale(scale, position)
            return checked(_start(*captured(position), position, walk, scale is None))
        position = as_tree("position", position)
        first = proposal if isinstance(proposal, Sampler) else None
        first = first or capture_sampler("proposal", proposal, position).result  # type: ignore[arg-type]
        position = conform("proposal", position, first)
        return checked(_start(*captured(position), position, None, False))

    def step(key: Array, state: MetropolisState) -> tuple[MetropolisState, StepInfo]:
        state, info = _step(as_key(key), *captured(state.position), state)
        return checked(state), info

    return Kernel(init, step)
