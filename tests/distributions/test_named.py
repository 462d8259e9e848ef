import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from jaxmc._src.distributions.gamma_slope import centered_gamma_slope
from tests.checks import assert_mean, fails_with

U = np.array([1e-20, 1e-6, 0.01, 0.3, 0.7, 0.99, 1 - 1e-5])
COVARIANCE = np.array([[1.44, 0.3], [0.3, 0.25]])
ENDS = np.array(
    [(5.5, 1e6), (10, 11), (-np.inf, -30), (50, np.inf), (-100, 100), (0, 1e-4), (-3, 0.5)]
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law", "parameters"),
    [
        (jaxmc.Gamma, st.gamma, [[0.3, 1, 2.5, 1e4]]),
        (jaxmc.Beta, st.beta, [[0.5, 2, 1e3, 0.6], [2, 6, 3e2, 1e5]]),
        (jaxmc.StudentT, st.t, [[0.7, 3, 30, 1e6]]),
    ],
)
def test_quantiles_and_tails_of_the_gamma_family(family, law, parameters, dtype):
    parameters = np.array(parameters, dtype)
    sampler, law, u = family(*parameters), law(*parameters.astype(float)), U.astype(dtype)[1:, None]
    rtol = 2e-4 if dtype == np.float32 else 1e-9
    x = law.ppf(u.astype(float))
    np.testing.assert_allclose(sampler.icdf(u), x, rtol=rtol)
    x = x.astype(dtype).astype(float)
    np.testing.assert_allclose(sampler.cdf(x), law.cdf(x), rtol=rtol)
    np.testing.assert_allclose(sampler.log_prob(x), law.logpdf(x), rtol=rtol, atol=rtol)
    np.testing.assert_array_equal(sampler.icdf(np.array([[0], [1]])), law.support())
    np.testing.assert_array_equal(sampler.cdf(np.array([[-np.inf], [np.inf]]))[:, 0], [0, 1])


@pytest.mark.optimized
def test_gamma_with_a_shape_for_each_element_and_tiny_shapes(key, dtype):
    a = np.tile([1e-4, 0.01, 0.5, 1, 3, 1e3, 1e7], (50_000, 1))
    log_x = np.asarray(jaxmc.Gamma(a).sample_log(key), float)
    for column, shape in zip(log_x.T[:-1], a[0], strict=False):
        assert_fits(column, st.loggamma(shape).cdf)
    x = jaxmc.Gamma(a).sample(key)
    assert np.all(x > 0)
    assert_fits(x[:, -1], st.gamma(1e7).cdf)


def test_beta_and_dirichlet_with_tiny_shapes(key, dtype):
    x = jaxmc.Beta(0.001, 0.001).sample(key, 2_000_000)
    assert_mean((x > 0.1) & (x < 0.9), 0.002193)
    assert_mean(x > 0.5, 0.5)
    np.testing.assert_allclose(jaxmc.Dirichlet([1e-4] * 3).sample(key, 1000).sum(-1), 1, rtol=1e-6)


@pytest.mark.optimized
@pytest.mark.parametrize("size", [5000, 100_000])
def test_truncated_normal_anywhere_with_ends_for_each_element(size, key, dtype):
    x = np.asarray(jaxmc.TruncatedNormal(0, 1, *ENDS.T).sample(key, size), float)
    assert np.all((ENDS[None, :, 0] < x) & (x < ENDS[None, :, 1]))
    for column, ends in zip(x.T, ENDS, strict=True):
        assert_fits(column[:20_000], st.truncnorm(*ends).cdf)
    assert_mean(x[:, :2], [5.671410, 10.098068])


def test_truncated_normal_functions_far_out(dtype):
    sampler, law = jaxmc.TruncatedNormal(0, 1, *ENDS.T), st.truncnorm(*ENDS.T)
    u = np.array([[0.01], [0.5], [0.99]])
    x, tolerance = law.ppf(u), 3e-5 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(sampler.icdf(u), x, rtol=tolerance, atol=1e-9)
    x = x.astype(dtype).astype(float)
    np.testing.assert_allclose(sampler.cdf(x), law.cdf(x), atol=tolerance)
    np.testing.assert_allclose(sampler.log_prob(x), law.logpdf(x), atol=tolerance)
    extreme = sampler.icdf(np.array([[1e-30], [1 - 1e-7]]))
    assert np.all(
        np.isfinite(extreme) & (extreme >= ENDS[None, :, 0]) & (extreme <= ENDS[None, :, 1])
    )


def test_truncation_keeps_precision_next_to_a_distant_end(key, dtype):
    assert_fits(jaxmc.TruncatedNormal(-1e4, 1, 0).sample(key, 50_000), st.expon(0, 1e-4).cdf)


@pytest.mark.optimized
@pytest.mark.parametrize("side", [1, -1])
def test_truncated_normal_is_good_to_a_few_roundings(side, dtype):
    """With an end at zero, where floats are finest, on either side of the mean and at any width."""
    cases = [(m, np.inf) for m in (3, 0.625, 0.5, 0, -3, -7.5, -13, -40, -1e4, -(2.0**30))]
    cases += [(-5, 2**-7), (2**-8, 2**-6), (0.5, 1.25), (0.75, 2), (-30, 1)]
    loc, width = np.array(cases).T
    sampler = jaxmc.TruncatedNormal(side * loc, 1, *np.sort([0 * loc, side * width], axis=0))
    mass = np.append(2.0 ** np.arange(-60 if side > 0 else -24, -4, 4), np.arange(1, 32) / 32)
    x = np.asarray(sampler.icdf((mass if side > 0 else 1 - mass)[:, None]), float)

    @np.vectorize
    def exact(distance, loc, width):
        with mp.workdps(60):
            start, here, end = (mp.ncdf(mp.mpf(loc) - t) for t in (0, distance, width))
            return float((start - here) / (start - end))

    found, eps = exact(side * x, loc, width), np.finfo(dtype).eps
    assert np.abs(found - mass[:, None]).max() < 8 * eps
    # Relative to a small mass, the error in the slope of the hazard's fit shows.
    assert np.abs(found / mass[:, None] - 1).max() < (4e-6 if dtype == np.float32 else 2e-13)
    np.testing.assert_allclose(sampler.cdf(x), found if side > 0 else 1 - found, 0, atol=8 * eps)


def test_truncated_normal_gradients_at_any_distance(key, dtype):
    """The slope of the mean in `loc` is the variance."""
    loc = np.array([-1e4, -50, -13, -0.5, 0, 0.5, 0.51, 3, 9, 13, 39, 41, 1e3])

    def draw(loc):
        return jaxmc.TruncatedNormal(loc, 1, 0).sample(key, 5000)

    with mp.workdps(60):
        hazards = [mp.npdf(m) / mp.ncdf(m) for m in loc]
        variances = [float(1 - h * (h + m)) for h, m in zip(hazards, loc, strict=True)]
    slopes = jax.jvp(draw, (loc,), (np.ones_like(loc),))[1]
    assert_mean(slopes[:, :8], variances[:8])
    np.testing.assert_allclose(slopes[:, 8:], 1, rtol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda m: draw(m).sum())(loc), slopes.sum(0), rtol=1e-3)


def test_multivariate_normal_and_t(key, dtype):
    x = jaxmc.MultivariateNormal([-1, 1], COVARIANCE).sample(key, 100_000)
    assert_mean(x, [-1, 1])
    z = np.asarray(x) - [-1, 1]
    assert_mean(z[:, :, None] * z[:, None, :], COVARIANCE)
    for ours, theirs in [
        (
            jaxmc.MultivariateNormal([-1, 1], COVARIANCE),
            st.multivariate_normal([-1, 1], COVARIANCE),
        ),
        (
            jaxmc.MultivariateStudentT(3, [-1, 1], COVARIANCE),
            st.multivariate_t([-1, 1], COVARIANCE, 3),
        ),
    ]:
        np.testing.assert_allclose(ours.log_prob(x[:9]), theirs.logpdf(x[:9]), rtol=1e-5)
    dirichlet, point = jaxmc.Dirichlet([0.5, 2, 3]), [0.25, 0.25, 0.5]
    np.testing.assert_allclose(
        dirichlet.log_prob(point), st.dirichlet.logpdf(point, [0.5, 2, 3]), 1e-5
    )
    assert dirichlet.log_prob([0.5, 0.5, 0.5]) == -np.inf


@pytest.mark.parametrize(
    ("build", "batch", "event"),
    [
        (lambda: jaxmc.Uniform(np.zeros((2, 1)), np.ones(3)), (2, 3), ()),
        (lambda: jaxmc.Beta(np.ones((2, 1)), np.ones(3)), (2, 3), ()),
        (lambda: jaxmc.Gamma(1, np.ones(3)), (3,), ()),
        (lambda: jaxmc.StudentT(np.ones(3), np.zeros((2, 1))), (2, 3), ()),
        (lambda: jaxmc.TruncatedNormal(np.zeros(3), 1, np.zeros((2, 1))), (2, 3), ()),
        (lambda: jaxmc.Dirichlet(np.ones((2, 3))), (2,), (3,)),
        (lambda: jaxmc.MultivariateNormal(np.zeros((4, 1, 2)), [COVARIANCE] * 3), (4, 3), (2,)),
        (lambda: jaxmc.MultivariateStudentT(np.ones(3), 0, COVARIANCE), (3,), (2,)),
    ],
)
def test_parameters_broadcast(build, batch, event, key):
    sampler = build()
    x = sampler.sample(key, 5)
    assert x.shape == (5, *batch, *event) and np.unique(x).size == x.size
    assert sampler.log_prob(x).shape == (5, *batch)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxmc.Gamma(np.nan),
        lambda: jaxmc.Gamma(-1),
        lambda: jaxmc.Gamma(np.inf),
        lambda: jaxmc.Beta(1, 0),
        lambda: jaxmc.Normal(0, [0, -1]),
        lambda: jaxmc.Uniform(1, 0),
        lambda: jaxmc.TruncatedNormal(low=2, high=1),
        lambda: jaxmc.MultivariateNormal([0, 0], [[1, 2], [2, 1]]),
        lambda: jaxmc.MultivariateNormal([0, 0], [[1, 0], [0.5, 1]]),
    ],
)
def test_invalid_parameters(build, key, dtype):
    with fails_with("INVALID_PARAMETER", "needs"):
        build()
    x, info = jax.jit(lambda: build().sample_with_info(key, 3))()
    assert np.isnan(x).all() and info.status == jaxmc.Status.INVALID_PARAMETER


@pytest.mark.slow
def test_dtype_is_honoured_when_x64_is_on(key, x64):
    for sampler in (
        jaxmc.Gamma(2, dtype=np.float32),
        jaxmc.TruncatedNormal(np.zeros(2, np.float32), 1, 0),
        jaxmc.inversion(lambda x: -(x**2), dtype=np.float32),
        jaxmc.ars(lambda x: -(x**2), dtype=np.float32),
        jaxmc.ratio_of_uniforms(lambda x: -(x**2), dtype=np.float32),
        jaxmc.rejection(lambda x: -(x**2), jaxmc.Laplace(dtype=np.float32)),
        jaxmc.fit_proposal(lambda x: -(x**2), 1.0, dtype=np.float32),
        jaxmc.certified(lambda x: -(x**2), dtype=np.float32),
    ):
        assert jax.eval_shape(lambda s: s.sample(key, 10**5), sampler).dtype == np.float32


@pytest.mark.parametrize("a", [0.01, 0.7, 30.0, 500.0, 1e6])
def test_implicit_gamma_gradient_of_each_draw(a, key, dtype):
    log_x, slope = jax.jvp(lambda a: jaxmc.Gamma(a).sample_log(key, 8), (a,), (1.0,))
    if a > 1e3:  # beyond mpmath's series: differentiate the Wilson-Hilferty cube
        expected = (1 - (np.asarray(log_x, float) - np.log(a)) / 2) / a
    else:
        with mp.workdps(30):
            expected = [
                -mp.diff(lambda s, x=x: mp.gammainc(s, 0, x, regularized=True), a)
                / mp.exp(a * mp.log(x) - x - mp.loggamma(a))
                for x in map(mp.exp, log_x.tolist())
            ]
    np.testing.assert_allclose(
        slope, np.array(expected, float), rtol=5e-4 if dtype == np.float32 else 1e-6
    )


def test_second_derivatives_of_gamma_draws(key, x64):
    slopes = jax.jit(jax.grad(lambda a: jaxmc.Gamma(a).sample(key).sum()))
    a = np.array([0.3, 1.5, 3, 5, 300])
    found = jax.jit(lambda a: jax.jvp(slopes, (a,), (a**0,))[1])(a)
    law = st.gamma(a)
    u = law.cdf(jaxmc.Gamma(a).sample(key))
    below, at, above = (st.gamma.ppf(u, a * k) for k in (0.999, 1, 1.001))
    np.testing.assert_allclose(found, (below - 2 * at + above) / (a / 1000) ** 2, rtol=1e-3)


@pytest.mark.whole
def test_the_gamma_slope_from_one_far_tail_to_the_other(dtype):
    a = np.array([1e-3, 0.1, 1, 2.4, 2.6, 4, 9, 40, 190])[:, None]
    levels = np.array([1e-18, 1e-9, 1e-3, 0.05, 0.2, 0.35, 0.5])
    x = np.maximum(np.append(st.gamma.ppf(levels, a), st.gamma.isf(levels, a), 1), 1e-200)
    a, y = (part.astype(dtype) for part in np.broadcast_arrays(a, np.log(x / a)))

    @np.vectorize
    @mp.workdps(60)
    def true(a, y):
        a = mp.mpf(float(a))
        x = a * mp.exp(float(y))
        change = mp.diff(lambda s: mp.gammainc(s, 0, x, regularized=True), a)
        return float(-change / mp.exp(a * mp.log(x) - x - mp.loggamma(a)))

    found = np.asarray(jax.jit(centered_gamma_slope)(y, a), float) + 1 / a.astype(float)
    np.testing.assert_allclose(found, true(a, y), rtol=2e-5 if dtype == np.float32 else 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law", "theta"),
    [
        (lambda t: jaxmc.Beta(t, 3), lambda t: st.beta(t, 3), 2.0),
        (jaxmc.StudentT, st.t, 9.0),
        (lambda t: jaxmc.Gamma(2, t), lambda t: st.gamma(2, 0, 1 / t), 1.5),
        (lambda t: jaxmc.Uniform(0, t), lambda t: st.uniform(0, t), 1.5),
        (lambda t: jaxmc.TruncatedNormal(t, 1, 0), lambda t: st.truncnorm(-t, np.inf, t), 1.0),
        (
            lambda t: jaxmc.TruncatedNormal(0, t, 20),
            lambda t: st.truncnorm(20 / t, np.inf, 0, t),
            2.0,
        ),
        (lambda t: jaxmc.TruncatedNormal(high=t), lambda t: st.truncnorm(-np.inf, t), -1.0),
    ],
)
def test_pathwise_gradients_of_draws_and_functions(family, law, theta, key, x64):
    def difference(fn):
        return (fn(law(theta + 1e-4)) - fn(law(theta - 1e-4))) / 2e-4

    slopes = jax.jacfwd(lambda t: family(t).sample(key, 70_000) ** 2)(theta)
    assert_mean(slopes, difference(lambda law: law.moment(2)))
    reverse = jax.grad(lambda t: jnp.mean(family(t).sample(key, 70_000) ** 2))(theta)
    np.testing.assert_allclose(reverse, slopes.mean(), rtol=1e-8)
    x = law(theta).ppf(0.3)
    found = jax.jacrev(
        lambda t: jnp.stack([family(t).icdf(0.3), family(t).cdf(x), family(t).log_prob(x)])
    )
    expected = difference(lambda law: np.array([law.ppf(0.3), law.cdf(x), law.logpdf(x)]))
    np.testing.assert_allclose(found(theta), expected, rtol=1e-5)
