"""One walk through a program and the code inside its loops, branches and calls.

An `Analysis` follows facts about values, and goes round each loop until they settle. A `Rewrite`
follows traced values, and makes a loop or a branch of its own for each one that it enters.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.struct import AnyArray, PyTree
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.jaxprs import CHECKPOINTS
from jaxmc._src.tracing.program import Op, Program, Traced, is_custom

V = TypeVar("V")
# An operation's place: its position in the program. Inside other code there follow the number of
# that code, such as a branch's, and the position there.
Path: TypeAlias = tuple[int, ...]


class Scan(NamedTuple):
    """A `scan`. Its inputs are constants, the carry, and then what is scanned."""

    body: Traced
    carry: slice
    length: int
    reverse: bool

    @staticmethod
    def of(program: Program, op: Op, is_opaque: Callable[[Op], bool] = is_custom) -> "Scan":
        """Reads the operation. What is scanned or stacked is known by its extra axis."""
        (body,) = program.bodies(op, is_opaque)
        inner = body.program

        def num_stacked(outside: Sequence[int], inside: Sequence[int]) -> int:
            pairs = zip(outside, inside, strict=True)
            return sum(program.types[a].ndim > inner.types[b].ndim for a, b in pairs)

        stop = len(op.inputs) - num_stacked(op.inputs, inner.arguments)
        size = len(op.outputs) - num_stacked(op.outputs, inner.results)
        return Scan(body, slice(stop - size, stop), op.params["length"], op.params["reverse"])

    @property
    def num_carried(self) -> int:
        """How many of the results are the carry."""
        return int(self.carry.stop - self.carry.start)

    def arguments(self, args: Sequence[V], carry: Sequence[V], sliced: Sequence[V]) -> list[V]:
        """What one step takes, given the inputs of the whole loop."""
        return [*args[: self.carry.start], *carry, *sliced]


class While(NamedTuple):
    """A `while_loop`. Its inputs are the test's constants, the body's, and then the carry."""

    test: Traced
    body: Traced
    tested: slice
    read: slice
    carry: slice

    @staticmethod
    def of(program: Program, op: Op, is_opaque: Callable[[Op], bool] = is_custom) -> "While":
        """Reads the operation."""
        test, body = program.bodies(op, is_opaque)
        first = len(op.inputs) - len(op.outputs)
        middle = len(test.program.arguments) - len(op.outputs)
        return While(test, body, slice(middle), slice(middle, first), slice(first, None))


class Walk(Generic[V]):
    """Runs a program on values of some kind. `path` is that of the operation at hand.

    A subclass writes `apply`, and a method for each construct that `enters` lets it into.
    """

    path: Path = ()
    is_opaque = staticmethod(is_custom)  # which calls stay whole in inner code

    def results(self, program: Program, inputs: Sequence[V]) -> list[V]:
        """The results, given the constants, numbers and arguments in order."""
        values = self.values(program, inputs)
        return [values[slot] for slot in program.results]

    def values(self, program: Program, inputs: Sequence[V]) -> dict[int, V]:
        """The value of every slot."""
        outer, slots = self.path, program.constants + program.numbers + program.arguments
        values = {slot: self.known(value) for slot, value in program.literals.items()}
        values.update(zip(slots, inputs, strict=True))
        for position, op in enumerate(program.ops):
            self.path = (*outer, position)
            outputs = self.step(program, op, [values[slot] for slot in op.inputs])
            values.update(zip(op.outputs, outputs, strict=True))
        self.path = outer
        return values

    def inner(self, code: Traced, args: Sequence[V], number: int = 0) -> list[V]:
        """The results of the code with this number inside the operation at hand."""
        program, constants, numbers = code
        with self._within(number):
            return self.results(program, [*map(self.known, (*constants, *numbers)), *args])

    @contextlib.contextmanager
    def _within(self, number: int) -> Iterator[None]:
        self.path = (*self.path, number)
        yield
        self.path = self.path[:-1]

    def step(self, program: Program, op: Op, args: list[V]) -> list[V]:
        """The results of any operation."""
        name = op.primitive.name
        if name not in ("scan", "while", "cond", *CHECKPOINTS) or not self.enters(
            program, op, args
        ):
            return self.apply(program, op, args)
        if name == "scan":
            return self.scan(Scan.of(program, op, self.is_opaque), args)
        if name == "while":
            return self.while_loop(While.of(program, op, self.is_opaque), args)
        if name == "cond":
            return self.cond(program.bodies(op, self.is_opaque), args[0], args[1:])
        return self.checkpoint(program.bodies(op, self.is_opaque)[0], args)

    def known(self, value: AnyArray) -> V:
        """What stands for a literal, or for an array that inner code holds."""
        return value

    def enters(self, program: Program, op: Op, args: list[V]) -> bool:
        """Whether to go into a loop, a branch or a checkpoint. If not, `apply` gets it whole."""
        return True

    def apply(self, program: Program, op: Op, args: list[V]) -> list[V]:
        """The results of an operation that is not entered."""
        return apply_op(op, *args)

    def scan(self, loop: Scan, args: list[V]) -> list[V]:
        """The last carry, and the stacked outputs."""
        raise NotImplementedError

    def while_loop(self, loop: While, args: list[V]) -> list[V]:
        """The last carry."""
        raise NotImplementedError

    def cond(self, branches: list[Traced], index: V, args: list[V]) -> list[V]:
        """The results of the branch that `index` picks."""
        raise NotImplementedError

    def checkpoint(self, body: Traced, args: list[V]) -> list[V]:
        """The results of the code."""
        return self.inner(body, args)


class Analysis(Walk[V]):
    """Follows facts that only grow, and can be compared with `==`."""

    def join(self, *facts: V) -> V:
        """What holds of a value that may come from any of these."""
        raise NotImplementedError

    def chosen(self, kind: Any, index: V, *cases: V) -> V:
        """What holds of a value of this type, which `index` picks among the cases."""
        return self.join(index, *cases)

    def scan(self, loop: Scan, args: list[V]) -> list[V]:
        def one_pass(carry: list[V]) -> list[V]:
            return self.inner(loop.body, loop.arguments(args, carry, args[loop.carry.stop :]))

        return self.settle(one_pass, args[loop.carry])

    def while_loop(self, loop: While, args: list[V]) -> list[V]:
        def one_pass(carry: list[V]) -> list[V]:
            (goes_on,) = self.inner(loop.test, [*args[loop.tested], *carry], 0)
            stepped = self.inner(loop.body, [*args[loop.read], *carry], 1)
            pairs = zip(_result_types(loop.body), carry, stepped, strict=True)
            return [self.chosen(kind, goes_on, *cases) for kind, *cases in pairs]

        return self.settle(one_pass, args[loop.carry])

    def settle(self, one_pass: Callable[[list[V]], list[V]], carry: list[V]) -> list[V]:
        """Goes round a loop until its carry learns nothing new. The results start with that."""
        while True:  # each pass adds to a fact, or ends
            results = one_pass(carry)
            joined = list(map(self.join, carry, results))
            if joined == carry:
                return results
            carry = joined

    def cond(self, branches: list[Traced], index: V, args: list[V]) -> list[V]:
        results = [self.inner(code, args, number) for number, code in enumerate(branches)]
        outputs = zip(_result_types(branches[0]), *results, strict=True)
        return [self.chosen(kind, index, *cases) for kind, *cases in outputs]


class Rewrite(Walk[V]):
    """Follows values that are pytrees of arrays.

    Attributes:
        state: arrays that are carried through every loop and branch.
        notes: arrays that operations leave under their paths. A `scan` stacks those of its steps,
            a branch that is not taken leaves zeros, and a `while_loop` leaves none.
        given: arrays for operations to read, with the axes that their notes would have.
    """

    def __init__(self, state: PyTree = None, given: dict[Path, PyTree] | None = None) -> None:
        self.state, self.given = state, given or {}
        self.notes: dict[Path, PyTree] = {}

    def settled(self, value: V, kind: Any) -> V:
        """A value of this type, in the one form that each step of a loop and each branch gives."""
        return value

    def index_of(self, value: V) -> Array:
        """The array in a branch's index, or in a loop's test."""
        return value  # type: ignore[return-value]

    def _fork(self, state: PyTree, given: dict[Path, PyTree] | None = None) -> Self:
        """The walk for code that is traced apart."""
        other = copy.copy(self)
        other.state, other.given, other.notes = state, self.given if given is None else given, {}
        return other

    def inner(self, code: Traced, args: Sequence[V], number: int = 0) -> list[V]:
        return list(map(self.settled, super().inner(code, args, number), _result_types(code)))

    def scan_step(self, loop: Scan, args: list[V]) -> list[V]:
        """The results of one step, given what `loop.arguments` made."""
        return self.inner(loop.body, args)

    def scan(self, loop: Scan, args: list[V]) -> list[V]:
        def step(carried: tuple[list[V], PyTree], sliced: tuple[list[V], Any]) -> tuple[Any, Any]:
            (carry, state), (xs, given) = carried, sliced
            walk = self._fork(state, given)
            results = walk.scan_step(loop, loop.arguments(args, carry, xs))
            carry, ys = results[: loop.num_carried], results[loop.num_carried :]
            return (carry, walk.state), (ys, walk.notes)

        first = list(map(self.settled, args[loop.carry], _result_types(loop.body)))
        given = {path: x for path, x in self.given.items() if is_inside(path, self.path)}
        scanned = args[loop.carry.stop :], given
        (last, self.state), (stacked, notes) = control.scan(
            step, (first, self.state), scanned, loop.length, loop.reverse
        )
        self.notes |= notes
        return last + stacked

    def goes_on(self, loop: While, args: list[V]) -> Array:
        """A loop's test."""
        return self.index_of(self.inner(loop.test, args, 0)[0])

    def while_loop(self, loop: While, args: list[V]) -> list[V]:
        def is_running(carried: tuple[list[V], PyTree]) -> Array:
            carry, state = carried
            return self._fork(state).goes_on(loop, [*args[loop.tested], *carry])

        def step(carried: tuple[list[V], PyTree]) -> tuple[list[V], PyTree]:
            carry, state = carried
            walk = self._fork(state)
            return walk.inner(loop.body, [*args[loop.read], *carry], 1), walk.state

        first = list(map(self.settled, args[loop.carry], _result_types(loop.body)))
        last, self.state = control.while_loop(is_running, step, (first, self.state))
        return last

    def _traced_apart(self, code: Traced, args: list[V], number: int = 0) -> tuple[Any, Any, Any]:
        walk = self._fork(self.state)
        return walk.inner(code, args, number), walk.state, walk.notes

    def cond(self, branches: list[Traced], index: V, args: list[V]) -> list[V]:
        # `jit` lets one trace serve both to find a branch's notes and to run it.
        traced = [
            jax.jit(functools.partial(self._traced_apart, code, args, number))
            for number, code in enumerate(branches)
        ]
        kinds = {path: x for branch in traced for path, x in branch.eval_shape()[2].items()}

        def with_all_notes(branch: Callable[[], tuple[Any, Any, Any]]) -> tuple[Any, Any, Any]:
            results, state, notes = branch()
            return (
                results,
                state,
                jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), kinds) | notes,
            )

        number = self.index_of(index)
        padded = [functools.partial(with_all_notes, branch) for branch in traced]
        results, self.state, notes = lax.switch(
            number, control.vary_alike(*padded, predicate=number)
        )
        self.notes |= notes
        return results

    def checkpoint(self, body: Traced, args: list[V]) -> list[V]:
        results, self.state, notes = jax.checkpoint(lambda: self._traced_apart(body, args))()
        self.notes |= notes
        return results


def is_inside(path: Path, outer: Path) -> bool:
    """Whether an operation is, or lies within, the one at `outer`."""
    return path[: len(outer)] == outer


def _result_types(code: Traced) -> list[Any]:
    return [code.program.types[slot] for slot in code.program.results]
