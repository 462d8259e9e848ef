"""The caller's settings for a build, and the one place that decides how a build runs.

A build is a chain of small compiled steps, with `control.staged_loop` between them.
"""

import numbers
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

from jax import lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.backend.rehearsal import rehearse
from jaxmc._src.base.arguments import as_count
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS
from jaxmc._src.samplers.rejection.proposing import as_max_trials

T = TypeVar("T")

_MOST_BUDGET = 100  # with more, a count of draws could overflow


class Settings(NamedTuple):
    """The caller's choices."""

    tolerance: float
    method: str | None
    progress: bool
    num_scouts: int | None
    max_trials: int
    budget: float

    @staticmethod
    def of(
        tolerance: float,
        method: str | None,
        progress: bool,
        budget: float,
        num_scouts: int | None = None,
        max_trials: int = DEFAULT_MAX_TRIALS,
    ) -> "Settings":
        """The settings, with the options checked."""
        if num_scouts is not None:
            num_scouts = as_count("num_scouts", num_scouts)
        return Settings(tolerance, method, progress, num_scouts, as_max_trials(max_trials), budget)


def as_budget(budget: object) -> float:
    """Checks the argument `budget`."""
    if not (isinstance(budget, numbers.Real) and 0 < float(budget) <= _MOST_BUDGET):
        raise ValueError(f"budget must be a number in (0, {_MOST_BUDGET}], not {brief(budget)}.")
    return float(budget)


def run_build(
    build: Callable[..., T], problem: tuple[PyTree, ...], settings: Settings, *fixed: Hashable
) -> T:
    """`build(*problem, settings, *fixed)`, which is never differentiated.

    An eager call runs the loops in Python, after a rehearsal that compiles their steps on a second
    core. Under a trace they become one program, which a `vmap` runs lane by lane.
    """
    problem = lax.stop_gradient(problem)
    if not is_eager():
        return _in_lanes(problem, build, (settings, *fixed))
    quiet = settings._replace(progress=False)
    rehearse(lambda: build(*problem, quiet, *fixed), problem, (build, settings.method, fixed))
    return build(*problem, settings, *fixed)


@compiled("build", "fixed")
def _in_lanes(problem: PyTree, build: Callable[..., T], fixed: tuple[Hashable, ...]) -> T:
    return lane_by_lane(lambda own, _: build(*own, *fixed), problem)
