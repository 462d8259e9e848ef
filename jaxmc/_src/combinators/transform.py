"""A function of another sampler's draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.adapters.custom import nan_report
from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import expand, holds_floats
from jaxmc._src.core.gradients import nan_gradient_where, refusals_of, refuse_moving_support
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, MissingMemberError, Sampler, lacks, per_draw
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.origin import without_jumps

# Tail probabilities, from the least that a float32 uniform resolves. None is round, since maps tend
# to have their poles at round quantiles.
_PROBES = np.append(np.geomspace(1e-7, 1e-2, 11), np.arange(1.5, 32) / 64)
_NEGLIGIBLE_FLOW = 1e-3  # of mass past an end, as a share of the largest past any quantile
_INVERSE_ERROR = 0.01  # relative; a round trip that misses by more has left the map's range


class Transformed(Composed):
    """The sampler that `transform` builds."""

    base: Sampler
    forward_fn: Function
    inverse_fn: Function | None

    @property
    def event(self) -> PyTree:
        return self.forward_fn.result

    @property
    def gradients(self) -> Gradients:
        return self.base.gradients._replace(is_normalized=False)

    def validate(self) -> Outcome:
        return self.base.validate()

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        fn = self.forward_fn
        x, score, info = estimator.before_a_jump(fn.may_jump)(self.base, stream, shape)
        y = fn.map(x)
        if estimator.has_scores:
            y = refuse_moving_support(
                fn.refuse_unknown(y), fn.thresholds if estimator.moves_draws else fn.constants
            )
        outcome = info._outcome.then(nan_report(y, shape, "forward_fn")._outcome)
        return y, score, info._after(outcome)

    def _pull_back(self, y: PyTree, member: str) -> tuple[PyTree, Array]:
        """The preimages of `y` and the log-Jacobians, which are -inf where there is no preimage."""
        inverse_fn = self.inverse_fn
        source = Layout.of(self.base.event)
        image = Layout.of(self.event)
        if inverse_fn is None:
            raise lacks(self, member)

        def inverse(vector: Array) -> Array:
            return source.ravel(inverse_fn(image.unravel(vector)))

        def pull_back(point: PyTree) -> tuple[PyTree, Array]:
            x, y = inverse_fn(point), image.ravel(point)
            miss = image.ravel(self.forward_fn(x)) - y
            if not source.is_continuous:
                return x, jnp.where(jnp.all(jnp.abs(miss) <= 1e-5 * jnp.abs(y)), 0, -jnp.inf)
            jacobian = jax.jacfwd(inverse)(y)
            # The round trip's miss is carried back to x, and compared with what rounding could
            # cause.
            size = jnp.abs(source.ravel(x)) + matmul(jnp.abs(jacobian), jnp.abs(y)) + 1e-3
            has_preimage = jnp.all(jnp.abs(matmul(jacobian, miss)) <= _INVERSE_ERROR * size)
            if source.size == 1:
                value = jnp.log(jnp.abs(jacobian[0, 0]))
            else:
                _, value = jnp.linalg.slogdet(jacobian)
            return x, jnp.where(has_preimage, value, -jnp.inf)

        return inverse_fn.map(y, pull_back)

    def _density(self, y: PyTree, base_density: Callable[[PyTree], Array]) -> Array:
        x, log_jacobian = self._pull_back(y, "log_prob")
        value = per_draw(self.base, base_density(x), x) + log_jacobian
        return jnp.where(log_jacobian > -jnp.inf, value, -jnp.inf)

    def log_density(self, x: PyTree) -> Array:
        return self._density(x, self.base.log_density)

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self._density(x, self.base.unnormalized_log_density)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw at or below `x`, if the map is monotone."""
        checked(_direction(self, "cdf")[1])
        return super().cdf(x)

    def icdf(self, u: ArrayLike) -> Array:
        """The quantile function, if the map is monotone."""
        checked(_direction(self, "icdf")[1])
        return super().icdf(u)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a draw above `x`, if the map is monotone."""
        checked(_direction(self, "cdf")[1])
        return super().sf(x)

    def isf(self, q: ArrayLike) -> Array:
        """The point with probability `q` above it, if the map is monotone."""
        checked(_direction(self, "icdf")[1])
        return super().isf(q)

    def moments(self) -> tuple[Array, Array]:
        try:
            _probes(self, "mean or variance")
        except MissingMemberError:
            raise lacks(self, "mean or variance") from None
        return moments_from_quantiles(self)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        is_decreasing, outcome = _direction(self, "icdf")
        x = self.forward_fn.map(self.base.quantile(p, is_upper ^ is_decreasing))
        return mask_failed(x, outcome.is_ok)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._tails(x, self.base.log_tails, (-jnp.inf, 0.0))
        return below, above

    def tail(self, x: Array, is_upper: bool) -> Array:
        def tails(y: Array) -> tuple[Array, Array]:
            return self.base.tail(y, False), self.base.tail(y, True)

        return self._tails(x, tails, (0.0, 1.0))[is_upper]

    def _tails(
        self, x: Array, of_base: Callable[[Array], Any], extremes: tuple[float, float]
    ) -> list[Array]:
        """Both tails, from those of the base. `extremes` stand for none and for all of the mass."""
        is_decreasing, outcome = _direction(self, "cdf")
        preimage, log_jacobian = self._pull_back(x.astype(self.event.dtype), "cdf")
        below, above = of_base(preimage)
        median = self.quantile(jnp.asarray(0.5, self.float_type), jnp.asarray(False))
        is_inside = (log_jacobian > -jnp.inf) | jnp.isnan(x)

        def tail(is_upper: bool) -> Array:
            outside = jnp.where((x > median) ^ is_upper, extremes[1], extremes[0])
            return jnp.where(is_inside, jnp.where(is_decreasing ^ is_upper, above, below), outside)

        return mask_failed([tail(False), tail(True)], outcome.is_ok)

    def score(self, x: PyTree) -> Array:
        preimage, _ = lax.stop_gradient(self._pull_back(x, "log_prob"))
        score = super().score(x) + refusals_of(self.base.score(preimage))
        try:
            moved = _moves_an_end(lax.stop_gradient(self))
        except MissingMemberError:  # without quantiles, any constant of the map may move one
            return refuse_moving_support(score, self.forward_fn.constants)
        unknown = sum(map(nan_gradient_where, moved, self.forward_fn.constants), jnp.zeros(()))
        return refuse_moving_support(
            score + unknown.astype(score.dtype), self.forward_fn.thresholds
        )

    def _shown(self) -> dict[str, Any]:
        return {"base": self.base, "has_inverse": self.inverse_fn is not None}


def _probes(sampler: Transformed, member: str) -> Array:
    """Rising quantiles of the base, if the sampler is an invertible map of the line."""
    events = jax.tree.leaves((sampler.event, sampler.base.event))
    is_real = [x.shape == () and holds_floats(x) for x in events]
    if sampler.inverse_fn is None or is_real != [True, True]:
        raise lacks(sampler, member)
    p = jnp.asarray(np.append(_PROBES, _PROBES[::-1]), sampler.base.float_type)
    return sampler.base.quantile(p, jnp.arange(p.size) >= _PROBES.size)


def _moves_an_end(sampler: Transformed) -> list[Array]:
    """For the elements of each constant of the map, whether they move an end that has density.

    A quantile y that moves at the rate dy carries the mass p(y) dy past its old place.
    """
    x, fn = _probes(sampler, "icdf"), sampler.forward_fn
    log_density = sampler.unnormalized_log_density(fn.map(x))
    density = jnp.exp(log_density - jnp.median(log_density))

    def moves(position: int, constant: Array) -> Array:
        def quantiles(value: Array) -> Array:
            return fn.with_constant(position, value).map(x)

        if not holds_floats(constant):
            return jnp.asarray(False)
        rates = jax.jacrev(quantiles)(constant)
        flow = jnp.abs(expand(density, rates) * rates)
        return ~(jnp.maximum(flow[0], flow[-1]) <= _NEGLIGIBLE_FLOW * flow.max(0))

    return [moves(*item) for item in enumerate(fn.constants)]


@compiled("member", is_setup=True)
def _direction(sampler: Transformed, member: str) -> tuple[Array, Outcome]:
    """Whether a map of the line decreases. It fails if the map, like 1 / x, is not monotone."""
    sampler = lax.stop_gradient(sampler)
    y = sampler.forward_fn.map(_probes(sampler, member))
    rounding = jnp.finfo(y.dtype).eps ** 0.75 * jnp.minimum(jnp.abs(y[1:]), jnp.abs(y[:-1]))
    rises, falls = jnp.any(jnp.diff(y) > rounding), jnp.any(jnp.diff(y) < -rounding)
    message = (
        "forward_fn is not monotone on the range of the base, so the transform has no cdf or icdf. "
        "Use jaxmc.inversion on its log_prob."
    )
    is_decreasing = falls | (~rises & (y[-1] < y[0]))
    return is_decreasing, fail_if(rises & falls, Status.INVALID_PARAMETER, message)


@entry_point
@without_jumps
def transform(
    base: Sampler,
    forward_fn: Callable[[PyTree], PyTree],
    inverse_fn: Callable[[PyTree], PyTree] | None = None,
) -> Sampler:
    """The sampler of `forward_fn(x)` for x drawn from `base`.

    Args:
        base: any sampler.
        forward_fn: maps one draw to any pytree of arrays.
        inverse_fn: its inverse. Given that, the result has `log_prob`, through the autodiff
            Jacobian. On the line it also has `cdf` and `icdf` if `base` does and the map is
            monotone.

    Examples:
        >>> lognormal = jaxmc.transform(jaxmc.Normal(), jnp.exp, jnp.log)
        >>> print(f"{lognormal.log_prob(1.0):.4f}", lognormal.log_prob(-1.0))
        -0.9189 -inf
    """
    base = sampler_argument("base", base)
    forward = capture("forward_fn", forward_fn, base.event)
    if inverse_fn is None:
        return Transformed(base, forward, None)
    inverse = capture("inverse_fn", inverse_fn, forward.result)
    source, image, back = (Layout.of(x) for x in (base.event, forward.result, inverse.result))
    shapes = [[leaf.shape for leaf in layout.leaves] for layout in (source, back)]
    if source.size != image.size or source.structure != back.structure or shapes[0] != shapes[1]:
        raise ValueError(
            "inverse_fn must map a result of forward_fn back to a draw of base, and both must "
            f"hold equally many numbers. Got {source.point} -> {image.point} -> {back.point}."
        )
    return Transformed(base, forward, inverse)
