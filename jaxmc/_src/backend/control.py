"""Control flow that also works inside a user's `shard_map`.

There a loop's carry may not start as a constant and become device-varying, and both branches of
a conditional must vary alike. These wrappers insert the casts, until JAX does so itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.devices import is_sharded, vary
from jaxmc._src.backend.explicit_axes import with_any_layout
from jaxmc._src.backend.rehearsal import is_rehearsing
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import select, take

T = TypeVar("T")


def _result_axes(fn: Callable[[], PyTree]) -> list[frozenset[Any]]:
    return [aval.mat.varying for aval in jax.make_jaxpr(lambda: fn())().out_avals]


def _vary_tree(tree: T, axes: Sequence[frozenset[Any]]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, list(map(vary, leaves, axes)))


def _settle(step: Callable[[T], T], carry: T) -> tuple[T, Callable[[T], T]]:
    """The carry cast to the type that it has after many steps, and that cast."""
    if not is_sharded():
        return carry, lambda x: x
    while True:  # each pass adds a mesh axis to a leaf, or ends
        before = [jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(carry)]
        after = _result_axes(functools.partial(step, carry))
        if all(map(frozenset.issubset, after, before)):
            return carry, functools.partial(_vary_tree, axes=before)
        carry = _vary_tree(carry, after)


def while_loop(is_running: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`."""
    carry, cast = _settle(step, carry)
    return lax.while_loop(is_running, lambda state: cast(step(state)), carry)


def staged_loop(is_running: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    """`while_loop`, which an eager call runs in Python.

    The compiled functions that `step` calls are then cached one by one, and it can show progress.
    """
    if not is_eager():
        on_the_mesh = with_any_layout(lambda x: x)(jax.tree.map(jnp.asarray, carry))
        return while_loop(is_running, step, on_the_mesh)
    if is_rehearsing():
        return step(carry)
    while is_running(carry):
        carry = step(carry)
    return carry


def staged_range(start: Array | int, stop: Array | int, step: Callable[[Any, T], T], carry: T) -> T:
    """`staged_loop` over the integers from `start` up to `stop`, which may be traced."""
    if is_rehearsing():
        return step(start, carry)
    if is_eager():
        return functools.reduce(lambda x, i: step(i, x), np.arange(int(start), int(stop)), carry)
    first = jnp.asarray(start, jnp.int32), carry
    return staged_loop(lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), first)[1]


def scan(
    step: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: PyTree,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`."""
    carry, cast = _settle(lambda state: step(state, take(xs, 0))[0], carry)

    def body(state: T, x: PyTree) -> tuple[T, Any]:
        state, y = step(state, x)
        return cast(state), y

    return lax.scan(body, carry, xs, length, reverse)


def repeat(count: int, step: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from zero to a fixed count."""
    if not count:
        return carry
    carry, cast = _settle(functools.partial(step, jnp.int32(0)), carry)
    return lax.fori_loop(np.int32(0), np.int32(count), lambda i, x: cast(step(i, x)), carry)


def vary_alike(
    *branches: Callable[[], T], predicate: Array | bool | None = None
) -> Sequence[Callable[[], T]]:
    """The branches of a conditional, cast so that their results have the same types."""
    if not is_sharded():
        return branches
    shared = frozenset() if predicate is None else jax.typeof(predicate).mat.varying
    axes = [shared.union(*each) for each in zip(*map(_result_axes, branches), strict=True)]
    return [lambda branch=branch: _vary_tree(branch(), axes) for branch in branches]


def cond(predicate: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""

    def branch(flag: Array | bool, *sides: Callable[[], T]) -> T:
        return lax.cond(flag, *vary_alike(*sides, predicate=flag))

    if not (is_sharded() and jax.typeof(predicate).mat.varying):
        return branch(predicate, if_true, if_false)

    # JAX cannot batch a flag that varies over devices, unless all that the branches read does too.
    def where_needed(flag: Array, side: Callable[[], T]) -> T:
        traced = jax.jit(lambda: side())

        def nothing() -> T:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.eval_shape())

        return branch(in_any_lane(flag), traced, nothing)

    flag = jnp.asarray(predicate)
    return select(flag, where_needed(flag, if_true), where_needed(~flag, if_false))


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag, or under `vmap` whether any lane's is set, so that a branch on it stays a branch.

    A branch that differs between lanes cannot be transposed once it holds tangents.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_lane(_: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(0) if is_batched[0] else flag), False
