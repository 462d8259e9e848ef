"""Samplers and estimators give the same results under JAX's strict modes and explicit meshes."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmc
from tests.conformance.catalogue import CASES

SIZE = 4096


def bowl(x):
    return -jnp.sum(x * x) / 2


def chains(key, kernel, start):
    return jaxmc.run_chains(key, kernel, start, 500, num_warmup=200).samples


def weighted(key, t):
    return jaxmc.importance(key, bowl, jaxmc.Normal(0, t), SIZE)


CALLS = {
    name: lambda key, t, case=case: case.build(t).sample(key, SIZE) for name, case in CASES.items()
} | {
    "expectation": lambda key, t: jaxmc.expectation(key, jnp.cos, jaxmc.Gamma(t), SIZE).interval(),
    "expectation, rtol": lambda key, t: (
        jaxmc.expectation(key, jnp.sqrt, jaxmc.Gamma(t), 10**5, rtol=0.01).value
    ),
    "expectation, sobol": lambda key, t: jaxmc.expectation(
        key, jnp.cos, jaxmc.Normal(t), SIZE, method="sobol"
    ).interval(),
    "expectation, control": lambda key, t: (
        jaxmc.expectation(key, jnp.cos, jaxmc.Normal(t), SIZE, control=(jnp.sum, t)).value
    ),
    "sobol": lambda key, t: jaxmc.sobol(key, 64, 3),
    "importance": lambda key, t: weighted(key, t).smooth().expectation(jnp.cos).value,
    "weighted quantile": lambda key, t: weighted(key, t).quantile(0.3),
    "sir": lambda key, t: jaxmc.sir(key, bowl, jaxmc.Normal(0, t), 100),
    "resample": lambda key, t: jaxmc.resample(key, [t, t], 10),
    "summary": lambda key, t: len(str(jaxmc.summary(jaxmc.Normal(t).sample(key, SIZE)))),
    "stratified": lambda key, t: (
        jaxmc.stratified(
            key, jnp.cos, jaxmc.quantile_strata(jaxmc.Normal(t), 16), SIZE, allocation="neyman"
        ).value
    ),
    "systematic": lambda key, t: jaxmc.systematic(key, jnp.cos, jaxmc.Normal(t), SIZE).value,
    "conditional_mc": lambda key, t: jaxmc.conditional_mc(key, jnp.cos, jaxmc.Normal(t), 99).value,
    "random_sum_cdf": lambda key, t: (
        jaxmc.random_sum_cdf(key, 3, jaxmc.Poisson(t), jaxmc.Exponential(), SIZE).value
    ),
    "integrate": lambda key, t: jaxmc.integrate(key, bowl, 0, t, SIZE).value,
    "tail_probability": lambda key, t: (
        jaxmc.tail_probability(key, jnp.sum, jaxmc.Normal(), t, 20_000).value
    ),
    "sample": lambda key, t: jaxmc.sample(key, lambda x: bowl(x - t), 100),
    "from_logdensity": lambda key, t: jaxmc.from_logdensity(
        lambda x: bowl(x - t), initial=np.zeros(2), method="laplace"
    ).sample(key, 100),
    "metropolis": lambda key, t: chains(key, jaxmc.metropolis(bowl), t),
    "gibbs": lambda key, t: chains(key, jaxmc.gibbs(lambda p: bowl(p["x"])), {"x": t}),
    "classic": lambda key, t: jaxmc.classic.gamma_cauchy(key, t, 100),
}
# The catalogue itself sends their parameters to the device, as no guard allows.
TRANSFERRING = (
    "Dirichlet MultivariateNormal MultivariateStudentT TruncatedMultivariateNormal Multinomial "
    "alias guide_table histogram tabulated batched_categorical batched_mixture as_sampler "
    "rejection_squeezed rejection_fitted"
).split()
HAS_GRADIENT = ["Gamma", "ars", "inversion", "mixture", "systematic", "integrate"]


def explicit_mesh():
    return jax.make_mesh((4,), ("lanes",), axis_types=(AxisType.Explicit,))


@contextlib.contextmanager
def strict_modes():
    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        yield


def assert_same(found, expected):
    """Rounding may flip the odd decision, and so shift every later draw."""
    for a, b in zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True):
        np.testing.assert_allclose(np.ravel(a)[:20], np.ravel(b)[:20], rtol=1e-3, atol=1e-4)


def is_traceable(name):
    return CASES[name].is_traceable if name in CASES else name != "summary"


@pytest.mark.sweep
@pytest.mark.parametrize("name", CALLS)
def test_strict_modes_change_nothing(name):
    t, keys = 2.5, [jax.random.key(0) for _ in range(3)]
    with strict_modes(), jax.transfer_guard("allow" if name in TRANSFERRING else "disallow"):
        found = CALLS[name](keys[0], t)
        if is_traceable(name):
            jax.jit(CALLS[name]).trace(keys[1], t)
    assert_same(found, CALLS[name](keys[2], t))


@pytest.mark.sweep
@pytest.mark.parametrize("name", CALLS)
def test_an_explicit_mesh_changes_nothing(name):
    with jax.set_mesh(explicit_mesh()):
        found = CALLS[name](jax.random.key(0), jnp.float32(2.5))
    assert_same(found, CALLS[name](jax.random.key(0), jnp.float32(2.5)))


@pytest.mark.sweep
@pytest.mark.parametrize("name", [n for n in CALLS if is_traceable(n) and n != "sharded"])
def test_lanes_may_be_split_over_an_explicit_axis(name):
    lanes = jax.random.split(jax.random.key(0), 4), jnp.linspace(2, 3, 4)
    run, mesh = jax.jit(jax.vmap(CALLS[name])), explicit_mesh()
    expected = run(*lanes)  # first, since a shared table that is built on a mesh belongs to it
    with jax.set_mesh(mesh):
        found = run(*jax.device_put(lanes, NamedSharding(mesh, PartitionSpec("lanes"))))
    assert_same(found, expected)


@pytest.mark.parametrize("name", HAS_GRADIENT)
def test_gradients_in_strict_modes_on_an_explicit_mesh(name):
    def slope():
        total = jax.grad(lambda t, key: jnp.sum(CALLS[name](key, t)))
        return jax.jit(total)(2.5, jax.random.key(0))

    with jax.set_mesh(explicit_mesh()), strict_modes():
        found = slope()
    assert_same(found, slope())


def location(data):
    return lambda m: -jnp.sum(jnp.logaddexp(data - m, m - data))


def regression(data):
    return lambda b: bowl(jnp.stack([data, data**2], axis=1) @ b - data)


ON_SPLIT_DATA = {
    "Normal": lambda key, x: jaxmc.Normal(x).sample(key, 3),
    "Gamma": lambda key, x: jaxmc.Gamma(x).sample(key),
    "Poisson": lambda key, x: jaxmc.Poisson(x).sample(key),
    "TruncatedNormal": lambda key, x: jaxmc.TruncatedNormal(x, 1, 0).sample(key),
    "Dirichlet": lambda key, x: jaxmc.Dirichlet(x).sample(key),
    "categorical": lambda key, x: jaxmc.categorical(x).sample(key, 100),
    "categorical rows": lambda key, x: jaxmc.categorical(logits=x.reshape(16, 4)).sample(key),
    "histogram": lambda key, x: jaxmc.histogram(x, np.arange(65)).sample(key, 100),
    "cdf": lambda key, x: jaxmc.inversion(bowl).cdf(x),
    "log_prob": lambda key, x: jaxmc.Gamma(x).log_prob(x),
    "resample": lambda key, x: jaxmc.resample(key, x, 64),
    "quantile": lambda key, x: jaxmc.WeightedSamples(x, x).quantile(0.5),
    "weighted": lambda key, x: jaxmc.WeightedSamples(x, x / 9).expectation(jnp.cos).value,
    "ars": lambda key, x: jaxmc.ars(location(x)).sample(key, 100),
    "inversion": lambda key, x: jaxmc.inversion(location(x)).sample(key, 100),
    "rejection": lambda key, x: jaxmc.rejection(location(x), jaxmc.Cauchy(2)).sample(key, 100),
    "regression": lambda key, x: jaxmc.find_mode(regression(x), np.zeros(2)),
    "expectation": lambda key, x: jaxmc.expectation(key, location(x), jaxmc.Normal(), 99).value,
    "integrate": lambda key, x: jaxmc.integrate(key, location(x), 0, 1, SIZE).value,
    "metropolis": lambda key, x: chains(key, jaxmc.metropolis(location(x)), 2.0),
}


@pytest.mark.parametrize("name", ON_SPLIT_DATA)
@pytest.mark.parametrize("context", [jax.set_mesh, contextlib.nullcontext])
def test_parameters_and_data_may_be_split_over_an_explicit_axis(name, context):
    call, data = ON_SPLIT_DATA[name], np.linspace(1, 3, 64, dtype=np.float32)
    split = jax.device_put(data, NamedSharding(explicit_mesh(), PartitionSpec("lanes")))
    with context(explicit_mesh()):
        found = call(jax.random.key(0), split), jax.jit(call)(jax.random.key(0), split)
    assert_same(found, [call(jax.random.key(0), jnp.asarray(data))] * 2)


def in_a_loop(data):
    return lambda m: jax.lax.scan(lambda x, _: (x + location(data)(m), None), 0.0, length=2)[0]


@pytest.mark.parametrize("model", [location, in_a_loop])
def test_a_gradient_in_split_data(model, key):
    slope = jax.grad(lambda data: jaxmc.ars(model(data)).sample(key))
    data = np.linspace(1, 3, 64, dtype=np.float32)
    with jax.set_mesh(explicit_mesh()):
        found = slope(jax.device_put(data, PartitionSpec("lanes")))
    assert_same(found, slope(data))


def test_draws_are_split_like_their_parameters(key):
    with jax.set_mesh(explicit_mesh()):
        x = jaxmc.Gamma(jax.device_put(jnp.ones(64), PartitionSpec("lanes"))).sample(key, 3)
    assert x.sharding.spec == PartitionSpec(None, "lanes")


def test_the_checker_sees_a_key_used_twice():
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        jaxmc.Normal().sample(key)
        with pytest.raises(jax.errors.KeyReuseError):
            jaxmc.expectation(key, jnp.cos, jaxmc.Normal(), 10)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("setting", "argument", "expected"),
    [(None, None, "HIGHEST"), ("high", None, "HIGH,"), (None, "high", "HIGH,")],
)
def test_matrix_products_have_full_precision_unless_the_user_chose(setting, argument, expected):
    product = jax.jit(lambda x: jnp.matmul(jnp.ones((3, 3)), x, precision=argument))
    with jax.default_matmul_precision(setting):
        kernel = jaxmc.metropolis(lambda x: bowl(product(x)), scale=1.0)
        text = jax.jit(kernel.init).lower(jnp.ones(3)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all(expected in line for line in products)
