"""What the library shares with the rest of a process: its caches, and state that is not its own."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jax.extend.backend import register_backend_cache

P = ParamSpec("P")
T = TypeVar("T")

# NumPyro's handlers and its flag for validation belong to the whole process, and so do Python's
# filters of warnings. Whoever changes one holds this until it is as it was.
SHARED_STATE = threading.RLock()


def cached(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A bounded cache that `jax.clear_caches` empties, since traced code may hold a user's data."""

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        cache = functools.lru_cache(size)(fn)
        register_backend_cache(cache, f"jaxmc's {fn.__name__}")
        return cache  # type: ignore[return-value]

    return decorate
