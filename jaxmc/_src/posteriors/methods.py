"""The front door's methods, the plan of which to try, and the loop that tries them.

Shapes and code decide the plan. An eager call goes on to the next method if one fails. A traced
call cannot, since it would have to compile them all.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from jaxmc._src.base.status import SamplingError, Status
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.posteriors import builders
from jaxmc._src.posteriors.hierarchical.partitions import MOST_SHARED
from jaxmc._src.posteriors.request import Request
from jaxmc._src.proposals.tempering import MOST_TEMPERED

_SLOW_TO_TEMPER = 24  # coordinates, beyond which effects are better integrated out first


class Method(NamedTuple):
    """One way to make a sampler.

    Attributes:
        name: what `method=` calls it.
        build: makes the sampler. A check that needs values is its first step.
        options: the further keywords that it takes.
        gives_way_on: the failures at which the next may do better. Any other is the density's.
    """

    name: str
    build: Callable[[Request], Sampler]
    options: set[str]
    gives_way_on: Collection[Status] = (Status.TOLERANCE_NOT_MET,)


_ON_THE_LINE = {"max_trials", "max_intervals"}
_EFFECTS = {"max_trials", "num_scouts"}
_RUNG = _EFFECTS | {"log_squeeze_fn"}
_VERDICTS = {Status.TOLERANCE_NOT_MET, Status.NOT_INTEGRABLE}
_ANY_FAILURE = tuple(Status)  # the ladder names any other fault of the density better

_INVERSION = Method("inversion", builders.by_inversion, _ON_THE_LINE)
_LADDER = Method("ladder", partial(builders.by_ladder, None), _RUNG)  # only ever chosen
_HIERARCHICAL = Method("hierarchical", builders.by_quadrature, _EFFECTS, _ANY_FAILURE)
_GAUSSIAN = Method("gaussian", partial(builders.by_normal_law, "gaussian"), _EFFECTS, _ANY_FAILURE)
# Beyond the reach of tempering, one proposal for all the coordinates would do no better.
_GAUSSIAN_ALONE = _GAUSSIAN._replace(gives_way_on=set(Status) - _VERDICTS)
_LAPLACE = Method("laplace", builders.by_laplace, {"max_trials", "log_squeeze_fn", "log_bound"})
# Flat cells cannot cover a pole, and run out on a correlated density without a box.
_UNCOVERED = Status.UNBOUNDED_RATIO, Status.BUDGET_EXHAUSTED
_CERTIFIED = Method("certified", builders.by_proof, {"slack", "max_cells"}, _UNCOVERED)
_RUNGS = [
    Method(k, partial(builders.by_ladder, k), _RUNG) for k in ("student", "mixture", "adaptive")
]
NAMED = (_INVERSION, *_RUNGS, _HIERARCHICAL, _GAUSSIAN, _LAPLACE, _CERTIFIED)


def _needs_laplace(request: Request) -> bool:
    if request.size == 1:
        return not _ON_THE_LINE.issuperset(request.options)
    return request.certify or "log_bound" in request.options


def _is_a_hierarchy(request: Request) -> bool:
    """Whether it has groups, and is more than a few independent coordinates."""
    hierarchy = request.hierarchy
    return bool(hierarchy and (hierarchy.partition.shared.size or request.size > MOST_SHARED))


def _has_block(request: Request) -> bool:
    """Whether it has effects, and is more than a few coordinates that are all of them."""
    return bool(request.block and (request.block.size < request.size or request.size > MOST_SHARED))


def _is_latent_gaussian(request: Request) -> bool:
    """Whether its effects are coupled, have one conditional mode, and are hard for the ladder."""
    block = request.block
    if not (block and _has_block(request)) or request.size - block.size > MOST_SHARED:
        return False
    has_scales = request.size - block.size > 1  # a regression has only one
    if not (block.is_crossed or (block.is_exact and has_scales) or request.size > _SLOW_TO_TEMPER):
        return False
    if not block.is_crossed and _is_a_hierarchy(request):
        return False
    return request.coupled.is_concave and (has_scales or not request.coupled.obstacle)


def _is_large_latent_gaussian(request: Request) -> bool:
    return request.size > MOST_TEMPERED and _is_latent_gaussian(request)


def _suits_the_ladder(request: Request) -> bool:
    if request.size == 1 or _needs_laplace(request):
        return False
    return request.size <= MOST_TEMPERED or not _is_a_hierarchy(request)


# What is tried unasked, in order, and when. No method is tried twice.
_ORDER: tuple[tuple[Method, Callable[[Request], bool]], ...] = (
    (_CERTIFIED, lambda request: request.certify),
    (_INVERSION, lambda request: request.size == 1),
    (_LAPLACE, _needs_laplace),
    (_GAUSSIAN_ALONE, _is_large_latent_gaussian),
    (_GAUSSIAN, _is_latent_gaussian),
    (_HIERARCHICAL, _is_a_hierarchy),
    (_LADDER, _suits_the_ladder),
    (_HIERARCHICAL, lambda request: request.hierarchy is not None),
    (_GAUSSIAN, _has_block),
)


def plan(request: Request) -> Iterator[Method]:
    """The methods to try in turn, each of which is worked out only when it is due.

    There are none if no suitable one takes all the options.
    """
    asked = [(method, lambda _: True) for method in NAMED if method.name == request.method]
    tried: list[str] = []
    for method, applies in asked or _ORDER:
        if (
            method.options.issuperset(request.options)
            and method.name not in tried
            and applies(request)
        ):
            tried.append(method.name)
            yield method


def first_success(methods: Iterable[Method], request: Request) -> Sampler | None:
    """The sampler of the first method that does not fail. It is None if there is no method."""
    errors = []
    for method in methods:
        try:
            return method.build(request)
        except SamplingError as error:
            errors.append(error)
            if error.status not in method.gives_way_on:
                break
    if not errors:
        return None
    # The ladder, if it was tried, points at a fault in the density.
    raise errors[0] if errors[0].status in _VERDICTS else errors[-1]
