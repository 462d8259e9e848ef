"""Crossed effects, walks and a Gaussian process beside NumPyro's NUTS, each in a new process."""

import time

import jax
import jax.numpy as jnp
import numpyro.infer

import jaxmc
from benchmarks.chains import smallest_ess
from benchmarks.harness import in_new_process, megabytes, seconds
from tests.posteriors.gaussian import models

NUM_DRAWS, NUM_CHAINS = 4000, 4
CASES = {
    "24 x 6 crossed": lambda: models.crossed(24, 6),
    "300 x 200 crossed, a tenth filled": lambda: models.crossed(300, 200, filled=0.1),
    "a walk of 100 steps, by `cumsum`": lambda: models.walk(100, "cumsum"),
    "a walk of 2000 steps, by differences": lambda: models.walk(2000),
    "a Gaussian process at 40 points": lambda: models.gaussian_process(40, is_centred=False),
}


def ours(name):
    """Prints the seconds of a first call, of one on new data and of further draws, and the MB."""
    model, key, built = CASES[name](), jax.random.key(0), []

    def fit(y):
        built.append(jaxmc.from_logdensity(model.logdensity_of(y), initial=model.initial))
        return built[-1].sample(key, NUM_DRAWS)

    calls = (
        lambda: fit(model.y),
        lambda: fit(1.01 * model.y),
        lambda: built[0].sample(key, NUM_DRAWS),
    )
    print(*map(seconds, calls), megabytes("VmHWM"))


def nuts(name):
    """Prints the seconds to as many effective draws of the worst coordinate, and to more."""
    model, began = CASES[name](), time.perf_counter()
    init, step = numpyro.infer.hmc.hmc(lambda x: -model.logdensity(x), algo="NUTS")
    advance = lambda state, _: (new := step(state), new.z)
    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=1000))
    start = jax.jit(lambda key: init(jax.tree.map(jnp.asarray, model.initial), 1000, rng_key=key))
    warm = [run(start(key))[0] for key in jax.random.split(jax.random.key(0), NUM_CHAINS)]
    jax.block_until_ready(warm)
    ready = time.perf_counter()
    chains = jax.block_until_ready([run(state)[1] for state in warm])
    spent = time.perf_counter() - ready
    further = spent * NUM_DRAWS / smallest_ess(jax.tree.map(lambda *z: jnp.stack(z), *chains))
    print(ready - began + further, further)


def tables():
    print("| model | first s | again s | peak MB | NUTS s | further: ratio |\n" + "|---" * 6 + "|")
    for name in CASES:
        (first, again, further, memory), (peer_first, peer_further) = (
            in_new_process(f"import benchmarks.coupled as c\nc.{library}({name!r})")
            for library in ("ours", "nuts")
        )
        print(
            f"| {name} | {first:.1f} | {again:.1f} | {memory:.0f} | {peer_first:.0f} "
            f"| {peer_further / further:.3g} |",
            flush=True,
        )
