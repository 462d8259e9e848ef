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
from tests.checks import require_flax
from tests.public import public_objects
from tools.pictures import run_page

ROOT = Path(__file__).parents[1]
PUBLIC = public_objects()
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
pytestmark = pytest.mark.usefixtures("lenient_ranks")
matplotlib.use("Agg")


@pytest.mark.always
@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "jaxmc": jaxmc, "key": jax.random.key(0)}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert test.examples, f"{name} has no example"
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.whole
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_page(page, tmp_path, monkeypatch):
    """Its blocks make their own assertions. A picture that one saves must be on show."""
    if "from flax" in page.read_text():
        require_flax()
    monkeypatch.chdir(tmp_path)
    run_page(page)
    assert all(f"pictures/{file.name}" in page.read_text() for file in tmp_path.iterdir())


@pytest.mark.whole
@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_site(name):
    """`make docs` checks the rest."""
    for link in re.findall(r"\]\(([^)#]+)", (ROOT / name).read_text()):
        assert (ROOT / link).exists(), link


@pytest.mark.whole
def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in PAGES)
    assert sorted(re.findall(r"^::: jaxmc\.(\S+)", text, re.M)) == sorted(PUBLIC)
