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

from jaxmc._src.base.struct import AnyArray, Struct, static
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, RESHAPES
from jaxmc._src.tracing.program import Op, Program, Traced
from jaxmc._src.tracing.walk import Rewrite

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
    num_data = len(inputs) - len(program.arguments)
    data = [_Rounded(x, None) for x in inputs[:num_data]]
    arguments = [_Rounded(x, _or_zeros(None, x), holds_floats(x)) for x in inputs[num_data:]]
    walk = _RunningError(state=jnp.asarray(False))
    height = walk.results(program, data + arguments)[0].step
    return RoundingSteps(jnp.zeros(()) if height is None else height, walk.state)


class _Rounded(Struct):
    """A value and its steps, which are `None` for a constant.

    It `is_argument` while it has only been moved or rescaled, which leaves it as coarse as an
    argument is.
    """

    value: AnyArray
    step: Array | None
    is_argument: bool = static(default=False)


class _RunningError(Rewrite[_Rounded]):
    """An operation's step is the larger of what its inputs pass on and its own rounding.

    The state says whether there is jitter. That comes from a long sum, or from adding two large
    terms that both vary.
    """

    @staticmethod
    def is_opaque(op: Op) -> bool:
        return False

    def known(self, value: AnyArray) -> _Rounded:
        return _Rounded(value, None)

    def settled(self, value: _Rounded, kind: Any) -> _Rounded:
        array = jnp.asarray(value.value, kind.dtype)
        return _Rounded(array, _or_zeros(value.step, array))

    def index_of(self, value: _Rounded) -> Array:
        return value.value

    def enters(self, program: Program, op: Op, args: list[_Rounded]) -> bool:
        return op.name in ("scan", "cond") and _may_round(program, op)

    def inner(self, code: Traced, args: Sequence[_Rounded], number: int = 0) -> list[_Rounded]:
        return super().inner(code, [x._replace(is_argument=False) for x in args], number)

    def step(self, program: Program, op: Op, args: list[_Rounded]) -> list[_Rounded]:
        if op.name in (*_SUMS, "scan") and _may_round(program, op):
            self.state |= max(map(program.size, op.inputs)) >= _MANY_TERMS
        return super().step(program, op, args)

    def apply(self, program: Program, op: Op, args: list[_Rounded]) -> list[_Rounded]:
        arrays = [x.value for x in args]
        values = apply_op(op, *arrays)
        if not _may_round(program, op):
            return list(map(self.known, values))
        moving = [i for i, slot in enumerate(op.inputs) if slot in program.varying]
        steps = _passed_on(op, arrays, [x.step for x in args], values)
        is_scaling = op.name == "mul" or (op.name == "div" and moving == [0])
        # A whole number becomes a float exactly, as far out as any search goes.
        is_counted = op.name == "convert_element_type" and not program.is_float(op.inputs[0])
        is_relabelling = op.name in MOVES or (is_scaling and len(moving) == 1)
        is_argument = is_relabelling and all(args[i].is_argument for i in moving)
        if not (is_argument or op.name in _EXACT or op.name in _LEVELS or is_counted):
            steps = [
                step if step is None else jnp.fmax(step, _own_step(op, value))
                for step, value in zip(steps, values, strict=True)
            ]
        if op.name in ("add", "sub") and len(moving) == 2:
            smaller = jnp.minimum(*map(jnp.abs, jnp.broadcast_arrays(*arrays)))
            self.state |= jnp.any(smaller > _LARGE_TERM)
        return [_Rounded(*pair, is_argument) for pair in zip(values, steps, strict=True)]


def _may_round(program: Program, op: Op) -> bool:
    """Whether an operation makes floats from the arguments."""
    return not program.varying.isdisjoint(op.inputs) and any(map(program.is_float, op.outputs))


def _or_zeros(step: Array | None, value: Array) -> Array | None:
    return jnp.zeros_like(value) if step is None and holds_floats(value) else step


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
