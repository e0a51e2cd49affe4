"""The package's folders import one way, and the top level stays tidy."""

import ast
import re
import subprocess
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "snstream"

# From the bottom up. Each may import itself and those before it.
LAYERS = [
    *("errors", "model", "kernels", "io", "execution", "ledger", "fitting", "search", "refit"),
    *("topics", "curation", "workflows", "report", "estimators", "cli"),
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


def _nodes(path):
    return ast.walk(ast.parse(path.read_bytes()))


def _imported_by(path):
    """Each dotted name, within functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in _nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def _imports(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]:
        yield from ((path.name, name) for name in _imported_by(path))


def test_no_modules_import_each_other():
    """The packages' own files are left out: they only hand on names, on first use."""
    paths = [path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {
        module: {part for name in _imported_by(path) for part in (name, name.rpartition(".")[0])}
        for module, path in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= modules.keys()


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


def test_the_commands_do_without_the_estimators():
    assert [file for file, name in _imports("cli") if name.startswith("snstream.estimators")] == []


def _names(layer):
    """The private names that a layer defines, and those that it reaches for on other objects."""
    defined, used = {"_replace", "_asdict", "_fields"}, set()  # public, on named tuples
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                (defined if own else used).add(node.attr)
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
                used.update(str(a.value) for a in node.args[1:2] if isinstance(a, ast.Constant))
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize("layer", ["workflows", "report", "estimators", "cli"])
def test_no_face_touches_the_private_members_of_another(layer):
    defined, used = _names(layer)
    assert used - defined == set()
    assert [name for _, name in _imports(layer) if re.search(r"\._[a-z]", name, re.I)] == []
