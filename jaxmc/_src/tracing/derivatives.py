"""Derivative rules of our own, in a form that captured programs can compare."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxmc._src.backend.upgrades import without_upgrades
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_floats

T = TypeVar("T")


@without_upgrades()
def differentiate_as(
    primal: Callable[[T], Any], surrogate: Callable[[T, T, Any], Any], inputs: T
) -> Any:
    """Returns `primal(inputs)`, with the derivative of `surrogate(live, fixed, result)` in `live`.

    `live` and `fixed` both equal `inputs`. The surrogate is traced only when a derivative is asked
    for, and only the leaves being differentiated carry tangents. Higher derivatives follow `fixed`
    and `result` too. Neither function may close over a traced value.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def function(*leaves: Any) -> Any:
        return primal(jax.tree.unflatten(structure, leaves))

    def rule(leaves: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
        result, fixed = function(*leaves), jax.tree.unflatten(structure, leaves)
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        moving = {i: t for i, t in moving.items() if t.dtype != jax.dtypes.float0}

        def along(values: dict[int, Any]) -> Any:
            live = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return surrogate(jax.tree.unflatten(structure, live), fixed, result)

        with without_upgrades():
            return result, jax.jvp(along, ({i: leaves[i] for i in moving},), (moving,))[1]

    # Captured programs compare our rules by name, so the name must stand for all that this does.
    rule.__name__ = rule.__qualname__ = _rule_name(surrogate.__code__, structure)
    function.defjvp(entry_point(rule), symbolic_zeros=True)
    return function(*leaves)


def zeros_differentiated_as(
    surrogate: Callable[[T, T, Array], Array], inputs: T, like: ArrayLike
) -> Array:
    """`differentiate_as` for zeros of the shape and type of `like`, which only carry a derivative.

    Under `vmap` they have a batch axis if any of the inputs has. JAX needs that of a primal whose
    tangent has one. The compiler drops the dependence, so the inputs need not be computed.
    """
    shape, dtype = jnp.shape(like), jnp.result_type(like)

    def zeros(inputs: T) -> Array:
        leaves = jax.tree.leaves(inputs)
        ties = [jnp.where(False, jnp.ravel(leaf)[:1], 0).sum().astype(dtype) for leaf in leaves]
        return sum(ties, jnp.zeros(shape, dtype))

    return differentiate_as(zeros, surrogate, inputs)


_RULE_NUMBERS = itertools.count()


@functools.lru_cache(maxsize=4096)
def _rule_name(*identity: Any) -> str:
    return f"rule_{next(_RULE_NUMBERS)}"


NO_PATHWISE_GRADIENT = (
    "These draws have no pathwise gradient. Differentiate jaxmc.expectation(key, fn, sampler, n), "
    "which uses the score function, or draw with jaxmc.inversion or jaxmc.ars. To treat the draws "
    "as constants, sample from jax.lax.stop_gradient(sampler)."
)


class RefusedGradientError(TypeError):
    """A derivative was asked for that would have been wrong."""


@without_upgrades()
def refuse_gradient(value: T, inputs: PyTree, message: str | None = None) -> T:
    """Returns `value`, but raises `TypeError` if any of `inputs` is being differentiated.

    Examples:
        >>> steps = lambda t: jaxmc.extend.refuse_gradient(jnp.floor(t), t, "t moves a jump.")
        >>> try:
        ...     jax.grad(steps)(0.5)
        ... except TypeError as error:
        ...     print(error)
        t moves a jump.
    """
    traced = [
        leaf
        for leaf in jax.tree.leaves(inputs)
        if isinstance(leaf, jax.core.Tracer) and holds_floats(leaf)
    ]
    if not traced:
        return value
    # The guard is tied to the value, or JAX would drop it as dead code before differentiating.
    is_allowed = _guard(message or NO_PATHWISE_GRADIENT, traced)
    return jax.tree.map(lambda leaf: jnp.where(is_allowed, leaf, jnp.zeros_like(leaf)), value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, inputs: list[Any]) -> Any:
    return jnp.asarray(True)


@functools.partial(_guard.defjvp, symbolic_zeros=True)
def _guard_jvp(
    message: str, primals: tuple[list[Array]], tangents: tuple[list[Array | SymbolicZero]]
) -> tuple[Any, Any]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[0]):
        raise RefusedGradientError(message)
    return _guard(message, *primals), np.zeros((), jax.dtypes.float0)
