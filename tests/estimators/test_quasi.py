"""`expectation` with Sobol' points and with control variates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from tests.checks import assert_covers, assert_estimate
from tests.conformance.catalogue import CASES

UNMAPPED = "Custom accept_reject rejection uniform_in monahan certified ratio_of_uniforms".split()
UNMAPPED += "rejection_squeezed rejection_fitted rejection_clipped fit_proposal".split()
UNMAPPED += ["Multinomial", "TruncatedMultivariateNormal", "simulator"]


def sobol(key, fn, sampler, size=2**14, **options):
    return jaxmc.expectation(key, fn, sampler, size, method="sobol", **options)


def exponential(x):
    return jnp.exp(x.sum())


def cube(size):
    return jaxmc.Uniform(jnp.zeros(size), 1)


def test_a_smooth_integral_beats_independent_draws(key, dtype):
    estimate = sobol(key, exponential, cube(5), 2**16)
    assert_estimate(estimate, 14.978626)
    assert estimate.stderr < 5e-4 and estimate.df == 15
    width = (estimate.interval(0.99)[1] - np.float64(estimate.value)) / estimate.stderr
    assert width == pytest.approx(st.t.ppf(0.995, 15), rel=5e-3)


@pytest.mark.parametrize(("size", "truth"), [(3, 2.168309), (9, -71.633234), (25, -1356914.1)])
def test_keister_s_integral(size, truth, key, dtype):
    fn = lambda z: np.pi ** (size / 2) * jnp.cos(jnp.linalg.norm(z) / 2**0.5)
    assert_estimate(sobol(key, fn, jaxmc.Normal(jnp.zeros(size)), 100_000), truth)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_every_sampler_is_mapped_or_says_which_would_do(name, key, dtype):
    case = CASES[name]
    view, cdf = case.view or (lambda x: x), case.law(2.5).cdf
    if name in UNMAPPED:
        with pytest.raises(TypeError, match="jaxmc.inversion"):
            sobol(key, view, case.build(2.5))
        return
    points = np.array([0.4, 1.3])
    estimate = sobol(key, lambda x: view(x) <= points, case.build(2.5), 2**12)
    assert_estimate(estimate, cdf(points), 2**-8 / 5)  # scrambles may agree to within one point


def test_tolerances_progress_and_a_mesh(key, capsys):
    mesh = jax.make_mesh((4,), ("d",))
    estimate = sobol(key, exponential, cube(5), 2**22, rtol=1e-5, mesh=mesh, progress=True)
    assert_estimate(estimate, 14.978626)
    assert estimate.stderr <= 1.5e-4 and estimate.ess < 2**20 and "draws" in capsys.readouterr().err
    with pytest.warns(jaxmc.SamplingWarning, match="without reaching"):
        sobol(key, exponential, cube(5), 2**8, rtol=1e-5)


def test_gradients_are_pathwise_or_by_the_score(key):
    def means(t):
        mixed = jaxmc.mixture(jnp.stack([t, 1 - t]), [jaxmc.Normal(t), jaxmc.Normal()])
        return [sobol(key, fn, mixed).value for fn in (lambda x: x, lambda x: x > 0)]

    right = [0.6, st.norm.cdf(0.3) - 0.5 + 0.3 * st.norm.pdf(0.3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(means))(0.3), right, atol=0.01)


def test_a_control_variate_saves_variance(key, dtype):
    estimate = jaxmc.expectation(key, jnp.exp, jaxmc.Normal(), 10**6, control=(lambda z: z, 0))
    assert_estimate(estimate, np.exp(0.5))
    assert estimate.stderr**2 * 1e6 == pytest.approx(1.953, rel=0.1)
    assert estimate.variance_saved == pytest.approx(4.671 - 1.953, rel=0.05)


@pytest.mark.parametrize(
    "control",
    [
        [(lambda z: z, 0), (jnp.square, 1), (lambda z: 2 * z, 0)],
        (lambda z: jnp.stack([z, z * z]), [0, 1]),
        (lambda z: {"a": z, "b": z * z}, {"a": 0, "b": 1}),
    ],
)
def test_several_controls(control, key):
    estimate = jaxmc.expectation(key, jnp.exp, jaxmc.Normal(), 10**6, control=control)
    assert_estimate(estimate, np.exp(0.5))
    assert estimate.stderr**2 * 1e6 == pytest.approx(4.671 - 1.5 * np.e, rel=0.2)


def test_a_control_s_wrong_mean_warns_and_its_constant_mean_spoils_no_gradient(key):
    def mean(m, known=0.0):
        return jaxmc.expectation(key, jnp.exp, jaxmc.Normal(m), 10**5, control=(lambda z: z, known))

    assert jax.grad(lambda m: mean(m).value)(0.0) == pytest.approx(np.exp(0.5), rel=0.03)
    with pytest.warns(jaxmc.SamplingWarning, match="mean is wrong"):
        mean(0.0, 1.0)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        (lambda key: sobol(key, exponential, cube(5), 2**12), 14.978626),
        (lambda key: sobol(key, lambda x: x @ x < 1, cube(2), 2**12), np.pi / 4),
        (
            lambda key: jaxmc.expectation(key, jnp.exp, cube(()), 2000, control=(lambda u: u, 0.5)),
            np.e - 1,
        ),
    ],
)
def test_intervals_cover(estimate, truth):
    assert_covers(estimate, truth)
