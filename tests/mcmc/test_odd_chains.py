from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.extend import Outcome
from tests.checks import assert_estimate, fails_with

pytestmark = pytest.mark.usefixtures("lenient_ranks")


def chains_of(samples):
    return jaxmc.Chains(samples, jnp.ones(()), *Outcome.ok())


def test_a_support_holds_for_a_conditional_of_the_users(key):
    def run(law):
        kernel = jaxmc.gibbs(support={"a": (0, None)}, conditionals={"a": lambda _: law})
        return jaxmc.run_chains(key, kernel, {"a": 1.0}, 2000, num_warmup=0)

    with fails_with("INVALID_PARAMETER", "'a' drew -.*truncate"):
        run(jaxmc.Normal())
    assert_estimate(
        run(jaxmc.truncate(jaxmc.Normal(), 0)).expectation(lambda p: p["a"]), (2 / np.pi) ** 0.5
    )


class Place(NamedTuple):
    position: dict


@pytest.mark.parametrize("name", ["random walk", "nuts"])
def test_whole_numbers_in_a_start_do_not_freeze_a_kernel(name, key):
    import blackjax

    bowl = lambda p: -((p["a"] - 0.3) ** 2) / 0.08 - p["b"] ** 2
    walk = blackjax.additive_step_random_walk.normal_random_walk(bowl, 0.4)
    kernel = walk if name == "random walk" else blackjax.nuts(bowl, 0.15, jnp.ones(2))
    chains = jaxmc.run_chains(key, kernel, {"a": 0, "b": 0.0}, 3000)
    assert_estimate(chains.expectation(lambda p: p["a"]), 0.3)


def test_a_kernel_of_whole_numbers_keeps_them(key):
    def step(key, state):
        return Place(
            {
                "k": jax.random.poisson(key, 3.0),
                "x": jax.random.normal(key) + 0 * state.position["x"],
            }
        ), None

    samples = jaxmc.run_chains(key, (Place, step), {"k": 0, "x": 0}, 500).samples
    assert samples["k"].dtype.kind == "i" and 0.9 < samples["x"].std() < 1.1


def test_a_nan_that_a_kernel_reports_is_a_failure(key):
    import blackjax

    kernel = blackjax.mclmc(lambda x: jnp.where(x[0] < -1, jnp.nan, -x @ x / 2), 1.5, 0.5)
    with fails_with("NAN_DENSITY", "the kernel reports"):
        jaxmc.run_chains(key, kernel, jnp.zeros(2), 1000)


def test_diagnostics_ignore_an_offset_and_do_not_rank_a_nan():
    x = np.random.default_rng(0).poisson(9, (4, 200)).astype(np.int32)
    gappy = np.where(np.arange(200) == 7, np.nan, x).astype(np.float32)
    chains = chains_of(
        {"x": jnp.asarray(x), "dates": jnp.asarray(x + 1_700_000_000), "gappy": jnp.asarray(gappy)}
    )
    for found in (chains.rhat, chains.ess):
        assert found["dates"] == found["x"] and np.isnan(found["gappy"])


def test_an_unseen_event_has_an_error_that_allows_for_autocorrelation():
    x = jnp.asarray(np.random.default_rng(0).normal(size=(4, 100)).repeat(10, axis=1))
    assert 1 / 600 < chains_of(x).expectation(lambda x: x > 5.2).stderr < 1 / 150
    with pytest.warns(jaxmc.SamplingWarning, match="never varied"):
        chains_of(x).expectation(lambda x: jnp.maximum(x - 5.2, 0))
