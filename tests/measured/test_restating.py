"""Areas that merge, split or get new codes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.exceptions import SAEError, SAEWarning
from tests.events.panels import rates

ROWS = [
    ("a", 1, 10, 3, 100), ("b", 1, 20, 4, 300), ("c", 1, 7, 1, 50),
    ("a", 2, 12, 3, 100), ("b", 2, None, None, 300), ("c", 2, 8, 1, 50),
    ("a", 3, 18, 2, 400), ("d", 3, 9, 1, 50),
]  # fmt: skip
TABLE = pd.DataFrame(ROWS, columns=["area", "time", "y", "se", "people"])


def restated(codes, **options):
    return sae_ssm.restate_areas(TABLE, codes, "y", se="se", **options).set_index(["area", "time"])


def test_a_merger_and_a_new_code_as_worked_on_paper():
    means = restated({"b": "a", "c": "d"}, weights="people")
    assert_allclose(
        means.loc["a"], [[17.5, np.hypot(0.75, 3), 400], [np.nan, np.nan, 400], [18, 2, 400]]
    )
    assert_allclose(means.loc["d"], [[7, 1, 50], [8, 1, 50], [9, 1, 50]])
    totals = restated(pd.DataFrame({"old": ["b"], "new": ["a"]}), totals=True, sums="people")
    assert_allclose(totals.loc[("a", 1)], [30, 5, 400])


def test_codes_that_change_twice_end_at_the_latest():
    assert set(restated({"b": "a", "a": "z", "c": "d"}, weights="people").index.levels[0]) == {
        "z",
        "d",
    }
    with pytest.raises(SAEError, match="circle"):
        restated({"b": "a", "a": "b"}, weights="people")


def test_the_parts_of_a_split_area_have_their_shares_and_no_estimate():
    codes = pd.DataFrame({"old": ["c", "c"], "new": ["d", "e"], "share": [0.6, 0.4]})
    found = restated(codes, weights="people")
    assert_allclose(found.loc["d"], [[np.nan, np.nan, 30], [np.nan, np.nan, 30], [9, 1, 50]])


def test_a_merger_needs_to_know_what_the_estimates_are():
    with pytest.raises(SAEError, match="weights=.*totals=True"):
        restated({"b": "a"})


@pytest.mark.parametrize("known", [{"exposure": "people"}, {}])
def test_a_fit_notices_a_merger_and_its_advice_mends_it(known):
    data = (
        rates(n=2000).assign(people=50_000.0).eval("y = rate * people / 100\nse = (y * 25) ** 0.5")
    )
    later, parts = data["time"] >= 2023, data["area"].isin(["A00", "A01"])
    joined = sae_ssm.restate_areas(
        data[later & parts], {"A01": "A00"}, "y", se="se", totals=True, sums="people"
    )
    data = pd.concat([data[~(later & parts)], joined])
    options = {"se": "se", "family": "poisson", **known}
    with pytest.warns(SAEWarning, match="A01 vanishes in 2023, as area A00 grows.*restate_areas"):
        sae_ssm.EBLUP3.from_formula("y ~ x", data, **options)
    data = sae_ssm.restate_areas(data, {"A01": "A00"}, "y", se="se", totals=True, sums="people")
    results = sae_ssm.EBLUP3.from_formula("y ~ x", data, **options).fit(method="reml")
    assert not results.change().loc[("A00", 2023), "significant"]


def test_an_area_that_just_ends_is_no_merger():
    data = rates().assign(people=50_000.0).eval("y = rate * 500\nse = (y * 125) ** 0.5")
    model = sae_ssm.EBLUP3.from_formula(
        "y ~ x", data.query("area != 'A01' or time < 2023"), se="se", family="poisson"
    )
    assert "merger" not in [finding.kind for finding in model._panel.findings]


def test_nothing_that_adds_up_is_silently_left_short():
    rows = {"area": list("aaabb"), "time": [1, 2, 3, 1, 3], "y": 10.0, "pop": [5, 5, 5, 7, 7]}
    data = pd.DataFrame(rows)
    found = sae_ssm.restate_areas(data, {"b": "a"}, "y", totals=True, sums=["pop"])
    assert found["pop"].fillna(0).tolist() == [12, 0, 12]
    with pytest.warns(sae_ssm.exceptions.SAEWarning, match="pop.*averaged.*sums="):
        sae_ssm.restate_areas(data, {"b": "a"}, "y", totals=True)
    split = pd.DataFrame({"old": "b", "new": ["c", "d"], "share": [60, 40]})
    with pytest.raises(sae_ssm.exceptions.DataError, match="shares of b.*fractions"):
        sae_ssm.restate_areas(data, split, "y", totals=True)
