"""Valleys of a density on the line, in which no draw lands.

When mass moves from one mode to another, the few draws between them carry all of it, at a great
speed. If there are none, the mean of the draws' derivatives misses that flow.
"""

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


def _modes(panels: Partition) -> tuple[Array, Array]:
    """For each panel, the probability below it and how many valleys lie there."""
    below = jnp.cumsum(panels.mass) - panels.mass
    tail = jnp.minimum(below, 1 - below)
    first, median, last = take(
        panels.a, (below[None] < np.array([[0.02], [0.5], [0.98]])).sum(1) - 1
    )
    distance = jnp.maximum(last - first, jnp.abs(panels.a - median))
    widths = jnp.maximum(jnp.append(panels.a[1:], panels.b[-1]), panels.b) - panels.a  # with gaps
    is_low = (panels.mass * distance < _VALLEY * tail * widths) & (tail > _FAINT)
    is_end = ~is_low & jnp.append(False, is_low[:-1])
    return below, jnp.cumsum(is_end)


def unless_across_a_valley(live: Target, fixed: Target, panels: Partition) -> Array:
    """Zero, with a NaN derivative in whatever moves mass across a valley."""
    below, mode = _modes(panels)
    has_valley = mode[-1] > 0
    pairs = zip(jax.tree.leaves(live.fn), jax.tree.leaves(fixed.fn), strict=True)
    moving = {i: leaf for i, (leaf, still) in enumerate(pairs) if leaf is not still}
    leaves, structure = jax.tree.flatten(lax.stop_gradient(fixed.fn))

    def mean_logs(parameters: dict[int, Array]) -> Array:
        """Over each panel. Their gradients are those of the logarithms of the panels' masses."""
        fn = jax.tree.unflatten(structure, [parameters.get(i, x) for i, x in enumerate(leaves)])
        a, b = (jnp.where(panels.mass > 0, x, x[jnp.argmax(panels.mass)]) for x in panels[:2])
        logs = jnp.stack(at_nodes(fn, a, b, fn.width))
        weights = lax.stop_gradient(logs) + np.log(gauss_rule(a.dtype)[1])[:, None]
        return (jax.nn.softmax(weights, axis=0) * jnp.where(logs > -jnp.inf, logs, 0)).sum(0)

    def find_flows(_: Any) -> tuple[Array, dict[int, Array]]:
        angles = _WAVES.astype(below.dtype)[:, None] * below[None]
        # Each mode gets a number of its own, so that flows among several do not cancel.
        rows = jnp.concatenate([jnp.sqrt(mode.astype(below.dtype))[None], jnp.sin(angles)])
        rows = (rows - (rows * panels.mass[None]).sum(1, keepdims=True)) * panels.mass[None]
        _, pull_back = jax.vjp(mean_logs, {i: leaves[i] for i in moving})
        flows = jax.tree.map(jnp.abs, jax.vmap(pull_back)(rows)[0])
        return jnp.asarray(False), {i: ~(x[0] <= _STILL * x.max(0)) for i, x in flows.items()}

    # A loop of one turn at most, which unlike a branch is skipped under `vmap` too.
    start = has_valley, {i: jnp.zeros(x.shape, bool) for i, x in moving.items()}
    _, crosses = control.while_loop(lambda state: state[0], find_flows, start)
    terms = [nan_gradient_where(crosses[i], x) for i, x in moving.items()]
    terms += [nan_gradient_where(has_valley, end) for end in (live.low, live.high)]
    return sum(terms[1:], terms[0]).astype(live.dtype)
