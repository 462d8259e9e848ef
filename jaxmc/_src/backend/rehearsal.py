"""Compiles the programs of a long eager call on another core, while the next are being traced.

A rehearsal runs the call with every compiled function replaced by one that starts its compilation
and returns zeros, and with one pass of every loop. The real call then finds the programs in JAX's
own cache. It does not depend on that: a program that the rehearsal missed is compiled as usual.

It gains a little less than other second paths must, and stays because every first call for a
posterior gains it.
"""

import contextvars
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmc._src.base.process import cached
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import describe

_NUM_THREADS = 2  # compiling takes about twice as long as tracing, which has to hold the GIL
_compilers: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar(
    "compilers", default=None
)


@cached(1024)
def _rehearsals(signature: int) -> list[None]:
    """Gains an entry when a call with this signature is rehearsed."""
    return []


def is_rehearsing() -> bool:
    """Whether the caller is host code in a rehearsal, whose values mean nothing."""
    return _compilers.get() is not None and is_eager()


def stand_in(jitted: Callable[..., PyTree], *args: Any, **kwargs: Any) -> PyTree:
    """Starts compiling a jitted function, and returns zeros in place of its results."""
    lowered = jitted.trace(*args, **kwargs).lower()  # type: ignore[attr-defined]
    has_x64 = jax.enable_x64.value

    def compile_it() -> None:
        with jax.enable_x64(has_x64):  # a thread has its own settings, which key JAX's cache
            lowered.compile()

    if compilers := _compilers.get():
        compilers.submit(compile_it)
    return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), lowered.out_info)


def rehearse(call: Callable[[], object], arrays: PyTree, settings: Hashable) -> None:
    """Rehearses an eager call, unless one with these shapes and settings has been."""
    leaves, structure = jax.tree.flatten(describe(arrays))
    signature = hash((tuple(leaves), structure, settings))
    if _rehearsals(signature) or not jax.sharding.get_abstract_mesh().empty:
        return
    _rehearsals(signature).append(None)
    with ThreadPoolExecutor(_NUM_THREADS) as compilers:
        token = _compilers.set(compilers)
        try:
            call()
        finally:
            _compilers.reset(token)
