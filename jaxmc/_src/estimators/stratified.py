"""Stratified sampling: average within each stratum, so that only variance within strata is left."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array, as_count, require_choice
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, is_eager, outcome_of
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.estimate import (
    Estimate,
    allowing_for_unseen,
    capture_integrand,
    estimate_of,
    fail_unless_finite,
    root,
    spread_of,
    warn_if_unvaried,
)
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.estimators.job import as_num_samples
from jaxmc._src.estimators.resampling import owners
from jaxmc._src.estimators.strata import Strata, quantile_strata
from jaxmc._src.gradients.estimators import Automatic, guard_thresholds
from jaxmc._src.numerics.fixed_point import apportion
from jaxmc._src.tracing.capture import Function

_FEWEST = 2  # draws that give a stratum a variance
_DEFENSIVE = 0.04  # the share of a Neyman allocation that stays proportional
_RUN = 256  # terms added in sequence before their sum is set aside


def _allocate(shares: Array, total: int) -> Array:
    """Counts of at least two that sum to `total`, as near the shares as that allows."""
    spare = total - _FEWEST * shares.size
    wanted = jnp.maximum(shares / shares.sum() * total - _FEWEST, 1e-12 / shares.size)
    sums = apportion(wanted / wanted.max(), spare).cumsum()
    ends = jnp.minimum(sums.whole + (sums.fraction >> 31), spare).at[-1].set(spare)
    return _FEWEST + jnp.diff(ends.astype(jnp.int32), prepend=0)


class _Summary(NamedTuple):
    """Each stratum's mean and variance, as `center + unit * mean` and `unit^2 * variance`."""

    center: Array
    unit: Array
    mean: Array
    variance: Array
    outcome: Outcome


def _survey(stream: Stream, fn: Function, strata: Strata, counts: Array, total: int) -> _Summary:
    ends = jnp.cumsum(counts)
    stratum = jnp.minimum(owners(ends, total), counts.size - 1)
    x, score, info = strata._parts.draw(stream, stratum, Automatic().for_loss(fn))
    values = Layout.of(fn.result).ravel(fn.map(x))

    # Summing in two levels keeps float32 accurate over millions of terms.
    run = stratum + indices((total,)) // _RUN
    num_runs = counts.size + total // _RUN + 1
    run_stratum = jnp.zeros(num_runs, jnp.int32).at[run].set(stratum)

    def sums(terms: Array) -> Array:
        return jax.ops.segment_sum(
            jax.ops.segment_sum(terms, run, num_runs), run_stratum, counts.size
        )

    n = counts.astype(values.dtype)[:, None]
    center = lax.stop_gradient(values[ends - counts])
    deviations = values - take(center, stratum)
    unit = spread_of(deviations)
    unit = jnp.where(jnp.any(deviations != 0, axis=0), unit, 1)
    scaled = deviations / unit[None]
    mean = sums(scaled) / n
    residuals = scaled - take(mean, stratum)
    # Zero, but its derivative gives the covariance of each term with the score.
    tilt = jnp.expm1(gradient_only(score)).astype(values.dtype)[:, None]
    variance = sums(residuals**2) / (n - 1)
    mean += gradient_only(sums(residuals * tilt)) / (n - 1)
    variance += gradient_only(sums((residuals**2 - take(variance, stratum)) * tilt)) / (n - 1)
    outcome = outcome_of(info).then(fail_unless_finite((center, mean)))
    return _Summary(center, unit, mean, variance, outcome)


@compiled("total", "num_pilot")
def _stratified(
    key: Array, fn: Function, strata: Strata, counts: Array | None, total: int, num_pilot: int
) -> tuple[Estimate, Array]:
    """The estimate, and whether the strata differ."""
    stream, outcome = Stream.of(key), outcome_of(strata)
    p = strata.probabilities / strata.probabilities.sum()
    shares = jnp.where(outcome.is_ok, lax.stop_gradient(p), 1)
    if num_pilot:
        even = _allocate(jnp.ones_like(shares), num_pilot)
        pilot = _survey(stream.branch("pilot"), *lax.stop_gradient((fn, strata)), even, num_pilot)
        # Every component of the function counts alike, whatever its size.
        overall = (shares[:, None] * pilot.variance).sum(0, keepdims=True)
        best = shares * jnp.sqrt(jnp.where(overall > 0, pilot.variance / overall, 0).sum(1))
        neyman = jnp.where(best.sum() > 0, best / best.sum(), 0)
        shares = _DEFENSIVE * shares + (1 - _DEFENSIVE) * neyman
        outcome = outcome.then(pilot.outcome)
    if counts is None:
        counts = _allocate(shares, total)
    else:
        is_invalid = jnp.any(counts < _FEWEST) | (counts.sum() != total)
        outcome = outcome.then(fail_if(is_invalid, Status.INVALID_PARAMETER, _bad_counts(total)))

    found = _survey(stream, fn, strata, counts, total)
    weights, n = p.astype(found.mean.dtype)[:, None], counts[:, None]
    offsets = found.center - found.center[:1] + found.unit[None] * found.mean
    value = found.center[0] + (weights * offsets).sum(0)
    stderr = found.unit * root((weights**2 * found.variance / n).sum(0))
    value, stderr = map(Layout.of(fn.result).unravel, guard_thresholds((value, stderr), fn))
    ess = jnp.asarray(float(total), p.dtype)
    stderr = allowing_for_unseen(stderr, fn, counts.sum().astype(float))
    estimate = estimate_of(value, stderr, ess, outcome.then(found.outcome))
    return estimate._replace(counts=counts), jnp.any(offsets != offsets[:1])


def _bad_counts(total: int) -> str:
    return (
        f"allocation must give every stratum at least {_FEWEST} draws, for its variance, and sum "
        f"to num_samples = {total}."
    )


@entry_point
def stratified(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    strata: Strata,
    num_samples: int,
    *,
    allocation: str | ArrayLike = "proportional",
    num_pilot: int | None = None,
) -> Estimate:
    """The mean of `fn`, as the probability-weighted mean of its averages within strata.

    The counts sum to `num_samples` exactly, are at least 2 each, and are reported as `counts`.

    Args:
        key: a PRNG key.
        fn: maps one draw to a number, a boolean, an array or a pytree of them.
        strata: a `Strata`, as from `quantile_strata` or `grid_strata`.
        num_samples: the number of draws.
        allocation: "proportional" to the probabilities; "neyman", to probability times standard
            deviation; or a count for each stratum. Neyman's standard deviations come from a
            separate pilot run, so the estimate stays unbiased. It allocates 4% in proportion,
            in case the pilot missed some variance.
        num_pilot: the draws in that pilot run, on top of `num_samples`. The default is a tenth
            of `num_samples`, and at least ten for each stratum.

    Examples:
        >>> strata = jaxmc.quantile_strata(jaxmc.Normal(), 10)
        >>> estimate = jaxmc.stratified(key, jnp.exp, strata, 10_000, allocation="neyman")
        >>> print(estimate.counts.sum(), estimate.counts.argmax())
        10000 9
    """
    if not isinstance(strata, Strata):
        raise TypeError(f"strata must be a Strata, as quantile_strata makes, not {brief(strata)}.")
    size, total = strata.probabilities.size, as_num_samples(num_samples, 2**30)
    if total < _FEWEST * size:
        raise ValueError(
            f"num_samples is {total}, but {size} strata need at least {_FEWEST * size} draws: "
            f"{_FEWEST} each, for a variance. Draw more, or use fewer strata."
        )
    counts, pilot = None, 0
    if isinstance(allocation, str):
        require_choice("allocation", allocation, "proportional", "neyman")
        if allocation == "neyman":
            pilot = max(total // 10, 10 * size) if num_pilot is None else num_pilot
            pilot = as_count("num_pilot", pilot, minimum=_FEWEST * size, maximum=2**30)
    else:
        counts = as_array("allocation", allocation)
        if counts.shape != (size,) or not jnp.issubdtype(counts.dtype, jnp.integer):
            raise ValueError(f"allocation must be {size} whole numbers, not {brief(counts)}.")
        if is_eager() and (counts.min() < _FEWEST or counts.sum() != total):
            raise ValueError(_bad_counts(total))
    integrand = capture_integrand("fn", fn, strata._parts.event)
    estimate, do_differ = _stratified(as_key(key), integrand, strata, counts, total, pilot)
    checked(estimate)
    if is_eager() and not do_differ:  # a step between two strata rightly has no variance
        warn_if_unvaried(estimate, integrand)
    return estimate


@entry_point
def systematic(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    base: Sampler,
    num_samples: int,
    *,
    num_strata: int | None = None,
) -> Estimate:
    """`stratified` with strata of equal probability and equal counts, to within one draw.

    Args:
        key: a PRNG key.
        fn: maps one draw to a number, a boolean, an array or a pytree of them.
        base: a scalar sampler with `icdf`.
        num_samples: the number of draws.
        num_strata: by default a quarter of the square root of `num_samples`. More strata lower
            the variance, but leave fewer draws in the outer ones from which to estimate it.

    Examples:
        >>> print(f"{jaxmc.systematic(key, lambda u: u**2, jaxmc.Uniform(), 100_000).value:.3f}")
        0.333
    """
    total = as_num_samples(num_samples, 2**30)
    size = max(math.isqrt(total) // 4, 1) if num_strata is None else num_strata
    return stratified(key, fn, quantile_strata(base, size), total)
