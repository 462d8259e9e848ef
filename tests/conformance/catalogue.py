"""Every kind of sampler, for the conformance suite. A new sampler adds one entry here."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats as st

import jaxmc
from tests import targets

T, OTHER_T = 2.5, 3.25


class Case(NamedTuple):
    """A family with one parameter t near 2.5, and the SciPy law of a scalar view of its draws."""

    build: Callable
    law: Callable
    view: Callable | None = None
    event: Any = ()
    has_cdf: bool = False
    is_traceable: bool = True
    gradients: str = "draws expectation probability"  # those that are given


class Law(NamedTuple):
    cdf: Callable


def covariance(t):
    return jnp.array([[1.0, 0.5], [0.5, 2.0]]) * t


def tilted(t):
    def propose(key):
        x, u = jax.random.uniform(key, (2,))
        return x, u < x**t

    return jaxmc.accept_reject(propose)


def pytree_rejection(t):
    def logdensity(point):
        return targets.gamma(t)(point["a"]) - jnp.sum(point["b"] ** 2) / 2

    support, initial = {"a": (0, None)}, {"a": 1.0, "b": jnp.zeros(2)}
    proposal = jaxmc.fit_proposal(logdensity, initial, support=support)
    return jaxmc.rejection(logdensity, proposal, support=support)


def numpyro_gumbel(t):
    import numpyro.distributions

    return jaxmc.as_sampler(numpyro.distributions.Gumbel(t, 1.0))


def cosine(t):
    base = jaxmc.inverse_cdf(lambda u: t * jnp.sqrt(u))
    return jaxmc.monahan(base, lambda k: jnp.pi**2 / (4 * (2 * k + 1) * (2 * k + 2)))


def two_waits(t):
    wait = jaxmc.Exponential(1 / t)

    def step(time, key):
        return time + wait.sample(key), None

    return jaxmc.simulator(lambda key: jax.lax.scan(step, 0.0, jax.random.split(key))[0])


def three_weights(t):
    return st.rv_discrete(values=(range(3), np.array([1, t, 3]) / (4 + t)))


def scalar(build, law):
    return Case(build, law, has_cdf=True)


def first(x):
    return x[..., 0]


@functools.cache
def gamma_family(has_x64):
    with jax.core.eval_context():
        return jaxmc.family(
            lambda x, a: targets.gamma(a)(x),
            POSITIVE,
            parameters=[(1, 5)],
            tolerance=5e-9 if has_x64 else None,
        )


POSITIVE = (0, jnp.inf)
CASES = {
    "Uniform": scalar(lambda t: jaxmc.Uniform(-1, t), lambda t: st.uniform(-1, t + 1)),
    "Exponential": scalar(jaxmc.Exponential, lambda t: st.expon(0, 1 / t)),
    "Normal": scalar(lambda t: jaxmc.Normal(1, t), lambda t: st.norm(1, t)),
    "Laplace": scalar(lambda t: jaxmc.Laplace(1, t), lambda t: st.laplace(1, t)),
    "Cauchy": scalar(lambda t: jaxmc.Cauchy(1, t), lambda t: st.cauchy(1, t)),
    "Logistic": scalar(lambda t: jaxmc.Logistic(1, t), lambda t: st.logistic(1, t)),
    "StudentT": scalar(lambda t: jaxmc.StudentT(t, 1, 2), lambda t: st.t(t, 1, 2)),
    "TruncatedNormal": scalar(
        lambda t: jaxmc.TruncatedNormal(t, 2, 0, 4), lambda t: st.truncnorm(-t / 2, 2 - t / 2, t, 2)
    ),
    "Gamma": scalar(lambda t: jaxmc.Gamma(t, 2), lambda t: st.gamma(t, 0, 0.5)),
    "ChiSquared": scalar(jaxmc.ChiSquared, st.chi2),
    "Beta": scalar(lambda t: jaxmc.Beta(0.7, t), lambda t: st.beta(0.7, t)),
    "Dirichlet": Case(
        lambda t: jaxmc.Dirichlet(jnp.array([t, 0.5, 2])), lambda t: st.beta(t, 2.5), first, (3,)
    ),
    "MultivariateNormal": Case(
        lambda t: jaxmc.MultivariateNormal([1, 2], covariance(t)),
        lambda t: st.norm(3, np.sqrt(4 * t)),
        lambda x: x.sum(-1),
        (2,),
    ),
    "MultivariateStudentT": Case(
        lambda t: jaxmc.MultivariateStudentT(t, [1, 2], covariance(t)),
        lambda t: st.t(t, 3, np.sqrt(4 * t)),
        lambda x: x.sum(-1),
        (2,),
    ),
    "Custom": Case(lambda t: jaxmc.Custom(lambda key: jax.random.poisson(key, t)), st.poisson),
    "as_sampler": scalar(numpyro_gumbel, st.gumbel_r),
    "accept_reject": Case(tilted, lambda t: st.beta(t + 1, 1)),
    "rejection": Case(
        lambda t: jaxmc.rejection(targets.gamma(t), jaxmc.Exponential(0.4), support=POSITIVE),
        st.gamma,
    ),
    "rejection_squeezed": Case(
        lambda t: jaxmc.rejection(
            targets.normal(0, t),
            jaxmc.Laplace(0, t),
            log_bound=0.5 + jnp.log(2 * t),
            log_squeeze_fn=lambda x: jnp.log1p(-((x / t) ** 2) / 2),
        ),
        lambda t: st.norm(0, t),
    ),
    "rejection_fitted": Case(pytree_rejection, st.gamma, lambda x: x["a"], {"a": (), "b": (2,)}),
    "fit_proposal": Case(
        lambda t: jaxmc.fit_proposal(targets.normal(t, 2), 0.0), lambda t: st.t(5, t, 2)
    ),
    "uniform_in": Case(
        lambda t: jaxmc.uniform_in(lambda x: x[1] < x[0] ** t, [0, 0], [1, 1]),
        lambda t: st.beta(t + 1, 1),
        first,
        (2,),
    ),
    "ratio_of_uniforms": Case(
        lambda t: jaxmc.ratio_of_uniforms(targets.gamma(t), POSITIVE), st.gamma
    ),
    "ars": Case(lambda t: jaxmc.ars(targets.gamma(t), POSITIVE), st.gamma),
    "inversion": scalar(lambda t: jaxmc.inversion(targets.gamma(t), POSITIVE), st.gamma),
    "inverse_cdf": Case(lambda t: jaxmc.inverse_cdf(lambda u: u ** (1 / t)), st.powerlaw),
    "alias": Case(lambda t: jaxmc.categorical(jnp.array([1, t, 3])), three_weights),
    "guide_table": scalar(
        lambda t: jaxmc.categorical(logits=jnp.log(jnp.array([1, t, 3])), method="inversion"),
        three_weights,
    ),
    "discrete": scalar(
        lambda t: jaxmc.discrete(lambda k: jax.scipy.stats.poisson.logpmf(k, t), capacity=4096),
        st.poisson,
    ),
    "mixture": Case(
        lambda t: jaxmc.mixture([1, 2, 1], [jaxmc.Normal(t), jaxmc.Cauchy(), jaxmc.Normal(-3)]),
        lambda t: Law(
            lambda x: (st.norm.cdf(x - t) + 2 * st.cauchy.cdf(x) + st.norm.cdf(x + 3)) / 4
        ),
    ),
    "compose": Case(
        lambda t: jaxmc.compose(jaxmc.ChiSquared(t), lambda y: jaxmc.Normal(0, jnp.sqrt(t / y))),
        st.t,
    ),
    "transform": scalar(
        lambda t: jaxmc.transform(jaxmc.Uniform(), lambda u: u ** (-1 / t), lambda x: x**-t),
        st.pareto,
    ),
    "order_statistic": scalar(
        lambda t: jaxmc.order_statistic(jaxmc.Uniform(0, t), 2, 7), lambda t: st.beta(2, 6, 0, t)
    ),
    "monahan": Case(cosine, lambda t: Law(lambda x: 1 - np.cos(np.pi * x / (2 * t)))),
    "certified": Case(
        lambda t: jaxmc.certified(targets.gamma(t), POSITIVE), st.gamma, is_traceable=False
    ),
    "rejection_clipped": Case(
        lambda t: jaxmc.rejection(targets.normal(0, t), jaxmc.Laplace(0, 3), tolerance=1e-3),
        lambda t: st.norm(0, t),
    ),
    "Poisson": scalar(lambda t: jaxmc.Poisson(4 * t), lambda t: st.poisson(4 * t)),
    "Bernoulli": scalar(lambda t: jaxmc.Bernoulli(t / 4), lambda t: st.bernoulli(t / 4)),
    "simulator": Case(two_waits, lambda t: st.gamma(2, 0, t)),
    "Binomial": scalar(lambda t: jaxmc.Binomial(40, t / 4), lambda t: st.binom(40, t / 4)),
    "NegativeBinomial": scalar(
        lambda t: jaxmc.NegativeBinomial(t, 0.3), lambda t: st.nbinom(t, 0.3)
    ),
    "Geometric": scalar(lambda t: jaxmc.Geometric(1 / t), lambda t: st.geom(1 / t)),
    "Multinomial": Case(
        lambda t: jaxmc.Multinomial(30, jnp.array([1, t, 3]) / (4 + t)),
        lambda t: st.binom(30, t / (4 + t)),
        lambda x: x[..., 1],
        (3,),
    ),
    "VonMises": Case(lambda t: jaxmc.VonMises(0, t), st.vonmises),
    "histogram": scalar(
        lambda t: jaxmc.histogram(jnp.array([1, t, 3]), [0, 1, 3, 3.5]),
        lambda t: st.rv_histogram(([1, t, 3], [0, 1, 3, 3.5]), density=False),
    ),
    "tabulated": Case(
        lambda t: jaxmc.tabulated(jnp.array([1, t]), [0, 1]),
        lambda t: Law(lambda x: np.polyval([t - 1, 2, 0], np.clip(x, 0, 1)) / (1 + t)),
    ),
    "truncate": scalar(
        lambda t: jaxmc.truncate(jaxmc.Exponential(t), 0.2, 2),
        lambda t: st.truncexpon(1.8 * t, 0.2, 1 / t),
    ),
    "TruncatedMultivariateNormal": Case(
        lambda t: jaxmc.TruncatedMultivariateNormal(0, covariance(t), [-np.inf, 1]),
        lambda t: st.truncnorm((2 * t) ** -0.5, np.inf, 0, (2 * t) ** 0.5),
        lambda x: x[..., 1],
        (2,),
    ),
    "batched_categorical": Case(
        lambda t: jaxmc.categorical(jnp.array([[1, t, 3], [t, 0, 1]])), three_weights, first, (2,)
    ),
    "batched_mixture": Case(
        lambda t: jaxmc.mixture(jnp.array([[1, t], [t, 1]]), [jaxmc.Normal(), jaxmc.Normal(1)]),
        lambda t: Law(lambda x: (st.norm.cdf(x) + t * st.norm.cdf(x - 1)) / (1 + t)),
        first,
        (2,),
    ),
    "independent": Case(
        lambda t: jaxmc.independent({"a": jaxmc.Gamma(t), "b": jaxmc.Normal([0, 0], t)}),
        st.gamma,
        lambda x: x["a"][..., 1],
        {"a": (2,), "b": (2,)},
    ),
    "one_law_mixed": Case(
        lambda t: jaxmc.mixture([1, t], jaxmc.Normal([0, t], 2)),
        lambda t: Law(lambda x: (st.norm.cdf(x / 2) + t * st.norm.cdf((x - t) / 2)) / (1 + t)),
    ),
    "elementwise": Case(
        lambda t: jaxmc.transform(jaxmc.Normal([t / 4, 0]), jnp.exp, jnp.log, elementwise=True),
        lambda t: st.lognorm(1, 0, np.exp(t / 4)),
        first,
        (2,),
    ),
    "rows_of_tables": Case(
        lambda t: jaxmc.tabulated([[1, t], [t, 0]], [0, 1]),
        lambda t: Law(lambda x: np.polyval([t - 1, 2, 0], np.clip(x, 0, 1)) / (1 + t)),
        first,
        (2,),
    ),
    "sharded": Case(lambda t: jaxmc.sharded(jaxmc.Gamma(t)), st.gamma),
    "family": Case(lambda t: gamma_family(jax.enable_x64.value)(t), st.gamma),
}


# The samplers that refuse some gradients, and those that they give.
for gradients, names in {
    "draws expectation": "Uniform inverse_cdf transform order_statistic",
    "expectation probability": (
        "rejection rejection_squeezed rejection_fitted ratio_of_uniforms alias guide_table "
        "discrete "
        "rejection_clipped Poisson Bernoulli Binomial NegativeBinomial Geometric Multinomial "
        "TruncatedMultivariateNormal batched_categorical"
    ),
    "": "Custom accept_reject fit_proposal uniform_in monahan certified",
}.items():
    CASES |= {name: CASES[name]._replace(gradients=gradients) for name in names.split()}


def conformance_of(name):
    case = CASES[name]
    return jaxmc.extend.Conformance(
        case.build,
        lambda t, x: case.law(t).cdf(x),
        (T, OTHER_T),
        view=case.view,
        invalid=None if name == "Custom" else np.nan,  # jax.random.poisson hides a NaN rate
        is_traceable=case.is_traceable,
    )
