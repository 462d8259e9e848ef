"""Samplers of numbers or vectors, applied to points of any form."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc._src.base.arguments import ArrayLike, Support
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import Outcome
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import is_scalar
from jaxmc._src.combinators.transform import Transformed, transform
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import support_ends
from jaxmc._src.samplers.rejection.staged import DrawsAhead


def _of_the_base(name: str) -> property:
    return property(lambda self: getattr(self.base, name), doc=f"The `{name}` of its base.")


class OfAPosterior(DrawsAhead):
    """A base class for a sampler that is made from the front door's, which it has as `base`."""

    method = _of_the_base("method")
    total_variation = _of_the_base("total_variation")
    acceptance_rate = _of_the_base("acceptance_rate")
    log_normalizer = _of_the_base("log_normalizer")
    log_evidence = _of_the_base("log_evidence")
    num_nodes = _of_the_base("num_nodes")
    _few_draws = _of_the_base("_few_draws")

    def with_draws(self, key: Array, count: int) -> Sampler | None:
        base = vars(self)["base"]
        ahead = base.with_draws(key, count) if isinstance(base, DrawsAhead) else None
        return ahead and self._replace(base=ahead)


class Reshaped(OfAPosterior, Transformed):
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
