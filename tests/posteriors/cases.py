"""Posteriors with known answers, for the front door. The benchmarks use them too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax.scipy import special, stats

from tests import targets
from tests.published import EIGHT_SCHOOLS, PUMPS


class Posterior(NamedTuple):
    """`statistics` maps NumPy draws to columns whose means are `means`."""

    logdensity: Callable
    initial: Any
    statistics: Callable
    means: Any
    support: Any = None
    log_evidence: float | None = None


def columns(*values):
    return np.stack(values, axis=-1).astype(float)


def banana(size, rotation=None):
    rotation = np.eye(size) if rotation is None else rotation

    def logdensity(x):
        x = rotation @ x
        return -(x[0] ** 2) / 200 - (x[1] - 3 + 0.03 * x[0] ** 2) ** 2 / 2 - jnp.sum(x[2:] ** 2) / 2

    means = [100, 19] + [1] * (size - 2)
    return Posterior(logdensity, np.zeros(size), lambda x: (x @ rotation.T) ** 2, means)


def funnel(size, place=0):
    def logdensity(x):
        v, rest = x[place], jnp.delete(x, place)
        return -(v**2) / 18 - (size - 1) * v / 2 - jnp.sum(rest**2) * jnp.exp(-v) / 2

    def statistics(x):
        return columns(x[:, place], x[:, place] ** 2, x[:, place] < -6)

    return Posterior(logdensity, np.ones(size), statistics, [0, 9, 0.02275])


def two_modes(center, weight, widths=(0.3, 0.3)):
    def logdensity(x):
        first = jnp.log(weight) + stats.norm.logpdf(x, center, widths[0]).sum()
        second = jnp.log1p(-weight) + stats.norm.logpdf(x, -center, widths[1]).sum()
        return jnp.logaddexp(first, second)

    return Posterior(logdensity, center, lambda x: columns(x @ center > 0), [weight], None, 0.0)


def shells(size, log_evidence):
    offset = 3.5 * np.eye(size)[0]

    def logdensity(x):
        radii = jnp.stack([jnp.linalg.norm(x - offset), jnp.linalg.norm(x + offset)])
        return special.logsumexp(stats.norm.logpdf(radii, 2, 0.1)) - size * np.log(12)

    initial = offset + 2 * np.eye(size)[1]
    return Posterior(logdensity, initial, lambda x: x > 0, 0.5, (-6, 6), log_evidence)


def eight_schools(is_centered):
    def logdensity(p):
        mu, tau, z = p["mu"], p["tau"], p["z"]
        theta = z if is_centered else mu + tau * z
        prior = stats.norm.logpdf(z, mu, tau) if is_centered else stats.norm.logpdf(z)
        data = stats.norm.logpdf(EIGHT_SCHOOLS.effects, theta, EIGHT_SCHOOLS.errors)
        return prior.sum() + data.sum() - mu**2 / 50 - jnp.log1p((tau / 5) ** 2)

    return Posterior(
        logdensity,
        {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)},
        lambda p: columns(p["mu"], p["tau"]),
        EIGHT_SCHOOLS.exact[:2],
        {"tau": (0, None)},
    )


def pumps(x):
    alpha, beta, rates = x[0], x[1], x[2:]
    prior = (
        -alpha - 0.9 * jnp.log(beta) - beta + stats.gamma.logpdf(rates, alpha, 0, 1 / beta).sum()
    )
    return prior + jnp.sum(PUMPS.failures * jnp.log(rates) - rates * PUMPS.hours)


def logistic_data(size=25, num_rows=1000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(num_rows, size))
    return x, rng.random(num_rows) < 1 / (1 + np.exp(-x @ rng.normal(0, 2 / size**0.5, size)))


def logistic_regression(size=25, num_rows=1000):
    x, y = logistic_data(size, num_rows)
    signed = jnp.asarray(np.where(y, 1, -1)[:, None] * x)
    return lambda beta: jax.nn.log_sigmoid(signed @ beta).sum() - beta @ beta / 2


def egg_box(x):
    return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5 - 2 * np.log(10 * np.pi)


def ring_statistics(x):
    angle = np.arctan2(x[:, 1], x[:, 0])
    return columns(*(wave(k * angle) for k in (1, 2, 7) for wave in (np.cos, np.sin)))


POSTERIORS = {
    "banana": banana(2),
    "rotated banana": banana(2, np.array([[0.8, 0.6], [-0.6, 0.8]])),
    "Rosenbrock": Posterior(
        lambda x: -((1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2) / 20,
        np.zeros(2),
        lambda x: columns(x[:, 0], (x[:, 0] - 1) ** 2, x[:, 1]),
        [1, 10, 11],
    ),
    "ring": Posterior(
        lambda x: -((jnp.linalg.norm(x) - 3) ** 2) / 0.02, np.array([3.0, 0]), ring_statistics, 0
    ),
    "two modes": two_modes(np.full(2, 3.0), 0.5),
    "unequal modes": two_modes(np.array([20.0, -3]), 0.9, (0.2, 1.5)),
    "Cauchy": Posterior(
        lambda x: -1.5 * jnp.log1p(x @ x), np.ones(2), lambda x: np.abs(x) < 1, 0.5
    ),
    "egg box": Posterior(
        egg_box, np.full(2, 5 * np.pi), lambda x: x > 5 * np.pi, 0.5, (0, 10 * np.pi), 235.85594
    ),
    "shells": shells(2, -1.745642),
    "beetles": Posterior(
        targets.beetles("logit"),
        np.zeros(2),
        lambda x: x[:, 1:],
        34.3185,
        None,
        targets.BEETLES_LOG_EVIDENCE,
    ),
    "funnel": funnel(3),
    "funnel, scale last": funnel(3, 2),
    "two modes in 5-D": two_modes(np.full(5, -5.0), 0.3),
    "shells in 5-D": shells(5, -5.673601),
    "banana in 10-D": banana(10),
    "funnel in 10-D": funnel(10),
    "eight schools": eight_schools(is_centered=False),
    "pumps": Posterior(pumps, np.ones(12), lambda x: x, PUMPS.exact, (0, None)),
}


def normal_mixture(weights, centers, widths):
    """Normalised, and started at the origin. A draw belongs to its most probable component."""
    weights, centers, widths = map(np.array, (weights, centers, widths))

    def terms(x, normal=stats.norm):
        return np.log(weights) + normal.logpdf(x[..., None, :], centers, widths[:, None]).sum(-1)

    def responsibilities(x):
        return scipy.special.softmax(terms(x, scipy.stats.norm), axis=-1)

    logdensity = lambda x: special.logsumexp(terms(x))
    return Posterior(logdensity, np.zeros(centers.shape[1]), responsibilities, weights, None, 0.0)


def three_modes(center):
    return normal_mixture([0.3, 0.3, 0.4], [[0] * 6, center, [3, 3, -3, -3, 0, 0]], [0.6, 0.3, 1.2])


def ill_conditioned():
    """Deviations from 1e-4 to 1e4, in pairs with a correlation of 0.9999."""
    pair = np.linalg.cholesky([[1, 0.9999], [0.9999, 1]])
    whiten = np.linalg.inv(np.logspace(-4, 4, 8)[:, None] * np.kron(np.eye(4), pair))

    def products(x):
        z = x @ whiten.T
        return (z[:, :, None] * z[:, None]).reshape(len(x), -1)

    logdensity = lambda x: -jnp.sum((whiten @ x) ** 2) / 2
    log_evidence = 4 * np.log(2 * np.pi) - np.linalg.slogdet(whiten)[1]
    return Posterior(logdensity, np.zeros(8), products, np.eye(8).ravel(), None, log_evidence)


POSTERIORS |= {
    "narrow mode in 5-D": normal_mixture([0.6, 0.4], [[0] * 5, [4] * 5], [1, 0.3]),
    "three modes in 6-D": three_modes([0, 0, 0, 7, 0, 5]),
    "three other modes in 6-D": three_modes([-5, 0, 5, 0, -5, 0]),
    "wide halo": normal_mixture([0.95, 0.05], np.zeros((2, 4)), [1, 10]),
    "faint, wider halo": normal_mixture([0.99, 0.01], np.zeros((2, 3)), [1, 100]),
    "ill-conditioned": ill_conditioned(),
}
