"""Measures whether a clip of a probability, just inside 0 or 1, changes a posterior.

Such a clip puts a floor under the likelihood of an outlier, which then loses its pull. Its bound is
one of a captured function's plain numbers. Where doubling the gap to 0 or 1 changes the density,
the clip is at work.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.weights import evenly_by_weight, usable
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.jaxprs import RESHAPES

_WIDEST_GAP = 1.5e-3  # a bound further from 0 and 1 is part of the model, and no guard
_NUM_DRAWS = 1024  # enough to meet a clip that touches the default tolerance of the mass
_LEAST_CHANGE = math.log(2) / 2  # half of what one outcome at its floor gains


class Clips(NamedTuple):
    """A function's numbers with the gaps doubled: those of a library's clips, and the user's."""

    library: np.ndarray | None
    own: np.ndarray | None

    @staticmethod
    def of(fn: Function) -> "Clips":
        """Each is None if there is no such clip."""
        program = fn.program
        places = {slot: i for i, slot in enumerate(program.numbers)}
        changed: dict[bool, np.ndarray] = {}
        for op in program.ops:
            if op.name in RESHAPES and op.inputs[0] in places:
                places[op.outputs[0]] = places[op.inputs[0]]
            # What a map onto a support clips is checked as rounding, and named by its site.
            is_clip = op.name in ("max", "min", "clamp") and op.outputs[0] in program.varying
            if not is_clip or op.origin.is_in("transforms.py"):
                continue
            for place in (places[slot] for slot in op.inputs if slot in places):
                bound = fn.numbers[place]
                end = np.round(bound)
                if end in (0, 1) and 0 < bound < 1 and abs(bound - end) < _WIDEST_GAP:
                    numbers = changed.setdefault(
                        op.origin.is_in_sampling_library, fn.numbers.copy()
                    )
                    numbers[place] = end + 2 * (bound - end)
        return Clips(changed.get(True), changed.get(False))


@compiled(effort="low")
def clipped_shares(
    terms: Function, numbers: ArrayLike, x: PyTree, log_p: Array, log_q: Array
) -> PyTree:
    """For each array of terms, the share of some weighted points at which a clip changes one."""
    x = take(x, evenly_by_weight(jax.nn.softmax(usable(log_p - log_q)), _NUM_DRAWS))

    def is_clipped(point: PyTree) -> PyTree:
        both = jax.vmap(lambda own: terms._replace(numbers=own)(point))(
            jnp.stack([terms.numbers, numbers])
        )
        return jax.tree.map(lambda pair: jnp.any(jnp.abs(pair[1] - pair[0]) > _LEAST_CHANGE), both)

    return jax.tree.map(jnp.mean, terms.map(x, is_clipped))
