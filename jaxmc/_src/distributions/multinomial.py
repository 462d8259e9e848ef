"""The multinomial distribution, drawn cell by cell as binomials of the trials that are left."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.base.arguments import ArrayLike, as_floats
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import expand, has_nan, indices
from jaxmc._src.core.edges import Edges, is_element
from jaxmc._src.core.entropy import mean_log
from jaxmc._src.core.info import Info, report, total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients
from jaxmc._src.distributions.base import Distribution, at_rank
from jaxmc._src.distributions.count_draws import draw_split
from jaxmc._src.distributions.counts import Binomial, Poisson, whole_part
from jaxmc._src.distributions.saddle_point import Mean, as_trials, deviance, log_peak
from jaxmc._src.numerics.information import weights_divergence


class Multinomial(Distribution):
    """How many of `n` trials fall in each cell. The last axis of `p` is the event, and sums to 1.

    Examples:
        >>> counts = jaxmc.Multinomial(10**8, [0.5, 0.0, 0.5]).sample(key)
        >>> print(counts.sum(), counts[1])
        100000000 0
    """

    n: Array
    p: Array
    _requirement = "a whole number n >= 0 that fits the integer type, and p >= 0 that sums to 1"
    _event_ranks: ClassVar[dict[str, int]] = {"p": 1}
    _whole_parameters = ("n",)

    def __init__(self, n: ArrayLike, p: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        p = as_floats(dtype, p=p)["p"]
        if p.shape[-1:] in ((), (0,)):
            raise ValueError("p must be a vector of probabilities, or a batch of vectors.")
        self._set(n=as_trials(n, p.dtype), p=p)
        self._check()

    @property
    def event_shape(self) -> Shape:
        """The last axis of `p`."""
        return self.p.shape[-1:]

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.batch_shape + self.event_shape, self.n.dtype)

    @property
    def float_type(self) -> np.dtype:
        return self.p.dtype

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True, is_normalized=True)

    def _is_valid(self) -> Array:
        is_whole = jnp.abs(self.p.sum(-1) - 1) < 1e-4  # as typed to five digits
        return (self.n >= 0) & (self.p >= 0).all(-1) & is_whole

    def _stand_ins(self) -> dict[str, Any]:
        return {"p": 1 / self.p.shape[-1]}

    def _entropy(self) -> Array:
        """The cells are independent Poisson counts, given that their sum is n."""
        n, p = self._cells(self.event.shape)
        laws = Binomial(n, p), Poisson(n.astype(p.dtype) * p)
        mean, _ = mean_log(laws, lambda laws, k: laws[1].log_density(k))
        return log_peak(n[..., 0].astype(p.dtype)) - mean.sum(-1)

    def _divergence(self, other: Any) -> Array | None:
        if not isinstance(other, Multinomial):
            return None
        one_trial = weights_divergence(self.p, other.p)
        value = self.n.astype(self.p.dtype) * jnp.where(self.n > 0, one_trial, 0)
        return jnp.where(self.n == other.n, value, jnp.inf)

    def _ends(self) -> tuple[Any, Any]:
        return 0, self.n[..., None]

    def _cells(self, shape: Shape) -> tuple[Array, Array]:
        """n and the normalised p, for every cell."""
        p = self.p / self.p.sum(-1, keepdims=True)
        return jnp.broadcast_to(self.n[..., None], shape), jnp.broadcast_to(p, shape)

    def moments(self) -> tuple[Array, Array]:
        n, p = self._cells(self.event.shape)
        return n.astype(p.dtype) * p, n.astype(p.dtype) * p * (1 - p)

    @property
    def _edges(self) -> Edges:
        mean = self.moments()[0]
        return Edges(mean == 0, mean)

    def _nudged(self, x: Array, stream: Stream, shape: Shape) -> tuple[Array, Array]:
        """A trial that is picked at random moves to an empty cell."""
        way, chances = self._edges.pick(stream, shape)
        gained = is_element(way, self.event.shape)
        sums = jnp.cumsum(x, axis=-1).astype(self.float_type)
        trial = sums[..., -1:] * expand(stream.draw(shape).uniform(self.float_type), x)
        lost = (sums - x.astype(sums.dtype) < trial) & (trial <= sums)
        lost &= gained.any(-1, keepdims=True)
        return x + gained.astype(x.dtype) - lost.astype(x.dtype), chances

    def log_density(self, x: Array) -> Array:
        if x.shape[-1:] != self.event_shape:
            raise ValueError(f"x must end in an axis of {self.event_shape}, not {x.shape}.")
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.event.shape))
        n, p = self._cells(x.shape)
        k = jnp.maximum(whole_part(x, self.float_type), 0)
        is_most = p > 0.5
        rarer = Mean.of_product(n, jnp.where(is_most, 1 - p, p))
        excess = jnp.where(is_most, -rarer.excess(n - k), rarer.excess(k))
        real, trials = k.astype(p.dtype), n.astype(p.dtype)
        value = (log_peak(real) - deviance(real, trials * p, excess)).sum(-1)
        is_possible = (k.astype(x.dtype) == x).all(-1) & (k.sum(-1) == n[..., 0])
        value = jnp.where(is_possible, value - log_peak(trials[..., 0]), -jnp.inf)
        return jnp.where(has_nan(x, x.ndim - 1), jnp.nan, value)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        shape += self.batch_shape
        weights = jnp.moveaxis(at_rank(self.p, len(shape) + 1), -1, 0)
        trials = jnp.broadcast_to(self.n, shape)
        if len(weights) == 1:
            return trials[..., None], report(shape)

        def fill(left: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            number, weight, rest = cell
            k, info = draw_split(stream.at_round(number), left, weight, rest, shape)
            return left - k, (k, info)

        cells = indices((len(weights) - 1,)), weights[:-1], lax.cumsum(weights[1:], reverse=True)
        last, (counts, infos) = control.scan(fill, trials, cells)
        return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1), total(infos)
