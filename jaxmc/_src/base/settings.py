"""JAX's strict modes are for a user's own code, so the library sets them aside while it runs.

Its formulas multiply floats by flags and counts, and an eager call sends its parameters to the
device and reads a status back. Those promotions and transfers are deliberate. It traces users'
functions whatever the mode, so `jax.disable_jit` would only make it a thousand times slower.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

NEEDS_FIXED_SIZES = (
    "but jaxmc chooses its blocks from fixed sizes. Export a fixed size, or jax.vmap a draw over a "
    "symbolic number of keys."
)
_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)
_UNGUARDED = (None, "allow")


def entry_point(fn: Callable[P, T]) -> Callable[P, T]:
    """Marks a function that a user, or a transformation of theirs, calls."""
    fn = at_full_precision(fn)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        is_strict = jax.numpy_dtype_promotion.value != "standard"
        guards = [guard for guard in _GUARDS if guard.value not in _UNGUARDED]
        try:
            if not (is_strict or guards or jax.config.jax_disable_jit):  # type: ignore[attr-defined]
                return fn(*args, **kwargs)
            with jax.numpy_dtype_promotion("standard"), contextlib.ExitStack() as stack:
                stack.enter_context(jax.disable_jit(False))
                for guard in guards:
                    stack.enter_context(guard("allow"))
                return fn(*args, **kwargs)
        except jax.errors.InconclusiveDimensionOperation as error:
            raise TypeError(f"A shape is symbolic, {NEEDS_FIXED_SIZES}") from error

    return call


def at_full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Traces matrix products in `fn` at full precision, unless the user has chosen another.

    A GPU's default keeps ten bits of each factor, and that much noise would break a bound.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return fn(*args, **kwargs)

    return call
