"""The Kullback-Leibler divergence of any two laws on the line."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.base.floats import spacing
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.core.entropy import if_resolved, log_density_of_first, mass_of, times_mass
from jaxmc._src.core.line import Integrand, integrate
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.numerics.information import log_ratio_of, mass_divergence

_SLIVER = 16  # floats. Ends that differ by rounding leave a node no wider than this between them
_OWN_ERROR = 1e-4  # in the total mass of a density that comes from a table


class _Pair(NamedTuple):
    """Two laws, and the ends of the second's support."""

    p: Sampler
    q: Sampler
    low: Array
    high: Array


def _log_q(pair: _Pair, x: Array) -> Array:
    return pair.q.log_density(x)


def _log_sliver(pair: _Pair, x: Array) -> Array:
    if not holds_floats(x):
        return jnp.full(x.shape, -1.0)
    floor = jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps
    return jnp.log(_SLIVER * jnp.maximum(spacing(lax.stop_gradient(x)), floor))


def _log_outside(pair: _Pair, x: Array) -> Array:
    return jnp.where((x < pair.low[None]) | (x > pair.high[None]), 0.0, -jnp.inf)


def _terms(log_weight: Array, logs: list[Array]) -> list[Array]:
    """The mass p, the divergence, the mass q, 1 where only q is zero, and p log(p / q).

    Far out, q's formula may overflow. So within its support it counts only where p has mass.
    """
    log_p, log_q, log_sliver, log_outside = logs
    p, q, log_ratio = (
        mass_of(log_weight, log_p),
        mass_of(log_weight, log_q),
        log_ratio_of(log_p, log_q),
    )
    lacks_q = log_ratio == -jnp.inf
    is_impossible = lacks_q & ((p > 0) | (log_outside == 0)) & (log_weight > log_sliver)
    divergence = mass_divergence(p, q, jnp.where(lacks_q | ((p == 0) & (q == 0)), 0, log_ratio))
    plain = -times_mass(p, jnp.where(lacks_q, 0, log_ratio))
    return [p, divergence, q, is_impossible.astype(p.dtype), plain]


def divergence_on_the_line(p: Sampler, q: Sampler) -> Array:
    """The integral of p log(p / q) + q - p, which is nowhere negative, between both laws' knots."""
    shape = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    own, other = p.find_knots().broadcast_to(shape), q.find_knots().broadcast_to(shape)
    integrand = Integrand((log_density_of_first, _log_q, _log_sliver, _log_outside), _terms)
    pair = _Pair(p, q, *lax.stop_gradient((other.low, other.high)))
    found = integrate(integrand, pair, own.joined(other), p.float_type)
    mass, value, other_mass, impossible, _ = found.sums
    # Where the nodes miss some of q, as at a pole of its own, only q - p was wrong.
    value += jnp.where(jnp.abs(mass - other_mass) > _OWN_ERROR, mass - other_mass, 0)
    is_infinite = (impossible > 0) | found.is_divergent | (value == jnp.inf)
    found = found._replace(
        sums=found.sums.at[0].set(jnp.where(is_infinite, 1, mass)),
        error=jnp.where(is_infinite, 0, found.error),
        is_divergent=jnp.zeros(shape, bool),
    )
    return if_resolved(jnp.where(is_infinite, jnp.inf, value), found, jnp.abs(value) + _OWN_ERROR)
