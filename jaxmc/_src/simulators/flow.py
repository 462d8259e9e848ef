"""What flows into each draw of a simulator, and what comes before a jump on the way to its result.

A source is something that may carry a derivative: one of the function's constants, given by its
position, or a draw of floats, given by its path.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxmc._src.base.process import cached
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.core.marks import DRAW
from jaxmc._src.simulators.sites import Loop, Site, draws_in
from jaxmc._src.tracing.jaxprs import CONTINUOUS, CUSTOM_CALLS, MOVES, is_ours, source_of
from jaxmc._src.tracing.jumps import BASES, COMPARISONS, is_sign, keeps_finite, tests_finiteness
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Analysis, Path, Scan, While

Source: TypeAlias = int | Path

_STEPS = ("floor", "ceil", "round", "sign")
_BREAKS = ("rem", "atan2", "atan2pi")
_DECISIONS = (*COMPARISONS, "argmax", "argmin", "while", DRAW)
_KNOWN = CONTINUOUS.union(MOVES, _STEPS, _BREAKS, _DECISIONS, CUSTOM_CALLS)


class Flow(NamedTuple):
    """What is known of one value.

    Attributes:
        sources: those in which it may have a derivative.
        jumps: those in which it may be discontinuous, each with the path of the operation to blame.
        draws: all the draws that it depends on in any way.
        undefined: the sources that may move it into a region where it is NaN or infinite.
    """

    sources: frozenset[Source] = frozenset()
    jumps: frozenset[tuple[Source, Path]] = frozenset()
    draws: frozenset[Path] = frozenset()
    undefined: frozenset[Source] = frozenset()


class Flows(NamedTuple):
    """A program's draws in order, the flows into each law's leaves, and that into its results."""

    sites: dict[Path, Site]
    leaves: dict[Path, list[Flow]]
    result: Flow
    blamed: dict[Path, Op]


def is_inexact(kind: Any) -> bool:
    """Whether values of a type can have derivatives."""
    return bool(jnp.issubdtype(kind.dtype, jnp.inexact))


def is_known(op: Op) -> bool:
    """Whether we know where a primitive is continuous."""
    return op.name in _KNOWN or op.name.startswith("custom:")


def _is_continuous_whole(op: Op) -> bool:
    return op.origin.is_vouched_for or op.origin.is_in_continuous_function


class _Follow(Analysis[Flow]):
    def __init__(self) -> None:
        self.sites: dict[Path, Site] = {}
        self.leaves: dict[Path, list[Flow]] = {}
        self.blamed: dict[Path, Op] = {}
        self.loops: list[Loop] = []
        self.num_while_loops = 0

    def known(self, value: AnyArray) -> Flow:
        return Flow()

    def join(self, *facts: Flow) -> Flow:
        return Flow(*(frozenset().union(*parts) for parts in zip(Flow(), *facts, strict=True)))

    def jump(self, op: Op, flow: Flow, sources: frozenset[Source]) -> Flow:
        """The flow after the operation at hand has jumped in these sources."""
        self.blamed[self.path] = op
        return flow._replace(jumps=flow.jumps | {(source, self.path) for source in sources})

    def step(self, program: Program, op: Op, args: list[Flow]) -> list[Flow]:
        if op.name == "while" and not _is_continuous_whole(op):
            # How often it goes round is a decision, and no derivative can go back through it.
            args = [self.jump(op, x, x.sources)._replace(sources=frozenset()) for x in args]
        flows = super().step(program, op, args)
        return [
            flow if is_inexact(program.types[slot]) else flow._replace(sources=frozenset())
            for slot, flow in zip(op.outputs, flows, strict=True)
        ]

    def enters(self, program: Program, op: Op, args: list[Flow]) -> bool:
        return draws_in(op) or not _is_continuous_whole(op)

    def scan(self, loop: Scan, args: list[Flow]) -> list[Flow]:
        self.loops.append(Loop(self.path, loop.length, loop.reverse))
        results = super().scan(loop, args)
        self.loops.pop()
        return list(map(self.join, args[loop.carry], results)) + results[loop.num_carried :]

    def while_loop(self, loop: While, args: list[Flow]) -> list[Flow]:
        self.num_while_loops += 1
        results = super().while_loop(loop, args)
        self.num_while_loops -= 1
        return results

    def apply(self, program: Program, op: Op, args: list[Flow]) -> list[Flow]:
        flow = self.join(*args)
        if op.name == DRAW:
            return self.draw(op, args)
        if draws_in(op):
            raise TypeError(
                f"The simulator draws inside `{op.name}` at {op.origin.line}, where "
                "jaxmc cannot follow it. Make the draw outside that call, and pass it in."
            )
        if op.name == "stop_gradient":
            return [flow._replace(sources=_past_stop_gradient(op, flow.sources))]
        if not flow.sources or _is_continuous_whole(op):
            return [flow] * len(op.outputs)
        if tests_finiteness(program, op):  # in another library of distributions, as a guard
            sources = frozenset() if op.origin.is_in_sampling_library else flow.undefined
            return [self.jump(op, flow, sources & flow.sources)]
        if not keeps_finite(op):
            flow = flow._replace(undefined=flow.undefined | flow.sources)
        return [
            self.jump(op, flow, _jumps_in(program, op, args, slot, flow.sources))
            for slot in op.outputs
        ]

    def draw(self, op: Op, args: list[Flow]) -> list[Flow]:
        mark, own = op.params["mark"], frozenset([self.path])
        self.sites[self.path] = Site(mark, op.origin, tuple(self.loops), self.num_while_loops > 0)
        self.leaves[self.path] = args[1:]
        given = self.join(*args)
        drawn = Flow(own, given.jumps, given.draws | own)
        # The law of a count of proposals moves with the parameters, and no score tells how.
        counted = self.jump(op, drawn._replace(sources=frozenset()), given.sources)
        x, info = mark.results.point
        status = Flow()  # it is OK, or the run has failed
        counts = [counted] * (len(jax.tree.leaves(info)) - 1)
        return [drawn] * len(jax.tree.leaves(x)) + [status] + counts


def _past_stop_gradient(op: Op, sources: frozenset[Source]) -> frozenset[Source]:
    """The sources whose jumps still matter after a `stop_gradient`.

    A user may hold a parameter constant. A builder of ours stops only what it differentiates in
    another way. Any other library may be hiding a jump.
    """
    if op.origin.is_vouched_for:
        return frozenset()
    if op.origin.is_users:
        return frozenset(source for source in sources if not isinstance(source, int))
    return sources


def _jumps_in(
    program: Program, op: Op, args: list[Flow], output: int, sources: frozenset[Source]
) -> frozenset[Source]:
    """The sources in which one output of an operation may be discontinuous."""
    if op.primitive.name in CUSTOM_CALLS and is_inexact(program.types[output]):
        if op.name.startswith("custom:"):
            return sources if is_ours(source_of(op)) else frozenset()
        # A user's rule says what the derivative in a parameter is, but a draw can be held still.
        return frozenset(source for source in sources if not isinstance(source, int))
    if op.name == "sort" and len(args) > 1:
        return frozenset().union(*(key.sources for key in args[: op.params["num_keys"]]))
    if op.outputs.index(output) in BASES.get(op.name, ()):  # which seldom matter in a parameter
        return frozenset(source for source in sources if not isinstance(source, int))
    breaks = op.name in (*_STEPS, *_BREAKS) or is_sign(program, op) or not is_known(op)
    return sources if breaks or not is_inexact(program.types[output]) else frozenset()


@cached(256)
def flows(program: Program) -> Flows:
    """Follows a function of a key. It raises if there are draws where no walk goes."""
    walk = _Follow()
    constants = [
        Flow(frozenset([i] if is_inexact(program.types[slot]) else []))
        for i, slot in enumerate(program.constants)
    ]
    others = [Flow()] * (len(program.numbers) + len(program.arguments))
    result = walk.join(*walk.results(program, constants + others))
    return Flows(walk.sites, walk.leaves, result, walk.blamed)
