"""The source keeps to the layers of the architecture page, and shows users only what the reference lists."""

import ast
import importlib
import re
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "sparsekit"
SOURCES = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyx", ".pxd", ".pxi")]
IMPORT = re.compile(r"^\s*from (\.+)([\w.]*) c?import \(?\s*([\w, ]+)", re.MULTILINE)
TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## Packages")[1].split("##")[0]
LAYERS = [re.findall(r"`(\w+)/`", line.split("|")[1]) for line in TABLE.splitlines() if line.startswith("| `")]


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def imports():
    """For each module, as a tuple of names within the package, those that it imports."""
    found = {name_of(path): set() for path in SOURCES}
    for path in SOURCES:
        name = name_of(path)
        for dots, module, members in IMPORT.findall(path.read_text(encoding="utf-8")):
            target = (*name[: -len(dots)], *filter(None, module.split(".")))
            for member in (part.split()[0] for part in members.split(",") if part.strip()):
                options = (*target, member), (*target, member, "__init__"), target, (*target, "__init__")
                found[name].add(next(option for option in options if option in found))
    return found


def test_imports_have_no_cycle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_the_table_of_packages_is_the_listing():
    folders = {name_of(path)[0] for path in SOURCES} - {"__init__"}
    assert sorted(name for row in LAYERS for name in row) == sorted(folders)
    assert {name.lstrip("_") for name in folders} <= {path.name for path in (ROOT / "tests").iterdir()}


def test_imports_point_down_the_table():
    depth = {name: place for place, row in enumerate(LAYERS) for name in row} | {"__init__": -1}
    for source, targets in imports().items():
        assert [target for target in targets if target[0] != source[0] and depth[target[0]] <= depth[source[0]]] == []


def test_no_folder_is_crowded():
    modules = {(path.parent, path.stem) for path in SOURCES if path.stem != "__init__"}
    assert [item for item in Counter(folder for folder, _ in modules).items() if item[1] > 16] == []


def test_simd_loops_are_marked_in_a_way_that_msvc_accepts():
    sources = [*SOURCES, *PACKAGE.rglob("*.h")]
    assert [path.name for path in sources if "omp simd" in path.read_text(encoding="utf-8")] == ["simd.h"]


def test_packages_leave_each_others_private_attributes_alone():
    defined, used = defaultdict(lambda: {"_replace", "_asdict", "_fields", "_getframe"}), []
    for path in (path for path in SOURCES if path.suffix == ".py"):
        package = name_of(path)[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[package].add(node.id)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if ast.unparse(node.value) in ("self", "super()"):
                    defined[package].add(node.attr)
                else:
                    used.append((package, path.name, node.attr))
    assert [use for use in used if use[2] not in defined[use[0]]] == []


@pytest.mark.parametrize("name", ["", ".constraints", ".estimators", ".families", ".matrix", ".penalties"])
def test_every_public_name_is_declared(name):
    module = importlib.import_module(f"sparsekit{name}")
    assert {name for name in vars(module) if name[0] != "_"} - {"estimators"} == set(module.__all__)


def test_verify_reaches_nothing_in_the_solver():
    graph, reached, waiting = imports(), set(), [("_paths", "certificate", "verify")]
    while waiting:
        reached.add(module := waiting.pop())
        waiting += graph[module] - reached
    assert len(reached) > 20 and [module for module in reached if module[0] == "_solver"] == []
