"""The arguments of `cdf` and `icdf`: what rounding may do to them, and to a step of the CDF."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.arguments import USE_FLOAT64, ArrayLike, as_array
from jaxmc._src.base.host import in_float64, leaves_range, rounded
from jaxmc._src.base.status import is_eager, warn

_NOTICEABLE = 0.01  # a change of probability between the two floats on either side of a point


class Level(NamedTuple):
    """A probability u, as its distance `p` from the nearer of 0 and 1.

    `doubt` is the error that p has from the rounding of a u near 1.
    """

    p: Array
    is_flipped: Array
    doubt: Array

    @staticmethod
    def of(name: str, u: ArrayLike, dtype: np.dtype) -> "Level | Array":
        """Takes the complement on the host if u is there. Any other u is left for `of_array`."""
        array, value = as_array(name, u), in_float64(u)
        if value is None:
            return array
        p = np.where(value > 0.5, 1 - value, value)
        if np.any(leaves_range(p, dtype) & (p < 1) & (p > 0)):
            warn(
                f"{name} is too small for {np.dtype(dtype)}, so its quantile is that of 0. "
                f"{USE_FLOAT64}."
            )
        is_rounded = (rounded(value, dtype) == value) & (value > 0.5)  # it may have been a `cdf`
        doubt = is_rounded * np.finfo(dtype).eps
        return Level(rounded(p, dtype).astype(dtype), value > 0.5, doubt.astype(dtype))  # type: ignore[arg-type]

    @staticmethod
    def of_array(u: Array) -> "Level":
        """From a u that is already rounded."""
        is_flipped = u > 0.5
        doubt = is_flipped.astype(u.dtype) * jnp.finfo(u.dtype).eps
        return Level(jnp.where(is_flipped, 1 - u, u), is_flipped, doubt)


def as_abscissa(x: ArrayLike, is_integer: bool, is_floored: bool) -> Any:
    """Points on the host in a type that keeps what a law on the integers needs of them.

    Whole numbers stay exact if they fit JAX's integers, and otherwise become floats.
    """
    value, limit = in_float64(x), np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if value is None:
        return x
    if not np.all(np.abs(value) < limit):
        return np.floor(value) if is_integer and is_floored else value
    is_whole = is_integer and (is_floored or np.all(value == np.floor(value)))
    return np.floor(value).astype(int) if is_whole and np.asarray(x).dtype.kind == "f" else x


def at_host_points(tail: Callable[[Array], Array], x: ArrayLike, dtype: np.dtype) -> Array:
    """`tail(x)`, with a warning if x is on the host and its rounding may have changed that."""
    array, value = as_array("x", x), in_float64(x)
    result = tail(array)
    if value is None or array.dtype.kind != "f" or not is_eager():
        return result
    nearest = rounded(value, dtype)
    is_exact = (nearest == value) | np.isnan(value)
    if is_exact.all():
        return result
    toward_value = np.where(value > nearest, np.inf, -np.inf).astype(dtype)
    other = np.nextafter(nearest.astype(dtype), toward_value)
    other = np.where(nearest == 0, np.sign(value) * np.finfo(dtype).tiny, other)
    neighbour = tail(jnp.asarray(np.where(is_exact, nearest, other).astype(array.dtype)))
    change = np.nan_to_num(np.abs(np.asarray(neighbour) - np.asarray(result))).max(initial=0)
    if change > _NOTICEABLE:
        warn(
            f"x has more digits or range than {np.dtype(dtype)} holds, and the probability changes "
            f"by {change:.2g} between the floats on either side of it. {USE_FLOAT64}."
        )
    return result
