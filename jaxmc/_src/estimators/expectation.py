"""Plain Monte Carlo, streamed in blocks in constant memory."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend import control as loops
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import as_count, require_choice
from jaxmc._src.base.progress import in_stages
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, checked, is_eager, outcome_of
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import float_type_of, indices, take
from jaxmc._src.combinators.sharded import as_mesh
from jaxmc._src.core.clamped import warn_of_clamped_draws
from jaxmc._src.core.estimate import (
    Estimate,
    fail_unless_finite,
    root,
    warn_if_unvaried,
)
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.estimators.control import controlled
from jaxmc._src.estimators.heavy_tails import NUM_JUDGED, warn_of_heavy_tail
from jaxmc._src.estimators.job import (
    MAX_SAMPLES,
    Finished,
    Job,
    Mean,
    Run,
    as_tolerances,
    warn_of_budget,
)
from jaxmc._src.estimators.moments import Moments
from jaxmc._src.estimators.quasi import SobolJob, sobol_mean
from jaxmc._src.gradients.estimators import Estimator, Pathwise, capture_loss, estimator_named
from jaxmc._src.tracing.derivatives import Direction, with_jvp


class _Tally(NamedTuple):
    """One device's progress."""

    num_blocks: Array
    moments: Moments
    outcome: Outcome
    kept: Array  # values from the latest block


class _Block(NamedTuple):
    """`Losses` as rows of numbers, and which of them count."""

    values: Array
    credited: Array | None
    score: Array
    is_counted: Array
    outcome: Outcome


def _block_size(job: Job) -> tuple[int, int]:
    """The draws in each block, and how many blocks have one more."""
    return divmod(job.num_samples, job.num_blocks * job.num_devices)


def _kept(job: Job, values: Array) -> Array:
    return values[: min(job.num_kept, _block_size(job)[0])]


def _block(job: Job, stream: Stream, device: Array, number: Array, estimator: Estimator) -> _Block:
    size, extra = _block_size(job)
    shape = (size + (extra > 0),)
    losses = estimator.losses(job.fn, job.sampler, stream.at_round(number), shape)
    is_counted = indices(shape) < size + (number * job.num_devices + device < extra)
    credited = None if losses.credited is None else job.layout.ravel(losses.credited)
    values = job.layout.ravel(losses.values)
    return _Block(values, credited, losses.score, is_counted, outcome_of(losses.info))


def _is_precise(job: Job, moments: Moments, num_parts: int = 1) -> Array:
    """Whether `num_parts` such summaries together meet the tolerances."""
    root_parts = math.sqrt(num_parts)
    return job.meets(moments.mean, moments.stderr / root_parts, moments.size * root_parts)


def _fail_unless_finite(moments: Moments) -> Outcome:
    return fail_unless_finite((moments.mean, moments.squares))


def _start(job: Job) -> _Tally:
    nothing = Moments.empty(job.layout.size, float_type_of(job.fn.result))
    blank = jnp.zeros((_block_size(job)[0], job.layout.size), nothing.mean.dtype)
    tally = _Tally(jnp.int32(0), nothing, job.outcome, _kept(job, blank))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (job.num_devices, *x.shape)), tally)


@compiled(effort="hot")
def _advance(job: Job, tallies: _Tally | None, stop: jax.typing.ArrayLike) -> _Tally:
    """Draws blocks up to number `stop`, or until the tolerance is met or something fails."""

    def run(job: Job, stream: Stream, device: Array, inputs: tuple[_Tally, Array]) -> _Tally:
        tallies, stop = inputs

        def is_running(tally: _Tally) -> Array:
            is_done = _is_precise(job, tally.moments, job.num_devices) | (tally.num_blocks >= stop)
            return tally.outcome.is_ok & ~is_done

        def add_block(tally: _Tally) -> _Tally:
            @computed_once
            def evaluate() -> tuple[Array, Array, Outcome]:
                block = _block(job, stream, device, tally.num_blocks, Pathwise())
                return block.values, ~block.is_counted[-1], block.outcome

            values, surplus, outcome = evaluate()
            moments = tally.moments.merge(Moments.of(values, surplus))
            outcome = outcome.then(_fail_unless_finite(moments))
            return _Tally(tally.num_blocks + 1, moments, outcome, _kept(job, values))

        return loops.while_loop(is_running, add_block, take(tallies, device))

    tallies = _start(job) if tallies is None else tallies
    return job.on_devices(run, (tallies, jnp.asarray(stop)))


def _merged(tallies: _Tally) -> Moments:
    first, rest = take(tallies.moments, 0), take(tallies.moments, slice(1, None))
    if len(rest.size) == 0:
        return first
    return loops.scan(lambda total, part: (total.merge(part), None), first, rest)[0]


class _Sums(NamedTuple):
    """Sums over draws whose derivatives give those of a mean and its error.

    A draw has the deviation d from some centre, in some unit. Its weight w is exp(score - its
    present value). Normalising the weights makes the mean's derivative E[grad f] + Cov(f, grad
    score).
    """

    d: Array
    w: Array
    wd: Array
    wdd: Array
    credited: Array | None  # deviations that carry the whole derivative themselves

    @staticmethod
    def of(block: _Block, centre: Array, unit: Array) -> "_Sums":
        """The sums over a block."""
        d, credited = jax.tree.map(
            lambda values: (values - centre[None]) / unit[None], (block.values, block.credited)
        )
        w = jnp.exp(block.score - lax.stop_gradient(block.score)).astype(d.dtype)[:, None]
        terms = _Sums(d, w + 0 * d, w * d, w * d * d, credited)
        return jax.tree.map(lambda x: jnp.where(block.is_counted[:, None], x, 0).sum(0), terms)

    def rescaled(self, scale: Array, shift: Array) -> "_Sums":
        """The sums for the deviations `scale * d + shift`."""
        wd = scale * self.wd + shift * self.w
        wdd = scale**2 * self.wdd + shift * (wd + scale * self.wd)
        credited = None if self.credited is None else scale * self.credited
        return _Sums(scale * self.d, self.w, wd, wdd, credited)  # a constant has no derivative

    def mean(self, moments: Moments, outcome: Outcome) -> Mean:
        """Two numbers with the derivatives of the mean and its error, from each device's sums."""
        sums, n, unit = jax.tree.map(lambda x: x.sum(0), self), moments.size, _unit_of(moments)
        plain, first, second = sums.d / n, sums.wd / sums.w, sums.wdd / sums.w
        covariance = (first - plain) * (n / (n - 1))
        value = unit * (plain + covariance if sums.credited is None else sums.credited / n)
        is_ok = jnp.where(outcome.is_ok, 1, jnp.nan).astype(value.dtype)
        return is_ok * value, unit * root((second - first**2) / (n - 1))


def _unit_of(moments: Moments) -> Array:
    return jnp.where(moments.squares > 0, moments.unit, 1)


def _surrogate(live: Run, fixed: Run, result: Mean) -> Mean:
    """The mean and its error in a form that autodiff can follow, from the same blocks again."""
    job, tallies = live.job, fixed.tallies
    moments = _merged(tallies)

    def run(job: Job, stream: Stream, device: Array, inputs: tuple[Array, Array, Array]) -> _Sums:
        blocks_drawn, mean, unit = inputs

        def sums(number: Array) -> _Sums:
            return _Sums.of(_block(job, stream, device, number, job.estimator), mean, unit)

        zeros = jnp.zeros_like(mean)
        credited = zeros if job.estimator.credits(job.sampler) else None
        return job.sum_blocks(
            sums, _Sums(zeros, zeros, zeros, zeros, credited), take(blocks_drawn, device)
        )

    inputs = tallies.num_blocks, lax.stop_gradient(result[0]), _unit_of(moments)
    return job.on_devices(run, inputs).mean(moments, tallies.outcome.first())


def _drawn(job: Job) -> tuple[_Tally, Mean]:
    tallies = _advance(lax.stop_gradient(job), None, job.num_blocks)
    moments = _merged(tallies)
    return tallies, (moments.mean, moments.stderr)


def _drawn_once(job: Job) -> tuple[_Tally, Mean]:
    """`_drawn` for one block on each device, whose draws give the derivatives too."""

    def run(job: Job, stream: Stream, device: Array, _: None) -> tuple[_Tally, _Sums]:
        block = _block(job, stream, device, jnp.int32(0), job.estimator)
        start = take(_start(job), 0)
        moments = start.moments.merge(
            Moments.of(lax.stop_gradient(block.values), ~block.is_counted[-1])
        )
        outcome = start.outcome.then(block.outcome, _fail_unless_finite(moments))
        tally = _Tally(jnp.int32(1), moments, outcome, _kept(job, block.values))
        return tally, _Sums.of(block, moments.mean, _unit_of(moments))

    tallies, sums = job.on_devices(run, None)
    tallies = lax.stop_gradient(tallies)
    own, moments = tallies.moments, _merged(tallies)
    unit = _unit_of(moments)[None]
    sums = sums.rescaled(_unit_of(own) / unit, (own.mean - moments.mean[None]) / unit)
    surrogate = sums.mean(moments, tallies.outcome.first())
    mean, stderr = map(gradient_only, surrogate)
    return tallies, (moments.mean + mean, moments.stderr + stderr)


def _derivative_in_one_pass(direction: Direction[Job]) -> tuple[PyTree, PyTree]:
    return direction.jvp(_drawn_once)


@compiled(effort="hot")
def _finish(job: Job, tallies: _Tally | None) -> Finished:
    if tallies is None and job.num_blocks == 1:
        tallies, result = with_jvp(_drawn, _derivative_in_one_pass, job)
        moments = _merged(tallies)
    else:
        if tallies is None:
            tallies = _advance(lax.stop_gradient(job), None, job.num_blocks)
        moments = _merged(tallies)
        result = job.redrawn(_surrogate, tallies, (moments.mean, moments.stderr))
    estimate = job.estimate(result, moments.size, tallies.outcome.first())
    return Finished(estimate, _is_precise(job, moments), tallies.kept)


def _independent_mean(job: Job, progress: bool) -> Finished:
    tallies = None
    if progress and is_eager():
        for stop in in_stages(job.num_blocks, job.num_samples, "draws"):
            tallies = jax.block_until_ready(_advance(job, tallies, np.int32(stop)))
    return _finish(job, tallies)


def estimate_mean(job: Job, progress: bool = False, method: str = "independent") -> Estimate:
    """Runs a job, raising its failure if the call is eager."""
    if is_eager():
        job = job._replace(num_kept=NUM_JUDGED // job.num_devices)
    if method == "sobol":
        estimate, is_precise, kept = sobol_mean(SobolJob.of(job), progress)
    else:
        estimate, is_precise, kept = _independent_mean(job, progress)
    checked(estimate)
    if is_eager():
        warn_of_heavy_tail(np.concatenate(np.asarray(kept))[:, : job.num_judged])
        warn_of_clamped_draws(job.fn, job.sampler, estimate.stderr)
    if job.tolerances is not None and is_eager() and not is_precise:
        # Devices stop by their own errors, and may together fall just short with draws to spare.
        is_spent = method == "sobol" or estimate.ess >= 0.9999 * job.num_samples
        if is_spent:
            warn_of_budget(job.num_samples)
    return estimate


@entry_point
def expectation(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    sampler: Sampler,
    num_samples: int,
    *,
    gradient: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    method: str = "independent",
    control: tuple[Callable[[PyTree], PyTree], PyTree] | None = None,
) -> Estimate:
    """The mean of `fn` over draws from `sampler`, with its standard error, in constant memory.

    The estimate is differentiable in whatever `fn` and the sampler depend on. An eager call warns
    if the values have too heavy a tail for a standard error, or if draws that round to an end of
    their support move the mean by more than that error.

    Args:
        key: a PRNG key.
        fn: maps one draw to a number, a boolean, an array or a pytree of them.
        sampler: any sampler.
        num_samples: the number of draws, or with a tolerance the most to use.
        gradient: "pathwise" differentiates the draws. "score" holds them still and adds
            Cov(fn, grad log p), which needs no normaliser. "auto" is pathwise where the sampler
            allows it and `fn` makes no comparison or rounding, and score otherwise. In a
            `simulator` it chooses for each draw.
        rtol: stop once every standard error is at most this fraction of its mean.
        atol: stop once every standard error is at most this. If the budget runs out first, an
            eager call warns. Values that are all equal may hide a rare event, so their standard
            error of zero does not end the run.
        mesh: a `jax.sharding.Mesh` whose devices share the draws.
        progress: show a progress bar, if the call is eager.
        method: "sobol" maps scrambled Sobol' points to draws, whose error for a smooth `fn` falls
            much faster than 1 / sqrt(n). It needs a sampler with `icdf`, a table, a multivariate
            normal, Student t or Dirichlet, or one built from those. It uses 16 to 31 scrambles of a
            power of two points, so at least 94% of `num_samples`.
        control: a pair `(control_fn, its known mean)`, or a list of them. The multiple of each that
            best explains `fn` is subtracted, and `variance_saved` is the variance per draw that
            this removed. The multiples come from a separate run of 1,024 to 32,768 draws.

    Notes:
        An event that did not happen in n draws may still have a probability of about 3 / n. So for
        booleans that were all alike, the standard error is set so that the 95% interval reaches
        that far. Sobol' scrambles can agree by chance on a function with steps, so their standard
        error has the same floor, times the range of the values.

    Examples:
        >>> estimate = jaxmc.expectation(key, lambda x: x > 1, jaxmc.Normal(), 10**8, rtol=0.002)
        >>> print(f"{estimate.value:.2f}", estimate.ess < 10**7)
        0.16 True
        >>> estimate = jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), 2**16, method="sobol")
        >>> print(f"{estimate.value:.3f}")
        0.607
    """
    estimator = estimator_named(gradient)
    key, sampler = as_key(key), sampler_argument("sampler", sampler)
    integrand = capture_loss("fn", fn, sampler)
    require_choice("method", method, "independent", "sobol")
    mesh = None if mesh is None else as_mesh(mesh)
    fewest = 2 * (1 if mesh is None else mesh.size)
    num_samples = as_count("num_samples", num_samples, minimum=fewest, maximum=MAX_SAMPLES)
    job = Job(key, integrand, sampler, as_tolerances(rtol, atol), num_samples, estimator, mesh)
    run = functools.partial(estimate_mean, progress=progress, method=method)
    if control is not None:  # which may rightly remove all the variance
        return controlled(job, control, run)
    estimate = run(job)
    warn_if_unvaried(estimate, integrand)
    return estimate
