"""Where a program may be discontinuous, and which of its constants may move the jump."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmc._src.tracing.jaxprs import CHECKPOINTS, RESHAPES
from jaxmc._src.tracing.program import Op, Program, bodies

_STEPS = ("floor", "ceil", "round", "sign", "rem")
_ALMOST_CONSTANT = ("eq", "ne", "is_finite")  # change on a set of measure zero


class Jumps(NamedTuple):
    """Where a program may be discontinuous. Constants are given by position.

    Attributes:
        in_arguments: whether a result depends on a discrete decision about the arguments.
        thresholds: the constants that take part in such decisions.
        cutoffs: those among them that decide where a value is infinite, as a support's ends do, or
            where it steps between levels. The rest may be joining continuous pieces.
    """

    in_arguments: bool
    thresholds: frozenset[int]
    cutoffs: frozenset[int]


class _Flow(NamedTuple):
    sources: frozenset[int] = frozenset()  # constants by position, and -1 for any argument
    decided_by: frozenset[int] = frozenset()
    cut_by: frozenset[int] = frozenset()
    is_infinite: bool = False


def _join(*flows: _Flow) -> _Flow:
    sources, decided_by, cut_by, is_infinite = zip(_Flow(), *flows, strict=True)
    union = frozenset().union
    return _Flow(union(*sources), union(*decided_by), union(*cut_by), any(is_infinite))


def _choose(is_real: bool, condition: _Flow, *cases: _Flow) -> _Flow:
    flow = _join(condition, *cases)
    is_cut = flow.is_infinite or (is_real and -1 not in _join(*cases).sources)
    cut_by = flow.cut_by | condition.decided_by if is_cut else flow.cut_by
    return flow._replace(cut_by=cut_by, is_infinite=False)


def _follow(program: Program, arguments: list[_Flow], constants: Any = None) -> list[_Flow]:
    """The flows into a program's results, given those into its arguments."""

    def is_float(slot: int) -> bool:
        return bool(jnp.issubdtype(program.types[slot].dtype, jnp.floating))

    def flow_of(value: Any) -> _Flow:
        if isinstance(value, _Flow):
            return value
        return _Flow(is_infinite=value.dtype.kind == "f" and bool(np.isinf(value).any()))

    def apply(op: Op, *values: Any) -> list[_Flow]:
        flows = [flow_of(value) for value in values]
        if op.name == "select_n":
            return [_choose(is_float(op.outputs[0]), *flows)]
        if op.name == "cond":
            branches = [_follow(body, flows[1:]) for body in bodies(op)]
            outputs = zip(op.outputs, *branches, strict=True)
            return [_choose(is_float(slot), flows[0], *cases) for slot, *cases in outputs]
        if op.name == "scan":
            return _follow_scan(program, op, flows)
        if op.name in CHECKPOINTS:
            return _follow(bodies(op)[0], flows)
        flow = _join(*flows)
        can_decide = -1 in flow.sources and any(map(is_float, op.inputs))
        decides = op.name in (*_STEPS, "while") or not all(map(is_float, op.outputs))
        if can_decide and decides and op.name not in _ALMOST_CONSTANT:
            flow = flow._replace(decided_by=flow.decided_by | flow.sources)
        is_cast = op.name == "convert_element_type" and not is_float(op.inputs[0])
        if (is_cast or op.name in _STEPS) and is_float(op.outputs[0]):
            flow = flow._replace(cut_by=flow.cut_by | flow.decided_by)
        is_infinite = op.name in ("neg", *RESHAPES) and flows[0].is_infinite
        return [flow._replace(is_infinite=is_infinite)] * len(op.outputs)

    constants = constants or [_Flow()] * len(program.constants)
    values = program.run([*constants, *[_Flow()] * len(program.numbers), *arguments], apply)
    return [flow_of(values[slot]) for slot in program.results]


def _follow_scan(program: Program, op: Op, flows: list[_Flow]) -> list[_Flow]:
    """Goes round until the carry learns nothing new. What is not carried has an extra axis."""
    (body,) = bodies(op)

    def num_stacked(outer: Sequence[int], inner: Sequence[int]) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(program.types[a].ndim > body.types[b].ndim for a, b in pairs)

    size = len(op.outputs) - num_stacked(op.outputs, body.results)
    stop = len(flows) - num_stacked(op.inputs, body.arguments)
    carry = slice(stop - size, stop)
    while True:  # each pass adds a source to a flow, or ends
        results = _follow(body, flows)
        carried = list(map(_join, flows[carry], results[:size]))
        if carried == flows[carry]:
            return results
        flows[carry] = carried


@functools.lru_cache(maxsize=1024)
def jumps(program: Program) -> Jumps:
    """Finds the comparisons and roundings that autodiff would treat as constant."""
    constants = [_Flow(frozenset([i])) for i in range(len(program.constants))]
    flow = _join(*_follow(program, [_Flow(frozenset([-1]))] * len(program.arguments), constants))
    return Jumps(bool(flow.decided_by), flow.decided_by - {-1}, flow.cut_by - {-1})
