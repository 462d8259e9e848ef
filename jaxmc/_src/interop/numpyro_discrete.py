"""The discrete latent sites of a NumPyro model. Importing this module imports NumPyro.

They are summed out, the continuous sites are drawn from what is left, and they follow given those.
"""

import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Shape, Struct, static
from jaxmc._src.base.trees import unflatten_leading
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler, Gradients, Sampler, draw_from
from jaxmc._src.core.seal import Sealed
from jaxmc._src.interop.numpyro_checks import BOUND, Condition, Sites
from jaxmc._src.interop.numpyro_model import Joint, masked, total_of
from jaxmc._src.posteriors.enumeration import Table, Variable, draw_backward, eliminate
from jaxmc._src.posteriors.reshaped import OfAPosterior
from jaxmc._src.tracing.capture import Function, capture

_NUM_CHECKS = 16  # sets of random values. A coupling of two flags shows in half of them


class DiscreteSites(Struct):
    """`joint` takes a point with the discrete sites, and `terms` are those that they affect."""

    joint: Function
    terms: dict[str, Function]
    variables: tuple[Variable, ...] = static()

    @staticmethod
    def of(joint: Function, variables: list[Variable]) -> "DiscreteSites":
        """A bound that depends on a discrete site is taken into its term."""
        if _read_by(joint.part(lambda j: (j.rest, j.is_rounded)), variables):
            raise TypeError(
                "The support of a continuous site depends on a discrete one, so that cannot be "
                "summed out. Sample a number on a fixed support, and scale it."
            )

        def with_bounds(point: Sites) -> Sites:
            found = joint(point)
            for condition, flags in found.is_met.items():
                own = _condition(joint, condition)
                if condition.kind == BOUND and _read_by(own, variables):
                    found.terms[condition.site] = masked(found.terms[condition.site], flags)
            return found.terms

        whole = capture("model", with_bounds, *joint.arguments)
        terms = {name: whole.part(operator.itemgetter(name)) for name in whole.result}
        affected = {name: term for name, term in terms.items() if _read_by(term, variables)}
        return DiscreteSites(joint, affected, tuple(variables))

    def _filled(self, point: Sites) -> Sites:
        return {x.name: jnp.full(x.shape, x.lowest, jnp.int32) for x in self.variables} | point

    def _tables(self, point: Sites) -> dict[str, Table]:
        def table(term: Function) -> Table:
            read = _read_by(term, list(self.variables))
            return Table.of(lambda values: term(self._filled(point | values)), read)

        return {name: table(term) for name, term in self.terms.items()}

    def summed_out(self, point: Sites) -> Joint:
        """The model's `Joint` without the discrete sites, at a point of the others."""
        found, variables = self.joint(self._filled(point)), list(self.variables)
        terms = {name: term for name, term in found.terms.items() if name not in self.terms}
        terms |= eliminate(variables, list(self._tables(point).values()))[0]
        is_met = {
            condition: flags
            for condition, flags in found.is_met.items()
            if not _read_by(_condition(self.joint, condition), variables)
        }
        # A bound on the continuous sites alone still needs a term to mask.
        zero = jnp.zeros_like(found.rest)
        terms = {condition.site: zero for condition in is_met} | terms
        log_density = total_of(terms, found.rest)
        return found._replace(log_density=log_density, terms=terms, is_met=is_met)

    def draw(self, point: Sites, uniforms: Sites) -> Sites:
        """The discrete sites, given the others."""
        _, used = eliminate(list(self.variables), list(self._tables(point).values()))
        return draw_backward(used, uniforms)

    def log_chance(self, point: Sites) -> Array:
        """That of a point's discrete sites, given its others."""
        left, _ = eliminate(list(self.variables), list(self._tables(point).values()))
        own = sum(term(point).sum() for term in self.terms.values())
        return jnp.asarray(own - sum(term.sum() for term in left.values()))

    def check(self, start: Sites) -> Outcome:
        """Fails if the tables disagree with the model, at random values near the start."""
        return _check(*lax.stop_gradient((self, start)))


def _condition(joint: Function, condition: Condition) -> Function:
    return joint.part(lambda found: found.is_met[condition])


def _read_by(fn: Function, variables: list[Variable]) -> list[Variable]:
    program = fn.program
    (slots,) = fn.argument_tree.unflatten(program.arguments)
    reaches = {own: program.depending_on([slots[own.name]]) for own in variables}
    return [own for own in variables if not reaches[own].isdisjoint(program.results)]


@compiled(effort="least")
def _check(sites: DiscreteSites, start: Sites) -> Outcome:
    rng = np.random.default_rng(0)
    # At the start itself the components of a mixture are alike, which would hide a fault.
    point = {k: x + rng.normal(0, 0.3, x.shape).astype(x.dtype) for k, x in start.items()}
    tables = sites._tables(point)

    def disagrees(numbers: Sites) -> Sites:
        values = {own.name: own.lowest + numbers[own.name] for own in sites.variables}
        pairs = {
            k: (term(point | values), tables[k].at(numbers)) for k, term in sites.terms.items()
        }
        return {
            name: ~jnp.isclose(direct, looked_up, 1e-3, 1e-3, equal_nan=True).all()
            for name, (direct, looked_up) in pairs.items()
        }

    numbers = {
        own.name: rng.integers(own.num_values, size=(_NUM_CHECKS, *own.shape), dtype=np.int32)
        for own in sites.variables
    }
    outcome = Outcome.ok()
    for name, flags in lax.map(disagrees, numbers).items():
        message = (
            f"an entry of the site {name!r} depends on several entries of a discrete site, or on "
            "one outside its own plate, so that cannot be summed out. Put both in one plate, or "
            "use NumPyro's DiscreteHMCGibbs."
        )
        outcome = outcome.then(fail_if(flags, Status.INVALID_PARAMETER, message))
    return outcome


class WithDiscreteSites(OfAPosterior, BuiltSampler, Sealed):
    """Draws of the continuous sites from `base`, each with the discrete ones."""

    base: Sampler
    sites: DiscreteSites

    @property
    def event(self) -> PyTree:
        return self.sites.joint.arguments[0]

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True)

    def _continuous(self, x: Sites) -> Sites:
        return {name: x[name] for name in self.base.event}

    def unnormalized_log_density(self, x: PyTree) -> Array:
        marginal = self.base.unnormalized_log_density(self._continuous(x))
        return marginal + self.sites.joint.map(x, self.sites.log_chance)

    def score(self, x: PyTree) -> Array:
        return self.base.score(self._continuous(x)) + self.sites.joint.map(x, self.sites.log_chance)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        count, sites = int(np.prod(shape)), lax.stop_gradient(self.sites)
        x, info = draw_from(self.base, stream, (count,))
        uniforms = {
            own.name: stream.branch(f"site {own.name}")
            .draw((count, *own.shape))
            .uniform(self.base.float_type)
            for own in sites.variables
        }
        width = sites.joint.width * max(own.num_values ** len(own.axes) for own in sites.variables)
        drawn = map_in_chunks(lambda pair: sites.draw(*pair), (x, uniforms), width)
        return unflatten_leading(x | drawn, shape), info.after(self.outcome)

    def __repr__(self) -> str:
        return repr(self.base)
