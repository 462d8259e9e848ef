"""At its default precision a GPU multiplies matrices to three digits, so we never leave it so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.tracing.jaxprs import inner_jaxprs, open_jaxpr
from tests.conformance.catalogue import CASES, T
from tests.public import members, public_objects

KEY = jax.random.key(0)


def loose_products(code, seen):
    """The lines that multiply matrices at the default precision, which lowering would pass on."""
    for eqn in open_jaxpr(code)[0].eqns:
        is_product = eqn.primitive.name in ("dot_general", "conv_general_dilated")
        if is_product and eqn.params["precision"] is None and eqn.outvars[0].aval.dtype.kind == "f":
            yield jax.extend.source_info_util.summarize(eqn.source_info)
        for inner in inner_jaxprs(eqn.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from loose_products(inner, seen)


def assert_full_precision(fn):
    assert not list(loose_products(jax.make_jaxpr(fn)(T), set()))


def bowl(t):
    return lambda x: -x @ (np.eye(3) + 0.1) @ x * t


def first(x):
    return jax.tree.leaves(x)[0].sum() * 1.0


WIDE = jaxmc.MultivariateStudentT(5, np.zeros(3), np.eye(3))
CALLS = {
    "family": lambda t: jaxmc.family(lambda x, a: -t * (x / a) ** 2, parameters=[(1, 2)])(
        1.5
    ).sample(KEY),
    "from_logdensity": lambda t: jaxmc.sample(KEY, bowl(t), initial=np.zeros(3)),
    "hierarchical": lambda t: jaxmc.from_logdensity(
        lambda p: -jnp.sum((p["a"] - p["m"]) ** 2) * t - p["m"] ** 2,
        initial={"a": np.zeros(8), "m": 0.0},
    ).sample(KEY),
    "find_mode": jax.jacfwd(lambda t: jaxmc.find_mode(bowl(t), np.ones(3))),
    "find_bound": lambda t: jaxmc.find_bound(bowl(t), WIDE).log_bound,
    "tune_proposal": lambda t: jaxmc.tune_proposal(
        lambda x: -t * x**2, lambda s: jaxmc.Laplace(0, s), 1.0
    ),
    "importance": jax.grad(
        lambda t: jaxmc.importance(KEY, bowl(t), WIDE, 99).expectation(first).value
    ),
    "control": jax.grad(
        lambda t: (
            jaxmc.expectation(KEY, bowl(t), WIDE, 99, control=(lambda x: x, np.zeros(3))).value
        )
    ),
    "sobol": lambda t: jaxmc.expectation(KEY, bowl(t), WIDE, 99, method="sobol"),
    "integrate": jax.grad(lambda t: jaxmc.integrate(KEY, bowl(t), np.zeros(3), 1, 999).value),
    "tail_probability": lambda t: jaxmc.tail_probability(
        KEY, jnp.sum, jaxmc.Normal(np.zeros(3)), t, 9999
    ),
    "metropolis": lambda t: (
        jaxmc.run_chains(KEY, jaxmc.metropolis(bowl(t)), np.zeros(3), 99).samples
    ),
    "gibbs": lambda t: (
        jaxmc.run_chains(
            KEY, jaxmc.gibbs(lambda p: bowl(t)(p["x"])), {"x": np.zeros(3)}, 99
        ).samples
    ),
    "kl_divergence": jax.grad(
        lambda t: jaxmc.kl_divergence(*(jaxmc.MultivariateNormal(0, s * np.eye(3)) for s in (t, 1)))
    ),
}


def test_every_public_function_that_computes_sets_the_precision():
    marker = jaxmc.sample.__code__  # that of the wrapper which does
    functions = {name: item for name, item in public_objects().items() if name in jaxmc.__all__}
    loose = [
        name for name, item in functions.items() if getattr(item, "__code__", marker) is not marker
    ]
    assert not loose and members(jaxmc.Sampler)["sample"].__code__ is marker


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("name", CALLS)
def test_no_product_of_a_method_is_left_at_the_default(name):
    assert_full_precision(CALLS[name])


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.is_traceable])
def test_no_product_of_a_sampler_is_left_at_the_default(name):
    mean = lambda t: jaxmc.expectation(KEY, first, CASES[name].build(t), 9).value
    assert_full_precision(jax.value_and_grad(jax.jit(mean)) if CASES[name].gradients else mean)
