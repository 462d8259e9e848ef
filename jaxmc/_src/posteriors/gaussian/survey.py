"""Reads the form of the effects' precision from a few of its products with vectors, on the host.

The form only decides how the factor is computed. If it is misread, the factor is a poor proposal,
and the audit says so.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.trees import holds_floats
from jaxmc._src.tracing.capture import Function

WIDEST_BAND = 8  # entries in a row: an autoregression of order 7, or four series that interact
MOST_ROTATED = 2048  # effects, whose decomposition takes a few seconds
_SMALL_BORDER = 16  # effects, with which no longer head is sought
_NUM_COLOURS = 2 * WIDEST_BAND  # columns so far apart are probed together
_AGREEMENT = 1e-4  # relative to a vector's length, and well above float32's rounding
_LEAST, _MOST = 1e-15, 1e15  # lengths between which float32 neither underflows nor overflows


class Form(NamedTuple):
    """How the rows M of the precision M' M look, with the effects in the order `order`.

    Attributes:
        taps: the numbers of those that give rows.
        parts: for each effect, the number of its part.
        reads: for each of those taps, whether it depends on each part.
        head_size: the number of effects that go first.
        width: the entries that a row has among them. It is 0 if the head is dense, but only two
            taps read it, so that one change of basis makes it diagonal.
        has_scaled_slopes: whether the parameters only multiply J's block for each tap and part by
            a number.
        is_scaled: whether that holds of M too, and the head is or can be made diagonal.
        is_concave: whether no weight was negative.
    """

    taps: tuple[int, ...]
    order: np.ndarray
    parts: np.ndarray
    reads: np.ndarray
    head_size: int
    width: int
    has_scaled_slopes: bool
    is_scaled: bool
    is_concave: bool


class _Curvature(NamedTuple):
    """For each tap, J v and w J v."""

    slopes: list[np.ndarray]
    falls: list[np.ndarray]


_Probe = Callable[[np.ndarray], _Curvature]


@compiled(effort="least")
def _call(fn: Function, *args: np.ndarray) -> list[tuple[Array, Array]]:
    return fn(*args)


def _stand_in(x: Array, rng: np.random.Generator) -> np.ndarray | Array:
    """For traced data. Indices are mostly small, so that they are in range, but not all near."""
    if not isinstance(x, jax.core.Tracer):
        return x
    values = rng.uniform(0.5, 1.5, x.shape) if holds_floats(x) else 64 ** rng.random(x.shape)
    return np.asarray(values, x.dtype)


def nearby(shared: Array | np.ndarray) -> Array | np.ndarray:
    """A point near this one, at which no parameter is a round number that would hide a term."""
    wiggle = np.random.default_rng(0).uniform(0.05, 0.2, shared.shape).astype(shared.dtype)
    return shared * (1 - wiggle) + (shared == 0) * wiggle


def _far_and_wide(shared: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Parameters of all sizes, whether they are scales or their logarithms."""
    yield shared
    for size in (1, 4, 16):
        yield from (shared + sign * size * rng.uniform(0.5, 1, shared.shape) for sign in (1, -1))
    yield from (shared * factor ** rng.uniform(0.5, 1, shared.shape) for factor in (1e-7, 1e7))


def _length(x: np.ndarray) -> float:
    return float(np.linalg.norm(x))


def _is_in_range(*vectors: np.ndarray) -> bool:
    return all(_LEAST < _length(x) < _MOST for x in vectors)


def _weights(slope: np.ndarray, fall: np.ndarray) -> np.ndarray:
    return np.where(slope == 0, 0, fall / slope)


def _has_rows(one: _Curvature, other: _Curvature) -> bool:
    """Whether two directions give the same weights, as they do if no curvature mixes two rows."""
    for slope, fall, other_slope, other_fall in zip(*one, *other, strict=True):
        left, right = fall * other_slope, other_fall * slope
        if _length(left - right) > 10 * _AGREEMENT * _length(left):
            return False
    return True


def _row_width(probe: _Probe, taps: list[int], head: np.ndarray, size: int) -> int:
    """The most columns of the head that one row spans, or more than the widest band.

    Where a row has one entry among the columns of a colour, two probes of that colour give its
    column as their ratio. Where it has several, a third probe disagrees.
    """
    lowest: np.ndarray | float = np.inf
    highest: np.ndarray | float = -np.inf
    for colour in range(min(_NUM_COLOURS, head.size)):
        columns = np.arange(colour, head.size, _NUM_COLOURS)

        def slopes(values: np.ndarray | float, columns: np.ndarray = columns) -> np.ndarray:
            direction = np.zeros(size)
            direction[head[columns]] = values
            found = probe(direction).slopes
            return np.concatenate([found[tap] for tap in taps])

        entry = slopes(1)
        is_met = (np.abs(entry) > _LEAST) & (np.abs(entry) < _MOST)
        column = np.where(is_met, np.round(slopes(columns) / entry), 0)
        error = np.abs(slopes(np.cos(columns)) - entry * np.cos(column))
        if (error > 10 * _AGREEMENT * np.abs(entry))[is_met].any():
            return WIDEST_BAND + 1
        lowest = np.where(is_met, np.minimum(lowest, column), lowest)
        highest = np.where(is_met, np.maximum(highest, column), highest)
    return int(np.max(highest - lowest, initial=0)) + 1


def _is_scaled(
    probes: list[_Probe], taps: list[int], directions: list[np.ndarray], power: float
) -> bool:
    """Whether w^power J v keeps its direction, for each tap and a v within each part."""
    for direction in directions:
        found = [probe(direction) for probe in probes]
        for tap in taps:
            first, *others = (
                own.slopes[tap] * _weights(own.slopes[tap], own.falls[tap]) ** power
                for own in found
            )
            if not np.isfinite(first).all():
                return False
            for row in filter(_is_in_range, others):
                if not _length(
                    row - first * (first @ row) / (first @ first)
                ) < _AGREEMENT * _length(row):
                    return False
    return True


def _heads(parts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Candidates, as numbers among the effects, given the parts' positions in the point.

    The longest parts are interleaved, as a level and its slope may be, or taken each by itself.
    Last comes the point's own order, for a series that the code has cut into slices.
    """
    stops = np.cumsum([part.size for part in parts])
    tables = []
    for part, stop in zip(parts, stops, strict=True):
        own = np.arange(stop - part.size, stop).reshape(part.shape or 1)
        tables.append(np.moveaxis(own, np.argmax(own.shape), 0).reshape(max(own.shape), -1))
    longest = [table for table in tables if len(table) == len(tables[0])]
    if len(longest) > 1:
        yield np.concatenate(longest, 1).ravel()
    yield from (table.ravel() for table in tables if 2 * table.size >= tables[0].size)
    long = [part.ravel() for part in parts if part.size > _SMALL_BORDER]
    if len(long) > 1:
        yield np.argsort(np.concatenate(long))


def survey(
    curvature: Function,
    shared: Array,
    effects: Array,
    blocks: list[np.ndarray],
    is_exact: bool,
) -> Form | None:
    """The form, or None if the precision is not a sum over rows.

    Args:
        curvature: what `curvature_at_taps` makes of the log-density.
        shared, effects: the start.
        blocks: the positions in the point of each part of the effects.
        is_exact: whether the log-density is quadratic in the effects.
    """
    rng, size, dtype = np.random.default_rng(0), effects.size, effects.dtype
    curvature, shared, effects = jax.tree.map(
        lambda x: _stand_in(x, rng), (curvature, shared, effects)
    )

    def probe_at(shared: np.ndarray, effects: np.ndarray) -> _Probe:
        def probe(direction: np.ndarray) -> _Curvature:
            found = _call(curvature, *(x.astype(dtype) for x in (shared, effects, direction)))
            return _Curvature(*([np.asarray(pair[i], float) for pair in found] for i in range(2)))

        return probe

    with jax.core.eval_context(), np.errstate(all="ignore"):
        curvature = jax.device_put(curvature)
        start, center = np.asarray(nearby(np.asarray(shared))), np.asarray(effects)
        units = np.where(center == 0, 1, np.abs(center))
        around = [center + scale * units * rng.normal(size=size) for scale in (0.1, 1e-4, 1, 5)]
        near = [probe_at(start, own) for own in around[: 1 if is_exact else None]]
        wide = [probe_at(own, around[0]) for own in _far_and_wide(start, rng)]
        return _read(near, wide, blocks, is_exact, rng.normal(size=(2, size)))


def _read(
    near: list[_Probe],
    wide: list[_Probe],
    blocks: list[np.ndarray],
    is_exact: bool,
    directions: np.ndarray,
) -> Form | None:
    """`near` probes other effects at the start's parameters, and `wide` other parameters."""
    seen = [probe(directions[0]) for probe in near]
    if not all(_has_rows(one, probe(directions[1])) for one, probe in zip(seen, near, strict=True)):
        return None
    weights = [np.stack(own) for own in zip(*(map(_weights, *one) for one in seen), strict=True)]
    taps = [number for number, own in enumerate(weights) if (own != 0).any()]
    # Where a link saturates, its second derivative rounds to either side of zero.
    is_concave = not any((own < -_AGREEMENT * np.abs(own).max(initial=0)).any() for own in weights)
    if not taps or (is_exact and not is_concave):
        return None

    parts = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    within = [np.where(parts == number, directions[0], 0) for number in range(len(blocks))]
    slopes = [near[0](direction).slopes for direction in within]
    reads = np.array([[(own[tap] != 0).any() for own in slopes] for tap in taps])
    has_scaled_slopes = _is_scaled(wide, taps, within, 0)
    is_scaled = is_exact and has_scaled_slopes and _is_scaled(wide, taps, within, 1 / 2)
    is_known = all(np.isfinite(seen[0].slopes[tap]).all() for tap in taps)

    def width_of(head: np.ndarray) -> int:
        widest = 1
        for probe in wide[: 1 if has_scaled_slopes else None]:
            widest = max(widest, _row_width(probe, taps, head, parts.size))
            if widest > WIDEST_BAND:
                break
        return widest

    def form(head: np.ndarray, width: int) -> Form:
        order = np.concatenate([head, np.setdiff1d(np.arange(parts.size), head)])
        is_one_part = np.unique(parts[head]).size <= 1  # so that a colour has one scale
        flags = (
            has_scaled_slopes and is_one_part,
            is_scaled and is_one_part and width <= 1,
            is_concave,
        )
        return Form(tuple(taps), order, parts[order], reads, head.size, width, *flags)

    best = form(np.arange(0), 1)
    for head in _heads(blocks) if is_known else ():
        if head.size <= best.head_size or parts.size - best.head_size <= _SMALL_BORDER * bool(
            best.head_size
        ):
            continue
        (own, *others) = np.unique(parts[head])
        if (width := width_of(head)) <= WIDEST_BAND:
            best = form(head, width)
        elif is_scaled and not others and reads[:, own].sum() == 2 and head.size <= MOST_ROTATED:
            best = form(head, 0)
    return best
