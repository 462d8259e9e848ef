"""Failures that depend on values: carried as arrays under a trace, raised on the host."""

import contextlib
import enum
import functools
import math
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc._src.base.arguments import USE_FLOAT64
from jaxmc._src.base.host import displacement, what_rounding_lost
from jaxmc._src.base.messages import checksum_of, text_of
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.storage import public, storable
from jaxmc._src.base.struct import PyTree, Struct, brief
from jaxmc._src.base.trees import failed_value

T = TypeVar("T")

_DISPLACED = 0.01  # about the probability that a rounded place may move without a word


@public
class Status(enum.IntEnum):
    """The outcome of building a sampler, drawing from it or estimating with it.

    Statuses travel in integer arrays, so they pass through `jit` and `vmap`.

    Examples:
        >>> build = jax.jit(lambda rate: jaxmc.Exponential(rate).status)
        >>> jaxmc.Status(int(build(-1.0))).name
        'INVALID_PARAMETER'
    """

    OK = 0
    INVALID_PARAMETER = 1
    NAN_DENSITY = 2
    NO_MASS = 3
    NOT_INTEGRABLE = 4
    UNBOUNDED_RATIO = 5
    BOUND_VIOLATED = 6
    SQUEEZE_VIOLATED = 7
    NOT_LOG_CONCAVE = 8
    TOLERANCE_NOT_MET = 9
    BUDGET_EXHAUSTED = 10


@public
class SamplingError(RuntimeError):
    """A failure that depends on values. Its message gives the cause and the remedy.

    Attributes:
        status: the `Status` of the failure.

    Examples:
        >>> try:
        ...     jaxmc.Gamma(-1.0)
        ... except jaxmc.SamplingError as error:
        ...     print(error.status.name)
        INVALID_PARAMETER
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return f"{self.status.name}: {self.args[1]}"


@public
class SamplingWarning(UserWarning):
    """A result that is usable but doubtful, such as a high Pareto k or a high R-hat.

    Only an eager call can issue one. These are the causes.

    - Weighted draws: Pareto k is above 0.7, given 100 clearly unequal weights; one draw has about
      nine tenths of the weight; or float32 is too coarse for float64 samples.
    - `run_chains`: a step diverged, R-hat is above 1.05, almost no proposal was accepted, or a
      coordinate never moved.
    - Rounding in a log-density may move its law by more than 0.002, or the rounding of a float64
      argument, such as a date, may have changed the answer.
    - `expectation` and its kin: the values never varied; their tail has a Pareto k above 0.7; a
      control's average is far from its given mean; or `num_samples` ran out before `rtol` or `atol`
      was met.
    - `integrate`: its rounds disagree, one point dominates, it closes in on a few floats, the
      function was always zero, or over 5% of the integral lies beyond the range of floats.
    - `tail_probability`: the budget is too small to keep every region; or the relative error is
      above 20%, or above 5% with no proposal that fits the event.
    - `to_arviz`: a variable has the name of one of ArviZ's axes, and gains an underscore.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jaxmc.SamplingWarning)  # make doubts fatal
    """


# What to say about a status when the place that failed has nothing more specific.
_GENERAL = {
    Status.INVALID_PARAMETER: (
        "a parameter is NaN or outside its range. Check the arguments against the docstring."
    ),
    Status.NAN_DENSITY: (
        "a function returned NaN{at}. If the density is zero there, pass support=(low, high) or "
        "return -inf; otherwise check the function and its data."
    ),
    Status.NO_MASS: (
        "the density was zero at every point tried. Say where the mass is with support=, and "
        "compute in log space so that nothing underflows."
    ),
    Status.NOT_INTEGRABLE: (
        "the density's integral diverges{at}. Check the signs, check that the function returns "
        "a log-density and not a density, or bound the range with support=."
    ),
    Status.UNBOUNDED_RATIO: (
        "the ratio of target to proposal grows without bound{at}. Use a proposal with heavier "
        "tails that shares the target's poles, and check that the function returns a "
        "log-density and not a density. On the line, jaxmc.inversion needs no proposal."
    ),
    Status.BOUND_VIOLATED: (
        "the target is above its envelope{at}. The search missed that peak: on the line, "
        "jaxmc.inversion takes it as a hint."
    ),
    Status.SQUEEZE_VIOLATED: (
        "the squeeze is above the target{at}. log_squeeze_fn must never exceed logdensity_fn, "
        "and must leave out the same constant."
    ),
    Status.NOT_LOG_CONCAVE: (
        "the log-density is not concave{at}. Use jaxmc.inversion, which takes any density on "
        "the line, and check that the function returns a log-density and not a density."
    ),
    Status.TOLERANCE_NOT_MET: (
        "the tolerance was not met. Build the sampler eagerly to see which, and the remedy."
    ),
    Status.BUDGET_EXHAUSTED: (
        "almost no proposal is accepted. Check the density. In many dimensions, use importance "
        "sampling (jaxmc.importance) or MCMC (jaxmc.metropolis)."
    ),
}

_SHOWN = 4  # coordinates of an offending point that are kept
_DETAIL = 4 + _SHOWN  # see `Outcome`


@storable
class Outcome(NamedTuple):
    """A status with what its message needs. `fail_if` makes one.

    `detail` holds the checksums of a context and a message, a value, the size of the offending
    point and its first coordinates.

    Examples:
        >>> empty = jaxmc.extend.fail_if(True, jaxmc.Status.NO_MASS)
        >>> jaxmc.Status(int(jaxmc.extend.Outcome.ok().then(empty).status)).name
        'NO_MASS'
    """

    status: Array
    detail: Array

    @staticmethod
    def ok() -> "Outcome":
        """Success."""
        return Outcome.of(np.int32(0))

    @staticmethod
    def of(status: ArrayLike) -> "Outcome":
        """A bare status, reported with its general message."""
        status = jnp.asarray(status, jnp.int32)
        return Outcome(status, jnp.asarray(np.zeros((*status.shape, _DETAIL), np.float32)))

    @property
    def is_ok(self) -> Array:
        """Whether nothing failed."""
        return self.status == 0

    def then(self, *later: "Outcome") -> "Outcome":
        """The first failure among this outcome and the later ones."""

        def earlier(a: Outcome, b: Outcome) -> Outcome:
            is_ok, first, second = jnp.broadcast_arrays(a.is_ok[..., None], a.detail, b.detail)
            return Outcome(jnp.where(a.is_ok, b.status, a.status), jnp.where(is_ok, second, first))

        return functools.reduce(earlier, later, self)

    def within(self, context: str) -> "Outcome":
        """The same outcome, with `context` put before its message."""
        return self._replace(detail=self.detail.at[0].set(checksum_of(context)))

    def reworded(self, messages: Mapping[Status, str]) -> "Outcome":
        """The same outcome, with these messages in place of their statuses' general ones."""
        checksum = self.detail[1]
        for status, message in messages.items():
            is_general = (self.status == status) & (checksum == 0)
            checksum = jnp.where(is_general, np.float32(checksum_of(message)), checksum)
        return self._replace(detail=self.detail.at[1].set(checksum))

    def first(self) -> "Outcome":
        """The first failure in a batch of outcomes."""
        if self.status.size == 0:
            return Outcome.ok()
        status = self.status.ravel()
        index = jnp.argmax(status != 0)
        return Outcome(status[index], self.detail.reshape(status.size, -1)[index])


def fail_if(
    condition: ArrayLike,
    status: Status | Array,
    message: str | None = None,
    *,
    point: PyTree = None,
    value: ArrayLike = 0.0,
) -> Outcome:
    """The outcome that is `status` if `condition` holds anywhere, and success otherwise.

    The message should give the cause and a remedy. In it, `{at}` stands for " at x = <point>",
    `{point}` for its bare coordinates, `{value}` for the value and `{exp_value}` for its
    exponential.

    Examples:
        >>> message = "rate is {value}. Make it positive."
        >>> outcome = jaxmc.extend.fail_if(True, jaxmc.Status.INVALID_PARAMETER, message, value=-2)
        >>> try:
        ...     jaxmc.check(outcome)
        ... except jaxmc.SamplingError as error:
        ...     print(error)
        INVALID_PARAMETER: rate is -2. Make it positive.
    """
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(jax.lax.stop_gradient(point))]
    size = sum(leaf.size for leaf in leaves)
    parts: list[Any] = [
        np.array([0, checksum_of(message)], np.float32),
        jnp.ravel(jax.lax.stop_gradient(value)),
        np.array([size], np.float32),
        *(leaf[:_SHOWN] for leaf in leaves),
        np.zeros(_SHOWN, np.float32),
    ]
    detail = jnp.concatenate([part.astype(np.float32) for part in parts])[:_DETAIL]
    has_failed = jnp.any(condition)
    code = jnp.where(has_failed, jnp.asarray(status, jnp.int32), np.int32(0))
    return Outcome(code, jnp.where(has_failed, detail, np.float32(0)))


def outcome_of(item: Any) -> Outcome:
    """The status of a sampler or a result, with what its message needs.

    Each class with a `status` supplies it as `_outcome`. It has no plain name, since `outcome` is a
    field of many samplers, and may be one of a user's.
    """
    return item._outcome


@entry_point
def check(x: "Status | Array | Outcome | Struct") -> None:
    """Raises `SamplingError` if `x` records a failure.

    Under `jit` or `vmap` nothing raises. Return the status, or whatever holds it, and check it
    on the host.

    Args:
        x: a status, an `Info`, a sampler, a `Bound`, an `Estimate` or any other result with a
            `status`. It may be batched by `vmap`.

    Examples:
        >>> draw = jax.jit(lambda a: jaxmc.Gamma(a).sample_with_info(key, 3))
        >>> x, info = draw(2.0)
        >>> jaxmc.check(info)
    """
    outcome = x if isinstance(x, Outcome) else getattr(x, "_outcome", None)
    status = getattr(x, "status", x) if outcome is None else outcome.status
    if isinstance(status, jax.core.Tracer):
        raise TypeError("check needs concrete values: call it outside jit, vmap and grad.")
    codes = np.asarray(status)
    if codes.dtype.kind not in "iu" or np.any((codes < 0) | (codes > max(Status))):
        raise TypeError(f"check takes a status, an Info, a sampler or a result, not {brief(x)}.")
    if not codes.any():
        return
    lane = tuple(np.argwhere(codes != 0)[0].tolist())
    failure = Status(int(codes[lane]))
    detail = np.zeros(_DETAIL) if outcome is None else np.asarray(outcome.detail)[lane]
    message = _message(failure, detail)
    if lane:
        count = np.count_nonzero(codes)
        which = lane if len(lane) > 1 else lane[0]
        message += f" ({count} of {codes.size} lanes failed; this is lane {which}.)"
    raise SamplingError(failure, message)


def _message(status: Status, detail: np.ndarray) -> str:
    """The text of a failure, with the placeholders that `fail_if` describes filled in."""
    context, checksum, value, size, *coordinates = detail.tolist()
    shown = [f"{coordinate:.7g}" for coordinate in coordinates[: int(size)]]
    point = ", ".join([*shown, "..."] if size > _SHOWN else shown)
    at = f" at x = ({point})" if size > 1 else f" at x = {point}"
    fillings = {
        "{at}": at if size else "",
        "{point}": point,
        "{value}": f"{value:.7g}",
        "{exp_value}": f"{math.exp(min(value, 700)):.7g}",  # Python raises on an overflow
    }
    message = text_of(context) + (text_of(checksum) or _GENERAL[status])
    for placeholder, text in fillings.items():
        message = message.replace(placeholder, text)
    return message


def fail(status: Status, message: str | None = None, *, point: PyTree = None) -> None:
    """Raises a failure that code on the host has found."""
    check(fail_if(True, status, message, point=point))


with jax.core.eval_context():
    _EAGER = jax.extend.core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is tracing the caller."""
    return bool(jax.extend.core.get_opaque_trace_state() == _EAGER)


def checked(result: T) -> T:
    """Returns `result`, first raising its failure if the call is eager.

    Examples:
        >>> jaxmc.extend.checked(jaxmc.Normal())
        Normal(loc=0, scale=1)
    """
    if is_eager():
        check(result)  # type: ignore[arg-type]
    return result


@contextlib.contextmanager
def blaming_rounding(dtype: DTypeLike | None, **arguments: Any) -> Iterator[None]:
    """Gives a failure its true cause, if that is the rounding of arguments from the host."""
    try:
        yield
    except SamplingError as error:
        if not (cause := what_rounding_lost(dtype, **arguments)):
            raise
        message = f"{cause}. {USE_FLOAT64}. Or change the units or the origin."
        raise SamplingError(Status.TOLERANCE_NOT_MET, message) from error


def warn_if_displaced(
    name: str, place: object, dtype: DTypeLike | None, widths: Callable[[], Any]
) -> None:
    """Warns if rounding moves a place by much of `widths()`, the length that its mass covers."""
    if (moved := displacement(place, dtype)) is None:
        return
    with contextlib.suppress(jax.errors.TracerArrayConversionError):
        if np.any(moved > _DISPLACED * np.asarray(widths(), float)):
            warn(
                f"{name} has more digits than {np.dtype(dtype)} holds. Rounding moves it by up to "
                f"{moved.max():.3g}, which changes the law. {USE_FLOAT64}. Or measure from a "
                "nearby origin."
            )


def warn(message: str) -> None:
    """Issues a `SamplingWarning` that points at the nearest caller outside the library."""
    package = str(Path(__file__).parents[2]) + os.sep
    stack = reversed(traceback.extract_stack())
    depth = next((i for i, frame in enumerate(stack) if not frame.filename.startswith(package)), 0)
    warnings.warn(message, SamplingWarning, stacklevel=depth + 1)


def mask_failed(x: PyTree, is_ok: Array) -> PyTree:
    """Turns the values of a failed call, and their gradients, into NaN (-1 for integers)."""

    def mask(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf * jnp.where(is_ok, 1, jnp.nan).astype(leaf.dtype)
        return jnp.where(is_ok, leaf, failed_value(leaf.dtype))

    return jax.tree.map(mask, x)
