"""Draws split over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._src.adapters.foreign import part_argument
from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.storage import NotStorableError
from jaxmc._src.base.struct import PyTree, Shape, brief, static
from jaxmc._src.core.info import Info, total
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.screening import mended
from jaxmc._src.core.seal import trusted
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.gradients.estimators import Composed, Estimator, Scored, WithDensities
from jaxmc._src.tracing.origin import without_jumps


def as_mesh(mesh: Mesh | None) -> Mesh:
    """The user's mesh, by default one axis over all devices, with sharding left to the compiler."""
    if mesh is None:
        return Mesh(np.array(jax.devices()), ("devices",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {brief(mesh)}.")
    return Mesh(mesh.devices, mesh.axis_names)


def on_each_device(
    mesh: Mesh, fn: Callable[[Stream, Array, Any], tuple[Any, Any]], stream: Stream, inputs: PyTree
) -> tuple[Any, Any]:
    """Runs `fn(stream, device, inputs)` on every device, each with an independent stream.

    Of its two results, the first stays split along its leading axis. The second, which should be
    small, is gathered along a new one. Nothing else is communicated.
    """
    context = jax.sharding.get_abstract_mesh()
    chosen = context if context.size == mesh.size and not context.empty else mesh
    names = chosen.axis_names

    def local(stream: Stream, inputs: PyTree) -> tuple[Any, Any]:
        device = lax.axis_index(names)
        kept, shared = fn(stream.at_round(device), device, inputs)
        return kept, lax.all_gather(shared, names)

    return jax.shard_map(
        local,
        mesh=chosen,
        in_specs=PartitionSpec(),
        out_specs=(PartitionSpec(names), PartitionSpec()),
        check_vma=False,
    )(stream, inputs)


class Sharded(Wrapper, Composed):
    """The sampler that `sharded` builds."""

    mesh: Mesh = static()

    @property
    def log_normalizer(self) -> Array:
        """The log-normaliser of the base."""
        return self.base.log_normalizer

    @property
    def batch_shape(self) -> Shape:
        return self.base.batch_shape

    @property
    def is_on_simplex(self) -> bool:
        return self.base.is_on_simplex

    def _flattened(self) -> Any:
        """A checkpoint is restored onto one device, from which `jit` would not move it."""
        if not hasattr(self, "_flat") and any(
            getattr(leaf, "committed", False) for leaf in jax.tree.leaves(trusted(self.base))
        ):
            base = jax.device_put(trusted(self.base), NamedSharding(self.mesh, PartitionSpec()))
            object.__setattr__(self, "_flat", Sampler._flattened(self._replace(base=base)))
        return super()._flattened()

    def combine(self, stream: Stream, shape: Shape, estimator: Estimator) -> Scored:
        if not shape or 0 in shape or is_sharded() or estimator.points is not None:
            return estimator(self.base, stream, shape)
        share = -(-shape[0] // self.mesh.size)

        def draw(stream: Stream, device: Array, base: Sampler) -> tuple[Any, Any]:
            *drawn, info = estimator(base, stream, (share, *shape[1:]))
            return drawn, info

        drawn, info = on_each_device(self.mesh, draw, stream, self.base)
        x, score = jax.tree.map(lambda leaf: leaf[: shape[0]], drawn)
        return x, score, total(info)

    def draw_unrounded(self, stream: Stream, shape: Shape) -> tuple[Unrounded, Info]:
        drawn, _, info = self.combine(stream, shape, WithDensities())
        return drawn, info

    def unrounded_log_density(self, exact: PyTree) -> Array:
        return self.base.unrounded_log_density(exact)

    def valid_elements(self) -> Array | None:
        return self.base.valid_elements()

    def _repaired(self, is_valid: Array) -> Sampler:
        return self._replace(base=mended(self.base))

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Sharded":
        return self._replace(base=self.base.map_parameters(fn))

    def compute_entropy(self) -> Array:
        return self.base.compute_entropy()

    def find_knots(self) -> Knots:
        return self.base.find_knots()

    def log_density(self, x: PyTree) -> Array:
        return self.base.log_density(x)

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self.base.unnormalized_log_density(x)

    def tail(self, x: Array, is_upper: bool) -> Array:
        return self.base.tail(x, is_upper)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        return self.base.quantile(p, is_upper)

    def moments(self) -> tuple[PyTree, PyTree]:
        return self.base.mean, self.base.variance

    def __reduce__(self) -> Any:
        raise NotStorableError(
            "A sharded sampler cannot be pickled, since its mesh names this process's devices. "
            "Pickle its `base`, and call jaxmc.sharded again after loading."
        )

    def _shown(self) -> dict[str, Any]:
        return {"base": self.base, "devices": self.mesh.size}


@entry_point
@without_jumps
def sharded(sampler: Sampler, mesh: Mesh | None = None) -> Sampler:
    """A sampler whose draws are split along their leading axis over the devices of a mesh.

    Every device draws its share from its own stream and runs its own rejection loop. Only the
    small `Info` is communicated, so a failure on any device is reported everywhere. If the leading
    axis is no multiple of the number of devices, the surplus is cut off, which may move data.

    Args:
        sampler: any sampler.
        mesh: by default, all devices of all processes.

    Examples:
        >>> jaxmc.sharded(jaxmc.Gamma(2.5)).sample(key, 1024).shape
        (1024,)
    """
    return Sharded(part_argument("sampler", sampler), as_mesh(mesh))
