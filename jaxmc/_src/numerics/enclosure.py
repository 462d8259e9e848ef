"""Proved bounds on a user's function over boxes.

Running its program on intervals gives the natural enclosure. Where the function is continuous,
the mean-value form f(c) + f'(box) (box - c) is a second one, whose excess shrinks with the square
of the box's size, however many terms the function sums. The result is their intersection.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.core.capture import Function, as_scalar, capture
from jaxmc._src.core.control import map_in_chunks
from jaxmc._src.core.program import Op, Program
from jaxmc._src.core.struct import Struct
from jaxmc._src.numerics import interval as iv
from jaxmc._src.numerics.flat import Layout
from jaxmc._src.numerics.interval import Interval
from jaxmc._src.numerics.interval_rules import ATOMIC_CALLS, UnsupportedPrimitiveError, apply

_MAX_UNROLLED = 64  # steps of a scan


class Bounds(NamedTuple):
    """What is known of a function on a box."""

    lower: Array
    upper: Array
    may_be_nan: Array
    center: Array  # an upper bound on the value at the centre, or NaN
    variation: Array  # how much it may change along each axis, or NaN if that is unknown


@jax.custom_jvp
def any_shift(x: Array) -> Array:
    """Marks the number that logsumexp subtracts and adds back, whose value does not matter."""
    return x + 0


any_shift.defjvps(lambda tangent, result, x: jnp.zeros_like(result))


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
        trail += [makers[slot].name] * (makers[slot].name not in (*reshapes, "abs"))
        slot = makers[slot].inputs[0]
    return slot in makers and trail in (
        ["log", "reduce_sum", "exp"],
        ["log", "reduce_sum", "mul", "exp"],
    )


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


def _flatten(name: str, fn: Callable[[Array], Any], vector: Any) -> Function:
    """Captures with calls inlined, and so without users' own derivative rules."""
    return capture(name, fn, vector, is_opaque=lambda op: op.name in ATOMIC_CALLS)


def _run(fn: Function, x: Interval) -> Interval:
    inputs = [*fn.inputs(x.low)[:-1], x]
    return Interval.of(fn.program.run(inputs, apply)[fn.program.results[0]])


class Enclosure(Struct):
    """A function of a flat vector, with its gradient if that has interval rules too."""

    fn: Function
    gradient: Function | None

    @staticmethod
    def of(name: str, fn: Callable[[Any], Any], layout: Layout) -> "Enclosure":
        """Prepares a scalar function. Raises if it uses an unsupported primitive."""
        vector = jax.eval_shape(layout.ravel, layout.point)

        def flat(x: Array) -> Array:
            return as_scalar(name, fn(layout.unravel(x))).astype(x.dtype)

        def vetted(fn: Callable[[Array], Array]) -> Function:
            function = _flatten(name, fn, vector)
            jax.eval_shape(lambda x: _run(function, Interval.of(x)), vector)
            return function

        given = _flatten(name, flat, vector)
        lengths = [op.params["length"] for op in given.program.ops if op.name == "scan"]
        if lengths and sum(lengths) <= _MAX_UNROLLED:
            with contextlib.suppress(TypeError), jax.disable_jit():
                given = _flatten(name, flat, vector)
        value, gradient = vetted(_rewritten(given, False)), None
        with contextlib.suppress(UnsupportedPrimitiveError, NotImplementedError, ValueError):
            gradient = vetted(jax.grad(_rewritten(given, True)))
        return Enclosure(value, gradient)

    def __call__(self, low: Array, high: Array) -> Bounds:
        box = Interval(low, high, jnp.zeros(low.shape, bool))
        middle = Interval.of(jnp.clip(low / 2 + high / 2, low, high))
        both = jax.tree.map(lambda a, b: jnp.stack([a, b]), box[:3], middle[:3])
        ranges = jax.vmap(lambda parts: _run(self.fn, Interval(*parts)))(both)
        natural, center = (jax.tree.map(lambda a, i=i: a[i], ranges) for i in (0, 1))
        at_center = jnp.where(center.is_empty, jnp.nan, center.high)
        if self.gradient is None:
            return Bounds(*natural[:3], at_center, jnp.full_like(low, jnp.nan))

        slopes = _run(self.gradient, box)
        changes = iv.multiply(slopes, iv.add(box, iv.negate(middle)))
        form = iv.add(center, iv.total(jnp.sum, changes, low.size))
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

    def map(self, low: Array, high: Array) -> Bounds:
        """The bounds on boxes along a leading axis."""
        return map_in_chunks(lambda box: self(*box), (low, high), 8 * self.fn.width * low.shape[1])
