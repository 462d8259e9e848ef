"""Finds indices that are known when a function is captured, and lie outside their array.

NumPy would raise. JAX reads the nearest entry instead, so labels that count from 1 silently merge
the last two groups. An index is let through if the user chose a `mode` for it, or if what it reads
is masked away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.process import cached
from jaxmc._src.base.status import warn
from jaxmc._src.base.struct import AnyArray, PyTree
from jaxmc._src.tracing.capture import Function, capture
from jaxmc._src.tracing.dependence import follow_marks
from jaxmc._src.tracing.evaluation import apply_op
from jaxmc._src.tracing.program import Op, Program
from jaxmc._src.tracing.walk import Analysis, Path, Rewrite, is_inside

_MODE = lax.GatherScatterMode


class _Read(NamedTuple):
    """An operation with known indices, and the length of the axis for each column of them."""

    op: Op
    sizes: tuple[int, ...]


def _sizes(program: Program, op: Op) -> tuple[int, ...] | None:
    """The `sizes` of an operation whose user has not said what a stray index should do."""
    params = op.params
    if op.name == "gather":
        fills_nan = (
            params["mode"] == _MODE.FILL_OR_DROP and params["fill_value"] != params["fill_value"]
        )
        is_default = params["mode"] == _MODE.PROMISE_IN_BOUNDS or fills_nan
        axes, windows = params["dimension_numbers"].start_index_map, params["slice_sizes"]
    elif op.name == "dynamic_slice":
        is_default, windows = True, params["slice_sizes"]
        axes = range(len(windows))
    elif op.name.startswith("scatter"):
        is_default, axes = True, params["dimension_numbers"].scatter_dims_to_operand_dims
        windows = dict.fromkeys(axes, 1)
    else:
        return None
    shape = program.types[op.inputs[0]].shape
    is_empty = not all(map(program.size, op.inputs))
    if not is_default or is_empty or op.origin.is_in_sampling_library:
        return None
    return tuple(shape[axis] if windows[axis] == 1 else 0 for axis in axes)  # a window may slide


class _Unknown(Analysis[bool]):
    """Follows what depends on the arguments, or on data that are traced."""

    def __init__(self) -> None:
        self.unknown: set[Path] = set()
        self.reads: dict[Path, _Read] = {}

    def known(self, value: AnyArray) -> bool:
        return isinstance(value, jax.core.Tracer)

    def join(self, *facts: bool) -> bool:
        return any(facts)

    def apply(self, program: Program, op: Op, args: list[bool]) -> list[bool]:
        self.reads.pop(self.path, None)  # a later pass of a loop knows better
        if (sizes := _sizes(program, op)) and not any(_indices(op, args)):
            self.reads[self.path] = _Read(op, sizes)
        if any(args):
            self.unknown.add(self.path)
        return [any(args)] * len(op.outputs)


def _indices(op: Op, args: list[Any]) -> list[Any]:
    return args[1:] if op.name == "dynamic_slice" else args[1:2]


@cached(1024)
def _survey(program: Program, are_traced: tuple[bool, ...]) -> _Unknown:
    walk, rest = _Unknown(), [False] * len(program.numbers) + [True] * len(program.arguments)
    walk.results(program, [*are_traced, *rest])
    return walk


class _Extremes(Rewrite[Array]):
    """Runs what is known, and notes the least and the greatest of each column of indices."""

    survey: _Unknown

    def enters(self, program: Program, op: Op, args: list[Array]) -> bool:
        return any(is_inside(path, self.path) for path in self.survey.reads)

    def settled(self, value: Array, kind: Any) -> Array:
        return jnp.asarray(value, kind.dtype)

    def apply(self, program: Program, op: Op, args: list[Array]) -> list[Array]:
        if read := self.survey.reads.get(self.path):
            rows = jnp.stack(_indices(op, args), axis=-1).reshape(-1, len(read.sizes))
            self.notes[self.path] = jnp.stack([rows.min(0), rows.max(0)])
        if self.path in self.survey.unknown:
            return [
                jnp.zeros(kind.shape, kind.dtype) for kind in (program.types[i] for i in op.outputs)
            ]
        return apply_op(op, *args)


@compiled("are_traced", effort="least")
def _extremes(fn: Function, are_traced: tuple[bool, ...]) -> dict[Path, Array]:
    walk = _Extremes()
    walk.survey = _survey(fn.program, are_traced)
    fn.walked(walk, *jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), fn.arguments))
    return walk.notes


def _reached(fn: Function, stray: Op) -> PyTree:
    """Flags for the elements of the results that depend on what stray indices read."""

    def with_fill(args: PyTree, fill: Array) -> PyTree:
        def apply(op: Op, *values: Any) -> list[Any]:
            if op is not stray:
                return apply_op(op, *values)
            (found,), is_stray = apply_op(op, *values), True
            if op.name == "gather":
                probe = op._replace(
                    params=op.params | {"mode": _MODE.FILL_OR_DROP, "fill_value": 1}
                )
                is_stray = probe.bind(jnp.zeros(values[0].shape), values[1])[0] == 1
            return [jnp.where(is_stray, fill.astype(found.dtype), found)]

        return fn(*args, apply=apply)

    return follow_marks(
        capture("fn", with_fill, fn.arguments, jnp.zeros(())).inlined(), [jnp.ones((), bool)]
    )


def check_indices(fn: Function, blame: Callable[[PyTree], str]) -> None:
    """Raises if a known index is out of range and matters, or warns if that may be meant.

    `blame` names the culprit, from flags for the results that the index reaches.
    """
    are_traced = tuple(isinstance(x, jax.core.Tracer) for x in fn.constants)
    if not (reads := _survey(fn.program, are_traced).reads):
        return
    with jax.core.eval_context():
        pairs = zip(fn.constants, are_traced, strict=True)
        stand_ins = tuple(jnp.ones(x.shape, x.dtype) if flag else x for x, flag in pairs)
        fn = fn._replace(constants=stand_ins)
        for path, extremes in jax.device_get(_extremes(fn, are_traced)).items():
            op, sizes = reads[path]
            by_column = extremes.reshape(-1, len(sizes)).T
            for size, low, high in zip(sizes, by_column.min(1), by_column.max(1), strict=True):
                if size and not 0 <= low <= high < size:
                    _report(fn, path, op, size, int(low), int(high), blame)


def _report(
    fn: Function, path: Path, op: Op, size: int, low: int, high: int, blame: Callable[[PyTree], str]
) -> None:
    counts_from_one = low >= 1 and high == size
    index = high if high >= size else low - size  # as it was written, before it wrapped round
    what = f"uses the index {index} on an axis of size {size}, at {op.origin.line}"
    cause = "Indices count from 0, so subtract 1 from labels that count from 1."
    cause = cause if counts_from_one else "Check the labels, and the size of the array."
    remedy = "To read the nearest entry on purpose, write x.at[index].get(mode='clip')."
    if op.name.startswith("scatter"):  # where an index out of range is the way to skip an entry
        if counts_from_one and low == 1 < high:
            warn(f"The function {what}, so what is written there is dropped. {cause}")
    elif len(path) > 1:
        warn(f"The function {what}. That is a slip, unless the loop masks it. {cause} {remedy}")
    else:
        flags = jax.tree.map(np.any, _reached(fn, fn.program.ops[path[0]]))
        if any(jax.tree.leaves(flags)):
            raise IndexError(f"{blame(flags)} {what}. {cause} {remedy}")
