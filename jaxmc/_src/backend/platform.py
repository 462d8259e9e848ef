"""Chooses between a CPU's form of some code and a GPU's, by the platform that it is compiled for.

Under a user's trace that is not known until the program is lowered, so both forms are traced and
the lowering keeps one. Where it is known, as in an eager call, only that form is traced.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.backend import backends

from jaxmc._src.backend.control import cond, vary_alike
from jaxmc._src.backend.retention import PROGRAMS
from jaxmc._src.base.trees import select

P = ParamSpec("P")
T = TypeVar("T")

_NARROW = 64  # numbers an element, up to which a GPU's round costs little more than its wait

CPU, GPU = "cpu", "gpu"  # the GPU's forms serve any other accelerator too
# A context of JAX's own would change the key of every function that the user has already compiled.
_platform: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


def known_platform() -> str | None:
    """The platform that the code being traced will run on, if that is known."""
    return _platform.get()


@contextlib.contextmanager
def compiling_for(platform: str) -> Iterator[None]:
    """Makes the platform known to the code that is traced inside."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def platform_jit(fn: Callable[P, T], **options: Any) -> Callable[P, T]:
    """`jax.jit`, with a cache of traces for each `known_platform`."""

    @functools.cache
    def jitted(_: str | None) -> Callable[P, T]:
        own = functools.wraps(fn)(lambda *args, **kw: fn(*args, **kw))
        return PROGRAMS.register(jax.jit(own, **options))

    return functools.wraps(fn)(lambda *args, **kw: jitted(known_platform())(*args, **kw))


@functools.cache
def has_only_cpus() -> bool:
    """Whether an eager call can run on nothing else."""
    return set(backends()) == {CPU}


def by_platform(on_cpu: Callable[[], T], on_gpu: Callable[[], T]) -> T:
    """The result of one of two forms, which must return the same types."""
    if known_platform():
        return on_cpu() if known_platform() == CPU else on_gpu()

    def assuming(platform: str, form: Callable[[], T]) -> T:
        with compiling_for(platform):
            return form()

    cpu, other = vary_alike(lambda: assuming(CPU, on_cpu), lambda: assuming(GPU, on_gpu))
    return lax.platform_dependent(cpu=cpu, default=other)


def choose(predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. A GPU computes both sides, since a branch would make its host wait."""
    return by_platform(
        lambda: cond(predicate, if_true, if_false), lambda: select(predicate, if_true(), if_false())
    )


def picking_out_on_cpu(width: int, where_needed: Callable[[], T], everywhere: Callable[[], T]) -> T:
    """Does some work only for the elements that need it, or on a GPU for all of them.

    Picking elements out takes loops, at which a GPU's host waits. That pays only if the work makes
    large arrays: `width` is their size for one element.
    """
    return where_needed() if width > _NARROW else by_platform(where_needed, everywhere)
