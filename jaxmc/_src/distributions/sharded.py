"""Draws split over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._src.core.info import total
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.status import Outcome
from jaxmc._src.core.struct import PyTree, Shape, brief, static
from jaxmc._src.distributions.adapters import sampler_argument
from jaxmc._src.distributions.composed import Composed, Runner, Scored


def as_mesh(mesh: Any) -> Mesh:
    """The user's mesh, by default one axis over all devices, with sharding left to the compiler."""
    if mesh is None:
        return Mesh(np.array(jax.devices()), ("devices",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {brief(mesh)}.")
    return Mesh(mesh.devices, mesh.axis_names)


def on_each_device(
    mesh: Mesh, fn: Callable[..., PyTree], stream: Stream, shared: PyTree, own: PyTree = None
) -> PyTree:
    """Runs `fn(stream, shared, own)` on every device, each with an independent stream.

    `own` and the result are split along their leading axes. Nothing is communicated.
    """
    split = PartitionSpec(mesh.axis_names)

    def local(stream: Stream, shared: PyTree, own: PyTree) -> PyTree:
        return fn(stream.at_round(lax.axis_index(mesh.axis_names)), shared, own)

    specs = (PartitionSpec(), PartitionSpec(), split)
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(stream, shared, own)


class Sharded(Composed):
    """The sampler that `sharded` builds."""

    base: Sampler
    mesh: Mesh = static()

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The support of the base."""
        return self.base.support

    @property
    def log_normalizer(self) -> Array:
        """The log-normaliser of the base."""
        return self.base.log_normalizer

    @property
    def _event(self) -> PyTree:
        return self.base._event

    @property
    def _dtype(self) -> Any:
        return self.base._dtype

    @property
    def _outcome(self) -> Outcome:
        return self.base._outcome

    def _combine(self, stream: Stream, shape: Shape, run: Runner) -> Scored:
        if not shape or 0 in shape or jax.sharding.get_abstract_mesh().manual_axes:
            return run(self.base, stream, shape)
        share = -(-shape[0] // self.mesh.size)

        def draw(stream: Stream, base: Sampler, _: None) -> Scored:
            x, score, info = run(base, stream, (share, *shape[1:]))
            return x, score, jax.tree.map(lambda leaf: leaf[None], info)

        x, score, info = on_each_device(self.mesh, draw, stream, self.base)
        return *jax.tree.map(lambda leaf: leaf[: shape[0]], (x, score)), total(info)

    def _log_prob(self, x: PyTree) -> Array:
        return self.base._log_prob(x)

    def _unnormalized_log_prob(self, x: PyTree) -> Array:
        return self.base._unnormalized_log_prob(x)

    def _cdf(self, x: Array) -> Array:
        return self.base._cdf(x)

    def _quantile(self, p: Array, is_upper: Array) -> Array:
        return self.base._quantile(p, is_upper)

    def _shown(self) -> dict[str, Any]:
        return {"base": self.base, "devices": self.mesh.size}


def sharded(sampler: Sampler, mesh: Mesh | None = None) -> Sampler:
    """A sampler whose draws are split along their leading axis over the devices of a mesh.

    Every device draws its share from its own stream and runs its own rejection loop. Only the
    small `Info` is communicated, so a failure on any device is reported everywhere. If the leading
    axis is no multiple of the number of devices, the surplus is cut off, which may move data.

    Args:
        sampler: any sampler.
        mesh: by default, all devices of all processes.

    Example:
        >>> jaxmc.sharded(jaxmc.Gamma(2.5)).sample(key, 1024).shape
        (1024,)
    """
    return Sharded(sampler_argument("sampler", sampler), as_mesh(mesh))
