"""The moment estimates solve the papers' equations, by a separate plain calculation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from sae_ssm.estimation import moments
from sae_ssm.exceptions import IdentificationError, SpecificationError
from tests.oracle import Oracle
from tests.panels import model, panel

CENSUS = {"census_time": 1997, "census_coef": [10.0, 2.0]}


def observed(areas=40, holes=True):
    data = panel(areas, 7, seed=3, holes=holes)
    return data, data.dropna().reset_index(drop=True)


def cross_sections(rows, variance):
    """By period: beta, the matrix that makes it from all the rows, and each row's residual."""
    betas, makers, residual = {}, {}, np.zeros(len(rows))
    for time, now in rows.groupby("time").indices.items():
        f, w = np.column_stack([np.ones(len(now)), rows["x"][now]]), 1 / variance.to_numpy()[now]
        makers[time] = np.zeros((2, len(rows)))
        makers[time][:, now] = np.linalg.solve(f.T @ (w[:, None] * f), f.T * w)
        betas[time] = makers[time] @ rows["estimate"].to_numpy()
        residual[now] = rows["estimate"][now] - f @ betas[time]
    return betas, makers, residual


def level_equation(rows, variance):
    residual = cross_sections(rows, variance)[2]
    return (residual**2 / variance).sum() / (len(rows) - 2 * rows["time"].nunique())


def coefficient_equations(betas, makers, covariance, gammas):
    times, sums = sorted(betas), np.zeros(2)
    for s, t in zip(times, times[1:], strict=False):
        step = makers[t] - makers[s]
        sums += (betas[t] - betas[s]) ** 2 / (
            (t - s) * gammas + np.diag(step @ covariance @ step.T)
        )
    return sums / (len(times) - 1)


def wandering(data):
    """Give both coefficients steps large enough for positive roots."""
    rng = np.random.default_rng(1)
    level, slope = (dict(enumerate(rng.normal(0, sd, 7).cumsum(), 2001)) for sd in (3, 1))
    return data.assign(
        estimate=data.estimate + data.time.map(level) + data.time.map(slope) * data.x
    )


@pytest.mark.parametrize("holes", [False, True])
def test_appendix_a2(holes):
    data = wandering(observed(holes=holes)[0])
    rows = data.dropna().reset_index(drop=True)
    tau, *gammas = model(data, "random_walk", "independent").fit().params
    variance = rows["se"] ** 2 + tau
    assert level_equation(rows, variance) == pytest.approx(1, abs=1e-10)
    betas, makers, _ = cross_sections(rows, variance)
    assert_allclose(coefficient_equations(betas, makers, np.diag(variance), np.array(gammas)), 1)


def test_equations_4_7_and_4_8_after_a_census():
    data = wandering(observed()[0])
    rows = data.dropna().reset_index(drop=True)
    params = model(data, effect_scale="size", **CENSUS).fit().params
    variance = rows["se"] ** 2 + (rows["time"] - 1997) * rows["size"] * params["sigma2.effect"]
    assert level_equation(rows, variance) == pytest.approx(1, abs=1e-10)
    betas, makers, _ = cross_sections(rows, variance)
    betas[1997], makers[1997] = np.array([10, 2]), np.zeros((2, len(rows)))
    total = Oracle(
        rows, ["x"], params, "common", "random_walk", effect_scale="size", **CENSUS
    ).total
    assert_allclose(coefficient_equations(betas, makers, total, params.to_numpy()[1:]), 1)


def test_known_coefficients_cost_no_degrees_of_freedom():
    data, rows = observed()
    (step,) = model(data, "common", known_coef=[10, 2], **CENSUS).fit().params
    squares = (rows["estimate"] - 10 - 2 * rows["x"]) ** 2
    assert (squares / (rows["se"] ** 2 + (rows["time"] - 1997) * step)).mean() == pytest.approx(1)


@pytest.mark.parametrize("acf", [[], [0.5, 0.2]])
def test_all_pairs_with_no_census(acf):
    data = wandering(observed()[0])
    rows = data.dropna().reset_index(drop=True)
    params = model(data, error_acf=acf).fit().params
    elapsed = rows["time"] - 2001
    variance = rows["se"] ** 2 + params["sigma2.initial"] + elapsed * params["sigma2.effect"]
    assert level_equation(rows, variance) == pytest.approx(1, abs=1e-10)
    total = Oracle(data, ["x"], params, "common", "random_walk", error_acf=acf).total
    betas, makers, _ = cross_sections(rows, variance)
    assert_allclose(coefficient_equations(betas, makers, total, params.to_numpy()[2:]), 1)

    def cell_variance(initial, step):
        return rows["se"] ** 2 + initial + elapsed * step

    def levels(step):
        return brentq(lambda x: level_equation(rows, cell_variance(x, step)) - 1, 0, 99)

    pairs = [
        p for rows_of in rows.groupby("area").indices.values() for p in combinations(rows_of, 2)
    ]
    difference = np.array([np.eye(len(rows))[i] - np.eye(len(rows))[j] for i, j in pairs])
    initial, step = levels(0), 0
    for exact in (False, True):
        per_area = cell_variance(initial, step).groupby(rows["area"]).transform("mean")
        _, makers, residual = cross_sections(rows, per_area)
        hat = np.array([[1, x] @ makers[t] for x, t in zip(rows["x"], rows["time"], strict=True)])
        contrast = difference - exact * difference @ hat

        def excess(x, contrast=contrast, initial=initial, residual=residual):
            trial = {"sigma2.initial": initial, "sigma2.effect": x}
            total = Oracle(data, ["x"], trial, "common", "random_walk", error_acf=acf).total
            return (
                np.mean((difference @ residual) ** 2 / ((contrast @ total) * contrast).sum(axis=1))
                - 1
            )

        step = brentq(excess, 0, 99)
        initial = levels(step)
    assert_allclose(params[:2], [initial, step], rtol=1e-8)


@pytest.mark.parametrize("se", [0.0, 0.01])
def test_large_lasting_effects_do_not_leak_into_the_step_variance(se):
    system = model(panel(300).assign(se=se), "common")._system
    _, y = system.draw(np.array([[10, 0.05]]), np.zeros((1, 2)), 200, np.random.default_rng(0))
    estimates = moments.solve(system.with_estimates(y), np.full(2, np.nan))
    assert_allclose(estimates.mean(axis=0), [10, 0.05], rtol=0.05)


@pytest.mark.parametrize("effects", ["independent", "random_walk"])
@pytest.mark.filterwarnings("ignore:The estimates in .* vary only")  # as they are meant to
def test_no_positive_root_means_zero(effects):
    data = panel().assign(estimate=lambda d: 1 + d["x"] + 0.01 * np.sin(d.index))
    res = model(data, effects=effects).fit()
    assert (res.params == 0).all() and res.at_boundary == list(res.params.index)
    assert "no positive root" in str(res.summary())


def test_the_standard_errors_match_the_spread_of_the_estimates():
    mod = model(panel(150, 12), error_acf=[0.3])
    system, truth = mod._system, np.array([[1.5, 0.4, 2.0, 0.3]])
    _, y = system.draw(truth, np.zeros((1, system.loadings.size)), 300, np.random.default_rng(0))
    estimates = moments.solve(system.with_estimates(y), np.full(4, np.nan))
    expected = moments.uncertainty(system, truth, np.ones(4, bool))
    se = np.sqrt(np.diag(expected.covariance[0]))
    assert_allclose(estimates.std(axis=0), se, rtol=0.15)
    assert np.all(np.abs(estimates.mean(axis=0) - truth - expected.bias) < 3 * se / np.sqrt(300))


def test_what_moments_cannot_do():
    data = panel()
    with pytest.raises(SpecificationError, match="autoregression.*reml"):
        model(data, "common", "rao_yu").fit(method="moments")
    with pytest.raises(IdentificationError, match="same for every area.*reml"):
        model(data, covariates=("x", "year")).fit(method="moments")
    assert model(data, covariates=("x", "year")).fit().method == "reml"
    tiny = pd.DataFrame({"area": [*"abab"], "time": [1, 1, 2, 2], "estimate": [10, None, 11, 19]})
    with pytest.raises(IdentificationError, match="cannot identify"):  # from one residual
        model(tiny.assign(se=1.0), "common", covariates=()).fit()
    assert isinstance(model(data, "common", covariates=("x", "year")).fit().params, pd.Series)
