"""Every example in the manual runs, and so does every notebook."""

import re
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import sae_ssm
from sae_ssm import survey
from sae_ssm.cli.main import main
from sae_ssm.refusals import FEATURES, REFUSALS

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
RELEASES = ["5a6f332", "643b3dc"]


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def git(*words):
    try:
        return subprocess.check_output(["git", "-C", ROOT, *words], encoding="utf-8")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs git and the repository's history")


def rows(page):
    """The cells of every table's rows."""
    lines = re.findall(r"^\|(.*)\|$", text(page), re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")] for line in lines]


@pytest.mark.parametrize("page", [page for page in PAGES if re.search(r"```\w", text(page))])
def test_the_examples_run(page, workspace, capsys):
    assert run_examples(text(page), capsys) > 0


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")  # a release may add warnings
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_manuals_examples_still_run(release, workspace, capsys):
    pages = git("ls-tree", "-r", "--name-only", release, "README.md", "docs").split()
    texts = [git("show", f"{release}:{page}") for page in pages if page.endswith(".md")]
    assert sum(run_examples(page, capsys, may_add=True) for page in texts) > 20


def alike(line, other):
    """Averaged errors rest on chosen points, which another SciPy may choose otherwise."""

    def same(one, two):
        if not all(re.fullmatch(r"-?\d+\.\d+|\d{3}", word) for word in (one, two)):
            return one == two
        return float(one) == pytest.approx(float(two), rel=0.02, abs=0.21 * (one[-2] == "."))

    return len(line) == len(other) and all(map(same, line, other))


def run_examples(page, capsys, may_add=False):
    """Run and count them. A block of text is what the example before it prints.

    With `may_add` more lines may be printed, as when `select` has come to try more.
    """
    scope, count = {}, 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        printed = capsys.readouterr().out
        if language == "python":
            exec(code, scope)
            count += 1
        elif language == "text":
            found, shown = ([line.split() for line in x.splitlines()] for x in (printed, code))
            found, shown = ([line for line in lines if line] for lines in (found, shown))
            rest = iter(found)
            assert may_add or len(found) == len(shown)
            assert [line for line in shown if not any(alike(line, x) for x in rest)] == []
        for line in re.findall(r"^sae-ssm (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(line)) == 0
            count += 1
    return count


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
@pytest.mark.parametrize("page", ["survey.md", "from-r.md"])
def test_the_calls_in_the_tables_run(page, workspace):
    data = sae_ssm.datasets.load_panel().eval("y = estimate\nx = register\nv = se ** 2")
    scope = {**vars(sae_ssm), **vars(survey), "d": data}
    scope["edges"] = [("001", "002"), ("002", "003")]
    scope["s"] = sae_ssm.simulation.paper_study("1991").replicate(0)[0]
    scope["res"] = sae_ssm.EBLUP2.from_formula("y ~ x", data, variance="v").fit()
    tables = "\n".join(line for line in text(page).splitlines() if line.startswith("|"))
    calls = [c for c in re.findall(r"`([^`]*)`", tables) if c.endswith(")") and "(g)" not in c]
    assert len(calls) > 10
    for call in calls:
        assert eval(call, scope) is not None


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
def test_the_options_for_each_kind_of_data_make_a_model():
    data = sae_ssm.datasets.load_rates().query("rate > 1")
    data = data.eval("variance = se ** 2\ncv = se / rate\nmoe = se\nlower = rate / 2\nupper = 30")
    quarters = {year: f"{2020 + i // 4}Q{i % 4 + 1}" for i, year in enumerate(range(2015, 2025))}
    data = data.assign(time=data["time"].map(quarters)).query("rate < n")
    scope = {"sae_ssm": sae_ssm, "edges": [("001", "002"), ("002", "003")]}
    cells = " ".join(row[-1] for row in rows("which-call.md"))
    given = [eval(f"dict({code})", scope) for code in re.findall(r"`(\w+=[^`]+)`", cells)]
    assert len(given) > 15
    for options in given:
        stated = options.keys() & {"se", "variance", "cv", "moe", "lower", "trials"}
        family, errors = (
            "poisson" if "exposure" in options else "binomial",
            {} if stated else {"se": "se"},
        )
        table = pd.concat({"a": data, "b": data}, names=["kind"]) if "series" in options else data
        if "source" in options:
            table = pd.concat({1: data, 2: data}, names=[options["source"]]).reset_index(0)
        table = table.assign(deprivation_se=0.1, least=0.0, most=5.0)
        setup = {"family": family} | errors | options
        sae_ssm.EBLUP3.from_formula("rate ~ deprivation", table, **setup)


def test_the_readme_gives_the_scoreboards_ranges():
    board = rows("validation.md")
    columns = [board[0].index(c) for c in ("MSE", "cells", "worst period", "top tenth", "regions")]
    board = [row for row in board[2:] if len(row) == len(board[0]) and row[0].isalpha()]
    board = [row for row in board if row[0] != "panel"]
    claimed = {row[0]: row[1:] for row in rows("README.md") if len(row) == len(columns) + 1}
    for name in {row[1] for row in board} - {"Fay-Herriot"}:
        figures = [sorted({row[i] for row in board if row[1] == name}, key=float) for i in columns]
        assert claimed[name] == [" to ".join(dict.fromkeys([f[0], f[-1]])) for f in figures]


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


def test_the_manual_prints_every_refusal():
    printed = [row for row in rows("limits.md") if len(row) == 3][2:]
    assert printed == [[FEATURES[one], FEATURES[other], why] for one, other, why, _ in REFUSALS]


@pytest.mark.parametrize("page", ["architecture.md", "CONTRIBUTING.md"])
def test_the_files_that_are_named_exist(page):
    names = re.findall(r"`(\w+/[\w/]+\.\w+)`", text(page))
    assert names and all((ROOT / n).exists() or (ROOT / "sae_ssm" / n).exists() for n in names)


@pytest.mark.parametrize("release", RELEASES)
def test_the_version_has_moved_since_each_release(release):
    (old,) = re.findall(r'__version__ = "(.*)"', git("show", f"{release}:sae_ssm/__init__.py"))
    assert [*map(int, sae_ssm.__version__.split("."))] > [*map(int, old.split("."))]
    assert f"\nversion: {sae_ssm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
