"""Figures from R's survey and sae, and Table 1 of Kott (1989)."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import survey
from tests.panels import shared, shared_csv

DESIGNS = {"stratified": {"stratum": "stype"}, "clustered": {"psu": "dnum"}}


def schools(design):
    return survey.Sample(
        shared_csv(f"reference/schools_{design}.csv"),
        y="api00",
        area="cnum",
        weight="pw",
        fpc="fpc",
        group="stype",
        population=shared_csv("reference/schools_population.csv"),
        **DESIGNS[design],
    )


@pytest.mark.filterwarnings("ignore:The variance is 0")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimator", ["expansion", "hajek"])
def test_domain_estimates(design, estimator):
    expected = json.loads(shared("reference/schools.json").read_text())[design][estimator]
    table = getattr(survey, estimator)(schools(design))
    assert len(table) == 57
    assert_allclose(table.loc[expected["area"], "estimate"], expected["estimate"], rtol=1e-8)
    assert_allclose(
        table.loc[expected["area"], "variance"], expected["variance"], rtol=1e-8, atol=1e-20
    )


def test_synthetic():
    expected = json.loads(shared("reference/schools.json").read_text())["synthetic"]
    table = survey.synthetic(schools("stratified"))
    assert_allclose(table.loc[expected["area"], "estimate"], expected["estimate"], rtol=1e-6)


def test_kotts_table_1():
    lines = [line.split("\t") for line in shared("papers/kott-1989.txt").read_text().splitlines()]
    rows = [line[2:] for line in lines if len(line) == 7 and line[1].isdigit()]
    names = ["direct", "estimate", "direct_variance", "printed", "alpha"]
    table = pd.DataFrame(rows, columns=names).astype(float)
    table["variance"] = survey.kott_variance(
        *(table[n] for n in ("direct", "estimate", "alpha", "direct_variance"))
    )
    # Half a unit in the last printed place of alpha, d, e and the two variances.
    rounding = (
        0.001 * table["direct_variance"] + 0.2 * (table["direct"] - table["estimate"]).abs() + 0.11
    )
    assert np.all((table["variance"] - table["printed"]).abs() <= rounding)
    found = survey.kott_comparison(table)
    assert (
        found[["domains", "below", "negative"]].tolist() == [24, 18, 2] and found["pvalue"] < 0.05
    )
    assert_allclose(found[["mse_reduction", "se_reduction"]], [0.406, 0.229], atol=5e-4)
