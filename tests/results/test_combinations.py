"""Totals, changes, benchmarks and transformations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sae_ssm
from sae_ssm.exceptions import DataError, MissingDataWarning, SpecificationError
from tests.oracle import Oracle
from tests.panels import ENGINES, PAIRINGS, assert_matches, model, panel, solved


def with_empty_cells():
    data = panel()
    data.loc[(data.index % 7 == 0) | (data["area"] == "002"), "estimate"] = np.nan
    return data


def sums(data, keys, weights=1.0):
    """The matrix of the sums by `keys`."""
    codes = data.groupby(keys).ngroup().to_numpy()
    return (codes == np.arange(codes.max() + 1)[:, None]) * np.asarray(weights)


def assert_combination(table, matrix, oracle):
    assert_matches(table, matrix @ oracle.mean, np.diag(matrix @ oracle.cov @ matrix.T))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("coefficients", "effects"), PAIRINGS)
def test_totals_and_changes(engine, coefficients, effects):
    data = with_empty_cells()
    res, oracle = solved(data, coefficients, effects, engine=engine, error_acf=[0.4])
    assert_combination(res.aggregate(), sums(data, "time"), oracle)
    weighted = sums(data, ["region", "time"], data["size"])
    assert_combination(res.aggregate("region", "size"), weighted, oracle)
    by_area = data.groupby("area").first().iloc[::-1]
    means = res.aggregate(by_area["region"].to_dict(), by_area["size"], mean=True)
    assert_combination(means, weighted / weighted.sum(axis=1, keepdims=True), oracle)
    for lag in (1, 3):
        difference = (np.eye(60) - np.eye(60, k=-lag))[data["time"] > 2000 + lag]
        assert_combination(res.change(lag), difference, oracle)


def test_totals_of_forecasts_and_of_filtered_values():
    whole = panel(periods=8)
    past, future = whole[whole.time < 2007], whole[whole.time >= 2007]
    res, _ = solved(past, "random_walk", "random_walk")
    oracle = Oracle(whole, ["x"], res.params, "random_walk", "random_walk", upto=2006)
    forecast = res.get_forecast(2, exog=future[["area", "time", "x"]])
    matrix = sums(whole, ["region", "time"], whole["size"] * (whole["time"] >= 2007))
    assert_combination(forecast.aggregate("region", "size"), matrix[matrix.any(axis=1)], oracle)
    early = Oracle(whole, ["x"], res.params, "random_walk", "random_walk", upto=2003)
    assert_combination(
        res.aggregate(information_set="filtered").loc[[2003]], sums(whole, "time")[[2]], early
    )


def test_a_sum_of_one_area_is_that_area_with_its_second_order_mse():
    res = model(panel(), transform="log").fit()
    assert_allclose(res.aggregate("area").iloc[:, :2], res.estimates()[["estimate", "mse"]])


def test_a_change_is_significant_when_its_interval_excludes_zero():
    table = model(panel(30)).fit().change(2, alpha=0.1)
    assert 0 < table["significant"].sum() < len(table)
    assert (table["significant"] == (table["lower"] * table["upper"] > 0)).all()


def test_sums_that_lack_an_area_warn_and_labels_must_match():
    res = model(panel().drop(index=3)).fit()
    with pytest.warns(MissingDataWarning, match=r"\(000, 2004\)"):
        assert res.aggregate()["areas"].tolist() == [10, 10, 10, 9, 10, 10]
    with pytest.raises(DataError, match="Missing from weights: '001'.*Only in weights: 1"):
        res.aggregate(weights={"000": 1.0, 1: 2.0})
    with pytest.raises(SpecificationError, match="lag=6"):
        res.change(6)


@pytest.mark.parametrize("method", ["ratio", "mse"])
def test_benchmarking(method):
    data = with_empty_cells()
    res, oracle = solved(data, "random_walk", "random_walk")
    matrix = sums(data, ["region", "time"], data["size"])
    totals = res.aggregate("region", "size")["estimate"] * 1.03
    table = res.benchmark(totals.iloc[::-1], "size", method, by="region")
    assert_allclose(matrix @ table["estimate"], totals)
    share = oracle.mean if method == "ratio" else data["size"].to_numpy() * oracle.variance
    spread = (matrix > 0).T * share[:, None] / (matrix @ share)
    assert_allclose(table["adjustment"], spread @ (totals - matrix @ oracle.mean))
    assert_allclose(table["mse"], oracle.variance + table["adjustment"] ** 2)
    external = res.benchmark(totals, "size", method, by="region", totals_variance=0.5)
    kept = np.eye(60) - spread @ matrix
    assert_allclose(external["mse"], np.diag(kept @ oracle.cov @ kept.T + 0.5 * spread @ spread.T))


def test_benchmark_labels_and_skipped_periods():
    res = model(panel()).fit()
    totals = pd.Series(160.0, index=range(2001, 2007))
    with pytest.raises(DataError, match="Only in totals: 2007"):
        res.benchmark(totals.rename({2001: 2007}))
    table = res.benchmark(totals.where(totals.index > 2001))
    assert (table.xs(2001, level=1)["adjustment"] == 0).all()
    assert table.xs(2002, level=1)["estimate"].sum() == pytest.approx(160)
    with pytest.raises(DataError, match="differ in sign"):
        res.benchmark(-totals)
    single = sae_ssm.FayHerriot.from_formula("estimate ~ x", panel(periods=1), se="se").fit()
    assert single.benchmark(17, mean=True)["estimate"].mean() == pytest.approx(17)


SCALES = {
    "log": (np.log, np.exp),
    "logit": (lambda y: special.logit(y / 100), lambda z: 100 * special.expit(z)),
    "arcsin": (lambda y: np.arcsin(np.sqrt(y / 100)), lambda z: 100 * np.sin(z) ** 2),
}


@pytest.mark.parametrize("name", SCALES)
def test_transformations(name):
    (forward, inverse), data = SCALES[name], with_empty_cells()
    y = data["estimate"]
    by_hand = data.assign(
        estimate=forward(y), se=data["se"] * (forward(y + 1e-6) - forward(y - 1e-6)) / 2e-6
    )
    plain, res = model(by_hand).fit(method="reml"), model(data, transform=name).fit(method="reml")
    assert_allclose(res.params, plain.params, rtol=1e-5, atol=1e-12)
    table, modelled = res.estimates(mse="naive"), plain.estimates(mse="naive")
    assert_allclose(table[["lower", "upper"]], inverse(modelled[["lower", "upper"]]), rtol=1e-6)
    assert_allclose(table[["direct"]], data[["estimate"]])
    centre, sd = modelled[["estimate", "se"]].iloc[13]
    first, second = (
        integrate.quad(lambda z, n=n: inverse(centre + sd * z) ** n * stats.norm.pdf(z), -8, 8)[0]
        for n in (1, 2)
    )
    assert_allclose(table[["estimate", "mse"]].iloc[13], [first, second - first**2], rtol=1e-5)
    assert_allclose(res.estimates()["estimate"], table["estimate"])


def test_combinations_of_a_log_model_are_on_the_original_scale():
    data = panel()
    res = model(data, transform="log").smooth([0.01, 0.002, 0.001, 0.0001])
    logs = data.assign(estimate=np.log(data.estimate), se=data.se / data.estimate)
    oracle = Oracle(logs, ["x"], res.params, "random_walk", "random_walk")
    mean = np.exp(oracle.mean + oracle.variance / 2)
    exact = np.outer(mean, mean) * np.expm1(oracle.cov)
    difference = (np.eye(60) - np.eye(60, k=-1))[data["time"] > 2001]
    for table, matrix in [(res.aggregate(), sums(data, "time")), (res.change(), difference)]:
        assert_allclose(table["estimate"], matrix @ mean)
        assert_allclose(table["mse"], np.diag(matrix @ exact @ matrix.T), rtol=2e-3)


@pytest.mark.parametrize("name", ["logit", "arcsin"])
def test_percentages_and_proportions_agree(name):
    data = panel()
    percent = model(data, transform=name).fit().estimates()
    share = model(data.assign(estimate=data.estimate / 100, se=data.se / 100), transform=name).fit()
    assert_allclose(
        share.estimates()[["estimate", "se", "upper"]] * 100, percent[["estimate", "se", "upper"]]
    )


@pytest.mark.parametrize(
    ("name", "value"), [("log", 0), ("log", -1), ("logit", 100), ("arcsin", 0)]
)
def test_values_on_the_edge_are_refused_by_name(name, value):
    data = panel()
    data.loc[7, "estimate"] = value
    with pytest.raises(DataError, match=r"strictly between.*\(001, 2002\).*missing"):
        model(data, transform=name)
