"""Integrates out effects that do not split into groups, by one draw from Laplace's approximation.

Given the shared parameters, Newton's method finds the effects' mode and precision. The estimate is
the ratio of the joint density to that normal law at a draw from it. It is exact for a normal
likelihood. For any other it varies more with every effect, so it serves a few hundred at most.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxmc._src.backend import control
from jaxmc._src.backend.lanes import lane_by_lane
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.trees import select
from jaxmc._src.core.random import Stream
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.posteriors.hierarchical.marginal import Integrated, Marginal, floats_across
from jaxmc._src.tracing.capture import Function

MOST_COUPLED = 256  # effects: a proposal then takes a millisecond, and an audit half a minute
_MOST_STEPS, _REMOTE_STEPS = 16, 2  # factorisations
_STEPS_PER_FACTOR = 5
_ARRIVED = 0.1  # deviations between the mode and where the last step ended
_COARSE, _UNRESOLVED = 16.0, 4.0  # floats within a deviation; with fewer, rounding rules the ratio


class _Point(NamedTuple):
    effects: Array
    value: Array
    step: Array
    length: Array  # the share of that step to take
    squared_distance: Array  # to the mode, in deviations
    first_miss: Array  # the same after the first step, which for a normal law is exact


class _Newton(NamedTuple):
    effects: Array
    factor: Array  # Cholesky's, of the precision before the last step
    length: Array  # the share of a full step that the next one takes
    distance: Array  # in deviations, that is left to go
    number: Array


class LaplaceMarginal(Marginal):
    """`log_density(shared, (effects,))` is the joint one, of a single vector of effects."""

    log_density: Function

    @property
    def cost(self) -> int:
        size = self.center[0].size
        return size * (2 * self.log_density.cost + size**2 // 16)

    @property
    def width(self) -> int:
        return self.center[0].size * self.log_density.width

    @property
    def most_nodes(self) -> int:
        return 1

    @property
    def chunk_size(self) -> int:
        return 64

    def _at(self, shared: Array, effects: Array) -> Array:
        return self.log_density(shared, (effects,))

    def _precision(self, shared: Array, effects: Array) -> Array:
        return -jax.jacrev(jax.grad(self._at, 1), 1)(shared, effects)

    def _find_mode(self, shared: Array, most_steps: Array) -> _Newton:
        """The effects' conditional mode, and the Cholesky factor of their precision there.

        This is Newton's method, damped wherever a step falls. It ends once the last factor is that
        of a point within a deviation of the mode, or the density has shown itself to be quadratic.
        """
        evaluate = jax.value_and_grad(self._at, 1)

        def step(state: _Newton) -> _Newton:
            precision = self._precision(shared, state.effects)
            factor = jnp.linalg.cholesky(precision, symmetrize_input=False)
            # Where the density is not concave, a dominant diagonal still gives a step uphill.
            diagonal = jnp.diag(jnp.sqrt(jnp.abs(precision).sum(1) + self.scale[0] ** -2))
            is_concave = jnp.isfinite(jnp.diagonal(factor)).all()
            factor = jnp.where(is_concave, factor, diagonal)

            # A gradient costs far less than the precision, so each factor serves several steps.
            def advance(number: Array, here: _Point) -> _Point:
                trial = here.effects + here.length * here.step
                value, gradient = evaluate(shared, trial)
                step = cho_solve((factor, True), gradient)
                squares = (step * gradient).sum()
                length = jnp.minimum(2 * here.length, 1)
                first_miss = jnp.where(number == 1, squares, here.first_miss)
                there = _Point(trial, value, step, length, squares, first_miss)
                is_higher = value > here.value - _ARRIVED
                return select(is_higher, there, here._replace(length=here.length / 4))

            endless = jnp.full((), jnp.inf, self.dtype)
            first = _Point(
                state.effects, -endless, 0 * state.effects, state.length, endless, endless
            )
            last = control.repeat(_STEPS_PER_FACTOR, advance, first)
            # The factor is that of the mode only if the steps before it had nearly got there.
            moved = jnp.abs(matmul(factor.T, last.effects - state.effects)).max()
            is_quadratic = last.first_miss < (_ARRIVED * moved / 10) ** 2
            is_trusted = is_concave & ((moved < 1) | is_quadratic)
            distance = jnp.where(is_trusted, jnp.sqrt(last.squared_distance), jnp.inf)
            return _Newton(last.effects, factor, last.length, distance, state.number + 1)

        one = jnp.ones((), self.dtype)
        start = _Newton(self.center[0], jnp.diag(self.scale[0]), one, one, jnp.int32(0))
        return control.while_loop(
            lambda state: ~(state.distance < _ARRIVED) & (state.number < most_steps), step, start
        )

    def _approximation(self, x: Array) -> tuple[Array, Array]:
        mode = self._find_mode(x, jnp.int32(_MOST_STEPS))

        def log_density(x: Array) -> Array:
            gradient = jax.grad(self._at, 1)(x, mode.effects)
            effects = mode.effects + cho_solve((mode.factor, True), gradient)
            factor = jnp.linalg.cholesky(self._precision(x, effects))
            return self._at(x, effects) + (LOG_SQRT_2PI - jnp.log(jnp.diagonal(factor))).sum()

        return jax.value_and_grad(log_density)(x)

    def _estimate(self, shared: Array, is_remote: Array, z: Array) -> Integrated:
        mode = self._find_mode(shared, jnp.where(is_remote, _REMOTE_STEPS, _MOST_STEPS))
        effects = mode.effects + solve_triangular(mode.factor, z, lower=True, trans="T")
        inverse_scales = jnp.diagonal(mode.factor)
        log_q = (jnp.log(inverse_scales) - z**2 / 2 - LOG_SQRT_2PI).sum()
        num_floats = floats_across(mode.effects, 1 / inverse_scales).min()
        is_void = num_floats < _UNRESOLVED
        return Integrated(
            jnp.where(is_void, -jnp.inf, self._at(shared, effects) - log_q),
            (effects,),
            is_coarse=num_floats < _COARSE,
            is_lost=~(mode.distance < 1) & ~is_void & ~is_remote,
        )

    # Points go one at a time: two batched factorisations at once can deadlock a CPU's threads.

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Laplace's approximation. One more Newton step carries the mode's own derivative."""
        return lane_by_lane(lambda own, _: LaplaceMarginal._approximation(*own), (self, x))

    def integrate_chunk(self, shared: Array, is_remote: Array, stream: Stream) -> Integrated:
        def estimate(*point: Array) -> Integrated:
            return lane_by_lane(lambda own, _: LaplaceMarginal._estimate(*own), (self, *point))

        z = stream.draw((len(shared), self.center[0].size)).normal(self.dtype)
        return jax.vmap(estimate)(shared, is_remote, z)
