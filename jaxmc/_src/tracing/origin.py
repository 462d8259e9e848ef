"""Where an operation of a traced program came from: the user's line, and the calls in between.

JAX records the Python stack of every equation. The code of a `jit` is traced once and then reused,
so inside a library's `jit` that stack belongs to some earlier caller. There the call's own stack
stands for every operation.
"""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_JAX = jax.__path__[0] + os.sep
_PYTHON = os.path.dirname(os.__file__) + os.sep
_OURS = str(Path(__file__).parents[2]) + os.sep
_JAX_RANDOM = os.path.join("_src", "random")
_SAMPLING_LIBRARIES = (
    _OURS,
    *(
        f"site-packages{os.sep}{name}{os.sep}"
        for name in ("numpyro", "distrax", "tensorflow_probability")
    ),
)
# Functions of JAX that compare floats only to pick the better of two formulas for one curve.
_CONTINUOUS_FUNCTIONS = frozenset(
    """
    betaln celu det elu entr erfcx expm expn gammaincc hard_tanh hypot i0 i1 inv leaky_relu log1mexp
    log_ndtr logsumexp median ndtr ndtri percentile quantile selu sinc slogdet solve sparse_plus
    """.split()
)


def without_jumps(fn: Callable[P, T]) -> Callable[P, T]:
    """Vouches for a function of ours: whatever it compares, its derivative is right or refused."""

    @functools.wraps(fn)
    def vouched(*args: P.args, **kwargs: P.kwargs) -> T:
        return fn(*args, **kwargs)

    return vouched


_VOUCHED = without_jumps(print).__code__


def _is_sampling_library(code: CodeType) -> bool:
    return any(folder in code.co_filename for folder in _SAMPLING_LIBRARIES)


@functools.lru_cache(maxsize=4096)
def _is_library(code: CodeType) -> bool:
    file = code.co_filename
    is_python = file.startswith((_PYTHON, "<frozen")) and "site-packages" not in file
    return is_python or file.startswith(_JAX) or _is_sampling_library(code)


class Origin(NamedTuple):
    """The stack on which an operation was traced, and the libraries' `jit`s that it lies in."""

    traceback: Any = None
    calls: tuple[str, ...] = ()

    def _frames(self) -> Iterator[tuple[CodeType, int]]:
        return zip(*self.traceback.raw_frames(), strict=True) if self.traceback else iter(())

    def _library_frames(self) -> Iterator[CodeType]:
        """The functions between the operation and the user's line, from the inside out."""
        for code, _ in self._frames():
            if not _is_library(code):
                return
            yield code

    @property
    def line(self) -> str:
        """The user's file and line."""
        for code, instruction in self._frames():
            if not _is_library(code):
                return f"{code.co_filename}:{self.traceback.code_addr2line(code, instruction)}"
        return "an unknown line"

    @property
    def is_vouched_for(self) -> bool:
        """Whether it is a step of a function that is marked `without_jumps`."""
        return any(code is _VOUCHED for code in self._library_frames())

    @property
    def is_in_continuous_function(self) -> bool:
        """Whether it is a step of a function of JAX's that is known to be continuous."""
        own = [code.co_name for code in self._library_frames() if code.co_filename.startswith(_JAX)]
        return any(name.lstrip("_") in _CONTINUOUS_FUNCTIONS for name in (*own, *self.calls))

    @property
    def is_in_sampling_library(self) -> bool:
        """Whether it is a step of a call of ours, or of another library of distributions."""
        return any(map(_is_sampling_library, self._library_frames()))

    def is_in(self, file: str) -> bool:
        """Whether it is a step of a function in a library's file of this name."""
        return any(code.co_filename.endswith(os.sep + file) for code in self._library_frames())

    @property
    def is_replayed(self) -> bool:
        """Whether we made it by running a captured program, which hides who first wrote it."""
        return not self.calls and any(
            code.co_name == "bind_as_traced" for code in self._library_frames()
        )

    @property
    def is_users(self) -> bool:
        """Whether the user asked for this very operation, and not for a call that uses it."""
        return not (self.calls or self.is_in_sampling_library)

    @property
    def is_from_foreign_draw(self) -> bool:
        """Whether it is a step of a draw by `jax.random`, or by another library's distribution."""
        frames = [code for code in self._library_frames() if not code.co_filename.startswith(_OURS)]
        return any(
            code.co_filename.removeprefix(_JAX).startswith(_JAX_RANDOM) or code.co_name == "sample"
            for code in frames
        )

    @property
    def is_from_cond(self) -> bool:
        """Whether JAX made it in place of a `cond` or a `switch`, as `vmap` does."""
        return any(code.co_name in ("cond", "switch") for code in self._library_frames())
