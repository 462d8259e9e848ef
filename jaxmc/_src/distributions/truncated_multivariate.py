"""The multivariate normal in a box, by minimax exponential tilting (Botev 2017).

Write the vector as L x for standard normals x. Given the earlier ones, each x is confined to an
interval, so propose it from a truncated normal with a shifted mean, its tilt. The log-weight
psi(x; tilt) is concave in x and convex in the tilt. At its saddle point the bound on the weight is
the lowest of any tilt's, so rejection accepts often even when the box's probability is 1e-150.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.arguments import ArrayLike, as_floats
from jaxmc._src.base.floats import keep_inside
from jaxmc._src.base.status import Outcome, Status, checked, fail_if
from jaxmc._src.base.storage import storable
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.evaluating import unsealed
from jaxmc._src.core.info import Info, reworded, total
from jaxmc._src.core.loop import Proposals, collect, judge
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import Screened
from jaxmc._src.core.seal import Sealed
from jaxmc._src.core.sobol import as_tails, sobol_words
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.distributions.multivariate import MultivariateNormal
from jaxmc._src.distributions.truncated_normal import TruncatedNormal
from jaxmc._src.numerics.special import LOG_SQRT_2PI

_MAX_STEPS = 60  # of Newton's method, which usually needs fewer than ten
_STEP_LENGTHS = 0.5 ** np.arange(12)  # of the line search, all tried at once
_FAR_OUT = 30.0  # marginal deviations, a tenth of the tilt at which float32 gives out
_MARGIN = 0.01  # added to the log-bound, for the slope that is left at the saddle point
_NUM_SCRAMBLES, _NUM_POINTS = 16, 1024  # they give the probability to about 1e-4 of itself


@storable
class Tilting(NamedTuple):
    """The order in which coordinates are drawn, their tilts, and the log-bound on the weights."""

    order: Array
    tilt: Array
    log_bound: Array


class _Problem(NamedTuple):
    """The box about the mean, and the covariance's factor, with the coordinates in their order."""

    factor: Array
    low: Array
    high: Array

    @staticmethod
    def of(sampler: "TruncatedMultivariateNormal", order: Array) -> "_Problem":
        normal = sampler.normal
        upper = jnp.linalg.qr(normal.scale_tril[order].T, mode="r")
        factor = upper.T * jnp.sign(jnp.diagonal(upper))[None]
        return _Problem(factor, *((end - normal.loc)[order] for end in sampler.support))

    def sweep(
        self, tilt: Array, size: int, choose: Callable[[TruncatedNormal, Array], tuple[Array, Any]]
    ) -> tuple[Array, Any]:
        """Columns of x, made row by row. `choose(law, row)` gives a value of the law, and notes."""

        def step(x: Array, row: Array) -> tuple[Array, Any]:
            shift, scale = matmul(self.factor[row], x), self.factor[row, row]
            law = TruncatedNormal(shift + scale * tilt[row], scale, self.low[row], self.high[row])
            value, notes = choose(law, row)
            return x.at[row].set((value - shift) / scale), notes

        return control.scan(step, jnp.zeros((tilt.size, size), tilt.dtype), indices(tilt.shape))

    def propose(self, tilt: Array, p: Array, is_upper: Array) -> tuple[Array, Array]:
        """The points that columns of uniforms map to, and their log-weights."""

        def choose(law: TruncatedNormal, row: Array) -> tuple[Array, Any]:
            y = law._interior_icdf(p[row], is_upper[row])
            return y, (y, law._log_pdf(y) + jnp.log(law.scale))

        x, (y, log_q) = self.sweep(tilt, p.shape[1], choose)
        return y, (-(x**2) / 2 - LOG_SQRT_2PI - log_q).sum(0)


def _hardest_first(sampler: "TruncatedMultivariateNormal") -> Array:
    """Pivoted Cholesky that takes the least likely interval first (Genz and Bretz 2009)."""
    normal, size = sampler.normal, sampler.low.size

    def step(state: _Pivoting, _: Array) -> tuple[_Pivoting, Array]:
        rows, shift, is_taken = state
        scale = jnp.where(is_taken, 1, jnp.linalg.norm(rows, axis=1))
        law = TruncatedNormal(shift, scale, sampler.low, sampler.high)
        log_mass, mean, _ = law._summary()
        pivot = jnp.argmin(jnp.where(is_taken, jnp.inf, jnp.nan_to_num(log_mass)))
        direction = rows[pivot] / scale[pivot]
        column = matmul(rows, direction)
        shift += column * ((mean - shift) / scale)[pivot]
        rows -= column[:, None] * direction[None]
        return _Pivoting(rows, shift, is_taken.at[pivot].set(True)), pivot.astype(jnp.int32)

    start = _Pivoting(normal.scale_tril, normal.loc, jnp.zeros(size, bool))
    return control.scan(step, start, indices((size,)))[1]


class _Pivoting(NamedTuple):
    rows: Array  # of the factor, less their parts along the pivots so far
    shift: Array
    is_taken: Array


class _Saddle(NamedTuple):
    """A tilt, and the point x of its sequential means, where psi is least over the tilts."""

    tilt: Array
    x: Array
    psi: Array
    variance: Array


class _Newton(NamedTuple):
    point: _Saddle
    decrement: Array
    num_steps: Array


def _find_saddle(problem: _Problem) -> _Saddle:
    """Newton's method on the concave function min over tilts of psi, with steps taken in the tilt.

    Every tilt has a feasible x, so no step can leave the box.
    """
    size, dtype = problem.low.size, problem.low.dtype
    unit = problem.factor / jnp.diagonal(problem.factor)[:, None]
    identity, eps = jnp.eye(size, dtype=dtype), jnp.finfo(dtype).eps

    def at(tilt: Array) -> _Saddle:
        def choose(law: TruncatedNormal, _: Array) -> tuple[Array, Any]:
            log_mass, mean, variance = law._summary()
            return mean, (log_mass[0], variance[0] / law.scale**2)

        x, (log_mass, variance) = problem.sweep(tilt, 1, choose)
        psi = (log_mass + tilt * (tilt / 2 - x[:, 0])).sum()
        return _Saddle(tilt, x[:, 0], jnp.where(jnp.isnan(psi), -jnp.inf, psi), variance)

    def step(state: _Newton) -> _Newton:
        tilt, x, psi, variance = state.point
        gradient = matmul(x - tilt, unit) - x
        # The Hessian is -(I + L' W L). In terms of L dx it can be factored without squaring L.
        variance = jnp.clip(variance, eps**2, 1)
        inverse = solve_triangular(unit, identity, lower=True)
        stacked = jnp.concatenate([inverse, jnp.diag(jnp.sqrt(1 / variance - 1))])
        upper = jnp.linalg.qr(stacked, mode="r")
        half = solve_triangular(upper, matmul(gradient, inverse), trans=1)
        moved = solve_triangular(upper, half)
        change = moved / variance - (moved - matmul(inverse, moved))
        trials = jax.vmap(at)(tilt[None] + _STEP_LENGTHS.astype(dtype)[:, None] * change[None])
        noise = 16 * eps * (size + jnp.abs(psi) + matmul(tilt, tilt))
        best = jnp.argmax(trials.psi >= trials.psi.max() - noise)
        return _Newton(take(trials, best), matmul(half, half), state.num_steps + 1)

    def is_running(state: _Newton) -> Array:
        return (state.decrement > eps) & (state.num_steps < _MAX_STEPS)

    start = _Newton(at(jnp.zeros(size, dtype)), jnp.ones((), dtype), jnp.int32(0))
    return control.while_loop(is_running, step, start).point


class TruncatedMultivariateNormal(Sampler, Sealed):
    """A multivariate normal restricted to the box from `low` to `high`, by minimax tilting.

    Draws are exact, however unlikely the box. Acceptance falls with the dimension, and is usually
    enough up to about 100. `expectation` has score-function gradients in `loc` and `covariance`,
    and `log_normalizer` is differentiable in the ends too.

    Args:
        loc: the mean before truncation.
        covariance: the covariance before truncation.
        low: the box's lower corner, which may be infinite.
        high: its upper corner.
        dtype: the float type of the draws.

    Examples:
        >>> orthant = jaxmc.TruncatedMultivariateNormal(0, (jnp.eye(9) + 1) / 2, low=0)
        >>> print(orthant.sample(key, 5).shape, f"{jnp.exp(orthant.log_normalizer):.3f}")
        (5, 9) 0.100
    """

    normal: MultivariateNormal
    low: Array
    high: Array
    tilting: Tilting

    def __init__(
        self,
        loc: ArrayLike,
        covariance: ArrayLike,
        low: ArrayLike | None = -jnp.inf,
        high: ArrayLike | None = jnp.inf,
        *,
        dtype: DTypeLike | None = None,
    ) -> None:
        low, high = -jnp.inf if low is None else low, jnp.inf if high is None else high
        given = as_floats(dtype, loc=loc, covariance=covariance, low=low, high=high)
        normal = MultivariateNormal(given["loc"], covariance, dtype=given["loc"].dtype)
        try:
            shape = jnp.broadcast_shapes(
                normal.event.shape, given["low"].shape, given["high"].shape
            )
            normal.loc.reshape(*normal.loc.shape[:-1], shape[-1])
        except (TypeError, ValueError):
            shapes = {name: value.shape for name, value in given.items()}
            raise ValueError(f"low and high must broadcast with loc, but got {shapes}.") from None
        self._set(normal=normal, low=given["low"], high=given["high"], tilting=None)
        self._set(**vars(_tilted(self, shape)))
        checked(self)._close()

    @property
    def batch_shape(self) -> Shape:
        """The broadcast leading axes of the parameters."""
        return self.low.shape[:-1]

    @property
    def log_normalizer(self) -> Array:
        """The log of the box's probability, estimated from 16 fixed scrambles of Sobol' points."""
        return _log_probability(unsealed(self))[0]

    @property
    def log_normalizer_error(self) -> Array:
        """The standard error of `log_normalizer`: the relative error of the probability."""
        return _log_probability(unsealed(self))[1]

    @property
    def support(self) -> tuple[Array, Array]:
        """The corners of the box."""
        return self.low, self.high

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True)

    def validate(self) -> Outcome:
        return _first_failure(self._replace(_seal=None))

    def valid_elements(self) -> Array:
        return _each(self, _validity).is_ok

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> Sampler:
        rank = len(self.batch_shape)
        fields = {name: vars(self)[name] for name in ("normal", "low", "high", "tilting")}
        return self._resealed(**jax.tree.map(lambda leaf: fn(leaf, leaf.ndim - rank), fields))

    def unnormalized_log_density(self, x: Array) -> Array:
        value = self.normal.log_density(x)
        x, low, high = (at_rank(a, value.ndim + 1) for a in (x, self.low, self.high))
        return jnp.where(((x < low) | (x > high)).any(-1), -jnp.inf, value)

    def log_density(self, x: Array) -> Array:
        value = self.unnormalized_log_density(x)
        return value - at_rank(self.log_normalizer, value.ndim)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        lanes = stream.lanes(math.prod(self.batch_shape))
        lanes = jax.tree.map(lambda leaf: leaf.reshape(self.batch_shape), lanes)
        x, info = _each(self, lambda one, lane: _draw(one, lane, math.prod(shape)), lanes)
        return jnp.moveaxis(x, -2, 0).reshape(shape + self.event.shape), total(info)

    def _shown(self) -> dict[str, Any]:
        return {"loc": self.normal.loc, "low": self.low, "high": self.high}


def _each(sampler: TruncatedMultivariateNormal, fn: Callable[..., Any], *args: Any) -> Any:
    """`fn` of every member of the batch."""
    for _ in sampler.batch_shape:
        fn = jax.vmap(fn)
    return fn(sampler._replace(_seal=None), *args)


@compiled("shape", effort="low")
def _tilted(sampler: TruncatedMultivariateNormal, shape: Shape) -> TruncatedMultivariateNormal:
    """The sampler with its parameters broadcast, and its tilting found."""
    normal = sampler.normal
    loc, low, high = (jnp.broadcast_to(a, shape) for a in (normal.loc, sampler.low, sampler.high))
    factor = jnp.broadcast_to(normal.scale_tril, shape + shape[-1:])
    sampler = sampler._replace(
        normal=normal._replace(loc=loc, scale_tril=factor), low=low, high=high
    )

    def tilt(one: TruncatedMultivariateNormal) -> Tilting:
        order = _hardest_first(one)
        saddle = _find_saddle(_Problem.of(one, order))
        rounding = 8 * jnp.finfo(low.dtype).eps * (saddle.x**2 + saddle.tilt**2 + 1).sum()
        return Tilting(order, saddle.tilt, saddle.psi + _MARGIN + rounding)

    return sampler._replace(tilting=_each(lax.stop_gradient(sampler), tilt))


@compiled(effort="setup")
def _first_failure(sampler: TruncatedMultivariateNormal) -> Outcome:
    return _each(sampler, _validity).first()


def _validity(sampler: TruncatedMultivariateNormal) -> Outcome:
    rounding = 8 * jnp.finfo(sampler.low.dtype).eps * (sampler.tilting.tilt**2).sum(-1)
    is_lost = ~(jnp.isfinite(sampler.tilting.log_bound) & (rounding < 0.1))
    # Tilts are in conditional deviations, which are tiny if the covariance is nearly singular.
    normal = sampler.normal
    distances = jnp.abs(jnp.clip(normal.loc, sampler.low, sampler.high) - normal.loc)
    is_near = jnp.all(distances < _FAR_OUT * jnp.linalg.norm(normal.scale_tril, axis=-1), axis=-1)
    return normal.validate().then(
        fail_if(
            ~(sampler.low < sampler.high),
            Status.INVALID_PARAMETER,
            "TruncatedMultivariateNormal needs low < high in every coordinate.",
        ),
        fail_if(
            is_lost & is_near,
            Status.TOLERANCE_NOT_MET,
            "the covariance is too near singular for this float type: a correlation is so strong "
            "that it leaves the box only a sliver. Use float64.",
        ),
        fail_if(
            is_lost,
            Status.TOLERANCE_NOT_MET,
            "the box is too many standard deviations out for this float type. Use float64.",
        ),
    )


def _draw(sampler: TruncatedMultivariateNormal, stream: Stream, count: int) -> tuple[Array, Info]:
    order, tilt, log_bound = sampler.tilting
    problem, dtype = _Problem.of(sampler, order), tilt.dtype

    def propose(stream: Stream, size: int) -> Proposals:
        y, log_weight = problem.propose(tilt, *stream.draw((tilt.size, size)).tail(dtype))
        coin = stream.branch("coin").draw((size,)).uniform(dtype)
        is_violation = ~(log_weight <= log_bound + _MARGIN)
        verdict = judge(
            jnp.log(coin) <= log_weight - log_bound, (is_violation, Status.BOUND_VIOLATED)
        )
        return Proposals(y.T, verdict)

    y, info = collect(stream, propose, sampler.event, count, built=sampler.validate())
    remedy = "Use float64, or jaxmc.gibbs on the log-density."
    messages = {
        Status.BOUND_VIOLATED: f"the covariance is too near singular for the tilting. {remedy}",
        Status.BUDGET_EXHAUSTED: f"the tilting accepts almost nothing in this box. {remedy}",
    }
    x = y[:, jnp.argsort(order)] + sampler.normal.loc[None]
    return keep_inside(x, sampler.low[None], sampler.high[None]), reworded(info, messages)


@compiled(effort="low")
def _log_probability(sampler: TruncatedMultivariateNormal) -> tuple[Array, Array]:
    def estimate(one: TruncatedMultivariateNormal) -> tuple[Array, Array]:
        order, tilt, _ = one.tilting
        seeds = Stream.fixed().draw((_NUM_SCRAMBLES, tilt.size))
        words = sobol_words(seeds, 0, _NUM_POINTS, _NUM_POINTS).swapaxes(0, 1)
        tails = as_tails(words.reshape(tilt.size, -1), tilt.dtype)
        log_weights = _Problem.of(one, order).propose(tilt, *tails)[1]
        value = logsumexp(log_weights) - math.log(log_weights.size)
        means = jnp.exp(log_weights - value).reshape(_NUM_SCRAMBLES, -1).mean(1)
        rounding = jnp.finfo(tilt.dtype).eps * (jnp.abs(value) + tilt.size)
        return value, jnp.sqrt(means.var(ddof=1) / _NUM_SCRAMBLES + rounding**2)

    screened = Screened.of(sampler)
    return screened.masked(_each(screened.sampler, estimate))
