"""Integrates out independent groups, each by a randomly shifted trapezoid rule.

The nodes are evenly spaced in t on (-1, 1), and lie at z = 4 t / (1 - t^2) standard deviations from
the conditional mode. A uniform shift of them all makes the rule unbiased for any density (Cranley
and Patterson 1976), and lets it reach every distance, so that a heavy tail or a far hump shows in
the weights. For a normal law the relative error is 1e-2 with six nodes and 1e-4 with twelve.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.trees import indices
from jaxmc._src.core.random import Stream
from jaxmc._src.posteriors.hierarchical.conditionals import Located, locate, stencil
from jaxmc._src.posteriors.hierarchical.groups import Effects, GroupSums
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal

FEWEST_NODES = 6  # for each effect. Pilot draws add more if the estimate is too noisy
_SPREAD = 4.0  # of the map from t to z: near the best for normal, Student and log-gamma laws
_MOST_STEPS = 64  # of the search, enough to narrow onto a spike from a million times its width
_FAR_OUT_STEPS = 16  # where the shared parameters are beyond all the mass that has been found
_NEAR = 8.0  # deviations. A NaN within them is a fault, and beyond them an overflow
_HIGHEST = 60.0  # above the mode that was found, in log-density: float32 holds its exponential
_COARSE, _UNRESOLVED = 4.0, 1.0  # floats within a deviation; with fewer the sum means nothing
_HERMITE_NODES = {1: 11, 2: 5, 3: 4}  # by the number of effects, for the climbs
_MOST_WORK = 2**24  # numbers computed for one proposal, which take a few milliseconds
_SHORTEST_ROW = 64  # points. LLVM runs shorter loops mostly without vectors
_CHUNK = 2**16  # elements in the largest array, so that a few fit in a CPU's cache


class _Sum(NamedTuple):
    total: Array
    picked: Array  # the number of a node, each with a chance in proportion to its weight


class Quadrature(Marginal):
    """`fn(shared)` holds the terms without effects, and `sums` each group's."""

    sums: GroupSums

    @property
    def cost(self) -> int:
        size = len(self.center)
        return self.sums.terms.cost * (2 * len(stencil(size)) + FEWEST_NODES**size)

    @property
    def width(self) -> int:
        return self.sums.terms.width * _HERMITE_NODES[len(self.center)] ** len(self.center)

    @property
    def most_nodes(self) -> int:
        affordable = (_MOST_WORK / self.sums.terms.cost) ** (1 / len(self.center))
        return int(np.clip(affordable, 2 * FEWEST_NODES, 2**9))

    @property
    def chunk_size(self) -> int:
        width = self.sums.terms.width
        return block_size(2 * _CHUNK // width, width, smallest=_SHORTEST_ROW, largest=256)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """By adaptive Gauss-Hermite quadrature, as in lme4, since a climb needs a smooth value."""
        size, dtype = len(self.center), self.dtype
        located = locate(
            lambda effects: self.sums(x, effects),
            self.center,
            self.scale,
            jnp.int32(_MOST_STEPS),
        )
        z, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[size])
        nodes, log_weights = (
            np.array(list(itertools.product(own, repeat=size)), dtype)
            for own in (z, np.log(weights) + z**2 / 2)
        )

        def log_density(x: Array) -> Array:
            values = jax.vmap(lambda z: self.sums(x, located.frame.at(z)))(nodes)
            log_sums = logsumexp(values + log_weights.sum(1, keepdims=True), axis=0)
            return self.fn(x) + (log_sums + located.frame.log_volume).sum()

        value, gradient = jax.value_and_grad(log_density)(x)
        return jnp.where(located.frame.num_floats.min() < _UNRESOLVED, -jnp.inf, value), gradient

    def integrate_chunk(self, shared: Array, is_far_out: Array, stream: Stream) -> Integrated:
        """Arrays have a row for each group and a column for each point."""
        terms = functools.partial(self.sums.in_columns, shared)
        offset = self.fn.map(shared)
        most_steps = jnp.where(is_far_out, _FAR_OUT_STEPS, _MOST_STEPS) * (offset > -jnp.inf)
        center, scale = jax.tree.map(
            lambda own: jnp.broadcast_to(own[:, None], (own.size, len(shared))),
            (self.center, self.scale),
        )
        located = locate(terms, center, scale, most_steps[None])
        log_sums, effects = _trapezoid(terms, located, self.num_nodes, stream)
        num_floats = located.frame.num_floats.min(0)
        is_void = (num_floats < _UNRESOLVED) | (offset == -jnp.inf)
        is_lost = located.is_lost | (log_sums > _HIGHEST - 1)
        log_integrals = log_sums + _level(located) + located.frame.log_volume
        return Integrated(
            jnp.where(is_void, -jnp.inf, offset + log_integrals.sum(0)),
            tuple(own.T for own in effects),
            is_coarse=num_floats < _COARSE,
            is_lost=is_lost.any(0) & ~is_void,
        )


def _level(located: Located) -> Array:
    """What each group's log-density is measured from."""
    return jnp.where(located.height > -jnp.inf, located.height, 0)


def _trapezoid(
    terms: Callable[[Effects], Array], located: Located, num_nodes: Array, stream: Stream
) -> tuple[Array, Effects]:
    """The log of each group's sum in the units of its frame, and the node that was picked."""
    frame, level = located.frame, _level(located)
    size, shape, dtype = len(frame.center), level.shape, level.dtype
    shifts = materialize([bits.uniform(dtype) for bits in stream.bits(indices(shape), size)])
    spacing = 2 / num_nodes.astype(dtype)

    def node(number: Array) -> tuple[list[Array], Array]:
        """Its coordinates z, and its weight in the rule."""
        digits = [number // num_nodes**i % num_nodes for i in range(size)]
        t = [(k.astype(dtype) + u) * spacing - 1 for k, u in zip(digits, shifts, strict=True)]
        stretches = [1 / jnp.maximum(1 - own**2, jnp.finfo(dtype).eps) for own in t]
        pairs = list(zip(t, stretches, strict=True))
        widths = [_SPREAD * spacing * (1 + own**2) * stretch**2 for own, stretch in pairs]
        z = [_SPREAD * own * stretch for own, stretch in pairs]
        return z, functools.reduce(lax.mul, widths)

    def add(number: Array, so_far: _Sum) -> _Sum:
        z, width = node(number)
        value = terms(materialize(frame.at(z))) - level
        is_far = functools.reduce(jnp.maximum, map(jnp.abs, z)) > _NEAR
        value = jnp.where(value < jnp.inf, value, jnp.where(is_far, -jnp.inf, jnp.nan))
        weight = materialize(jnp.exp(jnp.minimum(value + jnp.log(width), _HIGHEST)))
        coin = materialize(stream.branch("pick").at_round(number).draw(shape).uniform(dtype))
        total = so_far.total + weight
        return _Sum(total, jnp.where(coin * total < weight, number, so_far.picked))

    start = _Sum(jnp.zeros(shape, dtype), jnp.zeros(shape, jnp.int32))
    total, picked = control.staged_range(0, num_nodes**size, add, start)
    return jnp.log(total), frame.at(node(picked)[0])
