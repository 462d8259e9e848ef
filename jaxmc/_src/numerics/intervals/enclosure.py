"""Proved bounds on a user's function over boxes.

Running its program on intervals gives the natural enclosure. Where the function is continuous,
the mean-value form f(c) + f'(box) (box - c) is a second one, whose excess shrinks with the square
of the box's size, however many terms the function sums. The result is their intersection.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.base.trees import Shaped, take
from jaxmc._src.numerics.intervals import arithmetic as iv
from jaxmc._src.numerics.intervals.arithmetic import Interval
from jaxmc._src.numerics.intervals.rules import (
    ATOMIC_CALLS,
    INEXACT,
    UnsupportedPrimitiveError,
    apply,
)
from jaxmc._src.tracing.capture import Function, as_scalar, capture_with
from jaxmc._src.tracing.identity import Static, static_op
from jaxmc._src.tracing.jaxprs import TABLE_CALLS
from jaxmc._src.tracing.log_space import any_shift, run_in_log_space
from jaxmc._src.tracing.program import Op, Program, is_custom
from jaxmc._src.tracing.unrolling import StepByStep

_MAX_UNROLLED = 64  # steps of a scan; each adds its operations to every evaluation


class Bounds(NamedTuple):
    """What is known of a function on a box."""

    lower: Array
    upper: Array
    may_be_nan: Array
    center: Array  # an upper bound on the value at the centre, or NaN
    variation: Array  # how much it may change along each axis, or NaN if that is unknown


def _is_cancelling_shift(program: Program, op: Op) -> bool:
    """Whether `op` makes the m of log(sum(exp(a - m))) + m, and m is used nowhere else."""
    makers = {slot: each for each in program.ops for slot in each.outputs}
    reshapes = ("broadcast_in_dim", "reshape", "squeeze")

    def uses(slot: int) -> list[tuple[Op, int]]:
        direct = [(o, i) for o in program.ops for i, s in enumerate(o.inputs) if s == slot]
        return [
            u for o, i in direct for u in (uses(o.outputs[0]) if o.name in reshapes else [(o, i)])
        ]

    if op.name != "stop_gradient" or op.outputs[0] in program.results:
        return False
    found = {(user.name, position): user for user, position in uses(op.outputs[0])}
    if len(uses(op.outputs[0])) != 2 or set(found) != {("sub", 1), ("add", 1)}:
        return False
    trail, slot = [], found["add", 1].inputs[0]
    while slot in makers and makers[slot] is not found["sub", 1]:
        if makers[slot].name not in (*reshapes, "abs"):
            trail.append(makers[slot].name)
        slot = makers[slot].inputs[0]
    plain, weighted = ["log", "reduce_sum", "exp"], ["log", "reduce_sum", "mul", "exp"]
    return slot in makers and trail in (plain, weighted)


def _rewritten(fn: Function, for_gradient: bool) -> Callable[[Array], Array]:
    """The same function, in a form whose intervals are tighter."""

    def rewrite(op: Op, *args: Any) -> list[Any]:
        if _is_cancelling_shift(fn.program, op):
            return [any_shift(*args)]
        if op.name == "stop_gradient":  # the true derivative is needed
            return list(args)
        if for_gradient and op.name in ("max", "min"):
            a, b = jnp.broadcast_arrays(*args)
            return [jnp.where((a >= b) if op.name == "max" else (a <= b), a, b)]
        if op.name == "mul" and op.inputs[0] == op.inputs[1]:
            return [args[0] ** 2]
        return op.bind(*args)

    return lambda x: fn.program.run(fn.inputs(x), rewrite)[fn.program.results[0]]


def _is_custom_or_table(op: Op) -> bool:
    return is_custom(op) or op.name in TABLE_CALLS


def _capture(
    name: str, fn: Callable[[Array], Any], vector: Shaped, is_opaque: Callable[[Op], bool]
) -> Function:
    """Captures a function with its short scans written out, since a loop has no interval rule."""
    captured, budget = capture_with(name, fn, vector, is_opaque=is_opaque), _MAX_UNROLLED
    while True:  # each pass spends some of the budget, and lays bare the scans one level down
        num_steps = sum(op.params["length"] for op in captured.program.ops if op.name == "scan")
        if not 0 < num_steps <= budget:
            return captured
        budget -= num_steps
        written_out = functools.partial(captured.walked, StepByStep())
        captured = capture_with(name, written_out, vector, is_opaque=is_opaque)


def _flatten(name: str, fn: Callable[[Array], Any], vector: jax.ShapeDtypeStruct) -> Function:
    """Captures with calls inlined, and so without users' own derivative rules."""
    return _capture(name, fn, vector, lambda op: op.name in (*ATOMIC_CALLS, *TABLE_CALLS))


@compiled("op")
def _apply_to_batch(op: Static[Op], *args: Any) -> list[Interval]:
    """Intervals have a leading axis of boxes, which has length 1 if they are the same for all."""
    size = max(len(x.low) for x in args if isinstance(x, Interval))
    axes = [0 if isinstance(x, Interval) and len(x.low) == size else None for x in args]
    shared = [isinstance(x, Interval) and len(x.low) < size for x in args]
    args = tuple(take(x, 0) if is_shared else x for x, is_shared in zip(args, shared, strict=True))
    return jax.vmap(functools.partial(apply, op.code), axes)(*args)


def _batch_of_one(x: Array | np.ndarray) -> Interval:
    return jax.tree.map(lambda part: np.asarray(part)[None], _exactly(x))


_map = compiled()(lambda fn, points: fn.map(points))
_exactly = compiled()(Interval.of)


class _Constant(NamedTuple):
    """A value that does not depend on the box, and its bounds if rounding may have moved it."""

    value: Any
    bounds: Interval | None = None


class _Interpreter:
    """Runs a function on a batch of boxes, one operation at a time.

    Each rule is compiled alone and shared between functions. Compiling a whole program of them
    would take XLA many seconds.
    """

    def __init__(self, fn: Function, vector: jax.ShapeDtypeStruct) -> None:
        self.program = fn.program
        self.constants = fn.inputs(vector)[:-1]
        self.steps = {id(op): static_op(op) for op in fn.program.ops}
        self.known: dict[int, list[_Constant]] = {}

    def _apply(self, op: Op, *args: Any) -> list[Any]:
        known = [x if isinstance(x, Interval | _Constant) else _Constant(x) for x in args]
        operands = [x if isinstance(x, Interval) else x.bounds or x.value for x in known]
        if any(isinstance(x, Interval) for x in known):
            return _apply_to_batch(self.steps[id(op)], *operands)
        if id(op) not in self.known:
            self.known[id(op)] = self._fold(op, known, operands)
        return self.known[id(op)]

    def _fold(self, op: Op, known: list[Any], operands: list[Any]) -> list[_Constant]:
        """Computes constants. Elementary functions of them round differently in each program."""
        with jax.debug_nans(False), jax.debug_infs(False):
            values = op.bind(*(x.value for x in known))
        if op.name in INEXACT and not isinstance(operands[0], Interval):
            operands[0] = _batch_of_one(operands[0])
        is_real = all(jnp.issubdtype(value.dtype, jnp.floating) for value in values)
        if is_real and any(isinstance(x, Interval) for x in operands):
            with contextlib.suppress(UnsupportedPrimitiveError):
                return list(map(_Constant, values, _apply_to_batch(self.steps[id(op)], *operands)))
        return [_Constant(value) for value in values]

    def __call__(self, boxes: Interval) -> Interval:
        value = self.program.run([*self.constants, boxes], self._apply)[self.program.results[0]]
        if isinstance(value, Interval):
            return value
        value = value if isinstance(value, _Constant) else _Constant(value)
        bounds = value.bounds or _batch_of_one(value.value)
        return jax.tree.map(lambda part: np.repeat(part, len(boxes.low), axis=0), bounds)


class Enclosure:
    """Bounds a scalar function on boxes. Using it raises if a primitive has no interval rule."""

    def __init__(self, name: str, fn: Callable[[Any], Any], layout: Layout) -> None:
        vector = jax.eval_shape(layout.ravel, layout.point)

        def flat(x: Array) -> Array:
            def plain(x: Array) -> Array:
                return as_scalar(name, fn(layout.unravel(x))).astype(x.dtype)

            whole = _capture(name, plain, x, _is_custom_or_table)
            return run_in_log_space(whole.program, whole.inputs(x))

        given = _flatten(name, flat, vector)
        self.fn, self.width = given, given.width * layout.size
        self.value = _Interpreter(_flatten(name, _rewritten(given, False), vector), vector)
        self.gradient: _Interpreter | None = None
        with contextlib.suppress(NotImplementedError, ValueError):
            gradient = _flatten(name, jax.grad(_rewritten(given, True)), vector)
            self.gradient = _Interpreter(gradient, vector)

    def computed(self, points: np.ndarray) -> np.ndarray:
        """The function itself at the rows of `points`."""
        return np.asarray(_map(self.fn, points))

    def __call__(self, low: AnyArray, high: AnyArray) -> Bounds:
        """The bounds on the boxes whose corners are the rows of `low` and `high`."""
        flags: tuple[Any, Any] = np.zeros(low.shape, bool), np.zeros(len(low), bool)
        middle = np.clip(low / 2 + high / 2, low, high)
        box, point = Interval(low, high, *flags), Interval(middle, middle, *flags)
        natural, slopes = self.value(box), None
        try:
            slopes = None if self.gradient is None else self.gradient(box)
        except UnsupportedPrimitiveError:
            self.gradient = None
        return _intersect(box, point, natural, self.value(point), slopes)


@compiled()
@jax.vmap
def _intersect(
    box: Interval, middle: Interval, natural: Interval, center: Interval, slopes: Interval | None
) -> Bounds:
    at_center = jnp.where(center.is_empty, jnp.nan, center.high)
    if slopes is None:
        return Bounds(*natural[:3], at_center, jnp.full_like(box.low, jnp.nan))
    changes = iv.multiply(slopes, iv.add(box, iv.negate(middle)))
    form = iv.add(center, iv.total(jnp.sum, changes, box.low.size))
    # The form bounds the exact function. Allow for the rounding of the computed one.
    rounding = center.high - center.low
    is_valid = ~(natural.may_jump | natural.may_be_nan | form.may_be_nan)
    is_valid &= (form.size < math.inf) & (natural.size < math.inf)
    return Bounds(
        jnp.where(is_valid, jnp.maximum(natural.low, form.low - rounding), natural.low),
        jnp.where(is_valid, jnp.minimum(natural.high, form.high + rounding), natural.high),
        natural.may_be_nan,
        at_center,
        jnp.where(is_valid, changes.size, jnp.nan),
    )
