"""The steps around the hooks behind `log_prob`, `cdf` and the other members that draw nothing."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Status, check, fail, is_eager, mask_failed
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.evaluation import Level
from jaxmc._src.core.marks import jumping_in
from jaxmc._src.core.members import (
    AnySampler,
    MissingMemberError,
    draws_integers,
    if_gradient_is_declared,
)
from jaxmc._src.core.screening import Screened
from jaxmc._src.core.seal import holds_seal, trusted
from jaxmc._src.tracing.origin import without_jumps
from jaxmc._src.tracing.program import is_marking

_UNRESOLVED = (
    "the quadrature could not resolve the density: it does not add up to 1, has a tail that is too "
    "heavy, or is too narrow for the floats where it lies. Check that log_prob has its constant, "
    "use float64, or take the mean of the log-densities from sample_and_log_prob."
)


def require_icdf(sampler: AnySampler) -> None:
    """Raises at once if the sampler has no quantile function."""
    jax.eval_shape(lower_quantile, sampler, jnp.asarray(0.5))


def lower_tail(sampler: AnySampler, x: Array) -> Array:
    return sampler.tail(x, False)


def upper_tail(sampler: AnySampler, x: Array) -> Array:
    return sampler.tail(x, True)


def both_moments(sampler: AnySampler, _: None) -> tuple[PyTree, PyTree]:
    return sampler.moments()


def own_entropy(sampler: AnySampler, _: None) -> Array:
    return sampler.compute_entropy()


def upper_quantile(sampler: AnySampler, q: Level | Array) -> Array:
    return lower_quantile(sampler, q, is_from_above=True)


def lower_quantile(sampler: AnySampler, u: Level | Array, is_from_above: bool = False) -> Array:
    level = u if isinstance(u, Level) else Level.of_array(u.astype(sampler.float_type))
    is_valid = level.p >= 0
    level = level._replace(p=jnp.where(is_valid, level.p, 0.5))
    if draws_integers(sampler):
        x = _whole_quantile(sampler, level, is_from_above)
    else:
        x = sampler.quantile(level.p, level.is_flipped ^ is_from_above)
    return mask_failed(x, jnp.broadcast_to(is_valid, x.shape))


def _whole_quantile(sampler: AnySampler, level: Level, is_from_above: bool) -> Array:
    """The quantile of a law on the integers, which at a rounded value of the CDF is that step's.

    A level within rounding above a step counts as on it, unless it is exactly on a later one.
    """
    p, is_flipped, doubt = lax.stop_gradient(level)
    is_upper = is_flipped ^ is_from_above
    slack = jnp.where(p > 0, 4 * jnp.finfo(p.dtype).eps * p + 2 * doubt, 0)
    relaxed = jnp.where(is_upper, p + slack, jnp.maximum(p - slack, p / 2))
    strict, lenient = jax.vmap(sampler.quantile, (0, None))(jnp.stack([level.p, relaxed]), is_upper)
    with contextlib.suppress(MissingMemberError):
        u = jnp.broadcast_to(jnp.where(is_flipped, 1 - p, p), strict.shape)
        steps = jax.vmap(lambda k: sampler.tail(k, is_from_above))(jnp.stack([strict, lenient]))
        return jnp.where((steps[0] == u) & (steps[1] != u), strict, lenient)
    return lenient


def resolved(value: Array, *samplers: AnySampler) -> Array:
    """An integral over some laws. If the call is eager, a NaN raises its cause."""
    if is_eager() and np.isnan(value).any():
        for sampler in samplers:
            check(sampler)
        fail(Status.TOLERANCE_NOT_MET, _UNRESOLVED)
    return value


def unsealed(sampler: AnySampler) -> AnySampler:
    """`trusted(sampler)`. If the call is eager, a broken seal raises."""
    if not is_eager() or not holds_seal(sampler):
        return trusted(sampler)
    leaves, structure = sampler._unless_changed()
    return jax.tree.unflatten(structure, leaves)


def evaluate(sampler: AnySampler, fn: Callable[[Any, PyTree], Any], x: PyTree) -> Any:
    """A member's value. To a simulator it shows only the jumps that the member really has."""
    sampler = unsealed(sampler)
    is_quantile = fn in (lower_quantile, upper_quantile)
    if is_eager() or not is_marking() or (is_quantile and draws_integers(sampler)):
        return _member(sampler, fn, x)
    is_density = not is_quantile and fn not in (lower_tail, upper_tail, both_moments, own_entropy)
    arrays = sampler._jumps_in(x, is_density)
    if arrays is None:
        return _member(sampler, fn, x)
    return jumping_in(without_jumps(_member)(sampler, fn, x), arrays)


@compiled("fn")
def _member(sampler: AnySampler, fn: Callable[[Any, PyTree], Any], x: PyTree) -> Any:
    screened = Screened.of(sampler)
    law = screened.sampler
    if not (x is None or isinstance(x, Level)):
        x = screened.points(x)
    value = if_gradient_is_declared(law, fn(law, x))
    if fn is both_moments:
        return tuple(screened.masked(moment, are_draws=True) for moment in value)
    return screened.masked(value)
