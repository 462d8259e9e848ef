"""Ways to cut a distribution into strata."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.adapters.custom import nan_report
from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array, as_count, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, Shape, Struct, static
from jaxmc._src.base.trees import indices, scalar, unflatten_leading
from jaxmc._src.combinators.components import Components, Group
from jaxmc._src.combinators.compose import capture_sampler
from jaxmc._src.core.evaluating import require_icdf
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.distributions.base import draw_by_inversion
from jaxmc._src.distributions.elementary import Uniform
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored
from jaxmc._src.tables.categorical import as_weights
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

MAX_STRATA = 2**26  # so that ten pilot draws for each stay below 2^30


class Strata(Struct):
    """A distribution as a mixture of strata with known probabilities.

    Args:
        probabilities: of the strata. They must sum to 1.
        conditional_fn: maps a stratum's number to the sampler within it. The number is traced,
            unless the function needs a Python int, say to index a list of samplers.

    Examples:
        >>> halves = jaxmc.Strata([0.5, 0.5], lambda i: jaxmc.Uniform(i / 2, (i + 1) / 2))
        >>> print(jaxmc.stratified(key, lambda x: x > 0.5, halves, 100).value)
        0.5
    """

    probabilities: Array
    _parts: Any

    def __init__(
        self, probabilities: ArrayLike, conditional_fn: Callable[[PyTree], Sampler]
    ) -> None:
        require_callable("conditional_fn", conditional_fn)
        values = as_weights("probabilities", probabilities)
        try:
            fn = capture_sampler("conditional_fn", conditional_fn, scalar(np.int32))
            parts = _build_all(fn, values.size)
        except TypeError:
            name = "the result of conditional_fn"
            parts = Components.of(
                [sampler_argument(name, conditional_fn(i)) for i in range(values.size)]
            )
        self._set(probabilities=values, _parts=parts)
        checked(self)

    @staticmethod
    def _equal(parts: "Components | _Cut", size: int, dtype: DTypeLike) -> "Strata":
        strata = object.__new__(Strata)
        strata._set(probabilities=jnp.asarray(np.full(size, 1 / size, dtype)), _parts=parts)
        return checked(strata)

    def conditional_fn(self, number: ArrayLike) -> Sampler:
        """The sampler within one stratum."""
        return _Stratum(self, as_array("number", number, np.int32))

    @property
    def status(self) -> Array:
        """The outcome of building the strata."""
        return self._outcome.status

    @property
    def _outcome(self) -> Outcome:
        return _outcome(self)


class _Stratum(Composed):
    strata: Strata
    number: Array

    @property
    def event(self) -> PyTree:
        return self.strata._parts.event

    def validate(self) -> Outcome:
        is_unknown = (self.number < 0) | (self.number >= self.strata.probabilities.size)
        message = "there is no such stratum. They are numbered from 0."
        return outcome_of(self.strata).then(fail_if(is_unknown, Status.INVALID_PARAMETER, message))

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        numbers = jnp.full(math.prod(shape), self.number % self.strata.probabilities.size)
        x, score, info = self.strata._parts.draw(stream, numbers, estimator)
        return *unflatten_leading((x, score), shape), info


@compiled("size")
def _build_all(fn: Function, size: int) -> Components:
    numbers = indices((size,))
    return Components((Group(jax.vmap(fn)(numbers), numbers),))


@compiled()
def _outcome(strata: Strata) -> Outcome:
    p = strata.probabilities
    return fail_if(
        ~(jnp.all(p >= 0) & (jnp.abs(p.sum() - 1) < 1e-4)),
        Status.INVALID_PARAMETER,
        "the probabilities of the strata must be non-negative and sum to 1, not to {value}.",
        value=p.sum(),
    ).then(strata._parts.outcome)


class _Cut(Struct):
    """Strata cut from one sampler by a formula, with the interface of `Components`."""

    base: Any

    @property
    def event(self) -> PyTree:
        return self.base.event

    @property
    def outcome(self) -> Outcome:
        return self.base.validate()

    def draw(self, stream: Stream, numbers: Array, estimator: Estimator) -> Scored:
        x = self._place(stream, numbers)
        if not estimator.moves_draws or not self.base.gradients.pathwise:
            message = (
                "These strata move with the parameter, so only a continuous fn of continuous "
                "draws can be differentiated. Use jaxmc.expectation."
            )
            x = refuse_gradient(x, self.base, message)
        score = jnp.zeros(numbers.shape, self.base.float_type)
        return x, score, nan_report(x, numbers.shape, "icdf")

    def _place(self, stream: Stream, numbers: Array) -> Array:
        raise NotImplementedError


class _Quantiles(_Cut):
    size: int = static()

    def _place(self, stream: Stream, numbers: Array) -> Array:
        is_upper = 2 * numbers >= self.size
        from_end = jnp.where(is_upper, self.size - 1 - numbers, numbers)
        p = (from_end + stream.draw(numbers.shape).uniform(self.base.float_type)) / self.size
        return self.base.quantile(jnp.minimum(p, 1 - p), is_upper ^ (p > 0.5))


class _Grid(_Cut):
    counts: Shape = static()

    def _place(self, stream: Stream, numbers: Array) -> Array:
        shape, dtype = numbers.shape + self.event.shape, self.base.float_type
        cell = jnp.stack(jnp.unravel_index(numbers, self.counts), axis=-1).reshape(shape)
        counts = np.reshape(self.counts, (1, *self.event.shape)).astype(dtype)
        u = (cell + stream.draw(shape).uniform(dtype)) / counts
        return draw_by_inversion(self.base, jnp.minimum(u, 1 - u), u > 0.5)


@entry_point
def quantile_strata(base: Sampler, num_strata: int) -> Strata:
    """Strata of equal probability, cut at the quantiles of a scalar sampler with `icdf`.

    Examples:
        >>> strata = jaxmc.quantile_strata(jaxmc.Normal(), 10)
        >>> print(f"{jaxmc.stratified(key, jnp.exp, strata, 100_000).value:.1f}")
        1.6
    """
    base = sampler_argument("base", base)
    size = as_count("num_strata", num_strata, 1, MAX_STRATA)
    require_icdf(base)
    if base.event.shape != ():
        raise ValueError(f"base must draw scalars, not {base.event}. For a box, use grid_strata.")
    return Strata._equal(_Quantiles(base, size), size, base.float_type)


@entry_point
def grid_strata(low: ArrayLike, high: ArrayLike, num_per_axis: int | Shape) -> Strata:
    """The uniform distribution on a box, cut into equal cells.

    Args:
        low: the box's lower corner.
        high: its upper corner.
        num_per_axis: the cells along every axis, or a count for each.

    Examples:
        >>> cells = jaxmc.grid_strata([0, 0], [1, 1], 30)
        >>> print(f"{4 * jaxmc.stratified(key, lambda x: x @ x < 1, cells, 90_000).value:.2f}")
        3.14
    """
    box = Uniform(low, high)
    dimension = math.prod(box.batch_shape)
    given = [num_per_axis] * dimension if np.ndim(num_per_axis) == 0 else num_per_axis
    counts = tuple(as_count("num_per_axis", count) for count in given)  # type: ignore[union-attr]
    if len(counts) != dimension:
        raise ValueError(
            f"num_per_axis has {len(counts)} counts, but the box has {dimension} axes."
        )
    size = as_count("the number of cells", math.prod(counts), maximum=MAX_STRATA)
    return Strata._equal(_Grid(box, counts), size, box.float_type)
