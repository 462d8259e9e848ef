"""Flat programs read from jaxprs. This is the only module that knows what a jaxpr looks like."""

import functools
import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jaxmc._src.backend.control import vary, varying_axes
from jaxmc._src.core.gradients import differentiate_as, refuse_gradient

_CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2")
_CONTROL_FLOW = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}
_RULE_PARAMS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule")
_TRUSTED = (jax.__path__[0], Path(__file__).parents[1])
_CASTS = ("pvary", "pcast")  # shard_map's bookkeeping, which `Op.bind` redoes as needed


class Op(NamedTuple):
    """One primitive applied to numbered slots."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        """The primitive's name, or `custom:<name>` for a function of JAX's or of ours."""
        if "jvp_jaxpr_fun" in self.params:
            function = _open(self.params["call_jaxpr"])[0].debug_info
            if _is_trusted(function.func_src_info):
                return "custom:" + function.func_name.lstrip("_")
        return self.primitive.name

    def bind(self, *args: Any) -> list[Any]:
        """Applies the primitive."""
        axes = varying_axes(args)
        if axes and any(True for _ in _inner_jaxprs(self.params)):
            return _bind_on_devices(self, args, axes)
        return self._bind_as_traced(*(vary(x, axes) for x in args))

    def _bind_as_traced(self, *args: Any) -> list[Any]:
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return list(result) if self.primitive.multiple_results else [result]


class StaticOp:
    """An operation as a static argument of `jit`, equal to any that does the same."""

    def __init__(self, op: Op) -> None:
        self.op = op
        self._key = (_op_key(op), len(set(op.inputs)))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticOp) and self._key == other._key


class Program:
    """Straight-line code over numbered slots, equal to any program of the same structure.

    Attributes:
        types: the shape and dtype of every slot.
        constants: slots filled from the arrays that the function closed over.
        numbers: slots filled from its plain floats. They are data, so new values reuse the code.
        literals: slots whose values are part of the code.
        arguments: slots filled from the function's arguments.
        results: slots that it returns.
    """

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.types: list[Any] = []
        self.constants: list[int] = []
        self.numbers: list[int] = []
        self.literals: dict[int, np.ndarray] = {}
        self.arguments: list[int] = []
        self.results: list[int] = []

    def run(
        self, inputs: Sequence[Any], apply: Callable[..., list[Any]] = Op.bind
    ) -> dict[int, Any]:
        """Every slot's value, given those of the constants, numbers and arguments in order."""
        slots = self.constants + self.numbers + self.arguments
        values = self.literals | dict(zip(slots, inputs, strict=True))
        for op in self.ops:
            values.update(zip(op.outputs, apply(op, *map(values.get, op.inputs)), strict=True))
        return values

    @functools.cached_property
    def width(self) -> int:
        """The size of the largest array that depends on the arguments."""
        varying, width = set(self.arguments), 1
        for op in self.ops:
            if not varying.isdisjoint(op.inputs):
                varying.update(op.outputs)
                width = max([width, *map(_largest, _inner_jaxprs(op.params))])
        return max([width, *(math.prod(self.types[slot].shape) for slot in varying)])

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of all the primitives, those of inner code included."""
        return frozenset(_primitives(self.ops))

    @functools.cached_property
    def _key(self) -> Hashable:
        ops = [(_op_key(op), op.inputs, op.outputs) for op in self.ops]
        literals = [(slot, value.tobytes()) for slot, value in self.literals.items()]
        types = [(kind.shape, kind.dtype) for kind in self.types]
        parts = (ops, literals, types, self.constants, self.numbers, self.arguments, self.results)
        return tuple(tuple(part) for part in parts)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def trace(
    fn: Callable[..., Any], *args: Any, is_opaque: Callable[[Op], bool] = lambda op: True
) -> tuple[Program, list[Any], list[np.ndarray], Any]:
    """Traces `fn`. Returns its program, constants, numbers and the structure of its result.

    Nested `jit`s are inlined, so the arrays they close over become constants too. A call with a
    custom derivative stays one operation if `is_opaque` says so.
    """
    closed, result = jax.make_jaxpr(lambda *xs: fn(*xs), return_shape=True)(*args)
    program, constants, numbers = _read(closed, is_opaque)
    return _shared(program), constants, numbers, jax.tree.structure(result)


def bodies(op: Op) -> list[Program]:
    """The code inside a loop, a conditional or a call."""
    return [_read(inner, lambda op: True)[0] for inner in _inner_jaxprs(op.params)]


def _read(closed: Any, is_opaque: Callable[[Op], bool]) -> tuple[Program, list[Any], list[Any]]:
    program, constants, numbers = Program(), [], []

    def new_slot(aval: Any) -> int:
        program.types.append(aval)
        return len(program.types) - 1

    def read(atom: Any, slots: dict[Any, int]) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        slot = new_slot(atom.aval)
        program.literals[slot] = np.asarray(atom.val, program.types[slot].dtype)
        return slot

    def inline(closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, consts = _open(closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            slots[var] = new_slot(var.aval)
            program.constants.append(slots[var])
            constants.append(value if isinstance(value, jax.Array) else np.array(value))
        for eqn in jaxpr.eqns:
            op = Op(eqn.primitive, eqn.params, tuple(read(v, slots) for v in eqn.invars), ())
            name = eqn.primitive.name
            outputs: Sequence[int]
            if name in _CASTS or _changes_nothing(eqn):
                outputs = op.inputs
            elif name in _CALLS or (name in _CUSTOM_CALLS and not is_opaque(op)):
                outputs = inline(next(_inner_jaxprs(eqn.params)), op.inputs)
            else:
                outputs = tuple(new_slot(var.aval) for var in eqn.outvars)
                program.ops.append(op._replace(outputs=outputs))
            slots.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var, slots) for var in jaxpr.outvars]

    program.arguments = [new_slot(var.aval) for var in _open(closed)[0].invars]
    program.results = inline(closed, program.arguments)

    # XLA has much faster code for x ** 2.0 than for a general power, so those exponents stay.
    exponents = {op.inputs[1] for op in program.ops if op.name == "pow"}
    for slot, value in list(program.literals.items()):
        is_number = value.ndim == 0 and value.dtype.kind == "f" and np.isfinite(value)
        if is_number and not (slot in exponents and float(value) in (-1, 0.5, 2, 3)):
            program.numbers.append(slot)
            numbers.append(program.literals.pop(slot))
    return program, constants, numbers


def evaluate(
    fn: Callable[..., Any], *args: Any, apply: Callable[..., list[Any]] = Op.bind, **options: Any
) -> Any:
    """`fn(*args)` by way of its program, which is traced at the bare shapes and types."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    program, constants, numbers, tree = trace(fn, *shapes, **options)
    values = program.run([*constants, *numbers, *jax.tree.leaves(args)], apply)
    return jax.tree.unflatten(tree, [values[slot] for slot in program.results])


def hoist(fn: Callable[[Any], Any], x: Any) -> tuple[Callable[[Any, Any], Any], list[Any]]:
    """Writes `fn(x)` as `pure(data, x)`, where `data` is all that `fn` closes over."""
    closed, result = jax.make_jaxpr(jax.jit(lambda x: fn(x)), return_shape=True)(x)
    (jaxpr, data), structure = _open(closed), jax.tree.structure(result)

    def pure(data: Any, x: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(x)))

    return pure, list(data)


def _bind_on_devices(op: Op, args: Sequence[Any], axes: frozenset[Any]) -> list[Any]:
    """Applies an operation with inner code to values that vary over a `shard_map`'s devices.

    The inner code was typed for other values. A call is therefore unpacked and retyped, along with
    its derivative, and the bodies of a loop or branch are traced again. Anything else runs as it
    is, but its transpose might mix the devices.
    """
    if op.name in _CONTROL_FLOW:
        code = {name: op.params[name] for name in _CONTROL_FLOW[op.name]}
        op = op._replace(params=op.params | jax.tree.map(lambda c: _retyped(c, axes), code))
    if op.primitive.name not in _CUSTOM_CALLS:
        results = op._bind_as_traced(*(vary(x, axes) for x in args))
        if all(varying_axes([x]) >= axes for x in results):
            return results
        message = (
            f"Inside shard_map, a function that uses `{op.name}` cannot be differentiated through "
            "jaxmc. Pass check_vma=False to shard_map."
        )
        return refuse_gradient([vary(x, axes) for x in results], args, message)
    traced = [var.aval.mat.varying for var in _open(next(_inner_jaxprs(op.params)))[0].invars]

    def call(*xs: Any) -> list[Any]:
        return op._bind_as_traced(*map(vary, xs, traced))

    def unpacked(fn: Callable[..., list[Any]], *xs: Any) -> list[Any]:
        return [vary(x, axes) for x in evaluate(fn, *xs, is_opaque=lambda op: False)]

    def surrogate(live: Any, fixed: Any, results: list[Any]) -> list[Any]:
        moving = {i: x for i, x in enumerate(live) if x is not fixed[i]}

        def derivative(primals: Any, tangents: dict[int, Any]) -> list[Any]:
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


def _retyped(closed: Any, axes: frozenset[Any]) -> Any:
    """The same code, for arguments and results that all vary over the mesh axes."""
    program, constants, numbers = _read(closed, lambda op: True)

    def run(*args: Any) -> list[Any]:
        values = program.run([*constants, *numbers, *args])
        return [vary(values[slot], axes) for slot in program.results]

    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in closed.in_avals]
    types = jax.make_jaxpr(lambda xs: [vary(x, axes) for x in xs])(shapes).out_avals
    return jax.make_jaxpr(run)(*types)


@functools.lru_cache(maxsize=1024)
def _shared(program: Program) -> Program:
    """One object for equal programs, so that `jit`'s cache compares them by identity."""
    return program


def _changes_nothing(eqn: Any) -> bool:
    """Whether the equation only changes a weak type."""
    return bool(
        eqn.primitive.name == "convert_element_type"
        and eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype
    )


def _open(closed: Any) -> tuple[Any, Sequence[Any]]:
    return (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())


def _inner_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def _primitives(equations: Sequence[Any]) -> Iterator[str]:
    for equation in equations:
        yield Op(equation.primitive, equation.params, (), ()).name
        for inner in _inner_jaxprs(equation.params):
            yield from _primitives(_open(inner)[0].eqns)


def _largest(closed: Any) -> int:
    eqns = _open(closed)[0].eqns
    sizes = [math.prod(getattr(var.aval, "shape", ())) for eqn in eqns for var in eqn.outvars]
    return max([1, *sizes, *(_largest(j) for eqn in eqns for j in _inner_jaxprs(eqn.params))])


def _is_trusted(source: str) -> bool:
    return any(f" at {folder}{os.sep}" in source for folder in _TRUSTED)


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
    if _is_trusted(source) and "custom_derivatives.py" not in source:  # `defjvps` wraps any rule
        return source

    def derivative(*args: Any) -> Any:
        moving = {i: x for i, x in enumerate(args) if jax.dtypes.issubdtype(x.dtype, np.inexact)}

        def call(values: dict[int, Any]) -> list[Any]:
            results = op._bind_as_traced(*(values.get(i, x) for i, x in enumerate(args)))
            return [x for x in results if jax.dtypes.issubdtype(x.dtype, np.inexact)]

        if rule is not None:
            return jax.jvp(call, (moving,), (moving,))
        results, pull_back = jax.vjp(call, moving)
        return results, pull_back(results)

    arguments = [var.aval for var in _open(op.params["call_jaxpr"])[0].invars]
    try:
        program, constants, numbers, _ = trace(derivative, *arguments, is_opaque=lambda op: False)
        return program, _value_key([np.asarray(x) for x in (*constants, *numbers)])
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
    jaxpr, consts = _open(closed)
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
