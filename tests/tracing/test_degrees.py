"""Degrees are read from code, and the taps' curvature is held against autodiff's Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._src.tracing.capture import capture
from jaxmc._src.tracing.degrees import (
    AFFINE,
    CONSTANT,
    OTHER,
    QUADRATIC,
    Degrees,
    curvature_at_taps,
)

A = np.tril(np.ones((4, 4))) + np.eye(4)
CASES = {
    "unused": (lambda s, x: jnp.exp(s), CONSTANT),
    "scaled and gathered": (lambda s, x: jnp.exp(s) * x[np.array([0, 0, 3])].sum() / s, AFFINE),
    "square": (lambda s, x: jnp.sum((s - jnp.cumsum(x)) ** 2), QUADRATIC),
    "float exponent": (lambda s, x: jnp.sum(x**2.0), QUADRATIC),
    "form": (lambda s, x: x @ jnp.linalg.solve(s * A, x), QUADRATIC),
    "masked": (lambda s, x: jnp.where(s > 0, x * x, 0).sum(), QUADRATIC),
    "recursion": (
        lambda s, x: jax.lax.scan(lambda c, z: (s * c + z, c**2), s, x)[1].sum(),
        QUADRATIC,
    ),
    "squared recursion": (lambda s, x: jax.lax.scan(lambda c, z: (c * z, c), s, x)[0], OTHER),
    "cube": (lambda s, x: jnp.sum(x**2 * x), OTHER),
    "ratio": (lambda s, x: jnp.sum(s / x), OTHER),
    "only far out": (lambda s, x: jnp.where(x > 3, x, x**2).sum(), OTHER),
    "branch on it": (lambda s, x: jax.lax.cond(x[0] > 3, lambda: x[1], lambda: x[2]), OTHER),
    "rounded": (lambda s, x: x.astype(int).sum().astype(float), OTHER),
    "held still": (lambda s, x: x @ jax.lax.stop_gradient(x), OTHER),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", CASES)
def test_the_degree(name):
    fn, expected = CASES[name]
    program = capture("fn", fn, jnp.ones(()), jnp.ones(4)).program
    assert Degrees(program, {program.arguments[-1]: AFFINE}).result == expected


def test_the_taps_add_up_to_the_hessian():
    def fn(s, effects):
        (x,) = effects
        in_loop = jax.lax.scan(lambda c, z: (z, -jnp.cosh(z - s * c)), s, x)[1].sum()
        return in_loop + jnp.sum(A @ x - jax.nn.softplus(A @ x)) - s * x @ x

    s, x = jnp.float32(0.7), jnp.linspace(-1, 1, 4)
    along = curvature_at_taps(capture("fn", fn, s, (x,)))
    slopes, falls = (
        np.concatenate(own, 1)
        for own in zip(*jax.jit(jax.vmap(along, (None, None, 0)))(s, x, jnp.eye(4)), strict=True)
    )
    np.testing.assert_allclose(slopes @ falls.T, -jax.hessian(lambda x: fn(s, (x,)))(x), rtol=1e-5)
