"""Logarithms of gamma variates, from which the whole gamma family is made.

The method is that of Marsaglia and Tsang (2000), with the boost X(a) = X(a + 1) U^(1/a) for
shapes below 1 applied in log space, where it cannot underflow. Gradients in the shape are
implicit (Figurnov, Mohamed and Mnih 2018).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from jaxmc._src.core.control import take
from jaxmc._src.core.info import Info
from jaxmc._src.core.kernels import quickly
from jaxmc._src.core.loop import Proposals, judge, retry
from jaxmc._src.core.random import Stream
from jaxmc._src.core.status import Outcome
from jaxmc._src.core.struct import Shape


def _candidate(a: Array, z: Array, coin: Array, boost: Array) -> tuple[Array, Array]:
    """One try, from a normal and two uniforms: log(X / a) and whether it is accepted."""
    is_small = a < 1
    d = a + jnp.where(is_small, 2 / 3, -1 / 3).astype(a.dtype)
    t = z * lax.rsqrt(9 * d)
    log_v = 3 * jnp.log1p(t)
    # The paper's z^2/2 + d (1 - v + log v) for v = (1 + t)^3. Its terms cancel for small t.
    series = -0.75 * t**4 * (1 - t * (4 / 5 - t * (4 / 6 - t * (4 / 7 - t * 4 / 8))))
    direct = log_v - t * (3 - t * (1.5 - t))
    log_ratio = d * jnp.where(jnp.abs(t) < jnp.finfo(a.dtype).eps ** (1 / 6), series, direct)
    is_accepted = coin < jnp.exp(log_ratio)
    shrink = jnp.where(is_small, jnp.log(boost) / a, 0)
    return log_v + jnp.log(d / a) + shrink, is_accepted


def log_gamma_over_mean(stream: Stream, a: Array, shape: Shape) -> tuple[Array, Info]:
    """Draws log(X / a) for X ~ Gamma(a), with `a` broadcast to `shape`.

    Dividing by the mean keeps the relative precision of X for large shapes.
    """
    a = jnp.where((a > 0) & (a < jnp.inf), a, 1)  # the caller reports invalid shapes
    size, dtype = math.prod(shape), a.dtype
    is_shared = a.size == 1
    shapes = lax.stop_gradient(a.reshape(()) if is_shared else jnp.broadcast_to(a, shape).ravel())

    def attempt(stream: Stream, index: Array) -> Proposals:
        a = shapes if is_shared else take(shapes, index)
        normal, coin, boost = stream.bits(index, 3, dtype)
        y, is_accepted = quickly(
            _candidate, a, normal.normal(dtype), coin.uniform(dtype), boost.uniform(dtype)
        )
        return Proposals(y, judge(is_accepted))

    y, info = retry(stream, attempt, jax.ShapeDtypeStruct((), dtype), size, built=Outcome.ok())
    return _reparameterize(y.reshape(shape), jnp.broadcast_to(a, shape)), info


@jax.custom_jvp
def _reparameterize(y: Array, a: Array) -> Array:
    return y


@_reparameterize.defjvp
def _reparameterize_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    y, a = _reparameterize(*primals), primals[1]
    log_x = y + jnp.log(a)
    # Near zero the CDF is x^a / Gamma(a + 1), and for large shapes log(X / a) is nearly normal.
    eps = jnp.finfo(a.dtype).eps
    is_tiny, is_large = log_x < jnp.log(eps), a > (1e5 if a.dtype == jnp.float64 else 200)
    x = jnp.exp(jnp.where(is_tiny | is_large, 0, log_x))
    general = lax.random_gamma_grad(jnp.where(is_tiny | is_large, 1, a), x) / x - 1 / a
    tiny = (digamma(a + 1) - log_x - 1) / a
    large = (-y / 2 + y**2 / 12 + (1 - y) / (6 * a)) / a
    return y, jnp.where(is_tiny, tiny, jnp.where(is_large, large, general)) * tangents[1]
