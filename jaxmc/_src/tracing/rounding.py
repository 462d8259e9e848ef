"""What a program's structure says about its rounding error.

`magnitude` is a cheap upper bound, for the slack in comparisons. `rounding_steps` is a closer
estimate of the error itself, for judging whether a law can be trusted.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_floats, select
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, RESHAPES, Code
from jaxmc._src.tracing.program import Op, Program, bodies, read, scan_carry

_EXACT = frozenset(
    [*MOVES, "abs", "clamp", "max", "min", "neg", "reduce_max", "reduce_min", "select_n", "sort"]
)
_DIFFERENTIABLE = frozenset(
    "acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt convert_element_type cos "
    "cosh erf erf_inv erfc exp exp2 expm1 integer_pow lgamma log log1p log2 logistic mul "
    "one_minus_square pow reduce_prod rsqrt sin sinh sqrt square tan tanh".split()
)
_LEVELS = ("floor", "ceil", "round", "sign")
_SUMS = ("reduce_sum", "cumsum", "dot_general")
_MANY_TERMS = 1000  # whose partial sums each round at a pace of their own
_LARGE_TERM = 100.0  # in log-density; two such terms must vary much faster than their sum does


def magnitude(program: Program, values: dict[int, Any]) -> Array:
    """The sum of the absolute terms that were added up to give the program's first result.

    Rounding error is about this times the machine epsilon, even where large terms cancel.
    """
    sizes: dict[int, Any] = {}
    # Values that are not computed are exact, so that x - 1e6 loses nothing.
    computed = {slot for op in program.ops for slot in op.outputs}

    def size(slot: int) -> Any:
        return sizes[slot] if slot in sizes else jnp.abs(values[slot])

    for op in program.ops:
        if not op.inputs or not jnp.issubdtype(program.types[op.inputs[-1]].dtype, jnp.floating):
            continue
        if op.name in ("add", "sub") and not computed.isdisjoint(op.inputs):
            sizes[op.outputs[0]] = jnp.add(*jnp.broadcast_arrays(*map(size, op.inputs)))
        elif op.name == "neg":
            sizes[op.outputs[0]] = size(op.inputs[0])
        elif op.name == "select_n":
            (sizes[op.outputs[0]],) = op.bind(values[op.inputs[0]], *map(size, op.inputs[1:]))
        elif op.name in ("reduce_sum", *RESHAPES):
            (sizes[op.outputs[0]],) = op.bind(size(op.inputs[0]))
    return jnp.asarray(size(program.results[0]))


class RoundingSteps(NamedTuple):
    """Rounding turns a smooth function into steps.

    Attributes:
        height: that of the coarsest steps.
        is_jitter: whether they come from terms that vary much faster than the result. They then lie
            so close together that they mostly average out.
    """

    height: Array
    is_jitter: Array


def rounding_steps(program: Program, inputs: Sequence[Any]) -> RoundingSteps:
    """The steps in a program's first result, by a running first-order error analysis.

    Each operation on the arguments rounds to the spacing of floats, and passes on its inputs' steps
    times its derivative. Under- and overflow count as rounding: next to either, nothing is known.
    The arguments are exact, since a result as coarse as their grid is right. Calls must be inlined.
    """
    exact = [None] * (len(inputs) - len(program.arguments))
    zeros = [jnp.zeros_like(x) if holds_floats(x) else None for x in inputs[len(exact) :]]
    _, (height, *_), is_jitter = _running_error(
        program, inputs, exact + zeros, frozenset(program.arguments)
    )
    return RoundingSteps(jnp.zeros(()) if height is None else height, is_jitter)


def _running_error(
    program: Program, inputs: Sequence[Any], given: Sequence[Any], exact: frozenset[int]
) -> tuple[list[Any], list[Any], Array]:
    """The results, their steps, and whether there is jitter. A constant's step is `None`.

    An operation's step is the larger of what its inputs pass on and its own rounding. The `exact`
    slots keep no error when they are only moved or rescaled, since that leaves them as coarse as an
    argument is. Jitter comes from a long sum, or from adding two large terms that both vary.
    """
    slots = program.constants + program.numbers + program.arguments
    steps = dict(zip(slots, given, strict=True))
    flags = [jnp.asarray(False)]
    rescaled = {slot for slot in exact if program.is_float(slot)}  # rounded as an argument is

    def apply(op: Op, *args: Any) -> list[Any]:
        before = [steps.get(slot) for slot in op.inputs]
        moving = [slot for slot in op.inputs if slot in program.varying]
        if not moving or not any(map(program.is_float, op.outputs)):
            return apply_op(op, *args)
        if op.name in ("scan", "cond"):
            inside = _through_scan if op.name == "scan" else _through_cond
            values, after, is_jitter = inside(program, op, args, before)
            flags.append(is_jitter)
        else:
            values = apply_op(op, *args)
            after = _passed_on(op, args, before, values)
            is_scaling = op.name == "mul" or (op.name == "div" and moving == [op.inputs[0]])
            # A whole number becomes a float exactly, as far out as any search goes.
            is_counted = op.name == "convert_element_type" and not program.is_float(op.inputs[0])
            is_relabelling = op.name in MOVES or (is_scaling and len(moving) == 1)
            if is_relabelling and rescaled.issuperset(moving):
                rescaled.update(op.outputs)
            elif op.name not in _EXACT and op.name not in _LEVELS and not is_counted:
                after = [
                    x if x is None else jnp.fmax(x, _own_step(op, v))
                    for x, v in zip(after, values, strict=True)
                ]
            if op.name in ("add", "sub") and len(moving) == 2:
                smaller = jnp.minimum(*map(jnp.abs, jnp.broadcast_arrays(*args)))
                flags.append(jnp.any(smaller > _LARGE_TERM))
        if op.name in (*_SUMS, "scan"):
            flags.append(jnp.asarray(max(map(program.size, op.inputs)) >= _MANY_TERMS))
        steps.update(zip(op.outputs, after, strict=True))
        return values

    values = program.run(inputs, apply)
    results = [values[slot] for slot in program.results]
    has_jitter = functools.reduce(jnp.logical_or, flags)
    return results, [steps.get(slot) for slot in program.results], has_jitter


def _own_step(op: Op, value: Array) -> Array:
    """The spacing of floats at a result, and more next to the ends of their range."""
    info = jnp.finfo(value.dtype)
    size, whole = jnp.abs(value), np.dtype(f"i{value.dtype.itemsize}")
    bits = lax.bitcast_convert_type(size, whole) >> info.nmant << info.nmant
    step = lax.bitcast_convert_type(bits, value.dtype) * info.eps
    if op.name in ("add", "sub", "convert_element_type"):
        return step
    root = float(info.max) ** -0.5  # whose square would be flushed to zero
    return step + size * (jnp.minimum(size * root, 1 / root) * root) ** 2 + info.tiny


def _passed_on(op: Op, args: Sequence[Any], steps: Sequence[Any], values: list[Any]) -> list[Any]:
    """What the steps of an operation's inputs become in its outputs."""
    known = {i: step for i, step in enumerate(steps) if step is not None}
    zeros: list[Any] = [jnp.zeros_like(x) if holds_floats(x) else None for x in values]
    if not known or op.name in _LEVELS:
        return zeros
    if op.name in ("add", "sub"):
        return [functools.reduce(jnp.fmax, known.values(), zeros[0])]
    if op.name in _SUMS:  # of independent errors, in units whose squares stay in range
        parts = []
        for i, step in known.items():
            factors = [step if k == i else jnp.abs(x) for k, x in enumerate(args)]
            units = [jnp.maximum(x.max(initial=0), jnp.finfo(step.dtype).tiny) for x in factors]
            (squares,) = op.bind(*((x / unit) ** 2 for x, unit in zip(factors, units, strict=True)))
            parts.append(jnp.sqrt(squares) * math.prod(units))
        return [functools.reduce(jnp.fmax, parts, zeros[0])]
    if op.name == "div":  # without the square of the divisor, which may leave the range
        top, bottom = (known.get(i, 0) for i in (0, 1))
        return [jnp.fmax(zeros[0], jnp.fmax(top, bottom * jnp.abs(values[0])) / jnp.abs(args[1]))]
    if op.name not in _DIFFERENTIABLE | _EXACT:  # cautious: the largest step reaches every output
        largest = functools.reduce(jnp.fmax, [step.max(initial=0) for step in known.values()])
        return [x if x is None else x + largest.astype(x.dtype) for x in zeros]

    def call(moving: dict[int, Any]) -> list[Any]:
        return op.bind(*(moving.get(i, x) for i, x in enumerate(args)))

    after = zeros
    for part in [known] if op.name in _EXACT else [{i: step} for i, step in known.items()]:
        primals = {i: jnp.asarray(args[i], step.dtype) for i, step in part.items()}
        _, slopes = jax.jvp(call, (primals,), (part,))
        after = [
            x if x is None else jnp.fmax(x, jnp.abs(s)) for x, s in zip(after, slopes, strict=True)
        ]
    return after


def _body(closed: Code, args: Sequence[Any], steps: Sequence[Any]) -> tuple[Any, Any, Array]:
    """`_running_error` on the code of a loop or a branch, with a step for every float result."""
    program, constants, numbers = read(closed, lambda op: False)
    data = [*constants, *numbers]
    values, after, is_jitter = _running_error(
        program, [*data, *args], [None] * len(data) + [*steps], frozenset()
    )
    values = [
        jnp.asarray(x, program.types[slot].dtype)
        for x, slot in zip(values, program.results, strict=True)
    ]
    return values, list(map(_or_zeros, after, values)), is_jitter


def _or_zeros(step: Array | None, value: Array) -> Array | None:
    return jnp.zeros_like(value) if step is None and holds_floats(value) else step


def _through_cond(_: Program, op: Op, args: Sequence[Any], steps: Sequence[Any]) -> Any:
    branches = [
        functools.partial(_body, code, args[1:], steps[1:]) for code in op.params["branches"]
    ]
    result = branches[0]()
    for number, branch in enumerate(branches[1:], 1):
        result = select(jnp.asarray(args[0] >= number), branch(), result)
    return result


class _Carry(NamedTuple):
    values: list[Any]
    steps: list[Any]
    is_jitter: Array


def _through_scan(program: Program, op: Op, args: Sequence[Any], steps: Sequence[Any]) -> Any:
    carry = scan_carry(program, op, bodies(op)[0])
    size = carry.stop - carry.start
    direction = -1 if op.params["reverse"] else 1

    def step(
        state: _Carry, sliced: tuple[Array, list[Array], list[Array | None]]
    ) -> tuple[_Carry, Any]:
        _, xs, x_steps = sliced
        values, after, is_jitter = _body(
            op.params["jaxpr"],
            [*args[: carry.start], *state.values, *xs],
            [*steps[: carry.start], *state.steps, *x_steps],
        )
        state = _Carry(values[:size], after[:size], state.is_jitter | is_jitter)
        return state, (values[size:], after[size:])

    def in_order(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[::direction], tree)

    first = [jnp.asarray(x, x.dtype) for x in args[carry]]
    start = _Carry(first, list(map(_or_zeros, steps[carry], first)), jnp.asarray(False))
    sliced = jnp.arange(op.params["length"]), list(args[carry.stop :]), list(steps[carry.stop :])
    end, stacked = control.scan(step, start, in_order(sliced))
    values, after = in_order(stacked)
    return end.values + values, end.steps + after, end.is_jitter
