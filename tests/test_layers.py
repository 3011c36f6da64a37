"""Imports point one way between the layers."""

import ast
from pathlib import Path

import rhpe_jax

PACKAGE = Path(rhpe_jax.__file__).parent
LAYERS = [
    "_core",
    "_numpy",
    "_analysis",
    "_native",
    "_linalg",
    "_measures",
    "_inner",
    "_verdict",
    "_outer",
    "_transforms",
    "_api",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def imports_of_the_package():
    for layer in LAYERS:
        for path in (PACKAGE / layer).rglob("*.py"):
            yield from ((layer, path.name, names[1:]) for names in imports(path) if names[0] == "rhpe_jax")


def test_every_module_is_in_a_layer():
    assert {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} == {*LAYERS, "__init__.py"}


def test_no_layer_imports_one_above_it():
    found = imports_of_the_package()
    assert [(layer, file) for layer, file, names in found if LAYERS.index(names[0]) > LAYERS.index(layer)] == []


def test_back_ends_are_known_only_by_their_protocol():
    above = [names for layer, _, names in imports_of_the_package() if layer != "_linalg"]
    assert {names[1] for names in above if names[0] == "_linalg"} <= {"model", "choice", "solvers", "linear_maps"}


def test_only_public_parts_of_jax_are_imported():
    assert [path.name for path in PACKAGE.rglob("*.py") for names in imports(path) if "_src" in names] == []
