"""Tables as users have them, and the errors for those that cannot be used."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.linalg import toeplitz

import sae_ssm
from sae_ssm import EBLUP2, EBLUP3, FayHerriot
from sae_ssm.exceptions import DataError, MissingDataWarning, SAEWarning, SpecificationError
from tests.panels import ENGINES, model, panel

YEARS = [2001, 2002, 2004, 2005, 2006]
QUARTERS = ["2020Q3", "2020Q4", "2021Q2", "2021Q3", "2021Q4"]
MONTHS = ["2020-11", "2020-12", "2021-02", "2021-03", "2021-04"]
LETTERS = pd.CategoricalDtype(list("zyxwvut"), ordered=True)
LABELS = {
    "five years": ([2000, 2005, 2015, 2020, 2025], 2030),
    "floats": ([float(y) for y in YEARS], 2007),
    "digits": (["8", "9", "11", "12", "13"], 14),
    "quarters": (QUARTERS, pd.Period("2022Q1")),
    "spelt quarters": (["Q3 2020", "2020-Q4", "2021 q2", "3Q2021", "2021Q4"], pd.Period("2022Q1")),
    "periods": (pd.PeriodIndex(QUARTERS, freq="Q"), pd.Period("2022Q1")),
    "months": (MONTHS, pd.Period("2021-05")),
    "spelt months": (
        ["Nov 2020", "December 2020", "2021M02", "2021 MAR", "04/2021"],
        pd.Period("2021-05"),
    ),
    "halves": (["2020H1", "2020H2", "2021H2", "2022H1", "2022H2"], pd.Period("2023-01")),
    "month ends": (pd.to_datetime(MONTHS) + pd.offsets.MonthEnd(), pd.Timestamp("2021-05-31")),
    "dates": ([f"{y}-07-01" for y in YEARS], pd.Timestamp("2007-07-01")),
    "day first": ([f"30/06/{y}" for y in YEARS], pd.Timestamp("2007-06-30")),
    "weeks": (
        pd.Timestamp("2020-01-06") + pd.to_timedelta([0, 7, 21, 28, 35], "D"),
        pd.Timestamp("2020-02-17"),
    ),
    "fiscal years": ([f"{y}-{y - 1999:02d}" for y in YEARS], "2007-08"),
    "windows": ([f"{y - 4}-{y}" for y in YEARS], "2003-2007"),
    "ordered": (pd.Categorical(list("zywvu"), dtype=LETTERS), "t"),
}


@pytest.mark.filterwarnings("ignore:The periods .* overlap")
@pytest.mark.parametrize("kind", LABELS)
def test_time_comes_from_the_labels(kind, tmp_path):
    (labels, following), data = LABELS[kind], panel(holes=True)
    expected = model(data, covariates=()).fit()
    data["time"] = pd.Series(labels).take([YEARS.index(y) for y in data["time"]]).array
    res = model(data.sample(frac=1, random_state=0), covariates=()).fit()
    assert_allclose(res.estimates(), expected.estimates())
    assert res.forecast().index.tolist() == [following]
    assert_allclose(res.forecast(), expected.forecast())
    last = data["time"] == data["time"].iloc[-1]
    appended = model(data[~last], covariates=()).fit().append(data[last], refit=True)
    assert_allclose(appended.estimates(), expected.estimates())
    with pytest.warns(MissingDataWarning):
        table = res.benchmark(pd.Series(150.0, index=labels))
    assert_allclose(table["estimate"].groupby("time", observed=True).sum(), 150)
    res.save(tmp_path / "model")
    assert_frame_equal(
        sae_ssm.load(tmp_path / "model").forecast(), res.forecast(), check_index_type=False
    )


def test_new_categories_of_time_need_an_order():
    data = panel().assign(time=lambda d: pd.Categorical(d["time"].astype(str), ordered=True))
    past, new = data[data["time"] < "2005"], data[data["time"] >= "2005"][::-1]
    res = model(past.assign(time=past["time"].cat.remove_unused_categories())).fit()
    expected = model(panel().query("time < 2005")).fit().forecast(2, exog=panel())
    assert_allclose(res.forecast(2, exog=new), expected)
    with pytest.raises(DataError, match="2006, 2005 have no order"):
        res.forecast(2, exog=new.astype({"time": str}))


def test_freq_sets_the_step():
    data = panel().assign(time=lambda d: 5 * d["time"])
    coarse, fine = (model(data, "common", freq=freq).fit(method="reml") for freq in (None, 1))
    assert_allclose(fine.params * [1, 5], coarse.params, rtol=1e-5)
    dates = pd.to_datetime([f"{2001 + i}-03-{3 + 2 * i}" for i in range(6)])
    data["time"] = np.tile(dates, 10)
    with pytest.raises(DataError, match="not evenly spaced.*freq"):
        model(data)
    assert_allclose(model(data, "common", freq="Y").fit(method="reml").params, coarse.params)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["spring", "summer", "autumn"], "ordered categorical"),
        ([2001.0, 2001.5, 2002.0], "2001.5"),
        ([202011, 202012, 202101], "look like dates"),
        (["01/02/2020", "01/03/2020", "01/04/2020"], "day or the month first"),
        (["2020Q1", "2020-05", "2020Q3"], "all of one kind"),
        ([2001, None, 2003], "empty"),
        ([42065, 42431, 42796], "serial dates"),
        ([2001, 2002, 2203], "gap ends at 2203"),
    ],
)
def test_unusable_time_labels(labels, message):
    with pytest.raises(DataError, match=message):
        model(panel(periods=3).assign(time=labels * 10))


def changed(column, value, row=7):
    data = panel()
    data[column] = data[column].astype(object if isinstance(value, str) else data[column].dtype)
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("se", -1), {}, r"'se'.*negative.*\(001, 2002\)"),
        (changed("se", np.inf), {}, r"'se'.*infinite.*\(001, 2002\)"),
        (changed("x", np.inf), {}, r"x is not a finite.*\(001, 2002\)"),
        (changed("time", 2001), {}, r"duplicate.*\(001, 2001\)"),
        (changed("estimate", "n/a"), {}, r"'estimate'.*'n/a'.*\(001, 2002\)"),
        (changed("x", "oops"), {}, r"'x'.*'oops'"),
        (panel().astype({"x": str}), {}, "numbers as text"),
        (changed("area", None), {}, "'area'.*empty.*7"),
        (changed("size", 9), {"effect_scale": "size"}, "effect_scale.*area 001"),
        (
            panel().assign(z=lambda d: 1 - 2 * d.x),
            {"covariates": ("x", "z")},
            "z is a combination of Intercept, x",
        ),
        (panel(), {"coefficients": "free", "covariates": ("year",)}, "collinear in period 2001"),
        (
            panel().query("time < 2006 or area == '000'"),
            {"coefficients": "free"},
            "Too few areas.*2006",
        ),
        (panel(), {"covariates": ("regoin",)}, "Did you mean 'region'"),
        (panel(), {"covariates": ("np.log(sise)",)}, "Did you mean 'size'"),
        (panel(), {"area": "aera"}, "Did you mean 'area'"),
        (panel().assign(estimate=np.nan), {}, "nothing to fit"),
        (panel().iloc[:0], {}, "no rows"),
        (panel(), {"census_time": 2001, "census_coef": [0, 1]}, r"census value.*\(000, 2001\)"),
        (panel(), {"census_time": 2003, "census_coef": [0, 1]}, "first period"),
    ],
)
def test_bad_data_are_named(data, options, message):
    with pytest.raises(DataError, match=message):
        model(data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("estimate ~ x", {}, "one of variance="),
        ("estimate ~ x", {"se": "se", "cv": "se"}, "se and cv"),
        ("estimate ~ x", {"moe": "se"}, "moe_level"),
        ("estimate ~ x", {"moe": "se", "moe_level": 90}, "such as 0.90"),
        ("estimate ~ x", {"se": "se", "tranform": "log"}, "Did you mean 'transform'"),
        ("estimate ~ x", {"se": "se", "effects": "rao_yu"}, "TimeSeriesEBLUP"),
        ("estimate ~ x", {"se": "se", "known_coef": [1]}, "2 finite numbers"),
        ("estimate ~ x", {"se": "se", "error_acf": [1, 0.5]}, "lag 0"),
        ("estimate ~ x", {"se": "se", "error_acf": [0.9]}, "positive semi-definite"),
        ("np.log(estimate) ~ x", {"se": "se"}, "transform="),
        ("estimate ~ x +", {"se": "se"}, "Cannot read"),
    ],
)
def test_bad_options_are_explained(formula, options, message):
    with pytest.raises(SpecificationError, match=message):
        EBLUP3.from_formula(formula, panel(), **options)


def test_incomplete_rows_get_one_warning_and_the_table_is_untouched():
    data = panel()
    data.loc[[3, 4], "se"], data.loc[20, "x"] = np.nan, np.nan
    before = data.copy()
    with pytest.warns(
        MissingDataWarning, match=r"3 row\(s\).*\(000, 2004\).*\(003, 2003\)"
    ) as caught:
        res = model(data, covariates=("center(x)",)).fit()
    assert len(caught) == 1 and caught[0].filename.endswith("panels.py")
    assert_frame_equal(data, before)
    clean = data.drop(index=20).assign(estimate=lambda d: d["estimate"].where(d["se"].notna()))
    assert_allclose(
        res.estimates().iloc[:, 2:],
        model(clean, covariates=("center(x)",)).fit().estimates().iloc[:, 2:],
    )
    with pytest.raises(DataError, match="3 row"):
        model(data, missing="raise")


def test_four_ways_to_give_the_sampling_error():
    data = panel().assign(
        v=lambda d: d.se**2, c=lambda d: d.se / d.estimate, m=lambda d: 1.6448536270 * d.se
    )
    expected = model(data).fit().estimates()
    ways = [
        {"variance": "v"},
        {"cv": "c"},
        {"moe": "m", "moe_level": 0.9},
        {"se": data["se"][::-1]},
    ]
    for options in ways:
        assert_frame_equal(
            EBLUP3.from_formula("estimate ~ x", data, **options).fit().estimates(), expected
        )
    with pytest.warns(SAEWarning, match="'c' is in per cent"):
        EBLUP3.from_formula("estimate ~ x", data.assign(c=100 * data.c), cv="c")


def test_a_series_made_from_a_column_does_not_pass_for_that_column():
    data = panel()
    past, new = data[data["time"] < 2006], data[data["time"] == 2006]
    res = EBLUP3.from_formula("estimate ~ x", past, se=0.05 * past["estimate"]).fit()
    assert_allclose(res.estimates()[["direct", "direct_se"]], np.outer(past["estimate"], [1, 0.05]))
    res = EBLUP3.from_formula("estimate ~ x", past, variance=past["se"] ** 2).fit()
    with pytest.raises(DataError, match="given_variance"):
        res.append(new)
    assert_allclose(
        res.append(new.assign(given_variance=new["se"] ** 2)).estimates()["direct_se"], data["se"]
    )


def test_a_covariate_that_new_rows_would_change_is_refused():
    data = panel()
    res = model(data[data["time"] < 2006], covariates=("I(x - x.mean())",)).fit()
    for use in (lambda: res.forecast(exog=data), lambda: res.append(data[data["time"] == 2006])):
        with pytest.raises(SpecificationError, match=r"center\(\)"):
            use()


def test_index_levels_letter_case_nullable_types_and_the_callers_scope():
    data = panel(holes=True)
    expected = model(data, covariates=("I(2 * x)", "region")).fit().estimates()

    def times(values, factor):
        return values * factor

    factor = 2  # noqa: F841
    odd = data.convert_dtypes().astype({"area": "category"}).rename(columns=str.upper)
    odd = odd.set_index(["AREA", "TIME"])
    res = EBLUP3.from_formula("estimate ~ times(x, factor) + region", odd, se="se").fit()
    assert_allclose(res.estimates(), expected)


def test_effect_scale_may_be_given_by_area():
    data = panel()
    by_area = model(data, effect_scale=data.groupby("area")["size"].first()[::-1])
    assert by_area.fit().params.equals(model(data, effect_scale="size").fit().params)


def test_census_rows_are_optional():
    data, options = panel(), {"census_time": 1999, "census_coef": {"x": 1, "Intercept": 0}}
    census = data[data["time"] == 2001].assign(time=1999, estimate=lambda d: d["x"], se=np.nan)
    without, with_rows = (model(d, **options).fit() for d in (data, pd.concat([data, census])))
    assert "sigma2.initial" not in without.params
    assert_frame_equal(with_rows.estimates().query("time > 1999"), without.estimates())
    known = with_rows.estimates().xs(1999, level=1)
    assert_allclose(known["estimate"], census["x"])
    assert (known["mse"] == 0).all()


def test_wide_tables_and_arrays():
    data = panel(periods=7)
    past, future = data[data["time"] < 2007], data[data["time"] == 2007]
    y, se, x = (data.pivot(index="time", columns="area", values=v) for v in ("estimate", "se", "x"))
    expected = model(past).fit()
    labelled = EBLUP3(y[:6], {"Intercept": 1, "x": x.iloc[::-1, ::-1]}, se=se).fit()
    assert_frame_equal(labelled.estimates(), expected.estimates())
    assert_frame_equal(
        labelled.forecast(exog={"Intercept": 1, "x": x}), expected.forecast(exog=future)
    )
    exog = np.stack([np.ones(x.shape), x], axis=-1)
    plain = EBLUP3(y.to_numpy()[:6], exog[:6], variance=se.to_numpy()[:6] ** 2).fit()
    assert plain.model.exog_names == ["const", "x1"]
    assert_allclose(plain.forecast(exog=exog[6:]), expected.forecast(exog=future))
    appended = plain.append(y.to_numpy()[6:], exog[6:], variance=se.to_numpy()[6:] ** 2)
    assert_allclose(appended.estimates(), expected.append(future).estimates())
    assert_allclose(
        EBLUP2(y, se=se).fit().forecast(), model(data, "common", covariates=()).fit().forecast()
    )
    with pytest.raises(DataError, match=r"\(7, 10\): periods by areas"):
        EBLUP3(y, se=se.to_numpy().T)
    with pytest.raises(DataError, match="no column 'variance'"):
        plain.append(y.to_numpy()[6:], exog[6:])


def test_fay_herriot_from_vectors_and_with_one_period():
    data = panel(periods=1).set_index("area")
    expected = FayHerriot.from_formula("estimate ~ x", data, se="se", time="time").fit().estimates()
    assert expected.index.equals(data.index)
    res = FayHerriot(data["estimate"], data[["x"]].assign(const=1), se=data["se"]).fit()
    assert_frame_equal(res.estimates(), expected)
    arrays = FayHerriot(
        data["estimate"].to_numpy(), np.c_[np.ones(10), data["x"]], se=data["se"].to_numpy()
    )
    assert_allclose(arrays.fit().estimates(), expected)
    assert_allclose(model(data, "common", "independent").fit().estimates(), expected)
    with pytest.raises(DataError, match="one period"):
        FayHerriot.from_formula("estimate ~ x", panel(), se="se", time="time")


def matrices(data, acf):
    whole = pd.DataFrame(
        toeplitz([1, *acf, 0, 0, 0, 0])[:6, :6], range(2001, 2007), range(2001, 2007)
    )
    errors = {area: rows.set_index("time")["se"].dropna() for area, rows in data.groupby("area")}
    return {
        a: whole.loc[se.index, se.index] * np.outer(se, se) for a, se in errors.items() if len(se)
    }


@pytest.mark.parametrize("engine", ENGINES)
def test_error_cov_is_matched_by_label(engine, tmp_path):
    data = panel(holes=True)
    expected = model(data, error_acf=[0.5, 0.2]).fit().estimates()
    shuffled = {a: m.iloc[::-1] for a, m in reversed(matrices(data, [0.5, 0.2]).items())}
    assert_allclose(model(data, error_cov=shuffled, engine=engine).fit().estimates(), expected)
    res = EBLUP3.from_formula(
        "estimate ~ x", data, error_cov=pd.concat(shuffled), engine=engine
    ).fit()
    res.save(tmp_path / "model")
    assert_allclose(sae_ssm.load(tmp_path / "model").estimates(), expected)


def test_a_faulty_error_cov_names_its_area():
    data = panel()
    good = matrices(data, [0.5, 0.2])
    for matrix, message in [
        (good["003"] + np.eye(6, k=1), "003 is not symmetric"),
        (good["003"] + 9 * (1 - np.eye(6)), "003 is not positive semi-definite"),
        (good["003"].iloc[1:, 1:], "003 has the periods 2002"),
        (good["003"].where(np.eye(6) > 0), "003 has a missing"),
        (good["003"] * 2, r"disagrees.*\(003, 2001\)"),
    ]:
        with pytest.raises(DataError, match=message):
            model(data, error_cov={**good, "003": matrix})
    with pytest.raises(SpecificationError, match="matched by label"):
        model(data, error_cov=np.zeros((10, 6, 6)))


def test_correlations_of_the_usual_designs():
    assert_allclose(sae_ssm.multiyear_acf(5), [0.8, 0.6, 0.4, 0.2])
    assert len(sae_ssm.multiyear_acf(5, step=5)) == 0
    assert_allclose(sae_ssm.rotation_acf(4, 0.5), [0.75 * 0.5, 0.5 * 0.25, 0.25 * 0.125])
    # The Current Population Survey shares 75% from month to month, and 50% from year to year.
    assert_allclose(sae_ssm.rotation_acf("4-8-4", 1)[[0, 5, 11]], [0.75, 0, 0.5])
    assert_allclose(sae_ssm.rotation_acf((1, 1, 1), [0.9, 0.6]), [0, 0.3])
    with pytest.raises(SpecificationError, match="4-8-4"):
        sae_ssm.rotation_acf("4-8", 0.5)
