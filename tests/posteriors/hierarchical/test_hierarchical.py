"""The hierarchical rung against exact answers."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc._src.conformance.suite import compiles_nothing
from tests.checks import assert_estimate, assert_mean, fails_with
from tests.posteriors.hierarchical import models
from tests.posteriors.hierarchical.models import POSITIVE_TAU, SCHOOLS, Exact, start

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_ranks")]
NUM_DRAWS = 10_000


def schools(logdensity, num_groups=8, **options):
    return jaxmc.from_logdensity(logdensity, POSITIVE_TAU, initial=start(num_groups), **options)


def assert_shared(sampler, x, exact):
    assert sampler.method == "hierarchical"
    assert_fits(x["mu"], exact.cdf("mu"))
    assert_fits(x["tau"], exact.cdf("tau"))
    assert_estimate(sampler.log_evidence, exact.log_evidence, 1e-3)


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("form", "num_groups"), [("centred", 8), ("non_centred", 8), ("centred", 200)]
)
def test_normal_effects_as_written(form, num_groups, key, dtype):
    y, s = SCHOOLS if num_groups == 8 else models.simulated_schools(num_groups)
    sampler = schools(getattr(models, form)(y, s), num_groups)
    x = sampler.sample(key, NUM_DRAWS)
    assert_shared(sampler, x, Exact.of_schools(y, s))
    assert 0 < sampler.total_variation <= 1e-3
    theta = x["theta"] if form == "centred" else x["mu"][:, None] + x["tau"][:, None] * x["theta"]
    z = models.standardised_effects(y, s, x["mu"], x["tau"], theta)
    assert_fits(z.ravel(), st.norm.cdf)
    assert_mean(z[:, :-1] * z[:, 1:], 0)
    with compiles_nothing():
        schools(getattr(models, form)(y + 1, s), num_groups).sample(key, NUM_DRAWS)


def test_the_stated_total_variation_is_not_below_the_truth(key):
    """A loose tolerance makes the true error large enough to see."""
    sampler = schools(models.centred(*SCHOOLS), tolerance=0.2)
    exact, num_draws = Exact.of_schools(*SCHOOLS), 40 * NUM_DRAWS
    tau = np.concatenate([sampler.sample(k, NUM_DRAWS)["tau"] for k in jax.random.split(key, 40)])
    shares = np.histogram(exact.cdf("tau")(tau), np.linspace(0, 1, 41))[0] / num_draws
    distance = np.abs(shares - 1 / 40).sum() / 2
    assert 2 * np.sqrt(40 / num_draws) / 2 < distance <= sampler.total_variation <= 0.2


def test_skewed_effects_on_a_half_line(key, dtype):
    """Gaver and O'Muircheartaigh's (1987) pumps, whose rates are conjugate."""
    t = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])
    y = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22.0])

    def logdensity(p):
        rates = js.gamma.logpdf(p["rate"], p["a"], scale=1 / p["b"])
        counts = js.poisson.logpmf(y, p["rate"] * t)
        return -p["a"] + js.gamma.logpdf(p["b"], 0.1) + jnp.sum(rates + counts)

    initial = {"a": 1.0, "b": 1.0, "rate": np.ones(10)}
    sampler = jaxmc.from_logdensity(logdensity, (0, None), initial=initial, groups=["rate"])
    x = jax.device_get(sampler.sample(key, NUM_DRAWS))
    assert_mean(np.stack([x["a"], x["b"]], 1), [0.697169, 0.926807])
    u = st.gamma.cdf(x["rate"], x["a"][:, None] + y, scale=1 / (x["b"][:, None] + t))
    assert_fits(u.ravel(), st.uniform.cdf)


def test_kinks_and_a_far_hump_get_more_nodes_with_nothing_shared(key):
    share = np.append(0.3, np.zeros(39))

    def logdensity(x):
        return jnp.log((1 - share) * jnp.exp(-jnp.abs(x)) / 2 + share * js.norm.pdf(x, 15)).sum()

    sampler = jaxmc.from_logdensity(logdensity, initial=np.zeros(40))
    x = sampler.sample(key, NUM_DRAWS)
    assert sampler.num_nodes > 16
    assert_fits(x[:, 0], lambda x: 0.7 * st.laplace.cdf(x) + 0.3 * st.norm.cdf(x, 15))
    assert_fits(x[:, 1:].ravel(), st.laplace.cdf)
    assert_estimate(sampler.log_evidence, 0, 1e-4)


def test_a_hump_that_no_rule_can_reach_is_named():
    def logdensity(x):
        return jnp.logaddexp(js.norm.logpdf(x), js.norm.logpdf(x, 150, 0.1) + 2).sum()

    with fails_with("TOLERANCE_NOT_MET", "NUTS|MCMC"):
        jaxmc.from_logdensity(logdensity, initial=np.zeros(8), method="hierarchical")


def gaussian_evidence(y, covariance_of, grid):
    """The posterior CDF of a standard normal parameter, and the evidence, of a linear model."""
    log_mass = [st.multivariate_normal(cov=covariance_of(s)).logpdf(y) for s in grid]
    mass = np.exp(log_mass - np.max(log_mass)) * st.norm.pdf(grid) * np.diff(grid)[0]
    cdf = lambda s: np.interp(s, grid, (np.cumsum(mass) - mass / 2) / mass.sum())
    return cdf, np.max(log_mass) + np.log(mass.sum())


@pytest.mark.optimized
@pytest.mark.parametrize("num_effects", [2, 3])
def test_several_effects_in_a_numpyro_model_with_empty_groups(num_effects, key):
    import numpyro
    import numpyro.distributions as dist

    rng = np.random.default_rng(0)
    group, design = rng.integers(6, size=40), 1 + rng.normal(size=(40, num_effects))
    y = (design * rng.normal(size=(7, num_effects))[group]).sum(1) + rng.normal(size=40)

    def model():
        scale = numpyro.sample("scale", dist.LogNormal())
        b = numpyro.sample("b", dist.Normal(0, scale).expand([7, num_effects]).to_event(2))
        numpyro.sample("y", dist.Normal((design * b[group]).sum(1)), obs=y)

    sampler = jaxmc.interop.numpyro_posterior(model)
    x = sampler.sample(key, 4000)
    kernel = design @ design.T * (group[:, None] == group)
    covariance = lambda s: np.exp(2 * s) * kernel + np.eye(40)
    cdf, log_evidence = gaussian_evidence(y, covariance, np.linspace(-4, 3, 300))
    assert sampler.method == "hierarchical"
    assert_fits(np.log(x["scale"]), cdf)
    assert_fits((x["b"][:, 6] / x["scale"][:, None]).ravel(), st.norm.cdf)
    assert_estimate(sampler.log_evidence, log_evidence, 1e-3)


def test_a_random_walk_by_laplace_s_approximation(key):
    rng, size = np.random.default_rng(0), 30
    y = np.cumsum(rng.normal(0, 0.5, size)) + rng.normal(size=size)

    def logdensity(p):
        steps = js.norm.logpdf(jnp.diff(p["level"], prepend=0), 0, jnp.exp(p["s"]))
        return js.norm.logpdf(p["s"]) + jnp.sum(steps + js.norm.logpdf(y, p["level"]))

    initial = {"s": 0.0, "level": np.zeros(size)}
    sampler = jaxmc.from_logdensity(logdensity, initial=initial, method="hierarchical")
    kernel = 1 + np.minimum.outer(np.arange(size), np.arange(size))
    covariance = lambda s: np.exp(2 * s) * kernel + np.eye(size)
    cdf, log_evidence = gaussian_evidence(y, covariance, np.linspace(-5, 2, 300))
    assert sampler.num_nodes == 1
    assert_fits(sampler.sample(key, 4000)["s"], cdf)
    assert_estimate(sampler.log_evidence, log_evidence, 1e-3)


def test_effects_too_narrow_for_floats_are_named():
    y, s = SCHOOLS
    model = models.centred(y, s)

    def shifted(p):
        return model(p | {"mu": p["mu"] - 2e5, "theta": p["theta"] - 2e5})

    initial = {"mu": 2e5, "tau": 5.0, "theta": np.full(8, 2e5)}
    with fails_with("TOLERANCE_NOT_MET", "floats are too coarse.*'theta'.*float64"):
        jaxmc.from_logdensity(shifted, POSITIVE_TAU, initial=initial, groups="theta")


def test_lanes_with_traced_indices_and_the_gradient_of_the_evidence(key):
    y, s = SCHOOLS
    orders = np.stack([np.random.default_rng(i).permutation(8) for i in range(3)])

    def fit(shift, order):
        def logdensity(p):
            effects = js.norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
            rows = js.norm.logpdf(
                jnp.asarray(y)[order] + shift, p["theta"][order], jnp.asarray(s)[order]
            )
            return models.hyperprior(p) + effects + rows.sum()

        sampler = schools(logdensity, method="hierarchical")
        draws = jax.lax.stop_gradient(sampler).sample(key, 4000)
        return sampler.log_evidence.value, (sampler.status, draws["tau"])

    shifts = np.array([0, np.nan, 9])
    slopes, (statuses, tau) = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(shifts, orders)
    assert statuses[1] != 0 and np.isnan(tau[1]).all()
    for lane in (0, 2):
        exact = [Exact.of_schools(y + shifts[lane] + step, s) for step in (-0.1, 0, 0.1)]
        assert_fits(tau[lane], exact[1].cdf("tau"))
        slope = (exact[2].log_evidence - exact[0].log_evidence) / 0.2
        # The score of a draw has a standard deviation below the data's precision, 0.25.
        assert abs(slopes[lane] - slope) < 5 * 0.25 / 4096**0.5
