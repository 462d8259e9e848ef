"""Flat programs read from jaxprs, which every analysis of a user's function runs."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import AbstractValue
from jax.extend.core import JaxprEqn, Literal, Primitive, Var

from jaxmc._src.backend.devices import vary, varying_axes
from jaxmc._src.backend.explicit_axes import in_traced_layout, without_layouts
from jaxmc._src.backend.upgrades import without_upgrades
from jaxmc._src.base.settings import at_full_precision
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.jaxprs import (
    CALLS,
    CUSTOM_CALLS,
    WITH_REFERENCES,
    Code,
    inner_cost,
    inner_jaxprs,
    is_trusted,
    largest_array,
    name_of,
    names_in,
    open_jaxpr,
    with_copied_arrays,
)
from jaxmc._src.tracing.origin import Origin
from jaxmc._src.tracing.references import as_one_call, holds_references

_CASTS = ("pvary", "pcast", "reshard")  # a mesh's bookkeeping, which `Op.bind` redoes as needed
# XLA has much faster code for these powers than for a general one, so they stay in the code.
_SIMPLE_EXPONENTS = (-1, 0.5, 2, 3)
# A named axis that is bound while a simulator is traced. JAX keeps the traces of a `jit` or a
# `scan` apart by the axes in scope, which it would not do for a variable of ours.
_MARKING, _ON, _SUSPENDED = "jaxmc.simulator", 1, 2


class Op(NamedTuple):
    """One primitive applied to numbered slots."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    traced_for: tuple[Any, ...] = ()  # the types of its inputs and outputs, if it holds inner code
    origin: Origin = Origin()

    @property
    def name(self) -> str:
        """The primitive's name, or `custom:<name>` for a function of JAX's or of ours."""
        return name_of(self)

    def bind(self, *args: Any) -> list[Any]:
        """Applies the primitive. For one that may hold inner code, use `apply_op`."""
        axes = varying_axes(args)
        return self.bind_as_traced(*(vary(x, axes) for x in args))

    def filling_with_zero(self) -> "Op":
        """The same move, for numbers that travel beside the values, such as their exponents.

        Out of range, a `gather` may give a value of the user's choice, which depends on nothing.
        """
        return (
            self._replace(params=self.params | {"fill_value": 0}) if self.name == "gather" else self
        )

    def bind_as_traced(self, *args: Any) -> list[Any]:
        """`bind` for arguments that already vary over the right devices."""
        bind = functools.partial(self.primitive.bind, **self.primitive.get_bind_params(self.params))
        result = in_traced_layout(bind, args, self.traced_for)
        return list(result) if self.primitive.multiple_results else [result]


class Program:
    """Straight-line code over numbered slots.

    Attributes:
        types: the shape and dtype of every slot.
        constants: slots filled from the arrays that the function closed over.
        numbers: slots filled from its plain floats. They are data, so new values reuse the code.
        literals: slots whose values are part of the code.
        arguments: slots filled from the function's arguments.
        results: slots that it returns.
        is_marked: whether it was traced as part of a simulator, whose messages name its lines.
    """

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.types: list[Any] = []
        self.constants: list[int] = []
        self.numbers: list[int] = []
        self.literals: dict[int, np.ndarray] = {}
        self.arguments: list[int] = []
        self.results: list[int] = []
        self.is_marked = False
        self._bodies: dict[Hashable, list[Traced]] = {}

    def run(self, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> dict[int, Any]:
        """Every slot's value, given those of the constants, numbers and arguments in order."""
        slots = self.constants + self.numbers + self.arguments
        values = self.literals | dict(zip(slots, inputs, strict=True))
        for op in self.ops:
            values.update(zip(op.outputs, apply(op, *map(values.get, op.inputs)), strict=True))
        return values

    def bodies(self, op: Op, is_opaque: Callable[[Op], bool]) -> list["Traced"]:
        """The code inside one of its loops, conditionals or calls."""
        if op.name == WITH_REFERENCES:
            return []
        key = id(op.params), is_opaque  # the program keeps its operations alive
        if key not in self._bodies:
            caller = op.origin if op.origin.calls else None
            self._bodies[key] = [read(code, is_opaque, caller) for code in inner_jaxprs(op.params)]
        return self._bodies[key]

    @functools.cached_property
    def width(self) -> int:
        """The size of the largest array that depends on the arguments."""
        ops = [op for op in self.ops if not self.varying.isdisjoint(op.inputs)]
        inner = [largest_array(code) for op in ops for code in inner_jaxprs(op.params)]
        return max([1, *inner, *map(self.size, self.varying)])

    @functools.cached_property
    def cost(self) -> int:
        """The total size of the arrays that depend on the arguments, over all passes of loops."""
        ops = [op for op in self.ops if not self.varying.isdisjoint(op.inputs)]
        own = [sum(map(self.size, op.outputs)) + inner_cost(op) for op in ops]
        return max(sum(own), 1)

    def pruned(self, results: list[int]) -> "Program":
        """The same code with other results, less the operations that they do not need."""
        program, needed = Program(), set(results)
        for name in ("types", "numbers", "literals", "arguments"):
            setattr(program, name, getattr(self, name))
        for op in reversed(self.ops):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                program.ops.insert(0, op)
        program.constants = [slot for slot in self.constants if slot in needed]
        program.results = results
        return program

    def then(self, other: "Program") -> "Program":
        """This code, and after it another that takes its results as arguments."""
        program, taken = Program(), dict(zip(other.arguments, self.results, strict=True))

        def moved(slots: Sequence[int]) -> list[int]:
            return [taken.get(slot, slot + len(self.types)) for slot in slots]

        program.ops = self.ops + [
            op._replace(inputs=tuple(moved(op.inputs)), outputs=tuple(moved(op.outputs)))
            for op in other.ops
        ]
        program.types = self.types + other.types
        program.constants = self.constants + moved(other.constants)
        program.numbers = self.numbers + moved(other.numbers)
        literals = zip(moved(list(other.literals)), other.literals.values(), strict=True)
        program.literals = self.literals | dict(literals)
        program.arguments, program.results = self.arguments, moved(other.results)
        program.is_marked = self.is_marked
        return program

    @functools.cached_property
    def varying(self) -> frozenset[int]:
        """The slots that depend on the arguments."""
        return self.depending_on(self.arguments)

    def depending_on(self, slots: Sequence[int]) -> frozenset[int]:
        """These slots, and those whose values are computed from any of them."""
        found = set(slots)
        for op in self.ops:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return frozenset(found)

    def size(self, slot: int) -> int:
        """The number of elements in a slot."""
        return math.prod(self.types[slot].shape)

    def is_float(self, slot: int) -> bool:
        """Whether a slot holds floats."""
        return holds_floats(self.types[slot])

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of all the primitives, those of inner code included."""
        return frozenset(names_in(self.ops))


def is_custom(op: Op) -> bool:
    """Whether a call has a derivative or batching rule of its own, or is a checkpoint."""
    return op.primitive.name in CUSTOM_CALLS


class Traced(NamedTuple):
    """A program, and the values of its constant and number slots."""

    program: Program
    constants: list[Any]
    numbers: list[np.ndarray]


def is_marking() -> bool:
    """Whether the caller is being traced as part of a simulator, and not of a function in it."""
    try:
        return bool(lax.axis_size(_MARKING) == _ON)
    except NameError:
        return False


@without_upgrades()
@at_full_precision
def trace(
    fn: Callable[..., Any],
    *args: Any,
    is_opaque: Callable[[Op], bool] = is_custom,
    is_marked: bool = False,
) -> tuple[Traced, Any]:
    """Traces `fn`. Also returns the structure of its result.

    Calls are inlined, so that the arrays they close over become constants too, unless `is_opaque`
    says otherwise. If `is_marked`, then `is_marking` holds inside `fn`.
    """
    axes: Any = (
        [(_MARKING, _ON if is_marked else _SUSPENDED)] if is_marked or is_marking() else None
    )
    closed, result = jax.make_jaxpr(lambda *xs: fn(*xs), axis_env=axes, return_shape=True)(*args)
    traced = read(closed, is_opaque)
    traced.program.is_marked = is_marked
    return traced, jax.tree.structure(result)


def read(
    closed: Code, is_opaque: Callable[[Op], bool] = is_custom, caller: Origin | None = None
) -> Traced:
    """The program of a jaxpr.

    Calls are inlined unless `is_opaque` says otherwise, and equations that change no value are
    dropped. The arrays and plain floats that the code holds are taken out of it, so that new data
    give an equal program and compile nothing. Code that lies in a library's `jit` has the origin
    of that `caller`.
    """
    program, constants, numbers = Program(), [], []

    def new_slot(aval: AbstractValue) -> int:
        program.types.append(aval)
        return len(program.types) - 1

    def slot_of(atom: Var | Literal, slots: dict[Var, int]) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        slot = new_slot(atom.aval)
        program.literals[slot] = np.asarray(atom.val, program.types[slot].dtype)
        return slot

    def inline(closed: Code, inputs: Sequence[int], caller: Origin | None) -> list[int]:
        jaxpr, consts = open_jaxpr(as_one_call(closed) if holds_references(closed) else closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            slots[var] = new_slot(var.aval)
            program.constants.append(slots[var])
            constants.append(value if isinstance(value, jax.Array) else np.array(value))
        for eqn in jaxpr.eqns:
            operands = tuple(slot_of(var, slots) for var in eqn.invars)
            origin = caller or Origin(eqn.source_info.traceback)
            op = Op(eqn.primitive, eqn.params, operands, (), origin=origin)
            name = eqn.primitive.name
            outputs: Sequence[int]
            if name in _CASTS or _changes_nothing(eqn):
                outputs = op.inputs
            elif op.name == "RematTraced":  # a checkpoint made while `jax_remat3` was on
                outputs = inline(eqn.params["_prim"].params["jaxpr"], op.inputs, caller)
            elif name in (*CALLS, *CUSTOM_CALLS) and not is_opaque(op):
                code = next(inner_jaxprs(eqn.params))
                outputs = inline(code, op.inputs, _as_library_call(origin, code) or caller)
            else:
                outputs = tuple(new_slot(var.aval) for var in eqn.outvars)
                params = without_layouts(name, with_copied_arrays(op.params))
                if any(True for _ in inner_jaxprs(params)):
                    types = tuple(var.aval for var in (*eqn.invars, *eqn.outvars))
                    op = op._replace(traced_for=types)
                program.ops.append(op._replace(params=params, outputs=outputs))
            slots.update(zip(eqn.outvars, outputs, strict=True))
        return [slot_of(var, slots) for var in jaxpr.outvars]

    program.arguments = [new_slot(var.aval) for var in open_jaxpr(closed)[0].invars]
    program.results = inline(closed, program.arguments, caller)

    exponents = {op.inputs[1] for op in program.ops if op.name == "pow"}
    for slot, value in list(program.literals.items()):
        is_number = value.ndim == 0 and value.dtype.kind == "f" and np.isfinite(value)
        if is_number and not (slot in exponents and float(value) in _SIMPLE_EXPONENTS):
            program.numbers.append(slot)
            numbers.append(program.literals.pop(slot))
    return Traced(program, constants, numbers)


def _as_library_call(origin: Origin, code: Code) -> Origin | None:
    """The origin of everything in some code, if that is JAX's or ours."""
    function = open_jaxpr(code)[0].debug_info
    if not is_trusted(function.func_src_info):
        return None
    return origin._replace(calls=(*origin.calls, function.func_name))


def _changes_nothing(eqn: JaxprEqn) -> bool:
    """Whether the equation only changes a weak type, or is `as_written`."""
    if eqn.primitive.name not in ("reduce_precision", "convert_element_type"):
        return False
    dtype = eqn.invars[0].aval.dtype  # type: ignore[attr-defined]
    if eqn.primitive.name == "convert_element_type":
        return bool(eqn.params["new_dtype"] == dtype)
    info = jnp.finfo(dtype)
    return (eqn.params["exponent_bits"], eqn.params["mantissa_bits"]) == (info.nexp, info.nmant)
