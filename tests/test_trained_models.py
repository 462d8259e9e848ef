"""Samplers inside models of Equinox and Flax: trained, cast, saved, mapped and exported."""

import functools
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.distributions.base import Distribution
from tests.checks import assert_mean, fails_with, require_flax
from tests.conformance.catalogue import CASES

pytestmark = pytest.mark.usefixtures("lenient_ranks")
CHANGED = "INVALID_PARAMETER", "build the sampler inside the loss"


def bell(m):
    return jaxmc.inversion(lambda x: -((x - m) ** 2) / 2)


def holder(law):
    import equinox as eqx

    class Holder(eqx.Module):
        law: jaxmc.Sampler

    return Holder(law)


def fitted(law, data, optimizer=None, num_steps=300):
    """The law after training as a field of a module."""
    import equinox as eqx

    model, optimizer = holder(law), optimizer or optax.adam(0.05)

    @eqx.filter_jit
    def step(model, state):
        slopes = eqx.filter_grad(lambda model: -model.law.log_prob(data).mean())(model)
        updates, state = optimizer.update(slopes, state, eqx.filter(model, eqx.is_inexact_array))
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(num_steps):
        model, state = step(model, state)
    return model.law


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda: jaxmc.categorical([0.5, 0.5]), np.arange(10) > 0),
        (lambda: bell(jnp.array(0.0)), np.array([1.5, 2.5])),
        (lambda: jaxmc.transform(jaxmc.Normal(), lambda x: 2 * x, lambda y: y / 2), np.ones(2)),
    ],
)
def test_a_trained_table_fails_by_name_and_a_frozen_one_works(build, data, key, dtype):
    law = fitted(build(), data * 1, num_steps=2)
    for member in (
        lambda: law.sample(key),
        lambda: law.log_prob(1),
        lambda: law.cdf(1),
        law.entropy,
    ):
        with fails_with(*CHANGED):
            member()
    with fails_with(*CHANGED):
        jaxmc.expectation(key, lambda x: x, law, 10)
    with pytest.raises(pickle.PicklingError):
        pickle.dumps(law)
    with fails_with(*CHANGED):
        jaxmc.check(jax.jit(lambda law: law.sample_with_info(key)[1])(law))
    frozen = fitted(build(), data * 1, optax.set_to_zero(), 2)
    np.testing.assert_array_equal(frozen.sample(key, 9), build().sample(key, 9))


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxmc.MultivariateNormal(jnp.zeros(2), jnp.eye(2)),
        lambda: jaxmc.mixture([1], jaxmc.MultivariateNormal(jnp.zeros((1, 2)), jnp.eye(2))),
        lambda: jaxmc.transform(
            jaxmc.MultivariateNormal(0, jnp.eye(2)), jnp.negative, jnp.negative
        ),
    ],
)
def test_named_laws_train_as_fields(build, key, dtype):
    data = np.random.default_rng(0).multivariate_normal([1, -2], [[2, 1], [1, 3]], 500)
    x = fitted(build(), data).sample(key, 100_000)
    np.testing.assert_allclose(x.mean(0), data.mean(0), atol=0.03)
    np.testing.assert_allclose(np.cov(x.T), np.cov(data.T), atol=0.08)


@pytest.mark.whole
def test_a_part_keeps_its_seal_in_a_combinator_and_through_a_pickle(key):
    table = jaxmc.categorical([1, 3])
    laws = [
        pickle.loads(pickle.dumps(table)),
        jaxmc.truncate(table, 0),
        jaxmc.independent([table, jaxmc.Normal([0, 1])]),
        jaxmc.compose(table, lambda k: jaxmc.Normal(k)),
        jax.jit(lambda w: jaxmc.categorical(jnp.exp(w) / 3))(jnp.arange(100.0) / 50),
    ]
    for law in laws:
        jaxmc.check(jax.tree.map(jnp.array, law))
        with fails_with(*CHANGED):
            jax.tree.map(lambda x: x / 2 if x.dtype.kind == "f" else x, law).sample(key)


@pytest.mark.whole
def test_a_named_law_takes_any_number_in_place_of_a_leaf(key):
    import equinox as eqx

    law = eqx.tree_at(lambda law: (law.loc, law.scale), jaxmc.Normal(), (2, np.float16(3)))
    np.testing.assert_array_equal(law.sample(key, 5), jaxmc.Normal(2, 3).sample(key, 5))
    with fails_with("INVALID_PARAMETER", "whole number"):
        jax.tree.map(lambda x: 0.99 * x, jaxmc.Binomial(10, 0.5)).sample(key)


def restored_by_orbax(model, like, folder):
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "model", model)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "model", like)


def restored_by_equinox(model, like, _):
    import equinox as eqx

    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_any_sampler_is_restored_into_one_with_other_parameters(name, key, dtype, tmp_path):
    stored, other = (CASES[name].build(t) for t in (2.5, 3.25))
    for restore in (restored_by_orbax, restored_by_equinox):
        law = restore(
            {"law": stored, "w": jnp.ones(2)}, {"law": other, "w": jnp.zeros(2)}, tmp_path
        )
        jax.tree.map(
            np.testing.assert_array_equal, law["law"].sample(key, 9), stored.sample(key, 9)
        )


def test_a_checkpoint_of_one_formula_does_not_pass_for_another(key, tmp_path):
    law = restored_by_orbax(holder(bell(2.0)), holder(bell(0.0)), tmp_path).law
    assert_mean(law.sample(key, 10_000), 2)
    np.testing.assert_allclose(law.log_prob(2.0), st.norm.logpdf(0), rtol=1e-5)
    quartic = jaxmc.inversion(lambda x: -((x - 1.0) ** 4) / 2)
    with fails_with(*CHANGED):
        restored_by_equinox(bell(2.0), quartic, None).sample(key)


def test_a_flax_model_trains_one_sampler_and_holds_another(key, tmp_path):
    require_flax()
    from flax import nnx

    class Model(nnx.Module):
        def __init__(self, m):
            self.posterior = nnx.data(jax.tree.map(nnx.Param, jaxmc.Normal(0.0, 2.0)))
            self.prior = nnx.Variable(bell(m))

    @nnx.jit
    def step(model, optimizer):
        loss = lambda model: jaxmc.kl_divergence(model.posterior, model.prior.get_value())
        optimizer.update(model, nnx.grad(loss)(model))

    model, other = Model(1.5), Model(0.5)
    optimizer = nnx.Optimizer(model, optax.adamw(0.05), wrt=nnx.Param)
    for _ in range(200):
        step(model, optimizer)
    nnx.update(other, restored_by_orbax(nnx.state(model), nnx.state(other), tmp_path))
    assert_mean(other.prior.get_value().sample(key, 1000), 1.5)
    posterior = other.posterior
    np.testing.assert_allclose([posterior.mean, posterior.variance], [1.5, 1], atol=0.01)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.is_traceable])
def test_a_sampler_out_of_vmap_works_or_is_named(name, key):
    case = CASES[name]
    laws = jax.eval_shape(jax.vmap(case.build), jnp.array([2.5, 3.25, 3]))
    one = jax.eval_shape(case.build, 2.5)
    draw = functools.partial(jax.eval_shape, lambda law: law.sample(key, 5))
    if isinstance(one, Distribution) or name in (
        "independent",
        "elementwise",
        "sharded",
        "one_law_mixed",
        "TruncatedMultivariateNormal",
    ):
        expected = jax.tree.map(lambda leaf: (5, 3, *leaf.shape), one.event)
        assert jax.tree.map(jnp.shape, draw(laws)) == expected
    else:
        with pytest.raises(TypeError, match="came out of jax.vmap"):
            draw(laws)


@pytest.mark.whole
def test_parameters_of_different_ranks_stay_aligned_out_of_vmap(key):
    loc, scale = jnp.arange(9.0).reshape(3, 3), jnp.array([1.0, 10, 100])
    laws = jax.vmap(lambda m, s: jaxmc.independent(jaxmc.Normal(m, s), 1))(loc, scale)
    batch = jaxmc.independent(jaxmc.Normal(loc, scale[:, None]), 1)
    np.testing.assert_array_equal(laws.sample(key), batch.sample(key))
    np.testing.assert_array_equal(jaxmc.kl_divergence(laws, batch), np.zeros(3))
    np.testing.assert_allclose(jax.vmap(lambda law: law.entropy())(laws), laws.entropy())


EXPORTED = {
    "log_prob": lambda h, key: jaxmc.Gamma(h, 2).log_prob(h),
    "entropy": lambda h, key: jaxmc.independent(jaxmc.Normal(h, h), 1).entropy(),
    "divergence": lambda h, key: jaxmc.kl_divergence(jaxmc.Normal(h, h), jaxmc.Normal()),
    "draws": lambda h, key: jaxmc.Normal(h).sample_and_log_prob(key),
    "categorical": lambda h, key: jaxmc.categorical(h).sample(key),
    "table": lambda h, key: jaxmc.tabulated(h, jnp.arange(3.0)).log_prob(1.0),
    "mixture": lambda h, key: jaxmc.mixture(h, jaxmc.Normal(h)).log_prob(1.0),
    "quadrature": lambda h, key: jaxmc.Poisson(h).entropy(),
    "transform": lambda h, key: jaxmc.transform(
        jaxmc.Normal(h), jnp.exp, jnp.log, elementwise=True
    ).log_prob(h),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", EXPORTED)
def test_a_symbolic_batch_works_or_is_named(name, key):
    fn, h = jax.jit(EXPORTED[name]), jnp.arange(1.0, 7).reshape(2, 3)
    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), h.dtype)
    if name in ("log_prob", "entropy", "divergence"):
        np.testing.assert_allclose(
            jax.export.export(fn)(symbolic, key).call(h, key), fn(h, key), 1e-6
        )
    else:
        with pytest.raises(TypeError, match="Export a fixed size"):
            jax.export.export(fn)(symbolic, key)


def solved(t, z):
    import diffrax

    term, control = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.PIDController(1e-5, 1e-6)
    found = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 3 + z, t, stepsize_controller=control
    )
    return found.ys[0]


CONTINUOUS = {
    "leaky_relu": (lambda t, z: jax.nn.leaky_relu(t + z), 0.8429),
    "elu": (lambda t, z: jax.nn.elu(t + z), st.norm.cdf(1) + np.exp(1.5) * st.norm.sf(2)),
    "diffrax": (solved, -3 / np.e),
}


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize(
    "wrap",
    [
        lambda fn: jaxmc.Custom(lambda key: fn(jax.random.normal(key))),
        lambda fn: jaxmc.transform(jaxmc.Normal(), fn),
        lambda fn: jaxmc.mixture([1], [jaxmc.Custom(lambda key: fn(jax.random.normal(key)))]),
    ],
    ids=["Custom", "transform", "a part"],
)
def test_pathwise_is_the_users_word_that_their_code_is_continuous(wrap, name, key, dtype):
    fn, true = CONTINUOUS[name]

    def mean(t):
        law = wrap(functools.partial(fn, t))
        return jaxmc.expectation(key, lambda x: x, law, 50_000, gradient="pathwise").value

    np.testing.assert_allclose(jax.grad(mean)(1.0), true, rtol=0.01)
