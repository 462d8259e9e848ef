"""The log of a map's Jacobian determinant, also where the map saturates and its slope underflows.

This is forward-mode differentiation in which each number's derivative is kept as a product, of a
slope and the exponential of a scale. Functions that saturate or blow up add
their log-slope to the scale.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import ANY_ELEMENTWISE, MOVES
from jaxmc._src.tracing.program import Op

_Slope = tuple[Any, Array]  # a factor, and the log of another


class _Moving(NamedTuple):
    """A value whose derivative is `slope * exp(scale)`."""

    value: Array
    slope: Array
    scale: Array


def log_logistic_slope(x: Array) -> Array:
    """log(s (1 - s)) for s = sigmoid(x)."""
    size = jnp.where(x < 0, -x, x)
    return -size - 2 * jnp.log1p(jnp.exp(-size))


def _power_slope(x: Array, y: Array | int) -> _Slope:
    """That of x^y in x."""
    is_positive = x > 0
    plain = jnp.where(is_positive, 1, x) ** (y - 1)
    return y * plain, (y - 1) * jnp.log(jnp.where(is_positive, x, 1))


def _quotient_slopes(x: Array, y: Array) -> list[_Slope]:
    log_size = jnp.log(jnp.abs(y))
    return [(jnp.sign(y), -log_size), (-x, -2 * log_size)]


# The functions whose slopes under- or overflow, with one slope for each argument.
_SLOPES: dict[str, Callable[..., list[_Slope]]] = {
    "tanh": lambda x, **_: [(4, log_logistic_slope(2 * x))],
    "logistic": lambda x, **_: [(1, log_logistic_slope(x))],
    "exp": lambda x, **_: [(1, x)],
    "expm1": lambda x, **_: [(1, x)],
    "exp2": lambda x, **_: [(math.log(2), x * math.log(2))],
    "erf": lambda x: [(2 / math.sqrt(math.pi), -(x**2))],
    "erfc": lambda x: [(-2 / math.sqrt(math.pi), -(x**2))],
    "custom:ndtr": lambda x, **_: [(1 / math.sqrt(2 * math.pi), -(x**2) / 2)],
    "integer_pow": lambda x, y: [_power_slope(x, y)],
    "pow": lambda x, y: [_power_slope(x, y), (jnp.log(x), y * jnp.log(x))],
    "div": _quotient_slopes,
    "custom:logaddexp": lambda x, y, **_: [(1, jax.nn.log_sigmoid(d)) for d in (x - y, y - x)],
}


def _largest(scales: list[Array]) -> Array:
    """A scale that several numbers can share. Alone, a scale stays as it is."""
    if len(scales) == 1:
        return scales[0]
    return lax.stop_gradient(functools.reduce(jnp.maximum, scales))


def _rescaled(x: _Moving, scale: Array) -> Array:
    return x.slope if scale is x.scale else x.slope * jnp.exp(x.scale - scale).astype(x.slope.dtype)


def _apply(op: Op, *args: Any) -> list[Any]:
    moving = {i: x for i, x in enumerate(args) if isinstance(x, _Moving)}
    values = [x.value if isinstance(x, _Moving) else x for x in args]
    if not moving:
        return apply_op(op, *values)

    def at(others: dict[int, Array], op: Op = op) -> list[Any]:
        return apply_op(op, *(others.get(i, x) for i, x in enumerate(values)))

    if op.name in _SLOPES:
        (value,), own = at({}), _SLOPES[op.name](*values, **op.params)
        parts = [
            _Moving(value, x.slope * own[i][0], x.scale + own[i][1]) for i, x in moving.items()
        ]
        common = _largest([part.scale for part in parts])
        slope = functools.reduce(jnp.add, (_rescaled(part, common) for part in parts))
        return [_Moving(*jnp.broadcast_arrays(value, slope, common))]

    carried = range(1, len(args)) if op.name == "select_n" else range(MOVES.get(op.name, 0))
    if carried and op.name != "stop_gradient":  # each number takes its scale along
        slopes = {i: x.slope for i, x in moving.items()}
        still = {i: jnp.zeros_like(x) for i, x in enumerate(values) if i in carried}
        scales = at(still | {i: x.scale for i, x in moving.items()}, op.filling_with_zero())
    elif op.name in ANY_ELEMENTWISE:
        scales = [_largest([x.scale for x in moving.values()])]
        shape = jnp.broadcast_shapes(*map(jnp.shape, values))
        values = [jnp.broadcast_to(x, shape) if i in moving else x for i, x in enumerate(values)]
        slopes = {i: jnp.broadcast_to(_rescaled(x, scales[0]), shape) for i, x in moving.items()}
    else:
        scales = [jnp.zeros(())] * len(op.outputs)
        slopes = {i: _rescaled(x, scales[0]) for i, x in moving.items()}
    results, tangents = jax.jvp(at, ({i: values[i] for i in moving},), (slopes,))
    return [
        _Moving(y, slope, jnp.broadcast_to(scale, y.shape).astype(y.dtype))
        if holds_floats(y)
        else y
        for y, slope, scale in zip(results, tangents, scales, strict=True)
    ]


def log_jacobian(fn: Function, x: PyTree) -> Array:
    """log |det| of the Jacobian at one point, for a map between equally many real numbers."""
    source, image = Layout.of(*fn.arguments), Layout.of(fn.result)
    vector = source.ravel(x)

    def along(direction: Array) -> tuple[Array, Array]:
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(source.unravel(direction)), strict=True)
        arguments = [_Moving(value, slope, jnp.zeros_like(value)) for value, slope in pairs]
        values = fn.program.run([*fn.inputs(x)[: -len(arguments)], *arguments], _apply)
        results = [values[slot] for slot in fn.program.results]
        found = [y if isinstance(y, _Moving) else _Moving(y, 0 * y, 0 * y) for y in results]
        slopes, scales = (
            jax.tree.unflatten(image.structure, [y[i] for y in found]) for i in (1, 2)
        )
        return image.ravel(slopes), image.ravel(scales)

    if "custom_vjp_call" in fn.primitives:  # which has no forward mode
        jacobian = jax.jacrev(lambda v: image.ravel(fn(source.unravel(v))))(vector)
        return jnp.linalg.slogdet(jacobian).logabsdet
    if source.size == 1:
        slope, scale = along(jnp.ones_like(vector))
        return jnp.log(jnp.abs(slope[0])) + scale[0]
    slopes, scales = jax.vmap(along)(jnp.eye(source.size, dtype=vector.dtype))
    return jnp.linalg.slogdet(slopes)[1] + scales[0].sum()
