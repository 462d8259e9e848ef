"""Blocks of proposals with both log-densities, for the methods that learn from weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, outcome_of
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.core.target import Target
from jaxmc._src.samplers.rejection.proposing import assess

HELD_OUT = 2**10  # the number of the first block that no fit has seen


class Weighed(NamedTuple):
    """Draws, the log-densities of the target and the proposal there, and the proposal's outcome."""

    x: PyTree
    log_p: Array
    log_q: Array
    outcome: Outcome


@compiled("size", effort="low")
def propose(proposal: Sampler, block: BlockId, size: int) -> tuple[Weighed, Any]:
    """`weigh` without the target. It also flags the draws that the proposal knows to be far out."""
    x, info = draw_from(proposal, block.stream("weigh"), (size,))
    log_q, is_far_out = assess(proposal, x)
    return Weighed(x, jnp.zeros_like(log_q), log_q, outcome_of(info)), is_far_out


def weigh(target: Target, proposal: Sampler, block: BlockId, size: int | None = None) -> Weighed:
    """Draws a block. The proposal is compiled apart, so that other targets reuse its code."""
    drawn, is_far_out = propose(proposal, block, size or target.block_size)
    return drawn._replace(log_p=target.at_block(drawn.x, is_far_out, block))
