"""Eager calls ask XLA for wide vectors. That must change no user's function.

Wide vector code exists only at full optimisation and on a CPU with AVX-512, so the values are
compared only there. Which functions are kept narrow is checked everywhere.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc._src.backend.compilation import _traits

UNARY = (
    "abs acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh digamma erf "
    "erf_inv erfc exp exp2 expm1 floor lgamma log log1p logistic round rsqrt sign sin sinh sqrt "
    "tan tanh"
)
FUNCTIONS = {name: getattr(lax, name) for name in UNARY.split()} | {
    "atan2": lambda x: jnp.arctan2(x, 1),
    "atan in a loop": lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.arctan(y), x),
    "complex log": lambda x: jnp.log(1 + 1j * x).imag,
    "pow": lambda x: x**1.7,
    "rem": lambda x: x % 0.3,
}
DOMAINS = {"acosh": (1.1, 9), "digamma": (2, 9), "lgamma": (2.1, 9)}
CPU = Path("/proc/cpuinfo")


@pytest.mark.whole
def test_only_functions_without_an_arctangent_get_wide_vectors():
    def may_widen(fn):
        sampler = jax.eval_shape(lambda: jaxmc.transform(jaxmc.Uniform(), fn))
        return _traits(jax.tree.structure(sampler))[1]

    assert may_widen(jnp.exp)
    for name in ("atan", "atan2", "atan in a loop"):
        assert not may_widen(FUNCTIONS[name]), name


@pytest.mark.skipif(not (CPU.exists() and "avx512f" in CPU.read_text()), reason="needs AVX-512")
@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_draws_is_unchanged(name, key, dtype):
    fn, base = FUNCTIONS[name], jaxmc.Uniform(*DOMAINS.get(name, (0.05, 0.95)))
    x, y = jaxmc.transform(base, lambda x: (x, fn(x))).sample(key, 4096 + 15)
    tolerance = 1000 * np.finfo(dtype).eps
    is_close = np.isclose(y, jax.jit(jax.vmap(fn))(x), rtol=tolerance, atol=tolerance)
    assert is_close.all()
