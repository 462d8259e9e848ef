"""Factors from rows, against NumPy's dense algebra in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._src.numerics.square_roots import Factor, Rows, merged, reduce_head


def dense(rows, size):
    matrix = np.zeros((len(rows.first), size + rows.head.shape[1]))
    for offset, entries in enumerate(np.asarray(rows.head).T):
        matrix[np.arange(len(matrix)), rows.first + offset] = entries
    return np.column_stack([matrix[:, :size], rows.border])


def random_rows(size, width, num_dense, count=120):
    rng = np.random.default_rng(count)
    first = rng.permutation(np.arange(count) % max(size - width + 1, 1))
    return Rows(first, rng.normal(size=(count, width)), rng.normal(size=(count, num_dense)))


def assert_factors(factor_of, matrix, tolerance):
    @jax.jit
    def look():
        factor, identity = factor_of(), jnp.eye(matrix.shape[1])
        return (
            factor.pivots,
            jax.lax.map(factor.colour, identity),
            jax.lax.map(factor.whiten, identity),
        )

    pivots, coloured, whitened = jax.tree.map(lambda x: np.asarray(x, float), look())
    images = matrix @ coloured.T
    np.testing.assert_allclose(images.T @ images, np.eye(len(pivots)), atol=tolerance)
    np.testing.assert_allclose(whitened, coloured.T, atol=tolerance * np.abs(coloured).max())
    log_determinant = np.log(np.linalg.svd(matrix, compute_uv=False)).sum()
    np.testing.assert_allclose(np.log(pivots).sum(), log_determinant, atol=tolerance)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("size", "width", "num_dense"),
    [(9, 1, 3), (9, 1, 0), (9, 3, 2), (9, 2, 0), (0, 1, 5), (9, 1, 40)],
)
def test_a_factor_whitens_its_rows(size, width, num_dense, dtype):
    rows = random_rows(size, width, num_dense)
    factor_of = lambda: Factor.of(reduce_head(jax.tree.map(jnp.asarray, rows), size))
    assert_factors(factor_of, dense(rows, size), 1e3 * np.finfo(dtype).eps)


def test_merged_reductions_factor_both_sets_of_rows():
    both = [random_rows(9, 1, 3, count) for count in (5, 30)]
    reduced = [reduce_head(jax.tree.map(jnp.asarray, rows), 9) for rows in both]
    matrix = np.concatenate([dense(rows, 9) for rows in both])
    assert_factors(lambda: Factor.of(merged(*reduced)), matrix, 1e-4)


@pytest.mark.whole
@pytest.mark.parametrize(("size", "width"), [(40, 2), (0, 1)])
def test_steps_ten_thousand_times_tighter_than_the_data_survive_float32(size, width):
    """Cholesky's factor of this precision would have no correct digit."""
    matrix = np.concatenate([1e4 * np.diff(np.eye(40), axis=0), np.eye(40)])
    first = (matrix != 0).argmax(1) * bool(size)
    head = np.take_along_axis(
        np.pad(matrix, ((0, 0), (0, 1))), first[:, None] + np.arange(width), 1
    )
    rows = jax.tree.map(jnp.asarray, Rows(first, head, matrix[:, size:]))
    assert_factors(lambda: Factor.of(reduce_head(rows, size)), matrix, 1e-2)
