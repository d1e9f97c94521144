"""Both engines against the dense oracle and the papers' closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sae_ssm
from sae_ssm.exceptions import EstimationWarning, NumericalError, SizeError
from tests.oracle import Oracle
from tests.panels import ENGINES, PAIRINGS, assert_matches, model, panel, solved, values_for

both_engines = pytest.mark.parametrize("engine", ENGINES)
every_pairing = pytest.mark.parametrize(("coefficients", "effects"), PAIRINGS)
OPTIONS = {
    "plain": {},
    "overlap": {"error_acf": [0.5, 0.2], "effect_scale": "size"},
    "census": {"census_time": 1998, "census_coef": [10.0, 2.0]},
    "known": {"known_coef": [10.0, 2.0]},
}
CASES = [(c, e, o) for c, e in PAIRINGS for o in OPTIONS if (e, o) != ("rao_yu", "census")]


@both_engines
@pytest.mark.parametrize(("coefficients", "effects", "option"), CASES)
def test_smoothed_filtered_and_likelihood(engine, coefficients, effects, option):
    data, options = panel(holes=True), OPTIONS[option]
    res, oracle = solved(data, coefficients, effects, engine=engine, **options)
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    assert res.llf == pytest.approx(oracle.reml, abs=1e-7)
    assert res._solution.engine.loglike(False)[0] == pytest.approx(oracle.ml, abs=1e-7)
    filtered, shares = res.estimates("filtered"), res.llf_obs.cumsum()
    for time in data["time"].unique():
        early = Oracle(data, ["x"], dict(res.params), coefficients, effects, upto=time, **options)
        now = (data["time"] == time).to_numpy()
        assert_matches(filtered[now], early.mean[now], early.variance[now])
        assert shares[time] == pytest.approx(early.reml, abs=1e-7)


@both_engines
@every_pairing
@pytest.mark.parametrize(("of_y", "of_x"), [(1e-6, 1e9), (1e9, 1e-6), (5e4, 5e4), (1e-6, 1e-6)])
def test_units_do_not_matter(engine, coefficients, effects, of_y, of_x):
    data = panel(holes=True)
    data = data.assign(estimate=data.estimate * of_y, se=data.se * of_y, x=data.x * of_x)
    mod = model(data, coefficients, effects, engine=engine)
    units = {"ar.effect": 1, "sigma2.coef.x": (of_y / of_x) ** 2}
    params = {name: value * units.get(name, of_y**2) for name, value in values_for(mod).items()}
    oracle = Oracle(data, ["x"], params, coefficients, effects)
    assert_matches(mod.smooth(params).estimates(), oracle.mean, oracle.variance)
    assert mod.loglike(params) == pytest.approx(oracle.reml, abs=1e-6)


@both_engines
@pytest.mark.parametrize(("coefficients", "effects"), [p for p in PAIRINGS if p[0] != "free"])
def test_calendar_year_as_a_covariate(engine, coefficients, effects):
    data = panel(holes=True)
    res, oracle = solved(data, coefficients, effects, ("x", "year"), engine)
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    assert res.llf == pytest.approx(oracle.reml, abs=1e-6)
    # In the first period the year is the intercept, and theta is determined all the same.
    first = data[data["time"] == 2001]
    without = Oracle(first, ["x"], dict(res.params), coefficients, effects)
    assert_matches(res.estimates("filtered").xs(2001, level=1), without.mean, without.variance)


@both_engines
@pytest.mark.parametrize("coefficients", ["common", "free"])
def test_a_covariate_far_from_zero(engine, coefficients):
    data = panel(holes=True).assign(x=lambda d: d["x"] + 2000)
    res, oracle = solved(data, coefficients, "random_walk", engine=engine)
    assert_matches(res.estimates(), oracle.mean, oracle.variance)


@both_engines
@pytest.mark.parametrize(("coefficients", "effects"), [p for p in PAIRINGS if p[0] != "free"])
def test_forecasts_and_one_step_predictions(engine, coefficients, effects):
    whole = panel(periods=8, holes=True)
    past, future = whole[whole.time <= 2006], panel(periods=8).query("time > 2006")
    both = pd.concat([past, future.assign(estimate=np.nan)])
    res, _ = solved(past, coefficients, effects, engine=engine, error_acf=[0.4])
    settings = (["x"], dict(res.params), coefficients, effects)
    oracle = Oracle(both, *settings, error_acf=[0.4])
    table = res.get_forecast(2, exog=future.sample(frac=1, random_state=0)).summary_frame()
    assert_matches(table, oracle.mean[len(past) :], oracle.variance[len(past) :])

    early = Oracle(past, *settings, error_acf=[0.4], upto=2004)
    for last, dynamic in [(2005, False), (2006, True)]:
        rows = past["time"].between(2005, last).to_numpy()
        table = res.get_prediction(2005, last, dynamic).summary_frame()
        assert_matches(table, early.mean[rows], early.variance[rows])
    assert res.predict().loc[2001].isna().all()


@both_engines
def test_case_2_is_the_closed_form_of_section_3_2_2(engine):
    data = panel()
    mod = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", case=2, engine=engine)
    states = mod.smooth([1.3, 0.4]).states
    a, ahead = np.zeros(10), 1.3 * np.eye(10)
    for time, rows in data.groupby("time"):
        f, y = np.column_stack([np.ones(10), rows["x"]]), rows["estimate"].to_numpy()
        total = ahead + np.diag(rows["se"] ** 2)
        inverse = np.linalg.inv(total)
        spread = np.linalg.inv(f.T @ inverse @ f)
        beta = spread @ f.T @ inverse @ (y - a)
        a = a + ahead @ inverse @ (y - a - f @ beta)
        p = ahead - ahead @ inverse @ (total - f @ spread @ f.T) @ inverse @ ahead
        assert_allclose(states.filtered.loc[time], np.r_[beta, a], atol=1e-9)
        assert_allclose(states.filtered_cov.xs(time, level=1).iloc[2:, 2:], p, atol=1e-9)
        ahead = p + 0.4 * np.eye(10)


@every_pairing
def test_the_engines_agree_on_states_and_second_order_errors(coefficients, effects):
    data = panel(areas=12, holes=True)
    one, two = (model(data, coefficients, effects, engine=e).fit(method="reml") for e in ENGINES)
    for information_set in ("smoothed", "filtered"):
        assert_allclose(one.estimates(information_set), two.estimates(information_set), 1e-7)
        assert_allclose(one.coefficients(information_set), two.coefficients(information_set), 1e-7)
    for name in ("smoothed", "predicted", "smoothed_cov", "filtered_cov", "predicted_cov"):
        assert_allclose(getattr(one.states, name), getattr(two.states, name), atol=1e-7)


@pytest.mark.parametrize(
    ("cls", "options", "beta", "effect"),
    [
        (sae_ssm.EBLUP1, {}, 1, 0),
        (sae_ssm.EBLUP2, {}, 1, 1),
        (sae_ssm.EBLUP2, {"case": 2}, 0, 1),
        (sae_ssm.EBLUP3, {}, 1, 1),
    ],
)
def test_the_matrices_are_the_papers(cls, options, beta, effect):
    data = panel()
    mod = cls.from_formula("estimate ~ x", data, se="se", **options)
    rows = data[data["time"] == 2003]
    assert_array_equal(mod["design"][:, :, 2], np.c_[np.ones(10), rows["x"], np.eye(10)])
    assert_array_equal(mod["transition"], np.diag([beta] * 2 + [effect] * 10))
    assert_allclose(np.diag(mod["obs_cov"][:, :, 2]), rows["se"] ** 2)
    assert mod.state_names[:3] == ["Intercept", "x", "effect.000"]


@pytest.mark.parametrize("effects", ["random_walk", "rao_yu"])
def test_the_shown_matrices_are_the_model(effects):
    """On well-scaled data statsmodels' filter can run on them as they are."""
    mod = model(panel(), "random_walk", effects, error_acf=[0.3])
    res = mod.smooth(values_for(mod))
    plain = mod.ssm.smooth()
    assert plain.llf == pytest.approx(res.llf, abs=1e-6)
    assert_allclose(plain.smoothed_state[:12], res.smoothed_state, atol=1e-6)


@both_engines
def test_a_variance_of_zero_is_an_exact_value(engine):
    data = panel()
    data.loc[[0, 9, 10], "se"] = 0.0
    res, oracle = solved(data, "random_walk", "random_walk", engine=engine)
    table = res.estimates()
    assert_matches(table, oracle.mean, oracle.variance)
    assert_array_equal(table["estimate"].iloc[[0, 9, 10]], data["estimate"][[0, 9, 10]])
    assert (table["mse"].iloc[[0, 9, 10]] == 0).all()


@both_engines
def test_an_exact_value_with_no_effects_pins_the_regression(engine):
    data = panel(periods=1)
    data.loc[0, "se"] = 0.0
    table = sae_ssm.FayHerriot.from_formula("estimate ~ x", data, se="se", engine=engine)
    table = table.smooth([0.0]).estimates()
    dx, dy, w = data.x[1:] - data.x[0], data.estimate[1:] - data.estimate[0], data.se[1:] ** -2
    slope = (w * dx * dy).sum() / (w * dx**2).sum()
    assert_allclose(table["estimate"][1:], data.estimate[0] + slope * dx, atol=1e-6)


@both_engines
def test_the_dynamic_model_at_rho_one_is_eblup2(engine):
    data, options = panel(holes=True), {"se": "se", "engine": engine, "error_acf": [0.3]}
    dynamic = sae_ssm.RaoYu.from_formula("estimate ~ x", data, dynamic=True, **options)
    walk = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, **options)
    assert_allclose(dynamic.smooth([1, 0.3, 1]).estimates(), walk.smooth([1, 0.3]).estimates())


@both_engines
def test_filtered_values_that_nothing_determines_are_flagged(engine):
    data = panel()
    data.loc[(data["time"] == 2001) & (data["area"] != "000"), "estimate"] = np.nan
    res, _ = solved(data, "common", "random_walk", engine=engine)
    with pytest.warns(EstimationWarning, match="2001"):
        first = res.estimates("filtered").xs(2001, level=1)
    assert first["estimate"].iloc[0] == pytest.approx(data["estimate"][0])
    assert first["estimate"].iloc[1:].isna().all() and np.isinf(first["mse"].iloc[1:]).all()


@pytest.mark.filterwarnings("ignore:The e.*(vary|scatter)")  # these errors are not the data's
def test_the_filter_starts_on_precise_rows_and_refuses_when_it_has_none():
    data = panel()
    first = data[data["time"] == 2001]
    data.loc[[first["x"].idxmin(), first["x"].idxmax()], "se"] = 1e4
    res, oracle = solved(data, "common", "random_walk", engine="kalman")
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    data.loc[first.index, "se"] = 1e5
    res, oracle = solved(data, "common", "random_walk", engine="blocks")
    assert_matches(res.estimates(), oracle.mean, oracle.variance)
    with pytest.raises(NumericalError, match="engine='blocks'"):
        solved(data, "common", "random_walk", engine="kalman")[0].estimates()


def test_auto_chooses_by_cost():
    assert model(panel()).engine == "blocks"
    long = model(panel(areas=3, periods=200), "common")
    assert long.engine == "kalman"
    blocks = model(panel(areas=3, periods=200), "common", engine="blocks")
    assert long.loglike([1, 0.3]) == pytest.approx(blocks.loglike([1, 0.3]))


def test_square_arrays_wait_until_asked_for_and_are_refused_if_too_large(monkeypatch):
    monkeypatch.setenv("SAE_SSM_MEMORY_GB", "0.1")
    data = panel(areas=2000, periods=4)
    res = model(data).fit()
    assert res.states.smoothed.shape == (4, 2002)
    with pytest.raises(SizeError, match=r"GB.*engine='blocks'"):
        model(data, engine="kalman")
    with pytest.raises(SizeError, match="aggregate"):
        _ = res.states.smoothed_cov
    with pytest.raises(SizeError, match="2,000 areas"):
        res.model["design"]
    with pytest.raises(SizeError, match="2,000 categories of 'area'"):
        model(data, covariates=("area",))
    with pytest.raises(SizeError, match="time labels"):
        model(data.assign(time=data["time"].replace({2004: 20040})), freq=1)
