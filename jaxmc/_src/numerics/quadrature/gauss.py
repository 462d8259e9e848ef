"""The Gauss-Legendre rule on panels."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.base.trees import take, unflatten_leading

T = TypeVar("T")


def gauss_rule(dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(8 if dtype == np.float64 else 4)
    return ((1 + nodes) / 2).astype(dtype), (weights / 2).astype(dtype)


def at_nodes(fn: Callable[[Array], T], a: Array, b: Array, width: int) -> list[T]:
    """`fn` at each node of a panel, or of a vector of them.

    A list, and not a short last axis, lets the work run along the panels or a batch of targets.
    """
    points = [a + (b - a) * node for node in gauss_rule(a.dtype)[0]]
    if not a.ndim and width == 1:
        return list(map(fn, points))
    values = map_in_chunks(fn, jnp.ravel(jnp.stack(points)), width)
    return [take(unflatten_leading(values, (len(points), *a.shape)), i) for i in range(len(points))]


def gauss_mean(values: Sequence[Array]) -> Any:
    """The mean over a panel, from the values at its nodes."""
    return sum(map(operator.mul, values, gauss_rule(values[0].dtype)[1]))
