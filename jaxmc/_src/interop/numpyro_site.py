"""A sampler as a NumPyro distribution. Importing this module imports NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from jaxmc._src.base.struct import Shape, is_built_in
from jaxmc._src.core.members import known_support
from jaxmc._src.core.sampler import Sampler, per_draw
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.gradients.estimators import Composed


class Between(constraints.Constraint):
    """An interval whose ends may be traced, so that which are finite is not known in advance."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def __call__(self, x: Array) -> Array:
        return (self.low <= x) & (x <= self.high)

    def feasible_like(self, prototype: Array) -> Array:
        return ToBetween(self.low, self.high)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


class ToBetween(transforms.Transform):
    """Maps the line onto an interval: by a sigmoid, an exponential or the identity."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    @property
    def codomain(self) -> Between:
        return Between(self.low, self.high)

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """Which ends are finite, and the ends with infinities replaced, for finite gradients."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    def __call__(self, z: Array) -> Array:
        has_low, has_high, low, high = self._ends()
        distance = jnp.exp(jnp.where(has_low == has_high, 0, jnp.where(has_low, z, -z)))
        return jnp.select(
            [has_low & has_high, has_low, has_high],
            [low + (high - low) * jax.nn.sigmoid(z), low + distance, high - distance],
            z,
        )

    def _inverse(self, x: Array) -> Array:
        has_low, has_high, low, high = self._ends()
        below, above = jnp.where(has_low, x - low, 1), jnp.where(has_high, high - x, 1)
        return jnp.where(has_low | has_high, jnp.log(below) - jnp.log(above), x)

    def log_abs_det_jacobian(self, z: Array, x: Array, intermediates: object = None) -> Array:
        has_low, has_high, low, high = self._ends()
        is_bounded = has_low & has_high
        sigmoid = jnp.log(jnp.where(is_bounded, high - low, 1)) + z - 2 * jax.nn.softplus(z)
        return jnp.select([is_bounded, has_low, has_high], [sigmoid, z, -z], 0)

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


transforms.biject_to.register(Between)(lambda ends: ToBetween(ends.low, ends.high))


def _constraint(sampler: Sampler, event_rank: int) -> constraints.Constraint:
    if sampler.is_on_simplex:
        return constraints.simplex
    with jax.ensure_compile_time_eval():
        ends = known_support(sampler) or (-jnp.inf, jnp.inf)
        low, high = (jnp.asarray(end, float) for end in ends)
    is_real = jnp.issubdtype(sampler.event.dtype, jnp.floating)
    base = Between(low, high) if is_real else constraints.integer_interval(low, high)
    return constraints.independent(base, event_rank) if event_rank else base


def _num_values(support: constraints.Constraint) -> int | None:
    """How many integers NumPyro, which counts from 0, must try: 0 if it cannot, None if unknown."""
    if not (support.is_discrete and support.event_dim == 0 and hasattr(support, "upper_bound")):
        return 2 if support is constraints.boolean else 0
    ends = support.lower_bound, support.upper_bound
    if any(isinstance(end, jax.core.Tracer) for end in ends):
        return None
    low, high = np.asarray(ends[0]).min(), np.asarray(ends[1]).max()
    return int(high) + 1 if 0 <= low <= high < np.inf else 0


class SamplerDistribution(Distribution):
    """What `jaxmc.interop.to_numpyro` returns."""

    pytree_data_fields = ("sampler", "_support")
    pytree_aux_fields = ("_num_values",)

    def __init__(self, sampler: Sampler, support: constraints.Constraint | None) -> None:
        shape = sampler.event.shape
        # Models are written against the whole of a wrapped batch being one event of its site.
        is_one_event = isinstance(sampler, Wrapper) and is_built_in(type(sampler))
        batch = () if is_one_event else sampler.batch_shape
        self.sampler = sampler
        if support is None:
            support = _constraint(sampler, len(shape) - len(batch))
        self._support = support
        self._num_values = _num_values(self._support)
        super().__init__(batch_shape=batch, event_shape=shape[len(batch) :])

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    @property
    def has_rsample(self) -> bool:
        is_real = jnp.issubdtype(self.sampler.event.dtype, jnp.floating)
        # Without `rsample`, a gradient in the pathwise parts of a composed sampler would be lost.
        return bool(
            is_real and (self.sampler.gradients.pathwise or isinstance(self.sampler, Composed))
        )

    @property
    def has_enumerate_support(self) -> bool:
        return self._num_values != 0

    def enumerate_support(self, expand: bool = True) -> Array:
        if not self._num_values:
            raise NotImplementedError(
                "NumPyro enumerates the integers from 0 to a number that is known before tracing. "
                "Pass to_numpyro(sampler, support=constraints.integer_interval(0, largest))."
            )
        values = jnp.arange(self._num_values).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        # NumPyro differentiates around the draws of a site that is not reparameterised.
        sampler = self.sampler if self.has_rsample else jax.lax.stop_gradient(self.sampler)
        return sampler.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        values = self.sampler.log_prob(value)
        return values if self.batch_shape else per_draw(self.sampler, values, value)

    def cdf(self, value: Array) -> Array:
        return self.sampler.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.sampler.icdf(q)
