"""The one concept: something that can be drawn from, and the contract for writing one."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_shape, as_tree
from jaxmc._src.base.status import Outcome, Status, check, fail_if, is_eager, mask_failed
from jaxmc._src.base.struct import PyTree, Shape, Struct, is_built_in
from jaxmc._src.base.trees import float_type_of, has_nan, holds_floats, leading_shape
from jaxmc._src.core.evaluation import Level, as_abscissa, at_host_points
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.info import Info, report, status_name
from jaxmc._src.core.marks import jumping_in, marked_draws
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.origin import without_jumps
from jaxmc._src.tracing.program import is_marking

_SCALAR = (
    "scalar named distributions, tables, categorical, inversion, ars, discrete and their mixtures"
)
_WHO_HAS = {
    "log_prob": (
        "Named distributions, tables, discrete, inversion, ars and mixtures of them have it, as "
        "do Custom and inverse_cdf given log_prob_fn, and transform given inverse_fn. rejection "
        "and certified have unnormalized_log_prob."
    ),
    "cdf": f"The {_SCALAR} have it.",
    "icdf": f"The {_SCALAR} have it, and so does inverse_cdf.",
    "mean or variance": f"The {_SCALAR} have them. jaxmc.expectation estimates any other.",
    "map_parameters": "Define it, so that the elements of its batch can be told apart.",
    "support": "Named distributions and samplers built from a log-density have it.",
    "log_normalizer": (
        "inversion, categorical and discrete have it; certified has log_normalizer_bounds, and "
        "jaxmc.importance estimates it."
    ),
}


class MissingMemberError(AttributeError, NotImplementedError):
    """A sampler was asked for something that it does not know."""


class Gradients(NamedTuple):
    """Which derivatives in its own parameters a sampler gets right. Any other is refused.

    With neither `pathwise` nor `score`, its density, CDF and quantiles refuse them too.

    Attributes:
        pathwise: the draws, and the quantiles if it has them, are continuous in the parameters,
            and autodiff through `draw` and `quantile` gives their derivatives.
        score: autodiff through `score` gives the score function, so that `expectation` can hold
            the draws still.
        is_normalized: `log_density` lacks no term that depends on the parameters. The score can
            then do without a second, independent draw to centre it.

    Examples:
        >>> jaxmc.Normal().gradients.pathwise, jaxmc.categorical([1, 2]).gradients.pathwise
        (True, False)
    """

    pathwise: bool = False
    score: bool = False
    is_normalized: bool = False

    @staticmethod
    def of(*parts: "Sampler") -> "Gradients":
        """What all the parts of a sampler declare."""
        return Gradients(*map(all, zip(*(part.gradients for part in parts), strict=True)))


class Sampler(Struct):
    """Anything that can be drawn from. Samplers are immutable pytrees.

    Any sampler can be a proposal, a mixture component, a stratum or a Gibbs conditional. Asking
    one for a member that it lacks raises an error that says which samplers have it.

    To write your own, subclass it and annotate the fields. Give it `event` and `draw`, and
    whichever of the other hooks it can have; `jaxmc.extend` has the parts. Hooks get checked
    arguments and run under `jit`. Users call the members from `sample` to `log_normalizer`.

    Examples:
        >>> sampler = jaxmc.Normal(loc=jnp.zeros(3))
        >>> isinstance(sampler, jaxmc.Sampler), sampler.sample(key, 5).shape
        (True, (5, 3))
    """

    _refuses_by_parts: ClassVar[bool] = False  # see `Composed`
    wraps_round: ClassVar[bool] = False  # hook: its draws jump as they cross a cut, as angles do

    def __init_subclass__(cls) -> None:
        if is_built_in(cls) and "__init__" in vars(cls):
            cls.__init__ = without_jumps(cls.__init__)  # type: ignore[method-assign]
        super().__init_subclass__()

    def sample(self, key: Array, shape: int | Shape = ()) -> PyTree:
        """Independent draws, with `shape` as their leading axes.

        Called eagerly, a failure raises `SamplingError`. Under a trace the draws are NaN.
        """
        if not is_eager():
            return _sample_traced(self, as_key(key), as_shape(shape))[0]
        x, packed = self._sample_eagerly(as_key(key), as_shape(shape))
        if np.asarray(packed)[0]:
            check(_unpack(packed))
        return x

    def sample_with_info(self, key: Array, shape: int | Shape = ()) -> tuple[PyTree, Info]:
        """The same draws as `sample`, and an `Info`. A failure is reported there, never raised."""
        if not is_eager():
            return _sample_traced(self, as_key(key), as_shape(shape))
        x, packed = self._sample_eagerly(as_key(key), as_shape(shape))
        return x, _unpack(packed)

    @property
    def status(self) -> Array:
        """The outcome of building the sampler."""
        return self.validate().status

    def log_prob(self, x: PyTree) -> Array:
        """The log-density, or log-probability, at one point or at a batch of them."""
        return _evaluate(self, type(self).log_density, self._as_points(x))

    def unnormalized_log_prob(self, x: PyTree) -> Array:
        """`log_prob` up to a constant. For a sampler built from a log-density, that function."""
        return _evaluate(self, type(self).unnormalized_log_density, self._as_points(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw at or below `x`."""
        return self._tail_at(_cdf, x)

    def icdf(self, u: ArrayLike) -> Array:
        """The quantile function. It is NaN (-1 for integers) for `u` outside [0, 1]."""
        return _evaluate(self, _icdf, Level.of("u", u, self.float_type))

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a draw above `x`: `1 - cdf(x)`, but precise however small it is."""
        return self._tail_at(_sf, x)

    def isf(self, q: ArrayLike) -> Array:
        """The point with probability `q` above it: `icdf(1 - q)`, but precise for a small `q`."""
        return _evaluate(self, _isf, Level.of("q", q, self.float_type))

    @property
    def mean(self) -> PyTree:
        """The mean of a draw. It is NaN if it does not exist."""
        return _evaluate(self, _moment, None)[0]

    @property
    def variance(self) -> PyTree:
        """The variance of each coordinate of a draw. It is NaN or infinite if it does not exist."""
        return _evaluate(self, _moment, None)[1]

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of a range that holds every draw."""
        raise lacks(self, "support")

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral, or sum, of `exp(unnormalized_log_prob)`."""
        raise lacks(self, "log_normalizer")

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of a draw that run over independent laws, each with its own `log_prob`.

        Draws have shape `shape + batch_shape + event_shape`. It is a hook too, by default `()`.
        """
        return ()

    @property
    def event_shape(self) -> PyTree:
        """The shape of a draw from one element of the batch, or a pytree of such shapes."""
        return jax.tree.map(lambda leaf: leaf.shape[len(self.batch_shape) :], self.event)

    @property
    def event(self) -> PyTree:
        """Hook, required: one draw's shapes and types, as a pytree of `jax.ShapeDtypeStruct`."""
        raise NotImplementedError(f"{type(self).__name__} must define the property `event`.")

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        """Hook, required: independent draws with `shape` as their leading axes, and their report.

        It must end, with any values, even if `validate` fails.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `draw(stream, shape)`.")

    def validate(self) -> Outcome:
        """Hook: whether the parameters, or the build, are sound. If not, every result is NaN."""
        return Outcome.ok()

    @property
    def gradients(self) -> Gradients:
        """Hook: the derivatives that are right, by default none. It may not depend on values."""
        return Gradients()

    def log_density(self, x: PyTree) -> Array:
        """Hook behind `log_prob`: for points with any leading axes; -inf outside the support."""
        raise lacks(self, "log_prob")

    def unnormalized_log_density(self, x: PyTree) -> Array:
        """Hook behind `unnormalized_log_prob`, for a density whose constant is unknown or dear."""
        return self.log_density(x)

    def tail(self, x: Array, is_upper: bool) -> Array:
        """Hook behind `cdf` and `sf`: the mass at or below `x`, or above it if `is_upper`."""
        raise lacks(self, "cdf")

    def quantile(self, p: Array, is_upper: Array) -> Array:
        """Hook behind `icdf`: the point with `p` <= 1/2 below it, or above it where `is_upper`."""
        raise lacks(self, "icdf")

    def score(self, x: PyTree) -> Array:
        """Hook: the log-density of each whole draw, whose gradient is the score function.

        That gradient misses the motion of an edge, so it is refused in whatever moves `support`.
        If a parameter moves any other jump of the density, extend this with `refuse_gradient`.
        """
        is_normalized = self.gradients.is_normalized
        density = self.log_density if is_normalized else self.unnormalized_log_density
        return refuse_moving_support(per_draw(self, density(x), x), known_support(self))

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Sampler":
        """Hook: the sampler with `fn(array, rank)` for each array that runs along its batch.

        The last `rank` axes of the array are not the batch's. `fn` may change the others, and so
        pick or repeat elements. The result need not remember a failure of the build.
        """
        raise lacks(self, "map_parameters")

    def moments(self) -> tuple[PyTree, PyTree]:
        """Hook behind `mean` and `variance`."""
        raise lacks(self, "mean or variance")

    @property
    def is_on_simplex(self) -> bool:
        """Hook: whether draws sum to 1 along their last axis, which `support` cannot say."""
        return False

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Hook: the logarithms of both tails, for a law that knows them past underflow."""
        below, above = (
            jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1, p)))
            for p in (self.tail(x, False), self.tail(x, True))
        )
        return below, above

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> "Sampler | None":
        """Hook behind `truncate`, for a law with a way of its own. `outcome` is the range's."""
        return None

    def from_points(self, points: Points, shape: Shape) -> PyTree:
        """Hook behind Sobol' estimates: draws as a fixed function of a fixed number of uniforms."""
        if not hasattr(self.event, "shape"):
            raise lacks(self, "icdf")
        x = self.quantile(*points.take(shape, self.event.shape, self.float_type))
        support = known_support(self)
        if support is None or not holds_floats(x):
            return x
        # As in any draw, rounding must not reach an end of the support.
        low, high = (jnp.broadcast_to(end, x.shape) for end in lax.stop_gradient(support))
        gap = jnp.finfo(x.dtype).eps * jnp.abs(x) + jnp.finfo(x.dtype).tiny
        return x + lax.stop_gradient(jnp.where(x <= low, gap, jnp.where(x >= high, -gap, 0)))

    @property
    def float_type(self) -> np.dtype:
        """The type of its probabilities: that of the draws, or for integers JAX's default."""
        return float_type_of(self.event)

    def _sample_eagerly(self, key: Array, shape: Shape) -> tuple[PyTree, Array]:
        run = _sample_hastily if math.prod(shape) <= self._few_draws else _sample_quickly
        return run(self._flattened(), key, shape)

    def _masked(self, x: PyTree, is_ok: Array) -> PyTree:
        """Draws or values, with NaN for those that a failure has spoilt."""
        return mask_failed(x, is_ok)

    @property
    def _few_draws(self) -> int:
        """A number of draws that take far less time to make than to optimise the code for."""
        return 0

    @property
    def _is_integer(self) -> bool:
        return hasattr(self.event, "dtype") and jnp.issubdtype(self.event.dtype, jnp.integer)

    def _as_points(self, x: PyTree) -> PyTree:
        is_array = hasattr(self.event, "shape")
        return as_tree("x", as_abscissa(x, self._is_integer, is_floored=False) if is_array else x)

    def _tail_at(self, tail: Callable[[Any, Array], Array], x: ArrayLike) -> Array:
        x = as_abscissa(x, self._is_integer, is_floored=True)
        return at_host_points(lambda x: _evaluate(self, tail, x), x, self.float_type)

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array] | None:
        """The arrays in which its density at `x`, or else any other member, may jump, if known."""
        return None

    @property
    def _outcome(self) -> Outcome:
        return self.validate()


class BuiltSampler(Sampler):
    """A sampler that stores the outcome of its build."""

    outcome: Outcome

    def validate(self) -> Outcome:
        return self.outcome

    def _shown(self) -> dict[str, Any]:
        return self._highlights() | {"status": status_name(self.status)}

    def _highlights(self) -> dict[str, Any]:
        """What the repr prints beside the status."""
        return {}


def draw_from(sampler: Sampler, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
    """Draws from a part of your sampler, with its failures reported and its refusals kept.

    Examples:
        >>> x, info = jaxmc.extend.draw_from(jaxmc.Normal(), jaxmc.extend.Stream.of(key), (3,))
        >>> x.shape, int(info.status)
        ((3,), 0)
    """
    return draw_at(sampler, stream, shape, None)


def draw_at(
    sampler: Sampler, stream: Stream, shape: Shape, points: Points | None
) -> tuple[PyTree, Info]:
    """`draw_from`, with the draws made from `points` if there are any."""

    def draw(sampler: Sampler) -> tuple[PyTree, Info]:
        if points is None:
            return sampler.draw(stream, shape)
        return sampler.from_points(points, shape), report(shape)

    if sampler.gradients.pathwise or sampler._refuses_by_parts:
        x, info = draw(sampler)
    else:
        x, info = draw(lax.stop_gradient(sampler))
        message = None if sampler.gradients.score else undeclared(sampler)
        x = refuse_gradient(x, sampler, message)
    _require_event(sampler, x, shape)
    if not is_built_in(type(sampler)):  # ours report a NaN where it arises
        message = f"{type(sampler).__name__}.draw returned NaN. Check its parameters in `validate`."
        info = info._before(fail_if(has_nan(x, 0), Status.NAN_DENSITY, message))
    return x, info._after(sampler.validate())


def _require_event(sampler: Sampler, x: PyTree, shape: Shape) -> None:
    found = jax.tree.map(jnp.shape, x)
    expected = jax.tree.map(lambda leaf: shape + leaf.shape, sampler.event)
    if found != expected:
        raise ValueError(
            f"{type(sampler).__name__}.draw returned shape {found} when asked for {shape}, but its "
            f"event makes that {expected}."
        )


def joint_log_density(sampler: Sampler, x: PyTree) -> Array:
    """The unnormalised log-density of whole draws: summed over any batch of parameters."""
    return _if_gradient_is_declared(
        sampler, per_draw(sampler, sampler.unnormalized_log_density(x), x)
    )


def per_draw(sampler: Sampler, values: Array, x: PyTree) -> Array:
    """Sums log-densities over the axes that belong to one draw."""
    return values.sum(tuple(range(len(leading_shape(x, sampler.event)), values.ndim)))


def known_support(sampler: Sampler) -> tuple[PyTree, PyTree] | None:
    """The sampler's support, if it has that member."""
    with contextlib.suppress(MissingMemberError):
        return sampler.support
    return None


def from_cdf(cdf: Array, is_upper: bool) -> Array:
    """The hook `tail` of a sampler that has no better formula for its upper tail."""
    return 1 - cdf if is_upper else cdf


def require_icdf(sampler: Sampler) -> None:
    """Raises at once if the sampler has no quantile function."""
    jax.eval_shape(_icdf, sampler, jnp.asarray(0.5))


def lacks(sampler: Sampler, member: str) -> MissingMemberError:
    """The error for a member that the sampler does not have."""
    return MissingMemberError(f"{type(sampler).__name__} has no {member}. {_WHO_HAS[member]}")


def _if_gradient_is_declared(sampler: Sampler, value: Array) -> Array:
    """A function of the sampler, which has no derivative in it unless some gradient is declared."""
    if sampler.gradients.pathwise or sampler.gradients.score:
        return value
    return refuse_gradient(value, sampler, undeclared(sampler))


def undeclared(sampler: Sampler) -> str:
    """Why a sampler that declares no gradient refuses one."""
    return (
        f"{type(sampler).__name__} declares no gradient, for its draws or for expectation. If you "
        "wrote it, or a part of it, say in `gradients` which are right. Otherwise give its "
        "log-density to jaxmc.importance, whose estimates have a gradient."
    )


def _cdf(sampler: Sampler, x: Array) -> Array:
    return sampler.tail(x, False)


def _sf(sampler: Sampler, x: Array) -> Array:
    return sampler.tail(x, True)


def _moment(sampler: Sampler, _: None) -> tuple[PyTree, PyTree]:
    return sampler.moments()


def _isf(sampler: Sampler, q: Level | Array) -> Array:
    return _icdf(sampler, q, is_from_above=True)


def _icdf(sampler: Sampler, u: Level | Array, is_from_above: bool = False) -> Array:
    level = u if isinstance(u, Level) else Level.of_array(u.astype(sampler.float_type))
    is_valid = level.p >= 0
    level = level._replace(p=jnp.where(is_valid, level.p, 0.5))
    if sampler._is_integer:
        x = _whole_quantile(sampler, level, is_from_above)
    else:
        x = sampler.quantile(level.p, level.is_flipped ^ is_from_above)
    return mask_failed(x, jnp.broadcast_to(is_valid, x.shape))


def _whole_quantile(sampler: Sampler, level: Level, is_from_above: bool) -> Array:
    """The quantile of a law on the integers, which at a rounded value of the CDF is that step's.

    A level within rounding above a step counts as on it, unless it is exactly on a later one.
    """
    p, is_flipped, doubt = lax.stop_gradient(level)
    is_upper = is_flipped ^ is_from_above
    slack = jnp.where(p > 0, 4 * jnp.finfo(p.dtype).eps * p + 2 * doubt, 0)
    relaxed = jnp.where(is_upper, p + slack, jnp.maximum(p - slack, p / 2))
    strict, lenient = jax.vmap(sampler.quantile, (0, None))(jnp.stack([level.p, relaxed]), is_upper)
    with contextlib.suppress(MissingMemberError):
        u = jnp.broadcast_to(jnp.where(is_flipped, 1 - p, p), strict.shape)
        steps = jax.vmap(lambda k: sampler.tail(k, is_from_above))(jnp.stack([strict, lenient]))
        return jnp.where((steps[0] == u) & (steps[1] != u), strict, lenient)
    return lenient


@compiled("shape")
def masked_draws(sampler: Sampler, key: Array, shape: Shape) -> tuple[PyTree, Info]:
    """The draws of `sample`, which are NaN after a failure, and their report."""
    x, info = draw_from(sampler, Stream.of(key), shape)
    return sampler._masked(x, info._outcome.is_ok), info


def _sample_traced(sampler: Sampler, key: Array, shape: Shape) -> tuple[PyTree, Info]:
    return (marked_draws if is_marking() else masked_draws)(sampler, key, shape)


def _sample_packed(sampler: Sampler, key: Array, shape: Shape) -> tuple[PyTree, Array]:
    """A small call is mostly the cost of the arrays that it returns, so the report is one array."""
    x, info = masked_draws(sampler, key, shape)
    return x, info._packed()


_sample_quickly = compiled("shape", is_hot=True)(_sample_packed)
_sample_hastily = compiled("shape", is_hasty=True)(_sample_packed)
_unpack = compiled()(Info._unpacked)


def _evaluate(sampler: Sampler, fn: Callable[[Any, PyTree], Any], x: PyTree) -> Any:
    """A member's value. To a simulator it shows only the jumps that the member really has."""
    if is_eager() or not is_marking() or (sampler._is_integer and fn in (_icdf, _isf)):
        return _member(sampler, fn, x)
    arrays = sampler._jumps_in(x, is_density=fn not in (_cdf, _sf, _icdf, _isf, _moment))
    if arrays is None:
        return _member(sampler, fn, x)
    return jumping_in(without_jumps(_member)(sampler, fn, x), arrays)


@compiled("fn")
def _member(sampler: Sampler, fn: Callable[[Any, PyTree], Any], x: PyTree) -> Any:
    return sampler._masked(
        _if_gradient_is_declared(sampler, fn(sampler, x)), sampler.validate().is_ok
    )
