"""Chooses a covering sample of the cross of cases and precisions: `pytest --sample=<name>`.

A sample takes every k-th case of each test, starting from a place that depends on the test's name
and on a number, the rotation. Different tests therefore meet different samplers, and one rotation
gives the same choice on every machine.
"""

import collections
import zlib
from typing import NamedTuple


class Strides(NamedTuple):
    """One case in so many is run: of a test marked `whole`, an ordinary one, and a `sweep`."""

    whole: int
    ordinary: int
    sweep: int


# By sample, the strides in float32 and in float64.
SAMPLES = {
    "quick": (Strides(1, 7, 23), None),
    "broad": (Strides(1, 7, 23), Strides(7, 23, 47)),
    "thin": (Strides(11, 17, 47), Strides(23, 53, 97)),
    "all": (Strides(1, 1, 1), Strides(1, 1, 1)),
}
# The quick sample is one in so many of the float32 cases of the broad one, which skips those.
QUICK_SHARE = 4


class Case(NamedTuple):
    place: int  # among the cases of its test, plus that test's offset
    num_cases: int
    is_double: bool


def number_cases(items, rotation):
    """The case of each item. Its two precisions share a place."""
    keys, places = {}, collections.defaultdict(dict)
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        seen = places[item.path, item.originalname, params.get("dtype")]
        keys[item] = seen, seen.setdefault(item, len(seen)), params.get("dtype") == "float64"
    return {
        item: Case(zlib.crc32(item.originalname.encode()) + rotation + index, len(seen), is_double)
        for item, (seen, index, is_double) in keys.items()
    }


def is_in(sample, item, case, is_only_chance=False):
    """With `is_only_chance`, no other sample runs this test, so this one must take its share."""
    marks = {mark.name for mark in item.iter_markers()}
    strides = SAMPLES[sample][case.is_double]
    if strides is None or (sample == "quick" and "slow" in marks):
        return False
    if "every_jax" in marks:
        return sample != "quick"
    stride = getattr(strides, next(iter(marks & {"whole", "sweep"}), "ordinary"))
    if is_only_chance and "whole" in marks and not case.is_double:
        return True
    if (sample != "thin" or is_only_chance) and not case.is_double:
        stride = min(stride, case.num_cases)  # so that every test is run
    if sample == "quick":
        stride *= QUICK_SHARE
    # A test's float64 cases are not its float32 ones.
    return (case.place + case.is_double) % stride == 0


def select(items, sample, is_optimized, rotation):
    """With `is_optimized`, only the tests so marked. Otherwise the slow ones among those wait."""
    chosen = []
    for item, case in number_cases(items, rotation).items():
        has_mark = bool(item.get_closest_marker("optimized"))
        is_only_optimized = has_mark and bool(item.get_closest_marker("slow"))
        is_due = has_mark if is_optimized else not is_only_optimized
        is_done = sample == "broad" and not is_optimized and is_in("quick", item, case)
        if is_due and not is_done and is_in(sample, item, case, is_only_optimized):
            chosen.append(item)
    return chosen
