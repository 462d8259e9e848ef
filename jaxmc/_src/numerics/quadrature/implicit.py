"""Derivatives of a scalar density's quantiles, CDF and normaliser in its parameters.

A draw x at a fixed probability moves as dx/dθ = -(∂F(x; θ)/∂θ) / p(x; θ). F is a Gauss-Legendre
sum over the fixed panels of a partition, so autodiff gives ∂F/∂θ and nothing is differentiated
through a loop. Ends of the support that depend on θ drag the nearby nodes along with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.moving_jumps import guard_jumps
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.quadrature.ends import POLE_POWER, Approach
from jaxmc._src.numerics.quadrature.gauss import at_nodes, gauss_mean
from jaxmc._src.numerics.quadrature.partition import Partition, searched_range
from jaxmc._src.numerics.quadrature.valleys import unless_across_a_valley
from jaxmc._src.numerics.search import rank
from jaxmc._src.tracing.derivatives import differentiate_as


class _Integral:
    """The integrals of a target's density, as differentiable functions of the target."""

    def __init__(self, target: Target, panels: Partition) -> None:
        self.target, self.panels = target, panels
        self.fixed = fixed = lax.stop_gradient(target)
        last = panels.num_used - 1
        middle = jnp.minimum(jnp.sum(jnp.cumsum(panels.mass) < 0.5), last)
        # XLA can fail to compile a scalar kernel that makes this look-up and a draw's own.
        left, right = lax.optimization_barrier((panels.a[middle], panels.b[middle]))
        self.median = (left + right) / 2

        # Each end drags the nodes between it and a pivot: the middle, or the nearest jump.
        ends, self.ends = jnp.stack([target.low, target.high]), jnp.stack([fixed.low, fixed.high])
        first_end, last_start = panels.b[0], panels.a[last]
        lower = jnp.clip(panels.jumps[0], first_end, jnp.maximum(left, first_end))
        upper = jnp.clip(panels.jumps[1], jnp.minimum(right, last_start), last_start)
        self.pivots = jnp.stack([lower, upper])
        is_finite = jnp.isfinite(self.ends)
        self.shifts = jnp.where(is_finite, ends, 0) - jnp.where(is_finite, self.ends, 0)
        self.spans = jnp.where(is_finite, self.ends - self.pivots, jnp.inf)

        is_used = panels.mass > 0
        a, b = jnp.where(is_used, panels.a, self.median), jnp.where(is_used, panels.b, self.median)
        self.width = target.fn.width * 8
        self.edges = a, b
        masses = self._between(a, b)
        beyond = self._beyond()
        self.total = masses.sum() + beyond.sum() + self._unknowable()
        self.masses, self.beyond = masses, beyond

    def _outside(self, i: Array, is_upper: Array) -> Array:
        """The mass above the panels numbered `i`, or below them."""
        if i.size == 1:  # one sum is several times cheaper than all the running sums
            others = indices(self.masses.shape) - i.reshape(())
            mass = jnp.where(jnp.where(is_upper, others > 0, others < 0), self.masses, 0).sum()
        else:
            below = jnp.cumsum(jnp.append(0, self.masses[:-1]))
            above = lax.cumsum(jnp.append(self.masses[1:], 0), reverse=True)
            mass = jnp.where(is_upper, take(above, i), take(below, i))
        return mass + jnp.where(is_upper, self.beyond[1], self.beyond[0])

    def _drag(self, y: Array) -> tuple[Array, Array]:
        """How far the ends move the node y, and the derivative of that in y."""
        weights = [(y - self.pivots[k]) / self.spans[k] for k in (0, 1)]
        low, high = (jnp.where(weights[k] > 0, self.shifts[k], 0) for k in (0, 1))
        return low * weights[0] + high * weights[1], low / self.spans[0] + high / self.spans[1]

    def _log_density(self, y: Array) -> Array:
        shift, stretch = self._drag(y)
        return self.target.fn(y + shift) + jnp.log1p(stretch) - self.panels.log_normalizer

    def _between(self, a: Array, b: Array) -> Array:
        scale = lax.stop_gradient(jnp.maximum(b - a, spacing(a)))
        logs = at_nodes(self._log_density, a, b, self.target.fn.width)
        return (b - a) / scale * gauss_mean([jnp.exp(h + jnp.log(scale)) for h in logs])

    def _beyond(self) -> Array:
        """The mass between each end and the last float before it. Only poles have any."""
        is_pole = (self.panels.powers[:2] < POLE_POWER) & (self.panels.end_mass > 1e-13)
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
        panels, flat = self.panels, x.ravel()
        fixed = lax.stop_gradient(flat)
        i = jnp.clip(rank(panels.a, fixed) - 1, 0, panels.num_used - 1)
        is_upper = fixed > self.median

        def within_panel(point: tuple[Array, ...]) -> Array:
            x, a, b, is_upper = point
            fixed = lax.stop_gradient(x)
            is_inside = (a <= fixed) & (fixed <= b)
            shift, stretch = self._drag(jnp.clip(fixed, a, b))
            y = fixed + (jnp.where(is_inside, x - fixed, 0) - shift) / (1 + stretch)
            y = jnp.where(is_inside, y, jnp.clip(fixed, a, b))
            return self._between(jnp.where(is_upper, y, a), jnp.where(is_upper, b, y))

        points = (flat, *take((panels.a, panels.b), i), is_upper)
        tails = self._outside(i, is_upper) + map_in_chunks(within_panel, points, self.width)
        return jnp.where(is_upper, -tails, tails).reshape(x.shape) / self.total

    def central_moment(self, center: Array, order: int) -> Array:
        """The mean of (x - center)^order, for order 1 or 2."""
        a, b = self.edges
        log_widths = jnp.log(jnp.maximum(b - a, spacing(a)))

        def times_offsets(mass: Array, y: Array) -> Array:
            offset = y + self._drag(y)[0] - center
            return mass * offset if order == 1 else mass * offset * offset  # lest a square overflow

        nodes = at_nodes(lambda y: (y, self._log_density(y)), a, b, self.target.fn.width)
        inside = gauss_mean([times_offsets(jnp.exp(h + log_widths) * (b > a), y) for y, h in nodes])
        ends = jnp.where(jnp.isfinite(self.ends), self.ends, center)
        return (inside.sum() + times_offsets(self.beyond, ends).sum()) / self.total

    @property
    def log_normalizer(self) -> Array:
        return self.panels.log_normalizer + jnp.log(self.total)


class _Inputs(NamedTuple):
    value: Array  # to be given a derivative
    target: Target
    panels: Any  # or what they are made from
    argument: Array | None = None  # the probabilities of quantiles, or the points of a CDF


def _with_derivative(surrogate: Callable[[_Inputs, _Inputs, Array], Array], inputs: _Inputs) -> Any:
    value, panels = lax.stop_gradient((inputs.value, inputs.panels))
    inputs = inputs._replace(value=value, panels=panels)
    return differentiate_as(lambda inputs: inputs.value, surrogate, inputs)


def _motion(live: _Inputs, target: Target, panels: Partition, x: Array) -> Array:
    log_density = target.fn.map(x) - log_normalizer(target, panels)
    level = 0 if live.argument is None else live.argument
    change = level - _Integral(live.target, panels).signed_tail(x)
    return change * jnp.where(panels.outcome.is_ok, jnp.exp(-log_density), jnp.nan)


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
        return _motion(live, fixed.target, panels, x)

    return _with_derivative(surrogate, _Inputs(x, target, source, u)) if x.size else x


def draw_gradient(x: Array, target: Target, panels: Partition, below: Array) -> Array:
    """`quantile_gradient` for draws, whose derivatives must be right on average too.

    `below` is the probability below each panel.
    """

    def surrogate(live: _Inputs, fixed: _Inputs, x: Array) -> Array:
        panels, below = lax.stop_gradient(fixed.panels)
        unknown = unless_across_a_valley(live.target, fixed.target, panels, below)
        return _motion(live, fixed.target, panels, x) + unknown

    return _with_derivative(surrogate, _Inputs(x, target, (panels, below))) if x.size else x


def cdf_gradient(value: Array, x: Array, target: Target, panels: Partition) -> Array:
    """Gives `value`, the CDF at `x`, its derivatives in the target and in `x`."""

    def surrogate(live: _Inputs, fixed: _Inputs, _: Array) -> Array:
        assert live.argument is not None
        return _Integral(live.target, fixed.panels).signed_tail(live.argument)

    return _with_derivative(surrogate, _Inputs(value, target, panels, x))


def moment_gradients(
    mean: Array, variance: Array, target: Target, panels: Partition
) -> tuple[Array, Array]:
    """Gives the mean and the variance their derivatives in the target, or NaN if they are NaN."""

    def first(live: _Inputs, fixed: _Inputs, mean: Array) -> Array:
        moment = _Integral(live.target, fixed.panels).central_moment(lax.stop_gradient(mean), 1)
        return moment * (1 + 0 * lax.stop_gradient(mean))

    def second(live: _Inputs, fixed: _Inputs, variance: Array) -> Array:
        assert fixed.argument is not None
        integral, center = _Integral(live.target, fixed.panels), lax.stop_gradient(fixed.argument)
        moment = integral.central_moment(center, 2) - integral.central_moment(center, 1) ** 2
        return moment * (1 + 0 * lax.stop_gradient(variance))

    return (
        _with_derivative(first, _Inputs(mean, target, panels)),
        _with_derivative(second, _Inputs(variance, target, panels, mean)),
    )


def log_normalizer(target: Target, panels: Partition) -> Array:
    """The log of the target's integral, with its derivative in the target."""
    return _with_derivative(
        lambda live, fixed, _: _Integral(live.target, fixed.panels).log_normalizer,
        _Inputs(panels.log_normalizer, target, panels),
    )
