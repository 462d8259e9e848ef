"""Users' functions as pytrees: the data they close over are leaves, and their code is static.

A function is traced afresh at every build, so a changed global is honoured. Its code is compared
by structure, so new data cost no compilation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.devices import is_sharded, vary
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.arguments import require_callable
from jaxmc._src.base.storage import NotStorableError
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import describe, float_type_of, leading_shape, scalar, unflatten_leading
from jaxmc._src.tracing.batching import along_last_axis
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.evaluation import apply_in_lanes, apply_op, apply_quickly
from jaxmc._src.tracing.identity import Static, in_sequence, static_program
from jaxmc._src.tracing.jumps import equates_floats, jumps
from jaxmc._src.tracing.log_space import needs_log_space, run_in_log_space
from jaxmc._src.tracing.lookups import lookups
from jaxmc._src.tracing.program import Program, is_custom, trace
from jaxmc._src.tracing.rounding import RoundingSteps, magnitude, rounding_steps
from jaxmc._src.tracing.unrolling import is_worth_unrolling, run_unrolled
from jaxmc._src.tracing.walk import Walk

# Elements in one point's arrays. Wider ones leave a chunk too few points to fill a vector.
_NARROW = 2**12


class Function(Struct):
    """A traced function of arguments with fixed shapes and types."""

    constants: tuple[Any, ...]
    numbers: Any  # `None` if there are none, since a checkpoint cannot hold an empty array
    code: Static[Program] = static()
    argument_tree: PyTreeDef = static()
    result_tree: PyTreeDef = static()

    @property
    def program(self) -> Program:
        """The function's code."""
        return self.code.code

    def inputs(self, *args: PyTree) -> list[Any]:
        """The values that `program.run` takes."""
        program, leaves = self.program, jax.tree.leaves(args)
        numbers = [self.numbers[i] for i in range(len(program.numbers))]
        values = [*self.constants, *numbers, *leaves]
        slots = program.constants + program.numbers + program.arguments
        kinds = [program.types[slot].dtype for slot in slots]
        return [
            value
            if getattr(value, "dtype", None) == kind
            else lax.convert_element_type(value, kind)
            for value, kind in zip(values, kinds, strict=True)
        ]

    def __call__(self, *args: PyTree, apply: Callable[..., list[Any]] = apply_op) -> PyTree:
        values = self.program.run(self.inputs(*args), apply)
        return self._result([values[slot] for slot in self.program.results])

    def walked(self, walk: Walk[Any], *args: PyTree) -> PyTree:
        """The function's value, by a walk that runs some of its code in another way."""
        return self._result(walk.results(self.program, self.inputs(*args)))

    def quickly(self, x: PyTree) -> PyTree:
        """The function's value, for a hot loop that is never differentiated."""
        return self(x, apply=apply_quickly)

    def in_lanes(self, x: PyTree) -> PyTree:
        """The function's value, for a search that evaluates one point in each lane of a `vmap`."""
        return self(x, apply=apply_in_lanes)

    def unrolled(self, x: PyTree, apply: Callable[..., list[Any]] = apply_op) -> PyTree:
        """The function's value, in a form that runs faster along a large batch of short vectors."""
        if is_worth_unrolling(self.program):
            return self._result(run_unrolled(self.program, self.inputs(x), apply))
        return self(x, apply=apply)

    def with_rounding(self, x: PyTree) -> tuple[Array, Array]:
        """A scalar function's value, and about how far rounding may have moved it."""
        values = self.program.run(self.inputs(x), apply_op)
        value = jnp.asarray(values[self.program.results[0]])
        error = jnp.finfo(value.dtype).eps * magnitude(self.program, values)
        return value, lax.stop_gradient(jnp.where(jnp.isfinite(error), error, 0))

    def rounding_steps(self, x: PyTree) -> RoundingSteps:
        """The steps that rounding makes in a scalar function."""
        flat = self.inlined()
        return rounding_steps(flat.program, flat.inputs(x))

    def inlined(self) -> "Function":
        """The same function without checkpoints and custom rules, so that all its code shows."""
        if not any(map(is_custom, self.program.ops)):
            return self
        return capture_with("the function", self, *self.arguments, is_opaque=lambda op: False)

    def part(self, pick: Callable[[PyTree], PyTree] = lambda whole: whole) -> "Function":
        """The function that returns only some of the results, without the code for the others."""
        results, tree = jax.tree.flatten(pick(self.result_tree.unflatten(self.program.results)))
        program = self.program.pruned(results)
        values = dict(zip(self.program.constants, self.constants, strict=True))
        constants = tuple(values[slot] for slot in program.constants)
        return self._replace(constants=constants, code=static_program(program), result_tree=tree)

    def then(self, other: "Function") -> "Function":
        """The function that passes its result on to another."""
        numbers = jax.tree.leaves([self.numbers, other.numbers])
        return self._replace(
            constants=self.constants + other.constants,
            numbers=jnp.concatenate(numbers) if numbers else None,
            code=in_sequence(self.code, other.code),
            result_tree=other.result_tree,
        )

    def is_scalar_function_of(self, point: PyTree) -> bool:
        """Whether it is already what `capture_scalar` would make of it."""
        return (self.arguments, self.result) == ((describe(point),), scalar(float_type_of(point)))

    def with_constant(self, position: int, value: Array) -> "Function":
        """The same code with another value for one of its constants."""
        return self._replace(
            constants=(*self.constants[:position], value, *self.constants[position + 1 :])
        )

    def with_slope(self, x: PyTree, direction: PyTree = None) -> tuple[Array, Array]:
        """A scalar function's value, and its derivative along a direction, or on the line."""
        direction = jnp.ones_like(x) if direction is None else direction
        if "custom_vjp_call" not in self.primitives:
            return jax.jvp(self.in_lanes, (x,), (direction,))
        value, gradient = jax.value_and_grad(self)(x)
        products = jax.tree.map(lambda g, d: jnp.sum(g * d), gradient, direction)
        return value, jax.tree.reduce(jnp.add, products)

    def map_quickly(self, x: PyTree, fn: Callable[[PyTree], PyTree]) -> PyTree:
        """`map` along one leading axis, for a hot loop that is never differentiated."""
        is_narrow = self.width <= _NARROW and not is_sharded()
        return map_in_chunks(fn, x, self.width, along_last_axis if is_narrow else jax.vmap)

    def map(self, x: PyTree, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """Applies the function, or `fn`, which calls it, to points with any leading axes."""
        (point,) = self.arguments
        shape = leading_shape(x, point)
        x = materialize(x) if equates_floats(self.program) else x
        if not shape:
            return (fn or self)(x)
        flat = jax.tree.map(lambda a, p: jnp.reshape(a, (math.prod(shape), *p.shape)), x, point)
        return unflatten_leading(map_in_chunks(fn or self, flat, self.width), shape)

    @property
    def arguments(self) -> tuple[PyTree, ...]:
        """The shapes and types of the arguments."""
        return self._describe(self.argument_tree, self.program.arguments)

    @property
    def result(self) -> PyTree:
        """The shapes and types of the result."""
        return self._describe(self.result_tree, self.program.results)

    @property
    def width(self) -> int:
        """The size of the largest array that one call makes."""
        return self.program.width

    @property
    def cost(self) -> int:
        """About how many numbers one call computes."""
        return self.program.cost

    @property
    def is_constant(self) -> bool:
        """Whether no result depends on the arguments."""
        return self.program.varying.isdisjoint(self.program.results)

    @property
    def is_stacked(self) -> bool:
        """Whether `vmap` has given its leaves an axis that its code does not expect."""
        ranks = [self.program.types[slot].ndim for slot in self.program.constants] + [1]
        pairs = zip([*self.constants, self.numbers], ranks, strict=True)
        return any(getattr(leaf, "ndim", 0) > rank for leaf, rank in pairs)

    @property
    def has_open_loop(self) -> bool:
        """Whether its time depends on its arguments, as an adaptive solver's does."""
        return "while" in self.primitives

    @property
    def primitives(self) -> frozenset[str]:
        """The names of all the primitives that it applies, in loops and calls too."""
        return self.program.primitives

    @property
    def may_jump(self) -> bool:
        """Whether the function compares or rounds values that depend on its arguments."""
        return jumps(self.program).in_arguments

    @property
    def thresholds(self) -> list[Any]:
        """The constants that may move a jump."""
        return [self.constants[i] for i in sorted(jumps(self.program).thresholds)]

    @property
    def cutoffs(self) -> list[Any]:
        """The constants that may move a step, or a jump to an infinite value.

        No mass crosses a step that lies between two whole numbers, so their functions have none.
        """
        if not any(map(self.program.is_float, self.program.arguments)):
            return []
        return [self.constants[i] for i in sorted(jumps(self.program).cutoffs)]

    @property
    def table_size(self) -> int:
        """About how many entries there are in the tables that it looks its argument up in."""
        listed = sum(lookup.size for lookup in lookups(self.program))
        return max(listed, jumps(self.program).table_size)

    def refuse_unknown(self, value: PyTree) -> PyTree:
        """Refuses a gradient in its thresholds if it applies a primitive that we do not know."""
        names = ", ".join(f"`{name}`" for name in sorted(jumps(self.program).unknown))
        message = (
            f"jaxmc cannot tell whether the primitive {names} is continuous, so it cannot tell "
            "whether this gradient would miss a jump. If it is, wrap that step in jax.custom_jvp."
        )
        return refuse_gradient(value, self.thresholds, message) if names else value

    def _result(self, leaves: list[Any]) -> PyTree:
        return jax.tree.unflatten(self.result_tree, map(jnp.asarray, leaves))

    def _describe(self, tree: PyTreeDef, slots: list[int]) -> PyTree:
        return describe(jax.tree.unflatten(tree, [self.program.types[slot] for slot in slots]))

    def __reduce__(self) -> Any:
        raise NotStorableError(
            "A sampler that holds a function of yours, or another library's distribution, cannot "
            "be pickled: it keeps that as traced JAX code, which is valid only in this process. "
            "Pickle the draws, or pickle the data and build the sampler again after loading."
        )

    def __repr__(self) -> str:
        return "<function>"


def functions_in(tree: PyTree) -> list[Function]:
    """The users' functions that a pytree holds."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Function))
    return [part for part in parts if isinstance(part, Function)]


def capture(name: str, fn: Callable[..., PyTree], *args: PyTree) -> Function:
    """A user's function as a pytree, to be a field of a sampler. What it closes over are leaves.

    Args:
        name: what to call the function in errors.
        fn: the function.
        *args: arguments, or `jax.ShapeDtypeStruct`s, that fix the shapes and types it takes.

    Returns:
        A callable pytree. If it takes one argument, its `map(x)` takes any leading axes.

    Examples:
        >>> data = jnp.arange(3.0)
        >>> fn = jaxmc.extend.capture("fn", lambda x: jnp.sum(data * x), jnp.zeros(()))
        >>> print(fn.map(jnp.array([1.0, 2.0])))
        [3. 6.]
    """
    return capture_with(name, fn, *args)


def capture_with(name: str, fn: Callable[..., PyTree], *args: PyTree, **options: Any) -> Function:
    """`capture`, with options for `trace`."""
    require_callable(name, fn)
    try:
        (program, constants, numbers), result_tree = trace(fn, *describe(args), **options)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `while`, `and`, `or`, `min` or `max` on a traced value. "
            "Use jnp.where, jnp.minimum, jnp.maximum, & and |."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy, SciPy, pandas or `math`. Use jax.numpy and "
            "jax.scipy instead, and convert data with jnp.asarray."
        ) from error
    packed = np.array(numbers, jnp.result_type(float)) if numbers else None
    return Function(
        tuple(constants), packed, static_program(program), jax.tree.structure(args), result_tree
    )


def capture_scalar(
    name: str, fn: Callable[..., Any], *args: PyTree, dtype: DTypeLike | None = None
) -> Function:
    """Captures a function that must return one number, by default of its arguments' float type."""
    require_callable(name, fn)

    def one_number(*xs: PyTree) -> Array:
        value = as_scalar(name, fn(*xs))
        return value.astype(float_type_of(args) if dtype is None else dtype)

    return capture(name, one_number, *args)


def in_log_space(fn: Function) -> Function:
    """A log-density whose products and exponentials stay in range inside its logarithms."""
    if not needs_log_space(fn.program):
        return fn
    return capture(
        "the log-density", lambda x: run_in_log_space(fn.program, fn.inputs(x)), *fn.arguments
    )


def capture_on_integers(name: str, fn: Callable[[Array], Any], dtype: DTypeLike) -> Function:
    """Captures a real function of a whole number.

    It gets the number as a float, whose arithmetic cannot wrap around, unless it needs an integer
    to index with.
    """
    require_callable(name, fn)
    whole = scalar(jax.dtypes.canonicalize_dtype(int))
    try:
        return capture_scalar(name, lambda k: fn(k.astype(dtype)), whole, dtype=dtype)
    except (TypeError, ValueError, IndexError):
        return capture_scalar(name, fn, whole, dtype=dtype)


def default_key() -> jax.ShapeDtypeStruct:
    """The type of the keys that users' functions are traced with, and given.

    A builder sees no key, and the default kind is the one that all of `jax.random` accepts.
    """
    return jax.eval_shape(lambda: jax.random.key(0))


def capture_random(name: str, fn: Callable[..., PyTree], *args: PyTree, **options: Any) -> Function:
    """Captures a function of a key and `args`.

    Inside `shard_map`, JAX 0.12 refuses a key that varies less than a distribution's parameters,
    so a function that fails there is traced again with a key for each device.
    """
    try:
        return capture_with(name, fn, default_key(), *args, **options)
    except TypeError:
        if not is_sharded():
            raise
    require_callable(name, fn)
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return capture_with(
        name, lambda key, *xs: fn(vary(key, axes), *xs), default_key(), *args, **options
    )


def as_scalar(name: str, value: object) -> Array:
    """Checks that the function `name` returned one real number."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"{name} must return one number, not {type(value).__name__}.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, not a complex one.")
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return one number for one point, but it returned shape "
            f"{jnp.shape(value)}. Sum over data and coordinates with jnp.sum."
        )
    return jnp.asarray(value).reshape(())
