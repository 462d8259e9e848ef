"""Which of a site's draws can affect each element of each term, read from the program alone.

A site makes a table of draws: a row for each step of its outermost `scan`, and a column for each
draw of one step. An element depends on at most a rectangle of that table: the rows up to some step,
and a range of columns. A rectangle that is too large costs variance, and never bias.

Each of its three bounds only grows as values are combined, so each follows the program as a maximum
in a NumPy array. Along an axis where it does not vary, that array has length one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmc._src.base.struct import AnyArray, Shape
from jaxmc._src.core.marks import DRAW
from jaxmc._src.distributions.base import ScalarDistribution
from jaxmc._src.simulators.flow import flows
from jaxmc._src.simulators.sites import Site
from jaxmc._src.simulators.terms import Sum, as_sum
from jaxmc._src.tracing.jaxprs import ACCUMULATIONS, ANY_ELEMENTWISE, REDUCTIONS
from jaxmc._src.tracing.program import Op, Program, Traced, is_custom
from jaxmc._src.tracing.walk import Path, Scan, Walk

# By a site's path and a field of `Reach`, or by a loop's path and the number of an array it scans.
Bounds: TypeAlias = dict[tuple[Path, str | int], np.ndarray]

NONE = -1  # the bound of an element that no draw of the site affects
_EXACT_PASSES = 3  # round a loop; a carry that is still spreading then depends on all of itself


class Reach(NamedTuple):
    """The last step, the last column, and how many columns there are after the first."""

    step: np.ndarray
    last: np.ndarray
    after_first: np.ndarray


def _collapsed(bound: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    return np.max(bound, None if axes is None else tuple(axes), keepdims=True, initial=NONE)


def _everywhere(bound: np.ndarray, rank: int) -> np.ndarray:
    return _collapsed(bound).reshape((1,) * rank)


def _at_rank(bound: np.ndarray, rank: int) -> np.ndarray:
    """With axes of length one at the end."""
    return bound.reshape(bound.shape + (1,) * (rank - bound.ndim))


def _each(fn: Callable[[np.ndarray], np.ndarray], bounds: Bounds) -> Bounds:
    return {name: fn(bound) for name, bound in bounds.items()}


def _join(*parts: Bounds) -> Bounds:
    joined: Bounds = {}
    for part in parts:
        joined |= {name: np.maximum(x, joined.get(name, NONE)) for name, x in part.items()}
    return joined


def _are_equal(first: Bounds, second: Bounds) -> bool:
    return first.keys() == second.keys() and all((x == second[n]).all() for n, x in first.items())


def _running_maximum(bound: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = functools.partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.maximum.accumulate(flip(bound), axis))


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
            move = _Move(op, operand, shapes, number, outputs[number])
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
                return _at_rank(
                    _collapsed(bound, range(num_lanes, bound.ndim)).reshape(lanes), rank
                )

            return _each(move, args[operand])

        def own(rank: int, is_draw: bool) -> Bounds:
            if self.path not in self.sites:
                return {}
            shape = self.sites[self.path].score_shape
            column = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            reach = Reach(np.zeros((1,) * len(shape), np.int32), column, column.size - 1 - column)
            place = _at_rank if is_draw else _everywhere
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
            _join(_each(functools.partial(_everywhere, rank=rank), index), *cases)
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
                bounds if is_same or num_passes <= _EXACT_PASSES else _each(_collapsed, bounds)
                for bounds, is_same in zip(joined, is_settled, strict=True)
            ]
        by_step = [self.by_step(loop, scanned, x) for x in carry + results[loop.num_carried :]]
        for number in self.summed.totals_of(self.path):
            self.increments[self.path[0], number] = by_step[number]
        last = [_each(lambda x: _collapsed(x, [0])[0], x) for x in by_step[: loop.num_carried]]
        return list(map(_join, args[loop.carry], last)) + by_step[loop.num_carried :]

    def by_step(self, loop: Scan, scanned: list[Bounds], bounds: Bounds) -> Bounds:
        """The bounds of a value of the body at every step, along a new first axis."""
        parts, steps = [], np.arange(loop.length, dtype=np.int32)[:: -1 if loop.reverse else 1]
        for (owner, name), bound in bounds.items():
            if isinstance(name, int) and owner == self.path:
                seen = _each(lambda x: _collapsed(x, range(1, x.ndim)).ravel(), scanned[name])
                seen = _each(lambda x: _running_maximum(x, 0, loop.reverse), seen)
            elif name == "step" and [x.path for x in self.sites[owner].loops[:1]] == [self.path]:
                seen = {(owner, name): steps}
            else:
                parts.append({(owner, name): bound[None]})
                continue
            depends = bound[None] != NONE
            parts.append(
                {n: np.where(depends, _at_rank(x, depends.ndim), NONE) for n, x in seen.items()}
            )
        return _join(*parts)


class _Move(NamedTuple):
    """How a bound on one operand of an operation becomes a bound on one of its results."""

    op: Op
    operand: int
    shapes: list[Shape]
    number: int
    shape: Shape

    def apply(self, bound: np.ndarray) -> np.ndarray:
        name, params, rank = self.op.name, self.op.params, len(self.shape)
        own = self.shapes[self.operand]
        if name in ("concatenate", "stack"):
            return self.placed(bound)
        if bound.size <= 1 or 0 in own:
            return _everywhere(bound, rank)
        if name in ANY_ELEMENTWISE or name in ("copy", "stop_gradient", "random_split"):
            return _at_rank(bound, rank)
        if name in REDUCTIONS:
            return _collapsed(bound, params["axes"]).squeeze(tuple(params["axes"]))
        if name in ACCUMULATIONS:
            return _running_maximum(bound, params["axis"], params["reverse"])
        if name == "broadcast_in_dim":
            kept = params["broadcast_dimensions"]
            return np.expand_dims(bound, [axis for axis in range(rank) if axis not in kept])
        if name == "transpose":
            return bound.transpose(params["permutation"])
        if name == "rev":
            return np.flip(bound, params["dimensions"])
        if name == "squeeze":
            return bound.squeeze(tuple(params["dimensions"]))
        if name == "reshape" and params["dimensions"] is None:
            return np.broadcast_to(bound, own).reshape(self.shape)
        if name == "slice":
            strides = params["strides"] or [1] * rank
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return bound[
                tuple(
                    cut if n > 1 else slice(None) for cut, n in zip(cuts, bound.shape, strict=True)
                )
            ]
        if name in ("split", "unstack"):
            return self.part(np.broadcast_to(bound, own))
        if name == "dynamic_slice":
            return _collapsed(
                bound, [axis for axis in range(rank) if own[axis] != self.shape[axis]]
            )
        if self.operand == 0 and name.startswith(("scatter", "dynamic_update_slice")):
            return bound
        if name == "dot_general":
            return self.contracted(bound)
        if name == "gather" and self.operand == 1:
            return np.expand_dims(bound.max(-1), params["dimension_numbers"].offset_dims)
        return _everywhere(bound, rank)

    def placed(self, bound: np.ndarray) -> np.ndarray:
        """For one of some arrays that are joined along an axis."""
        if self.op.name == "stack":
            axis, start, size = self.op.params["axis"], self.operand, 1
            bound = np.expand_dims(bound, axis)
        else:
            axis = self.op.params["dimension"]
            start = sum(shape[axis] for shape in self.shapes[: self.operand])
            size = self.shapes[self.operand][axis]
        whole = np.full((*bound.shape[:axis], self.shape[axis], *bound.shape[axis + 1 :]), NONE)
        whole[(*[slice(None)] * axis, slice(start, start + size))] = bound
        return whole

    def part(self, whole: np.ndarray) -> np.ndarray:
        """For an array that is cut along an axis."""
        axis = self.op.params["axis"]
        if self.op.name == "unstack":
            return np.asarray(whole.take(self.number, axis))
        return np.split(whole, np.cumsum(self.op.params["sizes"])[:-1], axis)[self.number]

    def contracted(self, bound: np.ndarray) -> np.ndarray:
        """For a factor. A product's axes are the batch's, the left's and then the right's."""
        summed, batch = (axes[self.operand] for axes in self.op.params["dimension_numbers"])
        free = [axis for axis in range(bound.ndim) if axis not in (*summed, *batch)]
        bound = bound.transpose((*batch, *free, *summed))
        bound = np.asarray(bound.max(tuple(range(bound.ndim - len(summed), bound.ndim))))
        start = len(batch) if self.operand else bound.ndim
        return np.expand_dims(bound, list(range(start, start + len(self.shape) - bound.ndim)))


@functools.lru_cache(maxsize=256)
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
