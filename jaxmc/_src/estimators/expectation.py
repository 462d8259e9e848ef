"""Plain Monte Carlo, streamed in blocks in constant memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import computed_once
from jaxmc._src.base.arguments import as_array, as_count, require_choice
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.progress import in_stages
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, is_eager, warn
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import float_type_of, indices, size_of, take
from jaxmc._src.combinators.sharded import as_mesh, on_each_device
from jaxmc._src.core.composed import Runner, draw_scored
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.distributions.adapters import sampler_argument
from jaxmc._src.estimators.estimate import Estimate, capture_integrand, fail_unless_finite, root
from jaxmc._src.estimators.moments import Moments
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import differentiate_as, refuse_gradient

MAX_SAMPLES = 2**40  # keeps the number of blocks within an int32


class _Tally(NamedTuple):
    """One device's progress."""

    num_blocks: Array
    moments: Moments
    outcome: Outcome


class Job(Struct):
    """An expectation to estimate: `num_blocks` blocks of `block` draws on each device."""

    key: Array
    fn: Function
    sampler: Sampler
    tolerances: Array | None  # (rtol, atol)
    num_samples: int = static()
    gradient: str = static()
    mesh: Mesh | None = static()

    @property
    def num_devices(self) -> int:
        """How many devices share the work."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def num_blocks(self) -> int:
        """The most blocks that one device draws."""
        share = -(-self.num_samples // self.num_devices)
        width = max(size_of(self.sampler.event), size_of(self.fn.result))
        largest = block_size(2**40, width)
        if self.tolerances is not None:  # look often, but not so early that the variance is noise
            largest = min(largest, max(share // 64, 1024), 2**14)
        return -(-share // largest)

    @property
    def layout(self) -> Layout:
        """How the function's result maps to a vector."""
        return Layout.of(self.fn.result)

    def on_devices(self, fn: Callable[["Job", Stream, Array, Any], Any], inputs: PyTree) -> PyTree:
        """Runs `fn(job, stream, device, inputs)` on each device. Results gain a device axis."""
        if self.mesh is None:
            result = fn(self, Stream.of(self.key), jnp.int32(0), inputs)
            return jax.tree.map(lambda leaf: leaf[None], result)

        def local(stream: Stream, device: Array, both: Any) -> tuple[None, PyTree]:
            job, inputs = both
            return None, fn(job, stream, device, inputs)

        both = (self._replace(key=None), inputs)
        return on_each_device(self.mesh, local, Stream.of(self.key), both)[1]

    def block(self, stream: Stream, device: Array, number: Array, pathwise: bool | None) -> Any:
        """The function's values at a block of draws, which of them count, scores and an outcome."""
        size, extra = divmod(self.num_samples, self.num_blocks * self.num_devices)
        shape, stream = (size + (extra > 0),), stream.at_round(number)
        if pathwise is None:
            x, score, info = Runner()(self.sampler, stream, shape)
        else:
            x, score, info = draw_scored(
                self.sampler, stream, shape, pathwise=pathwise, normalized=False
            )
        is_counted = indices(shape) < size + (number * self.num_devices + device < extra)
        return self.layout.ravel(self.fn.map(x)), is_counted, score, info._outcome

    def is_precise(self, moments: Moments, num_parts: int = 1) -> Array:
        """Whether `num_parts` such summaries together meet the tolerances."""
        if self.tolerances is None:
            return jnp.asarray(False)
        goal = jnp.maximum(self.tolerances[0] * jnp.abs(moments.mean), self.tolerances[1])
        # Equal values may hide a rare event, so they count as if one of them had been zero.
        error = jnp.where(moments.squares > 0, moments.stderr, jnp.abs(moments.mean) / moments.size)
        return jnp.all((error > 0) & (error <= goal * math.sqrt(num_parts)))


def _start(job: Job) -> _Tally:
    outcome = job.sampler.validate()
    if job.tolerances is not None:
        message = "rtol and atol must not be negative, and one must be positive."
        is_valid = jnp.all(job.tolerances >= 0) & jnp.any(job.tolerances > 0)
        outcome = outcome.then(fail_if(~is_valid, Status.INVALID_PARAMETER, message))
    tally = _Tally(
        jnp.int32(0), Moments.empty(job.layout.size, float_type_of(job.fn.result)), outcome
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (job.num_devices, *x.shape)), tally)


@compiled(is_hot=True)
def _advance(job: Job, tallies: _Tally | None, stop: Any) -> _Tally:
    """Draws blocks up to number `stop`, or until the tolerance is met or something fails."""

    def run(job: Job, stream: Stream, device: Array, inputs: tuple[_Tally, Array]) -> _Tally:
        tallies, stop = inputs

        def is_running(tally: _Tally) -> Array:
            is_done = job.is_precise(tally.moments, job.num_devices) | (tally.num_blocks >= stop)
            return tally.outcome.is_ok & ~is_done

        def add_block(tally: _Tally) -> _Tally:
            @computed_once
            def evaluate() -> Any:
                values, is_counted, _, outcome = job.block(stream, device, tally.num_blocks, None)
                return values, ~is_counted[-1], outcome

            values, surplus, outcome = evaluate()
            moments = tally.moments.merge(Moments.of(values, surplus))
            outcome = outcome.then(fail_unless_finite((moments.mean, moments.squares)))
            return _Tally(tally.num_blocks + 1, moments, outcome)

        return control.while_loop(is_running, add_block, take(tallies, device))

    tallies = _start(job) if tallies is None else tallies
    return job.on_devices(run, (tallies, jnp.asarray(stop)))


def _merged(tallies: _Tally) -> Moments:
    first, rest = take(tallies.moments, 0), take(tallies.moments, slice(1, None))
    if len(rest.size) == 0:
        return first
    return control.scan(lambda total, part: (total.merge(part), None), first, rest)[0]


def _surrogate(live: Any, fixed: Any, result: tuple[Array, Array]) -> tuple[Array, Array]:
    """The mean and its standard error, from the same draws, in a form that autodiff can follow.

    Weighting each draw by exp(score - its present value) and normalising makes the derivative of
    the mean E[grad f] + Cov(f, grad score).
    """
    (job, _, _), (_, tallies, _) = live, fixed
    mean, _ = lax.stop_gradient(result)
    moments = _merged(tallies)
    unit = jnp.where(moments.squares > 0, moments.unit, 1)
    pathwise = {"auto": not job.fn.may_jump, "score": False, "pathwise": None, "smooth": True}

    def run(job: Job, stream: Stream, device: Array, inputs: Any) -> Array:
        blocks_drawn, mean, unit = inputs
        num_blocks = jnp.maximum(take(blocks_drawn, device), 1)  # so a failure's gradient is NaN

        def sums(number: Array) -> Array:
            values, is_counted, score, _ = job.block(stream, device, number, pathwise[job.gradient])
            d = (values - mean[None]) / unit[None]
            weight = jnp.exp(score - lax.stop_gradient(score)).astype(d.dtype)[:, None]
            terms = (d, weight + 0 * d, weight * d, weight * d * d)
            return jnp.stack([jnp.where(is_counted[:, None], term, 0).sum(0) for term in terms])

        zeros = jnp.zeros((4, mean.size), mean.dtype)

        @jax.checkpoint
        def add(total: Array, number: Array) -> tuple[Array, None]:
            return total + control.cond(
                number < num_blocks, lambda: sums(number), lambda: zeros
            ), None

        return control.scan(add, zeros, indices((job.num_blocks,)))[0]

    plain, weights, first, second = job.on_devices(run, (tallies.num_blocks, mean, unit)).sum(0)
    n = moments.size
    plain, first, second = plain / n, first / weights, second / weights
    value = unit * (plain + (first - plain) * (n / (n - 1)))
    is_ok = jnp.where(tallies.outcome.first().is_ok, 1, jnp.nan).astype(value.dtype)
    return is_ok * value, unit * root((second - first**2) / (n - 1))


def guard_thresholds(value: PyTree, fn: Function) -> PyTree:
    """Refuses a gradient in a parameter that may move a jump of the function."""
    message = (
        "fn compares its argument with a parameter that is being differentiated, and autodiff "
        "misses the motion of a jump. Move the parameter into the sampler. If fn is continuous "
        "there, write it with jnp.maximum or jnp.abs, or use expectation(..., gradient='pathwise')."
    )
    return refuse_gradient(fn.refuse_unknown(value), fn.thresholds, message)


@compiled(is_hot=True)
def _finish(job: Job, tallies: _Tally | None) -> tuple[Estimate, Array]:
    if tallies is None:
        tallies = _advance(lax.stop_gradient(job), None, job.num_blocks)
    moments = _merged(tallies)
    result = differentiate_as(
        lambda inputs: inputs[2], _surrogate, (job, tallies, (moments.mean, moments.stderr))
    )
    if job.gradient in ("auto", "score"):
        result = guard_thresholds(result, job.fn)
    value, stderr = map(job.layout.unravel, result)
    return Estimate._of(value, stderr, moments.size, tallies.outcome.first()), job.is_precise(
        moments
    )


def estimate_mean(job: Job, progress: bool = False) -> Estimate:
    """Runs a job, raising its failure if the call is eager."""
    tallies = None
    if progress and is_eager():
        for stop in in_stages(job.num_blocks, job.num_samples, "draws"):
            tallies = jax.block_until_ready(_advance(job, tallies, np.int32(stop)))
    estimate, is_precise = _finish(job, tallies)
    checked(estimate)
    if (
        job.tolerances is not None
        and is_eager()
        and not is_precise
        and estimate.ess >= 0.9999 * job.num_samples
    ):
        warn(
            f"All {job.num_samples} draws were used without reaching rtol or atol. The standard "
            "error reported is the one reached. Raise num_samples, or reduce the variance."
        )
    return estimate


def as_num_samples(num_samples: Any, maximum: int = MAX_SAMPLES) -> int:
    """Checks the argument `num_samples`. A standard error needs at least two draws."""
    return as_count("num_samples", num_samples, minimum=2, maximum=maximum)


def expectation(
    key: Array,
    fn: Callable[[Any], PyTree],
    sampler: Sampler,
    num_samples: int,
    *,
    gradient: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """The mean of `fn` over draws from `sampler`, with its standard error, in constant memory.

    The estimate is differentiable in whatever `fn` and the sampler depend on.

    Args:
        key: a PRNG key.
        fn: maps one draw to a number, a boolean, an array or a pytree of them.
        sampler: any sampler.
        num_samples: the number of draws, or with a tolerance the most to use.
        gradient: "pathwise" differentiates the draws. "score" holds them still and adds
            Cov(fn, grad log p), which needs no normaliser. "auto" is pathwise where the sampler
            allows it and `fn` makes no comparison or rounding, and score otherwise.
        rtol: stop once every standard error is at most this fraction of its mean.
        atol: stop once every standard error is at most this. If the budget runs out first, an
            eager call warns. Values that are all equal may hide a rare event, so their standard
            error of zero does not end the run.
        mesh: a `jax.sharding.Mesh` whose devices share the draws.
        progress: show a progress bar, if the call is eager.

    Example:
        >>> estimate = jaxmc.expectation(key, lambda x: x > 1, jaxmc.Normal(), 10**8, rtol=0.002)
        >>> print(f"{estimate.value:.2f}", estimate.ess < 10**7)
        0.16 True
    """
    require_choice("gradient", gradient, "auto", "pathwise", "score")
    key, sampler = as_key(key), sampler_argument("sampler", sampler)
    integrand = capture_integrand("fn", fn, sampler.event)
    tolerances = None
    if rtol is not None or atol is not None:
        tolerances = as_array("rtol and atol", [0 if t is None else t for t in (rtol, atol)], float)
    mesh = None if mesh is None else as_mesh(mesh)
    fewest = 2 * (1 if mesh is None else mesh.size)
    num_samples = as_count("num_samples", num_samples, minimum=fewest, maximum=MAX_SAMPLES)
    return estimate_mean(
        Job(key, integrand, sampler, tolerances, num_samples, gradient, mesh), progress
    )
