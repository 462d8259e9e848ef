"""A batch of runs, with the derivative rule that makes the gradient of their mean unbiased.

The runs are simulated once, and linearised. All else goes through that linear map, or through the
mean-field run's, which cost little beside the draws.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control as loops
from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.devices import vary, varying_axes
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import float_type_of, indices
from jaxmc._src.core.random import Stream
from jaxmc._src.gradients.estimators import Estimator
from jaxmc._src.simulators import causes
from jaxmc._src.simulators.credit import Tangents, Terms, credited, scores_by_term
from jaxmc._src.simulators.keys import shares_a_key, uses_each_key_once
from jaxmc._src.simulators.mean_field import mean_field_control
from jaxmc._src.simulators.plan import Plan, plan_for
from jaxmc._src.simulators.reach import reaches
from jaxmc._src.simulators.run import Note, Run, Slopes
from jaxmc._src.simulators.terms import as_sum
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import Direction, refuse_gradient, with_jvp
from jaxmc._src.tracing.jaxprs import names_in
from jaxmc._src.tracing.walk import Path

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # its multiples follow no pattern that a model might have


class Simulated(NamedTuple):
    """The results of some runs, zeros with the gradient of each run's score, and the outcome.

    The `credited` results equal the others. Their gradient alone is unbiased.
    """

    results: PyTree
    score: Array
    outcome: Outcome
    credited: PyTree


class Runs(Struct):
    """Independent runs of a function of a key. If it ends in a loss, `is_loss`."""

    fn: Function
    stream: Stream
    size: int = static()
    estimator: Estimator = static()
    is_loss: bool = static()

    @property
    def plan(self) -> Plan:
        """How each draw is differentiated."""
        holds_results = not (self.is_loss or self.estimator.moves_draws)
        return plan_for(self.fn.program, self.estimator, holds_results)

    def simulate(self) -> Simulated:
        """Makes the runs. A gradient is right, or refused, or NaN where only values can tell."""
        fn, stream = self.fn, refuse_gradient(self.stream, self.fn.numbers, causes.NOT_CLOSED_OVER)
        for source, obstacle in self.plan.obstacles.items():
            if isinstance(source, int):
                stream = refuse_gradient(stream, fn.constants[source], obstacle.message)
        runs = self._replace(stream=stream)
        if self.estimator.has_scores:
            # Inside `shard_map`, each device's runs make their own use of every parameter.
            axes = varying_axes(jax.tree.leaves(runs))
            return with_jvp(_held, _differentiated, jax.tree.map(lambda x: vary(x, axes), runs))
        return runs.along_paths(self.plan.moved_by(range(len(fn.constants))))

    def along_paths(self, estimators: dict[Path, Estimator]) -> Simulated:
        """The runs, with the derivatives that these draws have along their paths."""

        def run(key: Array) -> tuple[PyTree, Outcome]:
            walk = Run(estimators)
            return self.fn.walked(walk, key), walk.state

        results, outcomes = map_in_chunks(run, self.stream.keys(self.size), self.fn.width)
        return self.gathered(results, outcomes)

    def gathered(self, results: PyTree, outcomes: Outcome) -> Simulated:
        """What is returned for these results, apart from derivatives."""
        score = jnp.zeros(self.size, float_type_of(self.fn.result))
        is_credited = self.is_loss and self.estimator.has_scores
        return Simulated(results, score, outcomes.first(), results if is_credited else None)


def _held(runs: Runs) -> Simulated:
    return lax.stop_gradient(runs).along_paths({})


class _Moving(NamedTuple):
    """What is differentiated in each run."""

    results: list[Array]
    slopes: dict[Path, Slopes]


class _Linearized(NamedTuple):
    """The runs, and the map from the parameters' tangents to those of what moves in them."""

    values: _Moving
    linear: Callable[[dict[int, Array]], _Moving]
    notes: dict[Path, Note]
    terms: list[Array]
    outcomes: Outcome


def _linearize(direction: Direction[Runs]) -> _Linearized:
    runs = direction.inputs
    plan, program = runs.plan, runs.fn.program
    estimators = plan.moved_by(direction.tangents)
    is_credited = runs.is_loss and any(map(plan.is_scored, estimators))
    options = (frozenset(plan.controls), as_sum(program)) if is_credited else ()

    def run(moving: dict[int, Array], key: Array) -> tuple[_Moving, Any]:
        walk = Run(estimators, *options)
        values = walk.values(program, direction.at(moving).fn.inputs(key))
        notes = {path: note for path, note in walk.notes.items() if path in plan.flows.sites}
        slopes = {path: note.slopes for path, note in notes.items() if note.slopes}
        results = [jnp.asarray(values[slot]) for slot in program.results]
        notes = {path: note._replace(slopes=None) for path, note in notes.items()}
        return _Moving(results, slopes), (notes, walk.terms(values), walk.state)

    keys = refuse_gradient(runs.stream, runs.fn.constants, causes.SECOND_DERIVATIVE).keys(runs.size)
    values, linear, rest = jax.linearize(
        lambda moving: jax.vmap(run, (None, 0))(moving, keys), direction.moving, has_aux=True
    )
    return _Linearized(values, linear, *rest)


def _differentiated(direction: Direction[Runs]) -> tuple[Simulated, Simulated]:
    runs, found = direction.inputs, _linearize(direction)
    unflatten = runs.fn.result_tree.unflatten
    simulated = runs.gathered(unflatten(found.values.results), found.outcomes)
    is_tied, is_on_edge = _shares_a_key(runs, found), _moves_off_an_edge(direction.moving, found)
    tangents = found.linear(
        {
            i: tangent * jnp.where(is_tied | is_on_edge[i], jnp.nan, 1).astype(tangent.dtype)
            for i, tangent in direction.tangents.items()
        }
    )
    scores = [x.score.sum(tuple(range(1, x.score.ndim))) for x in tangents.slopes.values()]
    score = sum(scores, simulated.score).astype(simulated.score.dtype)
    slopes = _credited(direction, found, tangents) if runs.is_loss and scores else tangents.results
    status, detail = simulated.outcome
    still = Outcome(np.zeros(status.shape, jax.dtypes.float0), jnp.zeros_like(detail))  # type: ignore[arg-type]
    results = unflatten(tangents.results)
    return simulated, Simulated(results, score, still, unflatten(slopes) if runs.is_loss else None)


def _shares_a_key(runs: Runs, found: _Linearized) -> Array:
    """Whether the values show that some run has used a key twice, where that matters."""
    if not found.values.slopes or uses_each_key_once(runs.fn.program):
        return jnp.asarray(False)
    known = [path in runs.plan.ties for path in found.notes]
    used = [note.keys for note in found.notes.values()]
    return jax.vmap(lambda used: shares_a_key(used, known))(used).any()


def _moves_off_an_edge(parameters: dict[int, Array], found: _Linearized) -> dict[int, Array]:
    """For each entry of each parameter, whether it makes an impossible outcome possible."""
    edges = {path: note.edges for path, note in found.notes.items() if note.edges is not None}
    never = {i: jnp.zeros_like(x, bool) for i, x in parameters.items()}
    if not edges:
        return never

    def levels(tangents: dict[int, Array]) -> dict[Path, Any]:
        slopes = found.linear(tangents).slopes
        return {path: slopes[path].levels for path in edges}

    def rates_at(side: Array) -> dict[int, Array]:
        """How fast the levels on one edge leave it, in a run on average."""
        shares = {path: jnp.maximum(side * x, 0) / len(x) for path, x in edges.items()}
        return dict(jax.linear_transpose(levels, parameters)(shares)[0])

    def is_moved(x: Array, rates: Array) -> Array:
        # A probability that has only rounded to 0 or 1 still moves, but by less than this.
        negligible = jnp.finfo(x.dtype).eps ** 0.5 / jnp.maximum(jnp.abs(x), 1)
        lower, upper = jnp.abs(rates)
        # A parameter of zero has no scale to judge by, and makes a rate of zero in any units.
        return ~((lower <= jnp.where(x == 0, 0, negligible)) & (upper <= negligible))

    def look() -> dict[int, Array]:
        return dict(jax.tree.map(is_moved, parameters, jax.vmap(rates_at)(jnp.array([-1, 1]))))

    has_any = jnp.stack([jnp.any(x != 0) for x in edges.values()]).any()
    return loops.cond(has_any, look, lambda: never)


def _credited(direction: Direction[Runs], found: _Linearized, tangents: _Moving) -> list[Array]:
    """The derivative of each run's result, with what its scores and its control add."""
    runs = direction.inputs
    fn, sites = lax.stop_gradient(runs.fn), runs.plan.flows.sites
    summed, reach = as_sum(fn.program), reaches(fn.program, frozenset(tangents.slopes))
    deviations = {path: x.deviation for path, x in found.notes.items() if x.deviation is not None}

    key = runs.stream.branch("mean field").keys(1)[0]
    control = mean_field_control(fn, summed, key, deviations)

    def summary(moving: _Moving) -> Tangents:
        scores = scores_by_term(sites, reach, {path: x.score for path, x in moving.slopes.items()})
        own = {path: x.mean for path, x in moving.slopes.items() if x.mean is not None}
        means = {path: own.get(path, jnp.zeros_like(x)) for path, x in deviations.items()}
        return Tangents(moving.results, scores, jax.vmap(control.drift)(means) if control else None)

    # A term that is not finite either fails the estimate, or is not part of it.
    values = [jnp.where(jnp.isfinite(x), x, 0) for x in found.terms]
    terms = Terms(values, control.predictions if control else None)
    add_up = functools.partial(summed.add_up, fn)
    return credited(add_up, terms, summary(_probe(direction, found)), summary(tangents))


def _probe(direction: Direction[Runs], found: _Linearized) -> _Moving:
    """Tangents in one fixed direction, which show how noisy each run's estimate is.

    The tangents that were asked for cannot serve, as the derivative must be linear in them.
    """

    def spread(position: int, x: Array) -> Array:
        size = jnp.abs(x) + jnp.abs(x).mean()
        angle = (indices(x.shape) % 4096 + position).astype(x.dtype) * _GOLDEN_ANGLE
        return (jnp.where((size > 0) & (size < jnp.inf), size, 1) * jnp.cos(angle)).astype(x.dtype)

    vector = {i: spread(n, x) for n, (i, x) in enumerate(direction.moving.items())}
    if "custom_lin" not in names_in(jax.make_jaxpr(found.linear)(vector).eqns):
        return found.linear(vector)
    # A `custom_vjp` has no forward mode. Equal scores make the fit an ordinary regression.
    zeros = jax.tree.map(jnp.zeros_like, found.values)
    slopes = {path: x._replace(score=x.score + 1) for path, x in zeros.slopes.items()}
    return zeros._replace(slopes=slopes)
