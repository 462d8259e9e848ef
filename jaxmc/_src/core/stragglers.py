"""Loops whose lanes, under a wide `vmap`, finish at different times.

A vmapped `while_loop` steps every lane until the slowest has finished. These loops do so only until
most have, and then gather the rest into a narrow batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.backend.fusion import keep_threads, materialize
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.trees import put, select, take
from jaxmc._src.core.blocks import flagged
from jaxmc._src.tracing.evaluation import hoist

T = TypeVar("T")

_WIDE = 2**14  # lanes; with fewer, the saving is not worth compiling the step twice
_NARROWING = 8  # a search or a rejection loop has about one slow lane in this many


class _Closures(NamedTuple):
    """What a loop's condition and its step close over."""

    test: list[Array]
    step: list[Array]


class _Lanes(NamedTuple):
    carry: Any
    is_running: Array
    num_running: Array


def uneven_loop(is_running: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, for a loop that is never differentiated.

    Under a wide `vmap`, all lanes step together until only one in `_NARROWING` is still running.
    Those are gathered into a narrow batch, which finishes alone, and their results are put back. A
    batching rule cannot see what a function closes over, so that is made an argument first.
    """
    if is_sharded():
        return control.while_loop(is_running, step, carry)
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    test, tested = hoist(is_running, carry)
    advance, read = hoist(step, carry)

    def run(data: _Closures, carry: T) -> T:
        partials = functools.partial(test, data.test), functools.partial(advance, data.step)
        return control.while_loop(*partials, carry)

    loop = jax.custom_batching.custom_vmap(run)

    @loop.def_vmap
    @entry_point
    def run_lanes(size: int, is_batched: list[Any], data: _Closures, carry: T) -> tuple[T, Any]:
        axes, carry_axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
        all_batched = jax.tree.map(lambda _: True, carry)
        if jax.export.is_symbolic_dim(size) or size < _WIDE:
            return jax.vmap(run, (axes, carry_axes))(data, carry), all_batched
        carry = jax.vmap(lambda x: x, (carry_axes,), axis_size=size)(carry)

        def running(data: _Closures, carry: T) -> Array:
            return jax.vmap(test, (axes.test, 0))(data.test, carry)

        def run_until(num_left: int, data: _Closures, carry: T) -> _Lanes:
            def step_all(lanes: _Lanes) -> _Lanes:
                stepped = jax.vmap(advance, (axes.step, 0))(data.step, lanes.carry)
                carry = materialize(select(lanes.is_running, stepped, lanes.carry))
                flags = running(data, carry)
                return _Lanes(carry, flags, keep_threads(flags.sum(dtype=jnp.int32)))

            flags = running(data, carry)
            start = _Lanes(carry, flags, flags.sum(dtype=jnp.int32))
            return control.while_loop(lambda lanes: lanes.num_running > num_left, step_all, start)

        width = size // _NARROWING
        carry, flags, _ = run_until(width, data, carry)
        # Spare places repeat lane 0, which does no harm.
        lanes = flagged(flags)[:width]
        few = jax.tree.map(lambda x, flag: take(x, lanes) if flag else x, data, is_batched[0])
        finished, _, _ = run_until(0, few, take(carry, lanes))
        return jax.tree.map(lambda a, b: put(a, lanes, b), carry, finished), all_batched

    return loop(_Closures(tested, read), carry)
