"""Imports run one way through the layers."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHARED = {"errors", "memory", "structure", "version"}
ORDER = "modelling estimation reduction inference estimate pair calibration plotting".split()
FINITE_ELEMENTS = {"firedrake", "ufl", "pyadjoint", "pyop2", "petsc4py", "petsctools"}


def imports(path):
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from [module] if node.module else (f"{module}.{a.name}" for a in node.names)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path))
    for path in sorted((ROOT / "firedrake_goal").rglob("*.py"))
    if path != ROOT / "firedrake_goal/__init__.py"
}


def used_by(layer):
    return {name for key, names in IMPORTS.items() if key.split(".")[1] == layer for name in names}


def test_every_module_is_in_a_layer():
    assert {module.split(".")[1] for module in IMPORTS} == SHARED | set(ORDER)


@pytest.mark.parametrize("layer", [*sorted(SHARED), *ORDER])
def test_a_layer_imports_only_those_below_it(layer):
    own = {name.split(".")[1] for name in used_by(layer) if name.startswith("firedrake_goal")}
    below = [] if layer in SHARED | {"inference"} else ORDER[: ORDER.index(layer)]
    assert own <= {layer, *SHARED, *below}


@pytest.mark.parametrize("layer", [*sorted(SHARED), "inference"])
def test_inference_needs_no_firedrake(layer):
    assert not {name.split(".")[0] for name in used_by(layer)} & FINITE_ELEMENTS


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)
