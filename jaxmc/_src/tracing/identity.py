"""When two traced functions are the same code, so that one compiled program serves both."""

import functools
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmc._src.base.process import cached
from jaxmc._src.tracing.jaxprs import (
    Code,
    Equation,
    inner_jaxprs,
    is_self_contained,
    is_solver,
    open_jaxpr,
)
from jaxmc._src.tracing.program import Op, Program, is_custom, trace

# Derivative and batching rules, which are new objects at every trace. `_rule_key` stands for them.
_RULE_PARAMS = ("jvp_jaxpr_fun", "bwd", "rule", "fwd_jaxpr_thunk", "out_trees")
T = TypeVar("T")


class Static(Generic[T]):
    """A program or an operation as a static argument of `jit`, equal to any that does the same."""

    def __init__(self, code: T, key: Hashable) -> None:
        self.code, self._key, self._hash = code, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self._key == other._key)


def static_op(op: Op) -> Static[Op]:
    """An operation with its identity."""
    return Static(op, (_op_key(op), len(set(op.inputs))))


def static_program(program: Program) -> Static[Program]:
    """A program with its identity."""
    return _shared(Static(program, _program_key(program)))


@cached(256)
def in_sequence(first: Static[Program], second: Static[Program]) -> Static[Program]:
    """`Program.then`, with its identity."""
    return Static(first.code.then(second.code), (first, second))


@cached(1024)
def _shared(program: Static[Program]) -> Static[Program]:
    """One object for equal programs, so that `jit`'s cache compares them by identity."""
    return program


def _op_key(op: Equation) -> Hashable:
    params = [(name, _value_key(x)) for name, x in op.params.items() if name not in _RULE_PARAMS]
    has_rule = not op.params.keys().isdisjoint(_RULE_PARAMS)
    return op.primitive, tuple(params), has_rule and _rule_key(Op(op.primitive, op.params, (), ()))


def _rule_key(op: Op) -> Hashable:
    """What a derivative or batching rule computes. The rule itself is a new object at every trace.

    Ours, and those of JAX's mathematical functions, are known by name. Any other may close over
    values or code that its function does not, so it is traced. If it holds traced values or cannot
    be traced, it equals only itself.
    """
    rule = next(op.params[name] for name in _RULE_PARAMS if name in op.params)
    itself, probe = id(rule), _PROBES.get(op.primitive.name)  # the program keeps the rule alive
    if probe is None:
        return itself
    code = open_jaxpr(next(inner_jaxprs(op.params)))[0]
    source = (rule if probe is _push_forward else code).debug_info.func_src_info
    if is_solver(source):
        return source
    has_constants = bool(op.params.get("num_consts"))
    has_nothing_hidden = probe is _batch or (probe is _push_forward and not has_constants)
    if is_self_contained(source) and has_nothing_hidden:
        return source
    if has_constants:
        return itself
    arguments, results = ([var.aval for var in side] for side in (code.invars, code.outvars))
    try:
        (program, constants, numbers), _ = trace(
            functools.partial(probe, op), arguments, arguments, results, is_opaque=lambda op: False
        )
        return static_program(program), _value_key([np.asarray(x) for x in (*constants, *numbers)])
    except Exception:  # the rule may never be needed, and will raise again if it is
        return itself


def _inexact(values: Sequence[Any]) -> dict[int, Any]:
    return {i: x for i, x in enumerate(values) if jax.dtypes.issubdtype(x.dtype, np.inexact)}


def _of_inexact(op: Op, args: Sequence[Any]) -> Callable[[dict[int, Any]], dict[int, Any]]:
    return lambda values: _inexact(op.bind_as_traced(*(dict(enumerate(args)) | values).values()))


def _push_forward(op: Op, args: Sequence[Any], tangents: Sequence[Any], _: object) -> Any:
    return jax.jvp(_of_inexact(op, args), (_inexact(args),), (_inexact(tangents),))


def _pull_back(op: Op, args: Sequence[Any], _: object, cotangents: Sequence[Any]) -> Any:
    results, pull_back = jax.vjp(_of_inexact(op, args), _inexact(args))
    return results, pull_back(_inexact(cotangents))


def _batch(op: Op, first: Sequence[Any], second: Sequence[Any], _: object) -> Any:
    return jax.vmap(op.bind_as_traced)(*map(jnp.stack, zip(first, second, strict=True)))


# What makes each kind of rule run, given two sets of arguments and one of results.
_PROBES = {
    "custom_jvp_call": _push_forward,
    "custom_vjp_call": _pull_back,
    "custom_vmap_call": _batch,
}


def _value_key(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, np.ndarray):
        return (value.shape, value.dtype, value.tobytes())
    try:
        hash(value)
    except TypeError:
        return id(value)  # the program keeps the value alive
    return (type(value), value)


def _jaxpr_key(closed: Code) -> Hashable:
    jaxpr, consts = open_jaxpr(closed)
    numbering: dict[Any, int] = {}

    def atoms(variables: Sequence[Any]) -> Hashable:
        return tuple(
            (var.aval, _value_key(np.asarray(var.val)))
            if isinstance(var, Literal)
            else (var.aval, numbering.setdefault(var, len(numbering)))
            for var in variables
        )

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    eqns = tuple((_op_key(eqn), atoms(eqn.invars), atoms(eqn.outvars)) for eqn in jaxpr.eqns)
    arrays = [c if isinstance(c, jax.Array) else np.asarray(c) for c in consts]
    return (inputs, eqns, atoms(jaxpr.outvars), _value_key(arrays))


def _program_key(program: Program) -> Hashable:
    ops = [(_op_key(op), op.inputs, op.outputs) for op in program.ops]
    literals = [(slot, value.tobytes()) for slot, value in program.literals.items()]
    types = [(kind.shape, kind.dtype) for kind in program.types]
    slots = (program.constants, program.numbers, program.arguments, program.results)
    lines = _lines(program) if program.is_marked else ()
    return tuple(tuple(part) for part in (ops, literals, types, *slots, lines))


def lasting_text(program: Program) -> str:
    """The operations and the numbers in a program, in a form that is the same in any process."""
    parts = [value.tobytes().hex() for value in program.literals.values()]
    for op in program.ops:
        options = [value for value in op.params.values() if isinstance(value, int | float)]
        parts.append(f"{op.name}{options}{op.inputs}")
        for code in program.bodies(op, is_custom):
            arrays = [x for x in (*code.constants, *code.numbers) if isinstance(x, np.ndarray)]
            parts += [lasting_text(code.program), *(str(zlib.crc32(x.tobytes())) for x in arrays)]
    return " ".join(parts)


def _lines(program: Program) -> Iterator[Hashable]:
    """Where each operation was written, which a simulator's analyses and messages go by."""
    for op in program.ops:
        is_vouched_for = op.origin.is_vouched_for
        yield op.origin.line, is_vouched_for
        if not (is_vouched_for or op.origin.calls):
            for code in program.bodies(op, is_custom):
                yield from _lines(code.program)
