"""An expectation to estimate, and what every way of streaming one shares."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.base.arguments import as_array, as_count
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, fail_if, outcome_of, warn
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.base.trees import indices, size_of
from jaxmc._src.combinators.sharded import on_each_device
from jaxmc._src.core.estimate import Estimate, allowing_for_unseen, estimate_of
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.gradients.edges import with_edge_gradient
from jaxmc._src.gradients.estimators import Estimator, working_size
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import differentiate_as

J = TypeVar("J", bound="Job")
T = TypeVar("T")

MAX_SAMPLES = 2**40  # keeps the number of blocks within an int32


def as_num_samples(num_samples: int, maximum: int = MAX_SAMPLES) -> int:
    """Checks the argument `num_samples`. A standard error needs at least two draws."""
    return as_count("num_samples", num_samples, minimum=2, maximum=maximum)


def as_tolerances(rtol: float | None, atol: float | None) -> Array | None:
    """The arguments `rtol` and `atol` as a pair, if either is given."""
    if rtol is None and atol is None:
        return None
    return as_array("rtol and atol", [0 if t is None else t for t in (rtol, atol)], float)


def validate_tolerances(tolerances: Array | None) -> Outcome:
    """Fails unless they can be met."""
    if tolerances is None:
        return Outcome.ok()
    message = "rtol and atol must not be negative, and one must be positive."
    is_valid = jnp.all(tolerances >= 0) & jnp.any(tolerances > 0)
    return fail_if(~is_valid, Status.INVALID_PARAMETER, message)


def meets_tolerances(tolerances: Array | None, mean: Array, stderr: Array, size: Array) -> Array:
    """Whether every component of an estimate from `size` values is precise enough."""
    if tolerances is None:
        return jnp.asarray(False)
    rtol, atol = tolerances.astype(mean.dtype)
    # Equal values may hide a rare event, so they count as if one of them had been zero.
    error = jnp.where(stderr > 0, stderr, jnp.abs(mean) / size)
    return jnp.all((error > 0) & (error <= jnp.maximum(rtol * jnp.abs(mean), atol)))


def warn_of_budget(num_samples: int) -> None:
    """Says that the tolerances were not met."""
    warn(
        f"All {num_samples} draws were used without reaching rtol or atol. The standard error "
        "reported is the one reached. Raise num_samples, or reduce the variance."
    )


Mean = tuple[Array, Array]  # a vector of means, and their standard errors


class Finished(NamedTuple):
    """An estimate, whether it meets the tolerances, and rows of its terms from each device."""

    estimate: Estimate
    is_precise: Array
    kept: Array


class Run(NamedTuple, Generic[J]):
    """A finished job, whose draws a derivative makes again."""

    job: J
    tallies: PyTree
    result: Mean


class Job(Struct):
    """An expectation to estimate, in `num_blocks` blocks on each device."""

    key: Array
    fn: Function
    sampler: Sampler
    tolerances: Array | None  # (rtol, atol)
    num_samples: int = static()
    estimator: Estimator = static()
    mesh: Mesh | None = static()
    # How many leading components must meet the tolerances, if not all.
    num_judged: int | None = static(default=None)
    # How many values each device brings back, for an eager call to look at their tail.
    num_kept: int = static(default=0)

    @property
    def num_devices(self) -> int:
        """How many devices share the work."""
        return 1 if self.mesh is None else self.mesh.size

    @property
    def num_blocks(self) -> int:
        """The most blocks that one device draws."""
        share = -(-self.num_samples // self.num_devices)
        width = max(working_size(self.sampler), size_of(self.fn.result))
        largest = block_size(2**40, width)
        if self.tolerances is not None:  # look often, but not so early that the variance is noise
            largest = min(largest, max(share // 64, 1024), 2**14)
        return -(-share // largest)

    @property
    def outcome(self) -> Outcome:
        """Whether the job can start."""
        return outcome_of(self.sampler).then(validate_tolerances(self.tolerances))

    @property
    def layout(self) -> Layout:
        """How the function's result maps to a vector."""
        return Layout.of(self.fn.result)

    def on_devices(
        self, fn: Callable[[Self, Stream, Array, Any], PyTree], inputs: PyTree
    ) -> PyTree:
        """Runs `fn(job, stream, device, inputs)` on each device. Results gain a device axis."""
        if self.mesh is None:
            result = fn(self, Stream.of(self.key), jnp.int32(0), inputs)
            return jax.tree.map(lambda leaf: leaf[None], result)

        def local(stream: Stream, device: Array, both: tuple[Self, PyTree]) -> tuple[None, PyTree]:
            job, inputs = both
            return None, fn(job, stream, device, inputs)

        both = (self._replace(key=None), inputs)
        return on_each_device(self.mesh, local, Stream.of(self.key), both)[1]

    def meets(self, mean: Array, stderr: Array, size: Array) -> Array:
        """Whether an estimate meets the tolerances."""
        judged = slice(self.num_judged)
        return meets_tolerances(self.tolerances, mean[judged], stderr[judged], size)

    def sum_blocks(self, sums: Callable[[Array], T], zeros: T, count: Array) -> T:
        """Adds up the first `count` blocks, differentiably and in constant memory."""
        count = jnp.maximum(count, 1)  # so that a failure's gradient is NaN

        @jax.checkpoint
        def add(total: T, number: Array) -> tuple[T, None]:
            block = control.cond(number < count, lambda: sums(number), lambda: zeros)
            return jax.tree.map(jnp.add, total, block), None

        return control.scan(add, zeros, indices((self.num_blocks,)))[0]

    def redrawn(
        self, surrogate: Callable[[Run, Run, Mean], Mean], tallies: PyTree, result: Mean
    ) -> Mean:
        """The mean and standard error in `result`, with the derivatives of `surrogate`."""
        return differentiate_as(lambda run: run.result, surrogate, Run(self, tallies, result))

    def estimate(self, result: Mean, size: Array, outcome: Outcome) -> Estimate:
        """The estimate with this mean and standard error."""
        if self.estimator.has_scores:
            num_draws = block_size(
                self.num_samples, max(self.fn.width, size_of(self.sampler.event))
            )
            stream = Stream.of(self.key).branch("edges")
            mean = with_edge_gradient(result[0], self.fn, self.sampler, stream, num_draws)
            result = mean, result[1]
        result = self.estimator.guarded(result, self.fn, self.sampler)
        value, stderr = map(self.layout.unravel, result)
        return estimate_of(value, allowing_for_unseen(stderr, self.fn, size), size, outcome)
