"""A standard normal on an interval, however far out or narrow that is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.core.normal import normal_quantile
from jaxmc._src.distributions.base import mirror
from jaxmc._src.numerics.hazard import (
    LOWEST_START,
    excess_and_rise,
    hazard,
    refine_distance,
    rough_distance,
    split_tail,
)
from jaxmc._src.numerics.special import LOG_SQRT_2PI

_SMALLEST_TAIL = 1e-18  # whose square, which a derivative divides by, is still a float32


class Slopes(NamedTuple):
    """Derivatives at a fixed level: in the normal's mean and log scale, and in the two ends."""

    shift: Array
    stretch: Array
    a: Array
    b: Array


class Standard(NamedTuple):
    """A standard normal on (a, a + width), mirrored if need be so that it leans to the right.

    If the interval reaches well to both sides of zero, probabilities come from the normal's tail
    function Q. Otherwise they come from its hazard and the distance d from `a`, so that
    points keep their precision next to that end.
    """

    a: Array
    b: Array
    width: Array
    is_mirrored: Array

    @property
    def is_central(self) -> Array:
        return self.a < LOWEST_START

    @property
    def start(self) -> Array:
        """`a`, or a harmless stand-in where the hazard is not used."""
        return jnp.where(self.is_central, 0, self.a)

    @property
    def mode(self) -> Array:
        return jnp.where(self.a > 0, self.a, 0)

    def central_ends(self) -> tuple[Array, Array]:
        return jnp.where(self.is_central, self.a, -1), jnp.where(self.is_central, self.b, 1)

    def summary(self) -> tuple[Array, Array, Array]:
        """The log of the mass over the mode's density, the mean less the mode, and the variance.

        The closed forms cancel in a far or narrow interval, and a Gauss-Legendre sum does not.
        """
        is_double = self.a.dtype == jnp.float64
        drop, count = (40.0, 64) if is_double else (20.0, 32)  # less is beyond, than rounding
        nodes, weights = (
            part.astype(self.a.dtype).reshape(-1, *[1] * self.a.ndim)
            for part in np.polynomial.legendre.leggauss(count)
        )
        mode = self.mode
        reach = 2 * drop / (mode + jnp.hypot(mode, (2 * drop) ** 0.5))
        left = jnp.minimum(mode - self.a, reach)
        length = left + jnp.minimum(jnp.where(self.a > 0, self.width, self.b), reach)
        d = length[None] * (1 + nodes) / 2 - left[None]
        masses = weights / 2 * jnp.exp(-d * (mode[None] + d / 2))
        total = masses.sum(0)
        mean = (masses * d).sum(0) / total
        variance = (masses * (d - mean[None]) ** 2).sum(0) / total
        return jnp.log(total * length), mean, variance

    def log_density(self, z: Array, d: Array) -> Array:
        """At the point z, which is also given as its distance d from `a`."""
        central = -0.5 * z**2 - LOG_SQRT_2PI - jnp.log(mass_between(*self.central_ends()))
        a = self.start
        remote = jnp.log(hazard(a) / split_tail(a, self.width)[0]) - d * (a + d / 2)
        return jnp.where(self.is_central, central, remote)

    def slopes(
        self, z: Array, d: Array, below: Array, above: Array, log_density: Array
    ) -> tuple[Slopes, Slopes]:
        """Those of the quantile z with these shares on its two sides, and of its log-density.

        An end moves z by the share of the mass on z's other side, times their ratio of densities.
        The textbook forms for the mean and scale cancel far out. Differences of the hazard do not.
        """
        a, b, is_central = self.a, self.b, self.is_central
        rest = jnp.where(is_central, b - z, self.width - d)
        # Densities at the ends, over that at z.
        at_a = jnp.exp(jnp.where(is_central, (z - a) * (z + a) / 2, d * (a + d / 2)))
        at_b = jnp.exp(-rest * (z + rest / 2))
        by_a, by_b, density = above * at_a, below * at_b, jnp.exp(log_density)

        start, way = self.start, jnp.where(is_central, 0, d)
        excess, rise = excess_and_rise(start, way)
        _, whole_rise = excess_and_rise(start, self.width)
        first = start + excess
        last = first + whole_rise
        shift = jnp.where(
            is_central, 1 - by_a - by_b, by_a * rise / first - by_b * (whole_rise - rise) / last
        )
        stretch = jnp.where(is_central, z - by_a * a - by_b * b, z * shift + by_a * d - by_b * rest)

        # The log-density has the normaliser's derivatives, which are the law's first two moments.
        mean = density * (at_a - at_b)
        mean_distance = excess - density * at_b * whole_rise / last
        lead = jnp.where(is_central, z - mean, d - mean_distance)
        square_lead = jnp.where(
            is_central,
            z**2 - density * (a * at_a - b * at_b),
            d * (z + a) - a * mean_distance + self.width * density * at_b,
        )
        log_by_shift, log_by_b = lead - z * shift, -density * at_b - z * by_b
        return Slopes(shift, stretch, by_a, by_b), Slopes(
            log_by_shift, square_lead - 1 - z * stretch, -log_by_shift - log_by_b, log_by_b
        )

    def quantile(self, p: Array, is_upper: Array) -> tuple[Array, Array]:
        """A quantile as its distance from `a` or from zero, and whether it is from `a`.

        The normal quantile of the matching tail probability is a first answer. Near `a`, or far
        out, it has lost digits of the distance from `a`, which a Halley step on the hazard
        restores.
        """
        is_central, tiny = self.is_central, jnp.finfo(p.dtype).tiny
        u, rest = jnp.where(is_upper, 1 - p, p), jnp.where(is_upper, p, 1 - p)
        # Work in the tail beyond `a`, or if central in the mirror image of the one before it.
        start = mirror(self.a, is_central)
        tail = jnp.exp(-(start**2) / 2 - LOG_SQRT_2PI) / hazard(start)
        inside, outside = split_tail(start, jnp.where(is_central, self.b - start, self.width))
        mass = jnp.where(is_central, 1 - tail - tail * outside, tail * inside)
        above = tail * outside + mass * rest
        below = jnp.where(is_central, tail + mass * u, 1 - above)
        z = mirror(normal_quantile(jnp.maximum(jnp.minimum(below, above), tiny)), below >= above)

        gain = jnp.minimum(mass * u / jnp.maximum(tail, _SMALLEST_TAIL), 0.5)
        is_close = (gain < 0.5) & (tail > _SMALLEST_TAIL)
        before = jnp.where(is_central, -gain, inside * u)
        after = jnp.where(is_central, 1 + gain, jnp.maximum(outside + inside * rest, 4 * tiny))
        # Refine z's distance from `a`, unless rounding or underflow has lost it.
        is_lost = (jnp.abs(before) < 1e-3) | (above < tiny / jnp.finfo(p.dtype).eps)
        rough = rough_distance(start, before, after)
        guess = jnp.where(is_lost, rough, jnp.maximum(mirror(z - self.a, is_central), -0.5))
        d = mirror(refine_distance(start, before, after, lax.stop_gradient(guess)), is_central)
        is_from_a = is_close | ~is_central
        return jnp.where(is_from_a, d, z), is_from_a


def _upper_tail(z: Array) -> Array:
    return 0.5 * lax.erfc(z * 0.5**0.5)


def mass_between(a: Array, b: Array) -> Array:
    is_left = a + b < 0
    return _upper_tail(jnp.where(is_left, -b, a)) - _upper_tail(jnp.where(is_left, -a, b))
