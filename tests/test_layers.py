"""Imports run one way, and only two folders know about platforms and JAX's versions."""

import ast
import graphlib
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmc"
LAYERS = [
    "base",
    "backend",
    "tracing",
    "core",
    "gradients",
    "numerics",
    "distributions",
    "tables",
    "adapters",
    "combinators",
    "samplers/certified",
    "samplers/inversion",
    "samplers/family",
    "samplers/ars",
    "samplers/rejection",
    "simulators",
    "estimators",
    "mcmc",
    "proposals",
    "posteriors",
    "interop",
    "conformance",
]
ORACLES = {"scipy", "mpmath", "blackjax", "distrax", "tensorflow_probability"}
SOURCES = {
    path.relative_to(PACKAGE.parent).with_suffix("").as_posix(): path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Modules, and names within them, as paths."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield node.module.replace(".", "/")
            yield from (f"{node.module}.{alias.name}".replace(".", "/") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.replace(".", "/") for alias in node.names)


def height(module):
    """The public modules are above every layer."""
    if not module.startswith("jaxmc/_src/") or module.endswith("__init__"):
        return len(LAYERS)
    (found,) = [i for i, name in enumerate(LAYERS) if module.startswith(f"jaxmc/_src/{name}/")]
    return found


def test_a_module_imports_only_from_its_own_layer_and_below():
    graph = {module: set(imports(module)) & set(SOURCES) for module in SOURCES}
    for module, used in graph.items():
        assert not [other for other in used if height(other) > height(module)], module
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle within a layer


def test_no_oracle_and_no_private_part_of_another_library_is_imported():
    for module in SOURCES:
        for package, *parts in (name.split("/") for name in imports(module)):
            is_table = module == "jaxmc/_src/core/sobol" and package == "scipy"
            assert (is_table or package not in ORACLES) and (
                package == "jaxmc" or "_src" not in parts
            ), module


def test_only_backend_and_tracing_know_about_platforms_and_versions():
    signs = r"default_backend|__version_info__|jax\.__version__|platform_dependent|xla_|JAX 0\."
    knowing = {module for module, text in SOURCES.items() if re.search(signs, text)}
    assert {module.split("/")[2] for module in knowing} == {"backend", "tracing"}


def test_the_tests_mirror_the_source():
    folders = {path.parent for path in Path(__file__).parent.rglob("*/test_*.py")}
    for folder in folders:
        assert (PACKAGE / "_src" / folder.relative_to(Path(__file__).parent)).is_dir()
