import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, assert_mean, fails_with
from tests.posteriors import cases
from tests.posteriors.cases import POSTERIORS

# Fits run for seconds, so they are tested with the optimiser on.
fitted = lambda test: pytest.mark.slow(pytest.mark.optimized(test))
RUNGS = {
    "beetles": "student",
    "ill-conditioned": "student",
    "two modes": "mixture",
    "funnel in 10-D": "hierarchical",
}


def assert_right(sampler, case, key):
    # A bias of the tolerance is then well within the test's five standard errors.
    assert_mean(case.statistics(jax.device_get(sampler.sample(key, 20_000))), case.means)
    assert 0 < sampler.total_variation <= 1e-3


@fitted
@pytest.mark.whole
@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriors_and_their_evidence(name, key, dtype):
    case = POSTERIORS[name]
    sampler = jaxmc.from_logdensity(case.logdensity, case.support, initial=case.initial)
    assert_right(sampler, case, key)
    assert sampler.method == RUNGS.get(name, sampler.method) and "acceptance_rate" in repr(sampler)
    if case.log_evidence is not None:
        assert_estimate(sampler.log_evidence, case.log_evidence, 1e-4)
        weighted = jaxmc.importance(
            key, case.logdensity, sampler.proposal, 50_000, support=case.support
        )
        assert_estimate(weighted.log_normalizer, case.log_evidence, 1e-4)


@fitted
@pytest.mark.sweep
def test_logistic_regression_agrees_with_nuts(key, lenient_ranks):
    import numpyro.infer

    logdensity = cases.logistic_regression()
    sampler = jaxmc.from_logdensity(logdensity, initial=np.zeros(25))
    nuts = numpyro.infer.NUTS(potential_fn=lambda x: -logdensity(x))
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=10_000, progress_bar=False)
    mcmc.run(key, init_params=jnp.zeros(25))
    theirs = np.asarray(mcmc.get_samples())
    assert_mean(sampler.sample(key, 10_000), theirs.mean(0), theirs.std(0) / 100)
    assert sampler.acceptance_rate > 0.1


@fitted
def test_a_target_that_is_too_hard_for_one_envelope_points_to_mcmc():
    with fails_with("TOLERANCE_NOT_MET", "MCMC"):
        jaxmc.from_logdensity(lambda x: -jnp.abs(x).sum(), initial=np.zeros(100), method="mixture")


@fitted
def test_a_hint_finds_a_remote_needle(key):
    needle = np.array([5e4, -2e4])

    def logdensity(x):
        return jnp.logaddexp(-x @ x / 2, -jnp.sum(((x - needle) / 0.5) ** 2) / 2 + np.log(4))

    x = jaxmc.sample(key, logdensity, 20_000, initial=np.zeros(2), hints=[needle + 1])
    assert_mean(x[:, 0] > 100, 0.5)


@pytest.mark.parametrize("initial", [None, 1.0, {"a": np.ones(1)}])
def test_the_line_is_inverted(initial, key, dtype):
    fn = lambda x: targets.gamma(2.5)(jax.tree.leaves(x)[0].sum())
    sampler = jaxmc.from_logdensity(fn, (0, None), initial=initial, tolerance=1e-3)
    assert sampler.method == "inversion" and 0 < sampler.total_variation < 1e-4
    x = sampler.sample(key, 2000)
    assert jax.tree.structure(x) == jax.tree.structure(initial or 0)
    assert_fits(jax.tree.leaves(x)[0], st.gamma(2.5).cdf)


@pytest.mark.slow
def test_certify_proves_the_envelope(key):
    fn = lambda p: -(p["a"] ** 2) / 2 - p["b"]
    sampler = jaxmc.from_logdensity(fn, {"a": (-8, 8), "b": (0, 20)}, certify=True)
    assert sampler.method == "certified" and sampler.total_variation == 0
    assert_fits(sampler.sample(key, 5000)["b"], st.expon.cdf)
    pole = jaxmc.from_logdensity(targets.gamma(0.5), (0, None), certify=True)
    assert pole.method == "inversion"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "laplace"}, {"log_bound": 4.0, "max_trials": 99}])
def test_the_laplace_fit_and_the_options_of_rejection(options, key):
    sampler = jaxmc.from_logdensity(lambda x: -x @ x / 2, initial=np.ones(2), **options)
    assert sampler.method == "laplace"
    assert_fits(sampler.sample(key, 2000)[:, 0], st.norm.cdf)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"method": "nuts"}, ValueError, "method must be"),
        ({"method": "inversion"}, ValueError, "for the line"),
        ({"hints": [1.0]}, ValueError, "hints must be a list of points"),
        ({"groups": ["x"]}, TypeError, "entries of a dict"),
        ({"groups": ["x"], "method": "student"}, ValueError, "Leave method="),
        ({"tolerance": 2}, ValueError, "tolerance"),
        ({"max_trails": 2}, TypeError, "max_trails"),
    ],
)
def test_mistakes_are_named(options, error, match):
    with pytest.raises(error, match=match):
        jaxmc.from_logdensity(lambda x: -x @ x, initial=np.zeros(2), **options)
