"""A function of another sampler's draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.adapters.custom import nan_report
from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import expand, holds_floats, is_scalar, leading_shape, scalar, sum_last
from jaxmc._src.core.entropy import is_on_the_line, mean_log
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.gradients import (
    gradient_only,
    nan_gradient_where,
    refusals_of,
    refuse_moving_support,
)
from jaxmc._src.core.info import Info, with_outcome
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import MissingMemberError, lacks
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import mended, require_unstacked
from jaxmc._src.core.seal import Sealed, sealed
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored, WithDensities
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.log_slope import log_jacobian
from jaxmc._src.tracing.origin import without_jumps

# Tail probabilities, from the least that a float32 uniform resolves. None is round, since maps tend
# to have their poles at round quantiles.
_PROBES = np.append(np.geomspace(1e-7, 1e-2, 11), np.arange(1.5, 32) / 64)
_FAR = 1e3  # where a map that saturates has reached its limit
_NEGLIGIBLE_FLOW = 1e-3  # of mass past an end, as a share of the largest past any quantile
_INVERSE_ERROR = 0.01  # relative; a round trip that misses by more has left the map's range


class Transformed(Composed, Sealed):
    """The sampler that `transform` builds."""

    base: Sampler
    forward_fn: Function
    inverse_fn: Function | None
    is_elementwise: bool = static(default=False)
    _free_fields = ("base",)  # but the two functions each hold a copy of what they close over

    @property
    def event(self) -> PyTree:
        if self.is_elementwise:
            return jax.ShapeDtypeStruct(self.base.event.shape, self.forward_fn.result.dtype)
        return self.forward_fn.result

    @property
    def batch_shape(self) -> Shape:
        return self.base.batch_shape if self.is_elementwise else ()

    def valid_elements(self) -> Array | None:
        return self.base.valid_elements()

    def _repaired(self, is_valid: Array) -> Sampler:
        return self._replace(base=mended(self.base))

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> Sampler:
        if not self.is_elementwise:
            raise lacks(self, "map_parameters")
        return self._replace(base=self.base.map_parameters(fn))

    def _restated(self) -> Sampler:
        restated = super()._restated()
        if not self.is_elementwise:
            require_unstacked(self, self.forward_fn, vars(restated)["base"].event)
        return restated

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
        return y, score, _unless_nan(info, y, shape)

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        if self.inverse_fn is None:  # which is the user's word that the map is one to one
            raise lacks(self, "log_prob")
        drawn, _, info = WithDensities()(self.base, stream, shape)
        y, log_stretch = self.forward_fn.map(drawn.x), self._log_stretch(drawn.x)
        log_density = self._per_event(drawn.log_density, log_stretch) - log_stretch
        info = _unless_nan(info, y, shape)
        return Unrounded(y, log_density, (drawn.exact, log_stretch)), info

    def unrounded_log_density(self, exact: PyTree) -> Array:
        x, log_stretch = exact
        base = self._per_event(self.base.unrounded_log_density(x), log_stretch)
        return base - at_rank(log_stretch, base.ndim)

    def _per_event(self, log_density: Array, like: Array) -> Array:
        """The base's log-densities, summed over its batch if the map takes all of that at once."""
        return (
            log_density
            if self.is_elementwise
            else sum_last(log_density, log_density.ndim - like.ndim)
        )

    def _joined(self, values: Array) -> Array:
        """One value for each call of the map, summed over the calls that make one event."""
        return sum_last(values, len(self.event_shape)) if self.is_elementwise else values

    def _log_stretch(self, x: PyTree) -> Array:
        """The log of the factor by which the map stretches volumes about draws of the base."""
        fn = self.forward_fn
        if Layout.of(*fn.arguments).is_continuous:
            return self._joined(fn.map(x, functools.partial(log_jacobian, fn)))
        return self._joined(jnp.zeros(leading_shape(x, *fn.arguments), self.base.float_type))

    def compute_entropy(self) -> Array:
        base = self.base
        while self.is_elementwise and isinstance(getattr(base, "laws", None), Sampler):
            base = base.laws  # type: ignore[attr-defined]
        is_mapped_by_number = is_scalar(self.forward_fn.arguments[0]) and is_on_the_line(base)
        if self.inverse_fn is None or not is_mapped_by_number:
            raise lacks(self, "entropy")
        entropy = base.compute_entropy()
        if holds_floats(base.event):
            stretch, _ = mean_log((base, self.forward_fn), _log_slope)
            entropy += refuse_moving_support(stretch, self.forward_fn.thresholds)
        return sum_last(entropy, len(base.batch_shape) - len(self.batch_shape))

    def find_knots(self) -> Knots:
        if not is_on_the_line(self.base) or holds_floats(self.base.event) != holds_floats(
            self.event
        ):
            raise lacks(self, "entropy")
        inner, fn = self.base.find_knots(), self.forward_fn
        fixed = lax.stop_gradient(fn)
        if not holds_floats(self.event):
            is_finite = jnp.abs(inner.jumps) < jnp.iinfo(inner.jumps.dtype).max - 1
            jumps = jnp.where(is_finite, inner.jumps, inner.points[:1])
            return Knots.of(fixed.map(inner.points), None, fixed.map(jumps))
        # An infinite end may have a finite image, but the map has no derivative there.
        is_finite = jnp.isfinite(inner.jumps)
        moving = fn.map(jnp.where(is_finite, inner.jumps, inner.points[:1]))
        far = jnp.clip(lax.stop_gradient(inner.jumps), -_FAR, _FAR)
        limits = fixed.map(lax.stop_gradient(inner.jumps))
        limits += gradient_only(fn.map(jnp.where(jnp.isfinite(limits), far, inner.points[:1])))
        jumps = jnp.where(is_finite, moving, limits)
        if fn.may_jump:  # at a kink of the map, whose image is not known
            jumps = refuse_moving_support(jumps, fn.constants)
        ends = fixed.map(lax.stop_gradient(jnp.stack([inner.low, inner.high])))
        is_known = _direction(self, "icdf")[1].is_ok & ~jnp.isnan(ends).any(0)
        low, high = (
            jnp.where(is_known, ends.min(0), -jnp.inf),
            jnp.where(is_known, ends.max(0), jnp.inf),
        )
        return Knots(fixed.map(inner.points), jumps, low, high)

    def _pull_back(self, y: PyTree, member: str) -> tuple[PyTree, Array]:
        """The preimages of `y` and the log-Jacobians, which are -inf where there is no preimage."""
        inverse_fn = self.inverse_fn
        source, image = Layout.of(*self.forward_fn.arguments), Layout.of(self.forward_fn.result)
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
            size = jnp.abs(source.ravel(x)) + _times(jnp.abs(jacobian), jnp.abs(y)) + 1e-3
            has_preimage = jnp.all(jnp.abs(_times(jacobian, miss)) <= _INVERSE_ERROR * size)
            if source.size == 1:
                value = jnp.log(jnp.abs(jacobian[0, 0]))
            else:
                _, value = jnp.linalg.slogdet(jacobian)
            return x, jnp.where(has_preimage, value, -jnp.inf)

        return inverse_fn.map(y, pull_back)

    def _density(self, y: PyTree, base_density: Callable[[PyTree], Array]) -> Array:
        x, log_volume = self._pull_back(y, "log_prob")
        log_volume = self._joined(log_volume)
        value = self._per_event(base_density(x), log_volume)
        log_volume = jnp.broadcast_to(log_volume, value.shape)
        value += log_volume
        return jnp.where(log_volume > -jnp.inf, value, -jnp.inf)

    def log_density(self, x: PyTree) -> Array:
        return self._density(x, self.base.log_density)

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self._density(x, self.base.unnormalized_log_density)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw at or below `x`, if the map is monotone."""
        checked(_direction(unsealed(self), "cdf")[1])
        return super().cdf(x)

    def icdf(self, u: ArrayLike) -> Array:
        """The quantile function, if the map is monotone."""
        checked(_direction(unsealed(self), "icdf")[1])
        return super().icdf(u)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a draw above `x`, if the map is monotone."""
        checked(_direction(unsealed(self), "cdf")[1])
        return super().sf(x)

    def isf(self, q: ArrayLike) -> Array:
        """The point with probability `q` above it, if the map is monotone."""
        checked(_direction(unsealed(self), "icdf")[1])
        return super().isf(q)

    def moments(self) -> tuple[Array, Array]:
        try:
            _probes(self, "mean or variance")
        except MissingMemberError:
            raise lacks(self, "mean or variance") from None
        return moments_from_quantiles(self)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        is_decreasing, outcome = _direction(self, "icdf")
        p, is_upper, is_decreasing = jnp.broadcast_arrays(p, is_upper, is_decreasing)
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
        median = self.quantile(jnp.asarray(0.5, self.float_type), jnp.asarray(False))
        x, median, is_decreasing = jnp.broadcast_arrays(x, median, is_decreasing)
        preimage, log_volume = self._pull_back(x.astype(self.event.dtype), "cdf")
        below, above = of_base(preimage)
        is_inside = (log_volume > -jnp.inf) | jnp.isnan(x)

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


def _unless_nan(info: Info, y: PyTree, shape: Shape) -> Info:
    """The base's report, which fails too if the map has given a NaN."""
    found = nan_report(y, shape, "forward_fn")
    return with_outcome(info, outcome_of(info).then(outcome_of(found)))


def _times(matrix: Array, vector: Array) -> Array:
    return matrix[0] * vector if vector.size == 1 else matmul(matrix, vector)


def _log_slope(parts: tuple[Sampler, Function], x: Array) -> Array:
    _, fn = parts
    return fn.map(x, functools.partial(log_jacobian, fn))


def _probes(sampler: Transformed, member: str) -> Array:
    """Rising quantiles of the base along a first axis, if the sampler is a map of the line."""
    fn, base = sampler.forward_fn, sampler.base
    is_real = [is_scalar(x) and holds_floats(x) for x in jax.tree.leaves((fn.result, fn.arguments))]
    if is_real != [True, True] or not is_on_the_line(base):
        raise lacks(sampler, member)
    p = jnp.asarray(np.append(_PROBES, _PROBES[::-1]), base.float_type)
    columns = (
        x.reshape(-1, *[1] * len(base.batch_shape)) for x in (p, jnp.arange(p.size) >= _PROBES.size)
    )
    return base.quantile(*(jnp.broadcast_to(x, (p.size, *base.batch_shape)) for x in columns))


def _moves_an_end(sampler: Transformed) -> list[Array]:
    """For the elements of each constant of the map, whether they move an end that has density.

    A quantile y that moves at the rate dy carries the mass p(y) dy past its old place.
    """
    x, fn = _probes(sampler, "icdf"), sampler.forward_fn
    log_density = sampler.unnormalized_log_density(fn.map(x))
    density = jnp.exp(log_density - jnp.median(log_density, axis=0, keepdims=True))

    def moves(position: int, constant: Array) -> Array:
        def quantiles(value: Array) -> Array:
            return fn.with_constant(position, value).map(x)

        if not holds_floats(constant):
            return jnp.asarray(False)
        rates = (jax.jacfwd if sampler.batch_shape else jax.jacrev)(quantiles)(constant)
        flow = jnp.abs(expand(density, rates) * rates)
        is_moved = ~(jnp.maximum(flow[0], flow[-1]) <= _NEGLIGIBLE_FLOW * flow.max(0))
        return is_moved.any(range(len(sampler.batch_shape)))

    return [moves(*item) for item in enumerate(fn.constants)]


@compiled("member", effort="setup")
def _direction(sampler: Transformed, member: str) -> tuple[Array, Outcome]:
    """Whether a map of the line decreases. It fails if the map, like 1 / x, is not monotone."""
    sampler = lax.stop_gradient(sampler)
    y = sampler.forward_fn.map(_probes(sampler, member))
    rounding = jnp.finfo(y.dtype).eps ** 0.75 * jnp.minimum(jnp.abs(y[1:]), jnp.abs(y[:-1]))
    steps = jnp.diff(y, axis=0)
    rises, falls = jnp.any(steps > rounding, axis=0), jnp.any(steps < -rounding, axis=0)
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
    *,
    elementwise: bool = False,
) -> Sampler:
    """The sampler of `forward_fn(x)` for x drawn from `base`.

    Args:
        base: any sampler.
        forward_fn: maps one draw to any pytree of arrays.
        inverse_fn: its inverse. Given that, the result has `log_prob`, through the autodiff
            Jacobian. On the line it also has `entropy`, and if the map is monotone `cdf`.
            A monotone map needs no inverse for `icdf`, `mean` and `variance`.
        elementwise: whether both functions map one number to one number. The result then keeps the
            batch of `base`, and needs no Jacobian matrix. Otherwise a batch becomes one event.

    Examples:
        >>> lognormal = jaxmc.transform(jaxmc.Normal(), jnp.exp, jnp.log)
        >>> print(f"{lognormal.log_prob(1.0):.4f}", lognormal.log_prob(-1.0))
        -0.9189 -inf
    """
    base = part_argument("base", base)
    if elementwise and not hasattr(base.event, "shape"):
        raise TypeError(
            f"With elementwise=True the base must draw one array, not {base.event}. Transform each "
            "part, and join them with jaxmc.independent."
        )
    forward = capture(
        "forward_fn", forward_fn, scalar(base.event.dtype) if elementwise else base.event
    )
    if elementwise and not is_scalar(forward.result):
        raise ValueError(
            f"With elementwise=True, forward_fn must map a number to a number, not to "
            f"{forward.result}. If it closes over an array that differs between elements, leave "
            "elementwise out, and use jax.vmap over the batch."
        )
    if inverse_fn is None:
        return Transformed(base, forward, None, elementwise)
    inverse = capture("inverse_fn", inverse_fn, forward.result)
    source, image, back = (
        Layout.of(x) for x in (*forward.arguments, forward.result, inverse.result)
    )
    shapes = [[leaf.shape for leaf in layout.leaves] for layout in (source, back)]
    if source.size != image.size or source.structure != back.structure or shapes[0] != shapes[1]:
        raise ValueError(
            "inverse_fn must map a result of forward_fn back to a draw of base, and both must "
            f"hold equally many numbers. Got {source.point} -> {image.point} -> {back.point}."
        )
    return sealed(Transformed(base, forward, inverse, elementwise))
