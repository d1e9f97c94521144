"""A figure is the same by whichever road it is reached, and whatever else is asked for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import sae_ssm
from sae_ssm.estimation.newton import climb
from sae_ssm.estimation.scores import Derivatives
from tests.panels import moving_together, panel, quarterly


def calm(seed, areas=12, periods=5):
    """Little moves, so variances are often estimated near 0, where the safeguards act."""
    rng, data = np.random.default_rng(seed), panel(areas, periods, seed)
    truth = rng.normal(0, 0.5, (areas, 1)) + rng.normal(0, 0.2, (areas, periods)).cumsum(axis=1)
    data["estimate"] = rng.normal(10 + truth.ravel(), data["se"])
    return data


MODELS = [
    (sae_ssm.EBLUP2, {}, "moments"),
    (sae_ssm.EBLUP3, {}, "moments"),
    (sae_ssm.EBLUP3, {"region": "region", "size": "size"}, "ml"),
    (sae_ssm.EBLUP2, {"trend": True}, "reml"),
    (sae_ssm.EBLUP3, {"family": "gamma", "error_acf": [0.3]}, "reml"),
    (sae_ssm.RaoYu, {}, "ml"),
    (sae_ssm.RaoYu, {"dynamic": True}, "ml"),
]


@pytest.mark.parametrize("kind, options, method", MODELS)
@pytest.mark.parametrize("seed", range(4))
def test_an_mse_does_not_depend_on_what_else_is_asked(kind, options, method, seed):
    data = calm(seed)
    results = kind.from_formula("estimate ~ 1", data, se="se", **options).fit(method=method)
    one, many = results.get_forecast(1), results.get_forecast(7)
    whole = results.get_prediction(end=2007, information_set="smoothed")
    for other in (many, whole):
        assert_allclose(other.var_pred_mean.loc[[2006]], one.var_pred_mean, rtol=1e-6)
        assert_frame_equal(other.aggregate().loc[[2006]], one.aggregate(), rtol=1e-6)
    past = whole.summary_frame().query("time < 2006")
    assert_allclose(past["mse"], results.estimates()["mse"], rtol=1e-6)
    assert_frame_equal(whole.aggregate().loc[:2005], results.aggregate(), rtol=1e-6)
    # A region of one area is that area, whatever the other regions are.
    by = {area: min(i, 1) for i, area in enumerate(data["area"].unique())}
    assert one.aggregate(by)["mse"].iloc[0] == pytest.approx(one.var_pred_mean.iloc[0, 0])


class Noisy(sae_ssm.EBLUP2):
    def update(self, params, **options):
        values = super().update(params, **options)
        self["obs_cov"] = np.eye(self.k_endog)
        return values


def test_parts_of_theta_follow_a_subclasss_matrices():
    data, params = quarterly(4, 12), [1, 0.1, 0.2, 0.05, 0.01]
    own, twin = (
        kind.from_formula(
            "estimate ~ time.dt.year", data.assign(se=se), se="se", seasonal=4
        ).smooth(params)
        for kind, se in ((Noisy, 0.5), (sae_ssm.EBLUP2, 1.0))
    )
    for table in (
        lambda results: results.seasonally_adjusted(),
        lambda results: results.aggregate(by="region", seasonally_adjusted=True),
        lambda results: results.change(seasonally_adjusted=True),
        lambda results: results.change(weights=1, seasonally_adjusted=True),
        lambda results: results.components(),
    ):
        columns = ["estimate", "se"]
        assert_allclose(table(own)[columns], table(twin)[columns], rtol=1e-5, atol=1e-6)


class Penalised(sae_ssm.EBLUP2):
    def loglike(self, params, *args, **kwargs):
        values = self.handle_params(params, *args, **kwargs)
        return super().loglike(params, *args, **kwargs) - 1e4 * (values[1] - 3) ** 2


def test_a_backtest_and_the_bootstrap_refit_a_subclass_by_its_own_likelihood():
    data = panel(8, 5)
    results = Penalised.from_formula("estimate ~ 1", data, se="se").fit()
    earlier = Penalised.from_formula("estimate ~ 1", data.query("time < 2005"), se="se").fit()
    reported = earlier.get_forecast(1).var_pred_mean.mean(axis=None)
    assert results.backtest(1)["reported_mse"].item() == pytest.approx(reported, rel=1e-4)
    # The penalty holds the steps' variance, so its refits are those of a model that fixes it.
    model = sae_ssm.EBLUP2.from_formula("estimate ~ 1", data, se="se")
    with model.fix_params({"sigma2.effect": results.params.iloc[1]}):
        held = model.fit(method="reml")
    tables = [r.estimates(mse="bootstrap", replicates=4, rng=0, n_jobs=1) for r in (results, held)]
    assert_allclose(tables[0]["mse"], tables[1]["mse"], rtol=1e-3)


@pytest.mark.parametrize("slope", [0, 2])
def test_a_case_2_backtest_keeps_the_common_season_and_trend(slope):
    data, t = quarterly(10, 16).assign(se=0.1), np.tile(np.arange(16), 10)
    noise = np.random.default_rng(0).normal(0, 0.1, len(t))
    data["estimate"] = np.array([3, -1, 1, -3])[t % 4] + slope * t + data["size"] + noise
    options = {"case": 2, "seasonal": 4, "trend": bool(slope)}
    results = sae_ssm.EBLUP2.from_formula("estimate ~ 1", data, se="se", **options).fit()
    assert results.backtest(4, refit=False, horizon=3)["bias"].abs().max() < 0.15


def test_a_last_step_that_falls_is_not_taken():
    """The stated curvature is a tenth of the real one, so each whole step overshoots."""

    def objective(rows, params):
        curvature = np.full((len(rows), 1, 1), 0.1)
        return -((params[:, 0] - 5) ** 2) / 2, lambda: Derivatives(5 - params, curvature, curvature)

    start, box = np.array([[5.1]]), (np.zeros(1), np.full(1, np.inf))
    peak = climb(objective, np.arange(1), start, np.ones(1, bool), box, 50, tolerance=0.3)
    assert abs(peak.params.item() - 5) < 0.1
    assert peak.value == objective([0], peak.params)[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_familys_fit_that_converged_is_at_a_peak(seed):
    rng, data = np.random.default_rng(seed), panel(24, 8, seed)
    data["size"] = np.exp(np.linspace(0, 4, 24)).repeat(8)
    walk = rng.normal(0, [0.4] + [0.1] * 7, (24, 8)).cumsum(axis=1).ravel()
    data["y"] = rng.binomial(100, expit(walk * (data["size"] / 7) ** -0.4 - 1))
    model = sae_ssm.EBLUP2.from_formula("y ~ 1", data, trials=100, region="region", size="size")
    results = model.fit()
    params, score = results.params.to_numpy(), model.score(results.params)
    moving = ~results.params.index.isin(results.at_boundary) | (score * (params == 0) > 0)
    information = model.information(params)[np.ix_(moving, moving)]
    assert results.converged and score[moving] @ np.linalg.pinv(information) @ score[moving] < 1e-4


@pytest.mark.parametrize("start", [2002, 2004, 2006])
@pytest.mark.parametrize("how", ["select", None, "reml", "ml", "lbfgs"])
def test_a_dummy_fits_wherever_it_starts(start, how, tmp_path):
    data = calm(0, 40, 7).assign(new=lambda d: 1 * (d["time"] >= start))
    data["estimate"] += 3 * data["new"]
    old, formula = data.query("time < 2007"), "estimate ~ new"
    if how == "select":
        results = sae_ssm.select(formula, old, se="se")
    else:
        results = sae_ssm.EBLUP3.from_formula(formula, old, se="se").fit(method=how)
    jump = results.coefficients().query("coefficient == 'new'").iloc[-1]
    assert results.converged and abs(jump["estimate"] - 3) < 3 * jump["se"] < 1.5
    if how is None:  # a walk that was idle is not carried on as if the user had fixed it
        results.save(tmp_path / "m.sae")
        updated = sae_ssm.load(tmp_path / "m.sae").append(data.query("time == 2007"), refit=True)
        fresh = sae_ssm.EBLUP3.from_formula(formula, data, se="se").fit()
        pd.testing.assert_series_equal(updated.bse, fresh.bse)


@pytest.mark.parametrize("seed", range(6))
def test_a_spatial_familys_fit_does_not_circle_its_peak(seed):
    data, edges = moving_together(6, 1, seed)
    data["y"] = np.random.default_rng(seed).binomial(150, expit((data["truth"] - 10) / 4 - 2))
    results = sae_ssm.FayHerriot.from_formula("y ~ 1", data, trials=150, neighbours=edges).fit()
    assert results.converged
