"""The slips in a NumPyro model that NUTS would let through. Importing this module imports NumPyro.

Each site has conditions: that its value lies in its support, and its parameters in their ranges.
One that no latent site affects is checked once. One that they do affect makes the density zero
where it fails, unless the code shows that it never does.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, fail_if, warn
from jaxmc._src.base.trees import take
from jaxmc._src.core.random import Stream
from jaxmc._src.interop.numpyro_parameters import demands
from jaxmc._src.interop.numpyro_supports import (
    all_of_last,
    is_a,
    is_inside,
    through_wrappers,
    unwrapped,
)
from jaxmc._src.tracing.capture import Function

Sites = dict[str, Array]
Site = dict[str, Any]  # one of NumPyro's messages

_NUM_PROBES, _WIDEST = 256, 30.0  # points round the start, and their largest spread
_OFTEN = 0.25  # a share of the probes. Rounding may break an equation at a few far ones

# How a condition that the latent sites affect is treated.
BOUND, EQUATION, IGNORED = "zero density", "must hold everywhere", "shows as NaN"


class Condition(NamedTuple):
    """What a site needs. In its `complaint`, `{point}` stands for the entry that fails."""

    number: int
    site: str
    complaint: str
    remedy: str
    kind: str


def _conditions_of(site: Site) -> Iterator[tuple[Any, str, str, str]]:
    law, value, name = site["fn"], site["value"], site["name"]
    for demand in demands(law):
        complaint = f"at the site {name!r}, {demand.parameter} must {demand.must}, but does not"
        remedy = "Give it a prior or a formula that keeps it so, such as a Dirichlet or a softmax."
        remedy = (
            remedy
            if "add up" in demand.must
            else "Correct it, or give it a prior that keeps it so."
        )
        yield demand.is_met, complaint, remedy, EQUATION if demand.is_equation else BOUND
    if site["is_observed"] and jnp.size(value):
        value, rank = jnp.asarray(value), unwrapped(law).event_dim
        complaint = (
            f"the observation {name!r}{{entry}} is NaN or outside the support of its distribution"
        )
        remedy = "Correct it, or leave it out with numpyro.handlers.mask."
        if not is_a(unwrapped(law), "IntervalCensoredDistribution"):  # whose open ends are not read
            is_finite = all_of_last(jnp.isfinite(value), rank)
            yield through_wrappers(law, lambda _: is_finite), complaint, remedy, IGNORED
        yield is_inside(law, value), complaint, remedy, BOUND


def conditions(sites: list[Site]) -> dict[Condition, Array]:
    """Flags for where each site meets each of its conditions."""
    found = [(site["name"], *fields) for site in sites for fields in _conditions_of(site)]
    return {
        Condition(number, name, *words): jnp.asarray(flags)
        for number, (name, flags, *words) in enumerate(found)
        if flags is not True
    }


def check_shape(site: Site) -> None:
    """Refuses, or warns of, observations that broadcast into more terms than there are data."""
    law, shape = site["fn"], jnp.shape(site["value"])
    terms = jnp.broadcast_shapes(shape, law.shape())
    num_data, rank = math.prod(shape), len(terms) - law.event_dim
    num_events = math.prod(shape[: max(len(shape) - unwrapped(law).event_dim, 0)])
    if num_events <= 1 or math.prod(terms) <= num_data:  # one value may well be meant for all
        return
    message = (
        f"The site {site['name']!r} has observations of shape {shape} and a distribution of shape "
        f"{law.shape()}, which broadcast to {math.prod(terms)} terms for {num_data} data. A column "
        "has probably met a row: drop its axis of length 1, with .squeeze(). If each is meant to "
        f"count several times, pass obs=jnp.broadcast_to(obs, {terms})."
    )
    is_square = math.prod(terms) // num_data in shape
    is_declared = len(site["cond_indep_stack"]) >= max(rank, 2)
    if is_square and not is_declared:
        raise ValueError(message)
    warn(message)


@compiled(effort="least")
def check_fixed(fixed: Function, point: Sites) -> Outcome:
    """The first failure among conditions that no latent site affects."""
    outcome = Outcome.ok()
    for condition, flags in fixed(point).items():
        entry = jnp.unravel_index(jnp.argmin(flags), flags.shape)
        complaint = condition.complaint.replace("{entry}", "[{point}]" if flags.ndim else "")
        message = f"{complaint}. {condition.remedy}"
        outcome = outcome.then(fail_if(~flags, Status.INVALID_PARAMETER, message, point=entry))
    return outcome


@compiled(effort="low")
def check_moving(moving: Function, start: Sites) -> tuple[Sites, Outcome]:
    """The nearest of some points that meets the bounds, and any condition that hardly holds."""
    layout = Layout.of(start)
    center = layout.ravel(start)
    spread = np.append(0, np.geomspace(1 / _WIDEST, _WIDEST, _NUM_PROBES - 1)).astype(center.dtype)
    # Uniforms compile far sooner than normals. Every other probe also spreads by the start's size.
    offsets = 2 * Stream.fixed().draw((_NUM_PROBES, layout.size)).uniform(center.dtype) - 1
    units = 1 + (np.arange(_NUM_PROBES)[:, None] % 2).astype(center.dtype) * jnp.abs(center)[None]
    probes = layout.unravel(center[None] + spread[:, None] * units * offsets)
    holds = moving.map(probes, lambda point: jax.tree.map(jnp.all, moving(point)))

    is_allowed, outcome = jnp.ones(_NUM_PROBES, bool), Outcome.ok()
    for condition, flags in sorted(holds.items(), key=lambda item: item[0].kind == EQUATION):
        complaint = condition.complaint.replace("{entry}", "")
        if condition.kind == EQUATION:
            has_failed = (is_allowed & ~flags).sum() > _OFTEN * is_allowed.sum()
            message = f"{complaint} nearly everywhere. {condition.remedy}"
        else:
            is_allowed &= flags
            has_failed = ~is_allowed.any()
            message = (
                f"{complaint}, at every point tried. {condition.remedy} If some values of the "
                "latent sites do allow it, pass them as initial=."
            )
        outcome = outcome.then(fail_if(has_failed, Status.INVALID_PARAMETER, message))
    return take(probes, jnp.argmax(is_allowed)), outcome
