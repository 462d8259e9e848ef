import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_mean, fails_with
from tests.samplers.family import cases
from tests.samplers.family.cases import CASES, POSITIVE, log_gamma, scattered


@functools.cache
def built(name, dtype=np.float32):
    case = CASES[name]
    return jaxmc.family(case.logdensity, case.support, parameters=case.box, dtype=dtype)


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_holds_all_over_the_box(name, dtype):
    family, size = built(name, dtype.type), 50_000
    parameters = scattered(CASES[name].box, size, dtype)
    member, exact = family(*parameters), CASES[name].law(*(p.astype(float) for p in parameters))
    u = np.random.default_rng(1).random(size).astype(dtype)
    x = np.asarray(member.icdf(u))
    gap = np.abs(np.spacing(x)) + np.finfo(dtype).tiny  # the last rounding is not counted
    x64 = x.astype(float)
    error = np.maximum(exact.cdf(x64 - gap) - u, u - exact.cdf(x64 + gap))
    assert error.max() <= family.u_error <= 1e-5
    is_resolved = exact.cdf(x64 + gap) - exact.cdf(x64 - gap) < 1e-5
    assert np.abs(member.cdf(x) - exact.cdf(x64))[is_resolved].max() <= 2e-5
    # The user's own formula rounds by up to 1e-3 in float32, for a gamma of shape 1000.
    atol = 2e-3 if dtype == np.float32 else 2e-4
    assert np.abs(member.log_prob(x) - exact.logpdf(x64))[is_resolved].max() <= atol


@pytest.mark.slow
def test_tails_keep_their_shape():
    member, exact, q = built("gamma")(3.0), st.gamma(3), np.geomspace(1e-6, 0.1, 30)
    np.testing.assert_allclose(exact.sf(member.isf(q)), q, rtol=0.02)
    np.testing.assert_allclose(exact.cdf(member.icdf(q)), q, rtol=0.02)
    np.testing.assert_array_equal(member.icdf(np.array([0, 1])), [0, np.inf])
    np.testing.assert_array_equal(member.cdf(np.array([-1, 0, 1e30, np.inf])), [0, 0, 1, 1])
    assert member.log_prob(-1.0) == -np.inf


@pytest.mark.slow
def test_a_parameter_outside_the_box_fails_alone(key):
    family, a = built("gamma"), jnp.array([0.1, 0.09, 1000, np.nan])
    with fails_with("INVALID_PARAMETER", r"parameter 0 .* \(0.1, 1000\)"):
        family(a)
    draw = lambda a: family(a).sample_with_info(key)
    (x, info), (y, lanes) = jax.jit(draw)(a), jax.vmap(draw)(a)
    assert info.status == jaxmc.Status.INVALID_PARAMETER
    for has_failed in (np.isnan(x), np.isnan(y), lanes.status):
        np.testing.assert_array_equal(has_failed, [0, 1, 0, 1])


@pytest.mark.slow
def test_it_serves_as_a_conditional_and_as_a_numpyro_site(key, lenient_ranks):
    import numpyro

    family = built("gamma")
    x = jaxmc.compose(jaxmc.Uniform(1, 9), family).sample(key, 10_000)
    shapes = 1 + (np.arange(200) + 0.5) / 25
    assert_fits(x, lambda x: st.gamma.cdf(x[..., None], shapes).mean(-1))

    def model(a):
        numpyro.sample("x", jaxmc.interop.to_numpyro(family(a)), obs=np.array([1.0, 4.0]))

    log_joint = lambda a: numpyro.infer.util.log_density(model, (a,), {}, {})[0]
    exact = lambda a: jax.scipy.stats.gamma.logpdf(jnp.array([1.0, 4.0]), a).sum()
    found, expected = (jax.jit(jax.value_and_grad(f))(2.5) for f in (log_joint, exact))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["grad", "jit"])
def test_gradients_in_parameters_and_in_what_the_functions_close_over(wrap, key, dtype):
    def summary(a, rate, shift):
        logdensity = lambda x, a: log_gamma(rate * (x - shift), a)
        member = jaxmc.family(logdensity, (shift, None), parameters=[(2, 6)])(a)
        return jnp.stack([member.icdf(0.3), member.cdf(3.0), member.log_prob(3.0)])

    def exact(a, rate, shift):
        law = st.gamma(a, shift, 1 / rate)
        return np.array([law.ppf(0.3), law.cdf(3), law.logpdf(3)])

    at = np.array([3.3, 1.5, 0.5])
    expected = [(exact(*(at + h)) - exact(*(at - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    found = wrap(jax.jacrev(summary, (0, 1, 2)))(*at)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
def test_the_speeds_of_hernquist_s_sphere_whose_formula_cancels_in_float32(key):
    speeds = jaxmc.family(cases.hernquist, cases.escape, parameters=[(0.01, 100)])
    v = speeds(jnp.array([0.5, 1, 2, 3, 5])).sample(key, 200_000)
    dispersions = np.array([0.2862322, 0.2700268, 0.2345798, 0.2085941, 0.1745383])
    assert_mean(v**2 / 3, dispersions**2)


@pytest.mark.slow
def test_a_corner_that_is_not_integrable_is_named():
    with fails_with("NOT_INTEGRABLE", r"at the parameters \(-0.5\)"):
        jaxmc.family(log_gamma, POSITIVE, parameters=[(-0.5, 3)])


@pytest.mark.slow
def test_a_table_that_would_be_too_large_is_refused(monkeypatch):
    monkeypatch.setattr("jaxmc._src.samplers.family.build.MOST_COEFFICIENTS", 3000)
    with fails_with("TOLERANCE_NOT_MET", "at most 3,000 coefficients"):
        jaxmc.family(log_gamma, POSITIVE, parameters=[(0.1, 1000)])


@pytest.mark.whole
@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"parameters": (1, 2)}, "list of one to three"),
        ({"parameters": [(1, 2)] * 4}, "list of one to three"),
        ({"parameters": [(2, 1)]}, "low < high"),
        ({"parameters": [(1, np.inf)]}, "finite"),
        ({"parameters": [(1, 2)], "tolerance": 1e-7}, "float64"),
    ],
)
def test_mistakes_are_named(options, match):
    with pytest.raises(ValueError, match=match):
        jaxmc.family(log_gamma, POSITIVE, **options)
