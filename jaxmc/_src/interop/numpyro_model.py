"""The posterior of a NumPyro model. Importing this module imports NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from jaxmc._src.core.sampler import Sampler
from jaxmc._src.posteriors.front_door import Reshaped, from_logdensity

Sites = dict[str, Array]


def _start_of(site: dict[str, Any]) -> Array | None:
    """A latent site's first value: its prior's median, from a few draws."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if site["fn"].support.is_discrete:
        raise TypeError(
            f"The latent site {site['name']!r} is discrete, and from_numpyro takes only continuous "
            "ones. Sum it out of the model, for instance with MixtureSameFamily, or observe it."
        )
    # Medians are taken in unconstrained space, where they stay on a simplex or any other surface.
    to_support = biject_to(site["fn"].support)
    shape = site["kwargs"].get("sample_shape", ()) + site["fn"].shape()
    try:
        draws = site["fn"].sample(site["kwargs"]["rng_key"], (15, *site["kwargs"]["sample_shape"]))
    except NotImplementedError:  # an improper prior
        return to_support(jnp.zeros(to_support.inverse_shape(shape)))
    # A vague prior's median may lie where the likelihood overflows.
    median = jnp.median(to_support.inv(draws), axis=0)
    is_free = site["fn"].support in (numpyro.distributions.constraints.real,)
    return to_support(median if is_free else jnp.clip(jnp.nan_to_num(median), -5, 5))


def posterior_of(model: Callable[..., Any], args: Any, kwargs: Any) -> Sampler:
    """What `jaxmc.interop.from_numpyro` returns."""
    seeded = handlers.seed(model, jax.random.key(0))
    trace = handlers.trace(handlers.substitute(seeded, substitute_fn=_start_of)).get_trace(
        *args, **kwargs
    )
    initial = {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if not initial:
        raise ValueError("The model has no latent site: each numpyro.sample is observed.")

    def logdensity(free: Sites) -> Array:
        return -potential_energy(model, args, kwargs, free)

    def constrain(free: Sites) -> Sites:
        return constrain_fn(model, args, kwargs, free)

    # Far proposals leave the priors' supports by rounding, and NumPyro's checks would warn of each.
    with numpyro.validation_enabled(False):
        return Reshaped.of(from_logdensity(logdensity, initial=initial), constrain, None)
