"""The errors for the members and the gradients that a sampler lacks."""

import contextlib
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.struct import PyTree
from jaxmc._src.tracing.derivatives import refuse_gradient

AnySampler: TypeAlias = Any  # in the modules that `Sampler` itself is built on

_SCALAR = (
    "scalar named distributions, tables, categorical, inversion, ars, discrete and their mixtures"
)
_WHO_HAS = {
    "log_prob": (
        "Named distributions, tables, discrete, inversion, ars and mixtures of them have it, as "
        "do Custom and inverse_cdf given log_prob_fn, and transform given inverse_fn. rejection "
        "and certified have unnormalized_log_prob."
    ),
    "cdf": f"The {_SCALAR} have it.",
    "icdf": f"The {_SCALAR} have it, and so does inverse_cdf.",
    "mean or variance": (
        f"The {_SCALAR} have them, as do family and a monotone transform. jaxmc.expectation "
        "estimates any other."
    ),
    "entropy": (
        "Named distributions, laws on the line with log_prob, and independent copies of them have "
        "it. With log_prob, estimate it by jaxmc.expectation(key, lambda x: -law.log_prob(x), law, "
        "num_samples). On the line, jaxmc.inversion of any log-density has it."
    ),
    "map_parameters": "Define it, so that the elements of its batch can be told apart.",
    "support": "Named distributions and samplers built from a log-density have it.",
    "log_normalizer": (
        "inversion, categorical and discrete have it; certified has log_normalizer_bounds, and "
        "jaxmc.importance estimates it."
    ),
}


class MissingMemberError(AttributeError, NotImplementedError):
    """A sampler was asked for something that it does not know."""


def lacks(sampler: object, member: str) -> MissingMemberError:
    """The error for a member that the sampler does not have."""
    return MissingMemberError(f"{type(sampler).__name__} has no {member}. {_WHO_HAS[member]}")


def known_support(sampler: AnySampler) -> tuple[PyTree, PyTree] | None:
    """The sampler's support, if it has that member."""
    with contextlib.suppress(MissingMemberError):
        return sampler.support
    return None


def draws_integers(sampler: AnySampler) -> bool:
    """Whether a draw is one array of an integer type."""
    return hasattr(sampler.event, "dtype") and jnp.issubdtype(sampler.event.dtype, jnp.integer)


def if_gradient_is_declared(sampler: AnySampler, value: Array) -> Array:
    """A function of the sampler, which has no derivative in it unless some gradient is declared."""
    if sampler.gradients.pathwise or sampler.gradients.score:
        return value
    return refuse_gradient(value, sampler, undeclared(sampler))


def undeclared(sampler: AnySampler) -> str:
    """Why a sampler that declares no gradient refuses one."""
    return (
        f"{type(sampler).__name__} declares no gradient, for its draws or for expectation. If you "
        "wrote it, or a part of it, say in `gradients` which are right. Otherwise give its "
        "log-density to jaxmc.importance, whose estimates have a gradient."
    )
