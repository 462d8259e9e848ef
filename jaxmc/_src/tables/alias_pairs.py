"""Who tops up whom in an alias table (Hübschle-Schneider and Sanders 2022).

The masses have a mean of 1. Lay the shortfalls of the light slots end to end, and beside them the
surpluses of the heavy ones. A light slot is topped up by the heavy one that lies opposite its
start. If that overdraws the heavy one, the next tops it up in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.vectors import in_one_pass
from jaxmc._src.base.trees import indices, put, select, take
from jaxmc._src.core.blocks import compact
from jaxmc._src.numerics.fixed_point import Fixed


def pair_up(mass: Fixed) -> tuple[Array, Array]:
    """Each slot's donor, which is the size if none is left, and each heavy slot's overdraft.

    An overdraft is in units of 2^-32.
    """
    return in_one_pass(_by_sweep, _by_search, mass)


def _by_search(mass: Fixed) -> tuple[Array, Array]:
    size, is_light = mass.whole.size, mass.whole == 0
    zero = Fixed(*jnp.zeros((2, size), jnp.uint32))
    one = zero._replace(whole=zero.whole + 1)
    shortfall = select(is_light, one.minus(mass), zero)
    needed, offered = shortfall.cumsum(), select(is_light, zero, mass.minus(one)).cumsum()
    donor = offered.rank(select(is_light, needed.minus(shortfall), offered))
    # A heavy slot's last customer is the first light one that needs all it has offered.
    customer = needed.rank(offered.minus(Fixed(zero.whole, one.whole)))
    overdraft = take(needed, jnp.minimum(customer, size - 1)).minus(offered).fraction
    return donor, jnp.where(mass.exceeds(one) & (customer < size), overdraft, 0)


@jax.custom_batching.sequential_vmap
def _by_sweep(mass: Fixed) -> tuple[Array, Array]:
    """Queues the light slots from the front and the heavy ones from the back, and serves them."""
    size, is_light = mass.whole.size, mass.whole == 0
    slots, lights_before = indices((size,)), compact(is_light, 0)
    place = jnp.where(is_light, lights_before, size - 1 - (slots - lights_before))
    queue = put(jnp.zeros(size, jnp.int32), place, slots)
    notes, meeting = _serve(take(mass, queue))
    # Through rounding, the two ends may meet away from the last light slot.
    note = take(notes, jnp.where(is_light, place, jnp.maximum(place - 1, 0)))
    first_donor = jnp.maximum(meeting, is_light.sum(dtype=jnp.int32))
    has_donor = jnp.where(is_light, place < meeting, place > first_donor)
    donor = take(queue, jnp.where(is_light, note.astype(jnp.int32), place - 1) * has_donor)
    return jnp.where(has_donor, donor, size), jnp.where(has_donor, note, 0)


class _Sweep(NamedTuple):
    front: Array
    back: Array
    balance: Fixed
    notes: Array


def _serve(queue: Fixed) -> tuple[Array, Array]:
    """Takes from the front while there is a surplus and otherwise from the back, until they meet.

    A place at the front notes its donor's place. One at the back notes the overdraft that it
    covers. The balance is kept one unit low, so that its sign bit is set if there is no surplus.
    """

    def step(state: _Sweep) -> _Sweep:
        front, back, balance, notes = state
        # A mask of all ones or none: `where` would become a branch that cannot be predicted.
        mask = balance.whole.astype(jnp.int32) >> 31
        place = front + ((back - 1 - front) & mask)
        note = (back & ~mask).astype(jnp.uint32) | (~balance.fraction & mask.astype(jnp.uint32))
        notes = lax.dynamic_update_index_in_dim(notes, note, place.astype(jnp.uint32), 0)
        whole, fraction = (
            lax.dynamic_index_in_dim(a, place.astype(jnp.uint32), 0, False) for a in queue
        )
        return _Sweep(
            front + 1 + mask, back + mask, balance.plus(Fixed(whole - 1, fraction)), notes
        )

    size, empty = queue.whole.size, Fixed(*~jnp.zeros(2, jnp.uint32))
    start = _Sweep(jnp.int32(0), jnp.int32(size), empty, jnp.zeros(size, jnp.uint32))
    met = control.while_loop(lambda state: state.front < state.back, step, start)
    return met.notes, met.front
