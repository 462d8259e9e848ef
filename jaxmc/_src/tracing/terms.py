"""Reads a function as a sum of terms, so that they can be added up in another way.

The last steps of a log-density or a loss only add and scale. The arrays that enter those steps are
its terms, and the derivative of the steps gives each term's coefficient.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.struct import PyTree
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, SCATTERS
from jaxmc._src.tracing.program import Op, Program

_SUMS = ("reduce_sum", "dot_general")


def apply_with_sums(op: Op, *args: Array) -> list[Array]:
    """`apply_op`, but an inner product is written as a sum of products, which can be terms."""
    if op.name != "dot_general":
        return apply_op(op, *args)
    summed, batch = op.params["dimension_numbers"]
    orders = [(*kept, *gone) for kept, gone in zip(batch, summed, strict=True)]
    if any(len(order) != x.ndim for order, x in zip(orders, args, strict=True)):
        return apply_op(op, *args)
    dtype = op.params["preferred_element_type"]
    left, right = (jnp.asarray(x, dtype).transpose(i) for x, i in zip(args, orders, strict=True))
    return [(left * right).sum(tuple(range(len(batch[0]), left.ndim)))]


def _is_linear(op: Op, moving: frozenset[int]) -> bool:
    """Whether an operation is linear in those of its inputs that are among `moving`."""
    moves = [slot in moving for slot in op.inputs]
    if op.name in ("mul", "dot_general"):
        return not all(moves)
    if op.name in ("div", *SCATTERS):
        return not moves[1]
    if op.name == "select_n":
        return not moves[0]
    if op.name in MOVES:
        return op.name != "stop_gradient" and not any(moves[MOVES[op.name] :])
    return op.name in ("add", "sub", "neg", "reduce_sum", "convert_element_type")


def last_steps(
    program: Program,
    moving: frozenset[int],
    is_exact: Callable[[Op], bool],
    sums: Iterable[int] = (),
) -> list[Op]:
    """The linear operations that lead to the results, from the first sums on.

    Args:
        program: the code.
        moving: the slots that the operations must be linear in.
        is_exact: whether an operation's types let it count as linear.
        sums: slots that count as sums, besides those that add up an axis.
    """
    wanted, linear = set(program.results) & moving, list[Op]()
    for op in reversed(program.ops):
        if not wanted.isdisjoint(op.outputs) and _is_linear(op, moving) and is_exact(op):
            wanted.update(moving.intersection(op.inputs))
            linear.insert(0, op)
    steps, sums = [], set(sums)
    for op in linear:
        is_scalar = program.size(op.outputs[0]) == 1
        if op.name in _SUMS or is_scalar or not sums.isdisjoint(op.inputs):
            sums.update(op.outputs)
            steps.append(op)
    return steps


def terms_of(program: Program, steps: list[Op], moving: frozenset[int]) -> list[int]:
    """The slots among `moving` that enter the last steps, or are results without any."""
    read = {slot for op in steps for slot in op.inputs} | set(program.results)
    return sorted((read & moving) - {slot for op in steps for slot in op.outputs})


def as_terms(fn: Function, fixed: PyTree, moving: PyTree) -> tuple[Array, list[Array], list[Array]]:
    """Writes `fn(fixed, moving)` as `offset + sum(coefficients * terms)`, and returns the three.

    Only the terms depend on `moving`.
    """
    program = fn.program
    values = program.run(fn.inputs(fixed, moving), apply_op)
    dependent = program.depending_on(program.arguments[-len(jax.tree.leaves(moving)) :])

    def is_real(op: Op) -> bool:
        slots = dependent.intersection((*op.inputs, *op.outputs))
        return op.name not in SCATTERS and all(map(program.is_float, slots))

    steps = last_steps(program, dependent, is_real)
    slots = terms_of(program, steps, dependent)

    def add_up(terms: list[Array]) -> Array:
        own = values | dict(zip(slots, terms, strict=True))
        for op in steps:
            own.update(zip(op.outputs, apply_op(op, *map(own.get, op.inputs)), strict=True))
        return jnp.asarray(own[program.results[0]])

    terms = [values[slot] for slot in slots]
    offset, coefficients = jax.value_and_grad(add_up)([jnp.zeros_like(term) for term in terms])
    return offset, coefficients, terms
