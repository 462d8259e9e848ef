"""Single members of a family, inverted by `inversion`. They fill the table, and judge it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import Support
from jaxmc._src.base.floats import inner_ends
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import Struct, static
from jaxmc._src.base.trees import scalar
from jaxmc._src.core.target import Target, support_ends
from jaxmc._src.numerics.quadrature import implicit
from jaxmc._src.numerics.quadrature.partition import default_capacity, default_tolerance
from jaxmc._src.samplers.family.table import Ends
from jaxmc._src.samplers.inversion.numerical import Inversion, build_inversion
from jaxmc._src.tracing.capture import Function, capture, capture_scalar, in_log_space

_FINER = 0.02  # a member's tolerance, as a share of the table's
_LEAST_MOVED = 1e-7  # a tail beyond this moves with that quantile, whose derivative is still sound


class Densities(Struct):
    """The user's functions of a point and a vector of parameters.

    Attributes:
        logdensity: the function of `(x, parameters)`.
        support: the function from parameters to `(low, high)`.
        is_bounded: whether each of those is finite.
    """

    logdensity: Function
    support: Function
    is_bounded: tuple[bool, bool] = static()

    @staticmethod
    def capture(
        fn: Callable[..., Any], support: Support | Callable[..., Support] | None, center: np.ndarray
    ) -> "Densities":
        """Captures them at the float type of `center`, which holds some valid parameters."""
        point = scalar(center.dtype)

        def ends(parameters: Array) -> tuple[Array, Array]:
            return support_ends(support(*parameters) if callable(support) else support, point)

        logdensity = capture_scalar("logdensity_fn", lambda a: fn(a[0], *a[1]), (point, center))
        captured = capture("support", ends, center)
        with jax.ensure_compile_time_eval():  # an end that depends on a traced value is finite
            found = support(*center) if callable(support) else support
            given = support_ends(found, point)
        low, high = (isinstance(end, jax.core.Tracer) or bool(np.isfinite(end)) for end in given)
        return Densities(in_log_space(logdensity), captured, (low, high))

    @property
    def dtype(self) -> np.dtype:
        """The float type."""
        return self.logdensity.result.dtype

    def range(self, parameters: Array) -> tuple[Array, Array]:
        """The support, for parameters along a last axis. If it is fixed, its ends are scalars."""
        if self.support.is_constant:
            return self.support(jnp.zeros(parameters.shape[-1], parameters.dtype))
        return self.support.map(parameters)

    def ends(self, parameters: Array) -> Ends:
        """Those ends of `range` that are finite."""
        pairs = zip(self.range(parameters), self.is_bounded, strict=True)
        return Ends(*(end if is_finite else None for end, is_finite in pairs))

    def member(self, parameters: Array) -> Target:
        """The density with these parameters."""
        return Target.capture(
            lambda x: self.logdensity((x, parameters)), scalar(self.dtype), self.support(parameters)
        )


def _invert(densities: Densities, parameters: Array, tolerance: Array) -> Inversion:
    target = densities.member(parameters)
    goal = jnp.maximum(_FINER * tolerance, default_tolerance(target.dtype) / 2)
    capacity = default_capacity(target, 0) // (4 if target.dtype == np.float64 else 1)
    law = build_inversion(target, jnp.zeros(0, target.dtype), goal, capacity, False)
    changes = fail_if(
        jnp.isfinite(jnp.stack(law.support)) != np.array(densities.is_bounded),
        Status.INVALID_PARAMETER,
        "an end of the support is finite here and infinite elsewhere in the box, or the reverse. "
        "Make two families, or return -inf from logdensity_fn beyond that end.",
    )
    return law._replace(outcome=law.outcome.then(changes))


@compiled(effort="low")
def invert(densities: Densities, parameters: ArrayLike, tolerance: Array) -> Inversion:
    """The members for rows of parameters, as one sampler whose leaves have a row for each."""
    return lax.map(lambda row: _invert(densities, row, tolerance), parameters)


class Quantiles(NamedTuple):
    """A member at some values of z.

    Attributes:
        y: the quantiles on the unbounded scale.
        log_density: that of y there, normalised.
        u_error: that of the member's own inversion.
    """

    y: Array
    log_density: Array
    u_error: Array
    noise: Array
    outcome: Outcome


def _unit(ends: Ends) -> Array:
    """The origin for which `Ends.offset` is y itself."""
    return jnp.asarray(0 if ends.is_free else 1)


def _own_ends(densities: Densities, law: Inversion) -> Ends:
    pairs = zip(law.support, densities.is_bounded, strict=True)
    return Ends(*(end if is_finite else None for end, is_finite in pairs))


def _unbounded(ends: Ends, x: Array) -> Array:
    """y. A difference of logarithms cannot overflow as the odds can."""
    if ends.is_free:
        return x
    return sum(  # type: ignore[return-value]
        sign * jnp.log(sign * (x - end))
        for sign, end in zip((1, -1), ends, strict=True)
        if end is not None
    )


@compiled(effort="low")
def quantiles(densities: Densities, laws: Inversion, z: Array) -> Quantiles:
    """The quantiles of each of a batch of members."""

    def of_one(law: Inversion) -> Quantiles:
        ends = _own_ends(densities, law)
        x = jnp.clip(law._look_up(jax.nn.sigmoid(-jnp.abs(z)), z > 0), *inner_ends(*law.support))
        log_density = law.target.fn.map(x) - law.panels.log_normalizer + ends.log_slope(x)
        return Quantiles(
            _unbounded(ends, x), log_density, law.u_error, law.panels.noise, law.outcome
        )

    return lax.map(of_one, laws)


@compiled(effort="low")
def u_errors(densities: Densities, laws: Inversion, z: Array, y: Array) -> Array:
    """|F(y) - u| for each member, where `y` has a row of guesses of its quantiles at z."""

    def of_one(row: tuple[Inversion, Array]) -> Array:
        law, y = row
        ends = _own_ends(densities, law)
        x = jnp.clip(ends.point(y, _unit(ends)), *inner_ends(*law.support))
        return jnp.abs(law.tail(x, False) - jax.nn.sigmoid(z))

    return lax.map(of_one, (laws, y))


@compiled()
def differentiable_quantiles(
    densities: Densities, parameters: ArrayLike, tolerance: Array, z: ArrayLike
) -> tuple[Array, Array]:
    """`y` and `log_density` of `quantiles`, for their derivatives in the user's functions alone."""

    levels = jnp.asarray(z)

    @jax.checkpoint
    def of_one(row: tuple[Array, Inversion]) -> tuple[Array, Array]:
        target, law = densities.member(row[0]), row[1]
        # Nor has a quantile any derivative within the last few floats before an end.
        beyond = law.panels.end_mass
        least = jnp.maximum(_LEAST_MOVED, 100 * jnp.where(levels > 0, beyond[1], beyond[0]))
        x = law._look_up(jnp.maximum(jax.nn.sigmoid(-jnp.abs(levels)), least), levels > 0)
        x = implicit.quantile_gradient(x, target, law.panels)
        ends = _own_ends(densities, law._replace(target=target))
        log_normalizer = implicit.log_normalizer(target, law.panels)
        return _unbounded(ends, x), target.fn.map(x) - log_normalizer + ends.log_slope(x)

    laws = invert(*lax.stop_gradient((densities, parameters, tolerance)))
    return lax.map(of_one, (parameters, laws))
