"""Running means and variances that stay accurate in float32 over billions of draws.

Each block is summarised about its own mean, and summaries are merged as in Chan, Golub and LeVeque
(1983). The running mean keeps its rounding error, and every component has its own unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.core.estimate import root, spread_of


class Moments(NamedTuple):
    """A summary of vectors: the mean is `mean + residue`, and `squares` is in units of `unit`."""

    size: Array
    mean: Array
    residue: Array
    unit: Array
    squares: Array

    @staticmethod
    def empty(size: int, dtype: jnp.dtype) -> "Moments":
        """The summary of nothing."""
        zeros = jnp.zeros(size, dtype)
        return Moments(jnp.zeros((), dtype), zeros, zeros, spread_of(zeros[None]), zeros)

    @staticmethod
    def of(values: Array, surplus: Array) -> "Moments":
        """The summary of the rows, without the last if that is `surplus`."""
        count = len(values) - surplus.astype(values.dtype)

        def summarize(column: Array) -> tuple[Array, Array, Array]:
            deviations = column.at[-1].set(jnp.where(surplus, column[0], column[-1])) - column[0]
            unit = spread_of(deviations)
            scaled = _in_units(deviations, unit)
            shift = scaled.sum() / count
            return shift * unit, unit, _squares_about(scaled, shift).sum() - surplus * shift**2

        return Moments(count, values[0], *jax.vmap(summarize, 1)(values))

    def merge(self, other: "Moments") -> "Moments":
        """The summary of both sets."""
        count = self.size + other.size
        gap = (other.mean - self.mean) + (other.residue - self.residue)
        unit = spread_of(jnp.stack([self.unit, other.unit, jnp.where(self.size > 0, gap, 0)]))
        weight = other.size / jnp.maximum(count, 1)
        between = jnp.where(self.size > 0, (gap / unit) ** 2 * self.size * weight, 0)
        squares = sum(part.squares * (part.unit / unit) ** 2 for part in (self, other)) + between
        base = jnp.where(self.size > 0, self.mean, other.mean)
        step = jnp.where(self.size > 0, self.residue + gap * weight, other.residue)
        mean = base + step
        return Moments(count, mean, step - (mean - base), unit, squares)

    @property
    def stderr(self) -> Array:
        """The standard error of the mean."""
        return self.unit * root(self.squares / (self.size - 1) / self.size)


@computed_once
def _in_units(x: Array, unit: Array) -> Array:
    return x * (1 / unit)


@computed_once
def _squares_about(x: Array, center: Array) -> Array:
    return (x - center) ** 2
