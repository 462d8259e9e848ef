"""Decides whether a target has independent groups of effects, and makes its marginal if so."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.groups import Grouped, Separated, by_group, separate
from jaxmc._src.posteriors.hierarchical.partitions import FEWEST_GROUPS, Partition, guesses, named
from jaxmc._src.posteriors.hierarchical.quadrature import FEWEST_NODES, Quadrature
from jaxmc._src.posteriors.hierarchical.sampler import Integration

_MOST_GUESSES = 5  # each takes a few tenths of a second to check


class Hierarchy(NamedTuple):
    """A target's groups, which are independent given its shared parameters."""

    partition: Partition
    names: str
    separated: Separated
    grouped: Grouped

    @property
    def is_a_product(self) -> bool:
        """Whether there are several shared parameters, and no group depends on them."""
        program = self.grouped.sums.terms.program
        is_apart = program.depending_on(program.arguments[:1]).isdisjoint(program.results)
        return is_apart and self.partition.shared.size > 1

    def integration(self, target: Target) -> Integration:
        """By quadrature in each group."""
        offset, sums, outcome = self.grouped
        fields = self.separated.as_marginal(target, FEWEST_NODES)
        fields.update(fn=offset, sums=sums)
        return Integration(Quadrature(**fields), self.separated.shared[:-2], outcome, self.names)


def find_hierarchy(
    target: Target, start_points: list[PyTree], groups: Sequence[str] | None, is_asked_for: bool
) -> Hierarchy | None:
    """The first partition whose groups are independent."""
    if groups is None:
        tried = guesses(target, 2 if is_asked_for else FEWEST_GROUPS)[:_MOST_GUESSES]
    else:
        tried = [named(target, groups)]
    for partition in tried:
        # A short vector that splits off would leave the main one among the shared parameters.
        if not is_asked_for and partition.effects.size < partition.shared.size:
            continue
        separated = separate(target, partition, start_points)
        names = partition.names(target.layout)
        if grouped := by_group(separated.log_density, names, is_trusting=groups is not None):
            return Hierarchy(partition, names, separated, grouped)
    return None
