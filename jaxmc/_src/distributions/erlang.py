"""The gamma distribution of whole shape, drawn as a sum of exponentials."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.distributions.gamma import Gamma
from jaxmc._src.tracing.derivatives import refuse_gradient


class Erlang(Gamma):
    """Sums logarithms of uniforms, since their product underflows after a hundred terms."""

    _requirement = "a whole number of terms from 1 to 2^24, and a positive, finite rate"

    def __init__(self, k: object, rate: object = 1) -> None:
        self._initialize(None, concentration=k, rate=rate)

    def _is_valid(self) -> Array:
        k = self.concentration
        return super()._is_valid() & jnp.all((k % 1 == 0) & (k <= 2**24))

    def _draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        full = shape + self.batch_shape
        k = at_rank(lax.stop_gradient(self.concentration), len(full) + 1)
        num_terms = jnp.where(self._is_valid(), k.max(initial=0), 0)
        batch = min(max(2**14 // max(math.prod(full), 1), 1), 256)
        term = jnp.arange(batch).reshape(-1, *(1 for _ in full))

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            # Summing deviations from the mean keeps the total small, and so its rounding too.
            done, excess = state
            u = stream.at_round(done).draw((batch, *full)).uniform(self._dtype)
            return done + batch, excess + jnp.where(done + term < k, -jnp.log(u) - (k > 64), 0).sum(
                0
            )

        start = (jnp.int32(0), jnp.zeros(full, self._dtype))
        _, excess = control.while_loop(lambda state: state[0] < num_terms, add, start)
        x = (excess + jnp.where(k > 64, k, 0)[0]) / at_rank(self.rate, len(full))
        return refuse_gradient(x, self.concentration), self._report(shape)
