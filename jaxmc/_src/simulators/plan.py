"""Chooses each draw's estimator, and finds the parameters whose gradient must be refused.

A draw moves along its path if its law allows that and it comes before no jump. Otherwise it holds
still, and its score carries the derivative (Schulman et al. 2015). What feeds a held law is then
before no jump, unless the score refuses it, as it refuses whatever moves a support.
"""

from collections.abc import Iterable
from typing import NamedTuple

from jaxmc._src.base.process import cached
from jaxmc._src.core.marks import DRAW
from jaxmc._src.gradients.estimators import Estimator
from jaxmc._src.simulators import causes
from jaxmc._src.simulators.flow import Flows, Source, flows
from jaxmc._src.simulators.keys import tied_draws
from jaxmc._src.simulators.sites import has_exact_moments, has_score, refusal
from jaxmc._src.tracing.program import Program
from jaxmc._src.tracing.walk import Path


class Obstacle(NamedTuple):
    """Why something cannot be differentiated along its path: in brief, and with a remedy."""

    cause: str
    message: str


class Plan(NamedTuple):
    """How to differentiate a function of a key.

    Attributes:
        flows: its draws, and what flows into them.
        estimators: one for each draw that the result depends on.
        obstacles: the first that each source meets. A constant with one has no gradient.
        ties: the draws that share a key.
    """

    flows: Flows
    estimators: dict[Path, Estimator]
    obstacles: dict[Source, Obstacle]
    ties: dict[Path, str]

    def moved_by(self, constants: Iterable[int]) -> dict[Path, Estimator]:
        """The estimators of the draws whose laws have a derivative in these constants."""
        moving, moved = set[Source](constants), dict[Path, Estimator]()
        while True:  # each pass adds a draw, or ends
            found = {
                path: estimator
                for path, estimator in self.estimators.items()
                if any(not moving.isdisjoint(leaf.sources) for leaf in self.flows.leaves[path])
            }
            if len(found) == len(moved):
                return moved
            moved = found
            moving.update(path for path, estimator in found.items() if estimator.moves_draws)

    def is_scored(self, path: Path) -> bool:
        """Whether a draw that the result depends on has a score."""
        return has_score(self.flows.sites[path].law, self.estimators[path])

    @property
    def controls(self) -> list[Path]:
        """The draws whose deviations from their means are known to average zero."""
        sites = self.flows.sites
        return [
            path
            for path in self.estimators
            if not (path in self.ties or sites[path].is_in_while_loop)
            and has_exact_moments(sites[path].mark)
        ]


class _Planner:
    """Passes each obstacle back from the result, until a score takes it or it meets a constant."""

    def __init__(self, program: Program, estimator: Estimator) -> None:
        found = flows(program)
        estimators = {path: estimator for path in found.sites if path in found.result.draws}
        self.plan = Plan(found, estimators, {}, tied_draws(program) if estimator.has_scores else {})

    def obstruct(self, sources: Iterable[Source], obstacle: Obstacle) -> None:
        """Records that these sources come before a jump, and what follows for those before them."""
        plan, waiting = self.plan, [(source, obstacle) for source in sources]
        while waiting:  # each source is taken once
            source, obstacle = waiting.pop()
            if source in plan.obstacles:
                continue
            plan.obstacles[source] = obstacle
            if not isinstance(source, int):
                plan.estimators[source] = plan.estimators[source].before_a_jump(True)
                waiting += self.refused_by(source)

    def refused_by(self, path: Path) -> list[tuple[Source, Obstacle]]:
        """The sources of a draw's law in which its estimator gives no gradient."""
        plan = self.plan
        site, estimator = plan.flows.sites[path], plan.estimators[path]
        fed = {i: leaf.sources for i, leaf in enumerate(plan.flows.leaves[path]) if leaf.sources}
        line, obstacle = site.origin.line, plan.obstacles.get(path)
        cause = obstacle.cause if obstacle else None
        if path in plan.ties and plan.is_scored(path):
            messages = dict.fromkeys(fed, causes.tied(line, plan.ties[path]))
        elif not estimator.has_scores and (cause or causes.is_discrete(site.law)):
            messages = dict.fromkeys(fed, causes.needs_score(line, cause))
        elif fed and refusal(site.mark, estimator, tuple(fed)):
            texts = {i: refusal(site.mark, estimator, (i,)) for i in fed}
            messages = {i: causes.refused(line, cause, text) for i, text in texts.items() if text}
        else:
            messages = {}
        return [
            (source, Obstacle(f"the draw at {line}, whose gradient does not cover it", message))
            for i, message in messages.items()
            for source in fed[i]
        ]


@cached(256)
def plan_for(program: Program, estimator: Estimator, holds_results: bool = False) -> Plan:
    """The plan. If `holds_results`, they must have no derivative, as a jump may come after them."""
    planner = _Planner(program, estimator)
    found = planner.plan.flows
    for source, path in sorted(found.result.jumps, key=lambda jump: jump[1]):
        op = found.blamed[path]
        name = "the report of a draw" if op.name == DRAW else f"`{op.name}`"
        planner.obstruct([source], Obstacle(f"{name} at {op.origin.line}", causes.jump(op)))
    if holds_results:
        planner.obstruct(found.result.sources, Obstacle("a jump outside", causes.JUMP_OUTSIDE))
    for path in reversed(planner.plan.estimators):
        if path not in planner.plan.obstacles:
            for source, obstacle in planner.refused_by(path):
                planner.obstruct([source], obstacle)
    return planner.plan
