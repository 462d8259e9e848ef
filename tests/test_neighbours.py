"""JAX's own modes and tools, other libraries' kernels, and users' scripts and subclasses."""

import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc._src.backend.compilation import _traits
from tests.test_jax_settings import CALLS, assert_same


@pytest.mark.sweep
@pytest.mark.parametrize("name", CALLS)
def test_disabling_jit_changes_nothing(name):
    with jax.disable_jit():
        found = CALLS[name](jax.random.key(0), 2.5)
    assert_same(found, CALLS[name](jax.random.key(0), 2.5))


def test_a_gradient_and_a_batch_with_jit_disabled(key):
    mean = lambda a: jaxmc.Gamma(a).sample(key, 100).mean()
    with jax.disable_jit():
        found = jax.vmap(jax.grad(mean))(jnp.array([2.0, 3.0]))
    assert_same(found, jax.vmap(jax.grad(mean))(jnp.array([2.0, 3.0])))


@pytest.mark.every_jax
def test_no_setting_changes_in_another_thread():
    flags = [name for name in ("jax_scan3", "jax_check_tracer_leaks") if name in jax.config.values]
    seen = []

    def logdensity(x):
        watcher = threading.Thread(target=lambda: seen.append(dict(jax.config.values)))
        watcher.start()
        watcher.join()
        return -(x**2)

    jax.config.update(flags[0], True)
    try:
        before = dict(jax.config.values)
        jaxmc.extend.capture("fn", logdensity, jnp.zeros(()))
    finally:
        jax.config.update(flags[0], False)
    assert seen == [before]


def funnel(x):
    return -(x[0] ** 2) / 18 - 4.5 * x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


@pytest.mark.slow
def test_blackjax_s_divergences_are_counted(key, lenient_ranks):
    import blackjax

    with pytest.warns(jaxmc.SamplingWarning) as said:
        chains = jaxmc.run_chains(key, blackjax.nuts(funnel, 0.9, jnp.ones(10)), jnp.ones(10), 500)
    assert f"{chains.num_divergences} steps diverged" in str(said[0].message)


class Counting(NamedTuple):
    position: jax.Array
    diverging: jax.Array  # as NumPyro's states have it


@pytest.mark.parametrize("progress", [False, True])
def test_divergences_are_counted_in_every_step_after_warm_up(progress, key):
    step = lambda key, state: (Counting(state.position + 1, state.position % 2 == 0), None)
    kernel = (lambda x: Counting(x, jnp.asarray(False)), step)
    with pytest.warns(jaxmc.SamplingWarning, match="12 steps diverged"):
        jaxmc.run_chains(key, kernel, 0.0, 3, num_warmup=10, thin=2, progress=progress)


def test_a_warning_points_at_a_script_named_like_the_package():
    script = str(Path(jaxmc.__file__).parents[1] / "jaxmc_demo.py")
    with pytest.warns(jaxmc.SamplingWarning) as said:
        exec(compile("jaxmc.Normal().icdf(1e-50)", script, "exec"))
    assert said[0].filename == script


@pytest.mark.parametrize("law", [jaxmc.Normal, jaxmc.Gamma])
def test_export_takes_a_symbolic_batch_of_keys_or_names_its_limit(law, key):
    (size,) = jax.export.symbolic_shape("size")
    keys = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
    with pytest.raises(TypeError, match="symbolic size.*jax.vmap"):
        jax.export.export(jax.jit(lambda keys: law(2.0).sample(key, keys.shape[0])))(keys)
    draw = jax.jit(jax.vmap(lambda key: law(2.0).sample(key)))
    given = jax.random.key_data(jax.random.split(key, 3))
    assert_same(jax.export.export(draw)(keys).call(given), draw(given))


class Arcs(jaxmc.Sampler):
    scale: jax.Array

    @property
    def event(self):
        return jax.ShapeDtypeStruct((), jnp.float32)

    def draw(self, stream, shape):
        x = jnp.sqrt(self.scale) * jnp.arctan(stream.draw(shape).normal(jnp.float32))
        return x, jaxmc.extend.report(shape)

    def is_wide(self):
        return self.scale * (self.scale > 1)


def test_a_subclass_gets_the_guards_of_the_built_in_samplers(key):
    good = Arcs(jnp.float32(2))
    for holder in (good._flattened(), jaxmc.mixture([1, 1], [good, jaxmc.Normal()])):
        assert not _traits(jax.tree.structure(holder))[1]  # wide vectors may spoil its arctangent
    assert _traits(jax.tree.structure(jaxmc.Normal()._flattened()))[1]
    with pytest.raises(jaxmc.SamplingError, match="Arcs.draw returned NaN"):
        Arcs(jnp.float32(-1)).sample(key, 3)
    with jax.numpy_dtype_promotion("strict"):
        assert good.is_wide() == 2


def test_importing_jaxmc_keeps_what_the_user_has_compiled():
    """JAX 0.12's own `jax.extend` changes the key of every `jit`. jaxmc must add nothing to it."""
    script = (
        "import jax.extend; traces = []; f = jax.jit(lambda x: traces.append(x)); f(1.0)\n"
        "import jaxmc; f(1.0); assert len(traces) == 1"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
