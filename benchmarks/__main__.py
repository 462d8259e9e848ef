"""Runs the benchmarks: `python -m benchmarks [suite[:word] ...]`, with every suite by default.

Set SINGLE=1 to leave float64 out.
"""

import importlib
import os
import subprocess
import sys

import jax
import numpy as np

from benchmarks import harness

SUITES = (
    "rejection",
    "line",
    "families",
    "discrete",
    "counts",
    "vector",
    "approximate",
    "paths",
    "estimators",
    "simulators",
    "layers",
    "integrals",
    "chains",
    "certified",
    "posteriors",
    "groups",
    "coupled",
    "modes",
    "waiting",
    "scaling",
)


def main(requests):
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # peers need a GPU's memory too
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {os.cpu_count()} cores"
    )
    print("Ratios are peer time / jaxmc time. A floor is the time to make one uniform.")
    for request in requests or SUITES:
        name, _, word = request.partition(":")
        if name == "soak":  # slow, so only on request, and with its own devices
            subprocess.run([sys.executable, "-m", "benchmarks.soak", *word.split()], check=True)
            continue
        if name == "device":  # only on request, since it is meant for a GPU
            if failed := importlib.import_module("benchmarks.device").main(word == "small"):
                sys.exit(f"These rows failed: {'; '.join(failed)}.")
            continue
        if name not in (*SUITES, "lifetime"):  # which is slow too
            names = f"{', '.join(SUITES)}, device, lifetime and soak"
            sys.exit(f"Unknown suite {name!r}. Choose from {names}.")
        suite = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n")
        if hasattr(suite, "rows"):
            print(harness.HEADER)
            for dtype in (np.float32, np.float64)[: 1 if os.environ.get("SINGLE") else 2]:
                with jax.enable_x64(dtype == np.float64):
                    floor = harness.floor_ns(dtype)
                    for row in suite.rows(dtype):
                        if word in row.work:
                            harness.report(row, dtype, floor)
        if hasattr(suite, "tables") and not word:
            suite.tables()


if __name__ == "__main__":
    main(sys.argv[1:])
