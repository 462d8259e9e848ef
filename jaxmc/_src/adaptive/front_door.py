"""The front door: draws from a log-density, with the sampler chosen for the user."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc._src.adaptive.fit import fit_proposal
from jaxmc._src.base.arguments import as_shape
from jaxmc._src.base.status import SamplingError, Status
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.random import as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.samplers.inversion.numerical import inversion
from jaxmc._src.samplers.rejection.rejection import rejection


def sample(
    key: Array,
    logdensity_fn: Callable[[Any], Any],
    shape: int | Shape = (),
    *,
    support: Any = None,
    initial: PyTree = None,
    dtype: Any = None,
    **options: Any,
) -> PyTree:
    """Independent draws from a log-density.

    Without `initial` the density is on the line and is sampled by `inversion`. With it, points
    are shaped like `initial` and are sampled by `rejection` from `fit_proposal`, which suits
    densities with one mode in up to about ten dimensions. To draw more than once, or to see the
    status under `jit`, build the sampler yourself.

    Args:
        key: a PRNG key.
        logdensity_fn: the log-density of one point, up to a constant.
        shape: the leading axes of the result.
        support: `(low, high)`, outside which the density is zero.
        initial: an array or a pytree at which the density is positive.
        dtype: the float type of the draws.
        **options: passed to `inversion` (such as `hints`) or `rejection` (such as `max_trials`).

    Example:
        >>> x = jaxmc.sample(key, lambda x: 1.5 * jnp.log(x) - x, 50_000, support=(0, jnp.inf))
        >>> print(f"{x.mean():.1f}")
        2.5
        >>> jaxmc.sample(key, lambda x: -jnp.sum(jnp.cosh(x)), 10, initial=jnp.zeros(2)).shape
        (10, 2)
    """
    key, shape = as_key(key), as_shape(shape)
    sampler: Sampler
    if initial is None:
        try:
            sampler = inversion(logdensity_fn, support, dtype=dtype, **options)
        except (IndexError, TypeError, ValueError) as error:
            error.add_note("If a point is a vector or a pytree, pass one as initial=.")
            raise
    else:
        proposal = fit_proposal(logdensity_fn, initial, support=support, dtype=dtype)
        try:
            sampler = rejection(logdensity_fn, proposal, support=support, **options)
        except SamplingError as error:
            if error.status != Status.UNBOUNDED_RATIO:
                raise
            message = (
                "the Student t that was fitted at the mode does not cover the density, which has "
                "another mode, a pole, or a curved or heavy tail. Check that the function returns "
                "a log-density and not a density. Then give jaxmc.rejection a proposal of your "
                "own, or use jaxmc.metropolis; on the line, leave initial= out."
            )
            raise SamplingError(error.status, message) from error
    return sampler.sample(key, shape)
