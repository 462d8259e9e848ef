"""Each refusal names the user's line, and the remedy that it offers gives the right gradient."""

import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from jax import lax
from jax.random import fold_in, split

import jaxmc
from tests.simulators.common import as_float, assert_right, coin, gradients, mean_of, normal, steps


def drift_outside_the_law(d, key):
    x = steps(lambda x, key: (x + d + jax.random.normal(key), None), as_float(0), key, 20)[0]
    return x > 5  # here


def drift_inside_the_law(d, key):
    return steps(lambda x, key: (normal(x + d, key), None), as_float(0), key, 20)[0] > 5


def hard_threshold(t, key):
    return normal(0.0, key) > t  # here


def random_threshold(t, key):
    first, second = split(key)
    return jaxmc.Bernoulli(logits=(normal(0.0, first) - t) / 0.1).sample(second)


def kink(t, key):
    x = normal(0.0, key)
    return jnp.where(x > t, x, t)  # here


def no_draw(t, key):
    return jnp.floor(t) + coin(0.5, key)  # here


def foreign_bits(p, key):
    return jax.random.bernoulli(key, p, (100,)).sum()  # here


def foreign_count(rate, key):
    return dist.Poisson(rate).sample(key)  # here


def one_key_twice(p, key):
    return jaxmc.Bernoulli(p).sample(key) * jaxmc.Bernoulli(p).sample(key)  # here


def two_keys(p, key):
    return jnp.multiply(*(coin(p, own) for own in split(key)))


def one_key_in_a_loop(p, key):
    return lax.fori_loop(0, 3, lambda i, n: n + jaxmc.Bernoulli(p).sample(key), 0)  # here


def one_key_in_a_vmap(p, key):
    return jax.vmap(lambda p: jaxmc.Bernoulli(p).sample(key))(p * jnp.ones(3)).sum()  # here


def a_fixed_key(p, key):
    return jaxmc.Bernoulli(p).sample(jax.random.key(1))  # here


def moving_support(high, key):
    return jaxmc.Uniform(0, high).sample(key) > 0.3  # here


def open_loop(p, key):
    def step(state):
        n, _, key = state
        key, own = split(key)
        return n + 1, coin(p, own), key

    return lax.while_loop(lambda state: state[1] == 0, step, (0, 0, key))[0]  # here


def bounded_loop(p, key):
    def step(state, key):
        n, has_ended = state
        return (jnp.where(has_ended, n, n + 1), has_ended | (coin(p, key) == 1)), None

    return steps(step, (0, False), key, 60)[0][0]


def resampled(t, key):
    return jaxmc.resample(key, jnp.array([0, t]), 4).sum()  # here


def sign_by_division(t, key):
    x = t + jax.random.normal(key)
    return x / jnp.abs(x)  # here


def density_with_an_edge(t, key):
    return jnp.exp(jaxmc.Exponential().log_prob(t + jax.random.normal(key)))  # here


def logistic_slope():
    z = np.linspace(-8, 8, 4001)
    return -np.sum(st.norm.pdf(z) * st.logistic.pdf(z, 0.3, 0.1)) * (z[1] - z[0])


INTO_A_LAW = r"jaxmc.Normal\(x \+ d"
# A model, the remedy in its message, the model that follows it, and that one's slope at 0.3.
CASES = {
    "drift": (
        drift_outside_the_law,
        INTO_A_LAW,
        drift_inside_the_law,
        20**0.5 * st.norm.pdf(20**-0.5),
    ),
    "threshold": (hard_threshold, r"Bernoulli\(logits=", random_threshold, logistic_slope()),
    "kink": (
        kink,
        "jnp.maximum",
        lambda t, key: jnp.maximum(normal(0.0, key), t),
        st.norm.cdf(0.3),
    ),
    "no draw": (no_draw, "`floor`", None, None),
    "sign": (sign_by_division, INTO_A_LAW, None, None),
    "edge of a density": (density_with_an_edge, INTO_A_LAW, None, None),
    "jax.random": (foreign_bits, r"Bernoulli\(p\)", lambda p, key: coin(p, key, 100).sum(), 100),
    "NumPyro": (
        foreign_count,
        "as_sampler",
        lambda rate, key: jaxmc.as_sampler(dist.Poisson(rate)).sample(key),
        1,
    ),
    "key twice": (one_key_twice, "same key as the draw at .*split", two_keys, 0.6),
    "key in a loop": (
        one_key_in_a_loop,
        "every step.*fold_in",
        lambda p, key: lax.fori_loop(0, 3, lambda i, n: n + coin(p, fold_in(key, i)), 0),
        3,
    ),
    "key in a vmap": (
        one_key_in_a_vmap,
        "every lane.*split",
        lambda p, key: jax.vmap(coin)(p * jnp.ones(3), split(key, 3)).sum(),
        3,
    ),
    "fixed key": (a_fixed_key, "every run", coin, 1),
    "support": (
        moving_support,
        r"moves its support.*law.sf",
        lambda high, key: coin(jaxmc.Uniform(0, 2 * high).sf(0.3), key),
        0.15 / 0.3**2,
    ),
    "while_loop": (open_loop, "jax.lax.scan", bounded_loop, -1 / 0.3**2),
    "resample": (
        resampled,
        "resample_particles.*categorical",
        lambda t, key: jaxmc.categorical(logits=jnp.array([0, t])).sample(key, 4).sum(),
        4 * st.logistic.pdf(0.3),
    ),
}


def marked_line(fn):
    lines, first = inspect.getsourcelines(fn)
    (number,) = [first + i for i, line in enumerate(lines) if line.endswith("# here\n")]
    return f"{__file__}:{number}"


@pytest.mark.every_jax
@pytest.mark.parametrize("name", CASES)
def test_a_refusal_names_the_line_and_a_remedy(name, key):
    model, remedy = CASES[name][:2]
    with pytest.raises(TypeError, match=rf"{re.escape(marked_line(model))}\b.*{remedy}"):
        jax.eval_shape(jax.grad(mean_of(model), 1), key, 0.3)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2]])
def test_the_remedy_gives_the_right_gradient(name):
    followed, expected = CASES[name][2:]
    assert_right(gradients(followed, 0.3), expected)


@pytest.mark.parametrize(
    "fn_of",
    [lambda p: functools.partial(jax.random.bernoulli, p=p), lambda p: dist.Bernoulli(p).sample],
)
def test_a_foreign_draw_with_no_line_of_the_users_around_it_is_refused(fn_of, key):
    mean = lambda p: jaxmc.expectation(key, lambda x: x, jaxmc.simulator(fn_of(p)), 10).value
    with pytest.raises(TypeError, match="not jaxmc's"):
        jax.eval_shape(jax.grad(mean), 0.3)


def test_only_the_parameters_that_reach_a_jump_are_refused():
    def mean(key, p, threshold):
        return mean_of(lambda p, key: coin(p, key) > threshold)(key, p)

    assert jax.jit(jax.grad(mean, 1))(jax.random.key(0), 0.3, 0.5) == pytest.approx(1, abs=0.2)
    with pytest.raises(TypeError, match="`gt`"):
        jax.grad(mean, 2)(jax.random.key(0), 0.3, 0.5)


def test_a_parameter_that_the_user_holds_constant_is_not_refused():
    model = lambda p, key: coin(p, key) > lax.stop_gradient(p)
    assert_right(gradients(model, 0.3, num_repeats=20), 1)


def test_a_jump_in_the_loss_is_refused_at_its_line(key):
    def mean(t):
        run = jaxmc.simulator(lambda key: normal(0.0, key))
        return jaxmc.expectation(key, lambda x: x > t, run, 10).value  # here

    with pytest.raises(TypeError, match=re.escape(marked_line(mean))):
        jax.grad(mean)(0.3)


def test_equal_code_on_another_line_gets_its_own_message(key):
    def first(t, key):
        return jaxmc.Normal().sample(key) > t  # here

    def second(t, key):
        return jaxmc.Normal().sample(key) > t  # here

    for model in (first, second):
        with pytest.raises(TypeError, match=re.escape(marked_line(model))):
            jax.eval_shape(jax.grad(mean_of(model), 1), key, 0.3)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, key: jax.vmap(lambda i: coin(p, fold_in(key, i // 2)))(jnp.arange(4)).prod(),
        lambda p, key: coin(p, split(key)[0]) * coin(p, split(key, 3)[0]),
        lambda p, key: jax.vmap(coin, (None, 0))(p, jnp.stack([key, key])).prod(),
        lambda p, key: coin(p, fold_in(key, 0)) * coin(p, fold_in(key, coin(0.1, key))),
    ],
)
def test_keys_that_only_turn_out_equal_give_a_nan_gradient(model, key):
    value, slope = jax.jit(jax.value_and_grad(mean_of(model), 1))(key, 0.3)
    assert np.isfinite(value) and np.isnan(slope)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("num_runs", [100, 2**18])
def test_a_second_derivative_is_refused(outer, num_runs, key):
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(outer(jax.grad(mean_of(coin, num_runs=num_runs), 1), 1), key, 0.3)


@pytest.mark.parametrize(
    ("model", "cause"), [(coin, "is discrete"), (drift_inside_the_law, "comes before `gt` at")]
)
def test_plain_draws_and_a_pathwise_gradient_point_to_the_default(model, cause, key):
    def plain(p):
        return jaxmc.simulator(lambda key: model(p, key)).sample(key, 5).mean()

    for fn in (plain, lambda p: mean_of(model, gradient="pathwise")(key, p)):
        with pytest.raises(TypeError, match=f"{cause}.*jaxmc.expectation"):
            jax.eval_shape(jax.grad(fn), 0.3)


def test_a_loop_of_draws_outside_a_simulator_points_to_one(key):
    def heads(p, key):
        return as_float(steps(lambda n, key: (n + coin(p, key), None), 0, key, 5)[0])

    with pytest.raises(TypeError, match=r"jaxmc\.simulator"):
        jax.grad(heads)(0.3, key)
    assert_right(gradients(heads, 0.3, num_repeats=10), 5)


def test_the_numbers_in_a_built_simulator_have_no_gradient(key):
    run = jaxmc.simulator(lambda key: coin(0.3, key))
    with pytest.raises(TypeError, match="plain numbers"):
        jax.grad(lambda run: jaxmc.expectation(key, lambda x: x, run, 10).value)(run)


def in_a_custom_rule(key):
    shifted = jax.custom_jvp(normal)
    shifted.defjvps(lambda tangent, *_: tangent, None)
    return shifted(0.0, key)


def in_a_reference(key):
    state = jax.new_ref(as_float(0))
    state[...] = normal(0.0, key)
    return state[...]


@pytest.mark.every_jax
@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda key: None, "returned nothing"),
        (lambda key: (coin(0.5, key), key), "PRNG key"),
        (lambda key: 1 if coin(0.5, key) else 0, "Python `if`"),
        (lambda key: jax.grad(normal)(0.0, key), "differentiated inside"),
        (in_a_custom_rule, "cannot follow"),
        (in_a_reference, "mutable array"),
        (3, "must be a function"),
    ],
)
def test_a_function_that_cannot_be_a_simulator_raises_at_once(fn, message):
    with pytest.raises(TypeError, match=message):
        jaxmc.simulator(fn)
