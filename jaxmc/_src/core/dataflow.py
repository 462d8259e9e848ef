"""What a program's structure says about its rounding error and its jumps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.core.program import Op, Program

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")
_STEPS = ("floor", "ceil", "round", "sign", "rem")
_ALMOST_CONSTANT = ("eq", "ne", "is_finite")  # change on a set of measure zero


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
        elif op.name in ("reduce_sum", *_RESHAPES):
            (sizes[op.outputs[0]],) = op.bind(size(op.inputs[0]))
    return jnp.asarray(size(program.results[0]))


class Jumps(NamedTuple):
    """Where a program may be discontinuous. Constants are given by position.

    Attributes:
        in_arguments: whether a result depends on a discrete decision about the arguments.
        thresholds: the constants that take part in such decisions.
        cutoffs: those among them that decide where a value is infinite, as a support's ends do.
    """

    in_arguments: bool
    thresholds: frozenset[int]
    cutoffs: frozenset[int]


class _Flow(NamedTuple):
    sources: frozenset[int] = frozenset()  # constants by position, and -1 for any argument
    decided_by: frozenset[int] = frozenset()
    cut_by: frozenset[int] = frozenset()
    is_infinite: bool = False


@functools.lru_cache(maxsize=1024)
def jumps(program: Program) -> Jumps:
    """Finds the comparisons and roundings that autodiff would treat as constant."""

    def is_float(slot: int) -> bool:
        return bool(jnp.issubdtype(program.types[slot].dtype, jnp.floating))

    def flow_of(value: Any) -> _Flow:
        if isinstance(value, _Flow):
            return value
        return _Flow(is_infinite=value.dtype.kind == "f" and bool(np.isinf(value).any()))

    def apply(op: Op, *values: Any) -> list[_Flow]:
        flows = [flow_of(value) for value in values]
        sources = frozenset().union(*(flow.sources for flow in flows))
        decided_by = frozenset().union(*(flow.decided_by for flow in flows))
        cut_by = frozenset().union(*(flow.cut_by for flow in flows))
        if op.name == "select_n" and any(flow.is_infinite for flow in flows):
            cut_by |= flows[0].decided_by
        is_infinite = op.name in ("neg", *_RESHAPES) and flows[0].is_infinite
        can_decide = -1 in sources and any(map(is_float, op.inputs))
        can_decide &= op.name not in _ALMOST_CONSTANT
        decides = [can_decide and (op.name in _STEPS or not is_float(s)) for s in op.outputs]
        decided_by |= sources if any(decides) else frozenset()
        return [_Flow(sources, decided_by, cut_by, is_infinite)] * len(op.outputs)

    inputs = [_Flow(frozenset([i])) for i in range(len(program.constants))]
    inputs += [_Flow()] * len(program.numbers) + [_Flow(frozenset([-1]))] * len(program.arguments)
    values = program.run(inputs, apply)
    results = [flow_of(values[slot]) for slot in program.results]
    decided_by = frozenset().union(*(flow.decided_by for flow in results))
    cut_by = frozenset().union(*(flow.cut_by for flow in results))
    return Jumps(bool(decided_by), decided_by - {-1}, cut_by - {-1})
