"""What the scores add to a gradient: each is credited with the terms that it can affect.

For a term f, let S be the sum of the scores that can affect it, and h the prediction that the
mean-field slopes make from the run's deviations. Let dm be what those slopes make of the
derivatives of the held draws' means. Then (h - c) S - dm has mean zero, and the scores add

    (f - b) S - alpha ((h - c) S - dm).

That is unbiased for any baselines b and c and any coefficient alpha that do not depend on the run
itself. So the runs are split into folds, and each fold gets those fitted to the others.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.base.trees import expand, take
from jaxmc._src.simulators.reach import NONE, Reach
from jaxmc._src.simulators.sites import Site
from jaxmc._src.tracing.walk import Path

Arrays = list[Array]  # one for each term, or for each leaf of the result. The first axis is the run

# Two folds lose little once each has a hundred runs. Fewer runs get more folds, at the same cost.
_FOLDS_TIMES_RUNS = 512
_EVEN_RUNS = 16  # a baseline gives this many runs' worth of its weight to all runs alike
_SIGNIFICANT = 2.0  # standard errors, within which whatever is fitted counts as zero
_LARGEST_COEFFICIENT = 2.0  # a right mean field has 1, and one outlier must not make it 100


def scores_by_term(
    sites: dict[Path, Site], reaches: list[dict[Path, Reach]], scores: dict[Path, Array]
) -> list[Array | None]:
    """For each element of each term, the sum of the scores that can affect it, in each run."""

    @functools.cache
    def sums(path: Path, by_step: bool, by_column: bool) -> Array:
        """Running sums over a site's table, after a row and a column of zeros."""
        loops, table = sites[path].loops, scores[path]
        num_steps = loops[0].length if loops else 1
        inner = math.prod(loop.length for loop in loops[1:])
        table = table.reshape(len(table), num_steps, inner, math.prod(sites[path].score_shape)).sum(
            2
        )
        table = table[:, ::-1] if loops and loops[0].reverse else table
        for axis, is_running in ((1, by_step), (2, by_column)):
            table = table if is_running else table.sum(axis, keepdims=True)
        table = table.cumsum(1) if by_step else table
        table = table.cumsum(2) if by_column else table
        return jnp.pad(table, ((0, 0), (1, 0), (1, 0)))

    def within(path: Path, reach: Reach) -> Array:
        num_columns = math.prod(sites[path].score_shape)
        num_steps = sites[path].loops[0].length if sites[path].loops else 1
        by_step = not np.isin(reach.step, (NONE, num_steps - 1)).all()
        by_column = not all(np.isin(x, (NONE, num_columns - 1)).all() for x in reach[1:])
        table = sums(path, by_step, by_column)
        row = reach.step + 1 if by_step else np.minimum(reach.step + 1, 1)
        if not by_column:
            return table[:, row, 1]
        first = np.where(reach.last == NONE, 0, num_columns - 1 - reach.after_first)
        return table[:, row, reach.last + 1] - table[:, row, first]

    def total(parts: list[Array]) -> Array | None:
        return functools.reduce(jnp.add, parts) if parts else None

    return [total([within(*item) for item in term.items()]) for term in reaches]


class Tangents(NamedTuple):
    """Derivatives in one direction: of the results, of each term's scores, and the terms' dm."""

    results: Arrays
    scores: list[Array | None]
    drifts: Arrays | None


class Fit(NamedTuple):
    """The baselines of the terms and of their predictions, and each result's coefficient."""

    baselines: Arrays
    predicted: Arrays | None
    coefficients: Arrays | None


class Credit(NamedTuple):
    """The runs' terms, the predictions of those if there are any, and one run's sum of terms."""

    terms: Arrays
    predictions: Arrays | None
    add_up: Callable[[Arrays], Arrays]

    def _credited(self, values: Arrays, baselines: Arrays, tangents: Tangents) -> Arrays:
        return [
            jnp.zeros_like(x) if score is None else (x - baseline) * score.astype(x.dtype)
            for x, baseline, score in zip(values, baselines, tangents.scores, strict=True)
        ]

    def _plain(self, baselines: Arrays, tangents: Tangents) -> Arrays:
        """Each run's estimate without the control."""
        scored = jax.vmap(self.add_up)(self._credited(self.terms, baselines, tangents))
        return list(map(jnp.add, tangents.results, scored))

    def _control(self, predicted: Arrays, tangents: Tangents) -> Arrays:
        assert self.predictions is not None and tangents.drifts is not None
        scored = self._credited(self.predictions, predicted, tangents)
        drifts = [drift.astype(x.dtype) for drift, x in zip(tangents.drifts, scored, strict=True)]
        return list(jax.vmap(self.add_up)(list(map(jnp.subtract, scored, drifts))))

    def derivatives(self, fit: Fit, tangents: Tangents) -> Arrays:
        """Each run's unbiased estimate of the derivative of the mean result."""
        plain = self._plain(fit.baselines, tangents)
        if fit.predicted is None or fit.coefficients is None:
            return plain
        parts = zip(plain, fit.coefficients, self._control(fit.predicted, tangents), strict=True)
        return [x - coefficient * control for x, coefficient, control in parts]

    def fit(self, probe: Tangents) -> Fit:
        """For each run, what makes the other folds' estimates in one direction the least noisy."""
        num_runs = len(probe.results[0])
        num_folds = max(min(_FOLDS_TIMES_RUNS // num_runs, num_runs), 2)
        fold = jnp.arange(num_runs) % num_folds
        is_other = fold[None] != jnp.arange(num_folds)[:, None]
        return take(jax.vmap(lambda is_used: self._fit_to(is_used, probe))(is_other), fold)

    def _fit_to(self, is_used: Array, probe: Tangents) -> Fit:
        weights = [_baseline_weights(is_used, *x) for x in zip(self.terms, probe.scores, strict=True)]

        def means(values: Arrays) -> Arrays:
            pairs = zip(values, weights, strict=True)
            return [(w.astype(x.dtype) * x).sum(0, keepdims=True) for x, w in pairs]

        baselines = means(self.terms)
        if self.predictions is None:
            return Fit(take(baselines, 0), None, None)
        predicted = means(self.predictions)
        pairs = zip(self._plain(baselines, probe), self._control(predicted, probe), strict=True)
        return Fit(*take((baselines, predicted), 0), [_coefficient(is_used, *x) for x in pairs])


def _in_own_unit(is_used: Array, x: Array) -> tuple[Array, Array]:
    """The runs in use over their largest, whose powers cannot overflow, and that unit."""
    x = jnp.where(expand(is_used, x) & jnp.isfinite(x), x, 0)
    largest = jnp.abs(x).max(0, keepdims=True)
    unit = jnp.where(largest > 0, largest, 1)
    return x / unit, unit


def _significant_share(estimate: Array, variance: Array) -> Array:
    """How much of an estimate to keep: nearly all if it is precise, and none if it may be noise."""
    least = _SIGNIFICANT**2 * variance
    return jnp.where(estimate**2 > least, 1 - (least / estimate**2) ** 2, 0)


def _baseline_weights(is_used: Array, term: Array, score: Array | None) -> Array:
    """The best baseline is the mean weighted by the squared score (Weaver and Tao 2001).

    It is noisier than the plain mean, so it is used only as far as the two clearly differ.
    """
    count = jnp.maximum(is_used.sum(), 1)
    even = (expand(is_used, term) / count).astype(term.dtype)
    if score is None:
        return even
    squares = _in_own_unit(is_used, score.astype(term.dtype))[0] ** 2
    total = squares.sum(0, keepdims=True)
    change = jnp.where(total > 0, squares / total - even, 0) * count / (count + _EVEN_RUNS)
    deviations = term - (even * term).sum(0, keepdims=True)
    shift = (change * deviations).sum(0, keepdims=True)
    errors = change * deviations - (even + change) * shift  # each run's part in the shift's error
    return even + _significant_share(shift, (errors**2).sum(0, keepdims=True)) * change


def _coefficient(is_used: Array, estimate: Array, control: Array) -> Array:
    """The least-squares slope on the control, shrunk by its own error so that it does no harm."""
    (y, y_unit), (x, x_unit) = _in_own_unit(is_used, estimate), _in_own_unit(is_used, control)
    y = expand(is_used, y) * (y - y.sum(0, keepdims=True) / jnp.maximum(is_used.sum(), 1))
    squares = jnp.maximum((x * x).sum(0, keepdims=True), 1)  # as they are, unless all x are zero
    slope = (x * y).sum(0, keepdims=True) / squares
    variance = ((x * (y - slope * x)) ** 2).sum(0, keepdims=True) / squares**2
    shrunk = slope * _significant_share(slope, variance)
    return jnp.clip(shrunk * y_unit / x_unit, 0, _LARGEST_COEFFICIENT)[0].astype(estimate.dtype)
