"""Benchmarked results, against matrices that are written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import foldnorm, norm

import sae_ssm
from sae_ssm.exceptions import DataError, EstimationWarning, SpecificationError
from tests import panels
from tests.panels import ENGINES, boundaries, panel, solved

NAIVE, SUMS = {"mse": "naive"}, {"weights": "size"}


def summing(data, keys):
    """The matrix of the weighted sums, and their labels."""
    groups = data.groupby(keys)
    member = groups.ngroup().to_numpy() == np.arange(groups.ngroups)[:, None]
    return member * data["size"].to_numpy(), groups.size().index


def differences(index):
    """The matrix of changes over one period, of figures by (label, time)."""
    identity = pd.DataFrame(np.eye(len(index)), index)
    return identity.groupby(level=0).diff().dropna().to_numpy()


def near(data, mean, keys, seed=0):
    sums, index = summing(data, keys)
    return pd.Series(sums @ mean + np.random.default_rng(seed).normal(size=len(index)), index)


class Dense:
    """Estimates whose errors have a covariance, and a known shift."""

    def __init__(self, data, oracle):
        self.data, self.mean, self.cov = data, oracle.mean, oracle.cov
        self.precision, self.shift = oracle.variance, 0 * oracle.mean

    def benchmark(self, totals, method, variance):
        sums, index = summing(self.data, list(totals.index.names))
        sums = sums[index.get_indexer(totals.index)]
        shares = (sums > 0).T * self.mean[:, None]
        if method == "mse":
            shares = sums.T * self.precision[:, None]
        shares = shares / np.diag(sums @ shares)
        moved, rest = shares @ (totals - sums @ self.mean), np.eye(len(self.mean)) - shares @ sums
        self.mean = self.mean + moved
        if variance is None:
            self.shift = self.shift + moved
        else:
            self.cov = rest @ self.cov @ rest.T + variance * shares @ shares.T
            self.shift = rest @ self.shift
        return self

    def check(self, table, matrix):
        sd, shift = np.sqrt(np.diag(matrix @ self.cov @ matrix.T)), matrix @ self.shift
        assert_allclose(table["estimate"], matrix @ self.mean, atol=1e-7)
        assert_allclose(table["mse"], sd**2 + shift**2, 1e-6)
        margin = foldnorm.ppf(0.95, np.abs(shift) / sd, scale=sd)
        if "adjustment" in table:  # single areas
            margin = norm.ppf(0.975) * np.hypot(sd, shift)
        assert_allclose(table["upper"] - table["estimate"], margin, 1e-5)

    def check_all(self, results):
        each = self.data.set_index(["area", "time"]).index
        regional, index = summing(self.data, ["region", "time"])
        self.check(results.estimates(**NAIVE), np.eye(len(each)))
        self.check(results.change(**NAIVE), differences(each))
        self.check(results.aggregate("region", **SUMS, **NAIVE), regional)
        self.check(results.change(by="region", **SUMS, **NAIVE), differences(index) @ regional)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("variance", [None, 0.7])
@pytest.mark.parametrize("method", ["ratio", "mse"])
@pytest.mark.parametrize("keys", [["time"], ["region", "time"]], ids=["nation", "regions"])
@pytest.mark.parametrize("first", [2001, 2005], ids=["all", "latest"])
def test_areas_sums_and_changes_follow(engine, variance, method, keys, first):
    data = panel()
    results, oracle = solved(data, "random_walk", "rao_yu", engine=engine)
    totals = near(data, oracle.mean, keys)
    totals = totals[totals.index.get_level_values("time") >= first]
    how = {"by": keys[0] if len(keys) > 1 else None, "totals_variance": variance, **SUMS, **NAIVE}
    benchmarked = results.benchmarked(totals, method=method, **how)
    Dense(data, oracle).benchmark(totals, method, variance).check_all(benchmarked)
    table = results.benchmark(totals, method=method, **how)
    assert_frame_equal(benchmarked.estimates(**NAIVE)[table.columns], table)
    assert_allclose(table["unbenchmarked"], results.estimates()["estimate"])


@pytest.mark.parametrize("national", [None, 0.3])
@pytest.mark.parametrize("regional", [None, 0.7])
def test_two_levels_in_either_order(national, regional):
    data = panel()
    results, oracle = solved(data, "random_walk", "random_walk")
    regions, nation = (
        near(data, oracle.mean, ["region", "time"]),
        near(data, oracle.mean, "time", 1),
    )
    calls = [
        {"totals": regions, "by": "region", "totals_variance": regional, **SUMS},
        {"totals": nation, "totals_variance": national, **SUMS},
    ]
    dense = Dense(data, oracle).benchmark(regions, "ratio", regional)
    dense.benchmark(nation, "ratio", national)
    for one, other in (calls, calls[::-1]):
        both = results.benchmarked(**one).benchmarked(**other)
        dense.check_all(both)
    # By hand: the regions to the nation, and then the areas to the regions.
    raked = regions * nation / regions.groupby("time").sum()
    assert_allclose(both.aggregate("region", **SUMS)["estimate"], raked)
    assert both.findings["message"].str.contains("were themselves benchmarked").any()


@pytest.fixture(scope="module")
def fit():
    data = panel(12, 7)
    return data, panels.model(data).fit(method="reml")


@pytest.fixture(scope="module", params=[None, 0.5], ids=["same survey", "independent"])
def benchmarked(request, fit):
    data, results = fit
    totals = results.aggregate(**SUMS)["estimate"] * 1.01
    return results.benchmarked(totals, totals_variance=request.param, **SUMS), totals


def test_the_fit_itself_is_left_as_it_was(fit, benchmarked):
    assert "unbenchmarked" not in fit[1].estimates() and "benchmarked" not in repr(fit[1])
    assert_allclose(benchmarked[0].params, fit[1].params)
    assert "Benchmarked: sums over all areas" in str(benchmarked[0].summary())


def test_later_totals_replace_earlier_ones(fit, benchmarked):
    results, totals = benchmarked
    again = results.benchmarked(totals * 0.995, **SUMS).estimates()
    assert_frame_equal(again, fit[1].benchmarked(totals * 0.995, **SUMS).estimates())


def test_draws_have_the_published_means_and_errors(benchmarked):
    results = benchmarked[0]
    draws, table = results.draws(20_000, rng=0), results.estimates(**NAIVE)
    assert np.abs((draws.mean(axis=1) - table["estimate"]) / table["se"]).max() < 0.04
    assert_allclose(draws.std(axis=1), table["se"], 0.03)


def test_draws_add_up_to_an_exact_total(fit):
    data, results = fit
    totals = results.aggregate(**SUMS)["estimate"] + 1
    exact = results.benchmarked(totals, totals_variance=0, **SUMS)
    sums = summing(data, "time")[0] @ exact.draws(5, rng=0).to_numpy()
    assert_allclose(sums, np.tile(totals.to_numpy()[:, None], 5))
    assert (exact.aggregate(**SUMS)["se"] == 0).all()


def test_a_forecast_keeps_the_last_factor_or_meets_its_own_total(fit, benchmarked):
    results, totals = benchmarked
    before = fit[1].get_forecast(2, exog="last")
    assert_allclose(results.forecast(2, exog="last"), 1.01 * before.predicted_mean)
    assert_allclose(results.predict(2008, 2009, exog="last"), 1.01 * before.predicted_mean)
    known = before.aggregate(**SUMS)["estimate"].head(1) * 1.02
    ahead = results.benchmarked(known, **SUMS).get_forecast(2, exog="last").aggregate(**SUMS)
    assert_allclose(ahead["estimate"], 1.02 * before.aggregate(**SUMS)["estimate"])
    paths = results.simulate(2, repetitions=4000, anchor="end", exog="last", rng=0)
    means = paths.T.groupby(level=0).mean().T
    assert_allclose(means, 1.01 * before.predicted_mean, 0.006)


def test_a_forecast_with_an_independent_total_matches_the_dense_errors():
    data = panel()
    data.loc[data["time"] == 2006, ["estimate", "se"]] = np.nan
    whole, oracle = solved(data, "random_walk", "random_walk")
    totals = near(data, oracle.mean, "time")
    results = panels.model(data.query("time < 2006")).smooth(whole.params)
    results = results.benchmarked(totals, totals_variance=0.4, **SUMS)
    table = results.get_forecast(1, exog=data.query("time == 2006"), **NAIVE).summary_frame()
    rows = np.eye(len(data))[data["time"] == 2006]
    Dense(data, oracle).benchmark(totals, "ratio", 0.4).check(table, rows)


@pytest.mark.parametrize("options", [{"information_set": "filtered"}, NAIVE, {"alpha": 0.1}])
def test_every_kind_of_estimate_meets_the_totals(benchmarked, options):
    results, totals = benchmarked
    assert_allclose(results.aggregate(**SUMS, **options)["estimate"], totals)


def test_bootstrap_errors_are_benchmarked_too(benchmarked):
    results = benchmarked[0]
    table = results.estimates(mse="bootstrap", replicates=60, rng=0)
    assert_allclose(table["estimate"], results.estimates()["estimate"])
    assert np.mean(table["mse"] / results.estimates()["mse"]) == pytest.approx(1, abs=0.15)


def test_plots_draw_the_benchmarked_figures(benchmarked):
    results = benchmarked[0]
    lines = sae_ssm.plots.plot_areas(results, ["003"]).axes[0].lines
    wanted = results.estimates().loc["003", "estimate"]
    assert any(
        np.allclose(line.get_xydata()[:, 1], wanted) for line in lines if len(line.get_ydata()) == 7
    )


def test_the_saved_file_and_a_longer_panel_keep_the_benchmarks(fit, benchmarked, tmp_path):
    results, totals = benchmarked
    results.save(tmp_path / "b.sae", columns=[])
    assert_frame_equal(sae_ssm.load(tmp_path / "b.sae").estimates(), results.estimates())
    rows = (
        fit[0].query("time == 2007").assign(time=2008, estimate=lambda d: d["estimate"] + d["se"])
    )
    longer = results.append(rows)
    assert_allclose(longer.aggregate(**SUMS)["estimate"][:-1], totals)
    assert (longer.estimates().xs(2008, level="time")["adjustment"] == 0).all()
    assert longer.verdict != "green" and 2008 in longer.findings["time"].tolist()


@pytest.mark.parametrize("variance", [None, 0.5])
def test_the_season_comes_out_of_the_benchmarked_figures(variance):
    results = panels.model(panels.quarterly(8, 12), "common", seasonal=4).fit()
    totals = results.aggregate(**SUMS)["estimate"] * 1.01
    benchmarked = results.benchmarked(totals, totals_variance=variance, **SUMS)
    season = results.estimates()["estimate"] - results.seasonally_adjusted()["estimate"]
    adjusted = benchmarked.seasonally_adjusted()
    assert_allclose(adjusted["estimate"], benchmarked.estimates()["estimate"] - season)
    assert (adjusted["se"] / results.seasonally_adjusted()["se"]).between(0.7, 1.5).all()
    change = benchmarked.change(seasonally_adjusted=True)["estimate"]
    assert_allclose(change, adjusted["estimate"].groupby("area").diff().dropna())


@pytest.mark.parametrize("variance", [None, 0.5])
def test_each_series_has_its_totals_and_contrasts_follow(variance):
    data = pd.concat([panel(12, 5, seed).assign(sex=sex) for seed, sex in enumerate("fm")])
    results = panels.model(data, "common", series="sex").fit()
    totals = results.aggregate(**SUMS)["estimate"] * 1.01
    benchmarked = results.benchmarked(totals, totals_variance=variance, **SUMS)
    assert_allclose(benchmarked.aggregate(**SUMS)["estimate"], totals)
    gap = benchmarked.across_series({"f": 1, "m": -1})
    assert_allclose(gap["estimate"], 1.01 * results.across_series({"f": 1, "m": -1})["estimate"])
    if variance:
        both = benchmarked.across_series(**SUMS)
        assert_allclose(both["mse"], 2 * variance)


def test_rates_stay_in_their_range_and_meet_the_mean():
    data = sae_ssm.datasets.load_rates()
    options = {"se": "se", "family": "binomial"}
    results = sae_ssm.EBLUP3.from_formula("rate ~ deprivation", data, **options).fit()
    how = {"weights": "population", "mean": True}
    totals = results.aggregate(**how)["estimate"] + 0.2
    benchmarked = results.benchmarked(totals, totals_variance=0.01, **how)
    table = benchmarked.aggregate(**how)
    assert_allclose(table[["estimate", "se"]], np.c_[totals, 0.1 + 0 * totals])
    assert (
        benchmarked.estimates()["lower"].min() >= 0
        and benchmarked.draws(50, rng=0).min().min() >= 0
    )


def test_a_cross_section_takes_one_number():
    data = panel(20).query("time == 2001").drop(columns="time")
    results = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se").fit()
    total = results.estimates()["estimate"].sum() + 1
    assert results.benchmarked(total).estimates()["estimate"].sum() == pytest.approx(total)


def test_totals_in_other_units_turn_the_verdict_red(fit):
    totals = fit[1].aggregate(**SUMS)["estimate"] / 100
    with pytest.warns(EstimationWarning, match="far beyond"):
        results = fit[1].benchmarked(totals, **SUMS)
    results.estimates()  # it is said once
    assert results.verdict == "red" and results.findings["kind"].iloc[0] == "benchmark"
    assert fit[1].verdict != "red"


def test_what_cannot_be_meant_is_refused(fit):
    with pytest.raises(DataError, match="Give totals for some of those periods"):
        fit[1].benchmarked(pd.Series({1990: 1.0}))
    with pytest.raises(SpecificationError, match="to each table"):
        fit[1].benchmarked(pd.Series({2001: 1.0}), alpha=0.1)


def test_a_map_is_coloured_by_the_benchmarked_figures(benchmarked):
    results = benchmarked[0]
    shapes = boundaries(results.estimates().index.unique("area"))
    forecast = results.get_forecast(exog="last")
    for options, table in [
        ({}, results.estimates()),
        ({"forecast": forecast}, forecast.summary_frame()),
    ]:
        colours = sae_ssm.plots.plot_map(results, shapes, **options).collections[0].get_array()
        assert_allclose(colours, table["estimate"].groupby("area").last())


@pytest.mark.parametrize("variance", [None, 0.7])
def test_matrices_of_ones_own(variance):
    class Own(sae_ssm.EBLUP2):
        def update(self, params, **kwargs):
            params = super().update(params, **kwargs)
            self["state_cov"] = 2 * self["state_cov"]
            return params

    data = panel()
    oracle = solved(data, "common", "random_walk")[1]
    results = Own.from_formula("estimate ~ x", data, se="se").smooth([1.3, 0.2])
    totals = near(data, oracle.mean, "time")
    benchmarked = results.benchmarked(totals, totals_variance=variance, **SUMS)
    Dense(data, oracle).benchmark(totals, "ratio", variance).check_all(benchmarked)
