"""Derivatives of a scalar density's quantiles, CDF and normaliser in its parameters.

A draw x at a fixed probability moves as dx/dθ = -(∂F(x; θ)/∂θ) / p(x; θ). F is a Gauss-Legendre
sum over the fixed panels of a partition, so autodiff gives ∂F/∂θ and nothing is differentiated
through a loop. Ends of the support that depend on θ drag the nearby nodes along with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.moving_jumps import guard_jumps
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.floats import spacing
from jaxmc._src.numerics.quadrature.ends import Approach
from jaxmc._src.numerics.quadrature.partition import Partition, searched_range
from jaxmc._src.tracing.derivatives import differentiate_as


class _Integral:
    """The integrals of a target's density, as differentiable functions of the target."""

    def __init__(self, target: Target, panels: Partition) -> None:
        self.target, self.panels = target, panels
        self.fixed = fixed = lax.stop_gradient(target)
        last = panels.num_used - 1
        middle = jnp.minimum(jnp.sum(jnp.cumsum(panels.mass) < 0.5), last)
        self.median = (panels.a[middle] + panels.b[middle]) / 2

        # Each end drags the nodes between it and a pivot: the middle, or the nearest jump.
        ends, self.ends = jnp.stack([target.low, target.high]), jnp.stack([fixed.low, fixed.high])
        self.pivots = jnp.stack(
            [
                jnp.clip(panels.jumps[0], panels.b[0], jnp.maximum(panels.a[middle], panels.b[0])),
                jnp.clip(
                    panels.jumps[1], jnp.minimum(panels.b[middle], panels.a[last]), panels.a[last]
                ),
            ]
        )
        is_finite = jnp.isfinite(self.ends)
        self.shifts = jnp.where(is_finite, ends, 0) - jnp.where(is_finite, self.ends, 0)
        self.spans = jnp.where(is_finite, self.ends - self.pivots, jnp.inf)

        is_used = panels.mass > 0
        a, b = jnp.where(is_used, panels.a, self.median), jnp.where(is_used, panels.b, self.median)
        self.width = target.fn.width * 8
        masses = map_in_chunks(lambda ends: self._between(*ends), (a, b), self.width)
        beyond = self._beyond()
        self.total = masses.sum() + beyond.sum() + self._unknowable()
        self.below = beyond[0] + jnp.cumsum(jnp.append(0, masses[:-1]))
        self.above = beyond[1] + lax.cumsum(jnp.append(masses[1:], 0), reverse=True)

    def _drag(self, y: Array) -> tuple[Array, Array]:
        """How far the ends move the node y, and the derivative of that in y."""
        weights = (y - self.pivots) / self.spans
        shifts = jnp.where(weights > 0, self.shifts, 0)
        return (shifts * weights).sum(), (shifts / self.spans).sum()

    def _log_density(self, y: Array) -> Array:
        shift, stretch = self._drag(y)
        return self.target.fn(y + shift) + jnp.log1p(stretch) - self.panels.log_normalizer

    def _between(self, a: Array, b: Array) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(8 if a.dtype == np.float64 else 4)
        y = a + (b - a) * ((1 + nodes) / 2).astype(a.dtype)
        scale = lax.stop_gradient(jnp.maximum(b - a, spacing(a)))
        heights = jnp.exp(jax.vmap(self._log_density)(y) + jnp.log(scale))
        return (b - a) / scale * (heights * (weights / 2).astype(a.dtype)).sum()

    def _beyond(self) -> Array:
        """The mass between each end and the last float before it. Only poles have any."""
        is_pole = (self.panels.powers[:2] < 0.99) & (self.panels.end_mass > 1e-13)
        approach = Approach.to(self.ends, jnp.stack(searched_range(self.fixed)))
        y = jnp.where(is_pole[:, None], approach.x, self.median)
        log_rate, power = approach.extrapolate(jax.vmap(jax.vmap(self._log_density))(y))
        return jnp.exp(jnp.where(is_pole, log_rate, -jnp.inf)) / jnp.where(is_pole, power, 1)

    def _unknowable(self) -> Array:
        """Zero, with a NaN derivative in whatever autodiff cannot follow.

        That is a parameter that may move a jump, or an end at which a pole is so high that its
        motion would be lost in rounding.
        """
        has_jump = jnp.isfinite(self.panels.jumps[0])
        eps = jnp.finfo(self.target.dtype).eps
        height = self.panels.end_mass / spacing(self.ends) * jnp.abs(self.spans)
        is_steep = jnp.isfinite(self.ends) & (height * eps > 1e-2)
        terms = [nan_gradient_where(has_jump, value) for value in self.target.fn.thresholds]
        x = self.panels.quantiles(32)
        terms.append(guard_jumps(self.target.fn, x, self.fixed.low, self.fixed.high))
        return sum(terms, nan_gradient_where(is_steep, self.shifts)).astype(self.target.dtype)

    def signed_tail(self, x: Array) -> Array:
        """F(x) below the median and F(x) - 1 above it, which keeps both tails precise."""
        panels = self.panels

        def tail(x: Array) -> Array:
            fixed = lax.stop_gradient(x)
            i = jnp.clip(
                jnp.searchsorted(panels.a, fixed, side="right") - 1, 0, panels.num_used - 1
            )
            a, b, below, above = take((panels.a, panels.b, self.below, self.above), i)
            is_inside, is_upper = (a <= fixed) & (fixed <= b), fixed > self.median
            shift, stretch = self._drag(jnp.clip(fixed, a, b))
            y = fixed + (jnp.where(is_inside, x - fixed, 0) - shift) / (1 + stretch)
            y = jnp.where(is_inside, y, jnp.clip(fixed, a, b))
            part = self._between(jnp.where(is_upper, y, a), jnp.where(is_upper, b, y))
            return jnp.where(is_upper, -(above + part), below + part)

        return map_in_chunks(tail, x.ravel(), self.width).reshape(x.shape) / self.total

    @property
    def log_normalizer(self) -> Array:
        return self.panels.log_normalizer + jnp.log(self.total)


class _Inputs(NamedTuple):
    value: Any  # to be given a derivative
    target: Target
    panels: Any  # or what they are made from
    argument: Any = None  # the probabilities of quantiles, or the points of a CDF


def _with_derivative(surrogate: Callable[[_Inputs, _Inputs, Array], Array], inputs: _Inputs) -> Any:
    value, panels = lax.stop_gradient((inputs.value, inputs.panels))
    inputs = inputs._replace(value=value, panels=panels)
    return differentiate_as(lambda inputs: inputs.value, surrogate, inputs)


def quantile_gradient(
    x: Array,
    target: Target,
    source: PyTree,
    get_partition: Callable[[Target, Any], Partition] = lambda target, panels: panels,
    u: Array | None = None,
) -> Array:
    """Gives the quantiles `x` their derivatives in the target, and in their probabilities `u`.

    `get_partition(target, source)` runs only if a derivative is asked for.
    """

    def surrogate(live: _Inputs, fixed: _Inputs, x: Array) -> Array:
        panels = get_partition(*lax.stop_gradient((fixed.target, fixed.panels)))
        log_density = fixed.target.fn.map(x) - log_normalizer(fixed.target, panels)
        change = (0 if u is None else live.argument) - _Integral(live.target, panels).signed_tail(x)
        return change * jnp.where(panels.outcome.is_ok, jnp.exp(-log_density), jnp.nan)

    return _with_derivative(surrogate, _Inputs(x, target, source, u)) if x.size else x


def cdf_gradient(value: Array, x: Array, target: Target, panels: Partition) -> Array:
    """Gives `value`, the CDF at `x`, its derivatives in the target and in `x`."""
    return _with_derivative(
        lambda live, fixed, _: _Integral(live.target, fixed.panels).signed_tail(live.argument),
        _Inputs(value, target, panels, x),
    )


def log_normalizer(target: Target, panels: Partition) -> Array:
    """The log of the target's integral, with its derivative in the target."""
    return _with_derivative(
        lambda live, fixed, _: _Integral(live.target, fixed.panels).log_normalizer,
        _Inputs(panels.log_normalizer, target, panels),
    )
