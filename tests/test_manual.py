"""Every example in the manual runs, and so does every notebook."""

import ast
import re
import shlex
from pathlib import Path

import pytest
from statsmodels.tsa.statespace.mlemodel import MLEResults

import sae_ssm
from sae_ssm import survey
from sae_ssm.cli.main import main
from sae_ssm.engines.conditioned import FilterOutput

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in text(page)])
def test_the_examples_run(page, workspace):
    scope, count = {}, 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text(page), re.DOTALL):
        if language == "python":
            exec(code, scope)
            count += 1
        for line in re.findall(r"^sae-ssm (.*)", code, re.MULTILINE):
            assert main(shlex.split(line)) == 0
            count += 1
    assert count > 0


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
@pytest.mark.parametrize("page", ["survey.md", "from-r.md"])
def test_the_calls_in_the_tables_run(page, workspace):
    data = sae_ssm.datasets.load_panel().eval("y = estimate\nx = register\nv = se ** 2")
    scope = {**vars(sae_ssm), **vars(survey), "d": data}
    scope["edges"] = [("001", "002"), ("002", "003")]
    scope["s"] = sae_ssm.simulation.paper_study("1991").replicate(0)[0]
    scope["res"] = sae_ssm.EBLUP2.from_formula("y ~ x", data, variance="v").fit()
    rows = "\n".join(line for line in text(page).splitlines() if line.startswith("|"))
    calls = [c for c in re.findall(r"`([^`]*)`", rows) if c.endswith(")") and "(g)" not in c]
    assert len(calls) > 10
    for call in calls:
        assert eval(call, scope) is not None


def test_the_api_page_has_every_public_name():
    names = [*sae_ssm.__all__, *survey.__all__, *sae_ssm.simulation.__all__]
    names += [name for name in vars(sae_ssm.plots) if name.startswith("plot_")]
    names += [
        name
        for name in vars(sae_ssm.EBLUPResults)
        if name[0] != "_" and name not in dir(MLEResults)
    ]
    names = [
        name
        for name in names
        if not hasattr(FilterOutput, name) and not re.search("diffuse|default", name)
    ]
    assert [name for name in names if f"`{name}`" not in text("api.md")] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", text(page))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore")  # the kernel's own libraries
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run_and_keep_their_output(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_imports_flow_one_way():
    """A package imports only from those before it in this order."""
    order = (
        "exceptions refusals linalg memory progress families components engines estimation parallel"
    )
    order += " datasets files data gvf survey reporting plots results models"
    rank = {name: i for i, name in enumerate([*order.split(), "comparison", "simulation", "cli"])}
    package = Path(sae_ssm.__file__).parent
    for path in package.rglob("[!_]*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sae_ssm"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(rank[name] <= rank[own] for name in used), (path, used)
