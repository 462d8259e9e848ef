"""When two traced functions are the same code, so that one compiled program serves both."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmc._src.tracing.jaxprs import is_trusted, open_jaxpr
from jaxmc._src.tracing.program import Op, Program, trace

# Derivative and batching rules, which are new objects at every trace. `_rule_key` stands for them.
_RULE_PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")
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


@functools.lru_cache(maxsize=1024)
def _shared(program: Static[Program]) -> Static[Program]:
    """One object for equal programs, so that `jit`'s cache compares them by identity."""
    return program


def _op_key(op: Any) -> Hashable:
    params = [(name, _value_key(x)) for name, x in op.params.items() if name not in _RULE_PARAMS]
    has_rule = op.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return op.primitive, tuple(params), has_rule and _rule_key(Op(op.primitive, op.params, (), ()))


def _rule_key(op: Op) -> Hashable:
    """What a derivative rule computes. The rule itself is a new object at every trace.

    JAX's and ours are known by name. Any other may close over values that its function does not,
    so it is traced. If it holds traced values or cannot be traced, it equals only itself.
    """
    rule = op.params.get("jvp_jaxpr_fun")
    itself = id(op.params["bwd"] if rule is None else rule)  # the program keeps it alive
    if op.params.get("num_consts"):
        return itself
    source = "" if rule is None else rule.debug_info.func_src_info
    if is_trusted(source) and "custom_derivatives.py" not in source:  # `defjvps` wraps any rule
        return source

    def derivative(*args: Any) -> Any:
        moving = {i: x for i, x in enumerate(args) if jax.dtypes.issubdtype(x.dtype, np.inexact)}

        def call(values: dict[int, Any]) -> list[Any]:
            results = op.bind_as_traced(*(values.get(i, x) for i, x in enumerate(args)))
            return [x for x in results if jax.dtypes.issubdtype(x.dtype, np.inexact)]

        if rule is not None:
            return jax.jvp(call, (moving,), (moving,))
        results, pull_back = jax.vjp(call, moving)
        return results, pull_back(results)

    arguments = [var.aval for var in open_jaxpr(op.params["call_jaxpr"])[0].invars]
    try:
        (program, constants, numbers), _ = trace(derivative, *arguments, is_opaque=lambda op: False)
        return static_program(program), _value_key([np.asarray(x) for x in (*constants, *numbers)])
    except Exception:  # the rule may never be needed, and will raise again if it is
        return itself


def _value_key(value: Any) -> Any:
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


def _jaxpr_key(closed: Any) -> Hashable:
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
    return tuple(tuple(part) for part in (ops, literals, types, *slots))
