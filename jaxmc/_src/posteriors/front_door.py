"""The front door: a sampler of any log-density, with the method chosen for the user."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
    as_point,
    as_shape,
    as_tolerance,
    float_dtype,
    require_choice,
)
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, SamplingError, Status
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import is_scalar
from jaxmc._src.combinators.transform import Transformed, transform
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, support_ends
from jaxmc._src.numerics.optimize.newton import FlatTarget
from jaxmc._src.posteriors.ladder import RUNGS, Settings
from jaxmc._src.posteriors.routes import sample_posterior
from jaxmc._src.proposals.fit import as_starts, fit_proposal
from jaxmc._src.proposals.unbounding import Unbounding
from jaxmc._src.samplers.certified.cells import require_certifiable
from jaxmc._src.samplers.certified.certified import certified
from jaxmc._src.samplers.inversion.numerical import inversion
from jaxmc._src.samplers.rejection.rejection import rejection
from jaxmc._src.tracing.capture import capture_scalar
from jaxmc._src.tracing.origin import without_jumps

DEFAULT_TOLERANCE = 1e-3  # in total variation: a million draws could only just show it
_LOOSE = 1e-4  # inversion's own default is finer than any such tolerance, at no cost for a draw
# The options that only some methods take.
_OPTIONS = {
    "inversion": {"max_intervals"},
    **{name: {"max_trials", "log_squeeze_fn", "num_scouts"} for name in RUNGS},
    "hierarchical": {"max_trials", "num_scouts"},
    "laplace": {"max_trials", "log_squeeze_fn", "log_bound"},
    "certified": {"slack", "max_cells"},
}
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


def _point_of(support: PyTree, dtype: DTypeLike | None) -> PyTree:
    """The shapes and types of a point, as far as the support tells them."""
    if isinstance(support, dict):
        dtype = float_dtype(dtype, *jax.tree.leaves(support))
        return {name: _point_of(ends, dtype) for name, ends in support.items()}
    is_pair = isinstance(support, tuple | list) or getattr(support, "ndim", 0) > 0
    ends = list(support) if is_pair else []
    if named := [end for end in ends if isinstance(end, dict)]:
        picked = {k: [e[k] if isinstance(e, dict) else e for e in ends] for k in named[0]}
        return _point_of(picked, dtype)
    shapes = [
        (len(end),) + np.shape(end[0]) if isinstance(end, list | tuple) else np.shape(end)
        for end in ends
    ]
    try:
        return jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes), float_dtype(dtype, *ends))
    except ValueError:
        raise ValueError(f"the ends of support have shapes {shapes}, which disagree.") from None


@compiled(is_setup=True)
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


def _on_arrays(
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


def _choose(size: int, certify: bool, options: set[str]) -> list[str]:
    """The methods to try in turn. Nothing but shapes and arguments decides."""
    first = "inversion" if size == 1 else "adaptive"
    methods = ["certified", first if size == 1 else "laplace"] if certify else [first, "laplace"]
    if size == 1 and options == {"max_trials"}:  # a limit that inversion cannot reach
        return ["inversion"]
    able = [name for name in dict.fromkeys([*methods, "laplace"]) if options <= _OPTIONS[name]]
    if certify:
        return able[:2] or methods[:1]
    return able[:1] or methods[:1]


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
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Sampler:
    """A sampler of independent draws from any log-density, with a stated error.

    On the line it uses `inversion`. Elsewhere it searches for the modes, and then draws by
    `rejection` from the first of these proposals that passes an audit on fresh draws: one Student
    t, a small mixture of them, and a large mixture learned by tempering. The choice is the same
    eagerly, under `jit` and under `vmap`, where each lane makes its own. If the error cannot be
    shown to be within the tolerance, the status is `TOLERANCE_NOT_MET`.

    If the point holds the effects of six or more groups, which are independent given the other
    parameters, the effects are integrated out first. That serves thousands of groups.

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
            "hierarchical" integrates the effects out, by Laplace's approximation if they are
            coupled. The others are "inversion" and "certified".
        groups: the keys of a dict point whose leading axis runs over the groups, such as
            `("alpha", "beta")`. By default they are found from the code.
        certify: prove the envelope, so that no mode is missed. This needs an eager call and at
            most 4 dimensions.
        progress: show progress bars, if the call is eager.
        dtype: the float type of the draws.
        **options: passed to the method, such as `max_intervals`, `max_trials` or `max_cells`.
            `num_scouts` is the number of points in each round of the search for modes.

    Returns:
        A sampler whose `method` names the algorithm, or inside a trace the last that it may have
        used. Its `log_evidence` is an `Estimate` of the log of the density's integral. Its
        `total_variation` is 0 for a proved envelope, and otherwise an upper estimate of its error.
        That covers the modes that were found: no search can promise them all.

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
    point = _point_of(support, dtype) if initial is None else initial
    layout = Layout.of(point)
    if groups is not None and method not in (None, "hierarchical"):
        raise ValueError(f"groups is for the method 'hierarchical'. Leave method={method!r} out.")
    method = method if groups is None else "hierarchical"
    if method == "hierarchical" and certify:
        raise ValueError("The method 'hierarchical' has no proof. Leave certify= out.")
    if method is not None:
        require_choice("method", method, *_OPTIONS)
    methods = [method] if method else _choose(layout.size, certify, set(options))
    if methods == ["inversion"]:
        options.pop("max_trials", None)
    if unknown := sorted(set(options) - _OPTIONS[methods[0]]):
        raise TypeError(f"The method {methods[0]!r} takes no {unknown}. Check the spelling.")
    if method == "inversion" and layout.size != 1:
        raise ValueError(f"The method 'inversion' is for the line, but a point is {layout.point}.")

    def by_inversion() -> Sampler:
        points: ArrayLike = hints
        if initial is not None:
            given = [initial, *as_starts(hints if np.ndim(hints) else [hints], initial)]
            points = jnp.concatenate([layout.ravel(x) for x in given])
        is_loose = tolerance is not None and tolerance >= _LOOSE and not options
        own = {"hints": points, "tolerance": None if is_loose else tolerance, "certify": certify}
        return _on_arrays(inversion, logdensity_fn, support, point, **own, **options)

    def by_proof() -> Sampler:
        require_certifiable(Target.capture(logdensity_fn, point, support))
        return _on_arrays(certified, logdensity_fn, support, point, **options)

    def by_ladder() -> Sampler:
        target = Target.capture(logdensity_fn, point, support)
        start = _best_start(target) if initial is None else initial
        given = [start, *as_starts(hints, start)]
        goal = tolerance or DEFAULT_TOLERANCE
        if certify:
            proposal = fit_proposal(logdensity_fn, start, support=support, method="adaptive")
            return rejection(logdensity_fn, proposal, support=support, certify=True, **options)
        if (squeeze := options.pop("log_squeeze_fn", None)) is not None:
            squeeze = capture_scalar("log_squeeze_fn", squeeze, *target.fn.arguments)
        settings = Settings.of(goal, method, progress, **options)
        return sealed(sample_posterior(target, given, groups, settings, squeeze))

    def by_laplace() -> Sampler:
        start = initial
        if start is None:
            start = _best_start(Target.capture(logdensity_fn, point, support))
        starts, goal = ((), None) if certify else (hints, tolerance)
        proposal = fit_proposal(logdensity_fn, start, support=support, hints=starts)
        settings = {**options, "certify": certify, "tolerance": goal, "progress": progress}
        try:
            return rejection(logdensity_fn, proposal, support=support, **settings)
        except SamplingError as error:
            if error.status != Status.UNBOUNDED_RATIO:
                raise
            message = (
                "the Student t that was fitted at the mode does not cover the density, which has "
                "another mode, a pole, or a curved or heavy tail. Check that the function returns "
                "a log-density and not a density. Then use method='adaptive', without a proof."
            )
            raise SamplingError(error.status, message) from error

    def build(name: str) -> Sampler:
        builders = {"inversion": by_inversion, "certified": by_proof, "laplace": by_laplace}
        try:
            return builders.get(name, by_ladder)()
        except (IndexError, KeyError, TypeError, ValueError) as error:
            if initial is None:
                error.add_note("If a point is a vector or a pytree, pass one as initial=.")
            raise

    try:
        return build(methods[0])
    except SamplingError as error:
        # Flat cells cannot cover a pole, and run out on a correlated density without a box.
        if methods[1:] and error.status in (Status.UNBOUNDED_RATIO, Status.BUDGET_EXHAUSTED):
            return build(methods[1])
        raise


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
