"""A proposal fitted to the mode and curvature of a target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import as_array, as_point
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed
from jaxmc._src.base.struct import PyTree, Shape, Struct, static
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.core.target import Target
from jaxmc._src.distributions.ellipsoid import Ellipsoid
from jaxmc._src.distributions.gamma import student_log_density
from jaxmc._src.numerics.optimize.newton import Curvature, FlatTarget, climb, with_mode_gradient
from jaxmc._src.samplers.rejection.proposing import LearnedProposal
from jaxmc._src.tracing.derivatives import refuse_gradient

# Five is close to a normal in the middle. The others cover ever heavier tails, to beyond Cauchy's.
_DEGREES_OF_FREEDOM = np.array([5.0, 2.0, 1.0, 0.5])
# In units of the Hessian's, which may be far off, or for a flat top say nothing at all.
_FAR = np.arange(32, 121, 2)
_DISTANCES = 2.0 ** np.concatenate([-_FAR[::-1], np.arange(-30, 30.1, 0.5), _FAR])


class FittedProposal(LearnedProposal):
    """A multivariate Student t, `center + axes @ t`, whose draws are shaped like the target's."""

    center: Array
    axes: Array
    inverse_axes: Array
    log_determinant: Array
    df: Array
    dependence: Array  # zero, with a derivative in whatever the target depends on
    layout: Layout = static()

    @property
    def mode(self) -> PyTree:
        """The point that the proposal is centred on."""
        return self.layout.unravel(self._without_gradient(self.center))

    @property
    def event(self) -> PyTree:
        return self.layout.point

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)

    @property
    def _ellipsoid(self) -> Ellipsoid:
        return Ellipsoid(self.center, self.axes, self.inverse_axes, self.log_determinant)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, info = self._ellipsoid.draw_student(stream, shape, self.df)
        return self.layout.unravel(self._without_gradient(x)), info

    def log_density(self, x: PyTree) -> Array:
        value = self._ellipsoid.student_log_density(self.layout.ravel(x), self.df)
        return self._without_gradient(value)

    def _without_gradient(self, value: Array) -> Array:
        message = (
            "A fitted proposal has no gradient in its target's parameters. To treat it as a "
            "constant, use jax.lax.stop_gradient(proposal). jaxmc.find_mode is differentiable."
        )
        return refuse_gradient(value, self.dependence, message)

    def _highlights(self) -> dict[str, Any]:
        return {"mode": self.mode, "df": self.df}


class _Mode(Struct):
    point: PyTree
    _outcome: Outcome


@compiled(is_setup=True)
def _find_mode(target: Target, initial: PyTree) -> _Mode:
    fn = FlatTarget(target)
    mode, outcome = climb(fn, initial)
    return _Mode(
        mask_failed(fn.layout.unravel(with_mode_gradient(fn, mode)), outcome.is_ok), outcome
    )


@compiled(is_setup=True)
def _fit(target: Target, initial: PyTree, df: Array) -> FittedProposal:
    fn = FlatTarget(lax.stop_gradient(target))
    mode, outcome = climb(fn, initial)
    local = Curvature.at(fn, mode)

    # The Hessian gives the axes. Their lengths come from how fast the density really falls along
    # them, which is the same for a normal and also right for flat tops, kinks and boundaries.
    distances = _DISTANCES.astype(mode.dtype)
    rays = jnp.stack([local.axes.T, -local.axes.T], axis=1)[:, :, None, :]
    points = mode[None, None, None] + rays * distances[None, None, :, None]
    drops = fn(mode) - fn.map(points).max(1)
    last = jnp.sum(jnp.cumsum(drops > 1, axis=1) == 0, axis=1) - 1
    drop = drops[jnp.arange(mode.size), jnp.maximum(last, 0)]
    stretch = jnp.asarray(distances)[jnp.maximum(last, 0)] * lax.rsqrt(2 * jnp.clip(drop, 0.5, 1))

    def log_bound(df: Array) -> Array:
        z = distances[None] / stretch[:, None]
        log_ratio = -drops - student_log_density(jnp.log1p(z**2 / df), df, mode.size)
        return jnp.where(z < 2.0**31, log_ratio, -jnp.inf).max()  # no draw comes from further out

    lengths = local.lengths * stretch
    inputs = [x.sum() for x in jax.tree.leaves(target) if jnp.issubdtype(x.dtype, jnp.floating)]
    return FittedProposal(
        outcome.then(
            fail_if(
                ~((df > 0) & (df < jnp.inf)),
                Status.INVALID_PARAMETER,
                "df must be positive and finite.",
            ),
            fail_if(last == distances.size - 1, Status.NOT_INTEGRABLE),
        ),
        center=mode,
        axes=local.axes * stretch[None],
        inverse_axes=local.vectors.T / lengths[:, None] / local.units[None],
        log_determinant=jnp.log(lengths).sum() + jnp.log(local.units).sum(),
        df=df[jnp.argmin(jax.vmap(log_bound)(df))],
        dependence=gradient_only(sum(inputs)),
        layout=fn.layout,
    )


def find_mode(
    logdensity_fn: Callable[[Any], Any], initial: PyTree, *, support: Any = None, dtype: Any = None
) -> PyTree:
    """A local maximum of a log-density, by Newton's method with a line search.

    The result is differentiable in whatever the function closes over. Under a trace, a failure
    gives NaN.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        initial: where to start: an array or a pytree, at which the density is positive.
        support: `(low, high)`, outside which the density is zero.
        dtype: the float type of the point.

    Example:
        >>> mode = jaxmc.find_mode(lambda x: 1.5 * jnp.log(x) - x, 1.0, support=(0, None))
        >>> print(f"{mode:.3f}")
        1.500
    """
    initial = as_point("initial", initial, dtype)
    return checked(_find_mode(Target.capture(logdensity_fn, initial, support), initial)).point


def fit_proposal(
    logdensity_fn: Callable[[Any], Any],
    initial: PyTree,
    *,
    support: Any = None,
    df: float | None = None,
    dtype: Any = None,
) -> FittedProposal:
    """A heavy-tailed proposal around the mode: a Student t shaped by the autodiff Hessian.

    Any proposal gives `rejection` and `importance` the same answer, so they treat the fit as a
    constant when they are differentiated. Elsewhere its gradient is refused.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        initial: where to start: an array or a pytree, at which the density is positive.
        support: `(low, high)`, outside which the density is zero.
        df: the degrees of freedom. By default 5, or fewer if the target's tails need it.
        dtype: the float type of the draws.

    Returns:
        A sampler with `log_prob`, `mode` and `df`, whose draws are shaped like `initial`.

    Example:
        >>> logdensity = lambda p: -((p["a"] - 3) ** 2) - jnp.sum((p["b"] / 100) ** 2)
        >>> proposal = jaxmc.fit_proposal(logdensity, {"a": 0.0, "b": jnp.ones(2)})
        >>> proposal.sample(key, 5)["b"].shape
        (5, 2)
    """
    initial = as_point("initial", initial, dtype)
    target = Target.capture(logdensity_fn, initial, support)
    choices = as_array("df", _DEGREES_OF_FREEDOM if df is None else [df], target.dtype)
    return checked(_fit(target, initial, choices))
