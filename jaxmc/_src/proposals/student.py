"""A Student t at each mode, refitted to importance weights (Cappé et al. 2008).

Where a weight stays large, a component is added on top of it, as in incremental mixture importance
sampling (Raftery and Bao 2010). That follows a skewed or gently curved target.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.vectors import squared_lengths
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.trees import indices, select, take
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.weights import truncated_weights, usable, with_even_share
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.proposals.mixture_proposal import MixtureProposal
from jaxmc._src.proposals.modes import NO_MODE, Modes
from jaxmc._src.proposals.student_mixture import CORE_DF
from jaxmc._src.proposals.unbounding import Unbounded
from jaxmc._src.samplers.rejection.weighing import Weighed, weigh

_CAUCHY_SHARE = 0.05  # enough for an audit to see a tail far wider than the fit
_MOST_REFITS = 40  # blocks, which is room to add every component and let the mixture settle
_MOST_ADDED = 11  # components; a target that needs more is better served by a triangular map
_TILT = 1.5  # the power of the weights that is fitted to, which leans to where the fit is thin
_SETTLED = 0.02  # a fit's squared change for each coordinate, below which a block buys nothing
_ROUGH = 5.0  # times a normal target's largest weight: a new component then shortens the audit
_NUM_CALM = 3  # blocks without such a weight, after which a mixture stops growing
_NEW_SHARE = 0.1  # gives a new component a few hundred draws to be fitted from
_EVEN_SHARE = 0.05  # is spread evenly, so that a light component keeps getting draws


class _Fitting(NamedTuple):
    proposal: MixtureProposal
    most_components: Array
    num_blocks: Array
    num_calm_due: Array  # blocks that must still pass without a large weight
    is_running: Array


@compiled("is_single", "has_ridges", effort="least")
def _from_laplace(density: Unbounded, modes: Modes, is_single: bool, has_ridges: bool) -> _Fitting:
    target, kept = density.target, slice(1 if is_single else None)
    count = jnp.minimum(modes.num_found, modes.heights[kept].size)
    outcome = modes.outcome.then(
        fail_if(modes.num_found == 0, Status.TOLERANCE_NOT_MET, NO_MODE),
        fail_if(
            ~modes.is_complete | (modes.num_found > count),
            Status.TOLERANCE_NOT_MET,
            "the target has {value} modes or more, too many for this method. Leave method= out, "
            "or use MCMC (jaxmc.run_chains).",
            value=modes.num_found,
        ),
    )
    shares = _with_floor(jax.nn.softmax(modes.log_masses[kept]), count)
    # A solver may never return from a point as far out as a Cauchy draw.
    cauchy_share = 0 if target.has_open_loop else _CAUCHY_SHARE
    proposal = MixtureProposal(
        outcome=outcome,
        layout=target.layout,
        unbounding=density.unbounding,
        center=density.unbounding.inverse(modes.shapes.center[:1].T)[:, 0],
        components=take(modes.shapes, kept),
        shares=np.array([[1 - cauchy_share], [cauchy_share]], target.dtype) * shares[None],
        count=count,
        num_direct=jnp.int32(shares.size),
        transport=None,
        dependence=jnp.zeros((), target.dtype),
    )
    proposal = _with_ridges(proposal, modes) if has_ridges else proposal
    most_components = jnp.minimum(proposal.count + _MOST_ADDED, shares.size)
    return _Fitting(proposal, most_components, jnp.int32(0), jnp.int32(0), outcome.is_ok)


def _with_floor(shares: Array, count: Array) -> Array:
    floored = with_even_share(shares / shares.sum(), _EVEN_SHARE, count.astype(shares.dtype))
    return jnp.where(indices(shares.shape) < count, floored, 0)


def _with_shares(proposal: MixtureProposal, shares: Array) -> MixtureProposal:
    """The mixture with these shares for its components, and its Cauchy laws' part of each."""
    parts = proposal.shares.sum(1, keepdims=True)
    return proposal._replace(shares=parts / parts.sum() * shares[None])


def _with_component(components: Ellipsoids, k: Array, new: Ellipsoids) -> Ellipsoids:
    return jax.tree.map(lambda table, row: table.at[k].set(row, mode="drop"), components, new)


def _match_moments(own: Ellipsoids, z: Array, weights: Array) -> tuple[Ellipsoids, Array]:
    """A component moved toward its weighted, whitened points, and the square of that change."""
    size, identity = len(z), jnp.eye(len(z), dtype=z.dtype)
    # As in the EM of a Student t, a far point pulls no harder than one some five deviations out.
    pull = jnp.sqrt(jnp.minimum(1, (25 + 4 * size) / squared_lengths(z)))
    z = materialize(jnp.where((weights > 0)[None], z * materialize(pull)[None], 0))
    weights /= weights.sum()
    mean = matmul(z, weights)
    change = matmul(z * weights[None], z.T) - mean[:, None] * mean[None] - identity
    # James and Stein's shrinkage keeps a change as far as it exceeds its own noise. Some of the
    # old shape always stays, so that a few heavy points cannot flatten the new one.
    signal = (change**2).sum() + 2 * (mean**2).sum()
    noise = size * (size + 3) * (weights**2).sum()
    step = jnp.clip(1 - noise / signal, 0, 0.9)
    factor = jnp.linalg.cholesky(identity + step * change)
    new = Ellipsoids(
        own.center + matmul(own.axes, step * mean),
        matmul(own.axes, factor),
        solve_triangular(factor, own.inverse_axes, lower=True),
        own.log_determinant + jnp.log(jnp.diagonal(factor)).sum(),
    )
    is_sound = jnp.isfinite(new.log_determinant)
    return select(is_sound, new, own), jnp.where(is_sound, step**2 * signal / size, 0)


class _Update(NamedTuple):
    components: Ellipsoids
    shares: Array
    change: Array


@compiled(effort="low")
def _refit(state: _Fitting, drawn: Weighed) -> _Fitting:
    """One step of EM on a block of draws, and perhaps a new component.

    Each component matches the weighted moments of its share of the draws. If one draw still has a
    large weight after that, the proposal is too thin there, and a new component starts at that
    draw. The fit goes on until the components stop moving, or for a fixed number of blocks after
    the last one was added.
    """
    proposal = state.proposal
    y, log_jacobian = proposal.columns(drawn.x)
    size, old_shares = len(y), proposal.shares.sum(0)
    log_weights = usable(drawn.log_p - drawn.log_q)
    weights = truncated_weights(log_weights)
    tilted, log_q = materialize((jnp.exp(_TILT * jnp.log(weights)), drawn.log_q - log_jacobian))

    def refit_one(k: Array, update: _Update) -> _Update:
        own = proposal.component(k)
        z = own.shape.whiten(y)
        core, cauchy = own.log_terms(squared_lengths(z))
        held = (jnp.exp(core - log_q) + jnp.exp(cauchy - log_q)) * tilted
        held = materialize(jnp.where(jnp.isfinite(held), held, 0))
        new, change = _match_moments(own.shape, z, held)
        return _Update(
            _with_component(update.components, k, new),
            update.shares.at[k].set(held.sum()),
            update.change + old_shares[k] * change,
        )

    start = _Update(proposal.components, old_shares, jnp.zeros((), y.dtype))
    components, shares, change = control.staged_range(0, proposal.count, refit_one, start)
    shares = jnp.where(shares.sum() > 0, _with_floor(shares, proposal.count), old_shares)
    change += jnp.abs(shares - old_shares).sum() ** 2
    refitted = _with_shares(proposal._replace(components=components), shares)

    # The first block judges Laplace's fit, whose faults a refit may cure.
    worst, num_blocks = jnp.argmax(log_weights), state.num_blocks + 1
    is_rough = weights[worst] > _ROUGH * (1 + size / CORE_DF) ** 0.5
    is_growing = is_rough & (num_blocks > 1) & (proposal.count < state.most_components)
    is_growing &= num_blocks + _NUM_CALM < _MOST_REFITS
    num_calm_due = jnp.where(is_growing, _NUM_CALM + 1, state.num_calm_due - 1)
    is_moving = (change > _SETTLED) | (is_rough & (num_blocks == 1))
    has_grown = state.num_calm_due > 0  # its many small components never quite stand still
    return _Fitting(
        select(is_growing, _grown(refitted, y[:, worst]), refitted),
        state.most_components,
        num_blocks,
        num_calm_due,
        is_running=((num_calm_due > 0) | (is_moving & ~has_grown)) & (num_blocks < _MOST_REFITS),
    )


def _grown(proposal: MixtureProposal, y: Array) -> MixtureProposal:
    """The mixture with a new component at a point, shaped like the nearest one."""
    components, shares, count = proposal.components, proposal.shares.sum(0), proposal.count
    z = (components.inverse_axes * (y[None] - components.center)[:, None]).sum(2)
    nearest = jnp.argmin(jnp.where(shares > 0, (z**2).sum(1), jnp.inf))
    shares = ((1 - _NEW_SHARE) * shares).at[count].set(_NEW_SHARE, mode="drop")
    return _with_shares(proposal, shares)._replace(
        components=_with_component(components, count, take(components, nearest)._replace(center=y)),
        count=count + 1,
    )


def _with_ridges(proposal: MixtureProposal, modes: Modes) -> MixtureProposal:
    """The mixture with a new component on each ridge, as far as it has room."""
    ridges, num_ridges = modes.ridges.components(modes.shapes)
    shares = proposal.shares.sum(0)
    num_added = jnp.minimum(num_ridges, shares.size - proposal.count)
    numbers = indices(ridges.log_determinant.shape)
    places = jnp.where(numbers < num_added, proposal.count + numbers, shares.size)
    shares *= 1 - _NEW_SHARE * num_added.astype(shares.dtype)
    return _with_shares(proposal, shares.at[places].set(_NEW_SHARE, mode="drop"))._replace(
        components=_with_component(proposal.components, places, ridges),
        count=proposal.count + num_added,
    )


def at_modes(density: Unbounded, modes: Modes, has_ridges: bool = False) -> MixtureProposal:
    """The proposal before any refit: a Student t with the shape of each mode."""
    return _from_laplace(density, modes, False, has_ridges).proposal


def fit_students(density: Unbounded, modes: Modes, is_single: bool = False) -> MixtureProposal:
    """The proposal, refitted until it stops moving. Any failure is in its status."""

    def step(state: _Fitting) -> _Fitting:
        return _refit(state, weigh(density.target, state.proposal, BlockId(state.num_blocks)))

    first = _from_laplace(density, modes, is_single, not is_single and modes.ridges.may_be_any())
    return control.staged_loop(lambda state: state.is_running, step, first).proposal
