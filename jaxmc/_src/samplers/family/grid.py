"""The cells of a table and their nodes, on the host.

Nodes are Chebyshev-Lobatto points, so neighbouring cells share their end nodes and the table is
continuous. Cells are halved, so every edge is a whole number of steps of a guide table.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmc._src.samplers.family.table import Z_DEGREE, Z_END, Axis

_DECADE = 10.0  # a positive parameter whose ends differ by more is tabulated in its logarithm
_FINEST = 2.0**-20  # of an axis, which bounds the size of its guide
Z_CHECKS = np.array([-0.79, 0.0, 0.79])  # where the error of a cubic through the nodes peaks


def lobatto(degree: int) -> np.ndarray:
    """The nodes of a cell that runs from -1 to 1."""
    return -np.cos(np.pi * np.arange(degree + 1) / degree)


def interpolation(degree: int, points: np.ndarray | None = None) -> np.ndarray:
    """The matrix from values at the nodes to the powers' coefficients, or to values at points."""
    to_powers = np.linalg.inv(np.vander(lobatto(degree), increasing=True))
    return to_powers if points is None else np.vander(points, degree + 1, True) @ to_powers


class Cells(NamedTuple):
    """Cells along one axis, with their `edges` as shares of it."""

    low: float
    high: float
    degree: int
    edges: np.ndarray

    @staticmethod
    def even(low: float, high: float, degree: int, count: int) -> "Cells":
        """Cells of equal width. `count` is a power of two."""
        return Cells(low, high, degree, np.linspace(0, 1, count + 1))

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of cells."""
        return self.edges.size - 1

    @property
    def is_log(self) -> bool:
        """Whether shares are those of the logarithm."""
        return 0 < _DECADE * self.low < self.high

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """The values at the same coordinates in every cell, with a row for each cell."""
        shares = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (1 + coordinates) / 2
        if self.is_log:
            return np.clip(self.low * (self.high / self.low) ** shares, self.low, self.high)
        return np.clip(self.low + (self.high - self.low) * shares, self.low, self.high)

    @property
    def nodes(self) -> np.ndarray:
        """All the nodes in order, each once."""
        return np.append(self.at(lobatto(self.degree))[:, :-1], self.high)

    @property
    def members(self) -> np.ndarray:
        """The positions among `nodes` of each cell's own."""
        return self.degree * np.arange(self.count)[:, None] + np.arange(self.degree + 1)

    def halved(self, excess: np.ndarray) -> "Cells":
        """Finer cells, given each one's error over what is allowed.

        The error falls with the power `degree + 1` of the width, once that is small enough. Since
        it may not be yet, a cell is halved at most twice.
        """
        times = np.ceil(np.log2(np.maximum(excess, 1)) / (self.degree + 1))
        parts = np.minimum(2 ** np.minimum(times, 2), np.diff(self.edges) / _FINEST).astype(int)
        pieces = map(np.linspace, self.edges[:-1], self.edges[1:], parts + 1)
        return self._replace(edges=np.unique(np.concatenate(list(pieces))))

    def axis(self, dtype: np.dtype) -> Axis:
        """The form that a draw looks values up in."""
        widths = np.diff(self.edges)
        guide = np.repeat(np.arange(self.count), (widths / widths.min()).astype(int))
        span = np.log(self.high / self.low) if self.is_log else self.high - self.low
        arrays = self.at(np.zeros(1))[guide, 0], 2 / (span * widths[guide]), self.low, self.high
        as_floats = functools.partial(np.asarray, dtype=dtype)
        return Axis(guide.astype(np.int32), *map(as_floats, arrays), self.count, self.is_log)  # type: ignore[call-arg,arg-type]


class Grid(NamedTuple):
    """The cells along each parameter and along z."""

    axes: tuple[Cells, ...]
    z: Cells

    @staticmethod
    def coarse(box: list[tuple[float, float]]) -> "Grid":
        """The grid that refinement starts from.

        A cubic is the quickest to draw from. With several parameters it would take too many nodes.
        """
        degree, count = ((3, 8), (5, 2), (5, 1))[len(box) - 1]
        half = np.array([0.75, 1.5, 3, 4.5, 6, 9, 12, 18, Z_END])
        edges = (1 + np.concatenate([-half[::-1], [0], half]) / Z_END) / 2
        axes = tuple(Cells.even(low, high, degree, count) for low, high in box)
        return Grid(axes, Cells(-Z_END, Z_END, Z_DEGREE, edges))

    @staticmethod
    def fixed(box: list[tuple[float, float]]) -> "Grid":
        """The grid of a traced build, which cannot refine. It suffices for most smooth families."""
        axes, z = Grid.coarse(box)
        parts = (8, 4, 2)[len(box) - 1]
        axes = tuple(Cells.even(*cells[:3], parts * cells.count) for cells in axes)
        return Grid(axes, z.halved(np.full(z.count, np.inf)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each parameter."""
        return tuple(cells.count for cells in self.axes)

    @property
    def size(self) -> int:
        """The number of coefficients in the table."""
        return int(np.prod([cells.count * (cells.degree + 1) for cells in (*self.axes, self.z)]))

    @property
    def nodes(self) -> np.ndarray:
        """The parameters at every node, as rows."""
        return _product([cells.nodes for cells in self.axes])

    @property
    def members(self) -> np.ndarray:
        """The rows of `nodes` for each cell, with an axis for the nodes along each parameter."""
        rows = np.arange(len(self.nodes)).reshape([cells.nodes.size for cells in self.axes])
        for i, cells in enumerate(self.axes):  # each turns an axis into two
            rows = np.take(rows, cells.members, axis=2 * i)
        rows = rows.transpose([*range(0, rows.ndim, 2), *range(1, rows.ndim, 2)])
        return rows.reshape(-1, *rows.shape[len(self.axes) :])

    @property
    def check_coordinates(self) -> np.ndarray:
        """Rows of coordinates where the error peaks along every parameter.

        The errors along two parameters may cancel at one of them, so their signs vary.
        """
        peaks = {3: Z_CHECKS[:, None], 5: np.array([[0, 0, 0], [0.58, 0, -0.58], [0, -0.58, 0.95]])}
        rows = peaks[self.axes[0].degree][:, : len(self.axes)]
        if len(self.axes) == 1:
            return rows
        return np.vstack([rows, [-0.95, 0.95, 0.58][: len(self.axes)]])

    @property
    def checks(self) -> np.ndarray:
        """The parameters there, with axes for the cell, the row and the parameter."""
        rows = [
            _product(
                [cells.at(np.array([s]))[:, 0] for cells, s in zip(self.axes, row, strict=True)]
            )
            for row in self.check_coordinates
        ]
        return np.stack(rows, axis=1)


def _product(values: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(-1, len(values))
