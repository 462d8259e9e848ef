"""Every order of `grad`, `vmap` and `jit`, for every sampler that has a gradient."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.conformance.catalogue import CASES, OTHER_T, T

ORDERS = list(itertools.permutations(("grad", "vmap", "jit")))
STEPS = {
    "grad": lambda fn: jax.grad(lambda t: fn(t).sum()),
    "vmap": jax.vmap,
    "jit": jax.jit,
}


def transformed(fn, order):
    for step in reversed(order):
        fn = STEPS[step](fn)
    return fn


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name, case in CASES.items() for kind in case.gradients.split()],
)
def test_every_order_can_be_traced(name, kind, key):
    case = CASES[name]
    view = case.view or (lambda x: x)

    @jax.jit  # its one trace serves every order, and each transformation meets it as a jaxpr
    def traced_once(t):
        return direct(t)

    def direct(t):
        if kind == "draws":
            return view(case.build(t).sample(key, 8)).sum()
        fn = view if kind == "expectation" else lambda x: view(x) > 1
        return jaxmc.expectation(key, fn, case.build(t), 8).value

    lanes = jnp.array([T, OTHER_T])
    for fn, order in [
        (direct, ("grad", "vmap")),
        *((traced_once, order) for order in (("grad", "vmap"), ("vmap", "grad"))),
    ]:
        assert jax.eval_shape(transformed(fn, order), lanes).shape == (2,), order


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
def test_every_order_gives_each_lane_its_gradient(order, key):
    mean = lambda p: jaxmc.expectation(key, lambda x: x, jaxmc.Binomial(1, p), 10_000).value
    # The noisiest lane's standard error is 0.015. The first is on the edge of the range.
    lanes = jnp.array([0, 0.2, 0.5, 0.7])
    np.testing.assert_allclose(transformed(mean, order)(lanes), 1, atol=0.075)
