"""Faint cells, huge concentrations, atoms, lone weights, and odd inputs to other libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats as st
from matplotlib.figure import Figure

import jaxmc
from tests.checks import assert_estimate, assert_mean, fails_with


def test_the_mean_of_a_table_with_faint_cells_has_a_gradient(dtype):
    grid = jnp.linspace(-5, 5, 64)
    table = lambda m: jnp.exp(
        -(2 if dtype == np.float32 else 20) * ((grid[:, None] - m) ** 2 + grid[None] ** 2)
    )
    np.testing.assert_allclose(
        jax.grad(lambda m: jaxmc.tabulated(table(m), (grid, grid)).mean[0])(0.0), 1, atol=1e-3
    )


@pytest.mark.parametrize("total", [3.0, 1e3, 1e8])
def test_a_large_concentration_does_not_cancel(total):
    p = np.array([0.25, 0.25, 0.5])
    np.testing.assert_allclose(
        jaxmc.Dirichlet(total * p).log_prob(p), st.dirichlet.logpdf(p, total * p), atol=1e-4
    )


def test_an_atom_is_an_atom_or_is_refused(key):
    law = jaxmc.mixture([1, 1], [jaxmc.Binomial(0, 0.5), jaxmc.Exponential(1)])
    np.testing.assert_allclose(
        law.log_prob(jnp.array([0.0, 1])), np.log(0.5) - np.array([0, 1]), atol=1e-6
    )
    with fails_with("INVALID_PARAMETER", "point mass"):
        jaxmc.truncate(law, 0, 1)
    assert_mean(np.abs(jaxmc.truncate(law, -1e-6, 1).sample(key, 10_000)) < 1e-30, 0.6127)
    for use in (jaxmc.rejection, jaxmc.metropolis, lambda *args: jaxmc.importance(key, *args, 99)):
        with pytest.raises(TypeError, match="point masses"):
            use(lambda x: -(x**2), law)


def test_one_dominant_weight_is_warned_of_however_few_the_draws(key):
    with pytest.warns(jaxmc.SamplingWarning, match="one of 90"):
        weighted = jaxmc.importance(key, jaxmc.Normal(6, 0.1).log_prob, jaxmc.Normal(), 90)
    assert weighted.expectation(lambda x: x).stderr > 1


def test_a_weighted_quantile_does_not_sort_a_nan_away():
    x = jnp.array([[1, 1], [np.nan, 2], [3, 3]])
    np.testing.assert_array_equal(jaxmc.WeightedSamples(x, jnp.zeros(3)).quantile(0.5), [np.nan, 2])
    assert jaxmc.WeightedSamples(x, jnp.array([0, -np.inf, 0])).quantile(0.4)[0] == 1


def test_no_variable_is_lost_to_its_name():
    x = np.arange(4.0)
    draws = {
        "a": {"b": x},
        "a.b": x + 1,
        "draw": x + 2,
        "v": np.ones((4, 2)),
        "v[0]": x + 3,
        "v_dim_0": x + 4,
    }
    assert sorted(row["mean"] for row in jaxmc.summary(draws).rows.values()) == [
        1,
        1,
        1.5,
        2.5,
        3.5,
        4.5,
        5.5,
    ]
    with pytest.warns(jaxmc.SamplingWarning, match="draw_"):
        posterior = jaxmc.interop.to_arviz(draws).posterior
    assert len(posterior.data_vars) == 6 and posterior["draw_"].mean() == 3.5


@pytest.mark.slow
def test_an_optimiser_may_search_a_line_and_mask_parameters():
    def tuned(optimizer):
        family, start = lambda p: jaxmc.Normal(p["loc"], p["scale"]), {"loc": 0.25, "scale": 1.5}
        return jaxmc.tune_proposal(
            lambda x: -(x**2) / 2,
            family,
            start,
            objective="variance",
            optimizer=optimizer,
            num_steps=40,
        )

    np.testing.assert_allclose(list(tuned(optax.lbfgs()).values()), [0, 1], atol=0.05)
    held = tuned(
        optax.chain(
            optax.adam(0.02), optax.masked(optax.set_to_zero(), {"loc": True, "scale": False})
        )
    )
    assert held["loc"] == 0.25 and abs(held["scale"] - 1) < 0.1


@pytest.mark.parametrize(
    "law",
    [jaxmc.Gamma(0.2), jaxmc.Geometric(1e-8), jaxmc.Poisson(4)],
    ids=["a pole", "spread out", "few"],
)
def test_a_plotted_curve_is_the_density(law, key):
    x, y = (
        jaxmc.plot.draws(law.sample(key, 100_000), law, ax=Figure().subplots()).lines[0].get_data()
    )
    assert len(x) < 3000
    np.testing.assert_allclose(y, np.exp(law.log_prob(x)), rtol=0.02)


def test_booleans_can_be_plotted():
    ax = jaxmc.plot.draws(np.arange(4) > 0, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.patches[0].get_data().values, [0.25, 0.75])


# Laws with much mass within rounding of an end, and SciPy's chance that a draw exceeds a half.
POLES = {
    "Beta": (lambda t: jaxmc.Beta(1, t), lambda t: st.beta(1, t).sf(0.5), 0.1),
    "Gamma": (jaxmc.Gamma, lambda t: st.gamma(t).sf(0.5), 0.01),
    "Dirichlet": (
        lambda t: jaxmc.Dirichlet(jnp.array([t, 0.01])),
        lambda t: st.beta(t, 0.01).sf(0.5),
        0.01,
    ),
}


@pytest.mark.parametrize("is_simulated", [False, True])
@pytest.mark.parametrize("name", POLES)
def test_a_score_is_that_of_the_unrounded_draw(name, is_simulated, key):
    build, chance, t = POLES[name]

    def mean(key, t):
        law = jaxmc.simulator(build(t).sample) if is_simulated else build(t)
        return jaxmc.expectation(key, lambda x: x.ravel()[0] > 0.5, law, 10_000)

    assert_estimate(
        jaxmc.gradient_estimate(key, mean, t), (chance(t + 1e-6) - chance(t - 1e-6)) / 2e-6
    )


def test_a_weight_of_zero_has_its_gradient():
    weights, densities = np.array([0, 0.5, 0.5]), st.norm.pdf(0.3, np.arange(3))
    log_prob = lambda w: jaxmc.mixture(w, [jaxmc.Normal(m) for m in range(3)]).log_prob(0.3)
    np.testing.assert_allclose(
        jax.grad(log_prob)(weights), densities / (weights @ densities) - 1, rtol=1e-5
    )


@pytest.mark.slow
def test_no_draw_carries_a_tables_mass_through_a_deep_valley(key):
    grid = jnp.linspace(-5, 5, 64)

    def ring(tilt, depth):
        x, y = jnp.meshgrid(grid, grid, indexing="ij")
        return jaxmc.tabulated(jnp.exp(tilt * y - depth * (jnp.hypot(x, y) - 3) ** 2), (grid, grid))

    of_draws = jax.jit(jax.grad(lambda *args: ring(*args).sample(key, 100_000)[:, 1].mean()))
    assert np.isnan(of_draws(0.1, 8.0))
    shallow = jax.grad(lambda tilt: ring(tilt, 0.5).mean[1])(0.1)
    np.testing.assert_allclose(of_draws(0.1, 0.5), shallow, rtol=0.03)
    mean = lambda key, tilt: jaxmc.expectation(key, lambda x: x[1], ring(tilt, 8), 10_000)
    assert_estimate(jaxmc.gradient_estimate(key, mean, 0.1), 4.4435)


@pytest.mark.slow
def test_only_what_moves_mass_between_two_modes_loses_its_gradient(key, dtype):
    def twins(p):
        tilt, loc = p
        return jaxmc.inversion(lambda x: tilt * (x - loc) - 8 * (jnp.abs(x - loc) - 3) ** 2)

    p = jnp.zeros(2)
    of_draws = jax.grad(lambda p: twins(p).sample(key, 100).mean())(p)
    np.testing.assert_allclose(of_draws, [np.nan, 1], rtol=1e-4)
    np.testing.assert_allclose(jax.grad(lambda p: twins(p).mean)(p), [9 + 1 / 16, 1], rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "slopes"),
    [
        (lambda t: jaxmc.inversion(lambda x: -((x - t) ** 2) / (2 * t)), (1, 1)),
        (lambda t: jaxmc.inversion(lambda x: (t - 1) * jnp.log(x) - x, (0, None)), (1, 1)),
        (lambda t: jaxmc.inversion(lambda x: 0 * x, (t, 3.5)), (0.5, -0.5)),
    ],
    ids=["light tails", "a pole", "an end"],
)
def test_the_moments_of_a_density_have_gradients(build, slopes, dtype):
    moments = lambda law: (law.mean, law.variance)
    np.testing.assert_allclose(jax.jacfwd(lambda t: moments(build(t)))(0.5), slopes, rtol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda dates: jaxmc.histogram([1, 1], dates),
        lambda dates: jaxmc.tabulated([1, 1, 2], dates),
        lambda dates: jaxmc.Uniform(*dates[1:]),
        lambda dates: jaxmc.Normal(dates[1], dates[2] - dates[1]),
        lambda dates: jaxmc.MultivariateNormal(dates, np.ptp(dates) ** 2.0 * np.eye(3)),
    ],
)
def test_dates_that_rounding_moves_too_far_are_warned_of(build):
    seconds = np.array([0, 200, 1024])
    with pytest.warns(jaxmc.SamplingWarning, match="more digits than float32"):
        build(1_700_000_000 + seconds)
    build(1_700_000_000 + 1001 * seconds)


@pytest.mark.slow
def test_a_family_states_the_error_of_its_own_arithmetic():
    build = functools.partial(jaxmc.family, lambda x, a: -((x - a) ** 2) / 2, parameters=[(0, 1e6)])
    with fails_with("TOLERANCE_NOT_MET", "rounding"):
        build(tolerance=1e-5)
    shifted, u, a = build(), np.linspace(0.01, 0.99, 99), np.array([[0.25], [77e4]])
    assert np.abs(st.norm.cdf(shifted(a).icdf(u[None]) - a) - u).max() < shifted.u_error < 0.05


@pytest.mark.slow
def test_a_long_noisy_likelihood_is_inverted():
    rng = np.random.default_rng(1)
    x = 3 * rng.normal(
        size=100
    )  # each stands for a thousand rows, and the sum rounds as theirs would
    y = rng.random(x.size) < st.logistic.cdf(0.7 * x)
    law = jaxmc.inversion(lambda b: b * (1000 * y @ x) - (1000 * jax.nn.softplus(b * x)).sum())
    grid = float(law.mean) + np.linspace(-0.03, 0.03, 201)
    logs = 1000 * np.array([b * (y @ x) - np.logaddexp(0, b * x).sum() for b in grid])
    masses = np.exp(logs - logs.max())
    cdf = (np.cumsum(masses) - masses / 2) / masses.sum()
    assert np.abs(law.cdf(grid) - cdf).max() < law.u_error < 0.01


def test_a_share_that_is_nearly_everything_has_its_variance():
    np.testing.assert_allclose(jaxmc.Dirichlet([1e8, 1]).variance, 1e-16, rtol=1e-5)


def test_strata_that_all_show_nothing_are_warned_of(key):
    with pytest.warns(jaxmc.SamplingWarning, match="never varied"):
        strata = jaxmc.quantile_strata(jaxmc.Normal(), 4)
        jaxmc.stratified(key, lambda x: jnp.maximum(x - 6, 0), strata, 100)
