"""The density of the shared parameters alone, of which only an unbiased estimate is known.

The estimate is an importance-sampling sum over a few random values of the effects. Rejection may
use it in place of the density: the accepted parameters, with one of those values picked by its
weight, follow the joint law exactly (Beaumont 2003; Andrieu and Roberts 2009). The estimate's error
only makes the weights vary more, and the ladder's audit measures that along with everything else.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.random import BlockId, Stream
from jaxmc._src.core.target import Target
from jaxmc._src.posteriors.hierarchical.groups import Effects
from jaxmc._src.tracing.capture import Function

_AUDIT_WORK = 2**36  # numbers computed before an audit gives up, in about twenty seconds
_BLOCK_WORK = 2**28  # numbers computed for one block, in a few tenths of a second


class Integrated(NamedTuple):
    """The results for a batch of shared parameters.

    Attributes:
        log_value: the log of the estimate.
        effects: the value that was picked.
        is_coarse: whether some effect's conditional law is only a few floats wide.
        is_lost: whether the search for the effects' conditional modes gave up.
    """

    log_value: Array
    effects: Effects
    is_coarse: Array
    is_lost: Array


class Marginal(Target):
    """A target whose points are the vectors of shared parameters of `joint`.

    Attributes:
        assemble: the function from shared parameters and effects to a point of `joint`.
        center, scale: where the search for the effects' conditional modes starts.
        num_nodes: for each effect, in the sum. It is a value, so that one program serves any.
    """

    joint: Target
    assemble: Function
    center: Effects
    scale: Effects
    num_nodes: Array
    # How far the largest weight that an audit allows must exceed the estimate's own error.
    margin: ClassVar[int] = 8

    @property
    def most_nodes(self) -> int:
        """The largest `num_nodes` that is worth the wait."""
        raise NotImplementedError

    @property
    def chunk_size(self) -> int:
        """The number of points that `integrate_chunk` should be given."""
        raise NotImplementedError

    def prepared(self, shared: Array) -> "Marginal":
        """With whatever is the same at every point worked out, from this one."""
        return self

    def adapted(self, typical: Array) -> "Marginal":
        """With a rule that suits these rows of shared parameters better."""
        return self

    def is_flat_at(self, shared: Array) -> bool:
        """Whether the effects are seen to have no integral there, for an eager call that failed."""
        return False

    def integrate_chunk(self, shared: Array, is_far_out: Array, stream: Stream) -> Integrated:
        """`integrate` for a few points, all of which wait for the slowest search among them."""
        raise NotImplementedError

    @property
    def block_size(self) -> int:
        fewest = 1 << (32 * self.size - 1).bit_length()  # to fit a covariance
        return min(max(_BLOCK_WORK >> self.cost.bit_length(), fewest, 2**8), 2**12)

    @property
    def most_draws(self) -> float:
        return min(max(_AUDIT_WORK / self.cost, self.fewest_draws), 2**20)

    @property
    def has_open_loop(self) -> bool:
        return self.joint.has_open_loop

    def integrate(self, shared: Array, is_far_out: Array, stream: Stream) -> Integrated:
        """The estimates at a block of proposals, whose number is a power of two."""
        size = min(self.chunk_size, len(shared))
        order = jnp.argsort(is_far_out)  # far points search longest, so they share chunks
        chunks = order.reshape(-1, size)

        def integrate_rows(chunk: tuple[Array, Array]) -> Integrated:
            number, rows = chunk
            own, is_far = take((shared, is_far_out), rows)
            found = self.integrate_chunk(own, is_far, stream.at_round(number))
            # Far out, formulas overflow or cancel to noise, which counts as zero density.
            log_joint = self.joint.at_proposals(self.points(own, found.effects), is_far)
            is_void = (log_joint == -jnp.inf) | (is_far & ~(found.log_value < jnp.inf))
            log_value = jnp.where(is_void, -jnp.inf, found.log_value)
            return found._replace(log_value=log_value.astype(self.dtype))

        found = lax.map(integrate_rows, (jnp.arange(len(chunks), dtype=jnp.int32), chunks))
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
        return take(flat, jnp.argsort(order))

    def points(self, shared: Array, effects: Effects) -> PyTree:
        """A batch of the joint target's points."""
        return jax.vmap(self.assemble)(shared, effects)

    def at_block(self, x: Array, is_far_out: Array | None, block: BlockId) -> Array:
        is_far_out = jnp.zeros(len(x), bool) if is_far_out is None else is_far_out
        return integrate_block(self, x, is_far_out, block).log_value


@compiled(effort="low")
def integrate_block(
    marginal: Marginal, shared: Array, is_far_out: Array, block: BlockId
) -> Integrated:
    """`Marginal.integrate`, with the bits of this block."""
    return marginal.integrate(shared, is_far_out, block.stream("effects"))


def floats_across(center: Array, scale: Array) -> Array:
    """About how many floats there are within one standard deviation of an effect's mode."""
    info = jnp.finfo(center.dtype)
    return scale / (info.eps * jnp.abs(center) + info.tiny / info.eps)
