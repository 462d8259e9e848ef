"""No test times anything, but the benchmarks share code with the tests, and must keep loading."""

import importlib

from benchmarks.__main__ import SUITES


def test_every_suite_loads():
    for name in SUITES:
        suite = importlib.import_module(f"benchmarks.{name}")
        assert hasattr(suite, "rows") or hasattr(suite, "tables"), name
