"""The mode and shape of every group's conditional law, by Newton's method on finite differences.

The differences span about one standard deviation. They therefore give a kink or a wall its true
width, and they are exact for a normal law at any scale. All groups move at once, since each term
sees only its own. Vectors and matrices of up to three effects are tuples of arrays, over which the
arithmetic is elementwise.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.posteriors.hierarchical.groups import Effects
from jaxmc._src.posteriors.hierarchical.marginal import floats_across

_GROWTH = 4.0  # of an axis in one step, where the density is flat or convex along it
_BOLD_STEPS, _BOLD_SHRINK = 3, 1e-3  # a funnel's neck is reached in the first few steps
_SHRINK = 0.3  # in later ones. It is not 1 / _GROWTH, so that the two cannot cycle
_LEAST_PIVOT = 0.04  # a correlation beyond 0.98 takes several steps, since one may overstate it
_NEARLY_ONE = 2.5  # a curvature within this factor of 1 shows that its axis was about right


class Frame(NamedTuple):
    """A centre, and conjugate axes that are each one standard deviation long."""

    center: Effects
    axes: tuple[Effects, ...]

    def at(self, z: Sequence[Array]) -> Effects:
        """The point with these coordinates along the axes."""
        return tuple(
            own + sum(length * axis[i] for length, axis in zip(z, self.axes, strict=True))
            for i, own in enumerate(self.center)
        )

    @property
    def log_volume(self) -> Array:
        """The log-determinant of the axes, which form a triangular matrix."""
        return functools.reduce(jnp.add, (jnp.log(axis[i]) for i, axis in enumerate(self.axes)))

    @property
    def num_floats(self) -> Array:
        """The floats within one standard deviation of the centre, along the narrowest axis."""
        counts = (floats_across(self.center[i], axis[i]) for i, axis in enumerate(self.axes))
        return functools.reduce(jnp.minimum, counts)


class Located(NamedTuple):
    """The state of the search.

    Attributes:
        frame: the latest estimate.
        best: the highest point so far, with the axes that led to it.
        height: the log-density there.
        is_lost: whether the latest differences showed `frame` to be far from right.
    """

    frame: Frame
    best: Frame
    height: Array
    is_lost: Array
    is_done: Array


def stencil(size: int) -> np.ndarray:
    """The centre, and then both ends of each axis and of each sum of two axes."""
    units = np.eye(size)
    lines = [*units, *map(sum, itertools.combinations(units, 2))]
    return np.array([np.zeros(size), *(side * line for line in lines for side in (1, -1))])


def _where(condition: Array, if_true: Frame, if_false: Frame) -> Frame:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def _differences(middle: Array, ahead: Array, behind: Array) -> tuple[Array, Array]:
    """The slope and the negated curvature. Where one side is a wall, the other stands for both."""
    up, down = ahead - middle, behind - middle
    up, down = (
        jnp.where(own == -jnp.inf, -jnp.abs(other), own) for own, other in ((up, down), (down, up))
    )
    slope, curvature = (up - down) / 2, -(up + down)
    return jnp.where(jnp.isfinite(slope), slope, 0), jnp.where(jnp.isnan(curvature), 0, curvature)


def _newton(frame: Frame, values: Array, least_stretch: Array) -> tuple[Frame, Array, Array]:
    """The frame that the values on the stencil imply, and two measures of how far it has moved.

    The differences give the gradient and the Hessian along the old axes. The Hessian's Cholesky
    factor turns those into conjugate axes of one deviation each, and the centre takes Newton's
    step. The measures are the squared length of that step, and the largest factor between a
    curvature and 1.
    """
    size = len(frame.center)
    lines = [_differences(values[0], *values[i : i + 2]) for i in range(1, len(values), 2)]
    slopes, curvatures = zip(*lines, strict=True)
    pairs = dict(zip(itertools.combinations(range(size), 2), curvatures[size:], strict=True))
    roots = [jnp.sqrt(jnp.maximum(own, _GROWTH**-2)) for own in curvatures[:size]]
    errors = [jnp.maximum(root**2, root**-2) for root in roots]

    # Cholesky's factorisation of the correlations makes each axis conjugate to those before it.
    factor: dict[tuple[int, int], Array] = {}
    axes: list[Effects] = []
    step: list[Array] = []
    for j in range(size):
        for i in range(j):
            cross = (pairs[i, j] - curvatures[i] - curvatures[j]) / (2 * roots[i] * roots[j])
            cross = jnp.where(jnp.abs(cross) < 2, cross, 0)  # more is no curvature, but a wall
            rest = cross - sum(factor[j, n] * factor[i, n] for n in range(i))
            factor[j, i] = jnp.clip(rest / factor[i, i], -1, 1)
        pivot = jnp.maximum(1 - sum(factor[j, i] ** 2 for i in range(j)), _LEAST_PIVOT)
        factor[j, j] = jnp.sqrt(pivot).astype(values.dtype)
        errors.append(1 / pivot.astype(values.dtype))
        axes.append(
            tuple(
                (frame.axes[j][n] / roots[j] - sum(factor[j, i] * axes[i][n] for i in range(j)))
                / factor[j, j]
                for n in range(size)
            )
        )
        rest = slopes[j] / roots[j] - sum(factor[j, i] * step[i] for i in range(j))
        step.append(rest / factor[j, j])
    # Without curvature a step has no natural length, so it goes as far as the new axis does.
    is_flat = functools.reduce(jnp.minimum, curvatures[:size]) < _GROWTH**-2
    step = [jnp.where(is_flat, jnp.clip(length, -1, 1), length) for length in step]
    center = Frame(frame.center, tuple(axes)).at(step)
    limited = tuple(
        tuple(part * jnp.maximum(1, least_stretch * root) for part in axis)
        for axis, root in zip(axes, roots, strict=True)
    )
    squares = functools.reduce(jnp.add, (length**2 for length in step))
    return Frame(center, limited), squares, functools.reduce(jnp.maximum, errors)


def _step(state: Located, values: Array, number: Array) -> Located:
    frame, dtype = state.frame, values.dtype
    points = stencil(len(frame.center)).astype(dtype)
    best, height = state.best, state.height
    for z, value in zip(points, values, strict=True):
        best = _where(value > height, frame._replace(center=frame.at(z)), best)
        height = jnp.maximum(height, value)

    least_stretch = jnp.where(number < _BOLD_STEPS, _BOLD_SHRINK, _SHRINK).astype(dtype)
    newton, squares, error = _newton(frame, values, least_stretch)
    # A step that fell, or walls on both sides, call for a closer look at the best point.
    has_failed = (values[0] < state.height - 1) | ~(error < jnp.inf) | ~(squares < jnp.inf)
    has_failed |= (values[0] == -jnp.inf) & (height > -jnp.inf)
    closer = best._replace(axes=jax.tree.map(lambda part: _SHRINK * part, best.axes))
    best, new = _where(has_failed, closer, best), _where(has_failed, closer, newton)

    has_arrived = ~has_failed & (squares < 1) & (error < _NEARLY_ONE)
    is_unresolved = (new.num_floats < 1) & (error > _GROWTH**2) & (number > _BOLD_STEPS)
    is_lost = ~(height - values[0] < 4) & (height > -jnp.inf) & ~is_unresolved
    return Located(
        _where(state.is_done, frame, new),
        best,
        jnp.where(state.is_done, state.height, height),
        is_lost & ~state.is_done,
        state.is_done | has_arrived | is_unresolved,
    )


def locate(
    terms: Callable[[Effects], Array], center: Effects, scale: Effects, most_steps: Array
) -> Located:
    """Searches from a guess. `most_steps` broadcasts against the groups' log-densities, `terms`."""
    size, dtype = len(center), center[0].dtype
    axes = tuple(tuple(own * (i == j) for j in range(size)) for i, own in enumerate(scale))

    def advance(state: tuple[Located, Array]) -> tuple[Located, Array]:
        located, number = state
        values = lax.map(lambda z: terms(located.frame.at(z)), stencil(size).astype(dtype))
        located = _step(located, jnp.where(values < jnp.inf, values, -jnp.inf), number)
        is_done = located.is_done | (number + 1 >= most_steps)
        is_lost = located.is_lost | (state[0].is_lost & state[0].is_done)
        return materialize(located._replace(is_done=is_done, is_lost=is_lost)), number + 1

    frame, no = Frame(center, axes), jnp.zeros(center[0].shape, bool)
    start = Located(frame, frame, jnp.full(no.shape, -jnp.inf, dtype), no, no | (most_steps == 0))
    return control.while_loop(lambda s: ~s[0].is_done.all(), advance, (start, jnp.int32(0)))[0]
