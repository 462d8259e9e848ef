"""Sums discrete variables out of a sum of terms, and draws them afterwards.

This is variable elimination on plated factor graphs (Obermeyer et al. 2019). An entry of a term may
depend on one entry of each variable: the one that broadcasting pairs it with. So one evaluation
with all of a variable's entries alike gives a slice of the term's table. In a chain it may also
depend on the entry before, which takes one value at the even times and another at the odd.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.base.struct import Shape

Arrays = dict[str, Array]
_MOST_ENTRIES = 2**24  # in one table, for each point


class Variable(NamedTuple):
    """An array of whole numbers from `lowest` on. The first axis of a chain is time."""

    name: str
    lowest: int
    num_values: int
    shape: Shape
    is_chain: bool

    @property
    def axes(self) -> tuple["_Axis", ...]:
        """Those that it has in a table."""
        return tuple(_Axis(self, lag) for lag in range(1 + self.is_chain))


class _Axis(NamedTuple):
    """The values of a variable, or with a lag of 1 those of a chain at the time before."""

    variable: Variable
    lag: int


class Table(NamedTuple):
    """Logarithms, with a leading axis for each of `axes`, and then those of a term."""

    axes: tuple[_Axis, ...]
    values: Array

    @property
    def shape(self) -> Shape:
        """That of the term."""
        return self.values.shape[len(self.axes) :]

    @staticmethod
    def of(term: Callable[[Arrays], Array], variables: list[Variable]) -> "Table":
        """Of a function of these variables."""
        axes = tuple(axis for variable in variables for axis in variable.axes)
        _require_room(axes, ())

        def at(*numbers: Array) -> Array:
            chosen = dict(zip(axes, numbers, strict=True))

            def filled(variable: Variable) -> Array:
                even, odd = (jnp.full(variable.shape, chosen[variable.axes[i]]) for i in (0, -1))
                return jnp.where(_is_odd(even), odd, even) if variable.is_chain else even

            return term({own.name: own.lowest + filled(own) for own in variables})

        tabulate = at
        for place in reversed(range(len(axes))):
            tabulate = jax.vmap(tabulate, [0 if i == place else None for i in range(len(axes))])
        values = tabulate(*(jnp.arange(axis.variable.num_values, dtype=np.int32) for axis in axes))
        values = values.reshape(
            values.shape[: len(axes)] + _fitted(values.shape[len(axes) :], variables)
        )
        for place, axis in enumerate(axes):
            if axis.lag:  # at an odd time, the even value is the one before
                swapped = values.swapaxes(place - 1, place)
                values = jnp.where(_is_odd(values, len(axes)), swapped, values)
        return Table(axes, values)

    def at(self, chosen: Arrays, num_left: int = 0) -> Array:
        """The entries for these values, as numbers from zero. The first axes may be left."""
        values = self.values
        for place, (variable, lag) in reversed(list(enumerate(self.axes))[num_left:]):
            numbers = chosen[variable.name]
            numbers = jnp.concatenate([0 * numbers[:1], numbers[:-1]]) if lag else numbers
            shape = _aligned(numbers.shape, len(self.shape), variable.is_chain)
            numbers = numbers.reshape((1,) * (place + 1) + shape)
            values = jnp.take_along_axis(values, numbers, place).squeeze(place)
        return values


def _is_odd(x: Array, axis: int = 0) -> np.ndarray:
    return (np.arange(x.shape[axis]) % 2 == 1).reshape(
        (1,) * axis + (-1,) + (1,) * (x.ndim - axis - 1)
    )


def _aligned(shape: Shape, rank: int, has_time: bool) -> Shape:
    """The shape with more axes of length 1, which come first, but after any time."""
    return (*shape[:has_time], *[1] * (rank - len(shape)), *shape[has_time:])


def _fitted(shape: Shape, variables: list[Variable]) -> Shape:
    """A term's shape, with as many axes as any of its variables has."""
    rank = max(len(shape), *(len(variable.shape) for variable in variables))
    fitted = _aligned(shape, rank, any(variable.is_chain for variable in variables))
    for variable in variables:
        pairs = zip(_aligned(variable.shape, rank, variable.is_chain), fitted, strict=True)
        if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            raise TypeError(
                f"A term of shape {shape} reads the discrete site {variable.name!r}, of shape "
                f"{variable.shape}, so that cannot be summed out. Let each entry read only its "
                "own, in one plate with it."
            )
    return fitted


def _require_room(axes: tuple[_Axis, ...], shape: Shape) -> None:
    if math.prod([*shape, *(axis.variable.num_values for axis in axes)]) > _MOST_ENTRIES:
        raise TypeError(
            f"The discrete sites {sorted({axis.variable.name for axis in axes})} have too many "
            "joint values to sum out. Sum some of them out in the model, or use NumPyro's "
            "DiscreteHMCGibbs."
        )


def _joined(variable: Variable, tables: list[Table]) -> Table:
    """The sum of the tables, with the variable's axes first, and the shape of the variable."""
    others = [axis for table in tables for axis in table.axes if axis.variable != variable]
    axes = (*variable.axes, *dict.fromkeys(others))
    _require_room(axes, variable.shape)
    rank = max(len(variable.shape), *(len(table.shape) for table in tables))
    goal = _aligned(variable.shape, rank, variable.is_chain)
    for other, _ in others:
        pairs = zip(_aligned(other.shape, rank, False), goal, strict=False)
        if other.is_chain or any(own not in (1, length) for own, length in pairs):
            raise TypeError(
                f"The discrete sites {variable.name!r} and {other.name!r} meet in one term, but "
                "neither's plates lie within the other's, so they cannot be summed out. Make one "
                "site of the two, or use NumPyro's DiscreteHMCGibbs."
            )

    def arranged(table: Table) -> Array:
        order = [table.axes.index(axis) for axis in axes if axis in table.axes]
        values = jnp.moveaxis(table.values, order, range(len(order)))
        counts = [axis.variable.num_values if axis in table.axes else 1 for axis in axes]
        values = values.reshape(*counts, *_aligned(table.shape, rank, variable.is_chain))
        summed = [len(axes) + i for i, length in enumerate(goal) if length == 1]
        return values.sum(summed, keepdims=True)

    total = functools.reduce(jnp.add, map(arranged, tables))
    return Table(axes, total.reshape(*total.shape[: len(axes)], *variable.shape))


def _filtered(table: Table) -> Table:
    """The forward algorithm: at each time, the log of the sum over all earlier values."""
    steps = jnp.moveaxis(table.values, len(table.axes), 0)

    def advance(before: Array, step: Array) -> tuple[Array, Array]:
        pairs = step + before[None]
        return logsumexp(pairs, axis=1), pairs

    first = jnp.full_like(steps[0, 0], -jnp.inf).at[0].set(0)
    return Table(
        table.axes, jnp.moveaxis(control.scan(advance, first, steps)[1], 0, len(table.axes))
    )


def eliminate(variables: list[Variable], tables: list[Table]) -> tuple[Arrays, list[Table]]:
    """The terms that are left, by their last variable, and the table that each was summed from.

    The variables of the innermost plates go first, and among them those with the fewest neighbours.
    """
    left, used, waiting = {}, [], list(variables)

    def meeting(variable: Variable) -> list[Table]:
        return [table for table in tables if variable.axes[0] in table.axes]

    def rank(variable: Variable) -> tuple[int, bool, int]:
        neighbours = {axis for table in meeting(variable) for axis in table.axes}
        return -math.prod(variable.shape), variable.is_chain, len(neighbours)

    while waiting:
        variable = min(waiting, key=rank)
        waiting.remove(variable)
        table = _joined(variable, meeting(variable))
        tables = [other for other in tables if variable.axes[0] not in other.axes]
        table = _filtered(table) if variable.is_chain else table
        values = jnp.take(table.values, -1, len(table.axes)) if variable.is_chain else table.values
        count = len(variable.axes)
        summed = Table(table.axes[count:], logsumexp(values, axis=tuple(range(count))))
        used.append(table)
        if summed.axes:
            tables.append(summed)
        else:
            left[variable.name] = summed.values
    return left, used


def _pick(log_weights: Array, u: Array) -> Array:
    """A number along the first axis, by inversion."""
    sums = jnp.cumsum(jnp.exp(log_weights - log_weights.max(0, keepdims=True)), axis=0)
    return (sums[:-1] < (u * sums[-1])[None]).sum(0, dtype=jnp.int32)


def _pick_chain(pairs: Array, u: Array) -> Array:
    """Backward sampling, from a table of each time's value and the one before."""

    def retreat(log_weights: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        own = _pick(log_weights, step[1])
        return jnp.take_along_axis(step[0], own[None, None], 0)[0], own

    steps = jnp.moveaxis(pairs, 2, 0)
    return control.scan(retreat, logsumexp(steps[-1], axis=1), (steps, u), reverse=True)[1]


def draw_backward(used: list[Table], uniforms: Arrays) -> Arrays:
    """The variables, each given those that were summed out after it."""
    numbers: Arrays = {}
    variables = [table.axes[0].variable for table in used]
    for variable, table in zip(variables[::-1], used[::-1], strict=True):
        pick = _pick_chain if variable.is_chain else _pick
        numbers[variable.name] = pick(
            table.at(numbers, len(variable.axes)), uniforms[variable.name]
        )
    return {own.name: own.lowest + numbers[own.name] for own in variables}
