"""Settings for every test: four simulated devices, strict rank promotion, and both precisions."""

import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import settings

from jaxmc._src.backend import retention
from tests import selection

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
retention.MOST_MAPPINGS = 2**15  # programs are dropped between tests instead; see the last fixture


def pytest_addoption(parser):
    parser.addoption("--sample", choices=selection.SAMPLES, help="see tests/selection.py")
    parser.addoption("--rotation", type=int, default=0, help="shifts the sample to other cases")
    parser.addoption("--optimized", action="store_true", help="compile as users' code is compiled")


def pytest_configure(config):
    # The tests spend most of their time compiling, so by default they turn LLVM's optimiser down.
    if not config.getoption("optimized"):
        flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
        given = os.environ.get("XLA_FLAGS", "").split()
        os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys(flags + given))
    if hasattr(config, "cache"):  # workers and later runs share compiled programs
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_collection_modifyitems(config, items):
    if sample := config.getoption("sample"):
        chosen = selection.select(items, sample, config.option.optimized, config.option.rotation)
        config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
        items[:] = chosen


def pytest_terminal_summary(terminalreporter, config):
    if config.option.sample not in (None, "all"):
        command = f"make test SAMPLE={config.option.sample} ROTATION={config.option.rotation}"
        command += " TESTS=--optimized" if config.option.optimized else ""
        command += " JAX=newest" if jax.__version_info__ >= (0, 11) else ""
        terminalreporter.write_line(f"To run this sample again: {command}")


def pytest_collection_finish():
    """Tracing allocates so much that the default collector keeps rescanning every module."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(params=["float32", "float64"])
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
