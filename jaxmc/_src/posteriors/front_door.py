"""The front door: a sampler of any log-density, with the method chosen for the user."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
    as_point,
    as_shape,
    as_tolerance,
    require_choice,
)
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.random import as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.posteriors.methods import NAMED, first_success, plan
from jaxmc._src.posteriors.request import Request, point_of
from jaxmc._src.posteriors.running import as_budget
from jaxmc._src.tracing.origin import without_jumps


@entry_point
@without_jumps
def from_logdensity(
    logdensity_fn: Callable[[PyTree], ArrayLike],
    support: Support | None = None,
    *,
    initial: PyTree = None,
    hints: Sequence[PyTree] = (),
    tolerance: float | None = None,
    method: str | None = None,
    groups: Sequence[str] | None = None,
    certify: bool = False,
    progress: bool = False,
    budget: float = 1.0,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Sampler:
    """A sampler of independent draws from any log-density, with a stated error.

    On the line it uses `inversion`. Elsewhere it searches for the modes, and then draws by
    `rejection` from the first of these proposals that passes an audit on fresh draws: one Student
    t, a small mixture of them, and a large mixture learned by tempering. The choice is the same
    eagerly, under `jit` and under `vmap`, where each lane makes its own. If the error cannot be
    shown to be within the tolerance, the status is `TOLERANCE_NOT_MET`.

    If the point holds many effects, they are integrated out first: group by group if they are
    independent given the other parameters, and together if they are crossed or form a curve.

    Args:
        logdensity_fn: the log-density of one point, up to a constant.
        support: `(low, high)`, or `{name: (low, high)}`, outside which the density is zero. Ends
            that are arrays give the points their shape.
        initial: an array or a pytree at which the density is positive. It gives the points their
            shape. Without it or array ends, they are numbers.
        hints: a list of further points where there is mass, such as narrow or distant modes.
        tolerance: the most of the target's mass that may be cut off, by default 1e-3. On the line
            it bounds the error of the CDF, which by default is far smaller.
        method: by default, as above. "student" and "mixture" stop at that proposal, which under
            `jit` saves compiling the last. "adaptive" goes straight to tempering. "laplace" is a
            fit at one mode, with a bound found by `find_bound` unless you give a tolerance.
            "hierarchical" integrates independent groups out, or else does as "gaussian". That
            integrates all the effects out by their normal law given the rest, or by Laplace's
            approximation. The others are "inversion" and "certified".
        groups: the keys of a dict point whose leading axis runs over the groups, such as
            `("alpha", "beta")`. By default they are found from the code.
        certify: prove the envelope, so that no mode is missed. This needs an eager call and at
            most 4 dimensions.
        progress: show progress bars, if the call is eager.
        budget: multiplies the limits on the search for modes and on the audit, up to 100. At 1 a
            build of several dimensions ends within a minute or so, or a few for a costly density.
        dtype: the float type of the draws.
        **options: passed to the method, such as `max_intervals`, `max_trials` or `max_cells`.
            `num_scouts` is the number of points in each round of the search for modes.

    Returns:
        A sampler whose `method` names the algorithm, or inside a trace the last that it may have
        used. Its `log_evidence` is an `Estimate` of the log of the density's integral. Its
        `total_variation` is 0 for a proved envelope, and otherwise an upper estimate of its error.
        That covers the modes that were found: no search can promise them all.

    Notes:
        By default a round of the search has up to 2^19 points for a short formula, and as few as
        4096 for a sum over much data. If the density has a `while_loop`, as an adaptive solver
        does, they stay within 12 standard deviations of a mode, since it may be slow further out.

        Tempering is also tried if a mixture passes but accepts less than 2.5%, and the better of
        the two is kept. With groups, `num_nodes` is the size of each effect's quadrature rule.

    Examples:
        >>> banana = lambda x: -(x[0] ** 2) / 200 - (x[1] - 3 + 0.03 * x[0] ** 2) ** 2 / 2
        >>> sampler = jaxmc.from_logdensity(banana, initial=jnp.zeros(2))
        >>> print(sampler.method, sampler.total_variation <= 1e-3)
        mixture True
        >>> print(f"{sampler.sample(key, 100_000)[:, 0].std():.0f}")
        10
    """
    tolerance = None if tolerance is None else as_tolerance("tolerance", tolerance)
    initial = None if initial is None else as_point("initial", initial, dtype)
    point = point_of(support, dtype) if initial is None else initial
    if groups is not None and method not in (None, "hierarchical"):
        raise ValueError(f"groups is for the method 'hierarchical'. Leave method={method!r} out.")
    method = method if groups is None else "hierarchical"
    if method in ("hierarchical", "gaussian") and certify:
        raise ValueError(f"The method {method!r} has no proof. Leave certify= out.")
    takes = {known.name: known.options for known in NAMED}
    if method is not None:
        require_choice("method", method, *takes)
    if options.get("log_squeeze_fn") is None:
        options.pop("log_squeeze_fn", None)
    choices = tolerance, method, groups, certify, progress, as_budget(budget), options
    request = Request(logdensity_fn, point, support, initial, hints, *choices)
    usual = "certified" if certify else "inversion" if request.size == 1 else "adaptive"
    try:
        if (sampler := first_success(plan(request), request)) is not None:
            return sampler
    except (IndexError, KeyError, TypeError, ValueError) as error:
        if initial is None:
            error.add_note("If a point is a vector or a pytree, pass one as initial=.")
        raise
    unknown = sorted(set(options) - takes[method or usual])
    raise TypeError(f"The method {method or usual!r} takes no {unknown}. Check the spelling.")


@entry_point
def sample(
    key: Array,
    logdensity_fn: Callable[[PyTree], ArrayLike],
    shape: int | Shape = (),
    *,
    support: Support | None = None,
    initial: PyTree = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> PyTree:
    """Independent draws from a log-density: `from_logdensity(...).sample(key, shape)`.

    To draw more than once, to read the error, or to see the status under `jit`, keep the sampler.

    Args:
        key: a PRNG key.
        logdensity_fn: the log-density of one point, up to a constant.
        shape: the leading axes of the result.
        support: `(low, high)`, outside which the density is zero.
        initial: an array or a pytree at which the density is positive.
        dtype: the float type of the draws.
        **options: the other arguments of `from_logdensity`, such as `hints` and `tolerance`.

    Examples:
        >>> x = jaxmc.sample(key, lambda x: 1.5 * jnp.log(x) - x, 50_000, support=(0, jnp.inf))
        >>> print(f"{x.mean():.1f}")
        2.5
        >>> jaxmc.sample(key, lambda x: -jnp.sum(jnp.cosh(x)), 10, initial=jnp.zeros(2)).shape
        (10, 2)
    """
    key, shape = as_key(key), as_shape(shape)
    sampler = from_logdensity(logdensity_fn, support, initial=initial, dtype=dtype, **options)
    return sampler.sample(key, shape)
