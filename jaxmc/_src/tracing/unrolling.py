"""Writes code out: a function of a short vector by its coordinates, or a `scan` by its steps.

Under `vmap`, XLA vectorises along the last axis and stops fusing at each sum. For points of a few
coordinates that leaves a CPU's registers mostly empty. Written out, the function becomes one loop
along the batch. A small array is held here as a NumPy array of traced scalars.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.struct import AnyArray
from jaxmc._src.tracing.jaxprs import ELEMENTWISE
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Scan, Walk

_MOST_STEPS = 600  # scalar operations; a longer function takes too long to compile
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _broadcast(op: Op, x: np.ndarray) -> np.ndarray:
    shape, sizes = op.params["shape"], np.ones(len(op.params["shape"]), int)
    sizes[list(op.params["broadcast_dimensions"])] = x.shape
    return np.broadcast_to(x.reshape(sizes), shape)


def _slice(op: Op, x: np.ndarray) -> np.ndarray:
    strides = op.params["strides"] or [1] * x.ndim
    parts: list[Any] = [
        *map(slice, op.params["start_indices"], op.params["limit_indices"], strides)
    ]
    return x[tuple(parts)]


_MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda op, *xs: np.concatenate(xs, op.params["dimension"]),
    "slice": _slice,
    "squeeze": lambda op, x: x.squeeze(op.params["dimensions"]),
    "transpose": lambda op, x: x.transpose(op.params["permutation"]),
}


def _is_inner_product(program: Program, op: Op) -> bool:
    kinds = {program.types[slot].dtype for slot in op.inputs + op.outputs}
    return op.name == "dot_general" and len(kinds) == 1 and not op.params["dimension_numbers"][1][0]


def _num_steps(program: Program, op: Op) -> float:
    """The scalar operations that stand for `op`. They are infinitely many if it is not known."""
    sizes = [program.size(slot) for slot in op.inputs + op.outputs]
    if 0 in sizes:
        return math.inf
    if _is_inner_product(program, op):
        return 2 * math.sqrt(math.prod(sizes))
    if op.name in ELEMENTWISE or op.name in _REDUCTIONS:
        return max(sizes)
    return 0 if op.name in _MOVES else math.inf


def is_worth_unrolling(program: Program) -> bool:
    """Whether the function is short, and makes vectors from its arguments by known operations."""
    ops = [op for op in program.ops if not program.varying.isdisjoint(op.inputs)]
    return program.width > 1 and sum(_num_steps(program, op) for op in ops) <= _MOST_STEPS


def _filled(shape: Sequence[int], element: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    scalars = np.empty(shape, object)
    for index in np.ndindex(*shape):
        scalars[index] = element(index)
    return scalars


def _apart(x: AnyArray) -> np.ndarray:
    return x if x.dtype == object else _filled(x.shape, lambda index: x[index] if index else x)


def _whole(x: AnyArray) -> AnyArray:
    if x.dtype != object:
        return x
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else x[()]


def _last(x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The given axes merged into one, at the end."""
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


def run_unrolled(program: Program, inputs: list[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """The results of a program that is worth unrolling."""

    def step(op: Op, *args: Any) -> list[Any]:
        if program.varying.isdisjoint(op.inputs):
            return apply(op, *args)
        xs, shape = list(map(_apart, args)), program.types[op.outputs[0]].shape
        if op.name in _MOVES:
            return [_MOVES[op.name](op, *xs)]
        if op.name in ELEMENTWISE:
            xs = [np.broadcast_to(x, shape) for x in xs]
            return [_filled(shape, lambda i: apply(op, *(x[i] for x in xs))[0])]
        if op.name in _REDUCTIONS:
            rows = _last(xs[0], op.params["axes"])
            return [_filled(shape, lambda i: functools.reduce(_REDUCTIONS[op.name], rows[i]))]
        left, right = map(_last, xs, op.params["dimension_numbers"][0])

        def inner_product(index: tuple[int, ...]) -> Any:
            rows = left[index[: left.ndim - 1]], right[index[left.ndim - 1 :]]
            return functools.reduce(lax.add, map(lax.mul, *rows))

        return [_filled(shape, inner_product)]

    values = program.run(inputs, step)
    return [_whole(values[slot]) for slot in program.results]


class StepByStep(Walk[Array]):
    """Runs each outermost `scan` as a loop in Python."""

    def enters(self, program: Program, op: Op, args: list[Array]) -> bool:
        return op.name == "scan" and op.params["length"] > 0 and len(self.path) == 1

    def scan(self, loop: Scan, args: list[Array]) -> list[Array]:
        steps, carry, outputs = range(loop.length), args[loop.carry], {}
        for i in reversed(steps) if loop.reverse else steps:
            sliced = [xs[i] for xs in args[loop.carry.stop :]]
            results = self.inner(loop.body, loop.arguments(args, carry, sliced))
            carry, outputs[i] = results[: len(carry)], results[len(carry) :]
        return carry + [jnp.stack(ys) for ys in zip(*(outputs[i] for i in steps), strict=True)]
