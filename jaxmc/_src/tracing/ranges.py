"""Proves on the host that a test passes at every point, so that it need not be compiled.

Each array gets one range for all its elements, from the data and the form of the code. That shows
the exponential of anything to be positive. It says nothing of NaN, or of an unknown operation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_keys
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.jaxprs import MOVES
from jaxmc._src.tracing.program import Op, Program


class _Range(NamedTuple):
    """A flag counts as 0 or 1."""

    low: float = -math.inf
    high: float = math.inf

    @staticmethod
    def over(*numbers: float) -> "_Range":
        return _Range() if any(map(math.isnan, numbers)) else _Range(min(numbers), max(numbers))

    @staticmethod
    def of(value: Any) -> "_Range":
        """Of some data, which under an eager derivative are still known."""
        value = lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value
        if isinstance(value, jax.core.Tracer) or holds_keys(value) or np.iscomplexobj(value):
            return _Range()
        array = np.asarray(value)
        return _Range.over(float(array.min()), float(array.max())) if array.size else _Range()


_POSITIVE, _UNIT = _Range(0, math.inf), _Range(0, 1)


def _product(x: _Range, y: _Range) -> _Range:
    return _Range.over(*(a * b if a and b else 0 for a in x for b in y))


def _signs(x: _Range) -> _Range:
    """The range of a sum of many such numbers, or of one over them."""
    return _Range(0 if x.low >= 0 else -math.inf, 0 if x.high <= 0 else math.inf)


def _is_below(x: _Range, y: _Range) -> _Range:
    return _Range(x.high < y.low, x.low < y.high)


def _greatest(x: _Range, y: _Range) -> _Range:
    return _Range(*map(max, x, y))


def _least(x: _Range, y: _Range) -> _Range:
    return _Range(*map(min, x, y))


_RULES: dict[str, Callable[..., _Range]] = {
    "add": lambda x, y: _Range.over(x.low + y.low, x.high + y.high),
    "sub": lambda x, y: _Range.over(x.low - y.high, x.high - y.low),
    "neg": lambda x: _Range(-x.high, -x.low),
    "mul": _product,
    "div": lambda x, y: _product(x, _signs(y)),
    "dot_general": lambda x, y: _signs(_product(x, y)),
    "pow": lambda x, _: _POSITIVE if x.low >= 0 else _Range(),
    "exp": lambda x: _UNIT if x.high <= 0 else _POSITIVE,
    "lt": _is_below,
    "gt": lambda x, y: _is_below(y, x),
    "select_n": lambda _, *cases: _Range.over(*(end for case in cases for end in case)),
    "custom:logaddexp": lambda x, y: _Range(max(x.low, y.low), math.inf),
    "max": _greatest,
    "min": _least,
    **dict.fromkeys(("reduce_sum", "cumsum"), _signs),
    **dict.fromkeys(("reduce_max", "reduce_min", "stage"), lambda x: x),
    **dict.fromkeys(("abs", "square", "sqrt", "rsqrt", "custom:relu"), lambda _: _POSITIVE),
    **dict.fromkeys(("logistic", "custom:ndtr"), lambda _: _UNIT),
    **dict.fromkeys(("cumprod", "reduce_prod"), lambda x: _POSITIVE if x.low >= 0 else _Range()),
}
_OF_FLAGS: dict[str, Callable[..., _Range]] = {
    "not": lambda x: _Range(1 - x.high, 1 - x.low),
    "and": _least,
    "or": _greatest,
    **dict.fromkeys(("reduce_and", "reduce_or"), lambda x: x),
}


def _apply(program: Program, op: Op, *args: _Range) -> _Range:
    name, kind = op.name, program.types[op.outputs[0]].dtype
    if name in MOVES:
        fill = op.params.get("fill_value")
        fills = [] if fill is None or np.isnan(fill) else [float(fill)]
        return _Range.over(*(end for x in args[: MOVES[name]] for end in x), *fills)
    if name == "convert_element_type" and program.is_float(op.outputs[0]):
        return args[0]
    if name == "integer_pow":
        return _POSITIVE if op.params["y"] % 2 == 0 else _signs(args[0])
    if kind == np.bool_:
        rule = _OF_FLAGS.get(name) or _RULES.get(name)
        return _least(_greatest(rule(*args), _Range(0, 0)), _Range(1, 1)) if rule else _UNIT
    return _RULES[name](*args) if name in _RULES and program.is_float(op.outputs[0]) else _Range()


def always_true(fn: Function) -> PyTree:
    """For each result, which is an array of flags, whether all are sure to be set."""
    program = fn.program

    def apply(op: Op, *args: Any) -> list[_Range]:
        ranges = [x if isinstance(x, _Range) else _Range.of(x) for x in args]
        return [_apply(program, op, *ranges)] * len(op.outputs) if op.outputs else []

    numbers = [] if fn.numbers is None else list(fn.numbers)
    values = program.run([*fn.constants, *numbers, *[_Range()] * len(program.arguments)], apply)
    found = [values[slot] for slot in program.results]
    lows = [(x if isinstance(x, _Range) else _Range.of(x)).low for x in found]
    return fn.result_tree.unflatten([low >= 1 for low in lows])
