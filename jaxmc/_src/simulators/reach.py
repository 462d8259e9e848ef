"""Which of a site's draws can affect each element of each term, read from the program alone.

A site makes a table of draws: a row for each step of its outermost `scan`, and a column for each
draw of one step. An element depends on at most a rectangle of that table: the rows up to some step,
and a range of columns. A rectangle that is too large costs variance, and never bias.

Its three bounds only grow as values are combined, so each follows the program as a maximum.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmc._src.base.process import cached
from jaxmc._src.base.struct import AnyArray, Shape
from jaxmc._src.core.marks import DRAW
from jaxmc._src.distributions.base import ScalarDistribution
from jaxmc._src.simulators.bounds import (
    NONE,
    Move,
    collapsed,
    everywhere,
    running_maximum,
    with_rank,
)
from jaxmc._src.simulators.flow import flows
from jaxmc._src.simulators.sites import Site
from jaxmc._src.simulators.terms import Sum, as_sum
from jaxmc._src.tracing.program import Op, Program, Traced, is_custom
from jaxmc._src.tracing.walk import Path, Scan, Walk

# By a site's path and a field of `Reach`, or by a loop's path and the number of an array it scans.
Bounds: TypeAlias = dict[tuple[Path, str | int], np.ndarray]

_EXACT_PASSES = 3  # round a loop; a carry that is still spreading then depends on all of itself


class Reach(NamedTuple):
    """The last step, the last column, and how many columns there are after the first."""

    step: np.ndarray
    last: np.ndarray
    after_first: np.ndarray


def _each(fn: Callable[[np.ndarray], np.ndarray], bounds: Bounds) -> Bounds:
    return {name: fn(bound) for name, bound in bounds.items()}


def _join(*parts: Bounds) -> Bounds:
    joined: Bounds = {}
    for part in parts:
        joined |= {name: np.maximum(x, joined.get(name, NONE)) for name, x in part.items()}
    return joined


def _are_equal(first: Bounds, second: Bounds) -> bool:
    return first.keys() == second.keys() and all((x == second[n]).all() for n, x in first.items())


class _Reaches(Walk[Bounds]):
    def __init__(self, sites: dict[Path, Site], summed: Sum) -> None:
        self.sites, self.summed = sites, summed
        self.increments: dict[tuple[int, int], Bounds] = {}

    def known(self, value: AnyArray) -> Bounds:
        return {}

    def enters(self, program: Program, op: Op, args: list[Bounds]) -> bool:
        return op.name != "while"

    def apply(self, program: Program, op: Op, args: list[Bounds]) -> list[Bounds]:
        shapes = [program.types[slot].shape for slot in op.inputs]
        outputs = [program.types[slot].shape for slot in op.outputs]
        if op.name == DRAW:
            return self.draw(op, args, outputs)
        # A check of a law's parameters changes no value, unless the whole run fails.
        if not any(args) or "_validity" in op.origin.calls:
            return [{} for _ in outputs]
        if is_custom(op):
            return self.inner(program.bodies(op, self.is_opaque)[0], args)

        def moved(number: int, operand: int) -> Bounds:
            move = Move(op, operand, shapes, number, outputs[number])
            return _each(move.apply, args[operand])

        return [_join(*(moved(n, i) for i in range(len(args)))) for n in range(len(outputs))]

    def draw(self, op: Op, args: list[Bounds], outputs: list[Shape]) -> list[Bounds]:
        mark = op.params["mark"]
        num_lanes = len(mark.lanes)
        is_elementwise = isinstance(mark.law.point, ScalarDistribution)

        def inherited(operand: int, rank: int, is_draw: bool) -> Bounds:
            absent = [i for i, lanes in enumerate(mark.lanes) if lanes.axes[operand] is None]

            def move(bound: np.ndarray) -> np.ndarray:
                bound = np.expand_dims(bound, absent)
                lanes = bound.shape[:num_lanes]
                if is_draw and is_elementwise and operand > 0:
                    return bound.reshape(
                        lanes + (1,) * (rank - bound.ndim) + bound.shape[num_lanes:]
                    )
                return with_rank(
                    collapsed(bound, range(num_lanes, bound.ndim)).reshape(lanes), rank
                )

            return _each(move, args[operand])

        def own(rank: int, is_draw: bool) -> Bounds:
            if self.path not in self.sites:
                return {}
            shape = self.sites[self.path].score_shape
            column = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            reach = Reach(np.zeros((1,) * len(shape), np.int32), column, column.size - 1 - column)
            place = with_rank if is_draw else everywhere
            return {(self.path, name): place(x, rank) for name, x in reach._asdict().items()}

        num_draws = len(outputs) - mark.results.structure.children()[1].num_leaves
        return [
            _join(own(*kind), *(inherited(i, *kind) for i in range(len(args))))
            for kind in ((len(shape), n < num_draws) for n, shape in enumerate(outputs))
        ]

    def cond(self, branches: list[Traced], index: Bounds, args: list[Bounds]) -> list[Bounds]:
        results = [self.inner(code, args, number) for number, code in enumerate(branches)]
        program = branches[0].program
        ranks = [program.types[slot].ndim for slot in program.results]
        return [
            _join(_each(functools.partial(everywhere, rank=rank), index), *cases)
            for rank, *cases in zip(ranks, *results, strict=True)
        ]

    def scan(self, loop: Scan, args: list[Bounds]) -> list[Bounds]:
        body, scanned = loop.body.program, args[loop.carry.stop :]
        # Inside the body, a stand-in shows which values depend on each array that is scanned.
        stand_ins: list[Bounds] = [
            {(self.path, i): np.zeros((1,) * body.types[slot].ndim, np.int32)} if scanned[i] else {}
            for i, slot in enumerate(body.arguments[loop.carry.stop :])
        ]
        carry, num_passes = args[loop.carry], 0
        while True:  # each pass raises a bound, or ends
            results = self.inner(loop.body, loop.arguments(args, carry, stand_ins))
            joined = list(map(_join, carry, results))
            is_settled = list(map(_are_equal, joined, carry))
            if all(is_settled):
                break
            num_passes += 1
            carry = [
                bounds if is_same or num_passes <= _EXACT_PASSES else _each(collapsed, bounds)
                for bounds, is_same in zip(joined, is_settled, strict=True)
            ]
        by_step = [self.by_step(loop, scanned, x) for x in carry + results[loop.num_carried :]]
        for number in self.summed.totals_of(self.path):
            self.increments[self.path[0], number] = by_step[number]
        last = [_each(lambda x: collapsed(x, [0])[0], x) for x in by_step[: loop.num_carried]]
        return list(map(_join, args[loop.carry], last)) + by_step[loop.num_carried :]

    def by_step(self, loop: Scan, scanned: list[Bounds], bounds: Bounds) -> Bounds:
        """The bounds of a value of the body at every step, along a new first axis."""
        parts, steps = [], np.arange(loop.length, dtype=np.int32)[:: -1 if loop.reverse else 1]
        for (owner, name), bound in bounds.items():
            if isinstance(name, int) and owner == self.path:
                seen = _each(lambda x: collapsed(x, range(1, x.ndim)).ravel(), scanned[name])
                seen = _each(lambda x: running_maximum(x, 0, loop.reverse), seen)
            elif name == "step" and [x.path for x in self.sites[owner].loops[:1]] == [self.path]:
                seen = {(owner, name): steps}
            else:
                parts.append({(owner, name): bound[None]})
                continue
            depends = bound[None] != NONE
            parts.append(
                {n: np.where(depends, with_rank(x, depends.ndim), NONE) for n, x in seen.items()}
            )
        return _join(*parts)


@cached(256)
def reaches(program: Program, scored: frozenset[Path]) -> list[dict[Path, Reach]]:
    """For each term, the reach of each of these sites that it depends on."""
    summed = as_sum(program)
    walk = _Reaches({path: flows(program).sites[path] for path in scored}, summed)
    num_inputs = len(program.constants) + len(program.numbers) + len(program.arguments)
    values = walk.values(program, [{}] * num_inputs)

    def of_term(slot: int) -> Bounds:
        if slot not in summed.totals:
            return values[slot]
        total = summed.totals[slot]
        length = program.ops[total.position].params["length"]
        increments = walk.increments[total.position, total.number]
        return {
            name: np.concatenate(_stretched(values[total.start].get(name), bound, length))
            for name, bound in increments.items()
        }

    return [
        {
            path: Reach(*(bounds[path, name] for name in Reach._fields))
            for path in sorted(scored)
            if (path, "step") in bounds
        }
        for bounds in map(of_term, summed.terms)
    ]


def _stretched(start: np.ndarray | None, increments: np.ndarray, length: int) -> list[np.ndarray]:
    """The bounds of a total's first value and of its increments, in shapes that can be joined."""
    first = np.asarray(NONE) if start is None else start
    shape = np.broadcast_shapes(first.shape, increments.shape[1:])
    return [np.broadcast_to(first, (1, *shape)), np.broadcast_to(increments, (length, *shape))]
