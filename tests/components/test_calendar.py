"""Trends and seasons against statsmodels' UnobservedComponents and dense GLS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sae_ssm
from sae_ssm.components import RandomWalk, Seasonal, Trend
from sae_ssm.exceptions import EstimationWarning, IdentificationError, SpecificationError
from tests.oracle import Oracle
from tests.panels import ENGINES, assert_matches, model, panel, quarterly

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.MissingDataWarning")
PARAMS = {
    "sigma2.initial": 1.2,
    "sigma2.effect": 0.2,
    "sigma2.shared.trend": 0.03,
    "damping.shared.trend": 0.6,
    "sigma2.trend.initial": 0.1,
    "sigma2.trend": 0.02,
    "sigma2.shared.seasonal": 0.15,
    "sigma2.seasonal.initial": 0.7,
    "sigma2.seasonal": 0.05,
}
BOTH = {"trend": True, "seasonal": 4}


@pytest.mark.parametrize("engine", ENGINES)
def test_one_area_equals_unobserved_components(engine):
    data = quarterly(1, 30).assign(se=0.5)
    data.loc[[9, 17], "estimate"] = np.nan
    effects = RandomWalk(shared=True) + Trend(shared=True) + Seasonal(4, shared=True)
    ours = model(data, "common", effects, (), engine=engine).smooth([0.2, 0.03, 0.1])
    theirs = UnobservedComponents(
        data["estimate"].to_numpy(), "lltrend", seasonal=4, use_exact_diffuse=True
    ).smooth([0.25, 0.2, 0.03, 0.1])
    assert_matches(ours.seasonally_adjusted(), theirs.level.smoothed, theirs.level.smoothed_cov)
    assert_allclose(ours.estimates()["estimate"], theirs.level.smoothed + theirs.seasonal.smoothed)
    ahead = theirs.get_forecast(6)
    assert_matches(
        ours.get_forecast(6).summary_frame(), ahead.predicted_mean, ahead.var_pred_mean - 0.25
    )


def dense(data, p, **options):
    """The oracle, and the covariance of the seasonal effects."""
    t, area = (data["time"] - 2001).to_numpy(), data["area"].to_numpy(object)
    same, lag = area[:, None] == area, t[:, None] - np.arange(t.max() + 1)
    bent = np.maximum(lag - 1, 0)  # a slope's shock moves the level from two periods on
    shocks = (lag > 0) * (1.0 * (lag % 4 == 1) - (lag % 4 == 2))
    own = p["sigma2.initial"] + p["sigma2.effect"] * np.minimum.outer(t, t)
    own = own + p["sigma2.trend.initial"] * np.outer(t, t)
    phi, steps = p["damping.shared.trend"], np.arange(t.max() + 1)
    slopes = p["sigma2.shared.trend"] * phi ** np.abs(steps[:, None] - steps) / (1 - phi**2)
    trend = same * p["sigma2.trend"] * (bent @ bent.T) + (lag > 0) @ slopes @ (lag > 0).T
    season = (same * p["sigma2.seasonal"] + p["sigma2.shared.seasonal"]) * (shocks @ shocks.T)
    season += same * p["sigma2.seasonal.initial"] * ((t[:, None] % 4 == t % 4) - 0.25)
    dummies = {f"q{s}": 1.0 * (t % 4 == s) - (t % 4 == 3) for s in range(3)}
    rows, names = data.assign(t=t, **dummies), ["x", "t", *dummies]
    oracle = Oracle(rows, names, p, "common", same * own + trend + season, **options)
    return oracle, season, np.column_stack([np.ones(len(t)), rows[names]])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("acf", [None, [0.5, 0.2]])
def test_a_panel_with_gaps_equals_dense_gls(engine, acf):
    data = panel(5, 11, holes=True)
    res = model(data, "common", engine=engine, error_acf=acf, **BOTH).smooth(PARAMS)
    whole, early = (dense(data, PARAMS, error_acf=acf or (), upto=t)[0] for t in (2011, 2009))
    now = (data["time"] == 2009).to_numpy()
    assert_matches(res.estimates(), whole.mean, whole.variance)
    assert_matches(res.estimates("filtered")[now], early.mean[now], early.variance[now])


def adjusted(data, params):
    """The adjusted values' weights on the estimates, their errors' covariance, and Cov(y)."""
    oracle, season, x = dense(data, params)
    rest, inverse = oracle.total - np.diag(data["se"] ** 2) - season, np.linalg.inv(oracle.total)
    to_beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    weights = x[:, :3] @ to_beta[:3] + rest @ oracle.projection
    return (
        weights,
        weights @ oracle.total @ weights.T - weights @ rest - rest @ weights.T + rest,
        oracle.total,
    )


def test_adjusted_values_totals_and_changes_equal_dense_gls():
    data = panel(5, 10)
    res, (weights, errors, _) = model(data, "common", **BOTH).smooth(PARAMS), adjusted(data, PARAMS)
    cells, total = np.eye(50), np.tile(np.eye(10), 5)
    on = {"seasonally_adjusted": True}
    for table, rows in [
        (res.seasonally_adjusted(), cells),
        (res.aggregate(**on), total),
        (res.change(**on), np.diff(cells.reshape(5, 10, 50), axis=1).reshape(-1, 50)),
        (res.change(weights=1, **on), np.diff(total, axis=0)),
    ]:
        assert_matches(table, rows @ weights @ data["estimate"], np.diag(rows @ errors @ rows.T))


def test_the_adjusted_mse_allows_for_the_estimated_seasonal_variance():
    data, name = quarterly(40, 8), "sigma2.seasonal.initial"
    data["time"] = np.tile(2001 + np.arange(8), 40)
    res = model(data, "common", **BOTH).fit_constrained(
        {n: v for n, v in PARAMS.items() if n != name}
    )
    at = [adjusted(data, {**res.params, name: res.params[name] + h}) for h in (-1e-4, 1e-4)]
    slope = (at[1][0] - at[0][0]) / 2e-4
    g3 = res.bse[name] ** 2 * np.diag(slope @ at[0][2] @ slope.T)
    added = (
        res.seasonally_adjusted(mse="second_order")["mse"]
        - res.seasonally_adjusted(mse="naive")["mse"]
    )
    assert added.sum() == pytest.approx(2 * g3.sum(), rel=0.1)  # it takes what is shared as known


def test_a_fit_names_what_it_leaves_out_and_is_quiet_once_that_is_added(tmp_path):
    data = quarterly(12, 32)
    with pytest.warns(EstimationWarning) as caught:
        model(data).fit()
    said = " ".join(str(w.message) for w in caught)
    assert "trend=True" in said and "seasonal=4" in said
    with pytest.warns(EstimationWarning, match="repeat from year to year"):
        model(data, effects=RandomWalk() + Seasonal(4, shared=True), trend=True).fit()
    res = model(data, trend=True, seasonal=True).fit()
    res.save(tmp_path / "fit.sae")
    assert_allclose(
        sae_ssm.load(tmp_path / "fit.sae").seasonally_adjusted(), res.seasonally_adjusted()
    )


def test_select_finds_them():
    chosen = sae_ssm.select("estimate ~ x", quarterly(12, 32), se="se").selection["kept"]
    assert chosen[["a season", "each area's season", "a trend"]].all()


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_families_take_a_season_out(family):
    rng, data = np.random.default_rng(1), quarterly(10, 16)
    level = rng.uniform(0.1, 0.2, 10).repeat(16)
    truth = level * np.exp(0.3 * np.tile([1, 0, -1, 0], 40))
    data["estimate"] = rng.binomial(500, truth) / 500
    data["se"] = np.sqrt(data["estimate"] * (1 - data["estimate"]) / 500)
    table = model(data, covariates=(), family=family, **BOTH).fit().seasonally_adjusted()
    assert np.abs(table["estimate"] / level - 1).max() < 0.15


def test_regional_and_damped_forms_agree_between_the_engines():
    effects = Trend(damped=True) + Trend(by="region") + Seasonal(4, by="region", drift=False)
    models = [model(quarterly(9, 9), "common", effects, engine=engine) for engine in ENGINES]
    params = np.full(len(models[0].param_names), 0.4)
    assert models[0].loglike(params) == pytest.approx(models[1].loglike(params))
    assert (
        "damping.trend" in models[0].param_names and "sigma2.trend.level" in models[0].param_names
    )


def test_what_cannot_be_determined_is_refused():
    data = quarterly(6, 12)
    with pytest.raises(IdentificationError, match="two whole cycles.*span 7"):
        model(quarterly(6, 7), seasonal=4).fit()
    with pytest.raises(IdentificationError, match="Season 2 of 4"):
        model(data[data["time"].dt.quarter != 2], seasonal=4).fit()
    with pytest.raises(SpecificationError, match="Give seasonal=4"):
        model(data, seasonal=12)
    with pytest.raises(SpecificationError, match="how many periods make a year"):
        model(panel(), seasonal=True)
    with pytest.raises(SpecificationError, match="census"):
        model(panel(), trend=True, census_time=2001, census_coef=[0, 1])
    with pytest.raises(SpecificationError, match="no season"):
        model(panel()).fit().seasonally_adjusted()
    dummies = model(data.assign(q=data["time"].dt.quarter), "common", covariates=["C(q)"], **BOTH)
    with pytest.raises(SpecificationError, match="seasonal dummies"):
        dummies.smooth(PARAMS).seasonally_adjusted()


@pytest.mark.parametrize("seed", range(4))
def test_a_totals_change_is_no_less_sure_than_its_two_ends_allow(seed):
    """The damped slope and the moving intercept can trade places, which must not inflate it."""
    res = model(quarterly(8, 20, seed), moving="Intercept", **BOTH).fit()
    levels = res.aggregate()["se"].to_numpy()
    assert np.all(res.change(weights=1)["se"] < levels[1:] + levels[:-1])
