"""Monahan's (1979) method, for a distribution function that is a power series in another."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.trees import indices, is_scalar, take
from jaxmc._src.core.blocks import flagged
from jaxmc._src.core.loop import DEFAULT_MAX_TRIALS, Proposals, judge
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler, draw_from
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.samplers.rejection.proposing import ProposingSampler
from jaxmc._src.tracing.capture import Function, capture_on_integers
from jaxmc._src.tracing.origin import without_jumps

_MAX_ROUNDS = 2**14 - 1  # keeps K below 2^31


class _Runs(NamedTuple):
    k: Array
    is_going: Array
    num_going: Array
    round: Array
    outcome: Outcome


class Monahan(Wrapper, ProposingSampler):
    """The sampler that `monahan` builds."""

    ratio_fn: Function
    outcome: Outcome
    _messages: ClassVar[dict[Status, str]] = {}  # it takes no max_trials

    @property
    def gradients(self) -> Gradients:
        return Gradients()

    def validate(self) -> Outcome:
        return self.outcome

    def _continuation(self, k: Array) -> tuple[Array, Array]:
        """(k + 1) a[k+1] / (k a[k]), and whether it is a probability."""
        ratio = self.ratio_fn.map(k)
        chance = ratio + ratio / k
        return chance, (chance >= 0) & (chance <= 1 + 8 * jnp.finfo(chance.dtype).eps)

    def _check(self, k: Array, is_reached: Array) -> Outcome:
        is_invalid = is_reached & ~self._continuation(k)[1]
        return fail_if(
            is_invalid,
            Status.INVALID_PARAMETER,
            "(k + 1) / k * ratio_fn(k) is outside [0, 1] at k = {value}. The method needs n a[n] "
            "to be non-negative and never to increase.",
            value=k[jnp.argmax(is_invalid)],
        )

    def _propose(self, stream: Stream, size: int) -> Proposals:
        x, info = draw_from(self.base, stream.branch("candidate"), (size,))
        trial = indices((max(size, 32),))

        def extend(state: _Runs) -> _Runs:
            # K can have a heavy tail, so the candidates that are still going share all the trials.
            k, is_going, num_going, number, outcome = state
            owner = take(flagged(is_going), trial % num_going)
            ahead = trial // num_going
            fresh, info = draw_from(self.base, stream.at_round(number), trial.shape)
            chance, is_valid = self._continuation(take(k, owner) + ahead)
            coin = stream.at_round(number).branch("coin").draw(trial.shape).uniform(chance.dtype)
            goes_on = (fresh <= take(x, owner)) & (coin <= chance) & is_valid
            share = trial.size // num_going
            run = jnp.full(size, share).at[owner].min(jnp.where(goes_on, share, ahead))
            k = jnp.where(is_going, k + run, k)
            is_going &= run == share
            num_going = is_going.sum(dtype=jnp.int32)
            return _Runs(k, is_going, num_going, number + 1, outcome.then(outcome_of(info)))

        k, is_going = jnp.ones(size, jnp.int32), jnp.ones(size, bool)
        start = _Runs(k, is_going, jnp.int32(size), jnp.int32(0), outcome_of(info))
        k, is_going, num_going, _, outcome = control.while_loop(
            lambda state: (state.num_going > 0) & (state.round < _MAX_ROUNDS), extend, start
        )
        message = "a run did not end. Use a continuous base, or a series in which n a[n] falls."
        outcome = outcome.then(
            self._check(k, ~is_going), fail_if(num_going > 0, Status.BUDGET_EXHAUSTED, message)
        )
        return Proposals(x, judge(k % 2 == 1), outcome=outcome)

    def _shown(self) -> dict[str, Any]:
        return {"base": self.base}


@compiled()
def _build(base: Sampler, ratio_fn: Function) -> Monahan:
    """Checks the first terms of the series. Drawing checks any later one that it reaches."""
    sampler = Monahan(DEFAULT_MAX_TRIALS, base, ratio_fn, base.validate())
    k = jnp.asarray(np.arange(1, 17, dtype=np.int32))
    is_reached = jnp.cumsum(jnp.append(False, sampler._continuation(k)[0][:-1] < 1e-6)) == 0
    return sampler._replace(outcome=sampler.outcome.then(sampler._check(k, is_reached)))


@entry_point
@without_jumps
def monahan(base: Sampler, ratio_fn: Callable[[Array], ArrayLike]) -> Sampler:
    """Exact draws from F(x) = H(-G(x)) / H(-1), using only draws from G and uniforms.

    Here H(x) is the sum of a[n] x^n, where a[1] = 1 and n a[n] never increases. Draw X from G and
    set K = 1. While a fresh draw from G is at most X and a fresh uniform is at most
    (K + 1) a[K+1] / (K a[K]), add 1 to K. Accept X if K is odd.

    Lecture notes give this method without the factor (K + 1) / K, and that version is wrong. On
    the example below it accepts 0.9025 of its proposals instead of 8 / pi^2 = 0.8106, and its CDF
    is off by 0.03.

    Args:
        base: a sampler of the continuous scalar distribution G.
        ratio_fn: maps k = 1, 2, ... to a[k+1] / a[k]. A continuation probability outside [0, 1]
            is `INVALID_PARAMETER`.

    Examples:
        >>> ratio = lambda k: jnp.pi**2 / (4 * (2 * k + 1) * (2 * k + 2))
        >>> cosine = jaxmc.monahan(jaxmc.inverse_cdf(jnp.sqrt), ratio)  # F(x) = 1 - cos(pi x / 2)
        >>> print(f"{cosine.sample_with_info(key, 100_000)[1].acceptance_rate:.2f}")
        0.81
    """
    base = sampler_argument("base", base)
    event = base.event
    if not is_scalar(event) or not jnp.issubdtype(event.dtype, jnp.floating):
        raise ValueError(f"base must draw real scalars, not {event}.")
    fn = capture_on_integers("ratio_fn", ratio_fn, event.dtype)
    return checked(_build(base, fn))
