"""Derivative rules of our own, in a form that captured programs can compare."""

import functools
import itertools
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxmc._src.backend.devices import is_sharded, vary, varying_axes
from jaxmc._src.backend.upgrades import without_upgrades
from jaxmc._src.base.process import cached
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import holds_floats, holds_keys

T = TypeVar("T")


class Direction(NamedTuple, Generic[T]):
    """A pytree, and tangents for those of its leaves that are being differentiated, by position."""

    inputs: T
    tangents: dict[int, Array]

    @property
    def moving(self) -> dict[int, Array]:
        """The leaves that have tangents."""
        leaves = jax.tree.leaves(self.inputs)
        return {i: leaves[i] for i in self.tangents}

    def at(self, moving: dict[int, Array]) -> T:
        """The inputs, with other values for those leaves."""
        leaves, structure = jax.tree.flatten(self.inputs)
        return jax.tree.unflatten(structure, [moving.get(i, x) for i, x in enumerate(leaves)])

    def jvp(self, fn: Callable[[T], Any]) -> tuple[Any, Any]:
        """The value of a function of the inputs, and its derivative in this direction."""
        return jax.jvp(lambda moving: fn(self.at(moving)), (self.moving,), (self.tangents,))


@without_upgrades()
def _with_rule(
    primal: Callable[[T], Any],
    jvp: Callable[[Callable[[T], Any], Direction[T]], tuple[Any, Any]],
    inputs: T,
    code: CodeType,
) -> Any:
    """`primal(inputs)`, differentiated by `jvp(this same function, direction)`."""
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def function(*leaves: Any) -> Any:
        return primal(jax.tree.unflatten(structure, leaves))

    def rule(leaves: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        moving = {i: t for i, t in moving.items() if t.dtype != jax.dtypes.float0}
        direction = Direction(jax.tree.unflatten(structure, leaves), moving)
        with without_upgrades():
            return jvp(lambda inputs: function(*jax.tree.leaves(inputs)), direction)

    # Captured programs compare our rules by name, so the name must stand for all that this does.
    rule.__name__ = rule.__qualname__ = _rule_name(code, structure)
    function.defjvp(entry_point(rule), symbolic_zeros=True)
    return function(*leaves)


def differentiate_as(
    primal: Callable[[T], Any], surrogate: Callable[[T, T, Any], Any], inputs: T
) -> Any:
    """Returns `primal(inputs)`, with the derivative of `surrogate(live, fixed, result)` in `live`.

    `live` and `fixed` both equal `inputs`. The surrogate is traced only when a derivative is asked
    for, and only the leaves being differentiated carry tangents. Higher derivatives follow `fixed`
    and `result` too. Neither function may close over a traced value.
    """

    def jvp(function: Callable[[T], Any], direction: Direction[T]) -> tuple[Any, Any]:
        result = function(direction.inputs)
        return result, direction.jvp(lambda live: surrogate(live, direction.inputs, result))[1]

    return _with_rule(primal, jvp, inputs, surrogate.__code__)


def with_jvp(
    primal: Callable[[T], Any], jvp: Callable[[Direction[T]], tuple[Any, Any]], inputs: T
) -> Any:
    """Returns `primal(inputs)`. For a derivative, `jvp` gives both the value and its tangent.

    So `primal` is not run then. Neither function may close over a traced value.
    """

    def aligned_jvp(_: object, direction: Direction[T]) -> tuple[Any, Any]:
        value, tangent = jvp(direction)
        value = _batched_like(direction.inputs, value)
        return value, jax.tree.map(_varying_like, value, tangent) if is_sharded() else tangent

    return _with_rule(lambda x: _batched_like(x, primal(x)), aligned_jvp, inputs, jvp.__code__)


def _varying_like(value: Array, tangent: Array) -> Any:
    """The tangent, cast to vary over the same devices as its value."""
    if tangent.dtype == jax.dtypes.float0:
        return SymbolicZero(jax.typeof(value).to_tangent_aval())
    return vary(tangent, varying_axes([value]))


def _batched_like(inputs: PyTree, value: T) -> T:
    """`value`. Under `vmap` its leaves have the batch as their first axis, if any input has one.

    JAX takes it on trust that a function and its rule put the batch in the same places.
    """
    tie = _zero_tied_to(lax.stop_gradient(inputs), np.dtype(np.int32)) == 0
    return jax.tree.map(lambda leaf: jnp.where(tie, leaf, leaf), value)


def _zero_tied_to(inputs: PyTree, dtype: np.dtype) -> Array:
    """A zero that `vmap` takes to depend on every input. The compiler drops the dependence."""
    arrays = [jax.random.key_data(x) if holds_keys(x) else x for x in jax.tree.leaves(inputs)]
    ties = [jnp.where(False, jnp.ravel(x)[:1], 0).sum().astype(dtype) for x in arrays]
    return sum(ties, jnp.zeros((), dtype))


def zeros_differentiated_as(
    surrogate: Callable[[T, T, Array], Array], inputs: T, like: ArrayLike
) -> Array:
    """`differentiate_as` for zeros of the shape and type of `like`, which only carry a derivative.

    Under `vmap` they have a batch axis if any of the inputs has. JAX needs that of a primal whose
    tangent has one. The compiler drops the dependence, so the inputs need not be computed.
    """
    shape, dtype = jnp.shape(like), jnp.result_type(like)

    def zeros(inputs: T) -> Array:
        return jnp.zeros(shape, dtype) + _zero_tied_to(inputs, dtype)

    return differentiate_as(zeros, surrogate, inputs)


_RULE_NUMBERS = itertools.count()


@cached(4096)
def _rule_name(*identity: Any) -> str:
    return f"rule_{next(_RULE_NUMBERS)}"


NO_PATHWISE_GRADIENT = (
    "These draws have no pathwise gradient. Differentiate jaxmc.expectation(key, fn, sampler, n), "
    "which uses the score function. If they are made inside a function of yours, such as a loop, "
    "let the sampler be jaxmc.simulator(that function). A density on the line has pathwise "
    "gradients from jaxmc.inversion or jaxmc.ars. To write a policy gradient yourself, draw from "
    "jax.lax.stop_gradient(sampler), and differentiate sampler.log_prob of the draws."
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
