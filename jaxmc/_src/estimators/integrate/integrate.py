"""Integrals over a box, by rounds of VEGAS+.

Weighting rounds by their own variances, as is usual, biases the result low. Here rounds only adapt
until two in a row agree, and every later one counts alike. That choice rests on earlier rounds
alone, so the mean of the later ones is unbiased.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import block_size
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import keep_threads, materialize
from jaxmc._src.backend.vectors import product
from jaxmc._src.base.arguments import ArrayLike, as_count, as_floats
from jaxmc._src.base.floats import spacing
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.progress import in_stages
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, is_eager, warn
from jaxmc._src.base.struct import PyTree, Struct, static
from jaxmc._src.core.estimate import (
    Estimate,
    capture_integrand,
    estimate_of,
    fail_unless_finite,
    root,
)
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.estimators.integrate.axes import Axes
from jaxmc._src.estimators.integrate.survey import NUM_STAGES, farthest, num_evaluations, survey
from jaxmc._src.estimators.integrate.vegas import Grid, Round, run_round
from jaxmc._src.estimators.job import (
    MAX_SAMPLES,
    as_tolerances,
    meets_tolerances,
    validate_tolerances,
    warn_of_budget,
)
from jaxmc._src.gradients.estimators import guard_thresholds
from jaxmc._src.numerics.quadrature.ends import FLAT_POWER, POLE_POWER, Approach
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

_MOST_ADAPTING = 0.6  # the share of the rounds after which they count, agreed or not
_SETTLED = 0.5  # adaptation is over once a round's error is no less than this share of the last
_BOLD, _GENTLE = 1.0, 0.2  # the paper's alpha. Each axis adds noise, so many are moved less boldly
_ROUND_ROOT = 6  # there are the root of the budget over this many rounds, from 5 to 24
_SURVEY_SHARE = 0.08  # of the evaluations, which adds 4% to the error
_STAGE_SIZES = (24, 1024)  # the fewest that find a scale in any units, and the most that help
# In standard deviations of the rounds' chi-squared: from where the error is widened, and a warning.
_WIDENING, _DISAGREEMENT = 2.3, 4.0
_FEWEST_FLOATS = 32  # in an increment of the map, short of the ends, which are probed
_DOMINANT = 0.05  # a share of the integral that no single evaluation should hold


class _Integral(Struct):
    key: Array
    fn: Function
    low: Array
    high: Array
    tolerances: Array | None
    num_rounds: int = static()
    round_size: int = static()
    stage_size: int = static()  # of the survey, on each axis

    @property
    def ends(self) -> Array:
        """The corners as columns, in rising order."""
        ends = jnp.stack([self.low.reshape(-1, 1), self.high.reshape(-1, 1)])
        return jnp.where((ends[0] > ends[1])[None], ends[::-1], ends)

    def values(self, x: Array) -> Array:
        """The function at columns of points, as columns, negated for each reversed axis."""
        results = self.fn.map(x.T.reshape(-1, *self.low.shape), self.fn.unrolled)
        sign = jnp.where(self.low > self.high, -1, 1).prod().astype(x.dtype)
        return sign * Layout.of(self.fn.result).ravel(results).T.astype(x.dtype)

    def on_cube(self, axes: Axes, t: Array) -> Array:
        x, slopes = materialize(axes.place(self.ends, t))
        values = self.values(x)
        is_far_out = ((x < axes.bulk[0]) | (x > axes.bulk[1])).any(0, keepdims=True)
        values = jnp.where(is_far_out & ~jnp.isfinite(values), 0, values)
        # The slopes are applied in units of the scales, whose own product may leave the range.
        units = axes.place(lax.stop_gradient(self.ends), jnp.full_like(t[:, :1], 0.5))[1]
        units = jnp.where(units > 0, units, 1)
        half_volume = jnp.sqrt(units).prod()
        volumes = jnp.minimum(product(slopes / units), jnp.finfo(t.dtype).max)
        return materialize(values * half_volume) * half_volume * volumes


class _Progress(NamedTuple):
    """Sums run over the rounds that count, about `center` and in units of `unit`."""

    number: Array
    axes: Axes
    grid: Grid
    latest: Round
    is_counting: Array
    num_counted: Array
    center: Array
    unit: Array
    sums: Array  # of the values, their squares and their variances
    largest: Array
    outcome: Outcome

    @property
    def estimate(self) -> tuple[Array, Array]:
        count = jnp.maximum(self.num_counted, 1)
        value = self.center + self.unit * self.sums[0] / count
        return value, self.unit * root(self.sums[2]) / count

    @property
    def rounding(self) -> Array:
        return jnp.finfo(self.center.dtype).eps * self.latest.magnitude


def _is_precise(job: _Integral, state: _Progress) -> Array:
    if job.tolerances is None:
        return jnp.asarray(False)
    size = state.num_counted * job.round_size
    return (state.num_counted >= 3) & meets_tolerances(job.tolerances, *_widened(state), size)


def _validate(job: _Integral) -> Outcome:
    return fail_if(
        jnp.isnan(job.low) | jnp.isnan(job.high) | (jnp.isinf(job.low) & (job.low == job.high)),
        Status.INVALID_PARAMETER,
        "low and high must not be NaN, or the same infinity.",
    ).then(validate_tolerances(job.tolerances))


@compiled(effort="low")
def _start(job: _Integral) -> _Progress:
    job, dtype = lax.stop_gradient(job._replace(key=None)), job.low.dtype
    zeros = jnp.zeros(Layout.of(job.fn.result).size, dtype)
    grid = Grid.uniform(job.round_size, job.low.size, dtype)
    axes, edges = survey(job.values, job.ends, job.stage_size, grid.edges)
    return _Progress(
        number=jnp.int32(0),
        axes=axes,
        grid=grid._replace(edges=edges),
        latest=Round(zeros, zeros + jnp.inf, zeros, zeros),
        is_counting=jnp.asarray(False),
        num_counted=jnp.zeros((), dtype),
        center=zeros,
        unit=zeros + 1,
        sums=jnp.stack([zeros] * 3),
        largest=zeros,
        outcome=_validate(job),
    )


@compiled("num_rounds", effort="hot")
def _advance(job: _Integral, state: _Progress, num_rounds: int) -> _Progress:
    """Runs up to `num_rounds` more rounds, and stops early on a failure or at the tolerance.

    Rounds start to count once the map has settled: two in a row agree, the error has stopped
    falling fast, and no single evaluation dominates. That is decided before a round is drawn, so
    counting it adds no bias.
    """

    def one_round(state: _Progress) -> _Progress:
        number = keep_threads(state.number)
        # The map moves boldly at first, and then gently, so that its noise dies down.
        bold = _BOLD / max(job.low.size / 4, 1) ** 0.5
        damping = jnp.where(state.is_counting, _GENTLE, bold).astype(job.low.dtype)
        stream = Stream.of(job.key).at_round(number)
        on_cube = functools.partial(job.on_cube, state.axes)
        found, grid = run_round(stream, on_cube, state.grid, job.round_size, damping)
        value, stderr, magnitude, _ = latest = lax.stop_gradient(found)

        is_first = state.num_counted == 0
        center = jnp.where(is_first, value, state.center)
        unit = jnp.where(is_first, jnp.where(magnitude > 0, magnitude, 1), state.unit)
        offset = (found.value - center) / unit
        terms = jnp.stack([offset, offset**2, (found.stderr / unit) ** 2])
        agrees = jnp.abs(value - state.latest.value) <= 3 * jnp.hypot(stderr, state.latest.stderr)
        has_levelled_off = (stderr >= _SETTLED * state.latest.stderr) & (stderr < jnp.inf)
        is_settled = jnp.all(agrees & has_levelled_off)
        is_settled &= jnp.all(latest.largest <= _DOMINANT * magnitude) & jnp.any(magnitude > 0)
        is_due = number + 1 >= min(int(_MOST_ADAPTING * job.num_rounds), 30)
        return _Progress(
            number=number + 1,
            axes=state.axes,
            grid=grid,
            latest=latest,
            is_counting=state.is_counting | is_settled | is_due,
            num_counted=state.num_counted + state.is_counting.astype(value.dtype),
            center=center,
            unit=unit,
            sums=state.sums + jnp.where(state.is_counting, terms, 0),
            largest=jnp.where(state.is_counting, jnp.maximum(state.largest, latest.largest), 0),
            outcome=fail_unless_finite(value),
        )

    @jax.checkpoint
    def step(state: _Progress, _: Array) -> tuple[_Progress, None]:
        is_done = _is_precise(job, state) | (state.number >= job.num_rounds)
        is_running = state.outcome.is_ok & ~is_done
        return control.cond(is_running, lambda: one_round(state), lambda: state), None

    return control.scan(step, state, jnp.zeros(num_rounds))[0]


def _probe_ends(job: _Integral, state: _Progress) -> tuple[Outcome, Array]:
    """Follows the function to each face of the box, from the middle of the map.

    Returns whether the integral diverges there, and how much of it lies past the last float.
    """
    edges, size = state.grid.edges, job.low.size
    middle = edges.shape[1] // 2
    t = edges[:, middle, None] / 2 + edges[:, middle - 1, None] / 2
    center, slopes = state.axes.place(job.ends, t)
    log_widths = jnp.log(slopes[:, 0] * jnp.diff(edges)[:, middle - 1] * (edges.shape[1] - 1))
    limits, nearest = job.ends.ravel(), state.axes.reach.ravel()
    approach = Approach.to(limits, nearest)
    is_moved = np.tile(np.eye(size, dtype=bool), 2)[..., None]
    x = jnp.where(is_moved, approach.x[None], center[..., None]).reshape(size, -1)
    logs = jnp.log(jnp.abs(job.values(x))).reshape(-1, 2 * size, 3)
    log_rate, power = jax.vmap(approach.extrapolate)(logs)
    log_rate += jnp.tile(jnp.where(np.eye(size, dtype=bool), 0, log_widths[None]).sum(1), 2)[None]

    # A tail goes on beyond the last point with mass if it is a power law that no jump has ended.
    is_power_law = jnp.abs(jnp.diff(logs, 2)[..., 0]) < 0.01 + 0.2 * jnp.abs(power)
    is_ended = job.fn.may_jump & (jnp.abs(nearest) < farthest(limits.dtype) ** 0.9)
    span = jnp.tile(jnp.diff(state.axes.reach, axis=0).ravel(), 2)
    is_at_end = approach.distance[:, 0] < 1e-4 * span
    is_open = jnp.where(approach.is_infinite[None], is_power_law & ~is_ended[None], is_at_end[None])
    rate = jnp.where(is_open, jnp.exp(log_rate), 0)
    is_large = ~(rate <= 1e-6 * state.latest.magnitude[:, None]) & (rate > 0)
    diverges = ((power < FLAT_POWER) & is_large).any(0)
    outcome = fail_if(
        diverges,
        Status.NOT_INTEGRABLE,
        "the integral diverges{at}, towards an end of the box. Check fn, or move that end.",
        point=x[:, 3 * jnp.argmax(diverges)],
    )
    return outcome, jnp.where(power < POLE_POWER, rate / jnp.maximum(power, FLAT_POWER), 0).sum(1)


def _has_collapsed(job: _Integral, state: _Progress) -> Array:
    """Whether the map has closed in on a few floats of the cube or the box, short of its ends."""
    edges = state.grid.edges
    first, last = state.axes.cut
    in_cube = (jnp.diff(edges) < _FEWEST_FLOATS * spacing(edges[:, 1:])) & (edges[:, 1:] < 0.999)
    x = state.axes.place(job.ends, edges)[0]
    run = max(int(_DOMINANT * edges.shape[1]), 2)
    is_inner = jnp.minimum(x - first, last - x) > _FEWEST_FLOATS * spacing(x)
    in_box = (x[:, run:] - x[:, :-run] < spacing(x[:, run:])) & is_inner[:, run:]
    return in_cube.any() | in_box.any()


class _Doubts(NamedTuple):
    disagreement: Array
    dominance: Array
    is_collapsed: Array
    is_zero: Array
    lost_share: Array
    is_precise: Array


def _disagreement(state: _Progress) -> tuple[Array, Array]:
    """The rounds' chi-squared for each degree of freedom, and the same as a normal score."""
    first, second, variances = lax.stop_gradient(state.sums)
    count, df = state.num_counted, jnp.maximum(state.num_counted - 1, 1)
    claimed = variances / count + (4 * state.rounding / state.unit) ** 2
    ratio = jnp.where(claimed > 0, (second - first**2 / count) / df / claimed, 0)
    # The ratio's cube root is nearly normal, with this variance (Wilson and Hilferty 1931).
    variance = 2 / (9 * df)
    return ratio, (jnp.cbrt(ratio) - 1 + variance) / jnp.sqrt(variance)


def _widened(state: _Progress) -> tuple[Array, Array]:
    """The estimate, with a larger error if the rounds disagree by more than they claim."""
    value, stderr = state.estimate
    ratio, disagreement = _disagreement(state)
    return value, stderr * jnp.sqrt(jnp.where(disagreement > _WIDENING, ratio, 1))


@compiled(effort="setup")
def _finish(job: _Integral, state: _Progress) -> tuple[Estimate, _Doubts]:
    """The estimate, and the reasons to doubt it.

    The standard error takes in rounding, and whatever lies beyond the last float of a tail or pole.
    """
    value, stderr = _widened(state)
    count, outcome, rounding = state.num_counted, state.outcome, state.rounding
    divergence, lost = _probe_ends(*lax.stop_gradient((job, state)))
    outcome = _validate(job).then(divergence, outcome)
    unit = lax.stop_gradient(state.unit)
    stderr = unit * root((stderr / unit) ** 2 + (rounding / unit) ** 2 + (lost / unit) ** 2)

    result = guard_thresholds((value, stderr), job.fn)
    if job.fn.may_jump:
        message = (
            "fn compares or rounds its argument, and moving an end moves the points across its "
            "jumps. Split the box at the jumps, or write fn with jnp.maximum or jnp.abs."
        )
        result = refuse_gradient(result, (job.low, job.high), message)
    value, stderr = map(Layout.of(job.fn.result).unravel, result)
    magnitude = count * state.latest.magnitude
    doubts = _Doubts(
        disagreement=_disagreement(state)[1].max(),
        dominance=jnp.where(magnitude > 0, state.largest / magnitude, state.largest > 0).max(),
        is_collapsed=_has_collapsed(*lax.stop_gradient((job, state))),
        is_zero=jnp.all((state.largest == 0) & (job.low != job.high).all()),
        lost_share=jnp.where(lost > 0, lost / state.latest.magnitude, 0).max(),
        is_precise=_is_precise(job, state),
    )
    return estimate_of(value, stderr, count * job.round_size, outcome), doubts


def _warn_of(doubts: _Doubts, job: _Integral, num_samples: int) -> None:
    remedy = "Raise num_samples, or narrow the box to where the function matters."
    if doubts.is_zero:
        warn(f"The function was zero at every point that counts, so a peak may be missed. {remedy}")
    elif doubts.lost_share > _DOMINANT:
        warn(
            f"About {doubts.lost_share:.0%} more of the integral lies where floats cannot follow a "
            "tail or a pole. The standard error includes it. Change variables to remove it."
        )
    elif doubts.is_collapsed:
        warn(
            "The integration has closed in on a few floats inside the box: the integral diverges "
            "there, or a peak is too narrow for this float type. Split the box at that point."
        )
    elif doubts.disagreement > _DISAGREEMENT:
        warn(
            "The rounds of the integration disagree: a peak was found late, or the integral "
            f"diverges. The standard error has been widened, and may still be too small. {remedy}"
        )
    elif doubts.dominance > max(_DOMINANT / 5, 20 / num_samples):
        warn(
            f"One evaluation holds {doubts.dominance:.0%} of the integral: a peak is poorly "
            f"resolved, or the integral diverges. The standard error may be too small. {remedy}"
        )
    elif job.tolerances is not None and not doubts.is_precise:
        warn_of_budget(num_samples)


@entry_point
def integrate(
    key: Array,
    fn: Callable[[Array], PyTree],
    low: ArrayLike,
    high: ArrayLike,
    num_samples: int,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool = False,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """The integral of `fn` over a box, by adaptive importance sampling and stratification (VEGAS+).

    It first finds the centre, the scale and the tails of each axis, so units do not matter.
    It suits peaks, ridges and integrable poles. For a smooth function, `expectation` with
    `method="sobol"` is more precise. Adaptation does not bias the estimate, which is differentiable
    in whatever `fn` closes over and in the ends. An integral that diverges at an end is
    `NOT_INTEGRABLE`. If the rounds disagree the error is widened, and an eager call warns. A peak
    that no point comes near is missed.

    Args:
        key: a PRNG key.
        fn: maps one point to a number, an array or a pytree of them, of either sign.
        low: the box's lower corner: a number or an array, which may be infinite.
        high: its upper corner. Where it is below `low`, the sign changes.
        num_samples: the most evaluations of `fn`, adaptation included. The search for the scale
            takes 150 for each axis, even if that is more than half of them.
        rtol: stop once every standard error is at most this fraction of its value.
        atol: stop once every standard error is at most this.
        progress: show a progress bar, if the call is eager.
        dtype: the float type of the points.

    Notes:
        Of several narrow peaks one may be lost, more often the more dimensions there are. Split the
        box so that each part holds one. The part of a tail or a pole that lies beyond the range of
        floats is left out of the value, and its extrapolated size is added to the error.

    Examples:
        >>> bell = lambda x: jnp.exp(-x @ x)
        >>> estimate = jaxmc.integrate(key, bell, -jnp.inf, jnp.full(2, jnp.inf), 100_000)
        >>> print(f"{estimate.value:.2f}")
        3.14
    """
    key, ends = as_key(key), as_floats(dtype, low=low, high=high)
    try:
        low, high = jnp.broadcast_arrays(*ends.values())
    except ValueError:
        shapes = [end.shape for end in ends.values()]
        raise ValueError(f"low and high have shapes {shapes}, which do not broadcast.") from None
    integrand = capture_integrand("fn", fn, low)
    tolerances = as_tolerances(rtol, atol)
    num_samples = as_count("num_samples", num_samples, minimum=100, maximum=MAX_SAMPLES)
    num_stages = NUM_STAGES * low.size + 2 * (low.size > 1)  # the diagonal takes two
    stage_size = int(np.clip(_SURVEY_SHARE * num_samples / num_stages, *_STAGE_SIZES))
    budget = max(
        num_samples - num_evaluations(low.size, stage_size) - 6 * low.size, num_samples // 2
    )
    # Enough rounds to adapt in, and none too large for the caches or too rare a look at the error.
    largest = block_size(2**40, 16 * max(low.size, Layout.of(integrand.result).size))
    largest = largest if tolerances is None else min(largest, 2**14)
    num_rounds = max(int(np.clip(budget**0.5 / _ROUND_ROOT, 5, 24)), -(-budget // largest))
    size = budget // num_rounds
    job = _Integral(key, integrand, low, high, tolerances, min(num_rounds, 2**20), size, stage_size)

    state = _start(job)
    if progress and is_eager():
        done = 0
        for stop in in_stages(job.num_rounds, num_samples, "points"):
            done = done or stop  # every stage is as long as the first, so they share their code
            state = jax.block_until_ready(_advance(job, state, done))
    else:
        state = _advance(job, state, job.num_rounds)
    estimate, doubts = _finish(job, state)
    checked(estimate)
    if is_eager():
        _warn_of(doubts, job, num_samples)
    return estimate
