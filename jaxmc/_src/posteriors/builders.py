"""How each method of the front door makes its sampler."""

import jax.numpy as jnp
import numpy as np

from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import SamplingError, Status, is_eager
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import sealed
from jaxmc._src.posteriors.hierarchical.choice import hierarchical
from jaxmc._src.posteriors.hierarchical.laplace import MOST_COUPLED
from jaxmc._src.posteriors.hierarchical.partitions import MOST_SHARED
from jaxmc._src.posteriors.ladder import climb_ladder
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
        given = [initial, *as_starts(hints if np.ndim(hints) else [hints], initial)]
        points = jnp.concatenate([layout.ravel(x) for x in given])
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
    fn, support = request.logdensity_fn, request.support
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
    return sealed(climb_ladder(request.target, request.given, settings, request.squeeze))


def by_integrating_effects(request: Request) -> Sampler:
    """The ladder on the shared parameters, with the effects integrated out."""
    structure = request.structure
    if structure is None:
        raise ValueError(
            "method='hierarchical' found no vector of effects in a point of this shape. Name them "
            "with groups=, or leave method= out."
        )
    if not structure.is_within_reach:
        message = (
            f"the entries of {structure.names} are coupled, and Laplace's approximation takes at "
            f"most {MOST_COUPLED} of them, with {MOST_SHARED} shared parameters. {USE_NUTS}"
        )
        raise SamplingError(Status.TOLERANCE_NOT_MET, message)
    # A trace cannot go on to the whole ladder. Tempering would treble its compilation, so it is
    # kept for a target that is no hierarchy at all, but some shape beside plain coordinates.
    stands_in = request.method is None and request.size <= MOST_TEMPERED and not is_eager()
    settings = request.settings(None if stands_in and structure.is_a_product else "mixture")
    return sealed(hierarchical(request.target, request.given, structure, settings))


def by_integrating_all_effects(request: Request) -> Sampler:
    """The same by Laplace's approximation, of more effects than split into groups."""
    assert request.structure and request.structure.as_coupled
    structure, settings = request.structure.as_coupled, request.settings("mixture")
    return sealed(hierarchical(request.target, request.given, structure, settings))
