"""Released signatures keep working.

signatures.txt only grows: for a new name or a new argument, append a line and keep the old one.
"""

import inspect
from pathlib import Path

import pytest

from tests import public

PINNED = Path(__file__).with_name("signatures.txt").read_text().splitlines()
Parameter = inspect.Parameter


def current(with_inherited=False):
    found = {}
    for name, item in public.public_objects().items():
        found[name] = public.signature(item)
        for member_name, member in public.members(item, with_inherited).items():
            call = "" if isinstance(member, property) else public.signature(member)
            found[f"{name}.{member_name}"] = call
    return found


def parameters(text):
    function = eval(f"lambda {text[1:-1]}: 0", {"inf": float("inf"), "nan": "nan"})
    return list(inspect.signature(function).parameters.values())


def is_extension(old, new):
    """Whether every call that fits `old` means the same to `new`."""
    if not (old and new):
        return old == new
    old, new = parameters(old), parameters(new)
    required = [p.name for p in old if p.default is p.empty]  # which may become optional
    new = [p.replace(default=p.empty) if p.name in required else p for p in new]
    positional = [p for p in old if p.kind < Parameter.KEYWORD_ONLY]
    added = [p for p in new if p not in old]
    is_optional = [p.default is not p.empty or p.kind == Parameter.VAR_KEYWORD for p in added]
    return new[: len(positional)] == positional and all(p in new for p in old) and all(is_optional)


def test_every_pinned_signature_still_holds():
    now = current(with_inherited=True)
    for line in PINNED:
        name = line.partition("(")[0]
        assert name in now and is_extension(line.removeprefix(name), now[name]), line


def test_every_public_signature_is_pinned():
    assert [name + call for name, call in current().items() if name + call not in PINNED] == []


@pytest.mark.whole
@pytest.mark.parametrize(
    ("new", "is_allowed"),
    [
        ("(a, b=1, d=3, *, e=4, c=2)", True),
        ("(a=0, b=1, *, c=2)", True),
        ("(a, b=0, *, c=2)", False),
        ("(a, d=3, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, e)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, b=1)", False),
    ],
)
def test_only_optional_arguments_may_be_added(new, is_allowed):
    assert is_extension("(a, b=1, *, c=2)", new) == is_allowed
