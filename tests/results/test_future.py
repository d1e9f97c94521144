"""Forecasts without a whole table of covariates, backtests by horizon, and progress."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_ssm
from sae_ssm.exceptions import DataError, SAEWarning, SpecificationError, UnsupportedError


def drawn(seed, areas=30, periods=15, common=1.0, logs=False):
    """A covariate that walks, and matters more to the forecast than the effects do."""
    rng, shape = np.random.default_rng(seed), (areas, periods)
    steps = 0.5 + common * rng.normal(size=periods) + rng.normal(size=shape)
    x = rng.normal(0, 10, (areas, 1)) + steps.cumsum(axis=1)
    truth = 100 + 2 * x + rng.normal(0, 0.5, shape).cumsum(axis=1)
    area, time = np.indices(shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "area": area,
            "time": 2000 + time,
            "region": np.array(list("abc"))[area % 3],
            "x": np.exp(x.ravel() / 20) if logs else x.ravel(),
            "truth": truth.ravel(),
            "estimate": (truth + rng.normal(size=shape)).ravel(),
            "se": 1.0,
        }
    )


def fitted(data, formula="estimate ~ x", **options):
    return sae_ssm.EBLUP2.from_formula(formula, data, se="se", **options).fit()


def same(first, second):
    assert_frame_equal(first.summary_frame(), second.summary_frame())


def coverage(seeds, logs=False, **options):
    hits = []
    for seed in seeds:
        data = drawn(seed, logs=logs, **options)
        results = fitted(data.query("time < 2012"), "estimate ~ " + ("log(x)" if logs else "x"))
        forecast, later = results.get_forecast(3, exog="forecast"), data.query("time >= 2012")
        pairs = [
            (forecast.summary_frame(), later["truth"]),
            (forecast.aggregate(), later.groupby("time")["truth"].sum()),
        ]
        hits.append([((t.lower <= v.values) & (v.values <= t.upper)).mean() for t, v in pairs])
    return np.mean(hits, axis=0)


def test_projected_covariates_keep_the_coverage():
    assert_allclose(coverage(range(100)), 0.945, atol=0.035)


def test_certain_covariates_need_no_table():
    data = drawn(0, 9, 16)
    step = data["time"] - 2000
    quarters = pd.period_range("2010Q1", periods=16, freq="Q")[step]
    data = data.assign(time=quarters, quarter=quarters.quarter, year=quarters.year)
    data = data.assign(t=step / 10, odd=data["area"] % 2 == 1, late=1 * (step > 5))
    past, later = data[step < 13], data[step >= 13]
    for terms in ("region + odd + t + C(quarter)", "year"):
        results = fitted(past, f"estimate ~ {terms}")
        same(results.get_forecast(3), results.get_forecast(3, exog=later))
    results = fitted(past, "estimate ~ x + region")
    partial = results.get_forecast(3, exog=later.drop(columns="region"))
    same(partial, results.get_forecast(3, exog=later))
    results = fitted(data[step < 12], "estimate ~ late + region")
    with pytest.raises(DataError, match="and 'late' for each"):
        results.get_forecast()
    with pytest.raises(DataError, match="'late' holds categories"):
        results.get_forecast(exog="forecast")


def test_a_partial_table_is_completed():
    data = drawn(1)
    results, later = fitted(data.query("time < 2012")), data.query("time >= 2012")
    held = later.assign(x=later["area"].map(data.query("time == 2011").set_index("area")["x"]))
    same(results.get_forecast(3, exog="last"), results.get_forecast(3, exog=held))
    first, held = later.query("time == 2012"), later.groupby("area")["x"].transform("first")
    expected = results.get_forecast(3, exog=later.assign(x=held))
    same(results.get_forecast(3, exog=first, fill="last"), expected)
    mse = results.get_forecast(3, exog=first, fill="forecast").var_pred_mean
    assert_allclose(mse.loc[2012], expected.var_pred_mean.loc[2012])
    assert (mse.loc[2013] > expected.var_pred_mean.loc[2013] + 2).all()
    with pytest.raises(DataError, match="lacks the periods"):
        results.get_forecast(exog=first.assign(time=2020), fill="last")
    with pytest.warns(SAEWarning, match="twice"):
        results.get_forecast(exog=first.replace({"area": {0: 99}}), fill="last")
    with pytest.raises(SpecificationError, match="forecast"):
        results.get_forecast(exog="forcast")
    with pytest.raises(UnsupportedError, match="vary too little"):
        results.simulate(2, anchor="end", exog="forecast")


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"family": "gamma"}, {"error_acf": [0.4]}, {"region": "region"}],
)
def test_projection_goes_with_other_options(options, tmp_path):
    results = fitted(drawn(2, 12, 8), **options)
    forecast = results.get_forecast(2, exog="forecast")
    table = forecast.summary_frame()
    assert (table["mse"] > results.get_forecast(2, exog="last").summary_frame()["mse"]).all()
    alone = forecast.aggregate(weights={area: 1.0 * (area == 3) for area in range(12)})
    assert_allclose(alone["mse"], table.loc[3, "mse"], rtol=1e-6)
    same(results.get_prediction(2008, 2009, exog="forecast"), forecast)
    results.save(tmp_path / "fit.sae")
    same(sae_ssm.load(tmp_path / "fit.sae").get_forecast(2, exog="forecast"), forecast)


def test_an_offset_is_projected_as_a_known_coefficient_is():
    data = drawn(3).assign(twice=lambda d: 2 * d["x"])
    added = []
    for results in (
        fitted(data, "estimate ~ 1", offset="twice"),
        fitted(data, known_coef=[100, 2]),
    ):
        forecast, last = (results.get_forecast(2, exog=how) for how in ("forecast", "last"))
        added.append(forecast.aggregate()["mse"] - last.aggregate()["mse"])
    assert_allclose(*added)


def test_arrays_and_the_bootstrap():
    data = drawn(4, 12, 8)
    y, x = (data.pivot(index="time", columns="area", values=name) for name in ("estimate", "x"))
    results = sae_ssm.EBLUP2(y, {"Intercept": 1, "x": x}, se=1.0).fit()
    forecast = results.get_forecast(2, exog="forecast")
    same(forecast, fitted(data).get_forecast(2, exog="forecast"))
    resampled = results.get_forecast(2, exog="forecast", mse="bootstrap", replicates=100, rng=0)
    assert_allclose(resampled.var_pred_mean, forecast.var_pred_mean, rtol=0.2)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}])
def test_a_backtest_of_totals_is_a_refit_and_a_forecast(options):
    data = drawn(5, 15, 9)
    results = fitted(data, **options)
    table = results.backtest(2, horizon=3, by="region", mean=True)
    assert table.index.tolist() == [(h, t) for h in (1, 2, 3) for t in (2007, 2008)]
    forecast = fitted(data.query("time < 2006"), **options).get_forecast(3, exog=data)
    sums = forecast.aggregate(by="region", mean=True).xs(2008, level="time")
    direct = data.pivot_table("estimate", "region", "time")
    error, naive = sums["estimate"] - direct[2008], direct[2005] - direct[2008]
    expected = [3, error.mean(), (error**2).mean() - 0.2, sums["mse"].mean()]
    assert_allclose(table.loc[3, 2008].iloc[:4], expected, rtol=1e-6)
    assert table.loc[(3, 2008), "mse_last"] == pytest.approx((naive**2).mean() - 0.2)
    assert_frame_equal(results.backtest(2, horizon=2).loc[1], results.backtest(2), rtol=1e-9)
    with pytest.raises(SpecificationError, match="shorter horizon"):
        results.backtest(2, horizon=8)


def test_overlap_is_allowed_for_in_totals_and_in_the_direct_estimates():
    data = drawn(6, 6, 9)
    data["time"] = pd.period_range("2010Q1", periods=9, freq="Q")[data["time"] - 2000]
    acf = [0.8, 0.6, 0.4, 0.2]

    def solved(rows):
        model = sae_ssm.EBLUP2.from_formula("estimate ~ x", rows, se="se", error_acf=acf)
        return model.smooth([1.0, 0.2])

    score = solved(data).backtest(1, weights=1).iloc[0]
    direct = data.groupby("time")["estimate"].sum().to_numpy()
    assert score["mse_seasonal"] == pytest.approx((direct[4] - direct[8]) ** 2 - 6 + 12 * 0.2)
    # The forecast is linear, so shifting the past by its covariances gives the forecast's own.
    shift = np.tile([0, 0, 0, 0, *acf[::-1], 0], 6)
    moved = solved(data.assign(estimate=data["estimate"] + shift)).backtest(1, weights=1).iloc[0]
    echo = moved["bias"] - score["bias"]
    assert score["mse"] == pytest.approx(score["bias"] ** 2 - 6 + 2 * echo)


def test_progress_is_shown_on_request(capsys):
    model = sae_ssm.EBLUP2.from_formula("estimate ~ x", drawn(7, 8, 6), se="se")
    model.fit(method="reml").backtest(1)
    assert capsys.readouterr().err == ""
    model.fit(method="reml", progress=True).backtest(1, progress=True)
    shown = capsys.readouterr().err
    assert "Fitting" in shown and "left" in shown and "origins" in shown
