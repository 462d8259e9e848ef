"""How a random step that is no sampler's draw, such as resampling, reports to a simulator."""

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.status import check, is_eager, outcome_of
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import scalar
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import BuiltSampler
from jaxmc._src.tracing.program import is_marking


class Reported(BuiltSampler):
    """A sampler that only has an outcome."""

    @property
    def event(self) -> PyTree:
        return scalar(bool)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        return jnp.zeros(shape, bool), report(shape)


def report_step(key: Array, info: Info) -> None:
    """Raises a failure if the call is eager. In a simulator it fails the run, and uses the key."""
    if is_eager():
        check(info)
    elif is_marking():
        Reported(outcome_of(info)).sample(key)
