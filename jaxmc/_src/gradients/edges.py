"""The part of a gradient that no score sees: that of outcomes whose probability is zero.

The gradient of E f sums (f(x) - E f) grad p(x) over all outcomes, and the score covers those that
are drawn. With a rate or a weight of zero, or a probability of one, some outcome has p(x) = 0 and a
gradient all the same. Those are drawn on purpose here, in one part of the sampler at a time. The
term is linear in grad p, so a zero that stays put, as under a mask, adds nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import expand, indices
from jaxmc._src.core.drawing import draw_at
from jaxmc._src.core.gradients import nan_gradient_where
from jaxmc._src.core.info import report
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import opened
from jaxmc._src.gradients.estimators import Automatic, Composed, Estimator, Scored, SeesLoss
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.derivatives import zeros_differentiated_as


def _has_edges(part: object) -> bool:
    """Logits have no edge that a derivative could leave."""
    if not hasattr(type(part), "_edges"):
        return False
    return vars(part).get("logits") is None and not vars(part).get("is_logits")


def _parts_with_edges(sampler: Sampler) -> list[Any]:
    return list(filter(_has_edges, jax.tree.leaves(sampler, is_leaf=_has_edges)))


@dataclasses.dataclass(frozen=True)
class _Nudging(Automatic):
    """Draws in which one part leaves its edge. Their scores have the gradient of that chance.

    Attributes:
        chosen: the number of that part, in the order in which the parts draw.
        met: gains an entry for each part that has edges, as it is traced.
    """

    chosen: Any = -1
    met: list[None] = dataclasses.field(default_factory=list)

    def __call__(
        self, sampler: Sampler, stream: Stream, shape: Shape, is_centred: bool = True
    ) -> Scored:
        law: Any = opened(sampler)[0]
        if isinstance(law, Composed) and law.is_made_of_draws:
            return law.combine(stream, shape, self)
        x, _ = draw_at(lax.stop_gradient(law), stream, shape, None)
        chance = jnp.zeros(shape, law.float_type)
        if not (parts := _parts_with_edges(law)):
            return x, chance, report(shape)
        is_chosen = self.chosen == len(self.met)
        self.met.append(None)
        if _has_edges(law):
            nudged, chance = law._nudged(x, stream.branch("nudge"), shape)
            x = nudged if is_chosen is True else jnp.where(expand(is_chosen, x), nudged, x)
        else:  # a sampler built from such laws, whose draws cannot be moved one by one
            for part in parts:
                chance += nan_gradient_where(*part._edges).astype(chance.dtype)
        return x, jnp.where(is_chosen, chance, 0), report(shape)

    def before_a_jump(self, may_jump: bool) -> Estimator:
        return self

    def across(self, members: Sampler, stream: Stream, shape: Shape) -> Scored:
        """In each draw, only one of the members is nudged."""
        count = len(jax.tree.leaves(members)[0])
        u = stream.branch("member").draw(shape).uniform(jnp.float32)
        picked = jnp.minimum((u * count).astype(jnp.int32), count - 1)

        def draw(member: Sampler, lane: Stream, number: Array) -> Scored:
            chosen = jnp.where(picked == number, self.chosen, -1)
            x, chance, info = dataclasses.replace(self, chosen=chosen)(member, lane, shape)
            return x, chance * count, info

        return jax.vmap(draw)(members, stream.lanes(count), indices((count,)))


class _Inputs(NamedTuple):
    sampler: Sampler
    loss: Function
    stream: Stream
    mean: Array
    lanes: Array  # one for each draw to make


def _missed(live: _Inputs, fixed: _Inputs, zeros: Array) -> Array:
    sampler, (_, loss, stream, mean, lanes) = live.sampler, lax.stop_gradient(fixed)
    pairs = zip(jax.tree.leaves(sampler), jax.tree.leaves(fixed.sampler), strict=True)
    moving = [still for leaf, still in pairs if leaf is not still]
    met: list[None] = []

    @jax.jit
    def of_part(sampler: Sampler, number: Array) -> Array:
        chosen = 0 if _has_edges(sampler) else number  # so that plain draws may not be compiled
        x, chances, _ = _Nudging(chosen=chosen, met=met)(sampler, stream, lanes.shape)
        values = Layout.of(loss.result).ravel(loss.map(lax.stop_gradient(x)))
        # The loss need not be defined where the law has no mass, so a mask may rely on that.
        gains = jnp.where(jnp.isfinite(values), values - mean[None], 0)
        return (gains * chances[:, None].astype(gains.dtype)).mean(0).astype(zeros.dtype)

    if moving:
        jax.eval_shape(of_part, sampler, jnp.int32(0))
    if not met:
        return zeros

    def of_all_parts() -> Array:
        add = lambda total, number: (total + of_part(sampler, number), None)  # noqa: E731
        return control.scan(add, zeros, indices((len(met),)))[0]

    may_be_on_edge = jnp.stack([jnp.any((x == 0) | (x == 1)) for x in moving]).any()
    return control.cond(control.in_any_lane(may_be_on_edge), of_all_parts, lambda: zeros)


def with_edge_gradient(
    mean: Array, loss: Function, sampler: Sampler, stream: Stream, num_draws: int
) -> Array:
    """The mean of a loss, as a vector, with the gradient that its scores have missed."""
    is_composed = isinstance(sampler, Composed) and not isinstance(sampler, SeesLoss)
    if not (is_composed or _parts_with_edges(sampler)):
        return mean
    inputs = _Inputs(sampler, loss, stream, lax.stop_gradient(mean), indices((num_draws,)))
    return mean + zeros_differentiated_as(_missed, inputs, like=mean)
