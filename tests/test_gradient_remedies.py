"""A message about a missing gradient offers a remedy, and following it gives the right one.

Those of simulators and of `resample` are followed beside their other tests.
"""

import jax
import jax.numpy as jnp
import pytest
import scipy.stats as st
from jax.lax import stop_gradient

import jaxmc
from jaxmc.extend import Gradients, report

KEY = jax.random.key(0)
SIZE = 200_000
AT = 1.5


def mean(fn, sampler, **options):
    return jaxmc.expectation(KEY, fn, sampler, SIZE, **options).value


def identity(x):
    return x


def bell(t):
    return lambda x: -((x - t) ** 2) / 2


def weighted(t, proposal=None):
    return jaxmc.importance(KEY, bell(t), proposal or jaxmc.Normal(1.0, 2.0), SIZE)


class Shifted(jaxmc.Sampler):
    loc: jax.Array
    is_declared: bool = jaxmc.extend.static(default=False)

    @property
    def event(self):
        return jax.ShapeDtypeStruct((), jnp.float32)

    @property
    def gradients(self):
        return Gradients(pathwise=self.is_declared)

    def draw(self, stream, shape):
        return self.loc + stream.draw(shape).normal(jnp.float32), report(shape)


def chain(t):
    kernel = jaxmc.metropolis(bell(t))
    return jaxmc.run_chains(KEY, kernel, 0.0, 20_000).samples.ravel()


def reweighted_chain(t):
    x = chain(stop_gradient(t))
    log_p = bell(t)(x)
    return jaxmc.WeightedSamples(x, log_p - stop_gradient(log_p)).expectation(identity).value


def two_laws(y):
    return jaxmc.Normal(jnp.where(y > 0, 1.0, 0.0), 0.1)


def two_tables(y):
    return jaxmc.categorical(jnp.stack([y <= 0, y > 0]))


DENSITY = st.norm.pdf(AT)
# What is refused, a part of its message, what follows that, and the slope at AT.
CASES = {
    "a count": (
        lambda t: jaxmc.Poisson(t).sample(KEY, 10).mean(),
        "Differentiate jaxmc.expectation",
        lambda t: mean(identity, jaxmc.Poisson(t)),
        1,
    ),
    "rejection": (
        lambda t: jaxmc.rejection(bell(t), jaxmc.Cauchy()).sample(KEY),
        "jaxmc.inversion",
        lambda t: jaxmc.inversion(bell(t)).sample(KEY),
        1,
    ),
    "a moving support, smooth fn": (
        lambda t: mean(identity, jaxmc.Uniform(0, t), gradient="score"),
        "gradient='pathwise'",
        lambda t: mean(identity, jaxmc.Uniform(0, t), gradient="pathwise"),
        0.5,
    ),
    "a moving support, a threshold": (
        lambda t: mean(lambda x: x > 1, jaxmc.Uniform(0, t)),
        r"sampler.sf\(threshold\)",
        lambda t: jaxmc.Uniform(0, t).sf(1.0),
        1 / AT**2,
    ),
    "a threshold in fn": (
        lambda t: mean(lambda x: x > t, jaxmc.Normal()),
        r"Normal\(loc - threshold",
        lambda t: mean(lambda x: x > 0, jaxmc.Normal(-t)),
        -DENSITY,
    ),
    "no density": (
        lambda t: mean(lambda x: x > 0, jaxmc.Custom(jaxmc.Normal(t).sample)),
        "jaxmc.simulator",
        lambda t: mean(lambda x: x > 0, jaxmc.simulator(jaxmc.Normal(t).sample)),
        DENSITY,
    ),
    "undeclared": (
        lambda t: Shifted(t).sample(KEY),
        "say in `gradients`",
        lambda t: mean(identity, Shifted(t, True)),
        1,
    ),
    "a threshold in conditional_fn": (
        lambda t: mean(identity, jaxmc.compose(jaxmc.Normal(), lambda y: two_laws(y + t))),
        "into the law of latent",
        lambda t: mean(identity, jaxmc.compose(jaxmc.Normal(t), two_laws)),
        DENSITY,
    ),
    "a threshold before a builder": (
        lambda t: mean(identity, jaxmc.compose(jaxmc.Normal(), lambda y: two_tables(y + t))),
        "into the law of latent",
        lambda t: mean(identity, jaxmc.compose(jaxmc.Normal(t), two_tables)),
        DENSITY,
    ),
    "a chain": (lambda t: chain(t).mean(), "WeightedSamples", reweighted_chain, 1),
    "a proposal that moves": (
        lambda t: weighted(t, jaxmc.Normal(t, 2.0)).expectation(lambda x: x > 0).value,
        r"stop_gradient\(proposal\)",
        lambda t: (
            weighted(t, stop_gradient(jaxmc.Normal(t, 2.0))).expectation(lambda x: x > 0).value
        ),
        DENSITY,
    ),
    "a fitted proposal": (
        lambda t: jaxmc.fit_proposal(bell(t), 0.0).sample(KEY),
        r"jaxmc.importance",
        lambda t: weighted(t, jaxmc.fit_proposal(bell(t), 0.0)).expectation(identity).value,
        1,
    ),
    "a weighted quantile": (
        lambda t: weighted(t).quantile(0.3),
        r"inversion\(\.\.\.\).icdf",
        lambda t: jaxmc.inversion(bell(t)).icdf(0.3),
        1,
    ),
    "strata": (
        lambda t: (
            jaxmc.stratified(KEY, jnp.sign, jaxmc.quantile_strata(jaxmc.Normal(t), 4), 99).value
        ),
        "Use jaxmc.expectation",
        lambda t: mean(jnp.sign, jaxmc.Normal(t)),
        2 * DENSITY,
    ),
    "a tail": (
        lambda t: jaxmc.tail_probability(KEY, identity, jaxmc.Normal(t), 4.0, 50_000).value,
        "importance",
        lambda t: (
            weighted(t, jaxmc.Normal(4.0)).expectation(lambda x: x > 4, self_normalize=False).value
            / (2 * jnp.pi) ** 0.5
        ),
        st.norm.pdf(4 - AT),
    ),
    "an end of an integral": (
        lambda t: jaxmc.integrate(KEY, lambda x: jnp.where(x > 1, x, 0), 0, t, 4096).value,
        "Split the box",
        lambda t: jaxmc.integrate(KEY, identity, 1, t, 4096).value,
        AT,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_gives_the_right_gradient(name):
    """Each estimate's standard error is at most 1% of the slope."""
    refused, remedy, followed, expected = CASES[name]
    with pytest.raises(TypeError, match=remedy):
        jax.eval_shape(jax.grad(refused), AT)
    assert jax.jit(jax.grad(followed))(AT) == pytest.approx(expected, rel=0.05)
