"""Order statistics, without drawing the sample that they summarise.

The k-th smallest of n uniforms is Beta(k, n - k + 1), and a quantile function preserves order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.adapters.custom import nan_report
from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_array, as_floats
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if, outcome_of
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.evaluating import require_icdf
from jaxmc._src.core.info import Info
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.screening import OUT_OF_VMAP, mended
from jaxmc._src.core.seal import trusted
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.distributions.gamma import Beta
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.numerics.quadrature.tails import tail_quantile
from jaxmc._src.numerics.special import log_ratio
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.origin import without_jumps


class OrderStatistic(Wrapper):
    """The sampler that `order_statistic` builds."""

    k: Array
    num_above: Array

    @property
    def batch_shape(self) -> Shape:
        return self.event.shape

    def validate(self) -> Outcome:
        return _outcome(self)

    @property
    def _uniform(self) -> Beta:
        """The law of the same order statistic of uniforms."""
        shapes = (self.k, self.num_above + 1)
        return Beta(*refuse_gradient(shapes, shapes, "k and n are whole numbers: no gradient."))

    def _from_logit(self, logit: Array) -> Array:
        return self.base.quantile(jax.nn.sigmoid(jnp.where(logit > 0, -logit, logit)), logit > 0)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        logit, _, info = self._uniform._centered_draws(stream, shape + self.event.shape)
        x = self._from_logit(logit)
        return x, nan_report(x, shape, "the icdf of the base").after(outcome_of(info))

    def quantile(self, p: Array, is_upper: Array) -> Array:
        beta = self._uniform
        return self._from_logit(
            tail_quantile(beta._centered, p, is_upper) + log_ratio(beta.a, beta.b)
        )

    def tail(self, x: Array, is_upper: bool) -> Array:
        below = self.base.tail(x, False)
        tails = self._uniform._log_tails_at(below, self.base.tail(x, True))
        return jnp.where(jnp.isnan(below), jnp.nan, jnp.exp(tails[is_upper]))

    def valid_elements(self) -> Array | None:
        flags = self.base.valid_elements()
        return None if flags is None else flags & _has_rank(self)

    def _repaired(self, is_valid: Array) -> Sampler:
        return self._replace(base=mended(self.base))

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> Sampler:
        return self._replace(base=self.base.map_parameters(fn))

    def _restated(self) -> Sampler:
        if self.k.ndim:
            raise TypeError(OUT_OF_VMAP.format(name=type(self).__name__))
        return super()._restated()

    def find_knots(self) -> Knots:
        return super().find_knots().joined(self.base.find_knots())

    def moments(self) -> tuple[Array, Array]:
        return moments_from_quantiles(self)

    def log_density(self, x: Array) -> Array:
        if not jnp.issubdtype(self.event.dtype, jnp.floating):
            step = jnp.log(self.tail(x, False) - self.tail(x - 1, False))
            return jnp.where(self.base.log_density(x) > -jnp.inf, step, -jnp.inf)
        rank = self._uniform._log_pdf_at(self.base.tail(x, False), self.base.tail(x, True))
        return self.base.log_density(x) + rank


def _has_rank(sampler: OrderStatistic) -> Array:
    k, above = sampler.k, sampler.num_above
    return (k >= 1) & (above >= 0) & (k % 1 == 0) & (above % 1 == 0)


@compiled()
def _outcome(sampler: OrderStatistic) -> Outcome:
    is_valid = _has_rank(sampler)
    message = "order_statistic needs whole numbers with 1 <= k <= n."
    return sampler.base.validate().then(fail_if(~is_valid, Status.INVALID_PARAMETER, message))


@entry_point
@without_jumps
def order_statistic(base: Sampler, k: ArrayLike, n: ArrayLike) -> Sampler:
    """The k-th smallest of n independent draws from `base`, at a cost that does not grow with n.

    `cdf` and `log_prob` multiply the error in the tails of `base` by up to n. The named
    distributions and their transforms are precise in both tails. For any other base in float32,
    that error is 1e-7 or more.

    Args:
        base: a scalar sampler with `icdf`.
        k: the rank, from 1 for the minimum to n for the maximum.
        n: the size of the sample.

    Examples:
        >>> maximum = jaxmc.order_statistic(jaxmc.Normal(), 10, 10)
        >>> print(f"{maximum.sample(key, 400_000).mean():.2f}")
        1.54
    """
    base = part_argument("base", base)
    require_icdf(trusted(base))
    counts = as_floats(base.float_type, k=k, n=n)
    if any(count.ndim for count in counts.values()):
        raise ValueError("k and n must be single numbers. For a batch, use jax.vmap.")
    # Subtract before rounding: a float32 cannot tell a billion from a billion less one.
    num_above = as_array("n", n - k, base.float_type)  # type: ignore[operator]
    return checked(OrderStatistic(base, counts["k"], num_above))
