"""What every sampler must do."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxmc
from tests.checks import assert_fits, assert_fits_pmf, assert_independent, compiles_nothing
from tests.conformance.catalogue import CASES

T, OTHER_T = 2.5, 3.25
FEW, MANY = 2000, 150_000  # large batches take faster paths
TRACEABLE = [name for name, case in CASES.items() if case.is_traceable]
every_sampler = pytest.mark.parametrize("name", CASES)


@functools.cache
def built(name, t=T, dtype="float32"):
    """Shared between tests, so never to be called under a trace."""
    return CASES[name].build(t)


def assert_law(name, draws, t=T):
    case = CASES[name]
    values, law = np.asarray(case.view(draws)), case.law(t)
    assert_fits_pmf(values, law) if values.dtype.kind == "i" else assert_fits(values, law.cdf)


def assert_same(first, second):
    """Equal up to rounding, which may flip the odd decision and so shift every later draw."""
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a[:50], b[:50], rtol=1e-3, atol=1e-4)


@every_sampler
def test_draws_are_independent_and_follow_the_law(name, key, dtype):
    sampler = built(name, T, dtype.name)
    x, info = sampler.sample_with_info(key, MANY)
    assert isinstance(sampler, jaxmc.Sampler)
    assert sampler.status == info.status == jaxmc.Status.OK
    assert 0 < info.acceptance_rate <= 1 and info.num_proposals >= MANY
    assert all(leaf.dtype == dtype or leaf.dtype.kind == "i" for leaf in jax.tree.leaves(x))
    assert_law(name, x)
    values = np.asarray(CASES[name].view(x))
    for lag in (1, 32):
        pairs = values[: MANY // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
        assert_independent(pairs[:, 0].ravel(), pairs[:, 1].ravel())
    assert_independent(values, CASES[name].view(sampler.sample(jax.random.key(1), MANY)))
    assert len(repr(sampler)) < 160


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_cdf])
def test_functions_match_scipy(name, dtype):
    sampler, law = built(name, T, dtype.name), CASES[name].law(T)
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


@every_sampler
@pytest.mark.parametrize("shape", [(), 3, (2, 4), (0,), (3, 0)])
def test_shapes(name, shape, key):
    draws = jax.eval_shape(lambda sampler: sampler.sample(key, shape), built(name))
    leading, event = (shape,) if shape == 3 else shape, CASES[name].event
    expected = jax.tree.map(lambda e: leading + e, event, is_leaf=lambda e: isinstance(e, tuple))
    assert jax.tree.map(lambda leaf: leaf.shape, draws) == expected


@every_sampler
def test_empty_draws(name, key):
    x, info = built(name).sample_with_info(key, 0)
    assert info.status == jaxmc.Status.OK and CASES[name].view(x).shape == (0,)


@every_sampler
def test_new_data_compile_nothing(name, key):
    def run(t):
        return CASES[name].build(t).sample(key, MANY)

    run(T)
    with compiles_nothing():
        x = run(OTHER_T)
    assert_law(name, x, OTHER_T)


@every_sampler
def test_single_draws_in_scan_with_legacy_keys(name):
    """The sampler crosses the jit boundary as an argument and as a result."""

    @jax.jit
    def run(sampler, keys):
        return jax.lax.scan(lambda s, key: (s, s.sample(key)), sampler, keys)

    sampler, x = run(built(name), jax.random.split(jax.random.PRNGKey(0), FEW))
    assert jax.tree.structure(sampler) == jax.tree.structure(built(name))
    assert_law(name, x)


@pytest.mark.slow
@every_sampler
def test_one_key_gives_the_same_draws_eagerly_and_under_vmap(name, dtype):
    keys = jax.random.split(jax.random.key(0), 2)
    sampler = built(name, T, dtype.name)
    batched = jax.vmap(lambda key: sampler.sample(key, FEW))(keys)
    eager = sampler.sample(keys[1], FEW)
    assert_same(eager, jax.tree.map(lambda leaf: leaf[1], batched))
    assert_law(name, eager)
    assert_independent(*CASES[name].view(batched))


@pytest.mark.parametrize("name", TRACEABLE)
def test_built_under_jit_and_vmap_with_one_bad_lane(name, key, dtype):
    draw = jax.jit(jax.vmap(lambda t: CASES[name].build(t).sample_with_info(key, FEW)))
    x, info = draw(jnp.array([T, jnp.nan, OTHER_T]))
    for lane, t in ((0, T), (2, OTHER_T)):
        assert info.status[lane] == jaxmc.Status.OK
        assert_law(name, jax.tree.map(lambda leaf, lane=lane: leaf[lane], x), t)
    if name != "Custom":  # jax.random.poisson hides a NaN rate
        failed = np.asarray(CASES[name].view(x)[1])
        assert (np.isnan(failed) | (failed == -1)).all()
        with pytest.raises(jaxmc.SamplingError, match="1 of 3 lanes"):
            jaxmc.check(info)


@every_sampler
def test_lowers_for_cuda_without_callbacks(name, key):
    prebuilt = built(name)

    def draw(key, t):
        sampler = CASES[name].build(t) if CASES[name].is_traceable else prebuilt
        return sampler.sample(key, 2**20)

    text = jax.export.export(jax.jit(draw), platforms=["cuda"])(key, T).mlir_module()
    assert not any("callback" in target for target in re.findall(r"custom_call @(\S+)", text))


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize("size", [pytest.param(FEW, marks=pytest.mark.repeat), MANY])
def test_inside_a_users_shard_map(name, size, dtype):
    """Each device has its own key and, where the build can be traced, its own target."""
    mesh, split = Mesh(np.array(jax.devices()[:2]), ("d",)), PartitionSpec("d")
    ts = (T, OTHER_T if CASES[name].is_traceable else T)
    prebuilt = built(name, T, dtype.name)

    def draw(keys, t):
        sampler = CASES[name].build(t[0]) if CASES[name].is_traceable else prebuilt
        return sampler.sample(keys[0], (1, size))

    run = jax.jit(jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split))
    x = jax.device_get(run(jax.random.split(jax.random.key(0), 2), jnp.array(ts)))
    for device, t in enumerate(ts):
        assert_law(name, jax.tree.map(lambda leaf, device=device: leaf[device], x), t)
