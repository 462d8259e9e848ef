"""Bridges to NumPyro and ArviZ, which are imported only when they are used.

The other direction needs no bridge: any argument that takes a sampler also takes a distribution of
NumPyro, Distrax or TFP.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.adapters.foreign import part_argument, sampler_argument
from jaxmc._src.base.arguments import ArrayLike, as_host_tree, require_callable
from jaxmc._src.base.extras import import_extra
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import warn
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.mcmc.chains import as_arviz

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint

__all__ = ["from_numpyro", "numpyro_gibbs_fn", "numpyro_posterior", "to_arviz", "to_numpyro"]


_PARAM = (
    "The site {name!r} is a numpyro.param, which has no prior and so no posterior. {effect}Make it "
    "a numpyro.sample, or give it a value with numpyro.handlers.substitute."
)


@entry_point
def numpyro_posterior(
    model: Callable[..., object],
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    *,
    initial: Mapping[str, ArrayLike] | None = None,
    hints: Sequence[Mapping[str, ArrayLike]] = (),
    tolerance: float | None = None,
    method: str | None = None,
    groups: Sequence[str] | None = None,
    progress: bool = False,
    budget: float = 1.0,
    **options: object,
) -> Sampler:
    """The posterior of a NumPyro model, as a sampler of independent draws.

    It is `jaxmc.from_logdensity` of the model's log-joint in NumPyro's unconstrained coordinates.
    The density is zero where a value is outside its law's support, or a parameter outside its
    range. If that is so everywhere it is an error, and so are an index out of range, observations
    that broadcast into a square, and a clipped probability that changes the posterior.

    Args:
        model: a model whose latent sites are continuous, or marked for enumeration.
        args: a tuple of the model's arguments.
        kwargs: a dict of its keyword arguments.
        initial: values of some or all latent sites, in their own constrained spaces, to start
            from. The other sites start at their priors' means.
        hints: a list of such dicts, at narrow or distant modes.
        tolerance: as in `from_logdensity`.
        method: as in `from_logdensity`.
        groups: the latent sites whose leading axis runs over the groups of a hierarchical model.
            By default they are found from the model's code.
        progress: show progress bars, if the call is eager.
        budget: as in `from_logdensity`.
        **options: passed to `from_logdensity`, such as `num_scouts`.

    Returns:
        A sampler of dicts of the latent and deterministic sites, with `method`, `total_variation`
        and `log_evidence`, an `Estimate` of the log of the marginal likelihood.

    Notes:
        The less usual parts of a model are treated as follows.

        - A support that depends on a latent site is the law's true one, also for a transformed,
          mixed, folded or censored law that declares another.
        - These are `INVALID_PARAMETER`: an observation that is NaN or outside a fixed support;
          `probs` that do not add up to 1; a matrix that is not symmetric or triangular as it must
          be; a parameter that is out of range at all of 256 points round the start. A covariance of
          more than four rows that cannot be factored is `NAN_DENSITY`.
        - A probability that NumPyro clips is `TOLERANCE_NOT_MET` where that changes the posterior,
          so pass `logits`. A clip of your own within 0.001 of 0 or 1 gets a warning.
        - With `obs_mask` the missing entries are drawn too, and the site holds all of them. For a
          discrete law, leave them out with `handlers.mask`.
        - `handlers.scale` and `handlers.mask` act on a constrained latent site's density alone.
          NUTS applies them to the change of coordinates too, and so draws from another law.
        - A `factor` of `-inf` is a hard constraint. If no start meets it, pass `initial`.
        - With `CircularReparam`, the angle is drawn on one turn of the circle.
        - A prior with much mass within rounding of an end, such as `Beta(0.1, 0.1)`, fails, since
          NumPyro's map would lose that mass.
        - A discrete site with `infer={"enumerate": "parallel"}` may lie in plates, or form one
          Markov chain in a `scan`. An entry of another site may read only the entry in its own
          plate or step, and the one before in a chain.
        - Any other discrete latent site is an error. So are a plate with a subsample, and a
          `numpyro.param` to which `handlers.substitute` gives no value.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin(heads):
        ...     p = numpyro.sample("p", dist.Uniform())
        ...     numpyro.deterministic("odds", p / (1 - p))
        ...     numpyro.sample("heads", dist.Binomial(10, p), obs=heads)
        >>> posterior = jaxmc.interop.numpyro_posterior(coin, (8,))
        >>> sorted(posterior.sample(key, 10))
        ['odds', 'p']
        >>> print(f"{jnp.exp(posterior.log_evidence.value):.3f}")
        0.091
    """
    require_callable("model", model)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), not {type(args).__name__}.")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict, not {type(kwargs).__name__}.")
    import_extra("numpyro", "numpyro")
    from jaxmc._src.interop.numpyro_model import Model
    from jaxmc._src.interop.numpyro_posterior import posterior_of

    def refuse(name: str) -> None:
        raise TypeError(_PARAM.format(name=name, effect=""))

    options |= {"tolerance": tolerance, "method": method, "groups": groups, "progress": progress}
    options["budget"] = budget
    bound = Model(model, tuple(args), kwargs or {}, refuse)
    return posterior_of(bound, initial, hints, has_deterministic=True, **options)  # type: ignore[arg-type]


@entry_point
def from_numpyro(model: Callable[..., object], *args: object, **kwargs: object) -> Sampler:
    """The short form of `numpyro_posterior`, whose draws hold the latent sites only.

    A `numpyro.param` site stays at its initial value, with a warning.

    Args:
        model: a model whose latent sites are continuous, or marked for enumeration.
        *args: the model's arguments.
        **kwargs: its keyword arguments.

    Returns:
        A sampler of dicts of the latent sites, each in its own constrained space, with `method`,
        `total_variation` and `log_evidence`.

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
    from jaxmc._src.interop.numpyro_model import Model
    from jaxmc._src.interop.numpyro_posterior import posterior_of

    def hold(name: str) -> None:
        warn(_PARAM.format(name=name, effect="It stays at its initial value. "))

    return posterior_of(Model(model, args, kwargs, hold), None, (), has_deterministic=False)


@entry_point
def to_arviz(draws: PyTree) -> Any:
    """Independent draws as ArviZ's posterior group, in one chain.

    Args:
        draws: an array, which is named `x`, or a pytree of arrays, along one leading axis.

    Examples:
        >>> data = jaxmc.interop.to_arviz({"a": jaxmc.Normal().sample(key, 100)})
        >>> data.posterior["a"].shape
        (1, 100)
    """
    draws = as_host_tree("draws", draws)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(draws)}
    if len(sizes) != 1 or () in sizes:
        shapes = jax.tree.map(jnp.shape, draws)
        raise ValueError(f"draws must share one leading axis, but their shapes are {shapes}.")
    return as_arviz(jax.tree.map(lambda leaf: leaf[None], draws))


@entry_point
def to_numpyro(sampler: Sampler, *, support: "Constraint | None" = None) -> "Distribution":
    """A sampler as a NumPyro distribution, for prior predictive draws, NUTS and SVI.

    Inference needs the sampler's normalised `log_prob`. Of the samplers built from a log-density,
    `inversion` has it, and its draws are reparameterised. Under `jit` nothing can raise, so a
    failed build shows as NaN. NumPyro can enumerate a law on finitely many integers from 0 up.

    For that it needs `funsor`, and the largest value before tracing. If the sampler's own upper end
    is traced, pass `support=constraints.integer_interval(0, largest)`.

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
    sampler = part_argument("sampler", sampler)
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

    def gibbs_fn(
        rng_key: Array, gibbs_sites: dict[str, Array], hmc_sites: dict[str, Array]
    ) -> dict[str, Array]:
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
