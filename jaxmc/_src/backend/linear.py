"""Linear algebra at full precision."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def matmul(a: Array, b: Array | np.ndarray) -> Array:
    """`a @ b`. By default GPUs round float32 factors to ten bits, which would bias a sampler."""
    return jnp.matmul(a, b, precision="highest")


def apply_matrix(matrix: Array, x: Array) -> Array:
    """Multiplies the vectors on the last axis of `x` by a matrix, or by a batch of matrices."""
    if matrix.ndim == 2:
        return jnp.einsum("ij,...j->...i", matrix, x, precision="highest")
    matrix = matrix.reshape((1,) * (x.ndim + 1 - matrix.ndim) + matrix.shape)
    return (matrix * x[..., None, :]).sum(-1)
