"""The gamma distribution of whole shape, drawn as a sum of exponentials."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.distributions.gamma import Gamma
from jaxmc._src.tracing.derivatives import refuse_gradient

# A round adds enough terms to hide the loop's overhead, and few enough to waste little.
_ROUND_SIZE, _MOST_TERMS = 2**14, 256
# Longer sums add deviations from the mean, which keeps the total small, and so its rounding too.
# Shorter ones may be near zero, where adding the mean back would lose their precision.
_LONG_SUM = 64


class _Sum(NamedTuple):
    num_terms: Array
    excess: Array


class Erlang(Gamma):
    """Sums logarithms of uniforms, since their product underflows after a hundred terms."""

    _requirement = "a whole number of terms from 1 to 2^24, and a positive, finite rate"

    def __init__(self, k: object, rate: object = 1) -> None:
        self._initialize(None, concentration=k, rate=rate)

    def _is_valid(self) -> Array:
        k = self.concentration
        return super()._is_valid() & jnp.all((k % 1 == 0) & (k <= 2**24))

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        k = at_rank(lax.stop_gradient(self.concentration), len(full) + 1)
        num_terms = jnp.where(self._is_valid().all(), k.max(initial=0), 0)
        batch = min(max(_ROUND_SIZE // max(math.prod(full), 1), 1), _MOST_TERMS)
        term = jnp.arange(batch).reshape(-1, *(1 for _ in full))
        is_long = k > _LONG_SUM

        def add(total: _Sum) -> _Sum:
            u = stream.at_round(total.num_terms).draw((batch, *full)).uniform(self.float_type)
            terms = jnp.where(total.num_terms + term < k, -jnp.log(u) - is_long, 0)
            return _Sum(total.num_terms + batch, total.excess + terms.sum(0))

        start = _Sum(jnp.int32(0), jnp.zeros(full, self.float_type))
        total = control.while_loop(lambda total: total.num_terms < num_terms, add, start)
        x = (total.excess + jnp.where(is_long, k, 0)[0]) / at_rank(self.rate, len(full))
        return refuse_gradient(x, self.concentration), report(shape)
