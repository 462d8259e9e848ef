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

from jaxmc._src.base.trees import take
from jaxmc._src.core.estimate import spread_of
from jaxmc._src.simulators.reach import NONE, Reach
from jaxmc._src.simulators.sites import Site
from jaxmc._src.tracing.walk import Path

Arrays = list[Array]  # one for each term, or for each leaf of the result. The first axis is the run
AddUp = Callable[[Arrays], Arrays]  # from one run's terms to its result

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
        num_columns = math.prod(sites[path].score_shape)
        table = table.reshape(len(table), num_steps, inner, num_columns).sum(2)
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
    """Derivatives in one direction: of the results, of each term's scores, and the results' dm."""

    results: Arrays
    scores: list[Array | None]
    drifts: Arrays | None


class Terms(NamedTuple):
    """The terms f, and their predictions h if there is a control. Or else their baselines."""

    values: Arrays
    predictions: Arrays | None


class Fit(NamedTuple):
    """The baselines, and each result's coefficient alpha."""

    baselines: Terms
    coefficients: Arrays | None


def credited(add_up: AddUp, terms: Terms, probe: Tangents, tangents: Tangents) -> Arrays:
    """Each run's unbiased estimate of the derivative of the mean result.

    The baselines and coefficients are those that make it least noisy in the probe's direction.
    """
    num_runs = len(probe.results[0])
    size = -(-num_runs // max(_FOLDS_TIMES_RUNS // num_runs, 2))

    def others(x: Array) -> Array:
        """For each fold, the runs after it and then round to its start."""
        twice = jnp.concatenate([x, x])
        return jnp.stack([twice[i + size : i + num_runs] for i in range(0, num_runs, size)])

    fits = jax.vmap(functools.partial(_fit, add_up))(*jax.tree.map(others, (terms, probe)))
    fit = jax.tree.map(lambda x: jnp.repeat(x, size, 0)[:num_runs], fits)
    plain, controls = _estimates(add_up, terms, fit.baselines, tangents)
    if controls is None:
        return plain
    return list(jax.tree.map(lambda x, a, c: x - a * c, plain, fit.coefficients, controls))


def _estimates(
    add_up: AddUp, terms: Terms, baselines: Terms, tangents: Tangents
) -> tuple[Arrays, Arrays | None]:
    """Each run's estimate without the control, and its control."""

    def scored(deviations: Arrays) -> Arrays:
        pairs = zip(deviations, tangents.scores, strict=True)
        products = [
            jnp.zeros_like(x) if score is None else x * score.astype(x.dtype) for x, score in pairs
        ]
        return jax.vmap(add_up)(products)

    centred = jax.tree.map(jnp.subtract, terms, baselines)
    plain = jax.tree.map(jnp.add, tangents.results, scored(centred.values))
    if centred.predictions is None:
        return plain, None
    return plain, jax.tree.map(jnp.subtract, scored(centred.predictions), tangents.drifts)


def _fit(add_up: AddUp, terms: Terms, probe: Tangents) -> Fit:
    weights = list(map(_baseline_weights, terms.values, probe.scores))

    def means(values: Arrays) -> Arrays:
        return [_total(w.astype(x.dtype) * x) for x, w in zip(values, weights, strict=True)]

    baselines = Terms(means(terms.values), terms.predictions and means(terms.predictions))
    plain, controls = _estimates(add_up, terms, baselines, probe)
    return take(Fit(baselines, controls and list(map(_coefficient, plain, controls))), 0)


def _total(x: Array) -> Array:
    return x.sum(0, keepdims=True)


def _in_own_unit(x: Array) -> tuple[Array, Array]:
    """The runs' values over their largest, whose powers cannot overflow, and that unit."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    unit = spread_of(x)[None]
    return x / unit, unit


def _significant_share(estimate: Array, variance: Array) -> Array:
    """How much of an estimate to keep: nearly all if it is precise, and none if it may be noise."""
    least = _SIGNIFICANT**2 * variance
    return jnp.where(estimate**2 > least, 1 - (least / estimate**2) ** 2, 0)


def _baseline_weights(term: Array, score: Array | None) -> Array:
    """The best baseline is the mean weighted by the squared score.

    It is noisier than the plain mean, so it is used only as far as the two clearly differ.
    """
    count = len(term)
    even = jnp.full((1,) * term.ndim, 1 / count, term.dtype)
    if score is None:
        return even
    squares = _in_own_unit(score.astype(term.dtype))[0] ** 2
    change = jnp.where(_total(squares) > 0, squares / _total(squares) - even, 0)
    change *= count / (count + _EVEN_RUNS)
    shifts = change * (term - _total(even * term))
    errors = shifts - (even + change) * _total(shifts)  # each run's part in the shift's error
    return even + _significant_share(_total(shifts), _total(errors**2)) * change


def _coefficient(estimate: Array, control: Array) -> Array:
    """The least-squares slope on the control, shrunk by its own error so that it does no harm."""
    (y, y_unit), (x, x_unit) = _in_own_unit(estimate), _in_own_unit(control)
    y -= _total(y) / len(y)
    squares = jnp.maximum(_total(x * x), 1)  # as they are, unless all x are zero
    slope = _total(x * y) / squares
    slope *= _significant_share(slope, _total((x * (y - slope * x)) ** 2) / squares**2)
    return jnp.clip(slope * y_unit / x_unit, 0, _LARGEST_COEFFICIENT).astype(estimate.dtype)
