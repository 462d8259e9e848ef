"""A simulator's result as a sum of terms, so that a score can be credited with only some of them.

The last steps of the program only add and scale. The random arrays that enter them are the terms.
A total that a `scan` carries is one more sum, whose terms are what each step added to it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.process import cached
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.simulators.relaxed import apply_relaxed, as_real, is_whole
from jaxmc._src.simulators.sites import draws_in
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import SCATTERS
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.terms import last_steps, terms_of
from jaxmc._src.tracing.walk import Rewrite, Scan

V = TypeVar("V")


class Total(NamedTuple):
    """A carry that each step adds to: its `scan`'s position, its own number, and its first slot."""

    position: int
    number: int
    start: int


class Sum(NamedTuple):
    """The slots of the terms, those among them that are `totals`, and the steps that add up.

    The terms of a total are its first value and then its increments, along a new first axis.
    """

    terms: list[int]
    totals: dict[int, Total]
    steps: list[Op]

    def totals_of(self, path: tuple[int, ...]) -> list[int]:
        """The numbers of the totals among the carries of the operation at this path."""
        return [total.number for total in self.totals.values() if (total.position,) == path]

    def add_up(self, fn: Function, terms: list[Array]) -> list[Array]:
        """The leaves of the result for other values of the terms, less what they are for zeros."""
        program = fn.program
        made = {slot for op in self.steps for slot in op.outputs}
        read = {slot for op in self.steps for slot in op.inputs} | set(program.results)
        fixed = program.pruned(sorted(read - made - set(self.terms)))
        given = dict(zip(_input_slots(program), fn.inputs(*fn.arguments), strict=True))
        known = fixed.run([given[slot] for slot in _input_slots(fixed)], apply_op)

        def result(terms: list[Array]) -> list[Array]:
            values = known | dict(zip(self.terms, terms, strict=True))
            values |= {slot: values[slot].sum(0) for slot in self.totals}
            for op in self.steps:
                outputs = apply_relaxed(program, op, [values[slot] for slot in op.inputs])
                values.update(zip(op.outputs, outputs, strict=True))
            return [jnp.asarray(values[slot]) for slot in program.results]

        return list(jax.jvp(result, ([jnp.zeros_like(x) for x in terms],), (terms,))[1])


def _input_slots(program: Program) -> list[int]:
    return program.constants + program.numbers + program.arguments


def _is_number(program: Program, slot: int) -> bool:
    return program.is_float(slot) or is_whole(program.types[slot])


def _is_exact(program: Program, op: Op) -> bool:
    """Whether a linear operation stays so in its types: it neither rounds nor makes a flag."""
    is_real = program.is_float(op.outputs[0])
    if op.name == "convert_element_type":
        (slot,) = op.inputs
        is_widened = is_real or (
            is_whole(program.types[slot]) and _is_number(program, op.outputs[0])
        )
        return _is_number(program, slot) and is_widened
    return is_real or (op.name != "div" and _is_number(program, op.outputs[0]))


def _only_adds_to(body: Program, start: int, end: int) -> bool:
    """Whether the slot `end` is `start` plus something, whichever way any choices go."""
    sums = {start}
    for op in body.ops:
        has = [slot in sums for slot in op.inputs]
        is_added = (op.name == "add" and any(has)) or (op.name == "sub" and has[0])
        if is_added or (op.name == "select_n" and all(has[1:])):
            sums.update(op.outputs)
    return end in sums and end != start


def _totals(program: Program) -> dict[int, Total]:
    found = {}
    for position, op in enumerate(program.ops):
        if op.name == "scan" and op.params["length"] and not op.origin.is_vouched_for:
            loop = Scan.of(program, op)
            body = loop.body.program
            for number, start in enumerate(body.arguments[loop.carry]):
                if _is_number(body, start) and _only_adds_to(body, start, body.results[number]):
                    found[op.outputs[number]] = Total(
                        position, number, op.inputs[loop.carry][number]
                    )
    return found


@cached(256)
def as_sum(program: Program) -> Sum:
    """Reads the results of a function of a key, which must be floats."""
    drawn = [slot for op in program.ops if draws_in(op) for slot in op.outputs]
    random, totals = program.depending_on(program.arguments + drawn), _totals(program)
    # What is written into an array is a term apart, as it may depend on far more than the rest.
    writes = [op for op in program.ops if op.name in (*SCATTERS, "dynamic_update_slice")]
    sums = [*totals, *(slot for op in writes for slot in op.inputs)]
    steps = last_steps(program, random, functools.partial(_is_exact, program), sums)
    terms = terms_of(program, steps, random)
    return Sum(terms, {slot: totals[slot] for slot in terms if slot in totals}, steps)


class WithTerms(Rewrite[V]):
    """A walk that also finds the terms of a sum."""

    summed = Sum([], {}, [])

    def scan_step(self, loop: Scan, args: list[V]) -> list[V]:
        results = super().scan_step(loop, args)
        before: Sequence[Any] = args[loop.carry]
        if numbers := self.summed.totals_of(self.path):
            self.notes[self.path] = {i: as_real(results[i] - before[i]) for i in numbers}
        return results

    def terms(self, values: dict[int, Any]) -> list[Array]:
        """The terms as floats, given every slot's value."""

        def term(slot: int) -> Array:
            if slot not in self.summed.totals:
                return jnp.asarray(values[slot], None if holds_floats(values[slot]) else float)
            total = self.summed.totals[slot]
            increments = self.notes[(total.position,)][total.number]
            return jnp.concatenate(
                [jnp.asarray(values[total.start], increments.dtype)[None], increments]
            )

        return list(map(term, self.summed.terms))
