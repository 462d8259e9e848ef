"""What the caller of the front door asked for, and what the methods all need to know of it."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, Support, float_dtype
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.struct import PyTree
from jaxmc._src.core.random import Stream
from jaxmc._src.core.target import Target, support_ends
from jaxmc._src.numerics.optimize.newton import FlatTarget
from jaxmc._src.posteriors.gaussian.block import Block, find_block
from jaxmc._src.posteriors.gaussian.choice import Coupled
from jaxmc._src.posteriors.hierarchical.choice import Hierarchy, find_hierarchy
from jaxmc._src.posteriors.hierarchical.partitions import named
from jaxmc._src.posteriors.running import Settings
from jaxmc._src.proposals.fit import as_starts
from jaxmc._src.proposals.unbounding import Unbounding
from jaxmc._src.tracing.capture import Function, capture_scalar

DEFAULT_TOLERANCE = 1e-3  # in total variation: a million draws could only just show it
_FEW_COORDINATES = 8  # below this, one envelope over them all does as well, and compiles sooner


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of `from_logdensity`. What follows from them is worked out once.

    `point` is `initial`, or else the shapes and types that the support implies.
    """

    logdensity_fn: Callable[[PyTree], ArrayLike]
    point: PyTree
    support: Support | None = None
    initial: PyTree = None
    hints: Sequence[PyTree] = ()
    tolerance: float | None = None
    method: str | None = None
    groups: Sequence[str] | None = None
    certify: bool = False
    progress: bool = False
    budget: float = 1.0
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    @cached_property
    def size(self) -> int:
        """The number of coordinates."""
        return Layout.of(self.point).size

    @cached_property
    def target(self) -> Target:
        """The captured log-density."""
        return Target.capture(self.logdensity_fn, self.point, self.support)

    @property
    def function(self) -> Callable[[PyTree], ArrayLike]:
        """What to give a public builder. Only a proof traces the user's own function again."""
        return self.logdensity_fn if self.certify else self.target.fn

    @cached_property
    def start(self) -> PyTree:
        """The initial point, which is sought if none was given."""
        return _best_start(self.target) if self.initial is None else self.initial

    @cached_property
    def start_points(self) -> list[PyTree]:
        """The start, and then any hints."""
        return [self.start, *as_starts(self.hints, self.start)]

    @cached_property
    def squeeze(self) -> Function | None:
        """The captured `log_squeeze_fn`."""
        fn = self.options.get("log_squeeze_fn")
        arguments = self.target.fn.arguments
        return None if fn is None else capture_scalar("log_squeeze_fn", fn, *arguments)

    @property
    def _may_have_effects(self) -> bool:
        """Whether a method may integrate some of the coordinates out."""
        if self.method is not None:
            return self.method in ("hierarchical", "gaussian")
        is_open = not self.certify and self.options.keys().isdisjoint(
            ("log_squeeze_fn", "log_bound")
        )
        return is_open and self.size >= _FEW_COORDINATES

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """The target's independent groups."""
        if not self._may_have_effects:
            return None
        return find_hierarchy(self.target, self.start_points, self.groups, self.method is not None)

    @cached_property
    def block(self) -> Block | None:
        """The target's effects, however they are coupled."""
        if not self._may_have_effects:
            return None
        has_end = None
        if not any(isinstance(end, jax.core.Tracer) for end in jax.tree.leaves(self.support)):
            with jax.core.eval_context():
                ends = jax.device_get(support_ends(self.support, self.point))
            low, high = (np.concatenate(list(map(np.ravel, jax.tree.leaves(x)))) for x in ends)
            has_end = np.isfinite(low) | np.isfinite(high)
        effects = None if self.groups is None else named(self.target, self.groups).effects
        return find_block(self.target, has_end, effects, self.method is not None)

    @cached_property
    def coupled(self) -> Coupled:
        """The block, with the form of its precision."""
        assert self.block
        return Coupled.of(self.target, self.start_points, self.block)

    def settings(self, last_rung: str | None) -> Settings:
        """For the ladder. With None it may go on to the last rung."""
        options = {k: v for k, v in self.options.items() if k != "log_squeeze_fn"}
        return Settings.of(
            self.tolerance or DEFAULT_TOLERANCE, last_rung, self.progress, self.budget, **options
        )


def point_of(support: PyTree, dtype: DTypeLike | None) -> PyTree:
    """The shapes and types of a point, as far as the support tells them."""
    if isinstance(support, dict):
        dtype = float_dtype(dtype, *jax.tree.leaves(support))
        return {name: point_of(ends, dtype) for name, ends in support.items()}
    is_pair = isinstance(support, tuple | list) or getattr(support, "ndim", 0) > 0
    ends = list(support) if is_pair else []
    if named := [end for end in ends if isinstance(end, dict)]:
        picked = {k: [e[k] if isinstance(e, dict) else e for e in ends] for k in named[0]}
        return point_of(picked, dtype)
    shapes = [
        (len(end),) + np.shape(end[0]) if isinstance(end, list | tuple) else np.shape(end)
        for end in ends
    ]
    try:
        return jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes), float_dtype(dtype, *ends))
    except ValueError:
        raise ValueError(f"the ends of support have shapes {shapes}, which disagree.") from None


@compiled(effort="setup")
def _best_start(target: Target) -> PyTree:
    """The highest of a thousand points spread over the support."""
    fn = FlatTarget(jax.lax.stop_gradient(target))
    low, high = target.ends
    inside = jnp.clip(0, low + jnp.maximum(jnp.abs(low), 1) * jnp.isfinite(low), jnp.inf)
    inside = jnp.where(jnp.isfinite(high), high - jnp.maximum(jnp.abs(high), 1), inside)
    origin = jnp.where(jnp.isfinite(high - low), low / 2 + high / 2, jnp.nan_to_num(inside))
    ones = jnp.ones_like(origin)[:, None]
    unbounding = Unbounding(origin[:, None], 2 * ones, (low[:, None], high[:, None]))
    y = Stream.fixed().draw((origin.size, 1024)).normal(origin.dtype)
    x = unbounding.inverse(y * jnp.linspace(0, 1, 1024, dtype=y.dtype)[None] ** 0.25).T
    return target.layout.unravel(x[jnp.argmax(fn.map(x))])
