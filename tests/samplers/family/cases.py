"""Families with closed-form distribution functions, and Hernquist's sphere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.stats as st
from scipy.special import exprel


class Case(NamedTuple):
    logdensity: Callable
    support: Any
    box: list
    law: Callable


class Law(NamedTuple):
    cdf: Callable
    logpdf: Callable


def power_law(g, top):
    def integral(x):
        return np.log(x) * exprel((1 - g) * np.log(x))

    return Law(
        lambda x: integral(np.clip(x, 1, top)) / integral(top),
        lambda x: -g * np.log(x) - np.log(integral(top)),
    )


def two_normals(m):
    return Law(
        lambda x: (st.norm.cdf(x - m) + st.norm.cdf(x + m)) / 2,
        lambda x: np.logaddexp(st.norm.logpdf(x - m), st.norm.logpdf(x + m)) - np.log(2),
    )


def log_gamma(x, a):
    return (a - 1) * jnp.log(x) - x


POSITIVE = (0, np.inf)
CASES = {
    "gamma": Case(log_gamma, POSITIVE, [(0.1, 1000)], st.gamma),
    "beta": Case(
        lambda x, a, b: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
        (0, 1),
        [(0.5, 50), (0.5, 50)],
        st.beta,
    ),
    "maxwell": Case(
        lambda x, t: 2 * jnp.log(x) - x**2 / (2 * t),
        POSITIVE,
        [(1e-6, 1e6)],
        lambda t: st.maxwell(scale=np.sqrt(t)),
    ),
    "power law": Case(
        lambda x, g, top: -g * jnp.log(x), lambda g, top: (1, top), [(0.5, 4), (10, 1e6)], power_law
    ),
    "two normals": Case(
        lambda x, m: jnp.logaddexp(-((x - m) ** 2) / 2, -((x + m) ** 2) / 2),
        None,
        [(0, 4)],
        two_normals,
    ),
    "student": Case(lambda x, df: -(df + 1) / 2 * jnp.log1p(x**2 / df), None, [(1, 30)], st.t),
    "below an end": Case(
        lambda x, end: x, lambda end: (-np.inf, end), [(-5, 5)], lambda e: st.weibull_max(1, e)
    ),
    "three parameters": Case(
        lambda x, a, c, s: (a * c - 1) * jnp.log(x) - (x / s) ** c,
        POSITIVE,
        [(1, 5), (1, 2), (1e-3, 1e3)],
        lambda a, c, s: st.gengamma(a, c, scale=s),
    ),
}


def hernquist(v, r, a=1.3):
    """The speeds at a radius of Hernquist's (1990) isotropic sphere, with G M = 1."""
    q = jnp.sqrt(a * (1 / (r + a) - v**2 / 2))
    rest = 1 - q**2
    f = 3 * jnp.arcsin(q) + q * jnp.sqrt(rest) * (1 - 2 * q**2) * (8 * q**4 - 8 * q**2 - 3)
    return 2 * jnp.log(v) + jnp.log(f) - 2.5 * jnp.log(rest)


def escape(r):
    return 0, jnp.sqrt(2 / (r + 1.3))


def scattered(box, size, dtype):
    """Parameters all over a box: its corners, and evenly in each one and in its logarithm."""
    rng, columns = np.random.default_rng(0), []
    for low, high in box:
        u = np.where(rng.random(size) < 0.05, rng.integers(2, size=size), rng.random(size))
        even = low + (high - low) * u
        values = (
            np.where(rng.random(size) < 0.7, low * (high / low) ** u, even) if low > 0 else even
        )
        columns.append(np.clip(values, low, high).astype(dtype))
    return columns
