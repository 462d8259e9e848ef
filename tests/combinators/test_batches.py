"""Batches and events: `independent`, mixtures of one law, elementwise maps and rows of tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special as sp
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_estimate, assert_mean, fails_with

LOCS = np.arange(24.0).reshape(4, 3, 2) * 10
WEIGHTS = np.array([[1.0, 1, 1], [1, 0, 0], [0, 1, 3], [5, 2, 1]])


def squash(base):
    return jaxmc.transform(base, jnp.tanh, jnp.arctanh, elementwise=True)


SHAPES = {
    "Normal": (lambda: jaxmc.Normal(LOCS), (4, 3, 2), ()),
    "Dirichlet": (lambda: jaxmc.Dirichlet(LOCS + 1), (4, 3), (2,)),
    "independent": (lambda: jaxmc.independent(jaxmc.Dirichlet(LOCS + 1), 1), (4,), (3, 2)),
    "dict": (
        lambda: jaxmc.independent({"a": jaxmc.Poisson(WEIGHTS), "b": jaxmc.Normal(np.zeros(5))}, 1),
        (4,),
        {"a": (3,), "b": (5,)},
    ),
    "repeated parts": (
        lambda: jaxmc.independent(
            [jaxmc.categorical([1, 2]), jaxmc.tabulated([1, 2], [0, 1]), jaxmc.Normal(WEIGHTS)]
        ),
        (4, 3),
        [(), (), ()],
    ),
    "elementwise": (lambda: squash(jaxmc.MultivariateNormal(WEIGHTS, np.eye(3))), (4,), (3,)),
    "whole map": (lambda: jaxmc.transform(jaxmc.Normal(WEIGHTS), jnp.exp, jnp.log), (), (4, 3)),
    "truncate": (lambda: jaxmc.truncate(jaxmc.Laplace(), WEIGHTS), (4, 3), ()),
    "mixture": (lambda: jaxmc.mixture([1, 2], squash(jaxmc.Normal(LOCS / 200))), (4, 3), ()),
    "mixture of categories": (
        lambda: jaxmc.mixture(WEIGHTS, jaxmc.categorical(LOCS[0] + 1)),
        (4,),
        (),
    ),
    "mixture of tables": (
        lambda: jaxmc.mixture(WEIGHTS, jaxmc.tabulated(LOCS + 1, [0, 1])),
        (4,),
        (),
    ),
    "mixture of mixtures": (
        lambda: jaxmc.mixture(WEIGHTS, jaxmc.mixture([1, 2], jaxmc.Normal(LOCS))),
        (4,),
        (),
    ),
    "list": (lambda: jaxmc.mixture(WEIGHTS[:, :2] + 1, [jaxmc.Normal(), jaxmc.Gamma(2)]), (4,), ()),
    "list of batches": (
        lambda: jaxmc.mixture(
            WEIGHTS[:, :2] + 1,
            [jaxmc.tabulated(WEIGHTS, [0, 1, 2]), squash(jaxmc.Normal(WEIGHTS[:, 0] / 9))],
        ),
        (4,),
        (),
    ),
    "planes": (lambda: jaxmc.histogram(LOCS + 1, [np.arange(4), np.arange(3)]), (4,), (2,)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_draws_and_densities_have_the_shapes_of_the_batch_and_the_event(name, key, dtype):
    build, batch, event = SHAPES[name]
    law = build()
    assert (law.batch_shape, law.event_shape) == (batch, event)
    x, log_prob = law.sample_and_log_prob(key, 7)
    expected = jax.tree.map(lambda _, own: (7, *batch, *own), x, event)
    assert jax.tree.map(jnp.shape, x) == expected and log_prob.shape == (7, *batch)
    np.testing.assert_allclose(log_prob, law.log_prob(x), atol=0.02)
    for shape in ((), (0,)):
        assert (
            jax.eval_shape(lambda s=shape: law.sample_and_log_prob(key, s))[1].shape
            == shape + batch
        )


def test_each_row_picks_one_component_for_all_its_coordinates(key, dtype):
    law = jaxmc.mixture(WEIGHTS, jaxmc.independent(jaxmc.Normal(LOCS), 1))
    x, p = np.asarray(law.sample(key, 20_000)), WEIGHTS / WEIGHTS.sum(1, keepdims=True)
    is_near = np.abs(x[:, :, None] - LOCS[None]) < 7
    assert (is_near.all(-1).sum(-1) == 1).all()
    assert_mean(is_near.all(-1), p)
    true = sp.logsumexp(st.norm.logpdf(x[:5, :, None], LOCS).sum(-1), -1, b=p)
    np.testing.assert_allclose(law.log_prob(x[:5]), true, rtol=1e-4)
    np.testing.assert_allclose(law.mean, (p[..., None] * LOCS).sum(1), rtol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(key, 20_000), x)


@pytest.mark.whole
def test_a_mixtures_program_does_not_grow_with_its_components(key):
    def size(count):
        def step(loc):
            return jaxmc.mixture(jnp.ones(count), jaxmc.Normal(loc)).sample_and_log_prob(key, 9)

        return len(jax.jit(step).lower(jnp.zeros(count)).as_text().splitlines())

    assert size(4096) < 1.5 * size(16)  # the tree of sums has a level for each factor of two


@pytest.mark.parametrize("method", ["independent", "sobol"])
def test_gradients_of_a_mixture_in_its_weights_and_components(method, key, dtype):
    def mean(w, locs):
        law = jaxmc.mixture(w, jaxmc.independent(jaxmc.Normal(locs), 1))
        return jaxmc.expectation(key, lambda x: x.prod(-1).sum(), law, 2**16, method=method).value

    w, locs = jnp.asarray(WEIGHTS[2:] + 1), jnp.asarray(LOCS[:2] / 50)
    true = lambda w, locs: (w / w.sum(1, keepdims=True) * locs.prod(-1)).sum()
    for found, expected in zip(*(jax.grad(f, (0, 1))(w, locs) for f in (mean, true)), strict=True):
        np.testing.assert_allclose(found, expected, atol=0.02)


def test_rows_of_a_mixture_on_the_line_flow_with_their_weights(key, dtype):
    def law(w):
        return jaxmc.mixture(w, jaxmc.Normal(jnp.array([[0.0, 2], [0, 40]])))

    w = jnp.ones((2, 2))
    slopes = jax.grad(lambda w: law(w).sample(key, 100_000).mean(0).sum())(w)
    np.testing.assert_allclose(slopes[0], [-0.5, 0.5], atol=0.01)
    assert np.isnan(slopes[1]).all()  # no draw lies in the valley
    np.testing.assert_allclose(law(w).cdf(law(w).icdf(0.3)), 0.3, rtol=1e-5)


@pytest.mark.whole
def test_a_weight_of_zero_has_its_gradient():
    log_prob = lambda w: jaxmc.mixture(w, jaxmc.Normal(jnp.arange(3.0))).log_prob(0.3)
    np.testing.assert_allclose(
        jax.grad(log_prob)(jnp.array([0, 0.5, 0.5])), [0.877, 0.537, -0.537], atol=1e-3
    )


def test_each_part_of_a_dict_gets_its_own_estimator(key, dtype):
    def mean(t):
        law = jaxmc.independent({"k": jaxmc.Poisson(t), "u": jaxmc.Uniform(0, t)})
        return jaxmc.expectation(key, lambda x: x["k"] * x["u"], law, 200_000).value

    np.testing.assert_allclose(jax.grad(mean)(3.0), 3, rtol=0.02)


@pytest.mark.whole
def test_entropies_and_divergences_add_up_over_parts(dtype):
    def law(t):
        return jaxmc.independent(
            {"k": jaxmc.Poisson(t + 0 * WEIGHTS), "x": jaxmc.Normal([t, t])}, 1
        )

    true = 3 * st.poisson(2).entropy() + 2 * st.norm.entropy()
    np.testing.assert_allclose(law(2.0).entropy(), [true] * 4, rtol=1e-5)
    np.testing.assert_allclose(
        jaxmc.kl_divergence(law(2.0), law(1.0)), [6 * np.log(2) - 2] * 4, 1e-5
    )


def test_an_elementwise_map_has_the_members_of_each_element(key, dtype):
    loc = np.array([[0.0], [1.0]])
    law = jaxmc.transform(
        jaxmc.Normal(loc, [0.5, 1, 2]),
        lambda x: jnp.exp(-x),
        lambda y: -jnp.log(y),
        elementwise=True,
    )
    true = st.lognorm(np.array([0.5, 1, 2]), 0, np.exp(-loc))
    for ours, theirs in [(law.log_prob, true.logpdf), (law.cdf, true.cdf), (law.icdf, true.ppf)]:
        for x in (0.3, np.full((5, 1, 1), 0.8)):
            np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-4)
    np.testing.assert_allclose(law.entropy(), true.entropy(), atol=1e-5)
    assert (law.log_prob(-1.0) == -np.inf).all() and (law.cdf(-1.0) == 0).all()


def test_rows_of_tables(key, dtype):
    rows = jaxmc.tabulated([[1, 1], [0, 1], [1, 0]], [0, 1])
    np.testing.assert_allclose(rows.mean, [1 / 2, 2 / 3, 1 / 3], rtol=1e-6)
    np.testing.assert_allclose(rows.log_normalizer, np.log([1, 0.5, 0.5]), atol=1e-6)
    assert_fits(np.asarray(rows.sample(key, 20_000)[:, 1]), np.square)

    table = jnp.array([[1.0, 0, 0], [0, 1, 3]])
    given = jaxmc.compose(jaxmc.Bernoulli(0.5), lambda k: jaxmc.histogram(table[k], [0, 1, 2, 3]))
    assert_estimate(jaxmc.expectation(key, lambda x: x, given, 20_000), (0.5 + 2.25) / 2)
    mean = lambda table: jaxmc.histogram(table + 1, [0, 1, 2, 3]).sample(key, 50_000).mean(0).sum()
    true = lambda table: ((table + 1) @ jnp.array([0.5, 1.5, 2.5]) / (table + 1).sum(1)).sum()
    np.testing.assert_allclose(jax.grad(mean)(table), jax.grad(true)(table), atol=0.005)


@pytest.mark.whole
def test_a_factor_in_place_of_a_matrix(key, dtype):
    factor = np.array([[2.0, 0], [-1, 0.5]])
    for build in (jaxmc.MultivariateNormal, lambda *a, **k: jaxmc.MultivariateStudentT(4, *a, **k)):
        law, same = build([1, 2], scale_tril=factor), build([1, 2], factor @ factor.T)
        np.testing.assert_allclose(law.sample(key, 5), same.sample(key, 5), rtol=1e-5)
        with fails_with("INVALID_PARAMETER", "lower-triangular"):
            build(0, scale_tril=factor.T)
        with pytest.raises(TypeError, match="exactly one"):
            build(0, factor, scale_tril=factor)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jaxmc.independent(jaxmc.Normal(WEIGHTS), 3), "Pass num_axes=2"),
        (
            lambda: jaxmc.independent({"a": jaxmc.Normal([0, 1]), "b": jaxmc.Normal(WEIGHTS)}),
            "own axes",
        ),
        (lambda: jaxmc.independent({"a": 1.0}), "must be a Sampler"),
        (lambda: jaxmc.independent({}), "at least one"),
        (lambda: jaxmc.mixture(WEIGHTS, jaxmc.Normal(LOCS)), "jaxmc.independent"),
        (lambda: jaxmc.mixture(WEIGHTS, jaxmc.Normal(np.zeros((5, 3)))), r"\(4, 3\).*\(5, 3\)"),
        (
            lambda: jaxmc.transform(jaxmc.Normal(), lambda x: x * jnp.ones(2), elementwise=True),
            "vmap",
        ),
        (lambda: jaxmc.tabulated(WEIGHTS, np.arange(4)), "after any axes of a batch"),
    ],
)
def test_a_mistake_in_shapes_is_named(call, match):
    with pytest.raises((TypeError, ValueError), match=match):
        call()
