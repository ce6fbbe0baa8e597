"""A folder imports only from those before it in its list, also inside functions."""

import ast
from importlib.util import resolve_name

import pytest

from tests.support.paths import ROOT

LAYERS = {
    "oslalm_gpu": "core model projections backends analytic sources prepare io sources.files plan problem "
    "solvers "
    "distributed estimate refine checkpoints solve pipeline simulate report doctor cli torch",
    "oslalm_gpu.io": "options files stacks volumes scans checkpoint_file",
}


def imported(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_no_layer_imports_a_later_one(package):
    order, folder = LAYERS[package].split(), ROOT / package.replace(".", "/")

    def layer_of(name):
        """The innermost that holds this module."""
        holding = [layer for layer in order if f"{name}.".startswith(f"{package}.{layer}.")]
        return max(holding, key=len, default=None)

    files = {
        path: layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for path in folder.rglob("*.py")
    }
    assert {layer or path.stem for path, layer in files.items()} - {"__init__", "__main__"} == set(order)
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path, layer in files.items()
        if layer
        for name in imported(path)
        if name.startswith(f"{package}.")
        and name != f"{package}.__version__"
        and layer_of(name) not in order[: order.index(layer) + 1]
    ]
    assert upward == []


def test_the_tests_mirror_the_layers():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/__init__.py")}
    assert folders - {"support"} <= set(LAYERS["oslalm_gpu"].split())
