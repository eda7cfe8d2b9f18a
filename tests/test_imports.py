"""Imports point down the layers of docs/architecture.md, and never go round in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "src/seamline").rglob("*.py")
}


def imported(module):
    """The modules that it names anywhere, in functions and for annotations too."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            inside = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in inside)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


# The top package names everything, and loads it only on use.
GRAPH = {
    module: set(imported(module)) & FILES.keys() - {"seamline"}
    for module in FILES.keys() - {"seamline"}
}


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(GRAPH).static_order()) == GRAPH.keys()


def test_imports_point_down_the_documented_layers():
    page = (ROOT / "docs/architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    names = [
        re.findall(r"`(\w+)", line.split("|")[1]) for line in page.splitlines() if "| `" in line
    ]
    depth = {name: at for at, name in enumerate(name for layer in names for name in layer)}
    assert depth.keys() == {module.split(".")[1] for module in GRAPH}
    upward = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others
        if depth[other.split(".")[1]] < depth[module.split(".")[1]]
    ]
    assert upward == []
