import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as hs
from jax.scipy import stats

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_mean, fails_with
from tests.conformance.catalogue import Law
from tests.published import EIGHT_SCHOOLS
from tests.samplers.inversion.families import FAMILIES
from tests.samplers.line import LINE, LOG_CONCAVE, NOT_INTEGRABLE

TAILS = np.geomspace(1e-12, 0.1, 200)
U = np.sort(np.concatenate([TAILS, np.linspace(0, 1, 10_001), 1 - TAILS]))
CASES = LOG_CONCAVE | {
    "two modes": (
        targets.two_normals(0.0, 20.0),
        LINE,
        Law(lambda x: (st.norm.cdf(x) + st.norm.cdf(x - 20)) / 2),
    ),
    "distant modes": (
        targets.two_normals(0.0, 1e3),
        LINE,
        Law(lambda x: (st.norm.cdf(x) + st.norm.cdf(x - 1e3)) / 2),
    ),
    "Cauchy": (stats.cauchy.logpdf, LINE, st.cauchy()),
    "pole at zero": (targets.gamma(0.5), (0, np.inf), st.gamma(0.5)),
    "steep pole": (targets.gamma(0.15), (0, np.inf), st.gamma(0.15)),
    "pole at one": (lambda x: stats.beta.logpdf(x, 2.31, 0.627), (0, 1), st.beta(2.31, 0.627)),
    "inner pole": (lambda x: targets.gamma(0.5)(jnp.abs(x)), LINE, st.dgamma(0.5)),
    "lognormal": (lambda x: -jnp.log(x) - jnp.log(x) ** 2 / 2, (0, np.inf), st.lognorm(1)),
    "Pareto": (lambda x: -2.5 * jnp.log(x), (1, np.inf), st.pareto(1.5)),
    "step": (
        lambda x: jnp.where(x < 0.3, 0, np.log(3)),
        (0, 1),
        st.rv_histogram(([1, 3], [0, 0.3, 1]), density=True),
    ),
    "overflow far out": (
        lambda x: jnp.log(jnp.exp(x) / (1 + jnp.exp(x)) ** 2),
        LINE,
        st.logistic(),
    ),
}


def assert_inverts(sampler, cdf, dtype):
    """The u-error is within the tolerance, or what the floats next to each quantile can resolve."""
    u = U.astype(dtype)
    x = np.asarray(sampler.icdf(u))
    assert np.all(np.isfinite(x)) and np.all(np.diff(x) >= 0)
    gap = 4 * np.maximum(np.spacing(np.abs(x)), np.finfo(dtype).tiny).astype(float)
    grid = np.max(cdf(x + gap) - cdf(x - gap))
    values = np.abs(np.asarray(sampler.unnormalized_log_prob(x[100:-100:100])))
    noise = np.finfo(dtype).eps * np.median(values) / 4
    allowed = (1e-6 if dtype == np.float32 else 1e-10) + grid + noise
    error = np.abs(cdf(x.astype(float)) - u).max()
    assert error <= allowed and error <= 1.5 * sampler.u_error + 1e-13
    assert np.abs(sampler.cdf(x) - cdf(x.astype(float))).max() <= allowed
    assert np.all(np.diff(sampler.cdf(x)) >= 0)


@pytest.mark.parametrize("name", CASES)
def test_u_error_and_draws(name, key, dtype):
    logdensity, support, law = CASES[name]
    sampler = jaxmc.inversion(logdensity, support)
    assert_inverts(sampler, law.cdf, dtype)
    x = sampler.sample(key, 100_000)
    assert np.all((support[0] < x) & (x < support[1]))
    assert_fits(x, law.cdf)


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_scipy_families(name, dtype):
    parameters, logdensity = FAMILIES[name]
    law = getattr(st, name)(*parameters)
    assert_inverts(
        jaxmc.inversion(lambda x: logdensity(x, *parameters), law.support()), law.cdf, dtype
    )


@pytest.mark.optimized
@pytest.mark.slow
def test_large_batches_keep_the_tolerance(key, dtype):
    from jaxmc._src.core.first_word import paired_bits
    from jaxmc._src.core.random import Stream, indices

    for name in ("gamma", "two modes", "Cauchy", "step"):
        logdensity, support, law = CASES[name]
        x = np.asarray(jaxmc.inversion(logdensity, support).sample(key, 100_000), float)
        p, is_upper = paired_bits(Stream.of(key).at_round(0), indices(x.shape), x.size).tail(dtype)
        u = np.where(is_upper, 1 - np.asarray(p, float), p)
        assert np.abs(law.cdf(x) - u).max() < (1e-6 if dtype == np.float32 else 1e-10)


def test_icdf_is_monotone_between_neighbouring_floats(dtype):
    sampler = jaxmc.inversion(targets.normal(), LINE)
    for start in (1e-9, 0.01, 0.4999, 0.5 - 1e-13, 0.7):
        u = (
            np.array(start, dtype).view(f"i{dtype.itemsize}")
            + np.arange(U.size, dtype=f"i{dtype.itemsize}")
        ).view(dtype)
        assert np.all(np.diff(sampler.icdf(u)) >= 0)


def test_normaliser_and_log_prob(key, dtype):
    sampler = jaxmc.inversion(targets.softplus_target)
    np.testing.assert_allclose(sampler.log_normalizer, 5.505400, atol=2e-5)
    np.testing.assert_allclose(
        sampler.log_prob(3.0), targets.softplus_target(3.0) - 5.5054, atol=1e-4
    )
    x = sampler.sample(key, 100_000)
    assert_mean(x, 3.461168)
    assert_mean((x - 3.461168) ** 2, 0.520388**2)


def test_no_draw_falls_in_a_gap(key, dtype):
    sampler = jaxmc.inversion(lambda x: jnp.log(jnp.maximum(jnp.sin(2 * jnp.pi * x), 0)), (-1, 0.5))
    x = np.append(sampler.sample(key, 100_000), sampler.icdf(U.astype(dtype)))
    assert not np.any((x > -0.5) & (x < 0))
    assert_mean(x[:100_000] > 0, 0.5)


def test_hints_find_what_the_search_misses(dtype):
    box = lambda x: jnp.where((x > 100) & (x < 100.1), 0, -jnp.inf)
    with fails_with("NO_MASS", "support=, hints="):
        jaxmc.inversion(box)
    np.testing.assert_allclose(jaxmc.inversion(box, hints=100.03).icdf(0.5), 100.05, rtol=1e-6)
    needle = lambda x: jnp.logaddexp(stats.norm.logpdf(x), stats.norm.logpdf(x, 37.3, 1e-3))
    np.testing.assert_allclose(jaxmc.inversion(needle, hints=[37.3]).cdf(20.0), 0.5, atol=1e-3)


@pytest.mark.parametrize("name", NOT_INTEGRABLE)
def test_densities_without_an_integral(name, dtype):
    with fails_with("NOT_INTEGRABLE"):
        jaxmc.inversion(*NOT_INTEGRABLE[name])


def test_other_failures():
    with fails_with("NOT_INTEGRABLE"):
        jaxmc.inversion(lambda x: -jnp.log(jnp.abs(x - 1)) - x**2)
    with fails_with("NAN_DENSITY", "support="):
        jaxmc.inversion(targets.gamma(2.0), LINE)
    with fails_with("TOLERANCE_NOT_MET", "float64"):
        jaxmc.inversion(targets.normal(), LINE, tolerance=1e-12)
    with fails_with("TOLERANCE_NOT_MET", "float64"):
        jaxmc.inversion(targets.normal(1e8), LINE)
    with fails_with("TOLERANCE_NOT_MET", "max_intervals"):
        jaxmc.inversion(lambda x: 3 * jnp.sin(3000 * x), (0, 1))


def test_a_looser_tolerance_is_met_with_fewer_intervals(x64):
    loose, tight = (jaxmc.inversion(targets.normal(), LINE, tolerance=t) for t in (1e-7, 1e-13))
    assert loose.num_intervals < tight.num_intervals
    assert np.abs(st.norm.cdf(tight.icdf(U)) - U).max() < 1e-13 and loose.u_error < 1e-7


def test_drawing_evaluates_no_density(key):
    sampler = jaxmc.inversion(lambda x: -jnp.cosh(x))
    assert "cosh" not in str(jax.make_jaxpr(lambda s: s.sample(key, 10**6))(sampler))


@pytest.mark.slow
@given(
    loc=hs.floats(-100, 100),
    exponent=hs.floats(-6, 6),
    df=hs.floats(0.7, 50),
    low=hs.floats(-30, 30) | hs.just(-np.inf),
    width=hs.floats(0.1, 50) | hs.just(np.inf),
    name=hs.sampled_from(["float32", "float64"]),
)
def test_icdf_is_monotone_and_draws_are_inside(loc, exponent, df, low, width, name):
    scale = 10**exponent
    support = ((loc + low) * scale, (loc + max(low, -30) + width) * scale)
    with jax.enable_x64(name == "float64"):
        logdensity = lambda x: -(df + 1) / 2 * jnp.log1p((x / scale - loc) ** 2 / df)
        sampler = jaxmc.inversion(logdensity, support)
        x = np.append(sampler.icdf(U), sampler.sample(jax.random.key(0), 500))
        assert np.all(np.diff(x[: U.size]) >= 0)
        assert np.all((sampler.support[0] < x) & (x < sampler.support[1]))


def test_eight_schools(key, dtype):
    y, sigma = EIGHT_SCHOOLS.effects, EIGHT_SCHOOLS.errors

    def mu_given(tau):
        variance = 1 / (1 / 25 + jnp.sum(1 / (sigma**2 + tau**2)))
        return variance * jnp.sum(y / (sigma**2 + tau**2)), jnp.sqrt(variance)

    def log_marginal(tau):
        mean, sd = mu_given(tau)
        likelihood = stats.norm.logpdf(y, mean, jnp.sqrt(sigma**2 + tau**2)).sum()
        return (
            stats.cauchy.logpdf(tau, 0, 5)
            + stats.norm.logpdf(mean, 0, 5)
            + likelihood
            + jnp.log(sd)
        )

    def theta_given(known):
        shrink = known["tau"] ** 2 / (sigma**2 + known["tau"] ** 2)
        theta = jaxmc.Normal(shrink * y + (1 - shrink) * known["mu"], sigma * jnp.sqrt(shrink))
        return jaxmc.transform(theta, lambda theta: known | {"theta": theta})

    def with_mu(tau):
        return jaxmc.transform(jaxmc.Normal(*mu_given(tau)), lambda mu: {"tau": tau, "mu": mu})

    posterior = jaxmc.compose(
        jaxmc.compose(jaxmc.inversion(log_marginal, (0, None)), with_mu), theta_given
    )
    draws = posterior.sample(key, 100_000)
    x = np.column_stack([draws["mu"], draws["tau"], draws["theta"]])
    assert_mean(x, *EIGHT_SCHOOLS.published.T)
    assert_mean(x**2, *EIGHT_SCHOOLS.published_squares.T)
    assert_mean(x, EIGHT_SCHOOLS.exact)
