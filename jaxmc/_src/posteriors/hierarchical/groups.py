"""A target as a function of shared parameters and effects, and as a sum of one term for each group.

The groups are independent given the shared parameters if no term of the log-density depends on two
of them. That is read from the code and its data, so it holds at every point or is reported.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.vectors import column_sums
from jaxmc._src.base.floats import inner_ends
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Shape, Struct, static
from jaxmc._src.base.trees import holds_floats, indices
from jaxmc._src.core.target import Target
from jaxmc._src.numerics.special import LOG_SQRT_2PI
from jaxmc._src.posteriors.hierarchical.partitions import Partition, views
from jaxmc._src.proposals.unbounding import Unbounding, log_slope
from jaxmc._src.tracing.batching import along_last_axis
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.dependence import follow_marks
from jaxmc._src.tracing.program import Op
from jaxmc._src.tracing.terms import apply_with_sums, as_terms

Effects = tuple[Array, ...]  # for each kind of effect, its value in every group
_NAME = "the log-density"


class Separated(NamedTuple):
    """A target in terms of a vector of shared parameters and of unbounded effects.

    Attributes:
        log_density: the function of both, with the Jacobian of the effects' unbounding.
        assemble: the function from both to the target's point.
        shared: the shared parameters of each start point, and then the two ends of their support.
        effects: those of the first start point.
    """

    log_density: Function
    assemble: Function
    shared: list[Array]
    effects: Effects

    def as_marginal(self, target: Target, num_nodes: int) -> dict[str, Any]:
        """The fields that every `Marginal` of the target has. Its `fn` is zero."""
        return {
            "fn": capture("zero", lambda _: target.dtype.type(0), self.shared[0]),
            "low": self.shared[-2],
            "high": self.shared[-1],
            "has_support": target.has_support,
            "joint": target,
            "assemble": self.assemble,
            "center": self.effects,
            # As in the search for modes, a start that is not zero is taken to show the units.
            "scale": tuple(abs(own) + (own == 0).astype(own.dtype) for own in self.effects),
            "num_nodes": np.int32(num_nodes),
        }


def _pick(vector: Array, positions: np.ndarray) -> Array:
    """`vector[positions]`, as a slice if that is possible, since XLA can fuse a slice."""
    for is_transposed, order in enumerate((positions, positions.T)):
        first = int(order.flat[0]) if order.size else 0
        if np.array_equal(order.ravel(), first + np.arange(order.size)):
            part = vector[first : first + order.size].reshape(order.shape)
            return part.T if is_transposed else part
    return vector[positions]


def _is_known_to_be_endless(ends: Array) -> bool:
    return not isinstance(ends, jax.core.Tracer) and bool(np.isinf(ends).all())


def separate(
    target: Target, partition: Partition, start_points: list[PyTree], is_free: bool = False
) -> Separated:
    """Rewrites the target as a function of its shared parameters and its unbounded effects.

    The user's program is run again, with each slice of the point read straight from one of the two.
    A term that reads only shared parameters then shows no dependence on the effects. If nothing is
    shared, a standard normal stands in for a parameter, so that the ladder has something to draw.
    If the effects are said to be free, any ends that they have are not mapped away.
    """
    layout, fn, num_shared = target.layout, target.fn, partition.shared.size
    flat = _flatten(target, start_points)
    if not any(isinstance(row, jax.core.Tracer) for row in flat):
        flat = jax.device_get(flat)  # indexing on the host compiles nothing
    stand_ins = np.array([[0]] * len(start_points) + [[-np.inf], [np.inf]], target.dtype)
    shared = [x[partition.shared] for x in flat] if num_shared else list(stand_ins)
    first, low, high = (x[partition.effects.reshape(-1, 1)] for x in (flat[0], *flat[-2:]))
    is_free |= not target.has_support or all(map(_is_known_to_be_endless, (low, high)))
    unbounding = None
    if not is_free:
        unbounding, first = _unbound(first, low, high)
    start = tuple(first.reshape(partition.effects.shape))
    place = np.argsort(np.concatenate([partition.shared, partition.effects.ravel()]))
    parts = views(fn.program, layout)

    def bounded(effects: Effects) -> tuple[Array, Array]:
        y = jnp.concatenate(effects)
        if unbounding is None:
            return y, jnp.zeros((), y.dtype)
        x = unbounding.inverse(y[:, None])
        least, most = inner_ends(low, high)
        is_clipped = (x <= least) | (x >= most)  # beyond, y moves and x does not
        return x[:, 0], jnp.where(is_clipped, -jnp.inf, -log_slope(x, low, high)).sum()

    def read(slot: int, shared: Array, effects: Array) -> Array:
        """A part of the point. One without effects must not seem to depend on them."""
        positions, dtype = place[parts[slot]], fn.program.types[slot].dtype
        if (positions < num_shared).all():
            return _pick(shared, positions).astype(dtype)
        if (positions >= num_shared).all():
            return _pick(effects, positions - num_shared).astype(dtype)
        return _pick(jnp.concatenate([shared, effects]), positions).astype(dtype)

    def assemble(shared: Array, effects: Effects) -> PyTree:
        x = bounded(effects)[0]
        return layout.structure.unflatten([read(slot, shared, x) for slot in fn.program.arguments])

    def log_density(shared: Array, effects: Effects) -> Array:
        x, log_jacobian = bounded(effects)

        def apply(op: Op, *args: Array) -> list[Array]:
            if parts.keys().isdisjoint(op.outputs):
                return apply_with_sums(op, *args)
            return [read(slot, shared, x) for slot in op.outputs]

        values = fn.program.run(fn.inputs(assemble(shared, effects)), apply)
        stand_in = 0 if num_shared else -(shared[0] ** 2) / 2 - LOG_SQRT_2PI
        return values[fn.program.results[0]] + log_jacobian + stand_in

    captured = [capture(_NAME, f, shared[0], start).part() for f in (log_density, assemble)]
    return Separated(captured[0], captured[1], shared, start)


@compiled(effort="least")
def _flatten(target: Target, start_points: list[PyTree]) -> list[Array]:
    return [target.layout.ravel(x) for x in (*start_points, target.low, target.high)]


@compiled(effort="least")
def _unbound(start: Array, low: Array, high: Array) -> tuple[Unbounding, Array]:
    unbounding = Unbounding.about(start, low, high)
    return unbounding, unbounding.forward(start)[0]


class _Owners(NamedTuple):
    """For each element of an array of terms: a group that it depends on, or -1, and if on two."""

    group: Array
    is_coupled: Array


@compiled(effort="least")
def _find_owners(terms: Function) -> list[_Owners]:
    """Follows each binary digit of the groups' numbers, since two groups differ in some digit."""
    _, effects = terms.arguments
    num_groups = effects[0].size
    powers = 2 ** np.arange(max(num_groups - 1, 1).bit_length(), dtype=np.int32)
    digits = indices((1, num_groups)) & powers[:, None] > 0
    follow = jax.vmap(lambda marks: follow_marks(terms, [marks] * len(effects)))

    def owners(marks: Array) -> _Owners:
        ones, zeros = jnp.split(marks, 2)
        group = (ones * powers.reshape(-1, *[1] * (marks.ndim - 1))).sum(0, dtype=jnp.int32)
        return _Owners(jnp.where(marks.any(0), group, -1), (ones & zeros).any(0))

    return [owners(marks) for marks in follow(jnp.concatenate([digits, ~digits]))]


def _with_likely_data(fn: Function, is_trusting: bool) -> Function:
    """The function with stand-ins for its traced data, so that its groups can be found in a trace.

    Each array of indices gets its own pattern and no factor is zero, which shows any coupling that
    the code allows. If `is_trusting` they are all zero, which shows only what it cannot avoid.
    """
    rng = np.random.default_rng(0)

    def stand_in(x: Array) -> Array | np.ndarray:
        if not isinstance(x, jax.core.Tracer):
            return x
        values = np.ones(x.shape) if holds_floats(x) else rng.integers(1, 3, x.shape)
        return np.asarray(values * (not is_trusting), x.dtype)

    return jax.tree.map(stand_in, fn)


def _axis_of_groups(group: np.ndarray, num_groups: int) -> int | None:
    """The axis of an array of terms along which the groups follow in order, if there is one."""
    for axis in np.flatnonzero(np.array(group.shape) == num_groups).tolist():
        along = np.moveaxis(group, axis, -1)
        if ((along == np.arange(num_groups)) | (along < 0)).all():
            return axis
    return None


class GroupSums(Struct):
    """Each group's share of the log-density.

    Attributes:
        terms: the function from `(shared, effects)` to a list of arrays of terms.
        groups: for each array, the group of every term.
        axes: for each array, the axis along which the groups follow in order, if there is one.
    """

    terms: Function
    groups: list[Array]
    axes: tuple[int | None, ...] = static()

    def __call__(self, shared: Array, effects: Effects) -> Array:
        return self._add_up(self.terms((shared, effects)), effects[0].shape)

    def in_columns(self, shared: Array, effects: Effects) -> Array:
        """The same for rows of shared parameters, with a column of effects and of sums for each."""
        arrays = along_last_axis(self.terms)((shared, tuple(own.T for own in effects)))
        # Stored, since XLA does not vectorise the arithmetic that it fuses into a sum.
        return self._add_up(materialize([jnp.moveaxis(x, 0, -1) for x in arrays]), effects[0].shape)

    def _add_up(self, arrays: list[Array], shape: Shape) -> Array:
        total = jnp.zeros(shape, self.terms.arguments[0][0].dtype)
        for x, group, axis in zip(arrays, self.groups, self.axes, strict=True):
            if axis is None:  # a term without effects may count for any group
                rows = x.reshape(group.size, *shape[1:])
                total += jax.ops.segment_sum(rows, jnp.maximum(group.ravel(), 0), shape[0])
            else:
                total += column_sums(jnp.moveaxis(x, axis, group.ndim - 1).reshape(-1, *shape))
        return total


class Grouped(NamedTuple):
    """`offset(shared) + sum(sums(shared, effects))` is the log-density, if `outcome` is OK."""

    offset: Function
    sums: GroupSums
    outcome: Outcome


def by_group(log_density: Function, names: str, is_trusting: bool) -> Grouped | None:
    """The log-density as a sum over groups, or None if some term depends on two of them."""
    shared, effects = log_density.arguments
    num_groups = effects[0].size
    split = capture(_NAME, lambda *xs: as_terms(log_density, *xs), shared, effects)
    arrays = split.part(lambda parts: parts[2]).inlined()
    with jax.core.eval_context():
        likely = jax.device_get(_find_owners(_with_likely_data(arrays, is_trusting)))
    if any(own.is_coupled.any() for own in likely):
        return None
    axes = [_axis_of_groups(own.group, num_groups) for own in likely]
    owners, outcome = likely, Outcome.ok()
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays)):
        owners = _find_owners(jax.lax.stop_gradient(arrays))
        outcome = _check(owners, axes, names)

    def terms(point: tuple[Array, Effects]) -> list[Array]:
        _, coefficients, arrays = split(*point)
        pairs = zip(coefficients, arrays, strict=True)
        return [jnp.where(c == 0, 0, c * x).astype(shared.dtype) for c, x in pairs]

    def offset(shared: Array) -> Array:
        return split(shared, tuple(jnp.zeros(num_groups, x.dtype) for x in effects))[0]

    scaled = capture(_NAME, terms, (shared, effects)).part()
    sums = GroupSums(scaled, [own.group for own in owners], tuple(axes))
    return Grouped(capture(_NAME, offset, shared).part(), sums, outcome)


def _check(owners: list[_Owners], axes: list[int | None], names: str) -> Outcome:
    """Fails if traced data couple the groups, which their stand-ins did not."""
    flags = [own.is_coupled.any() for own in owners]
    for own, axis in zip(owners, axes, strict=True):
        if axis is not None:
            along = jnp.moveaxis(own.group, axis, -1)
            in_order = indices((math.prod(along.shape),)).reshape(along.shape) % along.shape[-1]
            flags.append(((along != in_order) & (along >= 0)).any())
    message = (
        f"with these data, the log-density couples different groups of {names}. Name fewer sites "
        "in groups=, build the sampler outside jit, or use NUTS."
    )
    return fail_if(jnp.asarray(flags, bool), Status.INVALID_PARAMETER, message)
