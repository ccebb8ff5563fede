"""The package keeps the shape that docs/architecture.md describes."""

import ast
import re
import tomllib
from collections import Counter
from pathlib import Path

import grimp
import networkx

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT / "ncs_sim").as_posix(): path.read_text("utf-8")
    for path in (ROOT / "ncs_sim").rglob("*.py")
}


def files_with(pattern):
    return sorted(name for name, text in SOURCES.items() if re.search(pattern, text))


def test_no_import_cycle_even_through_type_checking():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    (layers,) = settings["tool"]["importlinter"]["contracts"]
    imports = grimp.build_graph("ncs_sim", cache_dir=None)
    graph = networkx.DiGraph(
        (module, imported)
        for module in imports.modules
        for imported in imports.find_modules_directly_imported_by(module)
        if f"{module} -> {imported}" not in layers["ignored_imports"]
    )
    assert len(graph) > 100
    assert [part for part in networkx.strongly_connected_components(graph) if len(part) > 1] == []


def test_only_the_public_names_of_simpy_are_used():
    assert files_with(r"(clock|env)\._(now|queue|eid)\b") == []
    with_events = set(files_with(r"simpy|Alarm"))
    assert with_events & set(files_with(r"\._(now|eid|value|ok|defused)\b(?!\()")) == set()


def test_only_the_clock_knows_the_length_of_a_tick():
    assert files_with(r"(?<![\w.])(1e12|10\*\*12)\b") == ["core/clock.py"]


def test_no_public_class_name_stands_for_two_things():
    names = Counter(
        node.name
        for text in SOURCES.values()
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_report_reads_only_public_fields():
    private = [
        f"{name}: {ast.unparse(node)}"
        for name, text in SOURCES.items()
        if name.startswith(("report/", "storage/", "cli/"))
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*[a-z]", node.attr)
        if ast.unparse(node.value) not in ("self", "cls")
        and node.attr not in ("_asdict", "_replace")
    ]
    assert private == []
