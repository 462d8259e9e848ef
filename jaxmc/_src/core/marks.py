"""The mark that keeps a draw recognisable in a simulator's traced program.

While a simulator is traced, `sample` binds one primitive in place of the code that draws. Its
inputs are the key and the leaves of the law. Nothing outside a simulator ever meets it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.sharding import PartitionSpec

from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import holds_floats, holds_keys
from jaxmc._src.core.info import Info, report

DRAW = "jaxmc_draw"


class Lanes(NamedTuple):
    """A `vmap` around a draw: its size, and for each input 0 if it is mapped, or else None."""

    size: int
    axes: tuple[int | None, ...]


@dataclasses.dataclass(frozen=True)
class Mark:
    """All that is static about a call of `sample`.

    Attributes:
        law: the sampler's shapes and types, in one lane.
        shape: the shape that was asked for.
        results: those of the draws and their `Info`, in one lane.
        lanes: the `vmap`s around the call, the outermost first.
    """

    law: Layout
    shape: Shape
    results: Layout
    lanes: tuple[Lanes, ...] = ()

    @property
    def lane_shape(self) -> Shape:
        """The axes that the `vmap`s put before every result."""
        return tuple(lanes.size for lanes in self.lanes)

    def in_each_lane(self, fn: Callable[[Any, Any], PyTree], inputs: Sequence[Any]) -> PyTree:
        """`fn(key, law)`, given the primitive's inputs."""

        def call(key: Any, *leaves: Any) -> PyTree:
            return fn(key, jax.tree.unflatten(self.law.structure, leaves))

        for lanes in reversed(self.lanes):
            call = jax.vmap(call, lanes.axes)
        return call(*inputs)


_draw = Primitive(DRAW)
_draw.multiple_results = True


@_draw.def_abstract_eval
def _result_types(key: Any, *_: Any, mark: Mark) -> list[Any]:
    """Inside `shard_map` the results vary only as the key does.

    A loop's carry can then start as a constant. Each run is traced again with its true types.
    """
    sharding = key.sharding.update(spec=PartitionSpec())
    return [
        key.update(shape=mark.lane_shape + leaf.shape, dtype=leaf.dtype, sharding=sharding)
        for leaf in mark.results.leaves
    ]


def _batch(inputs: Sequence[Array], axes: Sequence[int | None], *, mark: Mark) -> tuple[Any, Any]:
    pairs = list(zip(inputs, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    lanes = Lanes(size, tuple(None if axis is None else 0 for axis in axes))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = _draw.bind(*moved, mark=dataclasses.replace(mark, lanes=(lanes, *mark.lanes)))
    return results, [0] * len(results)


def _refuse_derivative(*_: Any, **__: Any) -> None:
    raise TypeError(
        "A draw is being differentiated inside a simulator. Take that gradient outside, of "
        "jaxmc.expectation over the simulator, or make the draw before the function that is "
        "differentiated, and pass it in."
    )


batching.primitive_batchers[_draw] = _batch
ad.primitive_jvps[_draw] = _refuse_derivative


def marked_draws(sampler: Any, key: Array, shape: Shape) -> tuple[PyTree, Info]:
    """What stands for `sampler.sample_with_info(key, shape)` in a simulator's program."""
    sampler = jax.tree.map(lambda x: x if holds_keys(x) else jnp.asarray(x), sampler)
    x = jax.tree.map(lambda one: jax.ShapeDtypeStruct(shape + one.shape, one.dtype), sampler.event)
    results = Layout.of((x, jax.eval_shape(lambda: report(()))))
    mark = Mark(Layout.of(sampler), shape, results)
    return jax.tree.unflatten(
        results.structure, _draw.bind(key, *jax.tree.leaves(sampler), mark=mark)
    )


def jumping_in(value: PyTree, arrays: Sequence[Array]) -> PyTree:
    """The same value, by code in which each element seems to jump in its own part of the arrays."""
    for array in filter(holds_floats, arrays):
        value = jnp.where(jnp.broadcast_to(array < 0, value.shape), value, value)
    return value
