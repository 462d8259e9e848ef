"""The method "gaussian" against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc._src.conformance.suite import compiles_nothing
from tests.checks import assert_estimate, assert_mean, fails_with
from tests.posteriors.gaussian import models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_ranks")]
NUM_DRAWS = 4000


def assert_right(model, draws, log_evidence):
    errors = models.errors(model, draws, float(log_evidence.value), float(log_evidence.stderr))
    np.testing.assert_array_less(np.abs(errors), 4.5)


@pytest.mark.optimized
@pytest.mark.parametrize(
    "make",
    [
        models.crossed,
        lambda: models.crossed(is_centred=False, units=1e-6, sd_b=0),
        lambda: models.walk(form="cumsum", units=1e6),
        lambda: models.walk(sd_step=0),
        models.gaussian_process,
    ],
)
def test_a_linear_model_as_written(make, key, dtype):
    model = make()
    sampler = jaxmc.from_logdensity(model.logdensity, initial=model.initial)
    assert sampler.method == "gaussian" and 0 < sampler.total_variation <= 1e-3
    assert_right(model, sampler.sample(key, NUM_DRAWS), sampler.log_evidence)
    with compiles_nothing():
        again = jaxmc.from_logdensity(model.logdensity_of(1.1 * model.y), initial=model.initial)
        again.sample(key, NUM_DRAWS)


def test_lanes_of_data_take_the_same_method(key, dtype):
    model = models.walk(39)

    def fit(y):
        sampler = jaxmc.from_logdensity(model.logdensity_of(y), initial=model.initial)
        assert sampler.method == "gaussian"
        return sampler.status, sampler.sample(key, NUM_DRAWS), sampler.log_evidence

    ys = np.stack([model.y, np.nan * model.y, model.y[::-1]])
    statuses, *found = jax.jit(jax.vmap(fit))(ys)
    assert statuses[1] == jaxmc.Status.NAN_DENSITY
    for lane in (0, 2):
        assert_right(model._replace(y=ys[lane]), *jax.tree.map(lambda x, i=lane: x[i], found))


def test_a_term_that_is_not_quadratic_only_far_out_is_heeded(key):
    """Beyond two deviations, one effect has three times the density."""
    model = models.crossed()
    _, mean, deviation = model.exact()
    edge = mean[-1] + 2 * deviation[-1]
    plain = jaxmc.from_logdensity(model.logdensity, initial=model.initial)
    share = np.mean(plain.sample(key, 4 * NUM_DRAWS)["a"][:, 0] > edge)
    bumped = lambda p: model.logdensity(p) + jnp.where(p["a"][0] > edge, np.log(3), 0)
    sampler = jaxmc.from_logdensity(bumped, initial=model.initial)
    assert sampler.method == "gaussian"
    is_beyond = sampler.sample(key, 4 * NUM_DRAWS)["a"][:, 0] > edge
    assert_mean(is_beyond, 3 * share / (1 + 2 * share), 3 * np.sqrt(share / 4 / NUM_DRAWS))


@pytest.mark.optimized
def test_binomial_groups_of_which_one_never_fails(key):
    """The groups are independent, so that sums on a grid give the answer."""
    wins, num_trials = np.array([20, 9, 12, 4, 15, 10, 7]), 20

    def logdensity(p):
        logits = jnp.exp(p["s"]) * p["z"]
        fit = wins * logits - num_trials * jax.nn.softplus(logits)
        return norm.logpdf(p["s"], 0, 0.5) + jnp.sum(norm.logpdf(p["z"]) + fit)

    s, z = np.linspace(-3, 3, 301), np.linspace(-7, 7, 1401)
    logits = np.exp(s)[:, None, None] * z
    log_p = stats.norm.logpdf(z) + wins[:, None] * logits - num_trials * np.logaddexp(0, logits)
    log_mass = stats.norm.logpdf(s, 0, 0.5) + (special.logsumexp(log_p, 2) + np.log(0.01)).sum(1)
    weights, first = special.softmax(log_mass), special.softmax(log_p[:, 0], 1)

    initial = {"s": 0.0, "z": np.zeros(wins.size)}
    sampler = jaxmc.from_logdensity(logdensity, initial=initial, method="gaussian")
    x = sampler.sample(key, 4 * NUM_DRAWS)
    assert_mean(x["s"], weights @ s)
    assert_mean(x["z"][:, 0], weights @ first @ z)
    assert_mean(x["z"][:, 0] > 3.005, weights @ first @ (z > 3.005))
    assert_estimate(sampler.log_evidence, special.logsumexp(log_mass) + np.log(0.02), 1e-3)


def test_many_effects_with_one_outcome_each_are_refused_by_name():
    signs = np.random.default_rng(0).choice([-1, 1], 150)

    def logdensity(p):
        steps = jnp.diff(p["level"], prepend=0)
        fit = jax.nn.log_sigmoid(30 * signs * p["level"])
        return norm.logpdf(p["s"], 0, 0.1) + jnp.sum(norm.logpdf(steps, 0, jnp.exp(p["s"])) + fit)

    with fails_with("TOLERANCE_NOT_MET", "'level'.*(NUTS|MCMC)"):
        jaxmc.from_logdensity(logdensity, initial={"s": 0.0, "level": np.zeros(150)})


def test_an_improper_field_is_refused_by_name():
    def logdensity(p):
        return norm.logpdf(p["s"]) + norm.logpdf(jnp.diff(p["level"]), 0, jnp.exp(p["s"])).sum()

    with fails_with("NOT_INTEGRABLE", "'level'.*prior"):
        jaxmc.from_logdensity(logdensity, initial={"s": 0.0, "level": np.zeros(90)})


def test_a_larger_budget_gets_an_answer_where_a_small_one_does_not(key):
    """No audit of ten thousand draws can vouch for 1e-4 of the mass."""
    model = models.crossed()
    build = lambda budget: jaxmc.from_logdensity(
        model.logdensity, initial=model.initial, tolerance=1e-4, method="gaussian", budget=budget
    )
    with fails_with("TOLERANCE_NOT_MET", "budget="):
        build(1e-3)
    sampler = build(2)
    eager, traced = (
        sampler.sample(key, NUM_DRAWS),
        jax.jit(sampler.sample, static_argnums=1)(key, NUM_DRAWS),
    )
    np.testing.assert_allclose(eager["mu"], traced["mu"], atol=1e-3)
    with pytest.raises(ValueError, match="budget must be"):
        build(0)
