"""Where NumPyro's laws really have mass. Importing this module imports NumPyro.

A law that is made of others may declare too large a support, or too small a one, and NumPyro's
formulas go on outside it. `Exponential` shifted by an `AffineTransform` declares the whole line.
"""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

Flags = Any  # an array of booleans, or a plain `True` where nothing need be computed

_PLAIN_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
# By name, since older versions lack some. The first two add an atom at zero.
_WITH_ZERO = ("ZeroInflatedProbs", "HurdleProbs")
_CENSORED = ("LeftCensoredDistribution", "RightCensoredDistribution")


def is_a(law: Distribution, *names: str) -> bool:
    """Whether a law's class has one of these names, or comes from one that has."""
    return any(cls.__name__ in names for cls in type(law).__mro__)


def is_real(support: constraints.Constraint) -> bool:
    """Whether a constraint allows any finite number."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support is constraints.real


def all_of_last(flags: Flags, num_axes: int) -> Flags:
    """Whether flags hold along all of their last axes, which they may lack."""
    num_axes = min(num_axes, jnp.ndim(flags))
    return jnp.all(flags, tuple(range(-num_axes, 0))) if num_axes > 0 else flags


def unwrapped(law: Distribution) -> Distribution:
    """A law without its masks, plates and `to_event`."""
    return unwrapped(law.base_dist) if isinstance(law, _PLAIN_WRAPPERS) else law


def through_wrappers(law: Distribution, flags_of: Callable[[Distribution], Flags]) -> Flags:
    """Flags for the batch of the `unwrapped` law, as flags for this one's. Masked entries pass."""
    if not isinstance(law, _PLAIN_WRAPPERS):
        return flags_of(law)
    flags = through_wrappers(law.base_dist, flags_of)
    if isinstance(law, dist.MaskedDistribution) and flags is not True:
        return True if law._mask is False else flags | jnp.logical_not(law._mask)
    return all_of_last(flags, getattr(law, "reinterpreted_batch_ndims", 0))


def mask_of(law: Distribution) -> Flags:
    """Which entries of the `unwrapped` law's batch count."""
    if not isinstance(law, _PLAIN_WRAPPERS):
        return True
    mask = jnp.asarray(getattr(law, "_mask", True))
    spare = law.event_dim - unwrapped(law).event_dim
    return mask_of(law.base_dist) & mask.reshape(mask.shape + (1,) * spare)


def _is_transformed(law: Distribution) -> bool:
    """Whether it is a transformed law that only guesses its support from its last transform."""
    return inspect.getattr_static(type(law), "support") is dist.TransformedDistribution.support


def _components(law: Distribution) -> list[Distribution]:
    is_general = isinstance(law, dist.MixtureGeneral)
    return list(law.component_distributions) if is_general else [law.component_distribution]


def _meets(support: constraints.Constraint | None, value: Array) -> Flags:
    """A NaN passes, so that it is not taken for a density of zero."""
    if support is None or constraints.is_dependent(support) or is_real(support):
        return True
    return support(value) | ~all_of_last(~jnp.isnan(value), support.event_dim)


def _steps(transform: transforms.Transform) -> list[transforms.Transform]:
    is_composed = isinstance(transform, transforms.ComposeTransform)
    return (
        [step for part in transform.parts for step in _steps(part)] if is_composed else [transform]
    )


def _is_in_image(law: Distribution, value: Array) -> Flags:
    """Takes a value back through each transform. Past one that it fails, it is NaN and passes."""
    flags, rank = [], law.event_dim
    for step in reversed(_steps(transforms.ComposeTransform(law.transforms))):
        spare = rank - step.codomain.event_dim
        if not isinstance(step, transforms.AffineTransform):  # which guesses the sign of its scale
            flags.append(all_of_last(_meets(step.codomain, value), spare))
        value, rank = step.inv(value), spare + step.domain.event_dim
    flags.append(all_of_last(is_inside(law.base_dist, value), rank - law.base_dist.event_dim))
    return functools.reduce(operator.and_, flags)


def is_inside(law: Distribution, value: Array) -> Flags:
    """For each entry of the batch, whether a value lies in the law's true support."""

    def for_bare(law: Distribution) -> Flags:
        if _is_transformed(law):
            return _is_in_image(law, value)
        if isinstance(law, dist.MixtureGeneral):
            return functools.reduce(operator.or_, (is_inside(x, value) for x in _components(law)))
        if isinstance(law, dist.MixtureSameFamily):
            flags = is_inside(law.component_distribution, jnp.expand_dims(value, law.mixture_dim))
            return flags if flags is True else flags.any(-1)
        if isinstance(law, dist.FoldedDistribution):
            either = is_inside(law.base_dist, value) | is_inside(law.base_dist, -value)
            return ~(value < 0) & either
        if isinstance(law, dist.GaussianCopula):
            return all_of_last(is_inside(law.marginal_dist, value), 1)
        if is_a(law, *_WITH_ZERO):
            return (value == 0) | is_inside(law.base_dist, value)
        if is_a(law, *_CENSORED):  # a bound beyond the support has a probability of 0 or 1
            is_likely = (law.base_dist.cdf(value) > 0.5) == is_a(law, _CENSORED[0])
            flags = is_inside(law.base_dist, value)
            return flags if flags is True else flags | (law.censored & is_likely)
        if is_a(law, "IntervalCensoredDistribution"):
            low, high = value[..., 0], value[..., 1]
            is_bounded = jnp.where(low == high, is_inside(law.base_dist, low), low < high)
            return law.left_censored | law.right_censored | is_bounded
        try:
            flags = _meets(law.support, value)
        except (NotImplementedError, TypeError, ValueError):  # a law that does not say
            return True
        return flags if flags is True else all_of_last(flags, law.event_dim - law.support.event_dim)

    return through_wrappers(law, for_bare)


def bijection(law: Distribution) -> transforms.Transform:
    """A map from free coordinates onto the support, or onto the least interval that holds it."""
    bare = unwrapped(law)
    if _is_transformed(bare):
        *earlier, _ = steps = _steps(transforms.ComposeTransform(bare.transforms))
        first = bijection(bare.base_dist)
        if not all(is_real(step.codomain) for step in (first, *earlier)):
            return transforms.ComposeTransform([first, *steps])
    if isinstance(bare, dist.MixtureGeneral) and bare._support is None and not bare.event_dim:
        supports = [part.support for part in _components(bare)]
        ends = {
            name: functools.reduce(outermost, [getattr(support, name) for support in supports])
            for name, outermost in (("lower_bound", jnp.minimum), ("upper_bound", jnp.maximum))
            if hasattr(supports[0], name)
        }
        if ends and not isinstance(supports[0], constraints.ParameterFreeConstraint):
            return biject_to(type(supports[0])(**ends))
    return biject_to(law.support)


def is_identity(onto: transforms.Transform) -> bool:
    """Whether a `bijection` leaves its coordinates as they are."""
    while isinstance(onto, transforms.IndependentTransform):
        onto = onto.base_transform
    return isinstance(onto, transforms.IdentityTransform)


class _Confined(Distribution):
    """A law whose log-density is -inf outside its support, and has a finite gradient there."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.law.support

    def log_prob(self, value: Array) -> Array:
        law = with_parts_confined(self.law)
        flags = is_inside(self.law, value)
        if flags is True:
            return law.log_prob(value)
        shape = jnp.broadcast_shapes(jnp.shape(value), law.shape())
        if law.support.is_discrete:
            inner = law.support.feasible_like(jnp.zeros(shape)).astype(jnp.result_type(value))
        else:
            onto = bijection(self.law)
            inner = jax.lax.stop_gradient(onto(jnp.zeros(onto.inverse_shape(shape))))
        spread = jnp.reshape(flags, jnp.shape(flags) + (1,) * law.event_dim)
        return jnp.where(flags, law.log_prob(jnp.where(spread, value, inner)), -jnp.inf)


def with_parts_confined(law: Distribution) -> Distribution:
    """The same law. Where one part may lack a value that another has, it gives that no density."""

    def replaced(**parts: Any) -> Distribution:
        other = copy.copy(law)
        vars(other).update(parts)
        return other

    def confined_if_composite(part: Distribution) -> Distribution:
        bare = unwrapped(part)
        is_composite = _is_transformed(bare) or isinstance(bare, _MIXTURES)
        return _Confined(part) if is_composite else with_parts_confined(part)

    if isinstance(law, dist.MixtureGeneral):
        return replaced(_component_distributions=list(map(_Confined, _components(law))))
    if isinstance(law, dist.MixtureSameFamily):
        return replaced(_component_distribution=confined_if_composite(law.component_distribution))
    if isinstance(law, dist.MaskedDistribution):  # which fills its gaps from the declared support
        return replaced(base_dist=confined_if_composite(law.base_dist))
    if isinstance(law, dist.FoldedDistribution):
        return replaced(base_dist=_Confined(law.base_dist))
    if is_a(law, *_WITH_ZERO) and law.base_dist.support is not constraints.nonnegative_integer:
        return replaced(base_dist=_Confined(law.base_dist))
    if isinstance(law, _PLAIN_WRAPPERS) or _is_transformed(law):
        return replaced(base_dist=with_parts_confined(law.base_dist))
    return law
