"""A simulator as a sampler: its draws, its failures, and its place among the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax import lax
from jax.random import split

import jaxmc
from tests.checks import assert_fits_pmf, fails_with
from tests.simulators.common import (
    as_float,
    assert_right,
    coin,
    gradients,
    mean_of,
    normal,
    repeated,
    steps,
)


def heads(p, key):
    return steps(lambda n, key: (n + coin(p, key), None), 0, key, 10)[0]


def built(model, params):
    return jaxmc.simulator(lambda key: model(params, key))


def test_a_draw_is_one_run(key, dtype):
    run = built(heads, 0.3)
    assert_fits_pmf(run.sample(key, 100_000), st.binom(10, 0.3))
    assert run.sample(key, (2, 0)).shape == (2, 0)
    assert repr(run) == "Simulator(laws=(Bernoulli))"


def test_the_value_does_not_change_when_it_is_differentiated(key):
    mean = mean_of(lambda p, key: heads(p, key) * normal(p, key))
    np.testing.assert_allclose(jax.value_and_grad(mean, 1)(key, 0.3)[0], mean(key, 0.3), rtol=1e-5)


def rising(p, key):
    step = lambda p, key: (p + 0.2, jaxmc.Bernoulli(p).sample(key))
    return (steps(step, as_float(p), key, 10)[1] == 1).sum()


def unused(p, key):
    jaxmc.Normal(0.0, -p).sample(key)
    return p


def never_ending(p, key):
    start = jaxmc.Bernoulli(1 + p).sample(key)
    return lax.while_loop(lambda k: k < 0, lambda k: k, start)


def in_one_lane(p, key):
    draw = lambda p, key: jaxmc.Bernoulli(p).sample(key)
    return jax.vmap(draw)(p * jnp.array([1, 9, 1]), split(key, 3)).max()


def without_weight(p, key):
    return jaxmc.resample(key, jnp.log(-p * jnp.ones(3)), 2).max()


@pytest.mark.parametrize(
    ("model", "status", "cause"),
    [
        (rising, "INVALID_PARAMETER", "Bernoulli needs"),
        (unused, "INVALID_PARAMETER", "Normal needs"),
        (never_ending, "INVALID_PARAMETER", "Bernoulli needs"),
        (in_one_lane, "INVALID_PARAMETER", "Bernoulli needs"),
        (without_weight, "NAN_DENSITY", "a log-weight is NaN"),
    ],
)
def test_a_draw_that_fails_fails_the_run(model, status, cause, key):
    with fails_with(status, rf"draw at {__file__}:\d+, {cause}"):
        built(model, 0.3).sample(key)
    with fails_with(status, cause):
        mean_of(model, num_runs=4)(key, 0.3)


def test_under_a_trace_only_the_lane_that_fails_is_nan(key):
    slope = jax.value_and_grad(mean_of(lambda p, key: coin(p, key) == 1), 1)
    values, slopes = jax.jit(jax.vmap(slope, (None, 0)))(key, jnp.array([0.3, 1.3]))
    assert np.isnan([values, slopes]).tolist() == [[False, True]] * 2


def test_the_first_failure_is_the_one_reported(key):
    def model(key):
        first, second = split(key)
        return jaxmc.Bernoulli(jaxmc.Exponential(-1.0).sample(first)).sample(second)

    with fails_with("INVALID_PARAMETER", "Exponential needs"):
        jaxmc.simulator(model).sample(key)


def test_a_nan_result_is_a_failure(key):
    with fails_with("NAN_DENSITY", "simulator returned NaN"):
        jaxmc.simulator(lambda key: jnp.log(normal(0.0, key))).sample(key, 100)


@pytest.mark.every_jax
@pytest.mark.parametrize("num_agents", [None, 3])
def test_a_branch_that_is_not_taken_fails_no_run(num_agents):
    def agent(p, key):
        first, second = split(key)
        bit = coin(p, first)
        valid_if_taken = lambda key: coin(p + 2 * (1 - bit), split(key)[1])
        return lax.cond(bit, valid_if_taken, lambda key: 0, second)

    def model(p, key):
        if num_agents is None:
            return agent(p, key)
        return jax.vmap(agent, (None, 0))(p, split(key, num_agents)).mean()

    assert_right(gradients(model, 0.3, num_repeats=30), 0.6)


def spread(p, key):
    """Its mean is p + p^2."""
    first, second = split(key)
    return normal(p**2 + coin(p, first), second)


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": "score"},
        {"rtol": 0.01, "num_runs": 10**6},
        {"num_runs": 2**17 + 5},
        {"control": (lambda x: x, 0.39)},
        {"progress": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_each_keyword_of_expectation(options):
    assert_right(gradients(spread, 0.3, num_repeats=30, **options), 1.6)


def test_smooth_runs_have_pathwise_draws(key):
    model = lambda m, key: normal(m, key) ** 2
    assert built(model, 1.0).gradients.pathwise
    assert_right(gradients(model, 1.0, num_repeats=20, gradient="pathwise"), 2)
    slope = jax.grad(lambda m: built(model, m).sample(key, 100_000).mean())(1.0)
    assert slope == pytest.approx(2, abs=5 * 2 / 100_000**0.5)


def test_the_standard_error_has_a_gradient_too():
    def stderr(key, p):
        return 100 * jaxmc.expectation(key, lambda x: x, built(coin, p), 10_000).stderr

    assert_right(repeated(jax.grad(stderr, 1), 0.2, 30), 0.6 / (2 * 0.4))


def over(sampler_of, loss=lambda x: x):
    return lambda key, p: jaxmc.expectation(key, loss, sampler_of(built(spread, p)), 4000).value


POSITIVE = (st.norm.cdf(1.09) - st.norm.cdf(0.09)) + 0.6 * (
    0.3 * st.norm.pdf(1.09) + 0.7 * st.norm.pdf(0.09)
)
USES = {
    "transform": (over(lambda run: jaxmc.transform(run, lambda x: 2 * x)), 3.2),
    "transform, then a jump": (
        over(lambda run: jaxmc.transform(run, jnp.sinh), lambda x: x > 0),
        POSITIVE,
    ),
    "mixture": (over(lambda run: jaxmc.mixture([1, 1], [run, jaxmc.Normal()])), 0.8),
    "latent": (over(lambda run: jaxmc.compose(run, jaxmc.Normal)), 1.6),
    "conditional": (
        lambda key, p: (
            jaxmc.expectation(
                key,
                lambda x: x,
                jaxmc.compose(jaxmc.Uniform(0, 2 * p), lambda q: built(coin, q)),
                4000,
            ).value
        ),
        1,
    ),
    "sharded": (over(jaxmc.sharded), 1.6),
    "stratum": (
        lambda key, p: (
            jaxmc.stratified(
                key, lambda x: x, jaxmc.Strata([0.5, 0.5], lambda i: built(spread, p + i / 2)), 4000
            ).value
        ),
        2.1,
    ),
    "conditional_mc": (
        lambda key, p: jaxmc.conditional_mc(key, lambda x: x, built(spread, p), 4000).value,
        1.6,
    ),
}


@pytest.mark.parametrize("name", USES)
def test_as_a_part_of_another_sampler_or_estimator(name):
    mean, expected = USES[name]
    assert_right(repeated(jax.grad(mean, 1), 0.3, 50), expected)


def test_a_result_that_moves_into_a_jump_outside_is_refused(key):
    def mean(t):
        run = jaxmc.transform(built(lambda t, key: t + normal(0.0, key), t), jnp.floor)
        return jaxmc.expectation(key, lambda x: x, run, 10).value

    with pytest.raises(TypeError, match="Move that function into the simulator"):
        jax.grad(mean)(0.3)


@pytest.mark.parametrize(
    "use",
    [
        lambda key, run: run.log_prob(0.0),
        lambda key, run: run.mean,
        lambda key, run: jaxmc.expectation(key, jnp.sin, run, 1024, method="sobol"),
        lambda key, run: jaxmc.truncate(run, 0.0, 1.0),
        lambda key, run: jaxmc.quantile_strata(run, 4),
        lambda key, run: jaxmc.importance(key, lambda x: -(x**2), run, 100),
        lambda key, run: jaxmc.rejection(lambda x: -(x**2), run),
        lambda key, run: jaxmc.tail_probability(key, lambda x: x, run, 5.0, 10_000),
        lambda key, run: jaxmc.random_sum_cdf(key, 1.0, jaxmc.Poisson(2.0), run, 100),
    ],
)
def test_what_needs_a_density_refuses_it_by_name(use, key):
    with pytest.raises((TypeError, AttributeError), match="Simulator"):
        use(key, built(spread, 0.3))


def test_explain_lists_each_draw_with_its_estimator():
    def model(key):
        keys = split(key, 5)
        size = jaxmc.Gamma(2.0).sample(keys[0])
        count = jaxmc.Poisson(size).sample(keys[1])
        wait = jaxmc.Exponential().sample(keys[2])
        either = jaxmc.mixture([1, 1], [jaxmc.Normal(), jaxmc.Laplace()]).sample(keys[3])
        return count + either, wait, jaxmc.Uniform().sample(keys[4])

    rows = jaxmc.simulator(model).explain(lambda out: out[0] * (out[1] > 1))
    assert [(row.law, row.estimator) for row in rows] == [
        ("Gamma", "pathwise"),
        ("Poisson", "score"),
        ("Exponential", "score"),
        ("Mixture", "by parts"),
        ("Uniform", "none"),
    ]
    first = model.__code__.co_firstlineno
    assert [row.line for row in rows] == [f"{__file__}:{first + i}" for i in range(2, 7)]
    assert rows[2].reason == f"it comes before `gt` at {__file__}:{first + 8}"


def test_the_program_does_not_grow_with_the_steps(key):
    def size(length):
        model = lambda p, key: steps(lambda n, key: (n + coin(p, key), n), 0, key, length)[1].sum()
        return str(jax.make_jaxpr(jax.grad(mean_of(model, num_runs=64), 1))(key, 0.3)).count("\n")

    assert size(600) <= 1.05 * size(60)


def test_plain_code_holds_no_mark(key):
    jaxmc.simulator(lambda key: heads(0.3, key))
    assert "jaxmc_draw" not in str(jax.make_jaxpr(heads)(0.3, key))
