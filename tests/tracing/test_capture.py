import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.base.trees import scalar
from jaxmc._src.tracing.capture import capture
from jaxmc._src.tracing.derivatives import differentiate_as

X = scalar(np.float32)
SETTINGS = {"factor": 1.0}
call = jax.jit(lambda fn, x: fn(x))


def closures(value):
    data = np.full(3, value, np.float32)
    scaled = jax.custom_jvp(lambda x: x * data.sum())
    scaled.defjvps(lambda tangent, result, x: tangent * data.sum())
    return {
        "number": lambda x: 3 * value * x,
        "array": lambda x: jnp.sum(data * x),
        "nested jit": jax.jit(lambda x: jnp.sum(jnp.asarray(data) * x)),
        "loop": lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + value * x, 0.0),
        "jit in a loop": lambda x: jax.lax.map(jax.jit(lambda y: jnp.sum(data * y)), x[None])[0],
        "custom derivative": scaled,
    }


@pytest.mark.parametrize("name", closures(0.0))
def test_new_data_never_give_stale_values_or_gradients(name):
    for value in (1.0, 2.0, 5.0):
        fn = capture("fn", closures(value)[name], X)
        assert jax.value_and_grad(call, 1)(fn, 1.0) == (3 * value, 3 * value)


@pytest.mark.parametrize("name", ["number", "array", "nested jit"])
def test_new_data_leave_the_code_equal(name):
    first, second = (capture("fn", closures(value)[name], X) for value in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def rules(factor):
    """Identity functions that differ only in their derivative rules."""
    array = np.full(1, factor, np.float32)
    short, long, backward = (
        jax.custom_jvp(jnp.positive),
        jax.custom_jvp(lambda x: x),
        jax.custom_vjp(lambda x: x),
    )
    short.defjvps(lambda tangent, result, x: factor * tangent)
    long.defjvp(lambda x, tangent: (long(*x), jnp.sum(array * tangent[0])))
    backward.defvjp(lambda x: (x, None), lambda _, g: (factor * g,))
    return {
        "defjvps": short,
        "defjvp": long,
        "defvjp": backward,
        "custom_gradient": jax.custom_gradient(lambda x: (x, lambda g: factor * g)),
        "in a loop": lambda x: jax.lax.map(long, x[None])[0],
    }


@pytest.mark.parametrize("name", rules(0.0))
def test_derivative_rules_are_compared_by_what_they_compute(name):
    first, again, other = (capture("fn", rules(c)[name], X) for c in (2.0, 2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(again)
    assert [jax.grad(call, 1)(fn, 1.0) for fn in (first, other)] == [2, 3]


def test_our_own_rules_are_told_apart_by_the_code_they_differentiate():
    def with_slope_of(fn):
        inner = capture("fn", fn, X)
        surrogate = lambda live, *_: live[0](live[1])
        return capture("fn", lambda x: differentiate_as(lambda a: a[1], surrogate, (inner, x)), X)

    assert [jax.grad(call, 1)(with_slope_of(fn), 0.0) for fn in (jnp.sin, jnp.cos)] == [1, 0]


def test_a_changed_global_or_array_affects_only_later_captures(monkeypatch):
    data = np.ones(2, np.float32)

    def fn(x):
        return SETTINGS["factor"] * jnp.sum(data * x)

    before = capture("fn", fn, X)
    monkeypatch.setitem(SETTINGS, "factor", 10.0)
    data += 1
    assert (call(before, 1.0), call(capture("fn", fn, X), 1.0)) == (2, 40)


def test_traced_integers_become_leaves():
    build = jax.jit(lambda i: capture("fn", lambda x: jnp.arange(5.0)[i] * x, X))
    assert call(build(3), 2.0) == 6


def test_rounding_error_follows_terms_that_cancel():
    fn = capture("fn", lambda x: (x + 1e4) - 1e4, X)
    assert 1e-3 < fn.with_rounding(jnp.float32(1))[1] < 1e-2


def test_jumps_and_the_constants_that_move_them():
    smooth, edge, level = (jnp.full((), v) for v in (1.0, 2.0, 3.0))
    fn = capture("fn", lambda x: jnp.where(x > edge, smooth * x + (x > level), -jnp.inf), X)
    assert fn.may_jump and sorted(fn.thresholds) == sorted(fn.cutoffs) == [2, 3]
    joined = capture("fn", lambda x: jnp.where(x > edge, x, edge), X)
    assert joined.thresholds == [2] and not joined.cutoffs
    for step in (lambda x: jnp.log(jnp.where(x < edge, level, 0)), lambda x: jnp.floor(x - edge)):
        assert capture("fn", step, X).cutoffs == [2]
    assert not capture("fn", lambda x: jax.nn.logsumexp(jnp.stack([x, jnp.abs(x)])), X).may_jump


def looped(step):
    """The third carry sees the argument only from the second step on."""
    shift = lambda c, y: ((c[0], c[0], c[2] + step(c[1], y)), c[2])
    return lambda x: jax.lax.scan(shift, (x, 0.0, 0.0), jnp.arange(3.0))[1].sum()


@pytest.mark.parametrize(
    "enclose",
    [
        looped,
        lambda f: lambda x: jax.lax.fori_loop(0, 3, lambda i, x: f(x, 1.0 * i), x),
        lambda f: lambda x: jax.lax.cond(True, f, jnp.add, x, 1.0),
        lambda f: jax.checkpoint(lambda x: f(x, 1.0)),
    ],
    ids=["scan", "fori_loop", "cond", "checkpoint"],
)
def test_jumps_are_found_inside_loops_and_calls(enclose):
    edge, rate = jnp.full((), 2.0), jnp.full((), 3.0)
    cut = capture("fn", enclose(lambda x, y: jnp.where(x > edge, x + y, -jnp.inf)), X)
    assert cut.may_jump and 2 in cut.thresholds and 2 in cut.cutoffs
    smooth = capture("fn", enclose(lambda x, y: jnp.where(y > rate, rate * x, x)), X)
    assert not smooth.may_jump and not smooth.thresholds


def test_a_branch_or_the_length_of_a_loop_is_a_jump():
    edge = jnp.full((), 2.0)
    branch = capture("fn", lambda x: jax.lax.cond(x > edge, lambda: x, lambda: -jnp.inf), X)
    loop = capture("fn", lambda x: jax.lax.while_loop(lambda y: y > edge, lambda y: y / 2, x), X)
    assert branch.cutoffs == loop.thresholds == [2]


def test_a_function_of_a_key_may_close_over_a_value_for_each_device(key):
    def mean(keys, rate):
        sampler = jaxmc.Custom(lambda key: jax.random.poisson(key, rate[0]))
        return sampler.sample(keys[0], (1, 1000)).mean(1)

    mesh, split = jax.sharding.Mesh(np.array(jax.devices()), ("d",)), jax.P("d")
    run = jax.jit(jax.shard_map(mean, mesh=mesh, in_specs=split, out_specs=split))
    rates = np.array([1.0, 3.0, 9.0, 27.0])
    means = np.asarray(run(jax.random.split(key, 4), rates))
    assert (np.abs(means - rates) < 5 * np.sqrt(rates / 1000)).all()


def test_rules_that_differ_in_which_tangent_they_use():
    def product(rule):
        fn = jax.custom_jvp(lambda a, b: a * b)
        fn.defjvp(lambda primals, tangents: (fn(*primals), rule(*primals, *tangents)))
        return capture("fn", lambda x: fn(x, jnp.exp(x)), X)

    first, second = product(lambda a, b, da, db: da * b), product(lambda a, b, da, db: a * db)
    assert [jax.grad(call, 1)(fn, 0.0) for fn in (first, second)] == [1, 0]


def test_roots_that_differ_in_their_tangent_solve():
    def root(factor):
        solve, tangent_solve = lambda f, guess: guess, lambda g, y: factor * y / g(1.0)
        return capture(
            "fn", lambda x: jax.lax.custom_root(lambda r: r - x, x, solve, tangent_solve), X
        )

    assert [jax.grad(call, 1)(root(factor), 1.0) for factor in (1.0, 2.0)] == [1, 2]


def test_an_array_changed_in_place_and_read_by_a_jit_in_a_scan():
    data = np.ones(3, np.float32)

    def fn(x):
        inner = jax.jit(lambda y: jnp.sum(data * y))
        return jax.lax.scan(lambda total, _: (total + inner(x), None), 0.0, length=2)[0]

    before = capture("fn", fn, X)
    assert call(before, 1.0) == 6
    data += 1
    assert (call(capture("fn", fn, X), 1.0), call(before, 1.0)) == (12, 6)


def test_functions_that_differ_in_their_batching_rule():
    def batched(factor):
        fn = jax.custom_batching.custom_vmap(lambda x: x + 0)
        fn.def_vmap(lambda size, is_batched, x: (factor * x, is_batched[0]))
        return capture("fn", fn, X)

    mapped = jax.jit(lambda fn: jax.vmap(fn)(jnp.ones(2))[0])
    assert [mapped(batched(factor)) for factor in (1.0, 2.0)] == [1, 2]
