"""The front door's methods, the plan of which to try, and the loop that tries them.

Shapes and code decide the plan. An eager call goes on to the next method if one fails. A traced
call cannot, since it would have to compile them all.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from jaxmc._src.base.status import SamplingError, Status, is_eager
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.posteriors import builders
from jaxmc._src.posteriors.hierarchical.partitions import FEWEST_GROUPS, MOST_SHARED
from jaxmc._src.posteriors.request import Request
from jaxmc._src.proposals.tempering import MOST_TEMPERED

_SLOW_TO_TEMPER = 24  # coordinates, beyond which Laplace's approximation is the quicker to try


class Method(NamedTuple):
    """One way to make a sampler.

    Attributes:
        name: what `method=` calls it.
        build: makes the sampler. A check that needs values is its first step.
        options: the further keywords that it takes.
        applies: whether to try it unasked.
        cost: a rank. The cheaper of two methods that apply is tried first.
        gives_way_on: the failures at which the next may do better. Any other is the density's.
    """

    name: str
    build: Callable[[Request], Sampler]
    options: set[str]
    applies: Callable[[Request], bool]
    cost: Callable[[Request], int]
    gives_way_on: Collection[Status] = (Status.TOLERANCE_NOT_MET,)


def _is_for_the_ladder(request: Request) -> bool:
    return request.size != 1 and not request.certify and "log_bound" not in request.options


def _has_groups(request: Request) -> bool:
    return bool(request.structure and request.structure.grouped)


def _is_a_hierarchy(request: Request) -> bool:
    """Whether it has groups, and is more than a few independent coordinates."""
    has_shared = bool(request.structure and request.structure.partition.shared.size)
    return _has_groups(request) and (has_shared or request.size > MOST_SHARED)


def _has_coupled_effects(request: Request) -> bool:
    """Whether Laplace's approximation can take them. It is too dear for a trace to compile."""
    structure = request.structure
    if structure is None or structure.grouped:
        return False
    return structure.partition.shared.size > 0 and structure.is_within_reach and is_eager()


def _is_climbed_in_parts(request: Request) -> bool:
    """Whether Laplace's approximation comes between the ladder's quick rungs and tempering."""
    return _has_coupled_effects(request) and request.size > _SLOW_TO_TEMPER


def _is_climbed_whole(request: Request) -> bool:
    if not _is_for_the_ladder(request) or _is_climbed_in_parts(request):
        return False
    return request.size <= MOST_TEMPERED or not _is_a_hierarchy(request)


def _num_crossed(request: Request) -> int:
    """The shared parameters that could be taken as effects too, as those of a crossed factor."""
    structure = request.structure
    if not (structure and structure.as_coupled and is_eager()):
        return 0
    return structure.partition.shared.size - structure.as_coupled.partition.shared.size


def _needs_laplace(request: Request) -> bool:
    if request.size == 1:
        return not _INVERSION.issuperset(request.options)
    return not _is_for_the_ladder(request)


_INVERSION = {"max_trials", "max_intervals"}
_EFFECTS = {"max_trials", "num_scouts"}
_LADDER = _EFFECTS | {"log_squeeze_fn"}
_LAPLACE = {"max_trials", "log_squeeze_fn", "log_bound"}


def _rung(name: str, applies: Callable[[Request], bool], cost: int) -> Method:
    return Method(name, partial(builders.by_ladder, name), _LADDER, applies, lambda _: cost)


NAMED = (
    Method("inversion", builders.by_inversion, _INVERSION, lambda r: r.size == 1, lambda _: 1),
    _rung("student", lambda _: False, 2),
    _rung("mixture", _is_climbed_in_parts, 2),
    _rung("adaptive", lambda r: _is_climbed_in_parts(r) and r.size <= MOST_TEMPERED, 6),
    Method(
        "hierarchical",
        builders.by_integrating_effects,
        _EFFECTS,
        applies=lambda r: _has_groups(r) or _has_coupled_effects(r),
        cost=lambda _: 4,
        gives_way_on=tuple(Status),  # the ladder names a fault of the density better
    ),
    Method("laplace", builders.by_laplace, _LAPLACE, _needs_laplace, lambda _: 2),
    Method(
        "certified",
        builders.by_proof,
        {"slack", "max_cells"},
        applies=lambda r: r.certify,
        cost=lambda _: 0,
        # Flat cells cannot cover a pole, and run out on a correlated density without a box.
        gives_way_on=(Status.UNBOUNDED_RATIO, Status.BUDGET_EXHAUSTED),
    ),
)
# These two are only ever chosen.
_WHOLE_LADDER = Method(
    "ladder",
    partial(builders.by_ladder, None),
    _LADDER,
    applies=_is_climbed_whole,
    cost=lambda r: 6 if _is_a_hierarchy(r) else 2,
)
_CROSSED = Method(
    "crossed",
    builders.by_integrating_all_effects,
    _EFFECTS,
    applies=lambda r: _num_crossed(r) > 0,
    # A few effects that the code singles out would form a funnel with their own scale.
    cost=lambda r: 3 if _num_crossed(r) < FEWEST_GROUPS else 5,
    gives_way_on=tuple(Status),
)


def plan(request: Request) -> list[Method]:
    """The methods to try in turn. There are none if no suitable one takes all the options."""
    able = [m for m in (*NAMED, _WHOLE_LADDER, _CROSSED) if m.options.issuperset(request.options)]
    if request.method:
        return [method for method in able if method.name == request.method]
    suitable = [method for method in able if method.applies(request)]
    return sorted(suitable, key=lambda method: method.cost(request))


def first_success(methods: list[Method], request: Request) -> Sampler:
    """The sampler of the first method that does not fail."""
    errors = []
    for method in methods:
        try:
            return method.build(request)
        except SamplingError as error:
            errors.append(error)
            if error.status not in method.gives_way_on:
                break
    first, structure = errors[0], request.structure
    if first.status != Status.TOLERANCE_NOT_MET:
        raise errors[-1]  # the ladder, if it was tried, points at the fault in the density
    if structure is None or (structure.grouped and methods[0] is not _CROSSED):
        raise first
    if request.method and not structure.is_within_reach:  # nothing was tried
        raise first
    message = (
        f"the entries of {structure.names} are coupled, so they cannot all be integrated out group "
        f"by group, and no proposal for all of them at once passed. {builders.USE_NUTS} The first "
        f"that was tried failed because {first.args[1]}"
    )
    raise SamplingError(first.status, message) from None
