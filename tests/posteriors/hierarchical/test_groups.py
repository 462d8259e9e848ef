"""Finding the groups, which compiles little, on many ways of writing a model."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest

import jaxmc
from jaxmc._src.base.arguments import as_point
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.choice import find_hierarchy
from tests.checks import fails_with

pytestmark = pytest.mark.usefixtures("lenient_ranks")
G, rng = 9, np.random.default_rng(0)
ROW, OTHER_ROW = rng.integers(G - 1, size=(2, 40))  # the last group has no data
Y, X = rng.normal(size=40), rng.normal(size=(40, G))
POINT = {"a": np.zeros(G), "b": np.zeros(G), "s": 0.0}


def prior(p):
    return js.norm.logpdf(p["a"], 0, jnp.exp(p["s"])).sum() - p["b"] @ p["b"] / jnp.exp(p["s"])


def fit(mean):
    return lambda p: prior(p) - jnp.sum((Y - mean(p)) ** 2)


def correlated(p):
    factor = jnp.array([[1, 0], [p["s"], 1]])
    z = jax.scipy.linalg.solve_triangular(factor, jnp.stack([p["a"], p["b"]]), lower=True)
    return -jnp.sum(z**2)


def sometimes_coupled(p):
    a = p["a"]
    return prior(p) - jnp.where((a > 50) & (jnp.roll(a, 4) > 50), a * jnp.roll(a, 4), 0).sum()


# A log-density, its point, and the shape of the effects that split into groups.
MODELS = {
    "indexed": (fit(lambda p: p["a"][ROW] + Y * p["b"][ROW]), POINT, (2, G)),
    "crossed": (fit(lambda p: p["a"][ROW] + p["b"][OTHER_ROW]), POINT, None),
    "one-hot design": (fit(lambda p: np.eye(G)[ROW] @ (p["a"] + p["b"])), POINT, (2, G)),
    "dense design": (fit(lambda p: X @ (p["a"] + p["b"])), POINT, None),
    "masked": (
        fit(lambda p: jnp.where(ROW[:, None] == np.arange(G), p["a"], 0).sum(1)),
        POINT,
        (2, G),
    ),
    "correlated": (correlated, POINT, (2, G)),
    "coupled far out": (sometimes_coupled, POINT, None),
    "sum to zero": (lambda p: prior(p) - (p["a"] + p["b"]).sum() ** 2, POINT, None),
    "cumulative": (lambda p: prior(p) - jnp.cos(jnp.cumsum(p["a"] + p["b"])).sum(), POINT, None),
    "unknown primitive": (lambda p: prior(p) + jnp.sort(p["a"] + p["b"])[0], POINT, None),
    "python loop": (
        lambda p: sum(-jnp.cosh(a - p["s"]) for a in p["a"]),
        {"a": np.zeros(G), "s": 0.0},
        (1, G),
    ),
    "flat": (lambda x: js.norm.logpdf(x[:-1], 0, jnp.exp(x[-1])).sum(), np.zeros(G + 1), (1, G)),
    "interleaved": (
        lambda x: -jnp.cosh(x[0] * x[1::2] - x[2::2]).sum(),
        np.zeros(2 * G + 1),
        (2, G),
    ),
    "matrix": (
        lambda x: -jax.nn.logsumexp(x[1:].reshape(G, 3) * x[0], 1).sum(),
        np.zeros(3 * G + 1),
        (3, G),
    ),
    "nothing shared": (lambda x: -jnp.abs(x).sum(), np.zeros(G), (1, G)),
    "random walk": (lambda x: -jnp.sum(jnp.diff(x[1:]) ** 2) * x[0], np.zeros(G + 1), None),
}


def structure_of(logdensity, point, support=None, groups=None):
    point = as_point("initial", point, None)
    target = Target.capture(logdensity, point, support)
    return target, find_hierarchy(target, [point], groups, is_asked_for=groups is not None)


@pytest.mark.whole
@pytest.mark.parametrize("name", MODELS)
def test_the_groups_add_up_to_the_density_and_each_sees_only_its_own_effects(name):
    logdensity, point, shape = MODELS[name]
    target, structure = structure_of(logdensity, point)
    if shape is None:
        assert structure is None
        return
    assert structure.partition.effects.shape == shape
    offset, sums, _ = structure.grouped
    shared = jnp.full(offset.arguments[0].shape, 0.3)
    effects = tuple(jnp.asarray(np.random.default_rng(1).normal(size=shape)))
    stand_in = 0 if structure.partition.shared.size else js.norm.logpdf(0.3)

    @jax.jit
    def parts(effects):
        whole = target(structure.separated.assemble(shared, effects)) + stand_in
        slopes = jax.jacobian(sums, 1)(shared, effects)
        return offset(shared) + sums(shared, effects).sum(), whole, slopes

    total, whole, slopes = parts(effects)
    np.testing.assert_allclose(total, whole, rtol=1e-5)
    assert np.all(np.array(slopes) * (1 - np.eye(G)) == 0)


def test_a_hierarchy_is_told_from_a_product():
    def logdensity(x, is_scaled):
        return -((x[1] - x[0] ** 2) ** 2) - jnp.sum((x[2:] * (x[0] if is_scaled else 1)) ** 2)

    for is_scaled in (True, False):
        structure = structure_of(lambda x, flag=is_scaled: logdensity(x, flag), np.zeros(G))[1]
        assert structure.is_a_product != is_scaled


def test_traced_indices_are_judged_by_their_values():
    def status(rows):
        logdensity = fit(lambda p: p["a"][rows[0]] + p["b"][rows[1]])
        return structure_of(logdensity, POINT, groups=["a", "b"])[1].grouped.outcome

    outcomes = jax.jit(jax.vmap(status))(np.array([[ROW, ROW], [ROW, OTHER_ROW]]))
    assert outcomes.status[0] == 0
    with fails_with("INVALID_PARAMETER", "couples different groups of 'a', 'b'"):
        jaxmc.check(outcomes)


def test_a_traced_design_matrix_is_not_taken_for_groups():
    def look(x):
        assert structure_of(fit(lambda p: x @ (p["a"] + p["b"])), POINT)[1] is None

    jax.eval_shape(look, X)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("groups", "match"),
    [(["c"], "must list some of"), (["a", "s"], "leading axis"), ([], "must list")],
)
def test_mistakes_in_groups_are_named(groups, match):
    with pytest.raises(ValueError, match=match):
        jaxmc.from_logdensity(prior, initial=POINT, groups=groups)


def test_effects_that_start_outside_their_support_are_named():
    with fails_with("INVALID_PARAMETER", "outside the support"):
        jaxmc.from_logdensity(prior, {"a": (0, None)}, initial=POINT, groups=["a", "b"])
