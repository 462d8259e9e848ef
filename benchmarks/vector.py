"""The named laws beside Intel's oneMKL, with its Philox generator, and beside NumPy."""

import importlib.util
from functools import partial

import jax.numpy as jnp

import jaxmc
from benchmarks.harness import N, draws, fastest_generator

# Our law, its parameters, and the method of both peers.
LAWS = {
    "Normal": (jaxmc.Normal, (), "standard_normal"),
    "Exponential": (jaxmc.Exponential, (), "standard_exponential"),
    "Gamma, shape 2.5": (jaxmc.Gamma, (2.5,), "standard_gamma"),
    "Beta, shapes 2 and 3": (jaxmc.Beta, (2, 3), "beta"),
    "Binomial, 100 and 0.3": (jaxmc.Binomial, (100, 0.3), "binomial"),
    "Poisson, rate 4": (jaxmc.Poisson, (4.0,), "poisson"),
    "Poisson, rate 300": (jaxmc.Poisson, (300.0,), "poisson"),
}


def generators():
    """oneMKL is built for x86 alone. Its default methods are its fastest for these laws."""
    found = {"NumPy": fastest_generator()}
    if importlib.util.find_spec("mkl_random"):
        mkl = importlib.import_module("mkl_random")
        found["oneMKL"] = mkl.MKLRandomState(0, brng="philox4x32x10")
    return found


def rows(dtype):
    def peers(method, *parameters, **options):
        return {
            name: partial(getattr(rng, method), *parameters, **options)
            for name, rng in generators().items()
        }

    for work, (law, parameters, method) in LAWS.items():
        yield draws(work, law, parameters, N, peers(method, *parameters, size=N))
    rates = (10 ** fastest_generator().uniform(-1, 3, N)).astype(dtype)
    per_draw = peers("poisson", rates.astype(float))
    yield draws("Poisson, a rate per draw", jaxmc.Poisson, (jnp.asarray(rates),), (), per_draw)
