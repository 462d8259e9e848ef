"""Evaluates the logarithm of a product without letting the product under- or overflow.

A density written as `log(prod(pdf(...)))`, or `log(exp(a) * i0(b))`, turns zero or infinite where
it is still high. Here each value between an exponential and the logarithm that it feeds is kept as
m exp(e), so the result is the formula's own, as it would be with an unbounded exponent. Only the
operations listed below are followed. What goes out of range in any other is for the check on
rounding to find.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammasgn, i0e, i1e, log_ndtr, xlogy

from jaxmc._src.base.process import cached
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import MOVES, RESHAPES
from jaxmc._src.tracing.program import Op, Program

_HIGH_POWER = 5  # from here on, a power of an ordinary number may leave the range of float32
_LOG_HUGE = 40.0  # above this, adding 1 changes no float


@jax.custom_jvp
def any_shift(x: Array) -> Array:
    """Marks a number that is subtracted and added back, so that its value does not matter."""
    return jnp.where(jnp.isfinite(x), x, 0)


@any_shift.defjvp
def _any_shift_jvp(primals: tuple[Array], _: tuple[Array]) -> tuple[Array, Array]:
    shift = any_shift(*primals)
    return shift, jnp.zeros_like(shift)


@jax.custom_jvp
def shifted_exp(x: Array) -> Array:
    """Marks an exponential less such a shift, whose underflow says nothing about the result."""
    return jnp.exp(x)


@shifted_exp.defjvp
def _shifted_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = shifted_exp(*primals)
    return value, value * tangents[0]


class _Wide(NamedTuple):
    """The number `mantissa * exp(exponent)`."""

    mantissa: Array
    exponent: Array

    @staticmethod
    def of(x: "_Wide | Array") -> "_Wide":
        return x if isinstance(x, _Wide) else _Wide(jnp.asarray(x), jnp.zeros_like(x))

    @staticmethod
    def exp(x: Array) -> "_Wide":
        return _Wide(jnp.ones_like(x), x)

    @property
    def log_size(self) -> Array:
        return self.exponent + jnp.log(jnp.abs(self.mantissa))

    def normalized(self) -> "_Wide":
        """The same number with a mantissa of size about 1, or 0."""
        shift = any_shift(jnp.log(jnp.abs(self.mantissa)))
        return _Wide(self.mantissa * jnp.exp(-shift), self.exponent + shift)

    def over(self, shift: Array) -> Array:
        """The number divided by exp(shift). The exponent of a zero may be anything."""
        return self.mantissa * shifted_exp(jnp.minimum(self.exponent - shift, 2 * _LOG_HUGE))

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent


def _add(op: Op, a: _Wide, b: _Wide) -> _Wide:
    shift = any_shift(jnp.maximum(a.log_size, b.log_size))
    return _Wide(op.bind(a.over(shift), b.over(shift))[0], shift)


def _multiply(op: Op, a: _Wide, b: _Wide) -> _Wide:
    a, b = a.normalized(), b.normalized()
    exponent = a.exponent + b.exponent if op.name == "mul" else a.exponent - b.exponent
    return _Wide(op.bind(a.mantissa, b.mantissa)[0], exponent)


def _power(op: Op, a: _Wide, *power: _Wide) -> _Wide:
    a, plain = a.normalized(), [x.mantissa for x in power]
    factor: Any = plain[0] if plain else {"sqrt": 0.5, "square": 2}.get(op.name, op.params.get("y"))
    exponent = jnp.where(factor == 0, 0, a.exponent * factor)
    return _Wide(op.bind(a.mantissa, *plain)[0], exponent.astype(a.exponent.dtype))


def _sum(op: Op, a: _Wide) -> _Wide:
    axes = op.params["axes"]
    shift = any_shift(a.log_size.max(axes, keepdims=True))
    return _Wide(a.over(shift).sum(axes), shift.squeeze(axes))


def _product(op: Op, a: _Wide) -> _Wide:
    a, axes = a.normalized(), op.params["axes"]
    return _Wide(a.mantissa.prod(axes), a.exponent.sum(axes))


def _dot(op: Op, *factors: _Wide) -> _Wide:
    contracted, _ = op.params["dimension_numbers"]
    pairs = list(zip(factors, contracted, strict=True))
    shifts = [any_shift(x.log_size.max(tuple(axes), keepdims=True)) for x, axes in pairs]
    (mantissa,) = op.bind(*map(_Wide.over, factors, shifts))
    first, second = shifts
    exponent = op.bind(first, jnp.ones_like(second))[0] + op.bind(jnp.ones_like(first), second)[0]
    return _Wide(mantissa, exponent)


def _cosh(x: Array) -> _Wide:
    shift = any_shift(jnp.abs(x))
    return _Wide((jnp.exp(x - shift) + jnp.exp(-x - shift)) / 2, shift)


def _log1p(a: _Wide) -> Array:
    is_huge = (a.log_size > _LOG_HUGE) & (a.mantissa > 0)
    huge, rest = (
        _Wide(jnp.where(flag, a.mantissa, 1), jnp.where(flag, a.exponent, 0))
        for flag in (is_huge, ~is_huge)
    )
    return jnp.where(is_huge, huge.log(), jnp.log1p(rest.over(jnp.zeros_like(a.exponent))))


def _xlogy(x: Array, a: _Wide) -> Array:
    return xlogy(x, a.mantissa) + jnp.where(x == 0, 0, x * a.exponent)


def _bessel(scaled: Callable[[Array], Array]) -> Callable[[Array], _Wide]:
    return lambda x: _Wide(scaled(x), jnp.abs(x))


# Functions of plain numbers that leave the range of floats.
_SOURCES: dict[str, Callable[[Array], _Wide]] = {
    "exp": _Wide.exp,
    "exp2": lambda x: _Wide.exp(x * math.log(2)),
    "cosh": _cosh,
    "logistic": lambda x: _Wide.exp(-jnp.logaddexp(-x, 0)),
    "erfc": lambda x: _Wide(jnp.full_like(x, 2), log_ndtr(-math.sqrt(2) * x)),
    "custom:ndtr": lambda x: _Wide.exp(log_ndtr(x)),
    "custom:gamma_real": lambda x: _Wide(gammasgn(x), lax.lgamma(x)),
    "custom:i0": _bessel(i0e),
    "custom:i0_impl": _bessel(i0e),
    "custom:i1_impl": _bessel(i1e),
}
_ARITHMETIC: dict[str, Callable[..., _Wide]] = {
    **dict.fromkeys(("add", "sub"), _add),
    **dict.fromkeys(("mul", "div"), _multiply),
    **dict.fromkeys(("pow", "integer_pow", "square", "sqrt"), _power),
    **dict.fromkeys(("neg", "abs"), lambda op, a: a._replace(mantissa=op.bind(a.mantissa)[0])),
    "reduce_sum": _sum,
    "reduce_prod": _product,
    "dot_general": _dot,
}
_LOGARITHMS: dict[str, Callable[..., Array]] = {
    "log": _Wide.log,
    "log1p": _log1p,
    "custom:xlogy": _xlogy,
}


def _operands(op: Op) -> tuple[int, ...]:
    """The inputs that an operation can take as wide numbers."""
    if op.name in _LOGARITHMS:
        return op.inputs[-1:]
    if op.name == "select_n":
        return op.inputs[1:]
    if op.name in MOVES and len(op.outputs) == 1 and op.name != "pad":
        return op.inputs[: MOVES[op.name]]
    return op.inputs[: 1 if op.name == "pow" else None] if op.name in _ARITHMETIC else ()


@cached(1024)
def _plan(program: Program) -> frozenset[int]:
    """The slots that lie between a source and a logarithm that depends on the arguments."""
    makers = {slot: op for op in program.ops for slot in op.outputs}

    def maker(slot: int) -> str:
        while slot in makers and makers[slot].name in RESHAPES:
            slot = makers[slot].inputs[0]
        return makers[slot].name if slot in makers else ""

    def is_source(op: Op) -> bool:
        if op.name == "exp" and op.inputs[0] in makers:  # unless its author has kept it in range
            inner = makers[op.inputs[0]]
            shifts = ("stop_gradient", "reduce_max", "max", "custom:any_shift")
            tame = {"sub": shifts, "neg": ("abs", "custom:any_shift")}.get(inner.name, ())
            return maker(inner.inputs[-1]) not in tame
        is_high = op.name == "integer_pow" and abs(op.params["y"]) >= _HIGH_POWER
        is_general = op.name == "pow" and op.inputs[1] not in program.literals
        return is_high or is_general or op.name in (*_SOURCES, "reduce_prod")

    wide: set[int] = set()
    for op in program.ops:
        is_real = len(op.outputs) == 1 and program.is_float(op.outputs[0])
        has_wide_operand = not wide.isdisjoint(_operands(op))
        if is_real and op.name not in _LOGARITHMS and (has_wide_operand or is_source(op)):
            wide.update(op.outputs)
    needed: set[int] = set()
    for op in reversed(program.ops):
        is_sink = op.name in _LOGARITHMS and op.inputs[-1] in program.varying
        if is_sink or not needed.isdisjoint(op.outputs):
            needed.update(wide.intersection(_operands(op)))
    return frozenset(needed)


def needs_log_space(program: Program) -> bool:
    """Whether the program takes the logarithm of something that may leave the range of floats."""
    return bool(_plan(program))


def run_in_log_space(program: Program, inputs: Sequence[Any]) -> Array:
    """The program's first result."""
    plan, wides = _plan(program), dict[int, _Wide]()

    def apply(op: Op, *args: Any) -> list[Any]:
        operands = _operands(op)
        positions = [i for i, slot in enumerate(op.inputs) if slot in operands]
        positions = positions[:1] if op.name == "pow" else positions  # as in x ** x
        if op.name in _LOGARITHMS and operands[0] in plan:
            return [_LOGARITHMS[op.name](*args[:-1], wides[operands[0]])]
        if not plan.isdisjoint(op.outputs):
            wide = [
                _Wide.of(wides.get(op.inputs[i], x) if i in positions else x)
                for i, x in enumerate(args)
            ]
            wides[op.outputs[0]] = _apply_wide(op, wide, positions)
        return apply_op(op, *args)

    return jnp.asarray(program.run(inputs, apply)[program.results[0]])


def _apply_wide(op: Op, args: list[_Wide], positions: list[int]) -> _Wide:
    if op.name in _SOURCES:
        return _SOURCES[op.name](args[0].mantissa)
    if op.name in _ARITHMETIC:
        return _ARITHMETIC[op.name](op, *args)
    exponents = [x.exponent if i in positions else x.mantissa for i, x in enumerate(args)]
    (exponent,) = op.filling_with_zero().bind(*exponents)
    return _Wide(op.bind(*(x.mantissa for x in args))[0], exponent)
