"""Redesigns, sources, waves and windows against a known truth, and what is said of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.cli.main import main
from sae_ssm.exceptions import EstimationWarning, SAEError
from tests.events.panels import covered, fit, model, rates
from tests.panels import panel, quarterly, shared_csv

quiet = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")


def remeasured(data, factor, seed=5):
    """A new sample, by a method that multiplies the true rates by `factor`."""
    events = np.random.default_rng(seed).binomial(data["n"], factor * data["truth"] / 100)
    return data.assign(rate=100 * events / data["n"])


def redesigned():
    return remeasured(data := rates(), np.where(data["time"] < 2021, 0.7, 1))


def five_years(seed=0):
    data = rates(periods=12, n=150, seed=seed)
    means = data.groupby("area")["rate"].transform(lambda y: y.rolling(5).mean())
    return data, data.assign(rate=means, n=750).dropna()


def test_a_break_gives_a_continuous_series_at_the_new_level():
    data = redesigned()
    results = fit(data, breaks=[2021])
    assert covered(results.estimates(), data["truth"]).mean() > 0.92
    assert results.change().xs(2021, level="time")["significant"].sum() <= 2
    jump = results.biases().loc["break", "2021"]
    assert jump["lower"] < 0.39 < jump["upper"] and results.verdict == "green"


@quiet
def test_the_advice_on_a_jump_leads_to_breaks():
    assert "breaks=[2021]" in fit(redesigned()).findings.query("kind == 'jump'")["remedy"].item()


@quiet
def test_a_parallel_run_tells_a_jump_from_a_real_move():
    def recession(truth, rng):
        truth *= rng.lognormal(0, 0.15, truth.shape[1]).cumprod()

    new = rates(edit=recession).assign(method="new")
    old = remeasured(new, 0.9).assign(method="old")
    data = pd.concat([old.query("time < 2021"), new.query("time >= 2021")])
    alone = fit(data, breaks=2021)
    assert (
        "cannot tell"
        in alone.findings.query("kind == 'break' and severity == 'caution'")["message"].item()
    )
    both = fit(pd.concat([data, old.query("time == 2021")]), breaks=2021, source="method")
    jump = both.biases().iloc[0]
    assert jump["se"] < 0.4 * alone.biases()["se"].item() and jump["lower"] < 0.115 < jump["upper"]
    assert both.findings.query("kind == 'break'")["severity"].item() == "note"


@quiet
def test_a_break_can_come_with_the_next_period():
    data = redesigned().query("time <= 2021")
    before, new = fit(data.query("time < 2021")), data.query("time == 2021")
    with pytest.raises(SAEError, match="refit=True"):
        before.append(new, breaks=[2021])
    later = before.append(new, refit=True, breaks=[2021])
    assert_allclose(later.estimates(), fit(data, breaks=[2021]).estimates(), rtol=1e-4)


@quiet
def test_one_year_before_a_real_redesign_says_little_of_it():
    data = shared_csv("data/brfss_state_smoking_2010_2015.csv").query("sex == 'Female'")
    results = sae_ssm.select("estimate ~ 1", data, se="se", family="binomial", breaks=[2011])
    assert results.biases()["estimate"].item() > 0.1
    assert results.change().xs(2011, level="time")["significant"].mean() < 0.2
    assert "cannot tell" in results.findings.query("kind == 'break'")["message"].item()


def test_a_large_biased_source_helps_once_it_is_named():
    sound = rates(n=60).assign(survey="sound")
    factor = np.random.default_rng(0).lognormal(0.3, 0.05, 40).repeat(10)
    data = pd.concat([sound, remeasured(sound.assign(n=3000), factor).assign(survey="web")])
    with pytest.warns(EstimationWarning, match="sources disagree.*'sound'.*below.*bias="):
        assert fit(data, source="survey").verdict == "red"
    alone, both = (r.estimates() for r in (fit(sound), fit(data, source="survey", bias="web")))
    errors = [
        np.mean((table["estimate"].to_numpy() - sound["truth"]) ** 2) for table in (alone, both)
    ]
    assert errors[1] < 0.5 * errors[0] and covered(both, sound["truth"]).mean() > 0.9


@quiet
def test_select_finds_a_bias_that_drifts():
    sound = rates(n=300).assign(survey="sound")
    web = remeasured(sound.assign(n=3000), 1 + 0.06 * (sound["time"] - 2015)).assign(survey="web")
    options = {"n": "n", "family": "binomial", "source": "survey", "bias": "web"}
    results = sae_ssm.select("rate ~ x", pd.concat([sound, web]), **options)
    path = results.biases().loc["bias", "web"]["estimate"]
    assert abs(path[2015]) < 0.08 and path[2024] == pytest.approx(0.49, abs=0.08)


def test_five_year_means_give_single_years_from_the_first_windows_start():
    shares = []
    for seed in range(6):  # all areas share the errors of the coefficients
        data, windows = five_years(seed)
        results = fit(windows, span=5)
        table = results.estimates()
        truth = data.groupby("area")["truth"].transform(lambda y: y.rolling(5).mean()).dropna()
        shares += [
            [covered(table, data["truth"]).mean(), covered(results.averages(5), truth).mean()]
        ]
    assert_allclose(np.mean(shares, axis=0), 0.95, atol=0.03)
    assert table["direct_span"].dropna().tolist() == [5] * len(windows)
    labelled = windows.assign(time=[f"{year - 4}-{year}" for year in windows["time"]])
    pd.testing.assert_frame_equal(fit(labelled, span=5).estimates(), table)
    short = labelled.assign(time=labelled["time"].str.replace("-20", "-"))
    pd.testing.assert_frame_equal(fit(short, span=5).estimates(), table)
    appended = fit(labelled[windows["time"] < 2026], span=5).append(
        labelled[windows["time"] == 2026], refit=True
    )
    assert_allclose(appended.estimates(), table, rtol=1e-4)


def test_a_window_is_the_mean_of_the_rates_and_not_of_their_logits():
    data = rates(
        edit=lambda truth, _: np.multiply(truth, np.geomspace(0.2, 3, 10), out=truth), n=10**7
    )
    means = data.groupby("area")["truth"].transform(lambda y: y.rolling(5).mean())
    rows = pd.concat(
        [data.query("time < 2019").assign(span=1), data.assign(rate=means, span=5).dropna()]
    )
    found = model(rows, span="span").smooth([0.1, 0.01, 0.1, 0]).averages(5)["estimate"]
    assert_allclose(found, means.dropna(), rtol=2e-3)


@quiet
def test_windows_that_leave_no_room_for_a_rate_are_reported():
    data = rates(n=10**5)
    means = data.groupby("area")["truth"].transform(lambda y: y.rolling(2).mean())
    rows = pd.concat(
        [data.query("time == 2015").assign(span=1), data.assign(rate=means, span=2).dropna()]
    )
    assert "span" not in model(rows, span="span").smooth([1, 1, 1, 1]).findings["kind"].tolist()
    rows.iloc[0, rows.columns.get_loc("rate")] *= 2.5
    found = model(rows, span="span").smooth([1, 1, 1, 1]).findings.query("kind == 'span'")
    assert found["area"].tolist() == [rows["area"].iloc[0]]


@pytest.mark.parametrize("acf", [[0.0], [0.4], list(0.6 ** np.arange(1, 12))])
def test_the_overlap_is_estimated(acf):
    rng, data = np.random.default_rng(0), panel(150, 12)
    truth = 10 + 2 * data["x"] + rng.normal(0, 0.3, (150, 12)).cumsum(axis=1).ravel()
    root = np.linalg.cholesky(
        np.r_[1, acf, np.zeros(12)][abs(np.subtract.outer(*[np.arange(12)] * 2))]
    )
    data["se"] = rng.lognormal(0, 0.6, 150).repeat(12)
    data["estimate"] = truth + data["se"] * (rng.normal(size=(150, 12)) @ root.T).ravel()
    results = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", error_acf="estimate").fit()
    assert_allclose(results.error_acf.reindex([1, 2], fill_value=0), [*acf, 0][:2], atol=0.08)
    assert "estimated correlation" in str(results.summary())
    equal = data.assign(se=1.0, estimate=truth + (data["estimate"] - truth) / data["se"])
    sae_ssm.EBLUP2.from_formula("estimate ~ x", equal, se="se", error_acf="estimate")  # is quiet
    chosen = sae_ssm.select("estimate ~ x", data, se="se")
    assert (chosen.error_acf is None) == (acf == [0.0])
    assert covered(chosen.estimates(), truth).mean() > 0.93


@quiet
@pytest.mark.parametrize("mean", [False, True])
def test_calendar_years_benchmark_quarters(mean, tmp_path):
    results = sae_ssm.EBLUP3.from_formula("estimate ~ x", quarterly(8, 14), se="se").fit()

    def yearly(fit):
        sums = fit.aggregate("region", "size", mean=mean)["estimate"]
        keys = [sums.index.get_level_values(0), sums.index.get_level_values(1).year]
        return sums.groupby(keys).agg("mean" if mean else "sum")

    totals = 1.03 * yearly(results).drop(2004, level=1)
    results.benchmarked(totals, "size", by="region", mean=mean, totals_variance=0).save(
        tmp_path / "fit.sae"
    )
    found = sae_ssm.load(tmp_path / "fit.sae")
    assert_allclose(yearly(found).loc[totals.index], totals)
    assert_allclose(yearly(found).loc[:, 2004], yearly(results).loc[:, 2004])
    assert (
        found.averages(4, by="region", weights="size", mean=mean).loc[("a", "2002Q4"), "se"] < 1e-6
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"breaks": [2015]}, "estimates before it and from it on.*2015 to 2024"),
        ({"breaks": [2030]}, "Give a later one to append"),
        ({"source": "region", "bias": "wbe"}, "names no source of 'region'"),
        ({"source": "region", "bias": [0, 1]}, "Leave one source out"),
        ({"source": "truth"}, "may have 12"),
        ({"bias": ["web"]}, "source=, which is missing"),
        ({"bias": "np.log(n)"}, "Compute anything else as a column"),
        ({"span": 2.5}, "whole number"),
        ({"wave_lag": 3}, "needs the waves"),
        ({"bias_drift": True}, "the sources that bias= names"),
        ({"exog_se": {"z": "n"}}, "no term of the formula"),
        ({"exog_se": "n"}, "column of its standard errors"),
    ],
)
def test_bad_options_are_named_with_the_way_out(options, words):
    with pytest.raises(SAEError, match=words):
        model(rates(areas=10), **options)


def test_a_dummy_beside_a_break_is_named():
    data = rates().assign(new=lambda d: 1.0 * (d["time"] >= 2021))
    with pytest.raises(SAEError, match="no dummy for it"):
        sae_ssm.EBLUP3.from_formula("rate ~ new", data, n="n", family="binomial", breaks=2021)


@quiet
def test_an_outlier_names_its_source_and_leaves_the_other_row():
    one = rates().assign(survey="a")
    data = pd.concat([one, remeasured(one, 1).assign(survey="b")], ignore_index=True)
    data.loc[474, "rate"] = 75
    events = fit(data, source="survey", robust=True).events
    assert events[["kind", "area", "time", "source"]].to_numpy().tolist() == [
        ["outlier", "A07", 2019, "b"]
    ]
    settled = fit(data, source="survey", events=events)
    assert settled.nobs == len(data) - 1 and settled.verdict == "green"


@quiet
def test_the_command_line_takes_them_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old = redesigned().iloc[:150].assign(wave=1, span=1, x_se=0.1, least=np.nan)
    data = pd.concat([old, remeasured(old, 0.8, 9).assign(wave=2)], ignore_index=True)
    data.loc[3, ["rate", "least"]] = np.nan, 5
    data.query("time < 2024").to_csv("rates.csv", index=False)
    data.query("time == 2024").to_csv("new.csv", index=False)
    line = "fit rates.csv --formula rate~x --n n --family binomial --breaks 2021 --source wave "
    line += (
        "--bias 2 --span span --exog-se x=x_se --at-least least --wave-lag 1 --error-acf estimate "
    )
    assert main(f"{line} --averages 3 --save fit.sae --out out.xlsx --report r.html".split()) == 0
    sheets = pd.read_excel("out.xlsx", None)
    assert (
        sheets["biases"]["kind"].tolist() == ["break", "bias"] and len(sheets["averages"]) == 15 * 7
    )
    assert "The method changed in 2021" in Path("r.html").read_text()
    assert main("update fit.sae new.csv --save next.sae".split()) == 0
    options = {
        "breaks": 2021,
        "source": "wave",
        "bias": [2],
        "exog_se": {"x": "x_se"},
        "at_least": "least",
    }
    expected = fit(data, wave_lag=1, error_acf="estimate", **options).estimates()["estimate"]
    assert_allclose(sae_ssm.load("next.sae").estimates()["estimate"], expected, rtol=2e-3)


@quiet
def test_a_parallel_run_may_have_a_label_of_its_own():
    data = redesigned()
    run = remeasured(data.query("time == 2021"), 0.7)
    main, by_method = data.assign(kind="main"), np.where(data["time"] < 2021, "old", "new")
    one, other = (
        fit(pd.concat(rows), breaks=[2021], source="kind").estimates()["estimate"]
        for rows in (
            [main, run.assign(kind="run")],
            [data.assign(kind=by_method), run.assign(kind="old")],
        )
    )
    assert_allclose(one, other, rtol=1e-4)


@quiet
def test_a_first_break_takes_a_moment_fit_to_reml():
    data = redesigned()
    first = sae_ssm.EBLUP3.from_formula(
        "rate ~ x", data.query("time < 2021"), n="n", family="binomial"
    ).fit()
    later = first.append(data.query("time >= 2021"), refit=True, breaks=[2021])
    assert (first.method, later.method) == ("moments", "reml")


@quiet
def test_sources_in_words_are_not_silently_ordered():
    data = pd.concat([rates().assign(kind="official"), rates(n=900).assign(kind="admin")])
    assert (
        "'admin'"
        in fit(data, source="kind", bias=True).findings.query("kind == 'order'")["message"].item()
    )
    assert "order" not in fit(data, source="kind", bias="admin").findings["kind"].tolist()


@quiet
def test_a_parallel_run_in_the_last_period_goes_by_its_labels():
    data = redesigned().query("time <= 2021")
    data = data.assign(kind=np.where(data["time"] < 2021, "old", "new"))
    rows = pd.concat([data, remeasured(data.query("time == 2021"), 0.7).assign(kind="old")])
    jump = fit(rows, breaks=[2021], source="kind").biases().iloc[0]
    assert jump["lower"] < 0.39 < jump["upper"] and jump["se"] < 0.06
    with pytest.raises(sae_ssm.exceptions.DataError, match="either method.*'old' and 'new'"):
        fit(rows.replace({"kind": {"old": "phone", "new": "web"}}), breaks=[2021], source="kind")
