"""The published conformance checks, on every sampler of the library."""

import functools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc._src.backend.platform import GPU, compiling_for
from jaxmc._src.conformance.suite import FEW
from tests.conformance.catalogue import CASES, OTHER_T, T, conformance_of

TRANSFORMATIONS = {
    name: getattr(jaxmc.extend.Conformance, f"check_{name}")
    for name in (
        "shapes",
        "compilation",
        "scan",
        "vmap",
        "traced_build",
        "gpu_lowering",
        "shard_map",
    )
} | {"small_shard_map": lambda suite: suite.check_shard_map(FEW)}
WITH_GPU_FORMS = (
    "Gamma Beta Poisson Binomial VonMises rejection rejection_squeezed rejection_clipped ars "
    "inversion alias guide_table discrete histogram tabulated certified uniform_in monahan"
).split()
WITHOUT_DENSITY = tuple(
    "Custom accept_reject rejection uniform_in ratio_of_uniforms inverse_cdf compose monahan "
    "certified simulator".split()
)
# Those that are sealed, and two whose parameters must add up to 1, or be whole.
NOT_TRAINABLE = tuple(
    "as_sampler rejection fit_proposal ratio_of_uniforms ars inversion alias guide_table discrete "
    "mixture transform certified TruncatedMultivariateNormal batched_categorical batched_mixture "
    "family Multinomial order_statistic".split()
)
every_sampler = pytest.mark.parametrize("name", CASES)


@functools.cache
def suite(name, dtype):
    return conformance_of(name)


@pytest.mark.always
@pytest.mark.optimized
@every_sampler
def test_draws_are_independent_and_follow_the_law(name, dtype):
    suite(name, dtype).check_law()
    sampler = CASES[name].build(T)
    assert sampler.status == jaxmc.Status.OK and len(repr(sampler)) < 160
    assert all(x.dtype == dtype or x.dtype.kind == "i" for x in jax.tree.leaves(sampler.event))
    assert jax.tree.map(lambda leaf: leaf.shape, sampler.event) == CASES[name].event


@pytest.mark.whole
@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GPU_FORMS)
def test_the_gpu_form_follows_the_law_on_a_cpu(name, dtype):
    with compiling_for(GPU):
        conformance_of(name).check_law()


@pytest.mark.sweep
@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@every_sampler
def test_transformations(name, transformation, dtype):
    TRANSFORMATIONS[transformation](suite(name, dtype))


@pytest.mark.always
@pytest.mark.slow
@every_sampler
def test_gradients_are_right_or_refused(name, dtype):
    assert suite(name, dtype).check_gradients() == set(CASES[name].gradients.split())


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.view is None])
def test_functions_agree_with_the_law(name, dtype):
    compared = suite(name, dtype).check_functions()
    if CASES[name].has_cdf:
        assert compared == {"cdf", "icdf", "log_prob", "unnormalized_log_prob"}
    assert bool(compared) != (
        name in ("Custom", "accept_reject", "compose", "monahan", "simulator")
    )


@pytest.mark.sweep
@every_sampler
def test_draws_come_with_their_log_densities(name, dtype):
    has_density = suite(name, dtype).check_sample_and_log_prob()
    assert has_density != name.startswith(WITHOUT_DENSITY)


@pytest.mark.sweep
@every_sampler
def test_a_changed_sampler_has_one_law_or_fails_by_name(name, dtype):
    survived = suite(name, dtype).check_one_law()
    assert ("weight decay" in survived) != name.startswith(NOT_TRAINABLE)


def test_the_suite_catches_a_table_that_is_left_behind():
    class Cached(jaxmc.Sampler):
        rate: jax.Array
        mean_wait: jax.Array

        event = jaxmc.Exponential().event

        def draw(self, stream, shape):
            return jaxmc.extend.draw_from(jaxmc.Exponential(1 / self.mean_wait), stream, shape)

        def log_density(self, x):
            return jaxmc.Exponential(self.rate).log_prob(x)

    class Guarded(Cached, jaxmc.extend.Sealed):
        pass

    def audit(build):
        cdf = lambda rate, x: -np.expm1(-rate * np.maximum(x, 0))
        build_both = lambda rate: build(*jax.numpy.array([rate, 1 / rate]))
        return jaxmc.extend.Conformance(build_both, cdf, (T, OTHER_T)).check_one_law()

    with pytest.raises(AssertionError, match="After weight decay.*Sealed"):
        audit(Cached)
    assert audit(lambda *fields: jaxmc.extend.sealed(Guarded(*fields))) == set()


def test_a_build_that_needs_numbers_may_not_hide_a_gradient():
    cdf = lambda rate, x: -np.expm1(-rate * np.maximum(x, 0))

    def eager_only(build):
        return jaxmc.extend.Conformance(build, cdf, (T, OTHER_T), is_traceable=False)

    assert eager_only(lambda t: jaxmc.Exponential(np.asarray(t))).check_gradients() == set()
    with pytest.raises(AssertionError, match="gradient of the draws is 0"):
        eager_only(lambda t: jaxmc.Exponential(jax.lax.stop_gradient(t))).check_gradients()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_cdf])
def test_functions_match_scipy(name, dtype):
    sampler, law = CASES[name].build(T), CASES[name].law(T)
    u = np.array([[1e-3, 0.02, 0.3], [0.5001, 0.9, 0.999]], dtype)
    x = law.ppf(u.astype(float))
    tolerance = 5e-5 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(
        law.cdf(np.asarray(sampler.icdf(u), float)), law.cdf(x), atol=tolerance
    )
    np.testing.assert_allclose(sampler.cdf(x), law.cdf(x), atol=tolerance)
    log_prob = law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)
    np.testing.assert_allclose(sampler.log_prob(x), log_prob, atol=20 * tolerance)
    outside = np.asarray(sampler.icdf(np.full_like(u, 1.5)))
    assert (np.isnan(outside) | (outside == -1)).all()


def test_a_failed_lane_is_named(key):
    x, info = jax.vmap(lambda t: jaxmc.Gamma(t).sample_with_info(key))(np.array([T, np.nan, T]))
    assert list(np.isnan(x)) == [False, True, False]
    with pytest.raises(jaxmc.SamplingError, match="1 of 3 lanes"):
        jaxmc.check(info)
