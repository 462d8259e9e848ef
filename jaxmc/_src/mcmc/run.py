"""Runs a Markov kernel on several chains at once."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import as_count, as_tree
from jaxmc._src.base.progress import NUM_STAGES, in_stages
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, check, fail_if, is_eager, mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import describe, holds_floats, take
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.mcmc.chains import Chains, warn_if_doubtful
from jaxmc._src.mcmc.kernel import NO_CHAIN_GRADIENT, Kernel, State, States
from jaxmc._src.mcmc.metropolis import MetropolisState
from jaxmc._src.mcmc.warmup import Tuner, tune_step
from jaxmc._src.tracing.capture import Function, capture_random
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.program import Op, Program

_DIVERGENCE_FLAGS = ("is_divergent", "diverging")  # in BlackJAX, and in NumPyro
_SOUND_FLAG = "nonans"  # in BlackJAX's MCLMC, which takes back a step to a NaN and goes on


class _Drawing(NamedTuple):
    states: States
    positions: PyTree
    rates: Array
    faults: Array  # divergences and NaNs of all chains, in the steps that led to each kept draw


_keys = computed_once(Stream.keys)


def _step_all(stream: Stream, step: Function, states: States) -> tuple[States, Array, Array]:
    num_chains = len(jax.tree.leaves(states)[0])
    return jax.vmap(step)(jax.random.clone(_keys(stream, num_chains)), states)


@compiled("num_chains", "per_chain")
def _initialize(
    key: Array, init: Function, initial: PyTree, num_chains: int, per_chain: bool
) -> States:
    keys = Stream.of(key).branch("init").keys(num_chains)
    return jax.vmap(init, (0, 0 if per_chain else None))(keys, initial)


def _capture_init(init: Callable[..., Any], position: PyTree) -> Function:
    """Some of BlackJAX's kernels draw a first momentum, from the argument `rng_key`."""
    takes_key = "rng_key" in inspect.signature(init).parameters

    def start(key: Array, position: PyTree) -> Any:
        return init(position, rng_key=key) if takes_key else init(position)

    return capture_random("the kernel's init", start, position)


@compiled()
def _start_tuning(states: MetropolisState) -> tuple[MetropolisState, Tuner]:
    tuner = Tuner.start(states)
    return tuner.applied(states), tuner


@compiled("count", "num_warmup")
def _tune(
    key: Array,
    step: Function,
    states: MetropolisState,
    tuner: Tuner,
    first: int,
    count: int,
    num_warmup: int,
) -> tuple[MetropolisState, Tuner]:
    stream = Stream.of(key).branch("tune")

    def advance(number: Array, carry: tuple[Any, Tuner]) -> tuple[Any, Tuner]:
        def move(states: MetropolisState) -> tuple[Any, Array]:
            return _step_all(stream.at_round(first + number), step, states)[:2]

        return tune_step(move, first + number, num_warmup, *carry)

    return control.repeat(count, advance, (states, tuner))


@compiled("num_skipped", "num_draws", "thin", effort="hot")
def _draw(
    key: Array,
    step: Function,
    states: States,
    first: int,
    num_skipped: int,
    num_draws: int,
    thin: int,
) -> _Drawing:
    """From step number `first`, skips some steps and then keeps every `thin`-th position.

    One loop does both, so that the kernel is compiled once. Its length is fixed, so that a GPU's
    host need not wait at each step to learn whether there is another.
    """
    stream = Stream.of(key).branch("draw")

    def advance(number: Array, carry: _Drawing) -> _Drawing:
        states, rate, flags = _step_all(stream.at_round(first + number), step, carry.states)
        slot = jnp.maximum(number - num_skipped, 0) // thin  # later steps overwrite earlier ones
        positions, rates = jax.tree.map(
            lambda out, new: lax.dynamic_update_index_in_dim(out, new, slot, 0),
            (carry.positions, carry.rates),
            (states.position, rate.mean().astype(carry.rates.dtype)),
        )
        count = jnp.where(number < num_skipped, 0, flags.sum(0, dtype=jnp.int32))
        return _Drawing(states, positions, rates, carry.faults.at[slot].add(count))

    positions = jax.tree.map(
        lambda x: jnp.zeros((max(num_draws, 1), *x.shape), x.dtype), states.position
    )
    rates = jnp.zeros(max(num_draws, 1))
    start = _Drawing(states, positions, rates, jnp.zeros((len(rates), 2), jnp.int32))
    return control.repeat(num_skipped + num_draws * thin, advance, start)


@compiled("num_samples")
def _collect(states: States, pieces: list[Any], num_samples: int, inputs: PyTree) -> Chains:
    positions, rates, faults = jax.tree.map(
        lambda *parts: jnp.concatenate(parts)[:num_samples], *pieces
    )
    samples = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), positions)
    num_divergences, num_nans = faults.sum(0)
    if isinstance(states, State):
        outcome = outcome_of(states).first()
    else:
        values = (samples, getattr(states, "logdensity", 0.0))
        outcome = fail_if(
            jnp.stack([~jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]),
            Status.NAN_DENSITY,
            "a chain's position or log-density is not finite. Check the initial position, the "
            "function and the step size.",
        )
    message = (
        "the kernel reports {value} steps to where the log-density is not finite, which it took "
        "back. That biases its draws. Transform the position so that the density has no edge."
    )
    outcome = outcome.then(fail_if(num_nans > 0, Status.NAN_DENSITY, message, value=num_nans))
    samples = refuse_gradient(mask_failed(samples, outcome.is_ok), inputs, NO_CHAIN_GRADIENT)
    return Chains(samples, rates.mean(), outcome.status, outcome.detail, num_divergences)


def _faults(*reports: Any) -> Array:
    """Whether a step's state or info, or a part of either, flags a divergence, and a NaN."""
    has_diverged = has_met_nan = jnp.asarray(False)
    for path, leaf in jax.tree_util.tree_leaves_with_path(reports):
        name = getattr(path[-1], "name", getattr(path[-1], "key", None))
        if name in _DIVERGENCE_FLAGS:
            has_diverged |= jnp.any(leaf)
        if name == _SOUND_FLAG:
            has_met_nan |= ~jnp.all(leaf)
    return jnp.stack([has_diverged, has_met_nan])


def _with_real_entries(
    kernel: Sequence[Callable[..., PyTree]], initial: PyTree, per_chain: bool
) -> PyTree:
    """The start, with floats for any whole numbers that the kernel would move as real ones.

    Such a kernel returns floats for them, or cannot take them at all, or rounds them back when it
    unflattens its vector. One for whole numbers does none of these.
    """
    if all(map(holds_floats, jax.tree.leaves(initial))):
        return initial

    def one_step(start: PyTree) -> Function:
        init = _capture_init(kernel[0], take(start, 0) if per_chain else start)
        return capture_random(
            "the kernel's step", lambda key, state: kernel[1](key, state)[0].position, init.result
        )

    def rounds_back(op: Op, program: Program) -> bool:
        is_cast = op.name == "convert_element_type" and not program.is_float(op.outputs[0])
        return is_cast and program.is_float(op.inputs[0]) and op.origin.is_in("flatten_util.py")

    real = jax.tree.map(lambda x: x if holds_floats(x) else x.astype(float), initial)
    try:
        step = one_step(initial)
    except TypeError:
        return real
    if any(rounds_back(op, step.program) for op in step.program.ops):
        with contextlib.suppress(TypeError, IndexError):  # it may index with one
            one_step(real)
            return real
    return jax.tree.map(
        lambda new, old, x: x if holds_floats(new) else old, step.result, initial, real
    )


def _capture_step(kernel: Sequence[Callable[..., PyTree]], states: States) -> Function:
    def step(key: Array, state: PyTree) -> tuple[Any, Array, Array]:
        new, info = kernel[1](key, state)
        rate = getattr(info, "acceptance_rate", getattr(info, "is_accepted", 1.0))
        new = jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state)
        return new, jnp.mean(jnp.asarray(rate, float)), _faults(new, info)

    one = describe(states, without=1)
    return capture_random("the kernel's step", step, one)


@entry_point
def run_chains(
    key: Array,
    kernel: Kernel | tuple[Callable[..., PyTree], Callable[..., PyTree]],
    initial: PyTree,
    num_samples: int,
    *,
    num_chains: int = 4,
    num_warmup: int = 1000,
    thin: int = 1,
    progress: bool = False,
    per_chain: bool = False,
) -> Chains:
    """Runs vmapped chains of a kernel from `metropolis`, `gibbs` or BlackJAX.

    Called eagerly, it raises on a failure in any chain and warns if the chains disagree or
    diverge. Chains that share a start can all miss the same mode, so spread them out with
    `per_chain`.

    Args:
        key: a PRNG key.
        kernel: a pair `(init, step)`, whose states have a `position`.
        initial: the position that every chain starts from. Whole numbers in it become floats if the
            kernel moves them as real numbers.
        num_samples: the draws to keep from each chain.
        num_chains: the number of chains.
        num_warmup: the steps to discard first. The default random walk is tuned in them.
        thin: keep one position in this many. The others are never stored.
        progress: show a progress bar, if the call is eager.
        per_chain: `initial` has a leading axis with one position for each chain.

    Examples:
        >>> kernel = jaxmc.metropolis(lambda p: -jnp.sum((p["x"] - 3) ** 2))
        >>> chains = jaxmc.run_chains(key, kernel, {"x": jnp.zeros(2)}, 2000, thin=2)
        >>> print(jnp.round(chains.expectation(lambda p: p["x"]).value))
        [3. 3.]
    """
    key, initial = as_key(key), as_tree("initial", initial)
    if hasattr(kernel, "init") and hasattr(kernel, "step"):
        kernel = (kernel.init, kernel.step)  # type: ignore[union-attr]
    if not (isinstance(kernel, tuple) and len(kernel) == 2 and all(map(callable, kernel))):
        raise TypeError(
            f"kernel must be a pair (init, step), as from jaxmc.metropolis, not {brief(kernel)}."
        )
    num_samples = as_count("num_samples", num_samples)
    num_chains = as_count("num_chains", num_chains)
    num_warmup, thin = as_count("num_warmup", num_warmup, minimum=0), as_count("thin", thin)
    total = as_count(
        "num_warmup + num_samples * thin", num_warmup + num_samples * thin, maximum=2**30
    )
    if per_chain and {x.shape[:1] for x in jax.tree.leaves(initial)} != {(num_chains,)}:
        raise ValueError(f"With per_chain, initial needs a leading axis of {num_chains} chains.")

    if not isinstance(kernel, Kernel):
        initial = _with_real_entries(kernel, initial, per_chain)
    init = _capture_init(kernel[0], take(initial, 0) if per_chain else initial)
    states = _initialize(key, *lax.stop_gradient((init, initial)), num_chains, bool(per_chain))
    if is_eager() and isinstance(states, State):
        check(outcome_of(states).first())
    tuner = None
    if isinstance(states, MetropolisState) and states.is_tunable and num_warmup:
        states, tuner = _start_tuning(states)
    live = _capture_step(kernel, states)
    step, pieces = lax.stop_gradient(live), []

    def warm_up(
        states: States, tuner: Tuner | None, start: int, stop: int
    ) -> tuple[States, Tuner | None]:
        if tuner is not None:
            return _tune(key, step, states, tuner, start, stop - start, num_warmup)
        return _draw(key, step, states, start, stop - start, 0, thin)[0], None

    if progress and is_eager():
        done, piece = 0, -(-num_samples // NUM_STAGES)
        for goal in in_stages(total, total, "steps"):
            if done < num_warmup:
                states, tuner = warm_up(states, tuner, done, min(goal, num_warmup))
                done = min(goal, num_warmup)
            while done < goal:
                states, *kept = _draw(key, step, states, done, 0, piece, thin)
                pieces.append(kept)
                done += piece * thin
            jax.block_until_ready(states)
    else:
        done = 0 if tuner is None else num_warmup
        states = states if tuner is None else warm_up(states, tuner, 0, num_warmup)[0]
        states, *kept = _draw(key, step, states, done, num_warmup - done, num_samples, thin)
        pieces.append(kept)

    chains = _collect(states, pieces, num_samples, (live, initial))
    if is_eager():
        check(chains)
        warn_if_doubtful(chains)
    return chains
