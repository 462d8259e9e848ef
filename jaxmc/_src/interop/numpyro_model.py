"""A NumPyro model as a log-density on NumPyro's unconstrained coordinates.

The model is traced twice and never run. The first trace finds the latent sites and where to start.
The second gives the log-joint, the sites' values and the checks of its observations all at once.
Importing this module imports NumPyro.
"""

import contextlib
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, MaskedDistribution, biject_to, constraints
from numpyro.infer.util import potential_energy

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import float_type_of
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.tracing.capture import Function, capture

Sites = dict[str, Array]
Site = dict[str, Any]  # one of NumPyro's messages

_FURTHEST_START = 5.0  # in a logarithm or a logit: a vague prior's mean may overflow the likelihood
_NEAR_UNDERFLOW = 50.0  # times the least float. Beyond it there are no draws left to show a loss
_LOST_DIGITS = 0.25  # a coordinate that comes back from its site this far off was rounded to an end


class Model(NamedTuple):
    """A model with its arguments. `on_param` is told of each parameter that has no given value."""

    fn: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]
    on_param: Callable[[str], None]


class Latents(NamedTuple):
    """What the first trace finds.

    Attributes:
        points: the initial point and the hints, in unconstrained coordinates.
        is_missing: for each site that `obs_mask` adds, which of its entries the model uses.
        angles: the sites that `CircularReparam` adds, whose density repeats along the whole line.
    """

    points: list[Sites]
    is_missing: Sites
    angles: dict[str, None]
    outcome: Outcome


class Joint(NamedTuple):
    """What the model computes at one point.

    Attributes:
        is_supported: for each observed site, which entries lie in its support.
        is_rounded: for each constrained site, whether rounding put its value on an end.
    """

    log_density: Array
    latent: Sites
    deterministic: Sites
    is_supported: Sites
    is_rounded: Sites


@compiled(is_hasty=True)
def _call(fn: Function, *args: Any) -> Any:
    return fn(*args)


def _is_latent(site: Site) -> bool:
    return bool(site["type"] == "sample" and not site["is_observed"])


def _first_value(model: Model, given: Sites, site: Site) -> Array | None:
    """A latent site's given value, or else its prior's mean, or else the middle of its support."""
    name = site["name"]
    if site["type"] == "param" and site["value"] is None:
        model.on_param(name)
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise TypeError(
            f"The plate {name!r} takes a random subsample, so the model has no fixed posterior. "
            "Give it all the data."
        )
    if not _is_latent(site):
        return None
    law = site["fn"]
    if law.support.is_discrete:
        raise TypeError(
            f"The latent site {name!r} is discrete, and jaxmc takes only continuous ones. Sum it "
            "out of the model, for instance with MixtureSameFamily, or observe it."
        )
    shape, to_support = law.shape(site["kwargs"].get("sample_shape", ())), biject_to(law.support)
    if name in given:
        value = given[name].astype(float)
        if "_scan_current_index" in site["infer"] and value.ndim > len(shape):
            value = value[site["infer"]["_scan_current_index"]]
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"The site {name!r} has shape {shape}, but initial or hints gives it {value.shape}."
            ) from None
    free = jnp.zeros(to_support.inverse_shape(shape))
    with contextlib.suppress(NotImplementedError):
        mean = to_support.inv(jnp.broadcast_to(law.mean, shape))
        limit = np.inf if _is_real(law.support) else _FURTHEST_START
        free = jnp.where(jnp.isfinite(mean), jnp.clip(mean, -limit, limit), 0)
    return to_support(free)


def _is_real(support: constraints.Constraint) -> bool:
    return getattr(support, "base_constraint", support) is constraints.real


def _seeded(model: Model) -> Callable[..., object]:
    return handlers.seed(model.fn, np.zeros(2, np.uint32))


def find_latents(model: Model, given: list[Sites]) -> Latents:
    """The latent sites, started at each of the `given` points, which may name only some of them.

    A site that a point leaves out starts at its prior's mean, given the sites before it. The model
    is only traced, and one compiled program then computes all the starts.
    """

    def trace_from(values: Sites) -> dict[str, Site]:
        started = handlers.substitute(
            model.fn, substitute_fn=lambda s: _first_value(model, values, s)
        )
        sites = handlers.trace(_seeded(model._replace(fn=started))).get_trace(
            *model.args, **model.kwargs
        )
        names = [name for name, site in sites.items() if _is_latent(site)]
        if not names:
            raise ValueError("The model has no latent site: each numpyro.sample is observed.")
        if unknown := sorted(set(values) - set(names)):
            raise ValueError(f"initial or hints names {unknown}, but the latent sites are {names}.")
        return sites

    def survey(given: list[Sites]) -> Latents:
        points, outcome = [], Outcome.ok()
        for values in given:
            sites = trace_from(values)
            latent = {name: site for name, site in sites.items() if _is_latent(site)}
            free = {
                k: biject_to(site["fn"].support).inv(site["value"]) for k, site in latent.items()
            }
            points.append(jax.tree.map(lambda x: jnp.asarray(x, float), free))
            for name in values:
                message = f"initial or hints puts {name!r} outside its support. Start inside it."
                is_inside = jnp.all(latent[name]["fn"].support(latent[name]["value"]))
                is_inside &= jnp.isfinite(free[name]).all()
                outcome = outcome.then(fail_if(~is_inside, Status.INVALID_PARAMETER, message))

        def added(suffix: str, sibling: str) -> list[str]:
            return [
                k
                for k in latent
                if k.endswith(suffix) and k.removesuffix(suffix) + sibling in sites
            ]

        is_missing = {
            name: _over(_unmasked(latent[name]["fn"])[1], free[name], latent[name])
            for name in added("_unobserved", "_observed")
        }
        return Latents(points, is_missing, dict.fromkeys(added("_unwrapped", "_factor")), outcome)

    return _call(capture("model", survey, given), given)


def _unmasked(law: Distribution) -> tuple[Distribution, Any]:
    """A distribution without its masks, and which of its batch they let count."""
    if not isinstance(law, MaskedDistribution):
        inner = getattr(law, "base_dist", None)
        if type(law).__name__ not in ("ExpandedDistribution", "Independent"):
            return law, True
        return _unmasked(inner)
    base, counts = _unmasked(law.base_dist)
    mask = jnp.asarray(law._mask)
    return base, counts & mask.reshape(mask.shape + (1,) * (law.event_dim - base.event_dim))


def _over(flags: Array | bool, free: Array, site: Site) -> Array:
    """Flags for a site's batch, spread over its unconstrained coordinates."""
    rank = biject_to(_unmasked(site["fn"])[0].support).domain.event_dim
    return jnp.broadcast_to(jnp.reshape(flags, jnp.shape(flags) + (1,) * rank), free.shape)


def capture_joint(model: Model, latents: Latents) -> tuple[Function, list[Sites]]:
    """The function from a point to its `Joint`, and the starts as such points.

    `obs_mask` adds a latent value for every entry, and those of observed entries have no density.
    They are left out. If the mask is traced they stay, as standard normals that nothing depends on.
    """
    kept = {
        name: np.flatnonzero(np.ones(mask.shape) if isinstance(mask, jax.core.Tracer) else mask)
        for name, mask in latents.is_missing.items()
    }

    def joint(point: Sites) -> Joint:
        free = dict(point)
        for name, index in kept.items():
            shape = latents.is_missing[name].shape
            entries = jnp.zeros(np.prod(shape, dtype=int)).at[index].set(point[name])
            free[name] = entries.reshape(shape)
        with handlers.trace() as sites, handlers.seed(rng_seed=np.zeros(2, np.uint32)):
            log_density = -potential_energy(model.fn, model.args, model.kwargs, free)
        for name, index in kept.items():
            is_unused, value = ~latents.is_missing[name], free[name]
            to_support = biject_to(_unmasked(sites[name]["fn"])[0].support)
            log_slopes = to_support.log_abs_det_jacobian(value, to_support(value))
            has_no_say = is_unused.all(tuple(range(log_slopes.ndim, value.ndim)))
            log_density -= jnp.where(has_no_say, log_slopes, 0).sum()
            log_normal = -(point[name] ** 2) / 2 - LOG_SQRT_2PI
            log_density += jnp.where(is_unused.ravel()[index], log_normal, 0).sum()
        observed = {k: v for k, v in sites.items() if v["type"] == "sample" and v["is_observed"]}
        return Joint(
            jnp.asarray(log_density, float_type_of(point)),
            latent={name: sites[name]["value"] for name in free},
            deterministic={k: v["value"] for k, v in sites.items() if v["type"] == "deterministic"},
            is_supported={k: _is_supported(v) for k, v in observed.items() if jnp.size(v["value"])},
            is_rounded={
                name: _is_rounded(sites[name], value)
                for name, value in free.items()
                if not _is_real(sites[name]["fn"].support)
            },
        )

    points = [
        point | {name: point[name].ravel()[index] for name, index in kept.items()}
        for point in latents.points
    ]
    return capture("model", joint, points[0]), points


def _is_supported(site: Site) -> Array:
    law, counts = _unmasked(site["fn"])
    try:
        return jnp.asarray(law.support(site["value"])) | jnp.logical_not(counts)
    except (NotImplementedError, TypeError, ValueError):  # a law that does not say
        return jnp.asarray(True)


def _is_rounded(site: Site, free: Array) -> Array:
    back = biject_to(site["fn"].support).inv(site["value"])
    size, tiny = jnp.abs(site["value"]), jnp.finfo(free.dtype).tiny
    is_underflowing = jnp.any((size > 0) & (size < _NEAR_UNDERFLOW * tiny))
    return is_underflowing | ~jnp.all(jnp.abs(back - free) < _LOST_DIGITS)


def split_supports(joint: Function, point: Sites) -> tuple[Function, Outcome]:
    """The log-density, and the failure of any observation outside a support that is fixed.

    NumPyro's formulas go on outside their supports. Where a support depends on the latent sites, an
    observation outside it makes the density zero.
    """
    names = list(joint.result.is_supported)
    flags = joint.part(lambda j: j.is_supported)
    moving = [k for k in names if not flags.part(operator.itemgetter(k)).is_constant]
    fixed = joint.part(lambda j: {k: j.is_supported[k] for k in names if k not in moving})
    outcome = _check_observations(fixed, point)
    if not moving:
        return joint.part(lambda j: j.log_density), outcome
    parts = joint.part(lambda j: (j.log_density, [j.is_supported[k] for k in moving]))

    def log_density(point: Sites) -> Array:
        value, flags = parts(point)
        return jnp.where(jnp.stack([flag.all() for flag in flags]).all(), value, -jnp.inf)

    return capture("model", log_density, point), outcome


@compiled(is_hasty=True)
def _check_observations(fixed: Function, point: Sites) -> Outcome:
    outcome = Outcome.ok()
    for name, flags in fixed(point).items():
        entry = jnp.unravel_index(jnp.argmin(flags), flags.shape)
        message = (
            f"the observation {name!r}{'[{point}]' if flags.ndim else ''} is NaN or outside the "
            "support of its distribution. Correct it, or leave it out with numpyro.handlers.mask."
        )
        outcome = outcome.then(fail_if(~flags, Status.INVALID_PARAMETER, message, point=entry))
    return outcome
