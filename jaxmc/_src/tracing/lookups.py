"""The tables in a function on the line, and which entry of each it reads at a point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.process import cached
from jaxmc._src.tracing.program import Program

_COMPARISONS = ("lt", "le", "gt", "ge")
_MOST_COMPARED = 2048  # comparing with every entry costs their number squared; beyond, it is data
_MOST_NEIGHBOURS = 16  # entries that are read at once, as by a spline


class Lookup(NamedTuple):
    """A table of `size` entries, and the slot that says which one is read."""

    slot: int
    size: int

    def entry(self, values: dict[int, Any]) -> Array:
        """The entry's number. It moves by one at every change, and stops at the table's ends."""
        value = jnp.asarray(values[self.slot])
        if value.dtype == bool:
            return value.sum(dtype=jnp.int32)
        first = value.reshape(-1, value.shape[-1] if value.ndim else 1)[0]
        return jnp.clip(first, 0, self.size).sum(dtype=jnp.int32)


@cached(1024)
def lookups(program: Program) -> tuple[Lookup, ...]:
    """The searches of sorted arrays, comparisons with arrays, and indexing, by the argument.

    Those inside loops and branches are not listed, but `Jumps.table_size` counts them.
    """
    found: dict[tuple[int, int | None], Lookup] = {}
    origins: dict[int, int] = {}  # of a whole number: the slot where floats first became one
    for op in program.ops:
        varying = [slot for slot in op.inputs if slot in program.varying]
        if not varying or not op.outputs:
            continue
        wholes = [slot for slot in op.outputs if not program.is_float(slot)]
        origin = next((origins[slot] for slot in varying if slot in origins), None)
        tables = [program.size(slot) for slot in op.inputs if slot not in program.varying]
        size = max(tables, default=1)
        is_scalar = all(program.size(slot) == 1 for slot in varying)
        is_search = op.name in ("scan", "while", "SearchSorted") and wholes == list(op.outputs)
        is_compared = op.name in _COMPARISONS and size <= _MOST_COMPARED
        if is_scalar and size > 1 and (is_search or is_compared):
            origin = op.outputs[-1]
            found[origin, None] = Lookup(origin, size)
        elif op.name in ("gather", "dynamic_slice"):
            shape = program.types[op.inputs[0]].shape
            for axis, slot in enumerate(op.inputs[1:]):
                length = max(shape) if op.name == "gather" else shape[axis]
                is_new = slot in origins and (origins[slot], None) not in found
                if is_new and program.size(slot) <= _MOST_NEIGHBOURS:
                    found.setdefault((origins[slot], length), Lookup(slot, length))
        origins |= {slot: slot if origin is None else origin for slot in wholes}
    return tuple(found.values())
