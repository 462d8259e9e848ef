"""Sobol' points, VEGAS+ and rare events. Efficiency is 1 / (variance x time)."""

import jax
import jax.numpy as jnp
import numpy as np
import vegas
from scipy import integrate
from scipy.stats import qmc

import jaxmc
from benchmarks.harness import medians
from tests.estimators.rare_events.test_rare_event import EVENTS

NUM_DIMS, NUM_POINTS, NUM_KEYS = 6, 2**20, 8
RNG = np.random.default_rng(0)
CENTER, SHARES = RNG.uniform(0.3, 0.7, NUM_DIMS), RNG.dirichlet(np.full(NUM_DIMS, 5))

# Genz (1984), with points on the last axis. The factors set his usual difficulties.
GENZ = {
    "oscillatory": lambda x, xp: xp.cos(2 * np.pi * CENTER[0] + x @ (9 * SHARES)),
    "product peak": lambda x, xp: 1 / ((7.25 * SHARES) ** -2 + (x - CENTER) ** 2).prod(-1),
    "corner peak": lambda x, xp: (1 + x @ (1.85 * SHARES)) ** -(NUM_DIMS + 1),
    "Gaussian": lambda x, xp: xp.exp(-((x - CENTER) ** 2) @ (7.03 * SHARES) ** 2),
    "continuous": lambda x, xp: xp.exp(-xp.abs(x - CENTER) @ (20.4 * SHARES)),
    "discontinuous": lambda x, xp: (
        xp.exp(x @ (4.3 * SHARES)) * ((x[..., 0] < CENTER[0]) & (x[..., 1] < CENTER[1]))
    ),
}
RIDGE = np.linspace(0.25, 0.75, 20)[:, None]
PEAKS = {
    "peak, 4-D": (
        lambda x, xp: 1013.2118364 * xp.exp(-100 * ((x - 0.5) ** 2).sum(-1)),
        [-1, 0, 0, 0],
        10**4,
    ),
    "two peaks, 4-D": (
        lambda x, xp: sum(xp.exp(-100 * ((x - c) ** 2).sum(-1)) for c in (1 / 3, 2 / 3)),
        [0] * 4,
        10**5,
    ),
    "diagonal ridge, 4-D": (
        lambda x, xp: xp.exp(-100 * ((x[..., None, :] - RIDGE) ** 2).sum(-1)).mean(-1),
        [0] * 4,
        10**5,
    ),
}


def compare(name, ours, theirs):
    """Each side's error is the root mean square of those that it reports."""
    ours = jax.jit(ours)
    keys = list(jax.random.split(jax.random.key(0), NUM_KEYS))
    errors = [
        np.sqrt(np.mean(np.square(found)))
        for found in ([float(ours(key)) for key in keys], [theirs() for _ in keys])
    ]
    _, times = medians(lambda: ours(keys[0]), theirs, budget=0.5)
    gain = (errors[1] / errors[0]) ** 2 * times[1] / times[0]
    print(
        f"| {name} | {errors[0] / errors[1]:.2f} | {times[1] / times[0]:.1f} | {gain:.1f} |",
        flush=True,
    )


def genz(name, fn):
    cube, ends = jaxmc.Uniform(jnp.zeros(NUM_DIMS), 1), (np.zeros(NUM_DIMS), np.ones(NUM_DIMS))

    def ours(key):
        return jaxmc.expectation(key, lambda x: fn(x, jnp), cube, NUM_POINTS, method="sobol").stderr

    def theirs():
        options = {"n_estimates": 16, "n_points": NUM_POINTS // 16, "qrng": qmc.Sobol(NUM_DIMS)}
        return integrate.qmc_quad(lambda x: fn(x.T, np), *ends, **options).standard_error

    compare(f"Genz {name}, beside qmc_quad", ours, theirs)


def peak(name, fn, low, size):
    def theirs():
        integrand = vegas.lbatchintegrand(lambda x: fn(x, np))
        return vegas.Integrator([(end, 1) for end in low])(
            integrand, nitn=10, neval=size // 10
        ).sdev

    ours = lambda key: jaxmc.integrate(key, lambda x: fn(x, jnp), low, 1, size).stderr
    compare(f"{name}, beside vegas", ours, theirs)


def tables():
    print(
        "| integrand | error / peer's | speed / peer's | efficiency / peer's |\n|---|---|---|---|"
    )
    for name, fn in GENZ.items():
        genz(name, fn)
    for name, case in PEAKS.items():
        peak(name, *case)
    print("\n| rare event | probability | relative error from 1e6 evaluations |\n|---|---|---|")
    for name, (fn, build, threshold, truth) in EVENTS.items():
        estimate = jaxmc.tail_probability(jax.random.key(0), fn, build(), threshold, 10**6)
        print(f"| {name} | {truth:.1e} | {estimate.stderr / truth:.1%} |", flush=True)
        assert abs(estimate.value - truth) < 5 * estimate.stderr
