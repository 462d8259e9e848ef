"""Randomised quasi-Monte Carlo: the mean over each of several scrambles of Sobol' points.

The scrambles are independent and each is unbiased, so their spread gives the standard error, with a
Student t interval (L'Ecuyer 2018). Every scramble has the first 2^m points of the sequence, for the
largest m that the budget allows or the first that meets a tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once, keep_threads
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Outcome, outcome_of
from jaxmc._src.base.struct import static
from jaxmc._src.base.trees import float_type_of, size_of, take
from jaxmc._src.core.estimate import RULE_OF_THREE, fail_unless_finite, root, spread_of
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sobol import MAX_DIMS, MAX_POINTS, as_tails, sobol_words
from jaxmc._src.estimators.job import Finished, Job, Mean, Run
from jaxmc._src.gradients.estimators import Estimator, Pathwise, num_uniforms
from jaxmc._src.tracing.evaluation import apply_op, apply_quickly

FEWEST_SCRAMBLES = 16  # with fewer, the interval's own width is too uncertain


class SobolJob(Job):
    """`num_scrambles` on each device, of at most `num_points` points in `num_dims` dimensions."""

    num_dims: int = static(default=1)
    num_points: int = static(default=1)
    num_scrambles: int = static(default=1)

    @staticmethod
    def of(job: Job) -> "SobolJob":
        """Shares out the budget."""
        try:
            num_dims = num_uniforms(job.sampler)
        except MissingMemberError:
            raise TypeError(
                f"method='sobol' needs a sampler that maps a fixed number of uniforms to a draw, "
                f"and this {type(job.sampler).__name__}, or a part of it, does not. Use "
                "jaxmc.inversion for a density on the line, a named distribution or a table, or a "
                "transform of those; or use method='independent'."
            ) from None
        fewest = -(-FEWEST_SCRAMBLES // job.num_devices) * job.num_devices
        if job.num_samples < fewest or num_dims > MAX_DIMS:
            raise ValueError(
                f"method='sobol' needs num_samples >= {fewest} and at most {MAX_DIMS} uniforms in "
                f"a draw, but got {job.num_samples} and {num_dims}."
            )
        num_points = min(1 << (job.num_samples // fewest).bit_length() - 1, MAX_POINTS)
        most = job.num_samples // (num_points * job.num_devices)
        return SobolJob(**vars(job), num_dims=num_dims, num_points=num_points, num_scrambles=most)

    @property
    def may_step(self) -> bool:
        """Whether the values may be a discontinuous function of the points."""
        return self.fn.may_jump or not self.sampler.gradients.pathwise

    @property
    def points_per_block(self) -> int:
        """In each scramble: a power of two."""
        width = max(self.num_dims, size_of(self.sampler.event), size_of(self.fn.result))
        size = block_size(2**40, 16 * width) // self.num_scrambles
        size = min(size, 256) if self.tolerances is not None else size
        return min(1 << max(size, 1).bit_length() - 1, self.num_points)

    @property
    def num_blocks(self) -> int:
        return self.num_points // self.points_per_block

    def scrambled(
        self, stream: Stream, number: Array, estimator: Estimator
    ) -> tuple[Array, Array, Outcome]:
        """The function's values and the scores at a block of every scramble, and an outcome."""
        size, shape = self.points_per_block, (self.num_scrambles * self.points_per_block,)
        seeds = stream.branch("scrambles").draw((self.num_scrambles, self.num_dims))
        words = computed_once(sobol_words)(seeds, number * size, size, self.num_points)
        tails = as_tails(words.swapaxes(1, 2).reshape(-1, self.num_dims), self.sampler.float_type)
        estimator = estimator.for_loss(self.fn).at(Points(tails))
        x, score, info = estimator(self.sampler, stream.at_round(number), shape)
        apply = apply_op if estimator.has_scores else apply_quickly
        results = self.fn.map(x, lambda point: self.fn.unrolled(point, apply))
        values = self.layout.ravel(results).T.reshape(-1, self.num_scrambles, size)
        return values, score.reshape(1, -1, size), outcome_of(info)

    def kept(self, values: Array) -> Array:
        """At most `num_kept` of the values that `scrambled` gives, as rows."""
        return values.reshape(len(values), -1)[:, : self.num_kept].T


class _Means(NamedTuple):
    """One device's means, as `center + offsets`, with a column for each scramble."""

    num_blocks: Array
    center: Array
    offsets: Array
    widest: Array  # the largest difference of values in a block, if they may step
    outcome: Outcome
    kept: Array  # values from the latest block


@compiled(effort="hot")
def _advance(job: SobolJob, means: _Means, stop: jax.typing.ArrayLike) -> _Means:
    def run(job: SobolJob, stream: Stream, device: Array, inputs: tuple[_Means, Array]) -> _Means:
        def add_block(state: _Means) -> _Means:
            number = keep_threads(state.num_blocks)
            values, _, outcome = computed_once(job.scrambled)(stream, number, Pathwise())
            # Sums about the mean so far lose nothing to rounding.
            center = jnp.where(number == 0, values[:, 0, 0], state.center)
            latest = (values - center[:, None, None]).mean(2)
            offsets = state.offsets + (latest - state.offsets) / (number + 1).astype(latest.dtype)
            moved = center + offsets.mean(1)
            offsets -= (moved - center)[:, None]
            widest = state.widest
            if job.may_step:
                widest = jnp.maximum(widest, jnp.abs(values - values[:, :1, :1]).max((1, 2)))
            outcome = outcome.then(fail_unless_finite(offsets))
            return _Means(number + 1, moved, offsets, widest, outcome, job.kept(values))

        def is_running(state: _Means) -> Array:
            return state.outcome.is_ok & (state.num_blocks < inputs[1])

        return control.while_loop(is_running, add_block, take(inputs[0], device))

    return job.on_devices(run, (means, jnp.asarray(stop)))


def _summarize(offsets: Array) -> tuple[Array, Array]:
    """The mean over devices and scrambles, which are the first and last axes, and its error."""
    rows = offsets.swapaxes(1, 2).reshape(-1, offsets.shape[1])
    mean = rows.mean(0)
    unit = spread_of(rows - mean[None])
    squares = (((rows - mean[None]) / unit[None]) ** 2).sum(0)
    return mean, unit * root(squares / (len(rows) * (len(rows) - 1)))


@compiled(effort="setup")
def _pooled(job: SobolJob, means: _Means) -> tuple[Array, Array, Array]:
    """The estimate, its error, and whether that meets the tolerances."""
    offset, spread = _summarize(means.offsets + (means.center - means.center[:1])[..., None])
    mean = means.center[0] + offset
    # The scrambles can agree more closely than floats can hold their mean.
    stderr = jnp.where(spread > 0, jnp.hypot(spread, jnp.finfo(mean.dtype).eps * mean / 2), 0)
    # Scrambles agree about a step unless a point lands in the sliver by which it misses their grid.
    stderr = jnp.maximum(stderr, RULE_OF_THREE * means.widest.max(0) / _num_draws(job, means))
    return mean, stderr, job.meets(mean, stderr, _num_draws(job, means))


def _num_draws(job: SobolJob, means: _Means) -> Array:
    per_block = float(job.points_per_block * job.num_scrambles)
    return means.num_blocks.sum().astype(means.center.dtype) * per_block


def _surrogate(live: Run[SobolJob], fixed: Run[SobolJob], result: Mean) -> Mean:
    """The estimate from the same points, with each weighted by exp(score - its present value)."""
    job, means, mean = live.job, fixed.tallies, lax.stop_gradient(result[0])

    def run(job: SobolJob, stream: Stream, device: Array, inputs: tuple[Array, Array]) -> Array:
        num_blocks, mean = inputs

        def sums(number: Array) -> Array:
            values, score, _ = job.scrambled(stream, number, job.estimator)
            weight = jnp.exp(score - lax.stop_gradient(score)).astype(values.dtype)
            terms = weight * (values - mean[:, None, None])
            return jnp.stack([terms.mean(2), (weight + jnp.zeros_like(terms)).mean(2)])

        zeros = jnp.zeros((2, mean.size, job.num_scrambles), mean.dtype)
        first, weights = job.sum_blocks(sums, zeros, num_blocks)
        return first / weights

    value, stderr = _summarize(job.on_devices(run, (means.num_blocks.max(), mean)))
    return value * jnp.where(means.outcome.first().is_ok, 1, jnp.nan).astype(value.dtype), stderr


@compiled()
def _finish(job: SobolJob, means: _Means) -> Finished:
    mean, stderr, is_precise = _pooled(lax.stop_gradient(job), means)
    result = job.redrawn(_surrogate, means, (mean, stderr))
    estimate = job.estimate(result, _num_draws(job, means), means.outcome.first())
    df = jnp.asarray(job.num_scrambles * job.num_devices - 1, mean.dtype)
    return Finished(estimate._replace(df=df), is_precise, means.kept)


@compiled(effort="setup")
def _start(job: SobolJob) -> _Means:
    zeros = jnp.zeros((job.layout.size, job.num_scrambles), float_type_of(job.fn.result))
    kept = job.kept(jnp.zeros((*zeros.shape, job.points_per_block), zeros.dtype))
    means = _Means(jnp.int32(0), zeros[:, 0], zeros, zeros[:, 0], job.outcome, kept)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (job.num_devices, *x.shape)), means)


def sobol_mean(job: SobolJob, progress: bool) -> Finished:
    """The estimate, and whether it meets the tolerances. The points are doubled until it does."""
    fixed = lax.stop_gradient(job)
    if job.tolerances is None and not progress:
        return _finish(job, _advance(fixed, _start(fixed), np.int32(job.num_blocks)))

    def is_running(means: _Means) -> Array:
        is_precise = _pooled(fixed, means)[2] & (means.num_blocks[0] > 0)
        return means.outcome.is_ok.all() & (means.num_blocks[0] < job.num_blocks) & ~is_precise

    with progress_bar(progress, "Sobol' points", "draws") as show:

        def double(means: _Means) -> _Means:
            doubled = _advance(fixed, means, jnp.maximum(2 * means.num_blocks[0], 1))
            show(_num_draws(job, doubled) - _num_draws(job, means))
            return doubled

        return _finish(job, control.staged_loop(is_running, double, _start(fixed)))
