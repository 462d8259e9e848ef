"""The one concept: something that can be drawn from."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array, as_shape, as_tree
from jaxmc._src.base.status import Outcome, checked, mask_failed
from jaxmc._src.base.struct import PyTree, Shape, Struct
from jaxmc._src.base.trees import float_type_of, leading_shape
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.info import Info, status_name
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.tracing.derivatives import refuse_gradient

_SCALAR = "scalar named distributions, inversion, discrete and categorical(method='inversion')"
_WHO_HAS = {
    "log_prob": (
        "Named distributions, categorical, discrete, inversion and mixtures of them have it, as "
        "do Custom and inverse_cdf given log_prob_fn, and transform given inverse_fn. rejection, "
        "ars and certified have unnormalized_log_prob."
    ),
    "cdf": f"The {_SCALAR} have it.",
    "icdf": f"The {_SCALAR} have it, and so does inverse_cdf.",
    "support": "Named distributions and samplers built from a log-density have it.",
    "log_normalizer": (
        "inversion, categorical and discrete have it; certified has log_normalizer_bounds, and "
        "jaxmc.importance estimates it."
    ),
}


class MissingMemberError(AttributeError, NotImplementedError):
    """A sampler was asked for something that it does not know."""


class Sampler(Struct):
    """Anything that can be drawn from. Samplers are immutable pytrees.

    Any sampler can be a proposal, a mixture component, a stratum or a Gibbs conditional. Asking
    one for a member that it lacks raises an error that says which samplers have it.

    Example:
        >>> sampler = jaxmc.Normal(loc=jnp.zeros(3))
        >>> isinstance(sampler, jaxmc.Sampler), sampler.sample(key, 5).shape
        (True, (5, 3))
    """

    def sample(self, key: Array, shape: int | Shape = ()) -> PyTree:
        """Independent draws, with `shape` as their leading axes.

        Called eagerly, a failure raises `SamplingError`. Under a trace the draws are NaN.
        """
        x, info = self.sample_with_info(key, shape)
        checked(info)
        return x

    def sample_with_info(self, key: Array, shape: int | Shape = ()) -> tuple[PyTree, Info]:
        """The same draws as `sample`, and an `Info`. A failure is reported there, never raised."""
        return _sample(self, as_key(key), as_shape(shape))

    @property
    def status(self) -> Array:
        """The outcome of building the sampler."""
        return self._outcome.status

    def log_prob(self, x: PyTree) -> Array:
        """The log-density, or log-probability, at one point or at a batch of them."""
        return _evaluate(self, "_log_prob", as_tree("x", x))

    def unnormalized_log_prob(self, x: PyTree) -> Array:
        """`log_prob` up to a constant. For a sampler built from a log-density, that function."""
        return _evaluate(self, "_unnormalized_log_prob", as_tree("x", x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw at or below `x`."""
        return _evaluate(self, "_cdf", as_array("x", x))

    def icdf(self, u: ArrayLike) -> Array:
        """The quantile function. It is NaN (-1 for integers) for `u` outside [0, 1]."""
        return _evaluate(self, "_icdf", as_array("u", u))

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of a range that holds every draw."""
        raise self._lacks("support")

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral, or sum, of `exp(unnormalized_log_prob)`."""
        raise self._lacks("log_normalizer")

    # A subclass implements `_draw` and `_event`, and whichever of the others it can.

    def _draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        """Draws and their report. Must end, with any values, even if the build failed."""
        raise NotImplementedError

    @property
    def _event(self) -> PyTree:
        """The shapes and types of one draw."""
        raise NotImplementedError

    @property
    def _outcome(self) -> Outcome:
        """The outcome of the build."""
        return Outcome.ok()

    @property
    def _is_pathwise(self) -> bool:
        """Whether `_draw` can be differentiated. If not, it never sees a gradient."""
        return True

    @property
    def _is_normalized(self) -> bool:
        """Whether `_unnormalized_log_prob` is known to need no constant."""
        return False

    def _log_prob(self, x: PyTree) -> Array:
        raise self._lacks("log_prob")

    def _unnormalized_log_prob(self, x: PyTree) -> Array:
        return self._log_prob(x)

    def _cdf(self, x: Array) -> Array:
        raise self._lacks("cdf")

    def _survival(self, x: Array) -> Array:
        """1 - cdf. A sampler that can keep its precision in the upper tail does so."""
        return 1 - self._cdf(x)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        """The point with probability `p` <= 1/2 below it, or above it if `is_upper`."""
        raise self._lacks("icdf")

    def _score(self, x: PyTree) -> Array:
        """`_joint_log_prob`, refusing any gradient that the score function gets wrong."""
        return refuse_moving_support(self._joint_log_prob(x), self._moving_ends)

    @property
    def _moving_ends(self) -> PyTree:
        """The leaves that the support depends on."""
        return ()

    def _draw_scored(
        self, stream: Stream, shape: Shape, *, pathwise: bool, normalized: bool
    ) -> tuple[PyTree, Array, Info]:
        """Draws, and scores whose gradient makes up for what the draws' own gradient lacks.

        The gradient of E f is E[grad f] + Cov(f, grad score). With `normalized`, grad score has
        mean zero.
        """
        if pathwise and self._is_pathwise:
            x, info = self._run(stream, shape)
            return x, jnp.zeros(shape, self._dtype), info
        fixed = lax.stop_gradient(self)
        x, info = fixed._run(stream, shape)
        try:
            score = self._score(x)
        except MissingMemberError:
            message = (
                f"{type(self).__name__} has no density for a score-function gradient. Give it "
                "one, or use expectation(..., gradient='pathwise') if the draws and fn are "
                "continuous in the parameter."
            )
            return x, refuse_gradient(jnp.zeros(shape, self._dtype), self, message), info
        if normalized and not self._is_normalized:
            # The score at an independent draw has the same mean: the normaliser's gradient.
            score -= self._score(fixed._run(stream.branch("twin"), shape)[0])
        return x, score, info

    # What the library calls on any sampler.

    def _run(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        """`_draw`, with the build's outcome in the report and gradients refused if need be."""
        if self._is_pathwise:
            x, info = self._draw(stream, shape)
        else:
            x, info = lax.stop_gradient(self)._draw(stream, shape)
            x = refuse_gradient(x, self)
        return x, info._after(self._outcome)

    def _joint_log_prob(self, x: PyTree) -> Array:
        """The unnormalised log-density of whole draws: summed over any batch of parameters."""
        return self._per_draw(self._unnormalized_log_prob(x), x)

    def _per_draw(self, values: Array, x: PyTree) -> Array:
        """Sums log-densities over the axes that belong to one draw."""
        return values.sum(tuple(range(len(leading_shape(x, self._event)), values.ndim)))

    def _icdf(self, u: Array) -> Array:
        u = u.astype(self._dtype)
        is_upper, is_valid = u > 0.5, (u >= 0) & (u <= 1)
        x = self._quantile(jnp.where(is_valid, jnp.where(is_upper, 1 - u, u), 0.5), is_upper)
        return mask_failed(x, jnp.broadcast_to(is_valid, x.shape))

    @property
    def _dtype(self) -> Any:
        return float_type_of(self._event)

    def _report(self, shape: Shape) -> Info:
        """The report of a sampler that rejects nothing."""
        return Info._of(Outcome.ok(), math.prod(shape))

    def _lacks(self, member: str) -> MissingMemberError:
        return MissingMemberError(f"{type(self).__name__} has no {member}. {_WHO_HAS[member]}")


class BuiltSampler(Sampler):
    """A sampler that stores the outcome of its build."""

    outcome: Outcome

    @property
    def _outcome(self) -> Outcome:
        return self.outcome

    def _shown(self) -> dict[str, Any]:
        return self._highlights() | {"status": status_name(self.status)}

    def _highlights(self) -> dict[str, Any]:
        """What the repr prints beside the status."""
        return {}


@compiled("shape", is_hot=True)
def _sample(sampler: Sampler, key: Array, shape: Shape) -> tuple[PyTree, Info]:
    x, info = sampler._run(Stream.of(key), shape)
    return mask_failed(x, info._outcome.is_ok), info


@compiled("method")
def _evaluate(sampler: Sampler, method: str, x: PyTree) -> Array:
    return mask_failed(getattr(sampler, method)(x), sampler._outcome.is_ok)
