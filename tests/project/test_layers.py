"""Imports run one way through the layers."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: These know nothing of finite elements.
PLAIN = ["data", "bayes", "storage"]
ORDER = [
    "runtime",
    *PLAIN,
    *"model codegen fem estimation affine maps reduction checks workflows plotting".split(),
]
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
    assert {module.split(".")[1] for module in IMPORTS} == set(ORDER)


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_only_those_below_it(layer):
    own = {name.split(".")[1] for name in used_by(layer) if name.startswith("firedrake_goal")}
    assert own <= set(ORDER[: ORDER.index(layer) + 1])


@pytest.mark.parametrize("layer", PLAIN)
def test_a_plain_layer_imports_no_finite_element_package(layer):
    assert not {name.split(".")[0] for name in used_by(layer)} & FINITE_ELEMENTS


def test_bayes_samples_with_firedrake_blocked():
    # The package's own `__init__` imports Firedrake, so an empty package stands in for it.
    code = f"""
import sys, types
sys.modules.update(dict.fromkeys({sorted(FINITE_ELEMENTS)}))
package = sys.modules["firedrake_goal"] = types.ModuleType("firedrake_goal")
package.__path__ = [{str(ROOT / "firedrake_goal")!r}]
import densities, firedrake_goal.storage.files, firedrake_goal.storage.tree
from scipy.stats import norm
target = densities.posterior({{"a": norm()}}, lambda x: x, 2, 1)
print(densities.run(target, 500, tune=100).kept["x"].mean())
"""
    mean = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "tests")
    assert float(mean) == pytest.approx(1, abs=0.1)


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)
