"""A rehearsal compiles on other threads, runs nothing, and leaves the real call little to do."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.rehearsal import is_rehearsing, rehearse


@contextlib.contextmanager
def compilers():
    """Yields a growing list of each program's name, and whether the caller compiled it."""
    found, caller = [], threading.current_thread()

    def listen(event, _, fun_name=None, **details):
        if event.endswith("backend_compile_duration"):
            found.append((fun_name, threading.current_thread() is caller))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.every_jax
def test_the_real_call_finds_the_programs_of_its_rehearsal(dtype):
    @compiled(effort="low")
    def doubled(x):
        return 2 * x

    results, one = [], np.ones((), dtype)
    call = lambda: results.append(control.staged_loop(lambda x: np.asarray(x) < 100, doubled, one))
    with compilers() as found:
        for _ in range(2):
            rehearse(call, one, doubled)
        call()
    assert found == [("jit(doubled)", False)]
    assert results == [0, 128]


def test_an_error_ends_the_rehearsal():
    with pytest.raises(ZeroDivisionError):
        rehearse(lambda: 1 / 0, (), object())
    assert not is_rehearsing()


@pytest.mark.slow
def test_a_build_leaves_no_program_of_the_ladder_to_its_own_thread():
    logdensity = lambda p: -jnp.cosh(p["rehearsed"]).sum()
    with compilers() as found:
        jaxmc.from_logdensity(logdensity, initial={"rehearsed": np.zeros(3)})
    early = {name for name, is_late in found if not is_late}
    assert {"jit(_climb)", "jit(at_proposals)", "jit(_refit)", "jit(_audit)"} <= early
    assert early.isdisjoint(name for name, is_late in found if is_late)
