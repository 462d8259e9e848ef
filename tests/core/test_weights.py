import jax.numpy as jnp
import numpy as np

from jaxmc._src.core.weights import Membership, truncated_weights, with_even_share


def test_weights_are_cut_off_at_the_root_of_their_number():
    raw = np.append(np.ones(97), [903, np.nan, np.inf])  # of which the usable ones sum to 1000
    weights = truncated_weights(jnp.log(raw))
    np.testing.assert_allclose(weights, np.append(np.full(97, 0.1), [10, 0, 0]), 1e-5)
    np.testing.assert_allclose(truncated_weights(jnp.log(raw), cap=0.25)[97], 2.5)


def test_membership_counts_each_components_points():
    responsibility = jnp.array([[1, 1, 1, 0.0], [0, 0, 0, 1], [0, 0, 0, 0]])
    _, shares, counts = Membership.of(responsibility, jnp.array([0.2, 0.2, 0.2, 0.4]))
    np.testing.assert_allclose(counts, [3, 1, 0], atol=1e-5)
    np.testing.assert_allclose(with_even_share(shares, 0.3, 3), [0.52, 0.38, 0.1], 1e-5)
