"""Log-densities that several tests share."""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

from tests.published import BEETLES

TRIGONOMETRIC_BOUND, TRIGONOMETRIC_INTEGRAL = 4.364551, 5.894340
BEETLES_LOG_EVIDENCE = -27.1817


def trigonometric(x):
    return -(x**2) / 2 + jnp.log(
        jnp.sin(6 * x) ** 2 + 3 * jnp.cos(x) ** 2 * jnp.sin(4 * x) ** 2 + 1
    )


def normal(loc=0.0, scale=1.0, shift=0.0):
    return lambda x: shift - ((x - loc) / scale) ** 2 / 2


def gamma(shape):
    return lambda x: (shape - 1.0) * jnp.log(x) - x


def two_normals(first, second):
    return lambda x: jnp.logaddexp(normal(first)(x), normal(second)(x))


def softplus_target(v):
    return 50 * v - 45 * jnp.log(0.5 + jnp.exp(v)) - 2 * jnp.sqrt(0.5 + jnp.exp(v))


# log p and log(1 - p) for each link.
LINKS = {
    "logit": lambda eta: (jax.nn.log_sigmoid(eta), jax.nn.log_sigmoid(-eta)),
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": lambda eta: (jnp.log(-jnp.expm1(-jnp.exp(eta))), -jnp.exp(eta)),
}


def beetles(link):
    """The normalised log-joint of the centred intercept and the slope."""
    dose, n, r = BEETLES.log_dose, BEETLES.exposed, BEETLES.killed

    def log_joint(theta):
        log_p, log_q = LINKS[link](theta[0] + theta[1] * (dose - dose.mean()))
        ways = special.gammaln(n + 1) - special.gammaln(r + 1) - special.gammaln(n - r + 1)
        likelihood = ways + r * log_p + jnp.where(n > r, (n - r) * log_q, 0)
        return likelihood.sum() + stats.norm.logpdf(theta, 0, 1000**0.5).sum()

    return log_joint
