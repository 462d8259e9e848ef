"""The entropy of any law on the line, as a sum or an integral of its log-density."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.trees import expand, holds_floats
from jaxmc._src.core.knots import LEVELS, Knots
from jaxmc._src.core.line import Integrals, Integrand, integrate
from jaxmc._src.core.members import AnySampler, MissingMemberError, known_support
from jaxmc._src.core.random import Stream

_NUM_PROBES = 512  # draws that stand in for quantiles
_LOST_MASS = 1e-4  # more than a table's or a formula's own error, so the rule has missed some
_ROUGH = 1e-2  # a relative error, as estimated by a rule of lower degree than the one that is used


def is_on_the_line(sampler: AnySampler) -> bool:
    """Whether each element of its batch draws one number."""
    return hasattr(sampler.event, "shape") and sampler.event_shape == ()


def knots_from_quantiles(sampler: AnySampler) -> Knots:
    """The hook `find_knots` by default: quantiles, or for a law that has none, its own draws."""
    fixed, shape = lax.stop_gradient(sampler), sampler.batch_shape
    with contextlib.suppress(MissingMemberError):
        p, is_upper = np.tile(LEVELS, 2), np.repeat([False, True], LEVELS.size)
        like = jnp.zeros((p.size, *shape), sampler.float_type)
        tails = expand(jnp.asarray(p, like.dtype), like), expand(jnp.asarray(is_upper), like)
        points = fixed.quantile(*(jnp.broadcast_to(part, like.shape) for part in tails))
        return Knots.of(points, known_support(sampler))
    x = jnp.sort(fixed.draw(Stream.fixed(), (_NUM_PROBES,))[0], axis=0)
    return Knots.of(jnp.concatenate([x[:8], x[8:-8:8], x[-8:]]), known_support(sampler))


def mass_of(log_weight: Array, log_density: Array) -> Array:
    """The probability that a node stands for."""
    return jnp.exp(log_weight + log_density)


def times_mass(mass: Array, value: Array) -> Array:
    """Their product, which is zero where the mass is, whatever the value."""
    return mass * jnp.where(mass > 0, value, 0)


def if_resolved(value: Array, found: Integrals, size: Array | float) -> Array:
    """The value, or NaN if the rule missed some mass, or its error is large beside this size."""
    is_whole = jnp.abs(found.sums[0] - 1) < _LOST_MASS
    is_resolved = is_whole & (found.error <= _ROUGH * lax.stop_gradient(size)) & ~found.is_divergent
    return value * jnp.where(is_resolved, 1, jnp.nan).astype(value.dtype)


def log_density_of_first(laws: Any, x: Array) -> Array:
    """The first logarithm of an `Integrand`."""
    return laws[0].log_density(x)


def weighted_last_log(log_weight: Array, logs: list[Array]) -> list[Array]:
    """The terms of an `Integrand` for the mean of its last logarithm."""
    mass = mass_of(log_weight, logs[0])
    return [mass, times_mass(mass, logs[-1])]


def mean_log(laws: tuple[Any, ...], *others: Any) -> tuple[Array, Array]:
    """Under the first law, the mean of its log-density or of another logarithm, and the mass."""
    law = laws[0]
    integrand = Integrand((log_density_of_first, *others), weighted_last_log)
    found = integrate(integrand, laws, law.find_knots(), law.float_type)
    mass, total = found.sums
    return if_resolved(total / mass, found, 1 + jnp.abs(total)), mass


def entropy_on_the_line(sampler: AnySampler) -> Array:
    """The hook `compute_entropy` by default."""
    mean, mass = mean_log((sampler,))
    # On the integers a small entropy would be lost in the rounding of the mass.
    return jnp.log(mass) - mean if holds_floats(sampler.event) else -mean
