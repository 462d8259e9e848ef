"""Ridges: mass that lies far from every mode, in so few directions that no draw would land on it.

A coordinate that is now and then a thousand times wider makes one. It has no mode of its own, and
in seven dimensions even a Cauchy law gives it less than one draw in 1e15. But a climb from far away
drops onto it, whatever its direction, before it walks along it to the mode. The points of such
climbs are watched, and the proposal gets a long component at the most promising. Weighted draws
from that then measure the mass, so a false lead costs only speed. Where a ridge is level, the climb
stops on it, and it is taken for a mode.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.rehearsal import is_rehearsing
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.trees import select, take
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.proposals.unbounding import is_far_out

MOST_RIDGES = 3  # that get a component, since each takes a share of all the proposals
_LOG_LEAST_SHARE = math.log(1e-4)  # of the mass: a tenth of the default tolerance
# The audit finds whatever is at most this far above a Cauchy tail from the mode's own height.
_LOG_HIDDEN = math.log(1e3)
_STEEPEST = 9.0  # a slope in the log of the distance, at which a ridge is a third of that long


class Ridges(NamedTuple):
    """One point for each climb.

    Attributes:
        y: the point.
        home: the number of the nearest mode.
        length: how far the ridge seems to go on, in that mode's deviations.
        log_share: its mass over the heaviest mode's, if it is as thick as its own. It is -inf if
            the climb met nothing that needs a component.
    """

    y: Array
    home: Array
    length: Array
    log_share: Array

    @staticmethod
    def none(y: Array) -> "Ridges":
        """For climbs that start at these rows."""
        ones = jnp.ones(len(y), y.dtype)
        return Ridges(jnp.zeros_like(y), ones.astype(jnp.int32) - 1, ones, -jnp.inf * ones)

    @property
    def log_moment(self) -> Array:
        """Their second moments, which rank them. The far end of a heavy tail is the least seen."""
        return self.log_share + 2 * jnp.log(self.length)

    def may_be_any(self) -> bool:
        """False if an eager call has met none, so that nothing need be compiled for them."""
        if not is_eager():
            return True
        return not is_rehearsing() and bool(np.any(np.asarray(self.log_share) > -np.inf))

    def after(
        self, shapes: Ellipsoids, heights: Array, y: Array, values: Array, gradients: Array
    ) -> tuple["Ridges", Array]:
        """Takes in the climbs' latest points. Also says which are far from all the modes."""
        size = y.shape[1]
        squares = shapes.squares_of_rows(y)
        squares = jnp.where((heights > -jnp.inf)[:, None], squares, jnp.inf)
        home, square = squares.argmin(0).astype(jnp.int32), squares.min(0)
        log_masses = heights + shapes.log_determinant
        log_height = values + shapes.log_determinant[home] - log_masses.max()

        # On a normal ridge of length s, the slope in the log of the distance r is (r / s)^2.
        slope = jnp.abs((gradients * (y - shapes.center[home])).sum(1))
        longest = 10 / jnp.finfo(y.dtype).eps ** 0.5  # beyond, rounding spoils the short axes
        length = jnp.minimum(jnp.sqrt(square / jnp.minimum(slope, _STEEPEST)), longest)
        log_share = log_height + jnp.log(length)
        is_hidden = log_height + (size + 1) / 2 * jnp.log(square) > _LOG_HIDDEN
        is_far = is_far_out(square, size)
        is_lead = is_far & is_hidden & (log_share > _LOG_LEAST_SHARE) & (log_share < jnp.inf)
        latest = Ridges(y, home, length, log_share)
        return select(is_lead & (latest.log_moment > self.log_moment), latest, self), is_far

    def components(self, shapes: Ellipsoids) -> tuple[Ellipsoids, Array]:
        """The best ridges, each as its mode's shape stretched along it, and how many there are."""
        log_moments, best = lax.top_k(self.log_moment, min(MOST_RIDGES, self.log_share.size))
        y, home, length, _ = take(self, best)
        own = take(shapes, home)
        z = (own.inverse_axes * (y - own.center)[:, None]).sum(2)
        u = z / jnp.linalg.norm(z, axis=1, keepdims=True)
        column = (own.axes * u[:, None]).sum(2, keepdims=True)
        row = (u[..., None] * own.inverse_axes).sum(1, keepdims=True)
        stretched = Ellipsoids(
            y,
            own.axes + (length - 1)[:, None, None] * column * u[:, None],
            own.inverse_axes + (1 / length - 1)[:, None, None] * u[..., None] * row,
            own.log_determinant + jnp.log(length),
        )
        is_found = log_moments > -jnp.inf
        return select(is_found, stretched, own), is_found.sum(dtype=jnp.int32)
