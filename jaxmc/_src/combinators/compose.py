"""The composition method: draw a latent variable, then draw given it."""

import math
from collections.abc import Callable
from typing import Any

from jaxmc._src.adapters.foreign import part_argument, sampler_argument
from jaxmc._src.base.arguments import require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import unflatten_leading
from jaxmc._src.core.info import total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import require_unstacked
from jaxmc._src.distributions.base import ScalarDistribution
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.jumps import jumps
from jaxmc._src.tracing.origin import without_jumps


def capture_sampler(name: str, fn: Callable[[Any], Any], argument: PyTree) -> Function:
    """Captures a user's function that returns a sampler."""
    require_callable(name, fn)
    return capture(name, lambda x: sampler_argument(f"the result of {name}", fn(x)), argument)


class Composition(Composed):
    """The sampler that `compose` builds."""

    latent: Sampler
    conditional_fn: Function

    @property
    def event(self) -> PyTree:
        return self.conditional_fn.result.event

    @property
    def gradients(self) -> Gradients:
        return Gradients(Gradients.of(self.latent, self.conditional_fn.result).pathwise)

    @property
    def is_on_simplex(self) -> bool:
        return bool(self.conditional_fn.result.is_on_simplex)

    def _restated(self) -> Sampler:
        require_unstacked(self, self.conditional_fn, self.latent.event)
        return super()._restated()

    def validate(self) -> Outcome:
        return self.latent.validate()

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        fn, size = self.conditional_fn, math.prod(shape)
        y, latent_score, latent_info = estimator.before_a_jump(fn.may_jump)(
            self.latent, stream.branch("latent"), (size,)
        )
        # Builders compare values too, and guard their own gradients. A plain distribution does not.
        found = jumps(fn.program, trusts_samplers=not isinstance(fn.result, ScalarDistribution))
        if found.in_arguments and not estimator.trusts_code:
            message = (
                "conditional_fn compares or rounds a value that moves with the parameter. Move any "
                "threshold into the law of latent, and differentiate jaxmc.expectation."
            )
            y = refuse_gradient(y, (y, [fn.constants[i] for i in found.thresholds]), message)
        x, score, info = estimator.each(fn, y, stream, fn.width)
        return *unflatten_leading((x, score + latent_score), shape), total(latent_info, info)

    def _shown(self) -> dict[str, Any]:
        return {"latent": self.latent, "conditional": type(self.conditional_fn.result).__name__}


@entry_point
@without_jumps
def compose(latent: Sampler, conditional_fn: Callable[[PyTree], Sampler]) -> Sampler:
    """Draws y from `latent` and then x from `conditional_fn(y)`, and returns x.

    This gives scale mixtures and hierarchies. The marginal has no `log_prob`.

    Args:
        latent: the sampler of y.
        conditional_fn: maps one y to the sampler of x.

    Examples:
        >>> student = jaxmc.compose(jaxmc.ChiSquared(5), lambda y: jaxmc.Normal(0, jnp.sqrt(5 / y)))
        >>> student.sample(key, 3).shape
        (3,)
    """
    latent = part_argument("latent", latent)
    return Composition(latent, capture_sampler("conditional_fn", conditional_fn, latent.event))
