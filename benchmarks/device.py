"""Checks and times jaxmc on the default device: `python -m benchmarks device`.

It checks the law of each kind of sampler and each kind of gradient, and then times draws beside
`jax.random`, and beside PyTorch and CuPy if they are installed and see a GPU. A row that fails is
reported, and the next one runs. `device:small` is a quick trial whose times mean nothing.
"""

import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc
from benchmarks import harness
from benchmarks.rejection import per_draw_loops, trigonometric
from tests.conformance.catalogue import CASES, conformance_of

LAWS = (
    "Normal TruncatedNormal Gamma Beta Poisson Binomial MultivariateNormal alias histogram "
    "inversion ars rejection mixture simulator"
).split()
# Along a path, by the implicit formula, by a score, and through a program.
GRADIENTS = "Normal Gamma Poisson simulator".split()
PEERS = ("jax.random", "PyTorch", "CuPy")
DEADLINE = 420  # seconds. No row starts later, so that the whole ends within eight minutes
POPULATION, FIRST_CASES, CONTACTS, RECOVERY = 10**6, 2000, 0.32, 0.2


class Sizes(NamedTuple):
    batch: int = 2**24
    steps: int = 1000
    draws_a_step: int = 256
    days: int = 60
    runs: tuple[int, ...] = (256, 16384)


SMALL = Sizes(batch=64, steps=2, draws_a_step=4, days=2, runs=(4,))


class Work(NamedTuple):
    """One way to draw in each library. Ours is a sampler, and the peers make the draws."""

    ours: Callable  # (*parameters)
    jax: Callable  # (key, shape, *parameters)
    torch: Callable | None = None  # (torch, shape, *parameters)
    cupy: Callable | None = None  # (generator, shape, *parameters)


NORMAL = Work(
    jaxmc.Normal,
    jax.random.normal,
    lambda torch, shape: torch.randn(shape, device="cuda"),
    lambda rng, shape: rng.standard_normal(shape, np.float32),
)
EXPONENTIAL = Work(
    jaxmc.Exponential,
    jax.random.exponential,
    lambda torch, shape: torch.empty(shape, device="cuda").exponential_(),
    lambda rng, shape: rng.standard_exponential(shape, np.float32),
)
GAMMA = Work(
    jaxmc.Gamma,
    lambda key, shape, a: jax.random.gamma(key, a, shape),
    lambda torch, shape, a: torch._standard_gamma(a.expand(shape)),
    lambda rng, shape, a: rng.standard_gamma(a, shape),
)
BETA = Work(
    jaxmc.Beta,
    lambda key, shape, a, b: jax.random.beta(key, a, b, shape),
    lambda torch, shape, a, b: torch.distributions.Beta(a, b, validate_args=False).sample(),
    lambda rng, shape, a, b: rng.beta(a, b, shape),
)
POISSON = Work(
    jaxmc.Poisson,
    lambda key, shape, rate: jax.random.poisson(key, rate, shape),
    lambda torch, shape, rate: torch.poisson(rate.expand(shape)),
    lambda rng, shape, rate: rng.poisson(rate, shape),
)
BINOMIAL = Work(
    jaxmc.Binomial,
    lambda key, shape, n, p: jax.random.binomial(key, n, p, shape),
    lambda torch, shape, n, p: torch.binomial(n.float().expand(shape), p.expand(shape)),
    lambda rng, shape, n, p: rng.binomial(n, p, shape),
)
TRUNCATED = Work(
    lambda low: jaxmc.TruncatedNormal(low=low),
    lambda key, shape, low: jax.random.truncated_normal(key, low, jnp.inf, shape),
)
CATEGORICAL = Work(
    jaxmc.categorical,
    lambda key, shape, p: jax.random.choice(key, p.size, shape, p=p),
    lambda torch, shape, p: torch.multinomial(p, shape[0], replacement=True),
)
REJECTION = Work(lambda: jaxmc.rejection(trigonometric, jaxmc.Normal()), per_draw_loops)


def gamma_by(builder):
    """A method that knows only the log-density, beside the peers' own gamma samplers."""
    return GAMMA._replace(ours=lambda a: builder(lambda x: (a - 1) * jnp.log(x) - x, (0, None)))


def with_a_gpu(name):
    """PyTorch or CuPy, or None if it is missing or would not run where JAX does."""
    if jax.default_backend() != "gpu":
        return None
    try:
        library = importlib.import_module(name)
    except ImportError:
        return None
    return library if library.cuda.is_available() else None


def finished(synchronize, fn, *args):
    fn(*args)
    synchronize()


def foreign_calls(on_torch, on_cupy, parameters):
    """Calls of the peers that are here. Each waits until its device has finished."""
    calls = {}
    if on_torch and (torch := with_a_gpu("torch")):
        there = [torch.tensor(np.array(x), device="cuda") for x in parameters]
        calls["PyTorch"] = partial(finished, torch.cuda.synchronize, on_torch, torch, *there)
    if on_cupy and (cupy := with_a_gpu("cupy")):
        there, rng = map(cupy.asarray, map(np.array, parameters)), cupy.random.default_rng(0)
        calls["CuPy"] = partial(finished, cupy.cuda.Device().synchronize, on_cupy, rng, *there)
    return calls


def shape_to_draw(sampler, size):
    return () if sampler.batch_shape else (size,)


def in_a_batch(work, size, *parameters):
    key, parameters = jax.random.key(0), [jnp.asarray(x) for x in parameters]
    sampler = work.ours(*parameters)
    ours = jax.jit(lambda key, sampler: sampler.sample(key, shape_to_draw(sampler, size)))
    theirs = jax.jit(lambda key, *parameters: work.jax(key, (size,), *parameters))

    def sized(draw):
        return draw and (lambda library, *parameters: draw(library, (size,), *parameters))

    calls = {"jaxmc": partial(ours, key, sampler), "jax.random": partial(theirs, key, *parameters)}
    return calls | foreign_calls(sized(work.torch), sized(work.cupy), parameters)


def in_a_scan(work, sizes, *parameters):
    shape, parameters = (sizes.draws_a_step,), [jnp.asarray(x) for x in parameters]
    keys = jax.random.split(jax.random.key(0), sizes.steps)
    ours = jax.jit(lambda keys, sampler: lax.map(lambda key: sampler.sample(key, shape), keys))
    theirs = jax.jit(lambda keys, *xs: lax.map(lambda key: work.jax(key, shape, *xs), keys))

    def looped(draw):
        return draw and (lambda library, *xs: [draw(library, shape, *xs) for _ in range(len(keys))])

    calls = {
        "jaxmc": partial(ours, keys, work.ours(*parameters)),
        "jax.random": partial(theirs, keys, *parameters),
    }
    return calls | foreign_calls(looped(work.torch), looped(work.cupy), parameters)


def epidemic(binomial, days, key):
    """One run of a chain binomial model, as its author would write it: each day's new cases."""

    def day(state, key):
        susceptible, infected = state
        infection_key, recovery_key = jax.random.split(key)
        cases = binomial(infection_key, susceptible, -jnp.expm1(-CONTACTS * infected / POPULATION))
        recoveries = binomial(recovery_key, infected, RECOVERY)
        return (susceptible - cases, infected + cases - recoveries), cases

    start = jnp.int32(POPULATION - FIRST_CASES), jnp.int32(FIRST_CASES)
    return lax.scan(day, start, jax.random.split(key, days))[1]


def our_binomial(key, n, p):
    return jaxmc.Binomial(n, p).sample(key).astype(n.dtype)


def epidemics(days, num_runs):
    keys = jax.random.split(jax.random.key(0), num_runs)
    binomials = {
        "jaxmc": our_binomial,
        "jax.random": lambda key, n, p: jax.random.binomial(key, n, p).astype(n.dtype),
    }

    def all_runs(binomial, expm1, susceptible, infected, recovery):
        for _ in range(days):
            cases = binomial(susceptible, -expm1(-CONTACTS / POPULATION * infected))
            susceptible, infected = (
                susceptible - cases,
                infected + cases - binomial(infected, recovery),
            )

    def on_torch(torch, susceptible, infected, recovery):
        all_runs(torch.binomial, torch.expm1, susceptible.float(), infected.float(), recovery)

    def on_cupy(rng, *start):
        all_runs(rng.binomial, np.expm1, *start)  # NumPy hands CuPy's arrays back to it

    start = [jnp.full(num_runs, x) for x in (POPULATION - FIRST_CASES, FIRST_CASES, RECOVERY)]
    calls = {
        name: partial(jax.jit(jax.vmap(partial(epidemic, binomial, days))), keys)
        for name, binomial in binomials.items()
    }
    return calls | foreign_calls(on_torch, on_cupy, start)


def comparisons(sizes):
    """By the name of each row, a function that prepares its calls."""
    rng, size = np.random.default_rng(0), sizes.batch
    a, b = rng.uniform(0.2, 8, (2, size))
    rates, chances = 10 ** rng.uniform(-1, 3, size), rng.uniform(size=size)
    batches = {
        "Normal": (NORMAL,),
        "Exponential": (EXPONENTIAL,),
        "Gamma, one shape": (GAMMA, 2.5),
        "Gamma, a shape per draw": (GAMMA, a),
        "Beta, shapes per draw": (BETA, a, b),
        "Poisson, rate 4": (POISSON, 4.0),
        "Poisson, rate 300": (POISSON, 300.0),
        "Poisson, a rate per draw": (POISSON, rates),
        "Binomial, n and p per draw": (BINOMIAL, rng.integers(1, 1000, size), chances),
        "TruncatedNormal, an end per draw": (TRUNCATED, rng.normal(size=size)),
        "categorical, 1000 categories": (CATEGORICAL, rng.dirichlet(np.ones(1000))),
        "inversion of a gamma density": (gamma_by(jaxmc.inversion), 2.5),
        "ars of a gamma density": (gamma_by(jaxmc.ars), 2.5),
        "rejection, a trigonometric density": (REJECTION,),
    }
    scans = {
        "Gamma": (GAMMA, 2.5),
        "Poisson": (POISSON, 30.0),
        "Binomial": (BINOMIAL, 100, 0.3),
        "inversion": (gamma_by(jaxmc.inversion), 2.5),
    }
    return (
        {name: partial(in_a_batch, work, size, *xs) for name, (work, *xs) in batches.items()}
        | {
            f"scan, {name}": partial(in_a_scan, work, sizes, *xs)
            for name, (work, *xs) in scans.items()
        }
        | {f"epidemic, {runs} runs": partial(epidemics, sizes.days, runs) for runs in sizes.runs}
    )


def timed(prepare):
    """The cells of a row: our milliseconds, each peer's over ours, and the two first calls."""
    calls = prepare()
    first, later = harness.medians(*calls.values(), budget=0.5)
    times = dict(zip(calls, later, strict=True))
    ratios = [f"{times[name] / later[0]:.2g}" if name in times else "" for name in PEERS]
    return " | ".join([f"{later[0] * 1e3:.3g}", *ratios, f"{first[0]:.1f}, {first[1]:.1f}"])


def check_law(name):
    conformance_of(name).check_law()
    return "right"


def check_gradients(name):
    given = conformance_of(name).check_gradients()
    assert given == set(CASES[name].gradients.split()), f"it gives only {given}"
    return "right"


def run(rows, deadline):
    """Prints each row as it ends. Returns the lines of those that worked, and the others' names."""
    lines, missing = [], []
    for name, cells_of in rows.items():
        try:
            if time.monotonic() > deadline:
                raise TimeoutError("no time was left for this row")
            lines.append(f"| {name} | {cells_of()} |")
            print(lines[-1], flush=True)
        except Exception as error:
            missing.append(name)
            print(f"| {name} | FAILED: {type(error).__name__}: {str(error)[:300]!r} |", flush=True)
    return lines, missing


def main(is_small):
    """Returns the names of the rows that failed."""
    deadline = time.monotonic() + DEADLINE
    checks = {f"law, {name}": partial(check_law, name) for name in LAWS}
    checks |= {f"gradient, {name}": partial(check_gradients, name) for name in GRADIENTS}
    timings = {
        name: partial(timed, fn) for name, fn in comparisons(SMALL if is_small else Sizes()).items()
    }
    if is_small:  # one row for each kind of work
        checks = {name: checks[name] for name in ("law, Normal", "gradient, Normal")}
        timings = {name: timings[name] for name in ("Normal", "scan, Gamma", "epidemic, 4 runs")}
    passed, wrong = run(checks, deadline)
    lines, untimed = run(timings, deadline)
    print(f"\n{len(passed)} of {len(checks)} checks passed. A peer's time is over ours.\n")
    print(f"| Work | jaxmc, ms | {' | '.join(PEERS)} | First calls, s: jaxmc, `jax.random` |")
    print("|---" * 6 + "|", *lines, sep="\n")
    return wrong + untimed
