"""Under a trace, a bad element of a batch spoils nothing but itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.checks import fails_with
from tests.conformance.catalogue import gamma_family


def pairs(a, b):
    return jnp.stack(jnp.broadcast_arrays(a, b), -1)


def scaled(base, t):
    return jaxmc.transform(
        base, lambda x: t * jnp.exp(x), lambda y: jnp.log(y / t), elementwise=True
    )


# Batches from a vector whose elements should be positive, and a number that they all share.
BATCHES = {
    "Normal": lambda a, t: jaxmc.Normal(t, a),
    "Uniform": lambda a, t: jaxmc.Uniform(t, t + a),
    "Gamma": jaxmc.Gamma,
    "Beta": jaxmc.Beta,
    "StudentT": jaxmc.StudentT,
    "TruncatedNormal": lambda a, t: jaxmc.TruncatedNormal(t, 1, 0, a),
    "VonMises": lambda a, t: jaxmc.VonMises(t, a),
    "Dirichlet": lambda a, t: jaxmc.Dirichlet(pairs(a, t)),
    "MultivariateNormal": lambda a, t: jaxmc.MultivariateNormal(
        t, a[:, None, None] * jnp.eye(2)[None]
    ),
    "TruncatedMultivariateNormal": lambda a, t: jaxmc.TruncatedMultivariateNormal(
        t, jnp.eye(2), 0, pairs(a, 1)
    ),
    "Poisson": lambda a, t: jaxmc.Poisson(a + t / 2),
    "Binomial": lambda a, t: jaxmc.Binomial(9, (a + t / 2) / 4),
    "NegativeBinomial": lambda a, t: jaxmc.NegativeBinomial(a, 1 / t),
    "Geometric": lambda a, t: jaxmc.Geometric((a + t / 2) / 4),
    "Multinomial": lambda a, t: jaxmc.Multinomial(9, pairs(a + t / 2, 4 - a - t / 2) / 4),
    "categorical": lambda a, t: jaxmc.categorical(pairs(a, t)),
    "tabulated": lambda a, t: jaxmc.tabulated(pairs(a, t), jnp.array([0, t])),
    "family": lambda a, t: gamma_family(jax.enable_x64.value)(a + t / 2),
    "truncate": lambda a, t: jaxmc.truncate(jaxmc.Laplace(t), 0, a),
    "truncated batch": lambda a, t: jaxmc.truncate(jaxmc.Laplace(0, a), t),
    "order_statistic": lambda a, t: jaxmc.order_statistic(jaxmc.Normal(t, a), 2, 3),
    "transform": lambda a, t: scaled(jaxmc.Normal(0, a), t),
    "independent": lambda a, t: jaxmc.independent({"x": jaxmc.Normal(t, pairs(a, 1))}, 1),
    "mixed weights": lambda a, t: jaxmc.mixture(pairs(a, t), jaxmc.Normal(pairs(0, t))),
    "mixed components": lambda a, t: jaxmc.mixture([1, 2], jaxmc.Normal(t, pairs(a, 1))),
    "mixed list": lambda a, t: jaxmc.mixture(pairs(a, 1), [jaxmc.Normal(t), jaxmc.Laplace()]),
}
IS_GOOD = np.array([True, False, True, False])


@pytest.mark.parametrize("name", BATCHES)
def test_padding_spoils_only_its_own_draws_densities_and_gradients(name, key, dtype):
    def loss(a, t):
        law = BATCHES[name](a, t)
        moves = law.gradients.pathwise
        x, info = (law if moves else jax.lax.stop_gradient(law)).sample_with_info(key, 5)
        log_prob = law.log_prob(x)
        (leaf,) = jax.tree.leaves(x)
        terms = log_prob + (leaf.reshape(5, 4, -1) ** 2).sum(-1)
        return jnp.where(IS_GOOD[None], terms, 0).sum(), (leaf, log_prob, info)

    run = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    found, (x, log_prob, info) = run(jnp.array([1.0, -1, 2, jnp.nan]), 1.5)
    true, (sound, true_log_prob, no_failure) = run(jnp.array([1.0, 2, 2, 2]), 1.5)
    assert no_failure.status == 0 and info.status != 0
    np.testing.assert_allclose(x[:, IS_GOOD], sound[:, IS_GOOD], rtol=1e-5)
    np.testing.assert_allclose(log_prob[:, IS_GOOD], true_log_prob[:, IS_GOOD], rtol=1e-5)
    bad = x[:, ~IS_GOOD]
    assert (np.isnan(bad) | (bad == -1)).all() and np.isnan(log_prob[:, ~IS_GOOD]).all()
    np.testing.assert_allclose(np.append(*found), np.append(*true), rtol=1e-4, equal_nan=False)


@pytest.mark.whole
def test_every_member_keeps_the_good_elements(key):
    @jax.jit
    def members(a):
        law = jaxmc.Gamma(a)
        pair = law.sample_and_log_prob(key)
        divergence = jaxmc.kl_divergence(jaxmc.Gamma(2), law)
        return jnp.stack(
            [*pair, law.cdf(1), law.icdf(0.5), law.mean, law.entropy(), divergence]
        ), law

    values, law = members(jnp.array([1.0, 0, 2]))
    assert (np.isnan(values) == np.array([[False, True, False]])).all()
    with fails_with("INVALID_PARAMETER", "Gamma needs"):
        law.sample(key)


@pytest.mark.whole
@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_a_bad_element_that_is_used_has_no_silent_gradient(differentiate, key):
    slopes = differentiate(lambda a: jaxmc.Exponential(a).sample(key).sum())(jnp.array([1.0, 0, 2]))
    assert list(np.isnan(slopes)) == [False, True, False]
