"""Help needs no numerical library, and a program cannot tell that the imports are lazy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sae_ssm
from sae_ssm import choices
from sae_ssm.cli.modelling import MODELS
from sae_ssm.components.sums import EFFECTS
from sae_ssm.families.standard import FAMILIES
from sae_ssm.options import OPTIONS
from sae_ssm.simulation import PAPERS
from sae_ssm.survey.direct_estimators import DIRECT

COMMANDS = ["demo", "direct", "fit", "update", "compare", "study"]


def fresh(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("line", "status"),
    [
        *((line, 0) for line in ["--help", "--version", *(f"{c} --help" for c in COMMANDS)]),
        *((line, 2) for line in ["", "fit", "fit t.csv --formula y~1 --model arima"]),
    ],
)
def test_help_and_usage_import_no_heavy_library(line, status):
    command = [sys.executable, "-X", "importtime", "-m", "sae_ssm", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {row.rpartition("|")[2].strip().split(".")[0] for row in done.stderr.splitlines()}
    assert done.returncode == status and "argparse" in imported
    assert not imported & {"numpy", "pandas", "scipy", "statsmodels", "matplotlib", "joblib"}


@pytest.mark.parametrize(
    ("offered", "known"),
    [
        (choices.MODEL_NAMES, MODELS),
        (OPTIONS["family"].choices, FAMILIES),
        (OPTIONS["effects"].choices, EFFECTS),
        (choices.DIRECT_NAMES, DIRECT),
        (choices.PAPER_NAMES, PAPERS),
    ],
)
def test_the_choices_are_the_librarys(offered, known):
    assert offered == tuple(known)


def test_type_checkers_see_the_same_names():
    tree = ast.parse(Path(sae_ssm.__file__).read_text(encoding="utf-8"))
    [typed] = (node.body for node in tree.body if isinstance(node, ast.If))
    homes = {alias.name: node.module for node in typed for alias in node.names}
    assert sorted(homes) == sorted(sae_ssm.__all__)
    for name, home in homes.items():
        assert getattr(sae_ssm, name) is getattr(sys.modules[home], name)


def test_everything_is_an_attribute_after_a_plain_import():
    fresh("""
import sys, sae_ssm
assert set(sae_ssm.__all__) <= set(dir(sae_ssm))
assert not any(hasattr(sae_ssm, name) for name in ["nothing", "no.thing", "__main__"])
assert not hasattr(sae_ssm.models, "nothing")
sae_ssm.cli.main.build_parser()
assert "numpy" not in sys.modules
sae_ssm.files.write.replacing, sae_ssm.data.overlap.rotation_acf, sae_ssm.survey.hajek
sae_ssm.gvf.smooth_variances, sae_ssm.results.prediction_results, sae_ssm.models.named.RaoYu
assert set(sae_ssm.__all__) <= set(vars(sae_ssm))
from sae_ssm import *
assert EBLUP3 is sae_ssm.EBLUP3 and simulation.farms
""")


def test_any_package_may_be_imported_first():
    """Another test shows that no modules import one another in a circle."""
    fresh("""
import importlib, pkgutil, sys, sae_ssm
for module in list(pkgutil.iter_modules(sae_ssm.__path__, "sae_ssm.")):
    for name in [name for name in sys.modules if name.startswith("sae_ssm")]:
        del sys.modules[name]
    importlib.import_module(module.name)
""")


def test_a_programs_warning_filters_outrank_those_of_statsmodels():
    fresh("""
import warnings, sae_ssm
warnings.simplefilter("ignore")
data = sae_ssm.datasets.load_panel()
model = sae_ssm.EBLUP3.from_formula("estimate ~ register", data, se="se")
assert not model.fit(method="reml", maxiter=0).converged
""")


def test_a_function_that_uses_the_package_goes_to_workers():
    fresh("""
import joblib, sae_ssm
def work(years):
    return list(sae_ssm.multiyear_acf(years))
assert joblib.Parallel(2)(joblib.delayed(work)(n) for n in (3, 5)) == [work(3), work(5)]
""")
