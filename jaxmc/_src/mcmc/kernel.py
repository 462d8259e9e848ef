"""What the Markov kernels share. They follow BlackJAX's conventions."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.info import Result
from jaxmc._src.core.target import Target

States: TypeAlias = PyTree  # of any kernel, ours or not, along a leading axis of chains

NO_CHAIN_GRADIENT = (
    "The draws of a Markov chain have no gradient. Run it on jax.lax.stop_gradient(parameters), "
    "and let log_p be the log-density at its draws x. If the support stays put, the gradient of "
    "jaxmc.WeightedSamples(x, log_p - jax.lax.stop_gradient(log_p)).expectation(fn) is right."
)


class Kernel(NamedTuple):
    """`init(position) -> state` and `step(key, state) -> (state, info)`."""

    init: Callable[..., Any]
    step: Callable[[Array, Any], tuple[Any, Any]]

    def __repr__(self) -> str:
        return f"Kernel({self.step.__qualname__.partition('.')[0]})"


class State(Result):
    """A chain's position. After a failure it is NaN (-1 for integers), and `status` says why."""

    position: PyTree
    status: Array
    _detail: Array


@storable
class StepInfo(NamedTuple):
    """What one step did."""

    acceptance_rate: Array
    is_accepted: Array
    status: Array


def validate_start(target: Target, position: PyTree, logdensity: Array) -> Outcome:
    """Fails unless a chain can start at `position`."""
    return target.outcome.then(
        fail_if(jnp.isnan(logdensity), Status.NAN_DENSITY, point=position),
        fail_if(
            jnp.isinf(logdensity),
            Status.INVALID_PARAMETER,
            "the chain cannot start{at}, where the log-density is {value}. Choose an initial "
            "position strictly inside the support, where the density is positive and finite.",
            point=position,
            value=logdensity,
        ),
    )
