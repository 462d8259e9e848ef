"""Samplers made from a user's own functions."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import has_nan, holds_floats, unflatten_leading
from jaxmc._src.core.gradients import refusals_of, refuse_moving_support
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.members import lacks
from jaxmc._src.core.moving_jumps import guard_jumps
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.seal import Sealed
from jaxmc._src.core.target import support_ends
from jaxmc._src.tracing.capture import Function, capture_random, capture_scalar


def nan_report(x: PyTree, shape: Shape, name: str) -> Info:
    """The report of draws that the user's function `name` made, which fail if any is NaN."""
    message = f"{name} returned NaN. Check its parameters and the range of its argument."
    return report(shape, fail_if(has_nan(x, 0), Status.NAN_DENSITY, message))


def capture_log_prob(log_prob_fn: Callable[[Any], Any] | None, event: PyTree) -> Function | None:
    """Captures the optional argument `log_prob_fn`."""
    return None if log_prob_fn is None else capture_scalar("log_prob_fn", log_prob_fn, event)


class UserSampler(Sampler, Sealed):
    """A sampler whose draws, and perhaps density, are functions of the user's."""

    sample_fn: Function
    log_prob_fn: Function | None

    @property
    def event(self) -> PyTree:
        return self.sample_fn.result

    @property
    def gradients(self) -> Gradients:
        is_pathwise = self._is_continuous_if_its_code_is and not self.sample_fn.thresholds
        return Gradients(pathwise=is_pathwise, score=True)

    @property
    def _is_continuous_if_its_code_is(self) -> bool:
        return all(map(holds_floats, jax.tree.leaves(self.event)))

    def find_knots(self) -> Knots:
        """Nothing tells where the density jumps, so whatever its score refuses is refused."""
        knots = super().find_knots()
        if not holds_floats(knots.points):
            return knots
        return knots._replace(jumps=knots.jumps + refusals_of(self.score(knots.points[:1])).sum())

    def log_density(self, x: PyTree) -> Array:
        if self.log_prob_fn is None:
            raise lacks(self, "log_prob")
        return self.log_prob_fn.map(x)

    def score(self, x: PyTree) -> Array:
        score, fn = super().score(x), self.log_prob_fn
        assert fn is not None
        score += guard_jumps(fn, x, *support_ends(None, self.event))
        return refuse_moving_support(score, fn.cutoffs)

    def _shown(self) -> dict[str, Any]:
        return {"has_log_prob": self.log_prob_fn is not None}


class Custom(UserSampler):
    """A sampler written by the user.

    `sample_fn` is given typed keys of JAX's default kind. Nothing checks that `log_prob_fn`
    describes its draws.

    Args:
        sample_fn: maps a PRNG key to one draw, which may be any pytree of arrays.
        log_prob_fn: maps one draw to its log-density. For a proposal in `rejection` it may lack
            its constant. Evidence estimates, `mixture` and `tune_proposal` need the constant.

    Examples:
        >>> rayleigh = jaxmc.Custom(
        ...     lambda key: jax.random.rayleigh(key, 1.0), lambda x: jnp.log(x) - x**2 / 2
        ... )
        >>> rayleigh.sample(key, (2, 3)).shape
        (2, 3)
    """

    def __init__(
        self,
        sample_fn: Callable[[Array], PyTree],
        log_prob_fn: Callable[[PyTree], ArrayLike] | None = None,
    ) -> None:
        fn = capture_random("sample_fn", sample_fn)
        if not jax.tree.leaves(fn.result):
            raise TypeError("sample_fn must return a draw, but it returned nothing.")
        self._set(sample_fn=fn, log_prob_fn=capture_log_prob(log_prob_fn, fn.result))
        if log_prob_fn is not None and type(self).__init__ is Custom.__init__:
            self._close()  # a subclass may have more fields to set

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x = unflatten_leading(self.sample_fn.map(stream.keys(math.prod(shape))), shape)
        return x, nan_report(x, shape, "sample_fn")
