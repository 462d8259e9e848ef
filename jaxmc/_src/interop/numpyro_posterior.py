"""The posterior of a NumPyro model. Importing this module imports NumPyro."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.base.arguments import as_array
from jaxmc._src.base.process import SHARED_STATE
from jaxmc._src.base.status import Outcome, SamplingError, Status, checked, fail_if, is_eager, warn
from jaxmc._src.base.struct import brief
from jaxmc._src.core.precision import with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.weights import usable
from jaxmc._src.interop.clips import Clips, clipped_shares
from jaxmc._src.interop.numpyro_discrete import DiscreteSites, WithDiscreteSites
from jaxmc._src.interop.numpyro_model import (
    Model,
    Sites,
    capture_joint,
    confined,
    find_latents,
)
from jaxmc._src.posteriors.front_door import from_logdensity
from jaxmc._src.posteriors.hierarchical.sampler import Hierarchical
from jaxmc._src.posteriors.request import DEFAULT_TOLERANCE
from jaxmc._src.posteriors.reshaped import Reshaped
from jaxmc._src.samplers.rejection.rejection import Rejection
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.stray_indices import check_indices

_NUM_PROBES = 4096  # draws, which show a share of 1e-3
_USE_LOGITS = (
    "Give the law logits= in place of probs=, worked out with log_ndtr or log_sigmoid, or add its "
    "log-likelihood with numpyro.factor."
)


def _as_sites(name: str, values: object) -> Sites:
    if not isinstance(values, Mapping):
        raise TypeError(f"{name} must be a dict of latent sites' values, not {brief(values)}.")
    return {site: as_array(f"{name}[{site!r}]", value) for site, value in values.items()}


@compiled(effort="least")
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


class _Suspects(NamedTuple):
    """What may distort a posterior, and can be judged only at its draws."""

    is_rounded: Function
    terms: Function
    clips: Clips


def _judge(problem: tuple[Sampler, _Suspects], tolerance: float) -> Outcome:
    sampler, (is_rounded, terms, clips) = problem
    limit = sampler.float_type.type(tolerance)
    if isinstance(sampler, Rejection | Hierarchical):
        drawn = sampler.weighed_block()[:3]
    else:
        evenly = jnp.zeros(_NUM_PROBES, sampler.float_type)
        drawn = _probes(sampler), evenly, evenly
    outcome = _rounding_loss(is_rounded, *drawn, limit)
    if clips.library is not None:
        outcome = _clipping_loss(outcome, clipped_shares(terms, clips.library, *drawn), limit)
    if clips.own is not None and is_eager():
        for name, share in jax.device_get(clipped_shares(terms, clips.own, *drawn)).items():
            if share > limit:
                warn(
                    f"A clip in the model limits a probability of the site {name!r} in {share:.1%} "
                    f"of the posterior, which changes it. {_USE_LOGITS}"
                )
    return outcome


@compiled(effort="least")
def _clipping_loss(earlier: Outcome, shares: Sites, limit: Array) -> Outcome:
    for name, share in shares.items():
        message = (
            f"NumPyro clips a probability of the site {name!r} in a share {{value}} of the "
            f"posterior, which changes it: an observation is too unlikely there. {_USE_LOGITS}"
        )
        earlier = earlier.then(
            fail_if(share > limit, Status.TOLERANCE_NOT_MET, message, value=share)
        )
    return earlier


def _check_draws(sampler: Sampler, joint: Function, tolerance: float) -> Outcome | None:
    """Fails if rounding or a clip changes the posterior. It is None if neither can."""
    terms = joint.part(lambda j: j.terms)
    suspects = _Suspects(joint.part(lambda j: j.is_rounded), terms, Clips.of(terms))
    if not jax.tree.leaves((joint.result.is_rounded, suspects.clips)):
        return None
    problem = lax.stop_gradient((sampler, suspects))
    if is_eager():
        return _judge(problem, tolerance)
    return lane_by_lane(lambda problem, _: _judge(problem, tolerance), problem)


def _blame(is_reached: Sites) -> str:
    return f"The site {next(name for name, flag in is_reached.items() if flag)!r}"


@compiled(effort="low")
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
    with SHARED_STATE, numpyro.validation_enabled(False):
        latents = find_latents(model, given)
        checked(latents.outcome)
        whole, (start, *others) = capture_joint(model, latents)
    joint, discrete = whole, None
    if latents.discrete:
        discrete = DiscreteSites.of(whole, list(latents.discrete))
        joint = capture("model", discrete.summed_out, start)
    check_indices(joint.part(lambda j: j.terms), _blame)
    log_density, start, observations = confined(joint, start)
    if discrete is not None:
        observations = observations.then(discrete.check(start))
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
        if error.status != Status.INVALID_PARAMETER and joint.result.with_probabilities:
            names = list(joint.result.with_probabilities)
            error.add_note(f"A probability of {names} may have rounded to 0 or 1. {_USE_LOGITS}")
        raise
    outcome = base.validate()
    if (loss := _check_draws(base, joint, tolerance or DEFAULT_TOLERANCE)) is not None:
        checked(loss)
        outcome = outcome if is_eager() else outcome.then(loss)
    base = base if discrete is None else WithDiscreteSites(outcome, base, discrete)
    sites = whole.part(lambda j: j.latent | j.deterministic if has_deterministic else j.latent)
    posterior = Reshaped(base, sites, None)
    return posterior if is_eager() else posterior.after(latents.outcome.then(observations, outcome))
