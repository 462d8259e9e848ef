"""The interval rule of each supported primitive. Any other is refused by name, never guessed."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import DTypeLike

from jaxmc._src.numerics.intervals import arithmetic as iv
from jaxmc._src.numerics.intervals import tables
from jaxmc._src.numerics.intervals.arithmetic import Interval
from jaxmc._src.tracing.jaxprs import MOVES
from jaxmc._src.tracing.program import Op

INF = math.inf
_MAX_UNROLLED = 16  # rows or factors that a rule goes through one by one
_POSITIVE, _UNIT = (0.0, INF), (-1.0, 1.0)


class UnsupportedPrimitiveError(TypeError, NotImplementedError):
    """A function uses an operation that has no interval rule."""


def _refuse(op: Op, reason: str = "") -> UnsupportedPrimitiveError:
    return UnsupportedPrimitiveError(
        f"Cannot certify a function that applies the primitive `{op.name}` to its argument"
        f"{reason}: it has no interval rule. Rewrite that step with the operations listed in "
        "docs/certified.md, or sample without a certificate."
    )


def _monotone(fn: Callable[[Array], Array], **options: Any) -> Callable[[Interval], Interval]:
    return functools.partial(iv.monotone, fn, **options)


def _grows(x: Array, y: Array) -> Array:
    """The error of a function computed as the exponential of a rounded argument."""
    return jnp.abs(y) * (jnp.abs(x) / 8)


def _step(fn: Callable[[Array], Array], x: Interval) -> Interval:
    found = iv.result(fn(x.low), fn(x.high), x)
    return found._replace(may_jump=found.may_jump | jnp.any(found.low != found.high))


def _logaddexp(x: Interval, y: Interval) -> Interval:
    ends = [jnp.logaddexp(a, b) for a, b in zip(x[:2], y[:2], strict=True)]
    error = iv.allowed_error(x.low.dtype)
    more = [
        error * jnp.nan_to_num(jnp.exp(-jnp.abs(a - b) / 2))
        for a, b in zip(x[:2], y[:2], strict=True)
    ]
    return iv.result(ends[0], ends[1], x, y, relative=error, absolute=(more[0], more[1]))


def _any_shift(x: Interval) -> Interval:
    """A shift that cancels may be any one number. The highest keeps exponentials in range."""
    return Interval.of(jnp.where(jnp.isfinite(x.high), x.high, 0))


def _shifted_exp(x: Interval) -> Interval:
    found = iv.monotone(lax.exp, x, image=_POSITIVE)
    tiny = jnp.finfo(x.high.dtype).tiny
    return found._replace(high=jnp.where(x.high > -INF, jnp.maximum(found.high, tiny), found.high))


def _rsqrt(x: Interval) -> Interval:
    found = iv.monotone(lambda x: lax.rsqrt(jnp.abs(x)), x, domain=_POSITIVE, is_rising=False)
    return found._replace(low=jnp.where(x.holds(0), -INF, found.low))  # at minus zero


def _polynomial(x: Interval, *coefficients: Interval) -> Interval:
    return functools.reduce(lambda value, c: iv.add(iv.multiply(value, x), c), coefficients[::-1])


def _is_finite(x: Interval) -> Interval:
    return iv.decision((x.size < INF) & ~x.may_be_nan, (x.low < INF) & (x.high > -INF))


_ON_FLOATS: dict[str, Callable[..., Interval]] = {
    "abs": iv.absolute,
    "acos": _monotone(lax.acos, domain=_UNIT, image=_POSITIVE, is_rising=False),
    "acosh": _monotone(lax.acosh, domain=(1.0, INF), image=_POSITIVE),
    "add": iv.add,
    "add_any": iv.add,
    "asin": _monotone(lax.asin, domain=_UNIT),
    "asinh": _monotone(lax.asinh),
    "atan": _monotone(lax.atan),
    "atan2": iv.angle,
    "atanh": _monotone(lax.atanh, domain=_UNIT),
    "bessel_i0e": lambda x: iv.monotone(
        lax.bessel_i0e, iv.absolute(x), image=(0.0, jnp.inf), is_rising=False
    ),
    "bessel_i1e": iv.scaled_bessel_i1,
    "cbrt": _monotone(lax.cbrt),
    "ceil": functools.partial(_step, jnp.ceil),
    "clamp": lambda low, x, high: iv.minimum(iv.maximum(x, low), high),
    "cos": functools.partial(iv.wave, lax.cos, 0.0),
    "cosh": lambda x: iv.monotone(lax.cosh, iv.absolute(x), extra=_grows),
    "custom:any_shift": _any_shift,
    "custom:log_ndtr": _monotone(
        log_ndtr,
        image=(-INF, 0.0),
        extra=lambda x, y: 1 + (x < -19) * 1e-8 / iv.allowed_error(x.dtype),  # an asymptotic series
    ),
    "custom:ndtr": _monotone(
        ndtr, image=(0.0, 1.0), extra=lambda x, y: _grows(jnp.minimum(x, 0) ** 2, y)
    ),
    "custom:shifted_exp": _shifted_exp,
    "custom:logaddexp": _logaddexp,
    "digamma": iv.digamma,
    "div": iv.divide,
    "erf": _monotone(lax.erf, image=_UNIT),
    "erf_inv": _monotone(
        lax.erf_inv, domain=_UNIT, extra=lambda x, y: jnp.abs(y) / (1 - jnp.abs(x)) / 8
    ),
    "erfc": _monotone(
        lax.erfc,
        image=(0.0, 2.0),
        is_rising=False,
        extra=lambda x, y: _grows(jnp.maximum(x, 0) ** 2, y),
    ),
    "exp": _monotone(lax.exp, image=_POSITIVE),
    "exp2": _monotone(lax.exp2, image=_POSITIVE, extra=_grows),
    "expm1": _monotone(lax.expm1, image=(-1.0, INF)),
    "floor": functools.partial(_step, jnp.floor),
    "is_finite": _is_finite,
    "lgamma": iv.log_gamma,
    "log": _monotone(lax.log, domain=_POSITIVE),
    "log1p": _monotone(lax.log1p, domain=(-1.0, INF)),
    "log2": _monotone(jnp.log2, domain=_POSITIVE),
    "logistic": _monotone(lax.logistic, image=(0.0, 1.0)),
    "max": iv.maximum,
    "min": iv.minimum,
    "mul": iv.multiply,
    "neg": iv.negate,
    "one_minus_square": lambda x: iv.add(
        Interval.of(jnp.ones_like(x.low)), iv.negate(iv.integer_power(x, 2))
    ),
    "polynomial": _polynomial,
    "pow": iv.power,
    "rsqrt": _rsqrt,
    "sign": functools.partial(_step, jnp.sign),
    "sin": functools.partial(iv.wave, lax.sin, math.pi / 2),
    "sinh": _monotone(lax.sinh, extra=_grows),
    "sqrt": _monotone(lax.sqrt, domain=_POSITIVE, image=_POSITIVE),
    "square": lambda x: iv.integer_power(x, 2),
    "sub": lambda x, y: iv.add(x, iv.negate(y)),
    "tan": iv.tangent,
    "tanh": _monotone(lax.tanh, image=_UNIT),
}
_ON_ANYTHING: dict[str, Callable[..., Interval]] = {
    "eq": iv.equal,
    "ge": lambda x, y: iv.compare(jnp.less_equal, y, x),
    "gt": lambda x, y: iv.compare(jnp.less, y, x),
    "le": functools.partial(iv.compare, jnp.less_equal),
    "lt": functools.partial(iv.compare, jnp.less),
    "ne": lambda x, y: iv.invert(iv.equal(x, y)),
}
_LOOKUPS: dict[str, Callable[..., Interval]] = {
    "dynamic_slice": tables.look_up,
    "gather": tables.look_up,
    "jit:interp": tables.interpolate,
    "jit:searchsorted": tables.search_sorted,
}
_ON_BOOLEANS = ("and", "or", "reduce_and", "reduce_or")  # all monotone
_CORRECTLY_ROUNDED = (
    "abs add add_any ceil clamp div floor is_finite max min mul neg sign sqrt square sub"
)
INEXACT = {*_ON_FLOATS, "cumsum", "dot_general", "reduce_sum"} - {*_CORRECTLY_ROUNDED.split()}
ATOMIC_CALLS = [name for name in _ON_FLOATS if name.startswith("custom:")]


def _move(op: Op, args: tuple[Any, ...], positions: list[int]) -> list[Interval]:
    if any(isinstance(x, Interval) for i, x in enumerate(args) if i not in positions):
        raise _refuse(op, " as an index")
    data = {i: Interval.of(args[i]) for i in positions}

    def bind(part: Callable[[Interval], Array], op: Op = op) -> list[Array]:
        return op.bind(*(part(data[i]) if i in data else x for i, x in enumerate(args)))

    flags = bind(lambda x: x.may_be_nan.astype(x.low.dtype), op.filling_with_zero())
    may_jump = functools.reduce(jnp.logical_or, [x.may_jump for x in data.values()])
    parts = zip(bind(lambda x: x.low), bind(lambda x: x.high), flags, strict=True)
    return [
        Interval(Interval.of(low).low, Interval.of(high).high, (flag != 0) | (low != low), may_jump)
        for low, high, flag in parts
    ]


def _convert(op: Op, x: Interval) -> Interval:
    old, new = x.low.dtype, op.params["new_dtype"]
    if new == np.bool_:
        return iv.invert(iv.equal(x, Interval.of(jnp.zeros_like(x.low))))
    if jnp.issubdtype(new, jnp.floating) and jnp.issubdtype(old, jnp.floating):
        return iv.result(
            x.low.astype(new), x.high.astype(new), x, relative=float(jnp.finfo(new).eps)
        )
    if jnp.issubdtype(old, jnp.floating) and jnp.issubdtype(new, jnp.signedinteger):
        return tables.to_whole(x, new)
    if jnp.issubdtype(old, jnp.floating) or not jnp.issubdtype(new, jnp.number):
        raise _refuse(op, f" to make {new}")
    return Interval(x.low.astype(new), x.high.astype(new), x.may_be_nan, jnp.any(x.low != x.high))


def _dot(op: Op, x: Interval, y: Interval) -> Interval:
    contracted, batch = op.params["dimension_numbers"]

    def arrange(z: Interval, side: int) -> Interval:
        free = [i for i in range(z.low.ndim) if i not in (*contracted[side], *batch[side])]
        sizes = [
            math.prod(z.low.shape[i] for i in axes)
            for axes in (batch[side], free, contracted[side])
        ]
        shape = (sizes[0], *((1, sizes[1]) if side else (sizes[1], 1)), sizes[2])
        parts = (a.transpose(*batch[side], *free, *contracted[side]).reshape(shape) for a in z[:3])
        return Interval(*parts, z.may_jump)  # type: ignore[call-arg]

    terms = iv.multiply(arrange(x, 0), arrange(y, 1))
    shape = jax.eval_shape(lambda a, b: op.bind(a, b)[0], x.low, y.low).shape
    return iv.total(lambda a: a.sum(-1).reshape(shape), terms, terms.low.shape[-1])


def _extreme(op: Op, x: Interval) -> Interval:
    def largest(x: Interval) -> Interval:
        parts = (jnp.where(x.may_be_nan, -INF, x.low), x.high, x.may_be_nan)
        return Interval(*(part.max(op.params["axes"]) for part in parts), x.may_jump)  # type: ignore[call-arg]

    return largest(x) if op.name == "reduce_max" else iv.negate(largest(iv.negate(x)))


def _product(op: Op, x: Interval) -> Interval:
    axes = op.params["axes"]
    rows = [jnp.moveaxis(a, axes, range(len(axes))) for a in x[:3]]
    rows = [a.reshape(-1, *a.shape[len(axes) :]) for a in rows]
    if len(rows[0]) > _MAX_UNROLLED:
        raise _refuse(op, f" over more than {_MAX_UNROLLED} factors (sum their logarithms)")
    return functools.reduce(
        iv.multiply, [Interval(a, b, c, x.may_jump) for a, b, c in zip(*rows, strict=True)]
    )


def _triangular_solve(op: Op, matrix: Interval, right: Interval) -> Interval:
    """Substitution, one row at a time."""

    def part(x: Interval, fn: Callable[[Array], Array]) -> Interval:
        return Interval(fn(x.low), fn(x.high), fn(x.may_be_nan), x.may_jump)

    is_left, size = op.params["left_side"], matrix.low.shape[-1]
    if size > _MAX_UNROLLED:
        raise _refuse(op, f" with more than {_MAX_UNROLLED} rows")
    is_flipped = op.params["transpose_a"] == is_left
    matrix = part(matrix, jnp.matrix_transpose) if is_flipped else matrix
    right = right if is_left else part(right, jnp.matrix_transpose)
    solved: dict[int, Interval] = {}
    for i in range(size) if op.params["lower"] != is_flipped else reversed(range(size)):
        row = part(right, operator.itemgetter((..., i, slice(None))))
        entries = [part(matrix, operator.itemgetter((..., i, j, None))) for j in range(size)]
        for j, known in solved.items():
            row = iv.add(row, iv.negate(iv.multiply(entries[j], known)))
        solved[i] = row if op.params["unit_diagonal"] else iv.divide(row, entries[i])
    low, high, flags = (
        jnp.stack([solved[i][k] for i in range(size)], axis=-2 if is_left else -1) for k in range(3)
    )
    return Interval(low, high, flags, matrix.may_jump | right.may_jump)


def _first_true(op: Op, x: Interval) -> Interval:
    """`argmax` of booleans, with which `jnp.select` finds its case."""
    (axis,) = op.params["axes"]
    first_possible, first_certain = op.bind(x.high)[0], op.bind(x.low)[0]
    positions = lax.broadcasted_iota(first_certain.dtype, x.high.shape, axis)
    last = jnp.where(x.high, positions, 0).max(axis)
    has_true = x.low.any(axis)
    low, high = jnp.where(has_true, first_possible, 0), jnp.where(has_true, first_certain, last)
    return Interval(low, high, jnp.zeros(low.shape, bool), jnp.any(low != high))


def _select_case(index: Interval, *cases: Interval) -> Interval:
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        found = iv.choose(iv.decision(index.low >= number, index.high >= number), found, case)
    return found


def _scatter_add(
    op: Op, operand: Interval | Array, index: Interval | Array, updates: Interval | Array
) -> Interval:
    if isinstance(index, Interval):
        raise _refuse(op, " as an index")
    operand, updates = Interval.of(operand), Interval.of(updates)
    zeros = jnp.zeros_like(operand.low)
    return iv.add(
        operand, iv.total(lambda a: op.bind(zeros, index, a)[0], updates, updates.low.size)
    )


def apply(op: Op, *args: Any) -> list[Any]:
    """Applies an operation to intervals. What does not depend on them is computed as usual."""
    if not any(isinstance(x, Interval) for x in args):
        return op.bind(*args)
    has_uncertain_index = any(isinstance(x, Interval) for x in args[1:])
    is_indexed = op.name in ("gather", "dynamic_slice") and has_uncertain_index
    if op.name in MOVES and not is_indexed:
        return _move(op, args, list(range(min(MOVES[op.name], len(args)))))
    if op.name == "scatter":
        return _move(op, args, [0, 2])
    if op.name == "scatter-add":
        return [_scatter_add(op, *args)]
    found = _apply_rule(op, *map(Interval.of, args))
    return [found._replace(may_jump=jnp.asarray(found.may_jump, bool))]


def _apply_rule(op: Op, *args: Interval) -> Interval:
    """The interval rule of one operation, or its refusal.

    Rules that take any type come first, then those of booleans, and then those of floats. An
    operand that is repeated, as in x * x or x != x, is one number and not two, which gives a
    tighter bound.
    """
    name, x = op.name, args[0]
    kind, is_repeated = np.dtype(x.low.dtype).kind, len(args) == 2 and op.inputs[0] == op.inputs[1]
    if name == "convert_element_type":
        return _convert(op, x)
    if name in _LOOKUPS:
        return _LOOKUPS[name](op, *args)
    if kind == "i" and name in tables.WHOLE_OPERATIONS:
        return tables.on_wholes(op, *args)
    if name in ("eq", "ne") and is_repeated:
        is_nan = iv.decision(x.is_empty, x.may_be_nan)
        return is_nan if name == "ne" else iv.invert(is_nan)
    if name in _ON_ANYTHING:
        return _ON_ANYTHING[name](*args)
    if name == "select_n":
        return _select_case(*args)
    if kind == "b":
        if name == "argmax":
            return _first_true(op, x)
        if name == "not":
            return iv.invert(x)
        if name in _ON_BOOLEANS:
            return iv.decision(
                op.bind(*(a.low for a in args))[0], op.bind(*(a.high for a in args))[0]
            )
    if x.low.dtype not in (np.float32, np.float64):
        raise _refuse(op, f" in {x.low.dtype}")
    if name == "round":
        return _step(lambda end: op.bind(end)[0], x)
    if name == "integer_pow" or (name == "mul" and is_repeated):
        return iv.integer_power(x, op.params.get("y", 2))
    if name in _ON_FLOATS:
        shape = jnp.broadcast_shapes(*(a.low.shape for a in args))
        return _ON_FLOATS[name](*(_conformed(a, shape, x.low.dtype) for a in args))
    if name in ("reduce_sum", "cumsum"):
        axes = op.params["axes"] if name == "reduce_sum" else (op.params["axis"],)
        return iv.total(lambda a: op.bind(a)[0], x, math.prod(x.low.shape[axis] for axis in axes))
    if name in ("reduce_max", "reduce_min"):
        return _extreme(op, x)
    if name == "reduce_prod":
        return _product(op, x)
    if name == "dot_general":
        return _dot(op, *args)
    if name == "triangular_solve":
        return _triangular_solve(op, *args)
    raise _refuse(op)


def _conformed(x: Interval, shape: tuple[int, ...], dtype: DTypeLike) -> Interval:
    low, high, flags = (jnp.broadcast_to(part, shape) for part in x[:3])
    return Interval(low.astype(dtype), high.astype(dtype), flags, x.may_jump)
