"""What is done to a sampler before a public member uses it, and to that member's result.

Its leaves may have been through an optimiser, a cast or a `vmap`, and some of its batch may be bad.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._src.base.status import Outcome, mask_failed
from jaxmc._src.base.struct import PyTree, Struct, is_built_in
from jaxmc._src.base.trees import holds_floats, holds_halves
from jaxmc._src.core.members import AnySampler
from jaxmc._src.core.padding import borrowed, is_shared, replaced, spoilt
from jaxmc._src.core.seal import opened
from jaxmc._src.tracing.capture import Function, functions_in

OUT_OF_VMAP = (
    "This {name} came out of jax.vmap, so it is a stack of samplers and not one. Use it inside a "
    "vmap too, as in jax.vmap(lambda law, key: law.sample(key))(laws, keys), or return its "
    "parameters and build one sampler from the whole batch."
)


def restated(item: Any) -> Any:
    """One of our own samplers, with its fields in the form that its builder gave them.

    It raises for one that `vmap` has stacked, unless its fields can be read as a batch.
    """
    changed = {}
    for name, value in vars(item).items() if is_built_in(type(item)) else ():
        is_stacked = isinstance(value, Outcome) and value.status.ndim > 0
        if is_stacked or (isinstance(value, Function) and value.is_stacked):
            raise TypeError(OUT_OF_VMAP.format(name=type(item).__name__))
        if isinstance(value, Struct):
            new = value._restated() if hasattr(value, "_restated") else value
        else:
            new = _at_least_single(value)
        if new is not value:
            changed[name] = new
    return item._replace(**changed) if changed else item


def require_unstacked(owner: object, fn: Function, argument: PyTree) -> None:
    """Raises if `vmap` has given the draws of a part an axis that a function does not expect."""
    if jax.tree.map(jnp.shape, fn.arguments) != jax.tree.map(jnp.shape, (argument,)):
        raise TypeError(OUT_OF_VMAP.format(name=type(owner).__name__))


def unboxed(value: Any) -> Any:
    """The array in a box that a model has put around a leaf, such as a parameter of Flax's."""
    is_boxed = hasattr(value, "__jax_array__") and not isinstance(value, jax.Array)
    return value.__jax_array__() if is_boxed else value


def _at_least_single(value: Any) -> Any:
    """Our formulas need float32, so a half-precision field is widened, as a builder would."""
    value = unboxed(value)
    if isinstance(value, Outcome) and (value.status.dtype, value.detail.dtype) != ("i4", "f4"):
        return Outcome(*map(jnp.asarray, value, ("i4", "f4")))
    if type(value) is tuple and any(_at_least_single(item) is not item for item in value):
        return tuple(map(_at_least_single, value))
    return value.astype(jnp.float32) if hasattr(value, "astype") and holds_halves(value) else value


class Screened(NamedTuple):
    """A sampler that is safe to run, and what is wrong with the one that it stands for.

    Attributes:
        sampler: without seals, and with a good element in place of each bad one.
        outcome: the first failure, of any element.
        is_valid: for each element of the batch, or for all of them.
        parameters: those of the elements, with their ranks.
    """

    sampler: AnySampler
    outcome: Outcome
    is_valid: Array
    parameters: list[tuple[Array, int]]

    @staticmethod
    def of(sampler: AnySampler) -> "Screened":
        """Checks the seals and the parameters."""
        sampler, seals = opened(sampler)
        sampler = sampler._restated()
        outcome = Outcome.then(*seals, sampler.validate())
        is_valid = sampler.valid_elements() if is_batch(sampler) else None
        if is_valid is None:
            return Screened(sampler, outcome, outcome.is_ok, [])
        for seal in seals:
            is_valid &= seal.is_ok
        is_valid, parameters = jnp.broadcast_to(is_valid, sampler.batch_shape), []

        def note(x: Array, rank: int) -> Array:
            parameters.append((x, rank))
            return x

        sampler.map_parameters(note)
        return Screened(mended(sampler), outcome, is_valid, parameters)

    def masked(self, values: PyTree, is_ok: Array | bool = True, are_draws: bool = False) -> PyTree:
        """Results, with NaN for those that are spoilt. Only draws have an event's axes."""
        if not self.is_valid.ndim:
            return mask_failed(values, self.is_valid & is_ok)

        def mask(x: Array, one: jax.ShapeDtypeStruct | None = None) -> Array:
            rank = 0 if one is None else one.ndim - self.is_valid.ndim
            return spoilt(x, rank, self.is_valid & is_ok, self.parameters)

        return jax.tree.map(mask, values, *[self.sampler.event] * are_draws)

    def points(self, x: PyTree) -> PyTree:
        """Points of a density, with others in place of a bad element's, which are often NaN."""
        if not self.is_valid.ndim:
            return x

        has_constants = any(fn.constants for fn in functions_in(self.sampler))

        def mend(leaf: Array, one: jax.ShapeDtypeStruct) -> Array:
            rank = one.ndim - self.is_valid.ndim
            if not holds_floats(leaf) or leaf.ndim < rank or is_shared(leaf, rank):
                return leaf
            if has_constants:  # whose gradient is finite only in the function's domain
                return borrowed(leaf, rank, self.is_valid)
            return replaced(leaf, rank, self.is_valid, 0.5)

        return jax.tree.map(mend, x, self.sampler.event)


def is_batch(sampler: AnySampler) -> bool:
    """Whether there is a batch, and not an empty one."""
    return bool(sampler.batch_shape) and 0 not in sampler.batch_shape


def mended(sampler: AnySampler) -> Any:
    """The sampler, in which no element of the batch is bad unless all are."""
    is_valid = sampler.valid_elements() if is_batch(sampler) else None
    if is_valid is None:
        return sampler
    return sampler._repaired(jnp.broadcast_to(is_valid, sampler.batch_shape))


def repaired(sampler: AnySampler, is_valid: Array) -> Any:
    """The sampler with a good element's parameters in place of each bad one's."""

    def borrow(x: Array, rank: int) -> Array:
        return x if is_shared(x, rank) else borrowed(x, rank, is_valid)

    def cleared(part: Any) -> Any:
        """A failure of the build was some element's, unless none is left."""
        is_outcome = isinstance(part, Outcome)
        return part._replace(status=part.status * ~is_valid.any()) if is_outcome else part

    lent = sampler.map_parameters(borrow)
    return jax.tree.map(cleared, lent, is_leaf=lambda part: isinstance(part, Outcome))
