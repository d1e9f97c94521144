"""Replicate weights against R's svrepdesign, frozen by tests/reference/make.R.

Any warning that a test does not expect fails it, so sound replicates must raise none.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sae_ssm import survey
from sae_ssm.exceptions import DataError, EstimationWarning

REFERENCE = Path(__file__).parents[1] / "reference"
FIGURES = json.loads((REFERENCE / "svrepdesign.json").read_text())
PSUS = np.repeat([6, 8, 10], [6, 8, 10])
#: R's case: the set of factors, and our options.
CASES = {kind: (kind, {"type": kind}) for kind in ("jk1", "jk2", "jkn", "brr", "bootstrap", "sdr")}
CASES |= {
    "fay": ("fay", {"type": "fay", "rho": 0.3}),
    "acs": ("sdr", {"type": "sdr"}),
    "negative": ("negative", {"type": "sdr"}),
    "factors": ("fay", {"type": "fay", "rho": 0.3, "factors": True}),
    "scale": ("jk1", {"type": "jk1", "scale": 0.7}),
    "rscales": ("jk2", {"scale": 0.5 * np.arange(12) / 6}),
    "fpc": ("jkn", {"scale": (1 - 1 / PSUS) * np.repeat([0.9, 0.8, 0.7], [6, 8, 10])}),
    "average": ("fay", {"scale": 2 / 15}),
}


def records(case):
    prefix, options = CASES[case]
    data = pd.read_csv(REFERENCE / "generated_records.csv").eval("x = weight + stratum")
    factors = pd.read_csv(REFERENCE / "generated_factors.csv", index_col="psu")
    factors = factors.filter(regex=f"^{prefix}_").loc[data["psu"]].set_axis(data.index)
    data = data.join(factors if "factors" in options else factors.mul(data["weight"], axis=0))
    return data, {"weights": list(factors), **options}


def sample(data, options, **more):
    options = {f"replicate_{name}": value for name, value in (options | more).items()}
    columns = {name: name for name in ("y", "x", "area", "weight", "stratum")}
    return survey.Sample(data, **columns, **options)


def assert_as_in_r(found, case, centre="full"):
    for estimator, expected in FIGURES[case][centre].items():
        table = getattr(survey, estimator)(found)
        for column, values in expected.items():
            assert_allclose(table[column], values, rtol=1e-10)


@pytest.mark.parametrize("centre", ["full", "mean"])
@pytest.mark.parametrize("case", CASES)
def test_each_option_gives_the_figures_of_r(case, centre):
    assert_as_in_r(sample(*records(case), centre=centre), case, centre)


@pytest.mark.parametrize("centre", ["full", "mean"])
def test_a_record_with_no_full_weight_counts_in_its_replicates_only(centre):
    data, options = records("sdr")
    data.loc[[2, 39, 76], "weight"] = 0
    with pytest.warns(EstimationWarning, match="3 record.*drop those records"):
        found = sample(data, options, centre=centre)
    assert_as_in_r(found, "zeroed", centre)
    kept = data[data["weight"] > 0].groupby("area")["y"]
    assert survey.ratio(found)["n"].tolist() == kept.size().tolist()
    assert_allclose(found.records.areas.squares[0], kept.var(ddof=0) * kept.size())


def test_jkn_knows_a_paired_jackknife():
    data, options = records("jk2")
    assert_as_in_r(sample(data.assign(stratum=(data["psu"] + 1) // 2), options, type="jkn"), "jk2")
    with pytest.raises(DataError, match="List all the replicates"):
        data, options = records("jkn")
        sample(data, options, weights=options["weights"][5:])


def test_jkn_on_an_extract_that_lacks_some_psus_and_strata():
    data, options = records("jkn")
    data["area"] = (data["psu"] > 2) & (data["stratum"] < 3)
    whole, part = (survey.hajek(sample(d, options)) for d in (data, data[data["area"]]))
    assert_allclose(part["variance"], whole["variance"].iloc[1:], rtol=1e-12)


STRAYS = {
    "is a flag": lambda data: 1,
    "is a flag.": lambda data: data["psu"] % 2,
    "is an identifier": lambda data: np.random.default_rng(0).permutation(120) + 1,
    "is an identifier.": lambda data: 2019000 + data.index // 2,
    "repeats the full weight": lambda data: data["weight"] + 1e-4,
}


@pytest.mark.parametrize("case", ["jk1", "brr", "fay", "bootstrap", "sdr"])
@pytest.mark.parametrize("stray", STRAYS)
def test_a_column_that_is_no_replicate_is_left_out(stray, case):
    data, options = records(case)
    with pytest.warns(EstimationWarning, match=f"'extra' {stray}"):
        found = sample(
            data.assign(extra=STRAYS[stray]), options, weights=["extra", *options["weights"]]
        )
    assert_as_in_r(found, case)


def test_the_full_weight_is_left_out_by_name():
    data, options = records("sdr")
    with pytest.warns(EstimationWarning, match="'weight' is the full weight"):
        assert_as_in_r(sample(data, options, weights=["weight", *options["weights"]]), "sdr")


def test_the_unused_replicates_of_a_paired_jackknife_add_nothing():
    data, options = records("jk2")
    found = sample(data.eval("spare = weight"), options, weights=[*options["weights"], "spare"])
    assert_as_in_r(found, "jk2")


def test_a_column_in_other_units_is_named():
    data, options = records("fay")
    with pytest.raises(DataError, match="'fay_3' in replicate_weights= is 0.0"):
        sample(data.eval("fay_3 = fay_3 / weight"), options)


def test_a_column_of_the_right_size_that_ignores_the_weights_is_named():
    data, options = records("fay")
    data = pd.concat([data] * 5, ignore_index=True)
    data["age"] = np.random.default_rng(0).integers(1, 25, len(data))
    with pytest.warns(EstimationWarning, match="'age' in replicate_weights= does not rise"):
        sample(data, options, weights=[*options["weights"], "age"])


@pytest.mark.parametrize("mean_of_one", [False, True])
def test_factors_are_not_taken_for_weights_nor_weights_for_factors(mean_of_one):
    data, options = records("factors")
    data["weight"] /= data["weight"].mean() if mean_of_one else 1
    with pytest.raises(DataError, match="give replicate_factors=True"):
        sample(data, options, factors=False)
    expected = FIGURES["factors"]["full"]["hajek"]["variance"]
    assert_allclose(survey.hajek(sample(data, options))["variance"], expected, rtol=1e-10)
    data[options["weights"]] = data[options["weights"]].mul(data["weight"], axis=0)
    with pytest.raises(DataError, match="leave out replicate_factors="):
        sample(data, options)


def test_replicates_of_another_weight_are_warned_of():
    data, options = records("jk1")
    with pytest.warns(EstimationWarning, match="about 0.952 times 'weight'"):
        sample(data.eval("weight = 1.05 * weight"), options)


@pytest.mark.parametrize(
    ("case", "wrong", "times"),
    [
        ("jk2", {"type": "brr"}, "0.083"),
        ("jk1", {"type": "bootstrap"}, "0.045"),
        ("brr", {"type": "sdr"}, "4"),
        ("fay", {"rho": 0.5}, "2"),
        ("fay", {"rho": 0.0}, "0.49"),
        ("brr", {"type": None, "scale": 1}, "16"),
    ],
)
def test_the_wrong_method_is_warned_of(case, wrong, times):
    with pytest.warns(EstimationWarning, match=f"may be {times}"):
        sample(*records(case), **wrong)
