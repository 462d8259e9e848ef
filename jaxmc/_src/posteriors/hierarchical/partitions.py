"""Ways to divide a target's coordinates into shared parameters and the effects of groups.

They are guessed from shapes alone: those of the point's leaves, and of the slices that the code
takes of them. `groups.py` then tells whether a guess is right.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import brief
from jaxmc._src.core.target import Target
from jaxmc._src.tracing.program import Op, Program

MOST_EFFECTS = 3  # in one group, whose nodes grow as a power of that number
MOST_SHARED = 32  # an envelope over more coordinates than this seldom passes its audit
FEWEST_GROUPS = 6  # a shorter vector is more likely to hold coefficients


class Partition(NamedTuple):
    """Positions in the flat vector of a point. `effects` has a column for each group."""

    shared: np.ndarray
    effects: np.ndarray

    @staticmethod
    def of(rows: Sequence[np.ndarray], size: int) -> "Partition":
        """The partition with these effects, among `size` coordinates."""
        effects = np.concatenate(rows)
        return Partition(np.setdiff1d(np.arange(size), effects), effects)

    def names(self, layout: Layout) -> str:
        """What a user calls the effects."""
        if hasattr(layout.point, "shape"):
            return f"x[{self.effects.min()}:{self.effects.max() + 1}]"
        paths = [path for path, _ in jax.tree.leaves_with_path(layout.point)]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        leaves = zip(names, leaf_positions(layout), strict=True)
        return ", ".join(repr(name) for name, own in leaves if np.isin(own, self.effects).any())


def leaf_positions(layout: Layout) -> list[np.ndarray]:
    """For each leaf of a point, the positions of its elements in the flat vector."""
    stops = np.cumsum([leaf.size for leaf in layout.leaves])
    pairs = zip(layout.leaves, stops, strict=True)
    return [np.arange(stop - leaf.size, stop).reshape(leaf.shape) for leaf, stop in pairs]


def _rearranged(op: Op, x: np.ndarray) -> list[np.ndarray] | None:
    """The results of an operation that only slices or reshapes an array."""
    params = op.params
    match op.name:
        case "slice":
            strides = params["strides"] or [1] * x.ndim
            return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "squeeze":
            return [x.squeeze(params["dimensions"])]
        case "reshape" if params["dimensions"] is None:
            return [x.reshape(params["new_sizes"])]
        case "transpose":
            return [x.transpose(params["permutation"])]
        case "split":
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(x, params["axis"], 0)]
    return None


def views(program: Program, layout: Layout) -> dict[int, np.ndarray]:
    """The slots that are parts of the point, each with the positions of its elements."""
    found = dict(zip(program.arguments, leaf_positions(layout), strict=True))
    for op in program.ops:
        if op.inputs and op.inputs[0] in found and (parts := _rearranged(op, found[op.inputs[0]])):
            found.update(zip(op.outputs, parts, strict=True))
    return found


def used_parts(target: Target) -> list[np.ndarray]:
    """The parts of the point that the code computes with, each less any smaller part inside it."""
    program = target.fn.program
    parts = views(program, target.layout)
    computing = [op for op in program.ops if parts.keys().isdisjoint(op.outputs)]
    used = [parts[slot] for op in computing for slot in op.inputs if slot in parts]
    blocks, is_taken = [], np.zeros(target.size, bool)
    for part in sorted(used, key=np.size):
        block = part[~is_taken[part]] if is_taken[part].any() else part.squeeze()
        is_taken[part] = True
        blocks.append(block)
    return [block for block in blocks if block.size]


def _by_length(blocks: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Sets of blocks that have an axis of one length, as rows along that axis."""
    rows: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        if block.size > 1:
            longest = np.moveaxis(block, np.argmax(block.shape), -1)
            rows.setdefault(longest.shape[-1], []).append(longest.reshape(-1, longest.shape[-1]))
    for alike in rows.values():
        for count in range(1, MOST_EFFECTS + 1):
            yield from map(list, itertools.combinations(alike[: 2 * MOST_EFFECTS], count))


def as_one_vector(target: Target) -> Partition | None:
    """The partition in which every element of a long block is an effect by itself."""
    leaves = leaf_positions(target.layout)
    for blocks in (leaves, used_parts(target)) if len(leaves) > 1 else (used_parts(target), leaves):
        if long := [block.ravel() for block in blocks if block.size >= FEWEST_GROUPS]:
            return Partition.of([np.sort(np.concatenate(long))[None]], target.size)
    return None


def guesses(target: Target, fewest_groups: int) -> list[Partition]:
    """The partitions that are worth checking, those with the most effects first."""
    found = []
    for blocks in (used_parts(target), leaf_positions(target.layout)):
        own = [Partition.of(rows, target.size) for rows in _by_length(blocks)]
        found += sorted(own, key=lambda partition: partition.shared.size)
    found += filter(None, [as_one_vector(target)])
    distinct = {(len(p.effects), np.sort(p.effects, 0).tobytes()): p for p in found}
    return [
        p
        for p in distinct.values()
        if len(p.effects) <= MOST_EFFECTS
        and p.effects.shape[1] >= fewest_groups
        and p.shared.size <= MOST_SHARED
    ]


def named(target: Target, groups: Sequence[str] | str) -> Partition:
    """The partition that the argument `groups` describes."""
    point = jax.tree.unflatten(target.layout.structure, leaf_positions(target.layout))
    if not isinstance(point, dict):
        raise TypeError(
            "groups names entries of a dict, so initial must be one. Or leave groups out, and the "
            "effects are found from the code."
        )
    names = [groups] if isinstance(groups, str) else groups
    if not isinstance(names, Sequence) or not names or any(k not in list(point) for k in names):
        raise ValueError(f"groups must list some of {list(point)}, not {brief(groups)}.")
    blocks = [leaf for name in dict.fromkeys(names) for leaf in jax.tree.leaves(point[name])]
    if not all(block.ndim for block in blocks):
        raise ValueError(
            f"Each of groups={brief(names)} needs a leading axis that runs over the groups. Leave "
            "out those that are one number."
        )
    rows = [block.reshape(len(block), -1).T for block in blocks]
    if len({len(block) for block in blocks}) > 1 or sum(map(len, rows)) > MOST_EFFECTS:
        rows = [np.concatenate([block.ravel() for block in blocks])[None]]
    return Partition.of(rows, target.size)
