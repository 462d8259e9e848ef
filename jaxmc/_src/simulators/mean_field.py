"""The mean-field run, in which each draw is its mean, and the slopes of its terms in the draws.

Those slopes turn the deviations of a real run into a prediction of its terms, whose mean is zero.
No choice made here can bias a gradient, so wherever the run meets something that it cannot follow,
a slope of zero will do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import take
from jaxmc._src.core.drawing import masked_draws
from jaxmc._src.core.marks import DRAW, Mark
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.simulators.flow import is_known
from jaxmc._src.simulators.relaxed import apply_relaxed, as_real, restored
from jaxmc._src.simulators.sites import draws_in, exact_moments
from jaxmc._src.simulators.terms import Sum, WithTerms
from jaxmc._src.tracing.capture import Function
from jaxmc._src.tracing.jaxprs import is_ours, source_of
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Path, While

Deviations = dict[Path, Array]


class _CannotFollowError(Exception):
    """The mean-field run might never end, or would call the user's code on the host."""


class _MeanField(WithTerms[Array]):
    """Each draw is its mean, plus the deviation that is `given` for it."""

    def __init__(self, deviations: Deviations, summed: Sum) -> None:
        super().__init__(given=deviations)
        self.summed = summed

    def settled(self, value: Array, kind: Any) -> Array:
        return as_real(value)

    def index_of(self, value: Array) -> Array:
        return restored(value, jax.ShapeDtypeStruct((), jnp.int32))

    def enters(self, program: Program, op: Op, args: list[Array]) -> bool:
        return draws_in(op) or not (op.origin.is_vouched_for or op.origin.calls)

    def while_loop(self, loop: While, args: list[Array]) -> list[Array]:
        raise _CannotFollowError

    def apply(self, program: Program, op: Op, args: list[Array]) -> list[Array]:
        if op.name == DRAW:
            return self.draw(op.params["mark"], args)
        if not op.outputs:  # such as a print
            return []
        if "callback" in op.name:
            raise _CannotFollowError
        if op.name in ("floor", "ceil", "round"):
            if op.origin.is_vouched_for:  # a law checks that its count is whole
                return args
            (rounded,) = apply_relaxed(program, op, args)
            return [args[0] + lax.stop_gradient(rounded - args[0])]
        return apply_relaxed(program, op, args if _has_slope(op) else lax.stop_gradient(args))

    def draw(self, mark: Mark, args: list[Array]) -> list[Array]:
        def drawn(key: Array, law: Sampler) -> PyTree:
            law = jax.tree.map(restored, lax.stop_gradient(law), mark.law.point)
            return masked_draws(law, key, mark.shape)

        def mean(_: Array, law: Sampler) -> Array:
            moments = exact_moments(law)
            assert moments is not None
            return jnp.broadcast_to(moments[0], kinds[0].shape)

        kinds = mark.results.leaves
        if self.path not in self.given:
            results = jax.tree.leaves(mark.in_each_lane(drawn, args))
            return [x.astype(kind.dtype) for x, kind in zip(results, kinds, strict=True)]
        x, *report = (jnp.zeros(mark.lane_shape + kind.shape, kind.dtype) for kind in kinds)
        value = mark.in_each_lane(mean, args) + self.given[self.path]
        return [value.astype(as_real(x).dtype), *report]


def _has_slope(op: Op) -> bool:
    """Whether forward mode can go through an operation, and will meet no guard of ours there."""
    if op.primitive.name == "custom_jvp_call":
        return not is_ours(source_of(op))
    return is_known(op) and op.name not in ("while", "custom_vjp_call")


class Control(NamedTuple):
    """What the slopes make of every run's deviations, term by term, and of one run's dm."""

    predictions: list[Array]
    drift: Callable[[Deviations], list[Array]]


def mean_field_control(
    fn: Function, summed: Sum, key: Array, deviations: Deviations
) -> Control | None:
    """The control, if the mean-field run can be made.

    Args:
        fn: the function of a key, held constant.
        summed: its terms.
        key: one that no real run has, for the draws whose means are unknown.
        deviations: those of the real runs, along a first axis.
    """

    def terms(deviations: Deviations) -> list[Array]:
        walk = _MeanField(deviations, summed)
        return walk.terms(walk.values(fn.program, fn.inputs(key)))

    def pulled_back(linear: Callable[[Deviations], list[Array]], like: list[Array]) -> Deviations:
        return dict(jax.linear_transpose(linear, zeros)(list(map(jnp.ones_like, like)))[0])

    if not deviations:
        return None
    zeros = jax.tree.map(jnp.zeros_like, take(deviations, 0))
    try:
        values, linear = jax.linearize(terms, zeros)
        has_slope = jax.tree.map(jnp.isfinite, pulled_back(linear, values))
    except (_CannotFollowError, NotImplementedError):
        return None

    def predict(deviations: Deviations) -> list[Array]:
        return list(linear(_only_where(has_slope, deviations)))

    predictions = jax.vmap(predict)(deviations)
    # A slope that is not finite spoils every run's prediction, whatever its deviations.
    is_usable = [jnp.isfinite(x).all(0) for x in predictions]
    predictions = jax.vmap(_only_where, (None, 0))(is_usable, predictions)

    def drift(means: Deviations) -> list[Array]:
        return summed.add_up(fn, _only_where(is_usable, predict(means)))

    if [x.shape for x in jax.tree.leaves(fn.result)] != [()]:
        return Control(predictions, drift)
    # One number has one slope in each draw, which saves a pass through the loops for every run.
    (result,) = drift(zeros)
    slopes = pulled_back(drift, [result])

    def inner_product(means: Deviations) -> list[Array]:
        return [sum((slopes[path] * x).sum().astype(result.dtype) for path, x in means.items())]  # type: ignore[list-item]

    return Control(predictions, inner_product)


def _only_where(flags: PyTree, values: PyTree) -> PyTree:
    return jax.tree.map(lambda flag, x: jnp.where(flag, x, 0), flags, values)
