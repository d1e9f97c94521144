"""Several series at once. Random models are held to dense GLS in test_random_combinations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import sae_ssm
from sae_ssm import EBLUP2, EBLUP3, FayHerriot, RaoYu, plots
from sae_ssm.cli.main import main
from sae_ssm.components import RandomWalk
from sae_ssm.exceptions import (
    DataError,
    EstimationWarning,
    IdentificationError,
    MissingDataWarning,
    SAEError,
    SpecificationError,
)
from tests import dense
from tests.oracle import Oracle
from tests.panels import assert_matches, shared, shared_csv


def generated(areas=30, periods=5, correlation=0.7, labels="ab", seed=0):
    """Random walks whose starts and steps are correlated between neighbouring series."""
    rng, count = np.random.default_rng(seed), len(labels)
    matrix = correlation ** np.abs(np.subtract.outer(range(count), range(count)))
    steps = rng.multivariate_normal(np.zeros(count), matrix, (areas, periods)).swapaxes(1, 2)
    area, s, t = np.indices(steps.shape).reshape(3, -1)
    x, se = rng.normal(size=len(t)), rng.uniform(0.4, 1, len(t))
    truth = 20 + 5 * s + x + (steps * ([1.5] + [0.7] * (periods - 1))).cumsum(axis=2).ravel()
    labels = {"area": area, "kind": np.array(list(labels))[s], "time": 2001 + t, "t": t}
    columns = {"x": x, "se": se, "truth": truth, "estimate": rng.normal(truth, se)}
    return pd.DataFrame(labels | columns).assign(region=area % 3, people=1.0 + s + area % 4)


def joint(data, cls=EBLUP2, **options):
    return cls.from_formula("estimate ~ x", data, **{"se": "se", "series": "kind"} | options)


@pytest.fixture(scope="module")
def fitted():
    return joint(generated()).fit()


def bivariate(name, cls, rows="time > 0", **options):
    wide = shared_csv(f"reference/{name}.csv").query(rows).astype({"area": int})
    wide = wide.eval("r = covariance / (variance1 * variance2) ** 0.5")
    data = pd.wide_to_long(wide, ["estimate", "variance", "x"], ["area", "time"], "kind")
    options |= {"variance": "variance", "error_corr": "r", "series_corr": "common"}
    return joint(data, cls, se=None, **options)


def reference():
    return json.loads(shared("reference/multivariate.json").read_text())


def by_series(table):
    return table.sort_index(level="series")


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["rao_yu", "dynamic"])
def test_sae2(name, method):
    mod, expected = (
        bivariate("bivariate", RaoYu, dynamic=name == "dynamic"),
        reference()[name][method],
    )
    given, res = mod.smooth(expected["params"]), mod.fit(method=method)
    table = by_series(given.estimates())
    assert_allclose(table["estimate"], np.ravel(expected["estimate"]), rtol=1e-8)
    assert_allclose(table["mse"], np.ravel(np.add(expected["g1"], expected["g2"])), rtol=1e-8)
    assert_allclose(given.coefficients()["estimate"], expected["coef"], rtol=1e-8)
    assert_allclose(given.coefficients()["se"], expected["coef_se"], rtol=1e-8)
    assert_allclose(res.params, pd.Series(expected["params"])[res.params.index], rtol=1e-4)
    assert_allclose(res.bse, pd.Series(expected["params_se"])[res.params.index], rtol=1e-4)
    # sae2 has no term for the bias of ML.
    tolerance = 1e-5 if method == "reml" else 0.02
    assert_allclose(
        by_series(res.estimates(mse="second_order"))["mse"],
        np.ravel(expected["mse"]),
        rtol=tolerance,
    )
    assert method == "reml" or res.llf == pytest.approx(expected["ml_llf_at_params"], abs=1e-7)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_one_period_equals_metafor(method):
    res = bivariate("bivariate", FayHerriot, "time == 5").fit(method=method)
    expected = reference()["one_period"][method]
    assert res.params.to_dict() == pytest.approx(expected["params"], rel=1e-4)
    assert res.llf == pytest.approx(expected["llf"], abs=1e-8)
    assert_allclose(by_series(res.estimates())["estimate"], np.ravel(expected["estimate"]), 1e-6)


def test_the_higher_peak_is_reached():
    mod, peaks = bivariate("bivariate_peaks", RaoYu), reference()["peaks"]
    lower, higher = (mod.loglike(peaks[name]["params"]) for name in ("sae2", "higher"))
    rise = peaks["higher"]["sae2_restricted_llf"] - peaks["sae2"]["sae2_restricted_llf"]
    assert higher - lower == pytest.approx(rise, abs=1e-6)
    res = mod.fit()
    assert res.llf >= higher and res.converged and res.at_boundary == ["sigma2.area.2"]
    assert np.isnan(res.bse["sigma2.area.2"])  # the likelihood has a cusp there


def test_adults_help_with_the_young():
    wide = shared_csv("data/brfss_state_smoking.csv").eval("r = 0.13 * se / adult_se")
    adults = wide.assign(estimate=wide["adult_estimate"], se=wide["adult_se"])
    data = pd.concat({"young": wide, "adult": adults}, names=["kind"])
    options = {"formula": "estimate ~ 1", "se": "se"}
    both = EBLUP3.from_formula(data=data, series="kind", error_corr="r", **options).fit()
    alone = EBLUP3.from_formula(data=wide, **options).fit(method="reml").estimates()
    assert both.estimates().xs("young", level="series")["mse"].mean() < 0.9 * alone["mse"].mean()


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_unrelated_series_are_separate_fits(family):
    data = generated(15)
    res = joint(data, EBLUP3, series_corr="none", family=family).fit()
    alone = {
        label: joint(rows, EBLUP3, series=None, family=family).fit(method="reml")
        for label, rows in data.groupby("kind")
    }
    assert res.llf == pytest.approx(sum(one.llf for one in alone.values()), abs=1e-5)
    for label, one in alone.items():
        for table in (
            lambda r: r.estimates("filtered", "naive"),
            lambda r: r.estimates(mse="second_order"),
        ):
            assert_allclose(table(res).xs(label, level="series"), table(one), rtol=2e-3)


def test_a_correlation_may_be_negative():
    res = joint(generated(150, correlation=-0.7)).fit()
    for name in ("corr.initial", "corr.effect"):
        assert abs(res.params[name] + 0.7) < 3 * res.bse[name] < 0.3
    assert res.series_correlations().loc[("corr.effect", "a"), "b"] == res.params["corr.effect"]


@pytest.mark.parametrize("series_corr", ["each", "common"])
def test_the_score_and_the_information(series_corr):
    data, options = generated(8, 4, labels="abc"), {"series": "kind", "series_corr": series_corr}
    mod = joint(data, RaoYu, series_corr=series_corr, error_corr=0.3)
    names, rng = mod.param_names, np.random.default_rng(0)
    params = rng.uniform(0.3, 0.6, len(names))

    def oracle(values):
        given = dict(zip(names, values, strict=True))
        return dense.solve(data, mod._panel.components, given, options | {"error_corr": 0.3})

    slope = approx_fprime(params, lambda values: oracle(values).reml, centered=True)
    assert_allclose(mod.score(params), slope, rtol=1e-5, atol=1e-6)
    steps = 1e-5 * np.eye(len(params))
    moves = [(oracle(params + h).total - oracle(params - h).total) / 2e-5 for h in steps]
    products = oracle(params).projection @ np.array(moves)
    assert_allclose(
        mod.information(params), np.einsum("iab,jba->ij", products, products) / 2, atol=1e-6
    )


def test_three_series_have_whole_correlation_matrices():
    res = joint(generated(200, 1, labels="abc"), FayHerriot).fit()
    assert list(res.params.index[3:]) == [f"corr.effect.{end}" for end in ("a.b", "a.c", "b.c|a")]
    matrix = res.series_correlations().loc["corr.effect"]
    assert_allclose(matrix, [[1, 0.7, 0.49], [0.7, 1, 0.7], [0.49, 0.7, 1]], atol=0.12)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_a_series_units_and_sign_do_not_matter(unit):
    data = generated(12, 4)
    factor = np.where(data["kind"] == "b", -unit, 1)
    other = data.assign(estimate=factor * data["estimate"], se=np.abs(factor) * data["se"])
    one = joint(other.sample(frac=1, random_state=0), EBLUP3, error_corr=-0.3).fit()
    two = joint(data, EBLUP3, error_corr=0.3).fit()
    for mse, rtol in [("second_order", 1e-3), ("averaged", 0.1)]:  # a sign gives other points
        ours, expected = one.estimates(mse=mse), two.estimates(mse=mse)
        assert_allclose(ours["estimate"] / factor, expected["estimate"], rtol=1e-5)
        assert_allclose(ours["mse"] / factor**2, expected["mse"], rtol=rtol)


def test_a_register_with_no_sampling_error_stays_as_it_is():
    data = generated(40, correlation=0.9)
    register = (data["kind"] == "b").to_numpy()
    data.loc[register, ["estimate", "se"]] = np.outer(data["truth"][register], [1, 0])
    table = joint(data).fit().estimates()
    assert_allclose(table["estimate"][register], data["truth"][register])
    alone = joint(data[~register], series=None).fit(method="reml").estimates()["estimate"]
    errors = [
        (one.to_numpy() - data["truth"][~register]) ** 2
        for one in (table["estimate"][~register], alone)
    ]
    assert errors[0].mean() < 0.75 * errors[1].mean()


def test_a_missing_row_is_a_missing_estimate(fitted):
    data = generated()
    gone = (data.index % 7 == 0) | ((data["area"] == 3) & (data["kind"] == "a"))
    short = joint(data[~gone]).smooth(fitted.params)
    empty = joint(data.assign(estimate=data["estimate"].mask(gone))).smooth(fitted.params)
    assert_allclose(short.estimates(), empty.estimates()[~gone.to_numpy()], rtol=1e-9)
    with pytest.warns(MissingDataWarning, match=r"lack a row .* \(0, 2001\)"):
        sums = short.across_series()
    assert_allclose(sums, empty.across_series().loc[sums.index], rtol=1e-9)
    assert 3 not in sums.index.get_level_values("area")


def test_a_pooled_mean_and_a_difference_of_means(fitted):
    data = generated().assign(model=fitted.estimates()["estimate"].to_numpy())

    def mean(*keys):
        sums = data.eval("model = model * people").groupby(list(keys))[["model", "people"]].sum()
        return sums["model"] / sums["people"]

    pooled = fitted.across_series(by="area", weights="people", mean=True)
    assert_allclose(pooled["estimate"], mean("area", "time"))
    gap = fitted.across_series({"b": 1, "a": -1}, weights="people", mean=True)
    assert_allclose(gap["estimate"], mean("kind", "time")["b"] - mean("kind", "time")["a"])
    assert gap["significant"].all() and "cv" in pooled
    weights = data.set_index(["time", "kind", "area"])["people"].sort_index()
    assert_allclose(fitted.aggregate(weights=weights), fitted.aggregate(weights="people"))
    one = fitted.across_series({"a": 2})[["estimate", "se"]]
    assert_allclose(one, 2 * fitted.estimates().xs("a", level="series")[["estimate", "se"]])


def test_a_forecast_across_series(fitted):
    future = generated(periods=6).query("time == 2006").drop(columns="estimate")
    gap = fitted.get_forecast(1, exog=future).across_series({"a": 1, "b": -1})
    longer = fitted.append(future.assign(estimate=np.nan)).across_series({"a": 1, "b": -1})
    assert_allclose(gap[["estimate", "mse"]], longer.loc[gap.index, ["estimate", "mse"]])
    assert list(fitted.forecast(2, exog="last").columns.names) == ["area", "series"]


@pytest.mark.filterwarnings("ignore:.*steadily")
def test_the_forecast_of_a_sum_warns_of_national_steps_that_it_leaves_out():
    data = generated(20, 8)
    data["estimate"] += np.random.default_rng(1).normal(0, 3, 8).cumsum()[data["t"]]
    forecast = joint(data, EBLUP3).fit().get_forecast(exog="last", mse="second_order")
    forecast.across_series({"a": 1, "b": -1}, weights=1)
    with pytest.warns(EstimationWarning, match="rise and fall together"):
        short = forecast.across_series(weights=1)
    advised = joint(data, sae_ssm.TimeSeriesEBLUP, effects=RandomWalk() + RandomWalk(shared=True))
    found = advised.fit().get_forecast(exog="last", mse="second_order").across_series(weights=1)
    assert found["mse"].item() > 1.5 * short["mse"].item()


def test_a_covariate_of_one_series_only():
    data = generated()
    data["x"] *= data["kind"] == "b"
    res = joint(data.query("time < 2005")).fit()
    assert list(res.coefficients().index) == ["Intercept.a", "Intercept.b", "x.b"]
    with pytest.raises(DataError, match="x has no coefficient in the series 'a'"):
        res.append(generated().query("time == 2005"))
    assert "x.a" in res.append(generated().query("time == 2005"), refit=True).model.exog_names
    with pytest.raises(DataError, match="'a' has no row with all of x. Make a covariate 0"):
        joint(data.assign(x=data["x"].where(data["kind"] == "b")))


def test_every_way_to_give_error_correlations(fitted):
    data = generated()
    half = np.where(data["kind"] == "a", 0.4, np.nan)
    matrix = pd.DataFrame([[1, 0.4], [0.4, 1]], list("ba"), list("ba"))
    ways = [0.4, "r", pd.Series(half), {("b", "a"): 0.4}, {("a", "b"): "r"}, matrix]
    found = [joint(data.assign(r=half), error_corr=way).loglike(fitted.params) for way in ways]
    assert_allclose(found, found[0], rtol=1e-12)
    assert abs(found[0] - fitted.llf) > 0.1


def test_a_missing_series_needs_no_error_correlations():
    data = generated(labels="abc").assign(r=0.9)
    data.loc[(data["kind"] == "c") & (data["area"] < 5), ["estimate", "r"]] = np.nan
    mixed = joint(data, error_corr={("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): "r"})
    params = mixed.start_params
    assert mixed.loglike(params) == pytest.approx(joint(data, error_corr=0.9).loglike(params))


def test_a_steady_column_is_its_number_whatever_is_missing():
    data = generated(labels="abc").assign(r=0.8)
    data.loc[(data["kind"] == "c") & ((data["t"] % 2 == 1) | (data["area"] == 0)), "estimate"] = (
        np.nan
    )
    column, number = (joint(data, error_corr=r, error_acf=[0.4]) for r in ("r", 0.8))
    assert column.loglike(number.start_params) == pytest.approx(number.loglike(number.start_params))


def test_the_order_of_three_series_does_not_matter():
    data, found = generated(40, 1, 0.85, "abc", seed=2), []
    for order in ("abc", "cab", "bca"):
        res = joint(data.replace({"kind": dict(zip("abc", order, strict=True))}), FayHerriot).fit()
        found.append(res.across_series({order[0]: 1, order[1]: -1}, mse="second_order")["mse"])
        assert not res.at_boundary
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-3)


def test_rates_must_be_in_one_unit_and_a_register_needs_a_tiny_error():
    data = generated(12, 4).assign(n=1500.0)
    register = data["kind"] == "b"
    with pytest.raises(DataError, match="'a' looks like percentages, and 'b' like proportions"):
        joint(data.assign(estimate=data["estimate"] / (1 + 99 * register)), family="binomial")
    with pytest.raises(DataError, match="Every standard error of the series 'b' is 0"):
        joint(data.assign(se=data["se"] * ~register), family="binomial", n="n")
    data.loc[register, "se"], data.loc[register, "n"] = 1e-4 * data["estimate"], np.nan
    table = joint(data, family="binomial", n="n").fit().estimates().xs("b", level="series")
    assert_allclose(table["estimate"], table["direct"], rtol=1e-5)


def test_some_series_are_pooled_by_a_list():
    res = joint(generated(10, 3, labels="abc"), series_corr="common").fit()
    weights = {(k, s): w for k in range(10) for s, w in zip("abc", (1, 3, 9), strict=True)}
    pooled = res.across_series(["a", "b"], by="area", weights=weights, mean=True)
    assert_allclose(pooled, res.across_series({"a": 0.25, "b": 0.75}))


def test_a_series_that_is_short(fitted):
    data = generated()
    with pytest.raises(IdentificationError, match="'b' has estimates in one period only"):
        joint(data.query("kind == 'a' or t == 2")).fit()
    with pytest.raises(IdentificationError, match="series 'b' have 1 period.s. before 2004"):
        fitted.apply(data.query("kind == 'a' or t > 1")).backtest(2)
    with pytest.warns(MissingDataWarning, match="no forecast of the series 'b'"):
        fitted.apply(data.query("kind == 'a' or t < 4")).forecast(exog="last")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (1.2, "between -1 and 1"),
        ("people", "not between -1 and 1"),
        ("se", r"differs in the two rows of \(0, 2001\)"),
        ("none", "is empty in the two rows"),
        ({("a", "z"): 0.1}, "names no series: 'z'"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "each pair of different series once"),
        (pd.DataFrame(0.2 + 0.05 * np.eye(2), list("ab"), list("ab")), "diagonal"),
        (-0.9, "No sampling errors can have all"),
    ],
)
def test_faulty_error_correlations(given, message):
    with pytest.raises(SAEError, match=message):
        joint(generated(labels="abc").assign(none=np.nan), error_corr=given)


@pytest.mark.parametrize(
    "options",
    [
        {"case": 2},
        {"engine": "kalman"},
        {"census_time": 2001, "census_coef": [0, 1]},
    ],
)
def test_options_that_do_not_go_with_series(options):
    with pytest.raises(SpecificationError, match="series= does not work with"):
        joint(generated(9), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.model.fit(method="moments"),
        lambda res: res.model.fit(method="amrl"),
        lambda res: res.model.ssm,
        lambda res: res.filter_results,
        lambda res: res.states.smoothed_cov,
        lambda res: res.impulse_responses(),
        lambda res: res.get_forecast(1, exog="forecast"),
        lambda res: res.across_series([1, -1]),
        lambda res: res.across_series({"c": 1}),
        lambda res: res.append(generated(labels="c").assign(time=2006).query("t == 0")),
        lambda res: plots.plot_components(res, 0),
        lambda res: EBLUP2(np.ones((3, 3)), se=1, series="kind"),
        lambda res: joint(generated(), series=None),
        lambda res: joint(generated(labels="a")),
        lambda res: joint(generated(labels="a"), series=None, error_corr=0.1),
        lambda res: joint(generated(labels="a"), series=None).fit().across_series(),
    ],
)
def test_refusals_speak_of_the_series(fitted, call):
    with pytest.raises(SAEError, match="series"):
        call(fitted)


def test_series_in_different_areas_have_no_correlation_to_estimate():
    data = generated().query("(area < 15) == (kind == 'a')")
    with pytest.raises(IdentificationError, match="too few areas have estimates of both"):
        joint(data).fit()
    assert joint(data, series_corr="none").fit().converged


def test_a_warning_names_its_series():
    data = generated(periods=10)
    data["estimate"] += 2.0 * data["t"] * (data["kind"] == "b")
    with pytest.warns(EstimationWarning, match="of the series 'b' rise steadily"):
        assert len(joint(data, EBLUP3).fit().warnings) == 1


def test_the_bootstrap_agrees_with_the_second_order(fitted):
    for which in ("smoothed", "filtered"):
        drawn = fitted.estimates(which, "bootstrap", replicates=60, rng=0)["mse"]
        ratio = (drawn / fitted.estimates(which)["mse"]).groupby(["series", "time"]).mean()
        assert_allclose(ratio, 1, atol=0.12)


def test_news_states_and_tests(fitted):
    data = generated()
    news = fitted.apply(data.query("time < 2005")).news(fitted, impacted_variable=0)
    assert_allclose(news.news @ news.weights, news.total_impacts.iloc[0])
    assert list(news.total_impacts.columns) == [(0, "a"), (0, "b")]
    states, beta = fitted.states.smoothed, fitted.coefficients()["estimate"]
    assert_allclose(states.iloc[-1, :4], beta)
    assert "effect.0.b" in states
    assert fitted.t_test("x.a = x.b").effect.item() == pytest.approx(beta["x.a"] - beta["x.b"])
    assert fitted.llf_obs.sum() == pytest.approx(fitted.llf)
    _, pvalue, df = fitted.compare_lr_test(joint(data, series_corr="none").fit())
    assert (pvalue < 1e-3, df) == (True, 2)


def test_plots_and_the_workbook(fitted, tmp_path):
    figure = plots.plot_areas(fitted, [0, (1, "b")], fitted.get_forecast(1, exog="last"))
    assert [ax.get_title("left") or ax.get_title() for ax in figure.axes] == [
        "0, a",
        "0, b",
        "1, b",
    ]
    drawn = figure.axes[2].get_legend_handles_labels()[0][0].get_ydata()
    assert_allclose(drawn, fitted.estimates().loc[(1, "b"), "estimate"])
    assert len(plots.plot_components(fitted, (0, "a")).axes) == 2
    assert [len(dots.get_offsets()) for dots in plots.plot_shrinkage(fitted).collections] == [
        150
    ] * 2
    assert len(plots.plot_cv(fitted, series="a").lines[0].get_xdata()) == 150
    fitted.to_excel(tmp_path / "out.xlsx", tables={"sums": fitted.across_series()})
    written = sae_ssm.read_table(tmp_path / "out.xlsx", sheet="estimates")
    assert list(written.columns[:3]) == ["area", "series", "time"] and len(written) == 300


def test_a_stored_file_opens():
    stored = sae_ssm.load(Path(__file__).parents[1] / "data" / "format2_series.sae")
    fresh = joint(generated(8, 3), error_corr=0.3, series_corr="common").fit()
    assert_allclose(stored.estimates(), fresh.estimates(mse="second_order"), rtol=1e-4)


def test_the_command_line(workspace):
    data = generated().assign(kind=lambda d: d["kind"].map({"a": "01", "b": "02"}))
    data.to_csv("two.csv", index=False)
    line = "fit two.csv --formula estimate~x --se se --model eblup2 --series kind --error-corr -0.2"
    assert main([*line.split(), *"--contrast 01=1 02=-1 --aggregate --out o.xlsx".split()]) == 0
    expected = joint(data, error_corr=-0.2).fit().across_series({"01": 1, "02": -1}, weights=1)
    found = sae_ssm.read_table("o.xlsx", sheet="contrast_of_totals")
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-6)


def walks(data, params):
    """The covariance of two series' correlated random walks between all rows, areas aside."""
    kind, first = data["kind"].to_numpy(object), np.minimum.outer(*[data["t"].to_numpy()] * 2)

    def between(name):
        sd = np.sqrt([params[f"sigma2.{name}.{k}"] for k in kind])
        return np.outer(sd, sd) * np.where(kind[:, None] == kind, 1, params[f"corr.{name}"])

    return between("initial") + first * between("effect")


def test_each_series_may_have_its_own_covariance_of_errors():
    data, times = generated(8, 4), range(2001, 2005)
    lags, acf = np.abs(np.subtract.outer(times, times)), {"a": 0.6, "b": -0.3}
    matrices = {
        (area, kind): pd.DataFrame(np.outer(*[d["se"]] * 2) * acf[kind] ** lags, times, times)
        for (area, kind), d in data.groupby(["area", "kind"])
    }
    mod = joint(data, se=None, error_cov=matrices)
    res = mod.smooth(np.linspace(0.3, 0.8, len(mod.param_names)))
    area, kind, t = (data[name].to_numpy() for name in ("area", "kind", "t"))
    prior = walks(data, res.params) * (area[:, None] == area)
    errors = data["kind"].map(acf).to_numpy() ** np.abs(t[:, None] - t) * (kind[:, None] == kind)
    data = data.assign(b=kind == "b").eval("b = 1.0 * b\nxb = x * b")
    oracle = Oracle(data, ["x", "b", "xb"], {}, "common", prior, error_correlation=errors)
    assert_matches(res.estimates(), oracle.mean, oracle.variance)


def test_select_finds_that_the_series_move_together_and_gains_on_one_alone(tmp_path):
    data = generated(30, 12, 0.9)
    national = np.random.default_rng(1).normal(0, 1.5, 12).cumsum()[data["t"]]
    data[["estimate", "truth"]] += national[:, None]
    res = sae_ssm.select("estimate ~ x", data, se="se", series="kind", region="region")
    assert res.selection["kept"]["series that move together nationally"]
    assert not res.selection["kept"]["regions by region"]
    table, truth = res.estimates(), data["truth"].to_numpy()
    assert 0.92 < np.mean((table["lower"] < truth) & (truth < table["upper"])) < 0.98
    one = data.query("kind == 'a'")
    alone = sae_ssm.select("estimate ~ x", one, se="se").estimates()
    errors = [t["estimate"].to_numpy() - one["truth"] for t in (table.xs("a", level=1), alone)]
    assert np.mean(errors[0] ** 2) < 0.9 * np.mean(errors[1] ** 2)

    data.to_csv(path := tmp_path / "two.csv", index=False)
    words = ["--se", "se", "--series", "kind", "--region", "region", "--model", "auto"]
    main(["fit", str(path), "--formula", "estimate ~ x", *words, "--save", f"{path}.sae"])
    assert_allclose(sae_ssm.load(f"{path}.sae").params, res.params, rtol=1e-6, atol=1e-9)


def test_a_backtest_ranks_joint_fits_whatever_their_units():
    def ranked(data):
        fits = {kind.__name__: joint(data, kind).fit() for kind in (EBLUP2, sae_ssm.EBLUP1)}
        return sae_ssm.compare(fits, backtest=2)

    data = generated(periods=7)
    table, factor = ranked(data), np.where(data["kind"] == "b", 1000, 1)
    other = ranked(data.assign(estimate=data["estimate"] * factor, se=data["se"] * factor))
    assert list(table["backtest_rank"]) == [1, 2]
    assert_allclose(other["backtest_mse"], table["backtest_mse"], rtol=1e-3)
