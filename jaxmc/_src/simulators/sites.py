"""A place in a simulator that draws, and what each kind of law gives a gradient there."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.adapters.foreign import Adapted
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.process import cached
from jaxmc._src.base.status import mask_failed, outcome_of
from jaxmc._src.base.struct import PyTree, Shape, is_built_in
from jaxmc._src.base.trees import expand, holds_floats
from jaxmc._src.core.drawing import draw_at, masked_draws
from jaxmc._src.core.info import Info
from jaxmc._src.core.marks import DRAW, Mark
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.distributions.base import Distribution, at_rank
from jaxmc._src.gradients.estimators import Composed, Estimator
from jaxmc._src.tables.categorical import Categorical
from jaxmc._src.tracing.capture import default_key
from jaxmc._src.tracing.derivatives import Direction, RefusedGradientError
from jaxmc._src.tracing.jaxprs import names_in
from jaxmc._src.tracing.origin import Origin
from jaxmc._src.tracing.program import Op
from jaxmc._src.tracing.walk import Path

# Another library's `mean` need not be that of its draws, as for angles. These are.
_FOREIGN_WITH_EXACT_MEANS = frozenset(
    """
    Bernoulli BernoulliLogits BernoulliProbs Beta BetaBinomial Binomial BinomialLogits BinomialProbs
    Exponential Gamma GammaPoisson LogNormal NegativeBinomial2 NegativeBinomialLogits
    NegativeBinomialProbs Normal Poisson
    """.split()
)

# XLA would make cheap draws again for their scores and deviations. This many are stored instead.
_WORTH_KEEPING = 32


class Loop(NamedTuple):
    """A `scan` around a draw."""

    path: Path
    length: int
    reverse: bool


class Site(NamedTuple):
    """One call of `sample` in the program. It draws at every step of its `loops`."""

    mark: Mark
    origin: Origin
    loops: tuple[Loop, ...]
    is_in_while_loop: bool

    @property
    def law(self) -> Any:
        """The sampler, with shapes and types for leaves."""
        return self.mark.law.point

    @property
    def score_shape(self) -> Shape:
        """The shape of one step's scores: one for each independent draw."""
        own = self.law.batch_shape if has_closed_form(self.law) else ()
        return (*self.mark.lane_shape, *self.mark.shape, *own)


def draws_in(op: Op) -> bool:
    """Whether an operation is a draw, or holds one."""
    return DRAW in names_in([op])


def has_closed_form(law: Sampler) -> bool:
    """Whether the law is one of ours whose batch has a score for each member."""
    return isinstance(law, Distribution | Categorical) and is_built_in(type(law))


def has_score(law: Sampler, estimator: Estimator) -> bool:
    """Whether the estimator may hold some part of the law's draws still."""
    return estimator.has_scores and (isinstance(law, Composed) or not estimator.moves(law))


def draw_and_score(
    law: Any, key: Array, shape: Shape, estimator: Estimator
) -> tuple[PyTree, Array | None, Info]:
    """The draws of `law.sample(key, shape)`, their scores if they have any, and their report."""
    if not has_score(law, estimator):
        x, info = masked_draws(law, key, shape)
        return x, None, info
    if has_closed_form(law) and law._has_poles:
        drawn, info = draw_at(
            lax.stop_gradient(law), Stream.of(key), shape, None, is_unrounded=True
        )
        return (
            mask_failed(drawn.x, outcome_of(info).is_ok),
            law.unrounded_log_density(drawn.exact),
            info,
        )
    if has_closed_form(law):
        x, info = masked_draws(lax.stop_gradient(law), key, shape)
        x = materialize(x) if x.size >= _WORTH_KEEPING else x
        return x, _scores(law, x), info
    x, score, info = estimator(law, Stream.of(key), shape)
    return mask_failed(x, outcome_of(info).is_ok), score, info


def _scores(law: Distribution | Categorical, x: Array) -> Array:
    return law.log_density(x) if isinstance(law, Categorical) else law._scores(x)


@cached(1024)
def refusal(mark: Mark, estimator: Estimator, leaves: tuple[int, ...]) -> str | None:
    """Why the estimator refuses a gradient in these leaves of the law, if it does."""

    def differentiated(key: Array, x: PyTree, law: Any) -> PyTree:
        if has_closed_form(law) and has_score(law, estimator):
            return _scores(law, x)  # the code that draws is long, and has no say
        return draw_and_score(law, key, mark.shape, estimator)[:2]

    def slope(key: Array, x: PyTree, law: Sampler) -> PyTree:
        direction = Direction(law, {i: jax.tree.leaves(law)[i] for i in leaves})
        return direction.jvp(functools.partial(differentiated, key, x))[0]

    law = mark.law.point
    if has_closed_form(law) and law.gradients.pathwise and not has_score(law, estimator):
        return None
    try:
        jax.eval_shape(slope, default_key(), mark.results.point[0], law)
    except RefusedGradientError as error:
        return str(error)
    return None


def exact_moments(law: Sampler) -> tuple[Array, Array] | None:
    """The mean and variance of a draw, if they are known to rounding."""
    if isinstance(law, Categorical):
        p = law.probabilities
        k = at_rank(jnp.arange(p.shape[-1], dtype=p.dtype), p.ndim)
        mean = (k * p).sum(-1)
        return mean, ((k - mean[..., None]) ** 2 * p).sum(-1)
    is_listed = isinstance(law, Adapted) and law.name in _FOREIGN_WITH_EXACT_MEANS
    if not (is_listed or has_closed_form(law)) or law.wraps_round or law.event.dtype == bool:
        return None
    try:
        mean, variance = _finite_moments(law) if law.gradients.pathwise else law.moments()
    except MissingMemberError:
        return None
    return jnp.full(law.event.shape, mean), jnp.full(law.event.shape, variance)


def _finite_moments(law: Sampler) -> tuple[Array, Array]:
    """For heavy tails, a mean of 0 and an infinite variance, with no NaN in any derivative."""
    is_light = jnp.isfinite(lax.stop_gradient(law).moments()[1]).all()

    def held_unless_light(leaf: Array) -> Array:
        return jnp.where(is_light, leaf, lax.stop_gradient(leaf)) if holds_floats(leaf) else leaf

    mean, variance = jax.tree.map(held_unless_light, law).moments()
    return jnp.where(is_light, mean, 0), jnp.where(is_light, variance, jnp.inf)


@cached(1024)
def has_exact_moments(mark: Mark) -> bool:
    """Whether `exact_moments` knows the law."""
    return jax.eval_shape(exact_moments, mark.law.point) is not None


def levels(law: Sampler, moments: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    """Means or probabilities of a discrete law, and which are on an edge of their range.

    A count with a rate of zero is always zero, so no score can tell what a 1 would have changed.
    Logits have no edge that a derivative could leave.
    """
    if isinstance(law, Categorical):
        return None if law.is_logits else (law.probabilities, law.probabilities == 0)
    if moments is None or law.gradients.pathwise or vars(law).get("logits") is not None:
        return None
    return moments[0], moments[1] == 0


def if_counted(counts: Array, values: PyTree) -> PyTree:
    """The values, with zeros in the lanes where a draw does not count."""
    return jax.tree.map(lambda x: jnp.where(expand(counts, x), x, 0), values)
