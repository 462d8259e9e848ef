"""A map from the unit cube to a box, which follows the scale and the tails of an integrand.

Each half of an axis runs from a centre to one end. Let u fall from 1 to 0 along it, and w = u^k.
The distance from the centre is then s (1 - w) / (w + r (1 - w)), where r is s over the distance to
the end. That is linear for r = k = 1 and a Cauchy tail for r = 0. A power k makes the integrand
flat in u next to a pole x^(1/k - 1), or in a tail x^(-1/k - 1).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.floats import with_gradient_of


class Axes(NamedTuple):
    """All but `center` hold a column of the axes for the lower side, and one for the upper.

    Attributes:
        scale: s on a side without an end, and r on a side with one.
        power: k.
        cut: where the function stops being evaluated, since floats or its formula give out.
        bulk: beyond this it is negligible, so a NaN or an infinity counts as zero.
        reach: the outermost point at which it was found finite and not zero.
    """

    center: Array
    scale: Array
    power: Array
    cut: Array
    bulk: Array
    reach: Array

    def _sides(self, ends: Array) -> tuple[Array, Array, Array]:
        """s, r, and the distance to the end or else zero. They move with the ends."""
        has_end = jnp.isfinite(ends)
        length = jnp.where(has_end, ends, self.center[None]) - self.center[None]
        length *= jnp.array([-1, 1], ends.dtype)[:, None, None]
        s = self.scale * jnp.where(has_end, length, 1)
        return s, jnp.where(has_end, self.scale, 0), length

    def place(self, ends: Array, t: Array) -> tuple[Array, Array]:
        """The images of columns of points, and the slopes there, which are zero beyond a cut."""
        is_upper = t > 0.5
        s, r, length, k, end, cut = (
            jnp.where(is_upper, pair[1], pair[0])
            for pair in (*self._sides(ends), self.power, ends, self.cut)
        )
        info, outward = jnp.finfo(t.dtype), jnp.where(is_upper, 1, -1).astype(t.dtype)
        u = 2 * jnp.where(is_upper, jnp.maximum(1 - t, info.epsneg), jnp.maximum(t, info.eps**2))
        w = control.cond(jnp.all(self.power == 1), lambda: u, lambda: jnp.exp(k * jnp.log(u)))
        w = jnp.maximum(w, info.tiny)
        inverse = 1 / (w + r * (1 - w))
        share_left = w * inverse  # of the way to an end, from which such a point is measured
        is_near_end = (r > 0) & (share_left < 0.5)
        x = jnp.where(
            is_near_end,
            jnp.where(r > 0, end, 0) - outward * length * share_left,
            self.center + outward * s * (1 - w) * inverse,
        )
        slopes = 2 * k / u * share_left * (s * inverse)
        is_cut = (outward * x > outward * cut) & (r == 0)
        inside = jnp.clip(lax.stop_gradient(x), *self.cut)
        return with_gradient_of(jnp.where(is_cut, 0, x), inside), jnp.where(is_cut, 0, slopes)

    def locate(self, ends: Array, x: Array) -> Array:
        """The inverse of `place`."""
        is_upper = x > self.center
        s, r, length, k, end = (
            jnp.where(is_upper, pair[1], pair[0]) for pair in (*self._sides(ends), self.power, ends)
        )
        distance = jnp.abs(x - self.center)
        share_left = jnp.where(r > 0, jnp.abs(end - x) / length, 1)
        u = (share_left / (share_left + distance / s)) ** (1 / k)
        return jnp.where(is_upper, 1 - u / 2, u / 2)
