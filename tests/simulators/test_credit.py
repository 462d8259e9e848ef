"""Each score is credited only with what it can affect, and the control removes the linear part."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import split

import jaxmc
from jaxmc._src.simulators.flow import flows
from jaxmc._src.simulators.reach import NONE, reaches
from tests.simulators.common import as_float, assert_right, coin, gradients, normal, steps

SIZE = 40


def differ(p, key):
    """A term of mean 2 p (1 - p), whose mean-field slopes are zero."""
    first, second = coin(p, key, 2)
    return as_float(first != second)


def early_luck(p, key):
    """The first step's noise is 1000 times all the rest, and no later score can affect it."""
    return lambda t, key: differ(p, key) * jnp.where(t == 0, 1000, 1)


def stacked(p, key):
    step = lambda _, x: (None, early_luck(p[x[0]], key)(*x))
    return lax.scan(step, None, (jnp.arange(SIZE), split(key, SIZE)))[1].sum()


def with_a_last_term(p, key):
    step = lambda _, x: (None, early_luck(p[x[0]], key)(*x))
    terms = lax.scan(step, None, (jnp.arange(SIZE), split(key, SIZE)))[1]
    return terms.at[-1].add(0 * jnp.sin(terms.sum())).sum()


def carried(p, key):
    keys = split(key, SIZE)
    return lax.fori_loop(0, SIZE, lambda t, total: total + early_luck(p[t], key)(t, keys[t]), 0.0)


def side_by_side(p, key):
    one = lambda p, t, key: early_luck(p, key)(t, key)
    return jax.vmap(one)(p, jnp.arange(SIZE), split(key, SIZE)).sum()


def in_one_batch(p, key):
    bits = coin(p[:, None] * jnp.ones((1, 2)), key)
    return (bits[:, 0] != bits[:, 1]) @ jnp.ones(SIZE).at[0].set(1000)


@pytest.mark.parametrize("model", [stacked, with_a_last_term, carried, side_by_side, in_one_batch])
def test_a_score_is_not_charged_with_what_it_cannot_affect(model):
    slopes = gradients(model, jnp.full(SIZE, 0.2), num_repeats=30)[:, 1:]
    assert_right(slopes.mean(1), 2 - 4 * 0.2)
    assert slopes.std() < 1  # the first term would bring 50


def test_the_control_removes_the_noise_of_a_linear_result():
    def model(p, key):
        step = lambda n, key: (n + jaxmc.Binomial(n, p).sample(key), None)
        return steps(step, jnp.int32(1000), key, 10)[0]

    slopes = gradients(model, 0.1, num_runs=256, num_repeats=30)
    assert_right(slopes, 10_000 * 1.1**9)
    assert slopes.std() < 0.01 * slopes.mean()  # a plain score has 0.09


def test_the_control_covers_the_noise_of_continuous_draws():
    def model(p, key):
        first, second = split(key)
        return coin(p, first) + 100 * normal(0.0, second)

    assert gradients(model, 0.3, num_runs=256, num_repeats=30).std() < 0.2  # a plain score has 14


def test_a_misleading_mean_field_does_no_harm():
    """Its slope is huge, and says nothing of the two outcomes."""
    with_slope = lambda p, key: (lambda k: k + 100 * jnp.sin(2 * jnp.pi * k))(coin(p, key))
    without = lambda p, key: jnp.array([0.0, 1.0])[coin(p, key)]
    noise, plain = (
        gradients(x, 0.5, num_runs=64, num_repeats=300).var() for x in (with_slope, without)
    )
    assert noise < 1.3 * plain + 1e-6


MATRIX = np.arange(12.0).reshape(3, 4)
AFTER = {
    "transpose": lambda x: x.T,
    "reshape": lambda x: x.reshape(4, 3),
    "slice": lambda x: x[1:, ::2],
    "reverse": lambda x: x[::-1],
    "maximum": lambda x: x.max(0),
    "cumsum": lambda x: lax.cumsum(x, 1, reverse=True),
    "left factor": lambda x: x @ MATRIX.T,
    "right factor": lambda x: MATRIX.T @ x,
    "batched product": lambda x: jnp.einsum("ij,ik->ikj", x, x),
    "concatenate": lambda x: jnp.concatenate([x, jnp.zeros((3, 1)), x[:, :2]], 1),
    "stack": lambda x: jnp.stack(jnp.unstack(x)[::-1], 1),
    "split": lambda x: jnp.split(x, [1], 1)[1],
    "broadcast": lambda x: jnp.broadcast_to(x[:, None], (3, 2, 4)),
    "look-up": lambda x: jnp.asarray(MATRIX)[x.astype(int)],
    "gather": lambda x: x[jnp.array([2, 0])],
    "moving slice": lambda x: lax.dynamic_slice(x, (x[0, 0].astype(int), 0), (1, 4)),
    "scatter": lambda x: x.at[x[2, 3].astype(int)].add(x[1]),
    "columns": lambda x: x[:, jnp.array([3, 0])],
    "one from each row": lambda x: jnp.take_along_axis(x, jnp.array([[1], [0], [3]]), 1),
    "convolution": lambda x: jnp.convolve(x.ravel(), jnp.ones(3)),
    "pad": lambda x: jnp.pad(x, 1),
    "softplus": jax.nn.softplus,
    "sort": jnp.sort,
    "scan": lambda x: lax.scan(lambda c, row: (jnp.roll(c, 1) + row, c), jnp.zeros(4), x)[1],
    "reversed scan": lambda x: lax.scan(lambda c, row: (c + row, c + row), x[0], x, reverse=True)[
        1
    ],
    "cond": lambda x: lax.cond(x[1, 1] > 0, lambda: x[0], lambda: x[2] + 3),
}


LOOSE = ("gather", "moving slice", "sort")  # where every term gets every draw


@pytest.mark.every_jax
@pytest.mark.parametrize("name", AFTER)
def test_a_reach_holds_every_draw_that_changes_a_term(name):
    fn = lambda x: jnp.tanh(AFTER[name](as_float(x)) / 100)
    program = jaxmc.simulator(lambda key: fn(coin(0.5, key, (3, 4)))).fn.program
    ((reach,),) = (term.values() for term in reaches(program, frozenset(flows(program).sites)))
    bits = np.random.default_rng(0).integers(2, size=(20, 1, 12))
    tables = np.concatenate([bits, bits ^ np.eye(12, dtype=int)[None]], 1).reshape(20, 13, 3, 4)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(fn)))(tables))
    for column, changes in enumerate((values[:, 1:] != values[:, :1]).any(0)):
        is_within = (
            (reach.step != NONE) & (11 - reach.after_first <= column) & (column <= reach.last)
        )
        assert np.all(is_within | ~changes)
    if name not in LOOSE:
        assert np.any(reach.after_first + reach.last < 22)
