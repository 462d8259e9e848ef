"""The front door beside NumPyro's NUTS, and its acceptance against dimension."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer

import jaxmc
from benchmarks import race
from benchmarks.chains import smallest_ess
from benchmarks.harness import seconds
from benchmarks.models import SMALL


def against_dimension():
    families = {
        "normal": lambda x: -x @ x / 2,
        "logistic": lambda x: jax.scipy.stats.logistic.logpdf(x).sum(),
        "Laplace": lambda x: -jnp.abs(x).sum(),
    }
    print("| independent coordinates | " + " | ".join(families) + " |\n|---|---|---|---|")
    for size in (5, 20, 50, 100):
        cells = []

        def attempt(logdensity, size=size, cells=cells):
            try:
                sampler = jaxmc.from_logdensity(logdensity, initial=np.full(size, 0.1))
                cells.append(f"{sampler.acceptance_rate:.1%}")
            except jaxmc.SamplingError:
                cells.append("fails")

        for logdensity in families.values():
            spent = seconds(lambda logdensity=logdensity: attempt(logdensity))
            cells[-1] += f", {spent:.0f} s"
        print(f"| {size} | " + " | ".join(cells) + " |", flush=True)


def many_at_once(num_lanes=1000, num_draws=1000):
    """Logistic regressions with 3 coefficients and 50 rows, under `jit(vmap(...))`."""
    rng = np.random.default_rng(0)
    x, truths = rng.normal(size=(num_lanes, 50, 3)), rng.normal(0, 1.5, (num_lanes, 1, 3))
    y = rng.logistic(size=(num_lanes, 50)) < (x * truths).sum(2)

    def ours(key, logdensity):
        return jaxmc.sample(key, logdensity, num_draws, initial=jnp.zeros(3))

    def theirs(key, logdensity):
        kernel = numpyro.infer.NUTS(potential_fn=lambda beta: -logdensity(beta))
        mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=num_draws, progress_bar=False)
        mcmc.run(key, init_params=jnp.zeros(3))
        return mcmc.get_samples()

    def timed(sample):
        def lane(key, x, y):
            return sample(
                key, lambda b: jnp.sum(y * (x @ b) - jax.nn.softplus(x @ b)) - b @ b / 4.5
            )

        inputs = jax.random.split(jax.random.key(0), num_lanes), x, y
        run, began = jax.jit(jax.vmap(lane)).lower(*inputs).compile(), time.perf_counter()
        return np.asarray(run(*inputs)), time.perf_counter() - began

    (draws, spent), (chains, peer) = timed(ours), timed(theirs)
    ess = np.mean([smallest_ess(chain[None]) for chain in chains[:100]])
    print(f"\n{num_lanes} posteriors: {spent:.1f} s, {np.isnan(draws).any((1, 2)).sum()} failed")
    print(f"NUTS: {peer:.1f} s, ESS {ess:.0f}; ratio {peer / ess / (spent / num_draws):.1f}")


def tables():
    race.table(SMALL)
    against_dimension()
    many_at_once()
