"""The order in which the ladder and the hierarchical rung are tried.

Shapes and code decide the first. An eager call goes on to the next if one misses its tolerance. A
traced call cannot, since it would have to compile them all.
"""

from collections.abc import Callable, Sequence

from jaxmc._src.base.status import SamplingError, Status, is_eager
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.choice import Structure, find_structure, hierarchical
from jaxmc._src.posteriors.hierarchical.laplace import MOST_COUPLED
from jaxmc._src.posteriors.hierarchical.partitions import FEWEST_GROUPS, MOST_SHARED
from jaxmc._src.posteriors.ladder import Settings, climb_ladder
from jaxmc._src.proposals.tempering import MOST_TEMPERED
from jaxmc._src.tracing.capture import Function

_FEW_COORDINATES = 8  # below this, one envelope over them all does as well, and compiles sooner
_SLOW_TO_TEMPER = 24  # coordinates, beyond which Laplace's approximation is the quicker to try
_AS_COUPLED = "as coupled"  # Laplace's approximation, of more effects than split into groups
_USE_NUTS = "Use NUTS, from NumPyro or from BlackJAX through jaxmc.run_chains."


def _route(target: Target, structure: Structure | None) -> list[str | None]:
    """The methods to try in turn. None is the whole ladder."""
    if structure is None:
        return [None]
    has_shared = structure.partition.shared.size > 0
    may_temper = target.size <= MOST_TEMPERED
    if structure.grouped:
        if not has_shared and target.size <= MOST_SHARED:
            return [None, "hierarchical"]
        route: list[str | None] = ["hierarchical"]
        if structure.as_coupled and is_eager():
            # A few effects that the code singles out would form a funnel with their own scale.
            num_more = structure.partition.shared.size - structure.as_coupled.partition.shared.size
            route.insert(int(num_more >= FEWEST_GROUPS), _AS_COUPLED)
        return [*route, None] if may_temper else route
    if not (has_shared and structure.is_within_reach and is_eager()):
        return [None]
    if target.size <= _SLOW_TO_TEMPER:
        return [None, "hierarchical"]
    return ["mixture", "hierarchical", "adaptive"] if may_temper else ["mixture", "hierarchical"]


def _first_success(
    build: Callable[[str | None], Sampler], route: list[str | None], structure: Structure | None
) -> Sampler:
    errors: dict[str | None, SamplingError] = {}
    for method in route:
        try:
            return build(method)
        except SamplingError as error:
            # If the ladder finds a fault in the density itself, no other method could do better.
            is_by_ladder = not errors and method in (None, "mixture")
            if is_by_ladder and error.status != Status.TOLERANCE_NOT_MET:
                raise
            errors[method] = error
    failure = errors[route[0]]
    if failure.status != Status.TOLERANCE_NOT_MET:
        raise errors[route[-1]]  # the ladder, if it was tried, points at the fault in the density
    if structure is None or (structure.grouped and route[0] != _AS_COUPLED):
        raise failure
    message = (
        f"the entries of {structure.names} are coupled, so they cannot all be integrated out group "
        f"by group, and no proposal for all of them at once passed. {_USE_NUTS} The first that was "
        f"tried failed because {failure.args[1]}"
    )
    raise SamplingError(failure.status, message) from None


def sample_posterior(
    target: Target,
    given: list[PyTree],
    groups: Sequence[str] | None,
    settings: Settings,
    squeeze: Function | None,
) -> Sampler:
    """A sampler of the target. `given` holds the initial point and then any hints."""
    is_asked_for = settings.method == "hierarchical"
    is_open = settings.method is None and squeeze is None and target.size >= _FEW_COORDINATES
    if not (is_asked_for or is_open):
        return climb_ladder(target, given, settings, squeeze)
    structure = find_structure(target, given, groups, is_asked_for)
    if is_asked_for and structure is None:
        raise ValueError(
            "method='hierarchical' found no vector of effects in a point of this shape. Name them "
            "with groups=, or leave method= out."
        )
    if is_asked_for and structure and not structure.is_within_reach:
        message = (
            f"the entries of {structure.names} are coupled, and Laplace's approximation takes at "
            f"most {MOST_COUPLED} of them, with {MOST_SHARED} shared parameters. {_USE_NUTS}"
        )
        raise SamplingError(Status.TOLERANCE_NOT_MET, message)

    route: list[str | None] = ["hierarchical"] if is_asked_for else _route(target, structure)

    def build(method: str | None) -> Sampler:
        if method == _AS_COUPLED and structure and structure.as_coupled:
            return hierarchical(
                target, given, structure.as_coupled, settings._replace(method="mixture")
            )
        if method != "hierarchical" or structure is None:
            return climb_ladder(target, given, settings._replace(method=method), squeeze)
        # A trace cannot go on to the whole ladder. Tempering would treble its compilation, so it
        # is kept for a target that is no hierarchy at all, but some shape beside plain coordinates.
        may_temper = None in route and not is_eager() and structure.is_a_product
        rung = None if may_temper else "mixture"
        return hierarchical(target, given, structure, settings._replace(method=rung))

    return _first_success(build, route, structure)
