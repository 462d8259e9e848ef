"""Valleys of a density on the line, in which no draw lands.

When mass moves from one mode to another, the few draws between them carry all of it, at a great
speed. If there are none, the mean of the draws' derivatives misses that flow.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.trees import take
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.quadrature.gauss import at_nodes, gauss_rule
from jaxmc._src.numerics.quadrature.partition import Partition

_VALLEY = 1e-4  # density times distance: about the share of a side's draws that lie in a valley
_FAINT = 1e-4  # of the mass. A mode with less beyond a valley is not drawn either
_STILL = 1e-3  # a flow between modes, over that within them, which the quadrature tells from none
_WAVES = 2 * np.pi * np.array([1, 2, 3])  # in the CDF, which pick out flows within the modes


def _is_in_a_valley(panels: Partition, below: Array) -> Array:
    """For each panel, given the probability below it."""
    tail = jnp.minimum(below, 1 - below)
    first, median, last = (take(panels.a, (below < u).sum() - 1) for u in (0.02, 0.5, 0.98))
    distance = jnp.maximum(last - first, jnp.abs(panels.a - median))
    widths = jnp.maximum(jnp.append(panels.a[1:], panels.b[-1]), panels.b) - panels.a  # with gaps
    return (panels.mass * distance < _VALLEY * tail * widths) & (tail > _FAINT)


def unless_across_a_valley(live: Target, fixed: Target, panels: Partition, below: Array) -> Array:
    """Zero, with a NaN derivative in whatever moves mass across a valley."""
    is_low = _is_in_a_valley(panels, below)
    has_valley = is_low.any()
    pairs = zip(jax.tree.leaves(live.fn), jax.tree.leaves(fixed.fn), strict=True)
    moving = {i: leaf for i, (leaf, still) in enumerate(pairs) if leaf is not still}
    leaves, structure = jax.tree.flatten(lax.stop_gradient(fixed.fn))

    def mean_logs(is_used: Array, parameters: dict[int, Array]) -> Array:
        """Over each panel. Their gradients are those of the logarithms of the panels' masses."""
        fn = jax.tree.unflatten(structure, [parameters.get(i, x) for i, x in enumerate(leaves)])
        a, b = (jnp.where(is_used, x, x[0]) for x in (panels.a, panels.b))
        logs = jnp.stack(at_nodes(fn, a, b, fn.width))
        weights = lax.stop_gradient(logs) + np.log(gauss_rule(a.dtype)[1])[:, None]
        return (jax.nn.softmax(weights, axis=0) * jnp.where(logs > -jnp.inf, logs, 0)).sum(0)

    def find_flows(state: tuple[Array, Any]) -> tuple[Array, dict[int, Array]]:
        is_used = state[0] & (panels.mass > 0)  # it reads the carry, or XLA would hoist it out
        modes = jnp.cumsum(is_used & ~is_low & jnp.append(False, is_low[:-1]))
        angles = _WAVES.astype(below.dtype)[:, None] * jnp.where(is_used, below, 0)[None]
        # Each mode gets a number of its own, so that flows among several do not cancel.
        rows = jnp.concatenate([jnp.sqrt(modes.astype(below.dtype))[None], jnp.sin(angles)])
        rows = (rows - (rows * panels.mass[None]).sum(1, keepdims=True)) * panels.mass[None]
        _, pull_back = jax.vjp(partial(mean_logs, is_used), {i: leaves[i] for i in moving})
        flows = jax.tree.map(jnp.abs, jax.vmap(pull_back)(rows)[0])
        return jnp.asarray(False), {i: ~(x[0] <= _STILL * x.max(0)) for i, x in flows.items()}

    # A loop of one turn at most, which unlike a branch is skipped under `vmap` too.
    start = has_valley, {i: jnp.zeros(x.shape, bool) for i, x in moving.items()}
    _, crosses = control.while_loop(lambda state: state[0], find_flows, start)
    terms = [nan_gradient_where(crosses[i], x) for i, x in moving.items()]
    terms += [nan_gradient_where(has_valley, end) for end in (live.low, live.high)]
    return sum(terms[1:], terms[0]).astype(live.dtype)
