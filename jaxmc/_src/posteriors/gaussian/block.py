"""Finds the block of a target's coordinates that is integrated out, from its program alone.

It is the parts of the point in which the log-density is quadratic, if they leave few others. If
not, it is the long parts and whatever is added to them, such as an intercept.
"""

from typing import NamedTuple

import numpy as np

from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.partitions import (
    FEWEST_GROUPS,
    MOST_SHARED,
    Partition,
    leaf_positions,
    used_parts,
    views,
)
from jaxmc._src.tracing.degrees import AFFINE, CONSTANT, QUADRATIC, Degrees

_MOST_PARTS = 64  # each costs a pass over the program. Any further ones are left shared


class Block(NamedTuple):
    """Parts of the point, the longest first, as arrays of their positions in its flat vector.

    Attributes:
        is_exact: whether the log-density is quadratic in them.
        is_free: whether none of them is known to have an end.
    """

    parts: list[np.ndarray]
    is_exact: bool
    is_free: bool

    @property
    def size(self) -> int:
        """The number of effects."""
        return sum(part.size for part in self.parts)

    @property
    def is_crossed(self) -> bool:
        """Whether it has long parts of different lengths, as the levels of two factors are."""
        return len({max(part.shape) for part in self.parts if part.size >= FEWEST_GROUPS}) > 1

    def partition(self, size: int) -> Partition:
        """Among this many coordinates, with the effects as one vector."""
        return Partition.of([np.concatenate([part.ravel() for part in self.parts])[None]], size)


def find_block(
    target: Target, has_end: np.ndarray | None, named: np.ndarray | None, is_asked_for: bool
) -> Block | None:
    """The block, if the point has a long part, or if the caller has asked for one.

    Args:
        target: the target.
        has_end: flags the coordinates whose support has one. It is None if the ends are traced.
        named: the positions of the effects, if the caller has named them.
        is_asked_for: whether the longest parts count as long, however short they are.
    """
    found = []
    for parts in (used_parts(target), leaf_positions(target.layout)):
        parts = sorted(parts, key=np.size, reverse=True)[:_MOST_PARTS]
        shortest = min(FEWEST_GROUPS, parts[0].size) if is_asked_for and parts else FEWEST_GROUPS
        is_long = [p.size >= shortest if named is None else np.isin(p, named).all() for p in parts]
        long, short = (
            [p for p, flag in zip(parts, is_long, strict=True) if flag == kind] for kind in (1, 0)
        )
        if long:
            found.append(_block_among(target, long, short, has_end))
            if target.size - found[-1].size <= MOST_SHARED:
                return found[-1]
    return found[0] if found else None


def _block_among(
    target: Target, long: list[np.ndarray], short: list[np.ndarray], has_end: np.ndarray | None
) -> Block:
    program = target.fn.program
    positions = views(program, target.layout)

    def degrees(chosen: list[np.ndarray]) -> Degrees:
        is_chosen = np.zeros(target.size, bool)
        is_chosen[np.concatenate([part.ravel() for part in chosen])] = True
        seeds = {k: AFFINE if is_chosen[own].any() else CONSTANT for k, own in positions.items()}
        return Degrees(program, seeds)

    def is_free(part: np.ndarray) -> bool:
        """A guess may be wrong at no risk, since a draw beyond an end has no weight."""
        return part.size >= long[-1].size if has_end is None else not has_end[part].any()

    exact: list[np.ndarray] = []
    for part in filter(is_free, long + short):
        if degrees([*exact, part]).result <= QUADRATIC:
            exact.append(part)
    block = Block(exact, is_exact=True, is_free=True)
    if exact and exact[0].size == long[0].size and target.size - block.size <= MOST_SHARED:
        return block

    taps = [(path, i) for path, own in degrees(long).taps.items() for i in own]

    def is_added_to_the_long(part: np.ndarray) -> bool:
        alone, together = degrees([part]).read, degrees([*long, part]).read
        enters = any(alone[path][i] for path, i in taps)
        return enters and all(together[path][i] == AFFINE for path, i in taps)

    added = [part for part in short if is_free(part) and is_added_to_the_long(part)]
    return Block(long + added, is_exact=False, is_free=all(map(is_free, long)))
