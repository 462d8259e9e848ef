"""A user's log-density together with its support."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import Support, as_array, as_tree, float_dtype, is_number_list
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree, Struct, brief, static
from jaxmc._src.base.trees import float_type_of, scalar
from jaxmc._src.core.gradients import refuse_moving_support
from jaxmc._src.core.members import known_support
from jaxmc._src.core.moving_jumps import guard_jumps
from jaxmc._src.core.random import BlockId
from jaxmc._src.core.sampler import BuiltSampler, Gradients, Sampler
from jaxmc._src.core.seal import Sealed
from jaxmc._src.tracing.capture import Function, capture_scalar, in_log_space
from jaxmc._src.tracing.outer_sums import warn_of_outer_sum
from jaxmc._src.tracing.stray_indices import check_indices


class Target(Struct):
    """An unnormalised log-density that is -inf outside the open box from `low` to `high`."""

    fn: Function
    low: PyTree
    high: PyTree
    has_support: bool = static()

    @staticmethod
    def capture(
        logdensity_fn: Callable[[Any], Any], point: PyTree, support: Support | None
    ) -> "Target":
        """Captures a log-density of points shaped like `point`."""
        fn = logdensity_fn
        if not (isinstance(fn, Function) and fn.is_scalar_function_of(point)):
            fn = capture_scalar("logdensity_fn", fn, point)
            check_indices(fn, lambda _: "logdensity_fn")
            warn_of_outer_sum("logdensity_fn", fn.program)
        return Target(in_log_space(fn), *support_ends(support, point), support is not None)

    def __call__(self, x: PyTree) -> Array:
        return self._masked(x, self.fn(x))

    def with_rounding(self, x: PyTree) -> tuple[Array, Array]:
        """The log-density, and about how far rounding may have moved it."""
        value, error = self.fn.with_rounding(x)
        return self._masked(x, value), error

    def map(self, x: PyTree) -> Array:
        """The log-density at points with any leading axes."""
        return self.fn.map(x, self)

    def map_quickly(self, x: PyTree) -> Array:
        """`map`, for a hot loop that is never differentiated."""
        return self.fn.map(x, lambda point: self._masked(point, self.fn.quickly(point)))

    def map_in_lanes(self, x: PyTree) -> Array:
        """`map`, for a few points in each lane of a `vmap`."""
        return self.fn.map(x, lambda point: self._masked(point, self.fn.in_lanes(point)))

    def at_proposals(self, x: PyTree, is_far_out: Array | None) -> Array:
        """The log-density at proposals, for a loop that is never differentiated.

        Heavy tails reach far beyond the mass, where ordinary formulas overflow or cancel to noise.
        Far out from the mass, that counts as zero density.
        """
        if is_far_out is None:
            return self.map_quickly(x)
        log_p, noise = self.fn.map_quickly(x, self.with_rounding)
        return jnp.where(is_far_out & ~((log_p < jnp.inf) & (noise < 1)), -jnp.inf, log_p)

    def at_block(self, x: PyTree, is_far_out: Array | None, block: BlockId) -> Array:
        """`at_proposals`, compiled by itself. A target that is an estimate uses the `block`."""
        return _at_proposals(self, x, is_far_out)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """The log-density at one flat vector inside the support, and its gradient."""
        return jax.value_and_grad(lambda x: self.fn(self.layout.unravel(x)))(x)

    def score(self, x: PyTree) -> Array:
        """`map`, for score-function gradients, which need a support that stays put."""
        score = self.map(x) + guard_jumps(self.fn, x, self.low, self.high)
        return refuse_moving_support(score, (self.low, self.high, self.fn.cutoffs))

    def within(self, low: Array, high: Array) -> "Target":
        """The same density on the part of its support that lies in a range of the line."""
        low, high = jnp.maximum(self.low, low), jnp.minimum(self.high, high)
        return Target(self.fn, low.astype(self.low.dtype), high.astype(self.low.dtype), True)

    def as_points(self, x: PyTree) -> PyTree:
        """A user's points, in the types of the target's."""
        (point,) = self.fn.arguments
        return jax.tree.map(lambda a, one: a.astype(one.dtype), as_tree("x", x), point)

    def contains(self, x: PyTree) -> Array:
        """Whether a point is in the support. Integers may lie on its ends."""

        def is_inside(leaf: Array, low: Array, high: Array) -> Array:
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                return jnp.all((low < leaf) & (leaf < high))
            return jnp.all((low <= leaf) & (leaf <= high))

        leaves = jax.tree.leaves(jax.tree.map(is_inside, x, self.low, self.high))
        return functools.reduce(jnp.logical_and, leaves)

    @property
    def dtype(self) -> np.dtype:
        """The float type of the log-density."""
        return self.fn.result.dtype

    @property
    def layout(self) -> Layout:
        """How flat vectors map to points."""
        return Layout.of(*self.fn.arguments)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The corners of the support, as flat vectors."""
        return self.layout.ravel(self.low), self.layout.ravel(self.high)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.layout.size

    @property
    def cost(self) -> int:
        """About how many numbers are computed for one point."""
        return self.fn.cost

    @property
    def width(self) -> int:
        """The size of the largest array that is made for one point."""
        return self.fn.width

    @property
    def block_size(self) -> int:
        """The draws that a fit weighs at a time: enough for a covariance, and more if cheap."""
        return 2**14 if self.cost < 2**8 or 16 < self.size < 2**8 else 2**12

    @property
    def fewest_draws(self) -> int:
        """What an audit may take, however wide the target is."""
        return 2**16

    @property
    def most_draws(self) -> float:
        """A limit on a search or an audit, for a target far dearer than its `width` suggests."""
        return np.inf

    @property
    def has_open_loop(self) -> bool:
        """Whether its time depends on the point, as an adaptive solver's does."""
        return self.fn.has_open_loop

    @property
    def outcome(self) -> Outcome:
        """Whether the support is a box with some volume."""
        if not self.has_support:
            return Outcome.ok()
        pairs = zip(jax.tree.leaves(self.low), jax.tree.leaves(self.high), strict=True)
        return fail_if(
            jnp.stack([jnp.any(~(low < high)) for low, high in pairs]),
            Status.INVALID_PARAMETER,
            "support must be (low, high) with low < high. Check the order of its ends.",
        )

    def _masked(self, x: PyTree, value: Array) -> Array:
        return jnp.where(self.contains(x), value, -jnp.inf) if self.has_support else value


_at_proposals = compiled(effort="low")(Target.at_proposals)


class TargetSampler(BuiltSampler, Sealed):
    """A sampler of a user's log-density. Unless it says otherwise, it has no pathwise gradient."""

    target: Target

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of the support."""
        return self.target.low, self.target.high

    @property
    def event(self) -> PyTree:
        return self.target.fn.arguments[0]

    @property
    def gradients(self) -> Gradients:
        return Gradients(score=True)

    def unnormalized_log_density(self, x: PyTree) -> Array:
        return self.target.map(self.target.as_points(x))

    def score(self, x: PyTree) -> Array:
        return self.target.score(x)


def scalar_target(
    logdensity_fn: Callable[[Any], Any], support: Support | None, dtype: DTypeLike | None
) -> Target:
    """Captures a log-density on the line."""
    ends = support if isinstance(support, tuple | list) else ()
    return Target.capture(logdensity_fn, scalar(float_dtype(dtype, *ends)), support)


def support_ends(support: Support | None, point: PyTree) -> tuple[PyTree, PyTree]:
    """The two corners of a support, each with the structure and shapes of `point`.

    A support is `(low, high)`, each a number, `None` or a pytree like the point. For a point that
    is a dict it may also be a dict of such pairs.
    """
    if isinstance(support, dict) and isinstance(point, dict):
        if unknown := [name for name in support if name not in point]:
            raise ValueError(f"support names {unknown}, but the entries are {list(point)}.")
        pairs = {name: support_ends(support.get(name), entry) for name, entry in point.items()}
        return {k: v[0] for k, v in pairs.items()}, {k: v[1] for k, v in pairs.items()}
    if support is None:
        support = (None, None)
    is_sequence = isinstance(support, tuple | list) or getattr(support, "ndim", 0) > 0
    if not is_sequence or len(support) != 2:
        raise TypeError(f"support must be a pair (low, high), not {brief(support)}.")
    low, high = support
    return _corner(low, point, -np.inf), _corner(high, point, np.inf)


def support_box(sampler: Sampler) -> tuple[Array, Array]:
    """The corners of a sampler's support as flat vectors, which are infinite if it is unknown."""
    layout = Layout.of(sampler.event)
    low, high = support_ends(known_support(sampler), sampler.event)
    return layout.ravel(low), layout.ravel(high)


def _corner(end: PyTree, point: PyTree, default: float) -> PyTree:
    def fill(value: object, leaf: jax.ShapeDtypeStruct) -> Array:
        if isinstance(value, tuple | list):
            value = [default if item is None else item for item in value]
        value = as_array("support", default if value is None else value, float_type_of(leaf))
        return value if value.shape == leaf.shape else jnp.broadcast_to(value, leaf.shape)

    def fill_subtree(value: PyTree, subtree: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(fill, value), subtree)

    try:
        if hasattr(point, "shape"):
            return fill(end, point)
        return jax.tree.map(
            fill_subtree, end, point, is_leaf=lambda x: x is None or is_number_list(x)
        )
    except ValueError:
        shape = jax.tree.map(lambda leaf: leaf.shape, point)
        raise ValueError(
            f"each end of support must be a number or match one point, of shape {shape}, but got "
            f"{brief(end)}."
        ) from None
