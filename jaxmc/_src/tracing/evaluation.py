"""Runs programs: as they are, with faster kernels, or on the devices of a `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxmc._src.backend.devices import vary, varying_axes
from jaxmc._src.backend.elementary import vector_kernel
from jaxmc._src.backend.explicit_axes import other_mesh
from jaxmc._src.backend.fusion import as_written, computed_once, is_worth_storing
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.backend.vectors import vector_sum
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import describe, holds_floats
from jaxmc._src.tracing.derivatives import differentiate_as, refuse_gradient
from jaxmc._src.tracing.jaxprs import CUSTOM_CALLS, inner_jaxprs, open_jaxpr
from jaxmc._src.tracing.program import Op, read, trace

_CONTROL_FLOW = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


def apply_op(op: Op, *args: Any) -> list[Any]:
    """Applies any operation."""
    axes = varying_axes(args)
    if (axes and any(True for _ in inner_jaxprs(op.params))) or other_mesh(op.traced_for):
        return _bind_on_devices(op, args, axes)
    results = op.bind(*args)
    return [as_written(results[0])] if op.name == "div" and holds_floats(results[0]) else results


def apply_in_lanes(op: Op, *args: Any) -> list[Any]:
    """`apply_op` for a search that evaluates one point in each lane of a `vmap`."""
    is_sum = op.name == "reduce_sum" and op.params["axes"] == (0,) and args[0].ndim == 1
    return [vector_sum(args[0])] if is_sum and holds_floats(args[0]) else apply_op(op, *args)


def apply_quickly(op: Op, *args: Any) -> list[Any]:
    """`apply_op` with vector kernels where they help. The result must not be differentiated."""
    kernel = vector_kernel(op.name, args[0].dtype) if len(args) == 1 else None
    if op.name == "div":
        return op.bind(*args)
    if kernel is None:
        return apply_op(op, *args)
    return by_platform(lambda: [kernel(jnp.asarray(args[0]))], lambda: apply_op(op, *args))


def quickly(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` through `apply_quickly`."""
    return evaluate(fn, *args, apply=apply_quickly)


def quickly_in_parts(fn: Callable[..., Any], *args: Any) -> Any:
    """`quickly`, with each float64 logarithm or exponential of a long vector in its own loop.

    One loop over several logarithms is a chain too long for a CPU to overlap its passes, and takes
    up to four times as long. The arguments should be stored, since several loops may read them.
    """
    if all(x.dtype != jnp.float64 for x in jax.tree.leaves(args)):
        return fn(*args)

    def apply(op: Op, *args: Any) -> list[Any]:
        is_slow = op.name in ("exp", "log", "log1p") and args[0].dtype == jnp.float64
        if is_slow and is_worth_storing(args[0]):
            return computed_once(apply_quickly)(op, *args)
        return apply_quickly(op, *args)

    return evaluate(fn, *args, apply=apply)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """`quickly(jnp.log, x)`, with its derivative."""
    return quickly(jnp.log, x)


quick_log.defjvps(lambda tangent, _, x: tangent / x)


def evaluate(
    fn: Callable[..., Any], *args: Any, apply: Callable[..., list[Any]] = apply_op, **options: Any
) -> Any:
    """`fn(*args)` by way of its program, which is traced at the bare shapes and types."""
    (program, constants, numbers), tree = trace(fn, *describe(args), **options)
    values = program.run([*constants, *numbers, *jax.tree.leaves(args)], apply)
    return jax.tree.unflatten(tree, [values[slot] for slot in program.results])


def hoist(fn: Callable[[Any], Any], x: PyTree) -> tuple[Callable[[Any, Any], Any], list[Any]]:
    """Writes `fn(x)` as `pure(data, x)`, where `data` is all that `fn` closes over."""
    closed, result = jax.make_jaxpr(jax.jit(lambda x: fn(x)), return_shape=True)(x)
    jaxpr, data = open_jaxpr(closed)
    structure = jax.tree.structure(result)

    def pure(data: Sequence[Array], x: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(x)))

    return pure, list(data)


def _bind_on_devices(op: Op, args: Sequence[Any], axes: frozenset[Any]) -> list[Any]:
    """Applies an operation with inner code on a mesh, or to values that vary in a `shard_map`.

    The inner code was typed for other values. A call is therefore unpacked and retyped, along with
    its derivative, and the bodies of a loop or branch are traced again. Anything else runs as it
    is, but its transpose might mix the devices.
    """
    if op.name in _CONTROL_FLOW:
        code = {name: op.params[name] for name in _CONTROL_FLOW[op.name]}
        op = op._replace(params=op.params | jax.tree.map(lambda c: _retyped(c, axes), code))
        op = op._replace(traced_for=())
    if op.primitive.name not in CUSTOM_CALLS:
        results = op.bind_as_traced(*(vary(x, axes) for x in args))
        if all(varying_axes([x]) >= axes for x in results):
            return results
        message = (
            f"Inside shard_map, a function that uses `{op.name}` cannot be differentiated through "
            "jaxmc. Pass check_vma=False to shard_map."
        )
        return refuse_gradient([vary(x, axes) for x in results], args, message)
    traced = [var.aval.mat.varying for var in open_jaxpr(next(inner_jaxprs(op.params)))[0].invars]

    def call(*xs: Any) -> list[Any]:
        return op.bind_as_traced(*map(vary, xs, traced))

    def unpacked(fn: Callable[..., list[Any]], *xs: Any) -> list[Any]:
        return [vary(x, axes) for x in evaluate(fn, *xs, is_opaque=lambda op: False)]

    def surrogate(live: list[Array], fixed: list[Array], results: list[Any]) -> list[Any]:
        moving = {i: x for i, x in enumerate(live) if x is not fixed[i]}

        def derivative(primals: list[Array], tangents: dict[int, Any]) -> list[Any]:
            def along(values: dict[int, Any]) -> list[Any]:
                return call(*(values.get(i, x) for i, x in enumerate(primals)))

            values, slopes = jax.jvp(along, ({i: primals[i] for i in tangents},), (tangents,))
            return [
                v if s.dtype == jax.dtypes.float0 else s
                for v, s in zip(values, slopes, strict=True)
            ]

        return unpacked(derivative, fixed, moving)

    return differentiate_as(
        lambda xs: unpacked(call, *xs), surrogate, [vary(x, axes) for x in args]
    )


def _retyped(closed: ClosedJaxpr, axes: frozenset[Any]) -> ClosedJaxpr:
    """The same code, for arguments and results that all vary over the mesh axes."""
    program, constants, numbers = read(closed)

    def run(*args: Any) -> list[Any]:
        values = program.run([*constants, *numbers, *args], apply_op)
        return [vary(values[slot], axes) for slot in program.results]

    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in closed.in_avals]
    types = jax.make_jaxpr(lambda xs: [vary(x, axes) for x in xs])(shapes).out_avals
    return jax.make_jaxpr(run)(*types)
