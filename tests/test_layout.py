"""The source keeps to the layers of the architecture page, and shows users only what the reference lists."""

import importlib
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IMPORT = re.compile(r"^\s*from (\.+)([\w.]*) c?import \(?\s*([\w, ]+)", re.MULTILINE)


def imports():
    """For each module, as a tuple of names within the package, those that it imports."""
    sources = [path for path in (ROOT / "sparsekit").rglob("*") if path.suffix in (".py", ".pyx", ".pxd")]
    names = {path: path.relative_to(ROOT / "sparsekit").with_suffix("").parts for path in sources}
    found = {name: set() for name in names.values()}
    for path, name in names.items():
        for dots, module, members in IMPORT.findall(path.read_text()):
            target = (*name[: -len(dots)], *filter(None, module.split(".")))
            for member in (part.split()[0] for part in members.split(",") if part.strip()):
                options = (*target, member), (*target, member, "__init__"), target, (*target, "__init__")
                found[name].add(next(option for option in options if option in found))
    return found


def test_imports_have_no_cycle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_imports_point_down_the_table_of_layers():
    table = (ROOT / "docs/architecture.md").read_text().split("## Layers")[1].split("##")[0]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[1]) for line in table.splitlines() if line.startswith("| `")]
    layer = {name: depth for depth, row in enumerate(rows) for name in row} | {"__init__": 0}
    shared = len(rows) - 1
    for source, targets in imports().items():
        assert [target for target in targets if layer.get(target[0], shared) < layer.get(source[0], shared)] == [], (
            source
        )


@pytest.mark.parametrize("name", ["", ".constraints", ".estimators", ".families", ".matrix", ".penalties"])
def test_every_public_name_is_declared(name):
    module = importlib.import_module(f"sparsekit{name}")
    assert {name for name in vars(module) if name[0] != "_"} - {"estimators"} == set(module.__all__)
