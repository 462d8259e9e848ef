"""Distributions of NumPyro, Distrax and TFP as samplers. None of those libraries is imported."""

import contextlib
import warnings
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.struct import PyTree, brief, static
from jaxmc._src.core.sampler import Gradients, Sampler, from_cdf, lacks
from jaxmc._src.distributions.custom import Custom
from jaxmc._src.tracing.capture import Function, capture

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")


class Adapted(Custom):
    """Another library's distribution. Its `log_prob` is that of a whole draw."""

    cdf_fn: Function | None
    icdf_fn: Function | None
    name: str = static()
    is_reparameterized: bool | None = static()  # None if the library does not say

    def __init__(self, distribution: Any, library: str) -> None:
        def draw(key: Array) -> PyTree:
            is_numpyro = library == "numpyro"
            return distribution.sample(key) if is_numpyro else distribution.sample(seed=key)

        def log_prob(x: PyTree) -> Array:
            value = distribution.log_prob(x)
            return jnp.sum(jnp.where(_is_supported(distribution, library, x), value, -jnp.inf))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Out-of-support values")
            super().__init__(draw, log_prob)
            self._set(
                cdf_fn=self._optional(distribution, "cdf"),
                icdf_fn=self._optional(
                    distribution, "icdf" if library == "numpyro" else "quantile"
                ),
                name=type(distribution).__name__,
                is_reparameterized=_is_reparameterized(distribution, library),
            )

    def _optional(self, distribution: Any, method: str) -> Function | None:
        """A method of a real scalar distribution, if the library has it."""
        event = self.event
        if getattr(event, "shape", None) == () and jnp.issubdtype(event.dtype, jnp.floating):
            with contextlib.suppress(AttributeError, ImportError, NotImplementedError):
                return capture(method, getattr(distribution, method), event)
        return None

    @property
    def gradients(self) -> Gradients:
        said = self.is_reparameterized
        pathwise = super().gradients.pathwise if said is None else said
        return Gradients(pathwise, score=True, is_normalized=True)

    def tail(self, x: Array, is_upper: bool) -> Array:
        if self.cdf_fn is None:
            raise lacks(self, "cdf")
        return from_cdf(self.cdf_fn.map(x), is_upper)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        if self.icdf_fn is None:
            raise lacks(self, "icdf")
        return self.icdf_fn.map(from_tail(p, is_upper))

    def _shown(self) -> dict[str, Any]:
        return {"distribution": self.name}


def from_tail(p: Array, is_upper: Array) -> Array:
    """The probability below a point, for a quantile function that takes nothing else.

    It rounds to 1 only if `p` is 0.
    """
    epsneg = jnp.finfo(p.dtype).epsneg
    return jnp.where(is_upper, 1 - jnp.where((p > 0) & (p < epsneg), epsneg, p), p)


def _is_supported(distribution: Any, library: str, x: PyTree) -> Any:
    """Whether `x` is in the support. These libraries often return finite values outside it."""
    with contextlib.suppress(AttributeError, NotImplementedError):
        if library == "numpyro":
            return distribution.support(x)
        if library == "tensorflow_probability" and len(distribution.event_shape) == 0:
            preimage = distribution.experimental_default_event_space_bijector().inverse(x + 0)
            return ~jnp.isnan(preimage)
    return True


def _is_reparameterized(distribution: Any, library: str) -> bool | None:
    if library == "numpyro":
        return bool(distribution.has_rsample)
    if library == "tensorflow_probability":
        return "FULLY_REPARAMETERIZED" in repr(distribution.reparameterization_type)
    return None


def as_sampler(distribution: Any) -> Sampler:
    """Makes a `Sampler` from a distribution of NumPyro, Distrax or TFP on JAX.

    Every argument that takes a sampler applies this, so it is seldom called by hand. A `Sampler`
    is returned unchanged.

    Example:
        >>> import numpyro.distributions as dist
        >>> jaxmc.as_sampler(dist.LogNormal(0.0, 1.0)).sample(key, 3).shape
        (3,)
    """
    return sampler_argument("distribution", distribution)


def sampler_argument(name: str, value: Any) -> Sampler:
    """`as_sampler`, naming the argument if it is no distribution."""
    if isinstance(value, Sampler):
        return value
    modules = [cls.__module__.partition(".")[0] for cls in type(value).__mro__]
    library = next((module for module in modules if module in _LIBRARIES), None)
    if library is None or isinstance(value, type) or not hasattr(value, "sample"):
        raise TypeError(
            f"{name} must be a Sampler such as jaxmc.Normal(), or a NumPyro, Distrax or TFP "
            f"distribution, not {brief(value)}. Check the order of the arguments, or wrap your "
            "own functions in jaxmc.Custom."
        )
    return Adapted(value, library)
