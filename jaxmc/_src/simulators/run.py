"""One run of a simulator's program, with each marked draw made by its own estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.status import Outcome, outcome_of
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import expand, holds_keys
from jaxmc._src.core.marks import DRAW, Mark
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.gradients.estimators import Estimator, Pathwise
from jaxmc._src.simulators.keys import UsedKeys
from jaxmc._src.simulators.sites import (
    draw_and_score,
    draws_in,
    exact_moments,
    if_counted,
    levels,
)
from jaxmc._src.simulators.terms import Sum, WithTerms
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, names_in
from jaxmc._src.tracing.jumps import equates_floats
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Path, Scan, While


class Keys(Struct):
    """Keys, each with a flag that says whether a draw made with it counts.

    Under `vmap` a `cond` runs all its branches, and then selects. A draw in a branch that was not
    taken must have no score, fail no run and use up no key. Its key is the one input that is sure
    to come in through the `cond`, so the flag travels with that.

    The keys are kept as bits, since JAX's check for reuse rejects any `vmap` of a `scan` over keys.
    """

    bits: Array
    counts: Array
    impl: Any = static()  # None for legacy keys

    @staticmethod
    def of(keys: Array, counts: Array) -> "Keys":
        """For typed keys, or legacy ones."""
        if holds_keys(keys):
            return Keys(jax.random.key_data(keys), counts, jax.random.key_impl(keys))
        return Keys(keys, counts, None)

    @property
    def keys(self) -> Array:
        """The keys as they came."""
        return (
            self.bits if self.impl is None else jax.random.wrap_key_data(self.bits, impl=self.impl)
        )


Value: TypeAlias = Array | Keys


class Slopes(NamedTuple):
    """What a draw with a score leaves to be differentiated."""

    score: Array
    mean: Array | None
    levels: Array | None


class Note(NamedTuple):
    """What a draw leaves for a gradient.

    `deviation` is the draw less its mean given the past. `edges` is zero except for the levels on
    an edge: -1 for a level of zero, and otherwise one over the level.
    """

    slopes: Slopes | None
    deviation: Array | None
    edges: Array | None
    keys: UsedKeys


class Run(WithTerms[Value]):
    """Runs the program. Its state is the outcome of the first draw that failed.

    Args:
        estimators: those of the draws whose laws have a derivative. The others are constants.
        controls: the draws that note their deviations.
        summed: the terms to find.
    """

    def __init__(
        self,
        estimators: dict[Path, Estimator],
        controls: frozenset[Path] = frozenset(),
        summed: Sum = WithTerms.summed,
    ) -> None:
        super().__init__(Outcome.ok())
        self.estimators, self.controls, self.summed = estimators, controls, summed
        self.stores_draws = False

    def values(self, program: Program, inputs: Sequence[Value]) -> dict[int, Value]:
        self.stores_draws |= equates_floats(program)
        return super().values(program, inputs)

    def settled(self, value: Value, kind: Any) -> Value:
        return _as_keys(value) if holds_keys(kind) else value

    def enters(self, program: Program, op: Op, args: list[Value]) -> bool:
        may_not_end = "while" in names_in([op]) and not (
            op.origin.calls or op.origin.is_vouched_for
        )
        return draws_in(op) or may_not_end or bool(self.summed.totals_of(self.path))

    def scan(self, loop: Scan, args: list[Value]) -> list[Value]:
        return super().scan(loop, [_as_keys(x) if holds_keys(x) else x for x in args])

    def goes_on(self, loop: While, args: list[Value]) -> Array:
        """A loop might never end on the NaN or -1 of a failed draw."""
        return self.state.is_ok & super().goes_on(loop, args)

    def apply(self, program: Program, op: Op, args: list[Value]) -> list[Value]:
        if op.name == DRAW:
            drawn = self.draw(op, _as_keys(args[0]), list(map(_bare, args[1:])))
            return materialize(drawn) if self.stores_draws else drawn
        results = apply_op(op, *map(_bare, args))
        if not (results and holds_keys(results[0])):
            return results
        counts = _counts_after(op, args, results)
        return results if counts is None else list(map(Keys.of, results, counts))

    def draw(self, op: Op, key: Keys, leaves: list[Array]) -> list[Value]:
        """Makes a marked draw, leaves its note, and keeps its failure."""
        mark: Mark = op.params["mark"]
        estimator, is_control = self.estimators.get(self.path), self.path in self.controls

        def in_one_lane(own: Keys, law: Sampler) -> tuple[PyTree, Outcome, Note]:
            law = law if estimator else lax.stop_gradient(law)
            x, score, info = draw_and_score(law, own.keys, mark.shape, estimator or Pathwise())
            counts = own.counts.all()  # a legacy key has a flag for each of its words
            left = if_counted(counts, _left_by(law, x, score, is_control))
            outcome = outcome_of(info)._replace(status=jnp.where(counts, info.status, 0))
            return (x, info), outcome, Note._make([*left, UsedKeys.of(own.keys, counts)])

        results, outcome, self.notes[self.path] = mark.in_each_lane(in_one_lane, [key, *leaves])
        outcome = outcome.first() if mark.lanes else outcome
        self.state = self.state.then(outcome.within(f"In the draw at {op.origin.line}, "))
        pairs = zip(jax.tree.leaves(results), mark.results.leaves, strict=True)
        return [x.astype(kind.dtype) for x, kind in pairs]


def _left_by(
    law: Sampler, x: PyTree, score: Array | None, is_control: bool
) -> tuple[Slopes | None, Array | None, Array | None]:
    moments = exact_moments(law) if is_control or score is not None else None
    mean = deviation = None
    if moments is not None and is_control:
        mean, variance = (jnp.broadcast_to(moment, x.shape) for moment in moments)
        deviation = lax.stop_gradient(jnp.where(variance < jnp.inf, x.astype(mean.dtype) - mean, 0))
    if score is None:
        return None, deviation, None
    if (found := levels(law, moments)) is None:
        return Slopes(score, mean, None), deviation, None
    level, is_on_edge = found
    edges = jnp.where(is_on_edge, 1 / lax.stop_gradient(jnp.where(level == 0, -1, level)), 0)
    return Slopes(score, mean, level), deviation, edges


def _bare(value: Value) -> Array:
    return value.keys if isinstance(value, Keys) else value


def _as_keys(value: Value) -> Keys:
    return value if isinstance(value, Keys) else Keys.of(value, jnp.ones(value.shape, bool))


def _counts_after(op: Op, args: list[Value], results: list[Array]) -> list[Array] | None:
    """The flags of the keys that an operation makes, unless they all count."""
    if op.name == "select_n":
        which, cases = _bare(args[0]), [_as_keys(case).counts for case in args[1:]]
        # `vmap` selects between an operand and itself on the way into each branch of a `cond`.
        enters_branch = len(set(op.inputs[1:])) == 1 and op.origin.is_from_cond
        return [cases[0] & which if enters_branch else lax.select_n(which, *cases)]
    if not any(isinstance(x, Keys) for x in args):
        return None
    if op.name in MOVES:
        moved = MOVES[op.name]
        return op.bind(*(_as_keys(x).counts for x in args[:moved]), *args[moved:])
    if op.name in ("random_split", "random_fold_in", "random_clone"):
        return [jnp.broadcast_to(expand(_as_keys(args[0]).counts, results[0]), results[0].shape)]
    return None
