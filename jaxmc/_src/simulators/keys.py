"""Whether the draws of a run have keys of their own, as their scores assume.

The program mostly shows that they have, or that they have not. Otherwise the keys' values tell.
"""

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.process import cached
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.base.trees import holds_keys, indices, put, take
from jaxmc._src.core.marks import DRAW
from jaxmc._src.simulators.flow import is_inexact
from jaxmc._src.simulators.sites import draws_in
from jaxmc._src.tracing.identity import static_op
from jaxmc._src.tracing.jaxprs import CHECKPOINTS, inner_jaxprs
from jaxmc._src.tracing.program import Op, Program, Traced, is_custom
from jaxmc._src.tracing.walk import Path, Scan, Walk, While

_TWICE = "has the same key as the draw at {}. Give each a key of its own from jax.random.split"
_EVERY_STEP = (
    "has the same key at every step of a loop. Scan over jax.random.split(key, num_steps), or use "
    "jax.random.fold_in(key, step)"
)
_EVERY_LANE = "has the same key in every lane of a vmap. Map over jax.random.split(key, size) too"
_EVERY_RUN = "has the same key in every run. Split its key from the one that the simulator is given"

_WITHOUT_COPIES = ("random_split", "reshape", "slice", "split", "squeeze", "transpose", "unstack")
_SLICE_ENDS = ("start_indices", "limit_indices")


class _Value(NamedTuple):
    """Values with one `number` are equal. One that is not random is the same in every run."""

    number: int
    is_random: bool


class _Use(NamedTuple):
    path: Path
    line: str
    branches: dict[int, int]  # for each visit to a `cond` around it, the branch

    def excludes(self, other: "_Use") -> bool:
        return any(other.branches.get(visit, own) != own for visit, own in self.branches.items())


class _Numbering(Walk[_Value]):
    """Numbers values by how they were computed. It goes through two steps of each loop."""

    def __init__(self) -> None:
        self.counter = itertools.count()
        self.numbers: dict[Hashable, int] = {}
        self.branches: dict[int, int] = {}
        self.uses: dict[int, list[_Use]] = {}
        self.ties: dict[Path, str] = {}

    def new(self, *inputs: _Value) -> _Value:
        return _Value(next(self.counter), any(x.is_random for x in inputs))

    def named(self, name: Hashable, *inputs: _Value) -> _Value:
        value = self.new(*inputs)
        return value._replace(number=self.numbers.setdefault((name, inputs), value.number))

    def known(self, value: AnyArray) -> _Value:
        return self.named(value.tobytes()) if isinstance(value, np.ndarray) else self.new()

    def enters(self, program: Program, op: Op, args: list[_Value]) -> bool:
        return draws_in(op)

    def apply(self, program: Program, op: Op, args: list[_Value]) -> list[_Value]:
        if op.name == DRAW:
            self.use(op, args[0])
        is_real = any(is_inexact(program.types[slot]) for slot in op.outputs)
        if is_real or any(True for _ in inner_jaxprs(op.params)):
            return [self.new(*args) for _ in op.outputs]
        return [self.named((static_op(op), i), *args) for i in range(len(op.outputs))]

    def use(self, op: Op, key: _Value) -> None:
        use = _Use(self.path, op.origin.line, self.branches)
        if not key.is_random:
            self.ties[use.path] = _EVERY_RUN
        if any(lanes.axes[0] is None and lanes.size > 1 for lanes in op.params["mark"].lanes):
            self.ties[use.path] = _EVERY_LANE
        earlier = self.uses.setdefault(key.number, [])
        for other in itertools.filterfalse(use.excludes, earlier):
            for one, twin in ((use, other), (other, use)):
                cause = _EVERY_STEP if one.path == twin.path else _TWICE.format(twin.line)
                self.ties.setdefault(one.path, cause)
        earlier.append(use)

    def scan(self, loop: Scan, args: list[_Value]) -> list[_Value]:
        carry = args[loop.carry]
        for step in range(min(loop.length, 2)):
            sliced = [self.named((step, loop.reverse), x) for x in args[loop.carry.stop :]]
            carry = self.inner(loop.body, loop.arguments(args, carry, sliced))[: loop.num_carried]
        return [self.new(*args) for _ in loop.body.program.results]

    def while_loop(self, loop: While, args: list[_Value]) -> list[_Value]:
        carry = args[loop.carry]
        for _ in range(2):
            self.inner(loop.test, [*args[loop.tested], *carry], 0)
            carry = self.inner(loop.body, [*args[loop.read], *carry], 1)
        return [self.new(*args) for _ in carry]

    def cond(self, branches: list[Traced], index: _Value, args: list[_Value]) -> list[_Value]:
        outer, visit = self.branches, next(self.counter)
        for number, code in enumerate(branches):
            self.branches = outer | {visit: number}
            self.inner(code, args, number)
        self.branches = outer
        return [self.new(index, *args) for _ in branches[0].program.results]


@cached(256)
def tied_draws(program: Program) -> dict[Path, str]:
    """The draws that the program shows to share a key. Each text goes on from "The draw ..."."""
    walk = _Numbering()
    fixed = [walk.new() for _ in program.constants + program.numbers]
    walk.results(program, [*fixed, walk.new()._replace(is_random=True)])
    return walk.ties


@cached(256)
def uses_each_key_once(program: Program) -> bool:
    """Whether every key is split from the run's, and is then split, drawn with or passed on once.

    No two draws can then share a key, and their values need no check.
    """
    keys = {slot for slot, kind in enumerate(program.types) if holds_keys(kind)}
    users: dict[int, list[Op | None]] = {
        slot: [None] * program.results.count(slot) for slot in keys
    }
    for op in program.ops:
        if op.name == DRAW and op.inputs[0] not in keys:
            return False
        is_foreign_draw = keys.isdisjoint(op.outputs) and not draws_in(op)
        if is_foreign_draw:
            continue
        if not _keeps_keys_apart(program, op, keys):
            return False
        for slot in keys.intersection(op.inputs):
            users[slot] += [op] * op.inputs.count(slot)
    pairs = (pair for ops in users.values() for pair in itertools.combinations(ops, 2))
    return keys.isdisjoint(program.constants) and all(itertools.starmap(_are_disjoint, pairs))


def _keeps_keys_apart(program: Program, op: Op, keys: set[int]) -> bool:
    if op.name == "scan" and not keys.isdisjoint(op.inputs[: Scan.of(program, op).carry.start]):
        return False  # every step gets the same key
    if op.name in ("scan", "cond", *CHECKPOINTS):
        return all(uses_each_key_once(code.program) for code in program.bodies(op, is_custom))
    return op.name in (DRAW, *_WITHOUT_COPIES)


def _are_disjoint(first: Op | None, second: Op | None) -> bool:
    """Whether two uses of an array are slices with nothing in common."""
    if not (first and second and first.name == second.name == "slice"):
        return False
    starts, limits = ([op.params[end] for op in (first, second)] for end in _SLICE_ENDS)
    return bool(np.any(np.max(starts, 0) >= np.min(limits, 0)))


class UsedKeys(NamedTuple):
    """The keys of one site's draws: two words of each, and whether its draw counted."""

    high: Array
    low: Array
    counts: Array

    @staticmethod
    def of(key: Array, counts: Array) -> "UsedKeys":
        """For one typed or legacy key."""
        words = jax.random.key_data(key)
        return UsedKeys(words[0], words[-1], counts)


def shares_a_key(used: list[UsedKeys], is_tied: list[bool]) -> Array:
    """Whether two draws of a run had one key, apart from those that are known to be tied.

    Each key claims a place in a hash table, and looks who got it. A third key hides a pair less
    than once in eight runs. That takes a fraction of the time of sorting the keys.
    """
    may_repeat = np.repeat(is_tied, [keys.high.size for keys in used])
    high, low, counts = jax.tree.map(lambda *xs: jnp.concatenate([x.ravel() for x in xs]), *used)
    size = 4 << (high.size - 1).bit_length()
    place = jnp.where(counts, ((high ^ low) & (size - 1)).astype(jnp.int32), size)
    own = indices(high.shape)
    winner = take(put(jnp.zeros(size + 1, jnp.int32), place, own), place)
    is_twin = counts & (winner != own) & (take(high, winner) == high) & (take(low, winner) == low)
    if may_repeat.any():
        is_twin &= ~(may_repeat & take(may_repeat, winner))
    return is_twin.any()
