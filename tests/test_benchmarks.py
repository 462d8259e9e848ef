"""No test times anything, but the benchmarks share code with the tests, and must keep loading."""

import importlib

import pytest

from benchmarks.__main__ import SUITES, main


def test_every_suite_loads():
    for name in SUITES:
        suite = importlib.import_module(f"benchmarks.{name}")
        assert hasattr(suite, "rows") or hasattr(suite, "tables"), name


@pytest.mark.slow
def test_the_command_for_a_gpu_goes_on_past_a_failure_and_ends_with_its_table(monkeypatch, capsys):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    monkeypatch.setattr("benchmarks.device.check_gradients", lambda name: 1 / 0)
    with pytest.raises(SystemExit, match=r"These rows failed: gradient, Normal\.$"):
        main(["device:small"])
    lines = capsys.readouterr().out.splitlines()
    assert "| law, Normal | right |" in lines and lines[-1].startswith("| epidemic, 4 runs |")
