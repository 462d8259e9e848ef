"""Arithmetic in which floats stand in for integers, so that a count can have a slope."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, SCATTERS
from jaxmc._src.tracing.program import Op, Program

# Primitives that mean the same for floats as for integers, in all their operands.
_SAME_FOR_FLOATS = frozenset(
    """
    abs add clamp cummax cummin cumprod cumsum div dot_general eq ge gt integer_pow le lt max min
    mul ne neg reduce_max reduce_min reduce_prod reduce_sum square sub
    """.split()
)


def is_whole(kind: Any) -> bool:
    """Whether a type is a signed integer. Unsigned ones hold random bits, and stay as they are."""
    return bool(jnp.issubdtype(kind.dtype, jnp.signedinteger))


def as_real(x: Any) -> Array:
    """Integers as floats. Anything else is unchanged."""
    return jnp.asarray(x, float) if is_whole(x) else x


def restored(x: Any, kind: Any) -> Any:
    """The nearest value of the type that the program has for it."""
    if x.dtype == kind.dtype:
        return x
    return jnp.round(lax.stop_gradient(x)).astype(kind.dtype)


def _numbers_among(op: Op) -> range | tuple[int, ...]:
    """The positions of the operands that may be floats. The others are indices or bits."""
    count = len(op.inputs)
    if op.name in MOVES:
        return range(min(MOVES[op.name], count))
    if op.name in SCATTERS:
        return (0, 2)
    if op.name == "select_n":
        return range(1, count)
    return range(count if op.name in _SAME_FOR_FLOATS else 0)


def apply_relaxed(program: Program, op: Op, args: list[Any]) -> list[Any]:
    """Applies an operation, some of whose integer inputs may have come as floats."""
    kinds = [program.types[slot] for slot in op.inputs]
    is_relaxed = [x.dtype != kind.dtype for x, kind in zip(args, kinds, strict=True)]
    if op.name == "convert_element_type" and jnp.issubdtype(args[0].dtype, jnp.floating):
        kind = program.types[op.outputs[0]]
        if is_whole(kind):
            return [jnp.asarray(args[0], float)]
        if jnp.issubdtype(kind.dtype, jnp.floating):
            return [jnp.asarray(args[0], kind.dtype)]
    numbers = _numbers_among(op)
    if not any(is_relaxed[i] for i in numbers):
        return apply_op(op, *map(restored, args, kinds))
    args = [as_real(x) if i in numbers else restored(x, kinds[i]) for i, x in enumerate(args)]
    return _apply_to_floats(program, op, args)


def _apply_to_floats(program: Program, op: Op, args: list[Any]) -> list[Any]:
    """Some primitives have parameters that were made for integers."""
    params = op.params
    if op.name in SCATTERS:
        scatter = lax.scatter if op.name == "scatter" else lax.scatter_add
        options = {name: params[name] for name in ("unique_indices", "mode")}
        return [scatter(args[0], args[1], args[2], params["dimension_numbers"], **options)]
    if op.name == "dot_general":
        kind = program.types[op.outputs[0]]
        dtype = np.dtype(jnp.result_type(float) if is_whole(kind) else kind.dtype)
        args = [jnp.asarray(x, dtype) for x in args]
        op = op._replace(params=params | {"preferred_element_type": dtype})
    return apply_op(op, *args)
