"""Finds a column of n numbers that met a row of n, so that a sum has n^2 terms for n data.

A kernel or a mixture makes such a square on purpose, but then does more with it than add it all up.
"""

from typing import NamedTuple

from jaxmc._src.base.process import cached
from jaxmc._src.base.status import warn
from jaxmc._src.tracing.jaxprs import ANY_ELEMENTWISE, RESHAPES
from jaxmc._src.tracing.program import Op, Program

_FEWEST = 3  # rows. A square of two is more likely to be a table


class _Square(NamedTuple):
    origin: Op
    has_data: bool  # whether a column or a row of data went into it


def _is_elementwise(op: Op) -> bool:
    return op.name in ANY_ELEMENTWISE or op.name.startswith("custom:")


@cached(1024)
def _summed_square(program: Program) -> Op | None:
    """The operation that made such a square, if there is one."""
    roots: dict[int, int] = {}  # what each slot is a view of
    shapes = {slot: kind.shape for slot, kind in enumerate(program.types)}
    squares: dict[int, _Square] = {}
    for op in program.ops:
        inputs = [slot for slot in op.inputs if slot in squares]
        if op.name == "reduce_sum" and inputs and len(op.params["axes"]) == 2:
            square = squares[inputs[0]]
            if square.has_data and inputs[0] in program.varying:
                return square.origin
        elif op.name in RESHAPES and not inputs:
            (source,), (slot,) = op.inputs[:1], op.outputs
            roots[slot] = roots.get(source, source)
            if program.size(slot) > program.size(source) and len(shapes[source]) != 1:
                shapes[slot] = shapes[source]  # spread out, but still a column, a row or a number
        elif (
            _is_elementwise(op)
            and len(op.outputs) == 1
            and len(shape := shapes[op.outputs[0]]) == 2
        ):
            n = shape[0]
            if shape != (n, n) or n < _FEWEST:
                continue
            columns, rows, full = (
                [slot for slot in op.inputs if shapes[slot] == kind]
                for kind in ((n, 1), (1, n), shape)
            )
            is_new = (
                columns
                and rows
                and roots.get(columns[0], columns[0]) != roots.get(rows[0], rows[0])
            )
            if full == inputs and (inputs or is_new):
                has_data = not program.varying.issuperset(columns + rows)
                has_data |= any(squares[slot].has_data for slot in inputs)
                squares[op.outputs[0]] = _Square(
                    squares[inputs[0]].origin if inputs else op, has_data
                )
    return None


def warn_of_outer_sum(name: str, program: Program) -> None:
    """Warns if a function adds up such a square."""
    if op := _summed_square(program):
        n = program.types[op.outputs[0]].shape[0]
        warn(
            f"{name} broadcasts shape ({n}, 1) against ({n},), at {op.origin.line}, and adds up "
            f"all {n * n} terms. If there should be {n}, flatten the column with .ravel(). If "
            "every pair is meant, add up one axis at a time."
        )
