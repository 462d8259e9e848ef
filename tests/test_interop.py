"""Against the real NumPyro, Distrax and TFP."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from numpyro import infer

import jaxmc
from jaxmc._src.base.status import Outcome
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc.interop import numpyro_gibbs_fn, to_numpyro
from tests import targets
from tests.checks import assert_estimate, fails_with

pytestmark = pytest.mark.usefixtures("lenient_ranks")


def gamma_site(shape):
    return to_numpyro(jaxmc.inversion(targets.gamma(shape), (0, None)))


def counts_model():
    """The posterior of the rate is Gamma(12, 3)."""
    rate = numpyro.sample("rate", gamma_site(3.0))
    with numpyro.plate("data", 2):
        numpyro.sample("counts", dist.Poisson(rate), obs=jnp.array([4, 5]))


def run(kernel, key, num_samples=2000):
    mcmc = infer.MCMC(kernel, num_warmup=300, num_samples=num_samples, progress_bar=False)
    mcmc.run(key)
    return jaxmc.Chains(mcmc.get_samples(group_by_chain=True), 1.0, *Outcome.ok())


def test_prior_predictive_with_plates_and_batches(key):
    def model():
        with numpyro.plate("items", 3):
            numpyro.sample("rate", gamma_site(3.0))
            numpyro.sample("k", to_numpyro(jaxmc.categorical([1, 1])))
            numpyro.sample("z", to_numpyro(jaxmc.Normal(jnp.arange(3))))

    draws = infer.Predictive(model, num_samples=2000)(key)
    assert {value.shape for value in draws.values()} == {(2000, 3)}
    assert_fits(draws["rate"], st.gamma(3).cdf)
    assert_fits(draws["z"] - np.arange(3), st.norm.cdf)


def test_a_mixture_of_dirichlets_lives_on_the_simplex():
    parts = [jaxmc.Dirichlet([1, 2, 3]), jaxmc.Dirichlet([4, 1, 1])]
    for weights in ([1, 2], [[1, 2], [2, 1]]):
        assert to_numpyro(jaxmc.mixture(weights, parts)).support is dist.constraints.simplex
    mixed = jaxmc.mixture([1, 1], [parts[0], jaxmc.MultivariateNormal(jnp.zeros(3), jnp.eye(3))])
    assert to_numpyro(mixed).support(-jnp.ones(3))


@pytest.mark.parametrize(
    "build",
    [
        lambda p: jaxmc.categorical([1, p, 2]),
        lambda p: jaxmc.Binomial(7, p),
        lambda p: jaxmc.discrete(lambda k: p * k, (2, 6)),
        lambda p: jaxmc.truncate(jaxmc.Poisson(p), 1, 5),
        lambda p: jaxmc.mixture([1, p], [jaxmc.Binomial(3, p), jaxmc.categorical([1, 1])]),
    ],
)
def test_numpyro_sums_over_a_finite_law(build):
    from numpyro.contrib import funsor

    def model(p):
        k = numpyro.sample("k", to_numpyro(build(p)), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(k), obs=2.5)

    evidence = jax.jit(lambda p: funsor.log_density(funsor.enum(model, -1), (p,), {}, {})[0])
    k = np.arange(8)
    expected = np.exp(build(0.3).log_prob(k)) @ st.norm.pdf(2.5, k)
    np.testing.assert_allclose(np.exp(evidence(0.3)), expected, rtol=1e-5)
    assert not to_numpyro(jaxmc.Poisson(2)).has_enumerate_support


@pytest.mark.slow
def test_nuts(key):
    assert_estimate(run(infer.NUTS(counts_model), key).expectation(lambda p: p["rate"]), 4)


@pytest.mark.slow
def test_nuts_sees_the_normaliser_of_a_site_that_depends_on_a_latent(key):
    def model():
        precision = numpyro.sample("precision", to_numpyro(jaxmc.Gamma(2)))
        site = to_numpyro(jaxmc.inversion(lambda x: -precision * x**2 / 2))
        numpyro.sample("x", site, obs=jnp.array([1.0, -1, 2, 0]))

    assert_estimate(run(infer.NUTS(model), key, 500).expectation(lambda p: p["precision"]), 1)


@pytest.mark.slow
def test_svi_through_reparameterised_draws(key):
    def guide():
        shape, rate = (
            numpyro.param(name, 2.0, constraint=dist.constraints.positive) for name in "ab"
        )
        logdensity = lambda x: (shape - 1) * jnp.log(x) - rate * x
        numpyro.sample("rate", to_numpyro(jaxmc.inversion(logdensity, (0, None))))

    optimizer = numpyro.optim.Adam(lambda step: 0.1 * 0.994**step)
    svi = infer.SVI(counts_model, guide, optimizer, infer.Trace_ELBO(num_particles=16))
    params = svi.run(key, 600, progress_bar=False).params
    np.testing.assert_allclose([params["a"], params["b"]], [12, 3], rtol=0.15)


@pytest.mark.parametrize("ends", [(0, 2), (1, np.inf), (-np.inf, -1), (-np.inf, np.inf)])
def test_the_bijection_onto_a_support(ends):
    bijection = dist.transforms.biject_to(to_numpyro(jaxmc.TruncatedNormal(0, 1, *ends)).support)
    x = bijection(0.7)
    assert ends[0] < x < ends[1]
    np.testing.assert_allclose(bijection.inv(x), 0.7, rtol=1e-5)
    np.testing.assert_allclose(
        bijection.log_abs_det_jacobian(0.7, x), np.log(jax.grad(bijection)(0.7)), 1e-5
    )


@pytest.mark.slow
def test_ars_inside_hmc_gibbs(key):
    def model():
        mean = numpyro.sample("mean", dist.Normal())
        x = numpyro.sample("x", dist.Normal(mean))
        numpyro.sample("y", dist.Normal(x), obs=3.0)

    def conditional(sites):
        return jaxmc.ars(lambda x: infer.util.log_density(model, (), {}, sites | {"x": x})[0])

    kernel = infer.HMCGibbs(infer.NUTS(model), numpyro_gibbs_fn({"x": conditional}), ["x"])
    assert_estimate(run(kernel, key).expectation(lambda p: jnp.stack([p["mean"], p["x"]])), [1, 2])


# Those that need a nightly build are kept out of `make test`.
LIBRARIES = [
    "numpyro",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("distrax", "tfp")),
]


def distributions(library):
    if library == "numpyro":
        return dist
    if library == "distrax":
        import distrax

        return distrax
    from tensorflow_probability.substrates import jax as tfp

    return tfp.distributions


@pytest.mark.parametrize("library", LIBRARIES)
def test_their_distributions_are_proposals(library, key):
    theirs = distributions(library)
    sampler = jaxmc.rejection(lambda x: -x @ x / 2, theirs.Laplace(jnp.zeros(2), 1.0))
    np.testing.assert_allclose(sampler.log_bound, 1 + 2 * np.log(2), rtol=1e-4)
    assert_fits(sampler.sample(key, 20_000), st.norm.cdf)
    slope = jax.grad(lambda m: jaxmc.expectation(key, lambda x: x, theirs.Normal(m, 1.0), 99).value)
    np.testing.assert_allclose(slope(0.0), 1, rtol=1e-5)
    with fails_with("UNBOUNDED_RATIO", "misses"):
        jaxmc.rejection(targets.normal(), theirs.Gamma(1.0, 1.0))


# A law, its parameters, a point inside its support, and points below and above it.
SUPPORTS = [
    ("Exponential", (1.0,), 0.5, -1.0, None),
    ("Gamma", (1.0, 1.0), 0.5, -1.0, None),
    ("Beta", (1.0, 1.0), 0.5, -1.0, 2.0),
    ("Uniform", (0.0, 1.0), 0.5, -1.0, 2.0),
    ("HalfNormal", (1.0,), 0.5, -1.0, None),
    ("LogNormal", (0.0, 1.0), 0.5, -1.0, None),
    ("Pareto", (1.0, 1.0), 2.0, 0.5, None),
    ("Poisson", (3.0,), 2, -1, None),
    ("Bernoulli", (0.3,), 1, -1, 2),
]


@pytest.mark.parametrize("library", LIBRARIES)
def test_their_laws_are_masked_outside_their_supports(library):
    module = distributions(library)
    options = {"validate_args": False} if library == "numpyro" else {}
    for name, parameters, inside, below, above in SUPPORTS:
        if not hasattr(module, name):
            continue
        theirs = getattr(module, name)(*parameters, **options)
        ours = jaxmc.as_sampler(theirs)
        np.testing.assert_allclose(ours.log_prob(inside), theirs.log_prob(inside), 1e-6, 1e-6)
        for x, level in [(below, 0)] + [(above, 1)] * (above is not None):
            assert ours.log_prob(x) == -np.inf, name
            with contextlib.suppress(NotImplementedError):  # not all of them have a CDF
                assert ours.cdf(x) == level, name


def test_importing_loads_no_extra_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxmc\n"
        "assert dict(jax.config.values) == before\n"
        "extras = {'numpyro', 'distrax', 'tensorflow_probability', 'matplotlib', 'arviz'}\n"
        "assert not extras & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # refused once a back end has started\n"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("module", "use", "extra"),
    [
        ("numpyro", lambda: to_numpyro(jaxmc.Normal()), "numpyro"),
        ("matplotlib.pyplot", lambda: jaxmc.plot.draws(np.arange(9.0)), "plot"),
        ("arviz", lambda: jaxmc.Chains(np.zeros((1, 9)), 1.0, *Outcome.ok()).to_arviz(), "arviz"),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, use, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install '\.\[{extra}\]'"):
        use()
