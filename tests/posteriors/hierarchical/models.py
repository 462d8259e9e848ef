"""Hierarchical models, with their exact answers by quadrature in float64."""

import jax.scipy.stats as js
import numpy as np
import scipy.stats as st
from scipy.special import logsumexp

# Rubin (1981), "Estimation in parallel randomized experiments".
SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
POSITIVE_TAU = {"tau": (0, np.inf)}


def simulated_schools(num_groups, seed=0):
    rng = np.random.default_rng(seed)
    s = rng.uniform(5, 15, num_groups)
    return 4 + np.hypot(6, s) * rng.normal(size=num_groups), s


def start(num_groups):
    return {"mu": 0.0, "tau": 1.0, "theta": np.zeros(num_groups)}


def hyperprior(p):
    return js.norm.logpdf(p["mu"], 0, 5) + js.cauchy.logpdf(p["tau"], 0, 5) + np.log(2)


def centred(y, s, law=js.norm.logpdf):
    def logdensity(p):
        effects = law(p["theta"], p["mu"], p["tau"]).sum()
        return hyperprior(p) + effects + js.norm.logpdf(y, p["theta"], s).sum()

    return logdensity


def non_centred(y, s):
    def logdensity(p):
        z = p["theta"]
        likelihood = js.norm.logpdf(y, p["mu"] + p["tau"] * z, s).sum()
        return hyperprior(p) - z @ z / 2 - len(y) * np.log(2 * np.pi) / 2 + likelihood

    return logdensity


def student(theta, mu, tau):
    return js.t.logpdf(theta, 3, mu, tau)


class Exact:
    """The posterior of mu and tau on a grid, given the log-likelihood of both."""

    def __init__(self, log_likelihood, mu=(-20, 30), tau=(1e-5, 300), size=500):
        self.mu, self.tau = np.linspace(*mu, size // 2), np.geomspace(*tau, size)
        prior = st.norm.logpdf(self.mu, 0, 5)[:, None] + st.halfcauchy.logpdf(self.tau, 0, 5)
        cell = np.diff(self.mu)[0] * np.diff(np.log(self.tau))[0] * self.tau
        columns = [log_likelihood(self.mu[:, None], tau) for tau in self.tau]
        log_mass = prior + np.log(cell) + np.stack(columns, 1)
        self.log_evidence = logsumexp(log_mass)
        self.mass = np.exp(log_mass - self.log_evidence)

    @classmethod
    def of_schools(cls, y, s, **grid):
        return cls(lambda mu, tau: st.norm.logpdf(y, mu, np.hypot(s, tau)).sum(1), **grid)

    def cdf(self, name):
        mass = self.mass.sum(int(name == "mu"))
        return lambda x: np.interp(x, getattr(self, name), np.cumsum(mass) - mass / 2)


def standardised_effects(y, s, mu, tau, theta):
    """Independent standard normals, if the effects follow their conditional law."""
    mu, tau = (np.asarray(x, float)[:, None] for x in (mu, tau))
    weight = tau**2 / (tau**2 + s**2)
    return (np.asarray(theta, float) - mu - weight * (y - mu)) / (s * np.sqrt(weight))
