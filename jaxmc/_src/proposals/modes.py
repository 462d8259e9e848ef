"""The search for a target's modes, which no audit of weights could make up for.

Climbs start from the caller's points and from others scattered about them. Then scouts walk out
from each known mode along random rays, at every scale. Where the density rises again along a ray, a
valley has been crossed, and a climb starts there. A log-concave target never needs such a climb.
Once there are two modes there may well be more, so the last round has many times the scouts.

A climb that has no such valley to cross starts from the highest scout at its distance, and ends as
soon as it is near a mode. It is there to find `Ridges`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._src.backend import control
from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.vectors import squared_lengths
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, select, take
from jaxmc._src.core.random import BlockId, Stream
from jaxmc._src.core.target import Target
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.numerics.optimize import bfgs
from jaxmc._src.proposals.powers import Powers
from jaxmc._src.proposals.ridges import Ridges
from jaxmc._src.proposals.unbounding import Unbounded

_NUM_CLIMBS = 12  # side by side, beyond those from hints
_CLIMB_WORK, _FEWEST_STEPS = 2**36, 2000  # numbers computed in a round: about half a minute
_MOST_MODES = 64  # with more, they are a ridge or a field of ripples, and tempering does better
_MOST_ROUNDS = 24  # enough to fill the table at three new modes a round
_RAY_LENGTH = 32  # scouts, which at ten deviations out are a tenth of that distance apart
_NEAREST = 3.0  # deviations; proposals themselves land on any mode that is closer
_HARDER = 16  # times the scouts, in the last round for a target with several modes
_LEAST_BUDGET = 0.25  # blocks; a round takes at least one, and a hard round then four
_NEGLIGIBLE = 20.0  # in log-mass below the heaviest mode: 2e-9, far beyond Laplace's error
_SAME_MODE = 1.5  # deviations between two peaks. Equal normals need 2 to have a valley between them
_FAR = 1e5  # in log-density, and in the start's own scale
_FURTHEST = 1e30  # in the start's own scale: a climb that gets there has found no end to the mass
NO_MODE = "no mode was found. Start closer to one, or use MCMC (jaxmc.run_chains)."


class Modes(NamedTuple):
    """Laplace approximations in unbounded coordinates. The first `num_found` are in use.

    Attributes:
        shapes: each mode, and the axes of one standard deviation there.
        heights: the log-density at each, or -inf.
        is_complete: whether the search ended because a round found nothing new.
        ridges: what the last climbs met on their way in.
    """

    shapes: Ellipsoids
    heights: Array
    num_found: Array
    is_complete: Array
    ridges: Ridges
    outcome: Outcome

    @property
    def log_masses(self) -> Array:
        """Laplace's estimates, less the factor of 2 pi that they share."""
        return self.heights + self.shapes.log_determinant

    def through(self, powers: Powers) -> "Modes":
        """The same modes, in the coordinates that the powers lead to."""
        center, axes, inverse_axes, log_determinant = self.shapes
        center, log_slopes = (x.T for x in powers.forward(center.T))
        slopes, log_growth = jnp.exp(log_slopes), log_slopes.sum(1)
        shapes = Ellipsoids(
            center,
            axes * slopes[..., None],
            inverse_axes / slopes[:, None],
            log_determinant + log_growth,
        )
        ridges = self.ridges._replace(y=powers.forward(self.ridges.y.T)[0].T)
        return self._replace(shapes=shapes, heights=self.heights - log_growth, ridges=ridges)


class _Starts(NamedTuple):
    """Where some climbs start, and their guesses of the scales there. A row of NaN starts none."""

    y: Array
    units: Array
    is_returning: Array  # whether it is expected to end at a known mode


class _BestScouts(NamedTuple):
    """For each climb to come, the highest scout so far that has crossed a valley, or else any."""

    starts: _Starts
    heights: Array
    num_blocks: Array


class _Search(NamedTuple):
    modes: Modes
    scouts: _BestScouts
    last_block: Array  # the number of the block at which this round's scouting ends
    is_hard: Array  # whether that scouting is the harder kind
    num_rounds: Array
    is_running: Array


def default_scouts(target: Target) -> int:
    """Many for a short formula, as a mixture is, and few for a sum over much data."""
    cost = target.cost / target.size
    return int(np.clip(2**28 / cost**2, 1, 2**19))


def check_starts(target: Target, start_points: list[PyTree]) -> Outcome:
    """Fails unless the support has some volume, and holds the caller's points."""
    x = jnp.stack([target.layout.ravel(point) for point in start_points])
    is_outside = ~jnp.stack([target.contains(point) for point in start_points])
    message = "initial or a hint lies on or outside the support's ends{at}. Start strictly inside."
    outside = fail_if(is_outside, Status.INVALID_PARAMETER, message, point=x[is_outside.argmax()])
    return target.outcome.then(outside)


@compiled(effort="least")
def _begin(target: Target, start_points: list[PyTree]) -> tuple[Unbounded, _Search]:
    layout, size, dtype = target.layout, target.size, target.dtype
    x = jnp.stack([layout.ravel(point) for point in start_points])
    density = Unbounded.of(target, x[0])
    y = density.unbounding.forward(x.T)[0].T
    units = jnp.where(density.unbounding.is_free.T & (y != 0), jnp.abs(y), 1)

    # Hundreds of coordinates are either nearly normal or out of reach, and a climb stores d^2.
    num_scattered = min(_NUM_CLIMBS, max(2**18 // size**2, 1)) - 1
    widest = 1 if target.has_open_loop else 4
    spread = np.geomspace(widest / 8, widest, num_scattered, dtype=dtype)[:, None]
    offsets = spread * units[:1] * Stream.fixed().draw((num_scattered, size)).normal(dtype)
    starts = _Starts(
        jnp.concatenate([y, y[:1] + offsets]),
        jnp.concatenate([units, jnp.broadcast_to(units[:1], offsets.shape)]),
        jnp.zeros(len(y) + num_scattered, bool),
    )

    capacity = max(min(_MOST_MODES, 2**18 // size**2), 1) + len(start_points) - 1
    modes = Modes(
        Ellipsoids.spheres(jnp.broadcast_to(y[:1], (capacity, size))),
        heights=jnp.full(capacity, -jnp.inf, dtype),
        num_found=jnp.int32(0),
        is_complete=jnp.asarray(False),
        ridges=Ridges.none(starts.y),
        outcome=check_starts(target, start_points),
    )
    zero = jnp.int32(0)
    scouts = _BestScouts(starts, jnp.zeros(len(starts.y), dtype), zero)
    return density, _Search(modes, scouts, zero, jnp.asarray(False), zero, jnp.asarray(True))


class _Climbing(NamedTuple):
    climbs: bfgs.Climb
    first_values: Array
    ridges: Ridges
    is_running: Array
    number: Array


def _has_diverged(climbs: bfgs.Climb, starts: _Starts) -> Array:
    extent = jnp.abs(climbs.x) + jnp.abs(climbs.axes).max(2)
    return ~(extent / _FURTHEST < starts.units).all(1)


@compiled(effort="low")
def _climb(density: Unbounded, starts: _Starts, modes: Modes, most_steps: ArrayLike) -> _Climbing:
    """All the climbs, in step. This is the only place that differentiates the target."""
    patience = 50 + 10 * starts.y.shape[1]  # enough for a smooth mode, with its probes

    def advance(state: _Climbing) -> _Climbing:
        trials = jax.vmap(bfgs.propose)(state.climbs)
        # A climb that has ended is evaluated too, so it borrows the point of one that has not.
        points = select(state.is_running, trials.x, trials.x[jnp.argmax(state.is_running)][None])
        values, gradients = map_in_chunks(density.value_and_grad, points, density.target.width)
        climbs = jax.vmap(bfgs.update)(state.climbs, trials, values, gradients)
        climbs = select(state.is_running, climbs, state.climbs)
        # A climb that is slow and still far below the others is lost on some plateau.
        highest = jnp.maximum(climbs.value.max(), modes.heights.max())
        is_behind = climbs.value < highest - _NEGLIGIBLE
        is_running = (climbs.value > -jnp.inf) & ~climbs.has_arrived
        is_running &= ~_has_diverged(climbs, starts)
        is_running &= state.number < jnp.minimum(
            jnp.where(is_behind, patience, 10 * patience), most_steps
        )
        ridges, is_far = state.ridges.after(modes.shapes, modes.heights, points, values, gradients)
        ridges = select(state.is_running, ridges, state.ridges)
        is_running &= is_far | ~starts.is_returning | (values < climbs.value)
        first_values = jnp.where(state.number == 0, values, state.first_values)
        return _Climbing(climbs, first_values, ridges, is_running, state.number + 1)

    climbs = jax.vmap(bfgs.Climb.start)(starts.y, starts.units)
    is_started = ~jnp.isnan(starts.y[:, 0])
    start = _Climbing(climbs, climbs.value, Ridges.none(starts.y), is_started, jnp.int32(0))
    return control.while_loop(lambda state: state.is_running.any(), advance, start)


def _record(modes: Modes, climbs: bfgs.Climb) -> Modes:
    """Adds the peaks that are new and not negligible: the first climb's, then the heaviest."""
    peaks = Ellipsoids.from_axes(climbs.x, climbs.axes)
    has_arrived = climbs.has_arrived & jnp.isfinite(peaks.inverse_axes).all((1, 2))
    log_masses = jnp.where(has_arrived, climbs.value + peaks.log_determinant, -jnp.inf)
    least = jnp.maximum(log_masses.max(), modes.log_masses.max()) - _NEGLIGIBLE

    def add(state: tuple[Modes, Array]) -> tuple[Modes, Array]:
        modes, waiting = state
        best = jnp.argmax(waiting)
        entry = take((peaks, climbs.value), best)
        shapes, heights = jax.tree.map(
            lambda table, row: table.at[modes.num_found].set(row),
            (modes.shapes, modes.heights),
            entry,
        )
        waiting = jnp.where(_is_same(take(peaks, best[None]), peaks)[0], -jnp.inf, waiting)
        modes = modes._replace(shapes=shapes, heights=heights, num_found=modes.num_found + 1)
        return modes, waiting.at[best].set(-jnp.inf)

    def has_more(state: tuple[Modes, Array]) -> Array:
        return (state[1].max() > least) & (state[0].num_found < modes.heights.size)

    is_known = (_is_same(modes.shapes, peaks) & (modes.heights > -jnp.inf)[:, None]).any(0)
    waiting = jnp.where(is_known, -jnp.inf, log_masses)
    waiting = waiting.at[0].set(jnp.where(waiting[0] > least, jnp.inf, -jnp.inf))
    return control.while_loop(has_more, add, (modes, waiting))[0]


def _is_same(known: Ellipsoids, peaks: Ellipsoids) -> Array:
    """For each pair, whether the peak lies at the known mode, and is no spike on top of it."""
    squares = known.squares_of_rows(peaks.center)
    # Climbs that stall on kinks or in rounding noise end apart in every coordinate.
    size = peaks.center.shape[1]
    is_as_wide = peaks.log_determinant[None] > known.log_determinant[:, None] - size
    return (squares < _SAME_MODE**2 + size / 4) & is_as_wide


def _mistakes(
    density: Unbounded, starts: _Starts, ended: _Climbing, num_start_points: int
) -> Outcome:
    """What the first climbs show to be wrong with the caller's points, or with the density."""
    x = density.unbounding.inverse(starts.y[:num_start_points].T).T
    is_usable = jnp.isfinite(ended.first_values)
    # Any start may stand in for the initial point, which comes first.
    is_bad = ~is_usable[:num_start_points].at[0].set(is_usable.any())
    bad = jnp.argmax(is_bad)
    first = take(ended.climbs, 0)
    end = density.unbounding.inverse(first.x[:, None])
    # Up an endless slope, a climb stalls once its value is too large to show a gain.
    is_unresolved = ~first.has_arrived | (first.value * jnp.finfo(x.dtype).eps > 0.1)
    is_endless = (first.value > _FAR) & (jnp.abs(first.x) > _FAR * starts.units[0]).any()
    is_endless = (is_endless & is_unresolved) | _has_diverged(ended.climbs, starts)[0]
    return Outcome.then(
        fail_if(is_bad[bad] & jnp.isnan(ended.first_values[bad]), Status.NAN_DENSITY, point=x[bad]),
        fail_if(
            is_bad,
            Status.NO_MASS,
            "the density is zero at the initial point or a hint{at}. Start where it is positive, "
            "and compute in log space so that nothing underflows.",
            point=x[bad],
        ),
        fail_if(is_endless, Status.NOT_INTEGRABLE, point=end),
    )


@compiled("size", effort="low")
def _scouts_on_rays(
    density: Unbounded, modes: Modes, number: Array, size: int
) -> tuple[Array, PyTree, Array]:
    """A block of scouts from one mode, as columns and as points, all flagged as far out."""
    home, dtype = take(modes.shapes, number % modes.num_found), modes.heights.dtype
    stream = Stream.fixed().branch("scouts").at_round(number)
    num_rays = size // _RAY_LENGTH
    normals = stream.draw((home.center.size + 1, num_rays))
    directions = normals.normal(dtype)[1:]
    directions = matmul(home.axes, directions / jnp.linalg.norm(directions, axis=0, keepdims=True))
    # Distances are quantiles of a Pareto law of index 1/2, which has no scale: half of them are
    # within 12 deviations, and a tenth beyond 300. A solver is kept to the nearer half.
    steps = np.arange(_RAY_LENGTH - 1, -1, -1, dtype=dtype)[:, None]
    share_beyond = (steps + normals.uniform(dtype)[:1]) / _RAY_LENGTH
    if density.target.has_open_loop:
        share_beyond = (1 + share_beyond) / 2
    distances = _NEAREST / share_beyond**2
    y = home.center[:, None] + (directions[:, None] * distances[None]).reshape(-1, size)
    return y, density.points(y), jnp.ones(size, bool)


@compiled(effort="low")
def _keep_best_scouts(
    density: Unbounded, modes: Modes, scouts: _BestScouts, y: Array, x: PyTree, log_p: Array
) -> _BestScouts:
    """Keeps the scouts that are peaks along their rays, unless another known mode explains them."""
    home, num_climbs = scouts.num_blocks % modes.num_found, scouts.heights.size
    heights = log_p - density.log_slope(x)
    heights = jnp.where(heights < jnp.inf, heights, -jnp.inf).reshape(_RAY_LENGTH, -1)
    padded = jnp.pad(heights, ((1, 1), (0, 0)), constant_values=((jnp.inf, -jnp.inf), (0, 0)))
    rounding = jnp.finfo(y.dtype).eps ** 0.5 * (1 + jnp.abs(heights - modes.heights[home]))
    is_peak = (heights > padded[:-2] + rounding) & (heights >= padded[2:])

    def predicted(k: Array) -> Array:
        shape, height = materialize(take((modes.shapes, modes.heights), k))
        return height - squared_lengths(shape.whiten(y)) / 2

    def compare(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        height = predicted(k)
        return jnp.maximum(best[0], height), jnp.where(height > best[0], k, best[1])

    nobody = jnp.full(y.shape[1], -jnp.inf, y.dtype), jnp.full(y.shape[1], home)
    num_rivals = jnp.where(modes.num_found > 1, modes.num_found, 0)
    _, owner = control.staged_range(0, num_rivals, compare, nobody)

    # Each climb has its own band of distances, so that a near ridge cannot hide a far mode.
    band = heights.size // num_climbs
    scores, is_peak = (
        part.ravel()[: band * num_climbs].reshape(num_climbs, band)
        for part in (jnp.where(owner == home, heights.ravel(), -jnp.inf), is_peak)
    )
    has_peak = (is_peak & (scores > -jnp.inf)).any(1)
    scores = jnp.where(is_peak | ~has_peak[:, None], scores, -jnp.inf)
    chosen, highest = scores.argmax(1) + band * indices((num_climbs,)), scores.max(1)
    units = jnp.abs(modes.shapes.axes[home]).max(1)
    found = _Starts(y[:, chosen].T, jnp.broadcast_to(units, scouts.starts.units.shape), ~has_peak)
    is_other_kind = has_peak == scouts.starts.is_returning  # then the one with a peak wins
    is_better = jnp.where(is_other_kind, has_peak, highest > scouts.heights)
    starts, heights = select(is_better, (found, highest), (scouts.starts, scouts.heights))
    return _BestScouts(starts, heights, scouts.num_blocks + 1)


@compiled("num_start_points", effort="least")
def _plan(
    density: Unbounded, search: _Search, ended: _Climbing, budget: ArrayLike, num_start_points: int
) -> _Search:
    """Records a round's climbs, and decides how many times `budget` blocks of scouts follow."""
    starts, modes = search.scouts.starts, _record(search.modes, ended.climbs)
    mistakes = _mistakes(density, starts, ended, num_start_points)
    outcome = modes.outcome.then(select(search.num_rounds == 0, mistakes, Outcome.ok()))
    has_news = modes.num_found > search.modes.num_found
    is_hard = ~has_news & (modes.num_found > 1) & ~search.is_hard
    is_complete = ~has_news & ~is_hard
    has_room = (modes.num_found < modes.heights.size) | (modes.heights.size == 1)
    is_running = ~is_complete & outcome.is_ok & has_room & (search.num_rounds < _MOST_ROUNDS)
    is_running &= search.last_block < density.target.most_draws / density.target.block_size / 4
    num_blocks = jnp.round(budget * jnp.where(is_hard, _HARDER, 1)).astype(jnp.int32)
    num_blocks = jnp.maximum(num_blocks, modes.num_found)  # every mode sends out some
    blank = _Starts(jnp.full_like(starts.y, jnp.nan), starts.units, jnp.ones(len(starts.y), bool))
    return _Search(
        modes._replace(is_complete=is_complete, ridges=ended.ridges, outcome=outcome),
        _BestScouts(blank, jnp.full_like(search.scouts.heights, -jnp.inf), search.last_block),
        last_block=search.last_block + jnp.where(is_running, num_blocks, 0),
        is_hard=is_hard,
        num_rounds=search.num_rounds + 1,
        is_running=is_running,
    )


def find_modes(
    target: Target, start_points: list[PyTree], num_scouts: int | None = None, patience: float = 1.0
) -> tuple[Unbounded, Modes]:
    """The target in unbounded coordinates, and its modes there."""
    density, first = _begin(target, start_points)
    size = target.block_size
    budget = np.float32(max((num_scouts or default_scouts(target)) / size, _LEAST_BUDGET))
    # A step takes a gradient, and a few products with the matrix of axes.
    step_work = len(first.scouts.heights) * (3 * target.cost + 8 * target.size**2)
    most_steps = np.int32(patience * np.clip(_CLIMB_WORK / step_work, _FEWEST_STEPS, 2**24))

    def search_once(search: _Search) -> _Search:
        ended = _climb(density, search.scouts.starts, search.modes, most_steps)
        search = _plan(density, search, ended, budget, len(start_points))

        def scout(_: Array, scouts: _BestScouts) -> _BestScouts:
            y, x, is_far_out = _scouts_on_rays(density, search.modes, scouts.num_blocks, size)
            log_p = target.at_block(x, is_far_out, BlockId(scouts.num_blocks))
            return _keep_best_scouts(density, search.modes, scouts, y, x, log_p)

        first_block = search.scouts.num_blocks
        scouts = control.staged_range(first_block, search.last_block, scout, search.scouts)
        return search._replace(scouts=scouts)

    return density, control.staged_loop(lambda search: search.is_running, search_once, first).modes
