"""How each method of the front door makes its sampler."""

import jax.numpy as jnp
import numpy as np

from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import SamplingError, Status, is_eager
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import sealed
from jaxmc._src.posteriors.hierarchical.sampler import compose_with_effects
from jaxmc._src.posteriors.ladder import build_by_ladder
from jaxmc._src.posteriors.request import Request
from jaxmc._src.posteriors.reshaped import on_arrays
from jaxmc._src.proposals.fit import as_starts, fit_proposal
from jaxmc._src.proposals.tempering import MOST_TEMPERED
from jaxmc._src.samplers.certified.cells import require_certifiable
from jaxmc._src.samplers.certified.certified import certified
from jaxmc._src.samplers.inversion.numerical import inversion
from jaxmc._src.samplers.rejection.rejection import rejection

USE_NUTS = "Use NUTS, from NumPyro or from BlackJAX through jaxmc.run_chains."
_LOOSE = 1e-4  # inversion's own default is finer than any such tolerance, at no cost for a draw


def by_inversion(request: Request) -> Sampler:
    """`inversion`, for which an initial point is one more hint."""
    layout, initial, hints = Layout.of(request.point), request.initial, request.hints
    if layout.size != 1:
        raise ValueError(f"The method 'inversion' is for the line, but a point is {layout.point}.")
    points: ArrayLike = hints
    if initial is not None:
        start_points = [initial, *as_starts(hints if np.ndim(hints) else [hints], initial)]
        points = jnp.concatenate([layout.ravel(x) for x in start_points])
    # Inversion rejects nothing, so it meets any limit on the trials.
    options = {k: v for k, v in request.options.items() if k != "max_trials"}
    is_loose = request.tolerance is not None and request.tolerance >= _LOOSE and not options
    options |= {"hints": points, "certify": request.certify}
    options["tolerance"] = None if is_loose else request.tolerance
    return on_arrays(inversion, request.logdensity_fn, request.support, request.point, **options)


def by_proof(request: Request) -> Sampler:
    """`certified`."""
    require_certifiable(request.target)
    problem = request.logdensity_fn, request.support, request.point
    return on_arrays(certified, *problem, **request.options)


def by_laplace(request: Request) -> Sampler:
    """`rejection` from a Student t at one mode."""
    fn, support = request.function, request.support
    hints, tolerance = ((), None) if request.certify else (request.hints, request.tolerance)
    proposal = fit_proposal(fn, request.start, support=support, hints=hints)
    options = {**request.options, "certify": request.certify, "progress": request.progress}
    try:
        return rejection(fn, proposal, support=support, tolerance=tolerance, **options)
    except SamplingError as error:
        if error.status != Status.UNBOUNDED_RATIO:
            raise
        message = (
            "the Student t that was fitted at the mode does not cover the density, which has "
            "another mode, a pole, or a curved or heavy tail. Check that the function returns "
            "a log-density and not a density. Then use method='adaptive', without a proof."
        )
        raise SamplingError(error.status, message) from error


def by_ladder(last_rung: str | None, request: Request) -> Sampler:
    """`rejection` from the first of the ladder's proposals that passes its audit."""
    if request.certify:
        fn, support = request.logdensity_fn, request.support
        proposal = fit_proposal(fn, request.start, support=support, method="adaptive")
        return rejection(fn, proposal, support=support, certify=True, **request.options)
    settings = request.settings(last_rung)
    return sealed(build_by_ladder(request.target, request.start_points, settings, request.squeeze))


def by_quadrature(request: Request) -> Sampler:
    """The ladder on the shared parameters, with each group's effects integrated out."""
    hierarchy = request.hierarchy
    if hierarchy is None:
        return by_normal_law("hierarchical", request)
    # A trace cannot go on to the whole ladder. Tempering would treble its compilation, so it is
    # kept for a target that is no hierarchy at all, but some shape beside plain coordinates.
    stands_in = request.method is None and request.size <= MOST_TEMPERED and not is_eager()
    settings = request.settings(None if stands_in and hierarchy.is_a_product else "mixture")
    integration = hierarchy.integration(request.target)
    return sealed(compose_with_effects(integration, request.start_points, settings, "hierarchical"))


def by_normal_law(name: str, request: Request) -> Sampler:
    """The ladder on the shared parameters, with all the effects integrated out together."""
    if request.block is None:
        raise ValueError(
            f"method={name!r} found no effects in this log-density. Leave method= out."
        )
    if obstacle := request.coupled.obstacle:
        raise SamplingError(Status.TOLERANCE_NOT_MET, f"{obstacle} {USE_NUTS}")
    integration = request.coupled.integration(request.target)
    return sealed(
        compose_with_effects(integration, request.start_points, request.settings("mixture"), name)
    )
