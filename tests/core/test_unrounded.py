"""`sample_and_log_prob` where draws round to an end, against entropies and their slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special as sp
import scipy.stats as st

import jaxmc
from tests.checks import assert_mean


def squash(base, elementwise=True):
    return jaxmc.transform(base, jnp.tanh, jnp.arctanh, elementwise=elementwise)


def through(forward, inverse):
    return lambda t: jaxmc.transform(jaxmc.Normal(t), forward, inverse)


NORMAL = st.norm.entropy()


def two_gammas(a):
    """The entropy of an even mixture of Gamma(a) and Gamma(2 a), by quadrature in log x."""

    def term(y):
        log_p = np.logaddexp(*(st.loggamma.logpdf(y, k * a) for k in (1, 2))) - np.log(2)
        return np.exp(log_p) * (y - log_p)

    return sum(scipy.integrate.quad(term, *ends)[0] for ends in ((-5000, -10), (-10, 5)))


def cut_gamma(a):
    """The entropy of Gamma(a) below 1e-6, where it is a power law."""
    return np.log(1e-6 / a) + 1 - 1 / a


# Each law, a parameter at which many draws round to an end, and the true entropy.
CASES = {
    "Gamma": (jaxmc.Gamma, 0.01, lambda a: st.gamma(a).entropy()),
    "Beta": (lambda a: jaxmc.Beta(a, 2 * a), 0.01, lambda a: st.beta(a, 2 * a).entropy()),
    "Dirichlet": (
        lambda a: jaxmc.Dirichlet(jnp.full(10, a)),
        0.01,
        lambda a: st.dirichlet(np.full(10, a)).entropy(),
    ),
    "StudentT": (jaxmc.StudentT, 0.01, lambda df: st.t(df).entropy()),
    "narrow Normal": (lambda s: jaxmc.Normal(1e3, s), 1e-7, lambda s: NORMAL + np.log(s)),
    "far TruncatedNormal": (lambda a: jaxmc.TruncatedNormal(low=a), 1e4, lambda a: 1 - np.log(a)),
    "tanh": (lambda t: squash(jaxmc.Normal(t)), 12.0, lambda t: NORMAL + np.log(4) - 2 * t),
    "tanh of a vector": (
        lambda t: squash(jaxmc.Normal(jnp.array([t, -t])), elementwise=False),
        60.0,
        lambda t: 2 * (NORMAL + np.log(4) - 2 * t),
    ),
    "sigmoid": (
        through(
            lambda x: 3 * jax.nn.sigmoid(x) - 1, lambda y: jax.scipy.special.logit((y + 1) / 3)
        ),
        200.0,
        lambda t: NORMAL + np.log(3) - t,
    ),
    "softplus": (
        through(jax.nn.softplus, lambda y: jnp.log(jnp.expm1(y))),
        -200.0,
        lambda t: NORMAL + t,
    ),
    "probit": (
        through(jax.scipy.special.ndtr, jax.scipy.special.ndtri),
        20.0,
        lambda t: -(t**2) / 2,
    ),
    "batch of components": (
        lambda a: jaxmc.mixture([1, 1], jaxmc.Gamma(a * jnp.array([1, 2]))),
        0.01,
        two_gammas,
    ),
    "list of components": (
        lambda a: jaxmc.mixture([1, 1], [jaxmc.Gamma(a), jaxmc.Gamma(2 * a)]),
        0.01,
        two_gammas,
    ),
    "unlike components": (
        lambda a: jaxmc.mixture([1, 1], [jaxmc.Gamma(a), jaxmc.Normal(-100)]),
        0.01,
        lambda a: np.log(2) + (st.gamma(a).entropy() + NORMAL) / 2,
    ),
    "truncate": (lambda a: jaxmc.truncate(jaxmc.Gamma(a), high=1e-6), 0.02, cut_gamma),
    "weights": (
        lambda w: jaxmc.mixture(jnp.array([w, 1]), jaxmc.Normal(0, jnp.array([1, 3]))),
        2.0,
        lambda w: scipy.integrate.quad(
            lambda x: sp.entr((w * st.norm.pdf(x) + st.norm.pdf(x, 0, 3)) / (w + 1)), -40, 40
        )[0],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_log_densities_and_their_gradient_are_those_before_rounding(name, key, dtype):
    build, t, entropy = CASES[name]

    def means(t):
        return -build(t).sample_and_log_prob(key, (64, 500))[1].mean(1)

    value, slope = jax.jit(lambda t: jax.jvp(means, (t,), (t**0,)))(dtype.type(t))
    true_slope = (entropy(t * 1.001) - entropy(t * 0.999)) / (0.002 * t)
    assert_mean(value, entropy(t), 1e-6 * abs(entropy(t)))
    assert_mean(slope, true_slope, 1e-5 * abs(true_slope))


@pytest.mark.whole
def test_a_saturated_batch_keeps_its_shape(key):
    x, log_prob = squash(jaxmc.Normal(jnp.full((4, 2), 12.0))).sample_and_log_prob(key, 1000)
    assert log_prob.shape == (1000, 4, 2) and np.mean(x > 1 - 3e-7) > 0.99
    assert_mean(log_prob.ravel(), 21.195)


def test_unlike_components_that_share_a_pole_say_that_they_cannot_tell(key):
    law = jaxmc.mixture([1, 1], [jaxmc.Gamma(0.01), jaxmc.Beta(0.01, 1)])
    x, log_prob = law.sample_and_log_prob(key, 1000)
    assert np.isnan(log_prob[x < 2e-38]).mean() > 0.95 and np.isfinite(log_prob[x > 1e-30]).all()


@pytest.mark.whole
@pytest.mark.parametrize(
    ("build", "match"),
    [
        (lambda t: jaxmc.categorical(logits=jnp.array([0, t])), "stop_gradient"),
        (lambda t: jaxmc.histogram(jnp.array([1, t]), [0, 1, 2]), r"entropy\(\)"),
    ],
)
def test_a_gradient_that_would_miss_a_step_is_refused(build, match, key):
    with pytest.raises(TypeError, match=match):
        jax.grad(lambda t: build(t).sample_and_log_prob(key)[1])(2.0)


@pytest.mark.parametrize("low", [-3.0, -0.25, 2.0, 300.0])
def test_a_truncated_normal_has_the_derivatives_of_its_formulas(low, key, x64):
    def by_rule(p):
        return jaxmc.TruncatedNormal(*p).sample_and_log_prob(key, 20)

    def by_autodiff(p):
        law = jaxmc.TruncatedNormal(*p)
        x = law.icdf(jax.lax.stop_gradient(law.cdf(law.sample(key, 20))))
        return x, law.log_prob(x)

    rows = [[0.125, 1.5, low, low + width] for width in (0.01, 1, 5, np.inf)]
    rows = jnp.array(rows + [[-m, s, -b, -a] for m, s, a, b in rows])
    found, true = (jax.jit(jax.vmap(jax.jacfwd(fn)))(rows) for fn in (by_rule, by_autodiff))
    np.testing.assert_allclose(found, true, rtol=1e-6, atol=1e-8)
    single = jax.jit(jax.vmap(jax.jacrev(by_rule)))(rows.astype(np.float32))
    np.testing.assert_allclose(single, true, rtol=5e-3, atol=2e-4)


def test_second_derivatives_of_a_truncated_normal(key, x64):
    draw = lambda p: sum(jaxmc.TruncatedNormal(*p).sample_and_log_prob(key))
    p, slope = jnp.array([0.5, 1.5, 1.0, 3.0]), jax.jit(jax.grad(draw))
    true = [(slope(p + step) - slope(p - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.hessian(draw))(p), true, atol=1e-7)


def test_inside_a_simulator(key):
    def mean(a):
        def run(key):
            first, second = jax.random.split(key)
            _, log_size = jaxmc.Gamma(a).sample_and_log_prob(first)
            _, log_coin = jaxmc.Bernoulli(10 * a).sample_and_log_prob(second)
            return -log_size / 1e4 - log_coin

        return jaxmc.expectation(key, lambda x: x, jaxmc.simulator(run), 100_000).value

    true = lambda a: st.gamma(a).entropy() / 1e4 + st.bernoulli(10 * a).entropy()
    slope = (true(0.01001) - true(0.00999)) / 2e-5
    np.testing.assert_allclose(jax.value_and_grad(mean)(0.01), (true(0.01), slope), rtol=0.03)


def test_before_a_jump_a_simulator_asks_for_two_calls(key):
    def mean(t, pair):
        def run(key):
            x, log_prob = pair(jaxmc.Normal(t), key)
            return log_prob + (x > 0)

        return jaxmc.expectation(key, lambda x: x, jaxmc.simulator(run), 100_000).value

    with pytest.raises(TypeError, match="Call sample, and then log_prob"):
        jax.grad(mean)(0.0, jaxmc.Sampler.sample_and_log_prob)
    slope = jax.grad(mean)(0.0, lambda law, key: (x := law.sample(key), law.log_prob(x)))
    np.testing.assert_allclose(slope, st.norm.pdf(0), atol=0.03)
