"""Densities on the line that both `ars` and `inversion` must handle."""

import jax.numpy as jnp
import numpy as np
import scipy.stats as st

from tests.targets import gamma, normal

LINE = (-np.inf, np.inf)


def linear(slope):
    return lambda x: slope * x


LOG_CONCAVE = {
    "exponential": (linear(-1.0), (0, np.inf), st.expon()),
    "uniform": (linear(0.0), (0, 1), st.uniform()),
    "nearly uniform": (linear(1e-13), (0, 1), st.uniform()),
    "reflected exponential": (linear(1e3), (-np.inf, 0), st.weibull_max(1, 0, 1e-3)),
    "Laplace": (lambda x: -jnp.abs(x), LINE, st.laplace()),
    "raised": (normal(shift=1000.0), LINE, st.norm()),
    "lowered": (normal(shift=-1000.0), LINE, st.norm()),
    "far": (normal(1e4), LINE, st.norm(1e4)),
    "narrow": (normal(0.0, 1e-6), LINE, st.norm(0, 1e-6)),
    "wide": (normal(0.0, 1e6), LINE, st.norm(0, 1e6)),
    "tail": (normal(), (5.5, 1e6), st.truncnorm(5.5, 1e6)),
    "far slice": (normal(), (10, 11), st.truncnorm(10, 11)),
    "needless ends": (normal(), (-100, 100), st.norm()),
    "gamma": (gamma(2.5), (0, np.inf), st.gamma(2.5)),
    "barely gamma": (gamma(1.001), (0, np.inf), st.gamma(1.001)),
    "Gumbel": (lambda x: x - jnp.exp(x), LINE, st.gumbel_l()),
    "flat top": (lambda x: -(x**40), LINE, st.gennorm(40)),
    "unstated support": (lambda x: jnp.where(x > 0, -x, -jnp.inf), LINE, st.expon()),
}
NOT_INTEGRABLE = {
    "convex": (lambda x: 50 * x**2, LINE),
    "flat": (linear(0.0), LINE),
    "rising": (linear(1.0), (0, np.inf)),
    "harmonic": (lambda x: -jnp.log(x), (1, np.inf)),
    "pole": (gamma(0.0), (0, np.inf)),
    "a density, not its logarithm": (lambda x: jnp.exp(-(x**2) / 2), LINE),
}
