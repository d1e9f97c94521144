"""Covariates that are estimates, and estimates that are only bounds."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_ssm
from sae_ssm.exceptions import IdentificationError
from tests import dense
from tests.events.panels import covered, rates
from tests.panels import assert_matches, panel, shared

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")


def test_ybarra_and_lohrs_estimates_are_emdis():
    reference = json.loads(shared("reference/adjusted.json").read_text())["measurement_error"][
        "emdi"
    ]
    data = pd.read_csv(shared("reference/noisy_covariate.csv")).eval(
        "x_se = x_variance ** 0.5\nz_se = z_variance ** 0.5"
    )
    errors = {"x": "x_se", "z": "z_se"}
    results = sae_ssm.FayHerriot.from_formula(
        "estimate ~ x + z", data, variance="variance", exog_se=errors
    ).fit()
    assert results.params.item() == pytest.approx(reference["params"]["sigma2.effect"], rel=1e-5)
    assert_allclose(results.coefficients()["estimate"], reference["coef"], rtol=1e-5)
    assert_allclose(results.coefficients()["se"], reference["coef_se"], rtol=1e-5)
    assert_allclose(results.estimates()["estimate"], reference["estimate"], rtol=1e-5)
    assert results.estimates()["mse"].mean() == pytest.approx(np.mean(reference["mse"]), rel=0.1)


@pytest.mark.parametrize("lasts", [False, True])
def test_a_covariates_errors_are_in_the_dense_covariance(lasts):
    data = panel(8, 5).assign(t=lambda d: d["time"] - 2001, x_se=lambda d: d["size"] / 12)
    data["x"] = data.groupby("area")["x"].transform("first") if lasts else data["x"]
    model = sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", exog_se={"x": "x_se"})
    results = model.smooth([1.0, 0.3])
    beta, se, x = (
        results.coefficients()["estimate"].to_numpy()[:2],
        data["x_se"].to_numpy(),
        data["x"].to_numpy(),
    )
    errors = np.outer(se, se) * (x[:, None] == x)
    prior = (
        dense.truth_of(data, model._panel.components, results.params, {})[1] + beta[1] ** 2 * errors
    )
    inverse, design = np.linalg.inv(prior + np.diag(data["se"] ** 2)), np.c_[x**0, x]
    gram = design.T @ inverse @ design - np.diag([0, np.sum(inverse * errors)])
    assert_allclose(beta, np.linalg.solve(gram, design.T @ inverse @ data["estimate"]), rtol=1e-5)
    mean = design @ beta + prior @ inverse @ (data["estimate"] - design @ beta)
    oracle = dense.solve(
        data, model._panel.components, results.params, {}, more=beta[1] ** 2 * errors
    )
    assert_matches(results.estimates(), mean, oracle.variance, 1e-4)


def test_a_noisy_covariate_keeps_its_slope_and_each_area_its_coverage():
    rng, data = np.random.default_rng(0), panel(200, 6)
    truth = 2 * data["x"] + rng.normal(0, 0.3, (200, 6)).cumsum(axis=1).ravel()
    noisy = data.index % 12 < 6
    data = data.assign(estimate=rng.normal(truth, data["se"]), x_se=np.where(noisy, 0.8, 0.05))
    data["x"] = rng.normal(data["x"], data["x_se"])
    plain, told = (
        sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", **more).fit(method="reml")
        for more in ({}, {"exog_se": {"x": "x_se"}})
    )
    slopes = [r.coefficients()["estimate"].iloc[1] for r in (plain, told)]
    assert slopes[0] < 1.6 and slopes[1] == pytest.approx(2, abs=0.1)
    assert (
        covered(told.estimates(), truth)[noisy].mean()
        > 0.93
        > covered(plain.estimates(), truth)[noisy].mean()
    )


def test_a_covariate_that_is_all_error_is_refused():
    data = panel(30).assign(x_se=3.0)
    with pytest.raises(IdentificationError, match="all the variation.*leave the covariate out"):
        sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", exog_se={"x": "x_se"}).fit()


@pytest.mark.parametrize(("least", "most"), [(20, None), (None, 12), (14, 15), (60, None)])
def test_one_bounded_cell_has_its_exact_posterior(least, most):
    data = panel(8, 5).assign(least=np.nan, most=np.nan)
    data.loc[7, ["estimate", "least", "most"]] = np.nan, least or np.nan, most or np.nan
    without, bounded = (
        sae_ssm.EBLUP2.from_formula("estimate ~ x", data, se="se", **more).smooth([1.0, 0.3])
        for more in ({}, {"at_least": "least", "at_most": "most"})
    )
    prior, error = without.estimates().iloc[7], data.loc[7, "se"] ** 2
    sd, share = np.sqrt(prior["mse"] + error), prior["mse"] / (prior["mse"] + error)
    ends = (np.array([least or -np.inf, most or np.inf]) - prior["estimate"]) / sd
    mean, variance = stats.truncnorm.stats(*ends, scale=sd)
    found = bounded.estimates().iloc[7]
    assert found["estimate"] == pytest.approx(prior["estimate"] + share * mean)
    assert found["mse"] == pytest.approx(share * error + share**2 * variance, rel=1e-4)
    chance = (
        stats.norm.logsf(ends[0]) if most is None else np.log(np.diff(stats.norm.cdf(ends)).item())
    )
    assert bounded.llf == pytest.approx(without.llf + chance, abs=1e-5)
    assert np.isnan(found["direct"]) and isinstance(found["censored"], str)


def counts():
    data = rates(areas=60, n=40).assign(count=lambda d: (d["rate"] * 0.4).round())
    return data, data["count"].between(1, 4)


def test_suppressed_counts_leave_the_total_and_their_own_cells_unbiased():
    data, hidden = counts()
    data = data.assign(
        count=data["count"].mask(hidden),
        least=hidden.where(hidden) * 1.0,
        most=hidden.where(hidden) * 4.0,
    )
    dropped, bounded = (
        sae_ssm.EBLUP2.from_formula("count ~ x", data, trials="n", percent=True, **more).fit(
            method="reml"
        )
        for more in ({}, {"at_least": "least", "at_most": "most"})
    )
    whole = sae_ssm.EBLUP2.from_formula("count ~ x", counts()[0], trials="n", percent=True).fit(
        method="reml"
    )
    total = whole.estimates()["estimate"].sum()
    assert dropped.estimates()["estimate"].sum() > 1.2 * total
    assert bounded.estimates()["estimate"].sum() == pytest.approx(total, rel=0.02)
    assert (
        covered(bounded.estimates(), data["truth"])[hidden].mean() > 0.9
        and bounded.verdict == "green"
    )


@pytest.mark.parametrize("reading", ["missing", "bound"])
def test_a_files_marks_are_bounds(reading, tmp_path):
    data, hidden = counts()
    data.assign(count=data["count"].astype(int).astype(str).mask(hidden, "<5")).to_csv(
        tmp_path / "c.csv", index=False
    )
    marked = sae_ssm.read_table(tmp_path / "c.csv", censored=reading)
    given = data.assign(count=data["count"].mask(hidden), least=1, most=4)
    one, other = (
        sae_ssm.EBLUP2.from_formula("count ~ x", rows, trials="n", **more).smooth([0.05, 0.002])
        for rows, more in [(marked, {}), (given, {"at_least": "least", "at_most": "most"})]
    )
    assert_allclose(one.estimates()["estimate"], other.estimates()["estimate"])


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"family": "gamma"}])
def test_top_coded_values_are_put_where_their_estimates_would_put_them(options):
    ratios = []
    for seed in range(4):  # the top cells of one panel are those of a few areas
        data = panel(60, 6, seed)
        if options:  # the regression is then linear in the logarithm
            data = data.eval("estimate = exp(estimate / 7)\nse = se * estimate / 7")
        top = data["estimate"] > (code := data["estimate"].quantile(0.9))
        coded = data.assign(estimate=data["estimate"].mask(top), se=data["se"].mask(top), code=code)
        results = sae_ssm.EBLUP3.from_formula(
            "estimate ~ x", coded, se="se", at_least="code", **options
        ).fit()
        whole = sae_ssm.EBLUP3.from_formula("estimate ~ x", data, se="se", **options).fit(
            method="reml"
        )
        found, best = (r.estimates()["estimate"].to_numpy()[top].mean() for r in (results, whole))
        assert results.converged
        ratios.append(found / best)
    assert np.mean(ratios) == pytest.approx(1, rel=0.03)


@pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
def test_reml_fits_a_covariate_that_is_a_third_error():
    found = []
    for seed in range(12):
        x, effect, error, noise = np.random.default_rng(seed).normal(size=(4, 100))
        y = 0.3 * x + 0.2 * effect + 0.15 * error
        data = pd.DataFrame(
            {"area": range(100), "y": y, "x": x + 0.7 * noise, "x_se": 0.7, "se": 0.15}
        )
        model = sae_ssm.FayHerriot.from_formula("y ~ x", data, se="se", exog_se={"x": "x_se"})
        results = model.fit(method="reml")
        found.append([results.params.item(), results.coefficients().loc["x", "estimate"]])
    assert_allclose(np.mean(found, axis=0), [0.04, 0.3], rtol=0.15)
