"""The package's folders import one way, and the top level stays tidy."""

import ast
import subprocess
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "snstream"

# From the bottom up. Each may import itself and those before it.
LAYERS = [
    *("errors", "model", "kernels", "io", "execution", "fitting", "search", "refit"),
    *("workflows", "estimators", "report", "cli"),
]
TOP_FOLDERS = {".ci", "benchmarks", "docs", "examples", "scripts", "snstream", "tests"}
TOP_FILES = {
    ".gitattributes",
    ".gitignore",
    "CHANGELOG.md",
    "LICENSE",
    "README.md",
    "pyproject.toml",
}


def _imports(layer):
    """Each (file, dotted name) that the layer imports, within functions too."""
    for path in [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]:
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_below_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    own = [(file, name) for file, name in _imports(layer) if name.startswith("snstream.")]
    assert [(file, name) for file, name in own if name.split(".")[1] not in allowed] == []


def test_only_the_kernels_are_compiled():
    users = {layer for layer in LAYERS for _, name in _imports(layer) if name.startswith("numba.")}
    assert users == {"kernels"}


def test_every_part_of_the_package_is_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__", "__main__"}


def test_the_top_level_holds_nothing_stray():
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines()
    assert {name.split("/")[0] for name in tracked} <= TOP_FOLDERS | TOP_FILES
