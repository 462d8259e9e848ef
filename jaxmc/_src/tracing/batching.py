"""Runs a function on many points with the batch as the last axis of every array.

`vmap` puts the batch first wherever an operation mixes points with data, and last after a product
with a matrix. XLA then transposes between the two, one element at a time, which for a regression
on few rows takes five times as long as the arithmetic.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxmc._src.base.struct import PyTree
from jaxmc._src.tracing.evaluation import apply_quickly
from jaxmc._src.tracing.jaxprs import ELEMENTWISE
from jaxmc._src.tracing.program import Op, is_custom, trace

T = TypeVar("T")


def along_last_axis(fn: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """`jax.vmap(fn)`, for a hot loop that is never differentiated."""

    def batched(x: PyTree) -> T:
        point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), x)
        (program, constants, numbers), tree = trace(fn, point, is_opaque=_is_opaque)
        columns = [jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(x)]
        size = columns[0].shape[-1]

        def spread(value: Any, slot: int, like: int) -> Any:
            value = value if slot in program.varying else jnp.asarray(value)[..., None]
            return jnp.broadcast_to(value, (*program.types[like].shape, size))

        def apply(op: Op, *args: Any) -> list[Any]:
            if program.varying.isdisjoint(op.inputs):
                return apply_quickly(op, *args)
            if op.name in ELEMENTWISE:
                pairs = zip(args, op.inputs, strict=True)
                return apply_quickly(op, *(spread(*pair, op.outputs[0]) for pair in pairs))
            axes = tuple(-1 if slot in program.varying else None for slot in op.inputs)
            return jax.vmap(lambda *xs: apply_quickly(op, *xs), axes, -1)(*args)

        values = program.run([*constants, *numbers, *columns], apply)
        results = [spread(values[slot], slot, slot) for slot in program.results]
        return jax.tree.unflatten(tree, [jnp.moveaxis(result, -1, 0) for result in results])

    return batched


def _is_opaque(op: Op) -> bool:
    """Derivative rules are not needed here, but a batching rule is."""
    return is_custom(op) and op.primitive.name == "custom_vmap_call"
