"""Flat programs read from jaxprs, which every analysis of a user's function runs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

from jaxmc._src.backend.devices import vary, varying_axes
from jaxmc._src.tracing.jaxprs import (
    CALLS,
    CUSTOM_CALLS,
    inner_jaxprs,
    largest_array,
    name_of,
    names_in,
    open_jaxpr,
)

_CASTS = ("pvary", "pcast")  # shard_map's bookkeeping, which `Op.bind` redoes as needed
# XLA has much faster code for these powers than for a general one, so they stay in the code.
_SIMPLE_EXPONENTS = (-1, 0.5, 2, 3)


class Op(NamedTuple):
    """One primitive applied to numbered slots."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        """The primitive's name, or `custom:<name>` for a function of JAX's or of ours."""
        return name_of(self)

    def bind(self, *args: Any) -> list[Any]:
        """Applies the primitive. For one that may hold inner code, use `apply_op`."""
        axes = varying_axes(args)
        return self.bind_as_traced(*(vary(x, axes) for x in args))

    def bind_as_traced(self, *args: Any) -> list[Any]:
        """`bind` for arguments that already vary over the right devices."""
        result = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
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
    """

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.types: list[Any] = []
        self.constants: list[int] = []
        self.numbers: list[int] = []
        self.literals: dict[int, np.ndarray] = {}
        self.arguments: list[int] = []
        self.results: list[int] = []

    def run(self, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> dict[int, Any]:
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
                width = max([width, *map(largest_array, inner_jaxprs(op.params))])
        return max([width, *(math.prod(self.types[slot].shape) for slot in varying)])

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of all the primitives, those of inner code included."""
        return frozenset(names_in(self.ops))


class Traced(NamedTuple):
    """A program, and the values of its constant and number slots."""

    program: Program
    constants: list[Any]
    numbers: list[np.ndarray]


def trace(
    fn: Callable[..., Any], *args: Any, is_opaque: Callable[[Op], bool] = lambda op: True
) -> tuple[Traced, Any]:
    """Traces `fn`. Also returns the structure of its result.

    Nested `jit`s are inlined, so the arrays they close over become constants too. A call with a
    custom derivative stays one operation if `is_opaque` says so.
    """
    closed, result = jax.make_jaxpr(lambda *xs: fn(*xs), return_shape=True)(*args)
    return read(closed, is_opaque), jax.tree.structure(result)


def bodies(op: Op) -> list[Program]:
    """The code inside a loop, a conditional or a call."""
    return [read(inner).program for inner in inner_jaxprs(op.params)]


def read(closed: Any, is_opaque: Callable[[Op], bool] = lambda op: True) -> Traced:
    """The program of a jaxpr."""
    program, constants, numbers = Program(), [], []

    def new_slot(aval: Any) -> int:
        program.types.append(aval)
        return len(program.types) - 1

    def slot_of(atom: Any, slots: dict[Any, int]) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        slot = new_slot(atom.aval)
        program.literals[slot] = np.asarray(atom.val, program.types[slot].dtype)
        return slot

    def inline(closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, consts = open_jaxpr(closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            slots[var] = new_slot(var.aval)
            program.constants.append(slots[var])
            constants.append(value if isinstance(value, jax.Array) else np.array(value))
        for eqn in jaxpr.eqns:
            op = Op(eqn.primitive, eqn.params, tuple(slot_of(v, slots) for v in eqn.invars), ())
            name = eqn.primitive.name
            outputs: Sequence[int]
            if name in _CASTS or _changes_nothing(eqn):
                outputs = op.inputs
            elif name in CALLS or (name in CUSTOM_CALLS and not is_opaque(op)):
                outputs = inline(next(inner_jaxprs(eqn.params)), op.inputs)
            else:
                outputs = tuple(new_slot(var.aval) for var in eqn.outvars)
                program.ops.append(op._replace(outputs=outputs))
            slots.update(zip(eqn.outvars, outputs, strict=True))
        return [slot_of(var, slots) for var in jaxpr.outvars]

    program.arguments = [new_slot(var.aval) for var in open_jaxpr(closed)[0].invars]
    program.results = inline(closed, program.arguments)

    exponents = {op.inputs[1] for op in program.ops if op.name == "pow"}
    for slot, value in list(program.literals.items()):
        is_number = value.ndim == 0 and value.dtype.kind == "f" and np.isfinite(value)
        if is_number and not (slot in exponents and float(value) in _SIMPLE_EXPONENTS):
            program.numbers.append(slot)
            numbers.append(program.literals.pop(slot))
    return Traced(program, constants, numbers)


def _changes_nothing(eqn: Any) -> bool:
    """Whether the equation only changes a weak type."""
    return bool(
        eqn.primitive.name == "convert_element_type"
        and eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype
    )
