"""Values inside a user's `shard_map`, where JAX tracks the mesh axes over which each one varies.

A primitive's operands must vary alike there. `jax.numpy` inserts the casts, but binding a primitive
directly does not.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.typing import ArrayLike


def is_sharded() -> bool:
    """Whether the caller is inside a `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(values: Sequence[Any]) -> frozenset[Any]:
    """The mesh axes over which any of the values varies."""
    if not is_sharded():
        return frozenset()
    return frozenset().union(*(jax.typeof(value).mat.varying for value in values))


def vary(x: ArrayLike, axes: frozenset[Any]) -> Any:
    """Casts a value to vary over the given mesh axes."""
    missing = axes and axes - jax.typeof(x).mat.varying
    return lax.pcast(x, tuple(missing), to="varying") if missing else x
