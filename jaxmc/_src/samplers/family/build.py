"""Fills a table, checks it between its nodes, and halves the cells whose error is too large.

The arithmetic on the members' quantiles works on NumPy's arrays and on JAX's alike. An eager build
uses NumPy's, since the shapes change in every round. A traced one makes a single round.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._src.backend.rehearsal import rehearse
from jaxmc._src.base.progress import progress_bar
from jaxmc._src.base.status import Outcome, SamplingError, Status, check, is_eager
from jaxmc._src.base.struct import AnyArray
from jaxmc._src.base.trees import take
from jaxmc._src.core.gradients import gradient_only
from jaxmc._src.samplers.family import members
from jaxmc._src.samplers.family.grid import Z_CHECKS, Grid, interpolation, lobatto
from jaxmc._src.samplers.family.members import Densities, Quantiles
from jaxmc._src.samplers.family.table import Z_DEGREE, Polynomials, Table

T = TypeVar("T")

MOST_COEFFICIENTS = 2**24  # 64 MB in float32
MOST_MEMBERS = 2**15  # nodes in the box, each of which takes a few milliseconds to invert
_MOST_ROUNDS = 12  # a round divides a cell by up to 4, so these reach the finest that a guide has
_CHUNK = 32  # members in one call, so that one compiled program serves every round
_FEWEST_LEVELS = 2**10  # values of z in one call, likewise
_SAFETY = 1.25  # on the largest error that was seen, for the peaks between the checks
_SHARE = 0.35  # of the tolerance, for z and for the parameters, which leaves room for the rest
_TAIL_ACCURACY = 0.01  # of a tail's probability, so that tails keep their shape
_FINEST_TAIL = 1e-3  # of the tolerance: the least error that this asks for
_HEIGHT_WEIGHT = 0.1  # the normalised log-density may be off by ten times the tolerance


def _namespace(x: AnyArray) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def _along(matrix: np.ndarray, values: AnyArray, axis: int) -> AnyArray:
    """Applies a matrix to one axis."""
    xp = _namespace(values)
    return xp.moveaxis(xp.tensordot(values, matrix.astype(values.dtype), ((axis,), (1,))), -1, axis)


class Fit(NamedTuple):
    """Values at each cell's nodes, along an axis for the cell and one for each parameter.

    Attributes:
        y: the quantiles, with two more axes for the cell and the node of z.
        anchor: for each cell, the position among the nodes of z where the density stays highest.
    """

    y: AnyArray
    anchors: AnyArray
    heights: AnyArray
    anchor: AnyArray

    @staticmethod
    def of(grid: Grid, y: AnyArray, log_density: AnyArray, anchor: AnyArray = None) -> "Fit":
        """From a row of values at the nodes of z for each node of the parameters."""
        xp, rows = _namespace(y), grid.members
        if anchor is None:
            lowest = xp.nan_to_num(log_density, nan=-np.inf)[rows.reshape(len(rows), -1)].min(1)
            anchor = lowest.argmax(1)
        at_anchor = rows, anchor.reshape(-1, *[1] * len(grid.axes))
        return Fit(y[rows][..., grid.z.members], y[at_anchor], log_density[at_anchor], anchor)

    def table(self, grid: Grid, is_free: bool, dtype: np.dtype, origins: AnyArray = None) -> Table:
        """The coefficients, measured from the given origins or from the anchors' mean."""
        xp, rank = _namespace(self.y), len(grid.axes)
        if origins is None:
            middle = self.anchors.reshape(len(self.anchors), -1).mean(1)
            middle = middle if xp is np else lax.stop_gradient(middle)
            reach = np.log(np.finfo(dtype).max) / 2
            origins = (middle if is_free else xp.exp(xp.clip(middle, -reach, reach))).astype(dtype)
        shifts = origins.astype(self.y.dtype)
        shifts = (shifts if is_free else xp.log(shifts)).reshape(-1, *[1] * rank)

        def to_powers(values: AnyArray) -> AnyArray:
            for i, cells in enumerate(grid.axes):
                values = _along(interpolation(cells.degree), values, 1 + i)
            return values.astype(dtype)

        in_z = _along(interpolation(Z_DEGREE), self.y - shifts[..., None, None], rank + 2)
        offsets = xp.moveaxis(to_powers(in_z), -2, 1)
        return Table(
            tuple(cells.axis(dtype) for cells in grid.axes),
            grid.z.axis(dtype),
            origins,
            Polynomials.of(offsets.reshape(-1, *offsets.shape[2:])),
            Polynomials.of(to_powers(self.anchors - shifts)),
            Polynomials.of(to_powers(self.heights)),
        )


def u_rounding(fit: Fit, is_free: bool, dtype: np.dtype) -> AnyArray:
    """The most that rounding adds to the u-error of a narrow member, as `Table` computes it.

    The polynomials round in proportion to the range of their cell, and the draw to its own size.
    """
    xp, anchors = _namespace(fit.y), fit.anchors.reshape(len(fit.anchors), -1)
    reach = xp.abs(anchors - anchors.mean(1, keepdims=True)).max(1, keepdims=True)
    errors = np.finfo(dtype).eps * (reach + (xp.abs(anchors) if is_free else 1) / 2)
    return xp.nanmax(errors * xp.exp(fit.heights.reshape(anchors.shape)))


def _at_checks(grid: Grid, values: AnyArray) -> AnyArray:
    """Interpolates a field of a `Fit`. The result has a row for each of the grid's checks."""
    found = []
    for row in grid.check_coordinates:
        own = values
        for cells, s in zip(grid.axes, row, strict=True):
            own = _along(interpolation(cells.degree, np.array([s])), own, 1)[:, 0]
        found.append(own)
    return _namespace(values).stack(found, 1).reshape(-1, *found[0].shape[1:])


class _Measured(NamedTuple):
    """Members, and the u-errors of guesses of their quantiles, in a row for each cell of z."""

    quantiles: Quantiles
    of_own: AnyArray  # of the cubics through each member's own quantiles, at `Z_CHECKS`
    of_table: AnyArray  # of the table at the nodes of z, and then at `Z_CHECKS`


def _padded(values: AnyArray, size: int, axis: int = 0) -> AnyArray:
    widths = [(0, size - n if i == axis else 0) for i, n in enumerate(values.shape)]
    return _namespace(values).pad(values, widths, mode="edge")


def _measure(
    densities: Densities, grid: Grid, tolerance: float, parameters: np.ndarray, guess: AnyArray
) -> _Measured:
    """Inverts some members. `guess` holds the table's quantiles for them, if there is a table."""
    dtype, count = densities.dtype, len(parameters)
    between = functools.partial(_along, interpolation(Z_DEGREE, Z_CHECKS), axis=2)
    levels = grid.z.at(np.concatenate([Z_CHECKS, lobatto(Z_DEGREE), Z_CHECKS])).astype(dtype)

    def in_one_shape(fn: Callable[..., T], z: np.ndarray, *rows: AnyArray) -> T:
        if not is_eager():
            return fn(densities, laws, z, *rows)
        size = max(_FEWEST_LEVELS, 1 << (z.size - 1).bit_length())
        rows = tuple(_padded(_padded(x, _CHUNK), size, 1) for x in rows)
        return jax.device_get(fn(densities, laws, _padded(z, size), *rows))

    padded = _padded(parameters, _CHUNK) if is_eager() else parameters
    laws = members.invert(densities, padded.astype(dtype), dtype.type(tolerance))
    z = grid.z.nodes.astype(dtype)
    found = jax.tree.map(lambda x: x[:count], in_one_shape(members.quantiles, z))
    found = found._replace(y=found.y[:, : z.size], log_density=found.log_density[:, : z.size])
    own = found.y[:, grid.z.members]
    guess = own if guess is None else guess
    y = _namespace(own).concatenate([between(own), guess, between(guess)], axis=2)
    errors = in_one_shape(members.u_errors, levels.ravel(), y.reshape(count, -1))
    errors = errors[:count, : levels.size].reshape(y.shape)
    return _Measured(found, errors[..., : Z_CHECKS.size], errors[..., Z_CHECKS.size :])


def _measure_all(
    densities: Densities,
    grid: Grid,
    tolerance: float,
    parameters: np.ndarray,
    guess: AnyArray,
    advance: Callable[[int], None],
) -> _Measured:
    if not is_eager():
        return _measure(densities, grid, tolerance, parameters, guess)
    parts = []
    for start in range(0, len(parameters), _CHUNK):
        rows = slice(start, start + _CHUNK)
        own = None if guess is None else guess[rows]
        parts.append(_measure(densities, grid, tolerance, parameters[rows], own))
        _raise_first(parts[-1].quantiles.outcome, parameters[rows])
        advance(len(parameters[rows]))
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


def _raise_first(outcomes: Outcome, parameters: np.ndarray) -> None:
    for i in np.flatnonzero(outcomes.status):
        try:
            check(take(outcomes, int(i)))
        except SamplingError as error:
            cause = error.args[1].replace("Raise max_intervals= or", "Raise")
            cause = cause.replace("support=, hints= or both", "support=")
            message = f"at the parameters {_shown(parameters[i])}, {cause} Or narrow the box."
            raise SamplingError(error.status, message) from None


def _shown(parameters: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in parameters) + ")"


class Round(NamedTuple):
    """A table's values, and the members at its nodes and at its checks."""

    grid: Grid
    fit: Fit
    nodes: _Measured
    checks: _Measured

    @property
    def u_error(self) -> AnyArray:
        """The largest error that was seen, with a margin, and that of the members themselves."""
        xp = _namespace(self.fit.y)
        seen = xp.maximum(self.nodes.of_own.max(), self.checks.of_table.max())
        return _SAFETY * seen + self.floor

    @property
    def floor(self) -> AnyArray:
        """The error that no finer table would remove."""
        return _namespace(self.fit.y).maximum(*(m.quantiles.u_error.max() for m in self[2:]))

    @property
    def noise(self) -> AnyArray:
        """The most that the log-density's rounding moves a member's law."""
        return self.nodes.quantiles.noise.max()


def one_round(
    densities: Densities,
    grid: Grid,
    tolerance: float,
    advance: Callable[[int], None] = lambda _: None,
) -> Round:
    """Inverts the members at the nodes, and checks the table against those between them."""
    nodes = _measure_all(densities, grid, tolerance, grid.nodes, None, advance)
    fit = Fit.of(grid, nodes.quantiles.y, nodes.quantiles.log_density)
    between = grid.checks.reshape(-1, len(grid.axes))
    checks = _measure_all(densities, grid, tolerance, between, _at_checks(grid, fit.y), advance)
    return Round(grid, fit, nodes, checks)


def _excess(errors: np.ndarray, measured: _Measured, z: np.ndarray, goal: float) -> np.ndarray:
    """Errors over what is allowed at their values of z, at worst for each member and cell of z."""
    allowed = np.clip(_TAIL_ACCURACY / (1 + np.exp(np.abs(z))), _FINEST_TAIL * goal, _SHARE * goal)
    floors = measured.quantiles.u_error[:, None, None]
    return np.nan_to_num(errors / np.maximum(allowed, 2 * floors), nan=np.inf).max(2)


def _finer(last: Round, tolerance: float) -> Grid:
    """The grid with its faulty cells halved, each along the axes that are to blame."""
    grid, fit, nodes, checks = last
    z, rank, num_cells = grid.z, len(grid.axes), len(fit.y)
    in_z = [_excess(m.of_own, m, z.at(Z_CHECKS), tolerance).max(0) for m in (nodes, checks)]
    at_nodes = checks.of_table[..., : Z_DEGREE + 1]
    excess = _excess(at_nodes, checks, z.at(lobatto(Z_DEGREE)), tolerance)
    excess = excess.reshape(num_cells, -1, z.count).max(1)

    anchor = np.repeat(fit.anchor, len(grid.check_coordinates))
    heights = checks.quantiles.log_density[np.arange(anchor.size), anchor]
    misses = _HEIGHT_WEIGHT * np.abs(_at_checks(grid, fit.heights) - heights)
    misses /= np.maximum(tolerance, 20 * checks.quantiles.u_error)
    height_excess = np.nan_to_num(misses, nan=np.inf).reshape(num_cells, -1).max(1)

    # Along which parameter a cell's error arises shows in its last Chebyshev coefficients.
    worst = fit.y[np.arange(num_cells), ..., excess.argmax(1), :]
    blamed = np.zeros((rank, num_cells))
    for values, amount in ((worst, excess.max(1)), (fit.heights, height_excess)):
        sizes = np.stack(
            [_roughness(values, cells.degree, 1 + i) for i, cells in enumerate(grid.axes)]
        )
        blame = np.nan_to_num(sizes / sizes.max(0), nan=1)
        blamed = np.maximum(blamed, np.nan_to_num(amount * blame**2))
    axes = tuple(
        cells.halved(np.moveaxis(own.reshape(grid.shape), i, 0).reshape(cells.count, -1).max(1))
        for i, (cells, own) in enumerate(zip(grid.axes, blamed, strict=True))
    )
    return Grid(axes, z.halved(np.maximum(*in_z)))


def _roughness(values: np.ndarray, degree: int, axis: int) -> np.ndarray:
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(lobatto(degree), degree))
    last = np.abs(_along(to_series[-2:] * np.array([[0.1], [1]]), values, axis))
    return last.reshape(len(values), -1).max(1)


def refine(densities: Densities, grid: Grid, tolerance: float, progress: bool) -> Round:
    """Rounds on ever finer grids, until the tolerance is met or the table would be too large."""
    with progress_bar(progress, "Tabulating", "densities") as advance, np.errstate(all="ignore"):
        rehearse(lambda: _measure(densities, grid, tolerance, grid.nodes[:1], None), densities, "")
        for _ in range(_MOST_ROUNDS):
            last = one_round(densities, grid, tolerance, advance)
            grid = _finer(last, tolerance)
            is_too_large = grid.size > MOST_COEFFICIENTS or len(grid.nodes) > MOST_MEMBERS
            if is_too_large or grid.size == last.grid.size:
                break
    if not last.u_error <= tolerance + 4 * last.floor:
        errors = np.nan_to_num(last.checks.of_table, nan=np.inf).max((1, 2))
        worst = last.grid.checks.reshape(errors.size, -1)[errors.argmax()]
        message = (
            f"the u-error is still {last.u_error:.2g}, worst near the parameters {_shown(worst)}, "
            f"and a table may hold at most {MOST_COEFFICIENTS:,} coefficients, from "
            f"{MOST_MEMBERS:,} densities. A jump or a gap that moves with the parameters does "
            "this. Narrow the box, raise tolerance=, or use jaxmc.inversion under jax.vmap."
        )
        raise SamplingError(Status.TOLERANCE_NOT_MET, message)
    return last


def with_derivatives(table: Table, last: Round, densities: Densities, tolerance: float) -> Table:
    """The table, with its derivatives in what the functions close over. It is linear in members."""
    grid, dtype = last.grid, densities.dtype
    nodes, z = grid.nodes.astype(dtype), grid.z.nodes.astype(dtype)
    y, log_density = members.differentiable_quantiles(densities, nodes, dtype.type(tolerance), z)
    fit = Fit.of(grid, gradient_only(y), gradient_only(log_density), last.fit.anchor)
    change = fit.table(grid, True, dtype, np.zeros(len(fit.y), dtype))
    sums = jax.tree.map(
        jnp.add, *((own.offsets, own.anchors, own.heights) for own in (table, change))
    )
    return Table(table.axes, table.z_axis, table.origins, *sums)
