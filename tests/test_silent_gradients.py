"""A parameter that moves a jump or an edge: its gradient is NaN or refused, and never 0."""

import contextlib

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad, batching, mlir

import jaxmc

KEY = jax.random.key(0)
FLAGS = ["jax_scan3", "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"]


def mean(fn, sampler):
    return jaxmc.expectation(KEY, fn, sampler, 100_000).value


def stairs(t):
    return jaxmc.inversion(lambda x: jnp.log(1 + jnp.floor(100 * (x - t)) / 100), (0, 1)).icdf(0.5)


def zero_inside_a_logarithm(t):
    sampler = jaxmc.inversion(lambda x: jnp.log(jnp.where(x > t, jnp.exp(-x), 0.0)), (0, None))
    return mean(lambda x: x > 2, sampler)


def under_rejection(logdensity):
    def fn(t, support=(0, 1)):
        sampler = jaxmc.rejection(lambda x: logdensity(x, t), jaxmc.Uniform(), support=support)
        return mean(lambda x: x, sampler)

    return fn


def smaller_of_two(base):
    return lambda c: mean(lambda x: x > 1, jaxmc.order_statistic(base(c), 1, 2))


def indicator_as_a_factor(t):
    return mean(lambda x: x > 2, jaxmc.ars(lambda x: jnp.log(1.0 * (x > t)) - x, (0, None)))


def in_the_plane(t):
    box = jaxmc.Uniform(jnp.zeros(2), jnp.ones(2))
    logdensity = lambda x: jnp.where(x[1] < t, x[0], x[0] + 2)
    return mean(lambda x: x[1], jaxmc.rejection(logdensity, box, support=(0, 1)))


def weights_with_a_step(t):
    weighted = jaxmc.importance(KEY, lambda x: jnp.where(x < t, x, x + 2), jaxmc.Uniform(), 100_000)
    return weighted.expectation(lambda x: x).value


def shifted_by_a_map(c):
    return jaxmc.transform(jaxmc.Exponential(), lambda x: x + c, lambda y: y - c)


# Each has a gradient that is not zero, at the given value. The code alone shows these jumps.
REFUSED = {
    "zero inside a logarithm": (zero_inside_a_logarithm, 1.0),
    "indicator as a factor": (indicator_as_a_factor, 1.0),
    "sign": (under_rejection(lambda x, t: x + jnp.sign(x - t)), 0.5),
    "sharded": (smaller_of_two(lambda c: jaxmc.sharded(jaxmc.Uniform(c, 2.0))), 0.0),
}
# Only values show these.
NAN = {
    "stairs": (stairs, 0.003),
    "where": (under_rejection(lambda x, t: jnp.where(x < t, x, x + 2)), 0.5),
    "quotient": (under_rejection(lambda x, t: x + (x - t) / jnp.abs(x - t)), 0.5),
    "cond": (under_rejection(lambda x, t: jax.lax.cond(x < t, lambda: x, lambda: x + 2)), 0.5),
    "weights": (weights_with_a_step, 0.5),
    "plane": (in_the_plane, 0.5),
    "transform": (smaller_of_two(shifted_by_a_map), 0.0),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_moving_jump_in_the_code_is_refused(name, dtype):
    fn, at = REFUSED[name]
    with pytest.raises(TypeError, match="gradient is biased when the support depends"):
        jax.grad(fn)(at)


@pytest.mark.parametrize("name", NAN)
def test_a_moving_jump_in_the_values_gives_a_nan_gradient(name, dtype):
    fn, at = NAN[name]
    value, slope = jax.value_and_grad(fn)(at)
    assert np.isfinite(value) and np.isnan(slope)


def test_a_continuous_join_keeps_its_gradient(dtype):
    fn = under_rejection(lambda x, t: jnp.where(x < t, 3 * x, 3 * t))
    grid = (np.arange(100_000) + 0.5) / 100_000
    exact = [np.average(grid, weights=np.exp(3 * np.minimum(grid, t))) for t in (0.499, 0.501)]
    assert jax.grad(fn)(0.5) == pytest.approx(np.diff(exact)[0] / 0.002, rel=0.03)


def test_a_parameter_that_leaves_a_jump_still_keeps_its_gradient():
    fn = under_rejection(lambda x, t: jnp.where(x < 0.5, t * x, t * x + 2))
    grid = (np.arange(100_000) + 0.5) / 100_000
    variance = np.cov(grid, aweights=np.exp(grid + 2 * (grid > 0.5)))
    assert jax.grad(fn)(1.0) == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    "logdensity", [lambda x, t: t * x, lambda x, t: jnp.where(x < t, x, 2 * x)]
)
def test_the_gradient_of_a_failed_estimate_is_nan(logdensity):
    assert np.isnan(jax.value_and_grad(under_rejection(logdensity))(0.5, support=None)).all()


def test_an_unknown_primitive_is_refused_by_name():
    primitive = jax.extend.core.Primitive("homemade")
    primitive.def_impl(jnp.floor)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.floor, multiple_results=False))
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(*xs), axes[0])
    ad.defjvp(primitive, lambda tangent, x: 0 * tangent)
    with pytest.raises(TypeError, match="`homemade`"):
        jax.grad(under_rejection(lambda x, t: primitive.bind(x - t)))(0.5)


@contextlib.contextmanager
def upgraded(flag):
    if jax.__version_info__ < (0, 12):
        pytest.skip("these are flags of JAX 0.12")
    before = getattr(jax.config, flag)
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, before)


def wrapped(fn):
    """The same function of x and t, behind each construct that a flag rewrites."""
    forward, backward = jax.custom_jvp(fn), jax.custom_vjp(fn)
    forward.defjvp(lambda primals, tangents: jax.jvp(fn, primals, tangents))
    backward.defvjp(lambda *xs: (fn(*xs), xs), lambda xs, g: jax.vjp(fn, *xs)[1](g))
    return {
        "jax_scan3": lambda x, t: jax.lax.scan(lambda c, _: (c + fn(x, t) / 2, None), 0.0, None, 2)[
            0
        ],
        "jax_remat3": lambda x, t: jax.checkpoint(fn)(x, t),
        "jax_custom_jvp3": forward,
        "jax_custom_vjp3": backward,
    }


@pytest.mark.every_jax
@pytest.mark.parametrize("flag", FLAGS)
def test_gradients_under_jax_s_upgrade_flags(flag):
    with upgraded(flag):
        smooth = wrapped(lambda x, t: -((x - 2 * t) ** 2))[flag]
        draw = lambda t: jaxmc.inversion(lambda x: smooth(x, t)).sample(KEY)
        assert jax.grad(draw)(0.5) == pytest.approx(2, rel=1e-3)
        step = wrapped(lambda x, t: jnp.where(x < t, x, x + 2))[flag]
        median = lambda t: jaxmc.inversion(lambda x: step(x, t), (0, 1)).icdf(0.5)
        assert np.isnan(jax.grad(median)(0.5))


@pytest.mark.whole
@pytest.mark.parametrize("name", ["evidence", "mixture", "bound"])
def test_a_gradient_outside_jit_and_vmap_is_that_of_each_lane(name, key):
    """A primal of plain zeros has no batch axis, which JAX cannot pair with a batched tangent."""

    def bell(t):
        return lambda x: -jnp.sum(x**2) * t / 2

    def mixed(t):
        weights = jnp.stack([t, 1])
        return jaxmc.mixture(weights, [jaxmc.Normal(), jaxmc.Normal(1)]).sample(key, 50).mean()

    fn = {
        "evidence": lambda t: (
            jaxmc.rejection(bell(t), jaxmc.Cauchy(), log_bound=2.0).log_evidence.value
        ),
        "mixture": mixed,
        "bound": lambda t: jaxmc.find_bound(bell(t), jaxmc.Laplace()).log_bound,
    }[name]
    t = jnp.array([1.0, 2.0])
    together = jax.grad(lambda t: jax.jit(jax.vmap(fn))(t).sum())(t)
    np.testing.assert_allclose(together, jax.jit(jax.vmap(jax.grad(fn)))(t), rtol=1e-3)
    assert np.all(together != 0)
