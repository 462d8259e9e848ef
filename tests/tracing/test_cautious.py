"""What an analysis has not been told about, it must not assume."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax import lax
from jax.extend.core import Primitive

import jaxmc
from jaxmc._src.simulators.flow import flows
from jaxmc._src.tracing import jaxprs
from jaxmc._src.tracing.capture import capture
from jaxmc._src.tracing.jumps import COMPARISONS, jumps
from jaxmc._src.tracing.log_space import needs_log_space
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.terms import last_steps
from tests.checks import assert_mean

PRIMITIVES = {
    item.name: item
    for module in (lax, lax.linalg, jax.extend.core.primitives)
    for item in vars(module).values()
    if isinstance(item, Primitive)
} | {"one_from_a_later_version": Primitive("one_from_a_later_version")}
CONTROL = ("scan", "while", "cond", *jaxprs.CALLS, *jaxprs.CUSTOM_CALLS)


def chain(*primitives, is_constant=False):
    """A program that applies these in turn to one float: its argument, or else a constant."""
    program = Program()
    program.types = [jax.ShapeDtypeStruct((), np.float32)] * (len(primitives) + 1)
    program.ops = [Op(primitive, {}, (i,), (i + 1,)) for i, primitive in enumerate(primitives)]
    program.constants, program.arguments = ([0], []) if is_constant else ([], [0])
    program.results = [len(primitives)]
    return program


def test_every_primitive_that_is_not_listed_gets_the_cautious_answer():
    unlisted = PRIMITIVES.keys() - jaxprs.CONTINUOUS - jaxprs.MOVES.keys() - set(CONTROL)
    assert len(unlisted) > 40
    for name in unlisted:
        primitive = PRIMITIVES[name]
        assert jumps(chain(primitive)).in_arguments or name in ("eq", "ne", "is_finite"), name
        assert not needs_log_space(chain(lax.exp_p, primitive, lax.log_p)), name
        assert not last_steps(chain(primitive), frozenset([0, 1]), lambda op: True), name
        if name not in (*COMPARISONS, "is_finite", "argmax", "argmin"):  # which make no floats
            assert flows(chain(primitive, is_constant=True)).result.jumps, name
    assert (
        jaxprs.CONTINUOUS.union(jaxprs.MOVES, ["custom:logaddexp", "custom:relu"])
        >= jaxprs.NEVER_FLAT | jaxprs.ALWAYS_FINITE
    )


def test_every_function_of_one_number_that_is_listed_keeps_its_promise():
    x = np.linspace(-3, 3, 6000, dtype=np.float32)
    names = [name for name in jaxprs.CONTINUOUS & jaxprs.ANY_ELEMENTWISE if hasattr(lax, name)]
    unary = [
        name
        for name in names
        if list(inspect.signature(getattr(lax, name)).parameters) in (["x"], ["x", "accuracy"])
    ]
    assert len(unary) > 25
    values = jax.jit(lambda x: {name: getattr(lax, name)(x) for name in unary})(x)
    for name, y in values.items():
        steps = np.abs(np.diff(y))
        is_jump = (steps[1:-1] > 0.05) & (steps[1:-1] > 5 * np.maximum(steps[:-2], steps[2:]))
        assert not np.any(is_jump & (np.abs(y[1:-2]) < 10)), name  # short of a pole
        assert np.isfinite(y).all() or name not in jaxprs.ALWAYS_FINITE, name
        assert np.mean(steps == 0) < 0.01 or name not in jaxprs.NEVER_FLAT, name


# Functions of two normals, the first of mean m, and the slope of their mean at m = 0.
PEAK = st.norm.pdf(0)
STEPS = {
    "the largest": (lambda x: x[0] == x.max(), PEAK / 2**0.5),
    "the first in order": (lambda x: jnp.sort(x)[0] != x[0], PEAK / 2**0.5),
    "a sort by key": (lambda x: lax.sort((x, jnp.arange(2.0)))[1][0], PEAK / 2**0.5),
    "a dead unit": (lambda x: jax.nn.relu(x[0]) == 0, -PEAK),
    "a finite logarithm": (lambda x: jnp.isfinite(jnp.log(x[0])), PEAK),
    "a root that is NaN": (lambda x: jnp.isnan(jnp.sqrt(x[0])), -PEAK),
    "a function applied at an index": (lambda x: x.at[0].apply(jnp.sign)[0], 2 * PEAK),
    "a sign by division": (lambda x: x[0] / jnp.abs(x[0]), 2 * PEAK),
}


@pytest.mark.parametrize("is_simulated", [False, True])
@pytest.mark.parametrize("name", STEPS)
def test_a_step_without_an_inequality_keeps_its_gradient(name, is_simulated, key):
    fn, slope = STEPS[name]

    def mean(m):
        law = jaxmc.Normal(jnp.array([m, 0]))
        law = jaxmc.simulator(law.sample) if is_simulated else law
        return jaxmc.expectation(key, fn, law, 40_000).value

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(0.0), slope, atol=0.025)


def test_a_guard_or_a_test_for_one_point_is_no_step():
    for fn in (
        lambda x: jax.nn.logsumexp(jnp.log(x)),
        lambda x: jnp.where(x[0] == 0, 1, jnp.sin(x[0]) / x[0]),
        lambda x: jnp.nansum(x * np.array([1, np.nan])),
        lambda x: jnp.sort(x)[0] + jnp.linalg.eigvalsh(jnp.outer(x, x))[0],
        lambda x: jaxmc.Normal(1, 2).log_prob(jnp.exp(x)).sum(),
    ):
        assert not capture("fn", fn, jnp.ones(2)).may_jump


def test_a_density_with_whole_arguments_has_no_support_that_moves(key):
    def mean(p):
        law = jaxmc.Binomial(10, p)
        return jaxmc.expectation(
            key, lambda x: x, jaxmc.Custom(law.sample, law.log_prob), 40_000
        ).value

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(0.3), 10, atol=0.4)


@pytest.mark.parametrize("fill", [0, 1, 3])
def test_a_gather_fills_with_the_users_value(fill):
    def density(x):
        table = jnp.exp(-((x + jnp.array([2, 0])) ** 2) / 2)
        return table.at[jnp.array([0, 5])].get(mode="fill", fill_value=fill).sum()

    bell = np.sqrt(2 * np.pi) * st.norm.cdf(3)
    mean = st.truncnorm(-3, 7, -2).mean() * bell / (bell + 10 * fill)
    np.testing.assert_allclose(
        jaxmc.inversion(lambda x: jnp.log(density(x)), (-5, 5)).mean, mean, atol=1e-4
    )


def in_a_reference(x):
    total = jax.new_ref(0.0)
    total[...] += -(x**2) / 2
    jax.ref.addupdate(total, ..., -((x - 2) ** 2) / 2)
    return total[...]


def in_a_loop(x):
    total = jax.new_ref(0 * x)
    lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(total, ..., -((x - 2 * i) ** 2) / 2), None)
    return total[...]


@pytest.mark.parametrize("fn", [in_a_reference, in_a_loop])
@pytest.mark.parametrize(
    "build",
    [jaxmc.inversion, jaxmc.ars, lambda fn: jaxmc.rejection(fn, jaxmc.Cauchy())],
    ids=["inversion", "ars", "rejection"],
)
def test_a_density_may_add_up_in_a_reference(build, fn, key):
    assert_mean(build(fn).sample(key, 5000), 1)


def test_code_with_references_has_a_derivative_on_the_users_word(key):
    mean = lambda m: (
        jaxmc.expectation(key, in_a_reference, jaxmc.Normal(m), 40_000, gradient="pathwise").value
    )
    np.testing.assert_allclose(jax.grad(mean)(2.0), -2, atol=0.05)


def test_a_reference_from_outside_is_read_once_and_never_written():
    outside = jax.new_ref(2.0)
    fn = capture("fn", lambda x: x * outside[...], jnp.ones(()))
    outside[...] = 5.0
    assert fn(3.0) == 6
    with pytest.raises(TypeError, match="writes to a jax.new_ref"):
        capture("fn", lambda x: jax.ref.swap(outside, ..., x), jnp.ones(()))
