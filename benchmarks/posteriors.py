"""The front door beside NumPyro's NUTS, and its acceptance against dimension."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer

import jaxmc
from benchmarks.chains import smallest_ess
from benchmarks.harness import in_new_process, medians, seconds
from jaxmc._src.core.target import support_ends
from tests.posteriors.cases import POSTERIORS, Posterior, logistic_regression

NUM_DRAWS = 10_000


def cases():
    chosen = {name: POSTERIORS[name] for name in ("beetles", "eight schools", "pumps")}
    return chosen | {"logistic, 25-D": Posterior(logistic_regression(), np.zeros(25), None, None)}


def nuts(case, num_chains):
    """Compiled whole, on the logs of positive coordinates: a warm-up, and a run from its state."""
    initial = jax.tree.map(jnp.asarray, case.initial)
    is_positive = jax.tree.map(jnp.isfinite, support_ends(case.support, initial)[0])

    def potential(y):
        x = jax.tree.map(lambda flag, y: jnp.where(flag, jnp.exp(y * flag), y), is_positive, y)
        slopes = jax.tree.map(lambda flag, y: jnp.sum(flag * y), is_positive, y)
        return -case.logdensity(x) - sum(jax.tree.leaves(slopes))

    init, step = numpyro.infer.hmc.hmc(potential, algo="NUTS")
    over_chains = jax.vmap if num_chains > 1 else lambda fn: fn

    @jax.jit
    def start(key):
        one = lambda key: init(jax.tree.map(jnp.zeros_like, initial), 500, rng_key=key)
        return over_chains(one)(jax.random.split(key, num_chains) if num_chains > 1 else key)

    @jax.jit
    def run(state):
        advance = lambda state, _: (new := over_chains(step)(state), new.z)
        state, z = jax.lax.scan(advance, state, length=500)
        return state, jax.tree.map(lambda x: x.swapaxes(0, 1) if num_chains > 1 else x[None], z)

    return start, run


def first_draws(name, is_ours):
    """Prints the seconds to the first draws, or as many effective ones, and then their rate."""
    case, key, began = cases()[name], jax.random.key(0), time.perf_counter()
    if is_ours:
        sampler = jaxmc.from_logdensity(case.logdensity, case.support, initial=case.initial)
        jax.block_until_ready(sampler.sample(key, NUM_DRAWS))
        first, size = (
            time.perf_counter() - began,
            int(2**19 * min(float(sampler.acceptance_rate), 0.5)),
        )
        size //= 16 if "logistic" in name else 1
        print(
            first, size / medians(lambda: sampler.sample(key, size))[1][0], sampler.acceptance_rate
        )
        return
    results = []
    for num_chains in (1, 32):  # each figure is the better of the two
        began, (start, run) = time.perf_counter(), nuts(case, num_chains)
        state, pieces = jax.block_until_ready(run(start(key)))[0], []
        ready = time.perf_counter()
        for _ in range(8 if num_chains == 1 else 1):
            state, z = jax.block_until_ready(run(state))
            pieces.append(z)
        spent = time.perf_counter() - ready
        rate = smallest_ess(jax.tree.map(lambda *z: jnp.concatenate(z, 1), *pieces)) / spent
        results.append((ready - began + NUM_DRAWS / rate, rate))
    print(min(first for first, _ in results), max(rate for _, rate in results))


def beside_nuts():
    print("| posterior | accepted | draws/s | NUTS ESS/s | ratio | first s | NUTS s |")
    print("|---|---|---|---|---|---|---|")
    for name in cases():
        (first, rate, accepted), (peer_first, peer_rate) = (
            in_new_process(f"import benchmarks.posteriors as p\np.first_draws({name!r}, {is_ours})")
            for is_ours in (True, False)
        )
        print(
            f"| {name} | {accepted:.0%} | {rate:,.0f} | {peer_rate:,.0f} | {rate / peer_rate:.1f} "
            f"| {first:.0f} | {peer_first:.0f} |",
            flush=True,
        )


def against_dimension():
    families = {
        "normal": lambda x: -x @ x / 2,
        "logistic": lambda x: jax.scipy.stats.logistic.logpdf(x).sum(),
        "Laplace": lambda x: -jnp.abs(x).sum(),
    }
    print("\n| independent coordinates | " + " | ".join(families) + " |\n|---|---|---|---|")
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
    beside_nuts()
    against_dimension()
    many_at_once()
