"""Distributions of NumPyro, Distrax and TFP as samplers. None of those libraries is imported."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.adapters.custom import Custom
from jaxmc._src.adapters.foreign_supports import (
    Foreign,
    has_valid_parameters,
    is_count,
    is_supported,
    library_of,
)
from jaxmc._src.base.process import SHARED_STATE
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if
from jaxmc._src.base.struct import PyTree, brief, static
from jaxmc._src.base.trees import has_nan, is_scalar
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.members import draws_integers, lacks
from jaxmc._src.core.precision import DOUBTFUL
from jaxmc._src.core.sampler import Gradients, Sampler, from_cdf
from jaxmc._src.core.unrounded import outruns_floats
from jaxmc._src.numerics.search import quantile_from_tails
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.origin import without_jumps

_NUM_SUMMED = 2**13  # integers about the mean, which hold a law with a deviation of up to 500
_CONCENTRATIONS = "concentration", "concentration0", "concentration1", "alpha", "beta"


class HasSample(Protocol):
    """A distribution of NumPyro, Distrax or TFP on JAX."""

    def sample(self, *args: Any, **kwargs: Any) -> Any: ...


class Adapted(Custom):
    """Another library's distribution. Its `log_prob` is that of a whole draw."""

    cdf_fn: Function | None
    sf_fn: Function | None
    icdf_fn: Function | None
    stated_moments: tuple[PyTree, PyTree] | None
    is_valid: Array
    concentrations: tuple[Array, ...]  # the powers of its poles, if it is like a gamma or a beta
    is_count: bool = static()
    name: str = static()
    is_reparameterized: bool | None = static()  # None if the library does not say

    def __init__(self, distribution: Foreign, library: str) -> None:
        """Captures the distribution's methods, made right outside its support too.

        The libraries' formulas go on beyond a support, where they return NaN or a wrong number.
        """

        def draw(key: Array) -> PyTree:
            is_numpyro = library == "numpyro"
            return distribution.sample(key) if is_numpyro else distribution.sample(seed=key)

        def log_prob(x: PyTree) -> Array:
            value = jnp.sum(distribution.log_prob(x))
            is_inside = is_supported(distribution, x)
            is_inside &= ~jnp.isnan(value)  # as the logarithm of a negative number is
            return jnp.where(has_nan(x, 0), jnp.nan, jnp.where(is_inside, value, -jnp.inf))

        def cdf(x: Array) -> Array:
            value = distribution.cdf(x)
            is_inside = is_supported(distribution, x) & ~jnp.isnan(value)
            is_above = x > lax.stop_gradient(draw(jax.random.key(0)))  # any point of the support
            return jnp.where(is_inside | jnp.isnan(x), value, is_above)

        def sf(x: Array) -> Array:
            value = distribution.survival_function(x)
            return jnp.where(is_supported(distribution, x) & ~jnp.isnan(value), value, 1 - cdf(x))

        def icdf(u: Array) -> Array:
            return getattr(distribution, "icdf" if library == "numpyro" else "quantile")(u)

        with SHARED_STATE, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Out-of-support values")
            super().__init__(draw, log_prob)
            self._set(
                cdf_fn=self._optional("cdf", cdf),
                sf_fn=self._optional("sf", sf),
                stated_moments=_moments_of(distribution, library),
                icdf_fn=self._optional("icdf", icdf),
                is_valid=has_valid_parameters(distribution),
                concentrations=tuple(
                    jnp.asarray(getattr(distribution, name))
                    for name in _CONCENTRATIONS
                    if hasattr(distribution, name)
                ),
                is_count=is_count(distribution),
                name=type(distribution).__name__,
                is_reparameterized=_is_reparameterized(distribution, library),
            )
        self._close()

    def _optional(self, name: str, method: Callable[[Array], Array]) -> Function | None:
        """A method of a real scalar distribution, if the library has it."""
        event = self.event
        if is_scalar(event) and jnp.issubdtype(event.dtype, jnp.floating):
            with contextlib.suppress(AttributeError, ImportError, NotImplementedError):
                return capture(name, method, event)
        return None

    @property
    def gradients(self) -> Gradients:
        said = self.is_reparameterized
        pathwise = super().gradients.pathwise if said is None else said
        return Gradients(pathwise, score=True, is_normalized=True)

    @property
    def _is_continuous_if_its_code_is(self) -> bool:
        return self.is_reparameterized is not False and super()._is_continuous_if_its_code_is

    @property
    def _is_often_clamped(self) -> bool:
        return any(outruns_floats(k, jnp.finfo(self.float_type).eps) for k in self.concentrations)

    def validate(self) -> Outcome:
        message = f"a parameter of {self.name} is NaN or outside its range. Check its arguments."
        return fail_if(~self.is_valid, Status.INVALID_PARAMETER, message)

    @property
    def _is_summed(self) -> bool:
        """Whether it is a law on the integers whose tails are found by adding up its masses."""
        return draws_integers(self) and self.event.shape == () and self.stated_moments is not None

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        if not self._is_summed:
            return super().log_tails(x)
        mean = lax.stop_gradient(jnp.nan_to_num(self.moments()[0]))
        first = jnp.floor(mean).astype(self.event.dtype) - _NUM_SUMMED // 2
        log_masses = self.log_density(first + jnp.arange(_NUM_SUMMED, dtype=first.dtype))
        log_masses = jnp.pad(log_masses, 1, constant_values=-jnp.inf)
        below, above = lax.cumlogsumexp(log_masses), lax.cumlogsumexp(log_masses, reverse=True)
        total = jnp.where(jnp.abs(below[-1]) < DOUBTFUL, below[-1], jnp.nan)  # or it is too wide
        index = jnp.clip(jnp.floor(x), first - 1, first + _NUM_SUMMED - 1) - first + 1
        index = index.astype(jnp.int32)
        total = total + jnp.where(jnp.isnan(x), jnp.nan, 0)
        return below[index] - total, above[index + 1] - total

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> None:
        if self.is_count and not draws_integers(self):
            raise TypeError(
                f"{self.name} draws whole numbers as floats, which truncate would take for a law "
                "with a density. Use jaxmc's own count, or jaxmc.discrete on its log_prob."
            )

    def tail(self, x: Array, is_upper: bool) -> Array:
        if self._is_summed:
            return jnp.exp(self.log_tails(x)[is_upper])
        if self.cdf_fn is None:
            raise lacks(self, "cdf")
        if is_upper and self.sf_fn is not None:
            return self.sf_fn.map(x)
        return from_cdf(self.cdf_fn.map(x), is_upper)

    def moments(self) -> tuple[PyTree, PyTree]:
        if self.stated_moments is None:
            raise lacks(self, "mean or variance")
        return self.stated_moments

    def quantile(self, p: Array, is_upper: Array) -> Array:
        if self._is_summed:
            return quantile_from_tails(self, p, is_upper)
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


def _moments_of(distribution: Foreign, library: str) -> tuple[PyTree, PyTree] | None:
    with contextlib.suppress(AttributeError, NotImplementedError, TypeError, ValueError):
        mean, variance = distribution.mean, distribution.variance
        found = (mean, variance) if library == "numpyro" else (mean(), variance())
        return jax.tree.map(jnp.asarray, found)
    return None


def _is_reparameterized(distribution: Foreign, library: str) -> bool | None:
    if library == "numpyro":
        return bool(distribution.has_rsample)
    if library == "tensorflow_probability":
        return "FULLY_REPARAMETERIZED" in repr(distribution.reparameterization_type)
    return None


@entry_point
@without_jumps
def as_sampler(distribution: Sampler | HasSample) -> Sampler:
    """Makes a `Sampler` from a distribution of NumPyro, Distrax or TFP on JAX.

    Every argument that takes a sampler applies this, so it is seldom called by hand. A `Sampler`
    is returned unchanged.

    The parameters are checked as jaxmc's own are, even under `jit`. A law of counts gains a `cdf`,
    which adds up the 8192 integers around its mean, and is NaN if the law is wider than that.

    Examples:
        >>> import numpyro.distributions as dist
        >>> jaxmc.as_sampler(dist.LogNormal(0.0, 1.0)).sample(key, 3).shape
        (3,)
    """
    if isinstance(distribution, Sampler):
        return distribution
    return part_argument("distribution", distribution)


def sampler_argument(name: str, value: object) -> Sampler:
    """`as_sampler` for a sampler that is used at once, naming the argument if it is none."""
    return unsealed(part_argument(name, value))


def part_argument(name: str, value: object) -> Sampler:
    """`sampler_argument` for a part of another sampler, which must keep its seal."""
    if isinstance(value, Sampler):
        return value._restated()
    library = library_of(value)
    if library is None or isinstance(value, type) or not hasattr(value, "sample"):
        raise TypeError(
            f"{name} must be a Sampler such as jaxmc.Normal(), or a NumPyro, Distrax or TFP "
            f"distribution, not {brief(value)}. Check the order of the arguments, or wrap your "
            "own functions in jaxmc.Custom."
        )
    return checked(Adapted(value, library))
