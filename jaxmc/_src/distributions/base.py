"""What the named distributions share."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import as_floats
from jaxmc._src.base.status import Outcome, Status, blaming_rounding, check, fail_if, is_eager
from jaxmc._src.base.struct import PyTree, Shape, is_built_in
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, lacks


class Distribution(Sampler):
    """A family with array parameters. Draws have shape `shape + batch_shape + event_shape`."""

    _requirement: ClassVar[str]  # completes "<Name> needs ..."
    _event_ranks: ClassVar[dict[str, int]] = {}  # of the parameters that are not scalars

    def _initialize(self, dtype: DTypeLike | None, **parameters: Any) -> None:
        self._set(**as_floats(dtype, **parameters))
        with blaming_rounding(jax.tree.leaves(self)[0].dtype, **parameters):
            self._check()

    def _check(self) -> None:
        try:
            _ = self.batch_shape
        except ValueError:
            shapes = {name: value.shape for name, value in self._shown().items()}
            raise ValueError(
                f"The parameters of {type(self).__name__} do not broadcast together: {shapes}."
            ) from None
        if is_eager():
            check(self)

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> Self:
        """Applies `fn(parameter, rank)` to each, where `rank` of its axes are not the batch's."""
        ranks = self._event_ranks
        present = {k: v for k, v in vars(self).items() if v is not None}
        return self._replace(**{k: fn(v, ranks.get(k, 0)) for k, v in present.items()})

    def _is_valid(self) -> Array:
        raise NotImplementedError

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the parameters."""
        return jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    @property
    def event_shape(self) -> Shape:
        """The shape of one draw from one member of the batch."""
        return ()

    @property
    def log_normalizer(self) -> Array:
        """Zero: `log_prob` is normalised."""
        return jnp.zeros(self.batch_shape, self.float_type)

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends `(low, high)` of the range of the draws."""
        low, high = (jnp.full(self.event.shape, end, self.float_type) for end in self._ends())
        return low, high

    def _ends(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array] | None:
        if not is_built_in(type(self)):
            return None
        is_bounded = not all(isinstance(end, float) and math.isinf(end) for end in self._ends())
        if self._is_integer:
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


@compiled(is_setup=True)
def _validity(distribution: Distribution) -> Outcome:
    message = f"{type(distribution).__name__} needs {distribution._requirement}."
    return fail_if(~distribution._is_valid(), Status.INVALID_PARAMETER, message)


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

    def _at_rank(self, rank: int) -> Self:
        return jax.tree.map(lambda leaf: at_rank(leaf, rank), self)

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
        return self._at_rank(p.ndim)._interior_icdf(p, is_upper), report(shape)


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
    """Whether all the values are positive and finite."""
    return jnp.stack([jnp.all((value > 0) & (value < jnp.inf)) for value in values]).all()


def is_finite(value: Array) -> Array:
    """Whether all the values are finite."""
    return jnp.isfinite(value).all()


def mirror(x: Array, is_mirrored: Array) -> Array:
    """`-x` where the flag is set, and `x` elsewhere."""
    return jnp.where(is_mirrored, -x, x)
