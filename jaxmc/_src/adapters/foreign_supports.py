"""The supports of other libraries' distributions, whose formulas often go on outside them.

NumPyro states a support. TFP has a bijection onto it, unless it is discrete. Distrax has neither.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import has_nan, size_of

# An object of one of these libraries, which are never imported, so that their types have no name.
Foreign: TypeAlias = Any

_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")
_COUNTS = "Bernoulli BetaBinomial Binomial Geometric NegativeBinomial Poisson Skellam".split()
_SHAPES = ("concentration", "alpha", "beta")
_SLACK = 1e-4  # by which a float32 point may miss a simplex, or any other surface


def library_of(distribution: object) -> str | None:
    """The library that defines a distribution's class, or a base of it."""
    modules = [cls.__module__.partition(".")[0] for cls in type(distribution).__mro__]
    return next((module for module in modules if module in _LIBRARIES), None)


def is_supported(distribution: Foreign, x: PyTree) -> Array:
    """Whether one whole draw is in the support, as far as the library lets that be known."""
    library = library_of(distribution)
    with contextlib.suppress(AttributeError, NotImplementedError):
        if library == "numpyro":
            return jnp.all(distribution.support(x))
        for cls in type(distribution).__mro__:
            if cls.__name__ in _BY_CLASS:
                return jnp.all(_BY_CLASS[cls.__name__](distribution, x))
        if library == "tensorflow_probability":
            return _is_in_range(distribution.experimental_default_event_space_bijector(), x)
    return jnp.asarray(True)


def has_valid_parameters(distribution: Foreign) -> Array:
    """Whether the parameters of a distribution, and of those inside it, are in their ranges.

    Each library checks them only if asked to, and none does under a trace.
    """
    fields = {name.lstrip("_"): value for name, value in vars(distribution).items()}
    parts = [
        part
        for value in fields.values()
        for part in (value if isinstance(value, list) else [value])
    ]
    flags = [
        has_valid_parameters(part) for part in parts if library_of(part) and hasattr(part, "sample")
    ]
    stated = getattr(distribution, "arg_constraints", {})
    is_gamma_like = type(distribution).__name__ in ("Gamma", "Beta", "Dirichlet", "InverseGamma")
    for name, value in fields.items():
        if not isinstance(value, jax.Array | np.ndarray | float | int):
            continue
        if name in ("scale", "rate", "df", "probs") or (is_gamma_like and name.startswith(_SHAPES)):
            flags.append(jnp.all(value >= 0))
        # NumPyro's checks of sums and matrices are too strict for float32.
        with contextlib.suppress(KeyError, NotImplementedError, TypeError, ValueError):
            if stated[name].event_dim == 0:
                flags.append(jnp.all(stated[name](value)))
    if fields.get("low") is not None and fields.get("high") is not None:
        flags.append(jnp.all(fields["low"] <= fields["high"]))
    return functools.reduce(jnp.logical_and, flags, jnp.asarray(True))


def is_count(distribution: object) -> bool:
    """Whether a scalar distribution lives on the integers, whatever the type of its draws."""
    return any(cls.__name__ in _COUNTS for cls in type(distribution).__mro__)


def _is_in_range(bijector: Foreign, x: PyTree) -> Array:
    # Adding zero defeats the bijector's cache, which would hand the same point back.
    preimage = bijector.inverse(jax.tree.map(lambda leaf: leaf + 0, x))
    is_inside = ~has_nan(preimage, 0)
    if size_of(preimage) < size_of(x):  # a surface, onto which the inverse projects
        image = bijector.forward(jax.tree.map(lambda leaf: leaf + 0, preimage))
        misses = jax.tree.map(
            lambda a, b: jnp.abs(a - b).max() > _SLACK * jnp.abs(b).max(), image, x
        )
        is_inside &= ~jnp.stack(jax.tree.leaves(misses)).any()
    return is_inside


def _is_count(x: Array, low: ArrayLike = 0, high: ArrayLike = jnp.inf) -> Array:
    return (x == jnp.floor(x)) & (x >= low) & (x <= high)


def _shares(x: Array, total: ArrayLike) -> Array:
    return (x >= 0).all(-1) & (jnp.abs(x.sum(-1) - total) <= _SLACK)


def _of_transformed(distribution: Foreign, x: Array) -> Array:
    preimage = distribution.bijector.inverse(x + 0)
    return ~has_nan(preimage, 0) & is_supported(distribution.distribution, preimage)


# The classes of Distrax and TFP whose supports are not given by a bijection.
_BY_CLASS: dict[str, Callable[[Any, Any], Array]] = {
    **dict.fromkeys(("Poisson", "Geometric", "NegativeBinomial"), lambda d, x: _is_count(x)),
    **dict.fromkeys(("Bernoulli", "ProbitBernoulli"), lambda d, x: _is_count(x, 0, 1)),
    **dict.fromkeys(("Binomial", "BetaBinomial"), lambda d, x: _is_count(x, 0, d.total_count)),
    **dict.fromkeys(
        ("Multinomial", "DirichletMultinomial"),
        lambda d, x: _is_count(x).all(-1) & _shares(x, d.total_count),
    ),
    "OneHotCategorical": lambda d, x: _is_count(x).all(-1) & _shares(x, 1),
    "Categorical": lambda d, x: _is_count(x, 0, _num_categories(d) - 1),
    "Zipf": lambda d, x: _is_count(x, 1),
    "Skellam": lambda d, x: _is_count(x, -jnp.inf),
    "Gamma": lambda d, x: x >= 0,
    "Beta": lambda d, x: (x >= 0) & (x <= 1),
    "Dirichlet": lambda d, x: _shares(x, 1),
    "VonMises": lambda d, x: jnp.abs(x) <= jnp.pi,
    "Transformed": _of_transformed,
    **dict.fromkeys(("Independent", "Sample"), lambda d, x: is_supported(d.distribution, x)),
}


def _num_categories(distribution: Foreign) -> int:
    logits = distribution.logits
    return (distribution.probs if logits is None else logits).shape[-1]
