"""Bridges to NumPyro, which is imported only when they are used.

The other direction needs no bridge: any argument that takes a sampler also takes a distribution of
NumPyro, Distrax or TFP.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.base.arguments import require_callable
from jaxmc._src.base.extras import import_extra
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import brief
from jaxmc._src.core.sampler import Sampler

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint

__all__ = ["from_numpyro", "numpyro_gibbs_fn", "to_numpyro"]


@entry_point
def from_numpyro(model: Callable[..., object], *args: object, **kwargs: object) -> Sampler:
    """The posterior of a NumPyro model, as a sampler of independent draws.

    It is `jaxmc.from_logdensity` of the model's log-joint in NumPyro's unconstrained coordinates,
    started from the priors' medians.

    Args:
        model: a model whose latent sites are all continuous.
        *args: the model's arguments.
        **kwargs: its keyword arguments.

    Returns:
        A sampler of dicts of the latent sites, each in its own constrained space, with `method`
        and `total_variation`.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin(heads):
        ...     p = numpyro.sample("p", dist.Uniform())
        ...     numpyro.sample("heads", dist.Binomial(10, p), obs=heads)
        >>> posterior = jaxmc.interop.from_numpyro(coin, heads=8)
        >>> print(f"{posterior.sample(key, 100_000)['p'].mean():.2f}")
        0.75
    """
    require_callable("model", model)
    import_extra("numpyro", "numpyro")
    from jaxmc._src.interop.numpyro_model import posterior_of

    return posterior_of(model, args, kwargs)


@entry_point
def to_numpyro(sampler: Sampler, *, support: "Constraint | None" = None) -> "Distribution":
    """A sampler as a NumPyro distribution, for prior predictive draws, NUTS and SVI.

    Inference needs the sampler's normalised `log_prob`. Of the samplers built from a log-density,
    `inversion` has it, and its draws are reparameterised. Under `jit` nothing can raise, so a
    failed build shows as NaN. NumPyro can enumerate a law on finitely many integers from 0 up.

    Args:
        sampler: a sampler whose draw is one array.
        support: a NumPyro constraint. The default is made from the sampler's `support`.

    Examples:
        >>> import numpyro
        >>> def model():
        ...     quartic = jaxmc.inversion(lambda x: x**2 - x**4)
        ...     numpyro.sample("x", jaxmc.interop.to_numpyro(quartic))
        >>> numpyro.infer.Predictive(model, num_samples=5)(key)["x"].shape
        (5,)
    """
    sampler = sampler_argument("sampler", sampler)
    if not hasattr(sampler.event, "shape"):
        raise TypeError(f"A NumPyro site holds one array, but the sampler draws {sampler.event}.")
    import_extra("numpyro", "numpyro")
    from jaxmc._src.interop.numpyro_site import SamplerDistribution

    return SamplerDistribution(sampler, support)


@entry_point
def numpyro_gibbs_fn(
    conditionals: Mapping[str, Callable[[dict[str, Array]], Sampler]],
) -> Callable[..., dict[str, Array]]:
    """The `gibbs_fn` of NumPyro's `HMCGibbs`, from samplers of full conditionals.

    Args:
        conditionals: for each Gibbs site, a function from the current values of all latent sites
            to that site's sampler, such as `jaxmc.ars` of its conditional log-density. Sites are
            updated in this order, each seeing the new values of those before it. A failed draw
            is NaN.

    Examples:
        >>> given_mean = lambda sites: jaxmc.ars(lambda x: -((x - sites["mean"]) ** 2))
        >>> gibbs_fn = jaxmc.interop.numpyro_gibbs_fn({"x": given_mean})
        >>> list(gibbs_fn(key, gibbs_sites={"x": 0.0}, hmc_sites={"mean": 1.0}))
        ['x']
    """
    if not isinstance(conditionals, Mapping):
        raise TypeError(f"conditionals must be a dict of functions, not {brief(conditionals)}.")
    for name, fn in conditionals.items():
        require_callable(f"conditionals[{name!r}]", fn)

    def gibbs_fn(rng_key: Array, gibbs_sites: Any, hmc_sites: Any) -> dict[str, Array]:
        if set(gibbs_sites) != set(conditionals):
            raise ValueError(
                f"conditionals has {list(conditionals)}, but the Gibbs sites are "
                f"{list(gibbs_sites)}."
            )
        sites = {**hmc_sites, **gibbs_sites}
        for (name, fn), key in zip(
            conditionals.items(), jax.random.split(rng_key, len(conditionals)), strict=True
        ):
            value = sampler_argument(
                f"the result of conditionals[{name!r}]", fn(dict(sites))
            ).sample(key)
            if value.shape != jnp.shape(sites[name]):
                raise ValueError(
                    f"Site {name!r} has shape {jnp.shape(sites[name])}, but its conditional draws "
                    f"shape {value.shape}."
                )
            sites[name] = value.astype(jnp.result_type(sites[name]))
        return {name: sites[name] for name in conditionals}

    return gibbs_fn
