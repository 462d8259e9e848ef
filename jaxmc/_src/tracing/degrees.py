"""Which values of a program are affine in some of its inputs, and which are quadratic.

A *tap* is an affine value that a step which is not affine reads: a residual before it is squared,
or a linear predictor before its link. All the curvature of a program arises after its taps.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.struct import AnyArray, PyTree
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.jaxprs import MOVES, SCATTERS
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Analysis, Path, Rewrite, is_inside

CONSTANT, AFFINE, QUADRATIC, OTHER = range(4)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
_SUMS = ("add", "add_any", "convert_element_type", "cumsum", "neg", "reduce_sum", "stage", "sub")


def _exponent(program: Program, op: Op) -> float | None:
    if op.name == "pow" and op.inputs[1] in program.literals:
        return float(program.literals[op.inputs[1]].max())
    return {"square": 2, "integer_pow": op.params.get("y")}.get(op.name)


def _linear_inputs(op: Op) -> Sequence[int]:
    """The positions of the inputs that an operation is linear in, while the others are fixed."""
    everything = range(len(op.inputs))
    if op.name in _SUMS:
        return everything
    if op.name in MOVES and op.name != "stop_gradient":
        return everything[: MOVES[op.name]]
    if op.name in SCATTERS:
        return 0, 2
    if op.name == "custom_linear_solve":
        return everything[-len(op.outputs) :]
    return {"div": (0,), "select_n": everything[1:], "triangular_solve": (1,)}.get(op.name, ())


def _degree(program: Program, op: Op, degrees: list[int]) -> int:
    if not any(degrees):
        return CONSTANT
    if not all(map(program.is_float, op.outputs)):
        return OTHER
    if op.name in _PRODUCTS:
        return min(sum(degrees), OTHER)
    if (exponent := _exponent(program, op)) in (1, 2):
        return min(int(exponent) * degrees[0], OTHER)
    linear = _linear_inputs(op)
    is_linear = all(i in linear for i, degree in enumerate(degrees) if degree)
    return max(degrees) if is_linear else OTHER


class Degrees(Analysis[int]):
    """The degree of every value.

    Attributes:
        result: that of the program's first result.
        read: for each operation, the degrees of its inputs.
        taps: for each operation that is not affine, the positions of its affine inputs.
    """

    def __init__(self, program: Program, seeds: dict[int, int]) -> None:
        """`seeds` gives the degrees of some slots. Any other input is constant."""
        self.seeds = seeds
        self.read: dict[Path, list[int]] = {}
        self.taps: dict[Path, list[int]] = {}
        slots = program.constants + program.numbers + program.arguments
        self.result = self.results(program, [seeds.get(slot, CONSTANT) for slot in slots])[0]

    def known(self, value: AnyArray) -> int:
        return CONSTANT

    def join(self, *facts: int) -> int:
        return max(facts)

    def chosen(self, kind: Any, index: int, *cases: int) -> int:
        return OTHER if index else max(cases)

    def enters(self, program: Program, op: Op, args: list[int]) -> bool:
        return op.name != "while"

    def apply(self, program: Program, op: Op, args: list[int]) -> list[int]:
        if len(self.path) == 1 and not self.seeds.keys().isdisjoint(op.outputs):
            return [self.seeds[slot] for slot in op.outputs]
        degree = _degree(program, op, args)
        self.read[self.path] = args
        self.taps[self.path] = [i for i, own in enumerate(args) if own == AFFINE < degree]
        return [degree] * len(op.outputs)


class _Tapping(Rewrite[Any]):
    """Notes each tap, and adds what it is given to the tap as the steps after it see it."""

    def __init__(self, taps: dict[Path, list[int]], shifts: dict[Path, Array]) -> None:
        super().__init__(given=shifts)
        self.taps = {path: positions for path, positions in taps.items() if positions}

    def enters(self, program: Program, op: Op, args: list[Any]) -> bool:
        return op.name != "while" and any(is_inside(path, self.path) for path in self.taps)

    def apply(self, program: Program, op: Op, args: list[Any]) -> list[Any]:
        for position in self.taps.get(self.path, ()):
            name = (*self.path[:-1], -1, op.inputs[position])  # one for all that read the value
            self.notes[name] = args[position]
            if name in self.given:
                args[position] = args[position] + self.given[name]
        return super().apply(program, op, args)


def curvature_at_taps(fn: Function) -> Callable[[PyTree, Array, Array], list[tuple[Array, Array]]]:
    """For a scalar `fn(fixed, (x,))`, a function of `fixed`, `x` and a direction v.

    For each tap that returns its slope J v, and the fall in the derivative of `fn` by that tap. If
    no curvature mixes two elements of the taps, the second is w J v, and the Hessian is the sum of
    -J' diag(w) J.
    """
    taps = Degrees(fn.program, {fn.program.arguments[-1]: AFFINE}).taps

    def along(fixed: PyTree, x: Array, direction: Array) -> list[tuple[Array, Array]]:
        def run(shifts: dict[Path, Array], x: Array) -> tuple[Array, dict[Path, Array]]:
            walk = _Tapping(taps, shifts)
            return -fn.walked(walk, fixed, (x,)), walk.notes

        kinds = jax.eval_shape(run, {}, x)[1]
        zeros = {name: jnp.zeros(kind.shape, kind.dtype) for name, kind in kinds.items()}
        _, (falls, slopes) = jax.jvp(
            lambda x: jax.grad(run, has_aux=True)(zeros, x), (x,), (direction,)
        )
        return [
            (slopes[name].ravel().astype(x.dtype), falls[name].ravel().astype(x.dtype))
            for name in sorted(kinds)
        ]

    return along
