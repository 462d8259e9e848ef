"""Times jaxmc against a peer, alternating between them so that both see the same machine."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

N = 2**22


class Row(NamedTuple):
    """One comparison. `size` is how many draws, or other units of work, each call does.

    `ours` runs inside `jit`. `eager` is the same call outside, where it sets compiler options.
    """

    work: str
    ours: Callable
    peers: dict[str, Callable]
    size: int = N
    eager: Callable | None = None


def draws(work, build, inputs, shape, peers):
    """The row for `build(*inputs).sample(key, shape)`."""
    key = jax.random.key(0)

    def draw(key, inputs):
        return build(*inputs).sample(key, shape)

    jitted = jax.jit(draw)
    return Row(work, lambda: jitted(key, inputs), peers, eager=lambda: draw(key, inputs))


def draws_from(work, sampler, peers):
    """The row for N draws from a built sampler."""
    return draws(work, lambda sampler: sampler, (sampler,), N, peers)


def fastest_generator():
    """NumPy's and SciPy's samplers get the quickest of NumPy's bit generators."""
    return np.random.Generator(np.random.SFC64(0))


def seconds(fn):
    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start


def medians(*fns, budget=1.5):
    """The first and the median later time of each function."""
    first = [seconds(fn) for fn in fns]
    times = [[] for _ in fns]
    for repeat in range(15):
        for fn, found in zip(fns, times, strict=True):
            if repeat < 3 or sum(found) < budget:
                found.append(seconds(fn))
    return first, [float(np.median(found)) for found in times]


def floor_ns(dtype):
    """Nanoseconds for one uniform from JAX's fastest key."""
    key = jax.random.key(0, impl="philox4x32")
    draw = jax.jit(lambda key: jax.random.uniform(key, (N,), dtype))
    return medians(lambda: draw(key))[1][0] / N * 1e9


HEADER = (
    "| work | type | jaxmc ns | floors | first call s | peer | peer ns | ratio | eager |\n"
    "|---|---|---|---|---|---|---|---|---|"
)


def report(row, dtype, floor):
    variants = [row.ours] + [row.eager] * (row.eager is not None)
    first, times = medians(*variants, *row.peers.values())
    ours, theirs = times[0], times[len(variants) :]
    ns = ours / row.size * 1e9
    for name, peer in zip(row.peers, theirs, strict=True):
        eager = f"{peer / times[1]:.1f}" if row.eager else ""
        print(
            f"| {row.work} | {np.dtype(dtype).name} | {ns:.1f} | {ns / floor:.1f} | {first[0]:.1f} "
            f"| {name} | {peer / row.size * 1e9:.1f} | {peer / ours:.1f} | {eager} |",
            flush=True,
        )


def in_new_process(code):
    """The numbers that `code` prints, in a process that has imported the libraries."""
    prelude = (
        "import time, jax, jax.numpy as jnp, numpy as np, jaxmc\n"
        "key = jax.block_until_ready(jax.random.key(0))\n"
    )
    output = subprocess.check_output([sys.executable, "-c", prelude + code], text=True)
    return [float(word) for word in output.split()]


def time_and_memory(call, setup=""):
    """Seconds for the first and second `call` in a new process, and its peak memory in MB."""
    return in_new_process(
        f"{setup}\nfor _ in range(2):\n"
        "    start = time.perf_counter()\n"
        f"    jax.block_until_ready({call})\n"
        "    print(time.perf_counter() - start)\n"
        "from benchmarks.harness import megabytes\nprint(megabytes('VmHWM'))"
    )


def megabytes(field):
    """This process's memory on Linux: "VmRSS" now, or "VmHWM" at its peak.

    `getrusage` would count the parent's peak too.
    """
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
