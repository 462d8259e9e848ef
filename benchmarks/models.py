"""NumPyro models of everyday shapes, whose data are drawn from the models themselves.

Each takes the observations `y`. `observations` draws them, given the parameters in `SMALL` or
`GROUPED`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, handlers, sample


def fixed(*shape):
    """Standard normal covariates, which are the same at every call."""
    return np.random.default_rng(shape).normal(size=shape)


def normals(name, size, loc=0.0, scale=1.0):
    return sample(name, dist.Normal(loc, scale).expand([size]).to_event(1))


def scale(name, size=2.0):
    return sample(name, dist.HalfNormal(size))


def linear(y):
    x = 100 + 15 * fixed(500, 3)
    mean = sample("a", dist.Normal(0, 100)) + jnp.dot(x, normals("b", 3))
    sample("y", dist.Normal(mean, scale("sigma", 30.0)), obs=y)


def logistic(y):
    sample("y", dist.Bernoulli(logits=jnp.dot(fixed(3000, 6), normals("b", 6))), obs=y)


def growth(y):
    age = np.linspace(1, 30, 27)
    top, gain = sample("top", dist.Normal(0, 100)), sample("gain", dist.Normal(0, 100))
    rate = sample("rate", dist.Uniform(0.5, 1))
    sample("y", dist.Normal(top - gain * rate**age, scale("sigma")), obs=y)


def volatility(y):
    """GARCH(1, 1). Without observations it makes them, from standard normal shocks."""
    floor, shares = scale("floor"), sample("shares", dist.Dirichlet(jnp.ones(3)))

    def step(variance, x):
        x = x * jnp.sqrt(variance) if y is None else x
        return floor + shares[0] * x**2 + shares[1] * variance, (variance, x)

    _, (variances, x) = jax.lax.scan(step, 1.0, fixed(200) if y is None else y)
    sample("y", dist.Normal(0, jnp.sqrt(variances)), obs=x)


def regimes(y):
    """A hidden Markov model with two states, by the forward algorithm."""
    stay = sample("stay", dist.Beta(2, 2).expand([2]).to_event(1))
    # The means are ordered, since NUTS could not mix between the two ways to label the states.
    means = sample("low", dist.Normal(0, 1)) + jnp.arange(2) * scale("gap", 5.0)
    if y is None:
        return sample("y", dist.Normal(means[np.arange(100) // 12 % 2], 1))
    log_moves = jnp.log(jnp.where(jnp.eye(2, dtype=bool), stay[:, None], 1 - stay[:, None]))
    seen = dist.Normal(means, 1).log_prob(y[:, None])
    step = lambda before, now: (jax.nn.logsumexp(before[:, None] + log_moves, 0) + now, None)
    return factor("y", jax.nn.logsumexp(jax.lax.scan(step, seen[0], seen[1:])[0]))


def two_normals(y):
    share, low = sample("share", dist.Beta(2, 2)), sample("low", dist.Normal(0, 5))
    parts = dist.Normal(jnp.stack([low, low + scale("gap", 5.0)]), scale("sigma"))
    law = dist.MixtureSameFamily(dist.Categorical(jnp.stack([share, 1 - share])), parts)
    sample("y", law.expand([1000]), obs=y)


def process(y):
    squares = np.subtract.outer(*2 * [np.arange(12.0)]) ** 2
    kernel = scale("size") ** 2 * jnp.exp(-squares / sample("length", dist.Gamma(9, 3)) ** 2 / 2)
    noise = sample("noise", dist.LogNormal(-1, 0.5)) ** 2 * jnp.eye(12)
    sample("y", dist.MultivariateNormal(0, kernel + noise), obs=y)


def trials(y, is_centred=True):
    """Eight studies with known errors."""
    mean, tau = sample("mean", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    effects = normals("effects", 8, mean, tau) if is_centred else mean + tau * normals("z", 8)
    sample("y", dist.Normal(effects, np.linspace(9, 18, 8)), obs=y)


def binomial_groups(y):
    logits = normals("logits", 12, sample("mean", dist.Normal(0, 10)), scale("tau"))
    sample("y", dist.Binomial(np.arange(50, 410, 30), logits=logits), obs=y)


def overdispersed(y):
    trend = jnp.dot(np.vander(np.linspace(-1, 1, 40), 4), normals("b", 4, scale=5.0))
    sample("y", dist.Poisson(jnp.exp(trend + normals("years", 40, scale=scale("tau")))), obs=y)


def intercepts(y):
    levels = normals("levels", 85, sample("mean", dist.Normal(0, 10)), scale("tau"))
    group = np.random.default_rng(0).integers(85, size=900)
    mean = levels[group] + sample("slope", dist.Normal(0, 10)) * fixed(900)
    sample("y", dist.Normal(mean, scale("sigma")), obs=y)


def lines(y):
    levels = normals("levels", 30, sample("level", dist.Normal(0, 10)), scale("tau"))
    slopes = normals("slopes", 30, sample("slope", dist.Normal(0, 10)), scale("omega"))
    sample(
        "y",
        dist.Normal(levels[:, None] + slopes[:, None] * np.arange(-2, 3), scale("sigma")),
        obs=y,
    )


def items(y):
    logits = scale("tau") * normals("abilities", 1000)[:, None] - normals("hardness", 5, scale=3.0)
    sample("y", dist.Bernoulli(logits=logits), obs=y)


SMALL = {
    "a linear regression, 500 rows": (linear, {"a": 20.0, "sigma": 18.0}),
    "a logistic regression, 3000 rows": (logistic, {}),
    "a growth curve, 27 rows": (growth, {"top": 2.6, "gain": 1.0, "rate": 0.87, "sigma": 0.1}),
    "GARCH, 200 steps": (volatility, {"floor": 0.3, "shares": np.array([0.4, 0.3, 0.3])}),
    "a hidden Markov model, 100 steps": (regimes, {"gap": 5.0}),
    "two normals, 1000 rows": (two_normals, {"share": 0.4, "gap": 5.0, "sigma": 1.0}),
    "a Gaussian process, 12 rows": (process, {"size": 2.0}),
    "8 studies, non-centred": (lambda y: trials(y, is_centred=False), {"tau": 3.0}),
}
GROUPED = {
    "8 studies, centred": (trials, {"tau": 3.0}),
    "12 binomial groups": (binomial_groups, {"mean": -2.5, "tau": 0.4}),
    "40 Poisson years": (overdispersed, {"b": np.array([-0.2, 0.1, 1.2, 4.3]), "tau": 0.05}),
    "30 groups with a line each": (lines, {"tau": 2.0, "omega": 0.5, "sigma": 0.8}),
    "85 normal intercepts": (intercepts, {"tau": 0.3, "sigma": 0.8}),
    "1000 people and 5 items": (items, {"tau": 0.8, "hardness": -np.linspace(0.2, 2.7, 5)}),
}


def observations(model, truth, seed):
    known = handlers.substitute(handlers.seed(model, seed), truth)
    return jax.block_until_ready(handlers.trace(known).get_trace(None)["y"]["value"])
