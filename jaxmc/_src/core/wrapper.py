"""A sampler that draws by way of one other."""

import numpy as np
from jax import Array

from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.gradients import refusals_of
from jaxmc._src.core.sampler import Gradients, Sampler


class Wrapper(Sampler):
    """A sampler whose draws lie in the range of another, `base`, and have their shape and type.

    It inherits the base's failures and support, and the gradients that the base declares. Its
    score refuses whatever the base's does, such as a parameter that moves the support.

    Examples:
        >>> class Larger(jaxmc.extend.Wrapper):
        ...     def draw(self, stream, shape):
        ...         pair, info = jaxmc.extend.draw_from(self.base, stream, (2, *shape))
        ...         return pair.max(0), info
        >>> print(f"{Larger(jaxmc.Uniform()).sample(key, 100_000).mean():.2f}")
        0.67
    """

    base: Sampler

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        return self.base.support

    @property
    def event(self) -> PyTree:
        return self.base.event

    @property
    def float_type(self) -> np.dtype:
        return self.base.float_type

    @property
    def gradients(self) -> Gradients:
        return self.base.gradients._replace(is_normalized=False)

    def validate(self) -> Outcome:
        return self.base.validate()

    def score(self, x: PyTree) -> Array:
        return super().score(x) + refusals_of(self.base.score(x))
