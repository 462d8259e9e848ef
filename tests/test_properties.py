"""Properties that hold for every public builder and estimator, on inputs that nobody chose.

Each case compiles once and then tries `NUM_TRIALS` seeded inputs. A sampler joins through the
conformance catalogue, and a test here fails until a new public name has a row or a reason.
"""

import os
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from tests.conformance.catalogue import CASES

NUM_TRIALS = int(os.environ.get("NUM_TRIALS", 4))
KEY, INF = jax.random.key(0), np.inf


@pytest.fixture
def rng(request):
    return np.random.default_rng(zlib.crc32(request.node.name.encode()))


def bell(m, s):
    return lambda x: -jnp.sum(((x - m) / s) ** 2) / 2


def square(m, s):
    return lambda x: jnp.sum(((x - m) / s) ** 2)


def normal_pdf(m, s):
    return lambda x: jnp.exp(bell(m, s)(x)) / (2 * np.pi) ** 0.5 / s


def wide(m, s):
    return jaxmc.StudentT(5, m, 2 * s)


def flat(law):
    return law.sample(KEY, 4000).reshape(4000, -1)[:, 0]


# Builders of a law at the origin m in the units s.
PLACED = {
    **{n: getattr(jaxmc, n) for n in ("Normal", "Laplace", "Logistic", "Cauchy")},
    "Uniform": lambda m, s: jaxmc.Uniform(m, m + s),
    "StudentT": wide,
    "TruncatedNormal": lambda m, s: jaxmc.TruncatedNormal(m, s, m + s, m + 3 * s),
    "MultivariateNormal": lambda m, s: jaxmc.MultivariateNormal(m, s**2 * (1 + np.eye(2))),
    "MultivariateStudentT": lambda m, s: jaxmc.MultivariateStudentT(4, m, s**2 * np.eye(2)),
    "TruncatedMultivariateNormal": lambda m, s: jaxmc.TruncatedMultivariateNormal(
        m, s**2 * (1 + np.eye(2)), m + s
    ),
    "histogram": lambda m, s: jaxmc.histogram([1, 2], m + s * np.arange(3)),
    "tabulated": lambda m, s: jaxmc.tabulated([1, 2, 0], m + s * np.arange(3)),
    "truncate": lambda m, s: jaxmc.truncate(jaxmc.Logistic(m, s), m + s),
    "order_statistic": lambda m, s: jaxmc.order_statistic(jaxmc.Normal(m, s), 2, 5),
    "mixture": lambda m, s: jaxmc.mixture([s, 2 * s], [jaxmc.Normal(m, s), wide(m, s)]),
    "independent": lambda m, s: jaxmc.independent(jaxmc.Normal([m, m], s), 1),
    "simulator": lambda m, s: simulated(m, s),
    "inversion": lambda m, s: jaxmc.inversion(bell(m, s)),
    "ars": lambda m, s: jaxmc.ars(bell(m, s)),
    "ratio_of_uniforms": lambda m, s: jaxmc.ratio_of_uniforms(bell(m, s)),
    "certified": lambda m, s: jaxmc.certified(bell(m, s), (m - 9 * s, m + 9 * s)),
    "rejection": lambda m, s: jaxmc.rejection(bell(m, s), wide(m, s)),
    "uniform_in": lambda m, s: jaxmc.uniform_in(lambda x: x > m, m - s, m + s),
    "fit_proposal": lambda m, s: jaxmc.fit_proposal(bell(m, s), m + s),
    "from_logdensity": lambda m, s: jaxmc.from_logdensity(bell(m, s), initial=np.zeros(2)),
}
SCALED = {
    "Exponential": lambda _, s: jaxmc.Exponential(1 / s),
    "Gamma": lambda _, s: jaxmc.Gamma(0.7, 1 / s),
    "family": lambda _, s: jaxmc.family(lambda x, t: bell(0, t)(x), parameters=[(s, 2 * s)])(s),
}
# Estimators whose answer is 1, given a key, an origin and units.
ESTIMATES = {
    "expectation": lambda k, m, s: jaxmc.expectation(k, square(m, s), jaxmc.Normal(m, s), 2000),
    "expectation, sobol": lambda k, m, s: jaxmc.expectation(
        k, lambda x: (x < m + 0.3 * s) / 0.3, jaxmc.Uniform(m, m + s), 2048, method="sobol"
    ),
    "gradient_estimate": lambda k, m, s: scaled(
        jaxmc.gradient_estimate(
            k, lambda k, loc: jaxmc.expectation(k, lambda x: x > m, simulated(loc, s), 200), m
        ),
        st.norm.pdf(0) / s,
    ),
    "conditional_mc": lambda k, m, s: jaxmc.conditional_mc(
        k, square(m, s), jaxmc.Normal(m, s), 2000
    ),
    "stratified": lambda k, m, s: jaxmc.stratified(
        k, square(m, s), jaxmc.quantile_strata(jaxmc.Normal(m, s), 8), 2000
    ),
    "systematic": lambda k, m, s: jaxmc.systematic(
        k, lambda x: 3 * square(m, s)(x), jaxmc.Uniform(m, m + s), 2000
    ),
    "importance": lambda k, m, s: jaxmc.importance(k, bell(m, s), wide(m, s), 2000).expectation(
        square(m, s)
    ),
    "integrate": lambda k, m, s: jaxmc.integrate(k, normal_pdf(m, s), -INF, INF, 10_000),
    "integrate, a tail": lambda k, m, s: jaxmc.integrate(
        k, lambda x: 0.3 * (x / s) ** -1.3 / s, s, INF, 10_000
    ),
    "integrate, a pole": lambda k, m, s: jaxmc.integrate(
        k, lambda x: 0.2 * (x / s) ** -0.8 / s, 0, s, 10_000
    ),
    "tail_probability": lambda k, m, s: scaled(
        jaxmc.tail_probability(k, lambda x: x, jaxmc.Normal(m, s), m + 4 * s, 50_000), st.norm.sf(4)
    ),
}
EXEMPT = {
    "its draws have no units": "Bernoulli Beta Binomial ChiSquared Dirichlet Geometric "
    "Multinomial NegativeBinomial Poisson VonMises categorical discrete resample "
    "resample_particles sobol",
    "it only passes on the draws of a sampler or a function of the user's": "Custom accept_reject "
    "as_sampler compose inverse_cdf monahan random_sum_cdf sharded transform",
    "it is part of a row above": "Strata WeightedSamples find_bound find_mode grid_strata "
    "quantile_strata sample sir",
    "its draws are not independent, so it has tests of its own": "gibbs metropolis run_chains",
    "it has a test of its own in other units": "kl_divergence",
    "it builds no law and estimates nothing": "Bound Chains Estimate Info Sampler SamplingError "
    "SamplingWarning Status check classic extend interop plot summary tune_proposal",
}


def simulated(m, s):
    return jaxmc.simulator(lambda key: jaxmc.Normal(m, s).sample(key))


def scaled(estimate, unit):
    return estimate._replace(value=estimate.value / unit, stderr=estimate.stderr / unit)


def origins_and_units(rng, count):
    """Units over 24 orders of magnitude, and origins up to 30 of them from zero."""
    units = 10 ** rng.uniform(-12, 12, count)
    return units * rng.choice([0, 1, 30], count) * rng.uniform(-1, 1, count), units


def test_every_public_name_has_a_row_or_a_reason():
    rows = {name.split(",")[0] for name in PLACED | SCALED | ESTIMATES}
    assert rows | set(" ".join(EXEMPT.values()).split()) == set(jaxmc.__all__)


@pytest.mark.parametrize("name", PLACED | SCALED)
def test_units_and_origin_change_only_the_units_of_a_law(name, rng, dtype):
    build = (PLACED | SCALED)[name]
    plain = np.asarray(flat(build(0.0, 1.0)))
    for m, s in zip(*origins_and_units(rng, NUM_TRIALS), strict=True):
        m, s = float(m) * (name in PLACED), float(s)
        z = (np.asarray(flat(build(m, s)), float) - m) / s
        assert st.ks_2samp(z, plain, method="asymp").pvalue > 1e-6 / NUM_TRIALS, (m, s)


ON_THE_LINE = (
    "Normal Laplace Logistic Cauchy Uniform StudentT TruncatedNormal histogram tabulated truncate "
    "order_statistic mixture inversion ars fit_proposal Exponential Gamma"
).split()


@pytest.mark.parametrize("name", ON_THE_LINE)
def test_units_shift_an_entropy_and_leave_a_divergence(name, rng, dtype):
    def measure(m, s):
        law = (PLACED | SCALED)[name](m, s)
        return law.entropy() - np.log(s), jaxmc.kl_divergence(law, wide(m, s))

    plain = measure(0.0, 1.0)
    for m, s in zip(*origins_and_units(rng, NUM_TRIALS), strict=True):
        m, s = float(m) * (name in PLACED), float(s)
        np.testing.assert_allclose(measure(m, s), plain, atol=2e-4, err_msg=str((m, s)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATES)
def test_intervals_cover_in_any_units(name, rng, dtype):
    count = 25 * NUM_TRIALS
    inputs = jax.random.split(KEY, count), *origins_and_units(rng, count)
    one = lambda row: ESTIMATES[name](*row).interval()
    low, high = jax.jit(lambda inputs: jax.lax.map(one, inputs))(inputs)
    assert np.all(high - low < 0.5)
    # At a true rate of 92%, the least that the manual allows, this fails once in a million.
    assert np.sum((low <= 1) & (high >= 1)) >= st.binom.ppf(1e-6, count, 0.92)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_cdf])
def test_a_host_level_gives_the_float64_quantile_without_a_warning(name, rng):
    for _ in range(NUM_TRIALS):
        t, tail = float(rng.uniform(2, 3)), 10 ** rng.uniform(-12, -1, 8)
        u, law = np.append(tail, 1 - tail), CASES[name].build(t)
        found = np.asarray(law.icdf(u), float)
        # The other tail's own function never forms 1 - u, so it shows what float32 can give.
        reachable = np.append(law.icdf(jnp.asarray(tail)), law.isf(jnp.asarray(1 - u[8:])))
        assert np.allclose(found, reachable, rtol=1e-4), (t, u)


NO_CDF = ("Custom", "Multinomial", "batched")
COUNTS = {name: case.build for name, case in CASES.items() if hasattr(case.law(2.5), "pmf")}
COUNTS = {name: build for name, build in COUNTS.items() if not name.startswith(NO_CDF)} | {
    "truncate": lambda t: jaxmc.truncate(jaxmc.Poisson(t), 2),
    "mixture": lambda t: jaxmc.mixture([1, t], [jaxmc.Poisson(t), jaxmc.Binomial(9, 0.5)]),
}


@pytest.mark.parametrize("name", COUNTS)
def test_the_quantile_of_a_count_s_own_cdf_is_that_count(name, rng, dtype):
    k = np.arange(64)
    for t in rng.uniform(1.5, 3.5, NUM_TRIALS):
        law = COUNTS[name](float(t))
        below, above = law.cdf(k), law.sf(k)
        is_step = np.diff(below, prepend=0) > 16 * np.finfo(dtype).eps * below + 1e-30
        is_step &= below < 1
        np.testing.assert_array_equal(law.icdf(below)[is_step], k[is_step], err_msg=str(t))
        is_step &= (above > 0) & (above < 1 - 16 * np.finfo(dtype).eps)
        is_step &= -np.diff(above, prepend=1) > 16 * np.finfo(dtype).eps * above
        np.testing.assert_array_equal(law.isf(above)[is_step], k[is_step], err_msg=str(t))
