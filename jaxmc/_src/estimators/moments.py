"""Running means and variances that stay accurate in float32 over billions of draws.

Each block is summarised about its own mean, and summaries are merged as in Chan, Golub and LeVeque
(1983). The running mean keeps its rounding error, and every component has its own unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.estimators.estimate import root, spread_of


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
    def of(values: Array, is_counted: Array) -> "Moments":
        """The summary of the counted rows, of which the first must be one."""
        count, mask = is_counted.sum().astype(values.dtype), is_counted[:, None]
        deviations = jnp.where(mask, values - values[:1], 0)
        unit = spread_of(deviations)
        scaled = deviations / unit[None]
        shift = scaled.sum(0) / count
        squares = (jnp.where(mask, scaled - shift[None], 0) ** 2).sum(0)
        return Moments(count, values[0], shift * unit, unit, squares)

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
