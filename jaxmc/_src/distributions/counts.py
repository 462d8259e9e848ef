"""Distributions of counts, with NumPy's conventions.

Draws are int32 for float32 parameters and int64 for float64 ones. Each CDF is a tail of a gamma or
beta law, whose argument is formed from the exact distance between the count and its mean.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.base.arguments import ArrayLike, as_array, as_floats, float_dtype
from jaxmc._src.base.host import lost_complement
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import expand, holds_floats, indices
from jaxmc._src.core.edges import Edges, with_element
from jaxmc._src.core.info import Info, report, total
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.distributions.base import ScalarDistribution, is_positive
from jaxmc._src.distributions.count_draws import draw_poisson, draw_split, highest_rate
from jaxmc._src.distributions.log_gamma import log_gamma_over_mean
from jaxmc._src.distributions.saddle_point import (
    Mean,
    as_trials,
    binomial_log_pmf,
    deviance,
    largest_count,
    poisson_log_pmf,
    whole_type,
)
from jaxmc._src.numerics.information import finite_divergence, finite_entropy, mass_divergence
from jaxmc._src.numerics.quadrature.divergence import divergence_on_the_line
from jaxmc._src.numerics.quadrature.tails import log_tail_probabilities
from jaxmc._src.numerics.search import search_quantile
from jaxmc._src.numerics.special import (
    log1mexp,
    log_gamma_density,
    log_gamma_peak,
    log_quotient,
    logit_beta_density,
)
from jaxmc._src.tracing.derivatives import zeros_differentiated_as

_STEPS = np.arange(-9, 10)  # standard deviations, beyond which a normal has 1e-19
_RARITIES = np.array([2, 4, 8, 14, 22, 32, 44])  # minus the logs of tail probabilities, to the same
_FITS = "whose draws fit the integer type. For counts above 2e9, use float64"
_LOG_RARE = 21.0  # a law may pass the integer type once in a billion draws; such a draw then fails


def whole_part(x: Array, dtype: np.dtype) -> Array:
    """The integer at or below `x`, held between -1 and the largest count."""
    if holds_floats(x):
        x = jnp.clip(jnp.floor(jnp.nan_to_num(x)), -1, largest_count(dtype))
    return jnp.maximum(x.astype(whole_type(dtype)), -1)


def _log_of_first(p: Array, rest: Array) -> Array:
    """log p, where p and the rest add up to 1, from whichever has more digits."""
    is_large = p > 0.5
    small = jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf)
    return jnp.where(is_large, jnp.log1p(-jnp.where(is_large, rest, 0)), small)


def _log_slope(count: Array, x: Array) -> Array:
    """The derivative of `count * log(x)`, held constant. It is zero where the count is."""
    return lax.stop_gradient(count.astype(x.dtype) / jnp.where(count > 0, x, 1))


class Count(ScalarDistribution):
    """A family on the integers. Subclasses write `_log_pmf` and `_log_split` on the support."""

    _is_drawn_by_inversion = False

    def _log_pmf(self, k: Array) -> Array:
        raise NotImplementedError

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        """log P(X <= k) and log P(X > k)."""
        raise NotImplementedError

    def _ends(self) -> tuple[Any, Any]:
        return 0, jnp.inf

    def _reach(self, log_rarity: Array | float) -> Array:
        """A distance from the mean that is passed with less than this chance (Bernstein)."""
        mean, variance = self._mean_and_variance()
        scale = jnp.maximum(variance / jnp.where(mean > 0, mean, 1), 1)
        return jnp.sqrt(2 * log_rarity) * jnp.sqrt(variance) + scale * log_rarity

    def _fits(self) -> Array:
        highest = self._mean_and_variance()[0] + self._reach(_LOG_RARE)
        return highest < largest_count(self.float_type)

    @property
    def float_type(self) -> np.dtype:
        return jax.tree.leaves(self)[-1].dtype

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.batch_shape, whole_type(self.float_type))

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True, is_normalized=True)

    @property
    def _edges(self) -> Edges:
        """A count that is certain can move by one, with a chance that starts as its variance."""
        variance = self.moments()[1]
        return Edges(variance == 0, variance)

    def _next_count(self) -> Array:
        """Where a count that is certain would move to."""
        mean = lax.stop_gradient(self).moments()[0]
        low, high = self._ends()
        low, high = (jnp.broadcast_to(end, self.batch_shape) for end in (low, high))
        return jnp.where(mean > low, high - 1, low + 1).astype(self.event.dtype)

    def _nudged(self, x: Array, stream: Stream, shape: Shape) -> tuple[Array, Array]:
        way, chances = self._edges.pick(stream, shape)
        return with_element(x, way, self._next_count()), chances

    def _in_range(self, x: Array) -> tuple[Any, Array, Array]:
        """The aligned law, the whole part of x, and the nearest count in range."""
        aligned, x = self._aligned(x)
        k = whole_part(x, self.float_type)
        low, high = aligned._ends()
        return aligned, k, jnp.maximum(k if high is jnp.inf else jnp.minimum(k, high), low)

    def log_density(self, x: Array) -> Array:
        aligned, k, nearest = self._in_range(x)
        x = jnp.broadcast_to(x, k.shape)
        value = jnp.where(nearest.astype(x.dtype) == x, aligned._log_pmf(nearest), -jnp.inf)
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(k == nearest, value, -jnp.inf))

    def find_knots(self) -> Knots:
        """One for each standard deviation, and more along a skewed law's tail."""
        law = lax.stop_gradient(self)._at_rank(len(self.batch_shape) + 1)
        mean, variance = law._mean_and_variance()
        like = jnp.zeros((1, *self.batch_shape), self.float_type)
        steps, rarities = (expand(jnp.asarray(x, like.dtype), like) for x in (_STEPS, _RARITIES))
        x = [
            like + mean + offsets for offsets in (jnp.sqrt(variance) * steps, law._reach(rarities))
        ]
        return Knots.of(law._in_range(jnp.concatenate(x))[2], self._ends())

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        aligned, k, nearest = self._in_range(x)
        below, above = aligned._log_split(nearest)
        unknown = jnp.where(jnp.isnan(jnp.broadcast_to(x, k.shape)), jnp.nan, 0).astype(below.dtype)
        is_before = k < aligned._ends()[0]
        below, above = jnp.where(is_before, -jnp.inf, below), jnp.where(is_before, 0, above)
        return below + unknown, above + unknown

    def tail(self, x: Array, is_upper: bool) -> Array:
        below, above = self.log_tails(x)
        own, other = (above, below) if is_upper else (below, above)
        value = jnp.where(other < own, -jnp.expm1(other), jnp.exp(own))  # the smaller is precise
        return value + zeros_differentiated_as(
            _upper_tail_at_edge if is_upper else _lower_tail_at_edge, (self, x), like=value
        )

    def quantile(self, p: Array, is_upper: Array) -> Array:
        aligned, p, is_upper = self._aligned(p, is_upper)
        mean = aligned._mean_and_variance()[0]
        reach = aligned._reach(1 - jnp.log(p))
        reach = jnp.where(p > 0, reach + 1e-6 * mean + 2, jnp.inf)  # the mean itself is rounded
        low, high = (aligned._in_range(mean + side * reach)[2] for side in (-1, 1))
        return search_quantile(aligned.log_tails, jnp.log(p), is_upper, low, high)


def _upper_tail_at_edge(live: tuple[Count, Array], fixed: tuple[Count, Array], _: Array) -> Array:
    """The mass that moves past x as a count stops being certain, which its logarithm hides."""
    law, x = live[0]._aligned(fixed[1])
    is_closed, chance = law._edges
    after = law._next_count()
    before = jnp.round(lax.stop_gradient(law).moments()[0])
    moved = (after.astype(chance.dtype) > x).astype(chance.dtype) - (before > x)
    return jnp.where(is_closed, moved * chance, 0)


def _lower_tail_at_edge(
    live: tuple[Count, Array], fixed: tuple[Count, Array], zeros: Array
) -> Array:
    return -_upper_tail_at_edge(live, fixed, zeros)


class Trials(Count):
    """A count of trials that each succeed with probability `p`.

    Subclasses end their fields with `p` and `_lost`, which is what the rounding of a p near 1 took
    from its complement.
    """

    @property
    def _q(self) -> Array:
        """The probability of a failure."""
        p, lost = vars(self)["p"], vars(self)["_lost"]
        if lost is None:
            return 1 - p
        # It is no parameter: an optimiser must not move it, and it is dropped if one has.
        lost = lax.stop_gradient(lost)
        is_rounding = (jnp.abs(lost) <= jnp.finfo(p.dtype).eps) & ((1 - p) + lost >= 0)
        return (1 - p) + jnp.where(is_rounding, lost, 0)

    def _log_chances(self) -> Array:
        """The log-probabilities of a failure and of a success, along a last axis."""
        p, q = jnp.broadcast_arrays(vars(self)["p"], self._q)
        return jnp.stack([_log_of_first(q, p), _log_of_first(p, q)], axis=-1)

    def _trial_divergence(self, other: "Trials") -> Array:
        """The divergence of one trial from one of the other law's."""
        logits, other_logits = (vars(law).get("logits") for law in (self, other))
        gaps = None
        if logits is not None and other_logits is not None:
            gaps = jnp.stack(jnp.broadcast_arrays(0 * jnp.isnan(logits), other_logits - logits), -1)
        elif logits is None and other_logits is None:
            p, other_p = vars(self)["p"], vars(other)["p"]
            change = jnp.where(p > 0.5, self._q - other._q, other_p - p)
            pair = log_quotient(other._q, self._q, -change), log_quotient(other_p, p, change)
            gaps = jnp.stack(pair, axis=-1)
        return finite_divergence(self._log_chances(), other._log_chances(), gaps)

    def _keep_complement(self, p: ArrayLike, dtype: DTypeLike | None) -> None:
        lost = lost_complement(p, dtype)
        self._set(_lost=None if lost is None else as_array("p", lost, dtype))


class Poisson(Count):
    """The Poisson distribution with mean `rate`. It is exact in float32 up to counts of 2e9.

    Examples:
        >>> jaxmc.Poisson(jnp.array([0.5, 40.0, 1e8])).sample(key, 5).shape
        (5, 3)
        >>> print(f"{jaxmc.Poisson(4).sf(30):.3g}")
        1.17e-17
    """

    rate: Array
    _requirement = f"a rate that is not negative, and {_FITS}"

    def __init__(self, rate: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._initialize(dtype, rate=rate)

    def _is_valid(self) -> Array:
        return (self.rate >= 0) & (self.rate < highest_rate(self.float_type))

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Poisson):
            return None
        log_ratio = log_quotient(other.rate, self.rate, other.rate - self.rate)
        return mass_divergence(self.rate, other.rate, jnp.where(self.rate > 0, log_ratio, jnp.inf))

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _log_pmf(self, k: Array) -> Array:
        return poisson_log_pmf(k, Mean.of(self.rate))

    def _scores(self, x: Array) -> Array:
        law, k = self._aligned(x)
        return (_log_slope(k, law.rate) - 1) * law.rate

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        a = k.astype(self.float_type) + 1
        y = log_quotient(self.rate, a, -Mean.of(self.rate).excess(k) - 1)
        before, after = log_tail_probabilities(functools.partial(log_gamma_density, a=a), y)
        return after, before

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        return draw_poisson(stream, self.rate, shape + self.batch_shape)


def _fail_if_past(has_passed: Array) -> Outcome:
    message = "a draw passed the largest integer. Use float64 parameters."
    return fail_if(has_passed, Status.INVALID_PARAMETER, message)


class Binomial(Trials):
    """The number of successes in `n` trials of probability `p`. `n` is kept as an integer.

    Examples:
        >>> print(f"{jaxmc.Binomial(10, 0.5).cdf(4):.4f}")
        0.3770
    """

    n: Array
    p: Array
    _lost: Array | None = None
    _whole_parameters = ("n",)
    _requirement = f"p from 0 to 1, and a whole number n >= 0 {_FITS}"

    def __init__(self, n: ArrayLike, p: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._keep_complement(p, float_dtype(dtype, p))
        p = as_floats(dtype, p=p)["p"]
        with jax.ensure_compile_time_eval():  # so that a fixed support is known under a trace
            self._set(n=as_trials(n, p.dtype), p=p)
        self._check()

    def _is_valid(self) -> Array:
        return (self.n >= 0) & (self.p >= 0) & (self.p <= 1)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Binomial):
            return None
        is_alike = self.n == other.n
        closed = jnp.where(self.n > 0, self._trial_divergence(other), 0) * self.n.astype(
            self.p.dtype
        )
        closed = jnp.broadcast_to(closed, jnp.broadcast_shapes(self.batch_shape, other.batch_shape))

        def summed() -> Array:
            return jnp.where(is_alike, closed, divergence_on_the_line(self, other))

        return control.cond(is_alike.all(), lambda: closed, summed)

    def _ends(self) -> tuple[Any, Any]:
        return 0, self.n

    def _mean_and_variance(self) -> tuple[Array, Array]:
        mean = self.n.astype(self.float_type) * self.p
        return mean, mean * self._q

    def _rarer(self, k: Array) -> tuple[Array, Mean]:
        """The count and the mean of successes, or of failures if those are the rarer."""
        is_mirrored = self.p > 0.5
        mean = Mean.of_product(self.n, jnp.where(is_mirrored, self._q, self.p))
        return jnp.where(is_mirrored, self.n - k, k), mean

    def _log_pmf(self, k: Array) -> Array:
        k, mean = self._rarer(k)
        return binomial_log_pmf(k, self.n, mean)

    def _scores(self, x: Array) -> Array:
        law, k = self._aligned(x)
        return (_log_slope(k, law.p) - _log_slope(law.n - k, law._q)) * law.p

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        rarer, mean = self._rarer(k)
        p = self.p
        is_last = k == self.n
        a, b = k.astype(p.dtype) + 1, jnp.maximum(self.n - k, 1).astype(p.dtype)
        excess = jnp.where(p > 0.5, -1, 1).astype(p.dtype) * mean.excess(rarer)
        y = jnp.where(is_last, -jnp.inf, log_quotient(p * b, self._q * a, -self._q - excess))
        before, after = log_tail_probabilities(functools.partial(logit_beta_density, a=a, b=b), y)
        return after, before

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.batch_shape
        aligned = self._at_rank(len(shape))
        return draw_split(stream, aligned.n, aligned.p, aligned._q, shape)


class Bernoulli(Trials):
    """One trial: the integer 1 with probability `p`, and otherwise 0.

    Args:
        p: the probability of a 1.
        logits: `log(p / (1 - p))`, in place of `p`. It keeps the digits of a probability near 1.
        dtype: the float type of the probabilities.

    Examples:
        >>> print(f"{jaxmc.Bernoulli(0.3).sample(key, 100_000).mean():.1f}")
        0.3
        >>> print(f"{jaxmc.Bernoulli(logits=40.0).log_prob(0):.1f}")
        -40.0
    """

    logits: Array | None
    p: Array | None
    _lost: Array | None = None
    _requirement = "p from 0 to 1, or logits that are not NaN"

    def __init__(
        self,
        p: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        if (p is None) == (logits is None):
            raise TypeError("Bernoulli takes exactly one of p and logits.")
        self._set(logits=None, p=None, _lost=None)
        if p is None:
            self._initialize(dtype, logits=logits)
        else:
            self._keep_complement(p, float_dtype(dtype, p))
            self._initialize(dtype, p=p)

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if value is not None}

    def _chances(self) -> tuple[Array, Array]:
        """The probabilities of a 1 and of a 0, each with all its digits."""
        if self.logits is None:
            return jnp.asarray(self.p), self._q
        p, q = jnp.exp(self._log_chance(True)), jnp.exp(self._log_chance(False))
        return p, q

    def _log_chance(self, is_one: Array | bool) -> Array:
        if self.logits is not None:
            return jax.nn.log_sigmoid(jnp.where(is_one, self.logits, -self.logits))
        p, q = self._chances()
        return _log_of_first(jnp.where(is_one, p, q), jnp.where(is_one, q, p))

    def _is_valid(self) -> Array:
        if self.logits is not None:
            return ~jnp.isnan(self.logits)
        p, _ = self._chances()
        return (p >= 0) & (p <= 1)

    def _log_chances(self) -> Array:
        if self.logits is None:
            return super()._log_chances()
        return jnp.stack([self._log_chance(False), self._log_chance(True)], axis=-1)

    def _entropy(self) -> Array:
        return finite_entropy(self._log_chances())

    def _divergence(self, other: Any) -> Array | None:
        return self._trial_divergence(other) if isinstance(other, Bernoulli) else None

    def _ends(self) -> tuple[Any, Any]:
        return 0, 1

    def _mean_and_variance(self) -> tuple[Array, Array]:
        p, q = self._chances()
        return p, p * q

    def _log_pmf(self, k: Array) -> Array:
        return self._log_chance(k == 1)

    def _scores(self, x: Array) -> Array:
        law, k = self._aligned(x)
        p, q = law._chances()
        if law.logits is None:
            return (_log_slope(k, p) - _log_slope(1 - k, q)) * p
        return lax.stop_gradient(jnp.where(k == 1, q, -p)) * law.logits

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        below, above = self._log_chance(False), self._log_chance(True)
        return jnp.where(k == 1, 0, below), jnp.where(k == 1, -jnp.inf, above)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        # A uniform is finest near zero, so it decides on the rarer outcome.
        u = stream.draw(shape + self.batch_shape).uniform(self.float_type)
        p, q = self._at_rank(u.ndim)._chances()
        return jnp.where(p <= q, u < p, u >= q).astype(self.event.dtype), report(shape)


class NegativeBinomial(Trials):
    """The number of failures before success number `n`, which need not be whole.

    Its mean is `n (1 - p) / p`. It is drawn as a Poisson count whose rate is a gamma variate.

    Examples:
        >>> print(f"{jaxmc.NegativeBinomial(3, 0.25).sample(key, 100_000).mean():.0f}")
        9
    """

    n: Array
    p: Array
    _lost: Array | None = None
    _requirement = f"n > 0, and p in (0, 1] {_FITS}"

    def __init__(self, n: ArrayLike, p: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._keep_complement(p, float_dtype(dtype, n, p))
        self._initialize(dtype, n=n, p=p)

    def _is_valid(self) -> Array:
        return is_positive(self.n, self.p) & (self.p <= 1) & self._fits()

    def _mean_and_variance(self) -> tuple[Array, Array]:
        mean = self.n * self._q / self.p
        return mean, mean / self.p

    def _reach(self, log_rarity: Array | float) -> Array:
        # The sum of the gamma rate's own reach and the Poisson's about that rate.
        mean, scale = self._mean_and_variance()[0], self._q / self.p
        rate = scale * (jnp.sqrt(2 * self.n * log_rarity) + log_rarity)
        return rate + jnp.sqrt(2 * log_rarity) * jnp.sqrt(mean + rate) + log_rarity

    def _log_pmf(self, k: Array) -> Array:
        n, p, failures = self.n, self.p, jnp.maximum(k, 1).astype(self.float_type)
        log_p = jnp.where(p > 0.5, jnp.log1p(-jnp.minimum(self._q, 0.5)), jnp.log(p))
        trials, excess = n + failures, n * self._q - failures * p
        peaks = log_gamma_peak(n) + (log_gamma_peak(failures) - log_gamma_peak(trials))
        deviances = deviance(n + 0 * excess, trials * p, excess)
        deviances += deviance(failures, trials * self._q, -excess)
        return jnp.where(k == 0, n * log_p, peaks - jnp.log(failures) - deviances)

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        n, p, b = self.n, self.p, k.astype(self.float_type) + 1
        y = log_quotient(p * b, self._q * n + 0 * b, p * b - self._q * n)
        return log_tail_probabilities(functools.partial(logit_beta_density, a=n + 0 * b, b=b), y)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.batch_shape
        aligned = self._at_rank(len(shape))
        y, gamma_info = log_gamma_over_mean(stream.branch("rate"), aligned.n, shape)
        rate = aligned._mean_and_variance()[0] * jnp.exp(y)
        k, info = draw_poisson(stream, rate, shape)
        return k, total(gamma_info, info).after(_fail_if_past(rate >= highest_rate(rate.dtype)))


class Geometric(Trials):
    """The number of trials up to and including the first success: 1, 2, ...

    Examples:
        >>> print(f"{jaxmc.Geometric(0.25).sf(2):.4f}")
        0.5625
    """

    p: Array
    _lost: Array | None = None
    _requirement = f"p in (0, 1] {_FITS}"

    def __init__(self, p: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        self._keep_complement(p, float_dtype(dtype, p))
        self._initialize(dtype, p=p)

    def _is_valid(self) -> Array:
        return (self.p > _LOG_RARE / largest_count(self.float_type)) & (self.p <= 1)

    def _entropy(self) -> Array:
        return finite_entropy(self._log_chances()) / self.p

    def _divergence(self, other: Any) -> Array | None:
        return self._trial_divergence(other) / self.p if isinstance(other, Geometric) else None

    def _ends(self) -> tuple[Any, Any]:
        return 1, jnp.inf

    def _mean_and_variance(self) -> tuple[Array, Array]:
        return 1 / self.p, self._q / self.p**2

    def _log_failures(self, k: Array) -> Array:
        log_q = _log_of_first(self._q, self.p)
        return k.astype(self.float_type) * jnp.where(k > 0, log_q, 0)

    def _log_pmf(self, k: Array) -> Array:
        return jnp.log(self.p) + self._log_failures(k - 1)

    def _log_split(self, k: Array) -> tuple[Array, Array]:
        return log1mexp(self._log_failures(k)), self._log_failures(k)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        # One float32 cannot reach every large integer. But the law has no memory, so a count's
        # quotient and remainder by any length are independent, and each needs half the digits.
        full, dtype = shape + self.batch_shape, self.float_type
        hazard = -jnp.log1p(-self._at_rank(len(full)).p)
        length = jnp.ceil(jnp.clip(hazard, 1e-16, 1) ** -0.5)
        first, second = stream.bits(indices(full), 2)
        p, is_upper = first.tail(dtype)
        waited = -jnp.where(is_upper, jnp.log(p), jnp.log1p(-p))
        quotient = jnp.floor(waited / (hazard * length))
        rest = jnp.floor(-jnp.log1p(second.uniform(dtype) * jnp.expm1(-hazard * length)) / hazard)
        parts = (quotient, length, jnp.minimum(rest, length - 1))
        has_passed = (quotient + 1) * length >= largest_count(dtype)
        quotient, length, rest = (part.astype(whole_type(dtype)) for part in parts)
        return quotient * length + rest + 1, report(shape, _fail_if_past(has_passed))
