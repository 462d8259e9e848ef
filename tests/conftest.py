"""Settings for every test: four simulated devices, strict rank promotion, and both precisions."""

import gc

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and later runs share compiled programs, under pytest's own cache folder."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_itemcollected(item):
    """A test that is slow in itself and in its precision repeats a slow float32 test."""
    if len(list(item.iter_markers("slow"))) > 1:
        item.add_marker("repeat")


def pytest_collection_finish():
    """Tracing allocates so much that the default collector keeps rescanning every module."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Runs a test in each precision, as JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def lenient_ranks():
    """For other libraries, which broadcast across ranks."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _bound_the_compiled_code():
    """A process may map only so many pieces of compiled code."""
    yield
    try:
        with open("/proc/self/maps", "rb") as maps:
            is_crowded = maps.read().count(b"\n") > 30_000
    except OSError:
        return
    if is_crowded:
        jax.clear_caches()
        gc.collect()
