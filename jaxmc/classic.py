"""The textbook generators, each in a few lines on the library's own parts.

They are here to be read and checked against. The named distributions are faster. Each takes a
key, its parameters and a shape, and returns draws.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.arguments import ArrayLike, as_floats, as_shape
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, checked, fail_if
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import info_of
from jaxmc._src.core.random import as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.distributions.elementary import Cauchy, Exponential, Normal, Uniform
from jaxmc._src.distributions.erlang import Erlang
from jaxmc._src.distributions.gamma import Gamma
from jaxmc._src.samplers.rejection.accept_reject import uniform_in
from jaxmc._src.samplers.rejection.rejection import rejection

__all__ = [
    "beta_integer",
    "bivariate_normal",
    "box_muller",
    "cauchy_half_disc",
    "chi_squared_even",
    "erlang",
    "gamma_cauchy",
    "gamma_erlang",
    "polar_normal",
]


@entry_point
def box_muller(key: Array, shape: int | Shape = ()) -> Array:
    """Standard normals, as one coordinate of a point with a Rayleigh radius and a uniform angle.

    Examples:
        >>> jaxmc.classic.box_muller(key, (2, 3)).shape
        (2, 3)
    """
    first, second = jax.random.split(as_key(key))
    radius = jnp.sqrt(2 * Exponential().sample(first, shape))
    return radius * jnp.cos(Uniform(0, 2 * jnp.pi).sample(second, shape))


@entry_point
def polar_normal(key: Array, shape: int | Shape = ()) -> Array:
    """Standard normals by Marsaglia's polar method, from a uniform point in the unit disc.

    Examples:
        >>> print(f"{jaxmc.classic.polar_normal(key, 100_000).std():.1f}")
        1.0
    """
    point = uniform_in(_is_in_disc, [-1, -1], [1, 1]).sample(key, shape)
    square = point[..., 0] ** 2 + point[..., 1] ** 2
    return point[..., 0] * jnp.sqrt(-2 * jnp.log(square) / square)


@entry_point
def bivariate_normal(
    key: Array, loc: ArrayLike, scale: ArrayLike, rho: ArrayLike, shape: int | Shape = ()
) -> Array:
    """Pairs with means `loc`, standard deviations `scale` and correlation `rho`, on a last axis.

    Examples:
        >>> jaxmc.classic.bivariate_normal(key, [-1, 1], [1.2, 0.5], 0.5, 10).shape
        (10, 2)
    """
    loc, scale, rho = as_floats(None, loc=loc, scale=scale, rho=rho).values()
    if rho.ndim or not {loc.shape, scale.shape} <= {(), (2,)}:
        raise ValueError("loc and scale must be pairs or numbers, and rho one number.")
    is_valid = (jnp.abs(rho) <= 1) & jnp.all(jnp.isfinite(loc + scale) & (scale > 0))
    rho = _require(is_valid, rho, "bivariate_normal needs finite loc, scale > 0 and |rho| <= 1.")
    z = Normal(dtype=rho.dtype).sample(key, (*as_shape(shape), 2))
    pair = jnp.stack([z[..., 0] + 0 * rho, rho * z[..., 0] + jnp.sqrt(1 - rho**2) * z[..., 1]], -1)
    return jnp.broadcast_to(loc, pair.shape) + jnp.broadcast_to(scale, pair.shape) * pair


@entry_point
def erlang(key: Array, k: ArrayLike, rate: ArrayLike, shape: int | Shape = ()) -> Array:
    """Gamma(k, rate) for a whole k, as a sum of k exponentials.

    Examples:
        >>> print(f"{jaxmc.classic.erlang(key, 500, 100, 1000).mean():.1f}")
        5.0
    """
    return Erlang(k, rate).sample(key, shape)


@entry_point
def chi_squared_even(key: Array, df: ArrayLike, shape: int | Shape = ()) -> Array:
    """Chi-squared with an even `df`, as a sum of df / 2 exponentials of mean 2.

    Examples:
        >>> print(f"{jaxmc.classic.chi_squared_even(key, 4, 10_000).mean():.0f}")
        4
    """
    (df,) = as_floats(None, df=df).values()
    df = _require((df > 0) & (df % 2 == 0), df, "df must be even and positive. Use ChiSquared.")
    return erlang(key, df / 2, 0.5, shape)


@entry_point
def beta_integer(key: Array, a: ArrayLike, b: ArrayLike, shape: int | Shape = ()) -> Array:
    """Beta(a, b) for whole a and b, as the share of the first a in a sum of a + b exponentials.

    Examples:
        >>> print(f"{jaxmc.classic.beta_integer(key, 3, 2, 10_000).mean():.1f}")
        0.6
    """
    a, b = jnp.broadcast_arrays(*as_floats(None, a=a, b=b).values())
    sums = erlang(key, jnp.stack([a, b], axis=-1), 1, shape)
    return sums[..., 0] / sums.sum(-1)


@entry_point
def gamma_cauchy(key: Array, a: ArrayLike, shape: int | Shape = ()) -> Array:
    """Gamma(a) for a > 1, by rejection from the Cauchy envelope of Ahrens and Dieter (1974).

    The envelope has centre a - 1 and scale sqrt(2a - 1), and touches the density at its mode.

    Examples:
        >>> print(f"{jaxmc.classic.gamma_cauchy(key, 5.7, 100_000).mean():.1f}")
        5.7
    """
    (a,) = _numbers(a=a)
    a = _require(a > 1, a, "gamma_cauchy needs a > 1. Use jaxmc.Gamma.")
    return _touching(Gamma(a), Cauchy(a - 1, jnp.sqrt(2 * a - 1)), a - 1).sample(key, shape)


@entry_point
def gamma_erlang(key: Array, a: ArrayLike, rate: ArrayLike, shape: int | Shape = ()) -> Array:
    """Gamma(a, rate) for a >= 1, by rejection from an Erlang with floor(a) terms.

    The envelope's rate is `rate * floor(a) / a`, which gives it the same mean, where it touches
    the density. The textbook choice, `rate - 1`, needs rate > 1 and collapses for large a.

    Examples:
        >>> print(f"{jaxmc.classic.gamma_erlang(key, 5.6, 2, 100_000).mean():.1f}")
        2.8
    """
    a, rate = _numbers(a=a, rate=rate)
    a = _require(a >= 1, a, "gamma_erlang needs a >= 1. Use jaxmc.Gamma.")
    k = jnp.floor(a)
    return _touching(Gamma(a, rate), Erlang(k, rate * k / a), a / rate).sample(key, shape)


@entry_point
def cauchy_half_disc(key: Array, shape: int | Shape = ()) -> Array:
    """Standard Cauchy draws, as the slope y / x of a uniform point in the half disc x > 0.

    Examples:
        >>> jaxmc.classic.cauchy_half_disc(key, 4).shape
        (4,)
    """
    point = uniform_in(_is_in_disc, [0, -1], [1, 1]).sample(key, shape)
    return point[..., 1] / point[..., 0]


def _is_in_disc(point: Array) -> Array:
    square = point[0] ** 2 + point[1] ** 2
    return (square > 0) & (square < 1)


def _touching(target: Gamma, proposal: Sampler, x: Array) -> Any:
    """Rejection with the envelope that touches the target at `x`, raised to allow for rounding."""
    rounding = 64 * jnp.finfo(x.dtype).eps * jnp.sqrt(target.concentration)
    log_bound = target.log_prob(x) - proposal.log_prob(x) + rounding
    return rejection(target.log_prob, proposal, support=(0, None), log_bound=log_bound)


def _numbers(**values: Any) -> list[Array]:
    arrays = as_floats(None, **values)
    if any(array.ndim for array in arrays.values()):
        raise ValueError(f"{' and '.join(arrays)} must be scalar. For a batch, use jax.vmap.")
    return list(arrays.values())


def _require(is_valid: Array, parameter: Array, message: str) -> Array:
    """Raises if the call is eager. Under a trace, an invalid parameter becomes NaN."""
    checked(info_of(fail_if(~is_valid, Status.INVALID_PARAMETER, message), 0))
    return jnp.where(is_valid, parameter, jnp.nan)
