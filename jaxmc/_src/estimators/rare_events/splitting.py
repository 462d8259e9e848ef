"""Subset simulation (Au and Beck 2001): a rare event as a product of likelier ones.

Each level keeps the highest eighth of the particles, and grows a Markov chain from each to refill
the population above that level. Chains move by preconditioned Crank-Nicolson steps (Cotter et al.
2013), which leave a standard normal unchanged in any dimension. Any other law gets a random walk,
since that pull to the centre would stall a chain in a heavy tail. The particles form groups that
never mix, so the spread of the groups' estimates gives the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import keep_threads, materialize
from jaxmc._src.base.floats import float_before
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.trees import indices, select
from jaxmc._src.core.random import Stream

CHAIN_LENGTH = 8  # so each level is about an eighth as likely as the last
_BEST_ACCEPTANCE = 0.35  # between a random walk's best rates in one dimension and in many
_LEVEL_SAMPLE = 4096  # particles that choose a level, which need not be an exact quantile


class Particles(NamedTuple):
    """Points, the function there, and their log-density, or 0 if they are standard normals."""

    z: Array
    values: Array
    log_density: Array


Evaluate = Callable[[Array], tuple[Particles, Outcome]]


class Population(NamedTuple):
    """Particles by group, and each group's estimate of the log-probability above `level`."""

    particles: Particles
    log_probability: Array
    level: Array
    step: Array
    num_levels: Array
    outcome: Outcome

    def log_weights(self, threshold: Array) -> Array:
        """Those of the particles in the event. Each group's add up to its estimate."""
        is_in = self.particles.values > threshold
        return jnp.where(is_in, self.log_probability[:, None] - jnp.log(is_in.shape[1]), -jnp.inf)

    @property
    def log_mean_probability(self) -> Array:
        """Of being above the level."""
        return logsumexp(self.log_probability) - jnp.log(self.log_probability.size)


def _next_level(population: Population) -> Array:
    values = population.particles.values
    values = jnp.where(population.log_probability[:, None] > -jnp.inf, values, jnp.nan)
    ordered = jnp.sort(values[:, :: -(-values.size // _LEVEL_SAMPLE)].ravel())
    count = jnp.sum(~jnp.isnan(ordered), dtype=jnp.int32)
    level = ordered[count - count // CHAIN_LENGTH - 1]
    # On a plateau, too few may lie above the quantile. Then the plateau itself is kept.
    is_plateau = 4 * CHAIN_LENGTH * jnp.sum(ordered > level) < count
    is_plateau &= (jnp.sum(ordered >= level) < 0.9 * count) | ~jnp.any(values > level)
    return jnp.fmax(jnp.where(is_plateau, float_before(level), level), population.level)


def split(
    stream: Stream,
    evaluate: Evaluate,
    start: Particles,
    threshold: Array,
    max_levels: Array | int,
    is_normal: bool,
) -> Population:
    """Raises the level until the event is common among the particles, which come by group.

    At each level, a group's estimate is multiplied by the share of its particles above that level.
    Seeds are chosen among those by systematic resampling, and every state of their chains joins the
    next population. The step adapts towards a fixed acceptance rate.
    """
    num_groups, size = start.values.shape
    dtype = start.z.dtype
    num_chains = size // CHAIN_LENGTH

    def is_running(population: Population) -> Array:
        is_alive = population.log_probability[:, None] > -jnp.inf
        num_inside = jnp.sum(is_alive & (population.particles.values > threshold))
        is_rare = CHAIN_LENGTH * num_inside < size * is_alive.sum()
        return population.outcome.is_ok & is_rare & (population.num_levels < max_levels)

    def raise_level(population: Population) -> Population:
        """One level: picks seeds above it, and grows a chain from each to refill the groups."""
        bits = stream.at_round(keep_threads(population.num_levels))
        level = jnp.minimum(_next_level(population), threshold)
        ranks = jnp.cumsum(population.particles.values > level, axis=1).astype(dtype)
        u = bits.branch("seeds").draw((num_groups, 1)).uniform(dtype)
        places = (indices((1, num_chains)).astype(dtype) + u) / num_chains * ranks[:, -1:]
        chosen = jax.vmap(lambda a, v: jnp.searchsorted(a, v, side="right"))(ranks, places)
        chosen = jnp.minimum(chosen, jnp.argmax(ranks, axis=1)[:, None])
        seeds = jax.tree.map(
            lambda x: x[indices((num_groups, 1)), chosen].reshape(-1, *x.shape[2:]),
            population.particles,
        )

        def move(state: _Chains, number: Array) -> tuple[_Chains, Particles]:
            here, step, outcome = state
            noise = bits.at_round(number).draw(here.z.shape).normal(dtype)
            pull = jnp.sqrt(1 - step**2) if is_normal else 1
            there, found = evaluate(materialize(pull * here.z + step * noise))
            coin = bits.at_round(number).branch("coin").draw(here.values.shape).uniform(dtype)
            is_taken = materialize(
                (there.values > level) & (jnp.log(coin) < there.log_density - here.log_density)
            )
            step *= jnp.exp(is_taken.mean(dtype=dtype) - _BEST_ACCEPTANCE)
            step = jnp.minimum(step, 1) if is_normal else step
            here = select(is_taken, there, here)
            return _Chains(here, step, outcome.then(found)), here

        first = _Chains(seeds, population.step, population.outcome)
        last, visited = control.scan(move, first, indices((CHAIN_LENGTH,)))

        def by_group(x: Array) -> Array:
            chains = x.reshape(CHAIN_LENGTH, num_groups, num_chains, *x.shape[2:])
            return jnp.moveaxis(chains, 0, 2).reshape(num_groups, size, *x.shape[2:])

        return Population(
            jax.tree.map(by_group, visited),
            population.log_probability + jnp.log(ranks[:, -1] / size),
            level,
            last.step,
            population.num_levels + 1,
            last.outcome,
        )

    lowest, step = jnp.full((), -jnp.inf, start.values.dtype), jnp.full((), 0.6, dtype)
    first = Population(
        start, jnp.zeros(num_groups, dtype), lowest, step, jnp.int32(0), Outcome.ok()
    )
    return control.while_loop(is_running, raise_level, first)


class _Chains(NamedTuple):
    particles: Particles
    step: Array
    outcome: Outcome
