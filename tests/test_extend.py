"""Samplers written as a user would write them, from `jaxmc.extend` alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st

import jaxmc
from jaxmc import extend
from tests.checks import assert_mean, fails_with


class Shifted(jaxmc.Sampler):
    """An exponential from `start`, which declares no gradient."""

    start: jax.Array

    @property
    def event(self):
        return jax.ShapeDtypeStruct((), self.start.dtype)

    def validate(self):
        message = "start is {value}. Make it finite."
        status = jaxmc.Status.INVALID_PARAMETER
        return extend.fail_if(~jnp.isfinite(self.start), status, message, value=self.start)

    def draw(self, stream, shape):
        return self.quantile(*stream.draw(shape).tail(self.float_type)), extend.report(shape)

    def log_density(self, x):
        return jnp.where(x < self.start, -jnp.inf, self.start - x)

    def tail(self, x, is_upper):
        exponent = jnp.minimum(self.start - x, 0)
        return jnp.exp(exponent) if is_upper else -jnp.expm1(exponent)

    def quantile(self, p, is_upper):
        return self.start - jnp.where(is_upper, jnp.log(p), jnp.log1p(-p))


class Declared(Shifted):
    gradients = extend.Gradients(pathwise=True, score=True)

    @property
    def support(self):
        return self.start, jnp.inf


class HidesItsEdge(Shifted):
    gradients = extend.Gradients(score=True)


class StopsItsGradient(Declared):
    def draw(self, stream, shape):
        return jax.lax.stop_gradient(super().draw(stream, shape))


class WrongDensity(Shifted):
    def log_density(self, x):
        return super().log_density(x) + 0.01


class RepeatsItsBits(Shifted):
    def draw(self, stream, shape):
        index = jnp.arange(np.prod(shape, dtype=int)).reshape(shape)
        both = [stream.at(index + lag).normal(self.float_type) for lag in (0, 1)]
        u = jax.scipy.special.ndtr(sum(both) / 2**0.5)
        return self.start - jnp.log(u), extend.report(shape)


class AcceptsAnything(Shifted):
    def validate(self):
        return extend.Outcome.ok()


def suite(family):
    build = lambda t: family(jnp.asarray(t, float))
    return extend.Conformance(build, lambda t, x: st.expon.cdf(x - t), (0.5, 2.0))


def test_a_sound_sampler_passes_every_check(dtype):
    suite(Declared).check_all()
    assert suite(Declared).check_gradients() == {"draws", "expectation"}


@pytest.mark.whole
@pytest.mark.parametrize(
    ("family", "check", "match"),
    [
        (HidesItsEdge, "gradients", "gradient of the expectation"),
        (StopsItsGradient, "gradients", "gradient of the draws is 0"),
        (WrongDensity, "functions", "log_prob is off"),
        (RepeatsItsBits, "law", "pairs of draws"),
        (AcceptsAnything, "traced_build", "accepts the parameter"),
    ],
)
def test_the_checks_catch_a_faulty_sampler(family, check, match):
    with pytest.raises(AssertionError, match=match):
        getattr(suite(family), f"check_{check}")()


KEY = jax.random.key(0)
USES = {
    "draws": lambda sampler: sampler.sample(KEY),
    "expectation": lambda sampler: jaxmc.expectation(KEY, jnp.sin, sampler, 9).value,
    "log_prob": lambda sampler: sampler.log_prob(3.0),
    "cdf": lambda sampler: sampler.cdf(3.0),
    "importance": lambda sampler: jaxmc.importance(KEY, lambda x: -x, sampler, 9).log_weights[0],
}
WRAPPERS = {
    "alone": lambda sampler: sampler,
    "transform": lambda sampler: jaxmc.transform(sampler, jnp.exp, jnp.log),
    "mixture": lambda sampler: jaxmc.mixture([1, 1], [sampler, jaxmc.Normal()]),
    "sharded": jaxmc.sharded,
    "order_statistic": lambda sampler: jaxmc.order_statistic(jaxmc.sharded(sampler), 1, 2),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_sampler_that_declares_no_gradient_refuses_one(wrapper, use):
    with pytest.raises(TypeError, match="declares"):
        jax.eval_shape(jax.grad(lambda t: USES[use](WRAPPERS[wrapper](Shifted(t)))), 0.5)


def test_it_is_still_differentiable_in_the_point():
    assert jax.grad(Shifted(jnp.asarray(0.5)).log_prob)(3.0) == -1


def above_one(base):
    def probability(t, key=KEY):
        smaller = jaxmc.order_statistic(base(t), 1, 2)
        return jaxmc.expectation(key, lambda x: x > 1, smaller, 1000).value

    return probability


@pytest.mark.whole
@pytest.mark.parametrize(
    "base",
    [
        Declared,
        lambda t: jaxmc.sharded(jaxmc.Uniform(t, 2)),
        lambda t: jaxmc.transform(jaxmc.Uniform(t, 2), jnp.sinh, jnp.arcsinh),
    ],
)
def test_a_wrapper_inherits_a_moving_support(base):
    with pytest.raises(TypeError, match="support depends"):
        jax.eval_shape(jax.grad(above_one(base)), 0.0)


def test_a_map_that_moves_an_end_gives_nan_and_one_that_does_not_is_right():
    def affine(theta):
        shift, scale = theta
        forward, inverse = lambda e: shift + scale * e, lambda x: (x - shift) / scale
        return jaxmc.transform(jaxmc.Exponential(), forward, inverse)

    slopes = jax.jit(jax.vmap(jax.grad(above_one(affine)), (None, 0)))
    by_shift, by_scale = slopes((0.0, 1.0), jax.random.split(KEY, 100))
    assert np.isnan(by_shift).all()
    assert_mean(by_scale, 2 * np.exp(-2))


def test_a_wrapper_of_whole_numbers_refuses_a_pathwise_gradient():
    def larger(weights):
        die = jaxmc.sharded(jaxmc.categorical(weights, method="inversion"))
        return 1.0 * jaxmc.order_statistic(die, 2, 2).sample(KEY)

    with pytest.raises(TypeError, match="expectation"):
        jax.eval_shape(jax.grad(larger), jnp.ones(3))


def test_failures_and_mistakes_are_named():
    with fails_with("INVALID_PARAMETER", "start is inf"):
        extend.checked(Shifted(jnp.asarray(np.inf)))
    with pytest.raises(NotImplementedError, match="must define `draw"):
        jaxmc.Sampler().sample(KEY)

    class IgnoresShape(Shifted):
        def draw(self, stream, shape):
            return super().draw(stream, ())

    with pytest.raises(ValueError, match=r"returned shape \(\) when asked for \(3,\)"):
        IgnoresShape(jnp.asarray(0.5)).sample(KEY, 3)


def test_it_can_be_pickled():
    loaded = pickle.loads(pickle.dumps(Shifted(jnp.asarray(0.5))))
    assert type(loaded) is Shifted and loaded.start == 0.5
