"""A family of densities on the line, tabulated once and then drawn from like a named law."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import in_blocks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
    as_array,
    as_tolerance,
    float_dtype,
    require_callable,
)
from jaxmc._src.base.floats import keep_inside
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, checked, fail_if
from jaxmc._src.base.struct import PyTree, Shape, brief
from jaxmc._src.base.trees import size_of, take
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.core.info import Info, report, status_name
from jaxmc._src.core.padding import is_shared, replaced
from jaxmc._src.core.precision import checked_for_rounding, with_float64
from jaxmc._src.core.random import Stream
from jaxmc._src.core.retry import per_element
from jaxmc._src.core.sampler import Gradients, Sampler
from jaxmc._src.core.screening import restated
from jaxmc._src.core.seal import Sealed, opened, sealed
from jaxmc._src.distributions.base import at_rank
from jaxmc._src.numerics.quadrature.moments import moments_from_quantiles
from jaxmc._src.samplers.family.build import one_round, refine, u_rounding, with_derivatives
from jaxmc._src.samplers.family.grid import Grid
from jaxmc._src.samplers.family.members import Densities
from jaxmc._src.samplers.family.table import Z_END, Ends, Place, Table, logit
from jaxmc._src.tracing.evaluation import quickly
from jaxmc._src.tracing.origin import without_jumps

DEFAULT_TOLERANCE = 1e-5  # in u: ten billion draws could only just show it
_MOST_PARAMETERS = 3  # the table, and the work of a draw, grow sixfold with each
_ROUNDING = 8  # times the float type's epsilon: what a draw's own arithmetic adds to the u-error


class Family(Sealed):
    """What `family` builds. Call it with parameters for a `Sampler`.

    Attributes:
        u_error: an upper estimate of |u - F(icdf(u))| anywhere in the box, before the quantile is
            rounded to the nearest float.
    """

    densities: Densities
    table: Table
    u_error: Array
    outcome: Outcome

    @property
    def status(self) -> Array:
        """The outcome of building the table."""
        return self._outcome.status

    @property
    def _outcome(self) -> Outcome:
        return Outcome.then(*opened(self)[1], self.outcome)

    def _restated(self) -> "Family":
        return restated(self)

    @entry_point
    @without_jumps
    def __call__(self, *parameters: ArrayLike) -> "Member":
        """The sampler with these parameters, which broadcast against each other."""
        if len(parameters) != len(self.table.axes):
            raise TypeError(
                f"This family takes {len(self.table.axes)} parameters, but got {len(parameters)}. "
                "Pass each as a positional argument of its own."
            )
        dtype = self.densities.dtype
        arrays = tuple(as_array(f"parameter {i}", x, dtype) for i, x in enumerate(parameters))
        try:
            shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
        except ValueError:
            shapes = [x.shape for x in arrays]
            raise ValueError(f"The parameters do not broadcast together: {shapes}.") from None
        arrays = tuple(at_rank(x, len(shape)) for x in arrays)  # so that `vmap` keeps them aligned
        return checked(Member(self, arrays))

    def _shown(self) -> dict[str, Any]:
        size, status = size_of(self.table.offsets), status_name(self.status)
        return {"u_error": self.u_error, "table_size": size, "status": status}


class Member(Sampler):
    """A family at some parameters. Draws have shape `shape + batch_shape`."""

    family: Family
    parameters: tuple[Array, ...]

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the parameters."""
        return jnp.broadcast_shapes(*(x.shape for x in self.parameters))

    @property
    def u_error(self) -> Array:
        """That of the family."""
        return self.family.u_error

    @property
    def event(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.batch_shape, self.family.densities.dtype)

    @property
    def support(self) -> tuple[Array, Array]:
        """The ends `(low, high)` of the range of the draws."""
        return self.family.densities.support.map(self._stacked(self.batch_shape))

    @property
    def log_normalizer(self) -> Array:
        """Zero: `log_prob` is normalised."""
        return jnp.zeros(self.batch_shape, self.float_type)

    @property
    def gradients(self) -> Gradients:
        return Gradients(pathwise=True, score=True, is_normalized=True)

    def validate(self) -> Outcome:
        return _validity(self)

    def valid_elements(self) -> Array:
        return self.family.outcome.is_ok & ~jnp.stack(self._is_outside()).any(0)

    def map_parameters(self, fn: Callable[[Array, int], Array]) -> "Member":
        return self._replace(parameters=tuple(fn(x, 0) for x in self.parameters))

    def _repaired(self, is_valid: Array) -> "Member":
        pairs = zip(self.parameters, self.family.table.axes, strict=True)
        parameters = tuple(
            x if is_shared(x, 0) else replaced(x, 0, is_valid, lax.stop_gradient(axis.low))
            for x, axis in pairs
        )
        return self._replace(parameters=parameters)

    def moments(self) -> tuple[Array, Array]:
        return moments_from_quantiles(self)

    def _is_outside(self) -> list[Array]:
        pairs = zip(self.family.table.axes, self.parameters, strict=True)
        flags = [~((axis.low <= x) & (x <= axis.high)) for axis, x in pairs]
        return [jnp.broadcast_to(flag, self.batch_shape) for flag in flags]

    def _stacked(self, shape: Shape) -> Array:
        return jnp.stack([jnp.broadcast_to(x, shape) for x in self.parameters], axis=-1)

    def _look_up(self, shape: Shape) -> tuple[Place, Ends, Array]:
        """The parameters' place, support and origin, each broadcast to `shape`."""
        table, batch = self.family.table, self.batch_shape
        place = table.place([jnp.broadcast_to(x, batch) for x in self.parameters])
        origin = materialize(take(lax.stop_gradient(table.origins), place.cell))
        found = place, self.family.densities.ends(self._stacked(batch)), origin
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), found)

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        whole = shape + self.batch_shape
        densities, parameters = self.family.densities, per_element(self.parameters, whole)

        def draw_at(index: Array) -> Array:
            own = self._replace(parameters=materialize(parameters(index)))
            z = materialize(quickly(logit, *stream.at(index).tail(self.float_type)))
            return keep_inside(own._at(z), *densities.range(own._stacked(own.batch_shape)))

        if 0 in whole:
            return jnp.zeros(whole, self.float_type), report(shape)
        return in_blocks(draw_at, math.prod(whole), self.float_type).reshape(whole), report(shape)

    def _at(self, z: Array) -> Array:
        place, ends, origin = self._look_up(z.shape)
        return ends.point(self.family.table.offset(place, z), origin)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        shape = jnp.broadcast_shapes(self.batch_shape, p.shape, is_upper.shape)
        p, is_upper, low, high = (jnp.broadcast_to(x, shape) for x in (p, is_upper, *self.support))
        x = self._at(logit(jnp.where(p == 0, 0.5, p), is_upper))
        return jnp.where(p == 0, jnp.where(is_upper, high, low), x)

    def _interior(self, x: Array) -> tuple[Array, Array, Array]:
        """The points, with any outside the support moved inside, and which were below and above."""
        shape = jnp.broadcast_shapes(self.batch_shape, x.shape)
        x = x.astype(self.float_type)
        x, low, high = (jnp.broadcast_to(own, shape) for own in (x, *self.support))
        median = lax.stop_gradient(self._at(jnp.zeros(self.batch_shape, x.dtype)))
        is_below, is_above = x <= low, x >= high
        x = jnp.where(is_below | is_above, jnp.broadcast_to(median, shape), x)
        return x, is_below, is_above

    def tail(self, x: Array, is_upper: bool) -> Array:
        x, is_below, is_above = self._interior(x)
        place, ends, origin = self._look_up(x.shape)
        table, y = self.family.table, ends.offset(x, origin)
        fixed_table, fixed_place, fixed_y = lax.stop_gradient((table, place, y))

        def bisect(step: Array, z: Array) -> Array:
            side = jnp.where(fixed_table.offset(fixed_place, z) <= fixed_y, 1, -1)
            return z + side * Z_END * 0.5 ** (step + 1).astype(z.dtype)

        z = control.repeat(jnp.finfo(x.dtype).nmant + 5, bisect, jnp.zeros_like(x))
        is_beyond = jnp.abs(z) > Z_END * (1 - 1e-6)
        # The derivative of z is that of a root of y - table(z).
        root = jnp.where(is_beyond, 0, z)
        _, slope = jax.jvp(
            lambda z: fixed_table.offset(fixed_place, z), (root,), (jnp.ones_like(z),)
        )
        z += gradient_only(jnp.where(is_beyond, 0, (y - table.offset(place, root)) / slope))
        z = jnp.where(is_beyond, lax.stop_gradient(z) * np.inf, z)
        z = jnp.where(is_below, -jnp.inf, jnp.where(is_above, jnp.inf, z))
        return jnp.where(jnp.isnan(x), jnp.nan, jax.nn.sigmoid(-z if is_upper else z))

    def log_density(self, x: Array) -> Array:
        """The user's function, less its value at the anchor, where the true density is known."""
        x, is_below, is_above = self._interior(x)
        fn, table = self.family.densities.logdensity, self.family.table
        place, ends, origin = self._look_up(self.batch_shape)
        anchor = ends.point(table.anchors(place), origin)
        at_anchor = fn.map((anchor, self._stacked(self.batch_shape)))
        log_normalizer = at_anchor + ends.log_slope(anchor) - table.heights(place)
        value = fn.map((x, self._stacked(x.shape))) - jnp.broadcast_to(log_normalizer, x.shape)
        return jnp.where(is_below | is_above, -jnp.inf, value)

    def _shown(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "u_error": self.u_error}


@compiled(effort="setup")
def _validity(member: Member) -> Outcome:
    outcome = member.family.outcome
    parts = zip(member.family.table.axes, member._is_outside(), strict=True)
    for i, (axis, is_outside) in enumerate(parts):
        message = (
            f"parameter {i} is NaN or outside the family's range for it, ({{point}}). Keep it "
            "inside, or build the family with a wider range in parameters=."
        )
        ends = axis.low, axis.high
        outcome = outcome.then(fail_if(is_outside, Status.INVALID_PARAMETER, message, point=ends))
    return outcome


def _as_box(parameters: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    try:
        box = np.asarray(parameters, float)
    except (TypeError, ValueError, jax.errors.TracerArrayConversionError):
        box = np.zeros(0)
    if box.ndim != 2 or box.shape[1] != 2 or not 1 <= len(box) <= _MOST_PARAMETERS:
        raise ValueError(
            "parameters must be a list of one to three ranges of plain numbers, such as "
            f"[(0.5, 10)], not {brief(parameters)}."
        )
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise ValueError(
            f"each of parameters must be (low, high), finite and with low < high, not "
            f"{box.tolist()}. Close over a parameter that does not vary."
        )
    return [(low, high) for low, high in box.tolist()]


def _known(tree: PyTree) -> PyTree | None:
    """The tree's values, if they are known, as they are under `grad` alone."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    return None if any(x is None for x in values) else jax.tree.unflatten(structure, values)


def _in_float64(capture: Callable[[np.dtype], Densities], own: Densities) -> Densities:
    """The functions in float64, where a formula that cancels in float32 is still sound."""
    try:
        return _known(capture(np.dtype(np.float64))) or own
    except TypeError:  # as from a loop that carries a float32
        return own


@entry_point
@without_jumps
def family(
    logdensity_fn: Callable[..., ArrayLike],
    support: Support | Callable[..., Support] | None = None,
    *,
    parameters: Sequence[tuple[float, float]],
    tolerance: float | None = None,
    progress: bool = False,
    dtype: DTypeLike | None = None,
) -> Family:
    """A family of densities on the line, which is then called like `Gamma`.

    The quantile function is tabulated once, over a box of parameters, and checked between its
    nodes. A draw is then a look-up, at about the cost of a named law's, whatever its parameters.
    Draws, `icdf`, `cdf` and `log_prob` are differentiable in the parameters and in whatever the
    functions close over.

    The table holds at most 2^24 coefficients, made from at most 2^15 densities. If that is too few,
    as when a gap in the density moves with the parameters, the status is `TOLERANCE_NOT_MET`. If
    the functions close over a value that `jit` or `vmap` traces, the table has a fixed size.

    Args:
        logdensity_fn: `logdensity_fn(x, *parameters)`, up to a constant that may depend on them.
        support: `(low, high)`, or a function of the parameters that returns it.
        parameters: the range `(low, high)` of each of one to three parameters.
        tolerance: the largest allowed |u - F(icdf(u))|. The default is 1e-5, or else what floats
            can resolve. A tolerance that you pass must be met.
        progress: show a progress bar, if the call is eager.
        dtype: the float type of the draws.

    Returns:
        A function from arrays of parameters to a sampler, with `u_error`. A parameter outside its
        range is `INVALID_PARAMETER`, which under a trace makes only its own draws NaN.

    Notes:
        The table is computed in float64, so a formula that cancels in float32 still gives the right
        draws. `log_prob` evaluates the function in the type of the draws.

        `u_error` is 1.25 times the largest error seen between the nodes, plus that of the
        inversions. It leaves out the final rounding of a draw, and a feature that lies wholly
        between the points that are checked. Tail probabilities keep about two digits down to 1e-6.

        A table of a traced value is rebuilt in every call, in the type of the draws. It is far
        quicker to make that value one more parameter.

    Examples:
        >>> speed = lambda v, temperature: 2 * jnp.log(v) - v**2 / (2 * temperature)
        >>> maxwell = jaxmc.family(speed, (0, jnp.inf), parameters=[(1e-3, 1e3)])
        >>> v = maxwell(jnp.array([0.01, 1.0, 100.0])).sample(key, 200_000)
        >>> print(*(f"{mean:.1g}" for mean in jnp.mean(v**2, axis=0)))
        0.03 3 3e+02
    """
    require_callable("logdensity_fn", logdensity_fn)
    box, own_type = _as_box(parameters), float_dtype(dtype)
    goal = DEFAULT_TOLERANCE if tolerance is None else as_tolerance("tolerance", tolerance)
    rounding = _ROUNDING * float(np.finfo(own_type).eps)
    if goal < 2 * rounding:
        remedy = with_float64(own_type, f"raise tolerance= to {2.1 * rounding:.1e} or more")
        raise ValueError(f"tolerance={goal:g} is finer than {own_type} can resolve. {remedy}")

    def capture(dtype: np.dtype) -> Densities:
        return Densities.capture(logdensity_fn, support, np.mean(box, axis=1).astype(dtype))

    densities, outcome = capture(own_type), Outcome.ok()
    is_free = not any(densities.is_bounded)
    if known := _known(densities):
        with jax.enable_x64(True):
            precise = known if own_type == np.float64 else _in_float64(capture, known)
            with jax.core.eval_context():
                last = refine(precise, Grid.coarse(box), goal - rounding, progress)
    else:
        last = one_round(lax.stop_gradient(densities), Grid.fixed(box), goal)
        outcome = Outcome.then(
            *(members.quantiles.outcome.first() for members in (last.nodes, last.checks)),
            fail_if(
                ~(last.u_error <= goal + 4 * last.floor),
                Status.TOLERANCE_NOT_MET,
                "the u-error is {value}, since a table that is built under jit or vmap cannot be "
                "refined. Build it outside, with the traced value as one more of its parameters, "
                "or raise tolerance=.",
                value=last.u_error,
            ),
        )
    table = last.fit.table(last.grid, is_free, own_type)
    u_error = last.u_error + rounding + u_rounding(last.fit, is_free, own_type)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(densities)):
        table = with_derivatives(table, last, densities, goal)
    if tolerance is not None:
        message = (
            "the u-error is {value}, and rounding allows no less in this box. "
            + with_float64(own_type, "narrow the box, raise tolerance=, or leave it out")
        )
        outcome = outcome.then(
            fail_if(~(u_error <= goal), Status.TOLERANCE_NOT_MET, message, value=u_error)
        )
    with jax.ensure_compile_time_eval():
        table, u_error = jax.tree.map(jnp.asarray, (table, u_error.astype(own_type)))
    built = Family(densities, table, u_error, outcome)
    return sealed(checked_for_rounding(built, last.noise.astype(own_type)))
