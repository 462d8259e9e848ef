"""The posterior of a NumPyro model. Importing this module imports NumPyro."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.base.arguments import as_array
from jaxmc._src.base.status import Outcome, SamplingError, Status, checked, fail_if, is_eager
from jaxmc._src.base.struct import brief
from jaxmc._src.core.precision import with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.weights import usable
from jaxmc._src.interop.numpyro_model import (
    Model,
    Sites,
    capture_joint,
    find_latents,
    split_supports,
)
from jaxmc._src.posteriors.front_door import DEFAULT_TOLERANCE, Reshaped, from_logdensity
from jaxmc._src.posteriors.hierarchical.sampler import Hierarchical
from jaxmc._src.samplers.rejection.rejection import Rejection
from jaxmc._src.tracing.capture import Function

_NUM_PROBES = 4096  # draws, which show a share of 1e-3


def _as_sites(name: str, values: object) -> Sites:
    if not isinstance(values, Mapping):
        raise TypeError(f"{name} must be a dict of latent sites' values, not {brief(values)}.")
    return {site: as_array(f"{name}[{site!r}]", value) for site, value in values.items()}


@compiled(is_hasty=True)
def _rounding_loss(
    is_rounded: Function, x: Sites, log_p: Array, log_q: Array, limit: Array
) -> Outcome:
    """Fails if weighted points show mass where a site's value has been rounded onto an end.

    NumPyro evaluates the density at that end, so whatever lies beyond it is lost.
    """
    weights = jax.nn.softmax(usable(log_p - log_q))
    outcome = Outcome.ok()
    for name, flags in is_rounded.map(x).items():
        share = jnp.where(flags, weights, 0).sum()
        stderr = jnp.sqrt(jnp.where(flags, weights**2, 0).sum())
        remedy = "sample its logit or logarithm, or use a less extreme prior"
        message = (
            f"{{value}} or more of the mass lies so close to an end of the support of {name!r} "
            f"that rounding loses it. {with_float64(weights.dtype, remedy)}"
        )
        is_lost = share - stderr > limit
        outcome = outcome.then(fail_if(is_lost, Status.TOLERANCE_NOT_MET, message, value=share))
    return outcome


def _check_rounding(sampler: Sampler, is_rounded: Function, tolerance: float) -> Outcome:
    def check(problem: tuple[Sampler, Function], _: None) -> Outcome:
        sampler, is_rounded = problem
        limit = sampler.float_type.type(tolerance)
        if isinstance(sampler, Rejection | Hierarchical):
            drawn = sampler._weighed_block()
            return _rounding_loss(is_rounded, drawn.x, drawn.log_p, drawn.log_q, limit)
        evenly = jnp.zeros(_NUM_PROBES, sampler.float_type)
        return _rounding_loss(is_rounded, _probes(sampler), evenly, evenly, limit)

    problem = lax.stop_gradient((sampler, is_rounded))
    return check(problem, None) if is_eager() else lane_by_lane(check, problem)


@compiled(is_brief=True)
def _probes(sampler: Sampler) -> Sites:
    return draw_from(sampler, Stream.fixed(), (_NUM_PROBES,))[0]


def posterior_of(
    model: Model,
    initial: Mapping[str, Any] | None,
    hints: Sequence[Mapping[str, Any]],
    *,
    has_deterministic: bool,
    tolerance: float | None = None,
    **options: Any,
) -> Sampler:
    """What `jaxmc.interop.numpyro_posterior` returns."""
    if not isinstance(hints, Sequence):
        raise TypeError(f"hints must be a list of dicts of sites' values, not {brief(hints)}.")
    first = _as_sites("initial", {} if initial is None else initial)
    given = [first, *(first | _as_sites("each of hints", hint) for hint in hints)]
    # NumPyro's own checks would turn a NaN into a density of zero, and hide a mistake.
    with numpyro.validation_enabled(False):
        latents = find_latents(model, given)
        checked(latents.outcome)
        joint, (start, *others) = capture_joint(model, latents)
    log_density, observations = split_supports(joint, start)
    checked(observations)

    support = dict.fromkeys(latents.angles, (-np.pi, np.pi)) or None
    try:
        base = from_logdensity(
            log_density, support, initial=start, hints=others, tolerance=tolerance, **options
        )
    except SamplingError as error:
        error.add_note(f"Points are in NumPyro's unconstrained coordinates, of {sorted(start)}.")
        if error.status == Status.NAN_DENSITY and joint.result.is_rounded:
            error.add_note(
                "If a coordinate is large, rounding has put its site on an end of its support. Use "
                "float64, or a prior with less mass there."
            )
        raise
    outcome = base.validate()
    if joint.result.is_rounded:
        is_rounded = joint.part(lambda j: j.is_rounded)
        loss = checked(_check_rounding(base, is_rounded, tolerance or DEFAULT_TOLERANCE))
        outcome = outcome if is_eager() else outcome.then(loss)
    sites = joint.part(lambda j: j.latent | j.deterministic if has_deterministic else j.latent)
    posterior = Reshaped(base, sites, None)
    return posterior if is_eager() else posterior.after(latents.outcome.then(observations, outcome))
