"""The package and its tests keep the shape that the design and CONTRIBUTING.md describe."""

import ast
import re

import networkx as nx
from cores import ROOT

TESTS = ROOT / "tests"
ROOMS = """
    errors host stepping ir capture trace plan backends runtime specialize fallback dispatch
    scanning loops modules
"""


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_go_one_way():
    order = ROOMS.split()
    for position, room in enumerate(order):
        place = ROOT / "flexsn" / room
        paths = list(place.rglob("*.py")) or [place.with_suffix(".py")]
        for path in paths:
            for name in imported_by(path):
                if name.startswith("flexsn."):
                    assert name.split(".")[1] in order[: position + 1], (path, name)


def test_no_modules_import_each_other():
    """That counts imports for the sake of types, and those inside functions."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "flexsn").rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for name in imported_by(path):
            graph.add_edges_from(
                (module, each) for each in (name, name.rpartition(".")[0]) if each in paths
            )
    assert graph.number_of_edges() > len(paths) and [*nx.simple_cycles(graph)] == []


def test_no_test_file_is_imported():
    """The text is searched, since the scripts that tests run in new processes are strings."""
    names = "|".join({path.stem for path in TESTS.rglob("test_*.py")})
    statement = re.compile(rf"\b(from|import) [\w., ]*\b({names})\b(?!\.py)")
    for path in TESTS.rglob("*.py"):
        found = statement.search(path.read_text(encoding="utf-8"))
        assert not found, f"{path}: {found[0]}. Move what is shared to a support module."


def test_no_folder_of_tests_is_a_package():
    """With an `__init__.py`, the folder `trace` would hide Python's own module of that name."""
    folders = {path.parent for path in TESTS.rglob("test_*.py")}
    assert [folder for folder in folders if (folder / "__init__.py").exists()] == []


def test_the_plain_loop_imports_none_of_the_compiler():
    for path in (ROOT / "flexsn/stepping").glob("*.py"):
        rooms = {name.split(".")[1] for name in imported_by(path) if name.startswith("flexsn.")}
        assert rooms <= {"errors", "host", "stepping"}, path


def test_loops_reach_the_compiler_only_through_scanning():
    for path in (ROOT / "flexsn/loops").glob("*.py"):
        rooms = {name.split(".")[1] for name in imported_by(path) if name.startswith("flexsn.")}
        assert rooms <= {
            "errors",
            "host",
            "stepping",
            "capture",
            "scanning",
            "loops",
            "dispatch",
        }, path
