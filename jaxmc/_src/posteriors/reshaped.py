"""Samplers of numbers or vectors, applied to points of any form."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
)
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import is_scalar
from jaxmc._src.combinators.transform import Transformed, transform
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import support_ends

_INHERITED = (
    "method",
    "total_variation",
    "acceptance_rate",
    "log_normalizer",
    "log_evidence",
    "num_nodes",
)


class Reshaped(Transformed):
    """A sampler from the front door, whose draws are mapped to the form that the user works in."""

    @staticmethod
    def of(
        base: Sampler, forward_fn: Callable[[Any], Any], inverse_fn: Callable[[PyTree], PyTree]
    ) -> "Reshaped":
        """`transform`, keeping what the base says about itself."""
        return sealed(Reshaped(**vars(transform(base, forward_fn, inverse_fn))))

    def after(self, outcome: Outcome) -> "Reshaped":
        """The same sampler, with this as the outcome of its build."""
        if isinstance(self.base, Reshaped):
            return self._replace(base=self.base.after(outcome))
        return self._replace(base=sealed(self.base._replace(outcome=outcome)))

    @property
    def _few_draws(self) -> int:
        return self.base._few_draws

    def __getattr__(self, name: str) -> Any:
        if name in _INHERITED:
            return getattr(self.base, name)
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return repr(self.base)


def on_arrays(
    build: Callable[..., Sampler],
    logdensity_fn: Callable[[PyTree], ArrayLike],
    support: Support | None,
    point: PyTree,
    **options: Any,
) -> Sampler:
    """Applies a builder that takes only numbers or vectors to points of any form."""
    layout = Layout.of(point)
    dtype = layout.leaves[0].dtype
    shape = () if layout.size == 1 else (layout.size,)
    if is_scalar(point):
        return build(logdensity_fn, support, dtype=dtype, **options)

    def flatten(x: PyTree) -> Array:
        return layout.ravel(x).reshape(shape)

    def restore(x: Array) -> PyTree:
        return layout.unravel(x.reshape(layout.size))

    ends = tuple(map(flatten, support_ends(support, point)))
    sampler = build(lambda x: logdensity_fn(restore(x)), ends, dtype=dtype, **options)
    is_same = getattr(point, "shape", None) == shape
    return sampler if is_same else Reshaped.of(sampler, restore, flatten)
