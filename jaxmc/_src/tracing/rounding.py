"""What a program's structure says about its rounding error."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._src.tracing.jaxprs import RESHAPES
from jaxmc._src.tracing.program import Program


def magnitude(program: Program, values: dict[int, Any]) -> Array:
    """The sum of the absolute terms that were added up to give the program's first result.

    Rounding error is about this times the machine epsilon, even where large terms cancel.
    """
    sizes: dict[int, Any] = {}

    def size(slot: int) -> Any:
        return sizes[slot] if slot in sizes else jnp.abs(values[slot])

    for op in program.ops:
        if not op.inputs or not jnp.issubdtype(program.types[op.inputs[-1]].dtype, jnp.floating):
            continue
        if op.name in ("add", "sub"):
            sizes[op.outputs[0]] = jnp.add(*jnp.broadcast_arrays(*map(size, op.inputs)))
        elif op.name == "neg":
            sizes[op.outputs[0]] = size(op.inputs[0])
        elif op.name == "select_n":
            (sizes[op.outputs[0]],) = op.bind(values[op.inputs[0]], *map(size, op.inputs[1:]))
        elif op.name in ("reduce_sum", *RESHAPES):
            (sizes[op.outputs[0]],) = op.bind(size(op.inputs[0]))
    return jnp.asarray(size(program.results[0]))
