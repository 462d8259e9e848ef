"""The log-ratio of a target to a proposal, and probes of it along rays."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.floats import NOT_ROUND, spacing
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Struct
from jaxmc._src.base.trees import unflatten_leading
from jaxmc._src.core.sampler import Sampler, joint_log_density
from jaxmc._src.core.target import Target, support_box
from jaxmc._src.tracing.capture import Function, capture_scalar

_RAY_LENGTH = 42  # points, which double outward from 1/16 of a scale to 1e11 scales
_MAX_AXES = 24  # coordinates that get rays of their own
_LOG_FAINT = 20  # a target this far below its highest draw may be left uncovered: 2e-9 as dense


class Values(NamedTuple):
    """The two log-densities at some points, and the rounding error of their difference."""

    log_p: Array
    log_q: Array
    noise: Array

    @property
    def log_ratio(self) -> Array:
        """-inf where either density is zero or NaN."""
        is_usable = (self.log_p > -jnp.inf) & jnp.isfinite(self.log_q)
        return jnp.where(is_usable, self.log_p - self.log_q, -jnp.inf)

    @property
    def certain(self) -> Array:
        """The part of the log-ratio that rounding cannot explain."""
        return self.log_ratio - 4 * self.noise


class Ratio(Struct):
    """log p - log q."""

    target: Target
    proposal: Sampler
    log_q: Function

    @staticmethod
    def of(target: Target, proposal: Sampler) -> "Ratio":
        """Pairs a target with a proposal, which must have a density."""
        log_q = capture_scalar(
            "proposal", functools.partial(joint_log_density, proposal), proposal.event
        )
        return Ratio(target, proposal, log_q)

    def __call__(self, x: PyTree) -> Values:
        log_p, p_noise = self.target.with_rounding(x)
        log_q, q_noise = self.log_q.with_rounding(x)
        return Values(log_p, log_q, p_noise + q_noise)

    def map(self, x: PyTree) -> Values:
        """The values at points along one leading axis."""
        return map_in_chunks(self, x, max(self.target.fn.width, self.log_q.width))

    @property
    def layout(self) -> Layout:
        """How points map to flat vectors."""
        return Layout.of(self.proposal.event)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The corners of the box in which both densities may be positive."""
        low, high = support_box(self.proposal)
        first, last = self.target.ends
        return jnp.maximum(low, first), jnp.minimum(high, last)


class Rays(NamedTuple):
    """Geometric sequences of points, one to a row, that run out to infinity or in to a limit."""

    x: Array
    is_distinct: Array  # False for a point that floats cannot tell from its limit
    values: Values
    is_on_surface: Array  # whether the proposal, like a Dirichlet, has no volume

    @staticmethod
    def cast(ratio: Ratio, base: Array, scale: Array, directions: Array) -> "Rays":
        """Casts rays from `base`: outward, and along the axes to the supports' ends and to zero."""
        dtype, step = base.dtype, np.arange(_RAY_LENGTH)[None, :, None]
        chosen = np.unique(np.linspace(0, base.size - 1, _MAX_AXES).astype(int))
        is_axis = chosen[:, None] == np.arange(base.size)[None]
        axes = is_axis * scale[None]
        units = jnp.concatenate([axes, -axes, directions])[:, None]
        rays = [base[None, None] + units * (NOT_ROUND * 2.0 ** (step - 4)).astype(dtype)]
        is_distinct = [jnp.ones(rays[0].shape[:2], bool)]

        limits = jnp.stack([*ratio.ends, jnp.zeros_like(base), *support_box(ratio.proposal)])
        limits = limits[:, chosen]
        sides = np.array([1, 1, 1, -1, -1], dtype)[:, None]  # the last two come from outside
        offsets = (sides * (base[chosen][None] - limits))[..., None]
        offsets *= (4.0 ** (5 - step[..., 0]))[None].astype(dtype)
        moved = limits[..., None] + offsets
        inward = jnp.where(is_axis[None, :, None], moved[..., None], base[None, None, None])
        rays.append(inward.reshape(-1, _RAY_LENGTH, base.size))
        is_apart = jnp.isfinite(moved) & (jnp.abs(offsets) > 4 * spacing(limits)[..., None])
        is_distinct.append(is_apart.reshape(-1, _RAY_LENGTH))

        x, distinct = jnp.concatenate(rays), jnp.concatenate(is_distinct)
        x = jnp.where(distinct[..., None], x, base[None, None])
        values = ratio.map(ratio.layout.unravel(x.reshape(-1, base.size)))
        values = unflatten_leading(values, x.shape[:2])
        is_on_surface = ~jnp.any(values.log_q[: 2 * chosen.size, 0] > -jnp.inf)
        return Rays(x, distinct, values, is_on_surface)

    def coverage(self, draws: Values) -> Outcome:
        """Fails if the target has mass where the proposal has none."""
        highest = jnp.max(jnp.where(jnp.isfinite(draws.log_p), draws.log_p, -jnp.inf))
        is_missed = ~(self.values.log_q > -jnp.inf) & (self.values.log_p > highest - _LOG_FAINT)
        return fail_if(
            is_missed & ~self.is_on_surface,
            Status.UNBOUNDED_RATIO,
            "the proposal misses part of the support: its density is zero{at}, where the "
            "target's is not. Use a proposal that covers the support, or pass support= if the "
            "target should be zero there.",
            point=self.x.reshape(is_missed.size, -1)[jnp.argmax(is_missed)],
        )

    def growth(self, reference: Array) -> Outcome:
        """Fails if some ray ends with the ratio above `reference` and rising without a let-up."""
        ratio, noise = self.values.log_ratio, self.values.noise
        is_clear = self.is_distinct & (ratio > -jnp.inf)
        is_clear &= noise < 0.01 * (1 + jnp.abs(ratio - reference))
        last = jnp.where(is_clear, jnp.arange(_RAY_LENGTH)[None], 0).max(1)
        row = jnp.arange(len(last))
        top = [ratio[row, jnp.maximum(last - k, 0)] for k in range(4)]
        rises = [top[k] - top[k + 1] for k in range(3)]
        is_rising = (rises[0] > 0.01 + 4 * noise[row, last]) & (top[0] > reference + 0.1)
        # On the way to a limit, the rises would at least halve from one point to the next.
        is_rising &= (rises[0] > 0.6 * rises[1]) & (rises[1] > 0.6 * rises[2]) & (rises[2] > 0)
        after = jnp.minimum(last + 1, _RAY_LENGTH - 1)
        has_ended = self.is_distinct[row, after] & (self.values.log_p[row, after] == -jnp.inf)
        is_unbounded = is_rising & ~has_ended
        ray = jnp.argmax(is_unbounded)
        return fail_if(is_unbounded, Status.UNBOUNDED_RATIO, point=self.x[ray, last[ray]])


def center_and_scale(draws: Array) -> tuple[Array, Array]:
    """The median and the interquartile range of each coordinate, from the first draws."""
    ordered = jax.lax.sort(draws[:128], dimension=0)
    first, center, third = (ordered[len(ordered) * k // 4] for k in (1, 2, 3))
    return center, jnp.where(third > first, third - first, 1)
