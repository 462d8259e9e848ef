"""Linear models with unknown scales, and their exact answers from NumPy in float64.

Each is written for JAX as a user would write it, and once more as the covariance of its data. The
parameters are the logarithms of the scales, under standard normal priors about `log(units)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from scipy import linalg, optimize, special, stats


class Model(NamedTuple):
    """`covariances(scales)` gives those of y, of `watched` with y, and of `watched`."""

    logdensity_of: Callable
    y: np.ndarray
    initial: dict
    covariances: Callable
    watched: Callable
    units: float = 1.0

    @property
    def logdensity(self):
        return self.logdensity_of(self.y)

    def conditional(self, log_scales):
        """The marginal log-density, and the conditional mean and variance of what is watched."""
        of_data, crossed, own = self.covariances(np.exp(log_scales))
        factor = linalg.cholesky(of_data, lower=True)
        z, along = (linalg.solve_triangular(factor, x, lower=True) for x in (self.y, crossed))
        log_p = stats.norm.logpdf(z).sum() - np.log(np.diag(factor)).sum()
        log_p += stats.norm.logpdf(log_scales, np.log(self.units)).sum()
        return log_p, along @ z, own - along @ along

    def exact(self, num_nodes=17):
        """The log evidence, and means and deviations of the log-scales and what is watched."""
        size = self.initial["log_scales"].size
        start = np.full(size, np.log(self.units))
        height = lambda x: self.conditional(x)[0]
        simplex = {"initial_simplex": start - np.eye(size + 1, size)}
        fit = optimize.minimize(lambda x: -height(x), start, method="Nelder-Mead", options=simplex)
        steps = 0.1 * np.eye(size)
        falls = [-2 * fit.fun - height(fit.x + h) - height(fit.x - h) for h in steps]
        widths = 0.1 / np.sqrt(falls)
        t = np.stack(np.meshgrid(*[np.linspace(-1, 1, num_nodes)] * size), -1).reshape(-1, size)
        nodes = fit.x + 2 * widths * np.sinh(2 * t)
        log_volumes = np.log(2 * widths * 2 * np.cosh(2 * t) * 2 / (num_nodes - 1)).sum(1)
        log_p, means, variances = np.array([self.conditional(x) for x in nodes]).T
        weights = special.softmax(log_p + log_volumes)
        values = np.column_stack([nodes, means])
        mean = weights @ values
        variance = weights @ (values - mean) ** 2 + np.eye(size + 1)[-1] * (weights @ variances)
        return special.logsumexp(log_p + log_volumes), mean, np.sqrt(variance)


def prior(p, units):
    return norm.logpdf(p["log_scales"], np.log(units)).sum(), jnp.exp(p["log_scales"])


def crossed(rows=9, columns=7, is_centred=True, filled=1.0, units=1.0, sd_b=0.7, offset=0.0):
    """y = mu + slope * x + a[i] + b[j] + noise. With an offset, x is like a date."""
    rng = np.random.default_rng(1)
    i, j = np.nonzero(rng.random((rows, columns)) < filled)
    x = offset + rng.normal(size=i.size).round(1)
    effects = rng.normal(size=rows)[i] + sd_b * rng.normal(size=columns)[j]
    y = units * (2 + effects + 0.5 * rng.normal(size=i.size))
    sd_mu = 5 * units * (1 + offset)

    def logdensity_of(y):
        def logdensity(p):
            total, (s_a, s_b, sigma) = prior(p, units)
            total += norm.logpdf(p["mu"], 0, sd_mu) + norm.logpdf(p["slope"], 0, units)
            if is_centred:
                a, b = p["a"], p["b"]
                total += norm.logpdf(a, 0, s_a).sum() + norm.logpdf(b, p["mu"], s_b).sum()
            else:
                a, b = s_a * p["a"], p["mu"] + s_b * p["b"]
                total += norm.logpdf(p["a"]).sum() + norm.logpdf(p["b"]).sum()
            return total + norm.logpdf(y, p["slope"] * x + a[i] + b[j], sigma).sum()

        return logdensity

    def covariances(scales):
        s_a, s_b, sigma = scales
        of_data = sd_mu**2 + units**2 * np.outer(x, x) + sigma**2 * np.eye(i.size)
        of_data += s_a**2 * (i[:, None] == i) + s_b**2 * (j[:, None] == j)
        return of_data, s_a**2 * (i == 0), s_a**2

    def watched(p):
        return p["a"][:, 0] * (1 if is_centred else np.exp(p["log_scales"][:, 0]))

    initial = {"a": np.zeros(rows), "b": np.zeros(columns), "mu": 0.0, "slope": 0.0}
    initial["log_scales"] = np.full(3, np.log(units))
    return Model(logdensity_of, y, initial, covariances, watched, units)


def walk(length=40, form="differences", units=1.0, sd_step=0.3):
    """A random walk from a standard normal level, seen with noise."""
    rng = np.random.default_rng(2)
    y = units * (sd_step * rng.normal(size=length).cumsum() + 0.5 * rng.normal(size=length))
    is_centred = form in ("differences", "terms in a scan", "quadratic form")
    differences = np.diff(np.eye(length), axis=0) if form == "quadratic form" else None

    def logdensity_of(y):
        def logdensity(p):
            total, (step, sigma) = prior(p, units)
            x = p["x"]
            if form == "differences":
                total += norm.logpdf(jnp.diff(x), 0, step).sum()
            elif form == "quadratic form":
                total -= x @ (differences.T @ differences) @ x / (2 * step**2)
                total += (length - 1) * norm.logpdf(0.0, 0, step)
            elif form == "terms in a scan":
                add = lambda s, new: ((s[0] + norm.logpdf(new, s[1], step), new), None)
                total = jax.lax.scan(add, (total, x[0]), x[1:])[0][0]
            else:
                total += norm.logpdf(x).sum() + norm.logpdf(p["first"], 0, units)
                if form == "cumsum":
                    x = p["first"] + step * jnp.cumsum(x)
                else:
                    x = jax.lax.scan(lambda s, z: (s + step * z,) * 2, p["first"], x)[1]
            total += norm.logpdf(x[0], 0, units) if is_centred else 0
            return total + norm.logpdf(y, x, sigma).sum()

        return logdensity

    def covariances(scales):
        times = np.arange(length) + (not is_centred)
        levels = units**2 + scales[0] ** 2 * np.minimum(times[:, None], times)
        return levels + scales[1] ** 2 * np.eye(length), levels[-1], levels[-1, -1]

    def watched(p):
        if is_centred:
            return p["x"][:, -1]
        return p["first"] + np.exp(p["log_scales"][:, 0]) * p["x"].sum(1)

    initial = {"x": np.zeros(length), "log_scales": np.full(2, np.log(units))}
    initial |= {} if is_centred else {"first": 0.0}
    return Model(logdensity_of, y, initial, covariances, watched, units)


def gaussian_process(size=20, is_centred=True, jitter=1e-3):
    """With unknown size, length and noise."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 10, size))
    y, squares = np.sin(t) + 0.3 * rng.normal(size=size), (t[:, None] - t) ** 2

    def kernel(height, length, xp):
        return height**2 * (xp.exp(-squares / (2 * length**2)) + jitter * np.eye(size))

    def logdensity_of(y):
        def logdensity(p):
            total, (height, length, sigma) = prior(p, 1.0)
            f, covariance = p["f"], kernel(height, length, jnp)
            if is_centred:
                total += multivariate_normal.logpdf(f, jnp.zeros(size), covariance)
            else:
                total, f = total + norm.logpdf(f).sum(), jnp.linalg.cholesky(covariance) @ f
            return total + norm.logpdf(y, f, sigma).sum()

        return logdensity

    def covariances(scales):
        own = kernel(*scales[:2], np)
        return own + scales[2] ** 2 * np.eye(size), own[0], own[0, 0]

    def watched(p):
        scale = np.exp(p["log_scales"][:, 0]) * np.sqrt(1 + jitter)
        return p["f"][:, 0] * (1 if is_centred else scale)

    initial = {"f": np.zeros(size), "log_scales": np.zeros(3)}
    return Model(logdensity_of, y, initial, covariances, watched)


def errors(model, draws, log_evidence, stderr):
    """How far the evidence, the means and the deviations are off, in standard errors."""
    exact_log_evidence, mean, deviation = model.exact()
    draws = jax.tree.map(lambda x: np.asarray(x, float), draws)
    z = (np.column_stack([draws["log_scales"], model.watched(draws)]) - mean) / deviation
    moments = np.concatenate([z, z**2 - 1], 1)
    of_moments = moments.mean(0) / moments.std(0) * np.sqrt(len(z))
    # The grid of the exact answer is good to about 2e-3.
    return np.append((log_evidence - exact_log_evidence) / np.hypot(stderr, 2e-3), of_moments)
