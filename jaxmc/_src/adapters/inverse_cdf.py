"""Sampling from a quantile function that the user knows."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.adapters.custom import UserSampler, capture_log_prob, nan_report
from jaxmc._src.adapters.foreign import from_tail
from jaxmc._src.base.arguments import ArrayLike, float_dtype, require_callable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import scalar
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.core.seal import sealed
from jaxmc._src.tracing.capture import as_scalar, capture
from jaxmc._src.tracing.origin import without_jumps


class InverseCdf(UserSampler):
    """The sampler that `inverse_cdf` builds. Its `sample_fn` takes a probability."""

    @property
    def float_type(self) -> np.dtype:
        return self.sample_fn.arguments[0].dtype

    def quantile(self, p: Array, is_upper: Array) -> Array:
        first, last = self.sample_fn.map(jnp.asarray([0.001, 0.999], p.dtype))
        return self.sample_fn.map(from_tail(p, is_upper ^ (first > last)))

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        x = self.sample_fn.map(stream.draw(shape).uniform(self.float_type))
        return x, nan_report(x, shape, "icdf_fn")


@entry_point
@without_jumps
def inverse_cdf(
    icdf_fn: Callable[[Array], ArrayLike],
    log_prob_fn: Callable[[Array], ArrayLike] | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> InverseCdf:
    """A sampler that applies a quantile function to uniform draws.

    The uniforms lie strictly inside (0, 1). Near 1 they are as coarse as the float type, so in
    float32 the upper tail ends at probability 6e-8.

    Args:
        icdf_fn: maps one probability to its quantile. A decreasing function, such as `-log(u)`,
            is taken as the quantile of the upper tail.
        log_prob_fn: the log-density of one point, if the sampler is to be a proposal.
        dtype: the float type of the uniforms.

    Examples:
        >>> gumbel = jaxmc.inverse_cdf(lambda u: -jnp.log(-jnp.log(u)))
        >>> print(f"{gumbel.icdf(0.5):.4f}")
        0.3665
    """
    require_callable("icdf_fn", icdf_fn)
    fn = capture("icdf_fn", lambda u: as_scalar("icdf_fn", icdf_fn(u)), scalar(float_dtype(dtype)))
    sampler = InverseCdf(fn, capture_log_prob(log_prob_fn, fn.result))
    return sampler if log_prob_fn is None else sealed(sampler)
