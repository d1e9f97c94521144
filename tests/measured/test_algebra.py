"""Breaks, sources, waves and spans at random, against dense GLS on the rows."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_ssm
from tests.measured.tables import AREAS, PERIODS, Table
from tests.panels import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::sae_ssm.exceptions.SAEWarning")
CASES = range(int(os.environ.get("SAE_SSM_CASES", 42)))


def check(table, weights, oracle):
    assert_matches(table, weights @ oracle.mean, np.diag(weights @ oracle.cov @ weights.T), 1e-5)


@pytest.mark.parametrize("seed", CASES)
def test_every_figure_is_dense_gls(seed):
    table = Table.draw(seed)
    results, cells = table.given(), table.cells
    oracle, each = table.oracle(results), np.eye(len(cells) // PERIODS)
    check(results.estimates(), np.eye(len(cells)), oracle)
    assert results.llf == pytest.approx(oracle.reml, abs=1e-6)
    check(results.change(), np.kron(each, np.diff(np.eye(PERIODS), axis=0)), oracle)
    windows = (np.tri(PERIODS) - np.tri(PERIODS, k=-4))[3:] / 4
    check(results.averages(4), np.kron(each, windows), oracle)
    sums = (
        pd.get_dummies(cells["series"] + cells["t"].astype(str)).to_numpy().T
        * cells["weight"].to_numpy()
    )
    check(results.aggregate(weights="weight"), sums, oracle)
    check(
        results.averages(4, weights="weight"),
        np.kron(np.eye(len(sums) // PERIODS), windows) @ sums,
        oracle,
    )
    if len(oracle.biases) and "bias_drift" not in table.options:
        assert_allclose(
            results.biases()[["estimate", "se"]].T, [oracle.biases, oracle.biases_se], atol=1e-6
        )
    now = (cells["t"] == PERIODS - 2).to_numpy()
    filtered = results.estimates("filtered")[now]
    check(filtered, np.eye(len(cells))[now], table.oracle(results, PERIODS - 2))


@pytest.mark.parametrize("seed", [seed for seed in CASES[: len(CASES) // 3] if seed % 7 != 6])
def test_the_kalman_filter_is_dense_gls_too(seed):
    table = Table.draw(seed)
    results = table.given(engine="kalman")
    oracle, each = table.oracle(results), np.eye(len(table.cells))
    check(results.estimates(), each, oracle)
    assert results.llf == pytest.approx(oracle.reml, abs=1e-6)
    assert len(results.model.state_names) == results.model.k_states == len(results.predicted_state)

    # The filter's own pass, and not a smoothing of the earlier rows.
    now, run = (table.cells["t"] == PERIODS - 2).to_numpy(), results.filter_results
    design = run.design[:AREAS, :, -2]
    early = table.oracle(results, PERIODS - 2)
    assert_allclose(design * ~is_shock(results) @ run.filtered_state[:, -2], early.mean[now], 1e-5)
    check(results.estimates("filtered")[now], each[now], early)
    to_theta = np.c_[np.ones(AREAS), table.cells["x"][now], np.eye(AREAS)]
    covariance = to_theta @ results.smoothed_state_cov[..., -2] @ to_theta.T
    assert_allclose(covariance, oracle.cov[now][:, now], atol=1e-7)


def is_shock(results):
    return np.array([name.startswith("shock.") for name in results.model.state_names])


@pytest.mark.parametrize("seed", CASES[:14])
def test_the_score_is_the_dense_likelihoods_slope(seed):
    table = Table.draw(seed)
    results = table.given()
    model, params = results.model, results.params.to_numpy()
    direction = np.random.default_rng(seed).normal(size=len(params))
    up, down = (
        table.oracle(model.smooth(params + step * direction)).reml for step in (1e-5, -1e-5)
    )
    assert model.score(params) @ direction == pytest.approx((up - down) / 2e-5, rel=1e-4)


def test_a_window_of_published_years_adds_nothing():
    cells = Table.draw(0).cells.assign(se=0.2, span=1)
    single = cells.assign(
        estimate=cells["truth"] + np.random.default_rng(0).normal(0, 0.2, len(cells))
    )
    means = single.groupby("area")["estimate"].transform(lambda y: y.rolling(5).mean())
    both = pd.concat([single, single.assign(estimate=means, se=0.2 / np.sqrt(5), span=5).dropna()])
    one, other = (
        sae_ssm.EBLUP3.from_formula("estimate ~ x", rows, se="se", **more).fit(method="reml")
        for rows, more in [(single, {}), (both, {"span": "span"})]
    )
    assert other.nobs == one.nobs
    assert_allclose(
        other.estimates(mse="second_order").drop(columns="direct_span"), one.estimates(), rtol=1e-4
    )

    # With a year withheld, the windows give it back.
    withheld = both.assign(estimate=both["estimate"].mask((both["span"] == 1) & (both["t"] == 5)))
    found = sae_ssm.EBLUP3.from_formula("estimate ~ x", withheld, se="se", span="span").smooth(
        one.params
    )
    figures = ["estimate", "mse"]
    assert_allclose(found.estimates()[figures], one.estimates(mse="naive")[figures], rtol=1e-6)
