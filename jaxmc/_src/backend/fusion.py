"""Stops XLA from fusing code where that is slow or wrong.

XLA copies cheap-looking code, the random generator included, into every loop that reads its
result. That is slow, and the copies may round differently, so that arrays which should share one
decision disagree about it.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.platform import CPU, GPU, by_platform, known_platform, platform_jit

P = ParamSpec("P")
T = TypeVar("T")

_WORTH_STORING = 2**13  # elements. On fewer, a loop of its own saves less than it takes to compile


def is_worth_storing(block: Array) -> bool:
    """Whether it pays to split the work on a block into loops, merely for speed."""
    return block.size >= _WORTH_STORING and known_platform() != GPU


@platform_jit
def _true_in_secret() -> Array:
    """True. On a CPU the compiler cannot tell, so it keeps a branch on this."""
    return by_platform(lambda: lax.optimization_barrier(np.True_), lambda: jnp.asarray(True))


def computed_once(fn: Callable[P, T]) -> Callable[P, T]:
    """Makes XLA store the arrays that `fn` returns, and not compute them again for each reader.

    That is what `optimization_barrier` is for. On a CPU, JAX 0.10 drops the barrier before it
    decides what to copy, but it never fuses across a conditional.
    """

    @functools.wraps(fn)
    def stored(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.__version_info__ >= (0, 11) or known_platform() == GPU:
            return lax.optimization_barrier(fn(*args, **kwargs))
        traced = jax.jit(lambda: fn(*args, **kwargs))
        arrays = control.cond(
            _true_in_secret(), traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape())
        )
        return arrays if known_platform() == CPU else lax.optimization_barrier(arrays)

    return stored


@computed_once
def materialize(arrays: T) -> T:
    """`computed_once` for arrays that are already traced."""
    return arrays


def computed_together(fn: Callable[P, tuple[Array, Array]]) -> Callable[P, tuple[Array, Array]]:
    """`computed_once` for two float arrays that share most of their work.

    A fused loop on a CPU has one output, so each array would repeat that work. They are made as
    the parts of one complex array.
    """

    @functools.wraps(fn)
    def stored(*args: P.args, **kwargs: P.kwargs) -> tuple[Array, Array]:
        if known_platform() == GPU:
            return fn(*args, **kwargs)
        both = computed_once(lambda: lax.complex(*fn(*args, **kwargs)))()
        return both.real, both.imag

    return stored


@platform_jit
def keep_threads(count: Array) -> Array:
    """Returns `count`, and keeps the loop around this call running on all of a CPU's threads.

    JAX 0.12 compiles a loop into one single-threaded kernel unless it holds something like a sort.
    """
    return by_platform(lambda: lax.sort(jnp.stack([count, count + 1]))[0], lambda: count)


def as_written(quotient: Array) -> Array:
    """Keeps XLA from merging a quotient, or its derivative, with the next division.

    XLA turns (a / b) / (c / d) into (a d) / (b c). For the slope of log(x / b) that overflows once
    x b does. Rounding to the type's own precision changes nothing, but hides the pattern.
    """
    info = jnp.finfo(quotient.dtype)
    return lax.reduce_precision(quotient, info.nexp, info.nmant)


def varying_with(counter: Array, word: Array) -> Array:
    """A uint32, which XLA now takes to depend on `counter`. The back end folds that away."""
    return word ^ (counter >> 31 >> 1)
