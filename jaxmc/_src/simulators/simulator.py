"""A function of a key as a sampler."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import has_nan, holds_floats, holds_keys, unflatten_leading
from jaxmc._src.core.estimate import capture_integrand
from jaxmc._src.core.info import report
from jaxmc._src.core.marks import DRAW
from jaxmc._src.core.members import lacks
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.gradients.estimators import (
    Automatic,
    Composed,
    Estimator,
    Losses,
    Pathwise,
    Scored,
    SeesLoss,
)
from jaxmc._src.simulators.derivative import Runs
from jaxmc._src.simulators.flow import flows
from jaxmc._src.simulators.plan import Plan, plan_for
from jaxmc._src.simulators.reports import Reported
from jaxmc._src.tracing.capture import Function, capture_random
from jaxmc._src.tracing.walk import Path

_REFERENCES = frozenset(["get", "swap", "addupdate"])
# A block of draws may keep this many arrays of its largest size, which a run's steps add up to.
_ARRAYS_KEPT = 32


@storable
class Explanation(NamedTuple):
    """How one of a simulator's draws is differentiated.

    Attributes:
        line: the file and line of its call of `sample`.
        law: the name of its sampler's class.
        estimator: "pathwise", "score", "by parts" for a sampler that is built from others, or
            "none" if the loss does not depend on it.
        reason: why, in a few words.
    """

    line: str
    law: str
    estimator: str
    reason: str


class Simulator(SeesLoss):
    """The sampler that `simulator` builds. One draw is one run."""

    fn: Function

    @property
    def event(self) -> PyTree:
        return self.fn.result

    @property
    def gradients(self) -> Gradients:
        is_real = all(map(holds_floats, jax.tree.leaves(self.event)))
        return Gradients(pathwise=is_real and not plan_for(self.fn.program, Pathwise()).obstacles)

    @property
    def working_size(self) -> int:
        return max(self.fn.width, self.fn.cost // _ARRAYS_KEPT)

    def capture_loss(self, name: str, fn: Callable[[Any], PyTree]) -> Function:
        loss = capture_integrand(name, fn, self.event, is_marked=True)
        # A loss has no key from the run, so any draws in it are constants.
        return capture_integrand(name, fn, self.event) if DRAW in loss.primitives else loss

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        if estimator.points is not None:
            raise lacks(self, "icdf")
        runs = Runs(self.fn, stream, math.prod(shape), estimator, is_loss=False).simulate()
        message = (
            "the simulator returned NaN, though none of its draws failed. Check its arithmetic."
        )
        outcome = runs.outcome.then(fail_if(has_nan(runs.results, 0), Status.NAN_DENSITY, message))
        return *unflatten_leading((runs.results, runs.score), shape), report(shape, outcome)

    def losses(self, loss: Function, stream: Stream, shape: Shape, estimator: Estimator) -> Losses:
        if not estimator.has_scores:  # which takes the loss on trust
            x, score, info = self.combine(stream, shape, estimator)
            return Losses(loss.map(x), score, info)
        runs = Runs(
            self.fn.then(loss), stream, math.prod(shape), estimator, is_loss=True
        ).simulate()
        values, score, credited = unflatten_leading(
            (runs.results, runs.score, runs.credited), shape
        )
        return Losses(values, score, report(shape, runs.outcome), credited)

    def explain(self, fn: Callable[[PyTree], PyTree] = lambda result: result) -> list[Explanation]:
        """Each draw in the simulator's code, with the estimator that `expectation` gives it.

        Args:
            fn: the loss, whose jumps count too. By default it is the result itself.

        Examples:
            >>> run = jaxmc.simulator(lambda key: jaxmc.Normal(1.0).sample(key))
            >>> [run.explain(fn)[0].estimator for fn in (jnp.square, lambda x: x > 0)]
            ['pathwise', 'score']
        """
        plan = plan_for(self.fn.then(self.capture_loss("fn", fn)).program, Automatic())
        return [
            Explanation(site.origin.line, _name_of(site.law), *_choice(plan, path))
            for path, site in plan.flows.sites.items()
            if not isinstance(site.law, Reported)
        ]

    def _shown(self) -> dict[str, Any]:
        sites = flows(self.fn.program).sites.values()
        return {
            "laws": [_name_of(site.law) for site in sites if not isinstance(site.law, Reported)]
        }


def _name_of(law: Any) -> str:
    return str(vars(law).get("name", type(law).__name__))


def _choice(plan: Plan, path: Path) -> tuple[str, str]:
    site = plan.flows.sites[path]
    if path not in plan.estimators:
        return "none", "the loss does not depend on it"
    if site.is_in_while_loop:
        return "none", "it is inside a while_loop"
    if path in plan.obstacles:
        return "score", f"it comes before {plan.obstacles[path].cause}"
    if isinstance(site.law, Composed):
        return "by parts", "its discrete choices have scores, and the rest moves"
    if plan.is_scored(path):
        return "score", "its law has no pathwise gradient"
    return "pathwise", "nothing after it jumps"


@entry_point
def simulator(fn: Callable[[Array], PyTree]) -> Simulator:
    """Makes a sampler of a function that draws. The gradient of `expectation` over it is unbiased.

    Each draw is differentiated along its path where nothing after it jumps, and by its score
    otherwise. A gradient that would be wrong is refused, with the line that is the cause. The
    sampler has no density, and its status is that of the first draw inside it that failed.

    Args:
        fn: maps a PRNG key to a pytree of arrays, and closes over its parameters. It draws with
            `law.sample(key)`, inside `scan`, `fori_loop`, `vmap`, `cond`, `switch` and `jit` as it
            likes, with a key of its own for each draw.

    Examples:
        >>> def mean_survivors(rate):
        ...     def run(key):
        ...         first, second = jax.random.split(key)
        ...         eggs = jaxmc.Poisson(rate).sample(first)
        ...         return jaxmc.Binomial(eggs, 0.3).sample(second)
        ...     return jaxmc.expectation(key, lambda k: k, jaxmc.simulator(run), 1000).value
        >>> print(f"{jax.grad(mean_survivors)(5.0):.1f}")
        0.3
    """
    function = capture_random("fn", fn, is_marked=True)
    leaves = jax.tree.leaves(function.result)
    if not leaves or any(map(holds_keys, leaves)):
        found = "a PRNG key. Leave that out of the result" if leaves else "nothing"
        raise TypeError(f"fn must return the arrays of one run, but it returned {found}.")
    if not _REFERENCES.isdisjoint(function.primitives):
        raise TypeError(
            "fn uses a mutable array, through which jaxmc cannot follow a draw. Carry that state "
            "as an ordinary array, and update it with x.at[index].set(value)."
        )
    flows(function.program)  # so that a draw that cannot be followed raises here
    return Simulator(function)
