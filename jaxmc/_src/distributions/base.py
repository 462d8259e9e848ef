"""What the named distributions share."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import as_floats
from jaxmc._src.base.status import (
    Outcome,
    Status,
    blaming_rounding,
    check,
    fail_if,
    is_eager,
    warn_if_displaced,
)
from jaxmc._src.base.struct import PyTree, Shape, is_built_in, static
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.members import AnySampler, draws_integers, lacks
from jaxmc._src.core.padding import is_shared, replaced
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import unboxed
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.saddle_point import as_trials, whole_type


class Distribution(Sampler):
    """A family with array parameters. Draws have shape `shape + batch_shape + event_shape`."""

    _requirement: ClassVar[str]  # completes "<Name> needs ..."
    _event_ranks: ClassVar[dict[str, int]] = {}  # of the parameters that are not scalars

    _whole_parameters: ClassVar[tuple[str, ...]] = ()  # those that are kept as integers
    # How many axes of the batch each parameter had when it was built, unless all had equally many.
    _batch_ranks: tuple[int, ...] | None = static(default=None, kw_only=True)

    def _initialize(self, dtype: DTypeLike | None, **parameters: Any) -> None:
        self._set(**as_floats(dtype, **parameters))
        dtype = jax.tree.leaves(self)[0].dtype
        with blaming_rounding(dtype, **parameters):
            self._check()

        def widths() -> np.ndarray:
            low, high, scale = (
                np.asarray(parameters.get(name, default), float)
                for name, default in (("low", -np.inf), ("high", np.inf), ("scale", np.inf))
            )
            return np.minimum(scale, high - low)

        for name in ("loc", "low", "high"):
            warn_if_displaced(name, parameters.get(name), dtype, widths)

    def _check(self) -> None:
        ranks = tuple(map(len, self._own_batches().values()))
        self._set(_batch_ranks=ranks if len(set(ranks)) > 1 else None)
        try:
            _ = self.batch_shape
        except ValueError:
            shapes = {name: value.shape for name, value in self._shown().items()}
            raise ValueError(
                f"The parameters of {type(self).__name__} do not broadcast together: {shapes}."
            ) from None
        if is_eager():
            check(self)

    def _parameters(self) -> dict[str, Array]:
        fields = dataclasses.fields(self)
        found = {f.name: getattr(self, f.name) for f in fields if not f.metadata.get("static")}
        return {name: value for name, value in found.items() if value is not None}

    def _own_batches(self) -> dict[str, Shape]:
        """Each parameter's axes of the batch. Any that `vmap` has put in front stay in front."""
        shapes = {
            name: np.shape(x)[: np.ndim(x) - self._event_ranks.get(name, 0)]
            for name, x in self._parameters().items()
        }
        built = self._batch_ranks or ()
        added = {len(shape) - rank for shape, rank in zip(shapes.values(), built, strict=False)}
        if len(added) != 1 or (count := added.pop()) <= 0:
            return shapes
        return {
            name: shape[:count] + (1,) * (max(built) - rank) + shape[count:]
            for (name, shape), rank in zip(shapes.items(), built, strict=True)
        }

    def _restated(self) -> Self:
        given, batches = self._parameters(), self._own_batches()
        parameters = {name: unboxed(x) for name, x in given.items()}
        real = [x for name, x in parameters.items() if name not in self._whole_parameters]
        dtype = jnp.result_type(jnp.float32, *real)
        changed = {name: x for name, x in parameters.items() if x is not given[name]}
        for name, x in parameters.items():
            is_whole = name in self._whole_parameters
            kind = whole_type(dtype) if is_whole else dtype
            event = np.shape(x)[np.ndim(x) - self._event_ranks.get(name, 0) :]
            if (getattr(x, "dtype", None), np.shape(x)) != (kind, batches[name] + event):
                x = jnp.reshape(x, batches[name] + event)
                changed[name] = as_trials(x, dtype) if is_whole else x.astype(dtype)
        return self._replace(**changed, _batch_ranks=None) if changed else self

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> Self:
        ranks = self._event_ranks
        mapped = {name: fn(x, ranks.get(name, 0)) for name, x in self._parameters().items()}
        return self._replace(**mapped, _batch_ranks=None)

    def _at_rank(self, rank: int) -> Self:
        """The same law, with this many axes of the batch in every parameter."""
        return self.map_parameters(lambda x, own: at_rank(x, rank + own))

    def _stand_ins(self) -> dict[str, Any]:
        """Harmless values for those parameters for which 1 is not."""
        return {"p": 0.5, "low": 0}

    def _repaired(self, is_valid: Array) -> Self:
        parameters, ranks = self._parameters(), self._event_ranks
        varying = {name for name, x in parameters.items() if not is_shared(x, ranks.get(name, 0))}
        if varying & {"low", "high"}:  # which are valid only together
            varying |= {"low", "high"}
        stand_ins = self._stand_ins()
        fields = {
            name: replaced(parameters[name], ranks.get(name, 0), is_valid, stand_ins.get(name, 1))
            for name in sorted(varying)
        }
        return self._replace(**fields, _batch_ranks=None)

    def _is_valid(self) -> Array:
        """For each element, given parameters of one rank."""
        raise NotImplementedError

    def valid_elements(self) -> Array:
        return self._at_rank(len(self.batch_shape))._is_valid()

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(*self._own_batches().values())

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        x, info = self.draw(stream, shape)
        return Unrounded(x, self.log_density(x), x), info

    def _entropy(self) -> Array | None:
        """The closed form, if there is one, given parameters of one rank."""
        return None

    def _divergence(self, other: Any) -> Array | None:
        """Likewise, from another of our named laws."""
        return None

    def compute_entropy(self) -> Array:
        value = self._at_rank(len(self.batch_shape))._entropy()
        return (
            super().compute_entropy()
            if value is None
            else jnp.broadcast_to(value, self.batch_shape)
        )

    def compute_divergence(self, other: Sampler) -> Array | None:
        if type(other).compute_divergence is not Distribution.compute_divergence:
            return None
        assert isinstance(other, Distribution)
        rank = max(len(self.batch_shape), len(other.batch_shape))
        return self._at_rank(rank)._divergence(other._at_rank(rank))

    @property
    def event_shape(self) -> Shape:
        return ()

    @property
    def log_normalizer(self) -> Array:
        """Zero: `log_prob` is normalised."""
        return jnp.zeros(self.batch_shape, self.float_type)

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends `(low, high)` of the range of the draws."""
        ends = self._restated()._ends()
        low, high = (jnp.full(self.event.shape, end, self.float_type) for end in ends)
        return low, high

    def _ends(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array] | None:
        if not is_built_in(type(self)):
            return None
        is_bounded = not all(isinstance(end, float) and math.isinf(end) for end in self._ends())
        if draws_integers(self):
            arrays = jax.tree.leaves(x)
        else:
            arrays = [x, *self.support] if is_density and is_bounded else []
        return [array.sum(-1) if self.event_shape else array for array in arrays]

    def _scores(self, x: Array) -> Array:
        """For each member of the batch, a number with the gradient of `log_density` at a draw."""
        return refuse_moving_support(self.log_density(x), self.support)

    @property
    def event(self) -> PyTree:
        dtype = jax.tree.leaves(self)[0].dtype
        return jax.ShapeDtypeStruct(self.batch_shape + self.event_shape, dtype)

    def validate(self) -> Outcome:
        return _validity(self)

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)


@compiled(effort="setup")
def _validity(distribution: Distribution) -> Outcome:
    message = f"{type(distribution).__name__} needs {distribution._requirement}."
    return fail_if(~distribution._restated().valid_elements(), Status.INVALID_PARAMETER, message)


class ScalarDistribution(Distribution):
    """A family on the line, by default drawn by inversion.

    Subclasses write the formulas `_log_pdf`, `_cdf`, `_sf` and `_icdf`
    for parameters and arguments of one rank; this class does the broadcasting.
    """

    _is_drawn_by_inversion: ClassVar[bool] = True

    def _log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _sf(self, x: Array) -> Array:
        raise NotImplementedError

    def _icdf(self, p: Array, is_upper: Array) -> Array:
        raise NotImplementedError

    def _mean_and_variance(self) -> tuple[Any, Any]:
        raise lacks(self, "mean or variance")

    def moments(self) -> tuple[Array, Array]:
        moments = self._at_rank(len(self.batch_shape))._mean_and_variance()
        mean, variance = (jnp.full(self.batch_shape, m, self.float_type) for m in moments)
        return mean, variance

    def _interior_icdf(self, p: Array, is_upper: Array) -> Array:
        """`_icdf` for a draw, which rounding must not put on an end of the support."""
        return self._icdf(p, is_upper)

    def _aligned(self, *xs: Array) -> tuple[Any, ...]:
        """The parameters raised to the rank of the arguments, and those at their common shape."""
        shape = jnp.broadcast_shapes(self.batch_shape, *(x.shape for x in xs))
        return (self._at_rank(len(shape)), *(jnp.broadcast_to(x, shape) for x in xs))

    def log_density(self, x: Array) -> Array:
        aligned, x = self._aligned(x.astype(self.float_type))
        return aligned._log_pdf(x)

    def tail(self, x: Array, is_upper: bool) -> Array:
        aligned, x = self._aligned(x.astype(self.float_type))
        return jnp.where(jnp.isnan(x), jnp.nan, aligned._sf(x) if is_upper else aligned._cdf(x))

    def quantile(self, p: Array, is_upper: Array) -> Array:
        aligned, p, is_upper = self._aligned(p, is_upper)
        return aligned._icdf(p, is_upper)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        p, is_upper = stream.draw(shape + self.batch_shape).tail(self.float_type)
        return draw_by_inversion(self, p, is_upper), report(shape)


def is_drawn_by_inversion(law: Sampler) -> bool:
    """Whether it is a named law whose draws are those of `draw_by_inversion`."""
    return isinstance(law, ScalarDistribution) and law._is_drawn_by_inversion


def draw_by_inversion(law: AnySampler, p: Array, is_upper: Array) -> Array:
    """A named law's draws at these `Bits.tail`s: its quantiles, but never an end of its support."""
    return law._at_rank(p.ndim)._interior_icdf(p, is_upper)


class LogTailed(ScalarDistribution):
    """A family whose subclasses write `_log_split`, both tails' logs, for `_cdf` and `_sf`."""

    def _log_split(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        aligned, x = self._aligned(x.astype(self.float_type))
        return aligned._log_split(x)

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(self._log_split(x)[0])

    def _sf(self, x: Array) -> Array:
        return jnp.exp(self._log_split(x)[1])


def at_rank(x: Array, rank: int) -> Array:
    """`x` with leading axes of length one, as strict rank promotion asks."""
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def is_positive(*values: Array) -> Array:
    """Where all the values are positive and finite."""
    return functools.reduce(jnp.logical_and, ((x > 0) & (x < jnp.inf) for x in values))


def mirror(x: Array, is_mirrored: Array) -> Array:
    """`-x` where the flag is set, and `x` elsewhere."""
    return jnp.where(is_mirrored, -x, x)
