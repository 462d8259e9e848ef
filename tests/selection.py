"""Chooses a covering sample of the cross of cases and precisions: `pytest --sample=<name>`.

A sample takes every k-th case of each test, starting from a place that depends on the test's name
and on a number, the rotation. Different tests therefore meet different samplers, and one rotation
gives the same choice on every machine.

Between them, `quick`, `broad` and `broad --optimized` run every test at least once, and every case
of those that are marked `always`.
"""

import collections
import zlib
from typing import NamedTuple


class Strides(NamedTuple):
    """One case in so many is run, by the test's mark."""

    always: int
    whole: int
    ordinary: int
    sweep: int


# By sample, the strides in float32 and in float64.
SAMPLES = {
    "quick": (Strides(1, 1, 7, 23), None),
    "broad": (Strides(1, 1, 7, 23), Strides(1, 7, 23, 47)),
    "thin": (Strides(17, 11, 17, 47), Strides(53, 23, 53, 97)),
    "all": (Strides(1, 1, 1, 1), Strides(1, 1, 1, 1)),
}
# The quick sample is one in so many of the float32 cases of the broad one, which skips those.
QUICK_SHARE = 4


class Case(NamedTuple):
    place: int  # among the cases of its test, plus that test's offset
    num_cases: int
    is_double: bool
    marks: set[str]


def number_cases(items, rotation):
    """The case of each item. Its two precisions share a place."""
    keys, places = {}, collections.defaultdict(dict)
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        seen = places[item.path, item.originalname, params.get("dtype")]
        keys[item] = seen, seen.setdefault(item, len(seen)), params.get("dtype") == "float64"
    return {
        item: Case(
            zlib.crc32(item.originalname.encode()) + rotation + index,
            len(seen),
            is_double,
            {mark.name for mark in item.iter_markers()},
        )
        for item, (seen, index, is_double) in keys.items()
    }


def is_in(sample, case):
    strides, marks = SAMPLES[sample][case.is_double], case.marks
    if strides is None or (sample == "quick" and "slow" in marks):
        return False
    if "every_jax" in marks:
        return sample != "quick"
    stride = getattr(strides, next((name for name in strides._fields if name in marks), "ordinary"))
    # Each precision has its own vector code, so a quick test of such code is run in both.
    needs_a_case = not case.is_double or ("optimized" in marks and "slow" not in marks)
    if needs_a_case and sample != "thin":
        stride = min(stride, case.num_cases)
    if sample == "quick":
        stride *= QUICK_SHARE
    # A test's float64 cases are not its float32 ones.
    return (case.place + case.is_double) % stride == 0


def is_due(sample, case, is_optimized):
    """A test that is marked `optimized` waits for that mode, if it is slow or the sample broad."""
    if "optimized" in case.marks:
        return is_optimized or not ("slow" in case.marks or sample == "broad")
    return not is_optimized and not (sample == "broad" and is_in("quick", case))


def select(items, sample, is_optimized, rotation):
    return [
        item
        for item, case in number_cases(items, rotation).items()
        if is_due(sample, case, is_optimized) and is_in(sample, case)
    ]
