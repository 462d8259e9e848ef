"""Draws with weights, and the estimates that they give."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import (
    ArrayLike,
    as_array,
    as_tree,
    float_dtype,
    is_number_list,
)
from jaxmc._src.base.host import is_on_host, less_largest
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, check, checked, is_eager, mask_failed, outcome_of, warn
from jaxmc._src.base.struct import PyTree, Struct
from jaxmc._src.base.trees import describe, expand, select, take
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
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.precision import CEILING, with_float64
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.estimators.pareto import WORST_K, smooth_tail
from jaxmc._src.estimators.resampling import as_resample_size, draw_indices, validate_log_weights
from jaxmc._src.gradients.estimators import guard_thresholds
from jaxmc._src.simulators.reports import report_step
from jaxmc._src.tables.categorical import as_weights
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import refuse_gradient

_ONE_DRAW = 1.25  # an effective sample size, at which one draw has nine tenths of the weight


class WeightedSamples(Struct):
    """Draws along a leading axis, with a log-weight for each. `importance` returns one.

    Made eagerly, it raises on NaN weights or none positive, and warns if they are unreliable.

    Args:
        samples: an array or a pytree of arrays.
        log_weights: log target less log proposal. Only `log_normalizer` and estimates that are
            not self-normalised depend on their constant.

    Examples:
        >>> weighted = jaxmc.WeightedSamples(jnp.array([1.0, 3.0]), jnp.log(jnp.array([3.0, 1.0])))
        >>> print(f"{weighted.expectation(lambda x: x).value:.2f} {weighted.ess:.2f}")
        1.50 1.60
    """

    samples: PyTree
    log_weights: Array
    _earlier: Outcome | None  # of whatever made the draws
    _score: Array | None  # zeros, with the part of the log-weights' gradient that is their score
    _centered: Array | None = None  # the log-weights less the largest, taken before rounding

    def __init__(self, samples: PyTree, log_weights: ArrayLike) -> None:
        relative, offset = less_largest(log_weights)
        centered = as_weights("log_weights", relative) if np.any(offset) else None
        log_weights = as_weights("log_weights", log_weights)
        _warn_if_coarse(samples)
        samples = as_tree("samples", samples)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(samples)} != {log_weights.shape}:
            raise ValueError(
                f"samples must have a leading axis of {log_weights.size}, like log_weights, but "
                f"their shape is {jax.tree.map(jnp.shape, samples)}."
            )
        self._set(
            samples=samples, log_weights=log_weights, _earlier=None, _score=None, _centered=centered
        )
        checked_weights(self)

    @property
    def status(self) -> Array:
        """A `Status`. If it is not `OK`, every result is NaN."""
        return self._outcome.status

    @property
    def weights(self) -> Array:
        """The weights, normalised to sum to 1."""
        return _each(_weights, self)

    @property
    def ess(self) -> Array:
        """Kish's effective sample size, 1 / sum of the squared normalised weights."""
        return _each(_ess, self)

    @property
    def pareto_k(self) -> Array:
        """The shape of the weights' tail. Above 0.7, estimates and their errors are unreliable.

        It is 0 for equal weights, and infinite if there are too few weights to fit a tail.
        """
        return _each(_smooth, self)[1]

    @property
    def log_normalizer(self) -> Estimate:
        """The log of the mean weight, which estimates the log of the target's integral."""
        return _each(_log_normalizer, self)

    def smooth(self) -> "WeightedSamples":
        """The same draws with Pareto-smoothed weights: a little bias for much less variance."""
        smoothed, _ = _each(_smooth, self)
        if self._centered is None:
            return self._replace(log_weights=smoothed)
        offset = self.log_weights.max(-1, keepdims=True) - self._centered.max(-1, keepdims=True)
        return self._replace(log_weights=offset + smoothed, _centered=smoothed)

    def expectation(self, fn: Callable[[PyTree], PyTree], self_normalize: bool = True) -> Estimate:
        """The weighted mean of `fn`, which is not evaluated where the weight is zero.

        Self-normalising needs no constants, but the proposal must cover the target. Without it,
        the result is the unbiased estimate of the integral of `fn(x) exp(logdensity_fn(x))` over
        the proposal's support.
        """
        one = describe(self.samples, without=1)
        integrand = capture_integrand("fn", fn, one)
        estimate = checked(_expectation(self, integrand, bool(self_normalize)))
        if self_normalize:  # otherwise a perfect proposal rightly leaves no error
            warn_if_unvaried(estimate, integrand)
        return estimate

    def quantile(self, q: ArrayLike) -> PyTree:
        """For each coordinate, the smallest draw with weight `q` or more at or below it."""
        q = as_array("q", q, self.log_weights.dtype)
        if is_eager() and not jnp.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must be from 0 to 1, not {q}.")
        return _quantile(self, q)

    def resample(
        self, key: Array, n: int, *, method: str = "systematic", replace: bool = True
    ) -> PyTree:
        """`n` of the draws, chosen by `jaxmc.resample` and put in random order."""
        size = as_resample_size(n, self.log_weights.size, method, replace)
        x, info = _resample(self, as_key(key), size, method, replace)
        report_step(key, info)
        return x

    @property
    def _outcome(self) -> Outcome:
        return _each(_outcome, self)

    @property
    def _relative(self) -> Array:
        """The log-weights up to a constant, as precisely as they are known."""
        return self.log_weights if self._centered is None else self._centered

    def _shown(self) -> dict[str, Any]:
        return {"size": self.log_weights.shape[-1], "ess": self.ess, "pareto_k": self.pareto_k}


def _warn_if_coarse(samples: PyTree) -> None:
    """Warns of draws on the host that lose their spread in float32, in which functions get them."""
    for leaf in jax.tree.leaves(samples, is_leaf=is_number_list):
        x = np.asarray(leaf) if is_on_host(leaf) else np.zeros(0)
        if x.dtype == np.float64 and x.ndim and len(x) > 1 and float_dtype() == np.float32:
            with np.errstate(all="ignore"):
                is_coarse = np.any((x - x.astype(np.float32)).std(0) > CEILING * x.std(0))
            if is_coarse:
                warn(
                    "The samples are so far from zero that float32 blurs their spread. "
                    + with_float64(np.float32, "subtract a typical value from them first")
                )


def _each(fn: Callable[[WeightedSamples], Any], weighted: WeightedSamples) -> Any:
    """`fn` of weighted samples that may have come out of `vmap` with leading axes."""
    for _ in range(weighted.log_weights.ndim - 1):
        fn = jax.vmap(fn)
    return fn(weighted)


def with_check(weighted: WeightedSamples, outcome: Outcome) -> WeightedSamples:
    """The same weights, with one more check on how they were made."""
    return weighted._replace(_earlier=(weighted._earlier or Outcome.ok()).then(outcome))


def checked_weights(weighted: WeightedSamples) -> WeightedSamples:
    """Raises or warns, if the call is eager."""
    if is_eager():
        check(weighted)
        size = weighted.log_weights.size
        k = float(weighted.pareto_k)
        ess = float(weighted.ess)
        # A tail fitted to few or to nearly equal weights is noise.
        if k > WORST_K and size >= 100 and ess < 0.9 * size:
            warn(
                f"The importance weights are unreliable: Pareto k is {k:.2f} (above "
                f"{WORST_K}), and the effective sample size is {ess:.1f} of {size}. Standard "
                "errors may be far too small. Use a wider proposal with heavier tails, such as "
                "jaxmc.fit_proposal gives."
            )
        elif ess < _ONE_DRAW < size:
            warn(
                f"The importance weights are unreliable: one of {size} draws holds nearly all "
                "of them. Move the proposal over the target's mass, or make more draws."
            )
    return weighted


@compiled()
def _outcome(weighted: WeightedSamples) -> Outcome:
    return (weighted._earlier or Outcome.ok()).then(validate_log_weights(weighted.log_weights))


@compiled()
def _weights(weighted: WeightedSamples) -> Array:
    return mask_failed(jax.nn.softmax(weighted._relative), outcome_of(weighted).is_ok)


def _sum_of_squares(weighted: WeightedSamples, terms: Array, center: Array | float = 0) -> Array:
    """The sum of (terms - center)^2 over the draws, for terms proportional to the weights."""
    total = ((terms - center) ** 2).sum(0)
    if weighted._score is None:
        return total
    # A squared weight holds its draw's score twice, where the gradient of a mean needs it once.
    surplus = terms**2 * expand(weighted._score, terms)
    return total - gradient_only(surplus.sum(0))


@compiled()
def _ess(weighted: WeightedSamples) -> Array:
    return 1 / _sum_of_squares(weighted, weighted.weights)


@compiled()
def _smooth(weighted: WeightedSamples) -> tuple[Array, Array]:
    return mask_failed(smooth_tail(weighted._relative), outcome_of(weighted).is_ok)


def _log_mean_weight(weighted: WeightedSamples) -> Array:
    log_mean = jax.nn.logsumexp(weighted._relative) - math.log(weighted.log_weights.size)
    if weighted._centered is None:
        return log_mean
    return log_mean + (weighted.log_weights.max() - weighted._centered.max())


@compiled()
def _log_normalizer(weighted: WeightedSamples) -> Estimate:
    n = float(weighted.log_weights.size)
    stderr = root(_sum_of_squares(weighted, weighted.weights, 1 / n) * n / jnp.asarray(n - 1))
    return estimate_of(_log_mean_weight(weighted), stderr, weighted.ess, outcome_of(weighted))


def replace_weightless(samples: PyTree, has_weight: Array) -> PyTree:
    """Swaps each draw without weight for one that has some, so that no function sees it."""
    stand_in = take(samples, jnp.argmax(has_weight))
    return select(has_weight, samples, jax.tree.map(lambda leaf: leaf[None], stand_in))


@compiled("self_normalize")
def _expectation(weighted: WeightedSamples, fn: Function, self_normalize: bool) -> Estimate:
    layout, n = Layout.of(fn.result), float(weighted.log_weights.size)
    samples = replace_weightless(weighted.samples, weighted.log_weights > -jnp.inf)
    values = layout.ravel(fn.map(samples))
    weights = weighted.weights[:, None]
    if self_normalize:
        center = lax.stop_gradient(take(values, jnp.argmax(weighted.log_weights)))
        mean = center + (weights * (values - center[None])).sum(0)
        terms = weights * (values - mean[None])
        average = jnp.zeros_like(mean[None])
    else:
        mean = (weights * values).sum(0)
        terms, average = weights * values, mean[None] / n
    unit = spread_of(terms)
    squares = _sum_of_squares(weighted, terms / unit[None], average / unit[None])
    stderr = unit * root(squares * n / jnp.asarray(n - 1))
    if self_normalize:  # one draw does not vary about itself, so the others' spread stands in
        spread = lax.stop_gradient(jnp.abs(values - mean[None]).mean(0))
        stderr = jnp.where(weighted.ess < _ONE_DRAW, jnp.maximum(stderr, spread), stderr)
    outcome = outcome_of(weighted).then(fail_unless_finite(mean))
    if not self_normalize:
        half = jnp.exp(_log_mean_weight(weighted) / 2)  # the whole may overflow on its own
        mean, stderr = mean * half * half, stderr * half * half
    if fn.may_jump:
        message = (
            "fn compares or rounds draws that move with the parameter, and autodiff misses the "
            "draws that cross its jump. Draw from jax.lax.stop_gradient(proposal), and if an "
            "event's threshold moves, use jaxmc.expectation."
        )
        mean, stderr = refuse_gradient((mean, stderr), weighted.samples, message)
    mean, stderr = map(layout.unravel, guard_thresholds((mean, stderr), fn))
    return estimate_of(mean, allowing_for_unseen(stderr, fn, weighted.ess), weighted.ess, outcome)


@compiled()
def _quantile(weighted: WeightedSamples, q: Array) -> PyTree:
    weights = lax.stop_gradient(weighted.weights)

    def of_column(column: Array) -> Array:
        ordered, sorted_weights = lax.sort_key_val(column, weights)
        sums = jnp.cumsum(sorted_weights)
        goal = q * sums[-1] * (1 - 2 * jnp.finfo(q.dtype).eps)
        reached = lax.cummax(jnp.where(sorted_weights > 0, sums, -1))  # never stop at a zero weight
        found = ordered[jnp.minimum(jnp.searchsorted(reached, goal), jnp.argmax(reached))]
        return mask_failed(found, ~jnp.any(jnp.isnan(column) & (weights > 0)))

    def of_leaf(leaf: Array) -> Array:
        columns = jax.vmap(of_column, 1, -1)(leaf.reshape(len(leaf), -1))
        is_ok = outcome_of(weighted).is_ok & (q >= 0) & (q <= 1)
        return mask_failed(columns, is_ok[..., None]).reshape(q.shape + leaf.shape[1:])

    message = (
        "A weighted quantile is a step function of the weights, so it has no gradient. On the "
        "line, jaxmc.inversion(...).icdf has one."
    )
    return refuse_gradient(jax.tree.map(of_leaf, weighted.samples), weighted.log_weights, message)


@compiled("size", "method", "replace")
def _resample(
    weighted: WeightedSamples, key: Array, size: int, method: str, replace: bool
) -> tuple[PyTree, Info]:
    stream = Stream.of(key).branch("resample")
    index, outcome = draw_indices(stream, weighted._relative, size, method, replace)
    if replace and method != "multinomial":
        index = lax.sort((*stream.branch("order").draw((size,)), index), num_keys=2)[2]
    outcome = outcome_of(weighted).then(outcome)
    return mask_failed(take(weighted.samples, index), outcome.is_ok), info_of(outcome, size)
