"""The one concept: something that can be drawn from, and the contract for writing one."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.arguments import ArrayLike, as_shape, as_tree
from jaxmc._src.base.status import Outcome, check, is_eager
from jaxmc._src.base.struct import Flat, PyTree, Shape, Struct, is_built_in
from jaxmc._src.base.trees import float_type_of, holds_floats, leading_shape
from jaxmc._src.core.drawing import (
    draw_at,
    masked_draws,
    sample_hastily,
    sample_quickly,
    sample_traced,
    unless_failed,
    unpack,
)
from jaxmc._src.core.entropy import entropy_on_the_line, is_on_the_line, knots_from_quantiles
from jaxmc._src.core.evaluating import (
    both_moments,
    evaluate,
    lower_quantile,
    lower_tail,
    own_entropy,
    resolved,
    upper_quantile,
    upper_tail,
)
from jaxmc._src.core.evaluation import Level, as_abscissa, at_host_points
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.info import Info, status_name
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import (
    MissingMemberError,
    draws_integers,
    if_gradient_is_declared,
    known_support,
    lacks,
)
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.screening import repaired, restated
from jaxmc._src.core.seal import holds_seal, opened, trusted
from jaxmc._src.core.unrounded import Unrounded, log_density_at_poles
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.origin import without_jumps
from jaxmc._src.tracing.program import is_marking

_SHORT_CUTS = frozenset(
    [
        "draw_unrounded",
        "unrounded_log_density",
        "compute_entropy",
        "compute_divergence",
        "find_knots",
    ]
)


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


class _Flattened(NamedTuple):
    flat: Any
    is_sealed: bool  # still, since a seal is broken or cannot be read on the host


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
    _has_poles: ClassVar[bool] = False  # so that a score must be that of the unrounded draw
    wraps_round: ClassVar[bool] = False  # hook: its draws jump as they cross a cut, as angles do

    def __init_subclass__(cls) -> None:
        if is_built_in(cls) and "__init__" in vars(cls):
            cls.__init__ = without_jumps(cls.__init__)  # type: ignore[method-assign]
        if not is_built_in(cls) and {"draw", "log_density"} & vars(cls).keys():
            # A parent's formulas are for the parent's law.
            for name in (
                _SHORT_CUTS - vars(cls).keys() - vars(cls).get("__annotations__", {}).keys()
            ):
                setattr(cls, name, vars(Sampler)[name])
        super().__init_subclass__()

    def sample(self, key: Array, shape: int | Shape = ()) -> PyTree:
        """Independent draws, with `shape` as their leading axes.

        Called eagerly, a failure raises `SamplingError`. Under a trace the draws are NaN.
        """
        if not is_eager():
            return sample_traced(self, as_key(key), as_shape(shape))[0]
        self._unless_changed()
        return unless_failed(*self._sample_eagerly(as_key(key), as_shape(shape)))

    def sample_with_info(self, key: Array, shape: int | Shape = ()) -> tuple[PyTree, Info]:
        """The same draws as `sample`, and an `Info`. A failure is reported there, never raised."""
        if not is_eager():
            return sample_traced(self, as_key(key), as_shape(shape))
        x, packed = self._sample_eagerly(as_key(key), as_shape(shape))
        return x, unpack(packed)

    def sample_and_log_prob(self, key: Array, shape: int | Shape = ()) -> tuple[PyTree, Array]:
        """The draws of `sample`, and the log-density that each had before it was rounded.

        That differs from `log_prob` of the draw where it rounds to an end of its support, as a
        sparse Dirichlet's or a saturated tanh's does. The gradient follows the draw.
        """
        key, shape = as_key(key), as_shape(shape)
        if is_eager():
            pair, packed = sample_quickly(self._unless_changed(), key, shape, True)
            return unless_failed(pair, packed)
        if not is_marking():
            return masked_draws(trusted(self), key, shape, True)[0]
        if self.gradients.pathwise:
            return DrawsWithDensities(self).sample(key, shape)
        x = self.sample(key, shape)  # which the simulator will hold still, and score
        return x, self.log_prob(x)

    def entropy(self) -> Array:
        """The entropy of each element of the batch, in nats."""
        return resolved(evaluate(self, own_entropy, None), self)

    @property
    def status(self) -> Array:
        """The outcome of building the sampler."""
        return self._outcome.status

    def log_prob(self, x: PyTree) -> Array:
        """The log-density, or log-probability, at one point or at a batch of them."""
        return evaluate(self, type(self).log_density, self._as_points(x))

    def unnormalized_log_prob(self, x: PyTree) -> Array:
        """`log_prob` up to a constant. For a sampler built from a log-density, that function."""
        return evaluate(self, type(self).unnormalized_log_density, self._as_points(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw at or below `x`."""
        return self._tail_at(lower_tail, x)

    def icdf(self, u: ArrayLike) -> Array:
        """The quantile function. It is NaN (-1 for integers) for `u` outside [0, 1]."""
        return evaluate(self, lower_quantile, Level.of("u", u, self.float_type))

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a draw above `x`: `1 - cdf(x)`, but precise however small it is."""
        return self._tail_at(upper_tail, x)

    def isf(self, q: ArrayLike) -> Array:
        """The point with probability `q` above it: `icdf(1 - q)`, but precise for a small `q`."""
        return evaluate(self, upper_quantile, Level.of("q", q, self.float_type))

    @property
    def mean(self) -> PyTree:
        """The mean of a draw. It is NaN if it does not exist."""
        return evaluate(self, both_moments, None)[0]

    @property
    def variance(self) -> PyTree:
        """The variance of each coordinate of a draw. It is NaN or infinite if it does not exist."""
        return evaluate(self, both_moments, None)[1]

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

    def valid_elements(self) -> Array | None:
        """Hook: which elements of the batch are sound, so that a bad one spoils no other.

        It needs `map_parameters`. By default it is `None`, and a failure spoils the whole batch.
        """
        return None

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

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        """Hook behind `sample_and_log_prob`: the draws of `draw`, with their true log-densities."""
        x, info = self.draw(stream, shape)
        may_have_poles = is_on_the_line(self) and holds_floats(x) and x.size
        if may_have_poles and known_support(self) is not None:
            return Unrounded(x, log_density_at_poles(self, stream, x), x), info
        return Unrounded(x, self.log_density(x), x), info

    def unrounded_log_density(self, exact: PyTree) -> Array:
        """Hook: the log-density at the `exact` draws of a sampler that differs only in leaves."""
        return self.log_density(exact)

    def compute_entropy(self) -> Array:
        """Hook behind `entropy`. By default a law on the line is integrated between its knots."""
        if not (is_on_the_line(self) and has_density(self)):
            raise lacks(self, "entropy")
        return entropy_on_the_line(self)

    def compute_divergence(self, other: "Sampler") -> Array | None:
        """Hook behind `kl_divergence(self, other)`, for a sampler of the same shapes.

        It is `None` if there is no formula. Laws on the line are then integrated.
        """
        return None

    def find_knots(self) -> Knots:
        """Hook: where a law on the line has its mass and its jumps. By default, its quantiles."""
        return knots_from_quantiles(self)

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Sampler":
        """Hook: the sampler with `fn(array, rank)` for each array that runs along its batch.

        The last `rank` axes of the array are not the batch's. `fn` may change the others, and so
        pick or repeat elements.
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

    # The hooks below serve the library's own samplers. A plain name could clash with a field of a
    # user's subclass.

    def _sample_eagerly(self, key: Array, shape: Shape) -> tuple[PyTree, Array]:
        run = sample_hastily if math.prod(shape) <= self._few_draws else sample_quickly
        return run(self._flattened().flat, key, shape)

    def _flattened(self) -> "_Flattened":
        """For eager calls, which would otherwise flatten the fields and check seals every time."""
        if not hasattr(self, "_flat"):
            own = trusted(self)
            object.__setattr__(
                self, "_flat", _Flattened(Flat(*jax.tree.flatten(own)), holds_seal(own))
            )
        return self._flat  # type: ignore[attr-defined]

    def _unless_changed(self) -> Any:
        """A stand-in as an argument of `jit`. It raises if a seal is broken."""
        flat, is_sealed = self._flattened()
        if is_sealed:
            check(self)
        return flat

    def _restated(self) -> "Sampler":
        """With its fields in the form that its builder gave them, after a cast or a `vmap`."""
        return restated(self)

    def _repaired(self, is_valid: Array) -> "Sampler":
        """Borrowing takes passes over the batch, so a law that knows harmless values uses those."""
        return repaired(self, is_valid)

    @property
    def _few_draws(self) -> int:
        """A number of draws that take far less time to make than to optimise the code for."""
        return 0

    @property
    def _is_continuous_if_its_code_is(self) -> bool:
        """Whether only a comparison in a user's function keeps it from being `pathwise`."""
        return False

    def _as_points(self, x: PyTree) -> PyTree:
        if hasattr(self.event, "shape"):
            x = as_abscissa(x, draws_integers(self), is_floored=False)
        return as_tree("x", x)

    def _tail_at(self, tail: Callable[[Any, Array], Array], x: ArrayLike) -> Array:
        x = as_abscissa(x, draws_integers(self), is_floored=True)
        return at_host_points(lambda x: evaluate(self, tail, x), x, self.float_type)

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array] | None:
        """The arrays in which its density at `x`, or else any other member, may jump, if known."""
        return None

    @property
    def _outcome(self) -> Outcome:
        """The first failure among its seals and its own checks."""
        sampler, seals = opened(self)
        return Outcome.then(*seals, sampler.validate())


class DrawsWithDensities(Sampler):
    """The pairs of `sample_and_log_prob`, as the one draw that a simulator sees."""

    law: Sampler

    @property
    def event(self) -> PyTree:
        return jax.eval_shape(lambda own: own.draw(Stream.fixed(), ())[0], self)

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)

    def score(self, x: PyTree) -> Array:
        message = (
            "The log-density from sample_and_log_prob follows its draw, so the draw cannot be held "
            "still. Call sample, and then log_prob of the draw."
        )
        draws, log_density = x
        return refuse_gradient(per_draw(self.law, 0 * log_density, draws), self, message)

    def validate(self) -> Outcome:
        return self.law.validate()

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        drawn, info = self.law.draw_unrounded(stream, shape)
        return (drawn.x, drawn.log_density), info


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


def joint_log_density(sampler: Sampler, x: PyTree) -> Array:
    """The unnormalised log-density of whole draws: summed over any batch of parameters."""
    return if_gradient_is_declared(
        sampler, per_draw(sampler, sampler.unnormalized_log_density(x), x)
    )


def per_draw(sampler: Sampler, values: Array, x: PyTree) -> Array:
    """Sums log-densities over the axes that belong to one draw."""
    return values.sum(tuple(range(len(leading_shape(x, sampler.event)), values.ndim)))


def has_density(sampler: Sampler) -> bool:
    """Whether the sampler has `log_prob`."""
    with contextlib.suppress(MissingMemberError):
        jax.eval_shape(type(sampler).log_density, sampler, sampler.event)
        return True
    return False


def has_atoms_beside_density(sampler: Sampler) -> bool:
    """Whether the sampler, or a part of it, mixes whole numbers with real ones."""
    is_mixed = lambda part: getattr(part, "_has_atoms_beside_density", False)  # noqa: E731
    return any(map(is_mixed, jax.tree.leaves(sampler, is_leaf=is_mixed)))


def from_cdf(cdf: Array, is_upper: bool) -> Array:
    """The hook `tail` of a sampler that has no better formula for its upper tail."""
    return 1 - cdf if is_upper else cdf
