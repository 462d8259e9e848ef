"""Where a program may be discontinuous, and which of its constants may move the jump."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmc._src.base.struct import AnyArray
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.jaxprs import (
    CONTINUOUS,
    CUSTOM_CALLS,
    MOVES,
    RESHAPES,
    TABLE_CALLS,
)
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Analysis

_STEPS = ("floor", "ceil", "round", "sign", "rem")
_BRANCH_CUTS = ("atan2", "atan2pi")
_ALMOST_CONSTANT = ("eq", "ne", "is_finite")  # change on a set of measure zero
_KNOWN = CONTINUOUS.union(MOVES, _STEPS, _BRANCH_CUTS, CUSTOM_CALLS, ["while"])
_ARGUMENT = -1  # as a source; constants are numbered from 0


class Jumps(NamedTuple):
    """Where a program may be discontinuous. Constants are given by position.

    Attributes:
        in_arguments: whether a result depends on a discrete decision about the arguments.
        thresholds: the constants that take part in such decisions.
        cutoffs: those among them that decide where a value is infinite, as a support's ends do, or
            where it steps between levels. The rest may be joining continuous pieces.
        hidden: the constants that meet the arguments behind a user's own derivative rule, or in a
            divisor. Only values can tell whether they move a jump.
        unknown: the primitives applied to the arguments that may, for all we know, jump.
        table_size: the length of the longest array that is indexed by the arguments, or else 0.
    """

    in_arguments: bool
    thresholds: frozenset[int]
    cutoffs: frozenset[int]
    hidden: frozenset[int]
    unknown: frozenset[str]
    table_size: int


class _Flow(NamedTuple):
    """What is known of one value, in terms of the argument and the constants that it may involve.

    It is computed from its `sources`. It depends on a discrete decision about those in
    `decided_by`, and of those, the ones in `cut_by` choose between levels or an infinity.
    """

    sources: frozenset[int] = frozenset()
    decided_by: frozenset[int] = frozenset()
    cut_by: frozenset[int] = frozenset()
    is_infinite: bool = False


def _join(*flows: _Flow) -> _Flow:
    sources, decided_by, cut_by, is_infinite = zip(_Flow(), *flows, strict=True)
    union = frozenset().union
    return _Flow(union(*sources), union(*decided_by), union(*cut_by), any(is_infinite))


class _Flows(Analysis[_Flow]):
    """Follows flows through a program, and notes on the way what need not reach a result."""

    def __init__(self, trusts_samplers: bool) -> None:
        self.trusts_samplers = trusts_samplers
        self.hidden: set[int] = set()
        self.unknown: dict[str, frozenset[int]] = {}
        self.table_size = 0

    def known(self, value: AnyArray) -> _Flow:
        is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        return _Flow(is_infinite=is_real and bool(np.isinf(value).any()))

    def join(self, *facts: _Flow) -> _Flow:
        return _join(*facts)

    def chosen(self, kind: Any, index: _Flow, *cases: _Flow) -> _Flow:
        flow = _join(index, *cases)
        is_level = holds_floats(kind) and _ARGUMENT not in _join(*cases).sources
        cut_by = flow.cut_by | index.decided_by if flow.is_infinite or is_level else flow.cut_by
        return flow._replace(cut_by=cut_by, is_infinite=False)

    def step(self, program: Program, op: Op, args: list[_Flow]) -> list[_Flow]:
        if self.trusts_samplers and op.origin.is_in_sampling_library:
            return [_join(*args)] * len(op.outputs)
        return super().step(program, op, args)

    def enters(self, program: Program, op: Op, args: list[_Flow]) -> bool:
        return op.name != "while"  # which as a whole is a decision about all its inputs

    def apply(self, program: Program, op: Op, args: list[_Flow]) -> list[_Flow]:
        flows, is_float = args, program.is_float
        if op.name == "select_n":
            return [self.chosen(program.types[op.outputs[0]], *flows)]
        flow = _join(*flows)
        if _ARGUMENT in flow.sources:
            self._note(program, op, flows)
        can_decide = _ARGUMENT in flow.sources and any(map(is_float, op.inputs))
        decides = op.name in (*_STEPS, *_BRANCH_CUTS, "while") or not all(map(is_float, op.outputs))
        if can_decide and decides and op.name not in _ALMOST_CONSTANT:
            flow = flow._replace(decided_by=flow.decided_by | flow.sources)
        is_cast = op.name == "convert_element_type" and not is_float(op.inputs[0])
        if (is_cast or op.name in _STEPS) and is_float(op.outputs[0]):
            flow = flow._replace(cut_by=flow.cut_by | flow.decided_by)
        is_infinite = op.name in ("neg", *RESHAPES) and flows[0].is_infinite
        return [flow._replace(is_infinite=is_infinite)] * len(op.outputs)

    def _note(self, program: Program, op: Op, flows: list[_Flow]) -> None:
        sources = _join(*flows).sources
        is_indexed = op.name in ("gather", "dynamic_slice", "SearchSorted")
        if is_indexed and _ARGUMENT in _join(*flows[1:]).sources:
            self.table_size = max([self.table_size, *program.types[op.inputs[0]].shape])
        if op.name in TABLE_CALLS:
            self.table_size = max(self.table_size, *map(program.size, op.inputs))
        if op.name in CUSTOM_CALLS:
            self.hidden |= sources
        if op.name in ("div", "rsqrt") and _ARGUMENT in flows[-1].sources:  # as in x / abs(x)
            self.hidden |= flows[-1].sources
        # Integers made from floats are decisions, whatever made them.
        is_real = not op.outputs or any(map(program.is_float, op.outputs))
        is_known = op.name in _KNOWN or op.name.startswith("custom:")
        if is_real and any(map(program.is_float, op.inputs)) and not is_known:
            self.unknown[op.name] = self.unknown.get(op.name, frozenset()) | sources


@functools.lru_cache(maxsize=1024)
def jumps(program: Program, trusts_samplers: bool = False) -> Jumps:
    """Finds the comparisons and roundings that autodiff would treat as constant.

    If it `trusts_samplers`, it leaves out those that are made in building or evaluating one.
    """
    constants = [_Flow(frozenset([i])) for i in range(len(program.constants))]
    arguments = [_Flow(frozenset([_ARGUMENT]))] * len(program.arguments)
    analysis = _Flows(trusts_samplers)
    numbers = [_Flow()] * len(program.numbers)
    flow = _join(*analysis.results(program, [*constants, *numbers, *arguments]))
    decided_by = flow.decided_by.union(*analysis.unknown.values())
    return Jumps(
        in_arguments=bool(decided_by),
        thresholds=decided_by - {_ARGUMENT},
        cutoffs=flow.cut_by - {_ARGUMENT},
        hidden=frozenset(analysis.hidden) - {_ARGUMENT},
        unknown=frozenset(analysis.unknown),
        table_size=analysis.table_size,
    )
