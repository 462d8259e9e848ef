import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxmc
from jaxmc._src.base.status import Outcome
from jaxmc._src.conformance.suite import compiles_nothing
from tests import targets
from tests.checks import assert_estimate, fails_with

NOISE = np.random.default_rng(0).normal(size=(4, 1001))
SERIES = {
    "independent": NOISE,
    "sticky": scipy.signal.lfilter([1], [1, -0.95], NOISE),
    "alternating": scipy.signal.lfilter([1], [1, 0.7], NOISE),
    "apart": NOISE + np.arange(4)[:, None],
    "unequal spread": NOISE * np.array([1, 1, 1, 3])[:, None],
    "tied": np.round(NOISE),
}


def walk(mean=1.0):
    return jaxmc.metropolis(targets.normal(mean))


@pytest.mark.parametrize("name", SERIES)
def test_diagnostics_agree_with_arviz(name, dtype):
    import arviz

    # The two middle draws are equally far from the median, and rounding would rank them at random
    # in either library. On this grid, float64 subtracts exactly.
    x = np.round(SERIES[name] * 2**40) / 2**40
    chains = jaxmc.Chains({"x": jnp.asarray(x, dtype)}, 1.0, *Outcome.ok())
    data, rtol = chains.to_arviz(), 1e-3 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(chains.rhat["x"], arviz.rhat(data)["x"], rtol=rtol)
    np.testing.assert_allclose(chains.ess["x"], arviz.ess(data)["x"], rtol=rtol)
    np.testing.assert_allclose(
        chains.expectation(lambda p: p["x"]).stderr, arviz.mcse(data)["x"], rtol=rtol
    )


def test_chains_that_disagree_or_never_move_warn(key):
    with pytest.warns(jaxmc.SamplingWarning, match="R-hat"):
        jaxmc.run_chains(
            key,
            jaxmc.metropolis(targets.two_normals(-30.0, 30.0), scale=1),
            [-30, 30, 30, 30],
            500,
            per_chain=True,
        )
    with pytest.warns(jaxmc.SamplingWarning, match="barely moved"):
        jaxmc.run_chains(key, jaxmc.metropolis(targets.normal(), scale=1e9), 0.0, 500)


def test_thinning_keeps_every_kth_position_and_stores_no_other(key):
    full, thinned = (jaxmc.run_chains(key, walk(), 0.0, 3000 // thin, thin=thin) for thin in (1, 3))
    np.testing.assert_allclose(thinned.samples, full.samples[:, 2::3], rtol=1e-4, atol=1e-5)
    run = jax.jit(lambda key: jaxmc.run_chains(key, walk(), 0.0, 10, thin=10**6).samples)
    assert run.lower(key).compile().memory_analysis().temp_size_in_bytes < 10**6


@pytest.mark.parametrize("scale", [None, 2.0])
def test_progress_shows_a_bar_and_changes_nothing(scale, key, capsys):
    kernel = jaxmc.metropolis(targets.normal(), scale=scale)
    quiet, shown = (
        jaxmc.run_chains(key, kernel, 0.0, 1001, thin=2, progress=p) for p in (False, True)
    )
    assert "100%" in capsys.readouterr().err
    np.testing.assert_allclose(shown.samples, quiet.samples, rtol=1e-4, atol=1e-5)


def test_new_data_compile_nothing_and_the_summary_has_diagnostics(key):
    jaxmc.run_chains(key, walk(1.0), 0.0, 3000)
    with compiles_nothing():
        chains = jaxmc.run_chains(key, walk(5.0), 0.0, 3000)
    row, x = jaxmc.summary(chains, level=0.8).rows["x"], np.asarray(chains.samples, float)
    expected = [x.mean(), x.std(ddof=1), *np.quantile(x, [0.5, 0.1, 0.9]), chains.ess, chains.rhat]
    assert list(row) == ["mean", "sd", "median", "10%", "90%", "ess", "rhat"]
    np.testing.assert_allclose(list(row.values()), expected, rtol=1e-6)
    assert chains.summary(level=0.8).rows["x"] == row
    assert abs(row["mean"] - 5) < 0.1 and row["ess"] > 2000 and row["rhat"] < 1.01


def test_a_gradient_through_a_chain_is_refused(key):
    with pytest.raises(TypeError, match="no gradient"):
        jax.make_jaxpr(jax.grad(lambda m: jaxmc.run_chains(key, walk(m), 0.0, 9).samples.mean()))(
            1.0
        )


@pytest.mark.usefixtures("lenient_ranks")
def test_a_blackjax_kernel_runs_here(key):
    import blackjax

    kernel = blackjax.nuts(lambda x: -jnp.sum((x - 2) ** 2) / 2, 0.8, jnp.ones(2))
    chains = jaxmc.run_chains(key, kernel, jnp.zeros(2), 1000, num_warmup=100)
    assert_estimate(chains.expectation(lambda x: x), 2)
    assert 0.5 < chains.acceptance_rate < 1
    with fails_with("NAN_DENSITY"):
        jaxmc.run_chains(key, kernel, jnp.full(2, jnp.nan), 1000, num_warmup=100)


@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ghmc", (0.7, jnp.ones(2), 0.5, 0.1)),
        ("mclmc", (1.5, 0.5)),
        ("dynamic_hmc", (0.3, jnp.ones(2))),
    ],
)
def test_blackjax_kernels_that_start_from_a_key(name, options, key):
    import blackjax

    kernel = getattr(blackjax, name)(lambda x: -jnp.sum((x - 2) ** 2) / 2, *options)
    chains = jaxmc.run_chains(key, kernel, jnp.zeros(2), 3000, num_warmup=200)
    assert_estimate(chains.expectation(lambda x: x), 2)


@pytest.mark.usefixtures("lenient_ranks")
@pytest.mark.parametrize("build", [jaxmc.metropolis, jaxmc.gibbs])
def test_our_kernels_run_in_blackjax(build, key):
    from blackjax.util import run_inference_algorithm

    kernel = build(lambda p: targets.normal(2.0)(p["x"]))
    _, (states, infos) = run_inference_algorithm(key, kernel, 4000, initial_position={"x": 2.0})
    jaxmc.check(states)
    chains = jaxmc.Chains(states.position["x"][None], infos.acceptance_rate.mean(), *Outcome.ok())
    assert_estimate(chains.expectation(lambda x: x), 2)
