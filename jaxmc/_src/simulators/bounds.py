"""How each operation moves an upper bound on what the elements of an array depend on.

A bound is a NumPy array of the same rank as its value, with length one along any axis where it does
not vary. An operation that is not listed here makes every result depend on every element.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmc._src.base.struct import Shape
from jaxmc._src.tracing.jaxprs import ACCUMULATIONS, ANY_ELEMENTWISE, REDUCTIONS
from jaxmc._src.tracing.program import Op

NONE = -1  # the bound of an element that depends on nothing


def collapsed(bound: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """The same bound for all places along some axes, or along all."""
    return np.max(bound, None if axes is None else tuple(axes), keepdims=True, initial=NONE)


def everywhere(bound: np.ndarray, rank: int) -> np.ndarray:
    """One bound for every element of a value of this rank."""
    return collapsed(bound).reshape((1,) * rank)


def with_rank(bound: np.ndarray, rank: int) -> np.ndarray:
    """With axes of length one at the end."""
    return bound.reshape(bound.shape + (1,) * (rank - bound.ndim))


def running_maximum(bound: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    """The bound of what depends on every earlier place along an axis."""
    flip = functools.partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.maximum.accumulate(flip(bound), axis))


class Move(NamedTuple):
    """How a bound on one operand of an operation becomes a bound on one of its results."""

    op: Op
    operand: int
    shapes: list[Shape]
    number: int
    shape: Shape

    def apply(self, bound: np.ndarray) -> np.ndarray:
        """The result's bound."""
        name, params, rank = self.op.name, self.op.params, len(self.shape)
        own = self.shapes[self.operand]
        if name in ("concatenate", "stack"):
            return self.placed(bound)
        if bound.size <= 1 or 0 in own + self.shape:
            return everywhere(bound, rank)
        if name in ANY_ELEMENTWISE or name in ("copy", "stop_gradient", "random_split"):
            return with_rank(bound, rank)
        if name in REDUCTIONS:
            return collapsed(bound, params["axes"]).squeeze(tuple(params["axes"]))
        if name in ACCUMULATIONS:
            return running_maximum(bound, params["axis"], params["reverse"])
        if name == "broadcast_in_dim":
            kept = params["broadcast_dimensions"]
            return np.expand_dims(bound, [axis for axis in range(rank) if axis not in kept])
        if name == "transpose":
            return bound.transpose(params["permutation"])
        if name == "rev":
            return np.flip(bound, params["dimensions"])
        if name == "squeeze":
            return bound.squeeze(tuple(params["dimensions"]))
        if name == "reshape" and params["dimensions"] is None:
            return np.broadcast_to(bound, own).reshape(self.shape)
        if name == "slice":
            strides = params["strides"] or [1] * rank
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return bound[
                tuple(
                    cut if n > 1 else slice(None) for cut, n in zip(cuts, bound.shape, strict=True)
                )
            ]
        if name in ("split", "unstack"):
            return self.part(np.broadcast_to(bound, own))
        if name == "dynamic_slice":
            return collapsed(bound, [axis for axis in range(rank) if own[axis] != self.shape[axis]])
        if self.operand == 0 and name.startswith(("scatter", "dynamic_update_slice")):
            return bound
        if name == "dot_general":
            return self.contracted(bound)
        if name == "gather" and self.operand == 1:
            return np.expand_dims(bound.max(-1), params["dimension_numbers"].offset_dims)
        if name == "gather":
            return self.gathered(bound)
        if name == "pad" and all(
            min(low, high) >= 0 == gaps for low, high, gaps in params["padding_config"]
        ):
            widths = [config[:2] for config in params["padding_config"]]
            return np.pad(np.broadcast_to(bound, own), widths, constant_values=NONE)
        if name == "conv_general_dilated" and self.operand == 0 and rank == 3:
            return self.convolved(bound)
        return everywhere(bound, rank)

    def gathered(self, bound: np.ndarray) -> np.ndarray:
        """For a table. Only the axes that are taken whole, or row by row with the indices, stay."""
        dims, sizes = self.op.params["dimension_numbers"], self.op.params["slice_sizes"]
        gone = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
        sliced = zip((a for a in range(bound.ndim) if a not in gone), dims.offset_dims, strict=True)
        places = {axis: place for axis, place in sliced if sizes[axis] == self.shapes[0][axis]}
        indexed = [place for place in range(len(self.shape)) if place not in dims.offset_dims]
        rows = zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True)
        places |= {axis: indexed[row] for axis, row in rows}
        others = [axis for axis in range(bound.ndim) if axis not in places]
        bound = collapsed(bound, others).transpose(
            (*sorted(places, key=places.__getitem__), *others)
        )
        bound = bound.reshape(bound.shape[: len(places)])
        return np.expand_dims(
            bound, [p for p in range(len(self.shape)) if p not in places.values()]
        )

    def convolved(self, bound: np.ndarray) -> np.ndarray:
        """For a signal along one axis, such as cases that are reported after a delay."""
        params = self.op.params
        signal, kernel, result = (spec[2] for spec in params["dimension_numbers"])
        (padding,), (stride,) = params["padding"], params["window_strides"]
        if min(padding) < 0 or (*params["lhs_dilation"], *params["rhs_dilation"]) != (1, 1):
            return everywhere(bound, 3)
        line = collapsed(bound, [axis for axis in range(3) if axis != signal]).ravel()
        line = np.pad(np.broadcast_to(line, self.shapes[0][signal]), padding, constant_values=NONE)
        windows = np.lib.stride_tricks.sliding_window_view(line, self.shapes[1][kernel])[::stride]
        return np.expand_dims(windows.max(1), [axis for axis in range(3) if axis != result])

    def placed(self, bound: np.ndarray) -> np.ndarray:
        """For one of some arrays that are joined along an axis."""
        if self.op.name == "stack":
            axis, start, size = self.op.params["axis"], self.operand, 1
            bound = np.expand_dims(bound, axis)
        else:
            axis = self.op.params["dimension"]
            start = sum(shape[axis] for shape in self.shapes[: self.operand])
            size = self.shapes[self.operand][axis]
        whole = np.full((*bound.shape[:axis], self.shape[axis], *bound.shape[axis + 1 :]), NONE)
        whole[(*[slice(None)] * axis, slice(start, start + size))] = bound
        return whole

    def part(self, whole: np.ndarray) -> np.ndarray:
        """For an array that is cut along an axis."""
        axis = self.op.params["axis"]
        if self.op.name == "unstack":
            return np.asarray(whole.take(self.number, axis))
        return np.split(whole, np.cumsum(self.op.params["sizes"])[:-1], axis)[self.number]

    def contracted(self, bound: np.ndarray) -> np.ndarray:
        """For a factor. A product's axes are the batch's, the left's and then the right's."""
        summed, batch = (axes[self.operand] for axes in self.op.params["dimension_numbers"])
        free = [axis for axis in range(bound.ndim) if axis not in (*summed, *batch)]
        bound = bound.transpose((*batch, *free, *summed))
        bound = np.asarray(bound.max(tuple(range(bound.ndim - len(summed), bound.ndim))))
        start = len(batch) if self.operand else bound.ndim
        return np.expand_dims(bound, list(range(start, start + len(self.shape) - bound.ndim)))
