"""Figures from R's survey on generated records, frozen by tests/reference/make.R."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import survey

REFERENCE = Path(__file__).parents[1] / "reference"
DESIGNS = {
    "stratified": {"stratum": "stratum", "fpc": "units"},
    "clustered": {"psu": "psu"},
    "stratified_clusters": {"stratum": "stratum", "psu": "psu", "fpc": "psus"},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("estimator", ["expansion", "hajek"])
def test_domain_estimates_are_those_of_svyby(design, estimator):
    expected = json.loads((REFERENCE / "svyby.json").read_text())[design][estimator]
    records = pd.read_csv(REFERENCE / "generated_records.csv")
    sample = survey.Sample(records, y="y", area="area", weight="weight", **DESIGNS[design])
    table = getattr(survey, estimator)(sample)
    assert table.index.tolist() == expected["area"]
    for column in ("estimate", "variance"):  # closed forms, frozen to 13 digits
        assert_allclose(table[column], expected[column], rtol=1e-11)
