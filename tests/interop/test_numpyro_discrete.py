"""Discrete latent sites, against sums over all their joint values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import special, stats

from jaxmc import Status
from jaxmc.interop import numpyro_posterior
from tests.checks import assert_estimate, assert_mean, fails_with

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient_ranks")]
SUMMED = {"enumerate": "parallel"}
Y = np.array([0.1, 2.2, 1.1, -0.4])
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.5, 0.1, 0.4]])


def nested():
    mu = sample("mu", dist.Normal(1, 1))
    switch = sample("switch", dist.Bernoulli(0.4), infer=SUMMED)
    with plate("rows", 2, dim=-2):
        row = sample("row", dist.Binomial(2, 0.3 + 0.4 * switch), infer=SUMMED)
        with plate("columns", 2, dim=-1):
            cell = sample("cell", dist.Bernoulli(logits=mu - row), infer=SUMMED)
            sample("y", dist.Normal(mu * cell + row / 2), obs=Y.reshape(2, 2))
    numpyro.deterministic("total", cell.sum())


def hidden_markov():
    mu = sample("mu", dist.Normal(1, 1))
    switch = sample("switch", dist.Bernoulli(0.4), infer=SUMMED)

    def step(before, y):
        state = sample("state", dist.Categorical(jnp.asarray(MOVES)[before]), infer=SUMMED)
        sample("y", dist.Normal(mu * state, 0.5 + switch), obs=y)
        return state, None

    scan(step, jnp.int32(1), jnp.asarray(Y))


def bounded():
    mu = sample("mu", dist.Normal(1, 1))
    with plate("rows", 2):
        size = sample("size", dist.DiscreteUniform(1, 4), infer=SUMMED)
        sample("y", dist.Binomial(size, logits=mu), obs=np.array([3, 1]))


# The shape and the values of each discrete site.
SITES = {
    nested: {"switch": ((), range(2)), "row": ((2, 1), range(3)), "cell": ((2, 2), range(2))},
    hidden_markov: {"switch": ((), range(2)), "state": ((4,), range(3))},
    bounded: {"size": ((2,), range(1, 5))},
}


@pytest.mark.whole
@pytest.mark.parametrize("model", SITES)
def test_discrete_sites_are_summed_out_and_drawn(model, key):
    choices = [
        [np.reshape(own, shape) for own in itertools.product(values, repeat=int(np.prod(shape)))]
        for shape, values in SITES[model].values()
    ]
    everything = dict(
        zip(
            SITES[model], map(np.stack, zip(*itertools.product(*choices), strict=True)), strict=True
        )
    )
    mu = np.linspace(-5, 7, 121)
    joint = lambda mu, values: log_density(model, (), {}, values | {"mu": mu})[0]
    with numpyro.validation_enabled(False):
        log_p = jax.jit(jax.vmap(jax.vmap(joint, (None, 0)), (0, None)))(mu, everything)
    log_p = np.nan_to_num(np.asarray(log_p, float), nan=-np.inf)
    weights = special.softmax(log_p)

    posterior = numpyro_posterior(model)
    x = posterior.sample(key, 16_000)
    assert_estimate(posterior.log_evidence, special.logsumexp(log_p) + np.log(0.1), 1e-4)
    flat = lambda sites: np.column_stack([sites[k].reshape(len(sites[k]), -1) for k in everything])
    values, drawn = flat(everything), flat(x)
    assert_mean(drawn * x["mu"][:, None], mu @ weights @ values)
    products = lambda v: (v[:, :, None] * v[:, None]).reshape(len(v), -1)
    assert_mean(products(drawn), weights.sum(0) @ products(values))
    if model is nested:
        np.testing.assert_array_equal(x["total"], x["cell"].sum((1, 2)))


def test_lanes_of_data_have_their_own_discrete_sites(key, dtype):
    def model(y):
        mu = sample("mu", dist.Normal(1, 1))
        with plate("rows", len(y)):
            is_on = sample("is_on", dist.Bernoulli(0.4), infer=SUMMED)
            sample("y", dist.Normal(mu * is_on), obs=y)

    def fit(y):
        posterior = numpyro_posterior(model, (y,))
        return posterior.status, posterior.sample(key, 16_000)

    ys = np.stack([Y, np.nan * Y, 2 * Y[::-1]])
    with numpyro.validation_enabled(False):
        statuses, x = jax.jit(jax.vmap(fit))(ys)
        with fails_with("INVALID_PARAMETER", "'y'"):  # an observation outside its law's support
            fit(ys[1])
    assert statuses.tolist() == [Status.OK, Status.INVALID_PARAMETER, Status.OK]
    assert np.isnan(x["mu"][1]).all() and (x["is_on"][1] == -1).all()
    mu = np.linspace(-6, 9, 301)
    for lane in (0, 2):
        on, off = 0.4 * stats.norm.pdf(ys[lane], mu[:, None]), 0.6 * stats.norm.pdf(ys[lane])
        weights = stats.norm.pdf(mu, 1) * (on + off).prod(1)
        exact = (mu * weights) @ (on / (on + off)) / weights.sum()
        assert_mean(x["is_on"][lane] * x["mu"][lane][:, None], exact)


def test_entries_that_meet_outside_their_plate_are_named():
    def model():
        with plate("rows", 3):
            z = sample("z", dist.Bernoulli(0.5), infer=SUMMED)
        sample("y", dist.Normal(sample("mu", dist.Normal()) * z.sum()), obs=1.0)

    with fails_with("INVALID_PARAMETER", "'y' depends on several entries"):
        numpyro_posterior(model)


def test_a_site_that_is_not_marked_is_told_how_to_be():
    def model():
        sample(
            "y",
            dist.Normal(sample("mu", dist.Normal()) * sample("z", dist.Bernoulli(0.5))),
            obs=1.0,
        )

    with pytest.raises(TypeError, match=r"'z' is discrete.*'enumerate': 'parallel'"):
        numpyro_posterior(model)
