"""What NumPyro's laws ask of their parameters. Importing this module imports NumPyro.

Its own checks are too strict for numbers that have been rounded: weights must add up to 1 within a
millionth, and a scale may not underflow to zero. Here a range includes its ends, an equation has
some slack, and a NaN passes, so that it is not taken for a density of zero.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import lazy_property

from jaxmc._src.interop.numpyro_supports import (
    Flags,
    all_of_last,
    is_a,
    is_real,
    through_wrappers,
    unwrapped,
)

_SLACK = 2e-3  # relative, which lets 0.333 stand for a third
# Rows. A larger matrix may fail to factor through rounding alone, so there it stays a NaN.
_SMALL_MATRIX = 4
_MATRICES = (
    "covariance_matrix",
    "precision_matrix",
    "scale_matrix",
    "rate_matrix",
    "correlation_matrix",
)
# The attributes that hold the laws which a law is made of.
_PARTS = (
    "base_dist marginal_dist init_dist mixing_distribution component_distribution "
    "component_distributions"
).split()


class Demand(NamedTuple):
    """What one parameter must do, in words, and where in its law's batch it does.

    An equation holds on next to none of the space, unless the model makes it hold everywhere.
    """

    parameter: str
    must: str
    is_met: Flags
    is_equation: bool = False


def _is_near(x: Array, goal: Array | float, unit: Array | float = 1.0) -> Array:
    return ~(jnp.abs(x - goal) > _SLACK * unit)


def _of_matrix(constraint: constraints.Constraint, x: Array) -> Iterator[tuple[Any, ...]]:
    diagonal = jnp.diagonal(x, axis1=-2, axis2=-1)
    has_signs = ~(diagonal < 0).any(-1)
    if constraint in (constraints.lower_cholesky, constraints.corr_cholesky):
        unit = jnp.abs(diagonal)[..., None]
        yield "be lower triangular", _is_near(jnp.triu(x, 1), 0, unit).all((-2, -1)), True
        yield "have a positive diagonal", has_signs
        diagonal = (x**2).sum(-1)
    else:
        unit = jnp.sqrt(jnp.abs(diagonal[..., None] * diagonal[..., None, :]))
        yield "be symmetric", _is_near(x, x.mT, unit).all((-2, -1)), True
        if x.shape[-1] <= _SMALL_MATRIX:
            factor = jnp.linalg.cholesky(x)
            has_signs = ~jnp.isnan(factor).any((-2, -1)) | ~jnp.isfinite(x).all((-2, -1))
        yield "be positive definite", has_signs
    if constraint in (constraints.corr_cholesky, constraints.corr_matrix):
        yield "give variances of 1", _is_near(diagonal, 1).all(-1), True


def _of_constraint(constraint: constraints.Constraint, x: Array) -> Iterator[tuple[Any, ...]]:
    """The fields of each `Demand` after the first. Counts may be fractions, as NumPyro allows."""
    matrices = ("lower_cholesky", "corr_cholesky", "positive_definite", "corr_matrix")
    if is_real(constraint) or constraints.is_dependent(constraint):
        return
    if hasattr(constraint, "base_constraint"):
        for must, flags, *rest in _of_constraint(constraint.base_constraint, x):
            yield must, all_of_last(flags, constraint.reinterpreted_batch_ndims), *rest
    elif constraint is constraints.simplex:
        yield "not be negative", ~(x < 0).any(-1)
        yield "add up to 1", _is_near(x.sum(-1), 1), True
    elif constraint is constraints.ordered_vector:
        yield "be in rising order", ~(jnp.diff(x) < 0).any(-1)
    elif any(constraint is getattr(constraints, name) for name in matrices):
        yield from _of_matrix(constraint, x)
    elif hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound"):
        if constraint is constraints.circular:  # any angle will do
            return
        if hasattr(constraint, "lower_bound"):
            yield f"not be below {constraint.lower_bound}", ~(x < constraint.lower_bound)
        if hasattr(constraint, "upper_bound"):
            yield f"not be above {constraint.upper_bound}", ~(x > constraint.upper_bound)
    else:
        has_nan = ~all_of_last(~jnp.isnan(x), constraint.event_dim)
        yield f"meet {constraint}", constraint(x) | has_nan


def _own_demands(law: Distribution) -> Iterator[Demand]:
    given = {}
    for name in law.arg_constraints:
        is_lazy = isinstance(getattr(type(law), name, None), lazy_property)
        if name in vars(law) or not is_lazy:
            with contextlib.suppress(AttributeError, NotImplementedError, TypeError, ValueError):
                given[name] = jnp.asarray(getattr(law, name))
    if isinstance(law, dist.GaussianCopula):  # which keeps it only inside a normal law
        given["correlation_matrix"] = law.base_dist.scale_tril @ law.base_dist.scale_tril.mT
    if any(name in given for name in _MATRICES):  # then the factor is NumPyro's own work
        given = {k: v for k, v in given.items() if k not in ("scale_tril", "correlation_cholesky")}
    for name, value in given.items():
        for fields in _of_constraint(law.arg_constraints[name], value):
            yield Demand(name, *fields)
    if "low" in given and "high" in given:
        yield Demand("high", "not be below low", ~(given["high"] < given["low"]))
    if is_a(law, "WishartCholesky", "InverseWishartCholesky"):
        least = law.event_shape[-1] - 1
        yield Demand("concentration", f"not be below {least}", ~(given["concentration"] < least))


def _bare_demands(law: Distribution) -> Iterator[Demand]:
    family = type(law).__name__
    for demand in _own_demands(law):
        is_met = all_of_last(demand.is_met, jnp.ndim(demand.is_met) - len(law.batch_shape))
        yield demand._replace(parameter=f"`{demand.parameter}` of {family}", is_met=is_met)
    for argument in _PARTS:
        found = getattr(law, argument, [])
        for part in found if isinstance(found, list | tuple) else [found]:
            extra = len(part.batch_shape) - len(law.batch_shape)
            if argument == "component_distribution":
                extra = 1
            for demand in demands(part):
                # A mixture divides its weights by their sum.
                if not (argument == "mixing_distribution" and demand.is_equation):
                    yield demand._replace(is_met=all_of_last(demand.is_met, extra))


def demands(law: Distribution) -> list[Demand]:
    """Those of a law and of all its parts."""
    return [
        demand._replace(is_met=through_wrappers(law, lambda _, own=demand: own.is_met))  # type: ignore[misc]
        for demand in _bare_demands(unwrapped(law))
    ]


def takes_probabilities(law: Distribution) -> bool:
    """Whether it was given a chance that it might have been given the log-odds of."""
    bare = unwrapped(law)
    return isinstance(bare, dist.CategoricalProbs) or not {"probs", "gate"}.isdisjoint(
        bare.arg_constraints
    )
