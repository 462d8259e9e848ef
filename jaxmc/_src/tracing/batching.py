"""Runs a function on many points with the batch as the last axis of every array.

`vmap` puts the batch first wherever an operation mixes points with data, and last after a product
with a matrix. XLA then transposes between the two, one element at a time, which for a regression
on few rows takes five times as long as the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import describe
from jaxmc._src.tracing.evaluation import apply_quickly
from jaxmc._src.tracing.jaxprs import ELEMENTWISE
from jaxmc._src.tracing.program import Op, Program, Traced, is_custom, read, scan_carry, trace

T = TypeVar("T")


def along_last_axis(fn: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """`jax.vmap(fn)`, for a hot loop that is never differentiated."""

    def batched(x: PyTree) -> T:
        point = describe(x, without=1)
        traced, tree = trace(fn, point, is_opaque=_is_opaque)
        columns = [jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(x)]
        results = _run(traced, columns, [True] * len(columns), columns[0].shape[-1])
        return jax.tree.unflatten(tree, [jnp.moveaxis(result, -1, 0) for result in results])

    return batched


def _spread(value: ArrayLike, is_batched: bool, shape: Shape, size: int) -> Array:
    return jnp.broadcast_to(value if is_batched else jnp.asarray(value)[..., None], (*shape, size))


def _run(traced: Traced, args: Sequence[Any], is_batched: Sequence[bool], size: int) -> list[Array]:
    """A program's results, which all have the batch. Only the flagged arguments have it."""
    program, constants, numbers = traced
    batched = {slot for slot, flag in zip(program.arguments, is_batched, strict=True) if flag}

    def apply(op: Op, *args: Any) -> list[Any]:
        flags = [slot in batched for slot in op.inputs]
        if not any(flags):
            return apply_quickly(op, *args)
        batched.update(op.outputs)
        if op.name in ELEMENTWISE:
            shape = program.types[op.outputs[0]].shape
            pairs = zip(args, flags, strict=True)
            return apply_quickly(op, *(_spread(*pair, shape, size) for pair in pairs))
        if op.name == "scan":
            return _scan(program, op, args, flags, size)
        axes = tuple(-1 if flag else None for flag in flags)
        return jax.vmap(lambda *xs: apply_quickly(op, *xs), axes, -1)(*args)

    values = program.run([*constants, *numbers, *args], apply)
    return [
        _spread(values[slot], slot in batched, program.types[slot].shape, size)
        for slot in program.results
    ]


def _scan(program: Program, op: Op, args: Sequence[Any], flags: list[bool], size: int) -> list[Any]:
    body = read(op.params["jaxpr"], _is_opaque)
    carry = scan_carry(program, op, body.program)
    shapes = [program.types[slot].shape for slot in op.inputs[carry]]
    first = [_spread(*part, size) for part in zip(args[carry], flags[carry], shapes, strict=True)]
    is_batched = [*flags[: carry.start], *[True] * len(first), *flags[carry.stop :]]

    def step(state: list[Array], sliced: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _run(body, [*args[: carry.start], *state, *sliced], is_batched, size)
        return results[: len(first)], results[len(first) :]

    length, reverse = op.params["length"], op.params["reverse"]
    last, stacked = lax.scan(step, first, list(args[carry.stop :]), length, reverse)
    return last + stacked


def _is_opaque(op: Op) -> bool:
    """Derivative rules are not needed here, but a batching rule is."""
    return is_custom(op) and op.primitive.name == "custom_vmap_call"
