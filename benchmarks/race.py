"""`numpyro_posterior` beside NumPyro's NUTS, each in a new process with no compilation cache."""

import pathlib
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxmc
from benchmarks.chains import smallest_ess
from benchmarks.harness import in_new_process, seconds
from benchmarks.models import GROUPED, SMALL, observations

NUM_DRAWS, NUM_CHAINS = 4000, 4
MODELS = SMALL | GROUPED


def ours(model, y):
    """The seconds of a first call, of one on a new copy of the data, and of further draws."""
    key, built = jax.random.key(0), []

    def fit():
        built.append(jaxmc.interop.numpyro_posterior(model, (jnp.asarray(y),)))
        return built[-1].sample(key, NUM_DRAWS)

    return seconds(fit), seconds(fit), seconds(lambda: built[0].sample(key, NUM_DRAWS))


def unrehearsed(model, y):
    with mock.patch("jaxmc._src.posteriors.running.rehearse"):
        return ours(model, y)


def nuts(model, y):
    """The seconds of a first and a second run, and the worst coordinate's effective draws."""

    @jax.jit
    def chain(key, y):
        length = NUM_DRAWS // NUM_CHAINS
        mcmc = MCMC(NUTS(model), num_warmup=length, num_samples=length, progress_bar=False)
        mcmc.run(key, y)
        return mcmc.get_samples()

    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)
    run = lambda: jax.tree.map(lambda *x: np.stack(x), *(chain(key, y) for key in keys))
    return seconds(run), seconds(run), smallest_ess(run())


def measure(name, *runners):
    """The data are made here, so that nothing is compiled before a runner's clock starts."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(pathlib.Path(folder, "y.npy"))
        np.save(path, observations(*MODELS[name], seed=0))
        call = f"(r.MODELS[{name!r}][0], np.load({path!r}))"
        return [
            in_new_process(f"import benchmarks.race as r\nprint(*r.{runner.__name__}{call})")
            for runner in runners
        ]


def table(names):
    """A ratio is NUTS's time over ours. The last is for further draws, against effective ones."""
    print("| model | first s | ratio | again s | ratio | NUTS's ESS | further: ratio |")
    print("|---" * 7 + "|")
    ratios = []
    for name in names:
        (first, again, further), (peer_first, peer_again, ess) = measure(name, ours, nuts)
        # Half of a run is warm-up, which further draws would not repeat.
        gains = peer_first / first, peer_again / again, peer_again / 2 * NUM_DRAWS / ess / further
        ratios.append(gains)
        print(
            f"| {name} | {first:.1f} | {gains[0]:.2g} | {again:.2g} | {gains[1]:.2g} | {ess:.0f} "
            f"| {gains[2]:.0f} |",
            flush=True,
        )
    print("| median | | {:.2g} | | {:.2g} | | {:.0f} |\n".format(*np.median(ratios, axis=0)))
