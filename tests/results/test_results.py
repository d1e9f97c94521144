"""What results offer, statsmodels' inherited methods included."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import sae_ssm
from sae_ssm.exceptions import DataError, SpecificationError, UnsupportedError
from tests.oracle import Oracle
from tests.panels import ENGINES, assert_matches, model, panel, solved, values_for

FORMULA = "estimate ~ center(x) + C(region)"


def split(data=None, first_new=2006):
    data = panel(15) if data is None else data
    return data, data[data["time"] < first_new], data[data["time"] >= first_new]


def test_the_table_of_estimates():
    data = panel(holes=True)
    res = model(data.sample(frac=1, random_state=0)).fit()
    table = res.estimates(alpha=0.1)
    assert isinstance(res, MLEResults) and isinstance(res.model, MLEModel)
    assert list(table) == ["direct", "direct_se", "estimate", "mse", "se", "cv", "lower", "upper"]
    assert table.index.equals(pd.MultiIndex.from_frame(data[["area", "time"]]))
    assert_allclose(table[["direct", "direct_se"]], data[["estimate", "se"]])
    assert_allclose(table["upper"] - table["estimate"], 1.644853627 * np.sqrt(table["mse"]))
    assert_allclose(table["cv"], table["se"] / table["estimate"])


def test_the_summary_fits_in_100_columns_and_escapes_text():
    name = "<b>" + "a_long_name" * 9
    data = panel().rename(columns={"x": name})
    summary = sae_ssm.EBLUP3.from_formula(f"estimate ~ Q('{name}')", data, se="se").fit().summary()
    assert max(map(len, str(summary).splitlines())) <= 100
    assert all(
        part in str(summary) for part in ("Coefficients in 2006", "Variance comp", "Gain in")
    )
    assert "<b>" not in summary.as_html() and "&lt;b&gt;" in summary._repr_html_()
    assert summary.as_html().count("<table") == summary.as_latex().count(r"\begin{tabular}") == 4
    assert r"\textless{}b\textgreater{}a\_l" in summary.as_latex()
    odd = sae_ssm.EBLUP2.from_formula("Q('=y') ~ 1", data.assign(**{"=y": data.estimate}), se="se")
    assert ",'=y," in odd.fit().summary().as_csv()


def test_coefficients_and_states_are_in_the_users_units():
    data = panel().assign(x=lambda d: 1000 * d["x"] + 5e4)
    res, oracle = solved(data, "common", "random_walk")
    x = np.column_stack([np.ones(60), data["x"]])
    weighted = np.linalg.solve(oracle.total, x).T
    spread = np.linalg.inv(weighted @ x)
    beta = spread @ weighted @ data["estimate"]
    assert_allclose(
        res.coefficients()[["estimate", "se"]].T, [beta, np.sqrt(np.diag(spread))], 1e-6
    )
    states = res.states.smoothed
    assert_allclose(states[["Intercept", "x"]], np.tile(beta, (6, 1)), 1e-6)
    assert_allclose(
        states["effect.003"], (oracle.mean - x @ beta)[data["area"] == "003"], atol=1e-6
    )
    design = res.model["design"][:, :, 2]
    now = np.flatnonzero(data["time"] == 2003)
    assert_allclose(
        design @ res.smoothed_state_cov[..., 2] @ design.T, oracle.cov[np.ix_(now, now)], atol=1e-7
    )


def test_counts_and_information_criteria_rest_on_cells():
    data = panel(holes=True)
    res, cells = model(data).fit(method="ml"), data["estimate"].count()
    assert (res.nobs, res.df_model, res.df_resid) == (cells, 6, cells - 6)
    assert res.llf == pytest.approx(
        Oracle(data, ["x"], res.params, "random_walk", "random_walk").ml
    )
    assert res.bic == res.info_criteria("bic") == pytest.approx(-2 * res.llf + 6 * np.log(cells))
    assert res.aicc == pytest.approx(res.aic + 84 / (cells - 7))


def test_inference_on_the_parameters():
    mod = model(panel(30), "common")
    res = mod.fit(method="reml")
    params = res.params.to_numpy()
    assert_allclose(mod.hessian(params), approx_hess(params, mod.loglike), rtol=1e-4)
    assert_allclose(res.cov_params(), np.linalg.inv(mod.information(params)))
    assert_allclose(res.cov_params_oim, np.linalg.inv(mod.observed_information_matrix(params)))
    assert_allclose(res.t_test(np.eye(2)).tvalue, res.zvalues)
    assert float(res.wald_test([[0, 1]], scalar=True).pvalue) == pytest.approx(res.pvalues.iloc[1])
    assert float(res.f_test([[0, 1]]).fvalue) == pytest.approx(res.tvalues.iloc[1] ** 2)
    assert mod.loglikeobs(params).sum() == pytest.approx(res.llf)
    assert mod.smooth(params).bse.isna().all()
    dynamic = model(panel(), "common", "dynamic")
    raw = dynamic.untransform_params([1.0, 0.3, 1.1])
    numeric = approx_fprime(raw, dynamic.loglike, args=(False,), centered=True).ravel()
    assert_allclose(dynamic.score(raw, transformed=False), numeric, rtol=1e-5)


@pytest.mark.parametrize("params", [[-0.1, 1, 0.5], [1, 1, 1.0], [1, np.nan, 0], [1, 1], {"a": 1}])
def test_invalid_parameters_have_no_likelihood(params):
    with pytest.raises(SpecificationError, match="sigma2|ar.effect"):
        model(panel(), "common", "rao_yu").loglike(params)


def test_every_inherited_member_is_overridden_or_known_to_be_right():
    """A new public member of statsmodels must be looked at before it is trusted."""
    right = {
        MLEModel: {
            "fit_constrained",
            "fix_params",
            "initialize",
            "initialization",
            "initialize_approximate_diffuse",
            "initialize_known",
            "initialize_stationary",
            "prepare_data",
            "transform_jacobian",
        },
        MLEResults: {"aic", "bic", "hqic", "f_test", "use_t"},
    }
    for base, ours in [(MLEModel, sae_ssm.EBLUP3), (MLEResults, sae_ssm.EBLUPResults)]:
        public = [name for name in dir(base) if not name.startswith("_")]
        inherited = {
            n for n in public if inspect.getattr_static(ours, n) is inspect.getattr_static(base, n)
        }
        assert inherited == right[base]


@pytest.mark.parametrize(
    "use",
    [
        lambda res: res.cov_params_opg,
        lambda res: res.model.fit(method="reml", cov_type="opg"),
        lambda res: res.get_prediction(signal_only=False),
        lambda res: res.model.set_filter_method(1),
        lambda res: setattr(res.model.ssm, "loglikelihood_burn", 1),
        lambda res: res.model.score_obs(res.params),
    ],
)
def test_what_has_no_meaning_raises_with_the_reason(use):
    with pytest.raises(UnsupportedError, match=": "):
        use(model(panel()).fit())


def test_fitted_values_are_one_step_predictions():
    data = panel()
    res, _ = solved(data, "random_walk", "random_walk")
    early = Oracle(data, ["x"], res.params, "random_walk", "random_walk", upto=2003)
    assert_allclose(res.fittedvalues.loc[2004], early.mean[data["time"] == 2004])
    assert_allclose(res.resid.loc[2004], (data["estimate"] - early.mean)[data["time"] == 2004])
    assert res.sse == pytest.approx(50 * res.mse) and 0 < res.mae < np.sqrt(res.mse)
    assert_frame_equal(res.predict(2, 3), res.predict(2003, 2004))
    with pytest.raises(UnsupportedError, match="free beta"):
        _ = model(data, "free").fit().fittedvalues


def test_results_do_not_change_when_the_model_or_the_data_are_reused():
    data = panel()
    mod = model(data)
    res, expected = mod.fit(), model(data).fit().estimates()
    data["estimate"] = 0.0
    mod.fit_constrained({"sigma2.effect": 9.0}, method="ml")
    params = res.params
    params.iloc[0] = 99
    assert_frame_equal(res.estimates(), expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_pickling(engine):
    _, past, future = split()
    res = sae_ssm.EBLUP3.from_formula(
        FORMULA + " + np.log(size)", past, se="se", engine=engine
    ).fit()
    expected = res.get_forecast(exog=future).summary_frame()
    res.model["design"]
    again = pickle.loads(pickle.dumps(res))
    assert_frame_equal(again.get_forecast(exog=future).summary_frame(), expected)
    assert again.llf == res.llf and again.model.fit().params.equals(res.params)


def test_forecasts_keep_the_formulas_centring_and_categories():
    data, past, future = split()
    res = sae_ssm.EBLUP2.from_formula(FORMULA, past, se="se").fit()
    plain = data.assign(x=data.x - past.x.mean(), b=data.region == "b", c=data.region == "c")
    oracle = Oracle(plain, ["x", "b", "c"], res.params, "common", "random_walk", upto=2005)
    forecast, now = res.get_forecast(exog=future[::-1], mse="naive"), data["time"] == 2006
    assert_matches(forecast.summary_frame(), oracle.mean[now], oracle.variance[now])
    assert_frame_equal(res.forecast(exog=data), forecast.predicted_mean)
    assert_allclose(
        forecast.conf_int()["upper"], forecast.predicted_mean + 1.959964 * forecast.se_mean
    )
    with pytest.raises(DataError, match="Refit"):
        res.forecast(exog=future.assign(region="new"))


def test_future_covariates_must_be_whole():
    _, past, future = split()
    res = model(past).fit()
    for exog, message in [
        (None, "needs future covariates.*'x'"),
        (future.drop(columns="x"), "no column 'x'"),
        (future.iloc[1:], r"\(000, 2006\)"),
        (future.assign(x=future["x"].where(future["area"] != "003")), r"\(003, 2006\)"),
        (future.assign(area=range(15)), "leading zeros"),
        (pd.concat([future, future]), "duplicate"),
    ]:
        with pytest.raises(DataError, match=message):
            res.forecast(exog=exog)
    with pytest.raises(DataError, match="2007"):
        res.forecast(2, exog=future)


@pytest.mark.parametrize("engine", ENGINES)
def test_case_2_asks_for_a_future_beta(engine):
    _, past, future = split()
    res, _ = solved(past, "free", "random_walk", engine=engine)
    with pytest.raises(SpecificationError, match="own beta.*coef="):
        res.forecast(exog=future)
    table = res.get_forecast(exog=future, coef={"x": 2, "Intercept": 9}).summary_frame()
    effect = res.states.smoothed.iloc[-1, 2:].to_numpy()
    variance = np.diag(res.smoothed_state_cov[2:, 2:, -1]) + res.params["sigma2.effect"]
    assert_matches(table, 9 + 2 * future["x"].to_numpy() + effect, variance)


@pytest.mark.parametrize("effects", ["random_walk", "rao_yu"])
def test_append_extend_and_apply(effects):
    data, past, new = split(first_new=2005)
    new = pd.concat([new, new.iloc[:2].assign(area="new")])
    data = pd.concat([past, new])
    res, whole = (
        model(past, effects=effects, error_acf=[0.3]).fit(),
        model(data, effects=effects, error_acf=[0.3]),
    )
    appended, expected = res.append(new), whole.smooth(res.params)
    assert_frame_equal(appended.estimates(mse="naive"), expected.estimates())
    assert (appended.estimates()["mse"] > expected.estimates()["mse"]).any()
    assert_allclose(appended.bse, res.bse)
    assert_frame_equal(res.append(new, refit=True).estimates(), whole.fit().estimates())
    assert_frame_equal(res.apply(data).estimates(), appended.estimates())
    extended = res.extend(new)
    assert_frame_equal(extended.estimates(), appended.estimates().query("time >= 2005"))
    assert extended.nobs == len(new) and extended.llf == pytest.approx(appended.llf - res.llf)
    assert "2005 to 2006" in str(extended.summary())
    assert res.model.clone(data).loglike(res.params) == appended.llf
    with pytest.raises(DataError, match="duplicate"):
        res.append(past.tail(1))
    with pytest.raises(DataError, match="no column 'se'"):
        res.append(new.drop(columns="se"))


def test_later_rows_that_would_be_misread_are_refused():
    _, past, new = split(panel().assign(flag=lambda d: d["x"] > 3))
    res = model(past, covariates=("flag",)).fit()
    with pytest.raises(DataError, match="neither True nor False"):
        res.forecast(exog=new.assign(flag="False"))
    assert_frame_equal(res.forecast(exog=new.astype({"flag": int})), res.forecast(exog=new))
    with pytest.raises(DataError, match="begin in 2000.*refit=True"):
        res.append(new.assign(time=2000))
    with pytest.raises(SpecificationError, match="looks like a year"):
        res.forecast(2007, exog=new)


@pytest.mark.parametrize("engine", ENGINES)
def test_dynamic_predictions_from_before_any_data_are_undetermined(engine):
    assert model(panel(), engine=engine).fit().predict(dynamic=True).isna().all(axis=None)


def test_append_keeps_the_time_step():
    _, past, new = split(panel().assign(time=lambda d: 2000 + 5 * (d["time"] - 2001)), 2025)
    res = model(past).fit()
    with pytest.raises(DataError, match="2021.*freq"):
        res.append(new.assign(time=2021))
    assert res.append(new.assign(time=2030)).states.smoothed.index[-2:].tolist() == [2025, 2030]


def test_simulate_from_the_start_has_the_models_moments():
    data = panel(4, 3)
    mod = model(data, error_acf=[0.4])
    res = mod.smooth(values_for(mod))
    draws = (
        res.simulate(repetitions=20000, rng=0)
        .to_numpy()
        .reshape(3, 4, -1)
        .swapaxes(0, 1)
        .reshape(12, -1)
    )
    beta = res.coefficients().loc[2001, "estimate"]
    assert_allclose(draws.mean(axis=1), beta["Intercept"] + beta["x"] * data["x"], atol=0.07)
    total = Oracle(data, ["x"], res.params, "random_walk", "random_walk", error_acf=[0.4]).total
    assert_allclose(np.cov(draws), total, atol=0.2)
    assert_frame_equal(mod.simulate(res.params, 2, rng=1), res.simulate(3, random_state=1).iloc[:2])


def test_simulate_from_the_end_has_the_forecasts_moments():
    _, past, future = split(panel(6), 2005)
    res = model(past).fit()
    draws = res.simulate(2, anchor="end", repetitions=5000, exog=future, rng=0).T.groupby("area")
    forecast = res.get_forecast(2, exog=future, mse="naive")
    assert_allclose((draws.mean().T - forecast.predicted_mean) / forecast.se_mean, 0, atol=0.06)
    assert_allclose(draws.var().T, forecast.var_pred_mean, rtol=0.08)
