"""A proposal fitted to the mode and curvature of a target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, Support, as_point
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed
from jaxmc._src.base.struct import PyTree, Shape, Struct
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.core.target import Target
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.distributions.gamma import student_log_density
from jaxmc._src.numerics.optimize.newton import Curvature, FlatTarget, climb, with_mode_gradient
from jaxmc._src.proposals.unbounding import is_far_out
from jaxmc._src.samplers.rejection.proposing import LearnedProposal, dependence_on

# Five is close to a normal in the middle. The others cover ever heavier tails, to beyond Cauchy's.
DEGREES_OF_FREEDOM = np.array([5.0, 2.0, 1.0, 0.5])
_FAR = np.arange(32, 121, 2)  # exponents, which are sparse out to the ends of float32's range
# In the Hessian's deviations, which may be far off, or for a flat top say nothing at all.
_DISTANCES = 2.0 ** np.concatenate([-_FAR[::-1], np.arange(-30, 30.1, 0.5), _FAR])


class FittedProposal(LearnedProposal):
    """A multivariate Student t, `center + axes @ t`, whose draws are shaped like the target's."""

    center: Array
    axes: Array
    inverse_axes: Array
    log_determinant: Array
    df: Array
    dependence: Array
    _method = "laplace"

    @property
    def _ellipsoid(self) -> Ellipsoids:
        return Ellipsoids(self.center, self.axes, self.inverse_axes, self.log_determinant)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x, info = self._ellipsoid.draw_student(stream, shape, self.df)
        return self.layout.unravel(self._without_gradient(x)), info

    def log_density(self, x: PyTree) -> Array:
        value = self._ellipsoid.student_log_density(self.layout.ravel(x), self.df)
        return self._without_gradient(value)

    def assess(self, x: PyTree) -> tuple[Array, Array]:
        """Nothing is far out if the tails had to be heavy, since mass may then lie anywhere."""
        squares, _ = self._ellipsoid.distances(self.layout.ravel(x))
        is_light = self.df >= DEGREES_OF_FREEDOM[0]
        return self.log_density(x), is_light & is_far_out(squares, self.layout.size)

    def _highlights(self) -> dict[str, Any]:
        return {"mode": self.mode, "df": self.df}


class _Mode(Struct):
    point: PyTree
    _outcome: Outcome


@compiled(effort="setup")
def _find_mode(target: Target, initial: PyTree) -> _Mode:
    fn = FlatTarget(target)
    mode, outcome = climb(fn, initial)
    return _Mode(
        mask_failed(target.layout.unravel(with_mode_gradient(fn, mode)), outcome.is_ok), outcome
    )


@compiled(effort="setup")
def fit_laplace(target: Target, initial: PyTree, df: Array) -> FittedProposal:
    """The Student t at the mode near `initial`, with the best of the degrees of freedom `df`.

    The Hessian gives the axes. Their lengths come from how fast the density really falls along
    them, which is the same for a normal and also right for flat tops, kinks and boundaries. The
    best degrees of freedom are those with the lowest bound along the axes.
    """
    fn = FlatTarget(lax.stop_gradient(target))
    mode, outcome = climb(fn, initial)
    local = Curvature.at(fn, mode)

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
        dependence=dependence_on(target),
        layout=target.layout,
    )


@entry_point
def find_mode(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    initial: PyTree,
    *,
    support: Support | None = None,
    dtype: DTypeLike | None = None,
) -> PyTree:
    """A local maximum of a log-density, by Newton's method with a line search.

    The result is differentiable in whatever the function closes over. Under a trace, a failure
    gives NaN.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        initial: where to start: an array or a pytree, at which the density is positive.
        support: `(low, high)`, outside which the density is zero.
        dtype: the float type of the point.

    Examples:
        >>> mode = jaxmc.find_mode(lambda x: 1.5 * jnp.log(x) - x, 1.0, support=(0, None))
        >>> print(f"{mode:.3f}")
        1.500
    """
    initial = as_point("initial", initial, dtype)
    return checked(_find_mode(Target.capture(logdensity_fn, initial, support), initial)).point
