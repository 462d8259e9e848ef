"""`jax.jit` with the compiler options that suit each kind of entry point."""

import functools
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc._src.backend.explicit_axes import with_any_layout
from jaxmc._src.backend.platform import (
    CPU,
    GPU,
    compiling_for,
    has_only_cpus,
    known_platform,
    platform_jit,
)
from jaxmc._src.backend.rehearsal import is_rehearsing, stand_in
from jaxmc._src.backend.retention import PROGRAMS
from jaxmc._src.backend.upgrades import without_upgrades
from jaxmc._src.base.process import cached
from jaxmc._src.base.settings import at_full_precision
from jaxmc._src.base.status import is_eager
from jaxmc._src.base.struct import Flat, PyTree, Struct, is_built_in

P = ParamSpec("P")
T = TypeVar("T")

# XLA's default of 256 bits leaves half of an AVX-512 CPU idle. Other CPUs ignore the request.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# JAX 0.10 gets arctangents wrong in wide vectors, and a derivative rule or a law may hide one.
_NARROW_ONLY = frozenset(["atan", "atan2", "custom_jvp_call", "custom_vjp_call", "jaxmc_draw"])
# LLVM's optimiser, and before JAX 0.11 the fusion emitters, take most of a builder's first call.
_LONG: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ < (0, 11):
    _LONG["xla_cpu_use_fusion_emitters"] = False
# Splitting a small program among threads costs more than it saves.
_LOW = _LONG | {"xla_cpu_parallel_codegen_split_count": 1}
_LEAST = _LOW | {"xla_backend_optimization_level": 0}  # for code that runs for milliseconds
_LIGHT_INPUTS = 128  # numbers; with more data than this, running may cost more than compiling


def compiled(
    *static_argnames: str, effort: Literal["least", "setup", "low", "plain", "hot"] = "plain"
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` for the library's entry points.

    `jax_debug_nans` and `jax_debug_infs` are suspended inside: probes overflow on purpose, and a
    real failure has a status that says more than a `FloatingPointError` would.

    Only the outermost `jit` can set compiler options, so `effort` is for eager calls on a CPU.

    Args:
        *static_argnames: as for `jax.jit`.
        effort: how much of it goes into optimising. "least" is next to none, for code that runs for
            milliseconds. "setup" is the same, but only for a call on small arrays. "low" skips the
            dearest passes, for code that runs for about a second. "hot" code makes draws, and
            gets the widest vectors, unless some argument declares `_is_long_code`.
    """

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        fn = at_full_precision(with_any_layout(fn))

        @functools.wraps(fn)
        @without_upgrades()
        def on_cpu(*args: P.args, **kwargs: P.kwargs) -> T:
            PROGRAMS.note_a_new_one()
            with compiling_for(CPU):
                return fn(*args, **kwargs)

        anywhere = without_upgrades()(platform_jit(fn, static_argnames=static_argnames))
        jit = functools.partial(jax.jit, on_cpu, static_argnames=static_argnames)
        plain, least, low, long, wide = (
            PROGRAMS.register(jit(compiler_options=options))
            for options in (None, _LEAST, _LOW, _LONG, _WIDE_VECTORS)
        )

        def form_for(arguments: PyTree) -> Callable[..., T]:
            if not (is_eager() and has_only_cpus()) or known_platform() == GPU:
                return anywhere
            PROGRAMS.make_room()
            if effort == "least" or (effort == "setup" and _is_light(arguments)):
                return least
            if effort == "hot":
                is_long, may_widen = _traits(jax.tree.structure(arguments))
                return long if is_long else wide if may_widen else plain
            return low if effort == "low" else plain

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            run = form_for((args, kwargs))
            if is_rehearsing():
                return stand_in(run, *args, **kwargs)
            if not (jax.debug_nans.value or jax.debug_infs.value):
                return run(*args, **kwargs)
            with jax.debug_nans(False), jax.debug_infs(False):
                return run(*args, **kwargs)

        return call

    return decorate


def _is_light(arguments: PyTree) -> bool:
    return sum(map(np.size, jax.tree.leaves(arguments))) < _LIGHT_INPUTS


def holds_foreign_code(structure: PyTreeDef) -> bool:
    """Whether a pytree holds an instance of a user's own class of sampler."""
    kind = (structure.node_data() or (tuple,))[0]
    is_foreign = issubclass(kind, Struct) and not is_built_in(kind)
    return (
        is_foreign
        or any(map(holds_foreign_code, structure.children()))
        or (kind is Flat and holds_foreign_code(structure.node_data()[1]))
    )


@cached(1024)
def _traits(structure: PyTreeDef) -> tuple[bool, bool]:
    """Whether some argument is long code, and whether all functions are safe in wide vectors."""
    outline = jax.tree.unflatten(structure, [None] * structure.num_leaves)

    def parts_with(name: str) -> list[Any]:
        return jax.tree.leaves(outline, is_leaf=lambda part: hasattr(type(part), name))

    # The code of a user's own sampler is not captured, so nothing is known of it.
    may_widen = not holds_foreign_code(structure) and all(
        _NARROW_ONLY.isdisjoint(part.primitives) for part in parts_with("primitives")
    )
    return bool(parts_with("_is_long_code")), may_widen
