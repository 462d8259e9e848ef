"""Holds back JAX 0.12's opt-in rewrites of `scan`, `checkpoint` and custom derivatives.

They hide their code inside opaque primitives, where no analysis can see a jump, and the new `scan`
cannot be vmapped yet. They change no result, so our code, and the functions that it traces, run
without them. This can go when `tracing` reads those primitives.
"""

import contextlib
from collections.abc import Iterator

import jax

_NAMES = ("jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3")
_FLAGS = [name for name in _NAMES if hasattr(jax.config, name)]


@contextlib.contextmanager
def without_upgrades() -> Iterator[None]:
    """Turns off whichever of the flags are on, in this thread and for the length of the block."""
    with contextlib.ExitStack() as stack:
        for flag in _FLAGS:
            if getattr(jax.config, flag):
                # JAX exports no context manager for these, and `update` would reach every thread.
                stack.enter_context(jax.config._value_holders[flag](False))  # type: ignore[operator]
        yield
