"""Makes the marginal of the shared parameters, in the quickest form that the block allows."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.gaussian.block import Block
from jaxmc._src.posteriors.gaussian.marginal import Approximate, Exact
from jaxmc._src.posteriors.gaussian.precision import Hessian, Precision, Probed
from jaxmc._src.posteriors.gaussian.scaled import Scaled
from jaxmc._src.posteriors.gaussian.survey import Form, survey
from jaxmc._src.posteriors.hierarchical.groups import Effects, Separated, separate
from jaxmc._src.posteriors.hierarchical.partitions import MOST_SHARED
from jaxmc._src.posteriors.hierarchical.sampler import Integration
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.degrees import curvature_at_taps

# The most effects in a dense block. A proposal then takes a few milliseconds, and a build minutes.
MOST_DENSE, MOST_BY_AUTODIFF = 512, 256
_NAME = "the log-density"


class Coupled(NamedTuple):
    """A target's block of effects, and the form of their precision if it has rows."""

    block: Block
    names: str
    separated: Separated
    curvature: Function | None
    form: Form | None

    @staticmethod
    def of(target: Target, start_points: list[PyTree], block: Block) -> "Coupled":
        """Surveys the block."""
        partition = block.partition(target.size)
        separated = separate(target, partition, start_points, block.is_free)
        fn, shared, (effects,) = separated.log_density, separated.shared[0], separated.effects
        curvature = form = None
        if "custom_vjp_call" not in fn.primitives:  # which has no forward derivative
            curvature = capture(_NAME, curvature_at_taps(fn), shared, effects, effects).part()
            form = survey(curvature, shared, effects, block.parts, block.is_exact)
        return Coupled(block, partition.names(target.layout), separated, curvature, form)

    @property
    def is_concave(self) -> bool:
        """Whether the effects seem to have a single conditional mode."""
        return self.block.is_exact or bool(self.form and self.form.is_concave)

    @property
    def obstacle(self) -> str | None:
        """Why the block is out of reach, if it is."""
        num_dense = self.block.size - (self.form.head_size if self.form else 0)
        most = MOST_DENSE if self.form else MOST_BY_AUTODIFF
        if self.separated.shared[0].size > MOST_SHARED:
            return (
                f"beside the effects {self.names} there are {self.separated.shared[0].size} "
                f"parameters, and at most {MOST_SHARED} can be drawn."
            )
        if num_dense > most:
            return (
                f"the effects {self.names} are coupled in a dense block of {num_dense}, and at "
                f"most {most} can be integrated out."
            )
        return None

    def integration(self, target: Target) -> Integration:
        """By the normal law at the conditional mode."""
        separated, precision = self._in_order()
        fields = separated.as_marginal(target, num_nodes=1)
        fields.update(precision=precision, log_density=separated.log_density)
        if not self.block.is_exact:
            fields.update(skews=np.zeros((2, self.block.size), target.dtype))
        marginal = (Exact if self.block.is_exact else Approximate)(**fields)
        return Integration(marginal, separated.shared[:-2], Outcome.ok(), self.names)

    def _in_order(self) -> tuple[Separated, Precision]:
        """With the effects of the head first."""
        separated, form = self.separated, self.form
        if form is None or self.curvature is None:
            return separated, Hessian(separated.log_density)
        curvature = self.curvature.part(lambda taps: [taps[number] for number in form.taps])
        if (form.order != np.arange(form.order.size)).any():
            place = np.argsort(form.order)

            def reordered(fn: Function) -> Function:
                def call(shared: Array, *vectors: Array | Effects) -> PyTree:
                    return fn(shared, *jax.tree.map(lambda x: x[place], vectors))

                return capture(_NAME, call, *fn.arguments)

            curvature = reordered(curvature)
            separated = separated._replace(
                log_density=reordered(separated.log_density),
                assemble=reordered(separated.assemble),
                effects=(separated.effects[0][form.order],),
            )
        dtype = separated.effects[0].dtype
        direction = np.random.default_rng(0).normal(size=form.order.size).astype(dtype)
        head = (form.head_size, form.width) if form.width else (0, 1)
        parts = tuple(form.parts.tolist()) if form.has_scaled_slopes else None
        probed = Probed(curvature, direction, None, *head, parts)  # type: ignore[arg-type]
        if not form.is_scaled:
            return separated, probed
        reads = tuple(map(tuple, form.reads.tolist()))
        return separated, Scaled(probed, form.head_size, reads)
