"""Imports follow the layers, and use only JAX's public API."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxmc"
LAYERS = ["core", "numerics", "distributions", "inversion", "rejection", "estimators", "mcmc"]
ORACLES = {"scipy", "mpmath", "blackjax", "distrax", "tensorflow_probability"}


def height(parts):
    return LAYERS.index(parts[1]) if parts[:1] == ["_src"] and parts[1] in LAYERS else len(LAYERS)


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: path.stem)
def test_a_module_imports_only_from_its_own_layer_and_below(path):
    own = height(list(path.relative_to(PACKAGE).parts))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            modules = [node.module]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *parts in (module.split(".") for module in modules):
            assert package not in ORACLES
            assert height(parts) <= own if package == "jaxmc" else "_src" not in parts
