"""Draws of a few blocks, made with the programs that a build has compiled already.

One program for a whole call would hold the proposal and the target once more, and take a third of
the first call to compile. So an eager call runs the loop in Python, and compiles only its
bookkeeping. A traced call runs the same steps, and so makes the same draws.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend import control
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.drawing import sample_hastily
from jaxmc._src.core.loop import Collection
from jaxmc._src.core.random import BlockId, Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import holds_seal, trusted


class DrawsAhead(Sampler):
    """A sampler that may collect an eager call's draws before the call's own program runs."""

    def with_draws(self, key: Array, count: int) -> Sampler | None:
        """The sampler holding the draws for this key, if they are drawn in stages."""
        raise NotImplementedError

    def _sample_eagerly(self, key: Array, shape: Shape) -> tuple[PyTree, Array]:
        own = trusted(self)
        ahead = None if holds_seal(own) else own.with_draws(key, math.prod(shape))
        return (
            super()._sample_eagerly(key, shape)
            if ahead is None
            else sample_hastily(ahead, key, shape)
        )


class _Stage(NamedTuple):
    collection: Collection
    seed: Array
    number: Array
    is_running: Array


@compiled("count", effort="least")
def _begin(rejection: Any, source: Stream | Array, count: int) -> _Stage:
    stream = source if isinstance(source, Stream) else Stream.of(source)
    seed = jnp.stack(stream.branch("stages").words(np.uint32(0))[:2])
    size, built = rejection.fitted_to.block_size, rejection.validate()
    collection = Collection.start(rejection.first_watch(), rejection.event, count, size, built)
    return _Stage(collection, seed, jnp.int32(0), built.is_ok)


@compiled(effort="low")
def _add(rejection: Any, stage: _Stage, drawn: PyTree) -> _Stage:
    coins = BlockId(stage.number, stage.seed).stream("coins")
    judged = rejection.judge_block(drawn, coins)
    block, watch = rejection.watched(*judged, stage.collection.envelope)
    collection = stage.collection.add(block, watch, rejection.validate())
    is_running = collection.is_running(rejection.max_trials)
    return _Stage(collection, stage.seed, stage.number + 1, is_running)


def collect_in_stages(rejection: Any, source: Stream | Array, count: int) -> Collection:
    """The accepted proposals of a `ClippedRejection`, from a stream or from a user's key."""

    def step(stage: _Stage) -> _Stage:
        return _add(rejection, stage, rejection.propose_block(BlockId(stage.number, stage.seed)))

    first = _begin(rejection, source, count)
    return control.staged_loop(lambda stage: stage.is_running, step, first).collection
