"""Bounds the compiled code that the library keeps.

JAX keeps a program for every shape that a function has met. A builder's takes 8 MB and over a
hundred memory mappings, and LLVM crashes when a process reaches Linux's limit of 65,530. So once
the mappings have grown by `MOST_MAPPINGS`, we drop all our programs, and compile those that are
needed again. The user's own compiled functions are left alone.
"""

from pathlib import Path
from typing import Any, TypeVar

F = TypeVar("F")

MOST_MAPPINGS = 2**14  # about a gigabyte, or the code of fifty different builds
_MAPPINGS_OF_A_PROGRAM = 100  # where the system does not say


class _Programs:
    """Our jitted functions, and how much has been compiled since they were last cleared."""

    def __init__(self) -> None:
        self._functions: list[Any] = []
        self._num_compiled = 0
        self._first_count: int | None = None
        self._is_crowded = False

    def register(self, jitted: F) -> F:
        """Adds a function that lives as long as the process."""
        self._functions.append(jitted)
        return jitted

    def note_a_new_one(self) -> None:
        """To be called when an eager call is about to compile for a CPU."""
        self._num_compiled += 1
        try:
            count = Path("/proc/self/maps").read_bytes().count(b"\n")
        except OSError:
            count = self._num_compiled * _MAPPINGS_OF_A_PROGRAM
        self._first_count = min(count, self._first_count or count)
        self._is_crowded = count - self._first_count > MOST_MAPPINGS

    def make_room(self) -> None:
        """To be called outside any trace."""
        if self._is_crowded:
            self._is_crowded, self._first_count = False, None
            for jitted in list(self._functions):
                jitted.clear_cache()


PROGRAMS = _Programs()
