"""Which elements of a function's results depend on some marked elements of an argument.

A mark is a number that is positive where an element may depend on a marked one. An operation that
only moves or adds numbers does the same to their marks. The analysis reads the code and the data,
and no derivative, so it also sees a dependence that holds in only part of the space. An operation
that it does not know makes all its results depend on all its inputs.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import ACCUMULATIONS, ANY_ELEMENTWISE, MOVES, REDUCTIONS, SCATTERS
from jaxmc._src.tracing.program import Op, Program


def follow_marks(fn: Function, marks: Sequence[Array]) -> PyTree:
    """Flags for the elements of the results, given flags for the function's last argument leaves.

    The function must be `inlined`.
    """
    program, dtype = fn.program, fn.program.types[fn.program.arguments[-1]].dtype
    inputs = zip(program.constants + program.numbers, fn.inputs(*fn.arguments), strict=False)
    data: dict[int, Any] = program.literals | dict(inputs)
    marked = dict(zip(program.arguments[-len(marks) :], marks, strict=True))

    def marks_of(slot: int) -> Array:
        return marked.get(slot, jnp.zeros(program.types[slot].shape, bool)).astype(dtype)

    for op in program.ops:
        if program.varying.isdisjoint(op.inputs):
            data.update(zip(op.outputs, apply_op(op, *map(data.get, op.inputs)), strict=True))
        elif not marked.keys().isdisjoint(op.inputs):
            known = [data.get(slot) for slot in op.inputs]
            found = _follow(program, op, list(map(marks_of, op.inputs)), known)
            for slot, value in zip(op.outputs, found, strict=True):
                marked[slot] = jnp.broadcast_to(value > 0, program.types[slot].shape)
    return fn.result_tree.unflatten([marks_of(slot) > 0 for slot in program.results])


def _follow(program: Program, op: Op, marks: list[Array], data: list[Array | None]) -> list[Array]:
    """The marks of an operation's results. `data` holds the inputs that no argument affects."""
    name, params = op.name, op.params
    shape: Shape = program.types[op.outputs[0]].shape

    def factor(i: int) -> Array:
        """Zero where an input is known to be, so that a product with it depends on nothing."""
        value = data[i]
        return jnp.ones_like(marks[i]) if value is None else (value != 0).astype(marks[i].dtype)

    if name == "mul":
        return [marks[0] * factor(1) + factor(0) * marks[1]]
    if name == "dot_general":
        dot = functools.partial(lax.dot_general, dimension_numbers=params["dimension_numbers"])
        return [dot(marks[0], factor(1)) + dot(factor(0), marks[1])]
    if name == "select_n" and data[0] is not None:
        return [lax.select_n(data[0], *marks[1:])]
    if name in ANY_ELEMENTWISE:
        return [sum(jnp.broadcast_to(mark, shape) for mark in marks)]  # type: ignore[list-item]
    if name in REDUCTIONS:
        return [marks[0].sum(params["axes"])]
    if name in ACCUMULATIONS:
        return [marks[0].sum(params["axis"], keepdims=True)]
    if name in MOVES and all(index is not None for index in data[MOVES[name] :]):
        return op.filling_with_zero().bind(*marks[: MOVES[name]], *data[MOVES[name] :])
    if name in SCATTERS and data[1] is not None and program.is_float(op.outputs[0]):
        return op.bind(marks[0], data[1], marks[2])
    if name == "triangular_solve":
        solved = marks[1].sum(-2 if params["left_side"] else -1, keepdims=True)
        return [solved + marks[0].sum((-2, -1), keepdims=True)]
    return [sum(mark.sum() for mark in marks)] * len(op.outputs)  # type: ignore[list-item]
