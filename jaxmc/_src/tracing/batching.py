"""Runs a function on many points with the batch as the last axis of every array.

`vmap` puts the batch first wherever an operation mixes points with data, and last after a product
with a matrix. XLA then transposes between the two, one element at a time, which for a regression
on few rows takes five times as long as the arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.base.struct import AnyArray, PyTree, Shape
from jaxmc._src.base.trees import describe
from jaxmc._src.tracing.evaluation import apply_quickly
from jaxmc._src.tracing.jaxprs import ELEMENTWISE
from jaxmc._src.tracing.program import Op, Program, is_custom, trace
from jaxmc._src.tracing.walk import Rewrite, While

T = TypeVar("T")


def along_last_axis(fn: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """`jax.vmap(fn)`, for a hot loop that is never differentiated."""

    def batched(x: PyTree) -> T:
        traced, tree = trace(fn, describe(x, without=1), is_opaque=_BatchLast.is_opaque)
        columns = [_Batched(jnp.moveaxis(leaf, 0, -1)) for leaf in jax.tree.leaves(x)]
        results = _BatchLast(columns[0].array.shape[-1]).inner(traced, columns)
        return jax.tree.unflatten(tree, [jnp.moveaxis(x.array, -1, 0) for x in results])

    return batched


class _Batched(NamedTuple):
    """A value that differs between the points. Any other is a bare array."""

    array: Array


class _BatchLast(Rewrite[Any]):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    @staticmethod
    def is_opaque(op: Op) -> bool:
        """Derivative rules are not needed here, but a batching rule is."""
        return is_custom(op) and op.primitive.name == "custom_vmap_call"

    def _spread(self, value: AnyArray | _Batched, shape: Shape) -> Array:
        array = value.array if isinstance(value, _Batched) else jnp.asarray(value)[..., None]
        return jnp.broadcast_to(array, (*shape, self.size))

    def settled(self, value: AnyArray | _Batched, kind: Any) -> _Batched:
        return _Batched(self._spread(value, kind.shape))

    def enters(self, program: Program, op: Op, args: list[Any]) -> bool:
        return op.name in ("scan", "while") and any(isinstance(x, _Batched) for x in args)

    def while_loop(self, loop: While, args: list[Any]) -> list[Any]:
        """Goes on while any point does. One that has ended keeps its values."""

        def tested(carry: list[_Batched]) -> tuple[Array, list[_Batched]]:
            return self.inner(loop.test, [*args[loop.tested], *carry], 0)[0].array, carry

        def step(state: tuple[Array, list[_Batched]]) -> tuple[Array, list[_Batched]]:
            goes_on, carry = state
            stepped = self.inner(loop.body, [*args[loop.read], *carry], 1)

            def kept(new: Array, old: Array) -> Array:
                return jax.lax.select(jnp.broadcast_to(goes_on, old.shape), new, old)

            return tested(jax.tree.map(kept, stepped, carry))

        kinds = [loop.body.program.types[slot] for slot in loop.body.program.results]
        first = tested(list(map(self.settled, args[loop.carry], kinds)))
        return control.while_loop(lambda state: state[0].any(), step, first)[1]

    def apply(self, program: Program, op: Op, args: list[Any]) -> list[Any]:
        axes = tuple(-1 if isinstance(x, _Batched) else None for x in args)
        if not any(axes):
            return apply_quickly(op, *args)
        if op.name in ELEMENTWISE:
            shape = program.types[op.outputs[0]].shape
            results = apply_quickly(op, *(self._spread(x, shape) for x in args))
        else:
            results = jax.vmap(lambda *xs: apply_quickly(op, *xs), axes, -1)(*jax.tree.leaves(args))
        return list(map(_Batched, results))
