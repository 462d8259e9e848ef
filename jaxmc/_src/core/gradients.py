"""Supplies gradients that autodiff would miss, and refuses those that would be silently wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.derivatives import (
    differentiate_as,
    refuse_gradient,
    zeros_differentiated_as,
)

T = TypeVar("T")


def in_forward_mode(fn: Callable[[T], Any], inputs: T) -> Any:
    """`fn(inputs)`, differentiable in reverse mode too although `fn` has a `while_loop`.

    Its Jacobian is formed in forward mode, so few numbers should be differentiated.
    """

    def surrogate(live: T, fixed: T, result: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(fixed)
        moving = {i: x for i, x in enumerate(jax.tree.leaves(live)) if x is not leaves[i]}
        start, unravel = ravel_pytree({i: leaves[i] for i in moving})

        def floats(vector: Array) -> list[Any]:
            values = unravel(vector)
            outputs = fn(
                jax.tree.unflatten(structure, [values.get(i, x) for i, x in enumerate(leaves)])
            )
            return [x if holds_floats(x) else None for x in jax.tree.leaves(outputs)]

        vector = ravel_pytree(moving)[0]
        linear = [
            x if slope is None else jnp.dot(slope, vector, precision="highest").astype(x.dtype)
            for x, slope in zip(jax.tree.leaves(result), jax.jacfwd(floats)(start), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(result), linear)

    return differentiate_as(fn, surrogate, inputs)


class HasTails(Protocol):
    """A law on the line, with the hook `tail` of a `Sampler`."""

    def tail(self, x: Array, is_upper: bool) -> Array: ...


class _Quantiles(NamedTuple):
    law: HasTails
    x: Array
    u: Array | None


def implicit_quantile(sampler: HasTails, x: Array, u: Array | None = None) -> Array:
    """Gives points on the line the derivatives of quantiles: dx = (du - dF(x)) / density(x).

    That suits any exact draw, however it was made (Figurnov, Mohamed and Mnih 2018).
    """

    def surrogate(live: _Quantiles, fixed: _Quantiles, x: Array) -> Array:
        is_upper = fixed.law.tail(lax.stop_gradient(x), False) > 0.5

        def signed_tail(law: HasTails, x: Array) -> Array:
            """F(x) up to a constant, from the smaller tail, which is the more precise."""
            return jnp.where(is_upper, -law.tail(x, True), law.tail(x, False))

        _, density = jax.jvp(lambda x: signed_tail(fixed.law, x), (x,), (jnp.ones_like(x),))
        level = 0 if live.u is None else live.u
        return ((level - signed_tail(live.law, x)) / density).astype(x.dtype)

    inputs = _Quantiles(sampler, lax.stop_gradient(x), u)
    return differentiate_as(lambda inputs: inputs.x, surrogate, inputs)


def gradient_only(x: Array) -> Array:
    """Zeros with the derivatives of `x`. Unless they are asked for, `x` is never computed."""
    return zeros_differentiated_as(lambda live, *_: live, x, like=x)


MOVING_SUPPORT = (
    "A score-function gradient is biased when the support depends on the parameter, or a step in "
    "the density does. If fn is continuous, use a sampler with pathwise gradients (a named "
    "distribution, jaxmc.inversion or jaxmc.ars) and expectation(..., gradient='pathwise'). If fn "
    "is a threshold, its chance is sampler.sf(threshold), which has a gradient."
)


def refuse_moving_support(value: T, ends: PyTree) -> T:
    """Refuses a score-function gradient in anything that moves the support."""
    return refuse_gradient(value, ends, MOVING_SUPPORT)


def refusals_of(x: Array) -> Array:
    """Zeros, whose derivative is zero too unless that of `x` is refused or NaN."""
    return 0 * gradient_only(x)


def nan_gradient_where(is_unknown: Array, x: Array) -> Array:
    """A zero, whose derivative in the flagged elements of `x` is NaN."""
    if not holds_floats(x):
        return jnp.zeros(())

    def surrogate(live: tuple[Array, Array], fixed: tuple[Array, Array], _: Array) -> Array:
        x, is_unknown = live[0], fixed[1]
        return x * jnp.where(is_unknown, jnp.nan, 0).astype(x.dtype)

    return zeros_differentiated_as(surrogate, (x, is_unknown), like=x).sum()
