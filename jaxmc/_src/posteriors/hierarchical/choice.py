"""Decides whether a target has effects to integrate out, and by which rule."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmc._src.base.status import Outcome, is_eager
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.groups import Grouped, Separated, by_group, separate
from jaxmc._src.posteriors.hierarchical.laplace import MOST_COUPLED, LaplaceMarginal
from jaxmc._src.posteriors.hierarchical.marginal import Marginal
from jaxmc._src.posteriors.hierarchical.partitions import (
    FEWEST_GROUPS,
    MOST_SHARED,
    Partition,
    as_one_vector,
    guesses,
    named,
)
from jaxmc._src.posteriors.hierarchical.quadrature import FEWEST_NODES, Quadrature
from jaxmc._src.posteriors.hierarchical.sampler import Hierarchical, compose_with_effects
from jaxmc._src.posteriors.running import Settings
from jaxmc._src.tracing.capture import capture

_MOST_GUESSES = 5  # each takes a few tenths of a second to check


class Structure(NamedTuple):
    """A target's effects. Without `grouped` they are coupled.

    `as_coupled` takes as effects some of the shared parameters too, as those of a crossed factor.
    """

    partition: Partition
    names: str
    separated: Separated | None = None
    grouped: Grouped | None = None
    as_coupled: "Structure | None" = None

    @property
    def is_a_product(self) -> bool:
        """Whether there are several shared parameters, and no group depends on them."""
        if self.grouped is None or self.partition.shared.size < 2:
            return False
        program = self.grouped.sums.terms.program
        return program.depending_on(program.arguments[:1]).isdisjoint(program.results)

    @property
    def is_within_reach(self) -> bool:
        """Whether the effects are independent, or few enough for Laplace's approximation."""
        shared, effects = self.partition
        return bool(self.grouped) or (effects.size <= MOST_COUPLED and shared.size <= MOST_SHARED)


def find_structure(
    target: Target, given: list[PyTree], groups: Sequence[str] | None, is_asked_for: bool
) -> Structure | None:
    """The first partition whose groups are independent, or else the coupled effects, if any."""
    if groups is None:
        tried = guesses(target, 2 if is_asked_for else FEWEST_GROUPS)[:_MOST_GUESSES]
        coupled = as_one_vector(target)
    else:
        tried = [named(target, groups)]
        coupled = Partition.of([tried[0].effects.reshape(1, -1)], target.size)
    whole = coupled and Structure(coupled, coupled.names(target.layout))
    for partition in tried:
        # A short vector that splits off would leave the main one among the shared parameters.
        if groups is None and not is_asked_for and partition.effects.size < partition.shared.size:
            continue
        separated = separate(target, partition, given)
        names = partition.names(target.layout)
        if grouped := by_group(separated.log_density, names, is_trusting=groups is not None):
            is_more = whole and 0 < whole.partition.shared.size < partition.shared.size
            as_coupled = whole if is_more and whole and whole.is_within_reach else None
            return Structure(partition, names, separated, grouped, as_coupled)
    return whole


def hierarchical(
    target: Target, given: list[PyTree], structure: Structure, settings: Settings
) -> Hierarchical:
    """A sampler of the target that integrates its effects out."""
    separated = structure.separated or separate(target, structure.partition, given)
    *starts, low, high = separated.shared
    center = separated.effects
    # As in the search for modes, a start that is not zero is taken to show the units.
    scale = tuple(abs(own) + (own == 0).astype(own.dtype) for own in center)
    common = (low, high, target.has_support, target, separated.assemble, center, scale)
    marginal: Marginal
    if structure.grouped:
        offset, sums, outcome = structure.grouped
        marginal = Quadrature(offset, *common, np.int32(FEWEST_NODES), sums)  # type: ignore[arg-type]
    else:
        nothing = capture("zero", lambda _: target.dtype.type(0), starts[0])
        marginal = LaplaceMarginal(nothing, *common, np.int32(1), separated.log_density)  # type: ignore[arg-type]
        outcome = Outcome.ok()
    if is_eager():  # once, and not in every call that takes them
        marginal, starts = jax.device_put((marginal, starts))
    return compose_with_effects(marginal, given, starts, outcome, settings, structure.names)
