"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import sae_ssm

PACKAGE = Path(sae_ssm.__file__).parent
SOURCE = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("_")
}


def imports(module):
    """The package's modules that one imports, anywhere in its text."""
    for node in ast.walk(ast.parse(SOURCE[module])):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sae_ssm"):
            for alias in node.names:
                base = node.module.split(".")[1:]
                named = [*base, alias.name], [*base, alias.name, "__init__"], base
                found = (".".join(parts) for parts in (*named, [*base, "__init__"]))
                yield next(name for name in found if name in SOURCE)


GRAPH = {module: set(imports(module)) for module in SOURCE}


def package(module):
    return module.split(".")[0]


def test_no_circle_of_imports():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(SOURCE)


def test_packages_import_only_those_above_them_in_the_table():
    page = (PACKAGE.parent / "docs/architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| (`[^|]*)\|", page, re.MULTILINE)))
    assert {package(module) for module in SOURCE if "." in module} <= set(order)
    for module, used in GRAPH.items():
        for other in used:
            if {package(module), package(other)} <= set(order):
                assert order.index(package(other)) <= order.index(package(module)), (module, other)


def test_data_stand_alone():
    used = {package(other) for m in GRAPH if package(m) == "data" for other in GRAPH[m]}
    assert used and not used & {"engines", "estimation", "solving"}


def test_reporting_reads_no_private_member():
    texts = [text for module, text in SOURCE.items() if package(module) == "reporting"]
    assert texts and re.findall(r"\b(?!self\b)\w+\._[a-z]\w*", "".join(texts)) == []


def test_whole_matrices_have_one_reader():
    readers = {m for m, text in SOURCE.items() if re.search(r"(posterior|covariance)\.whole", text)}
    assert readers - {"engines.posterior", "engines.covariances"} == {"estimation.traces"}


def test_no_two_files_have_one_name():
    names = Counter(module.split(".")[-1] for module in SOURCE)
    assert [name for name, count in names.items() if count > 1] == ["__init__"]
