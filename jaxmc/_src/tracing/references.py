"""Code that uses JAX's mutable references, as one pure call.

Every analysis follows a value from the operation that makes it to those that read it. A write to a
reference has no result, so it would be lost on that way. Such code is therefore kept whole, as an
operation that no analysis knows, and each gives its cautious answer.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxmc._src.tracing.jaxprs import WITH_REFERENCES, Code, open_jaxpr

_WRITES = ("WriteEffect", "AccumEffect")  # JAX lists them only for references from outside


def _is_reference(var: Any) -> bool:
    return isinstance(var.aval, jax.ref.AbstractRef)


def holds_references(closed: Code) -> bool:
    """Whether some code makes a reference, or closes over one."""
    jaxpr = open_jaxpr(closed)[0]
    made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
    return any(map(_is_reference, (*jaxpr.constvars, *made)))


def as_one_call(closed: Code) -> Code:
    """The same function. A reference that it closes over is read now, as an array would be."""
    jaxpr, consts = open_jaxpr(closed)
    if any(type(effect).__name__ in _WRITES for effect in jaxpr.effects):
        raise TypeError(
            "The function writes to a jax.new_ref that was made outside it, so one call would "
            "change the next. Make the reference inside the function."
        )
    flags = list(map(_is_reference, jaxpr.constvars))

    def run(*inputs: Any) -> list[Any]:
        values, args = inputs[: len(flags)], inputs[len(flags) :]
        own = [jax.new_ref(x) if flag else x for x, flag in zip(values, flags, strict=True)]
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, own))(*args)

    values = [x[...] if flag else x for x, flag in zip(consts, flags, strict=True)]
    types = [var.aval for var in jaxpr.invars]
    return jax.make_jaxpr(lambda *args: _call(run, *values, *args))(*types)


def _call(fn: Callable[..., Sequence[Any]], *args: Any) -> list[Any]:
    return list(_pure_call.bind(*args, code=jax.make_jaxpr(fn)(*args)))


def _run(*args: Any, code: ClosedJaxpr) -> list[Any]:
    return jaxpr_as_fun(code)(*args)


def _varying(code: ClosedJaxpr, args: Sequence[Any]) -> Callable[[dict[int, Any]], list[Any]]:
    """The code as a function of some of its arguments, which are given by position."""
    return lambda some: _run(*(some.get(i, x) for i, x in enumerate(args)), code=code)


def _batch(args: Sequence[Any], axes: Sequence[Any], *, code: ClosedJaxpr) -> tuple[Any, Any]:
    def lane_by_lane(*args: Any) -> list[Any]:
        lanes = {
            i: jnp.moveaxis(args[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
        }
        return jax.lax.map(_varying(code, args), lanes)

    try:
        results = _call(jax.vmap(jaxpr_as_fun(code), tuple(axes)), *args)
    except ValueError:  # before 0.12, JAX cannot batch a loop that writes to a reference
        results = _call(lane_by_lane, *args)
    return results, [0] * len(results)


def _jvp(args: Sequence[Any], tangents: Sequence[Any], *, code: ClosedJaxpr) -> tuple[Any, Any]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def slopes(*inputs: Any) -> list[Any]:
        along = dict(zip(moving, inputs[len(args) :], strict=True))
        at = {i: inputs[i] for i in moving}
        found = jax.jvp(_varying(code, inputs[: len(args)]), (at,), (along,))[1]
        return [slope for slope in found if slope.dtype != jax.dtypes.float0]

    found = iter(_call(slopes, *args, *moving.values()))
    kinds = [aval.to_tangent_aval() for aval in code.out_avals]
    results = [ad.Zero(kind) if kind.dtype == jax.dtypes.float0 else next(found) for kind in kinds]
    return _pure_call.bind(*args, code=code), results


def _transpose(cotangents: Sequence[Any], *args: Any, code: ClosedJaxpr) -> list[Any]:
    linear = [i for i, x in enumerate(args) if ad.is_undefined_primal(x)]
    filled = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if i in linear else x for i, x in enumerate(args)
    ]

    def pulled_back(*inputs: Any) -> list[Any]:
        _, pull_back = jax.vjp(_varying(code, inputs[: len(args)]), {i: inputs[i] for i in linear})
        return list(pull_back(list(inputs[len(args) :]))[0].values())

    found = _call(pulled_back, *filled, *map(ad.instantiate_zeros, cotangents))
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(args))))


# A `jit` would pass the effects on to our loops, which before JAX 0.12 then fail to compile.
_pure_call = Primitive(WITH_REFERENCES)
_pure_call.multiple_results = True
_pure_call.def_impl(jax.jit(_run, static_argnames="code"))
_pure_call.def_abstract_eval(lambda *_, code: code.out_avals)
mlir.register_lowering(_pure_call, mlir.lower_fun(_run))
batching.primitive_batchers[_pure_call] = _batch
ad.primitive_jvps[_pure_call] = _jvp
ad.primitive_transposes[_pure_call] = _transpose
