"""Draws together with the log-density that each had before it was rounded."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.floats import inner_ends
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.members import AnySampler
from jaxmc._src.core.random import Stream

_FARTHER = 16  # a density's power of the distance from an end is measured over this factor
_LEAST_POLE = 0.01  # a lower power is within the rounding of that measurement
RARE = 1e-7  # a share of clamped draws that no run of everyday length would notice


class Unrounded(NamedTuple):
    """What the hook `draw_unrounded` returns. Every array starts with `shape + batch_shape`.

    Attributes:
        x: the draws of `draw`.
        log_density: that of each, before it was rounded to `x`.
        exact: the draws in any form that rounding has not spoilt, such as their logarithms. A
            mixture gives it to the hook `unrounded_log_density` of the other components.

    Examples:
        >>> drawn, _ = jaxmc.Gamma(1e-3).draw_unrounded(jaxmc.extend.Stream.of(key), (100,))
        >>> print(drawn.x.min() > 0, drawn.exact.min() < -1000)
        True True
    """

    x: PyTree
    log_density: Array
    exact: PyTree


def outruns_floats(power: Array, gap: np.floating) -> bool:
    """Whether a mass of gap^power is noticeable, on the host. A traced power may be."""
    if isinstance(power, jax.core.Tracer):
        return True
    return bool(np.any(np.asarray(power) < np.log(RARE) / np.log(float(gap))))


def log_density_at_poles(law: AnySampler, stream: Stream, x: Array) -> Array:
    """The log-density of draws on the line, of which some may have been rounded out of a pole.

    Between an end and the float next to it, the mass within a distance is a power k of that. A draw
    that lay there gets its share of that mass from a uniform of its own.
    """
    ends = jnp.stack([jnp.broadcast_to(end, law.batch_shape) for end in law.support]).astype(
        x.dtype
    )
    is_finite = jnp.isfinite(ends)
    inner = jnp.stack(inner_ends(*ends))
    gaps = lax.stop_gradient(jnp.where(is_finite, inner - ends, 0))
    flat = x.reshape(-1, *law.batch_shape)
    # Only a pole that holds some draw is looked at, so no NaN comes from anywhere else.
    is_at = jnp.stack([flat <= inner[:1], flat >= inner[1:]]) & is_finite[:, None]
    probes = [jnp.where(is_at.any(1), ends + k * gaps, flat[:1]) for k in (1, _FARTHER)]
    values = law.log_density(jnp.concatenate([*probes, flat]))
    near, far, own = values[:2], values[2:4], values[4:]
    is_pole = (near - far > _LEAST_POLE * jnp.log(_FARTHER)) & (near - far < jnp.log(_FARTHER))
    near, far = jnp.where(is_pole, near, 0), jnp.where(is_pole, far, 0)
    k = 1 - (near - far) / jnp.log(_FARTHER)
    # The draw's level holds still as the parameters move, and the mass at the pole does not.
    log_mass = near - jnp.log(k)
    log_share = jnp.log(stream.branch("pole").draw(flat.shape).uniform(x.dtype))
    log_share = log_share[None] + (lax.stop_gradient(log_mass) - log_mass)[:, None]
    beyond = near[:, None] + (1 - 1 / k)[:, None] * log_share
    is_at &= is_pole[:, None]
    return jnp.where(is_at[0], beyond[0], jnp.where(is_at[1], beyond[1], own)).reshape(x.shape)
