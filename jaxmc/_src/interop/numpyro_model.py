"""A NumPyro model as a log-density on NumPyro's unconstrained coordinates.

The model is traced twice and never run. The first trace finds the latent sites and where to start.
The second gives the log-joint, the sites' values and the checks of its observations all at once.
Importing this module imports NumPyro.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import IdentityTransform
from numpyro.distributions.util import sum_rightmost

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.trees import float_type_of
from jaxmc._src.interop.numpyro_checks import (
    BOUND,
    IGNORED,
    Condition,
    Site,
    Sites,
    check_fixed,
    check_moving,
    check_shape,
    conditions,
)
from jaxmc._src.interop.numpyro_parameters import takes_probabilities
from jaxmc._src.interop.numpyro_supports import (
    bijection,
    is_identity,
    is_inside,
    mask_of,
    unwrapped,
    with_parts_confined,
)
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.posteriors.enumeration import Variable
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.ranges import always_true

_LOG_SLOPES = "/log slopes"  # ends the name of a site of our own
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
        discrete: the sites to sum out, which the points lack.
    """

    points: list[Sites]
    is_missing: Sites
    angles: dict[str, None]
    discrete: dict[Variable, None]
    outcome: Outcome


class Joint(NamedTuple):
    """What the model computes at one point.

    Attributes:
        terms: each site's log-probabilities.
        rest: what the log-density has besides, from the change of coordinates.
        is_met: where each condition of each site holds.
        is_rounded: for each constrained site, whether rounding put its value on an end.
        with_probabilities: the observed sites that were given a chance, and not its log-odds.
    """

    log_density: Array
    terms: Sites
    rest: Array
    latent: Sites
    deterministic: Sites
    is_met: dict[Condition, Array]
    is_rounded: Sites
    with_probabilities: dict[str, None]


@compiled(effort="least")
def _call(fn: Function, *args: Any) -> Any:
    return fn(*args)


def _is_latent(site: Site) -> bool:
    return bool(site["type"] == "sample" and not site["is_observed"])


def _range_of(site: Site) -> range:
    """The values of a discrete site, which must be marked to be summed out."""
    name, law = site["name"], site["fn"]
    ends = [getattr(law.support, "lower_bound", 0), getattr(law.support, "upper_bound", 1)]
    is_traced = any(isinstance(end, jax.core.Tracer) for end in ends)
    if not law.has_enumerate_support or law.event_shape or is_traced:
        raise TypeError(
            f"The latent site {name!r} is discrete, and its values are not a fixed, finite range. "
            "Give it a Categorical law, sum it out of the model, or observe it."
        )
    if site["infer"].get("enumerate") not in ("parallel", "sequential"):
        raise TypeError(
            f"The latent site {name!r} is discrete. To have it summed out and then drawn, give it "
            "infer={'enumerate': 'parallel'}."
        )
    return range(int(np.min(ends[0])), int(np.max(ends[1])) + 1)


def _as_variable(site: Site) -> Variable:
    """A leading axis that no plate declares is taken for the time of a `scan`."""
    values, shape = _range_of(site), jnp.shape(site["value"])
    depth = max([0, *(-frame.dim for frame in site["cond_indep_stack"])])
    is_chain = len(shape) > depth and shape[0] > 1
    return Variable(site["name"], values.start, len(values), shape, is_chain)


def _is_continuous(site: Site) -> bool:
    return _is_latent(site) and not site["fn"].support.is_discrete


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
    if law.support.is_discrete and name.endswith("_unobserved"):
        raise TypeError(
            f"obs_mask makes {name!r} a discrete latent site that is not marked to be summed "
            "out. Leave the missing entries out with numpyro.handlers.mask, which gives the same "
            "posterior, and draw them afterwards with Predictive."
        )
    shape = law.shape(site["kwargs"].get("sample_shape", ()))
    if law.support.is_discrete:
        return jnp.full(shape, _range_of(site).start, jnp.int32)
    to_support = bijection(law)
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
        limit = np.inf if is_identity(to_support) else _FURTHEST_START
        free = jnp.where(jnp.isfinite(mean), jnp.clip(mean, -limit, limit), 0)
    return to_support(free)


def _sites_of(model: Model) -> dict[str, Site]:
    seeded = handlers.seed(model.fn, np.zeros(2, np.uint32))
    return handlers.trace(seeded).get_trace(*model.args, **model.kwargs)


def find_latents(model: Model, given: list[Sites]) -> Latents:
    """The latent sites, started at each of the `given` points, which may name only some of them.

    A site that a point leaves out starts at its prior's mean, given the sites before it. The model
    is only traced, and one compiled program then computes all the starts.
    """

    def trace_from(values: Sites) -> dict[str, Site]:
        started = handlers.substitute(
            model.fn, substitute_fn=lambda s: _first_value(model, values, s)
        )
        sites = _sites_of(model._replace(fn=started))
        names = [name for name, site in sites.items() if _is_continuous(site)]
        if not names:
            raise ValueError(
                "The model has no latent site that is continuous. Leave obs= out of one."
            )
        if unknown := sorted(set(values) - set(names)):
            raise ValueError(
                f"initial or hints names {unknown}, but the latent sites to start are {names}."
            )
        return sites

    def survey(given: list[Sites]) -> Latents:
        points, outcome = [], Outcome.ok()
        for values in given:
            sites = trace_from(values)
            latent = {name: site for name, site in sites.items() if _is_continuous(site)}
            free = {k: bijection(site["fn"]).inv(site["value"]) for k, site in latent.items()}
            points.append(jax.tree.map(lambda x: jnp.asarray(x, float), free))
            for name in values:
                message = f"initial or hints puts {name!r} outside its support. Start inside it."
                is_allowed = jnp.all(is_inside(latent[name]["fn"], latent[name]["value"]))
                is_allowed &= jnp.isfinite(free[name]).all()
                outcome = outcome.then(fail_if(~is_allowed, Status.INVALID_PARAMETER, message))

        def added(suffix: str, sibling: str) -> list[str]:
            return [
                k
                for k in latent
                if k.endswith(suffix) and k.removesuffix(suffix) + sibling in sites
            ]

        is_missing = {
            name: _used_entries(latent[name], free[name])
            for name in added("_unobserved", "_observed")
        }
        angles = dict.fromkeys(added("_unwrapped", "_factor"))
        discrete = [_as_variable(x) for k, x in sites.items() if _is_latent(x) and k not in latent]
        return Latents(points, is_missing, angles, dict.fromkeys(discrete), outcome)

    return _call(capture("model", survey, given), given)


def _used_entries(site: Site, free: Array) -> Array:
    """Which of a site's unconstrained coordinates its masks let count."""
    law = unwrapped(site["fn"])
    onto = bijection(law)
    rank = law.event_dim + onto.domain.event_dim - onto.codomain.event_dim
    flags = jnp.asarray(mask_of(site["fn"]))
    return jnp.broadcast_to(flags.reshape(flags.shape + (1,) * rank), free.shape)


def _constrained(free: Sites, site: Site) -> Array | None:
    """A latent site's value. The map's log-slopes go in a site that no handler scales or masks."""
    if site["type"] != "sample" or site["name"] not in free:
        return None
    law, z = site["fn"], free[site["name"]]
    onto = IdentityTransform() if law.support.is_discrete else bijection(law)
    step = site["infer"].get("_scan_current_index")
    if (
        step is not None
        and z.ndim > len(law.shape()) - onto.codomain.event_dim + onto.domain.event_dim
    ):
        z = z[step]
    if is_identity(onto):
        return z
    value = onto(z)
    log_slopes = onto.log_abs_det_jacobian(z, value)
    spare = jnp.ndim(log_slopes) - value.ndim + unwrapped(law).event_dim
    numpyro.deterministic(site["name"] + _LOG_SLOPES, sum_rightmost(log_slopes, spare))
    return value


def _log_probs(site: Site) -> Array:
    log_probs = with_parts_confined(site["fn"]).log_prob(site["value"])
    if _is_latent(site) and not _is_continuous(site):  # whose entries' ranges may differ
        log_probs = jnp.where(is_inside(site["fn"], site["value"]), log_probs, -jnp.inf)
    return jnp.asarray(log_probs if site["scale"] is None else site["scale"] * log_probs)


def capture_joint(model: Model, latents: Latents) -> tuple[Function, list[Sites]]:
    """The function from a point to its `Joint`, and the starts, which lack any discrete sites.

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
        started = handlers.substitute(model.fn, substitute_fn=functools.partial(_constrained, free))
        sites = _sites_of(model._replace(fn=started))
        samples = [site for site in sites.values() if site["type"] == "sample"]
        observed = [site for site in samples if site["is_observed"]]
        for site in observed:
            check_shape(site)
        is_met = conditions(samples)  # before a law adds parameters that it has worked out
        terms = {site["name"]: _log_probs(site) for site in samples}
        derived = {k: v["value"] for k, v in sites.items() if v["type"] == "deterministic"}

        rest = []
        for name in free:
            log_slopes = jnp.asarray(derived.pop(name + _LOG_SLOPES, 0.0))
            if name in kept:
                is_used = latents.is_missing[name]
                log_slopes = jnp.where(mask_of(sites[name]["fn"]), log_slopes, 0)
                log_normal = -(point[name] ** 2) / 2 - LOG_SQRT_2PI
                rest.append(jnp.where(is_used.ravel()[kept[name]], 0, log_normal).sum())
            rest.append(log_slopes.sum())
        dtype = float_type_of(point)
        total = sum(rest, jnp.zeros((), dtype)).astype(dtype)
        return Joint(
            total_of(terms, total),
            terms,
            total,
            latent={name: sites[name]["value"] for name in free},
            deterministic=derived,
            is_met=is_met,
            is_rounded={
                name: _is_rounded(sites[name], z)
                for name, z in free.items()
                if name + _LOG_SLOPES in sites
            },
            with_probabilities={x["name"]: None for x in observed if takes_probabilities(x["fn"])},
        )

    points = [
        point | {name: point[name].ravel()[index] for name, index in kept.items()}
        for point in latents.points
    ]
    discrete = {own.name: jax.ShapeDtypeStruct(own.shape, np.int32) for own in latents.discrete}
    return capture("model", joint, points[0] | discrete), points


def total_of(terms: Sites, rest: Array) -> Array:
    """The log-density."""
    return sum((term.sum() for term in terms.values()), rest).astype(rest.dtype)


def _is_rounded(site: Site, free: Array) -> Array:
    back = bijection(site["fn"]).inv(site["value"])
    size, tiny = jnp.abs(site["value"]), jnp.finfo(free.dtype).tiny
    is_underflowing = jnp.any((size > 0) & (size < _NEAR_UNDERFLOW * tiny))
    return is_underflowing | ~jnp.all(jnp.abs(back - free) < _LOST_DIGITS)


def masked(term: Array, is_met: Array) -> Array:
    """A site's terms, which are -inf where one of its conditions fails."""
    pairs = zip(is_met.shape[::-1], term.shape[::-1], strict=False)
    fits = is_met.ndim <= term.ndim and all(a in (1, b) for a, b in pairs)
    return jnp.where(is_met if fits else is_met.all(), term, -jnp.inf)


def confined(joint: Function, start: Sites) -> tuple[Function, Sites, Outcome]:
    """The log-density, which is -inf where a condition fails, a start, and any failure.

    Each term is masked by itself, so that a sum over groups stays one.
    """
    is_met = joint.part(lambda j: j.is_met)

    def only(chosen: list[Condition]) -> Function:
        return is_met.part(lambda flags: {condition: flags[condition] for condition in chosen})

    doubtful = [condition for condition, is_sure in always_true(is_met).items() if not is_sure]
    fixed = [
        condition
        for condition in doubtful
        if is_met.part(operator.itemgetter(condition)).is_constant
    ]
    moving = [x for x in doubtful if x not in fixed and x.kind != IGNORED]
    outcome = check_fixed(only(fixed), start)
    if moving:
        start, later = check_moving(*jax.lax.stop_gradient((only(moving), start)))
        outcome = outcome.then(later)
    bounds = [condition for condition in moving if condition.kind == BOUND]
    if not bounds:
        return joint.part(lambda j: j.log_density), start, outcome
    parts = joint.part(lambda j: (j.terms, j.rest, [j.is_met[condition] for condition in bounds]))

    def log_density(point: Sites) -> Array:
        terms, rest, flags = parts(point)
        for condition, is_met in zip(bounds, flags, strict=True):
            terms[condition.site] = masked(terms[condition.site], is_met)
        return total_of(terms, rest)

    return capture("model", log_density, start), start, outcome
