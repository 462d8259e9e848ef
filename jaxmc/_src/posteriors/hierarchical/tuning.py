"""Pilot draws, which tune a marginal before a proposal is fitted to it.

They give the effects' typical values, from which later searches start, the number of nodes, and
the skew of the shared parameters. If the estimate stays too noisy for an audit, they fail at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import select, take
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.weights import evenly_by_weight, truncated_weights
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal, integrate_block
from jaxmc._src.posteriors.running import Settings
from jaxmc._src.proposals.modes import Modes
from jaxmc._src.proposals.powers import Powers
from jaxmc._src.proposals.student import at_modes
from jaxmc._src.proposals.unbounding import Unbounded, Unbounding
from jaxmc._src.samplers.rejection.clipping import audit_budget
from jaxmc._src.samplers.rejection.weighing import Weighed, propose

_QUIET = 0.03  # a relative variance of the estimate, which costs about a third of the acceptance
_MORE_NODES = 1.4  # times as many after a noisy pilot, so that two steps double them
_NUM_TYPICAL = 16  # draws of a pilot, from whose median later searches start


def pilot_weights(log_p: Array, drawn: Weighed) -> Array:
    """Truncated importance weights, which are all zero if no draw has any."""
    return jnp.nan_to_num(truncated_weights(log_p - drawn.log_q))


class _Tuning(NamedTuple):
    marginal: Marginal
    typical: Array  # a few rows of shared parameters
    powers: Powers  # which would take the skew out of the pilot's shared parameters
    variance: Array
    number: Array
    is_due: Array  # whether the marginal should now adapt to the typical parameters
    is_running: Array


@compiled(effort="least")
def _tune_once(
    state: _Tuning, unbounding: Unbounding, drawn: Weighed, first: Integrated, second: Integrated
) -> _Tuning:
    """Judges the estimate by two independent ones at each proposal, and adds nodes if need be."""
    marginal = state.marginal
    weights = pilot_weights(jnp.minimum(first.log_value, second.log_value), drawn)
    # For small errors this is their variance. For a hump that is seldom hit it is the hump's mass.
    excess = jnp.cosh(jnp.minimum(jnp.abs(first.log_value - second.log_value), 10)) - 1
    variance = jnp.where(weights > 0, weights * excess, 0).sum() / weights.sum()

    typical, effects = take((drawn.x, first.effects), evenly_by_weight(weights, _NUM_TYPICAL))
    ranked = [jnp.sort(own, axis=0) for own in effects]
    center = tuple(own[8] for own in ranked)
    scale = tuple((own[13] - own[2]) / 2 for own in ranked)
    is_usable = (weights.sum() > 0) & jnp.all(jnp.stack(scale) > 0)
    center, scale = select(is_usable, (center, scale), (marginal.center, marginal.scale))

    is_noisy = (variance > _QUIET) & (marginal.num_nodes < marginal.most_nodes)
    more = jnp.maximum(jnp.round(_MORE_NODES * marginal.num_nodes), marginal.num_nodes + 1)
    more = jnp.minimum(more, marginal.most_nodes)
    is_first = state.number == 0  # whose searches started from afar
    num_nodes = jnp.where(is_noisy & ~is_first, more.astype(jnp.int32), marginal.num_nodes)
    tuned = marginal._replace(center=center, scale=scale, num_nodes=num_nodes)
    is_due = is_first & (variance > _QUIET)
    powers = Powers.fitted(unbounding.forward(drawn.x.T)[0], weights)
    return _Tuning(tuned, typical, powers, variance, state.number + 2, is_due, is_noisy | is_due)


@compiled("names", effort="least")
def _stop_if_noisy(modes: Modes, tuned: _Tuning, most_weight: ArrayLike, names: str) -> Modes:
    """Fails at once if the audit would, which allows no weight above `most_weight` means."""
    message = (
        f"the effects {names} could not be integrated out: the estimate's relative variance is "
        "{value}. Their conditional law is too far from normal, or has humps far apart. Raise "
        "budget= if that is below 1, or use NUTS, from NumPyro or from BlackJAX through "
        "jaxmc.run_chains."
    )
    is_hopeless = 4 * jnp.sqrt(jnp.log1p(tuned.variance)) > jnp.log(most_weight)  # as if log-normal
    noisy = fail_if(is_hopeless, Status.TOLERANCE_NOT_MET, message, value=tuned.variance)
    return modes._replace(outcome=modes.outcome.then(noisy))


@compiled(effort="least")
def _begin_tuning(marginal: Marginal, modes: Modes, outcome: Outcome) -> tuple[Modes, _Tuning]:
    outcome = outcome.then(modes.outcome)
    is_running = outcome.is_ok & (modes.num_found > 0)
    typical = jnp.zeros((_NUM_TYPICAL, marginal.size), marginal.dtype)
    powers, variance = Powers.identity(typical[:1].T), jnp.zeros((), marginal.dtype)
    first = _Tuning(marginal, typical, powers, variance, jnp.int32(0), is_running, is_running)
    return modes._replace(outcome=outcome), first


_through = compiled(effort="least")(Modes.through)


def tune(
    marginal: Marginal,
    density: Unbounded,
    modes: Modes,
    outcome: Outcome,
    settings: Settings,
    names: str,
) -> tuple[Marginal, Unbounded, Modes]:
    """The tuned marginal, and the same in the coordinates to fit in, with its modes there."""
    modes, first = _begin_tuning(marginal, modes, outcome)
    laplace = at_modes(density.with_powers(first.powers), modes)

    def pilot(state: _Tuning) -> _Tuning:
        drawn, is_far_out = propose(laplace, BlockId(state.number), marginal.block_size)
        one, two = (
            integrate_block(
                state.marginal, drawn.x, is_far_out, BlockId(state.number + np.int32(i))
            )
            for i in range(2)
        )
        state = _tune_once(state, density.unbounding, drawn, one, two)
        advance(1)

        def adapt(_: Array, marginal: Marginal) -> Marginal:
            return marginal.adapted(state.typical)

        return state._replace(marginal=control.staged_range(0, state.is_due, adapt, state.marginal))

    with progress_bar(settings.progress, "Integrating the effects", "pilots") as advance:
        tuned = control.staged_loop(lambda state: state.is_running, pilot, first)
    most_draws = settings.budget * audit_budget(marginal, laplace, settings.tolerance)
    most_weight = settings.tolerance * most_draws / marginal.margin
    modes = _stop_if_noisy(modes, tuned, np.float32(max(most_weight, 4)), names)
    marginal = tuned.marginal
    density = density._replace(target=marginal)
    if settings.method is not None:  # tempering learns a map of its own
        density, modes = density.with_powers(tuned.powers), _through(modes, tuned.powers)
    return marginal, density, modes
