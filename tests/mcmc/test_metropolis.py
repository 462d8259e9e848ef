import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests import targets
from tests.checks import assert_estimate, fails_with

POSITIVE = (0, np.inf)


def multiplicative(x):
    return jaxmc.transform(jaxmc.Normal(jnp.log(x), 0.8), jnp.exp, jnp.log)


KERNELS = {
    "random walk": lambda: jaxmc.metropolis(targets.gamma(3.0), support=POSITIVE),
    "independence": lambda: jaxmc.metropolis(targets.gamma(3.0), jaxmc.Cauchy(1), support=POSITIVE),
    "general": lambda: jaxmc.metropolis(targets.gamma(3.0), multiplicative, support=POSITIVE),
    "invalid outside": lambda: jaxmc.metropolis(
        targets.gamma(3.0), lambda x: jaxmc.Normal(x, x), support=POSITIVE
    ),
}


@pytest.mark.optimized
@pytest.mark.parametrize("name", KERNELS)
def test_the_target_is_invariant(name, key, dtype):
    exact = st.gamma(3).rvs(20_000, random_state=0)
    chains = jaxmc.run_chains(
        key, KERNELS[name](), exact, 1, num_chains=exact.size, num_warmup=0, thin=50, per_chain=True
    )
    assert np.mean(chains.samples[:, 0] != exact.astype(dtype)) > 0.95
    assert_fits(chains.samples, st.gamma(3).cdf)


def test_the_hastings_term(key, dtype):
    estimate = jaxmc.run_chains(key, KERNELS["general"](), 1, 5000).expectation(lambda x: x)
    assert_estimate(estimate, 3)
    assert estimate.stderr < 0.05


def test_warm_up_learns_scales_and_correlations(key, dtype):
    scales = np.array([1e-4, 1, 1e3])
    normal = jaxmc.MultivariateNormal(
        5 * scales, (0.98 + 0.02 * np.eye(3)) * np.outer(scales, scales)
    )
    kernel = jaxmc.metropolis(lambda p: normal.log_prob(jnp.append(p["a"], p["b"])))
    chains = jaxmc.run_chains(key, kernel, {"a": 0, "b": [0, 0]}, 4000)
    assert 0.2 < chains.acceptance_rate < 0.45 and chains.ess["b"].min() > 800
    assert_estimate(chains.expectation(lambda p: jnp.append(p["a"], p["b"])), 5 * scales)


def test_a_given_scale_is_kept_and_a_rejection_repeats_the_point(key):
    chains = jaxmc.run_chains(
        key, jaxmc.metropolis(lambda x: 0.0, support=(0, 1), scale=10), 0.5, 20_000
    )
    repeats = np.mean(np.diff(chains.samples) == 0)
    assert chains.samples.min() > 0 and chains.samples.max() < 1
    np.testing.assert_allclose([1 - repeats, chains.acceptance_rate], st.norm.pdf(0) / 10, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "initial", "status", "match"),
    [
        ({}, 1.0, "NAN_DENSITY", "support="),
        ({}, -1.0, "NAN_DENSITY", "x = -1"),
        ({"support": POSITIVE}, -1.0, "INVALID_PARAMETER", "cannot start"),
        ({"support": POSITIVE, "scale": 0}, 1.0, "INVALID_PARAMETER", "scale"),
        ({"proposal": jaxmc.Uniform()}, 2.0, "INVALID_PARAMETER", "never leave"),
    ],
)
def test_failures(options, initial, status, match, key):
    run = lambda: jaxmc.run_chains(
        key, jaxmc.metropolis(targets.gamma(3.0), **options), initial, 100
    )
    with fails_with(status, match):
        run()
    chains = jax.jit(run)()
    assert chains.status == jaxmc.Status[status] and np.isnan(chains.samples).all()


def test_a_proposal_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        jaxmc.metropolis(lambda x: -x @ x, jaxmc.Normal()).init(jnp.zeros(2))


def test_a_step_refuses_its_gradient(key):
    def move(mean):
        kernel = jaxmc.metropolis(lambda x: -((x - mean) ** 2))
        return kernel.step(key, kernel.init(0.0))[0].position

    with pytest.raises(TypeError, match="Markov chain"):
        jax.grad(move)(1.0)
