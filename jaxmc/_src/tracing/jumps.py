"""Where a program may be discontinuous, and which of its constants may move the jump."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxmc._src.base.process import cached
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.jaxprs import (
    ALWAYS_FINITE,
    CONTINUOUS,
    CUSTOM_CALLS,
    ELEMENTWISE_DRAWS,
    MOVES,
    NEVER_FLAT,
    RESHAPES,
    TABLE_CALLS,
)
from jaxmc._src.tracing.program import Op, Program, is_custom
from jaxmc._src.tracing.walk import Analysis

_STEPS = ("floor", "ceil", "round", "sign", "rem")
_BRANCH_CUTS = ("atan2", "atan2pi")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# The results of each decomposition that are bases, whose signs and order change abruptly.
BASES = {"eigh": (0,), "svd": (1, 2), "qr": (0, 1), "schur": (0, 1), "hessenberg": (0, 1)}
_LOOPS = ("while", ELEMENTWISE_DRAWS)  # each is a decision about all its inputs
_KNOWN = CONTINUOUS.union(MOVES, _STEPS, _BRANCH_CUTS, CUSTOM_CALLS, _LOOPS)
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
    `decided_by`, and of those, the ones in `cut_by` choose between levels or an infinity. As a
    function of the argument it `may_be_flat` in a region, as a maximum is, and it
    `may_be_undefined` in one, as a logarithm is.
    """

    sources: frozenset[int] = frozenset()
    decided_by: frozenset[int] = frozenset()
    cut_by: frozenset[int] = frozenset()
    is_infinite: bool = False
    may_be_flat: bool = False
    may_be_undefined: bool = False


def _join(*flows: _Flow) -> _Flow:
    sources, decided_by, cut_by, *flags = zip(_Flow(), *flows, strict=True)
    union = frozenset().union
    return _Flow(union(*sources), union(*decided_by), union(*cut_by), *map(any, flags))


def tests_finiteness(program: Program, op: Op) -> bool:
    """Whether an operation only looks for NaN or infinity."""
    if op.name not in COMPARISONS:
        return op.name == "is_finite"
    literals = [program.literals[slot] for slot in op.inputs if slot in program.literals]
    return op.inputs[0] == op.inputs[1] or any(np.isinf(x).all() for x in literals)


@cached(1024)
def equates_floats(program: Program) -> bool:
    """Whether it asks if two floats that both depend on its arguments are equal.

    Its draws must then be stored. Otherwise XLA may make each side from its own copy of a draw,
    rounded in its own way, so that `x[0] == x.max()` fails where it should hold.
    """
    for op in program.ops:
        is_test = op.name in ("eq", "ne") and program.is_float(op.inputs[0])
        if is_test and len(program.varying.intersection(op.inputs)) == 2:
            return True
        is_control = op.name in ("scan", "while", "cond")
        if is_control and any(equates_floats(x.program) for x in program.bodies(op, is_custom)):
            return True
    return False


def keeps_finite(op: Op) -> bool:
    """Whether finite operands are known to give a finite result."""
    return op.name in ALWAYS_FINITE or (op.name == "integer_pow" and op.params["y"] >= 0)


def is_sign(program: Program, op: Op) -> bool:
    """Whether an operation divides some x and its absolute value."""
    return op.name == "div" and "abs" in program.primitives and op.outputs[0] in _signs(program)


@cached(256)
def _signs(program: Program) -> set[int]:
    """The quotients of some x and |x|, where x may be computed twice, as in `x[0] / abs(x[0])`."""
    first: dict[Hashable, int] = {}  # the slot that first held the result of each computation
    same: dict[int, int] = {}
    pairs, signs = set(), set()
    for op in program.ops:
        inputs = tuple(same.get(slot, slot) for slot in op.inputs)
        if len(op.outputs) == 1 and not op.traced_for:
            (slot,) = op.outputs
            same[slot] = first.setdefault((op.name, repr(op.params), inputs), slot)
            if op.name == "abs":
                pairs.add(frozenset((*inputs, same[slot])))
            if op.name == "div" and frozenset(inputs) in pairs:
                signs.add(slot)
    return signs


def _is_almost_constant(program: Program, op: Op, flow: _Flow) -> bool:
    """Whether a test is known to change only on a set of measure zero, or to be a mere guard.

    That fails for `x == x.max()` and `isfinite(log(x))`, which each hold in a whole region.
    """
    if op.name not in ("eq", "ne", "is_finite"):
        return False
    origin = op.origin
    if (
        origin.is_in_continuous_function or origin.is_in_sampling_library
    ) and not origin.is_replayed:
        return True
    return not (flow.may_be_undefined if tests_finiteness(program, op) else flow.may_be_flat)


def _after(program: Program, op: Op, flow: _Flow) -> _Flow:
    """The flow out of an operation on the argument."""
    breaks = op.name in (*_STEPS, *_BRANCH_CUTS, *_LOOPS) or is_sign(program, op)
    decides = breaks or not all(map(program.is_float, op.outputs))
    if (
        decides
        and any(map(program.is_float, op.inputs))
        and not _is_almost_constant(program, op, flow)
    ):
        flow = flow._replace(decided_by=flow.decided_by | flow.sources)
    return flow._replace(
        may_be_flat=flow.may_be_flat or op.name not in NEVER_FLAT,
        may_be_undefined=flow.may_be_undefined or not keeps_finite(op),
    )


def _steps_in(op: Op, flows: list[_Flow], number: int) -> frozenset[int]:
    """The sources in which one result jumps, of an operation whose others are continuous."""
    if op.name == "sort" and number > 0:  # it is put in the order of the keys
        keys = _join(*flows[: op.params["num_keys"]]).sources
        return keys if _ARGUMENT in keys else frozenset()
    # Most uses of a basis do not depend on its signs, so its constants keep their gradients.
    is_basis = number in BASES.get(op.name, ())
    return _join(*flows).sources & {_ARGUMENT} if is_basis else frozenset()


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
        may_be_flat = flow.may_be_flat or _ARGUMENT in index.sources
        return flow._replace(cut_by=cut_by, is_infinite=False, may_be_flat=may_be_flat)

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
            flow = _after(program, op, flow)
        is_cast = op.name == "convert_element_type" and not is_float(op.inputs[0])
        if (is_cast or op.name in _STEPS) and is_float(op.outputs[0]):
            flow = flow._replace(cut_by=flow.cut_by | flow.decided_by)
        is_infinite = op.name in ("neg", *RESHAPES) and flows[0].is_infinite
        flow = flow._replace(is_infinite=is_infinite)
        return [
            flow._replace(decided_by=flow.decided_by | _steps_in(op, flows, number))
            for number in range(len(op.outputs))
        ]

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


@cached(1024)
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
