"""Gibbs sampling straight from a joint log-density (Gilks and Wild 1992).

Each scalar coordinate in turn is drawn exactly from its full conditional, which is the joint
density as a function of that coordinate alone.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_point, as_tree, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import scalar, select
from jaxmc._src.combinators.compose import capture_sampler
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.target import Target, support_ends
from jaxmc._src.mcmc.kernel import Kernel, State, StepInfo, validate_start
from jaxmc._src.mcmc.metropolis import conform
from jaxmc._src.samplers.ars.ars import start_ars
from jaxmc._src.samplers.ars.hull_start import Start
from jaxmc._src.tracing.capture import Function

Position = dict[str, Any]


class _Entry(NamedTuple):
    values: Array
    outcome: Outcome


def _by_ars(stream: Stream, joint: Target, position: Position, name: str) -> tuple[Array, Outcome]:
    """Updates the coordinates of one entry, in a loop that is compiled once."""
    entry = position[name]
    low, high = jnp.ravel(joint.low[name]), jnp.ravel(joint.high[name])

    def update(i: Array, state: _Entry) -> _Entry:
        values, outcome = state

        def conditional(x: Array) -> Array:
            moved = jnp.where(jnp.arange(values.size) == i, x, values).reshape(entry.shape)
            return joint.fn(position | {name: moved})

        target = Target.capture(conditional, scalar(entry.dtype), (low[i], high[i]))
        start = Start.warm(target, values[i], stream.branch("probe").at(i))
        x, info = draw_from(start_ars(target, start), stream.at_round(i), ())
        outcome = outcome.then(outcome_of(info))
        return _Entry(values.at[i].set(jnp.where(outcome.is_ok, x, values[i])), outcome)

    values, outcome = control.repeat(entry.size, update, _Entry(entry.ravel(), Outcome.ok()))
    remedy = f"To draw it another way, pass conditionals={{{name!r}: ...}}. "
    return values.reshape(entry.shape), outcome.within(
        f"ARS failed on entry {name!r}. {remedy}Cause: "
    )


def _fail_if_outside(name: str, value: PyTree, ends: tuple[Position, Position] | None) -> Outcome:
    if ends is None:
        return Outcome.ok()
    low, high = (end[name] for end in ends)
    flags = jax.tree.map(lambda x, low, high: jnp.any((x < low) | (x > high)), value, low, high)
    message = (
        f"the conditional of entry {name!r} drew {{point}}, outside its support. Restrict that law "
        "to the support, as jaxmc.truncate does."
    )
    return fail_if(
        jnp.stack(jax.tree.leaves(flags)), Status.INVALID_PARAMETER, message, point=value
    )


@compiled()
def _sweep(
    key: Array, joint: Target | None, conditionals: dict[str, Function], ends: Any, state: State
) -> tuple[State, StepInfo]:
    position, outcome = dict(state.position), outcome_of(state)
    for name in position:
        stream = Stream.of(key).branch(name)
        if name in conditionals:
            value, info = draw_from(conditionals[name](position), stream, ())
            found = outcome_of(info).within(f"the conditional of entry {name!r} failed: ")
            found = found.then(_fail_if_outside(name, value, ends))
        else:
            assert joint is not None
            value, found = _by_ars(stream, joint, position, name)
        outcome = outcome.then(found)
        # A failed chain keeps usable values to the end of the sweep, so later searches are short.
        position[name] = select(found.is_ok, value, position[name])
    step_info = StepInfo(jnp.ones(()), jnp.asarray(True), outcome.status)
    return State(mask_failed(position, outcome.is_ok), *outcome), step_info


@compiled()
def _start(joint: Target | None, position: Position) -> State:
    outcome = Outcome.ok() if joint is None else validate_start(joint, position, joint(position))
    return State(mask_failed(position, outcome.is_ok), *outcome)


@entry_point
def gibbs(
    logdensity_fn: Callable[[Position], ArrayLike] | None = None,
    *,
    support: Mapping[str, Sequence[PyTree]] | None = None,
    conditionals: Mapping[str, Callable[[Position], Sampler]] | None = None,
) -> Kernel:
    """A Gibbs kernel on a dict of arrays. Each step updates the entries in alphabetical order.

    Every scalar coordinate is drawn exactly by `ars`, started from its current value, so its full
    conditional must be log-concave. Each update makes two of the eight wide probes of that, chosen
    at random. A failure names the entry.

    Args:
        logdensity_fn: the joint log-density of a position, up to a constant. It may be left out
            if every entry has a conditional.
        support: `{name: (low, high)}` for the entries that are bounded. A conditional of yours
            that draws outside it is a failure.
        conditionals: for any entries, a function from the position to the sampler of that whole
            entry: a conjugate update, or `inversion` where the conditional is not log-concave.

    Returns:
        A kernel `(init, step)` for `run_chains` or for BlackJAX's inference loop.

    Examples:
        >>> joint = lambda p: -(p["x"] ** 2) - (p["y"] - p["x"] - 5) ** 2
        >>> chains = jaxmc.run_chains(key, jaxmc.gibbs(joint), {"x": 0.0, "y": 0.0}, 1000)
        >>> print(f"{chains.samples['y'].mean():.0f}")
        5
    """
    given = dict(conditionals or {})
    if logdensity_fn is not None or not given:
        require_callable("logdensity_fn", logdensity_fn)
    box = dict(support) if isinstance(support, Mapping) else support

    def conditional(name: str, position: Position) -> Function:
        return capture_sampler(f"conditionals[{name!r}]", given[name], position)

    def joint(position: Position) -> Target | None:
        return None if logdensity_fn is None else Target.capture(logdensity_fn, position, box)

    def init(position: PyTree, rng_key: Array | None = None) -> State:
        if not isinstance(position, Mapping):
            raise TypeError(f"A Gibbs position must be a dict of arrays, not {brief(position)}.")
        if unknown := [name for name in given if name not in position]:
            raise ValueError(f"conditionals names {unknown}, but the entries are {list(position)}.")
        rest = {name: value for name, value in position.items() if name not in given}
        if rest and logdensity_fn is None:
            raise ValueError(f"{list(rest)} have no conditional, so pass logdensity_fn.")
        values = as_point("position", rest) if rest else {}
        if nested := [name for name, value in values.items() if not hasattr(value, "shape")]:
            raise TypeError(f"Entries drawn by ARS must be arrays, but {nested} are not.")
        values |= {name: as_tree("position", position[name]) for name in given}
        for name in given:
            sampler = conditional(name, values).result
            values[name] = conform(f"conditionals[{name!r}]", values[name], sampler)
        return checked(_start(joint(values), values))

    def step(key: Array, state: State) -> tuple[State, StepInfo]:
        captured = {name: conditional(name, state.position) for name in given}
        ends = None if box is None else support_ends(box, state.position)
        state, info = _sweep(as_key(key), joint(state.position), captured, ends, state)
        return checked(state), info

    return Kernel(init, step)
