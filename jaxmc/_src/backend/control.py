"""Compilation and control flow that also work inside a user's `shard_map`.

There a loop's carry may not start as a constant and become device-varying, and both branches of
a conditional must vary alike. These wrappers insert the casts.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import PyTree

P = ParamSpec("P")
T = TypeVar("T")

BLOCK_ELEMENTS = 2**22  # the most elements that one array of working memory should hold
_LIGHT_INPUTS = 128  # numbers; with more data than this, running may cost more than compiling
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them; XLA's default is 256
# JAX 0.10 gets arctangents wrong in wide vectors, and a user's derivative rule may hide one.
_NARROW_ONLY = frozenset(["atan", "atan2", "custom_jvp_call", "custom_vjp_call"])
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _HASTY["xla_cpu_use_fusion_emitters"] = False


def compiled(
    *static_argnames: str, is_setup: bool = False, is_hot: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` for the library's entry points.

    `jax_debug_nans` and `jax_debug_infs` are suspended inside: probes overflow on purpose, and a
    real failure has a status that says more than a `FloatingPointError` would.

    Only the outermost `jit` can set compiler options, so these two apply to eager calls on a CPU.
    Set-up code runs for milliseconds and compiles for seconds: with `is_setup`, a call on small
    arrays spends less effort on optimising it. With `is_hot`, a call uses the widest vectors.
    """

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        plain = jax.jit(fn, static_argnames=static_argnames)
        options = _HASTY if is_setup else _WIDE_VECTORS
        tuned = jax.jit(fn, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            run = plain
            if (is_setup or is_hot) and is_eager() and jax.default_backend() == "cpu":
                run = tuned if (_is_light if is_setup else _may_widen)((args, kwargs)) else plain
            if not (jax.debug_nans.value or jax.debug_infs.value):
                return run(*args, **kwargs)
            with jax.debug_nans(False), jax.debug_infs(False):
                return run(*args, **kwargs)

        return call

    return decorate


def _is_light(arguments: PyTree) -> bool:
    return sum(map(np.size, jax.tree.leaves(arguments))) < _LIGHT_INPUTS


def _may_widen(arguments: PyTree) -> bool:
    """Whether the captured functions among the arguments are safe in wide vectors."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: hasattr(type(part), "primitives"))
    return all(_NARROW_ONLY.isdisjoint(getattr(part, "primitives", ())) for part in parts)


def is_sharded() -> bool:
    """Whether the caller is inside a `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(values: Sequence[Any]) -> frozenset[Any]:
    """The mesh axes over which any of the values varies."""
    if not is_sharded():
        return frozenset()
    return frozenset().union(*(jax.typeof(value).mat.varying for value in values))


def vary(x: Any, axes: frozenset[Any]) -> Any:
    """Casts a value to vary over the given mesh axes."""
    missing = axes and axes - jax.typeof(x).mat.varying
    return lax.pcast(x, tuple(missing), to="varying") if missing else x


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


def scan(step: Callable[[T, Any], tuple[T, Any]], carry: T, xs: PyTree) -> tuple[T, Any]:
    """`lax.scan`."""
    carry, cast = _settle(lambda state: step(state, take(xs, 0))[0], carry)

    def body(state: T, x: PyTree) -> tuple[T, Any]:
        state, y = step(state, x)
        return cast(state), y

    return lax.scan(body, carry, xs)


def repeat(count: int, step: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from zero to a fixed count."""
    steps = jnp.arange(count, dtype=jnp.int32)
    return scan(lambda state, i: (step(i, state), None), carry, steps)[0] if count else carry


def cond(predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    if not is_sharded():
        return lax.cond(predicate, if_true, if_false)
    shared = jax.typeof(predicate).mat.varying
    pairs = zip(_result_axes(if_true), _result_axes(if_false), strict=True)
    axes = [a | b | shared for a, b in pairs]
    return lax.cond(
        predicate, lambda: _vary_tree(if_true(), axes), lambda: _vary_tree(if_false(), axes)
    )


def materialize(compute: Callable[[], T]) -> T:
    """Makes XLA compute these arrays once and keep them.

    It would otherwise copy the cheap-looking code that makes them, random generator and all, into
    every loop that reads them. That is slow, and the copies may round differently, so a decision
    that several arrays must agree on has to be kept too. On a CPU, JAX 0.10 drops
    `optimization_barrier` before it decides what to copy, but it never fuses across a conditional.
    """
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(compute())
    traced = jax.jit(lambda: compute())
    is_true = lax.optimization_barrier(jnp.asarray(True))
    return cond(is_true, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))


def keep(arrays: T) -> T:
    """`materialize` for arrays that are already traced."""
    return materialize(lambda: arrays)


def materialize_pair(compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`materialize` for two float arrays that share most of their work.

    A CPU loop has one output, so they are made as the parts of one complex array.
    """
    both = materialize(lambda: lax.complex(*compute()))
    return both.real, both.imag


def keep_threads(count: Array) -> Array:
    """Returns `count`, and keeps the loop around this call running on all of a CPU's threads.

    JAX 0.12 compiles a loop into one single-threaded kernel unless it holds something like a sort.
    """
    if jax.default_backend() != "cpu":
        return count
    return lax.sort(jnp.stack([count, count + 1]))[0]


def map_in_chunks(fn: Callable[[Any], T], xs: PyTree, width: int) -> T:
    """`vmap(fn)(xs)` in bounded memory, when one call of `fn` makes arrays of size `width`."""
    size = jax.tree.leaves(xs)[0].shape[0]
    num_chunks = -(-size // max(1, BLOCK_ELEMENTS // width))
    if num_chunks <= 1 or width <= 4:
        return jax.vmap(fn)(xs)
    chunk = -(-size // num_chunks)

    def split(x: Array) -> Array:
        padding = jnp.broadcast_to(x[-1:], (num_chunks * chunk - size, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(num_chunks, chunk, *x.shape[1:])

    ys = lax.map(jax.checkpoint(jax.vmap(fn)), jax.tree.map(split, xs))
    return jax.tree.map(lambda y: y.reshape(num_chunks * chunk, *y.shape[2:])[:size], ys)


def take(tree: T, index: Any) -> T:
    """Indexes the leading axis of every leaf. An array index must be in range and not negative."""
    if isinstance(index, int | slice):
        return jax.tree.map(lambda leaf: leaf[index], tree)

    def gather(leaf: Array) -> Array:
        return (
            jnp.asarray(leaf).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    return jax.tree.map(gather, tree)


def put(array: Array, index: Array, values: Array) -> Array:
    """Sets rows of an array. The indices must be in range and not negative."""
    return array.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def expand(x: Array, like: Array) -> Array:
    """Appends axes to `x`, so that it broadcasts along the leading axes of `like`."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over pytrees, with the condition running along their leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(expand(condition, jnp.asarray(a)), a, b), if_true, if_false
    )


def unflatten_leading(tree: T, shape: tuple[int, ...]) -> T:
    """Reshapes the leading axis of every leaf to `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)
