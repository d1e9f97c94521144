"""Values are matched by label, and fits are judged by one yardstick."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm.exceptions import DataError, EstimationWarning, SAEWarning, SpecificationError
from tests.panels import model, panel


def numbered(periods=6):
    return panel(8, periods).assign(area=lambda d: d["area"].astype(int) + 1)


def test_every_way_to_label_weights_gives_the_columns_answer(tmp_path):
    data = numbered().sample(frac=1, random_state=0)
    res, by_area = model(data).fit(), data.groupby("area")["size"].first()
    expected = res.aggregate("region", "size", mean=True)
    by_cell = data.set_index(["area", "time"])["size"]
    for weights in (
        data["size"],
        data["size"].sort_index(),
        by_area,
        by_area.rename_axis(None),
        dict(by_area),
        by_cell,
        by_cell.swaplevel(),
    ):
        assert_allclose(res.aggregate(data["region"], weights, mean=True), expected)
    res.save(tmp_path / "model.sae")
    with pytest.raises(DataError, match="row numbers or areas"):
        sae_ssm.load(tmp_path / "model.sae").aggregate(weights=data["size"])


def test_an_index_that_reads_two_ways_is_refused():
    data = panel(8, 1).assign(area=[3, 1, 0, 2, 7, 6, 5, 4])
    res = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se").fit()
    with pytest.raises(DataError, match="row numbers or areas"):
        res.aggregate(weights=data["size"])
    named = data["size"].set_axis(data["area"])
    assert_allclose(res.aggregate(weights=named), res.aggregate(weights="size"))


def test_forecasts_and_models_go_by_the_same_rule():
    data = numbered().assign(area=lambda d: d["area"] - 1)
    past, future = (
        data[data["time"] < 2006],
        data[data["time"] == 2006][::-1].reset_index(drop=True),
    )
    forecast = model(past).fit().get_forecast(exog=future)
    with pytest.raises(DataError, match="row numbers or areas"):
        forecast.aggregate(weights=future["size"])
    by_area = past.groupby("area")["size"].first()
    expected = model(past, effect_scale="size").fit().params
    for scale in (by_area, dict(by_area), past["size"][::-1]):
        assert_allclose(model(past, effect_scale=scale).fit().params, expected)
    coef = pd.DataFrame([[9, 2]], [2007], ["Intercept", "x"])
    with pytest.raises(DataError, match="2006"):
        model(past, "free").fit().forecast(exog=future, coef=coef)


def test_n_never_stands_in_for_capital_n():
    data = numbered().assign(N=lambda d: d["x"], n=20)
    res = model(data, covariates=("N",)).fit()
    with pytest.raises(DataError, match="'N'"):
        res.forecast(exog=data.query("time == 2006").assign(time=2007).drop(columns="N"))


@pytest.mark.parametrize(("usual", "other"), [("Côte-d'Or", "COTE D’OR "), ("01001", "1001")])
def test_one_area_spelt_two_ways_is_caught(usual, other):
    data = panel().replace({"area": {"000": usual}})
    model(data.replace({"area": {"003": other}}))  # in the same periods, so they are two
    data.loc[5, "area"] = other
    with pytest.warns(SAEWarning, match="spelt in two ways"):
        model(data)


def test_a_held_parameter_keeps_its_meaning_on_a_finer_step():
    data = panel()
    odd, new = data[data["time"] % 2 == 1], data[data["time"] == 2006]
    held = {"sigma2.initial": 3.0, "sigma2.effect": 2.0, "sigma2.coef.x": 0.1}
    res = model(odd).fit_constrained(held).append(new, refit=True)
    assert res.params[list(held)].tolist() == [3.0, 1.0, 0.05]
    with pytest.raises(SpecificationError, match="time step.*ar.effect"):
        model(odd, effects="rao_yu").fit_constrained({"ar.effect": 0.5}).append(new, refit=True)


@pytest.mark.filterwarnings("ignore:The estimates in .* vary only")  # as they are meant to
def test_backtests_are_ranked_by_one_yardstick():
    data, acf = panel(300, 8).assign(se=1.0), sae_ssm.rotation_acf(5, 0.8)
    data["estimate"] = (
        model(data, "common", error_acf=acf).simulate([1, 0.09], rng=0).T.to_numpy().ravel()
    )
    models = {
        "doubled": model(data.assign(se=2.0), "common"),
        "ignored": model(data, "common"),
        "right": model(data, "common", error_acf=acf),
    }
    fits = {name: mod.fit(method="reml") for name, mod in models.items()}
    table = sae_ssm.compare(fits, backtest=3)
    assert table["backtest_mse"].idxmin() == "right" and table["backtest_mse"].min() > 0
    assert table.loc["right", "backtest_mse"] == pytest.approx(
        fits["right"].backtest()["mse"].mean()
    )


def test_changes_are_covered_when_the_step_variance_is_estimated_as_zero():
    rng, data, found = np.random.default_rng(0), panel(50, 10).assign(se=1.0), []
    for _ in range(120):
        truth = rng.normal(0, [1] + [0.15] * 9, (50, 10)).cumsum(axis=1)
        data["estimate"] = (truth + rng.normal(size=truth.shape)).ravel()
        res = model(data, "common", covariates=()).fit(method="reml")
        table, real = res.change(), np.diff(truth).ravel()
        found.append(
            [np.mean((table["lower"] <= real) & (real <= table["upper"])), res.params.iloc[1] == 0]
        )
    covered, zero = np.array(found).T
    assert 0.91 < covered.mean() < 0.975 and covered[zero == 1].mean() > 0.85


def test_a_total_that_no_parameter_moves_has_the_direct_totals_mse():
    data = pd.DataFrame({"area": range(12), "estimate": np.linspace(-2.2, 2.2, 12), "se": 1.0})
    for method in ("moments", "reml", "ml"):
        res = sae_ssm.FayHerriot.from_formula("estimate ~ 1", data, se="se").fit(method=method)
        assert res.aggregate()["mse"].item() == pytest.approx(12)


def test_benchmarks_leave_exact_values_and_warn_of_absurd_totals():
    data = panel()
    data.loc[0, "se"] = 0.0
    res, totals = model(data).fit(), data.groupby("time")["estimate"].sum()
    table = res.benchmark(1.02 * totals)
    assert table["adjustment"].iloc[0] == table["mse"].iloc[0] == 0
    assert_allclose(table["estimate"].groupby("time").sum(), 1.02 * totals)
    with pytest.warns(EstimationWarning, match="far beyond.*mean=True"):
        res.benchmark(totals / 5)


@pytest.mark.filterwarnings("ignore:The estimates are")
def test_the_bias_test_holds_its_level_and_finds_a_curve():
    def pvalue(seed, curve):
        data = panel(40, 1, seed).assign(
            estimate=lambda d: d["estimate"] + curve * (d["x"] - 3) ** 2
        )
        res = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se").fit(method="reml")
        return res.diagnostics().tests.loc["bias (Brown)", "pvalue"]

    assert 0.01 <= np.mean([pvalue(seed, 0) < 0.05 for seed in range(150)]) < 0.1
    assert np.mean([pvalue(seed, 1) < 0.05 for seed in range(20)]) > 0.6


def test_a_censored_cell_is_marked_in_every_table():
    data = panel().assign(estimate_censored=None)
    data.loc[5, ["estimate", "estimate_censored"]] = np.nan, "15+"
    res = model(data, covariates=()).fit()
    totals = res.aggregate()
    for table in (res.estimates(), res.change(), res.benchmark(totals["estimate"])):
        assert table["censored"].dropna().to_dict() == {("000", 2006): "15+"}
    assert totals["censored_areas"].tolist() == [0] * 5 + [1] and "bound" in res.summary().as_text()
    assert res.get_forecast().summary_frame()["censored"].count() == 1


def square():
    """Areas and periods that are both 1 to 6."""
    data = numbered().query("area <= 6").reset_index(drop=True)
    return data.assign(time=data["time"] - data["time"].min() + 1)


def one_period(data):
    return sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se").fit()


def test_restrictions_go_by_label():
    res, row = model(numbered()).fit(), pd.Series({"x": 1, "Intercept": 0})
    for weights in (row, row[["x"]], [row], row.to_frame().T, pd.Series([0, 1])):
        assert_allclose(res.t_test(weights).tvalue, res.t_test("x").tvalue)
        assert_allclose(res.f_test(weights).fvalue, res.f_test("x").fvalue)
    rows = pd.DataFrame([{"x": 1}, {"Intercept": 1}], ["a", "b"])
    found = res.wald_test((rows, pd.Series({"b": 9, "a": 2})))
    assert_allclose(found.statistic, res.wald_test("x = 2, Intercept = 9").statistic)
    with pytest.raises(SpecificationError, match="labels z"):
        res.t_test(pd.Series({"z": 1, "x": 0}))


def test_censoring_marks_are_saved_without_other_columns(tmp_path):
    data = numbered().assign(estimate_censored=None)
    data.loc[3, ["estimate", "estimate_censored"]] = np.nan, "<20"
    res = model(data).fit()
    res.save(tmp_path / "m", columns=[])
    pd.testing.assert_frame_equal(sae_ssm.load(tmp_path / "m").estimates(), res.estimates())


def test_axis_names_tell_wide_tables_apart():
    wide = square().pivot(index="time", columns="area")
    y, x, se = (wide[name].astype(float) for name in ("estimate", "x", "se"))
    expected = sae_ssm.EBLUP2(y, {"c": 1, "x": x}, se=se).fit().llf
    assert sae_ssm.EBLUP2(y, {"c": 1, "x": x.T}, se=se.T).fit().llf == pytest.approx(expected)
    with pytest.raises(DataError, match="Transpose"):
        sae_ssm.EBLUP2(y.T, se=se.T)


def test_lags_and_parameters_go_by_label():
    data = numbered()
    mod = model(data, error_acf=[0.5, 0.3])
    params = mod.fit().params
    for acf in (pd.Series({2: 0.3, 1: 0.5}), {2: 0.3, 1: 0.5}, pd.Series([0.5, 0.3])):
        assert model(data, error_acf=acf).loglike(params) == mod.loglike(params)
    with pytest.raises(SpecificationError, match="are lags"):
        model(data, error_acf=pd.Series({1: 0.5, 4: 0.1}))
    for convert in (mod.transform_params, mod.untransform_params):
        assert_allclose(convert(params[::-1]), convert(params.to_numpy()))


def test_another_tables_row_numbers_are_not_taken_for_areas_in_silence():
    data = numbered().assign(area=lambda d: d["area"] - 1)
    res, lookup = model(data).fit(), data.groupby("area", as_index=False)["size"].first()
    assert_allclose(res.aggregate(weights=lookup["size"]), res.aggregate(weights="size"))
    with pytest.warns(SAEWarning, match="another table's row numbers"):
        res.aggregate(weights=lookup[::-1].reset_index()["size"])


def test_a_dict_of_rows_is_not_taken_for_areas():
    data = panel(8, 1).assign(area=[3, 1, 0, 2, 7, 6, 5, 4])
    res, by_area = one_period(data), data.set_index("area")["size"]
    for weights in (by_area.to_dict(), by_area.sort_index().to_dict()):
        assert_allclose(res.aggregate(weights=weights), res.aggregate(weights="size"))
    with pytest.raises(DataError, match="row numbers of a column"):
        res.aggregate(weights=data["size"].to_dict())
    with pytest.warns(SAEWarning, match="row numbers or areas"):
        res.aggregate(weights=(2 * data["size"]).to_dict())


def test_an_index_with_a_name_of_its_own():
    data = square().assign(group=lambda d: d["area"] % 6 + 1)
    res, by_area = model(data).fit(), data.groupby("area")["size"].first()
    expected = res.aggregate(weights="size")
    assert_allclose(res.aggregate(weights=by_area.rename_axis("fips")), expected)
    with pytest.warns(SAEWarning, match="periods"):
        res.aggregate(weights=data.groupby("time")["se"].sum().rename_axis("year"))
    with pytest.raises(DataError, match="indexed by 'group'"):
        res.aggregate(weights=data.groupby("group")["size"].first())
    cells = data.set_index(["area", "time"])
    assert_allclose(model(cells).fit().aggregate(weights=cells["size"].swaplevel()), expected)


def test_a_named_index_is_not_the_rows():
    data = panel(8, 1).assign(area=[3, 1, 8, 2, 7, 6, 5, 4]).set_axis(range(1, 9))
    res, by_area = one_period(data), data.set_index("area").sort_index()
    weights = by_area["size"].rename_axis("fips")
    assert_allclose(res.aggregate(weights=weights), res.aggregate(weights="size"))
    mod = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se=by_area["se"])
    assert mod.fit().llf == pytest.approx(res.llf)


def test_a_column_of_the_table_before_it_was_filtered_or_sorted():
    data = numbered()

    def fit(rows, se):
        return sae_ssm.EBLUP2.from_formula("estimate ~ x", rows, se=se).fit()

    later = data[data["time"] > data["time"].min()]
    res = fit(later, "se")
    assert fit(later, data["se"]).llf == res.llf
    assert fit(later, 2 * data["se"]).llf == fit(later, 2 * later["se"]).llf
    assert_allclose(res.aggregate(weights=data["size"]), res.aggregate(weights="size"))
    for rows in (data[::-1], later):
        with pytest.warns(SAEWarning) as caught:
            fit(rows.reset_index(drop=True), data["se"])
        assert "in other rows" in str(caught[-1].message)


def test_compare_blames_the_type_of_the_labels():
    data = panel(12).assign(area=lambda d: d["area"].astype(int))
    fits = [model(rows).fit() for rows in (data, data.astype({"area": str}))]
    with pytest.raises(DataError, match="same type"):
        sae_ssm.compare(fits, backtest=2)


def test_labels_that_only_happen_to_cover_the_rows():
    res = model(numbered().reset_index(drop=True)).fit()
    with pytest.warns(SAEWarning, match="read as row numbers"):
        res.aggregate(weights=pd.Series(np.arange(1.0, 101)))
    data = panel(8, 1).assign(code=[3, 1, 0, 2, 7, 6, 5, 4])
    with pytest.raises(DataError, match="indexed by 'code'"):
        one_period(data).aggregate(weights=data.set_index("code")["size"].sort_index())
