"""The rejection loops of the named laws, as one primitive that `vmap` turns into a larger batch.

An element's bits depend only on its key, its index and its trial. So the lanes of a `vmap` can be
laid end to end and drawn as one batch, with that batch's short cuts, and still give the draws that
each would give alone. The loop is traced only when it is compiled, and for that platform alone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.backend.platform import CPU, GPU, by_platform, compiling_for, known_platform
from jaxmc._src.backend.upgrades import without_upgrades
from jaxmc._src.base.arguments import MAX_COUNT, require_drawable
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Status, fail_if
from jaxmc._src.base.struct import Shape
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.loop import MANY_DRAWS
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import is_hole, per_element
from jaxmc._src.tracing.jaxprs import ELEMENTWISE_DRAWS


class Elements(NamedTuple):
    """Elements that each have a key, an index among that key's draws, and parameters.

    Attributes:
        operands: the two words of the keys and the parameters, which broadcast to `shape`.
        shape: the axes of the lanes, and then that of a key's draws.
        path: that of their streams.
    """

    operands: Sequence[Array]
    shape: Shape
    path: int

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def at(self, index: Array, trial: Any) -> tuple[Stream, Array, list[Array]]:
        """For some flat indices: the stream of a trial, their indices in it, and the parameters."""
        if index.size == self.size:  # all of them, in order
            flat = [x if x.size == 1 else jnp.broadcast_to(x, self.shape) for x in self.operands]
            first, second, *parameters = (x.reshape(() if x.size == 1 else -1) for x in flat)
        else:
            first, second, *parameters = per_element(list(self.operands), self.shape)(index)
        stream = Stream((first, second), jnp.asarray(trial, jnp.uint32), self.path)
        own = index if self.size == self.shape[-1] else lax.rem(index, np.int32(self.shape[-1]))
        return stream, own, parameters


# Makes a flat array of draws, with NaN (-1) for any that ran out of trials, and their report.
Method = Callable[[Elements], tuple[Array, Info]]


@dataclasses.dataclass(frozen=True)
class _Call:
    """All that is static about a call.

    Attributes:
        counts_by_lane: whether each lane's number of proposals is wanted. If not, it is zero.
        platform: the one whose forms to use, if that was known when the call was traced.
    """

    method: Method
    shape: Shape
    path: int
    dtype: np.dtype
    has_x64: bool
    platform: str | None
    counts_by_lane: bool = True

    def __repr__(self) -> str:
        return f"{self.method.__name__}{list(self.shape)}"

    def run(self, *operands: Array) -> list[Array]:
        """The draws, and for each lane whether it failed and how many proposals it made."""
        lanes = self.shape[:-1]
        size = math.prod(self.shape)
        is_flat = isinstance(size, int) and 0 < size <= MAX_COUNT and not self.counts_by_lane
        if lanes and (self.shape[-1] >= MANY_DRAWS or not is_flat):
            return self._lane_by_lane(operands)
        x, info = self.method(Elements(operands, self.shape, self.path))
        x = x.reshape(self.shape)
        if lanes:
            return [x, is_hole(x).any(-1), jnp.zeros(lanes, float)]
        return [x, info.status != Status.OK, info.num_proposals]

    def _lane_by_lane(self, operands: Sequence[Array]) -> list[Array]:
        """A lane that is a large batch has short cuts of its own, so a CPU takes turns."""
        size = self.shape[0]
        own = {i: x for i, x in enumerate(operands) if x.shape[0] == size}

        def in_lane(own: dict[int, Array]) -> list[Array]:
            inputs = [own[i] if i in own else x[0] for i, x in enumerate(operands)]
            return dataclasses.replace(self, shape=self.shape[1:]).run(*inputs)

        takes_turns = self.shape[-1] >= MANY_DRAWS and known_platform() == CPU
        return lax.map(in_lane, own) if takes_turns else jax.vmap(in_lane)(own)


_draws = Primitive(ELEMENTWISE_DRAWS)
_draws.multiple_results = True


@_draws.def_abstract_eval
def _result_types(first: Any, *_: Any, call: _Call) -> list[Any]:
    sharding = first.sharding.update(spec=PartitionSpec())
    like = functools.partial(first.update, sharding=sharding, weak_type=False)
    lanes, real = call.shape[:-1], np.dtype(np.float64 if call.has_x64 else np.float32)
    kinds = (call.shape, call.dtype), (lanes, np.dtype(bool)), (lanes, real)
    return [like(shape=shape, dtype=dtype) for shape, dtype in kinds]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> Any:
    """Counting by lane is slower, so it is a call of its own, which is dropped if unread."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    call = dataclasses.replace(call, shape=(size, *call.shape))
    results = _draws.bind(*moved, call=dataclasses.replace(call, counts_by_lane=False))
    if call.counts_by_lane:
        results[-1] = _draws.bind(*moved, call=call)[-1]
    return results, [0] * len(results)


@entry_point
@without_upgrades()
def _run_on(platform: str, *operands: Array, call: _Call) -> list[Array]:
    with compiling_for(call.platform or platform), jax.enable_x64(call.has_x64):
        return call.run(*operands)


_draws.def_impl(
    jax.jit(lambda *operands, call: _draws.bind(*operands, call=call), static_argnames="call")
)
batching.primitive_batchers[_draws] = _batch
mlir.register_lowering(_draws, mlir.lower_fun(functools.partial(_run_on, CPU)), platform=CPU)
mlir.register_lowering(_draws, mlir.lower_fun(functools.partial(_run_on, GPU)))


def draw_elementwise(
    method: Method, stream: Stream, parameters: Sequence[Array], shape: Shape, dtype: np.dtype
) -> tuple[Array, Info]:
    """Draws of this shape and type, to which the parameters broadcast. They have no gradient."""
    size, stream = math.prod(require_drawable(shape)), stream.at_round(0)
    operands = [
        x.reshape(1) if x.size == 1 else jnp.broadcast_to(x, shape).ravel()
        for x in (*stream.key, *lax.stop_gradient(parameters))
    ]
    has_x64 = bool(jax.enable_x64.value)
    call = _Call(method, (size,), stream.path, np.dtype(dtype), has_x64, known_platform())
    if is_sharded() or not size:  # in `shard_map` the results' types depend on the code
        run = functools.partial(call.run, *operands)
        x, has_failed, num_proposals = by_platform(run, run)
    else:
        x, has_failed, num_proposals = _draws.bind(*operands, call=call)
    message = "every try of one draw was rejected, as happens once in 1e15. Use another key."
    outcome = fail_if(has_failed, Status.BUDGET_EXHAUSTED, message)
    return x.reshape(shape), info_of(outcome, num_proposals, 0, size)
