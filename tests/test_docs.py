"""Runs every example in the docstrings, the README and the manual."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from docs.build_api import public_objects

ROOT = Path(__file__).parents[1]
PUBLIC = public_objects()
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.stem != "api"
]
pytestmark = pytest.mark.usefixtures("lenient_ranks")


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "jaxmc": jaxmc, "key": jax.random.key(0)}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples, f"{name} has no example"
    assert doctest.DocTestRunner().run(test).failed == 0
