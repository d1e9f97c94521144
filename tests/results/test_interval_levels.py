"""Every table's limits, p-values and coverage, at a level other than the default."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_ssm
from tests.oracle import Oracle
from tests.panels import model, panel, quarterly, solved

ALPHA, Z = 0.2, stats.norm.ppf(0.9)


def assert_limits(table, mean=None, variance=None):
    mean = table["estimate"] if mean is None else mean
    margin = Z * (table["se"] if variance is None else np.sqrt(variance))
    assert len(table) and np.all(margin > 0)
    assert_allclose(table["lower"], mean - margin, rtol=1e-6)
    assert_allclose(table["upper"], mean + margin, rtol=1e-6)


@pytest.fixture(scope="module")
def results():
    """Two series with a season, which have every kind of table."""
    data = pd.concat(quarterly(6, 8, seed).assign(kind=kind) for seed, kind in enumerate("ab"))
    mod = model(data, "common", covariates=(), series="kind", series_corr="none", seasonal=4)
    return mod.smooth(np.full(len(mod.param_names), 0.5))


def benchmark(source, alpha, **options):
    return source.benchmark(1.02 * source.aggregate()["estimate"], alpha=alpha, **options)


OF_LEVELS = {
    "estimates": lambda r, alpha: r.estimates(alpha=alpha),
    "components": lambda r, alpha: r.components(alpha),
    "adjusted": lambda r, alpha: r.seasonally_adjusted(alpha=alpha),
    "totals": lambda r, alpha: r.aggregate("region", "size", alpha=alpha),
    "sum of series": lambda r, alpha: r.across_series(alpha=alpha),
    "benchmark": benchmark,
    "external benchmark": lambda r, alpha: benchmark(r, alpha, totals_variance=9.0),
    "forecast": lambda r, alpha: r.get_forecast(2).summary_frame(alpha),
    "forecast totals": lambda r, alpha: r.get_forecast(2).aggregate(alpha=alpha),
    "forecast sum of series": lambda r, alpha: r.get_forecast(2).across_series(alpha=alpha),
    "forecast benchmark": lambda r, alpha: benchmark(r.get_forecast(2), alpha),
}
WITH_TESTS = {
    "coefficients": lambda r, alpha: r.coefficients(alpha=alpha),
    "changes": lambda r, alpha: r.change(alpha=alpha),
    "changes of totals": lambda r, alpha: r.change(by="region", alpha=alpha),
    "contrast": lambda r, alpha: r.across_series({"a": 1, "b": -1}, alpha=alpha),
}


@pytest.mark.parametrize("name", OF_LEVELS | WITH_TESTS)
def test_limits_are_at_the_level_asked_for(results, name):
    assert_limits((OF_LEVELS | WITH_TESTS)[name](results, ALPHA))


@pytest.mark.parametrize("name", WITH_TESTS)
def test_pvalues_are_two_sided(results, name):
    table = WITH_TESTS[name](results, ALPHA)
    assert (table["pvalue"] > 0).any()
    assert_allclose(table["pvalue"], stats.chi2.sf((table["estimate"] / table["se"]) ** 2, 1))


def test_a_forecasts_wide_limits_are_those_of_dense_gls():
    whole = panel(periods=8)
    later = (whole["time"] > 2006).to_numpy()
    res, _ = solved(whole[~later], "random_walk", "random_walk")
    oracle = Oracle(whole, ["x"], res.params, "random_walk", "random_walk", upto=2006)
    wide = res.get_forecast(2, exog=whole[later]).conf_int(ALPHA)
    table = pd.DataFrame({end: wide[end].to_numpy().T.ravel() for end in ("lower", "upper")})
    assert_limits(table, oracle.mean[later], oracle.variance[later])


def test_a_log_forecast_from_projected_covariates_is_the_mean_of_its_own_interval():
    res = model(panel(12, 8), "common", transform="log").smooth([0.01, 0.002])
    table = res.get_forecast(3, exog="forecast").summary_frame(ALPHA)
    lower, upper = np.log(table["lower"]), np.log(table["upper"])
    law = stats.lognorm((upper - lower) / (2 * Z), scale=np.exp((lower + upper) / 2))
    assert_allclose(table["estimate"], law.mean())
    assert_allclose(table["mse"], law.var())


@pytest.mark.parametrize("by", [None, "region"])
def test_a_backtest_counts_the_direct_estimates_within_the_level_asked_for(by):
    data, alpha = panel(45, 5), 0.5
    data["region"] = data["area"].astype(int) // 3
    res, _ = solved(data, "common", "random_walk")
    oracle = Oracle(data, ["x"], res.params, "common", "random_walk", upto=2004)
    sums = pd.get_dummies(data[by or "area"]).to_numpy(float).T * (data["time"] == 2005).to_numpy()
    variance = np.diag(sums @ (oracle.cov + np.diag(data["se"] ** 2)) @ sums.T)
    z = np.abs(sums @ (data["estimate"].to_numpy() - oracle.mean)) / np.sqrt(variance)
    expected = np.mean(z <= stats.norm.isf(alpha / 2))
    assert 0 < expected < np.mean(z <= 1.96)
    assert_allclose(res.backtest(1, refit=False, alpha=alpha, by=by)["coverage"], expected)


def test_every_sheet_of_a_workbook_has_its_level_and_its_information_set(tmp_path):
    data = panel(30)
    res = model(data, moving="Intercept").fit(method="reml")
    res.to_excel(tmp_path / "out.xlsx", alpha=ALPHA, information_set="filtered")
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None)
    parameters = sheets["parameters"].set_index("parameter")
    assert_limits(parameters.loc[["sigma2.initial", "sigma2.effect"]])
    early = model(data[data["time"] <= 2003], moving="Intercept").smooth(res.params)
    for name, table in (("estimates", early.estimates()), ("coefficients", early.coefficients())):
        assert_limits(sheets[name])
        found = sheets[name].query("time == 2003")["estimate"]
        assert_allclose(found, table.xs(2003, level="time")["estimate"])


def test_the_reports_direct_mean_has_its_error_in_the_units_of_the_data(tmp_path):
    data = panel(12, 1)
    mod = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se", transform="log")
    mod.smooth([0.01]).report(tmp_path / "report.html", weights="size")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    share = data["size"] / data["size"].sum()
    shown = re.search(rf"<td>{share @ data['estimate']:.3f}</td><td>([\d.]+)<", page)
    assert float(shown[1]) == pytest.approx(np.linalg.norm(share * data["se"]), abs=5e-4)
