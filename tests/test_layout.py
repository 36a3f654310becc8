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
# An included file in a subfolder imports by absolute name, since Cython resolves dots from the including module.
IMPORT = re.compile(r"^\s*from (\.+|sparsekit\.)([\w.]*) c?import (?:\(([^)]*)\)|([\w, ]+))", re.MULTILINE)
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
TABLE = PAGE.split("## Packages")[1].split("##")[0]
LAYERS = [re.findall(r"`(\w+)/`", line.split("|")[1]) for line in TABLE.splitlines() if line.startswith("| `")]


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def text_of(path):
    return path.read_text(encoding="utf-8")


def code_of(path):
    """Without docstrings and comments."""
    return re.sub(r'(?s:""".*?""")|#.*', "", text_of(path))


def places_of(pattern, sources=SOURCES):
    return sorted(path.relative_to(PACKAGE).as_posix() for path in sources if re.search(pattern, code_of(path)))


def imports():
    """For each module, as a tuple of names within the package, those that it imports."""
    found = {name_of(path): set() for path in SOURCES}
    for path in SOURCES:
        name = name_of(path)
        for dots, module, *members in IMPORT.findall(text_of(path)):
            root = () if dots == "sparsekit." else name[: -len(dots)]
            target = (*root, *filter(None, module.split(".")))
            for member in (part.split()[0] for part in "".join(members).split(",") if part.strip()):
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


def test_every_file_and_class_that_the_architecture_page_names_exists():
    quoted = set(re.findall(r"`([^`]+)`", PAGE))
    folders = (PACKAGE, ROOT / "tests", ROOT / "docs", ROOT / "benchmarks")
    places = [f"{path.as_posix()}{'/' * path.is_dir()}" for folder in folders for path in [folder, *folder.rglob("*")]]
    files = {name for name in quoted if re.fullmatch(r"[\w/]+(/|\.(py|pyi|pyx|pxd|pxi|h|md))", name)}
    missing = {name for name in files if not any(place.endswith(f"/{name}") for place in places)}
    assert len(files) > 100 and missing == {"_name.py", "_name.pxi"}  # which a recipe tells the reader to write
    words = set(re.findall(r"\w+", " ".join(map(code_of, SOURCES))))
    names = {word for name in quoted - files if re.fullmatch(r"[\w.]+", name) for word in name.split(".") if word}
    assert names - words <= {"pxi", "py"}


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


def test_a_package_is_imported_through_its_facade():
    """Compiled modules cimport each other's declarations directly, and `_core` is a box of separate tools."""
    for path in (path for path in SOURCES if path.suffix == ".py" and name_of(path) != ("__init__",)):
        source = name_of(path)
        for node in ast.walk(ast.parse(text_of(path))):
            if not isinstance(node, ast.ImportFrom) or node.level != len(source) or node.module is None:
                continue
            package, _, inner = node.module.partition(".")
            if package not in (source[0], "_core"):
                assert inner in ("", "_internal"), source
                offered = importlib.import_module(f"sparsekit.{node.module}").__all__
                assert {alias.name for alias in node.names} - {*offered, "_internal"} == set(), source


def test_no_class_name_is_defined_twice():
    modules = defaultdict(set)
    for path in (path for path in SOURCES if path.suffix != ".pxd"):
        for name in re.findall(r"^(?:cdef )?class (\w+)", code_of(path), re.MULTILINE):
            modules[name].add(name_of(path))
    del modules["ConvergenceWarning"]  # the estimators' one is also scikit-learn's, and old pickles name both
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}


def test_each_shared_service_is_in_one_place():
    assert places_of(r"warnings\.warn|stacklevel") == ["_core/errors.py"]
    assert places_of(r"matplotlib\.pyplot") == ["_core/display/figures.py"]
    assert [place for place in places_of(r"Thread\(|ThreadPool") if not place.startswith("_core/threads/")] == []


@pytest.mark.parametrize("package", ["families", "penalties"])
def test_only_its_own_package_tests_the_class_of_a_family_or_a_penalty(package):
    module = importlib.import_module(f"sparsekit.{package}")
    names = "|".join(set(module.__all__) - {"Family", "Surv"})
    others = [path for path in SOURCES if name_of(path)[0] != package]
    assert (
        places_of(
            rf"(isinstance\(.*, |issubclass\(.*, |type\(.*\) (is|in|not in|is not) )[\w |(,]*\b({names})\b", others
        )
        == []
    )


def test_no_message_steers_the_code():
    comparisons = (
        r"(stop_reason|str\(error\)|message) *(==|!=|\.startswith|\.endswith)| in [\w.]*(stop_reason|str\(error\))"
    )
    assert places_of(comparisons) == ["_paths/path_file.py"]  # which must recognise an old file's relaxed path


def test_no_loop_hides_a_condition_in_its_range():
    assert places_of(r"\bin p?range\([^()\n]* if ") == []


def top_level_names(path):
    code = code_of(path)
    defined = re.findall(r"^(?:c?p?def|cdef class|cdef struct|cdef enum)\b[^=\n(:]*?(\w+) *[(:=]", code, re.MULTILINE)
    for members in re.findall(r"^cdef enum.*:\n((?:(?: .*)?\n)+)", code, re.MULTILINE):
        defined += re.findall(r"^ +(\w+)", members, re.MULTILINE)
    return set(defined) - {"enum", "nogil"}


@pytest.mark.parametrize(
    "module", [path for path in SOURCES if "\ninclude " in text_of(path)], ids=lambda path: path.parent.name
)
def test_each_included_file_says_which_files_above_it_it_uses(module):
    included = re.findall(r'^include "(.*)"', text_of(module), re.MULTILINE)
    names = {file: top_level_names(module.parent / file) for file in included}
    for place, file in enumerate(included):
        path = module.parent / file
        header = " ".join(re.findall(r"^# Uses: ((?:.*,\n#)*.*)", text_of(path), re.MULTILINE))
        assert header, file
        declared = set(re.findall(r"[\w/]+\.pxi", header))
        # A name that this file binds itself, as a method, a variable or an argument, is not another file's.
        code = code_of(path)
        own = set(re.findall(r"(?:double|int|bint|void|Py_ssize_t|def)[*&\]: ]+(?=(\w+))", code)) | names[file]
        own |= set(re.findall(r"(\w+) [-+*/]?= ", code))
        words = set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", code)) - own
        assert {other: words & names[other] for other in set(included) - declared if words & names[other]} == {}, file
        assert declared <= set(included[:place]), file
