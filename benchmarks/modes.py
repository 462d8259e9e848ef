"""How often the search finds a second mode, against its width and its distance."""

from unittest import mock

import jax.numpy as jnp
import numpy as np

from jaxmc._src.core.target import Target
from jaxmc._src.proposals.modes import find_modes

NUM_DIRECTIONS, WIDTHS, DISTANCES = 10, (1, 0.3, 0.1, 0.01), (10, 100)


def is_found(center, width):
    """Beside a standard normal at the start, there is an equally heavy one of this width."""

    def logdensity(x):
        other = -jnp.sum(((x - center) / width) ** 2) / 2 - float(center.size * np.log(width))
        return jnp.logaddexp(-x @ x / 2, other)

    start = jnp.zeros(center.size)
    return int(find_modes(Target.capture(logdensity, start, None), [start])[1].num_found) > 1


# The harder round comes only after a second mode is found, so it cannot change these counts.
@mock.patch("jaxmc._src.proposals.modes._HARDER", 1)
def tables():
    print("| dimensions | distance | " + " | ".join(f"width {w}" for w in WIDTHS) + " |")
    print("|---" * (2 + len(WIDTHS)) + "|")
    for size in (2, 5, 10):
        directions = np.random.default_rng(size).normal(size=(NUM_DIRECTIONS, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        for distance in DISTANCES:
            counts = [sum(is_found(distance * u, float(w)) for u in directions) for w in WIDTHS]
            print(f"| {size} | {distance} | " + " | ".join(map(str, counts)) + " |", flush=True)
