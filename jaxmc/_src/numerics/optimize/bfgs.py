"""A mode of a log-density and its shape there, from first derivatives alone.

This is BFGS in product form (Brodlie, Gourlay and Greenstadt 1973). It keeps a matrix of axes A
with A A' = -inverse(H), so that float32 can hold scales and correlations whose squares it could
not. There is no line search: a step that fails shortens its own direction, and the next is tried.

At the top, BFGS knows the curvature only along the directions that it came by. So the climb ends
with probes, one standard deviation along each axis in turn, which the same update makes conjugate.
Secants of that length also give a kink, a flat top or a wall its true width, as no Hessian does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.trees import indices, select

_LEAST_GAIN = 0.02  # in log-density: what is left to gain a fifth of a deviation from the mode
_MOST_STALLS = 8  # steps in a row that gain less, as they do on a kink or in rounding noise
_LEAST_STRETCH, _MOST_STRETCH = 0.01, 8.0  # of an axis in one step, so one wild secant is undone
_MOST_SHEAR = 1e3  # float32 resolves no correlation closer to 1 than this would make
_NEARLY_RIGHT = 16.0  # a probe whose curvature is within this factor of 1 settles its axis
_MOST_TRIES = 4  # of an axis that keeps shrinking, as it does between two walls
_REACH_GROWTH = 3.0  # of the longest step allowed, after each one that it cut short


class Climb(NamedTuple):
    """The state of one climb.

    Attributes:
        x, value, gradient: the highest point so far.
        axes: the matrix A, whose columns are conjugate and one standard deviation long.
        reach: the longest step allowed in each coordinate. It keeps the first steps, which know
            nothing of the scale, away from where a model overflows or a solver stalls.
        num_stalls: steps in a row that gained next to nothing.
        num_probes: axes that have been probed since then. Each is probed in both directions.
        num_tries: probes of the present axis that did not settle it.
    """

    x: Array
    value: Array
    gradient: Array
    axes: Array
    reach: Array
    num_stalls: Array
    num_probes: Array
    num_tries: Array

    @staticmethod
    def start(x: Array, units: Array) -> "Climb":
        """A climb whose first step only evaluates `x`. `units` guess each coordinate's scale."""
        lowest, zero = jnp.full((), -jnp.inf, x.dtype), jnp.int32(0)
        return Climb(x, lowest, jnp.zeros_like(x), jnp.diag(units), units, zero, zero, zero)

    @property
    def has_arrived(self) -> Array:
        """Whether it is at a mode, and knows the shape there."""
        return self.num_probes >= 2 * self.x.shape[-1]


class Trial(NamedTuple):
    """A point to evaluate. Its direction is a unit vector in the coordinates of the axes."""

    x: Array
    direction: Array
    length: Array
    newton_length: Array  # which in those coordinates is that of the gradient
    is_probe: Array


def propose(climb: Climb) -> Trial:
    """The Newton step, cut to the climb's reach, or at the top a probe along the next axis."""
    size, dtype = climb.x.size, climb.x.dtype
    newton = (climb.gradient[:, None] * climb.axes).sum(0)
    newton_length = _norm(newton)
    is_probe = (newton_length**2 / 2 < _LEAST_GAIN / 4) | (climb.num_stalls >= _MOST_STALLS)
    is_probe |= climb.num_probes + climb.num_tries > 0
    side = 1 - 2 * ((climb.num_probes // size + climb.num_tries) % 2)
    probe = jnp.where(indices((size,)) == climb.num_probes % size, side, 0).astype(dtype)
    direction = jnp.where(is_probe, probe, newton / newton_length)
    axis = (climb.axes * direction[None]).sum(1)
    longest = (climb.reach / jnp.abs(axis)).min()
    length = jnp.where(is_probe, 1, jnp.minimum(newton_length, longest))
    x = jnp.where(climb.value == -jnp.inf, climb.x, climb.x + length * axis)
    return Trial(x, direction, length, newton_length, is_probe)


def update(climb: Climb, trial: Trial, value: Array, gradient: Array) -> Climb:
    """Corrects the axes by the secant to the trial point, and moves there if it is higher.

    The change in the gradient gives a row of the Hessian. Its part along the step stretches that
    axis to one standard deviation, and the rest shears the other axes until they are conjugate to
    it. That is the BFGS update in product form. The shear is skipped where rounding or a wall may
    have made it, and the stretch is limited, so that one bad secant cannot spoil the axes.
    """
    x, direction, length, newton_length, is_probing = trial
    dtype, is_first = climb.x.dtype, climb.value == -jnp.inf
    axis = (climb.axes * direction[None]).sum(1)
    value = jnp.where(jnp.isfinite(value), value, -jnp.inf)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)  # as at the tip of a cone
    gain = value - climb.value

    # The secant of the gradient gives a row of the Hessian, which is `direction` if A is right.
    row = ((climb.gradient - gradient)[:, None] * climb.axes).sum(0) / length
    secant = (row * direction).sum()
    curvature = jnp.maximum(secant, -gain / length**2)  # a straight slope has a width too
    curvature = jnp.where(value > -jnp.inf, curvature, _NEARLY_RIGHT)
    was_cut_short = ~is_probing & (length < newton_length)
    # A step that its reach kept too short to change the value has shown nothing.
    rounding = 8 * jnp.finfo(dtype).eps * jnp.abs(climb.value)
    is_too_short = jnp.maximum(length * newton_length, jnp.abs(gain)) < rounding
    is_blind = was_cut_short & ~is_first & is_too_short
    has_failed = ~is_probing & ~(gain > 0) & ~is_blind
    curvature = jnp.maximum(curvature, jnp.where(has_failed, 4, 0))  # at least halve its axis
    stretch = jnp.clip(curvature**-0.5, _LEAST_STRETCH, _MOST_STRETCH)
    shear = row / secant - direction
    is_trusted = (value > -jnp.inf) & (secant > 0) & (_norm(shear) < _MOST_SHEAR)
    is_trusted &= secant * length > 64 * jnp.finfo(dtype).eps * newton_length  # else it is rounding
    # Far down an exponential wall, the gradient says nothing about the shape up here.
    is_trusted &= (gain > 0) | (secant * length**2 < 4 * (length * newton_length - gain) + 1)
    change = (stretch - 1) * direction - jnp.where(is_trusted, shear, 0)
    axes = climb.axes + axis[:, None] * change[None]

    is_progress = gain > _LEAST_GAIN
    is_settled = (curvature < _NEARLY_RIGHT) | (climb.num_tries >= _MOST_TRIES)
    is_settled &= curvature > 1 / _NEARLY_RIGHT
    is_probe = is_probing & ~is_progress & ~is_first
    reach_factor = jnp.where(has_failed, 1 / _REACH_GROWTH, _REACH_GROWTH).astype(dtype)
    # A step that only corrects a far too long axis is no stall.
    is_stall = (curvature < _NEARLY_RIGHT**2) & ~is_blind
    # A probe that gains has shown that steps of its size are safe, whatever the units were.
    reach = climb.reach * jnp.where(was_cut_short, reach_factor, 1)
    reach = jnp.where(is_probing & is_progress, jnp.maximum(reach, jnp.abs(axis)), reach)
    return Climb(
        *select(gain > 0, (x, value, gradient), (climb.x, climb.value, climb.gradient)),
        axes=jnp.where(is_first | is_blind, climb.axes, axes),
        reach=reach,
        num_stalls=jnp.where(is_progress, 0, climb.num_stalls + is_stall),
        num_probes=jnp.where(is_probe, climb.num_probes + is_settled, 0),
        num_tries=jnp.where(is_probe & ~is_settled, climb.num_tries + 1, 0),
    )


def _norm(vector: Array) -> Array:
    """The length of a vector whose squares might overflow."""
    largest = jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return largest * jnp.sqrt(((vector / largest) ** 2).sum())
