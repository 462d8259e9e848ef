"""Draws on one device and on several, with whichever JAX is installed. `make between` runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxmc

jax.config.update("jax_num_cpu_devices", 2)
key, mesh = jax.random.key(0), jax.make_mesh((2,), ("devices",))
gamma, cdf = jaxmc.Gamma(2.5), scipy.stats.gamma(2.5).cdf
table = jaxmc.inversion(lambda x: 1.5 * jnp.log(x) - x, (0, None))
for sampler in (gamma, table, jaxmc.sharded(gamma, mesh)):
    assert scipy.stats.kstest(np.asarray(sampler.sample(key, 2**17)), cdf).pvalue > 1e-6, sampler
estimate = jaxmc.expectation(key, lambda x: x, gamma, 2**17, mesh=mesh)
assert abs(estimate.value - 2.5) < 5 * estimate.stderr
# From 0.11 on a barrier alone must keep XLA from making two copies of a draw that round apart.
pair = jaxmc.MultivariateNormal(jnp.zeros(2), jnp.eye(2))
estimate = jaxmc.expectation(key, lambda x: x[0] == x.max(), pair, 2**17)
assert abs(estimate.value - 0.5) < 5 * estimate.stderr
print(f"JAX {jax.__version__} draws rightly on one device and on two.")
