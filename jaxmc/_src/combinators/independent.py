"""Independent laws as one: those of a batch, or those in a pytree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.adapters.foreign_supports import library_of
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import as_count
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree, Shape, static
from jaxmc._src.base.trees import sum_last
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import mended
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored, WithDensities
from jaxmc._src.tables.batch import broadcast_to
from jaxmc._src.tracing.origin import without_jumps


def _is_law(item: object) -> bool:
    return isinstance(item, Sampler) or library_of(item) is not None


class Independent(Composed):
    """The sampler that `independent` builds. Its parts agree in what is left of their batches."""

    laws: PyTree
    num_axes: int = static()

    @property
    def parts(self) -> list[Sampler]:
        """The laws, in the order of their pytree."""
        return jax.tree.leaves(self.laws, is_leaf=_is_law)

    def _tree(self, values: Any) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.laws, is_leaf=_is_law), values)

    def _split(self, x: PyTree) -> list[PyTree]:
        """Each part's share of a point."""
        structure: Any = jax.tree.structure(self.laws, is_leaf=_is_law)
        try:
            return structure.flatten_up_to(x)
        except ValueError:
            raise ValueError(f"x must have the structure of a draw, {self.event}.") from None

    def _joined(self, values: Any) -> Array:
        """The sum of the parts' values, over all that make one event."""
        return sum_aligned([sum_last(value, self.num_axes) for value in values])

    def _each_at(self, x: PyTree) -> Any:
        return zip(self.parts, self._split(x), strict=True)

    @property
    def batch_shape(self) -> Shape:
        shape = self.parts[0].batch_shape
        return shape[: len(shape) - self.num_axes]

    @property
    def event(self) -> PyTree:
        return self._tree([part.event for part in self.parts])

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of each part's support."""
        lows, highs = zip(*(part.support for part in self.parts), strict=True)
        return self._tree(lows), self._tree(highs)

    @property
    def log_normalizer(self) -> Array:
        """The sum of the parts'."""
        return self._joined(part.log_normalizer for part in self.parts)

    @property
    def float_type(self) -> np.dtype:
        return jnp.result_type(*(part.float_type for part in self.parts))

    @property
    def gradients(self) -> Gradients:
        return Gradients.of(*self.parts)

    @property
    def is_on_simplex(self) -> bool:
        return isinstance(self.laws, Sampler) and self.laws.is_on_simplex

    def validate(self) -> Outcome:
        return _first_failure(self.parts)

    def valid_elements(self) -> Array | None:
        flags = [part.valid_elements() for part in self.parts]
        if any(flag is None for flag in flags):
            return None
        faults = [
            jnp.broadcast_to(~flag, part.batch_shape)
            for flag, part in zip(flags, self.parts, strict=True)
            if flag is not None
        ]
        return self._joined(fault.astype(jnp.int32) for fault in faults) == 0

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Independent":
        def joined(x: Array, rank: int) -> Array:
            return fn(at_rank(x, rank + self.num_axes), rank + self.num_axes)

        return self._replace(laws=self._tree([part.map_parameters(joined) for part in self.parts]))

    def _repaired(self, is_valid: Array) -> Sampler:
        return self._replace(laws=self._tree(map(mended, self.parts)))

    def _restated(self) -> Sampler:
        return self._replace(laws=self._tree([part._restated() for part in self.parts]))

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        if isinstance(self.laws, Sampler):
            return estimator(self.laws, stream, shape)
        drawn = [estimator(part, stream.branch(i), shape) for i, part in enumerate(self.parts)]
        x, scores, infos = zip(*drawn, strict=True)
        return self._tree(x), sum(scores[1:], scores[0]), total(*infos)

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        drawn, _, info = self.combine(stream, shape, WithDensities())
        x, log_densities, exact = zip(*self._split(drawn), strict=True)
        return Unrounded(self._tree(x), self._joined(log_densities), self._tree(exact)), info

    def unrounded_log_density(self, exact: PyTree) -> Array:
        return self._joined(part.unrounded_log_density(x) for part, x in self._each_at(exact))

    def log_density(self, x: PyTree) -> Array:
        return self._joined(part.log_density(own) for part, own in self._each_at(x))

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self._joined(part.unnormalized_log_density(own) for part, own in self._each_at(x))

    def score(self, x: PyTree) -> Array:
        return sum_aligned([part.score(own) for part, own in self._each_at(x)])

    def moments(self) -> tuple[PyTree, PyTree]:
        means, variances = zip(*(part.moments() for part in self.parts), strict=True)
        return self._tree(means), self._tree(variances)

    def compute_entropy(self) -> Array:
        return self._joined(part.compute_entropy() for part in self.parts)

    def _jumps_in(self, x: PyTree, is_density: bool) -> list[Array] | None:
        found = []
        for part, own in self._each_at(x) if is_density else ((part, None) for part in self.parts):
            arrays = part._jumps_in(own, is_density)
            if arrays is None:
                return None
            found += [sum_last(at_rank(array, self.num_axes), self.num_axes) for array in arrays]
        return found


def sum_aligned(values: list[Array]) -> Array:
    """A sum of arrays that broadcast, whatever their ranks."""
    return functools.reduce(jnp.add, jnp.broadcast_arrays(*values))


@compiled(effort="setup")
def _first_failure(parts: list[Sampler]) -> Outcome:
    return Outcome.then(*(part.validate() for part in parts))


@entry_point
@without_jumps
def independent(laws: PyTree, num_axes: int = 0) -> Sampler:
    """A sampler, or a pytree of them, as one law whose parts are independent.

    Args:
        laws: a sampler, or a dict, tuple or other pytree of samplers. A draw has its structure.
        num_axes: how many of the last axes of each batch join the event, so that `log_prob`,
            `entropy` and `kl_divergence` sum over them. The axes that are left must broadcast.

    Examples:
        >>> rows = jaxmc.independent(jaxmc.Normal(jnp.zeros((5, 3))), 1)
        >>> rows.batch_shape, rows.event_shape
        ((5,), (3,))
        >>> pair = jaxmc.independent({"size": jaxmc.Gamma(2.0), "count": jaxmc.Poisson(3.0)})
        >>> print(f"{pair.log_prob({'size': 1.0, 'count': 0}):.1f}")
        -4.0
    """
    num_axes = as_count("num_axes", num_axes, minimum=0)
    given, structure = jax.tree.flatten(laws, is_leaf=_is_law)
    parts = [part_argument("laws, or each of its leaves,", item) for item in given]
    shapes = [part.batch_shape for part in parts]
    if not parts:
        raise ValueError("laws must hold at least one sampler.")
    if (fewest := min(map(len, shapes))) < num_axes:
        raise ValueError(
            f"num_axes is {num_axes}, but the batch shapes are {shapes}. Pass num_axes={fewest}. "
            "To join more axes of some laws, give each of those its own jaxmc.independent."
        )
    if _is_law(laws) and not num_axes:
        return parts[0]
    try:
        common = jnp.broadcast_shapes(*(shape[: len(shape) - num_axes] for shape in shapes))
    except ValueError:
        raise ValueError(
            f"The batch shapes {shapes} do not broadcast, with num_axes={num_axes}. Join each "
            "law's own axes first, as in independent({'a': independent(a, 1), 'b': b})."
        ) from None
    parts = [
        broadcast_to(part, common + shape[len(shape) - num_axes :])
        for part, shape in zip(parts, shapes, strict=True)
    ]
    return Independent(jax.tree.unflatten(structure, parts), num_axes)
