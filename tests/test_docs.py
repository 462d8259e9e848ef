"""Runs every example in the docstrings, the README and the manual."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxmc
from docs import build_api

ROOT = Path(__file__).parents[1]
PUBLIC = build_api.public_objects()
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.stem != "api"
]
pytestmark = pytest.mark.usefixtures("lenient_ranks")
matplotlib.use("Agg")


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "jaxmc": jaxmc, "key": jax.random.key(0)}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples, f"{name} has no example"
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_api_reference_is_current():
    assert build_api.PAGE.read_text() == build_api.render(), "run `make docs`"
