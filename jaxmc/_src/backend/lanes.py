"""Work that a `vmap` should do lane by lane, and not in step.

Under `vmap` every loop runs as long as its slowest lane, both sides of a branch are taken, and all
lanes hold their working memory at once. That suits small steps. It does not suit work whose own
arrays already fill the machine, and which one lane in a thousand does a hundred times over.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.backend.platform import has_only_cpus
from jaxmc._src.base.settings import at_full_precision, entry_point
from jaxmc._src.base.struct import PyTree

T = TypeVar("T")

_GPU_LANES = 64  # blocks of a few thousand points then make arrays of the millions that fill a GPU


def lane_by_lane(fn: Callable[[PyTree, PyTree], T], problem: PyTree, rest: PyTree = None) -> T:
    """`fn(problem, rest)`, which a `vmap` over `problem` runs for one lane after another.

    Lanes that differ only in `rest` take the same branches, so they run in step. `fn` may close
    over no traced value, and is never differentiated.
    """
    if is_sharded():
        return fn(problem, rest)
    traced_once = jax.jit(at_full_precision(fn))
    run = jax.custom_batching.custom_vmap(traced_once)

    @run.def_vmap
    @entry_point
    def run_lanes(_: int, is_batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        leaves, structure = jax.tree.flatten(args)
        batched = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(is_batched)) if flag}

        def one_lane(own: dict[int, jax.Array], form: Callable[..., T] = run) -> T:
            return form(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values()))

        if not any(jax.tree.leaves(is_batched[0])):
            results = jax.vmap(lambda own: one_lane(own, traced_once))(batched)
        elif has_only_cpus():
            results = lax.map(one_lane, batched)
        else:
            results = lax.map(
                lambda own: one_lane(own, traced_once), batched, batch_size=_GPU_LANES
            )
        return results, jax.tree.map(lambda _: True, results)

    return run(problem, rest)
