"""Models that NUTS would draw from without a word, though not from the law that was meant."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special as sp
import scipy.stats as st
from jax.scipy.special import expit, ndtr
from numpyro import handlers, sample
from numpyro.distributions import transforms as T

import jaxmc
from jaxmc.interop import numpyro_posterior
from tests.checks import assert_estimate, assert_mean, fails_with

pytestmark = pytest.mark.usefixtures("lenient_ranks")

Y = np.array([1.0, 2, 3])
HALVES = np.array([0.5, 0.5])


def shifted(start, base=None):
    return dist.TransformedDistribution(
        base or dist.Exponential(1.0), T.AffineTransform(start, 1.0)
    )


def with_likelihood(prior, law, y, **options):
    return lambda: sample("y", law(sample("x", prior)), obs=jnp.asarray(y), **options)


def scaled_prior():
    with handlers.scale(scale=3.0):
        sample("x", dist.Exponential(1.0))


NORMAL = dist.Normal(0.0, 5.0), st.norm(0, 5).pdf
GAPS = np.array([0.2, np.nan, 0.5, 0.7])
# Each model of one latent site x, its joint density by SciPy, and a range that holds the mass.
RIGHT = {
    "a shifted law": (
        with_likelihood(NORMAL[0], shifted, Y),
        lambda x: NORMAL[1](x) * st.expon.pdf(Y, x).prod(),
        (-9, 1),
    ),
    "a shift after an exponential": (
        with_likelihood(NORMAL[0], lambda x: shifted(x, dist.LogNormal()), Y),
        lambda x: NORMAL[1](x) * st.lognorm.pdf(Y, 1, x).prod(),
        (-25, 1),
    ),
    "a shifted prior": (
        with_likelihood(shifted(2.0), dist.Normal, 1.0),
        lambda x: st.expon.pdf(x, 2) * st.norm.pdf(1, x),
        (2, 9),
    ),
    "a mixture of uniforms": (
        with_likelihood(
            dist.Uniform(0.0, 4.0),
            lambda x: dist.MixtureGeneral(
                dist.Categorical(HALVES), [dist.Uniform(0.0, x), dist.Uniform(0.0, 5.0)]
            ),
            Y,
        ),
        lambda x: np.prod(st.uniform.pdf(Y, 0, x) / 2 + 0.1) / 4,
        (1e-9, 4),
    ),
    "a prior of two pieces": (
        lambda: sample(
            "x",
            dist.MixtureGeneral(
                dist.Categorical(HALVES), [dist.Uniform(0.0, 1.0), dist.Uniform(2.0, 4.0)]
            ),
        ),
        lambda x: (st.uniform.pdf(x) + st.uniform.pdf(x, 2, 2)) / 2,
        (0, 4),
    ),
    "a rate that may be negative": (
        with_likelihood(dist.Normal(), dist.Poisson, [0, 0]),
        lambda x: st.norm.pdf(x) * np.exp(-2 * x),
        (0, 9),
    ),
    "a scale that may be negative": (
        with_likelihood(dist.Normal(), lambda x: dist.Normal(0.0, x), Y),
        lambda x: st.norm.pdf(x) * st.norm.pdf(Y, 0, x).prod(),
        (1e-3, 9),
    ),
    "a chance that may pass 1": (
        with_likelihood(dist.Normal(0.5, 1.0), dist.Bernoulli, [1, 1]),
        lambda x: st.norm.pdf(x, 0.5) * x**2,
        (0, 1),
    ),
    "a correlation that may pass 1": (
        with_likelihood(
            dist.Normal(),
            lambda x: dist.MultivariateNormal(0.0, jnp.array([[1, x], [x, 1]])),
            [1.0, 0.2],
        ),
        lambda x: st.norm.pdf(x) * st.multivariate_normal.pdf([1, 0.2], cov=[[1, x], [x, 1]]),
        (-0.9999, 0.9999),
    ),
    "missing entries": (
        with_likelihood(
            dist.LogNormal(0.5, 0.5),
            lambda x: dist.Beta(x, 2.0).expand([4]),
            GAPS,
            obs_mask=~np.isnan(GAPS),
        ),
        lambda x: (
            st.lognorm.pdf(x, 0.5, 0, np.exp(0.5)) * st.beta.pdf([0.2, 0.5, 0.7], x, 2).prod()
        ),
        (1e-3, 15),
    ),
    "a tempered prior": (scaled_prior, lambda x: np.exp(-3 * x), (0, 9)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_the_density_is_zero_where_a_law_has_no_mass(name, key, dtype):
    model, density, (low, high) = RIGHT[name]
    x = low + (high - low) * (np.arange(2000) + 0.5) / 2000
    masses = np.array([density(point) for point in x]) * (high - low) / x.size
    posterior = numpyro_posterior(model)
    assert_mean(posterior.sample(key, 20_000)["x"], masses @ x / masses.sum())
    found = posterior.log_evidence
    assert_estimate(
        found._replace(stderr=found.stderr + 2e-5), np.log(masses.sum())
    )  # the grid's error


def by_label(labels, pick=lambda effects, labels: effects[labels]):
    effects = sample("effects", dist.Normal().expand([3]))
    sample("y", dist.Normal(pick(effects, labels)), obs=jnp.ones(len(labels)))


def in_a_plate(y, column=False):
    with numpyro.plate("rows", 20):
        means = sample("means", dist.Normal())
        sample("y", dist.Normal(means[:, None] if column else means), obs=y)


def with_weights(count):
    weights = sample("weights", dist.Uniform().expand([count]))
    sample("y", dist.Categorical(weights), obs=jnp.array([0, 1, 1]))


LABELS = np.array([1, 1, 2, 2, 3, 3])
SLIPS = {
    "labels from 1": (by_label, (LABELS,), IndexError, "site 'y'.*index 3.*size 3.*subtract 1"),
    "take": (by_label, (LABELS, jnp.take), IndexError, "index 3"),
    "a negative label": (by_label, (-LABELS - 1,), IndexError, "index -4"),
    "a column of data": (
        in_a_plate,
        (np.ones((20, 1)),),
        ValueError,
        r"'y'.*\(20, 1\).*\(20,\).*400",
    ),
    "a column of means": (in_a_plate, (np.ones(20), True), ValueError, "400 terms"),
    "three weights": (with_weights, (3,), jaxmc.SamplingError, "'y', `probs`.*add up to 1"),
    "two weights": (with_weights, (2,), jaxmc.SamplingError, "'y', `probs`.*add up to 1"),
    "a fixed scale": (
        with_likelihood(dist.Normal(), lambda x: dist.Normal(x, -1.0), Y),
        (),
        jaxmc.SamplingError,
        "`scale`",
    ),
    "a rate": (
        with_likelihood(dist.HalfNormal(), lambda x: dist.Poisson(-x - 1), 0),
        (),
        jaxmc.SamplingError,
        "`rate`.*every point",
    ),
    "a fixed shift": (
        with_likelihood(dist.HalfNormal(), lambda x: shifted(1.5, dist.Exponential(x)), Y),
        (),
        jaxmc.SamplingError,
        r"'y'\[0\]",
    ),
    "missing counts": (
        with_likelihood(dist.HalfNormal(), dist.Poisson, [1, 0], obs_mask=np.array([True, False])),
        (),
        TypeError,
        "handlers.mask",
    ),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_named(name):
    model, args, error, match = SLIPS[name]
    with pytest.raises(error, match=match):
        numpyro_posterior(model, args)


def test_a_known_index_is_named_under_jit_too():
    with pytest.raises(IndexError, match="index 3"):
        jax.eval_shape(
            lambda scale: numpyro_posterior(by_label, (LABELS, lambda x, i: scale * x[i])).status,
            1.0,
        )


def regression(link, outlier):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=200), outlier)
    y = np.append(rng.random(200) < sp.ndtr(x[:-1]), 0).astype(int)
    return with_likelihood(dist.Normal(0.0, 2.0), lambda b: link(b * x), y), x, y


LINKS = {
    "probit": lambda eta: dist.Bernoulli(ndtr(eta)),
    "binomial": lambda eta: dist.Binomial(1, expit(eta)),
    "categorical": lambda eta: dist.Categorical(jnp.stack([1 - expit(eta), expit(eta)], -1)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rounding in the log-density")
@pytest.mark.parametrize("name", LINKS)
def test_a_probability_that_is_clipped_or_lost_is_named(name):
    with fails_with("TOLERANCE_NOT_MET", "(?s)'y'.*logits"):
        numpyro_posterior(regression(LINKS[name], 12.0 if name == "probit" else 25.0)[0])


@pytest.mark.slow
def test_a_clip_of_the_users_is_warned_of_and_its_remedy_is_right(key):
    clipped = lambda eta: dist.Bernoulli(jnp.clip(ndtr(eta), 1e-4, 1 - 1e-4))
    with pytest.warns(jaxmc.SamplingWarning, match="clip.*'y'.*logits"):
        numpyro_posterior(regression(clipped, 12.0)[0])
    log_ndtr = jax.scipy.special.log_ndtr
    model, x, y = regression(
        lambda eta: dist.Bernoulli(logits=log_ndtr(eta) - log_ndtr(-eta)), 12.0
    )
    b = np.linspace(0, 1, 500)
    weights = sp.softmax(sp.log_ndtr(np.outer(b, x * (2 * y - 1))).sum(1) - b**2 / 8)
    assert_mean(numpyro_posterior(model).sample(key, 20_000)["x"], weights @ b)


@pytest.mark.slow
def test_a_clip_that_changes_nothing_is_let_through():
    assert numpyro_posterior(regression(LINKS["probit"], -12.0)[0]).status == jaxmc.Status.OK
