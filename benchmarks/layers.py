"""A stochastic layer in a training step, beside NumPyro's.

A step makes a law from activations, draws from it, and differentiates the draws and their
log-densities. The last two rows differentiate a divergence from a prior instead.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxmc
from benchmarks import harness

BATCH, WIDTH = 128, 100


def positive(h):
    return 0.2 + jax.nn.softplus(h)


def lower(h):
    return jnp.eye(10) + jnp.tril(h.reshape(BATCH, 10, 10), -1) / 4


def clusters(h):
    return h.reshape(BATCH, 20, 5)


def squashed(law):
    return jaxmc.transform(law, jnp.tanh, jnp.arctanh, elementwise=True)


# Our law and NumPyro's, from one array of free numbers and one of positive ones.
LAYERS = {
    "normal": (jaxmc.Normal, dist.Normal),
    "gamma": (lambda h, s: jaxmc.Gamma(s, jnp.exp(h)), lambda h, s: dist.Gamma(s, jnp.exp(h))),
    "beta": (
        lambda h, s: jaxmc.Beta(1 + s, 1 + positive(h)),
        lambda h, s: dist.Beta(1 + s, 1 + positive(h)),
    ),
    "Dirichlet": (lambda _, s: jaxmc.Dirichlet(s), lambda _, s: dist.Dirichlet(s)),
    "truncated normal": (
        lambda h, s: jaxmc.TruncatedNormal(h, s, -1, 1),
        lambda h, s: dist.TruncatedNormal(h, s, low=-1, high=1),
    ),
    "tanh of a normal": (
        lambda h, s: squashed(jaxmc.Normal(h, s)),
        lambda h, s: dist.TransformedDistribution(
            dist.Normal(2 * h, 2 * s),
            [dist.transforms.SigmoidTransform(), dist.transforms.AffineTransform(-1.0, 2.0)],
        ),
    ),
    "correlated normal": (
        lambda h, s: jaxmc.MultivariateNormal(s[:, :10], scale_tril=lower(h)),
        lambda h, s: dist.MultivariateNormal(s[:, :10], scale_tril=lower(h)),
    ),
    "mixture of 20": (
        lambda h, s: jaxmc.mixture(
            jnp.ones((BATCH, 20)), jaxmc.independent(jaxmc.Normal(clusters(h), clusters(s)), 1)
        ),
        lambda h, s: dist.MixtureSameFamily(
            dist.Categorical(logits=jnp.zeros((BATCH, 20))),
            dist.Normal(clusters(h), clusters(s)).to_event(1),
        ),
    ),
}


def loss_of_draws(layer, h, key):
    law = layer(h[0], positive(h[1]))
    if isinstance(law, jaxmc.Sampler):
        x, log_prob = law.sample_and_log_prob(key)
    elif isinstance(law, dist.TransformedDistribution):  # which can keep its preimages
        x, intermediates = law.sample_with_intermediates(key)
        log_prob = law.log_prob(x, intermediates)
    else:
        log_prob = law.log_prob(x := law.sample(key))
    return jnp.sum(x**2) + log_prob.sum()


def loss_of_divergence(library, name, h, _):
    law = getattr(library, name)
    return library.kl_divergence(law(*positive(h)), law(1.0, 2.0)).sum()


def tables():
    key = jax.random.key(0)
    h = jax.random.normal(key, (2, BATCH, WIDTH)) / 2
    losses = {name: [partial(loss_of_draws, layer) for layer in LAYERS[name]] for name in LAYERS}
    for name in ("Normal", "Gamma"):
        losses[f"KL of {name}"] = [partial(loss_of_divergence, own, name) for own in (jaxmc, dist)]
    print("| layer | jaxmc ms | ratio | first call over NumPyro's |\n|---|---|---|---|")
    for name, pair in losses.items():
        steps = [jax.jit(jax.value_and_grad(loss)) for loss in pair]
        first, times = harness.medians(*(lambda step=step: step(h, key) for step in steps))
        ratios = np.divide([times[1], first[0]], [times[0], first[1]])
        print(f"| {name} | {times[0] * 1e3:.2f} | {ratios[0]:.2g} | {ratios[1]:.1f} |", flush=True)
