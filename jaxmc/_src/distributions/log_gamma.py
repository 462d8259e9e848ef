"""Logarithms of gamma variates, from which the whole gamma family is made.

The method is that of Marsaglia and Tsang (2000), with the boost X(a) = X(a + 1) U^(1/a) for
shapes below 1 applied in log space, where it cannot underflow. Gradients in the shape are
implicit (Figurnov, Mohamed and Mnih 2018).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.elementary import horner
from jaxmc._src.backend.fusion import computed_together, is_worth_storing, materialize
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.bounded import retry_bounded
from jaxmc._src.core.elementwise import Elements, draw_elementwise
from jaxmc._src.core.info import Info
from jaxmc._src.core.normal import normal_draw
from jaxmc._src.core.random import Stream, tails_and_coins
from jaxmc._src.core.retry import or_hole
from jaxmc._src.distributions.gamma_slope import centered_gamma_slope
from jaxmc._src.tracing.evaluation import quickly_in_parts

_LEAST_ACCEPTANCE = 0.95  # at a shape of 1
_LOG1P_REST = [(-1) ** (k + 1) / k for k in range(4, 13)]  # log(1 + t), from the term in t^4


def _candidate(a: Array, z: Array, coin: Array) -> tuple[Array, Array]:
    """One try, from a normal and a uniform: log(X / a) and whether it is accepted."""
    is_small = a < 1
    d = a + jnp.where(is_small, 2 / 3, -1 / 3).astype(a.dtype)
    t = z * lax.rsqrt(9 * d)
    # The paper's z^2/2 + d (1 - v + log v), for v = (1 + t)^3, is d (log v - cubic). Those terms
    # cancel for small t, where a series gives the difference.
    cubic, series = t * (3 - t * (1.5 - t)), 3 * t**4 * horner(_LOG1P_REST, t)
    is_near = jnp.abs(t) < jnp.finfo(a.dtype).eps ** (1 / 10)
    log_v = jnp.where(is_near, cubic + series, 3 * jnp.log(1 + t))
    margin = jnp.log(coin) - d * jnp.where(is_near, series, log_v - cubic)
    # Given acceptance, the margin is the log of a uniform that is independent of z: the boost's U.
    return log_v + jnp.log(d / a) + jnp.where(is_small, margin / a, 0), margin < 0


def _harmless(a: Array) -> Array:
    """Replaces invalid shapes, which the caller reports, so that no loop waits on them."""
    return jnp.where((a > 0) & (a < jnp.inf), a, 1)


def _log_gammas(elements: Elements) -> tuple[Array, Info]:
    dtype = elements.operands[-1].dtype

    def attempt(index: Array, trial: Array) -> Array:
        stream, own, (a,) = elements.at(index, trial)
        a = _harmless(a)
        a = materialize(a) if is_worth_storing(a) else a  # a look-up would leave its readers scalar
        uniforms = functools.partial(tails_and_coins, stream, own, dtype)
        tail, coin = computed_together(uniforms)() if is_worth_storing(index) else uniforms()
        z = normal_draw(jnp.abs(tail), quickly_in_parts) * jnp.where(tail < 0, -1, 1).astype(dtype)
        return or_hole(*quickly_in_parts(_candidate, a, z, coin))

    return retry_bounded(attempt, elements.size, dtype, _LEAST_ACCEPTANCE)


def log_gamma_over_mean(stream: Stream, a: Array, shape: Shape) -> tuple[Array, Info]:
    """Draws log(X / a) for X ~ Gamma(a), with `a` broadcast to `shape`.

    Dividing by the mean keeps the relative precision of X for large shapes.
    """
    y, info = draw_elementwise(_log_gammas, stream, [a], shape, a.dtype)
    return _reparameterize(y, jnp.broadcast_to(_harmless(a), shape)), info


@jax.custom_jvp
def _reparameterize(y: Array, a: Array) -> Array:
    return y


@_reparameterize.defjvp
@entry_point
def _reparameterize_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    y, a = _reparameterize(*primals), primals[1]
    return y, centered_gamma_slope(y, a) * tangents[1]
