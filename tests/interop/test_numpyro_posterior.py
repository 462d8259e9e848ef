import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from numpyro import deterministic, factor, handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc.interop import from_numpyro, numpyro_posterior, to_arviz
from tests.checks import assert_estimate, assert_mean, fails_with

pytestmark = pytest.mark.usefixtures("lenient_ranks")


def conjugate(counts, *, num_events):
    shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
    rate = sample("rate", dist.Gamma(2.0, 1.0))
    deterministic("twice", 2 * rate)
    sample("counts", dist.Multinomial(10, shares), obs=counts)
    sample("events", dist.Poisson(rate), obs=num_events)


@pytest.mark.slow
def test_from_data_to_predictions_evidence_and_arviz(key, dtype):
    counts, options = jnp.array([7, 3, 0]), {"initial": {"rate": 2}, "hints": [{"rate": 9.0}]}
    posterior = numpyro_posterior(conjugate, (counts,), {"num_events": 4}, **options)
    x = posterior.sample(key, 20_000)
    assert posterior.total_variation <= 1e-3
    np.testing.assert_allclose(x["twice"], 2 * x["rate"])
    assert_fits(x["shares"][:, 2], st.beta(1, 12).cdf)
    assert_fits(x["rate"], st.gamma(6, scale=0.5).cdf)
    assert_estimate(posterior.log_evidence, st.nbinom.logpmf(4, 2, 0.5) - np.log(66))
    assert_mean(numpyro.infer.Predictive(conjugate, x)(key, None, num_events=None)["events"], 3)
    assert to_arviz(x).posterior["shares"].shape == (1, 20_000, 3)
    assert set(from_numpyro(conjugate, counts, num_events=4).event) == {"shares", "rate"}


def tank():
    top = sample("x", dist.LogNormal(1.5, 0.5))
    sample("y", dist.Uniform(0, top), obs=jnp.array([1, 2.5, 4]))


def pareto():
    floor = sample("x", dist.Uniform(0, 10))
    sample("y", dist.Pareto(floor, 2.0), obs=jnp.array([3.0, 5]))


def missing(y=(1, np.nan, 2, 3)):
    mean, y = sample("x", dist.Normal()), jnp.asarray(y)
    with numpyro.plate("rows", len(y)):
        sample("y", dist.Normal(mean), obs=y, obs_mask=~jnp.isnan(y))


def missing_times():
    rate, y = sample("x", dist.Gamma(2.0, 1.0)), np.append(np.full(200, 0.5), np.nan)
    with numpyro.plate("rows", len(y)):
        sample("y", dist.Exponential(rate), obs=y, obs_mask=~np.isnan(y))


def masked_out():
    p = sample("x", dist.Beta(1, 1))
    with handlers.mask(mask=np.array([True, False])):
        sample("y", dist.Bernoulli(p), obs=jnp.array([1, -99]))


def constrained():
    x = sample("both", dist.Normal().expand([2]))
    factor("wall", jnp.where(x.sum() > 2, 0, -jnp.inf))
    deterministic("x", x[0])


def circular():
    with handlers.reparam(config={"angle": CircularReparam()}):
        deterministic("x", jnp.cos(sample("angle", dist.VonMises(3.0, 2.0)) - 3))


def random_walk():
    step = lambda before, _: (now := sample("z", dist.Normal(before)), now)
    end, _ = scan(step, 0.0, None, length=3)
    sample("y", dist.Normal(deterministic("x", end)), obs=2.0)


# Each model, and the posterior mean of its site x.
MODELS = {
    tank: st.lognorm(0.5, scale=np.exp(1.5)).expect(lambda x: x**-2, lb=4)
    / st.lognorm(0.5, scale=np.exp(1.5)).expect(lambda x: x**-3, lb=4),
    pareto: 2.5,
    missing: 1.5,
    missing_times: 2.0,
    masked_out: 2 / 3,
    constrained: st.truncnorm(2**0.5, np.inf).mean() / 2**0.5,
    circular: 0.697775,  # I1(2) / I0(2)
    random_walk: 1.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_supports_masks_and_constraints(model, key, dtype):
    assert_mean(numpyro_posterior(model).sample(key, 20_000)["x"], MODELS[model])


@pytest.mark.slow
def test_a_traced_mask_keeps_the_law_and_the_evidence(key):
    @jax.jit
    def fit(y):
        posterior = numpyro_posterior(missing, (y,), method="student")
        return posterior.sample(key, 20_000)["y"], posterior.log_evidence

    y, evidence = fit(jnp.array([1, np.nan, 2, 3]))
    assert_fits(y[:, 1], st.norm(1.5, 1.25**0.5).cdf)
    assert np.all(y[:, 2] == 2)
    assert_estimate(evidence, st.multivariate_normal(cov=1 + np.eye(3)).logpdf([1, 2, 3]))


def coins(y):
    sample("y", dist.Bernoulli(sample("p", dist.Beta(1, 1))), obs=y)


def test_an_observation_outside_a_fixed_support_is_named():
    with fails_with("INVALID_PARAMETER", r"'y'\[1, 0\]"):
        numpyro_posterior(coins, (np.array([[0, 1], [2, 1]]),))


@pytest.mark.slow
def test_a_bad_observation_fails_its_lane_alone(key):
    draw = lambda y: numpyro_posterior(coins, (y,)).sample_with_info(key, 2000)
    x, info = jax.vmap(draw)(jnp.array([[1, 1], [1, 2]]))
    assert_fits(x["p"][0], st.beta(3, 1).cdf)
    with fails_with("INVALID_PARAMETER", r"'y'\[1\].*lane 1"):
        jaxmc.check(info)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "status"),
    [
        (dist.Beta(0.1, 0.1), "TOLERANCE_NOT_MET"),
        (dist.Dirichlet(np.array([0.1, 0.1, 0.1])), "NAN_DENSITY"),
        (dist.Gamma(0.01, 0.01), "TOLERANCE_NOT_MET"),
    ],
    ids=["Beta", "Dirichlet", "Gamma"],
)
def test_mass_that_rounds_onto_an_end_is_named(prior, status):
    with fails_with(status, "rounding"):
        numpyro_posterior(lambda: sample("p", prior))


def with_param():
    sample("x", dist.Normal(numpyro.param("loc", 1.0)))


def test_a_param_site_is_refused_or_held(key):
    with pytest.raises(TypeError, match="'loc' is a numpyro.param"):
        numpyro_posterior(with_param)
    with pytest.warns(jaxmc.SamplingWarning, match="initial value"):
        assert_mean(from_numpyro(with_param).sample(key, 2000)["x"], 1)
    given = handlers.substitute(with_param, {"loc": 5.0})
    assert_mean(numpyro_posterior(given).sample(key, 2000)["x"], 5)


def subsampled():
    with numpyro.plate("rows", 9, subsample_size=3):
        sample("x", dist.Normal())


@pytest.mark.whole
@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (
            lambda: from_numpyro(lambda: sample("z", dist.Poisson(1.0))),
            TypeError,
            "'z' is discrete",
        ),
        (lambda: from_numpyro(subsampled), TypeError, "subsample"),
        (lambda: numpyro_posterior(coins, np.ones(2)), TypeError, "args must be a tuple"),
        (lambda: numpyro_posterior(coins, (1,), initial={"q": 1}), ValueError, r"names \['q'\]"),
        (lambda: numpyro_posterior(coins, (1,), initial={"p": [1, 1]}), ValueError, "shape"),
        (lambda: numpyro_posterior(coins, (1,), hints=[{"p": 2}]), jaxmc.SamplingError, "'p'"),
        (lambda: to_arviz({"a": np.ones(2), "b": np.ones(3)}), ValueError, "leading axis"),
    ],
)
def test_mistakes_are_named(call, error, match):
    with pytest.raises(error, match=match):
        call()
