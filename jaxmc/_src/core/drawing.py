"""The steps around the hook `draw`: checks, refusals of gradients, masks and compilation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.status import Outcome, Status, check, fail_if, outcome_of
from jaxmc._src.base.struct import PyTree, Shape, is_built_in
from jaxmc._src.base.trees import has_nan
from jaxmc._src.core.info import Info, report, with_outcome
from jaxmc._src.core.marks import marked_draws
from jaxmc._src.core.members import AnySampler, undeclared
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Stream
from jaxmc._src.core.screening import Screened
from jaxmc._src.core.seal import opened, trusted
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.program import is_marking


def draw_at(
    sampler: AnySampler,
    stream: Stream,
    shape: Shape,
    points: Points | None,
    is_unrounded: bool = False,
    is_continuous: bool = False,
) -> tuple[PyTree, Info]:
    """`draw_from`, with options.

    Args:
        sampler: what to draw from.
        stream: the random bits.
        shape: the leading axes of the draws.
        points: uniforms to make the draws from, in place of the stream.
        is_unrounded: whether to return an `Unrounded`.
        is_continuous: whether the draws are known to be continuous, whatever the sampler declares.
    """
    sampler, seals = opened(sampler)
    x, info = _guarded_draws(sampler, stream, shape, points, is_unrounded, is_continuous)
    return x, info.after(Outcome.then(*seals, sampler.validate()))


def _guarded_draws(
    sampler: AnySampler,
    stream: Stream,
    shape: Shape,
    points: Points | None = None,
    is_unrounded: bool = False,
    is_continuous: bool = False,
) -> tuple[PyTree, Info]:
    """Draws that refuse any gradient which they lack, and the failures of drawing alone."""

    def draw(sampler: AnySampler) -> tuple[PyTree, Info]:
        if is_unrounded:
            return sampler.draw_unrounded(stream, shape)
        if points is None:
            return sampler.draw(stream, shape)
        return sampler.from_points(points, shape), report(shape)

    if sampler.gradients.pathwise or sampler._refuses_by_parts or is_continuous:
        drawn, info = draw(sampler)
    else:
        drawn, info = draw(lax.stop_gradient(sampler))
        message = None if sampler.gradients.score else undeclared(sampler)
        drawn = refuse_gradient(drawn, sampler, message)
    x = drawn.x if is_unrounded else drawn
    _require_event(sampler, x, shape)
    if not is_built_in(type(sampler)):  # ours report a NaN where it arises
        message = f"{type(sampler).__name__}.draw returned NaN. Check its parameters in `validate`."
        nan_found = fail_if(has_nan(x, 0), Status.NAN_DENSITY, message)
        info = with_outcome(info, outcome_of(info).then(nan_found))
    return drawn, info


def _require_event(sampler: AnySampler, x: PyTree, shape: Shape) -> None:
    found = jax.tree.map(jnp.shape, x)
    expected = jax.tree.map(lambda leaf: shape + leaf.shape, sampler.event)
    if found != expected:
        raise ValueError(
            f"{type(sampler).__name__}.draw returned shape {found} when asked for {shape}, but its "
            f"event makes that {expected}."
        )


@compiled("shape", "with_density")
def masked_draws(
    sampler: AnySampler, key: Array, shape: Shape, with_density: bool = False
) -> tuple[PyTree, Info]:
    """The draws of `sample`, which are NaN after a failure, and their report.

    If it is `with_density`, they are the pairs of `sample_and_log_prob`.
    """
    screened = Screened.of(sampler)
    drawn, info = _guarded_draws(screened.sampler, Stream.of(key), shape, is_unrounded=with_density)
    is_ok = outcome_of(info).is_ok
    x = screened.masked(drawn.x if with_density else drawn, is_ok, are_draws=True)
    result = (x, screened.masked(drawn.log_density, is_ok)) if with_density else x
    return result, info.after(screened.outcome)


def sample_traced(sampler: AnySampler, key: Array, shape: Shape) -> tuple[PyTree, Info]:
    if is_marking():
        return marked_draws(trusted(sampler)._restated(), key, shape)
    return masked_draws(trusted(sampler), key, shape)


def _sample_packed(
    sampler: AnySampler, key: Array, shape: Shape, with_density: bool = False
) -> tuple[PyTree, Array]:
    """A small call is mostly the cost of the arrays that it returns, so the report is one array."""
    x, info = masked_draws(sampler, key, shape, with_density)
    return x, jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(info)])


sample_quickly = compiled("shape", "with_density", effort="hot")(_sample_packed)
sample_hastily = compiled("shape", effort="least")(_sample_packed)


@compiled()
def unpack(packed: Array) -> Info:
    """The report that `_sample_packed` made one vector of: the status, three counts, the detail."""
    status, proposed, evaluated, rate = packed[:4]
    return Info(status.astype(jnp.int32), proposed, evaluated, rate, packed[4:].astype(jnp.float32))


def unless_failed(x: PyTree, packed: Array) -> PyTree:
    if np.asarray(packed)[0]:
        check(unpack(packed))
    return x
