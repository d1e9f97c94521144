"""Every averaged figure, against the naive figures of the model at each of its points."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from sae_ssm import EBLUP2, EBLUP3, RaoYu, plan
from sae_ssm.cli.main import main
from sae_ssm.components import Constant, RandomWalk
from sae_ssm.estimation import points
from sae_ssm.exceptions import EstimationWarning, SpecificationError
from tests.panels import grid, panel

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")

DATA = panel(9, 6).assign(area=lambda d: d["area"].astype(int))
TWO = pd.concat([DATA.assign(kind="a"), panel(9, 6, 1).assign(kind="b", area=DATA["area"])])
MODELS = {
    "regions": (EBLUP3, DATA, {"region": "region", "moving": "Intercept"}),
    "season": (EBLUP2, DATA, {"seasonal": 2, "error_acf": [0.3]}),
    "neighbours": (RaoYu, DATA, {"neighbours": grid(3), "size": "size"}),
    "series": (EBLUP2, TWO, {"series": "kind", "series_corr": "common"}),
    "break": (EBLUP2, DATA, {"breaks": [2004]}),
}
FIGURES = {
    "cells": lambda r, mse: r.estimates(mse=mse),
    "filtered": lambda r, mse: r.estimates("filtered", mse),
    "filtered totals": lambda r, mse: r.aggregate("region", information_set="filtered", mse=mse),
    "totals": lambda r, mse: r.aggregate("region", "size", mse=mse),
    "changes": lambda r, mse: r.change(2, mse=mse),
    "changes of totals": lambda r, mse: r.change(weights=1, mse=mse),
    "windows": lambda r, mse: r.averages(3, mse=mse),
    "forecast totals": lambda r, mse: r.get_forecast(2, exog="last", mse=mse).aggregate(),
}
OWN = {
    "season": lambda r, mse: r.change(weights=1, seasonally_adjusted=True, mse=mse),
    "series": lambda r, mse: r.across_series({"a": 1, "b": -1}, lag=1, mse=mse),
}


def model(kind=EBLUP2, data=DATA, **options):
    return kind.from_formula("estimate ~ x", data, se="se", **options)


def by_hand(figure, results, others):
    estimate = figure(results, "naive")["estimate"]
    tables = [figure(other, "naive") for other in others]
    squares = [table["mse"] + (table["estimate"] - estimate).fillna(0) ** 2 for table in tables]
    return results._solution.points.weights @ np.array(squares)


@pytest.fixture
def few_points(monkeypatch):
    monkeypatch.setattr(plan.Plan, "has_costly_points", True)
    monkeypatch.setattr(points, "_MISFIT", np.inf)


@pytest.mark.parametrize("name", MODELS)
def test_a_figures_mse_is_the_mean_over_the_points(name, few_points):
    kind, data, options = MODELS[name]
    results = model(kind, data, **options).fit()
    others = [results.model.smooth(params) for params in results._solution.points.params]
    assert results.default_mse == "averaged" and "averaged over" in str(results.summary())
    for figure in [*FIGURES.values(), *filter(None, [OWN.get(name)])]:
        table = figure(results, None)
        assert_allclose(table["mse"], by_hand(figure, results, others), rtol=1e-6)
        assert_allclose(table["estimate"], figure(results, "second_order")["estimate"])
        assert (
            table["estimate"]
            .between(table["lower"], table["upper"])
            .equals(table["estimate"].notna())
        )
        if "significant" in table:
            assert (table["significant"] == (table["lower"] * table["upper"] > 0)).all()


def test_what_is_doubtful_is_in_the_errors_as_in_the_wider_model(few_points):
    doubts = ["walk", "region.region", "coef.Intercept"]
    setup = {"kind": sae_ssm.TimeSeriesEBLUP, "effects": Constant(), "coefficients": "common"}
    results = model(**setup, doubtful=doubts).fit()
    steps = [
        RandomWalk(initial=False),
        Constant(by="region"),
        RandomWalk(by="region", initial=False),
    ]
    wider = model(
        sae_ssm.TimeSeriesEBLUP,
        effects=sum(steps, Constant()),
        coefficients="random_walk",
        moving="Intercept",
    )
    others = [wider.smooth(params) for params in results._solution.points.params]
    for figure in FIGURES.values():
        assert_allclose(figure(results, None)["mse"], by_hand(figure, results, others), rtol=1e-6)
    assert_allclose(results.estimates()["estimate"], model(**setup).fit().estimates()["estimate"])
    with pytest.raises(SpecificationError, match="cannot take 'coef.z'.*Intercept"):
        model(doubtful="coef.z")


@pytest.mark.parametrize(
    "options", [{}, {"family": "gamma"}, {"robust": True}, {"transform": "log"}]
)
def test_draws_have_the_averaged_errors_and_intervals(options):
    results = model(EBLUP3, region="region", **options).fit()
    table, draws = results.estimates(), results.draws(4000, rng=0)
    assert_allclose(
        draws.sub(table["estimate"], axis=0).pow(2).mean(axis=1), table["mse"], rtol=0.15
    )
    for outside in (draws.lt(table["lower"], axis=0), draws.gt(table["upper"], axis=0)):
        assert outside.to_numpy().mean() == pytest.approx(0.025, abs=0.004)


def test_a_benchmark_to_a_register_has_the_averaged_error_of_its_draws():
    results = model(EBLUP3, region="region").fit()
    totals = results.aggregate()["estimate"]
    found = results.benchmarked(totals, method="mse", totals_variance=0)
    table, draws = found.estimates(), found.draws(4000, rng=0)
    assert_allclose(
        draws.sub(table["estimate"], axis=0).pow(2).mean(axis=1), table["mse"], rtol=0.15
    )
    assert (
        found.aggregate()["se"].max() < 1e-4 and (table["mse"] < results.estimates()["mse"]).all()
    )


def test_own_matrices_are_averaged_as_the_components_are():
    class Same(EBLUP2):
        def update(self, params, **kwargs):
            super().update(params, **kwargs)
            self["transition", 2, 2] = 1 - 1e-9

    ours, theirs = model(Same).fit(), model().fit(method="reml")
    for figure in (FIGURES[name] for name in ("cells", "totals", "changes", "forecast totals")):
        assert_allclose(*(figure(r, "averaged")["se"] for r in (ours, theirs)), rtol=0.03)
    assert ours.draws(5, rng=0, mse="averaged").shape == (54, 5)


def test_a_users_own_parameter_is_averaged_over_the_values_that_it_can_take():
    from tests.models.test_subclasses import Estimated

    results = model(Estimated).fit()
    limits = results.conf_int(mse="averaged")
    assert (limits[0] < limits[1]).all() and np.isfinite(
        results.estimates(mse="averaged")["se"]
    ).all()
    assert results.model.untransform_params(limits[1].to_numpy()).dtype == float


def test_the_few_points_of_a_large_panel_agree_with_importance_sampling():
    data = panel(400, 10).assign(region=lambda d: d["area"].astype(int) % 4)
    data.loc[data["region"] == 0, "estimate"] = np.nan
    quick, exact = (
        model(EBLUP3, data, region="region", moving="Intercept", plan=p).fit()
        for p in ("auto", "exact")
    )
    assert len(quick._solution.points.weights) == len(quick.params) + 1
    for name in ("cells", "totals", "changes of totals", "forecast totals"):
        one, other = (FIGURES[name](r, None)["se"] for r in (quick, exact))
        # The unsampled region's variance rests on three others, and its tail is cut short.
        assert_allclose(one, other, rtol=0.12)
        assert (one / other).median() == pytest.approx(1, abs=0.12 if "forecast" in name else 0.03)


def test_poor_weights_are_reported(monkeypatch):
    assert "weights" not in model(region="region").fit().findings["kind"].tolist()
    monkeypatch.setattr(plan.Plan, "rounds_of_points", [8])
    with pytest.warns(EstimationWarning, match="averaged over what amounts to only"):
        model(region="region").fit().estimates()


def test_it_is_the_same_each_time_and_after_saving(tmp_path):
    results = sae_ssm.select("estimate ~ x", DATA, se="se", region="region")
    results.save(tmp_path / "fit.sae", [])
    assert results.model._panel.spec.doubtful
    for other in (sae_ssm.load(tmp_path / "fit.sae"), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_frame_equal(other.estimates(), results.estimates())
    later = DATA.query("time == 2006").assign(time=2007).drop(columns="region")
    for refit in (False, True):
        assert results.append(later, refit=refit).default_mse == "averaged"


def test_the_papers_models_keep_the_textbook_formula():
    for results in (model().fit(), model(EBLUP3).fit(method="reml"), model(RaoYu).fit()):
        assert results.default_mse == "second_order" and "second-order" in str(results.summary())


def test_a_bayes_fit_stands_beside_the_others(tmp_path):
    fits = {m: model(EBLUP3).fit(method=m) for m in ("moments", "reml", "ml", "bayes")}
    table, bayes = sae_ssm.compare(fits, backtest=1), fits["bayes"]
    assert table["method"].tolist() == list(fits) and 0 < table.loc["bayes", "distance"] < 0.3
    assert (bayes.params > 0).all() and (bayes.bse > 0).all() and (bayes.conf_int()[0] > 0).all()
    # The posterior mean has the least averaged MSE.
    assert (bayes.estimates()["mse"] < 1.03 * fits["reml"].estimates(mse="averaged")["mse"]).all()
    assert_allclose(
        bayes.aggregate()["estimate"], bayes.estimates()["estimate"].groupby("time").sum()
    )
    bayes.save(tmp_path / "fit.sae")
    assert_allclose(sae_ssm.load(tmp_path / "fit.sae").estimates(), bayes.estimates())


def test_the_command_line_carries_the_choice_to_the_report_and_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    line = "fit data.csv --formula estimate~x --se se --mse averaged --save fit.sae --report r.html"
    assert main(f"{line} --out out.csv".split()) == 0
    assert_allclose(sae_ssm.load("fit.sae").estimates()["se"], pd.read_csv("out.csv")["se"])
    assert main("compare data.csv --formula estimate~x --se se --method reml bayes".split()) == 0


def test_a_named_model_says_that_it_lacks_a_passing_effect():
    data = panel(60, 10)
    assert "passing" not in model(EBLUP3, data).fit(method="reml").findings["kind"].tolist()
    data["estimate"] += np.random.default_rng(1).normal(0, 1.2, len(data))
    with pytest.warns(EstimationWarning, match=r"one period at a time.*Independent\(\)"):
        assert model(EBLUP3, data).fit(method="reml").verdict != "green"
    assert "passing" in model(EBLUP3, data).fit().findings["kind"].tolist()
    effects = RandomWalk() + sae_ssm.components.Independent()
    mended = model(sae_ssm.TimeSeriesEBLUP, data, effects=effects, coefficients="random_walk").fit()
    assert mended.verdict == "green"


def test_points_that_the_formula_gets_wrong_are_drawn_in_with_a_note(monkeypatch):
    best = model(RaoYu, region="region").fit().estimates()["se"]
    monkeypatch.setattr(plan.Plan, "has_costly_points", True)
    monkeypatch.setattr(plan.Plan, "rounds_of_points", [])
    monkeypatch.setattr(points, "_MISFIT", 0.01)
    results = model(RaoYu, region="region").fit()
    assert_allclose(results.estimates()["se"], best, rtol=0.1)
    assert results.findings.query("kind == 'weights'")["severity"].tolist() == ["note"]


def test_one_slip_is_not_taken_for_a_passing_effect():
    data = panel(40, 8)
    data.loc[11, "estimate"] += 25
    kinds = model(EBLUP3, data).fit(method="reml").findings["kind"].tolist()
    assert "outlier" in kinds and "passing" not in kinds
