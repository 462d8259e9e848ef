"""Entropies and divergences of the named laws, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats as st

import jaxmc

COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])


def shares(t):
    return np.array([1, t, 3]) / (4 + t)


# Each law with one parameter, and SciPy's.
LAWS = {
    "Uniform": (lambda t: jaxmc.Uniform(-t, t), lambda t: st.uniform(-t, 2 * t)),
    "Exponential": (jaxmc.Exponential, lambda t: st.expon(0, 1 / t)),
    "Normal": (lambda t: jaxmc.Normal(t, t), lambda t: st.norm(t, t)),
    "Laplace": (lambda t: jaxmc.Laplace(t, t), lambda t: st.laplace(t, t)),
    "Cauchy": (lambda t: jaxmc.Cauchy(t, t), lambda t: st.cauchy(t, t)),
    "Logistic": (lambda t: jaxmc.Logistic(t, t), lambda t: st.logistic(t, t)),
    "StudentT": (lambda t: jaxmc.StudentT(t, 1, 2), lambda t: st.t(t, 1, 2)),
    "Gamma": (lambda t: jaxmc.Gamma(t, 2), lambda t: st.gamma(t, 0, 0.5)),
    "ChiSquared": (jaxmc.ChiSquared, st.chi2),
    "Beta": (lambda t: jaxmc.Beta(2 * t, t), lambda t: st.beta(2 * t, t)),
    "VonMises": (lambda t: jaxmc.VonMises(0, t), st.vonmises_line),
    "TruncatedNormal": (
        lambda t: jaxmc.TruncatedNormal(t, 2, 0, 4),
        lambda t: st.truncnorm(-t / 2, 2 - t / 2, t, 2),
    ),
    "Poisson": (jaxmc.Poisson, st.poisson),
    "Bernoulli": (lambda t: jaxmc.Bernoulli(t / 8), lambda t: st.bernoulli(t / 8)),
    "logits": (lambda t: jaxmc.Bernoulli(logits=t), lambda t: st.bernoulli(1 / (1 + np.exp(-t)))),
    "Binomial": (lambda t: jaxmc.Binomial(40, t / 8), lambda t: st.binom(40, t / 8)),
    "NegativeBinomial": (lambda t: jaxmc.NegativeBinomial(t, 0.25), lambda t: st.nbinom(t, 0.25)),
    "Geometric": (lambda t: jaxmc.Geometric(t / 8), lambda t: st.geom(t / 8)),
}


def rtol(dtype):
    return 3e-5 if dtype == np.float32 else 1e-8


def log_density(law, x):
    return law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)


def true_divergence(p, q):
    """By a sum or by quadrature in float64, of terms that are not negative."""

    def term(x):
        with np.errstate(all="ignore"):
            log_p, log_q = log_density(p, x), log_density(q, x)
            r = np.where(log_p > -np.inf, log_q - log_p, 0)
            far = np.exp(log_q) - np.exp(log_p) * (1 + r)
            return np.where((r < 1) & (log_p > -np.inf), np.exp(log_p) * (np.expm1(r) - r), far)

    if hasattr(p, "logpmf"):
        return term(np.arange(2000)).sum()
    levels = np.append(np.geomspace(1e-30, 0.1, 100), np.linspace(0.1, 0.5, 20))
    edges = np.concatenate([f(levels) for law in (p, q) for f in (law.ppf, law.isf)])
    edges = np.unique(edges[np.isfinite(edges)])
    nodes, weights = np.polynomial.legendre.leggauss(30)
    half = np.diff(edges)[:, None] / 2
    return (half * weights * term(edges[:-1, None] + half * (1 + nodes))).sum()


def slope(fn, t, step=1e-4):
    return (fn(t + step) - fn(t - step)) / (2 * step)


@pytest.mark.parametrize("name", LAWS)
def test_entropy_and_its_gradient_in_a_batch(name, dtype):
    build, law = LAWS[name]
    t = np.array([0.75, 2.5, 7.0])
    value, gradient = jax.jit(lambda t: jax.jvp(lambda t: build(t).entropy(), (t,), (t**0,)))(
        t.astype(dtype)
    )
    entropy = np.vectorize(lambda t: law(t).entropy())
    np.testing.assert_allclose(value, entropy(t), rtol=rtol(dtype), atol=rtol(dtype) / 10)
    np.testing.assert_allclose(gradient, slope(entropy, t), rtol=2e-4, atol=2e-6)


@pytest.mark.parametrize("name", LAWS)
def test_divergence_of_far_and_close_laws_with_its_gradient(name, dtype):
    build, law = LAWS[name]
    others = np.array([7.0, 3.0, 2.5 + 2**-9])

    def total(t, others):
        value = jaxmc.kl_divergence(build(t), build(others))
        return value[:2].sum(), value

    (own, other), value = jax.jit(jax.grad(total, (0, 1), has_aux=True))(2.5, others.astype(dtype))
    true = np.vectorize(lambda s, t: true_divergence(law(s), law(t)))
    # A quadrature sees the two log-densities, and so the rounding of each.
    np.testing.assert_allclose(value, true(2.5, others), rtol=2e-3 if dtype == "float32" else 1e-7)
    np.testing.assert_allclose(value[:2], true(2.5, others[:2]), rtol=rtol(dtype))
    np.testing.assert_allclose(own, slope(lambda t: true(t, others[:2]).sum(), 2.5), rtol=3e-4)
    np.testing.assert_allclose(other[:2], slope(lambda t: true(2.5, t), others[:2]), rtol=3e-4)


@pytest.mark.optimized
@pytest.mark.whole
def test_closed_forms_keep_their_digits_at_any_size_and_distance(dtype):
    a = np.array([1e-3, 0.5, 3, 100, 1e6], dtype)[:, None]
    b = a * np.array([1 + 2**-20, 1 + 2**-10, 1.5, 2.7, 2.8, 1e-3], dtype)[None]

    @np.vectorize
    @mpmath.workdps(50)
    def true(a, b):
        a, b = mpmath.mpf(float(a)), mpmath.mpf(float(b))
        remainder = lambda a, b: (
            mpmath.loggamma(b) - mpmath.loggamma(a) - (b - a) * mpmath.psi(0, a)
        )
        entropy = a + mpmath.loggamma(a) + (1 - a) * mpmath.psi(0, a)
        beta = remainder(a, b) - remainder(a + 2, b + 2)
        normal = ((a / b) ** 2 - 1) / 2 - mpmath.log(a / b)
        poisson = a * mpmath.log(a / b) + b - a
        return tuple(map(float, (remainder(a, b), beta, normal, poisson, entropy)))

    @jax.jit
    def found(a, b):
        builds = (
            jaxmc.Gamma,
            lambda t: jaxmc.Beta(t, 2),
            lambda t: jaxmc.Normal(0, t),
            jaxmc.Poisson,
        )
        pairs = [jaxmc.kl_divergence(build(a), build(b)) for build in builds]
        return *pairs, jaxmc.Gamma(a).entropy() + 0 * b

    np.testing.assert_allclose(found(a, b), true(a, b), rtol=3e-5 if dtype == "float32" else 1e-11)


@pytest.mark.whole
def test_laws_of_vectors(dtype):
    laws = {
        jaxmc.Dirichlet(np.full(10, 0.01)): st.dirichlet(np.full(10, 0.01)),
        jaxmc.MultivariateNormal([1, 2], COVARIANCE): st.multivariate_normal([1, 2], COVARIANCE),
        jaxmc.MultivariateStudentT(3, [1, 2], COVARIANCE): st.multivariate_t([1, 2], COVARIANCE, 3),
        jaxmc.Multinomial(30, shares(2.5)): st.multinomial(30, shares(2.5)),
    }
    for ours, theirs in laws.items():
        np.testing.assert_allclose(ours.entropy(), theirs.entropy(), rtol=rtol(dtype))

    counts = np.array([[i, j, 6 - i - j] for i in range(7) for j in range(7 - i)])
    log_p, log_q = (st.multinomial(6, shares(t)).logpmf(counts) for t in (2.5, 1.0))
    found = jaxmc.kl_divergence(
        jaxmc.Multinomial(6, shares(2.5)), jaxmc.Multinomial([6, 7], shares(1.0))
    )
    np.testing.assert_allclose(found, [np.exp(log_p) @ (log_p - log_q), np.inf], rtol=rtol(dtype))


@pytest.mark.whole
def test_multivariate_and_independent_normals_meet(dtype):
    loc, scale = np.array([[0.0, 1], [2, 3], [4, 5]]), np.array([0.5, 2])
    full = jaxmc.MultivariateNormal([1, 2], COVARIANCE)
    diagonal = jaxmc.independent(jaxmc.Normal(loc, scale), 1)

    def true(m, s, other_m, other_s):
        inverse, shift = np.linalg.inv(other_s), np.subtract(m, other_m)
        spread = np.trace(inverse @ s) - 2 - np.log(np.linalg.det(inverse @ s))
        return (spread + ((shift @ inverse) * shift).sum(-1)) / 2

    first, second = ([1, 2], COVARIANCE), (loc, np.diag(scale**2))
    np.testing.assert_allclose(
        jaxmc.kl_divergence(full, diagonal), true(*first, *second), rtol(dtype)
    )
    np.testing.assert_allclose(
        jaxmc.kl_divergence(diagonal, full), true(*second, *first), rtol(dtype)
    )
    factor = np.array([[1, 0], [0.5, 2]])
    close = [jaxmc.MultivariateNormal(0, scale_tril=factor * k) for k in (1, 1 + 2**-16)]
    np.testing.assert_allclose(jaxmc.kl_divergence(*close), 2 * 2.0**-32, rtol=1e-4)


@pytest.mark.whole
def test_wide_counts_and_extreme_angles(dtype):
    rates = np.array([0, 1e-4, 30, 1e4, 1e8])
    normal = np.log(2 * np.pi * np.e * rates[3:]) / 2 - 1 / (12 * rates[3:])
    true = [0, *(st.entropy(st.poisson(rate).pmf(np.arange(200))) for rate in rates[1:3]), *normal]
    np.testing.assert_allclose(jaxmc.Poisson(rates).entropy(), true, rtol=rtol(dtype))
    true = st.entropy(st.nbinom(0.3, 2**-13).pmf(np.arange(10**6)))
    np.testing.assert_allclose(jaxmc.NegativeBinomial(0.3, 2**-13).entropy(), true, rtol=3e-5)
    true = [np.log(2 * np.pi), np.log(2 * np.pi * np.e / 1e8) / 2]
    np.testing.assert_allclose(jaxmc.VonMises(1, [0, 1e8]).entropy(), true, rtol=rtol(dtype))
    far = jaxmc.TruncatedNormal(low=1e4).entropy()
    np.testing.assert_allclose(far, 1 - np.log(1e4), rtol=max(rtol(dtype), 1e-7))


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (jaxmc.Uniform(0, 2), jaxmc.Uniform(0, 1)),
        lambda: (jaxmc.Normal(), jaxmc.Exponential()),
        lambda: (jaxmc.Normal(), jaxmc.TruncatedNormal(0, 1, -50, 50)),
        lambda: (jaxmc.Cauchy(), jaxmc.Normal()),
        lambda: (jaxmc.StudentT(2), jaxmc.Normal()),
        lambda: (jaxmc.Cauchy(), jaxmc.Laplace()),
        lambda: (jaxmc.Poisson(1), jaxmc.Poisson(0)),
        lambda: (jaxmc.Poisson(1), jaxmc.Binomial(100, 0.01)),
        lambda: (jaxmc.Binomial(5, 0.5), jaxmc.Binomial(4, 0.5)),
        lambda: (jaxmc.Bernoulli(0.5), jaxmc.Bernoulli(1)),
        lambda: (jaxmc.Poisson(1), jaxmc.Normal()),
    ],
)
def test_a_divergence_is_infinite_where_the_supports_or_the_tails_demand_it(pair, dtype):
    assert jaxmc.kl_divergence(*pair()) == np.inf


@pytest.mark.parametrize(
    ("pair", "laws"),
    [
        (lambda: (jaxmc.Gamma(3, 2), jaxmc.Gamma(1.5)), (st.gamma(3, 0, 0.5), st.gamma(1.5))),
        (lambda: (jaxmc.Exponential(2), jaxmc.ChiSquared(3)), (st.expon(0, 0.5), st.chi2(3))),
        (lambda: (jaxmc.Gamma(0.5), jaxmc.Normal()), (st.gamma(0.5), st.norm())),
        (lambda: (jaxmc.Normal(), jaxmc.Cauchy(3)), (st.norm(), st.cauchy(3))),
        (lambda: (jaxmc.StudentT(4), jaxmc.Normal()), (st.t(4), st.norm())),
        (
            lambda: (jaxmc.Laplace(1, 1e-3), jaxmc.Normal(0, 1e3)),
            (st.laplace(1, 1e-3), st.norm(0, 1e3)),
        ),
        (lambda: (jaxmc.Uniform(0.25, 1), jaxmc.Beta(2, 3)), (st.uniform(0.25, 0.75), None)),
        (
            lambda: (jaxmc.Binomial(4, 0.5), jaxmc.Binomial(9, 0.25)),
            (st.binom(4, 0.5), st.binom(9, 0.25)),
        ),
        (lambda: (jaxmc.Binomial(30, 0.1), jaxmc.Poisson(3)), (st.binom(30, 0.1), st.poisson(3))),
        (lambda: (jaxmc.Poisson(0), jaxmc.Poisson(3)), (st.poisson(0), st.poisson(3))),
    ],
)
def test_divergence_across_families(pair, laws, dtype):
    p, q = laws
    true = true_divergence(p, q) if q else -p.entropy() - p.expect(st.beta(2, 3).logpdf)
    np.testing.assert_allclose(jaxmc.kl_divergence(*pair()), true, rtol=max(rtol(dtype), 1e-7))


@pytest.mark.whole
def test_categories_with_masks_and_close_logits(dtype):
    logits = jnp.array([[0.0, 1, -jnp.inf], [3, -2, 1]])
    law, p = jaxmc.categorical(logits=logits), np.asarray(jax.nn.softmax(logits), float)
    np.testing.assert_allclose(law.entropy(), st.entropy(p, axis=1), rtol=rtol(dtype))
    even = jaxmc.categorical([1, 1, 1])
    np.testing.assert_allclose(jaxmc.kl_divergence(law, even), np.log(3) - law.entropy(), 1e-5)
    assert list(np.isinf(jaxmc.kl_divergence(even, law))) == [True, False]
    close = jaxmc.categorical(logits=logits.at[:, 0].add(2**-14))
    true = p[:, 0] * (1 - p[:, 0]) * 2.0**-29
    np.testing.assert_allclose(jaxmc.kl_divergence(law, close), true, rtol=2e-3)

    def loss(logits):
        policy = jaxmc.categorical(logits=logits)
        return (policy.entropy() + jaxmc.kl_divergence(policy, even)).sum()

    np.testing.assert_allclose(jax.grad(loss)(logits), 0, atol=1e-6)


@pytest.mark.whole
def test_what_has_no_formula_shows_the_estimate(key):
    p, q = jaxmc.MultivariateStudentT(5, 0, COVARIANCE), jaxmc.MultivariateNormal(0, COVARIANCE)
    with pytest.raises(NotImplementedError, match=r"expectation\(key, lambda x: p.log_prob"):
        jaxmc.kl_divergence(p, q)
    assert jaxmc.expectation(key, lambda x: p.log_prob(x) - q.log_prob(x), p, 10_000).value > 0
    with pytest.raises(NotImplementedError, match=r"expectation\(key, lambda x: -law.log_prob"):
        jaxmc.mixture([1, 1], [p, q]).entropy()
    with pytest.raises(ValueError, match="jaxmc.independent"):
        jaxmc.kl_divergence(jaxmc.Normal(np.zeros(2)), q)
    with pytest.raises(ValueError, match="do not broadcast"):
        jaxmc.kl_divergence(jaxmc.Normal(np.zeros(2)), jaxmc.Normal(np.zeros(3)))
