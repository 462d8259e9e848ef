"""Hierarchical models beside NUTS, and time and memory against the number of groups."""

from benchmarks import race
from benchmarks.harness import time_and_memory
from benchmarks.models import GROUPED

SETUP = """
from tests.posteriors.hierarchical import models
logdensity, initial = models.centred(*models.simulated_schools({0})), models.start({0})
"""
CALL = "jaxmc.sample(key, logdensity, 1000, support=models.POSITIVE_TAU, initial=initial)"


def tables():
    race.table(GROUPED)
    print("| groups | first s | again s | peak MB |\n|---|---|---|---|")
    for num_groups in (100, 1000, 10_000):
        first, again, memory = time_and_memory(CALL, SETUP.format(num_groups))
        print(f"| {num_groups} | {first:.0f} | {again:.1f} | {memory:.0f} |", flush=True)
