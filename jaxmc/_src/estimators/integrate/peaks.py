"""Looks over the whole box for peaks that the scan along the axes did not pass through.

The lines through one point describe a peak that is a product of functions of the coordinates.
Probes are spread over the box, and one that is far higher than that product lies on the flank of
another peak. The lines through it give that peak's mass and its place on each axis, however faint
the flank is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.base.trees import indices

_MOST_PEAKS = 8  # the first included. Any more are left to the even share of the points
_PROBES_A_NODE = 16  # so that each node of an axis is probed at several places along the others
_LOG_EXCESS = 5.0  # beyond the product. VEGAS copes with a peak that is not as far from one
_LOG_SLIGHT = 7.0  # a peak with this much less mass than the first is left to VEGAS too
_EVEN_SHARE = 0.25  # of the points, spread over all nodes for the peaks that were not found


def num_evaluations(num_dims: int, num_nodes: int) -> int:
    """The most that `further_peaks` makes."""
    return _PROBES_A_NODE * num_nodes + _MOST_PEAKS * (num_dims * num_nodes + 1)


class _Search(NamedTuple):
    number: Array  # of the peak
    base: Array  # a point on it, as a column
    log_probes: Array  # -inf for those that some peak explains
    shares: Array  # of each node of each axis, added up over the peaks


def _probes(num_dims: int, num_nodes: int) -> Array:
    """Columns of nodes' numbers, by Roberts's (2018) extension of the golden ratio's sequence."""
    ratio = 2.0
    for _ in range(64):  # to the root of x^(d + 1) = x + 1
        ratio = (1 + ratio) ** (1 / (num_dims + 1))
    steps = (2**32 * ratio ** -np.arange(1.0, num_dims + 1)).astype(np.uint32)
    fractions = indices((1, _PROBES_A_NODE * num_nodes)).astype(jnp.uint32) * steps[:, None]
    return ((fractions >> 16) * np.uint32(num_nodes) >> 16).astype(jnp.int32)


def further_peaks(
    values: Callable[[Array], Array], nodes: Array, widths: Array, center: Array, core: Array
) -> tuple[Array, Array]:
    """Whether there are any, and the share of the points that each node of each axis should get.

    Args:
        values: maps columns of points to columns of the integrand's components.
        nodes: a row of points for each axis, spread over it.
        widths: the length that each stands for.
        center: the first peak, as a column.
        core: the width of that peak along each axis.
    """
    num_dims, num_nodes = nodes.shape

    def log_height(x: Array) -> Array:
        logs = jnp.log(jnp.abs(values(x)).max(0))
        return jnp.where(logs < jnp.inf, logs, -jnp.inf)

    probes = _probes(num_dims, num_nodes)
    points = jnp.take_along_axis(nodes, probes, axis=1)
    log_heights = log_height(jnp.concatenate([center, points], axis=1))
    least_log_mass = log_heights[0] + jnp.log(core).sum() - _LOG_SLIGHT

    def follow(state: _Search) -> _Search:
        on_axis = np.eye(num_dims, dtype=bool)[..., None]
        lines = jnp.where(on_axis, nodes[None], state.base[..., None]).reshape(num_dims, -1)
        logs = log_height(jnp.concatenate([state.base, lines], axis=1))
        log_base, rises = logs[0], logs[1:].reshape(nodes.shape) - logs[0]
        predicted = log_base + jnp.take_along_axis(rises, probes, axis=1).sum(0)
        log_probes = jnp.where(
            state.log_probes <= predicted + _LOG_EXCESS, -jnp.inf, state.log_probes
        )

        log_masses = rises + jnp.log(widths)
        log_lengths = logsumexp(log_masses, axis=1, keepdims=True)
        counts = (state.number > 0) & ~(log_base + log_lengths.sum() < least_log_mass)
        shares = state.shares + jnp.where(counts, jnp.exp(log_masses - log_lengths), 0)
        return _Search(
            state.number + 1, points[:, jnp.argmax(log_probes), None], log_probes, shares
        )

    def is_running(state: _Search) -> Array:
        return (state.number < _MOST_PEAKS) & (state.log_probes.max() > -jnp.inf)

    start = _Search(jnp.int32(0), center, log_heights[1:], jnp.zeros_like(nodes))
    shares = control.while_loop(is_running, follow, start).shares
    num_found = shares[0].sum()
    shares = (1 - _EVEN_SHARE) * shares / jnp.maximum(num_found, 1)
    return num_found > 0, shares + _EVEN_SHARE / num_nodes
