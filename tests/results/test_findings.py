"""Nothing that was warned of is lost, and the verdict goes by the harm."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm.components import Constant, Independent, RandomWalk
from sae_ssm.exceptions import DataError, SAEWarning
from sae_ssm.findings import CAUTION, Finding
from tests.cli.test_advice import messages
from tests.panels import model, panel, shared_csv

ARGUMENT = re.compile(r"\w=|\w\(\)")


def released(results, folder, **options):
    """The workbook's sheets, and the text of the report."""
    results.to_excel(folder / "o.xlsx", **options)
    results.report(folder / "r.html", **options)
    page = html.unescape((folder / "r.html").read_text(encoding="utf-8"))
    return pd.read_excel(folder / "o.xlsx", sheet_name=None), " ".join(page.split())


def overlapping(areas=200, periods=12):
    """Half of each sample is kept, so successive errors have a correlation of 0.5."""
    rng, (area, time) = np.random.default_rng(0), np.indices((areas, periods))
    halves = rng.normal(size=(areas, periods + 1))
    truth = rng.normal(50, 3, (areas, 1)) + rng.normal(0, 0.3, area.shape).cumsum(axis=1)
    y = truth + 2**0.5 * (halves[:, 1:] + halves[:, :-1])
    table = {"area": area, "time": time, "y": y, "truth": truth}
    return pd.DataFrame({name: values.ravel() for name, values in table.items()}).assign(se=2.0)


def test_warnings_that_python_hides_still_reach_every_file(tmp_path):
    data = panel(30).astype({"estimate": object})
    data.loc[7, "estimate"], data.loc[9, "se"] = "20+", np.nan
    data.drop(index=20).to_csv(tmp_path / "d.csv", index=False)

    def steps():
        results = model(sae_ssm.read_table(tmp_path / "d.csv")).fit(method="reml")
        totals = results.aggregate()["estimate"]
        return results.benchmarked(totals * 2)

    with pytest.warns(SAEWarning) as caught:
        steps()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = steps()
        results.save(tmp_path / "m.sae")
        sheets, page = released(again := sae_ssm.load(tmp_path / "m.sae"), tmp_path)
    texts = {str(warning.message) for warning in caught}
    assert len(texts) >= 4 and texts <= set(results.warnings) and texts <= set(again.warnings)
    about = " ".join(sheets["about"]["value"].astype(str))
    assert [text for text in texts if text[:25] not in about or text[:25] not in page] == []
    assert about.startswith("red") and "Do not release" in page


def test_a_survey_estimators_warning_reaches_the_fit():
    rng, row = np.random.default_rng(0), np.arange(601)
    records = pd.DataFrame({"area": np.where(row < 600, row % 20, 20), "y": rng.normal(5, 1, 601)})
    with pytest.warns(SAEWarning) as caught:
        sample = sae_ssm.survey.Sample(records.assign(w=10), y="y", weight="w", area="area")
        table = sae_ssm.survey.hajek(sample)
        results = sae_ssm.FayHerriot.from_formula("estimate ~ 1", table, variance="variance").fit()
    assert {str(warning.message) for warning in caught} <= set(results.warnings)


def test_no_message_leaves_an_argument_in_the_approvers_text():
    sentences = [text for text in messages() if text[:1].isupper() and text.endswith(".")]
    plain = [Finding.of(text, "any", CAUTION).plain for text in sentences]
    assert len(plain) > 300 and [text for text in plain if re.search(r"\w=[\w' ]", text)] == []


def test_overlap_is_named_and_its_remedy_cures_it(tmp_path):
    data = overlapping()
    effects = Constant() + RandomWalk() + Independent()
    results = sae_ssm.TimeSeriesEBLUP.from_formula("y ~ 1", data, se="se", effects=effects).fit()
    first = results.findings.iloc[0]
    assert (
        first["kind"] == "overlap" and not results.findings["remedy"].str.contains("select").any()
    )
    approver = released(results, tmp_path)[1].split("</h1>")[1].split('<div id="analyst"')[0]
    assert "overlap" in approver and not ARGUMENT.search(re.sub("<[^>]+>", " ", approver))
    advice = eval(re.search(r"error_acf=(\[.*?\])", first["remedy"])[1])
    cured = sae_ssm.select("y ~ 1", data, se="se", error_acf=advice)
    errors = [
        (fit.estimates()["estimate"].to_numpy() - data["truth"]).std() for fit in (cured, results)
    ]
    assert "overlap" not in set(cured.findings["kind"]) and errors[0] < errors[1]
    chosen = sae_ssm.select("y ~ 1", data, se="se")
    assert chosen.verdict == "green" and chosen.error_acf[1] == pytest.approx(advice[0], abs=0.1)


def test_the_british_surveys_overlap_is_estimated():
    data = shared_csv("data/gb_aps_employment_rate.csv").dropna(subset="se")
    data["size"] = data.groupby("area")["se"].transform("mean") ** -2
    options = {"se": "se", "size": "size", "family": "binomial"}
    found = sae_ssm.select("estimate ~ claimant_rate", data, **options)
    assert 0.1 < found.error_acf[1] < 0.3 and "overlap" not in set(found.findings["kind"])
    assert not found.findings["remedy"].str.contains("select|size=").any()


@pytest.mark.parametrize("seed", range(8))
def test_sound_default_fits_are_green(seed):
    data = sae_ssm.datasets.make_panel(60, 10, seed)
    assert (
        sae_ssm.EBLUP3.from_formula("estimate ~ register", data, se="se").fit().verdict == "green"
    )


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
def test_an_outlier_and_a_rough_period_are_named():
    data = panel(80, 8)
    slip = data.assign(estimate=data["estimate"].mask(data.index == 20, data["estimate"] + 15))
    first = model(slip).fit(method="reml").findings.iloc[0]
    assert first[["severity", "kind", "area", "time"]].tolist() == [
        "serious",
        "outlier",
        "002",
        2005,
    ]
    noise = np.random.default_rng(0).normal(0, 2.5, len(data)) * (data["time"] == 2008)
    found = model(data.assign(estimate=data["estimate"] + noise)).fit(method="reml").findings
    assert found.query("kind == 'shock' and severity != 'note'")["time"].tolist() == [2008]


@pytest.mark.filterwarnings("ignore:.*one period at a time")  # of the model with no covariate
def test_a_previous_fit_of_another_model_is_a_caution(tmp_path):
    data = panel(30)
    results, past = model(data).fit(method="reml"), data.query("time < 2006")
    for previous, verdict in [(model(past), "green"), (model(past, covariates=()), "amber")]:
        sheets, page = released(results, tmp_path, previous=previous.fit(method="reml"))
        assert sheets["about"]["value"][0].startswith(verdict)
        assert ("another model" in page) == (verdict == "amber")


def test_revised_rows_take_the_place_of_old_ones():
    data = panel(15)
    results = model(data.query("time < 2006")).fit(method="reml")
    data.loc[(data["area"] == "003") & (data["time"] == 2005), "estimate"] += 1
    rows = data.query("time >= 2005").drop(columns="region")
    with pytest.raises(DataError, match="revise=True"):
        results.append(rows)
    for refit in (False, True):
        revised = results.append(rows, refit=refit, revise=True)
        expected = model(data).fit(method="reml") if refit else results.apply(data)
        assert_frame_equal(revised.aggregate("region"), expected.aggregate("region"))
        assert revised.findings.query("kind == 'revised'")[["area", "time"]].values.tolist() == [
            ["003", 2005]
        ]


def test_areas_that_came_or_went_are_named_but_not_one_that_returns():
    data = panel(15).drop(index=4)
    results, rows = model(data.query("time < 2006")).fit(), data.query("time == 2006")
    assert results.append(rows).warnings == []
    with pytest.warns(SAEWarning) as caught:
        results.append(rows.replace({"area": {"007": "new"}}))
    assert [re.search(r": (\w+)\.", str(w.message))[1] for w in caught] == ["007", "new"]


def test_a_tables_warning_counts_where_the_table_is_published(tmp_path):
    results = model(panel(30)).fit(method="reml")
    with pytest.warns(SAEWarning, match="far beyond"):
        table = results.benchmark(results.aggregate()["estimate"] / 100)
    assert results.verdict == "amber"
    assert released(results, tmp_path, tables={"b": table})[0]["about"]["value"][0].startswith(
        "red"
    )


def spoilt(factor, census=False):
    data = sae_ssm.datasets.make_panel(60, 8, 3)
    last = data["time"] == 2022
    data.loc[last, "se"] *= factor
    if census:
        data.loc[last, "estimate"] = data["truth"]
    return sae_ssm.EBLUP3.from_formula("estimate ~ register", data, se="se").fit(method="reml")


@pytest.mark.parametrize("factor", [0.2, 0.1, 1 / 2345, 0])
def test_errors_that_collapse_in_one_period_are_red(factor):
    with pytest.warns(SAEWarning, match="2022"):
        results = spoilt(factor)
    assert results.verdict == "red"


def test_a_real_census_in_one_period_is_not():
    assert spoilt(0, census=True).warnings == []


def test_a_poor_moment_fit_is_one_finding():
    data = sae_ssm.datasets.make_panel(40, 10, 19)
    results = sae_ssm.EBLUP3.from_formula("estimate ~ register", data, se="se").fit()
    table = results.estimates()
    assert data["truth"].between(*table[["lower", "upper"]].to_numpy().T).mean() > 0.95
    assert results.findings["kind"].tolist() == ["method"] and results.verdict == "green"


def test_a_table_from_other_results_is_noticed(tmp_path):
    data = panel(30)
    results = model(data).fit(method="reml")
    published = results.benchmarked(results.aggregate()["estimate"] + 1)
    published.save(tmp_path / "m.sae")
    for table, verdict in [
        (published.aggregate("region").round(1), "green"),
        (sae_ssm.load(tmp_path / "m.sae").get_forecast(exog="last").aggregate(), "green"),
        (results.aggregate("region"), "red"),
        (results.get_forecast(exog="last").summary_frame(), "red"),
        (model(data.query("time < 2006")).fit().aggregate(), "amber"),
    ]:
        published.to_excel(tmp_path / "o.xlsx", tables={"t": table})
        assert pd.read_excel(tmp_path / "o.xlsx")["value"][0].startswith(verdict)


def test_benchmarks_that_can_be_met_but_are_unlikely_to_be_meant():
    results = model(panel(30)).fit(method="reml")
    nation, regions = results.aggregate()["estimate"], results.aggregate("region")["estimate"]
    both = results.benchmarked(nation).benchmarked(regions, by="region", totals_variance=0)
    assert both.verdict == "green"
    early = results.benchmarked(nation[:-1], totals_variance=0)
    for text, doubtful in {
        "no total for region a": results.benchmarked(nation).benchmarked(
            regions.drop(2006, level=1), by="region"
        ),
        "more than their own errors": both.benchmarked(nation * 1.005),
        "times as large": results.benchmarked(nation, totals_variance=1e4),
        "not all of one kind": early.benchmarked(nation[-1:]),
        "those of 2005 again": early.benchmarked({2006: nation[2005]}, totals_variance=0),
    }.items():
        assert (
            doubtful.findings.query("severity == 'caution'")["message"].str.contains(text).any()
        ), text
